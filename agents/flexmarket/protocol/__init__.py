"""Message types, topics and the state table of a conversation."""
