"""When a test may stop: after every observation, or only at its looks."""

import numbers
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError

MAX_OBSERVATIONS = 10**12  # counts, and totals of counts, stay exact as floats
MAX_N = 2**62  # of a count that is only compared with the looks, and so need only fit an int64
MAX_LISTED = 100_000
_SPELLED_OUT = 10  # looks that fit a line of a report
_ROUNDING = 1e-9  # of a look that was computed, as 0.1 * 3 * 100 is


@dataclass(frozen=True, kw_only=True)
class Looks:
    """A pattern of looks. A look is a moment at which a test may stop.

    The arguments combine with each other, and with a horizon.

    Parameters
    ----------
    every : int, optional
        The number of observations from one look to the next.
    first : int, optional
        The observation at which the first look is taken, and so the smallest sample.
    count : int, optional
        The number of looks. Without `every`, they cut the longest run into near-equal groups, so
        they need `inflation` or a horizon.
    inflation : float, optional
        The longest run, as a multiple of the smallest fixed sample that meets the error targets.
        It is rounded down.

    Examples
    --------
    >>> import seqopt
    >>> looks = seqopt.Looks(first=12, every=5, count=3)
    >>> seqopt.Test(seqopt.examples.iid(), -2, 2, looks=looks).looks
    (12, 17, 22)
    """

    every: int | None = None
    first: int | None = None
    count: int | None = None
    inflation: float | None = None

    def __post_init__(self) -> None:
        limits = {"every": MAX_OBSERVATIONS, "first": MAX_OBSERVATIONS, "count": MAX_LISTED}
        for name, most in limits.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.whole(name, as_int(value), 1, most))
        if self.inflation is not None:
            object.__setattr__(self, "inflation", checks.positive("inflation", self.inflation))

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return f"Looks({', '.join(f'{k}={v!r}' for k, v in values.items() if v is not None)})"


@dataclass(frozen=True)
class Schedule:
    """Looks at the `listed` n, then one `every` so many observations, up to one at `last`.

    Looks count from 1. The observations between two looks are a *group*.
    """

    listed: tuple[int, ...] = (1,)
    every: int = 1
    last: int | None = None

    @classmethod
    def of(cls, looks: Any, last: int | None = None) -> "Schedule":
        """From a user's `looks`. `last` ends them early, as a horizon or an inflation does."""
        if not isinstance(looks, Looks):
            listed = _listed(looks)
            return cls(listed, 1, listed[-1]).ending(last)
        every = looks.every or 1
        first = looks.first or every
        if looks.count is None:
            return cls((first,), every).ending(last)
        if looks.every is not None:
            return cls((first,), every, first + (looks.count - 1) * every).ending(last)
        if last is None:
            raise InputError(
                f"{looks} does not say how far the looks go. Add every, inflation or a horizon."
            )
        return cls(_near_equal(looks, last), 1, last).ending(last)

    def __post_init__(self) -> None:
        if self.last is not None and not self.listed[-1] <= self.last <= MAX_OBSERVATIONS:
            raise InputError(
                f"The last look must lie from {self.listed[-1]:,} to {MAX_OBSERVATIONS:.0e}, "
                f"not at {self.last:,.15g}."
            )

    def ending(self, last: int | None) -> "Schedule":
        """The looks before `last`, then one at `last`; unless they end by then."""
        if last is None or (self.last is not None and self.last <= last):
            return self
        if last < self.listed[0]:
            raise InputError(
                f"The first look, at {self.listed[0]:,}, comes after the longest run allowed, "
                f"{last:,}. Look earlier, or allow a longer run."
            )
        if last < self.listed[-1]:
            return Schedule((*(n for n in self.listed if n < last), last), 1, last)
        return Schedule(self.listed, self.every, last)

    def moved(self, last: int | None) -> "Schedule":
        """With the last look at a later n. Without one, the looks are as even as they can be."""
        if last is None:
            return Schedule(self.listed[:1], self.usual)
        if self.last == self.listed[-1]:
            return Schedule((*self.listed[:-1], last), 1, last)
        return Schedule(self.listed, self.every, last)

    @cached_property
    def count(self) -> int | None:
        """The number of looks, if they end."""
        if self.last is None:
            return None
        return len(self.listed) - (self.listed[-1] - self.last) // self.every

    @cached_property
    def grouped(self) -> bool:
        """Whether some observation has no look."""
        return self.sizes != (1,)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The sizes that groups have, in increasing order."""
        return tuple(sorted({self.listed[0], *self._later_sizes}))

    @property
    def even(self) -> bool:
        """Whether all groups after the first have one size."""
        return len(self._later_sizes) < 2

    @cached_property
    def usual(self) -> int:
        """The smallest group after the first. It sets the scale on which figures vary."""
        return min(self._later_sizes, default=self.listed[0])

    def n(self, look: Any) -> Any:
        """The observations taken by each look; 0 for look 0."""
        listed = np.minimum(look, len(self.listed))
        n = self._table[listed] + (look - listed) * np.int64(self.every)
        return n if self.last is None else np.minimum(n, self.last)

    def n_until(self, count: int) -> Array:
        """The observations taken by each of the first `count` looks."""
        return self.n(np.arange(1, count + 1))

    def size(self, look: Any) -> Any:
        """The size of the group that ends at each look. Past the last look, that one's."""
        look = look if self.count is None else np.minimum(look, self.count)
        return self.n(look) - self.n(look - 1)

    def taken(self, n: Any) -> Any:
        """The number of looks up to and including each n."""
        looks = np.searchsorted(self._table, n, "right") - 1
        looks = looks + np.maximum(n - self.listed[-1], 0) // self.every
        return looks if self.last is None else np.where(n >= self.last, self.count or 0, looks)

    def has(self, n: Any) -> Any:
        """Whether each n is a look."""
        return (self.n(self.taken(n)) == n) & (n > 0)

    def after(self, n: int) -> int:
        """The first look after n, or the last look if there is none."""
        return int(self.n(self.taken(n) + 1))

    def given_as(self) -> "tuple[int, ...] | Looks | None":
        """A value for `looks` that means this schedule."""
        if self.count is not None:
            return tuple(self.n_until(self.count).tolist())
        return Looks(every=self.every, first=self.listed[0]) if self.grouped else None

    def __str__(self) -> str:
        if self.count is not None and self.count <= _SPELLED_OUT:
            return ", ".join(map(str, self.n_until(self.count)))
        return "{}, {}, {}, …".format(*self.n_until(3)) + f", {self.last}" * bool(self.last)

    @cached_property
    def _table(self) -> Array:
        return np.array([0, *self.listed], np.int64)

    @cached_property
    def _later_sizes(self) -> set[int]:
        looks = np.append(np.arange(2, len(self.listed) + 2), self.count or 2)
        return set(self.size(looks).tolist()) if self.count != 1 else set()


EVERY_OBSERVATION = Schedule()


def _listed(looks: Any) -> tuple[int, ...]:
    if isinstance(looks, str | bytes | dict) or not np.iterable(looks):
        raise InputError(
            "looks must be a list of sample sizes such as [10, 25, 50], or a pattern such as "
            f"Looks(every=5) or Looks(count=5, inflation=1.1); got {shown(looks)}."
        )
    listed = [as_int(n) for n in islice(looks, MAX_LISTED + 1)]
    if not 0 < len(listed) <= MAX_LISTED:
        raise InputError(f"List from 1 to {MAX_LISTED:,} looks, or give a pattern with Looks(…).")
    for before, n in zip([0, *listed], listed, strict=False):
        if type(n) is not int or n <= before:
            place = f"follows {before}" if before else "comes first"
            raise InputError(
                "looks must be increasing whole numbers, each the count of all observations so "
                f"far, but {shown(n)} {place}."
            )
    return tuple(listed)


def _near_equal(looks: Looks, last: int) -> tuple[int, ...]:
    """`looks.count` looks up to `last`. Groups differ by at most one, but for a given first."""
    begin, groups = looks.first or 0, (looks.count or 1) - (looks.first is not None)
    if not (0 < groups <= last - begin or (groups, begin) == (0, last)):
        raise InputError(
            f"{looks} does not fit a longest run of {last:,} observations. Change the count or the "
            "first look, or allow a longer run."
        )
    ends = (begin + (2 * k * (last - begin) + groups) // (2 * groups) for k in range(1, groups + 1))
    return (begin, *ends) if begin else tuple(ends)


def as_int(value: Any) -> Any:
    """A whole number as an int, also if it was computed in floats. Anything else as it is."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value
        if abs(number) <= MAX_OBSERVATIONS and abs(number - round(number)) < _ROUNDING:
            return int(round(number))  # noqa: RUF046 (NumPy's round may give a float)
    return value
