"""Right answers on discrete data, from formulas and recursions that share nothing with seqopt."""

import math


def ruin(up, down, below, above):
    """Gambler's ruin: (P(bottom), P(top), mean duration) of a walk from 0 to −below or +above.

    It moves by +1 with probability `up`, by −1 with probability `down`, and otherwise stays.
    """
    odds = down / up
    top = (odds**below - 1) / (odds ** (below + above) - 1)
    bottom = (odds**-above - 1) / (odds ** -(below + above) - 1)
    return bottom, top, (top * above - bottom * below) / (up - down)


def mirrored_walk(up, down, lower, upper):
    """(α, β, mean run length under H0) of constant thresholds, where H1 swaps `up` and `down`."""
    step = math.log(down / up)
    below, above = (math.ceil((distance - 1e-9) / step) for distance in (-lower, upper))
    _, alpha, run_length = ruin(up, down, below, above)
    return alpha, ruin(down, up, below, above)[0], run_length
