"""The checker's own account of the processes, from their parameters. It imports no seqopt.

A model holds H0, H1 and perhaps a third process: its sources 0, 1 and 2. Its `draw` continues
many runs at once under one source, and returns a `Stretch`.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats

TAIL = 1e-20  # where a count's support is cut: far below the rounding of the least target


class Stretch(NamedTuple):
    """Arrays indexed [observation, run], the first two with the source in front."""

    logs: np.ndarray  # each source's log-density of the observation
    drifts: np.ndarray  # the mean that each source gives to the finite part of the LLR's step
    states: np.ndarray  # the state after the observation


def finite_part(values):
    return np.where(np.isfinite(values), values, 0.0)


def before(first, states):
    """The state ahead of each observation."""
    return np.concatenate([first[None], states[:-1]])


class Tabular:
    """Finitely many outcomes, with `chances[source, state, outcome]`.

    A chain's outcome is its next state. Anything else has one state.
    """

    start = 0

    def __init__(self, chances):
        self.chances = np.asarray(chances, float)
        self.count, self.state_count, outcomes = self.chances.shape
        self.following = np.arange(outcomes) * (self.state_count > 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.logs = np.log(self.chances)
            self.steps = self.logs[1] - self.logs[0]
        self.drifts = (self.chances * finite_part(self.steps)).sum(axis=2)

    def draw(self, source, state, length, rng):
        edges = self.chances[source].cumsum(axis=1)[:, :-1]
        uniform = rng.random((length, len(state)))
        if self.state_count == 1:
            outcomes = np.searchsorted(edges[0], uniform, side="right")
            logs = self.logs[:, 0].take(outcomes, axis=1)
            return Stretch(logs, self.drifts[..., None], np.zeros_like(outcomes))
        choices = np.stack([np.searchsorted(row, uniform, side="right") for row in edges], axis=1)
        outcomes, last, runs = np.empty(uniform.shape, int), state, np.arange(len(state))
        for n, choice in enumerate(choices):
            outcomes[n] = last = choice[last, runs]
        earlier = before(state, outcomes)
        return Stretch(self.logs[:, earlier, outcomes], self.drifts[:, earlier], outcomes)


class Switching:
    """An observed chain whose new state picks the mean of a normal of variance 1."""

    start = 0

    def __init__(self, transitions, means):
        self.chain, self.means, self.count = Tabular(transitions), np.array(means), len(means)
        gains = ((self.means - self.means[0]) ** 2 - (self.means - self.means[1]) ** 2) / 2
        self.drifts = (self.chain.chances * gains[:, None]).sum(axis=2)

    def draw(self, source, state, length, rng):
        logs, drifts, states = self.chain.draw(source, state, length, rng)
        y = rng.normal(self.means[source, states])
        logs = logs - (y - self.means[:, states]) ** 2 / 2
        return Stretch(logs, drifts + self.drifts[:, before(state, states)], states)


class Autoregressive:
    """X_n is normal with mean a·X_(n−1) and variance omega + b·X_(n−1)²: AR(1) or ARCH(1)."""

    def __init__(self, coefficients, start):
        self.coefficients, self.start = np.array(coefficients, float), float(start)
        self.count = len(coefficients)

    def draw(self, source, state, length, rng):
        a, omega, b = self.coefficients[source]
        x = rng.normal(size=(length, len(state)))
        if b == 0:
            x = signal.lfilter([omega**0.5], [1, -a], x, axis=0, zi=a * state[None])[0]
        else:
            last = state
            for n in range(length):
                x[n] = last = a * last + np.sqrt(omega + b * last**2) * x[n]
        earlier = before(state, x)
        a, omega, b = self.coefficients.T[..., None, None]
        mean, variance = a * earlier, omega + b * earlier**2 if b.any() else omega
        scale = np.log(variance)
        logs = -((x - mean) ** 2 / variance + scale) / 2
        loss = [((mean - mean[k]) ** 2 + variance) / variance[k] + scale[k] for k in (0, 1)]
        return Stretch(logs, (loss[0] - loss[1]) / 2, x)


class Continuous:
    """I.i.d. data from frozen SciPy distributions."""

    start = 0

    def __init__(self, laws):
        self.laws, self.count = laws, len(laws)
        self.drifts = np.array([self.drift(law) for law in laws])[:, None, None]

    def drift(self, law):
        """By Gauss–Legendre over the quantiles, on panels that shrink towards each break."""
        breaks = law.cdf([end for other in self.laws for end in other.support()])
        near = np.geomspace(1e-14, 1e-2, 60)
        edges = np.append(np.linspace(0, 1, 1001), breaks[:, None] + [*-near, 0, *near])
        shares, weights = gauss_legendre(np.unique(edges.clip(0, 1)), 5)
        x = law.ppf(shares)
        with np.errstate(all="ignore"):
            return weights @ finite_part(self.laws[1].logpdf(x) - self.laws[0].logpdf(x))

    def draw(self, source, state, length, rng):
        x = self.laws[source].rvs((length, len(state)), random_state=rng)
        logs = np.array([law.logpdf(x) for law in self.laws])
        return Stretch(logs, self.drifts, np.zeros(x.shape, int))


class GaussianShift:
    """Normals of one variance. A step of the LLR has deviation `shift`, and mean `drifts`."""

    start = 0

    def __init__(self, means):
        self.means, self.count = np.array(means) - means[0], len(means)
        self.shift = abs(self.means[1])
        self.drifts = self.means[1] * (self.means - self.means[1] / 2)

    def draw(self, source, state, length, rng):
        x = rng.normal(self.means[source], size=(length, len(state)))
        logs = -((x - self.means[:, None, None]) ** 2) / 2
        return Stretch(logs, self.drifts[:, None, None], np.zeros(x.shape, int))


def gauss_legendre(edges, order):
    """Nodes and weights on the panels between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def masses(call):
    """{value: probability} of a discrete distribution.

    The shift is added afterwards, since SciPy's own pmf misses points that it moved by a fraction.
    """
    if call.name == "table":
        values, chances = call.args
    else:
        law = getattr(stats, call.name)(*call.args)
        values = np.arange(int(law.mean() + 60 * law.std()) + 60)
        values = values[law.pmf(values) > TAIL]
        chances = law.pmf(values)
    return dict(zip(np.add(values, call.loc).round(9).tolist(), chances, strict=True))


def bins(call):
    """The counts and edges of a density that is constant in pieces."""
    if call.name == "histogram":
        return call.args
    return [1], [call.args[0], call.args[0] + call.args[1]]


def model_of(calls):
    """The model of the processes that `calls` spell."""
    names, args = {call.name for call in calls}, [call.args for call in calls]
    if names == {"AR1"}:
        return Autoregressive([(a, sigma**2, 0) for a, sigma, _ in args], args[0][2])
    if names == {"ARCH1"}:
        return Autoregressive([(0, omega, b) for omega, b in args], 0)
    if names == {"MarkovChain"}:
        return Tabular([rows for (rows,) in args])
    if names == {"MarkovSwitching"}:
        means = [[law.args[0] for law in emissions] for _, emissions in args]
        return Switching([rows for rows, _ in args], means)
    if names == {"norm"} and len({sd for _, sd in args}) == 1:
        return GaussianShift([mean / sd for mean, sd in args])
    if names <= {"histogram", "uniform"}:
        pieces = [bins(call) for call in calls]
        cuts = np.unique(np.concatenate([edges for _, edges in pieces]))
        totals = [np.interp(cuts, edges, np.cumsum([0, *counts])) for counts, edges in pieces]
        return Tabular([[np.diff(total) / total[-1]] for total in totals])
    if "table" in names or isinstance(getattr(stats, calls[0].name), stats.rv_discrete):
        tables = [masses(call) for call in calls]
        values = sorted(set().union(*tables))
        return Tabular([[[table.get(value, 0) for value in values]] for table in tables])
    return Continuous([getattr(stats, call.name)(*call.args) for call in calls])
