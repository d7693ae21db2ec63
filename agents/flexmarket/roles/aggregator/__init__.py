"""The aggregator: the seller that plans its sites, and the role that also hosts the market."""
