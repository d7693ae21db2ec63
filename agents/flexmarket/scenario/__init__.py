"""The scenario format, its readers and the synthetic portfolio."""
