"""Steering many sites to a joint target, and choosing among their plans."""
