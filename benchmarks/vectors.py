"""Vector observations: each design should cost about what one on a scalar law does."""

from functools import partial

import numpy as np
from measure import Result, seconds, yardstick
from scipy.stats import bernoulli, multinomial, multivariate_normal, norm, poisson, t

import seqopt
from seqopt import Categorical, Hypotheses, Independent


def _normals(dimension, shift, change):
    """Correlated values, with a mean that moves by `shift` sd and a covariance that may change."""
    rng = np.random.default_rng(0)
    root, other = np.eye(dimension) + rng.normal(size=(2, dimension, dimension)) / dimension / 2
    moved = root @ other if change else root
    mean = root @ np.full(dimension, shift / dimension**0.5)
    return multivariate_normal(0 * mean, root @ root.T), multivariate_normal(mean, moved @ moved.T)


def _counts(trials):
    shares, change = np.array([[0.2, 0.3, 0.1, 0.15, 0.25], [0.17, -0.05, -0.12, 0.08, -0.08]])
    return multinomial(trials, shares), multinomial(trials, shares + change / trials**0.5)


def _components(law, count):
    """`law(k, hypothesis)` is component k."""
    return [Independent(*(law(k, side) for k in range(count))) for side in (0, 1)]


def _mixed(k, side):
    return [
        Categorical({"pass": 0.9 - 0.1 * side, "fail": 0.1 + 0.1 * side}),
        poisson(3 + side),
        norm(0.3 * side, 1 + 0.2 * side),
        t(4, 0.3 * side),
    ][k]


LAWS = {
    "a shift in dimension 50": partial(_normals, 50, 1, False),
    "unequal covariances in dimension 2": partial(_normals, 2, 0.5, True),
    "unequal covariances in dimension 50": partial(_normals, 50, 0.5, True),
    "a multinomial of 10 trials": partial(_counts, 10),
    "a multinomial of 1,000 trials": partial(_counts, 1000),
    "a multinomial of 1,000,000 trials": partial(_counts, 10**6),
    "a pair of Bernoullis": partial(
        _components, lambda k, side: bernoulli(0.1 + side * (0.15 * k - 0.05)), 2
    ),
    "50 unlike Bernoullis": partial(
        _components, lambda k, side: bernoulli(0.3 + side * (20 + k) / 1000), 50
    ),
    "50 unlike t laws": partial(_components, lambda k, side: t(3 + k, side / 10), 50),
    "a label, a count and two measurements": partial(_components, _mixed, 4),
}


def _design(laws):
    """The laws are made anew each time, as they remember some of the work."""
    return seqopt.design(Hypotheses(*laws()), alpha=0.05, beta=0.05)


def vectors():
    unit = yardstick()
    for name, laws in LAWS.items():
        time = seconds(partial(_design, laws), 2)
        yield Result(f"{name}, in yardsticks", time / unit, 10, f"error {_design(laws).error:.1g}")
