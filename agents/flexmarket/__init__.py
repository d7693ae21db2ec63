"""A message-based multi-agent simulation of a local flexibility market."""
