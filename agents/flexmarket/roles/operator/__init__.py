"""The market operator's side of a run: it talks to the buyers, and applies the market's rules.

It reaches a seller only through `session.Seller`. The aggregator's role hosts both sides.
"""
