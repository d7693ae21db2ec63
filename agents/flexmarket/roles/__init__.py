"""The agents: messages in, messages out, no I/O."""
