"""Designs among three or more hypotheses: K decisions and K constraints on the same core.

`wanted` checks what is asked and says where a test may go on. `posing` makes the LP, `calibration`
finds the λ at which the true errors meet their targets, and `lattices` does so on exact points.
"""
