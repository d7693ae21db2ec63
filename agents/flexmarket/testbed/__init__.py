"""Tools for someone who writes an agent: the trace and the conformance tests."""
