import numpy as np
import pytest
from pytest import approx
from scipy.stats import bernoulli, norm
from support import FIVE, KINDS, designed, enumerated, nystrom, shift

import seqopt
from seqopt import AR1, Hypotheses, MarkovChain


def test_operating_characteristic():
    test, means = designed("iid").test, [-0.5, 0.2, 0.5, 1.4]
    curve = seqopt.operating_characteristic(test, norm, means)
    for mean, row in zip(means, curve, strict=True):
        found = row["accept_h0"], row["accept_h1"], row["run_length"]
        assert found == approx(nystrom(1, *test.thresholds(), mean), rel=1e-4)


@pytest.mark.parametrize("kind", ["iid", "markov", "horizon", "randomized", "chain", "clock"])
def test_run_length_distribution(kind):
    test = designed(kind).test
    exact, seen = seqopt.evaluate(test, (1, 2)), seqopt.simulate(test, (1, 2), 400_000, seed=0)
    assert exact.pmf.sum() == approx(1, abs=1e-8)
    assert exact.pmf @ np.arange(len(exact.pmf)) == approx(exact.run_length, rel=1e-3)
    assert exact.pmf[:12] == approx(seen.pmf[:12], abs=3e-3)
    assert np.abs(exact.quantile([0.5, 0.9]) - seen.quantile([0.5, 0.9])).max() <= 1


@pytest.mark.parametrize("settings", [{}, {"randomize": True}, {"horizon": 700}])
def test_long_runs_are_simulated_to_the_observation(settings):
    # A failure decides for H0 at once, and some 600 successes in a row for H1.
    model = Hypotheses(bernoulli(0.995), bernoulli(1))
    test = seqopt.design(model, alpha=0.05, beta=1e-3, **settings).test
    for under in "h0", "h1":
        exact, seen = seqopt.evaluate(test, under), seqopt.simulate(test, under, 5000, seed=0)
        assert seen.quantile(0.99) == exact.quantile(0.99) > 590
        assert seen.accept_h1 == approx(exact.accept_h1, abs=4 * seen.accept_h1_se + 1e-3)
        assert seen.run_length == approx(exact.run_length, abs=4 * seen.run_length_se + 1e-6)


def test_the_first_step_of_the_distribution():
    test = designed("iid").test
    lower, upper = test.thresholds()
    assert seqopt.evaluate(test).pmf[1] == approx(
        norm(-0.5).cdf(lower) + norm(-0.5).sf(upper), rel=1e-4
    )


@pytest.mark.parametrize(
    ("kind", "under"),
    [
        ("iid", AR1(0.5)),
        ("ar1", AR1(0.6, 1.3)),
        ("discrete", MarkovChain([[0.8, 0.2], [0.3, 0.7]])),
    ],
)
def test_a_process_with_other_dynamics(kind, under):
    test = designed(kind).test
    exact, seen = seqopt.evaluate(test, under), seqopt.simulate(test, under, 400_000, seed=1)
    assert exact.accept_h1 == approx(seen.accept_h1, abs=4 * seen.accept_h1_se)
    assert exact.run_length == approx(seen.run_length, abs=4 * seen.run_length_se)


def test_thresholds_that_data_hit_exactly():
    test = seqopt.wald(Hypotheses(bernoulli(0.25), bernoulli(0.75)), alpha=0.1, beta=0.1)
    assert test.run([1, 1, 1]).n == 2  # 2·log 3 = log 9
    assert seqopt.evaluate(test).accept_h1 == approx(0.1) == enumerated(test, 0.25, 0.75, 0.25)[1]


def test_simulation_is_seeded():
    first, again, other = (
        seqopt.simulate(designed("markov").test, seed=seed) for seed in (1, 1, 2)
    )
    assert first.run_length == again.run_length != other.run_length


def test_a_single_run_claims_no_precision():
    one, two = (seqopt.simulate(designed("iid").test, runs=runs, seed=0) for runs in (1, 2))
    assert np.isnan([*one.accept_se, one.undecided_se, one.run_length_se]).all()
    assert np.isfinite([one.run_length, *two.accept_se, two.run_length_se]).all()


def test_a_test_that_never_ends_is_reported():
    model = Hypotheses(MarkovChain([[0.5, 0.5], [0, 1]]), MarkovChain([[0.9, 0.1], [0, 1]]))
    test = seqopt.wald(model, **FIVE)
    with pytest.raises(seqopt.AccuracyError, match="horizon"):
        seqopt.evaluate(test)
    with pytest.raises(seqopt.AccuracyError, match="horizon"):
        seqopt.simulate(test, runs=1000, seed=0)


def test_an_uncalibrated_design_reports_the_errors_that_it_has():
    best = seqopt.design(shift(1), **FIVE, grid=41, calibrate=False)
    truth = nystrom(1, *best.test.thresholds(), 0)
    assert (best.alpha, best.run_length) == approx(truth[1:], rel=1e-4)
    assert abs(best.alpha / 0.05 - 1) > 2e-3


def test_calibration_does_not_depend_on_the_users_grid():
    for grid in 15, seqopt.Warp(), np.linspace(-9, 9, 50):
        best = seqopt.design(shift(1), alpha=1e-6, beta=1e-6, grid=grid)
        assert best.run_length == approx(27.908523, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_evaluate_agrees_with_the_design(kind):
    best = designed(kind)
    errors = seqopt.evaluate(best.test, "h0").accept_h1, seqopt.evaluate(best.test, "h1").accept_h0
    assert errors == approx((best.alpha, best.beta), rel=3e-3)
