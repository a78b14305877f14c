"""A group's step, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import shift

from seqopt import AR1, Hypotheses, MarkovChain
from seqopt.discretization.walk import Walk
from seqopt.runtime.looks import Schedule


def group(model, size, state=None):
    walk = Walk(model, model.sources[0], (-5, 5), looks=Schedule((size,), size))
    return walk.step(walk.start if state is None else state, 16)


@pytest.mark.parametrize("size", [2, 7, 1000, 10**8])
def test_a_gaussian_group_is_gaussian(size):
    step = group(shift(2 / size**0.5), size)
    moments = [step.mass @ (step.llr + 2) ** power for power in (1, 2, 3, 4)]
    assert moments == approx([0, 4, 0, 48], abs=1e-4)
    assert step.mass @ np.exp(step.llr) == approx(1, abs=1e-5)


@pytest.mark.parametrize("size", [3, 100, 12_345])
def test_a_group_of_counts_is_binomial(size):
    step = group(Hypotheses(stats.bernoulli(0.3), stats.bernoulli(0.31)), size)
    up, down = np.log(0.31 / 0.3), np.log(0.69 / 0.7)
    totals = (step.llr - size * down) / (up - down)
    assert step.atomic.all() and totals == approx(np.rint(totals), abs=1e-7)
    assert step.mass == approx(stats.binom.pmf(np.rint(totals), size, 0.3), abs=1e-13)


def test_a_laplace_group_keeps_its_atoms():
    step = group(Hypotheses(stats.laplace(), stats.laplace(1)), 3)
    atoms = step[step.atomic]
    down, up = 0.5, 0.5 / np.e  # the chances of x < 0 and of x > 1
    assert atoms.llr == approx([-3, -1, 1, 3])
    assert atoms.mass == approx([down**3, 3 * down**2 * up, 3 * down * up**2, up**3], rel=1e-6)
    assert step.mass @ np.exp(step.llr) == approx(1, abs=1e-6)


@pytest.mark.parametrize("size", [5, 300])
def test_a_chains_group_moves_by_the_matrix_powers(size):
    p0, p1 = np.array([[0.6, 0.4], [0.3, 0.7]]), np.array([[0.62, 0.38], [0.29, 0.71]])
    step = group(Hypotheses(MarkovChain(p0), MarkovChain(p1)), size, 1.0)
    for matrix, mass in (p0, step.mass), (p1, step.mass * np.exp(step.llr)):
        assert np.bincount(step.state.astype(int), mass) == approx(
            np.linalg.matrix_power(matrix, size)[1]
        )


def test_an_autoregressive_group_has_the_divergence_of_its_steps():
    step = group(Hypotheses(AR1(0), AR1(0.3)), 6, 1.234)
    assert step.mass @ step.llr == approx(-(0.3**2) / 2 * (1.234**2 + 5), rel=1e-3)


def test_one_decisive_observation_decides_its_group():
    step = group(Hypotheses(stats.uniform(0, 1.25), stats.uniform(0, 1)), 5)
    assert step.mass[~step.finite] == approx([1 - 0.8**5])
    assert step.llr[step.finite] == approx([5 * np.log(1.25)])
