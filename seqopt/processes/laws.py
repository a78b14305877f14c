"""The law of one observation: one interface over SciPy's two kinds of distribution."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError

# Quantiles at these normal scores reach tail masses of 5e-17.
_SCORES = np.linspace(-8.3, 8.3, 65)
_MAX_VALUES = 200_000


class Law:
    """Parameters may be arrays, one entry for each observation."""

    __slots__ = ()
    discrete = False

    def logpdf(self, x: Any) -> Any:
        raise NotImplementedError

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def landmarks(self) -> Array:
        """The values of a discrete law; quantiles and support ends of a continuous one."""
        raise NotImplementedError

    def excludes(self, x: Array) -> Array:
        """Where the density is zero."""
        return np.isneginf(self.logpdf(x))

    def log_ratio(self, other: "Law", x: Any) -> Any:
        """log self(x) / other(x). NaN where both vanish."""
        with np.errstate(all="ignore"):
            return self.logpdf(x) - other.logpdf(x)


class Gaussian(Law):
    """Plain arithmetic, because a SciPy call costs more than a whole update of a monitor."""

    __slots__ = ("mean", "sd")

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean, self.sd = mean, sd

    def logpdf(self, x: Any) -> Any:
        score = (x - self.mean) / self.sd
        return -0.5 * score * score - np.log(self.sd * math.sqrt(2 * math.pi))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.sd, size)

    def landmarks(self) -> Array:
        return self.mean + self.sd * _SCORES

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


class SciPyLaw(Law):
    """Any univariate SciPy distribution, frozen or new style."""

    __slots__ = ("classic", "discrete", "dist")

    def __init__(self, dist: Any) -> None:
        self.dist = dist
        self.classic = hasattr(dist, "ppf")
        if self.classic:
            self.discrete = hasattr(getattr(dist, "dist", dist), "pmf")
        else:
            self.discrete = any(c.__name__ == "DiscreteDistribution" for c in type(dist).__mro__)

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.dist.logpmf(x) if self.discrete else self.dist.logpdf(x)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if self.classic:
            return np.asarray(self.dist.rvs(size=size, random_state=rng), dtype=float)
        shape = () if np.ndim(self.dist.support()[0]) else size
        return np.asarray(self.dist.sample(shape, rng=rng), dtype=float)

    def landmarks(self) -> Array:
        dist = self.dist
        below, above = (dist.ppf, dist.isf) if self.classic else (dist.icdf, dist.iccdf)
        if self.discrete:
            return self._values(float(below(0.5)))
        tails = special.ndtr(_SCORES[_SCORES <= 0])
        with np.errstate(all="ignore"):
            marks = np.concatenate([below(tails), above(tails), dist.support()])
        return marks[np.isfinite(marks)]

    def excludes(self, x: Array) -> Array:
        zero = super().excludes(x)
        if not zero.any():
            return zero
        # Far out in an unbounded tail, a zero is only SciPy's underflow.
        marks, (least, most) = self.landmarks(), self.dist.support()
        below, above = (x < marks.min()) & np.isinf(least), (x > marks.max()) & np.isinf(most)
        return zero & ~below & ~above

    def _values(self, median: float) -> Array:
        if (table := value_table(self.dist)) is not None:
            return table[0]
        # A growing window: SciPy's far quantiles of a heavy tail can exhaust the memory.
        reach = 32
        while reach < _MAX_VALUES:
            values = median + np.arange(-reach, reach + 1)
            mass = np.exp(self.logpdf(values))
            if mass.sum() > 1 - 1e-9 and max(mass[0], mass[-1]) < 1e-18:
                return values[mass > 1e-19]
            reach *= 2
        raise InputError(
            f"A discrete distribution spreads over more than {_MAX_VALUES:,} values. "
            "Truncate it, or use a continuous one."
        )


class Categorical(Law):
    """Row `row` of a transition matrix: a law on 0, 1, …"""

    __slots__ = ("logs", "row")
    discrete = True

    def __init__(self, logs: Array, row: Any) -> None:
        self.logs = logs
        self.row = int(row) if isinstance(row, int | float) else np.asarray(row).astype(np.intp)

    def logpdf(self, x: Any) -> Any:
        count = len(self.logs)
        if type(x) is float and type(self.row) is int:
            return self.logs.item(self.row, int(x)) if 0 <= x < count and x % 1 == 0 else -math.inf
        valid = (x >= 0) & (x < count) & (x == np.floor(x))
        return np.where(valid, self.logs[self.row, np.where(valid, x, 0).astype(np.intp)], -np.inf)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        steps = np.exp(self.logs).cumsum(axis=1)
        steps /= steps[:, -1:]
        return (rng.random(size)[:, None] >= steps[self.row]).sum(axis=1).astype(float)

    def landmarks(self) -> Array:
        return np.arange(len(self.logs), dtype=float)


class Switching(Law):
    """The law of (y, state): the state first, then y from that state's emission."""

    __slots__ = ("emissions", "states")

    def __init__(self, states: Categorical, emissions: list[Law]) -> None:
        self.states, self.emissions = states, emissions

    def logpdf(self, x: Any) -> Any:
        total = self.states.logpdf(x[:, 1])
        for state, emission in enumerate(self.emissions):
            here = np.flatnonzero(x[:, 1] == state)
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
            return total + self.emissions[int(x[1])].log_ratio(other.emissions[int(x[1])], x[0])
        total = self.states.log_ratio(other.states, x[:, 1])
        for state, (mine, theirs) in enumerate(zip(self.emissions, other.emissions, strict=True)):
            here = np.flatnonzero(x[:, 1] == state)
            with np.errstate(invalid="ignore"):
                total[here] += mine.log_ratio(theirs, x[here, 0])
        return total


def is_distribution(value: Any) -> bool:
    if isinstance(value, type):
        return False
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return hasattr(value, "xk") or isinstance(value, stats.rv_histogram)
    classic = all(hasattr(value, name) for name in ("ppf", "rvs", "support"))
    return classic or all(hasattr(value, name) for name in ("icdf", "sample", "support"))


def value_table(dist: Any) -> tuple[Array, Array] | None:
    """Values and probabilities, if `dist` came from `rv_discrete(values=…)`."""
    family = getattr(dist, "dist", dist)
    if not hasattr(family, "xk"):
        return None
    return np.asarray(family.xk, dtype=float) + (dist.support()[0] - family.xk[0]), family.pk


def family_of(dist: Any) -> tuple[str, dict[str, Any]] | None:
    """The name in scipy.stats and the parameters that rebuild `dist`, if there are such."""
    if hasattr(dist, "dist"):
        family: Any = dist.dist
        name = str(family.name)
        if getattr(stats, name, None).__class__ is not dist.dist.__class__:
            return None
        shapes = (family.shapes or "").replace(",", " ").split()
        return name, dict(zip([*shapes, "loc", "scale"], dist.args, strict=False)) | dist.kwds
    for name, parameters in NEW_STYLE.items():
        if isinstance(dist, getattr(stats, name, ())):
            return name, {key: getattr(dist, key) for key in parameters}
    return None


NEW_STYLE = {
    "Normal": ("mu", "sigma"),
    "Uniform": ("a", "b"),
    "Logistic": (),
    "Binomial": ("n", "p"),
}


def law_of(dist: Any) -> Law:
    name, parameters = family_of(dist) or ("", {})
    if name not in ("norm", "Normal"):
        return SciPyLaw(dist)
    mean = parameters.get("loc", parameters.get("mu", 0.0))
    sd = parameters.get("scale", parameters.get("sigma", 1.0))
    if not np.all(np.asarray(sd) > 0):
        return SciPyLaw(dist)  # gives NaN, which callers report
    return Gaussian(*(np.asarray(v, dtype=float) if np.ndim(v) else float(v) for v in (mean, sd)))


def checked_law(name: str, dist: Any) -> Law:
    """The law of `dist`, which must be one valid univariate distribution."""
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete) and not is_distribution(dist):
        raise InputError(
            f"{name} is the family {dist.name}, not a distribution. "
            f"Call it with its parameters: {dist.name}(…)."
        )
    if not is_distribution(dist):
        raise InputError(
            f"{name} must be a univariate SciPy distribution such as norm(0, 1), not {shown(dist)}."
        )
    parameters = (family_of(dist) or ("", {}))[1]
    try:
        with np.errstate(all="ignore"):
            ends = np.array(dist.support(), dtype=float)
            valid = all(np.isfinite(value).all() for value in parameters.values())
    except (TypeError, ValueError, OverflowError):
        ends, valid = np.zeros(2), False
    if ends.shape != (2,):
        raise InputError(f"{name} has array parameters. Give one number for each parameter.")
    if not valid or np.isnan(ends).any():
        raise InputError(
            f"{name} has invalid parameters {shown(parameters)}. They must be finite, a scale "
            "(sigma) greater than 0, and a probability between 0 and 1."
        )
    return law_of(dist)
