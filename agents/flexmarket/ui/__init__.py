"""The live market in a browser."""
