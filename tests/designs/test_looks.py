"""Designs with looks. Gaussian optima are by backward induction with Gauss–Legendre quadrature."""

from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy.stats import (
    bernoulli,
    binom,
    expon,
    laplace,
    nbinom,
    norm,
    poisson,
    rv_discrete,
    uniform,
)
from support import FIVE, assert_confirmed, shift

import seqopt
from seqopt import AR1, Hypotheses, InputError, Looks, MarkovChain

TENS, AVERAGE = [10, 20, 30, 40, 50], (0.5, 0.5)
PHASE_TWO = Hypotheses(bernoulli(0.2), bernoulli(0.4))


@pytest.mark.parametrize(
    ("looks", "alpha", "beta", "under", "optimum"),
    [
        (TENS, 0.05, 0.05, AVERAGE, 26.237270),
        (TENS, 0.025, 0.1, "h0", 20.903966),
        (TENS, 0.025, 0.1, "h1", 27.913768),
        (TENS, 0.025, 0.1, norm(0.25), 32.181810),
        ([8, 20, 35, 60], 0.05, 0.05, AVERAGE, 26.628450),
        (Looks(every=5), 0.05, 0.05, AVERAGE, 22.585287),
        (Looks(first=10), 0.05, 0.05, AVERAGE, 21.839921),
    ],
)
def test_gaussian_optima(looks, alpha, beta, under, optimum):
    best = seqopt.design(shift(0.5), alpha=alpha, beta=beta, under=under, looks=looks)
    assert best.run_length == approx(optimum, rel=2e-5)
    assert (best.alpha, best.beta) == approx((alpha, beta), rel=1e-5)
    assert best.lower_bound <= optimum and best.gap < 1e-4


@pytest.mark.parametrize("size", [1, 1000, 10**7])
def test_z_bounds_are_the_same_for_groups_of_any_size(size):
    looks = [n * size for n in TENS]
    best = seqopt.design(shift(0.5 / size**0.5), **FIVE, under=AVERAGE, looks=looks)
    plan = best.test.table()
    assert best.run_length == approx(26.237270 * size, rel=2e-5) and plan["n"] == looks
    assert plan["z_accept"] == approx(
        [-0.877069, -0.011154, 0.525344, 0.996528, 1.767767], abs=1e-3
    )
    assert plan["z_reject"] == approx([2.458208, 2.247221, 2.213269, 2.165750, 1.767767], abs=1e-3)


@pytest.mark.parametrize(
    ("inflation", "shares"),
    [
        (1.05, [74.73911, 69.31080, 65.23976, 62.15119]),
        (1.1, [73.18362, 66.63959, 62.24384, 59.03643]),
        (1.2, [73.70271, 65.05963, 59.83055, 56.32067]),
    ],
)
def test_equal_groups_against_the_fixed_sample(inflation, shares):
    model = shift((norm.isf(0.025) + norm.isf(0.1)) / 6000**0.5)  # the fixed sample is 6000
    for count, share in zip([2, 3, 5, 10], shares, strict=True):
        looks = Looks(count=count, inflation=inflation)
        best = seqopt.design(model, alpha=0.025, beta=0.1, under=AVERAGE, looks=looks)
        assert best.run_length == approx(60 * share, rel=2e-5)


def test_randomised_counts_reach_the_exact_optima():
    model, looks = Hypotheses(bernoulli(0.3), bernoulli(0.5)), [20, 40, 60, 80]
    best = seqopt.design(model, **FIVE, under=AVERAGE, looks=looks, randomize=True)
    assert best.run_length == approx(38.542043, abs=1e-5)
    best = seqopt.design(PHASE_TWO, alpha=0.05, beta=0.2, looks=[13, 43], randomize=True)
    assert best.run_length == approx(20.512533, abs=1e-5)


def test_the_best_two_stage_plan_is_found():
    def figures(accept, reject, final, p):
        going = np.arange(accept + 1, reject)
        mass = binom.pmf(going, 13, p)
        return binom.sf(reject - 1, 13, p) + mass @ binom.sf(final - going - 1, 30, p), mass.sum()

    plans = [
        plan for plan in product(range(-1, 8), range(2, 15), range(9, 17)) if plan[0] < plan[1]
    ]
    meeting = [p for p in plans if figures(*p, 0.2)[0] <= 0.05 and figures(*p, 0.4)[0] >= 0.8]
    best = seqopt.design(PHASE_TWO, alpha=0.05, beta=0.2, looks=[13, 43])
    assert best.run_length == approx(min(13 + 30 * figures(*p, 0.2)[1] for p in meeting), rel=1e-9)
    assert best.run_length < 20.58  # Simon's design, which never stops early for H1


def three(*p):
    return rv_discrete(values=(range(3), p))


@pytest.mark.parametrize(
    ("h0", "h1", "settings"),
    [
        (AR1(0), AR1(0.8), {"looks": Looks(every=3)}),
        (AR1(0), AR1(0.8), {"looks": [1, 6, 15, 30]}),
        (
            MarkovChain([[0.5, 0.5]] * 2),
            MarkovChain([[0.8, 0.2], [0.3, 0.7]]),
            {"looks": [12, 25, 45]},
        ),
        (seqopt.examples.markov().h0, seqopt.examples.markov().h1, {"looks": Looks(first=4)}),
        (laplace(), laplace(1), {"looks": Looks(every=2), "horizon": 17}),
        (expon(), expon(scale=1.05), {"looks": Looks(count=4, inflation=1.2)}),
        (poisson(3), poisson(3.03), {"looks": Looks(every=10_000)}),
        (three(0.2, 0.5, 0.3), three(0.19, 0.48, 0.33), {"looks": Looks(count=3, inflation=1.1)}),
        (uniform(0, 1), uniform(0, 1.2), {"looks": Looks(every=4)}),
        (norm(), norm(1), {"looks": [4, 8, 16], "under": laplace(0.5)}),
    ],
)
def test_other_processes_are_confirmed_by_simulation(h0, h1, settings):
    best = seqopt.design(Hypotheses(h0, h1), **FIVE, **settings)
    assert max(best.alpha, best.beta) <= 0.05 * (1 + best.error + 1e-9)
    assert_confirmed(best, settings.get("under", "h0"), runs=150_000)


@pytest.mark.parametrize(
    ("looks", "horizon", "expected"),
    [
        (Looks(every=5), 17, (5, 10, 15, 17)),
        (Looks(first=9, every=4), 17, (9, 13, 17)),
        (Looks(count=3), 16, (5, 11, 16)),
        (Looks(count=3, first=8), 16, (8, 12, 16)),
        (Looks(count=3, every=5), None, (5, 10, 15)),
        (Looks(every=4, inflation=1.3), None, (4, 8, 12, 14)),
        ([5, 10, 20], 15, (5, 10, 15)),
        (np.array([5.0, 15.0]), 99, (5, 15)),
        (Looks(every=3), None, Looks(every=3, first=3)),
        (Looks(every=1), 15, None),
    ],
)
def test_looks_combine(looks, horizon, expected):
    assert seqopt.design(shift(1), **FIVE, looks=looks, horizon=horizon).test.looks == expected


def test_a_first_look_that_is_enough_is_a_fixed_sample():
    best = seqopt.design(shift(1), **FIVE, looks=[16, 32])
    assert (best.run_length, best.test.horizon) == (16, 16)
    assert (best.alpha, best.beta) == approx((norm.sf(2), norm.sf(2)), rel=1e-5)


def test_every_solver_agrees_on_the_lp(general):
    lp = seqopt.build(shift(0.5), **FIVE, under=AVERAGE, looks=[8, 20, 35, 60])
    solution = seqopt.solve(lp, general)
    assert solution.objective == approx(seqopt.solve(lp, "policy").objective, rel=1e-7)
    assert solution.objective == approx(26.628450, rel=5e-3) and solution.objective < 26.628450
    assert solution.diagnostics.run_length == approx(solution.objective, rel=1e-5)
    assert solution.test.looks == (8, 20, 35, 60)


def test_looks_mean_the_same_everywhere():
    settings = {"looks": Looks(every=4), "horizon": 18}
    assert set(seqopt.discretize(shift(1), **settings).n) == {4, 8, 12, 16, 18}
    best = seqopt.design(shift(1), **FIVE, **settings)
    swept = seqopt.sweep(shift(1), targets=0.05, workers=1, **settings)
    assert swept["run_length"] == approx([best.run_length])
    assert swept["case"] != seqopt.sweep(shift(1), targets=0.05, workers=1, horizon=18)["case"]
    compared = seqopt.compare(shift(1), solvers="highs", **settings)
    assert compared["objective"] == approx([best.solution.objective])


@pytest.mark.parametrize(
    "looks",
    [[4, 8], [5, 5, 20], [20, 10], [2.5, 20], [0, 20], [], "ten", 5, Looks(count=3, inflation=0.9)],
)
def test_bad_looks_name_the_least_last_look(looks):
    with pytest.raises(InputError, match="11 is the least last look"):
        seqopt.design(shift(1), **FIVE, looks=looks)


def test_the_named_last_look_works_on_counts():
    with pytest.raises(InputError, match=r"57 is the least last look that does \(56 with"):
        seqopt.design(PHASE_TWO, **FIVE, looks=[10, 20])
    assert seqopt.design(PHASE_TWO, **FIVE, looks=[10, 57]).test.horizon == 57
    assert seqopt.design(PHASE_TWO, **FIVE, looks=[10, 56], randomize=True).test.horizon == 56


@pytest.mark.parametrize(
    ("looks", "horizon", "cause"),
    [
        (lambda: Looks(every=0), None, "every must be"),
        (lambda: Looks(count=2.5), None, "count must be"),
        (lambda: Looks(inflation=-1), None, "inflation must be"),
        (lambda: Looks(count=3), None, "Add every, inflation or a horizon"),
        (lambda: Looks(first=30), 20, "comes after"),
        (lambda: Looks(count=30), 20, "does not fit"),
    ],
)
def test_bad_patterns(looks, horizon, cause):
    with pytest.raises(InputError, match=cause):
        seqopt.design(shift(1), **FIVE, looks=looks(), horizon=horizon)


@pytest.mark.parametrize(("last", "under"), [(2000, "h0"), (1_000_000, "h1")])
def test_a_last_look_that_never_errs(last, under):
    """Both errors are then spent at the first look, where going on ties with one decision."""
    best = seqopt.design(shift(0.5), **FIVE, looks=[1, last], under=under)
    going = 0.95 - norm.cdf(0.5 - norm.isf(0.05))
    assert best.run_length == approx(1 + (last - 1) * going, rel=1e-6) and not best.notes
    assert (best.alpha, best.beta) == approx((0.05, 0.05), rel=1e-5)


def test_a_huge_fixed_sample_decides_by_the_targets():
    plan = seqopt.design(shift(0.5), alpha=0.05, beta=0.1, looks=[2000]).test.table()
    assert plan["upper"] == approx([np.log(2)])


def test_groups_with_very_many_atoms_stay_below_their_targets():
    model = Hypotheses(poisson(3), nbinom(10, 10 / 13))
    best = seqopt.design(model, **FIVE, looks=[20, 200, 500])
    assert 0.0499 < max(best.alpha, best.beta) < 0.05 * (1 - best.error)


@pytest.mark.parametrize(
    ("looks", "horizon", "ending"),
    [
        (Looks(count=100), 44, "allow a longer run."),
        (Looks(first=60), 50, "allow a longer run."),
        (Looks(count=5), 3, "44 is the least last look that works."),
        (Looks(count=3, inflation=1e300), None, "1.5 are usual."),
    ],
)
def test_the_least_last_look_is_named_only_where_it_helps(looks, horizon, ending):
    with pytest.raises(InputError) as error:
        seqopt.design(shift(0.5), **FIVE, looks=looks, horizon=horizon)
    assert str(error.value).endswith(ending) and len(str(error.value)) < 200
