"""Designs on vectors and labels, against scalar models and a simulation that shares no code."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, binom, expon, gamma, multinomial, norm, rv_discrete, uniform
from scipy.stats import multivariate_normal as mvn
from support import FIVE

import seqopt
from seqopt import Categorical, Hypotheses, Independent, InputError

TILTED = [[1.5, 0.5], [0.5, 1.0]]


def design(*laws, **options):
    return seqopt.design(Hypotheses(*laws), **({"errors": 0.05} | options))


@cache
def unequal():
    return design(mvn([0, 0]), mvn([0.5, 0.1], TILTED))


def scaled(dimension, factor):
    """A change of the covariance by a factor, and the laws of half the sum of squares."""
    vectors = [mvn(np.zeros(dimension), size) for size in (1, factor)]
    return vectors, [gamma(dimension / 2, scale=size) for size in (1, factor)]


def assert_holds_for(scalars, best):
    """The design's thresholds give its figures on scalar laws with the same LLR."""
    twin = seqopt.Test(Hypotheses(*scalars), *best.test.thresholds())
    h0, h1 = seqopt.evaluate(twin, "h0"), seqopt.evaluate(twin, "h1")
    error = best.error + max(h0.error, h1.error)
    found = h0.accept_h1, h1.accept_h0, h0.run_length
    assert found == approx((best.alpha, best.beta, best.run_length), rel=error, abs=0)


def assert_simulated(test, laws, truth, accept_h1, run_length=None, runs=10_000):
    """`laws` and `truth` are lists of SciPy's objects, whose log-densities add up."""
    rng, llr = np.random.default_rng(1), np.zeros(runs)
    (lower, upper), n = test.thresholds(), np.zeros(runs)
    while len(going := np.flatnonzero((llr > lower) & (llr < upper))):
        for own, h0, h1 in zip(truth, *laws, strict=True):
            x = own.rvs(size=len(going), random_state=rng)
            f0, f1 = (getattr(law, "logpmf", None) or law.logpdf for law in (h0, h1))
            llr[going] += f1(x) - f0(x)
        n[going] += 1
    chance = np.mean(llr >= upper)
    assert accept_h1 == approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / runs))
    assert run_length is None or run_length == approx(n.mean(), abs=4 * stats.sem(n))


def test_a_shift_at_mahalanobis_distance_one_is_the_papers_test():
    rng = np.random.default_rng(0)
    root, direction = np.eye(50) + rng.normal(size=(50, 50)) / 20, rng.normal(size=50)
    mean, shift = rng.normal(size=50), root @ direction / np.linalg.norm(direction)
    best = design(mvn(mean, root @ root.T), mvn(mean + shift, root @ root.T))
    assert best.run_length == approx(5.574952, abs=1e-6) and best.error < 1e-6
    assert "Wald's identities" in best.summary()["verified"]


@pytest.mark.parametrize(
    ("dimension", "factor", "target"), [(2, 2, 0.05), (3, 0.2, 1e-9), (50, 1.2, 0.05)]
)
def test_a_change_of_covariance_is_a_chi_square_test(dimension, factor, target):
    vectors, scalars = scaled(dimension, factor)
    best = design(*vectors, errors=target)
    assert best.errors == approx((target, target), rel=1e-6) and best.error < 2e-6
    assert_holds_for(scalars, best)


@pytest.mark.parametrize("options", [{"horizon": 20, "under": (1, 3)}, {"looks": [5, 10, 20]}])
def test_plans_on_vectors_are_those_on_their_total(options):
    vector, scalar = (design(*laws, **options) for laws in scaled(4, 2))
    assert vector.run_length == approx(scalar.run_length, rel=vector.error + scalar.error)
    assert vector.lower_bound == approx(scalar.lower_bound, rel=1e-5)


def test_lifetimes_add_up():
    best = design(Independent(*[expon()] * 3), Independent(*(expon(scale=1.5) for _ in range(3))))
    assert_holds_for([gamma(3), gamma(3, scale=1.5)], best)


def test_a_third_process_in_the_family_and_the_worst_case():
    between = design(mvn([0, 0]), mvn([0.6, 0.8]), under=mvn([0.3, 0.4]))
    worst = design(Independent(norm(), norm()), Independent(norm(), norm(1)), under="worst")
    assert (between.run_length, worst.run_length) == approx((7.9469, 7.9469), rel=1e-4)
    assert between.test.horizon == 24 and worst.least_favourable == approx(0.5, abs=0.01)


def test_a_third_process_outside_the_family_gets_a_clock():
    third = mvn([0.5, 0.5])
    best = design(mvn([0, 0]), mvn([1, 0]), under=third)
    h0, runs = (seqopt.simulate(best.test, under, 100_000, seed=0) for under in ("h0", third))
    assert h0.accept_h1 == approx(0.05, abs=4 * h0.accept_h1_se)
    assert runs.run_length == approx(best.run_length, abs=4 * runs.run_length_se)
    assert best.run_length < 6  # the second value tells nothing, yet saves a third of 7.947


def test_categorical_gives_the_test_of_rv_discrete():
    labelled = design(
        Categorical({"pass": 0.9, "fail": 0.1}),
        Categorical({"scrap": 0.05, "fail": 0.35, "pass": 0.6}),
    )
    numbered = design(
        *(rv_discrete(values=([0, 1, 2], p)) for p in ([0.9, 0.1, 0], [0.6, 0.35, 0.05]))
    )
    assert labelled.test.thresholds() == approx(numbered.test.thresholds())
    assert (*labelled.errors, labelled.run_length) == approx(
        (*numbered.errors, numbered.run_length)
    )


def test_a_pair_of_bernoullis_is_exact():
    rates = [(0.3, 0.3), (0.3 * 0.3 / 0.58, 0.5)]  # the odds fall and rise by the same factor
    cells = [[a * b for a, b in product((1 - p, p), (1 - q, q))] for p, q in rates]
    options = {"horizon": 22, "randomize": True, "errors": 0.12}
    pair = design(*(Independent(bernoulli(p), bernoulli(q)) for p, q in rates), **options)
    table = design(*(rv_discrete(values=(range(4), own)) for own in cells), **options)
    assert pair.error < 1e-12 and pair.errors == approx((0.12, 0.12), rel=1e-8)
    assert pair.run_length == approx(table.run_length, rel=1e-9)


@pytest.mark.parametrize(
    ("vectors", "scalars"),
    [
        (
            [Independent(*(bernoulli(p) for _ in range(40))) for p in (0.3, 0.4)],
            [binom(40, 0.3), binom(40, 0.4)],
        ),
        (
            [multinomial(20_000, [p / 2, p / 2, (1 - p) / 2, (1 - p) / 2]) for p in (0.5, 0.505)],
            [binom(20_000, 0.5), binom(20_000, 0.505)],
        ),
    ],
)
def test_too_many_values_to_list_keep_the_lattice_of_their_llr(vectors, scalars):
    tests = (
        seqopt.Test(Hypotheses(*laws), -2, 2.5, looks=[1, 2, 3]) for laws in (vectors, scalars)
    )
    vector, scalar = map(seqopt.evaluate, tests)
    assert vector.error < 1e-9 and vector.accept == approx(scalar.accept, rel=1e-8)


def test_atoms_that_are_spread_stay_within_the_stated_error():
    """Most runs end at once, so that single atoms beside a threshold count."""
    trials, laws = 1000, np.array([[0.2, 0.3, 0.5], [0.24, 0.29, 0.47]])
    best = design(*(multinomial(trials, p) for p in laws), horizon=1, errors=0.1)
    first, second = np.indices((trials + 1, trials + 1))[:, 100:350, 200:400].reshape(2, -1)
    counts = np.column_stack([first, second, trials - first - second])
    rejects = counts @ np.log(laws[1] / laws[0]) >= best.test.thresholds(n=1)[1]
    f0, f1 = (multinomial(trials, p).pmf(counts) for p in laws)
    assert (f0 @ rejects, f1 @ ~rejects) == approx(best.errors, rel=best.error)
    assert 1e-4 < best.error < 5e-3


CASES = {
    "mixed": (
        [bernoulli(0.3), stats.t(4), uniform()],
        [bernoulli(0.5), stats.t(4, 0.6), uniform(0, 1.1)],
    ),
    "atoms beside a density": ([stats.laplace()] * 2, [stats.laplace(1), stats.laplace(0.5)]),
    "many coins": ([bernoulli(0.3)] * 16, [bernoulli(0.35 + k / 97) for k in range(16)]),
    "many trials": (
        [multinomial(10_000, [0.2, 0.3, 0.1, 0.4, 0])],
        [multinomial(10_000, [0.203, 0.299, 0.098, 0.39999, 0.00001])],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_simulation_confirms_laws_that_do_not_reduce(case):
    laws = CASES[case]
    best = design(*(Independent(*parts) if len(parts) > 1 else parts[0] for parts in laws))
    assert best.errors == approx((0.05, 0.05), rel=3e-3) and max(best.errors) <= 0.05 * (1 + 1e-6)
    assert_simulated(best.test, laws, laws[0], best.alpha, best.run_length)
    assert_simulated(best.test, laws, laws[1], 1 - best.beta)


def test_unequal_covariances_under_the_hypotheses_and_another_law():
    best, third = unequal(), mvn([0.3, 0], [[1, 0.2], [0.2, 2]])
    laws = [best.test.hypotheses.h0], [best.test.hypotheses.h1]
    assert_simulated(best.test, laws, laws[0], 0.05, best.run_length)
    assert_simulated(best.test, laws, laws[1], 0.95)
    found = seqopt.evaluate(best.test, third)
    assert_simulated(best.test, laws, [third], found.accept_h1, found.run_length)


def test_the_lp_of_a_vector_law():
    solution = seqopt.solve(seqopt.build(unequal().test.hypotheses, **FIVE), "policy")
    assert solution.objective == approx(unequal().run_length, rel=2e-3)


def test_three_hypotheses():
    dice = (0.6, 0.2, 0.2), (0.2, 0.6, 0.2), (0.2, 0.2, 0.6)
    options = {"horizon": 12, "randomize": True, "errors": 0.15}
    numbered = design(*(rv_discrete(values=(range(3), p)) for p in dice), **options)
    for laws in (
        [Categorical(dict(zip("abc", p, strict=True))) for p in dice],
        [multinomial(1, p) for p in dice],
    ):
        assert design(*laws, **options).run_length == approx(numbered.run_length)
    on_a_line = design(*(mvn([0.6 * k, 0.8 * k]) for k in range(3)))
    assert on_a_line.run_length == approx(7.37475, rel=1e-5)  # that of normal means 1 apart


def test_three_normal_means_that_are_not_on_a_line():
    laws = [mvn(mean, TILTED) for mean in ([0, 0], [3, 0], [0, 2.5])]
    best = design(*laws, horizon=2)
    runs = [seqopt.simulate(best.test, law, 100_000, seed=k) for k, law in enumerate(laws)]
    for k, run in enumerate(runs):
        assert 1 - run.accept[k] == approx(0.05, abs=4 * run.accept_se[k])
    assert np.mean([run.run_length for run in runs]) == approx(best.run_length, rel=3e-3)


def test_a_sweep_takes_them_to_other_processes():
    models = [
        unequal().test.hypotheses,
        Hypotheses(
            Independent(Categorical({"a": 0.5, "b": 0.5}), stats.Normal(mu=1, sigma=2)),
            Independent(Categorical({"b": 0.5, "a": 0.5}), stats.Normal(mu=3, sigma=2)),
        ),
    ]
    table = seqopt.sweep(models, errors=0.05, workers=2)
    assert table["run_length"] == approx([unequal().run_length, 5.574952])


PAIR = Independent(norm(), norm()), Independent(norm(0.5), norm(0.5, 2))
BOUNDED = (
    Independent(uniform(), uniform(0, 2), norm()),
    Independent(uniform(0, 2), uniform(), norm(1)),
)


def evaluated(laws, under):
    return seqopt.evaluate(seqopt.wald(Hypotheses(*laws), **FIVE), under)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: design(Independent(stats.t(3), norm()), mvn([0, 0], TILTED)),
            "no one split.*wald",
        ),
        (lambda: design(*PAIR, under=mvn([0, 0], TILTED)), "no one split.*weights"),
        (lambda: seqopt.evaluate(unequal().test, Independent(expon(), expon())), "Use simulate"),
        (lambda: evaluated(PAIR, Independent(stats.t(5, -1e4), stats.t(5, 1e4))), "may cancel"),
        (lambda: design(*PAIR, under=Independent(uniform(), norm())), "does not dominate"),
        (lambda: evaluated(BOUNDED, Independent(*[uniform(0, 2)] * 2, norm())), "under both"),
        (lambda: design(mvn([0, 0]), mvn([0, 1]), mvn([1, 0], 2)), "two at a time"),
        (
            lambda: design(
                Categorical({"a": 0.5, "b": 0.5}),
                Categorical({"a": 0.5, "c": 0.5}),
                under=Categorical({"a": 0.5, "b": 0.4, "d": 0.1}),
            ),
            "cannot give 'c'",
        ),
    ],
)
def test_what_cannot_be_computed_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
