"""The Pyomo blocks, a model's matrix form and its files. Knows no solver.

`block` writes a stopping problem as rows. `contract` reads one back from any model: `actions` sorts
the rows, `matching` pairs the points with a kernel's, and `steps` finds each row's scale.
"""
