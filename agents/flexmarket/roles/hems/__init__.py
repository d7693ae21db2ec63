"""The home energy management system (HEMS): the agent that plans for one home."""
