"""A run's path, thinned as it grows so that a long stream needs no more memory."""

from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.runtime.monitor import Monitor, Outcome

_MAX_POINTS = 4096


class Trace:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._kept: list[tuple[float, ...]] = []
        self._stride = 1

    def update(self, x: Any) -> Outcome:
        outcome = self.monitor.update(x)
        if (outcome.n - 1) % self._stride == 0:
            self._kept.append(self._now())
            if len(self._kept) == _MAX_POINTS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        return outcome

    def points(self) -> Array:
        """Rows n, LLR, lower and upper, always with the latest observation."""
        kept = [point for point in self._kept if point[0] < self.monitor.n]
        return np.array(kept + [self._now()] * (self.monitor.n > 0)).reshape(-1, 4).T

    def _now(self) -> tuple[float, ...]:
        return self.monitor.n, self.monitor.llr, *self.monitor.thresholds()
