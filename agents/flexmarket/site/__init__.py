"""One home: its devices, its MILP and the replay of its physics."""
