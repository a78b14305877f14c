"""Deterministic rules among three or more hypotheses: at each look, a region for each decision.

An optimal region is convex in the likelihoods. In a family that makes it an interval of one LLR.
Among any three hypotheses, it holds all points past a threshold on the way to its own corner.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.likelihoods import Line
from seqopt.runtime.rule import TIE

GO_ON = -1  # in place of a decision's number
RIVALS = (1, 2), (0, 2), (0, 1)  # of each of three hypotheses
_FAR = 1e4  # stands for an infinite direction


class Regions(ABC):
    """The tables have `stages` looks. Past those the last holds, unless the rule `ends` there."""

    ends: bool

    @property
    @abstractmethod
    def stages(self) -> int: ...

    @property
    def horizon(self) -> int | None:
        return self.stages if self.ends else None

    @abstractmethod
    def margins(self, look: Array, logs: Array) -> Array:
        """[side, point, decision]: how far within each side of its region a point lies."""

    @abstractmethod
    def until(self, look: int) -> "Regions":
        """The rule that ends at this look."""

    def decide(self, look: Array, logs: Array) -> Array:
        """Each point's decision, or `GO_ON`. At the end, the nearest region decides."""
        return self.by_margins(look, self.margins(look, logs))

    def by_margins(self, look: Array, margins: Array) -> Array:
        depth = margins.min(axis=0)
        stops = (depth.max(axis=1) >= -TIE) | (self.ends & (look >= self.stages))
        return np.where(stops, depth.argmax(axis=1), GO_ON)


@dataclass(frozen=True, eq=False)
class Intervals(Regions):
    """Decide d where the line's LLR lies from `lower` to `upper` [look − 1, d].

    Both are +∞ if that look never decides d.
    """

    line: Line
    lower: Array
    upper: Array
    ends: bool = True

    @property
    def stages(self) -> int:
        return len(self.lower)

    def margins(self, look: Array, logs: Array) -> Array:
        llr, row = self.line.llr(logs)[:, None], np.clip(look, 1, self.stages) - 1
        return np.array([llr - self.lower[row], self.upper[row] - llr])

    def until(self, look: int) -> "Intervals":
        return replace(self, lower=self.lower[:look], upper=self.upper[:look])


@dataclass(frozen=True, eq=False)
class Corners(Regions):
    """Decide d where its odds against its two rivals together reach a threshold.

    `curves[look − 1][d]` holds directions, which are the first rival's LLR against the second, and
    the threshold at each. It is interpolated linearly between them, and constant past their ends.
    """

    curves: tuple[tuple[Array, ...], ...]
    ends: bool = True

    @property
    def stages(self) -> int:
        return len(self.curves)

    def margins(self, look: Array, logs: Array) -> Array:
        odds, directions = polar(logs)
        row = np.clip(look, 1, self.stages) - 1
        starts = np.flatnonzero(np.diff(row, prepend=-1, append=-1))
        for points in map(slice, starts, starts[1:]):
            for d, curve in enumerate(self.curves[row[points.start]]):
                odds[d, points] -= np.interp(directions[d, points], *curve)
        return odds.T[None]

    def until(self, look: int) -> "Corners":
        return replace(self, curves=self.curves[:look])

    def raised(self, margin: float) -> "Corners":
        """The rule that goes on for this much more LLR."""
        rise = np.array([[0], [margin]])
        return replace(self, curves=tuple(tuple(c + rise for c in look) for look in self.curves))


def polar(logs: Array) -> tuple[Array, Array]:
    """Each decision's log odds and direction, as [decision, point]."""
    first, second = (logs.T[list(side)] for side in zip(*RIVALS, strict=True))
    odds = logs.T - np.logaddexp(first, second)
    return odds, first.clip(-_FAR) - second.clip(-_FAR)


def matrix_intervals(line: Line, bounds: Array, n: Array) -> Intervals:
    """The rule that decides d once its LLR against each j is at least bounds[d, j], at these n."""
    rises, drifts = (values[:, None] - values for values in (line.slopes, line.paces))
    with np.errstate(all="ignore"):
        meets = (bounds - np.multiply.outer(n, drifts)) / rises
    lower = np.where(rises > 0, meets, -np.inf).max(axis=2)
    upper = np.where(rises < 0, meets, np.inf).min(axis=2)
    return tidy_intervals(line, lower, upper)


def tidy_intervals(line: Line, lower: Array, upper: Array) -> Intervals:
    empty = ~(lower < upper)
    return Intervals(line, np.where(empty, np.inf, lower), np.where(empty, np.inf, upper))


def matrix_curves(bounds: Array, directions: Array) -> tuple[Array, ...]:
    """The same rule among three hypotheses, at these directions and at each curve's kink."""
    curves = []
    for own, (first, second) in zip(bounds, RIVALS, strict=True):
        at = np.union1d(directions, own[second] - own[first])
        thresholds = np.maximum(own[first] + at, own[second]) - np.logaddexp(at, 0)
        curves.append(np.array([at, thresholds]))
    return tuple(curves)
