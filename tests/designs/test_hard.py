"""Designs that are hard on the numerics: long, with several axes, or with abrupt errors."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import binom, chi2, expon, laplace, norm, uniform, weibull_min
from support import FIVE, KINDS, assert_confirmed, designed, shift

import seqopt
from seqopt import AR1, ARCH1, Hypotheses, MarkovChain, MarkovSwitching
from seqopt.base.errors import UnaffordableError
from seqopt.designs import finding
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule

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
        (ARCH1(1, 5), ARCH1(1, 8), {}),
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


def test_the_run_length_under_a_narrow_third_process_is_within_its_error():
    best = seqopt.design(shift(1), **FIVE, under=norm(0.5, 0.5))
    found = seqopt.simulate(best.test, norm(0.5, 0.5), 4_000_000, 0)
    assert best.error < 0.002
    margin = best.error * best.run_length + 3 * found.run_length_se
    assert best.run_length == approx(found.run_length, abs=margin)


def test_a_threshold_that_cuts_through_a_lingering_walk():
    # Most of α is made where the state, and so each step, is nearly 0.
    states = np.linspace(-6, 6, 601)
    rule = Rule(np.full((1, 601, 1), -2.0), (0.3 * states**2 - 0.002)[None, :, None], states)
    test = seqopt.Test.from_procedure(Procedure(Hypotheses(AR1(1), AR1(1.2)), (rule,)), {})
    exact, seen = seqopt.evaluate(test, "h0"), seqopt.simulate(test, "h0", 2_000_000, 0)
    margin = exact.error * exact.accept_h1 + 3 * seen.accept_h1_se
    assert exact.accept_h1 == approx(seen.accept_h1, abs=margin)
    assert exact.pmf[1] == approx(2 * norm.cdf((0.002 / 0.3) ** 0.5) - 1, rel=5e-3)
    assert exact.pmf[:6] == approx(seen.pmf[:6], abs=1e-3)
    assert exact.pmf @ np.arange(len(exact.pmf)) == approx(exact.run_length, rel=1e-5)


def test_a_heavy_point_just_past_a_threshold_is_not_shared_back_inside():
    h0, h1 = binom(3, 0.3), binom(4, 0.3)
    test = seqopt.wald(Hypotheses(h0, h1), alpha=0.1, beta=0.1)
    # Forward recursion. The fifth value rules H0 out.
    steps, chances = h1.logpmf(range(4)) - h0.logpmf(range(4)), h1.pmf(range(4))
    llr, mass, beta = np.zeros(1), np.ones(1), 0
    while mass.sum() > 1e-7:
        llr, mass = np.add.outer(llr, steps).ravel(), np.outer(mass, chances).ravel()
        beta += mass[llr <= 1e-9 - np.log(9)].sum()
        inside = (np.abs(llr) < np.log(9) - 1e-9) & (mass > 1e-13)
        _, first, same = np.unique(llr[inside].round(8), return_index=True, return_inverse=True)
        llr, mass = llr[inside][first], np.bincount(same, mass[inside])
    found = seqopt.evaluate(test, "h1")
    assert found.accept_h0 == approx(beta, rel=min(found.error, 1e-3))


def test_what_is_sure_to_be_too_much_work_is_refused_before_the_lp(caplog):
    caplog.set_level("INFO", "seqopt")
    chains = [MarkovChain([[1 - p, p], [q, 1 - q]]) for p, q in ((5e-4, 0.38), (7e-4, 0.34))]
    between = MarkovChain([[0.9994, 0.0006], [0.36, 0.64]])
    with pytest.raises(seqopt.SeqoptError, match="needs a second axis"):
        looks = seqopt.Looks(first=2)
        seqopt.design(Hypotheses(*chains), alpha=1e-3, beta=1e-4, under=between, looks=looks)
    with pytest.raises(seqopt.SeqoptError, match="too much arithmetic"):
        model = Hypotheses(ARCH1(1.06, 0.75), ARCH1(1, 0.24))
        under = ARCH1(1.03, 0.49)
        seqopt.design(model, errors=1e-3, under=under, horizon=440, calibrate=False)
    assert "Solving the LP" not in caplog.text


def test_n_stands_in_for_a_clock_that_does_not_fit(monkeypatch):
    def unless_clocked(start, targets, calibrate=finding.calibrate):
        if start.span.walk.clock:
            raise UnaffordableError("No grid fits.")
        return calibrate(start, targets)

    (model, settings), best = KINDS["clock"], designed("clock")
    monkeypatch.setattr(finding, "calibrate", unless_clocked)
    with pytest.warns(seqopt.SeqoptWarning, match="in place of a clock") as warned:
        plain = seqopt.design(model, **FIVE, **settings)
    assert warned[0].filename == __file__
    assert plain.notes == [str(warned[0].message)] and "an estimate" in plain.report()
    assert plain.errors == approx((0.05, 0.05), rel=1e-4)
    assert plain.lower_bound < best.run_length < plain.run_length
    # Tilting N(0, 1) half way gives N(0.5, 1), and so Kiefer and Weiss's test.
    assert plain.test.thresholds(n=10) == approx(
        designed("kiefer_weiss").test.thresholds(n=10), abs=0.01
    )
    assert_confirmed(plain, settings["under"])


@pytest.mark.parametrize(
    ("h0", "h1", "under", "horizon"),
    [
        (uniform(0, 1), uniform(0.2, 1), norm(0.6, 0.5), 20),
        (expon(), expon(0.5), expon(0, 1.3), 15),
    ],
)
def test_an_llr_with_one_step_beside_a_clock(h0, h1, under, horizon):
    best = seqopt.design(Hypotheses(h0, h1), **FIVE, under=under, horizon=horizon)
    assert best.test.procedure.clock and max(best.errors) <= 0.05
    for name, wrong in ("h0", 1), ("h1", 0):
        seen = seqopt.simulate(best.test, name, 1_000_000, seed=1)
        claim = best.errors[1 - wrong]
        assert abs(seen.accept[wrong] - claim) <= 4 * seen.accept_se[wrong] + best.error * claim


@pytest.mark.parametrize(("a", "target", "under"), [(1, 0.35, "h1"), (-0.5, 0.4, "h0")])
def test_a_first_llr_of_zero_leaves_the_decision_to_the_state(a, target, under):
    best = seqopt.design(Hypotheses(AR1(0), AR1(a)), alpha=target, beta=target, under=under)
    assert (best.alpha, best.beta) == approx((target, target), rel=1e-4)
    assert best.run_length < best.solution.objective * 1.02
    assert_confirmed(best, under, 1_000_000)


def test_a_sticky_state_without_information():
    chain = [[0.99, 0.01], [0.01, 0.99]]
    h0, h1 = (MarkovSwitching(chain, [norm(), norm(mean)]) for mean in (0, 1))
    best = seqopt.design(Hypotheses(h0, h1), alpha=0.01, beta=0.01)
    assert best.error < 1e-5
    assert_confirmed(best, runs=30_000)


def test_horizons_that_a_fixed_sample_barely_meets():
    best = seqopt.design(shift(0.25), alpha=0.05, beta=0.2, horizon=99)
    assert best.run_length == approx(71.696, rel=1e-4)  # by backward induction
    assert norm.sf(0.2 * 239**0.5) < 0.001 < norm.sf(0.2 * 238**0.5)
    best = seqopt.design(shift(0.4), alpha=0.001, beta=0.001, horizon=239)
    assert (best.alpha, best.beta) == approx((0.001, 0.001), rel=1e-4)


def test_a_tiny_error_that_is_all_made_in_the_first_step():
    best = seqopt.design(shift(14), alpha=1e-12, beta=1e-12)
    first = norm.sf(best.test.thresholds()[1], -(14**2) / 2, 14)
    assert first == approx(best.alpha, rel=2e-6, abs=0)


@pytest.mark.parametrize(("law", "loc"), [(chi2(1), 0.5), (weibull_min(0.7), 0.1)])
def test_a_shifted_density_with_a_pole(law, loc):
    best = seqopt.design(Hypotheses(law, law.dist(*law.args, loc=loc)), **FIVE)
    assert (best.alpha, best.beta) == approx((0.05, 0.05), rel=1e-4)
    assert_confirmed(best)


def test_a_test_too_long_for_every_n_looks_less_often():
    # Run lengths grow as 1 / shift², but for a constant of a few observations.
    short, long = (seqopt.design(shift(mu), **FIVE, under=norm(mu / 2)) for mu in (0.25, 0.0025))
    assert short.test.looks is None and "looks every" in long.notes[-1]
    assert long.lower_bound < long.optimum < long.run_length < 1.01 * long.lower_bound
    assert long.lower_bound < 1e4 * short.run_length
    assert long.optimum == approx(1e4 * (short.run_length - 0.25), rel=3e-3)


def test_a_short_test_of_tiny_steps_needs_no_horizon():
    settings = {"alpha": 0.48, "beta": 0.48, "under": norm(0.01)}
    free, limited = (seqopt.design(shift(0.02), **settings, horizon=n) for n in (None, 150))
    assert free.run_length == approx(limited.run_length, rel=1e-4)


def test_the_least_horizon_gets_the_optimal_shape():
    assert seqopt.design(shift(0.1), alpha=0.4, beta=0.4, horizon=26).gap < 5e-4
