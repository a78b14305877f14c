"""From three or more hypotheses to a stopping problem, whose points are their log-likelihoods.

`outcomes` gives the law of a step. `lattice` follows its atoms exactly, and a grid takes the rest:
`line` in an exponential family, and `plane` for any three laws. `space` joins them into a chain.
"""
