"""The problem of each seed. In every thousand, the scalar problems come before the features."""

import numpy as np
from stress_features import FEATURES
from stress_problems import KINDS, scalar_problem

PERIOD, SCALAR = 1000, 700
FEATURE_EFFORT = 0.5  # their designs cost more, and so does each observation that is simulated


def kind_of(seed):
    if seed % PERIOD < SCALAR:
        return KINDS[seed % len(KINDS)]
    return FEATURES[(seed % PERIOD - SCALAR) % len(FEATURES)]


def effort_of(seed):
    return 1.0 if kind_of(seed) in KINDS else FEATURE_EFFORT


def problem(seed):
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    return scalar_problem(kind, rng) if kind in KINDS else kind(rng)
