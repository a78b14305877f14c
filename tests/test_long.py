"""Tests that run long, or whose statistic has several axes."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import laplace, norm
from support import FIVE, assert_confirmed, shift

import seqopt
from seqopt import AR1, Hypotheses

OVERSHOOT = 0.5825971579  # −ζ(½)/√(2π): the mean overshoot of a normal walk, in deviations


@pytest.mark.parametrize("mu", [0.01, 0.001])
@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.05), (1e-6, 0.2)])
def test_a_slow_gaussian_walk_is_siegmunds_corrected_diffusion(mu, alpha, beta):
    best = seqopt.design(shift(mu), alpha=alpha, beta=beta)
    walds = np.log([beta / (1 - alpha), (1 - beta) / alpha])
    assert best.test.thresholds() == approx(walds + OVERSHOOT * mu * np.array([1, -1]), abs=2e-6)
    # Wald's identity; the correction leaves a constant of less than one observation.
    assert best.run_length == approx(walds @ [1 - alpha, alpha] / (-(mu**2) / 2), abs=1, rel=1e-6)


# From a graded mesh that shares no code with seqopt, good to about 3e-5.
@pytest.mark.parametrize(
    ("a", "alpha", "length"), [(0.6, 0.045781, 406.59), (0.52, 0.050884, 9817.4)]
)
def test_close_autoregressions(a, alpha, length):
    found = seqopt.evaluate(seqopt.Test(Hypotheses(AR1(0.5), AR1(a)), -2.9, 2.9), "h0")
    assert (found.accept_h1, found.run_length) == approx((alpha, length), rel=found.error + 3e-5)
    assert found.error <= 2e-4


@pytest.mark.parametrize(
    ("h0", "h1", "settings"),
    [
        (AR1(0.9), AR1(1), {}),
        (AR1(1), AR1(1.2), {}),
        (AR1(0.5, x0=20), AR1(0.6, x0=20), {}),
        (AR1(0.9, x0=100), AR1(0.91, x0=100), {}),
        (AR1(0), AR1(1.5), {"alpha": 1e-3, "beta": 1e-3}),
        (AR1(0), AR1(0.5), {"alpha": 1e-6, "beta": 1e-6}),
        (norm(), norm(1), {"under": norm(0, 1.5)}),
        (norm(), norm(1), {"under": norm(0.5, 0.5)}),
        (norm(), norm(1), {"under": norm(1, 2)}),
        (laplace(), laplace(1), {"under": laplace(0.5)}),
    ],
)
def test_hard_designs_come_without_a_warning_and_agree_with_simulation(h0, h1, settings):
    best = seqopt.design(Hypotheses(h0, h1), **FIVE | settings)
    runs = int(min(1e7 / best.run_length, 400_000))
    if best.alpha * runs < 100:  # too rare to count; `design` has checked them by weighted runs
        found = seqopt.simulate(best.test, "h0", runs, 0)
        assert abs(found.run_length - best.run_length) <= 4 * found.run_length_se
    else:
        assert_confirmed(best, settings.get("under", "h0"), runs)


def test_the_run_length_under_an_autoregression_between_the_hypotheses():
    best = seqopt.design(Hypotheses(AR1(0), AR1(0.8)), **FIVE, under=AR1(0.4))
    found = seqopt.simulate(best.test, AR1(0.4), 3_000_000, 0)
    assert abs(found.run_length - best.run_length) <= 0.002 * best.run_length
