"""The coordination algorithms, which decide what signal each site receives in the next round."""
