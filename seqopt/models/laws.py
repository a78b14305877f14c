"""The law of one observation: the interface, and the laws that need no SciPy object."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.ends import End, ratio_at_ends

# Quantiles at these normal scores reach tail masses of 5e-17.
SCORES = np.linspace(-8.3, 8.3, 65)
# Numbers this close, relative to their size, differ by rounding: twelve digits agree.
ROUNDING = 1e-12
# Nor may they differ by more than this share of the gap between two values of a law.
GAP_SHARE = 1e-3

# For each value in one observation, the labels that it takes, or None for a number.
Columns = tuple[tuple[str, ...] | None, ...]


class Law:
    """Parameters may be arrays, one entry for each observation, except in `landmarks`."""

    __slots__ = ()
    discrete = False
    smooth = False  # the density is known to have no jump, kink, pole or hidden peak
    period: Any = None  # the length of one turn, for a law on the circle
    ends: Sequence[End] = ()  # where the density may vanish or have a pole
    vector = False  # an observation is a row of an array, or alone a tuple

    @property
    def columns(self) -> Columns:
        return (None,)

    @property
    def kinds(self) -> tuple[str, ...]:
        """What each value in one observation is. Only laws of the same kinds can be compared."""
        return ("label" if self.columns[0] else "discrete" if self.discrete else "continuous",)

    def logpdf(self, x: Any) -> Any:
        """The log-density, or the log-probability of a value. It is finite at a pole: see `End`."""
        raise NotImplementedError

    def plain_logpdf(self, x: Any) -> Any:
        """The same, with no special treatment of poles."""
        return self.logpdf(x)

    def cdf(self, x: Any) -> Any:
        """The distribution function of a continuous law, or NaN. It may be slow and rough."""
        return math.nan

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def landmarks(self) -> Array:
        """Finite points that say where the mass is, in no order and perhaps with repeats.

        A discrete law gives its values, but for tails of negligible mass. A continuous law gives
        its quantiles at `SCORES` and its known break points: the ends of its support and the
        edges of a histogram. A mixture gives those of each component, and a law on the circle
        covers one turn. Between landmarks, a density may still have jumps that nobody declared.
        """
        raise NotImplementedError

    def centre(self) -> Any:
        """The middle of a continuous law's support, or its median if that is unbounded."""
        raise NotImplementedError

    def point(self, x: Array) -> Array:
        """For a discrete law: x, moved onto the law's own value where only rounding parts them."""
        return x

    def literal(self) -> "Law":
        """This law taking observations as they are: see the module `literal`."""
        return self

    def excludes(self, x: Array) -> Array:
        """Where the density is zero."""
        return np.isneginf(self.logpdf(x))

    def log_ratio(self, other: "Law", x: Any) -> Any:
        """log self(x) / other(x). NaN where both vanish, but its limit at an end of both."""
        if (self.period is None) != (other.period is None):
            circle, line = (other, self) if self.period is None else (self, other)
            x = circle.within_turn(x, line.centre())
        with np.errstate(all="ignore"):
            ratio = self.unguarded_logpdf(x) - other.unguarded_logpdf(x)
            return ratio_at_ends(self, other, x, ratio) if self.ends or other.ends else ratio

    def unguarded_logpdf(self, x: Any) -> Any:
        """`logpdf` where NumPy's warnings are off already. Turning them off slows a monitor."""
        return self.logpdf(x)

    def within_turn(self, x: Any, centre: Any) -> Any:
        """For a law on the circle: the angle x, written within half a turn of `centre`."""
        return x - self.period * np.rint((x - centre) / self.period)


def whole_if_near(x: Any, size: Any = 1.0) -> Any:
    """x, or the whole number from which only rounding parts it, in arithmetic of this `size`."""
    whole = np.rint(x)
    slack = np.minimum(ROUNDING * np.maximum(np.abs(whole), size), GAP_SHARE)
    return np.where(np.abs(x - whole) <= slack, whole, x)


class Gaussian(Law):
    """Plain arithmetic, because a SciPy call costs more than a whole update of a monitor."""

    __slots__ = ("mean", "sd")
    smooth = True

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean, self.sd = mean, sd

    def logpdf(self, x: Any) -> Any:
        score = (x - self.mean) / self.sd
        return -0.5 * score * score - np.log(self.sd * math.sqrt(2 * math.pi))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.mean + self.sd * rng.standard_normal(size)  # `normal` is slow on arrays

    def landmarks(self) -> Array:
        return self.mean + self.sd * SCORES

    def centre(self) -> Any:
        return self.mean

    def log_ratio(self, other: Law, x: Any) -> Any:
        if type(other) is not Gaussian or type(self.sd) is not float or type(other.sd) is not float:
            return super().log_ratio(other, x)
        # Factored, so that a far outlier does not cancel two huge squares.
        shift, offset = (self.mean - other.mean) / self.sd, x - other.mean
        if self.sd == other.sd:
            return (offset / self.sd - 0.5 * shift) * shift
        difference = offset * (1 / other.sd - 1 / self.sd) + shift
        total = offset * (1 / other.sd + 1 / self.sd) - shift
        return 0.5 * difference * total + math.log(other.sd / self.sd)


class Transition(Law):
    """Row `row` of a transition matrix: a law on 0, 1, …"""

    __slots__ = ("logs", "row")
    discrete = True

    def __init__(self, logs: Array, row: Any) -> None:
        self.logs = logs
        self.row = int(row) if isinstance(row, int | float) else np.asarray(row).astype(np.intp)

    def logpdf(self, x: Any) -> Any:
        count = len(self.logs)
        if type(x) is float and type(self.row) is int:
            if not x.is_integer() and not (x := float(whole_if_near(x))).is_integer():
                return -math.inf
            return self.logs.item(self.row, int(x)) if 0 <= x < count else -math.inf
        x = whole_if_near(x)
        valid = (x >= 0) & (x < count) & (x == np.floor(x))
        return np.where(valid, self.logs[self.row, np.where(valid, x, 0).astype(np.intp)], -np.inf)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        steps = np.exp(self.logs).cumsum(axis=1)
        steps /= steps[:, -1:]
        return (rng.random(size)[:, None] >= steps[self.row]).sum(axis=1).astype(float)

    def landmarks(self) -> Array:
        return np.arange(len(self.logs), dtype=float)

    def point(self, x: Array) -> Array:
        return whole_if_near(x)

    def log_ratio(self, other: Law, x: Any) -> Any:
        if type(x) is float and type(other) is Transition and type(self.row) is int:
            return self.logpdf(x) - other.logpdf(x)  # plain floats, which raise no warning
        return super().log_ratio(other, x)


class Switching(Law):
    """The law of (y, state): the state first, then y from that state's emission."""

    __slots__ = ("emissions", "states")
    vector = True

    def __init__(self, states: Transition, emissions: list[Law]) -> None:
        self.states, self.emissions = states, emissions

    @property
    def columns(self) -> Columns:
        return None, None

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(f"{emission.kinds[0]} in a state" for emission in self.emissions)

    def logpdf(self, x: Any) -> Any:
        total, states = self.states.logpdf(x[:, 1]), np.rint(x[:, 1])
        for state, emission in enumerate(self.emissions):
            here = np.flatnonzero(states == state)
            total[here] += emission.logpdf(x[here, 0])
        return total

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        x = np.empty((size, 2))
        x[:, 1] = self.states.sample(size, rng)
        for state, emission in enumerate(self.emissions):
            here = np.flatnonzero(x[:, 1] == state)
            x[here, 0] = emission.sample(here.size, rng)
        return x

    def log_ratio(self, other: Law, x: Any) -> Any:
        if not isinstance(other, Switching):
            return super().log_ratio(other, x)
        if type(x) is tuple:
            total = self.states.logpdf(x[1]) - other.states.logpdf(x[1])
            if total != total:
                return total
            state = int(x[1] + 0.5)
            return total + self.emissions[state].log_ratio(other.emissions[state], x[0])
        total, states = self.states.log_ratio(other.states, x[:, 1]), np.rint(x[:, 1])
        for state, (mine, theirs) in enumerate(zip(self.emissions, other.emissions, strict=True)):
            here = np.flatnonzero(states == state)
            with np.errstate(invalid="ignore"):
                total[here] += mine.log_ratio(theirs, x[here, 0])
        return total
