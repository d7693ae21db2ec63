"""One home: its MILP, the planner that solves it, and the replay that verifies each plan."""
