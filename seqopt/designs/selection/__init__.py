"""Designs among three or more hypotheses: K decisions and K constraints on the same core.

`pipeline` leads. `wanted` checks what is asked and says where a test may go on, `fixed` finds the
best fixed sample, and `posing` makes the LP. `calibration` finds the λ at which the true errors
meet their targets. `lattices` does so on exact points, and makes one rule of them by `switching`.
"""
