"""The Pyomo block, its matrix form and its files. Knows no solver."""
