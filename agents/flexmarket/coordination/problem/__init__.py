"""The coordination problem, its settings, and the pool of plans that the sites have returned."""
