"""The best fixed sample, against the known laws of sums."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.stats import bernoulli, binom, expon, gamma, poisson
from support import FIVE

import seqopt
from seqopt import Hypotheses
from seqopt.analysis.fixed import fixed_sample
from seqopt.discretization.walk import DesignWalk
from seqopt.models.hypotheses import Measure

TARGETS = [(0.05, 0.05), (0.01, 0.2), (1e-9, 0.1)]


def size(h0, h1, targets, randomize=False):
    walk = DesignWalk(Hypotheses(h0, h1), Measure((1.0, 0.0)), (-9, 9))
    return fixed_sample(SimpleNamespace(walk=walk, targets=targets), randomize).size


def test_the_report_has_a_long_fixed_sample():
    best = seqopt.design(Hypotheses(expon(), expon(scale=1.1)), **FIVE)
    assert best.summary()["fixed_sample_size"] == 1192


@pytest.mark.parametrize("targets", [*TARGETS, (0.4, 0.55)])
@pytest.mark.parametrize("scale", [3, 1.1, 1.01, 1.003])
def test_exponential_lifetimes(scale, targets):
    n = size(expon(), expon(scale=scale), targets) - np.arange(2)
    beta = gamma.cdf(gamma.isf(targets[0], n), n, scale=scale)
    assert beta[0] <= targets[1] and (n[1] == 0 or beta[1] > targets[1])


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.parametrize("targets", TARGETS)
@pytest.mark.parametrize(
    ("one", "total", "p0", "p1"),
    [
        *[
            (bernoulli, binom, *pair)
            for pair in [
                (0.3, 0.6),
                (0.04, 0.1),
                (0.5, 0.501),
                (1e-4, 1e-3),
                (0.99, 1),
                (0.999, 0.9998),
            ]
        ],
        (poisson, lambda n, mean: poisson(n * mean), 100, 105),
        (poisson, lambda n, mean: poisson(n * mean), 2, 2.02),
    ],
)
def test_counts_are_exact(one, total, p0, p1, targets, randomize):
    found = size(one(p0), one(p1), targets, randomize)
    n = np.arange(max(found - 3000, 1), found + 1)
    h0, h1 = total(n, p0), total(n, p1)
    most = h0.isf(targets[0])  # the largest total that is not sure to reject
    coin = (targets[0] - h0.sf(most)) / h0.pmf(most) if randomize else 0
    assert n[h1.cdf(most) - coin * h1.pmf(most) <= targets[1]].tolist() == [found]


@pytest.mark.parametrize(
    ("p0", "p1"),
    [((0.2, 0.5, 0.3), (0.4, 0.35, 0.25)), ((0.1, 0.2, 0.3, 0.4), (0.4, 0.3, 0.2, 0.1))],
)
def test_tables_against_all_their_counts(p0, p1):
    def meets(n):
        counts = np.array(list(itertools.product(range(n + 1), repeat=len(p0) - 1)))
        counts = np.column_stack([counts, n - counts.sum(axis=1)])[counts.sum(axis=1) <= n]
        _, rank = np.unique((counts @ np.log(np.divide(p1, p0))).round(9), return_inverse=True)
        h0, h1 = (np.bincount(rank, stats.multinomial.pmf(counts, n, p)).cumsum() for p in (p0, p1))
        return ((h0 >= 0.95) & (h1 <= 0.05)).any()

    pair = (stats.rv_discrete(values=(range(len(p)), p)) for p in (p0, p1))
    assert size(*pair, (0.05, 0.05)) == next(filter(meets, range(1, 100)))


def test_an_llr_with_atoms_and_a_density_against_simulation():
    found = size(stats.laplace(), stats.laplace(1), (0.05, 0.05))
    x = np.random.default_rng(0).laplace(size=(200_000, found))
    sums = (np.abs(x) - np.abs(x - 1)).cumsum(axis=1)
    # By symmetry the threshold is 0, and both errors are equal.
    errors = (np.sign(sums.round(9)).mean(axis=0) + 1) / 2
    assert errors[-1] < 0.05 < errors[-2]
