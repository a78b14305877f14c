"""A model is the same in a worker, in a copy and in a pickle; and when two processes are one."""

import copy
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cloudpickle
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import Mixture, Normal, Uniform, norm
from support import FIVE, shift

import seqopt
from seqopt import Hypotheses, MarkovChain, MarkovSwitching
from seqopt.studies import sweeping


def table_of(*masses):
    return stats.rv_discrete(values=(range(len(masses)), masses))


def histogram(*counts):
    return stats.rv_histogram((counts, np.arange(len(counts) + 1.0)), density=False)


def two_humps(mu):
    return Mixture([Normal(mu=mu, sigma=1), Normal(mu=mu + 1, sigma=1.5)])


@cache
def models():
    """One pair for each kind of SciPy object. The classes are local, as a script's would be."""

    class Rayleigh(stats.rv_continuous):
        def _logpdf(self, x):
            return np.log(x) - x * x / 2

        def _pdf(self, x):
            return x * np.exp(-x * x / 2)

        def _ppf(self, p):
            return np.sqrt(-2 * np.log1p(-p))

        def _isf(self, p):
            return np.sqrt(-2 * np.log(p))

    def own(mu):
        enclosed = Normal(mu=mu / 2, sigma=1)

        class Own:
            start, of_class = None, Normal(mu=mu / 2, sigma=1)

            def __init__(self):
                self.held = {"noise": Normal(mu=0.5, sigma=1.5)}

            def given(self, state):
                return self.held["noise"] + enclosed.mean() + self.of_class.mean()

            def advance(self, state, x):
                return None

        return Own()

    gamma = stats.make_distribution(stats.gamma)
    makers = {
        "frozen": lambda t: norm(2 * t, 1),
        "values": lambda t: table_of(0.7 - 0.6 * t, 0.2, 0.1 + 0.6 * t),
        "histogram": lambda t: histogram(7 - 6 * t, 2, 1 + 6 * t),
        "subclass": lambda t: Rayleigh(a=0)(scale=1 + t),
        "Normal": lambda t: Normal(mu=1 + 3 * t, sigma=2),
        "Uniform": lambda t: Uniform(a=0, b=1 + t),
        "Mixture": lambda t: two_humps(2 * t),
        "exp": lambda t: stats.exp(Normal(mu=t, sigma=0.5)),
        "abs": lambda t: stats.abs(Normal(mu=1 + 2 * t, sigma=1)),
        "scaled": lambda t: 2 * Normal(mu=t, sigma=0.5) + 1,
        "truncated": lambda t: stats.truncate(Normal(mu=2 * t, sigma=1.2), -2, 4),
        "order": lambda t: stats.order_statistic(Normal(mu=t, sigma=0.8), r=2, n=3),
        "made": lambda t: gamma(a=2 + 3 * t),
        "switching": lambda t: MarkovSwitching(
            [[0.5, 0.5], [0.5, 0.5]], [Normal(mu=2 * t, sigma=1.1), two_humps(2 * t)]
        ),
        "own": lambda t: own(3 * t),
    }
    if hasattr(stats, "Logistic"):
        makers["Logistic"] = lambda t: stats.Logistic() + 3 * t
    if hasattr(stats, "Binomial"):
        makers["Binomial"] = lambda t: stats.Binomial(n=4, p=0.3 + 0.4 * t)
    return {name: Hypotheses(make(0), make(1)) for name, make in makers.items()}


def swept(**how):
    rows = seqopt.sweep(models(), targets=0.1, randomize=True, **how).rows
    return rows + seqopt.sweep("iid", targets=0.1, under=Normal(mu=0.5, sigma=1), **how).rows


@cache
def serial():
    return swept(workers=1)


def test_every_kind_of_scipy_object_on_processes_and_threads():
    assert {row["model"]: row["message"] for row in serial() if row["status"] != "optimal"} == {}
    assert swept(workers=2) == serial()
    with ThreadPoolExecutor(2) as threads:
        assert swept(executor=threads) == serial()
    classic = seqopt.design(shift(1), alpha=0.1, beta=0.1, under=norm(0.5, 1))
    assert serial()[-1]["run_length"] == approx(classic.run_length, rel=1e-7)


def test_every_kind_of_scipy_object_on_dask(dask_client):
    with dask_client(workers=1, threads=2) as client:
        assert swept(executor=client.get_executor()) == serial()
        plugged = seqopt.sweep(
            "iid", targets=[0.1, 0.05], solvers="appsi_highs", executor=client.get_executor()
        )
    assert plugged["status"] == ["optimal"] * 2


def test_a_model_that_arrives_changed_is_a_failed_row():
    parent = os.getpid()

    class Fickle:
        """Differs in a worker on one value in a million."""

        start = None

        def given(self, state):
            rare = (1e-6, 2e-6) if os.getpid() == parent else (2e-6, 1e-6)
            return table_of(0.8 - 3e-6, 0.2, *rare)

        def advance(self, state, x):
            return None

    model = Hypotheses(Fickle(), table_of(0.1, 0.7, 0.1, 0.1))
    row = seqopt.sweep(model, targets=0.1, workers=2)[0]
    assert (row["status"], row["run_length"]) == ("failed", None)
    assert "did not receive the model that was sent" in row["message"]


def test_threads_need_no_pickle_and_leave_the_warning_filters_alone(monkeypatch):
    class Locked:
        start, given, advance = None, lambda *_: norm(1, 1), lambda *_: None

    process, real = Locked(), sweeping.design
    process.lock = threading.Lock()
    both_in, first_out = threading.Barrier(2, timeout=60), threading.Event()

    def design(*arguments, **settings):
        both_in.wait()
        if settings["errors"][0] == 0.05:
            first_out.wait(60)
        warnings.warn("an error unless it is ignored", seqopt.SeqoptWarning, stacklevel=1)
        return real(*arguments, **settings)

    monkeypatch.setattr(sweeping, "design", design)
    model, before = Hypotheses(norm(0, 1), process), list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        table = seqopt.sweep(
            model,
            targets=[0.1, 0.05],
            executor=threads,
            progress=lambda task, done, total: done and first_out.set(),
        )
    assert table["status"] == ["optimal"] * 2 and warnings.filters == before


def llr_after(model, x):
    return seqopt.Test(model, -50, 50).start().update(x).llr


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_copies_keep_their_distributions(duplicate):
    def density(x, mu):
        return norm.pdf(x, mu, 1) + norm.pdf(x, mu + 1, 1.5)

    model, llr = models()["Mixture"], np.log(density(1.2, 2) / density(1.2, 0))
    best = seqopt.design(model, **FIVE)
    assert llr_after(duplicate(duplicate(model)), 1.2) == approx(llr)
    assert duplicate(best.test).run([1.2]).llr == approx(llr)
    assert duplicate(best.test.start()).update(1.2).llr == approx(llr)
    assert duplicate(best).summary() == best.summary()
    assert duplicate(models()["Normal"]).h1.standard_deviation() == 2


def test_copies_keep_a_third_process(tmp_path):
    third = 1.0 * Normal(mu=0.5, sigma=1)
    best = seqopt.design(shift(1), alpha=0.2, beta=0.2, under=third)
    best.test.save(tmp_path / "test.json")
    for test in best.test, seqopt.load(tmp_path / "test.json", under=third):
        twin = pickle.loads(pickle.dumps(test))
        assert seqopt.simulate(twin, runs=500, seed=1).run_length == (
            seqopt.simulate(test, runs=500, seed=1).run_length
        )
    assert copy.deepcopy(best)._wanted.walk.measure.third.dist.mean() == 0.5


def test_a_pickle_opens_in_a_process_that_has_made_no_such_distribution():
    script = "import pickle, sys; print(*(m.h1 for m in pickle.load(sys.stdin.buffer)), sep=';')"
    sent = [models()[name] for name in ("Normal", "Uniform", "truncated", "scaled")]
    done = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(sent), capture_output=True
    )
    assert done.stdout.decode().strip().split(";") == [str(model.h1) for model in sent]


def rare_switch(emission):
    return MarkovSwitching([[1 - 1e-7, 1e-7], [1 - 1e-7, 1e-7]], [norm(), emission])


class Regime:
    """Its parameter acts only after an observation above 5."""

    start = 0.0

    def __init__(self, jump):
        self.jump = jump

    def given(self, state):
        return norm(np.where(state > 5, self.jump, 0), 1)

    def advance(self, state, x):
        return x


RARELY_DIFFERENT = {
    "table": lambda: (table_of(0.001, 0.9989, 0.0001), table_of(0.0001, 0.9989, 0.001)),
    "skellam": lambda: (stats.skellam(0.001, 0.002), stats.skellam(0.002, 0.001)),
    "tails": lambda: (histogram(1, 1e7, 2), histogram(2, 1e7, 1)),
    "inner_bins": lambda: (histogram(1e7, 1, 2, 3e7), histogram(1e7, 2, 1, 3e7)),
    "chain": lambda: tuple(
        MarkovChain([[1 - 3e-7, a, b], [0.5, 0.5, 0], [1, 0, 0]])
        for a, b in [(1e-7, 2e-7), (2e-7, 1e-7)]
    ),
    "emission": lambda: (rare_switch(norm(1)), rare_switch(norm(2))),
    "state": lambda: (Regime(1), Regime(2)),
}


@pytest.mark.parametrize("name", RARELY_DIFFERENT)
def test_processes_that_differ_on_a_rare_set_are_not_identical(name):
    first, second = RARELY_DIFFERENT[name]()
    assert Hypotheses(first, second).h1 is second
    with pytest.raises(seqopt.InputError, match="identical"):
        Hypotheses(first, RARELY_DIFFERENT[name]()[0])


@pytest.mark.parametrize(
    "pair",
    [
        (stats.expon(), stats.gamma(1)),
        (stats.uniform(), stats.beta(1, 1)),
        (norm(1, 2), 2 * Normal() + 1),
        (stats.bernoulli(0.25), table_of(0.75, 0.25)),
        (seqopt.AR1(0), norm()),
    ],
)
def test_two_spellings_of_one_law_are_identical(pair):
    with pytest.raises(seqopt.InputError, match="identical"):
        Hypotheses(*pair)
