"""The Mesa model, the hosting of agents, and results."""
