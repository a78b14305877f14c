"""Coordinates for a continuous state, and a grid for one of two numbers.

Two variances or two filters move nearly together, so most of a rectangle around them is never
visited, and what matters is their small difference. A `Chart` gives coordinates in which the
visited states roughly fill a rectangle, and thresholds vary mostly along its first side.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from seqopt.base.checks import Array
from seqopt.models.pairs import state_of

_NEAREST = 1e-300  # a number on or past a bound counts as this far inside it


@dataclass(frozen=True)
class Scale:
    """Spreads the numbers between two bounds over the line, as log does a variance."""

    least: float = -math.inf
    most: float = math.inf

    @property
    def bounded(self) -> bool:
        return self.least > -math.inf or self.most < math.inf

    def spread(self, x: Any) -> Any:
        """log(x − least) − log(most − x), without an infinite bound's term; x if both are."""
        if not self.bounded:
            return x
        above = np.log(np.maximum(x - self.least, _NEAREST)) if self.least > -math.inf else 0
        below = np.log(np.maximum(self.most - x, _NEAREST)) if self.most < math.inf else 0
        return above - below

    def restored(self, u: Any) -> Any:
        """The inverse of `spread`."""
        if self.least == -math.inf:
            return u if self.most == math.inf else self.most - np.exp(-u)
        if self.most == math.inf:
            return self.least + np.exp(u)
        return self.least + (self.most - self.least) * special.expit(u)


@dataclass(frozen=True)
class Chart:
    """The state (a, b) lies at (u, v) = matrix · (first(a), second(b))."""

    first: Scale = Scale()
    second: Scale = Scale()
    matrix: Any = ((1.0, 0.0), (0.0, 1.0))

    def place(self, state: Any) -> tuple[Any, Any]:
        return _times(self.matrix, self.first.spread(state.real), self.second.spread(state.imag))

    def state(self, u: Array, v: Array) -> Array:
        a, b = _times(np.linalg.inv(self.matrix), u, v)
        return state_of([self.first.restored(a), self.second.restored(b)])


def _times(matrix: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return matrix[0][0] * a + matrix[0][1] * b, matrix[1][0] * a + matrix[1][1] * b


@dataclass(frozen=True, eq=False)
class Plane:
    """The nodes at every `u` with every `v`, in that order."""

    chart: Chart
    u: Array
    v: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.u), len(self.v)

    @cached_property
    def nodes(self) -> Array:
        return self.chart.state(self.u[:, None], self.v[None]).ravel()
