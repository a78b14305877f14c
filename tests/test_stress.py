"""The stress run's checker passes true figures, and catches false ones."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import seqopt

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import stress_exact
from stress_checker import Checker
from stress_models import model_of
from stress_problems import KINDS, Problem, call, coins, line, problem
from stress_rules import Rule
from stress_simulation import simulated

FIGURES = "alpha", "beta", "run_length"


def shift(name, gap):
    return line(lambda at: call(name, at, 1), 0, gap, smooth=True)


def checker(case):
    return Checker(case, np.random.default_rng(0), effort=0.05)


def reasons(findings):
    return {found.reason for found in findings if found.outcome == "FAULT"}


def altered(best, **changes):
    names = *FIGURES, "test", "optimum", "error", "multipliers"
    return SimpleNamespace(**{name: getattr(best, name) for name in names} | changes)


CASES = {
    "short, exact": Problem(coins(0.2, 0.5), 0.05, 0.1),
    "short, simulated": Problem(shift("logistic", 1.5), 1e-6, 0.1),
    "horizon, exact": Problem(shift("norm", 1), 0.05, 0.05, horizon=15),
    "long, exact": Problem(shift("norm", 0.02), 0.01, 0.1),
    "long, simulated": Problem(shift("logistic", 0.1), 0.05, 0.05),
}


@pytest.mark.parametrize("name", CASES)
def test_figures_that_are_false_by_three_per_cent_are_caught(name):
    case = CASES[name]
    best = case.design()
    findings, precision = checker(case).design(best)
    assert findings == []
    assert ("runs" in precision) == ("simulated" in name)
    for factors in (0.97, 1.03, 0.97), (1.03, 0.97, 1.03):
        false = {key: getattr(best, key) * by for key, by in zip(FIGURES, factors, strict=True)}
        found = reasons(checker(case).design(altered(best, **false))[0])
        assert found >= {"alpha is wrong", "beta is wrong", "run length is wrong"}


def test_true_figures_that_break_a_promise_are_caught():
    case = Problem(shift("norm", 1), 0.05, 0.05)
    best = case.design()

    def found(design=best, **changes):
        return reasons(checker(case._replace(**changes)).design(design)[0])

    assert "alpha exceeds its target" in found(alpha=0.0499)
    assert found(beta=0.0501) == {"beta leaves its target unspent"}
    assert found(horizon=1000) == {"it runs past the horizon"}
    assert "longer than Wald's test" in found(alpha=0.2, beta=0.2)
    assert found(altered(best, optimum=6)) == {"the optimum exceeds the run length"}


@pytest.mark.parametrize(
    ("pair", "targets", "least"),
    # (2·1.645)² = 10.8; 0.99²⁹⁹ < 0.05, or with a draw 0.95·0.99²⁹³ < 0.05.
    [(shift("norm", 1), (0.05, 0.05), 11), (coins(0.99, 1.0), (0.05, 0.05), 293)],
)
def test_a_false_refusal_is_caught(pair, targets, least):
    refusal = seqopt.InputError("No test reaches these targets within the horizon.")
    for horizon, expected in (least - 1, set()), (least, {"a test exists where none is said to"}):
        case = Problem(pair, *targets, horizon=horizon)
        assert reasons(checker(case).refusal(refusal)[0]) == expected


def test_a_failed_verification_is_a_fault():
    findings, _ = checker(CASES["short, exact"]).refusal(seqopt.AccuracyError("Not verified."))
    assert reasons(findings) == {"refused by verification"}


def test_the_exact_methods_give_gamblers_ruin():
    p, down, up = 0.4, 5, 8
    odds = (1 - p) / p
    alpha = (odds**down - 1) / (odds ** (down + up) - 1)
    expected = [1 - alpha, alpha, (alpha * up - (1 - alpha) * down) / (2 * p - 1)]
    model = model_of(coins(p, 1 - p)[:2])
    rule = Rule.by_stage(-down * np.log(odds), up * np.log(odds))
    for rows, _ in (
        stress_exact.lattice_solve(model, rule),
        stress_exact.two_counts(model, rule),
        stress_exact.forward_recursion(model, rule, np.array([0.05, 0.05])),
    ):
        assert rows[0] == approx(expected, rel=1e-8)


@pytest.mark.parametrize("gap", [0.02, 0.1])
def test_siegmunds_correction_is_within_its_bound_of_nystroms_answer(gap):
    model, rule = model_of(shift("norm", gap)[:3]), Rule.by_stage(-1.5, 3.0)
    rows, bounds = stress_exact.siegmund(model, rule)
    assert (abs(rows - stress_exact.nystrom(model, rule)[0]) <= bounds).all()


def test_simulation_covers_the_exact_figures_of_a_truncated_test():
    model, weights = model_of(shift("norm", 1)[:3]), np.array([0, 0, 1])
    rules = [Rule.by_stage(np.linspace(-20, 0, 100), np.linspace(20, 0, 100))]
    truth = stress_exact.exact(model, rules, weights, None).values
    seen = simulated(model, rules, weights, np.random.default_rng(0), 0.1)
    assert truth[0] < 1e-5
    assert (abs(seen.values - truth) <= seen.margins).all()
    assert (seen.margins < 0.2 * truth).all()


def test_a_seed_always_gives_the_same_valid_problem():
    for seed in range(2 * len(KINDS)):
        case = problem(seed)
        assert str(case) == str(problem(seed))
        seqopt.Hypotheses(case.pair.h0.build(), case.pair.h1.build())
