"""Distributions, states and sampling. Knows nothing of grids."""
