"""Bad arguments and bad observations."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import bernoulli, norm
from support import FIVE, KINDS, designed, shift, streams

import seqopt
from seqopt import AR1, Hypotheses, InputError, Kernel, MarkovChain, MarkovSwitching, examples

MODEL = shift(1)


def design(model=MODEL, **settings):
    return lambda: seqopt.design(model, **FIVE | settings)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        *[(design(alpha=bad), "alpha") for bad in (0, 1, 5, -0.1, math.nan, "0.05", None, 1e-300)],
        (design(beta=math.inf), "beta"),
        (design(norm()), "Hypotheses"),
        (design(under="h2"), "under must be"),
        (design(under=(0, 0)), "Weights"),
        (design(under=(1, -1)), "Weights"),
        *[(design(horizon=bad), "horizon") for bad in (0, 2.5, 10**9, True)],
        (design(solver="simplex"), "highs, glpk"),
        (design(method="newton"), "primal, dual, barrier"),
        (design(time_limit=-1), "time_limit"),
        (design(regularize=0.1), "regularize"),
        (design(grid=2), "at least 3"),
        (design(grid=[0, 2, 1]), "increasing"),
        (design(grid=10**9), "too large"),
        (design(grid=10**5), "too large"),
        (design(examples.ar1(), grid=(2000, 2000)), "too large"),
        (design(shift(0.2), grid=20_000, horizon=1000), "too large"),
        (design(shift(1e-7)), "further apart"),
        (lambda: Hypotheses(norm(0, 1), stats.Normal()), "identical"),
        (lambda: Hypotheses(AR1(0), norm()), "identical"),
        (lambda: Hypotheses(norm(0, 0), norm()), "greater than 0"),
        (lambda: Hypotheses(norm(math.nan), norm()), "invalid"),
        *[
            (lambda bad=bad: Hypotheses(bad, norm()), "invalid")
            for bad in (
                norm(math.inf),
                norm(0, math.inf),
                stats.expon(0, math.inf),
                stats.gamma(math.inf),
                stats.poisson(math.inf),
                stats.truncnorm(math.inf, math.inf),
                stats.truncnorm(math.nan, math.inf),
            )
        ],
        (design(Hypotheses(stats.vonmises(1), norm(0, 2))), "one turn"),
        (lambda: Hypotheses(bernoulli(1.5), bernoulli(0.5)), "between 0 and 1"),
        (lambda: Hypotheses(norm([0, 1]), norm()), "array parameters"),
        (lambda: Hypotheses(stats.multivariate_normal([0, 0]), norm()), "dimension"),
        (lambda: Hypotheses(bernoulli(0.5), norm()), "different kinds"),
        (
            lambda: seqopt.design(Hypotheses(AR1(0), AR1(1)), **FIVE, under=AR1(0.5, x0=1)),
            "start state",
        ),
        (lambda: AR1(0.5, sigma=-1), "sigma"),
        (lambda: MarkovChain([[0.5, 0.4], [0.5, 0.5]]), "Row 0.*sum to 1"),
        (lambda: MarkovChain([[0.5, 0.5]]), "square"),
        (lambda: MarkovChain(np.eye(2), start=2), "start"),
        (lambda: MarkovSwitching(np.eye(2), [norm()]), "one per state"),
        (lambda: Kernel(np.ones((2, 2)), [1, 1], [1, 2], [1, 0]), "sums to 2"),
        (lambda: Kernel(np.eye(2), [1], [1, 2], [1, 0]), "z0 has 1 entries"),
        (lambda: seqopt.wald(MODEL, alpha=0.6, beta=0.6), "cross"),
        (lambda: seqopt.Test(MODEL, 1, -1), "Swap"),
        (lambda: seqopt.simulate(designed("iid")), r"\.test"),
        (lambda: seqopt.simulate(designed("iid").test, runs=0), "runs"),
        (lambda: seqopt.simulate(designed("iid").test, seed=-1), "seed"),
        (lambda: seqopt.export(seqopt.build(MODEL, **FIVE, grid=9), "m.txt"), ".lp or .mps"),
        (lambda: seqopt.solve(MODEL), "ConcreteModel"),
        (lambda: designed("markov").test.thresholds(), "Pass state"),
        (lambda: designed("markov").test.thresholds(2), "states are 0 to 1"),
        (lambda: designed("horizon").test.thresholds(n=0), "from 1"),
        (lambda: designed("iid").test.run(0.5), "in order"),
        (lambda: designed("iid").test.run(np.ones((3, 2))), "select a column"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause) as error:
        call()
    assert isinstance(error.value, ValueError)


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        *[("iid", 0.5, bad) for bad in (math.nan, math.inf, None, "1", [1.0], 1j, 10**400)],
        ("discrete", 1, 2),
        ("discrete", 1, 0.5),
        ("atoms", 0.25, -1.0),
        *[("chain", 0, bad) for bad in (2, -1, 0.5)],
        *[
            ("markov", (0.3, 0), bad)
            for bad in (0.3, (0.3, 2), (0.3, 0.5), (math.nan, 0), (1, 0, 0))
        ],
    ],
)
def test_a_bad_observation_names_its_position_and_changes_nothing(kind, good, bad):
    test = designed(kind).test
    monitor = test.start()
    before = monitor.update(good), monitor.state
    with pytest.raises(InputError, match="Observation 2 "):
        monitor.update(bad)
    assert (monitor.outcome, monitor.state) == before
    assert monitor.update(good) == test.run([good, good])
    if np.shape(bad) == np.shape(good) and np.asarray(bad).dtype.kind in "fi":
        with pytest.raises(InputError, match="Observation 2 "):
            test.run(np.array([good, bad, good, good]))


def test_masked_values_are_not_skipped():
    with pytest.raises(InputError, match="Observation 2 "):
        designed("iid").test.run(np.ma.array([0.5, 0.5, 9], mask=[0, 1, 0]))


def test_data_that_end_early_give_no_decision():
    test = designed("iid").test
    assert test.run([]) == test.run(np.array([])) == (None, 0, 0)
    assert test.run([0.7, 0.6]) == (None, 2, approx(0.3))


def test_run_reads_no_further_than_it_must():
    test, stream = designed("iid").test, itertools.count(1)
    assert test.run(stream) == ("h1", 3, 4.5) and next(stream) == 4
    assert test.run(np.array([9, math.nan])).decision == "h1"
    assert test.run([-1e200]).decision == "h0"


def test_a_monitor_that_has_decided_takes_no_more():
    monitor = designed("iid").test.start()
    monitor.update(9)
    with pytest.raises(InputError, match="start"):
        monitor.update(0)


@pytest.mark.parametrize("kind", KINDS)
def test_arrays_and_streams_give_the_same_outcome(kind):
    test = designed(kind).test
    for seed, data in enumerate(streams(test.hypotheses.h1, 40, 30, 0)):
        whole, single = test.run(data, seed), test.run(iter(data.tolist()), seed)
        assert whole == (single.decision, single.n, approx(single.llr))


def test_a_long_array_against_scipy():
    x = np.random.default_rng(0).normal(size=50_000)
    llr = (norm(0.3 * x[:-1], 2).logpdf(x[1:]) - norm(0, 1).logpdf(x[1:])).sum()
    test = seqopt.Test(Hypotheses(AR1(0, 1, x[0]), AR1(0.3, 2, x[0])), -1e9, 1e9)
    assert test.run(x[1:]) == (None, 49_999, approx(llr))


def test_switches_and_progress_are_checked():
    model = Hypotheses(norm(), norm(1))
    with pytest.raises(seqopt.InputError, match="randomize must be True or False"):
        seqopt.design(model, **FIVE, randomize="no")
    with pytest.raises(seqopt.InputError, match="progress must be a function"):
        seqopt.build(model, **FIVE, progress=True)
    test = seqopt.design(model, **FIVE, progress=None).test
    with pytest.raises(seqopt.InputError, match="in order"):
        seqopt.plots.path(test, {0.1, 0.2})
