"""SciPy's discrete distributions, looked up by the index of a value.

SciPy itself compares x − loc with its values exactly, and so gives probability 0 to 4 + 0.1.
"""

from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.laws import GAP_SHARE, ROUNDING, Law, whole_if_near
from seqopt.models.scipy_law import SciPyLaw, parameters_of, plain_numbers

_MAX_VALUES = 200_000
_MAX_REMEMBERED = 4096
# Entries of one table this close, relative to their size, are one value: 0.3 and 0.1 + 0.2.
_REPEAT = 1e-14


class Discrete(SciPyLaw):
    """A law on `loc` plus the values of an unshifted law."""

    discrete = True

    def __init__(self, dist: Any, lenient: bool = True) -> None:
        super().__init__(dist, lenient)
        self._shapes = parameters_of(dist)
        self._unshifted = dist.dist if hasattr(dist, "kwds") else dist
        self._loc = plain_numbers(self._shapes.pop("loc", 0))
        self._remembered: dict[float, Any] = {}  # a monitor sees the same few values again

    def logpdf(self, x: Any) -> Any:
        if type(x) is float and x in self._remembered:
            return self._remembered[x]
        with np.errstate(all="ignore"):
            logs = self._look_up(x)
        if type(x) is float and not np.ndim(logs) and len(self._remembered) < _MAX_REMEMBERED:
            self._remembered[x] = float(logs)
        return logs

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if not self.classic:
            return super().sample(size, rng)
        try:  # unshifted, as SciPy would cut the shifted values to whole numbers
            draws = self._unshifted.rvs(**self._shapes, size=size, random_state=rng)
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"SciPy cannot draw from a discrete distribution here ({error}). Check its "
                "parameters; for huge counts, use a continuous distribution."
            ) from None
        return np.asarray(draws, dtype=float) + self._loc

    def literal(self) -> Law:
        return type(self)(self.dist, lenient=False)

    def _look_up(self, x: Any) -> Any:
        raise NotImplementedError


class Table(Discrete):
    """The law of `rv_discrete(values=…)`."""

    def __init__(self, dist: Any, lenient: bool = True) -> None:
        super().__init__(dist, lenient)
        values = np.asarray(self._unshifted.xk, dtype=float)
        repeat = np.minimum(_REPEAT * np.abs(values), GAP_SHARE) * lenient
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > repeat)
        self._values = values[firsts]
        with np.errstate(divide="ignore"):
            self._logs = np.log(np.add.reduceat(self._unshifted.pk.astype(float), firsts))
        gaps = np.diff(self._values, prepend=-np.inf, append=np.inf)
        self._midpoints = self._values[:-1] + gaps[1:-1] / 2
        self._most_slack = GAP_SHARE * np.minimum(gaps[:-1], gaps[1:])
        # A value near 0 carries the rounding of its neighbours, as in arange(−1, 1, 0.1).
        self._sizes = np.maximum(np.abs(self._values), min(np.abs(values).max(), 1))

    def landmarks(self) -> Array:
        return self._values + self._loc

    def point(self, x: Array) -> Array:
        index, found = self._nearest(x)
        return np.where(found, self._values[index] + self._loc, x)

    def _look_up(self, x: Any) -> Any:
        index, found = self._nearest(x)
        return np.where(found, self._logs[index], -np.inf)

    def _nearest(self, x: Any) -> tuple[Any, Any]:
        """The index of the value nearest to x, and whether x is that value."""
        if not self.lenient:
            index = np.searchsorted(self.landmarks(), x).clip(max=len(self._values) - 1)
            return index, x == self._values[index] + self._loc
        index = np.searchsorted(self._midpoints, x - self._loc)
        slack = ROUNDING * np.maximum(self._sizes[index], np.abs(self._loc))
        distance = np.abs(x - (self._values[index] + self._loc))
        return index, distance <= np.minimum(slack, self._most_slack[index])


class Lattice(Discrete):
    """A law on the whole numbers, shifted by `loc`."""

    # A first count, and the log-probabilities from it on. A call to SciPy costs far more.
    _table: tuple[float, Array] = (0.0, np.zeros(0))

    def landmarks(self) -> Array:
        if self.classic:
            median = float(self._unshifted.ppf(0.5, **self._shapes))
        else:
            median = float(self.quantile(0.5))
        # A growing window: SciPy's far quantiles of a heavy tail can exhaust the memory.
        reach = 32
        while reach < _MAX_VALUES:
            values = median + np.arange(-reach, reach + 1) + self._loc
            mass = np.exp(self.logpdf(values))
            # SciPy's log-probabilities of large counts are differences of huge numbers.
            if mass.sum() > 1 - 1e-9 - 1e-13 * abs(median) and max(mass[0], mass[-1]) < 1e-18:
                return values[mass > 1e-19]
            reach *= 2
        raise InputError(
            f"A discrete distribution spreads over more than {_MAX_VALUES:,} values. "
            "Truncate it, or use a continuous one."
        )

    def point(self, x: Array) -> Array:
        return self._index(x) + self._loc

    def _look_up(self, x: Any) -> Any:
        index = self._index(x)
        if np.size(index) > 1 and not any(map(np.ndim, self._shapes.values())):
            least, most = float(index.min()), float(index.max())
            if most - least < index.size and (index == np.rint(index)).all():
                first, logs = self._covering(least, most)
                return logs.take((index - first).astype(np.intp))
        return self._unshifted.logpmf(index, **self._shapes)

    def _covering(self, least: float, most: float) -> tuple[float, Array]:
        """A table that holds these counts. A short one is kept, and grows with each new count."""
        first, logs = self._table
        last = first + (len(logs) - 1)
        if first <= least and most <= last:
            return first, logs
        if len(logs) and max(most, last) - min(least, first) < _MAX_REMEMBERED:
            least, most = min(least, first), max(most, last)
        logs = self._unshifted.logpmf(least + np.arange(most - least + 1), **self._shapes)
        if len(logs) <= _MAX_REMEMBERED:
            self._table = least, logs
        return least, logs

    def _index(self, x: Any) -> Any:
        if not self.lenient:
            return x - self._loc
        return whole_if_near(x - self._loc, 1 + np.abs(self._loc))
