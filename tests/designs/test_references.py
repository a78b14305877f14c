"""Designs against answers that were computed without an LP."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import bernoulli, norm, poisson
from support import FIVE, assert_confirmed, design_once, designed, enumerated, nystrom, shift

import seqopt
from seqopt import AR1, Hypotheses, examples


# From a Gauss–Legendre solution of the Fredholm equations, good to the digits shown.
@pytest.mark.parametrize(
    ("mu", "alpha", "beta", "lower", "upper", "e0", "e1", "lam"),
    [
        (1, 0.1, 0.1, -1.621339, 1.621339, 3.784645, 3.784645, (8.857, 17.838)),
        (1, 0.05, 0.05, -2.365849, 2.365849, 5.574952, 5.574952, (11.835, 37.916)),
        (1, 0.01, 0.01, -4.015973, 4.015973, 9.283423, 9.283423, (18.436, 197.98)),
        (1, 0.1, 0.01, -3.920656, 1.716324, 7.912994, 4.724074, (13.646, 179.80)),
        (1, 0.4, 0.01, -3.515058, 0.208555, 4.465938, 2.053172, None),
        (1, 1e-6, 1e-6, -13.236352, 13.236352, 27.908523, 27.908523, (55.32, 2.000e6)),
        (0.2, 0.05, 0.05, -2.827947, 2.827947, 132.75473, 132.75473, None),
        (3, 0.01, 0.01, -2.747045, 2.747045, 1.33571, 1.33571, None),
    ],
)
def test_gaussian(mu, alpha, beta, lower, upper, e0, e1, lam):
    best = design_once(shift(mu), alpha=alpha, beta=beta)
    assert best.test.thresholds() == approx((lower, upper), abs=1e-4)
    assert best.run_length == approx(e0, rel=1e-5)
    assert seqopt.evaluate(best.test, "h1").run_length == approx(e1, rel=1e-5)
    assert lam is None or best.multipliers == approx(lam, rel=1e-3)
    assert best.solution.objective <= e0


@pytest.mark.parametrize("mu", [0.05, 0.3, 1.7, 4])
@pytest.mark.parametrize(("alpha", "beta"), [(1e-8, 1e-8), (1e-8, 0.4), (0.4, 1e-5), (0.02, 0.01)])
def test_true_errors_meet_the_targets(mu, alpha, beta):
    best = seqopt.design(shift(mu), alpha=alpha, beta=beta)
    h0, h1 = (nystrom(mu, *best.test.thresholds(), mean) for mean in (0, mu))
    claimed = best.alpha, best.beta, best.run_length
    assert (h0[1], h1[0], h0[2]) == approx(claimed, rel=1e-6, abs=0)
    assert (h0[1], h1[0]) == approx((alpha, beta), rel=1e-6, abs=0)


# From the same method; thresholds are good to about 1e-3.
@pytest.mark.parametrize(
    ("target", "under", "lower", "upper", "length"),
    [
        (0.1, "h0", (-1.4761, -1.6447), (1.7465, 1.6199), 3.536990),
        (0.05, "h0", (-2.2588, -2.4277), (2.4855, 2.3521), 5.215419),
        (0.01, "h0", (-3.8931, -4.0620), (4.1229, 3.9892), 8.702227),
        (0.05, "h1", (-1.9712, -3.0458), (2.4190, 2.4440), 6.015959),
    ],
)
def test_markov(target, under, lower, upper, length):
    best = design_once(examples.markov(), alpha=target, beta=target, under=under)
    assert np.ravel(best.test.thresholds([0, 1])) == approx(lower + upper, abs=1e-3)
    assert best.run_length == approx(length, rel=1e-5)
    assert (best.alpha, best.beta) == approx((target, target), rel=1e-5)


def test_a_weighted_mix_beats_both_pure_designs_on_its_own_measure():
    best = seqopt.design(examples.markov(), **FIVE, under=(1, 3))
    assert best.run_length == approx(seqopt.evaluate(best.test, (0.25, 0.75)).run_length, rel=1e-5)
    assert 0.25 * 5.215419 + 0.75 * 6.015959 < best.run_length < 0.25 * 5.2154 + 0.75 * 6.0309


# LP values extrapolated in the grid step, good to about 0.002. The paper prints 7.45.
@pytest.mark.parametrize(("alpha", "beta", "length"), [(0.041, 0.0535, 7.451), (0.1, 0.1, 5.638)])
def test_ar1(alpha, beta, length):
    best = seqopt.design(examples.ar1(), alpha=alpha, beta=beta)
    assert best.run_length == approx(length, abs=0.003)
    assert (best.alpha, best.beta) == approx((alpha, beta), rel=1e-4)
    assert_confirmed(best, runs=4_000_000)


@pytest.mark.parametrize(
    ("h0", "h1", "under"),
    [
        (AR1(0.5), AR1(0.9), "h0"),
        (AR1(-0.6, 20, 35), AR1(0.4, 20, 35), "h0"),
        (AR1(0, 1e-3), AR1(-1, 1e-3), "h1"),
        (norm(0, 1), AR1(0.8, 1.5), (1, 1)),
    ],
)
def test_other_autoregressions(h0, h1, under):
    best = seqopt.design(Hypotheses(h0, h1), alpha=0.1, beta=0.05, under=under)
    assert (best.alpha, best.beta) == approx((0.1, 0.05), rel=1e-4)
    assert_confirmed(best, under, 1_000_000)


# By backward induction, extrapolated; good to about 0.1%.
@pytest.mark.parametrize(("horizon", "length"), [(12, 6.000), (15, 5.669), (20, 5.594)])
def test_horizon(horizon, length):
    best = design_once(shift(1), **FIVE, horizon=horizon)
    assert best.run_length == approx(length, rel=1e-3)
    assert (
        len(seqopt.simulate(best.test, norm(0.5), seed=0).pmf) - 1 == best.test.horizon == horizon
    )
    assert_confirmed(best)


# A. Novikov, A. Novikov and F. Farkhshatov, github.com/tosinabase/Kiefer-Weiss: published
# results (the first two) and results of their program. The third is by quadrature, as their
# published 150.05 comes from a coarse grid.
@pytest.mark.parametrize(
    ("law", "h0", "h1", "theta", "alpha", "beta", "length"),
    [
        (bernoulli, 0.05, 0.15, 0.08229589717, 0.05007750865, 0.05008449981, 64.74665),
        (bernoulli, 0.2, 0.3, 0.246216024, 0.01001927475, 0.01001476916, 297.74481),
        (norm, -0.1, 0.1, -0.016, 0.1003541, 0.04998435, 149.85105),
        (norm, 0, 1, 0.5, 0.049984, 0.049981, 7.949),
        (poisson, 0.5, 0.7, 0.58464, 0.09992627, 0.10013441, 67.93036),
    ],
)
def test_kiefer_weiss(law, h0, h1, theta, alpha, beta, length):
    best = design_once(Hypotheses(law(h0), law(h1)), alpha=alpha, beta=beta, under=law(theta))
    assert best.run_length == approx(length, rel=3e-3)
    assert_confirmed(best, law(theta), 100_000)
    if law is bernoulli:
        errors = enumerated(best.test, h0, h1, h0)[1], enumerated(best.test, h0, h1, h1)[0]
        assert errors == approx((best.alpha, best.beta), rel=1e-8)
    if law is not norm:
        assert best.optimum == approx(length, rel=1e-6)
        assert best.alpha <= alpha * (1 + 1e-9) and best.beta <= beta * (1 + 1e-9)


# Errors from the same source, rounded there to ten digits; run lengths by forward recursion.
@pytest.mark.parametrize(
    ("p0", "p1", "alpha", "beta", "e0", "e1"),
    [
        (0.05, 0.15, 0.04992946627, 0.04979067038, 52.3682, 38.2536),
        (0.45, 0.55, 0.09908992728, 0.09908992728, 88.2002, 88.2002),
    ],
)
def test_bernoulli(p0, p1, alpha, beta, e0, e1):
    best = seqopt.design(Hypotheses(bernoulli(p0), bernoulli(p1)), alpha=alpha, beta=beta)
    h0, h1 = (enumerated(best.test, p0, p1, p, 10_000) for p in (p0, p1))
    assert (h0[1], h1[0]) == approx((alpha, beta), rel=1e-9)
    assert (best.run_length, h0[2], h1[2]) == approx((e0, e0, e1), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "target", "alpha", "beta", "length"),
    [
        (shift(1), 0.1, 0.058680, 0.058680, 5.173181),
        (shift(1), 0.01, 0.005629, 0.005629, 10.509286),
        (examples.markov(), 0.05, 0.030223, 0.027799, 6.527661),
    ],
)
def test_wald(model, target, alpha, beta, length):
    test = seqopt.wald(model, alpha=target, beta=target)
    h0, h1 = seqopt.evaluate(test, "h0"), seqopt.evaluate(test, "h1")
    assert (h0.accept_h1, h1.accept_h0) == approx((alpha, beta), abs=1e-6)
    assert h0.run_length == approx(length, rel=1e-5)


def test_walds_thresholds_with_unequal_targets():
    test = seqopt.wald(shift(1), alpha=0.1, beta=0.01)
    assert test.thresholds() == approx((np.log(0.01 / 0.9), np.log(0.99 / 0.1)))


def test_units_do_not_matter():
    nile = seqopt.design(Hypotheses(norm(1100, 130), norm(850, 130)), **FIVE)
    standard = seqopt.design(shift(250 / 130), **FIVE)
    assert nile.test.thresholds() == approx(standard.test.thresholds(), abs=1e-6)


def test_the_report_gives_the_savings():
    summary = designed("iid").summary()
    assert summary["saving_against_wald"] == approx(1 - 5.574952 / 6.920078, rel=1e-4)
    assert summary["fixed_sample_size"] == 11  # (2 × 1.645)² = 10.8
    assert "19.4%" in designed("iid").report()
