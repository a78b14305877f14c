"""The worst case and priors. Optima are by backward induction, or from exact lattices."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, binom, expon, laplace, norm, uniform
from support import FIVE, Autoregression, assert_confirmed, shift

import seqopt
from seqopt import Hypotheses, InputError, MarkovChain
from seqopt.models.family import Family

TENS = [10, 20, 30, 40, 50]


@pytest.mark.parametrize(
    ("mu", "alpha", "beta", "looks", "parameter", "optimum"),
    [
        (1, 0.05, 0.05, None, 0.5, 7.946890),
        (1, 0.025, 0.1, None, 0.628339, 7.679550),
        (1, 0.01, 0.2, None, 0.780441, 7.191046),
        (0.5, 0.025, 0.1, TENS, 0.317135, 32.981601),
    ],
)
def test_gaussian_worst_cases(mu, alpha, beta, looks, parameter, optimum):
    best = seqopt.design(shift(mu), alpha=alpha, beta=beta, looks=looks, under="worst")
    assert best.run_length == approx(optimum, rel=1e-4)
    assert best.least_favourable == approx(parameter, abs=1e-3)
    assert best.lower_bound <= optimum and best.gap < 3e-4


def test_a_bernoulli_worst_case():
    model = Hypotheses(bernoulli(0.3), bernoulli(0.5))
    best = seqopt.design(model, **FIVE, horizon=150, randomize=True, under="worst")
    assert (best.run_length, best.least_favourable) == approx((45.005, 0.394), abs=5e-4)
    assert "45.005" in best.report() and "at p = 0.39" in best.report()


@pytest.mark.parametrize(
    ("family", "ends", "settings"),
    [
        (bernoulli, (0.2, 0.4), {"looks": [13, 43]}),
        (bernoulli, (0.2, 0.4), {"looks": [13, 43], "randomize": True}),
        (lambda scale: expon(scale=scale), (3, 1), {}),
    ],
)
def test_no_parameter_is_longer(family, ends, settings):
    best = seqopt.design(
        Hypotheses(*map(family, ends)), alpha=0.05, beta=0.2, under="worst", **settings
    )
    values = [best.least_favourable, *np.linspace(0.5 * min(ends), 1.5 * max(ends), 12)]
    lengths = seqopt.operating_characteristic(best.test, family, values)["run_length"]
    assert max(lengths) == lengths[0] == approx(best.run_length)


@pytest.mark.parametrize(
    ("alpha", "beta", "looks", "best_pair"),
    [(0.025, 0.2, [2, 40], 35.148), (0.4, 0.001, [2, 60], 54.538)],
)
def test_a_worst_case_beyond_a_hypothesis(alpha, beta, looks, best_pair):
    """The best pairs are by SLSQP on closed forms. The first look's region gives the peak."""
    best = seqopt.design(shift(0.5), alpha=alpha, beta=beta, looks=looks, under="worst")
    plan = best.test.table()
    low, high = plan["z_accept"][0], plan["z_reject"][0]
    longest = 2 + (looks[1] - 2) * (2 * norm.cdf((high - low) / 2) - 1)
    assert best.run_length == approx(longest, rel=1e-5) == approx(best_pair, abs=2e-3)
    assert best.least_favourable == approx((low + high) / 2 / 2**0.5, abs=5e-3)
    assert (best.alpha, best.beta) == approx((alpha, beta), rel=1e-4)
    assert "lies between the two" in best.notes[0] and best.lower_bound < best_pair


@pytest.mark.parametrize(
    ("ends", "alpha", "beta", "looks", "end"),
    [((0.5, 0.9), 0.001, 0.3, [2, 8, 30], 1), ((0.01, 0.1), 0.2, 0.2, [2, 5, 50], 0)],
)
def test_a_worst_case_at_an_end_of_the_range(ends, alpha, beta, looks, end):
    """A run of equal outcomes cannot stop early, as that alone would exceed a target."""
    model = Hypotheses(*map(bernoulli, ends))
    best = seqopt.design(model, alpha=alpha, beta=beta, looks=looks, under="worst")
    assert (best.run_length, best.least_favourable) == (approx(looks[-1]), end)
    assert "randomize=True may come nearer" in best.notes[0]


def test_a_randomised_worst_case_beyond_a_hypothesis_is_the_lps():
    model = Hypotheses(bernoulli(0.01), bernoulli(0.1))
    settings = {"alpha": 0.2, "beta": 0.2, "looks": [2, 5, 50], "under": "worst"}
    best = seqopt.design(model, randomize=True, **settings)
    assert best.least_favourable < 0.01
    assert best.run_length == approx(seqopt.solve(seqopt.build(model, **settings)).objective, 1e-3)


def test_other_families_are_covered_between_the_hypotheses():
    best = seqopt.design(Hypotheses(laplace(0), laplace(2)), **FIVE, under="worst")
    assert best.least_favourable == approx(1, abs=0.02)
    assert "covers loc from 0 to 2" in best.notes[-1]


@pytest.mark.parametrize(
    ("h0", "h1", "looks"),
    [(uniform(0, 1), uniform(0, 1.2), None), (seqopt.AR1(0), seqopt.AR1(1), [5, 25])],
)
def test_a_worst_case_out_of_reach_points_to_weights(h0, h1, looks):
    with pytest.raises(InputError, match=r'under="worst".*under=\(0.5, 0.5\)'):
        seqopt.design(Hypotheses(h0, h1), **FIVE, looks=looks, under="worst")


def test_a_time_limit_does_not_advise_the_solver_in_use():
    with pytest.raises(seqopt.SolverError, match=r"Raise time_limit, or use a coarser grid.$"):
        seqopt.design(shift(1), **FIVE, under="worst", solver="policy", time_limit=1e-6)


def test_every_solver_agrees_on_the_worst_case_lp(general):
    lp = seqopt.build(shift(0.5), alpha=0.025, beta=0.1, looks=TENS, under="worst")
    objective = seqopt.solve(lp, general).objective
    weights = {theta: weight.value for theta, weight in lp.test.weight.items()}
    assert np.dot(list(weights), list(weights.values())) == approx(0.317135, abs=0.01)
    assert objective == approx(seqopt.solve(lp, "highs").objective, rel=1e-7)
    assert 32.981601 * 0.995 < objective < 32.981601


def test_a_prior():
    prior = [(0.25, norm(0)), (0.5, norm(0.5)), (0.25, "h1")]
    best = seqopt.design(shift(1), **FIVE, horizon=40, under=prior)
    assert best.run_length == approx(6.862627, rel=2e-5) and best.least_favourable is None
    assert best.lower_bound <= 6.862627


@pytest.mark.parametrize(
    ("prior", "looks"),
    [
        ([(1, norm(mean)) for mean in (-0.5, 0, 0.5, 1, 1.5)], [4, 8, 14]),
        ([(1, norm(0.5)), (3, laplace(0.5))], None),
    ],
)
def test_wider_priors_beat_the_test_for_the_hypotheses(prior, looks):
    best = seqopt.design(shift(1), **FIVE, under=prior, looks=looks)
    assert_confirmed(best, prior, runs=150_000)
    rival = seqopt.design(shift(1), **FIVE, under=(1, 1), looks=looks).test
    assert best.run_length < seqopt.evaluate(rival, prior).run_length


def test_two_probabilities_that_trade_places_are_one_parameter():
    chains = MarkovChain([[0.9, 0.1], [0.5, 0.5]]), MarkovChain([[0.7, 0.3], [0.5, 0.5]])
    family = Family.of(Hypotheses(*chains))
    assert (family.name, family.parameter(0.25)) == ("transitions[0][1]", approx(0.15))
    assert family.measure(0.25).third.transitions[0] == approx([0.85, 0.15])


@pytest.mark.parametrize(
    ("h0", "h1", "cause"),
    [
        (norm(0, 1), norm(1, 2), "more than one: loc, scale"),
        (norm(), laplace(1), "one family"),
        (binom(3, 0.5), binom(5, 0.5), "every n between"),
        (Autoregression(0), Autoregression(0.5), "of your own"),
    ],
)
def test_no_single_parameter_points_to_the_list(h0, h1, cause):
    with pytest.raises(InputError, match=rf"{cause}.*as a list"):
        seqopt.design(Hypotheses(h0, h1), **FIVE, under="worst")


@pytest.mark.parametrize(
    ("under", "cause"),
    [
        ([norm(0), norm(1)], "no such pair"),
        ([(norm(0), 0.5), (norm(1), 0.5)], "weight comes first"),
        ([(-1, norm(0)), (2, norm(1))], "weight comes first"),
        ([(0, norm(0.5))], "not all be 0"),
        ([(1, bernoulli(0.5))], "different kinds"),
        ([(1, stats.t(5, 0.5)), (1, laplace(0.5))], "each need their own"),
    ],
)
def test_bad_lists(under, cause):
    with pytest.raises(InputError, match=cause):
        seqopt.design(shift(1), **FIVE, under=under)


def test_only_a_design_takes_the_worst_case():
    with pytest.raises(InputError, match="least_favourable"):
        seqopt.evaluate(seqopt.wald(shift(1), **FIVE), "worst")
    swept = seqopt.sweep(shift(1), targets=0.05, under="worst", workers=1)
    assert swept["run_length"] == approx([7.946890], rel=1e-4)
