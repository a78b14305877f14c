"""A deterministic stopping rule: tables of LLR thresholds.

At a look, decide H1 if llr ≥ upper − TIE, else H0 if llr ≤ lower + TIE, else go on. An infinite
threshold is never met.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.models.pairs import is_pair
from seqopt.runtime.plane import Plane

# Discrete data land exactly on thresholds, and rounding must not decide what happens there.
TIE = 1e-9
_ROW: dict[str, Any] = {"axis": (1, 2), "keepdims": True}


def wald_thresholds(alpha: float, beta: float) -> Pair:
    """Wald's lower and upper threshold. They cross unless alpha + beta < 1."""
    return math.log(beta / (1 - alpha)), math.log((1 - beta) / alpha)


@dataclass(frozen=True, eq=False)
class Rule:
    """`lower` and `upper` are indexed [look − 1, state, clock].

    They are interpolated linearly in state and clock, and held constant past each axis's end.
    States of two numbers are either all that can occur, or the nodes of a `plane`.
    """

    lower: Array
    upper: Array
    states: Array = field(default_factory=lambda: np.zeros(1))
    clocks: Array = field(default_factory=lambda: np.zeros(1))
    plane: Plane | None = None

    def __post_init__(self) -> None:
        shape = (*self.lower.shape[:1], len(self.states), len(self.clocks))
        if not self.lower.shape == self.upper.shape == shape or not self.lower.size:
            raise InputError("Give one lower and one upper threshold for each state.")
        if (self.lower > self.upper).any():
            raise InputError("A lower threshold lies above its upper one. Swap them.")
        for table, never in (self.lower, -np.inf), (self.upper, np.inf):
            if np.isinf(table).any() and (np.isinf(table) != (table == never).all(**_ROW)).any():
                raise InputError(
                    "A lower threshold may be -inf and an upper one inf, which means never. That "
                    "must then hold for every state at that look."
                )

    @classmethod
    def constant(cls, lower: float, upper: float) -> "Rule":
        return cls(np.full((1, 1, 1), lower), np.full((1, 1, 1), upper))

    @property
    def stages(self) -> int:
        return len(self.lower)

    @property
    def horizon(self) -> int | None:
        """The first look at which the rule is sure to stop."""
        closed = (self.lower == self.upper).all(axis=(1, 2))
        return int(closed.argmax()) + 1 if closed.any() else None

    @cached_property
    def bounded(self) -> bool:
        """Whether all thresholds are finite."""
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def at(self, look: Any, state: Any, clock: Any) -> tuple[Any, Any]:
        """The thresholds for arrays of positions. An axis of length 1 ignores its argument."""
        stage = np.minimum(look, self.stages) - 1 if self.stages > 1 else 0
        first_row, width = stage * len(self.states), len(self.clocks)
        corners = [(first_row + row, share) for row, share in self._rows(state)]
        if width > 1:
            columns = _neighbours(self.clocks, clock)
            corners = [(row * width + j, p * q) for row, p in corners for j, q in columns]
        if not self.bounded:  # or else a share of 0 would make NaN of an infinite threshold
            corners = [(index, np.maximum(share, np.finfo(float).tiny)) for index, share in corners]
        lower, upper = (
            reduce(iadd, (table.take(index) * share for index, share in corners))
            for table in self._flat
        )
        return lower, upper

    @cached_property
    def _flat(self) -> tuple[Array, Array]:
        """One index is twice as quick as three."""
        return self.lower.ravel(), self.upper.ravel()

    def _rows(self, state: Any) -> list[tuple[Any, Any]]:
        """The rows of the tables around each state, and their shares."""
        if len(self.states) == 1 or not is_pair(self.states):
            # The state may go on with a number that only the data's own process keeps.
            return _neighbours(self.states, state.real if is_pair(state) else state)
        if self.plane is None:
            return [(_nearest(self.states, np.asarray(state)), 1.0)]
        u, v = self.plane.chart.place(state)
        along, across = _neighbours(self.plane.u, u), _neighbours(self.plane.v, v)
        return [(i * len(self.plane.v) + j, p * q) for i, p in along for j, q in across]

    @cached_property
    def _lists(self) -> tuple[list[float], list[list[float]], list[list[float]]]:
        return self.states.tolist(), self.lower[..., 0].tolist(), self.upper[..., 0].tolist()

    def lookup(self) -> Callable[[int, Any, float], Pair]:
        """`at` for one position, in plain Python where that is faster than NumPy."""
        line = self.bounded and not is_pair(self.states)
        if len(self.clocks) > 1 or not (line or len(self.states) == 1):
            return self.at
        states, lowers, uppers = self._lists
        stages, last = self.stages, len(states) - 1

        def at(look: int, state: Any, clock: float) -> Pair:
            stage = look - 1 if look < stages else -1
            lower, upper = lowers[stage], uppers[stage]
            if not last or state <= states[0]:
                return lower[0], upper[0]
            if state >= states[last]:
                return lower[last], upper[last]
            j = bisect_right(states, state)
            share = (state - states[j - 1]) / (states[j] - states[j - 1])
            rest = 1 - share
            return lower[j - 1] * rest + lower[j] * share, upper[j - 1] * rest + upper[j] * share

        return at

    def widened(self, down: float, up: float) -> "Rule":
        """Move the thresholds outwards. Where the rule always stops, it still does."""
        lower, upper = self.lower - down, self.upper + up
        closed = (self.lower == self.upper) | (lower > upper)
        middle = (lower + upper) / 2
        return replace(
            self, lower=np.where(closed, middle, lower), upper=np.where(closed, middle, upper)
        )

    def clipped(self, least: float, most: float) -> "Rule":
        return replace(self, lower=self.lower.clip(least, most), upper=self.upper.clip(least, most))

    def mirrored(self) -> "Rule":
        """The rule that is even in the state, and equals this one from state 0 on."""
        if self.plane is None:
            states = _mirrored(self.states)
            return self.sampled(np.abs(states), self.clocks, states)
        plane = Plane(self.plane.chart, _mirrored(self.plane.u), _mirrored(self.plane.v))
        index = np.arange(len(plane.nodes))
        halves = plane.nodes[np.maximum(index, index[::-1])]
        return replace(self.sampled(halves, self.clocks, plane.nodes), plane=plane)

    def sampled(self, states: Array, clocks: Array, labels: Array | None = None) -> "Rule":
        """The thresholds at other states and clocks. `labels` rename the states."""
        stages = np.arange(1, self.stages + 1)[:, None, None]
        shape = self.stages, len(states), len(clocks)
        lower, upper = (np.broadcast_to(t, shape) for t in self.at(stages, states[:, None], clocks))
        return Rule(lower, upper, states if labels is None else labels, clocks)

    def is_even(self) -> bool:
        """Whether the thresholds at each state equal those at its negative."""
        other = self.sampled(-self.states, self.clocks, self.states)
        return bool(np.abs([other.lower - self.lower, other.upper - self.upper]).max() < TIE)

    def trimmed(self) -> "Rule":
        """Without the stages that cannot be reached."""
        return replace(self, lower=self.lower[: self.horizon], upper=self.upper[: self.horizon])


def locate(nodes: Array, values: Any) -> tuple[Array, Array]:
    """The node below each value, and the share of the way to the next, clamped at the ends."""
    below = np.clip(_passed(nodes, values) - 1, 0, len(nodes) - 2)
    return below, np.clip((values - nodes.take(below)) / np.diff(nodes).take(below), 0, 1)


def _passed(nodes: Array, values: Any) -> Array:
    """How many nodes each value has reached. For many, a table is four times as quick as a search.

    Its buckets are so narrow that at most one node lies between a value and its bucket's entry.
    """
    if np.size(values) > len(nodes):
        width = np.diff(nodes).min() / 2
        if (count := (nodes[-1] - nodes[0]) / width) < values.size:
            table = np.searchsorted(nodes, nodes[0] + width * np.arange(-0.5, count))
            places = np.fmin(np.fmax(values, nodes[0]), nodes[-1]) - nodes[0]  # NaN is no index
            known = table.take((places / width).astype(np.intp))
            return known + (values >= nodes.take(known))
    return np.searchsorted(nodes, values, side="right")


def _mirrored(nodes: Array) -> Array:
    half = np.append(0, nodes[nodes > 0])
    return np.append(-half[:0:-1], half)


def _nearest(nodes: Array, states: Array) -> Array:
    """The index of each state among sorted pairs. Rounding may have moved it off its node."""
    index = np.array(np.searchsorted(nodes, states).clip(max=len(nodes) - 1))
    off = nodes[index] != states
    index[off] = np.abs(states[off][:, None] - nodes).argmin(axis=1)
    return index


def _neighbours(nodes: Array, values: Any) -> list[tuple[Any, Any]]:
    if len(nodes) == 1:
        return [(0, 1.0)]
    below, share = locate(nodes, values)
    return [(below, 1 - share), (below + 1, share)]
