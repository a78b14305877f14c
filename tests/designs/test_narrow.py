"""Laws with narrow peaks, and tests that end at their first look, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, binom, chi2, multivariate_normal, norm

import seqopt
from seqopt import AccuracyError, Hypotheses, Independent, Test

ODDS = math.log(4)


def beside_a_coin(shift, others=0):
    """The LLR is ±log 4, plus a normal with the sd `shift`, of which `others` give a part each."""
    part = shift / math.sqrt(1 + others)
    return Hypotheses(
        Independent(bernoulli(0.2), *[norm(0, 1 + k) for k in range(1 + others)]),
        Independent(bernoulli(0.8), *[norm(part * (1 + k), 1 + k) for k in range(1 + others)]),
    )


def two_humps(shift):
    """A scalar observation with the same LLR."""
    return Hypotheses(
        *(
            stats.Mixture([stats.Normal(mu=mu), stats.Normal(mu=mu + 40)], weights=[1 - p, p])
            for mu, p in ((0, 0.2), (shift, 0.8))
        )
    )


def peaks(n, shift):
    """Under H0, the weights, centres and sd of the peaks that the LLR of n observations has."""
    heads = np.arange(n + 1)
    centres = ODDS * (2 * heads - n) - n * shift**2 / 2
    return binom.pmf(heads, n, 0.2), centres, shift * math.sqrt(n)


def passing(n, shift, thresholds):
    weights, centres, sd = peaks(n, shift)
    return norm.sf(np.asarray(thresholds)[..., None] - 1e-9, centres, sd) @ weights


def two_look_alpha(test, shift):
    first, last = test.looks
    (lower, upper), (_, cut) = (test.thresholds(n=n) for n in test.looks)
    nodes, shares = np.polynomial.legendre.leggauss(100)
    weights, centres, sd = peaks(first, shift)
    alpha = passing(first, shift, upper)
    for weight, centre in zip(weights, centres, strict=True):
        begin, end = np.clip([centre - 9 * sd, centre + 9 * sd], lower + 1e-9, upper - 1e-9)
        llr = begin + (end - begin) * (nodes + 1) / 2
        later = passing(last - first, shift, cut - llr)
        alpha += weight * (end - begin) / 2 * shares @ (norm.pdf(llr, centre, sd) * later)
    return alpha


@pytest.mark.parametrize(
    ("model", "shift", "target"),
    [(beside_a_coin, 3e-4, 0.05), (two_humps, 1e-3, 0.03)],
)
def test_a_design_in_groups_has_the_errors_that_it_reports(model, shift, target):
    best = seqopt.design(model(shift), alpha=target, beta=target, looks=[3, 9])
    assert best.error < 5e-4 and best.alpha == approx(target, rel=1e-4)
    assert best.alpha == approx(two_look_alpha(best.test, shift), rel=best.error)


def test_a_design_without_groups_has_them_too():
    """The thresholds lie in the peaks at ±2 log 4, which the second observation reaches."""
    best = seqopt.design(beside_a_coin(1e-2), alpha=0.05, beta=0.05)
    lower, upper = best.test.thresholds()
    stopping = 1 - passing(2, 1e-2, lower + 2e-9) + passing(2, 1e-2, upper)
    assert 0.05 < stopping < 0.67 and best.errors == approx((0.05, 0.05), rel=1e-4)
    found = seqopt.evaluate(best.test)
    assert found.quantile(stopping - 1e-4) == 2 < found.quantile(stopping + 1e-4)


@pytest.mark.parametrize(("shift", "n", "others"), [(3e-4, 2, 0), (1e-3, 1, 1), (3e-3, 3, 1)])
def test_a_threshold_inside_a_peak(shift, n, others):
    cut = n * ODDS + shift
    found = seqopt.evaluate(Test(beside_a_coin(shift, others), cut, cut, looks=[n]))
    assert found.error < 1e-3
    assert found.accept_h1 == approx(passing(n, shift, cut), rel=found.error)


def test_a_peak_that_no_grid_resolves_matters_only_near_a_threshold():
    model = beside_a_coin(1e-7)
    clear = Test(model, [-2, 0.5], [2, 0.5], looks=[2, 5])
    found = seqopt.evaluate(clear)
    assert found.error < 1e-6 and found.accept_h1 == approx(two_look_alpha(clear, 1e-7), rel=1e-6)
    with pytest.raises(AccuracyError, match="uncertain"):
        seqopt.evaluate(Test(model, [-2, ODDS + 2e-7], [2, ODDS + 2e-7], looks=[2, 5]))


def one_look(values, variance, alpha):
    """The LLR of normal values whose variance changes is linear in a χ²."""
    square = chi2.isf(alpha, values) if variance > 1 else chi2.ppf(alpha, values)
    cut = (square * (1 - 1 / variance) - values * math.log(variance)) / 2
    laws = [multivariate_normal(np.zeros(values), v) for v in (1, variance)]
    if values == 1:
        laws = [norm(0, 1), norm(0, math.sqrt(variance))]
    return Test(Hypotheses(*laws), cut, cut, looks=[1])


@pytest.mark.parametrize(
    ("values", "variance", "alpha"), [(2, 2, 0.05), (2, 0.5, 3e-3), (1, 2, 0.05), (1, 0.5, 0.01)]
)
def test_the_error_of_one_look_covers_its_miss(values, variance, alpha):
    found = seqopt.evaluate(one_look(values, variance, alpha))
    assert found.error < 5e-3 and found.accept_h1 == approx(alpha, rel=found.error)


def test_a_threshold_past_the_last_node_is_not_taken_for_impossible():
    with pytest.raises(AccuracyError, match="uncertain"):
        seqopt.evaluate(one_look(1, 0.5, 1e-4))
