"""A test as docs/file-format.md defines it, and the figures that the checker finds for one.

Every rule has `steps`, which turns log-densities [source, …] into the steps of its statistics
[statistic, …], and `decisions`, which gives a hypothesis's number or `GO_ON` for their sums.
"""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

TIE = 1e-9  # the format's allowance for data that land on a threshold
GO_ON = -1
# These stand for an infinite LLR and an infinite threshold, which even that LLR does not meet.
CERTAIN, NEVER = 1e100, 1e200


class Figures(NamedTuple):
    """Each hypothesis's error and then the run lengths, each within `margins` of `values`.

    A simulation also has `unseen`: what outcomes too rare to have occurred in it could add.
    """

    values: np.ndarray
    margins: np.ndarray
    method: str
    unseen: np.ndarray | None = None


class Schedule(NamedTuple):
    """Looks at the `listed` n, then one `every` so many observations, up to one at `last`."""

    listed: tuple = (1,)
    every: int = 1
    last: int | None = None

    def n(self, look):
        """The observations up to the k-th look."""
        listed = np.minimum(look, len(self.listed))
        n = np.take((0, *self.listed), listed) + (look - listed) * self.every
        return np.minimum(n, self.last) if self.last else n

    def look(self, n):
        """k where n is the k-th look, and otherwise 0."""
        later = -(np.minimum(self.listed[-1] - n, 0) // self.every)
        look = np.minimum(np.searchsorted(self.listed, n) + 1, len(self.listed)) + later
        return np.where(self.n(look) == n, look, 0)

    @property
    def grouped(self):
        return self.every > 1 or self.listed[-1] > len(self.listed)


def neighbours(nodes, values):
    """(index, share) for linear interpolation that holds the ends constant."""
    if len(nodes) == 1:
        return [(0, 1.0)]
    place = np.interp(np.nan_to_num(values), nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    return [(below, below + 1 - place), (below + 1, place - below)]


class Line(NamedTuple):
    """Rows along one number. As below, a state's second number is its imaginary part."""

    nodes: np.ndarray = np.zeros(1)

    def rows(self, state):
        return neighbours(self.nodes, np.real(state))


class Pairs(NamedTuple):
    """A row for each pair that can occur."""

    pairs: np.ndarray

    def rows(self, state):
        return [(abs(state[..., None] - self.pairs @ [1, 1j]).argmin(axis=-1), 1.0)]


class Plane(NamedTuple):
    bounds: np.ndarray
    matrix: np.ndarray
    u: np.ndarray
    v: np.ndarray

    def rows(self, state):
        spread = []
        for x, (least, most) in zip((state.real, state.imag), self.bounds, strict=True):
            sides = (1, least, x - least), (-1, most, most - x)
            terms = [
                sign * np.log(np.maximum(gap, 1 / NEVER))
                for sign, bound, gap in sides
                if abs(bound) < NEVER
            ]
            spread.append(sum(terms) if terms else x)
        u, v = np.tensordot(self.matrix, spread, 1)
        return [
            (i * len(self.v) + j, along * across)
            for i, along in neighbours(self.u, u)
            for j, across in neighbours(self.v, v)
        ]


class Rule(NamedTuple):
    """Two hypotheses' thresholds, [look − 1, state, clock], and the chance that a run uses them."""

    lower: np.ndarray
    upper: np.ndarray
    states: Line | Pairs | Plane = Line()
    clocks: np.ndarray = np.zeros(1)
    weight: float = 1.0
    kappa: float = 0.0
    looks: Schedule = Schedule()

    count, low, high = 2, 0, 1  # its hypotheses, and the two whose LLR it reads

    @classmethod
    def by_stage(cls, lower, upper, **more):
        return cls(np.reshape(lower, (-1, 1, 1)), np.reshape(upper, (-1, 1, 1)), **more)

    @property
    def horizon(self):
        closed = (self.upper - self.lower <= 2 * TIE).all(axis=(1, 2))
        return self.looks.n(closed.argmax() + 1) if closed.any() else np.inf

    @property
    def doubts(self):
        """The largest share of the likelihoods that each hypothesis has where it is rejected."""
        return special.expit([-self.upper.min(), self.lower.max()])

    def decide(self, llr, n, state, clock=0.0):
        """Where the rule decides H0, and where it decides H1."""
        look, llr = self.looks.look(n), np.clip(llr, -CERTAIN, CERTAIN)
        stage = np.minimum(look, len(self.lower)) - 1
        lower = upper = 0.0
        for row, row_share in self.states.rows(state):
            for column, column_share in neighbours(self.clocks, clock):
                lower = lower + row_share * column_share * self.lower[stage, row, column]
                upper = upper + row_share * column_share * self.upper[stage, row, column]
        for_h1 = (llr >= upper - TIE) & (look > 0)
        return (llr <= lower + TIE) & ~for_h1 & (look > 0), for_h1

    def steps(self, logs):
        return logs[1:2] - logs[0]

    def decisions(self, sums, n, state=0, clock=0.0):
        # Only a third process can rule out both hypotheses, and then any decision will do.
        llr = np.where(np.isnan(sums[0]), np.inf, sums[0])
        for_h0, for_h1 = self.decide(llr, n, state, clock)
        return GO_ON + for_h0 + 2 * for_h1

    def cuts(self, look):
        """The LLRs at which the decision may change."""
        stage = min(look, len(self.lower)) - 1
        return np.append(self.lower[stage], self.upper[stage])


class Regions:
    """A rule among more hypotheses. `depths` says how far within each region the sums lie."""

    clocks = np.zeros(1)

    def __init__(self, count, stages, ends, looks, weight):
        self.count, self.stages, self.looks, self.weight = count, stages, looks, weight
        self.horizon, self.doubts = looks.n(stages) if ends else np.inf, np.ones(count)

    def steps(self, logs):
        return logs[: self.count] - logs[: self.count].max(axis=0)

    def decisions(self, sums, n, state=0, clock=0.0):
        """`n` is one number, or a column with one for each row of the sums."""
        sums = np.clip(sums, -CERTAIN, CERTAIN)
        table = sums.reshape(len(sums), np.size(n), -1)
        found = np.full(table.shape[1:], GO_ON)
        for row, look in enumerate(self.looks.look(np.ravel(n))):
            if look:
                depths = self.depths(table[:, row], min(look, self.stages) - 1)
                stops = (depths.max(axis=0) >= -TIE) | (np.ravel(n)[row] >= self.horizon)
                found[row] = np.where(stops, depths.argmax(axis=0), GO_ON)
        return found.reshape(sums.shape[1:])


class Intervals(Regions):
    def __init__(self, low, high, lower, upper, looks, weight=1.0):
        self.low, self.high, self.lower, self.upper = low, high, numbers(lower), numbers(upper)
        super().__init__(len(lower[0]), len(lower), True, looks, weight)

    def steps(self, logs):
        return (logs[self.high] - logs[self.low])[None]

    def depths(self, llr, stage):
        return np.minimum(llr - self.lower[stage, :, None], self.upper[stage, :, None] - llr)

    def cuts(self, look):
        lower, upper = self.lower[look - 1], self.upper[look - 1]
        return np.concatenate([lower, upper, np.add.outer(lower, upper).ravel() / 2])


class Curves(Regions):
    def __init__(self, curves, ends, looks, weight=1.0):
        self.curves = [[np.array(curve) for curve in stage] for stage in curves]
        super().__init__(3, len(curves), ends, looks, weight)

    def depths(self, logs, stage):
        rivals = [np.delete(logs, d, axis=0) for d in range(3)]
        limits = [
            np.logaddexp(i, j) + np.interp(i - j, *curve)
            for (i, j), curve in zip(rivals, self.curves[stage], strict=True)
        ]
        return logs - limits


class Likeliest(Regions):
    """Bayes's rule for a fixed sample of `size`. It is in no file."""

    def __init__(self, prior, size):
        self.prior = prior
        super().__init__(len(prior), 1, True, Schedule((size,), 1, size), 1.0)

    def depths(self, logs, stage):
        return logs + np.log(self.prior)[:, None]


def numbers(table):
    """The file spells an infinity as a string."""
    return np.array(table, object).astype(float).clip(-NEVER, NEVER)


def file_of(test):
    """The content of the file that `test` saves."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "test.json")
        test.save(path)
        return json.loads(path.read_text(encoding="utf-8"))


def states_of(entry):
    if "plane" in entry:
        return Plane(**{key: numbers(value) for key, value in entry["plane"].items()})
    states = numbers(entry["states"])
    return Pairs(states) if states.ndim == 2 else Line(states)


def rules_of(saved):
    looks = Schedule(**saved.get("looks", {}))
    if "hypotheses" in saved:
        return [
            (Curves if "curves" in entry else Intervals)(**entry, looks=looks)
            for entry in saved["rules"]
        ]
    kappa = saved["clock"]["kappa"] if saved["clock"] else 0.0
    return [
        Rule(
            numbers(entry["lower"]),
            numbers(entry["upper"]),
            states_of(entry),
            numbers(entry["clocks"]),
            entry["weight"],
            kappa,
            looks,
        )
        for entry in saved["rules"]
    ]
