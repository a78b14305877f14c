"""Models that many tests share, and answers obtained without seqopt's numerics."""

import io
import logging
import os
import pickle
import sys
import warnings
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy import stats
from scipy.stats import bernoulli, laplace, norm

import seqopt
from seqopt import ARCH1, Hypotheses, MarkovChain, examples
from seqopt.cli.app import main

ROOT = Path(__file__).parent.parent
NILE = ROOT / "examples" / "nile.csv"
FIVE = {"alpha": 0.05, "beta": 0.05}


def shift(mu):
    return Hypotheses(norm(0, 1), norm(mu, 1))


class Autoregression:
    """A user's process, with nothing but the three members."""

    start = 0.0

    def __init__(self, a, mean=0.0):
        self.a, self.mean = a, mean

    def given(self, state):
        return norm(self.mean + self.a * state, 1)

    def advance(self, state, x):
        return x


COIN = Hypotheses(bernoulli(0.3), bernoulli(0.6))
KINDS = {
    "iid": (examples.iid(), {}),
    "markov": (examples.markov(), {}),
    "ar1": (examples.ar1(), {}),
    "arch": (Hypotheses(ARCH1(1, 0), ARCH1(3, 0.6)), {}),
    "chain": (
        Hypotheses(MarkovChain([[0.5, 0.5], [0.5, 0.5]]), MarkovChain([[0.9, 0.1], [0.1, 0.9]])),
        {},
    ),
    "new_style": (Hypotheses(stats.Normal(mu=0, sigma=1), stats.Normal(mu=0, sigma=2)), {}),
    "horizon": (examples.iid(), {"horizon": 12}),
    "kiefer_weiss": (examples.iid(), {"under": norm(0.5, 1)}),
    "clock": (examples.iid(), {"under": laplace(0.5, 1)}),
    "discrete": (COIN, {}),
    "randomized": (COIN, {"randomize": True}),
    "atoms": (Hypotheses(stats.uniform(0, 1), stats.uniform(0, 1.5)), {}),
    "custom": (Hypotheses(Autoregression(0), Autoregression(0.3, 1)), {}),
}


_DESIGNS = {}


def design_once(model, **settings):
    """`seqopt.design`, for tests that spell a design alike. None of them may change it."""
    key = pickle.dumps((model, sorted(settings.items())))
    if key not in _DESIGNS:
        _DESIGNS[key] = seqopt.design(model, **settings)
    return _DESIGNS[key]


def designed(kind):
    model, settings = KINDS[kind]
    return design_once(model, **FIVE, **settings)


def streams(process, count, length, seed):
    """Data from a process, drawn through its public members alone."""
    rng = np.random.default_rng(seed)
    state, columns = np.add.outer(getattr(process, "start", 0), np.zeros(count, int)), []
    for _ in range(length):
        if hasattr(process, "transitions") and not hasattr(process, "given"):
            x = state = (rng.random((count, 1)) > process.transitions.cumsum(1)[state, :-1]).sum(1)
            if hasattr(process, "emissions"):
                ys = np.array([law.rvs(count, random_state=rng) for law in process.emissions])
                x = np.column_stack([ys[state, np.arange(count)], state])
        elif hasattr(process, "given"):
            x = process.given(state).rvs(count, random_state=rng)
            state = process.advance(state, x)
        elif hasattr(process, "rvs"):
            x = process.rvs(count, random_state=rng)
        else:
            x = process.sample(count, rng=rng)
        columns.append(x)
    return np.stack(columns, axis=1)


def nystrom(mu, lower, upper, mean):
    """(P(H0), P(H1), run length) of constant thresholds for N(0,1) v N(mu,1) on N(mean,1) data."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    edges = np.linspace(lower, upper, int((upper - lower) / min(4 * mu, 2)) + 2)
    half = np.diff(edges)[:, None] / 2
    s, w = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    step, at = norm(mu * (mean - mu / 2), mu), np.append(s, 0)
    moves = step.pdf(s - at[:, None]) * w
    now = np.column_stack([step.cdf(lower - at), step.sf(upper - at), np.ones(len(at))])
    return now[-1] + moves[-1] @ np.linalg.solve(np.eye(len(s)) - moves[:-1], now[:-1])


def enumerated(test, p0, p1, p, steps=3000):
    """The same for a deterministic Bernoulli test, by counting successes."""
    alive, totals = {0: 1.0}, np.zeros(3)
    for n in range(1, steps):
        totals[2] += sum(alive.values())
        (lower, upper), after = test.thresholds(n=n), defaultdict(float)
        for before, mass in alive.items():
            for k, share in (before, 1 - p), (before + 1, p):
                llr = k * np.log(p1 / p0) + (n - k) * np.log((1 - p1) / (1 - p0))
                if lower + 1e-9 < llr < upper - 1e-9:
                    after[k] += mass * share
                else:
                    totals[int(llr >= upper - 1e-9)] += mass * share
        alive = after
        if sum(alive.values()) < 1e-16:
            return totals
    raise AssertionError("the test did not end")


def assert_confirmed(best, under="h0", runs=400_000):
    """Simulation agrees with the design: to 0.5% or 4 standard errors, whichever is wider."""
    seen = {u: seqopt.simulate(best.test, u, runs, i) for i, u in enumerate(("h0", "h1"))}
    h0, h1 = seen.values()
    own = seen[under] if isinstance(under, str) else seqopt.simulate(best.test, under, runs, 2)
    for found, se, claimed in (
        (h0.accept_h1, h0.accept_h1_se, best.alpha),
        (h1.accept_h0, h1.accept_h0_se, best.beta),
        (own.run_length, own.run_length_se, best.run_length),
    ):
        assert abs(found - claimed) <= max(4 * se, 0.005 * claimed)


def command(*arguments):
    return [sys.executable, "-m", "seqopt", *map(str, arguments)]


def cli(*arguments, code=0, input=""):
    """Runs the command in this process, which spares its start-up. `input` comes through a pipe."""
    reading, writing = os.pipe()
    with open(writing, "wb") as pipe:
        pipe.write(input if isinstance(input, bytes) else input.encode())  # at most 64 KB
    out, err, log = io.StringIO(), io.StringIO(), logging.getLogger("seqopt")
    with (
        open(reading) as stdin,
        mock.patch.multiple(
            sys, argv=["seqopt", *map(str, arguments)], stdin=stdin, stdout=out, stderr=err
        ),
        # What the command sets up for a process of its own is undone afterwards.
        mock.patch("signal.signal"),
        mock.patch.object(log, "handlers", []),
        warnings.catch_warnings(),
        ExitStack() as stack,
        pytest.raises(SystemExit) as ended,
    ):
        stack.callback(log.setLevel, log.level)
        main()
    assert ended.value.code == code, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())
