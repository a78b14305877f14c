"""SciPy's continuous distributions: on the line, mixed, and on the circle."""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from seqopt.base.checks import Array
from seqopt.models.ends import End
from seqopt.models.laws import SCORES, Law
from seqopt.models.scipy_law import SciPyLaw, parameters_of, plain_numbers


class Continuous(SciPyLaw):
    """A law on the line, which may have a pole at an end of its support or at `loc`."""

    def __init__(self, dist: Any, lenient: bool = True) -> None:
        super().__init__(dist, lenient)
        with np.errstate(all="ignore"):
            self._least, self._most = map(plain_numbers, dist.support())
        self.ends = self._find_ends()

    def plain_logpdf(self, x: Any) -> Any:
        return self.dist.logpdf(x)

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.unguarded_logpdf(x)

    def unguarded_logpdf(self, x: Any) -> Any:
        logs = self.dist.logpdf(x)
        failed = logs != logs
        if (failed.any() if isinstance(failed, np.ndarray) else failed) and self._is_one_law():
            # Formulas give ∞ − ∞ or 0·∞ far out, where the density has long underflowed.
            logs = np.where(failed & self._in_far_tail(x), -np.inf, logs)
        beside = None  # the density by the poles, if x is near any
        for end in self.ends:
            near = end.in_zone(x)
            if near is not False and np.any(near) and end.has_pole:
                beside = end.logpdf(x) if beside is None else _sum(beside, end.logpdf(x))
        return logs if beside is None else np.where(np.isnan(beside), logs, beside)

    def cdf(self, x: Any) -> Any:
        return self.dist.cdf(x)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        draws = super().sample(size, rng)
        # NumPy cannot draw with some infinite parameters, as in t(inf).
        return self.quantile(rng.random(size)) if np.isnan(draws).any() else draws

    def landmarks(self) -> Array:
        return self._landmarks

    def centre(self) -> Any:
        return self._centre

    @cached_property
    def _centre(self) -> Any:
        middle = (self._least + self._most) / 2
        return middle if np.isfinite(middle).all() else self.quantile(0.5)

    @cached_property
    def _landmarks(self) -> Array:
        above = self.dist.isf if self.classic else self.dist.iccdf
        tails = special.ndtr(SCORES[SCORES <= 0])
        with np.errstate(all="ignore"):
            quantiles = np.concatenate([self.quantile(tails), above(tails)])
        marks = np.concatenate([quantiles, [self._least, self._most], self._bin_edges()])
        return marks[np.isfinite(marks)]

    def _bin_edges(self) -> Array:
        # SciPy has no public way to a histogram's edges. Without them, quadrature would search.
        edges = getattr(getattr(self.dist, "dist", self.dist), "_hbins", ())
        given = parameters_of(self.dist)
        return np.asarray(edges, dtype=float) * given.get("scale", 1) + given.get("loc", 0)

    def _is_one_law(self) -> bool:
        """Whether the parameters are single numbers, and valid."""
        return type(self._least) is float and self._least < self._most

    def _find_ends(self) -> list[End]:
        sides = [(self._least, 1, self.cdf), (self._most, -1, self._survival)]
        if getattr(getattr(self.dist, "dist", None), "name", "") in ("dgamma", "dweibull"):
            loc = plain_numbers(parameters_of(self.dist).get("loc", 0))
            sides = [(loc, 1, self._from_median), (loc, -1, self._from_median)]
        return [
            End(point, side, self.plain_logpdf, tail)
            for point, side, tail in sides
            if (math.isfinite(point) if type(point) is float else np.isfinite(point).any())
        ]

    def _survival(self, x: Any) -> Any:
        return self.dist.sf(x) if self.classic else self.dist.ccdf(x)

    def _from_median(self, x: Any) -> Any:
        return np.abs(self.cdf(x) - 0.5)


def _sum(first: Any, second: Any) -> Any:
    """The log of the sum of two densities, where NaN stands for none."""
    either = np.fmax(first, second)
    return np.where(np.isnan(first + second), either, np.logaddexp(first, second))


class Laplace(Continuous):
    """SciPy takes the log of this density, which underflows where the LLR is still moderate."""

    def __init__(self, dist: Any) -> None:
        super().__init__(dist)
        given = {"loc": 0, "scale": 1} | parameters_of(dist)
        self.loc, self.scale = plain_numbers(given["loc"]), plain_numbers(given["scale"])

    def unguarded_logpdf(self, x: Any) -> Any:
        return -abs(x - self.loc) / self.scale - np.log(2 * self.scale)

    def log_ratio(self, other: Law, x: Any) -> Any:
        if isinstance(other, Laplace) and np.all(self.scale == other.scale):
            # The LLR is constant beyond both centres, so an outlier need not cancel.
            x = np.minimum(
                np.maximum(x, np.minimum(self.loc, other.loc)), np.maximum(self.loc, other.loc)
            )
        return super().log_ratio(other, x)

    def literal(self) -> Law:
        return Continuous(self.dist, lenient=False)


class Mixture(Continuous):
    """`scipy.stats.Mixture`, through its components, so that none is too light to be seen."""

    def __init__(self, dist: Any, components: list[Law]) -> None:
        pairs = zip(dist.weights, components, strict=True)
        self._parts = [(math.log(weight), law) for weight, law in pairs if weight > 0]
        super().__init__(dist)

    def unguarded_logpdf(self, x: Any) -> Any:
        return reduce(np.logaddexp, (weight + law.logpdf(x) for weight, law in self._parts))

    def landmarks(self) -> Array:
        return np.concatenate([law.landmarks() for _, law in self._parts])

    def _find_ends(self) -> list[End]:
        return [end for _, law in self._parts for end in law.ends]


class VonMises(SciPyLaw):
    """A law on the circle. Its density repeats along the line, and integrates to 1 over a turn."""

    def __init__(self, dist: Any, lenient: bool = True) -> None:
        super().__init__(dist, lenient)
        given = {"loc": 0, "scale": 1} | parameters_of(dist)
        self._kappa, self.loc, self.scale = (
            plain_numbers(given[name]) for name in ("kappa", "loc", "scale")
        )
        self.period = 2 * math.pi * self.scale

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.dist.logpdf(x)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        # SciPy would wrap the draws at ±π, whatever the scale.
        angles = self.loc + self.scale * rng.vonmises(0.0, self._kappa, size)
        return np.mod(angles + self.period / 2, self.period) - self.period / 2

    def landmarks(self) -> Array:
        # The density falls as a normal one does in the score 2√κ·sin(angle/2).
        sines = SCORES / max(2 * math.sqrt(self._kappa), SCORES[-1])
        angles = np.concatenate([2 * np.arcsin(sines), np.linspace(-math.pi, math.pi, 17)])
        return self.loc + self.scale * angles

    def literal(self) -> Law:
        return VonMises(self.dist, lenient=False)

    def within_turn(self, x: Any, centre: Any) -> Any:
        return super().within_turn(x, centre) if self.lenient else x

    def excludes(self, x: Array) -> Array:
        return np.zeros(np.shape(x), bool)
