"""The checker's own account of the processes, from their parameters. It imports no seqopt.

A model holds the hypotheses, and after them any other processes: its sources 0, 1, 2 and so on.
Its `draw` continues many runs at once under one source, and returns a `Stretch`. Its `spell` turns
one run's `data` into the observations that a user would pass.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import signal, stats
from stress_processes import STEPWISE, process_of

TAIL = 1e-20  # where a count's support is cut: far below the rounding of the least target
MAX_OUTCOMES = 5000  # of a discrete vector that is listed as a table


class Stretch(NamedTuple):
    """Arrays indexed [observation, run], the first two with the source in front."""

    logs: np.ndarray  # each source's log-density of the observation
    drifts: np.ndarray | None  # each source's mean of the finite part of the LLR's step, if known
    states: np.ndarray  # the state after the observation; if it is several numbers, on a third axis
    data: np.ndarray


def finite_part(values):
    return np.where(np.isfinite(values), values, 0.0)


def starts(model, runs):
    return np.full((runs, *np.shape(model.start)), model.start)


def before(first, states):
    """The state ahead of each observation."""
    return np.concatenate([first[None], states[:-1]])


class Model:
    start = 0

    def spell(self, data):
        return data.tolist()


class Tabular(Model):
    """Finitely many outcomes, with `chances[source, state, outcome]`.

    A chain's outcome is its next state. Anything else has one state.
    """

    def __init__(self, chances, values=None):
        self.chances = np.asarray(chances, float)
        self.count, self.state_count, outcomes = self.chances.shape
        self.values = values or range(outcomes)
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
            return Stretch(logs, self.drifts[..., None], np.zeros_like(outcomes), outcomes)
        choices = np.stack([np.searchsorted(row, uniform, side="right") for row in edges], axis=1)
        outcomes, last, runs = np.empty(uniform.shape, int), state, np.arange(len(state))
        for n, choice in enumerate(choices):
            outcomes[n] = last = choice[last, runs]
        earlier = before(state, outcomes)
        return Stretch(self.logs[:, earlier, outcomes], self.drifts[:, earlier], outcomes, outcomes)

    def spell(self, data):
        return [self.values[int(outcome)] for outcome in data]


class Switching(Model):
    """An observed chain whose new state picks the mean of a normal of variance 1."""

    def __init__(self, transitions, means):
        self.chain, self.means, self.count = Tabular(transitions), np.array(means), len(means)
        gains = ((self.means - self.means[0]) ** 2 - (self.means - self.means[1]) ** 2) / 2
        self.drifts = (self.chain.chances * gains[:, None]).sum(axis=2)

    def draw(self, source, state, length, rng):
        logs, drifts, states, _ = self.chain.draw(source, state, length, rng)
        y = rng.normal(self.means[source, states])
        logs = logs - (y - self.means[:, states]) ** 2 / 2
        drifts = drifts + self.drifts[:, before(state, states)]
        return Stretch(logs, drifts, states, np.stack([y, states], axis=-1))


class Autoregressive(Model):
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
        return Stretch(logs, (loss[0] - loss[1]) / 2, x, x)


class Stepwise(Model):
    """Processes that each keep their own numbers. The state lists them all, in order."""

    def __init__(self, processes):
        self.processes, self.count = processes, len(processes)
        self.start = np.hstack([each.start for each in processes]).astype(float)
        self.cuts = np.cumsum([np.size(each.start) for each in processes])[:-1]

    def draw(self, source, state, length, rng):
        runs = len(state)
        held = [part[0] if len(part) == 1 else part for part in np.split(state.T, self.cuts)]
        x, logs = np.empty((length, runs)), np.empty((self.count, length, runs))
        states = np.empty((length, len(self.start), runs))
        for n in range(length):
            x[n] = self.processes[source].sample(held[source], runs, rng)
            for k, process in enumerate(self.processes):
                logs[k, n], held[k] = process.log(held[k], x[n]), process.advance(held[k], x[n])
            states[n] = np.concatenate([np.reshape(part, (-1, runs)) for part in held])
        return Stretch(logs, None, states.swapaxes(1, 2), x)


class Continuous(Model):
    """I.i.d. data from frozen SciPy distributions."""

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
        return Stretch(logs, self.drifts, np.zeros(x.shape, int), x)


class GaussianShift(Model):
    """Normals of one variance. A step of the LLR has deviation `shift`, and mean `drifts`.

    The `means` are in deviations, and `spell` takes data so measured from the first of them.
    """

    def __init__(self, means, spell):
        self.spell = spell
        self.means, self.count = np.array(means) - means[0], len(means)
        self.shift = abs(self.means[1])
        self.drifts = self.means[1] * (self.means - self.means[1] / 2)

    def draw(self, source, state, length, rng):
        x = rng.normal(self.means[source], size=(length, len(state)))
        logs = -((x - self.means[:, None, None]) ** 2) / 2
        return Stretch(logs, self.drifts[:, None, None], np.zeros(x.shape, int), x)


class Normals(Model):
    """Normal vectors with any means and covariances."""

    def __init__(self, means, covariances):
        self.means, self.count = means, len(means)
        self.roots = np.linalg.cholesky(covariances)
        self.whiteners = np.linalg.inv(self.roots)
        self.scales = np.log(np.linalg.det(self.roots))
        losses = [
            self.loss(k, means) + ((self.whiteners[k] @ self.roots) ** 2).sum(axis=(1, 2)) / 2
            for k in (0, 1)
        ]
        self.drifts = (losses[0] - losses[1])[:, None, None]

    def loss(self, source, x):
        """Minus the log-density."""
        white = (x - self.means[source]) @ self.whiteners[source].T
        return np.einsum("...i,...i", white, white) / 2 + self.scales[source]

    def draw(self, source, state, length, rng):
        noise = rng.normal(size=(length, len(state), self.means.shape[1]))
        x = self.means[source] + noise @ self.roots[source].T
        logs = -np.array([self.loss(k, x) for k in range(self.count)])
        return Stretch(logs, self.drifts, np.zeros(x.shape[:2], int), x)


class Trials(Model):
    """Multinomial counts, with no chance of 0."""

    def __init__(self, trials, chances):
        self.trials, self.chances, self.count = trials, np.array(chances), len(chances)
        self.logs = np.log(self.chances)
        self.drifts = (trials * self.chances @ (self.logs[1] - self.logs[0]))[:, None, None]

    def draw(self, source, state, length, rng):
        x = rng.multinomial(self.trials, self.chances[source], (length, len(state)))
        logs = np.moveaxis(x @ self.logs.T, -1, 0)
        return Stretch(logs, self.drifts, np.zeros(x.shape[:2], int), x)


class Product(Model):
    """Vectors of independent parts, each a model of i.i.d. data."""

    def __init__(self, parts):
        self.parts, self.count = parts, parts[0].count

    def draw(self, source, state, length, rng):
        drawn = [part.draw(source, state, length, rng) for part in self.parts]
        logs, drifts, states, data = zip(*drawn, strict=True)
        # One infinite part hides the others from the step's finite part, but not from their drifts.
        steps = [part[1] - part[0] for part in logs]
        hidden = sum(map(finite_part, steps)) - finite_part(sum(steps))
        return Stretch(sum(logs), sum(drifts) - hidden, states[0], np.stack(data, axis=-1))

    def spell(self, data):
        columns = [part.spell(column) for part, column in zip(self.parts, data.T, strict=True)]
        return list(zip(*columns, strict=True))


def gauss_legendre(edges, order):
    """Nodes and weights on the panels between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def masses(call, also=()):
    """{value: probability} of a discrete distribution, with its far tail cut but for `also`.

    The shift is added afterwards, since SciPy's own pmf misses points that it moved by a fraction.
    """
    if call.name == "Categorical":
        return call.args[0]
    if call.name == "table":
        values, chances = call.args
    else:
        law = getattr(stats, call.name)(*call.args)
        values = np.arange(int(law.mean() + 60 * law.std()) + 60)
        values = np.union1d(values[law.pmf(values) > TAIL], np.subtract(also, call.loc).round(9))
        chances = law.pmf(values)
    return dict(zip(np.add(values, call.loc).round(9).tolist(), chances, strict=True))


def bins(call):
    """The counts and edges of a density that is constant in pieces."""
    if call.name == "histogram":
        return call.args
    return [1], [call.args[0], call.args[0] + call.args[1]]


def normal_vectors(args):
    """With one covariance and means in a line, only the place along that line matters."""
    means, covariances = (np.array(each, float) for each in zip(*args, strict=True))
    gaps, covariance = means - means[0], covariances[0]
    if not (covariances == covariance).all() or np.linalg.matrix_rank(gaps, 1e-12) > 1:
        return Normals(means, covariances)
    direction = gaps[1] / np.sqrt(gaps[1] @ np.linalg.solve(covariance, gaps[1]))
    reader = np.linalg.solve(covariance, direction)

    def spell(x):
        noise = np.random.default_rng(0).multivariate_normal(gaps[0], covariance, len(x))
        return (means[0] + noise + np.outer(x - noise @ reader, direction)).tolist()

    return GaussianShift(gaps @ reader, spell)


def multinomials(trials, chances):
    cells = len(chances[0])
    if math.comb(trials + cells - 1, trials) > MAX_OUTCOMES:
        return Trials(trials, chances)
    cuts = itertools.combinations_with_replacement(range(trials + 1), cells - 1)
    values = [np.diff([0, *each, trials]).tolist() for each in cuts]
    return Tabular([[stats.multinomial.pmf(values, trials, p)] for p in chances], values)


def independent(parts):
    sizes = [len(part.values) if isinstance(part, Tabular) else np.inf for part in parts]
    if math.prod(sizes) > MAX_OUTCOMES:
        return Product(parts)
    chances = np.ones((parts[0].count, 1, 1))
    for part in parts:
        chances = (chances[..., None] * part.chances[:, :, None]).reshape(len(chances), 1, -1)
    return Tabular(chances, list(itertools.product(*(part.values for part in parts))))


def model_of(calls):
    """The model of the processes that `calls` spell."""
    names, args = {call.name for call in calls}, [call.args for call in calls]
    if names & STEPWISE.keys():
        return Stepwise([process_of(call) for call in calls])
    if names == {"multivariate_normal"}:
        return normal_vectors(args)
    if names == {"multinomial"}:
        return multinomials(args[0][0], [chances for _, chances in args])
    if names == {"Independent"}:
        return independent([model_of(parts) for parts in zip(*args, strict=True)])
    if names == {"AR1"}:
        return Autoregressive([(a, sigma**2, 0) for a, sigma, _ in args], args[0][2])
    if names == {"ARCH1"}:
        return Autoregressive([(0, omega, b) for omega, b, *_ in args], 0)
    if names == {"MarkovChain"}:
        return Tabular([rows for rows, *_ in args])
    if names == {"MarkovSwitching"}:
        means = [[law.args[0] for law in emissions] for _, emissions in args]
        return Switching([rows for rows, _ in args], means)
    if names == {"norm"} and len({sd for _, sd in args}) == 1:
        at, unit = args[0]
        return GaussianShift([mean / unit for mean, _ in args], lambda x: (at + unit * x).tolist())
    if names <= {"histogram", "uniform"}:
        pieces = [bins(call) for call in calls]
        cuts = np.unique(np.concatenate([edges for _, edges in pieces]))
        totals = [np.interp(cuts, edges, np.cumsum([0, *counts])) for counts, edges in pieces]
        middles = ((cuts[:-1] + cuts[1:]) / 2).tolist()
        return Tabular([[np.diff(total) / total[-1]] for total in totals], middles)
    if names & {"table", "Categorical"} or isinstance(
        getattr(stats, calls[0].name), stats.rv_discrete
    ):
        values = sorted(set().union(*map(masses, calls)))
        tables = [masses(call, values) for call in calls]  # a cut tail would rule a law out
        return Tabular([[[table.get(value, 0) for value in values]] for table in tables], values)
    return Continuous([getattr(stats, call.name)(*call.args) for call in calls])
