"""States of two numbers. `python pairs.py NAME` makes one design.

The simulation here has its own recursions, and asks seqopt for nothing but thresholds.
"""

import sys
import time

import numpy as np
from measure import Result, peak, yardstick
from scipy.stats import norm, poisson

import seqopt
from seqopt import AR, GARCH, HiddenMarkov, Hypotheses

TARGET = 0.05


class OwnAR:
    def __init__(self, a1, a2):
        self.process, self.a = AR([a1, a2]), np.array([a1, a2])

    def begin(self, runs):
        return np.zeros((runs, 2))

    def draw(self, state, hidden, rng):
        return state @ self.a + rng.normal(size=len(state)), hidden

    def see(self, state, x):
        """The log-density of x, up to a constant, and the next state."""
        return -((x - state @ self.a) ** 2) / 2, np.column_stack([x, state[:, 0]])


class OwnGarch:
    def __init__(self, omega, a, b):
        self.process, self.omega, self.a, self.b = GARCH(omega, a, b), omega, a, b

    def begin(self, runs):
        return np.full(runs, self.omega / (1 - self.b))

    def draw(self, state, hidden, rng):
        return np.sqrt(state) * rng.normal(size=len(state)), hidden

    def see(self, state, x):
        return -(x**2 / state + np.log(state)) / 2, self.omega + self.a * x**2 + self.b * state


class OwnChain:
    """It draws the hidden chain itself, where seqopt draws from the filter."""

    def __init__(self, up, down, means, counts=False):
        laws = [poisson(mean) if counts else norm(mean) for mean in means]
        self.process = HiddenMarkov([[1 - up, up], [down, 1 - down]], laws)
        self.up, self.down, self.means, self.counts = up, down, np.array(means), counts

    def begin(self, runs):
        return np.zeros(runs)

    def draw(self, state, hidden, rng):
        hidden = rng.random(len(hidden)) < np.where(hidden, 1 - self.down, self.up)
        means = self.means[hidden.astype(int)]
        return rng.poisson(means) if self.counts else rng.normal(means), hidden

    def see(self, state, x):
        ahead = state * (1 - self.down) + (1 - state) * self.up
        zero, one = (
            share * np.exp(x * np.log(mean) - mean if self.counts else -((x - mean) ** 2) / 2)
            for share, mean in zip((1 - ahead, ahead), self.means, strict=True)
        )
        return np.log(zero + one), one / (zero + one)


PAIRS = {
    "AR(0, 0) v AR(.5, .3)": (OwnAR(0, 0), OwnAR(0.5, 0.3)),
    "AR(1.2, -.5) v AR(1.3, -.5)": (OwnAR(1.2, -0.5), OwnAR(1.3, -0.5)),
    "GARCH(1, .1, .3) v (2, .4, .2)": (OwnGarch(1, 0.1, 0.3), OwnGarch(2, 0.4, 0.2)),
    "GARCH(.05, .05, .9) v (.05, .1, .87)": (OwnGarch(0.05, 0.05, 0.9), OwnGarch(0.05, 0.1, 0.87)),
    "hidden chains, normal": (OwnChain(0.1, 0.2, (0, 2)), OwnChain(0.4, 0.4, (0, 2))),
    "hidden chains, Poisson": (OwnChain(0.1, 0.2, (1, 5), True), OwnChain(0.3, 0.2, (1, 5), True)),
}


def model_of(pair):
    return Hypotheses(*(own.process for own in pair))


def _runs(tests, pair, truth, runs):
    """[test, (length, last LLR, decision for H1), run]. All tests see the same data."""
    rng, states = np.random.default_rng(truth), [own.begin(runs) for own in pair]
    llr, hidden, alive = np.zeros(runs), np.zeros(runs, bool), np.arange(runs)
    ends, going = np.zeros((len(tests), 3, runs)), np.ones((len(tests), runs), bool)
    for n in range(1, 10**6):
        x, hidden = pair[truth].draw(states[truth], hidden, rng)
        logs, states = zip(*(o.see(s, x) for o, s in zip(pair, states, strict=True)), strict=True)
        llr = llr + logs[1] - logs[0]
        for test, end, on in zip(tests, ends, going, strict=True):
            lower, upper = test.thresholds(states[0] if states[0].ndim > 1 else tuple(states), n)
            stops = on & ((llr <= lower) | (llr >= upper))
            end[:, alive[stops]] = np.array([0 * llr + n, llr, llr >= upper])[:, stops]
            on &= ~stops
        kept = going.any(axis=0)
        llr, hidden, alive, going = llr[kept], hidden[kept], alive[kept], going[:, kept]
        states = [state[kept] for state in states]
        if not len(llr):
            return ends
    raise RuntimeError("Some runs never ended.")


def _values(tests, pair, runs):
    """[test, (run length, α, β), run]. Each error is weighed from the other hypothesis's runs."""
    (n, llr0, h1_under_h0), (_, llr1, h1_under_h1) = (
        _runs(tests, pair, truth, runs).swapaxes(0, 1) for truth in (0, 1)
    )
    return np.stack([n, h1_under_h1 * np.exp(-llr1), (1 - h1_under_h0) * np.exp(llr0)], axis=1)


def simulated(test, pair, runs):
    """(run length, α, β) and their standard errors."""
    values = _values([test], pair, runs)[0]
    return values.mean(axis=1), values.std(axis=1) / np.sqrt(runs)


def saving(test, pair, runs):
    """The share saved against constant thresholds at the same errors, and its standard error."""
    sides = np.array([-2.5, 2.5])
    for share in 0.1, 0.3, 1:
        ours, constant = _values(
            [test, seqopt.Test(model_of(pair), *sides)], pair, int(share * runs)
        )
        changes = (constant - ours) / ours.mean(axis=1)[:, None]
        # By Wald's approximation, β falls as e^lower, and the run length is in proportion to lower.
        savings = changes[0] - changes[2] / sides[0]
        sides += np.log1p(changes.mean(axis=1))[[2, 1]] * [-1, 1]
    return savings.mean(), savings.std() / np.sqrt(runs)


def pairs():
    unit = yardstick()
    for name, pair in PAIRS.items():
        size, _ = peak(__file__, name)
        began, best = time.perf_counter(), _design(pair)
        yield Result(f"{name}: yardsticks", (time.perf_counter() - began) / unit, 150)
        yield Result(f"{name}: peak MB", size, 2000)
        runs = int(min(1.5e7 / best.run_length, 300_000))
        found, se = simulated(best.test, pair, runs)
        detail = f"standard errors up to {max(se[1:]) / TARGET:.2%}; `error` {best.error:.2%}"
        yield Result(f"{name}: miss of a target", max(abs(found[1:] / TARGET - 1)), 0.01, detail)
        saved, se = saving(best.test, pair, runs)
        detail = f"of {found[0]:.4g} observations; standard error {se:.2%}"
        yield Result(f"{name}: saving", saved, 0, detail, higher=True)


def _design(pair):
    return seqopt.design(model_of(pair), alpha=TARGET, beta=TARGET)


if __name__ == "__main__":
    _design(PAIRS[sys.argv[1]])
