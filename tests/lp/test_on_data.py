"""A solution's test does on data what the diagnostics say, or there is a reason why not."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import bernoulli, binom, norm
from support import FIVE, nystrom, shift
from test_reading import PLAIN, exactly
from test_stopping_block import around

import seqopt
from seqopt import Hypotheses, InputError, Looks, SeqoptWarning

QUARTERS = Hypotheses(bernoulli(0.25), bernoulli(0.75))
LLR = np.linspace(-12, 12, 121)
EVEN = seqopt.discretize(shift(1), under=(1, 1), grid=LLR)


def errors(test):
    return seqopt.evaluate(test, "h0").accept_h1, seqopt.evaluate(test, "h1").accept_h0


def solved(kernel=EVEN, start=EVEN.start, first=1, z=(EVEN.z0, EVEN.z1), targets=FIVE):
    stop = {"h1": {"alpha": z[0]}, "h0": {"beta": z[1]}}
    block = seqopt.StoppingBlock(start, {"go": (kernel, 1)}, stop, targets, first)
    return seqopt.solve(around(block), "policy")


@pytest.mark.parametrize(("alpha", "beta", "size", "tie"), [(0.05, 0.2, 7, 4), (0.1, 0.75, 1, 1)])
def test_a_first_look_that_needs_a_coin(alpha, beta, size, tie, solver):
    lp = seqopt.build(QUARTERS, alpha=alpha, beta=beta, looks=Looks(every=size))
    solution = seqopt.solve(lp, solver)
    found, h0, h1 = solution.diagnostics, binom(size, 0.25), binom(size, 0.75)
    for_h1 = (found.alpha - h0.sf(tie)) / h0.pmf(tie)
    assert 0 < for_h1 < 1 and found.beta == approx(h1.cdf(tie) - for_h1 * h1.pmf(tie))
    assert found.alpha <= alpha and found.beta <= beta and "coin" in found.warnings[0]
    assert errors(solution.test) == approx((found.alpha, found.beta))


def test_a_first_look_that_needs_no_coin(solver):
    solution = seqopt.solve(seqopt.build(QUARTERS, alpha=0.3, beta=0.4), solver)
    assert (solution.diagnostics.alpha, solution.diagnostics.beta) == approx((0.25, 0.25))
    assert not solution.test.randomized and errors(solution.test) == approx((0.25, 0.25))


@pytest.mark.parametrize("targets", [(0.4, 0.4), (0.1, 0.62), (0.311, 0.311)])
def test_one_continuous_observation(targets, solver):
    solution = seqopt.solve(seqopt.build(PLAIN, alpha=targets[0], beta=targets[1]), solver)
    found, (lower, upper) = solution.diagnostics, solution.test.thresholds()
    assert lower == upper and found.multipliers == (0, 0)
    assert (norm.sf(upper + 0.5), norm.cdf(upper - 0.5)) == approx((found.alpha, found.beta), 0.01)


def test_an_error_that_costs_nothing(solver):
    lp = seqopt.build(QUARTERS, alpha=0.04, beta=0.02)
    lp.test.lam[0].fix(0)
    solution = seqopt.solve(lp, solver)
    found = solution.diagnostics
    assert exactly(solution.test, 0.25, 0.75) == approx([found.alpha, found.beta, 1], abs=1e-9)
    assert found.beta <= 0.02 and "misses a target" in found.warnings[0]


def test_no_price_where_the_first_observations_are_compulsory(solver):
    lp = seqopt.build(QUARTERS, alpha=0.1, beta=0.3, horizon=6)
    for point in np.flatnonzero((lp.test.kernel.n < 3) & ~lp.test.kernel.must_stop):
        lp.test.accept_h0[point].deactivate()
        lp.test.accept_h1[point].deactivate()
    solution = seqopt.solve(lp, solver)
    found = solution.diagnostics
    assert exactly(solution.test, 0.25, 0.75) == approx([found.alpha, found.beta, found.cost], 0.02)


@pytest.mark.parametrize("horizon", [11, 40])
def test_a_coin_at_every_stage(horizon):
    model = Hypotheses(binom(4, 0.2), binom(4, 0.8))
    solution = seqopt.solve(seqopt.build(model, **FIVE, horizon=horizon), "policy")
    assert errors(solution.test) == approx((0.05, 0.05), rel=1e-4)
    assert seqopt.evaluate(solution.test).run_length == approx(solution.objective, rel=1e-4)


@pytest.mark.parametrize(("size", "p0", "beta"), [(4, 0.2, 0.02), (1, 0.25, 0.05)])
def test_noise_in_the_duals_moves_no_threshold(size, p0, beta):
    model = Hypotheses(binom(size, p0), binom(size, 0.6))
    test = seqopt.solve(seqopt.build(model, alpha=0.4, beta=beta, under="h1"), "highs").test
    assert errors(test) == approx((0.4, beta), rel=0.02)


def test_a_start_that_no_test_has():
    pilot = seqopt.discretize(shift(1), under=(1, 1), grid=LLR, looks=Looks(every=6)).start
    for start, first in (pilot, 6), (np.isclose(LLR, 1), 0), (np.isclose(LLR, 0), 1):
        solution = solved(start=start, first=first, targets={"alpha": 0.08, "beta": 0.08})
        with pytest.raises(InputError, match="not its kernel's first step"):
            _ = solution.test
        with pytest.raises(InputError, match="not its kernel's first step"):
            solution.test_for(shift(1))


@pytest.mark.parametrize("start", [np.isclose(LLR, 0), EVEN.start])
def test_starts_that_are_the_kernels_own(start):
    solution = solved(start=start, first=0)
    under_h0 = nystrom(1, *solution.test.thresholds(), 0)
    assert under_h0[2] == approx(solution.diagnostics.run_length, rel=0.02)


def test_a_strongly_regularised_block_keeps_its_test():
    lower, upper = seqopt.solve(seqopt.build(PLAIN, **FIVE, regularize=0.01)).test.thresholds()
    assert lower < -2 and upper > 2


def test_losses_under_another_measure():
    solution = solved(kernel := seqopt.discretize(shift(1), grid=LLR), kernel.start)
    with pytest.raises(InputError, match="not its kernel's z0"):
        _ = solution.test
    assert solution.test_for(shift(1)).run([9]).decision == "h1"


def test_a_loss_that_differs_only_where_no_run_pays_it():
    dear = solved(z=(np.where(LLR < 1, 1e4, 1) * EVEN.z0, EVEN.z1))
    assert dear.test.thresholds() == approx(solved().test.thresholds())


@pytest.mark.parametrize("horizon", [None, 30])
def test_discrete_data_on_a_grid(horizon):
    solution = seqopt.solve(seqopt.build(QUARTERS, **FIVE, grid=101, horizon=horizon), "policy")
    assert "discrete values" in solution.diagnostics.warnings[-1]
    with pytest.warns(SeqoptWarning, match="On its discrete data") as caught:
        test = solution.test
    alpha, beta, _ = exactly(test, 0.25, 0.75)
    assert f"alpha = {alpha:.3g} and beta = {beta:.3g}" in str(caught[0].message)
    assert alpha != approx(0.05, rel=0.1)


def test_small_discrete_steps_on_a_grid_are_harmless():
    model = Hypotheses(bernoulli(0.5), bernoulli(0.56))
    test = seqopt.solve(seqopt.build(model, **FIVE, grid=601), "policy").test
    assert errors(test) == approx((0.05, 0.05), rel=0.05)


@pytest.mark.parametrize("family", ["accept_h1", "proceed"])
def test_a_rescaled_copy_of_an_action(family, solver):
    lp = seqopt.build(PLAIN, **FIVE)
    expected, rows = seqopt.solve(lp).test.thresholds(), lp.test.component(family)
    lp.test.again = pyo.Constraint(
        lp.test.points, rule=lambda _, i: 3 * rows[i].body <= 3 * rows[i].ub
    )
    for point in range(0, len(PLAIN), 2):  # whichever the solver prefers, the copy must not count
        rows[point].set_value(0.1 * rows[point].body <= 0.1 * rows[point].ub)
    assert seqopt.solve(lp, solver).test.thresholds() == approx(expected)
