"""Grids, quadrature and the finite chain that they give. Knows nothing of Pyomo."""
