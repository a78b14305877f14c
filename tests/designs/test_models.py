"""Every kind of process and measure, through the one design routine."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, binom, expon, gamma, laplace, norm, poisson, uniform
from support import (
    COIN,
    FIVE,
    KINDS,
    Autoregression,
    assert_confirmed,
    design_once,
    designed,
    enumerated,
    nystrom,
    shift,
)

import seqopt
from seqopt import AR1, Hypotheses, InputError, MarkovChain, MarkovSwitching, examples


@pytest.mark.parametrize("kind", KINDS)
def test_simulation_confirms_each_kind(kind):
    assert_confirmed(designed(kind), KINDS[kind][1].get("under", "h0"))


@pytest.mark.parametrize(
    ("h0", "h1", "target"),
    [
        (norm(0, 2), norm(0, 1), 0.05),
        (stats.t(3), stats.t(3, 1), 0.05),
        (laplace(0), laplace(1), 0.05),
        (expon(), expon(scale=2), 0.05),
        (gamma(0.3), gamma(1.2), 0.05),
        (uniform(0, 1), norm(0.5, 0.4), 0.05),
        (stats.Uniform(a=0, b=2), stats.Normal(mu=1.5, sigma=0.5), 0.05),
        (AR1(0), AR1(1), 0.4),  # the first LLR is exactly 0
    ],
)
def test_continuous_data_meet_the_targets(h0, h1, target):
    best = design_once(Hypotheses(h0, h1), alpha=target, beta=target)
    assert (best.alpha, best.beta) == approx((target, target), rel=1e-3)
    assert not best.test.randomized
    assert_confirmed(best, runs=1_000_000)


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.parametrize(
    ("h0", "h1", "target"),
    [
        (laplace(0), laplace(1), 0.08),
        (expon(), expon(0.5), 0.05),
        (stats.rv_histogram(([1, 3, 2], [0, 0.7, 1.9, 3]), density=False), uniform(0, 3), 0.1),
    ],
)
def test_continuous_data_whose_errors_jump(h0, h1, target, randomize):
    best = design_once(Hypotheses(h0, h1), alpha=target, beta=target, randomize=randomize)
    if randomize:
        assert (best.alpha, best.beta) == approx((target, target), rel=1e-3)
    else:
        assert max(best.alpha, best.beta) <= target and not best.test.randomized
    assert_confirmed(best)


def test_an_observation_that_one_hypothesis_excludes_decides_at_once():
    assert designed("atoms").test.run([1.2]) == ("h1", 1, math.inf)


def test_three_states_with_an_impossible_transition():
    emissions = [norm(0), stats.t(4, 1), expon()]
    model = Hypotheses(
        MarkovSwitching([[0.5, 0.5, 0], [0.2, 0.4, 0.4], [0.3, 0.3, 0.4]], emissions, start=2),
        MarkovSwitching(np.full((3, 3), 1 / 3), [norm(1), stats.t(4), expon(0, 2)], start=2),
    )
    assert_confirmed(seqopt.design(model, **FIVE))


def test_a_users_process_gives_the_built_in_answer():
    gaussian = seqopt.design(Hypotheses(Autoregression(0), Autoregression(0, 1)), **FIVE)
    assert gaussian.test.thresholds() == approx(designed("iid").test.thresholds(), abs=1e-6)
    walk, x = seqopt.design(Hypotheses(Autoregression(0), Autoregression(1)), **FIVE), [-2, 0, 1]
    assert walk.run_length == approx(designed("ar1").run_length, rel=1e-6)
    assert np.array(walk.test.thresholds(x)) == approx(
        np.array(designed("ar1").test.thresholds(x)), abs=1e-4
    )


class LastSign:
    """Two states, and an `advance` that takes one number at a time."""

    start = 1

    def __init__(self, pull):
        self.pull = pull

    def given(self, state):
        return stats.Normal(mu=self.pull * np.asarray(state, float), sigma=1.0)

    def advance(self, state, x):
        return 1 if x > 0 else -1


def test_a_users_process_with_few_states():
    best = seqopt.design(Hypotheses(LastSign(0), LastSign(1)), **FIVE)
    assert best.run_length == approx(5.574952, rel=1e-4)  # each step is a shift by ±1


def slip(**members):
    return type("Mine", (Autoregression,), members)(0.5)


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        (Autoregression, "Pass an instance"),
        (type("Half", (), {"start": 0, "given": lambda self, state: norm()})(), "lacks advance"),
        (slip(start=(0, 0, 0)), "a state of 3 numbers"),
        (slip(start=lambda self: 0), "is a method"),
        (slip(start=math.nan), "finite"),
        (slip(given=lambda self, state: norm), "Call it with its parameters"),
        (slip(given=lambda self, state: 0.5), "SciPy distribution"),
        (slip(given=lambda self, state: norm(0, state)), "invalid parameters"),
        (slip(given=lambda self, state: norm(math.tanh(state))), "array of states"),
        (slip(given=lambda self, state: norm(np.mean(state))), "element by element"),
        (slip(advance=lambda self, state, x: None), "advance returns"),
        (slip(advance=lambda self, state, x: (state, x)), "keeps the size"),
        (slip(advance=lambda self, state, x: x + np.random.rand()), "random numbers"),
    ],
)
def test_slips_in_a_process_are_named(process, cause):
    with pytest.raises(InputError, match=cause):
        Hypotheses(Autoregression(0), process)


@pytest.mark.parametrize("under", [stats.t(4, 0.5), norm(0.5, 3), norm(1.2, 1)])
def test_a_third_measure_beats_the_plain_test_on_its_own_ground(under):
    best = seqopt.design(shift(1), **FIVE, under=under)
    assert best.solution.objective < best.run_length
    assert best.run_length < seqopt.evaluate(designed("iid").test, under).run_length
    assert_confirmed(best, under)


def test_a_third_measure_with_states_and_a_horizon():
    under = MarkovSwitching([[0.6, 0.4], [0.4, 0.6]], [norm(0.25), norm(0.5)])
    best = seqopt.design(examples.markov(), **FIVE, under=under, horizon=16)
    assert best.test.horizon <= 16
    assert_confirmed(best, under)


@pytest.mark.parametrize("under", [uniform(-3, 7), expon(), poisson(1)])
def test_a_third_measure_must_dominate(under):
    with pytest.raises(InputError, match="dominate"):
        seqopt.design(shift(1), **FIVE, under=under)


@pytest.mark.parametrize(
    "model",
    [
        shift(1),
        examples.markov(),
        Hypotheses(expon(), expon(0, 3)),
        COIN,
        Hypotheses(poisson(1), poisson(2)),
    ],
)
def test_the_horizon_that_an_error_names_works(model):
    with pytest.raises(InputError, match="horizon that does") as refusal:
        seqopt.design(model, **FIVE, horizon=3)
    least = int(str(refusal.value).split("; ")[1].split()[0])
    with pytest.raises(InputError, match=f"; {least} is (a|the least) horizon"):
        seqopt.design(model, **FIVE, horizon=least - 1)
    best = seqopt.design(model, **FIVE, horizon=least)
    assert max(best.alpha, best.beta) <= 0.05 * 1.001
    assert_confirmed(best, runs=100_000)


def test_least_horizon_of_an_exponential_sample():
    def beta(n):
        return gamma(n, scale=3).cdf(gamma(n).isf(0.05))

    least = next(n for n in range(1, 99) if beta(n) <= 0.05)
    with pytest.raises(InputError, match=f"; {least} is the least"):
        seqopt.build(Hypotheses(expon(), expon(0, 3)), **FIVE, horizon=2)


def test_rare_events():
    best = seqopt.design(Hypotheses(bernoulli(0.002), bernoulli(0.02)), **FIVE)
    h0, h1 = (enumerated(best.test, 0.002, 0.02, p, 20_000) for p in (0.002, 0.02))
    assert (h0[1], h1[0], h0[2]) == approx((best.alpha, best.beta, best.run_length), rel=1e-7)
    assert best.run_length < 1.01 * best.optimum


def test_a_horizon_for_rare_events():
    n = np.arange(1, 40_000)
    fewest = binom.isf(0.05, n, 0.001) + 1  # the fewest events that reject H0
    least = n[binom.cdf(fewest - 1, n, 0.002) <= 0.05][0]
    with pytest.raises(InputError, match=f"; {least} is a horizon that does"):
        seqopt.design(Hypotheses(bernoulli(0.001), bernoulli(0.002)), **FIVE, horizon=100)


def test_one_observation_can_be_enough():
    best = seqopt.design(shift(4), alpha=0.05, beta=0.1)
    lower, upper = best.test.thresholds()
    assert lower == upper and best.run_length == 1 and best.multipliers == (0, 0)
    assert (best.alpha, best.beta) == approx(
        (norm(-8, 4).sf(upper), norm(8, 4).cdf(upper)), rel=1e-4
    )
    assert best.alpha < 0.05 and best.beta < 0.1
    assert "one-sample test" in best.report()
    assert best.solution.test.run([3.9]).decision == "h1"


@pytest.mark.parametrize("factor", [0.9, 0.999, 0.99999, 1.00001])
def test_targets_on_the_brink_of_one_observation(factor):
    target = factor * norm.sf(1.5)
    best = seqopt.design(shift(3), alpha=target, beta=target)
    assert nystrom(3, *best.test.thresholds(), 0)[1] == approx(target, rel=1e-4)


@pytest.mark.parametrize("target", [0.3, 0.09, 0.013, 1e-6])
@pytest.mark.parametrize("horizon", [None, 300])
def test_deterministic_errors_are_exact_and_never_above_target(target, horizon):
    best = seqopt.design(COIN, alpha=target, beta=target / 2, horizon=horizon)
    h0, h1 = (enumerated(best.test, 0.3, 0.6, p) for p in (0.3, 0.6))
    assert (h0[1], h1[0], h0[2]) == approx(
        (best.alpha, best.beta, best.run_length), rel=1e-7, abs=0
    )
    assert h0[1] <= target and h1[0] <= target / 2
    assert best.optimum <= best.run_length
    assert "LP's optimum" in best.report()


@pytest.mark.parametrize(
    "model",
    [
        Hypotheses(bernoulli(0.45), bernoulli(0.55)),
        Hypotheses(binom(10, 0.3), binom(10, 0.4)),
        Hypotheses(poisson(2), poisson(3)),
        Hypotheses(
            stats.rv_discrete(values=([0.5, 2], [0.3, 0.7])),
            stats.rv_discrete(values=([0.5, 2], [0.7, 0.3])),
        ),
        Hypotheses(MarkovChain([[0.5, 0.5], [0.5, 0.5]]), MarkovChain([[0.8, 0.2], [0.3, 0.7]])),
    ],
)
def test_randomising_meets_the_targets_and_the_lp(model):
    best = seqopt.design(model, alpha=0.09, beta=0.04, randomize=True)
    assert (best.alpha, best.beta) == approx((0.09, 0.04), rel=1e-7)
    assert best.run_length == approx(best.solution.objective, rel=2e-4)
    assert_confirmed(best, runs=200_000)


def test_a_seed_fixes_the_draw():
    test = seqopt.design(
        Hypotheses(bernoulli(0.45), bernoulli(0.55)), alpha=0.09, beta=0.09, randomize=True
    ).test
    lengths = [[test.run([1] * 20, seed).n for seed in range(40)] for _ in range(2)]
    assert test.randomized and lengths[0] == lengths[1] and set(lengths[0]) == {11, 12}


def test_discrete_data_take_a_continuous_state_but_no_endless_count():
    class Smoothed:
        start = 0.5

        def __init__(self, floor):
            self.floor = floor

        def given(self, state):
            return bernoulli(self.floor + 0.5 * state)

        def advance(self, state, x):
            return 0.7 * state + 0.3 * x

    class Counted(Smoothed):
        start = 0

        def given(self, state):
            return super().given(1 / (1 + state))

        def advance(self, state, x):
            return state + x

    assert_confirmed(seqopt.design(Hypotheses(Smoothed(0.1), Smoothed(0.4)), **FIVE), runs=50_000)
    with pytest.raises(InputError, match="discrete and the state"):
        seqopt.design(Hypotheses(Counted(0.1), Counted(0.4)), **FIVE)
