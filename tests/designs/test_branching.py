"""The search for deterministic tests, against brute force on tiny random chains."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from seqopt.base import tuning
from seqopt.designs.branching import beam
from seqopt.designs.branching.chain import ACCEPT_H0, ACCEPT_H1, GO_ON, Chain
from seqopt.designs.branching.search import shortest_test

SIZES = 2, 3, 2, 3, 3  # points in each layer


def random_chain(rng):
    """Sparse moves that may skip layers, unequal costs, and points in no particular order."""
    layer = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    size, llr = len(layer), rng.normal(0, 1 + layer)
    ahead = layer - layer[:, None]
    H = rng.random((size, size)) * np.isin(ahead, (1, 2)) * (rng.random((size, size)) < 0.7)
    H /= H.sum(axis=1, keepdims=True).clip(1e-9)
    start = rng.random(size) * (layer < 2)
    return Chain(
        H=sparse.csr_array(H),
        start=start / start.sum(),
        cost=rng.uniform(0.5, 2, size),
        loss_h1=1 / (1 + np.exp(llr)),
        loss_h0=1 / (1 + np.exp(-llr)),
        must_stop=(layer == layer.max()) | (rng.random(size) < 0.1),
        layer=layer,
        llr=llr,
    )


def every_test(chain):
    """The actions [test, point] of all two-threshold tests."""
    order = np.lexsort((chain.llr, chain.layer))
    choices = [
        itertools.combinations_with_replacement((ACCEPT_H0, GO_ON, ACCEPT_H1), size)
        for size in SIZES
    ]
    tests = np.array([sum(parts, ()) for parts in itertools.product(*choices)])
    tests = tests[:, np.argsort(order)]
    return tests[~((tests == GO_ON) & chain.must_stop).any(axis=1)]


def figures_of(chain, tests):
    mass = np.tile(chain.start, (len(tests), 1))
    for _ in SIZES:
        mass = chain.start + (mass * (tests == GO_ON)) @ chain.H
    weights = {GO_ON: chain.cost, ACCEPT_H1: chain.loss_h1, ACCEPT_H0: chain.loss_h0}
    sums = [(mass * (tests == action)) @ weight for action, weight in weights.items()]
    return np.column_stack(sums) + np.array([1, 0, 0])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("narrow", [False, True])
def test_the_search_agrees_with_brute_force_whatever_the_multipliers(seed, narrow, monkeypatch):
    if narrow:  # the first passes then prove little, which leaves the work to splitting
        run = beam.Beam.run
        monkeypatch.setattr(tuning, "NARROW_BEAM", 1)
        monkeypatch.setattr(beam.Beam, "run", lambda self, width: run(self, max(width // 48, 1)))
    rng = np.random.default_rng(seed)
    chain = random_chain(rng)
    tests = every_test(chain)
    figures = figures_of(chain, tests)
    balanced = figures[figures[:, 1:].sum(axis=1).argmin(), 1:] + 1e-3
    for looseness in 0.95, 1.001, 1.1, 1.3, 1.6, 2.5:
        targets, lam = balanced * looseness, rng.uniform(0, 30, 2)
        meeting = figures[(figures[:, 1:] <= targets).all(axis=1)]
        found = shortest_test(chain, targets, lam, incumbent=rng.choice(tests))
        if not len(meeting):
            assert (found.status, found.actions) == ("infeasible", None)
            continue
        assert found.status == "best" and (tests == found.actions).all(axis=1).any()
        assert found.figures == approx(figures_of(chain, found.actions[None])[0])
        assert found.figures[0] == approx(meeting[:, 0].min())
        assert (found.figures[1:] <= targets).all()
        # A search that is cut short claims no more than it knows.
        assert shortest_test(chain, targets, lam, quick=True).bound <= meeting[:, 0].min()
