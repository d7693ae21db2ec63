"""The market's rules: who is served first, what delivery is measured from, and what is paid.

Nothing here sends a message or plans a home. Three series of net load are kept apart:

- The *baseline* is what a seller declares that its homes will do.
- The *reference* is what the market measures delivery from. It is taken from the baseline.
- The *no-market load* is what the homes would truly have done. Only the simulation knows it.
"""
