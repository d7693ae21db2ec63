"""Coordination: finding one plan for each site so that together they meet limits at least cost.

A site's *usage* of a limit is its change in net load from the baseline, times its coefficient.
A limit's *room* is the total usage that it allows, which is negative for a request. A *firm* limit
allows no shortfall. A *probe* is a round that sends only prices, and so yields a lower bound.
ALFM and ALFO are the paper's two problems: least cost of meeting a request in full, and least
cost plus a penalty on the shortfall.
"""
