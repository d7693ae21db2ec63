"""Users' files as they come. What cannot be read for certain is refused, with its place.

text → sheet → table → channels → intervals → periods; `profiles`, `prices` and `sites` give the
columns their meaning.
"""
