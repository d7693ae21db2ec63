"""`flexmarket compare`, `regimes`, `sweep` and `reproduce`: the commands that run many markets."""
