"""Verification: its laws against closed forms, its statistics, and what it refuses."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.stats import bernoulli, norm
from spoiling import cut_lattice_short, lose_mass, scale_steps, swap_states
from support import COIN, FIVE, KINDS, designed, nystrom, shift

import seqopt
from seqopt import AccuracyError, Hypotheses, MarkovChain, MarkovSwitching, Test, examples
from seqopt.models.hypotheses import as_measure
from seqopt.verification import Claim, laws, verify_design, verify_evaluation
from seqopt.verification.estimates import Estimate
from seqopt.verification.laws import Identities, Region
from seqopt.verification.runs import Simulator
from seqopt.verification.steps import steps_of


def walk(p):
    return Hypotheses(bernoulli(p), bernoulli(1 - p))


def ruin(p, down, up):
    """(P(reach +up), mean duration) of a ±1 walk that rises with probability p."""
    if p == 0.5:
        return down / (down + up), down * up
    odds = (1 - p) / p
    chance = (odds**down - 1) / (odds ** (down + up) - 1)
    return chance, (chance * (down + up) - down) / (2 * p - 1)


def ruin_test(p, down, up):
    step = math.log((1 - p) / p)
    return Test(walk(p), -(down - 0.5) * step, (up - 0.5) * step)


def source_of(test, under):
    return as_measure(under, test.hypotheses).parts(test.hypotheses)[0][1]


def table(model, under="h0"):
    return steps_of(model, as_measure(under, model).parts(model)[0][1], 6)


def limits(test, under):
    """On P(H1) and the run length, from the laws alone."""
    region = Region.of(test.procedure)
    steps = steps_of(test.hypotheses, source_of(test, under), region.width)
    identities = Identities(steps, region)
    chance = identities.decisions()[1]
    return chance, identities.run_length(chance)


def claim_of(best, under="h0"):
    measure = as_measure(under, best.test.hypotheses)
    return Claim(best.alpha, best.beta, best.run_length, best.error, measure, (0.05, 0.05))


@pytest.mark.parametrize("p", [0.4999, 0.5, 0.50003, 0.5001])
def test_identities_enclose_gamblers_ruin_closely(p):
    found = limits(ruin_test(0.4999, 4000, 7000), bernoulli(p))
    for truth, (least, most) in zip(ruin(p, 4000, 7000), found, strict=True):
        assert 0.998 * truth < least <= truth <= most < 1.002 * truth


@pytest.mark.parametrize("mu", [0.05, 0.5, 3])
@pytest.mark.parametrize("share", [-1, 0, 0.45, 0.5, 1])
def test_identities_enclose_gaussian_tests(mu, share):
    truths = nystrom(mu, -2, 3, share * mu)[1:]
    found = limits(Test(shift(mu), -2, 3), norm(share * mu))
    for truth, (least, most) in zip(truths, found, strict=True):
        assert least <= truth <= most
        assert mu > 0.05 or most < 1.2 * least


def test_identities_enclose_a_chain():
    # Whether the state changes is a coin toss, so this is gambler's ruin again.
    model = Hypotheses(*(MarkovChain([[1 - p, p], [p, 1 - p]]) for p in (0.499, 0.501)))
    found = limits(Test(model, *ruin_test(0.499, 500, 700).thresholds()), "h0")
    for truth, (least, most) in zip(ruin(0.499, 500, 700), found, strict=True):
        assert 0.99 * truth < least <= truth <= most < 1.01 * truth


def test_identities_with_an_infinite_llr():
    # Under H1 the test decides for H0 after 11 observations below 1, and else for H1.
    test = Test(Hypotheses(stats.uniform(0, 1), stats.uniform(0, 1.1)), -1, 1)
    truths = 1 - 1.1**-11, 11 * (1 - 1.1**-11)
    for truth, (least, most) in zip(truths, limits(test, "h1"), strict=True):
        assert least <= truth <= most
    found = seqopt.evaluate(test, "h1")
    assert (found.accept_h1, found.run_length) == pytest.approx(truths, rel=1e-4)


def test_simple_laws_against_closed_forms():
    assert laws.most_error(Region((-3, -1), (2, 5)), 0.9) == pytest.approx(0.9 * math.exp(-2))
    divergence = 0.01 * math.log(0.01 / 0.8) + 0.99 * math.log(0.99 / 0.2)
    assert laws.least_run_length(table(shift(0.1)), 0.01, 0.2) == pytest.approx(divergence / 0.005)
    # ∫ √(f0·f1) is exp(−shift²/8).
    assert laws.enough_observations(table(shift(0.1)), 0.01, 0.01) == math.ceil(800 * math.log(100))


@pytest.mark.parametrize(
    ("h0", "h1", "divergence"),
    [
        (stats.expon(), stats.expon(scale=1.01), math.log(1.01) + 1 / 1.01 - 1),
        (stats.laplace(), stats.laplace(0.1), math.exp(-0.1) - 0.9),
        (stats.poisson(2), stats.poisson(3), 1 + 2 * math.log(2 / 3)),
        (stats.foldnorm(0), stats.foldnorm(0, scale=1.1), math.log(1.1) + 0.5 / 1.21 - 0.5),
    ],
)
def test_tables_give_the_divergence(h0, h1, divergence):
    steps = table(Hypotheses(h0, h1))
    assert -steps.mean(steps.llr)[0] == pytest.approx(divergence, rel=1e-6)


def test_a_table_that_cannot_be_trusted_is_not_used():
    # Floating point cannot come near enough to 1 to hold these densities' mass.
    assert table(Hypotheses(stats.beta(0.1, 0.1), stats.beta(0.2, 0.1))) is None


@pytest.mark.parametrize("figure", ["alpha", "beta", "run_length"])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_test_too_long_to_simulate_is_held_to_one_per_cent(figure, factor):
    test = ruin_test(0.4999, 4000, 7000)
    (alpha, length), beta = ruin(0.4999, 4000, 7000), ruin(0.4999, 7000, 4000)[0]
    right = Claim(alpha, beta, length, 0, as_measure("h0", test.hypotheses), (alpha, beta))
    assert verify_design(test.procedure, right).endswith("simulation was not affordable")
    wrong = replace(right, **{figure: factor * getattr(right, figure)})
    with pytest.raises(AccuracyError, match="Verification failed"):
        verify_design(test.procedure, wrong)


@pytest.mark.parametrize(
    ("kind", "figure", "factor"),
    [
        ("iid", "alpha", 0.97),
        ("iid", "run_length", 1.04),
        ("horizon", "beta", 1.05),
        ("kiefer_weiss", "run_length", 0.97),
        ("clock", "run_length", 0.93),
        ("markov", "beta", 0.95),
        ("randomized", "alpha", 1.03),
    ],
)
def test_simulation_refuses_a_few_per_cent(kind, figure, factor):
    best = designed(kind)
    claim = claim_of(best, KINDS[kind][1].get("under", "h0"))
    wrong = replace(claim, **{figure: factor * getattr(claim, figure)})
    with pytest.raises(AccuracyError, match="simulated runs give"):
        verify_design(best.test.procedure, wrong)


def test_simulation_sees_tiny_errors():
    test = Test(shift(1), -22, 22)
    _, alpha, length = nystrom(1, -22, 22, 0)
    right = Claim(alpha, alpha, length, 0, as_measure("h0", test.hypotheses), (alpha, alpha))
    assert alpha < 1e-9 and "alpha to 0." in verify_design(test.procedure, right)
    with pytest.raises(AccuracyError, match=r"alpha .* simulated runs give"):
        verify_design(test.procedure, replace(right, alpha=1.05 * alpha))


def test_an_optimum_is_no_longer_than_simpler_tests():
    best = designed("iid")
    # Wald's conservative thresholds take 7.2 observations; their bound is below Chernoff's 24.
    with pytest.raises(AccuracyError, match="the optimum"):
        verify_design(best.test.procedure, replace(claim_of(best), optimum=9))
    with pytest.raises(AccuracyError, match="at most 24"):
        verify_design(best.test.procedure, replace(claim_of(best), optimum=25, horizon=100))


@pytest.mark.parametrize(
    "figures", [(0.9, 0.05, 5), (1.2, -0.2, 5), (0.95, 0.05, 0.5), (0.95, 0.05, math.nan)]
)
def test_figures_must_be_probabilities_and_lengths(figures):
    test = seqopt.wald(examples.ar1(), **FIVE)
    named = dict(zip(["accept_h0", "accept_h1", "run_length"], figures, strict=True))
    with pytest.raises(AccuracyError, match="by definition"):
        verify_evaluation(test.procedure, source_of(test, "h0"), **named, error=0)


def test_skewed_values_prove_nothing_against_the_truth():
    # Half of the mean comes from a value that most samples lack: a t-test would reject it often.
    rng, evidence, strays = np.random.default_rng(0), [], 0
    for _ in range(300):
        values = np.where(rng.random(2000) < 2e-4, 1, 2e-4 * rng.exponential(size=2000))
        estimate = Estimate(values, values, 1)
        strays += estimate.strays((4e-4, 4e-4), 5)
        evidence.append(estimate.evidence((4e-4, 4e-4)))
    assert strays > 150 and max(evidence) < math.log(300)


def test_data_that_neither_hypothesis_allows_end_the_run():
    test = Test(Hypotheses(stats.uniform(0, 1), stats.beta(2, 1)), -50, 50)
    simulator = Simulator(test.procedure, source_of(test, stats.uniform(0, 2)), None, 2)
    runs, _ = simulator.run(20_000, math.inf, np.random.default_rng(0))
    assert runs.n.mean() == pytest.approx(2, abs=0.04)  # geometric, with a standard error of 0.01


def test_runs_that_outlast_the_work_are_cut_off():
    test = Test(shift(0.001), -3, 3)
    simulator = Simulator(test.procedure, source_of(test, "h0"), None, 10)
    runs, work = simulator.run(100, 1e5, np.random.default_rng(0))
    assert runs.cut_off.all() and runs.n.min() > 100 and work < 2e5


CHAINS = Hypotheses(*(MarkovChain([[1 - p, p], [0.1, 0.9]]) for p in (0.45, 0.55)))
NOISY = Hypotheses(
    MarkovSwitching([[0.9, 0.1], [0.5, 0.5]], [norm(), norm()]),
    MarkovSwitching([[0.9, 0.1], [0.5, 0.5]], [norm(0.6), norm(2)]),
)
LAZY = Hypotheses(
    *(stats.rv_discrete(values=(range(3), p)) for p in ([0.245, 0.5, 0.255], [0.255, 0.5, 0.245]))
)
GAMMA = Hypotheses(stats.gamma(2), stats.gamma(3))


@pytest.mark.parametrize(
    ("spoil", "model", "settings"),
    [
        (cut_lattice_short, walk(0.49), {"beta": 0.2}),
        (cut_lattice_short, walk(0.49), {}),
        (cut_lattice_short, LAZY, {"beta": 0.2}),
        (lose_mass, examples.iid(), {}),
        (lose_mass, COIN, {}),
        (lose_mass, examples.markov(), {}),
        (lose_mass, examples.iid(), {"horizon": 15}),
        (scale_steps, examples.iid(), {}),
        (scale_steps, examples.iid(), {"calibrate": False}),
        (scale_steps, GAMMA, {"under": "h1"}),
        (scale_steps, COIN, {"randomize": True}),
        (scale_steps, examples.markov(), {}),
        (swap_states, examples.markov(), {}),
        (swap_states, CHAINS, {}),
        (swap_states, NOISY, {}),
    ],
)
def test_design_refuses_a_spoiled_kernel(monkeypatch, spoil, model, settings):
    spoil(monkeypatch)
    with pytest.raises(AccuracyError, match="Verification failed"):
        seqopt.design(model, **FIVE | settings)


@pytest.mark.parametrize(
    ("spoil", "model", "under"),
    [
        (cut_lattice_short, walk(0.49), "h0"),
        (cut_lattice_short, walk(0.495), bernoulli(0.5)),
        (lose_mass, examples.iid(), "h0"),
        (lose_mass, examples.markov(), "h1"),
        (lose_mass, COIN, bernoulli(0.45)),
        (scale_steps, shift(0.1), "h0"),
        (scale_steps, shift(0.1), norm(0.05)),
        (scale_steps, walk(0.45), (0.5, 0.5)),
        (swap_states, CHAINS, "h0"),
    ],
)
def test_evaluate_refuses_a_spoiled_kernel(monkeypatch, spoil, model, under):
    spoil(monkeypatch)
    with pytest.raises(AccuracyError, match="Verification failed"):
        seqopt.evaluate(seqopt.wald(model, **FIVE), under)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (shift(8), {}),  # one observation
        (shift(4), {"alpha": 1e-10, "beta": 1e-6}),  # huge steps
        (shift(2), {"alpha": 1e-8, "beta": 1e-8, "horizon": 33}),  # errors that no run meets
        (shift(0.2), {"alpha": 1e-4, "beta": 0.99, "under": "h1"}),  # a few runs are very long
        (shift(1), {"calibrate": False, "grid": 30, "under": (0.3, 0.7)}),
        (Hypotheses(bernoulli(0), bernoulli(0.1)), {}),
        (Hypotheses(stats.cauchy(), norm()), {"under": "h1"}),
        (Hypotheses(stats.uniform(0, 1), stats.uniform(0.1, 1)), {"under": (0.5, 0.5)}),
        (walk(0.49), {"beta": 0.2}),
    ],
)
def test_right_designs_pass(model, settings):
    assert "simulated runs" in seqopt.design(model, **FIVE | settings)._verified


def test_the_report_says_what_was_verified_and_it_is_reproducible():
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]
    best, again = (seqopt.design(COIN, **FIVE) for _ in range(2))
    line = best.summary()["verified"]
    assert "Wald's identities" in line and "simulated runs" in line and line in best.report()
    assert again.summary()["verified"] == line
    assert (np.random.get_state()[1] == before[0]).all() and np.random.get_state()[2] == before[1]
