"""The worst case and priors. Optima are by backward induction, or from exact lattices."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, binom, expon, laplace, norm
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
