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


def _runs(test, pair, truth, runs):
    """The length, the last LLR and the decision for H1 of each run."""
    rng, states = np.random.default_rng(truth), [own.begin(runs) for own in pair]
    llr, hidden, ends = np.zeros(runs), np.zeros(runs, bool), []
    for n in range(1, 10**6):
        x, hidden = pair[truth].draw(states[truth], hidden, rng)
        logs, states = zip(*(o.see(s, x) for o, s in zip(pair, states, strict=True)), strict=True)
        llr = llr + logs[1] - logs[0]
        lower, upper = test.thresholds(states[0] if states[0].ndim > 1 else tuple(states), n)
        going = (lower < llr) & (llr < upper)
        ends.append(np.array([0 * llr + n, llr, llr >= upper])[:, ~going])
        llr, hidden, states = llr[going], hidden[going], [state[going] for state in states]
        if not len(llr):
            return np.hstack(ends)
    raise RuntimeError("Some runs never ended.")


def simulated(test, pair, runs):
    """(run length, α, β) and their standard errors. Each error is weighed from the other's runs."""
    (n, llr0, h1_under_h0), (_, llr1, h1_under_h1) = (_runs(test, pair, t, runs) for t in (0, 1))
    values = np.array([n, h1_under_h1 * np.exp(-llr1), (1 - h1_under_h0) * np.exp(llr0)])
    return values.mean(axis=1), values.std(axis=1) / np.sqrt(runs)


def constant_length(pair, errors, runs):
    """The run length of constant thresholds at these errors, by simulation."""
    sides = np.array([-2.5, 2.5])
    for share in 0.1, 0.3, 1:
        test = seqopt.Test(model_of(pair), *sides)
        (length, alpha, beta), _ = simulated(test, pair, int(share * runs))
        moves = np.log([errors[1] / beta, alpha / errors[0]])
        length, sides = length * (1 + moves[0] / sides[0]), sides + moves
    return length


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
        constant = constant_length(pair, found[1:], runs)
        detail = f"{found[0]:.4g} against {constant:.4g}, each ± {se[0]:.2g}"
        yield Result(f"{name}: saving", 1 - found[0] / constant, 0, detail, higher=True)


def _design(pair):
    return seqopt.design(model_of(pair), alpha=TARGET, beta=TARGET)


if __name__ == "__main__":
    _design(PAIRS[sys.argv[1]])
