"""The market's agents, as state machines that receive and return messages and do no I/O."""
