"""A run's path, thinned as it grows so that a long stream needs no more memory."""

from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.runtime.monitor import Monitor, Outcome
from seqopt.runtime.test import Test

_MAX_POINTS = 4096


class _Thinned:
    """Evenly spaced ones of the points that it is given, and the latest."""

    def __init__(self) -> None:
        self._kept: list[tuple[float, ...]] = []
        self._latest: list[tuple[float, ...]] = []
        self._count, self._stride = 0, 1

    def add(self, *point: float) -> None:
        self._latest = [point]
        if self._count % self._stride == 0:
            self._kept.append(point)
            if len(self._kept) == _MAX_POINTS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._count += 1

    def columns(self, width: int) -> Array:
        points = self._kept + self._latest * (self._kept[-1:] != self._latest)
        return np.array(points).reshape(-1, width).T


class Trace:
    """A run of `test` that remembers its path, and the thresholds at its looks."""

    def __init__(self, test: Test, monitor: Monitor) -> None:
        self.test, self.monitor = test, monitor
        self._path, self._looks = _Thinned(), _Thinned()

    def update(self, x: Any) -> Outcome:
        return self._noted(self.monitor.update(x))

    def update_total(self, n: Any, total: Any) -> Outcome:
        return self._noted(self.monitor.update_total(n, total))

    def path(self) -> Array:
        """Rows n and LLR; among three or more hypotheses, the LLR of each."""
        return self._path.columns(1 + np.size(self.monitor.llr))

    def looks(self) -> Array:
        """Rows n, lower and upper."""
        return self._looks.columns(3)

    def _noted(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome.llr, tuple):
            self._path.add(outcome.n, *outcome.llr)
            return outcome
        self._path.add(outcome.n, outcome.llr)
        lower, upper = self.monitor.thresholds()
        if lower > -np.inf or upper < np.inf:
            self._looks.add(outcome.n, lower, upper)
        return outcome
