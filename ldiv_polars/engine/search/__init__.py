"""A first clustering, and the local search that lowers its information loss."""
