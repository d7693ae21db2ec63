"""The aggregator's master problem: its LP solution, the incumbent and the lower bound."""
