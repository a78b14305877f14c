"""States of two numbers, against models that they reduce to and a simulation of their own."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, norm, poisson
from support import FIVE, Autoregression, designed, streams

import seqopt
from seqopt import AR, AR1, ARCH1, GARCH, HiddenMarkov, Hypotheses, InputError, MarkovChain, plots

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))

from pairs import PAIRS, OwnChain, OwnGarch, model_of, saving, simulated

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v2" / "pairs"
SECOND_ORDER = Hypotheses(AR([0, 0]), AR([0.5, 0.3]))
EMISSIONS = [norm(0, 1), norm(2, 1)]


def assert_runs_and_saves(test, tmp_path, hypotheses=None):
    """Whole arrays, single updates, the loaded test and a resumed monitor all agree."""
    test.save(tmp_path / "t.json")
    loaded = seqopt.load(tmp_path / "t.json", hypotheses)
    for data in streams(test.hypotheses.h1, 4, 60, 0):
        monitor = test.start()
        monitor.update(float(data[0]))
        monitor.save(tmp_path / "m.json")
        resumed = seqopt.resume(tmp_path / "m.json", hypotheses)
        assert resumed.state == monitor.state and len(monitor.state) == 2
        assert loaded.run(data) == test.run(data) == approx(resumed.run(data[1:].tolist()))
        assert resumed.thresholds() == approx(test.thresholds(resumed.state, resumed.n))


def test_a_second_coefficient_of_zero_gives_the_papers_test():
    best = seqopt.design(Hypotheses(AR([0, 0]), AR([1, 0])), alpha=0.0410, beta=0.0535)
    assert best.run_length == approx(7.451, rel=2e-4)
    assert best.test.thresholds((1.5, -9)) == approx(best.test.thresholds((-1.5, 4)))


class Turned:
    """AR(1) on a pair of which each number matters: the sum and the difference of the last two."""

    start = np.zeros(2)

    def __init__(self, a):
        self.a = a

    def given(self, state):
        return norm(np.array([self.a, self.a]) @ state / 2)

    def advance(self, state, x):
        last = (state[0] + state[1]) / 2
        return np.array([x + last, x - last])


def test_a_users_pair_gives_the_papers_test_on_a_whole_plane(tmp_path):
    model = Hypotheses(Turned(0), Turned(1))
    best = seqopt.design(model, alpha=0.0410, beta=0.0535)
    assert min(best.test.procedure.rules[0].plane.shape) > 1
    assert best.run_length == approx(7.451, rel=2e-3)
    assert 0 <= best.gap < 0.01


def test_a_hidden_chain_with_equal_rows_is_a_mixture():
    normals = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=2, sigma=1)]
    chains = (HiddenMarkov([[1 - p, p]] * 2, EMISSIONS) for p in (0.3, 0.6))
    mixtures = (stats.Mixture(normals, weights=[1 - p, p]) for p in (0.3, 0.6))
    found, known = (seqopt.design(Hypotheses(*pair), **FIVE) for pair in (chains, mixtures))
    assert found.run_length == approx(known.run_length, rel=1e-6)
    assert found.test.thresholds((0.2, 0.9)) == approx(known.test.thresholds(), abs=1e-6)


def test_garch_without_memory_is_arch():
    best, known = (
        seqopt.design(Hypotheses(GARCH(1, 0, 0), GARCH(3, 0.6, 0)), **FIVE),
        designed("arch"),
    )
    assert best.run_length == approx(known.run_length, rel=2e-4)
    assert best.test.thresholds((1, 3 + 0.6 * 1.5**2)) == approx(
        known.test.thresholds(1.5), abs=0.02
    )


@pytest.mark.parametrize(
    ("pair", "runs"),
    [
        (PAIRS["AR(0, 0) v AR(.5, .3)"], 150_000),
        (PAIRS["hidden chains, normal"], 40_000),
        ((OwnGarch(1, 0.1, 0.3), OwnGarch(0.3, 0.7, 0.25)), 150_000),
    ],
    ids=["ar", "hidden", "garch"],
)
def test_pairs_that_do_not_reduce(pair, runs, tmp_path):
    best = seqopt.design(model_of(pair), **FIVE)
    found, se = simulated(best.test, pair, runs)
    assert found[1:] == approx(0.05, rel=0.01)
    assert abs(found[0] - best.run_length) <= best.error * found[0] + 3 * se[0]
    assert best.lower_bound <= best.run_length and saving(best.test, pair, runs // 2)[0] > 0
    assert_runs_and_saves(best.test, tmp_path)
    assert len(plots.thresholds(best).get_lines()) == 8


def test_a_filter_on_counts_stays_within_its_targets():
    pair = OwnChain(0.5, 0.5, (2, 2), True), OwnChain(0.1, 0.2, (1, 5), True)
    best = seqopt.design(Hypotheses(pair[0].process, pair[1].process), **FIVE)
    found, se = simulated(best.test, pair, 200_000)
    claimed = np.array([best.run_length, best.alpha, best.beta])
    assert (np.abs(found - claimed) <= best.error * claimed + 3 * se).all()
    assert 0.048 < min(best.errors) <= max(best.errors) <= 0.05


def test_a_horizon():
    pair = OwnGarch(1, 0.1, 0.3), OwnGarch(6, 0.3, 0.1)
    best = seqopt.design(model_of(pair), **FIVE, horizon=14)
    assert best.test.horizon == 14
    assert simulated(best.test, pair, 400_000)[0] == approx([best.run_length, 0.05, 0.05], rel=0.01)
    assert plots.thresholds(best).get_xlabel() == "observation n"


def test_the_lp_of_a_pair_is_solved_alike_and_exported(tmp_path):
    import highspy

    lp = seqopt.build(SECOND_ORDER, **FIVE, grid=(25, 5))
    solution = seqopt.solve(lp, "policy")
    assert solution.kernel.state.shape == (25 * 5 * 3, 2)
    assert {"state1", "state2"} < set(solution.kernel.points().columns)
    assert len(plots.costs(solution, state=(1, 0)).get_lines()[0].get_xdata()) == 25
    seqopt.export(lp, tmp_path / "pair.lp")
    other = highspy.Highs()
    other.silent()
    other.readModel(str(tmp_path / "pair.lp"))
    other.run()
    assert other.getObjectiveValue() == approx(solution.objective, rel=1e-6)


class Repeating:
    """Bits that copy the one before last with probability p: two interleaved chains."""

    start = (0, 0)

    def __init__(self, p):
        self.p = p

    def given(self, state):
        return bernoulli(np.where(state[1], self.p, 1 - self.p))

    def advance(self, state, x):
        return x, state[0]


def test_a_pair_with_few_values_is_exact(tmp_path):
    model = Hypotheses(Repeating(0.3), Repeating(0.7))
    best = seqopt.design(model, **FIVE, randomize=True)
    coins = seqopt.design(Hypotheses(bernoulli(0.3), bernoulli(0.7)), **FIVE, randomize=True)
    assert best.run_length == approx(coins.run_length, rel=1e-8)
    assert_runs_and_saves(seqopt.design(model, **FIVE).test, tmp_path, model)


@pytest.mark.parametrize(
    ("h0", "h1", "state"),
    [
        (AR1(0.5), AR([0.5, 0.4]), (3, 2)),
        (AR([0.5, 0.4]), AR1(0.5), (3, 2)),
        (AR1(0), AR([0.5]), 3),
        (ARCH1(1, 0.5), GARCH(1, 1, 0.5), (3, 1 + 9 + 0.5 * (1 + 4 + 1))),
        (norm(), GARCH(1, 1, 0), 10),
    ],
)
def test_a_number_that_both_keep_is_held_once(h0, h1, state):
    monitor = seqopt.Test(Hypotheses(h0, h1), -50, 50).start()
    monitor.run([2.0, 3.0])
    assert monitor.state == state


def test_evaluating_under_a_process_with_a_state_of_its_own():
    test = seqopt.wald(Hypotheses(AR1(0), AR1(0.8)), **FIVE)
    exact, seen = (
        seqopt.evaluate(test, AR([0.3, 0.3])),
        seqopt.simulate(test, AR([0.3, 0.3]), seed=0),
    )
    assert exact.accept_h1 == approx(seen.accept_h1, abs=4 * seen.accept_h1_se)
    assert exact.run_length == approx(seen.run_length, abs=4 * seen.run_length_se)


def test_a_chain_beside_another_state_refuses_a_bad_observation():
    model = Hypotheses(MarkovChain([[0.5, 0.5]] * 2), Repeating(0.7))
    with pytest.raises(InputError, match="Observation 2"):
        seqopt.wald(model, **FIVE).run(np.array([0.0, 7.0, 1.0, 1.0]))


@pytest.mark.parametrize("name", ["garch", "hidden"])
def test_saved_planes_still_open_and_mean_what_the_manual_says(name):
    test = seqopt.load(FIXTURES / f"{name}.json")
    for run in json.loads((FIXTURES / "runs.json").read_text())[name]:
        assert test.run(run["data"]) == (run["decision"], len(run["data"]), approx(run["llr"]))
    rule = json.loads((FIXTURES / f"{name}.json").read_text())["rules"][0]
    plane, state = rule["plane"], {"garch": (2.1, 5.2), "hidden": (0.3, 0.5)}[name]
    spread = [
        x
        if (least, most) == ("-inf", "inf")
        else (least != "-inf" and np.log(x - least)) - (most != "inf" and np.log(most - x))
        for x, (least, most) in zip(state, plane["bounds"], strict=True)
    ]
    u, v = np.dot(plane["matrix"], spread)
    rows = np.reshape(rule["upper"], (len(plane["u"]), -1))
    upper = np.interp(u, plane["u"], [np.interp(v, plane["v"], row) for row in rows])
    assert test.thresholds(state)[1] == approx(upper)


class Lagged(Autoregression):
    def advance(self, state, x):
        return x + state / 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: AR([0.1, 0.2, 0.3]), "a state of 3 numbers"),
        (lambda: AR([]), "coefficients"),
        (lambda: AR([0.1, 0.2], x0=[1, 2, 3]), "x0"),
        (lambda: GARCH(1, 0.1, 1), "below 1"),
        (lambda: GARCH(1, -0.1, 0.5), "negative"),
        (lambda: HiddenMarkov(np.eye(3), [norm()] * 3), "2 numbers per hypothesis"),
        (lambda: HiddenMarkov(np.eye(2), [norm(), poisson(1)]), "both discrete"),
        (lambda: HiddenMarkov(np.eye(2), EMISSIONS, start=2), "start"),
        (lambda: Hypotheses(AR([0.1, 0.2]), GARCH(1, 0.1, 0.5)), "a state of 3 numbers"),
        (lambda: Hypotheses(AR([0.1, 0.2]), Lagged(0.5)), "a state of 3 numbers"),
        (lambda: Hypotheses(GARCH(1, 0.1, 0.5), GARCH(1, 0.1, 0.5)), "identical"),
        (lambda: seqopt.design(SECOND_ORDER, **FIVE, under=AR([0.2, 0.1])), "two numbers"),
        (lambda: seqopt.design(SECOND_ORDER, **FIVE, under="worst"), "two numbers"),
        (lambda: seqopt.Test(SECOND_ORDER, -1, 1).thresholds(0.5), "must be a pair"),
        (lambda: seqopt.Test(SECOND_ORDER, [-1, -2], [1, 2], states=[0, 1]), "two numbers"),
    ],
)
def test_refusals_name_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
