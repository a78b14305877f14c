"""`lower_bound`, `gap`, and the optimum beyond a hypothesis."""

import pytest
from pytest import approx
from scipy.stats import bernoulli, expon, norm, poisson
from support import FIVE, assert_confirmed, design_once, designed, shift

import seqopt
from seqopt import Hypotheses, examples


# The optima come from a Gauss–Legendre solution of the Fredholm equations, rounded up.
@pytest.mark.parametrize(
    ("model", "settings", "optimum"),
    [
        (shift(1), {"alpha": 0.1, "beta": 0.01}, 7.9129945),
        (shift(1), {"alpha": 1e-6, "beta": 1e-6}, 27.9085235),
        (shift(0.2), FIVE, 132.754735),
        (shift(3), {"alpha": 0.01, "beta": 0.01}, 1.335715),
        (examples.markov(), FIVE, 5.2154195),
        (examples.markov(), FIVE | {"under": "h1"}, 6.0159595),
        (
            Hypotheses(norm(-0.1), norm(0.1)),
            {"alpha": 0.1003541, "beta": 0.04998435, "under": norm(-0.016)},
            149.851055,
        ),
    ],
)
def test_the_bound_is_just_below_the_optimum(model, settings, optimum):
    best = design_once(model, **settings)
    assert optimum * (1 - 1e-4) <= best.lower_bound <= optimum
    assert best.gap == approx(best.run_length / best.lower_bound - 1, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (shift(0.075), FIVE),
        (shift(0.001), FIVE),
        (shift(1), FIVE | {"horizon": 15}),
        (Hypotheses(expon(), expon(0, 1.5)), {"alpha": 0.01, "beta": 0.2}),
    ],
)
def test_the_gap_is_small_on_continuous_data(model, settings):
    best = design_once(model, **settings)
    assert 0 <= best.gap <= (1e-4 if best.run_length <= 1000 else 1e-3)


def test_the_gap_of_the_papers_autoregression():
    best = designed("ar1")
    assert 7.485 * (1 - 0.005) <= best.lower_bound <= 7.485 + 0.002  # the reference's own error
    assert best.gap <= 0.005


def test_on_discrete_data_the_gap_is_the_price_of_determinism():
    fixed, drawn = designed("discrete"), designed("randomized")
    assert drawn.gap == approx(0, abs=1e-7)
    assert fixed.gap == approx(fixed.run_length / drawn.run_length - 1, abs=1e-7)
    assert fixed.gap > 1e-3 and f"{fixed.lower_bound:.6g}" in fixed.report()


# Published by Novikov, Novikov and Farkhshatov, and the result of their program.
@pytest.mark.parametrize(
    ("law", "h0", "h1", "theta", "alpha", "beta", "optimum"),
    [
        (bernoulli, 0.05, 0.15, 0.08229589717, 0.05007750865, 0.05008449981, 64.746655),
        (poisson, 0.5, 0.7, 0.58464, 0.09992627, 0.10013441, 67.930365),
    ],
)
def test_the_bound_on_counts_is_the_optimum(law, h0, h1, theta, alpha, beta, optimum):
    model = Hypotheses(law(h0), law(h1))
    best = seqopt.design(model, alpha=alpha, beta=beta, under=law(theta), randomize=True)
    assert optimum * (1 - 1e-6) <= best.lower_bound <= optimum


def test_the_optimum_beyond_a_hypothesis_is_no_pair_of_thresholds():
    best = seqopt.design(shift(1), **FIVE, under=norm(2), horizon=30)
    assert best.optimum == approx(1.715, abs=1e-3)  # by backward induction over all regions
    assert best.lower_bound <= best.optimum < best.run_length
    assert any("beyond" in note for note in best.notes)
    assert_confirmed(best, norm(2))


def test_a_longer_horizon_beyond_a_hypothesis_is_neither_refused_nor_worse():
    designs = [seqopt.design(shift(1), **FIVE, under=norm(2), horizon=n) for n in (15, 20, 40, 60)]
    optima = [best.optimum for best in designs]
    assert optima == sorted(optima, reverse=True)
    assert all(max(best.alpha, best.beta) <= 0.05 * (1 + 1e-4) for best in designs)


def test_an_uncalibrated_design_is_bounded_at_its_own_errors():
    rough = seqopt.design(shift(1), **FIVE, calibrate=False)
    best = seqopt.design(shift(1), alpha=rough.alpha, beta=rough.beta)
    assert best.run_length * (1 - 1e-4) <= rough.lower_bound <= best.run_length
    assert "lower bound" in rough.report()
