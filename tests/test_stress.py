"""The stress run's checker passes true figures, and catches false ones."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import seqopt

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import stress_exact
from stress import Trial, refusals
from stress_checker import NO_SOLUTION, Checker
from stress_features import FEATURES, two_numbers
from stress_models import GaussianShift, model_of, starts
from stress_monitor import disagreements
from stress_problems import KINDS, Problem, Several, built, call, chains, coins, line
from stress_rules import Curves, Intervals, Rule, Schedule, file_of, rules_of
from stress_seeds import kind_of, problem
from stress_simulation import least_risks, simulated

EVEN = (0.05, 0.05)
DICE = (0.7, 0.2, 0.1), (0.1, 0.7, 0.2), (0.2, 0.1, 0.7)


def shift(name, gap):
    return line(lambda at: call(name, at, 1), 0, gap, smooth=True)


def checker(case, effort=0.05):
    return Checker(case, np.random.default_rng(0), effort)


def reasons(findings):
    return {found.reason for found in findings if found.outcome == "FAULT"}


def altered(best, **changes):
    names = "errors", "run_length", "test", "optimum", "error", "multipliers", "least_favourable"
    names += ("notes",)
    return SimpleNamespace(**{name: getattr(best, name) for name in names} | changes)


def loaded(saved, folder, model=None):
    (folder / "test.json").write_text(json.dumps(saved))
    return seqopt.load(folder / "test.json", model)


CASES = {
    "short, exact": Problem(coins(0.2, 0.5), (0.05, 0.1)),
    "short, simulated": Problem(shift("logistic", 1.5), (1e-6, 0.1)),
    "horizon, exact": Problem(shift("norm", 1), EVEN, horizon=15),
    "long, exact": Problem(shift("norm", 0.02), (0.01, 0.1)),
    "long, simulated": Problem(shift("logistic", 0.1), EVEN),
}


@pytest.mark.parametrize("name", CASES)
def test_figures_that_are_false_by_three_per_cent_are_caught(name):
    case = CASES[name]
    best = case.design()
    findings, precision = checker(case).design(best)
    assert findings == []
    assert ("runs" in precision) == ("simulated" in name)
    for factors in (0.97, 1.03, 0.97), (1.03, 0.97, 1.03):
        *errors, length = np.multiply([*best.errors, best.run_length], factors)
        found = reasons(checker(case).design(altered(best, errors=errors, run_length=length))[0])
        assert found >= {"alpha is wrong", "beta is wrong", "run length is wrong"}


def test_true_figures_that_break_a_promise_are_caught():
    case = Problem(shift("norm", 1), EVEN)
    best = case.design()

    def found(design=best, **changes):
        return reasons(checker(case._replace(**changes)).design(design)[0])

    assert "alpha exceeds its target" in found(targets=(0.0499, 0.05))
    assert found(targets=(0.05, 0.0501)) == {"beta leaves its target unspent"}
    assert found(horizon=1000) == {"it runs past the horizon"}
    assert "longer than Wald's test" in found(targets=(0.2, 0.2))
    assert found(altered(best, optimum=6)) == {"the optimum exceeds the run length"}
    assert found(looks=seqopt.Looks(every=2)) == {"its looks are not those asked for"}


def normals(*means):
    return Several(tuple(call("norm", mean, 1) for mean in means), smooth=True)


def dice():
    return Several(tuple(call("table", range(3), chances) for chances in DICE))


def lagged():
    return line(lambda numbers: call("Lagged", *numbers), (0.2, 0, 0), (0.5, 0.2, 0.2))


FORMATS = {
    "looks, normal": Problem(shift("norm", 1), EVEN, looks=[4, 9, 14]),
    "looks, discrete": Problem(coins(0.2, 0.6), EVEN, looks=seqopt.Looks(first=4, every=3)),
    "pairs of states": Problem(lagged(), (0.1, 0.1), randomize=True),
    "intervals, normal": Problem(normals(-1, 0, 1), (0.05,) * 3, None, looks=[6, 12, 18]),
    "intervals, discrete": Problem(
        Several(tuple(call("binom", 4, p) for p in (0.1, 0.5, 0.9))), (0.05,) * 3, None, 6, True
    ),
    "curves": Problem(dice(), (0.1,) * 3, None, 9, True),
}


def spoiled(rule):
    """A rule of a file that stops sooner."""
    if "curves" in rule:
        return rule | {
            "curves": [
                [[at, [v - 1 for v in values]] for at, values in look] for look in rule["curves"]
            ]
        }
    lower, upper = np.array(rule["lower"], float), np.array(rule["upper"], float)
    lower, upper = (lower - 3, upper + 3) if "low" in rule else (lower / 2, upper / 2)
    spelled = [
        np.where(np.isinf(side), side.astype(str), side.astype(object)) for side in (lower, upper)
    ]
    return rule | {"lower": spelled[0].tolist(), "upper": spelled[1].tolist()}


@pytest.mark.parametrize("name", FORMATS)
def test_a_spoiled_rule_is_caught_in_each_format(name, tmp_path):
    case = FORMATS[name]
    best = case.design()
    assert checker(case).design(best)[0] == []
    saved = file_of(best.test)
    saved["rules"] = [spoiled(rule) for rule in saved["rules"]]
    false = altered(best, test=loaded(saved, tmp_path, best.test.hypotheses))
    assert "run length is wrong" in reasons(checker(case, 0.002).design(false)[0])


def test_a_plane_is_read_as_the_monitor_reads_it_and_a_spoiled_one_is_caught(tmp_path):
    calls = call("GARCH", 1, 0.1, 0.3), call("GARCH", 2, 0.3, 0.6)
    wald = seqopt.wald(seqopt.Hypotheses(*built(calls)), alpha=0.05, beta=0.05)
    saved, heights = file_of(wald), np.array([4, 0.5, 3, 1, 5, 2]).reshape(1, 6, 1)
    plane = {"bounds": [[0, "inf"], [1, 900]], "matrix": [[1, 0.2], [-1, 1]]}
    rule = {"weight": 1, "clocks": [0], "plane": plane | {"u": [-0.6, -0.3, 0.5], "v": [-6, -5]}}

    def with_heights(values):
        return saved | {"rules": [rule | {"lower": (-values).tolist(), "upper": values.tolist()}]}

    def found(test, copy, values):
        rules, rng = rules_of(with_heights(values)), np.random.default_rng(0)
        return dict(disagreements(test, copy, rules, model_of(calls), rng)).keys()

    test, other = loaded(with_heights(heights), tmp_path), heights[:, ::-1]
    assert not found(test, test, heights)
    assert found(test, test, other) == {"the monitor departs from the file"}
    assert found(test, wald, heights) == {"the loaded test departs from the saved one"}


def test_a_false_worst_case_is_caught():
    case = Problem(shift("norm", 1), EVEN, "worst", looks=[5, 10, 15])
    best = case.design()
    assert checker(case).design(best)[0] == []
    length = seqopt.evaluate(best.test, stats.norm(0.3, 1)).run_length
    false = altered(best, least_favourable=0.3, run_length=length, optimum=length)
    assert reasons(checker(case).design(false)[0]) == {"a case is worse than the worst"}


@pytest.mark.parametrize(
    ("laws", "targets", "short", "enough"),
    # (2·1.645)² = 10.8; 0.99²⁹⁹ < 0.05, or with a draw 0.95·0.99²⁹³ < 0.05; (1.645 + 1.96)² = 13.
    [
        (shift("norm", 1), EVEN, 10, 11),
        (coins(0.99, 1.0), EVEN, 292, 293),
        (normals(-1, 0, 1), (0.05,) * 3, 9, 18),
    ],
)
def test_a_false_refusal_is_caught_and_a_true_one_is_shown_to_be(laws, targets, short, enough):
    def judged(last, message):
        case = Problem(laws, targets, looks=[2, last])
        return checker(case).refusal(seqopt.InputError(message))

    none, dear = "No test reaches these targets.", "This takes too much arithmetic."
    assert judged(short, dear) == ([], NO_SOLUTION)
    assert reasons(judged(enough, none)[0]) == {"a test exists where none is said to"}
    assert judged(enough, dear) == ([], "a test exists")


def test_the_least_risk_is_bounded_closely_from_below_even_where_it_is_tiny():
    model, rng = GaussianShift([0, 1], None), np.random.default_rng(0)
    (bound,) = least_risks(model, 90, np.zeros(1), rng)
    assert 0.9 < bound / (2 * stats.norm.sf(90**0.5 / 2)) < 1


@pytest.mark.parametrize(("means", "horizon"), [((0, 3, 4.5), None), ((-2, 0, 2), 6)])
def test_a_selection_that_its_first_observation_often_decides_is_within_its_error(means, horizon):
    case = Problem(normals(*means), (0.05,) * 3, horizon=horizon)
    best = case.design()
    assert best.error < 2e-5
    assert checker(case).design(best)[0] == []


def test_a_chain_in_groups_too_large_to_list_is_within_its_error():
    sticky = chains([[0.7, 0.3], [0.4, 0.6]], [[0.5, 0.5], [0.5, 0.5]])
    case = Problem(sticky, EVEN, looks=[48, 96, 144, 192], randomize=True)
    best = case.design()
    findings, precision = checker(case).design(best)
    assert (findings, precision[:9]) == ([], "recursion") and best.error < 1e-3


@pytest.mark.parametrize(
    "seed", [493, 702], ids=["a clock at its least nodes", "heavy atoms at a group's later looks"]
)
def test_an_error_that_refinement_could_hide_is_allowed_for(seed):
    case = problem(seed)
    assert checker(case, 0.5).design(case.design())[0] == []


def test_the_share_refused_leaves_out_only_problems_without_a_solution():
    outcomes = ("confirmed", False), ("no solution", True), ("refused", True), ("FAULT", True)
    assert refusals([Trial(*each, [], "", 0, 0) for each in outcomes]) == (2, 3)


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


def assert_both_methods_give(expected, calls, rule):
    model, weights = model_of(calls), np.eye(len(calls))[0]
    found = stress_exact.exact(model, [rule], weights, np.full(len(calls), 0.05))
    assert found.values == approx(expected, rel=1e-7)
    seen = simulated(model, [rule], weights, np.random.default_rng(0), 0.02)
    assert (abs(seen.values - expected) <= seen.margins + 1e-9).all()


def test_looks_give_the_figures_of_simons_two_stage_design():
    def llr(n, total):
        return total * np.log(2) + (n - total) * np.log(0.75)

    def success(p):
        first = np.arange(4, 14)
        return stats.binom.pmf(first, 13, p) @ stats.binom.sf(12 - first, 30, p)

    looks = Schedule((13, 43), 1, 43)
    rule = Rule.by_stage([llr(13, 3), llr(43, 12.5)], [99, llr(43, 12.5)], looks=looks)
    expected = [success(0.2), 1 - success(0.4), 13 + 30 * stats.binom.sf(3, 13, 0.2)]
    assert_both_methods_give(expected, coins(0.2, 0.4).hypotheses, rule)


def test_intervals_give_the_errors_of_a_fixed_sample():
    # The LLR is twice the total. At the last look the gap from 2 to 6 is split in the middle.
    lower, upper = [["inf"] * 3, ["-inf", -4, 6]], [["inf"] * 3, [-4, 2, "inf"]]
    rule, miss = Intervals(0, 2, lower, upper, Schedule((1, 4), 1, 4)), stats.norm.cdf(-1)
    assert_both_methods_give([miss, 2 * miss, miss, 4], normals(-1, 0, 1).hypotheses, rule)


def test_curves_give_the_errors_of_waiting_for_a_repeat():
    # One throw gives odds of 7 to 3, and two alike 49 to 5. After two, the likeliest is taken.
    rule = Curves([[[[0], [1.0]]] * 3] * 2, True, Schedule())
    chances = np.array(DICE)
    joint = (chances[:, :, None] * chances[:, None]).reshape(3, -1)
    right = (joint * (joint == joint.max(axis=0))).sum(axis=1)
    assert_both_methods_give([*(1 - right), 2], dice().hypotheses, rule)


VECTORS = {
    "one covariance": [
        call("multivariate_normal", at, [[2, 1], [1, 1]]) for at in ([1, 2], [0, 3])
    ],
    "two covariances": [call("multivariate_normal", [v, 0], [[v, 0.5], [0.5, 1]]) for v in (1, 2)],
    "few trials": [call("multinomial", 4, chances) for chances in DICE[:2]],
    "many trials": [call("multinomial", 200, chances) for chances in DICE[:2]],
    "counts": [
        call("Independent", call("poisson", 9 * p), call("bernoulli", p)) for p in (0.2, 0.4)
    ],
    "mixed": [call("Independent", call("expon", 0, p), call("bernoulli", p)) for p in (0.2, 0.4)],
}


@pytest.mark.parametrize("name", VECTORS)
def test_vectors_have_scipys_llr_and_their_stated_drift(name):
    def log(law, x):
        if law.name == "Independent":
            return sum(map(log, law.args, x.T))
        frozen = law.build()
        return frozen.logpmf(x) if hasattr(frozen, "pmf") else frozen.logpdf(x)

    (h0, h1), model = VECTORS[name], model_of(VECTORS[name])
    stretch = model.draw(1, starts(model, 1), 4000, np.random.default_rng(0))
    x, steps = np.array(model.spell(stretch.data[:, 0])), np.diff(stretch.logs[..., 0], axis=0)[0]
    assert steps == approx(log(h1, x) - log(h0, x))
    assert stretch.drifts[1].mean() == approx(steps.mean(), abs=4 * stats.sem(steps))


def test_a_hidden_chains_likelihood_is_the_sum_over_its_paths():
    rows, means = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0, 2])
    chain = call("HiddenMarkov", rows, [call("norm", mean) for mean in means])
    model = model_of([call("norm", 0), chain])
    stretch = model.draw(1, starts(model, 1), 2, np.random.default_rng(0))
    first, second = stats.norm.pdf(stretch.data, means) / stats.norm.pdf(stretch.data)
    assert np.diff(stretch.logs, axis=0).sum() == approx(np.log((rows[0] * first) @ rows @ second))


def test_a_seed_always_gives_the_same_valid_problem():
    for seed in [*range(len(KINDS)), *range(700, 700 + len(set(FEATURES)))]:
        case = problem(seed)
        assert str(case) == str(problem(seed))
        assert len(case.built()[0].names) == len(case.targets)


def test_every_thousand_seeds_end_with_the_features():
    for first in 0, 3000:
        kinds = [kind_of(first + seed) for seed in range(1000)]
        assert set(kinds[:700]) == set(KINDS)
        assert set(kinds[700:]) == set(FEATURES)
        assert kinds.count(two_numbers) == 18
