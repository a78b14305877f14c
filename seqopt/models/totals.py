"""Models whose LLR depends on the data only through n and the total of the observations.

That is so for i.i.d. data whose LLR is linear in x: Bernoulli, binomial, Poisson, exponential and
Gaussian means, and any other such family. It is found from the densities, not from their names.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.distributions import family_of
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.laws import Gaussian, Law, whole_if_near
from seqopt.models.likelihoods import LINEAR
from seqopt.models.sources import Source

# Stands for the LLR of a value that rules a hypothesis out. No threshold or finite LLR comes near.
_DECISIVE = 1e15
_WHOLE = 1e-6  # of a unit: a count this near to a whole number is one


@dataclass(frozen=True)
class Total:
    """One observation x has the LLR  at_anchor + slope·(x − anchor),  and lies within `support`.

    Discrete observations differ by multiples of `unit`, which is 0 for continuous ones. `normal`
    is H0's mean and standard deviation, if the data are Gaussian.
    """

    anchor: float
    at_anchor: float
    slope: float
    support: tuple[float, float]
    unit: float
    normal: tuple[float, float] | None

    @property
    def decisive(self) -> bool:
        """Whether one of two values rules a hypothesis out."""
        return abs(self.slope) * self.unit > _DECISIVE / 2

    def llr(self, n: Any, total: Any) -> Any:
        excess = total - n * self.anchor
        if self.unit:
            excess = whole_if_near(excess / self.unit, np.abs(total / self.unit) + 1) * self.unit
        if self.decisive:
            return np.where(
                excess == 0, n * self.at_anchor, np.copysign(np.inf, self.slope * excess)
            )
        return n * self.at_anchor + self.slope * excess

    def at(self, n: Any, llr: Any) -> Any:
        """The total of n observations that would have this LLR."""
        return n * self.anchor + (llr - n * self.at_anchor) / self.slope

    def beyond(self, n: Any, llr: Any, side: int) -> Any:
        """The first possible total whose LLR is at least `llr` (side 1), or at most (side −1)."""
        if not self.unit:
            return self.at(n, llr)
        steps = (llr - n * self.at_anchor) / (self.slope * self.unit)
        return n * self.anchor + (np.ceil if side * self.slope > 0 else np.floor)(steps) * self.unit

    def allows(self, n: int, total: float, size: float = 0.0) -> bool:
        """Whether n observations can have this total, a difference of numbers of `size`."""
        slack = _WHOLE * self.unit + LINEAR * (abs(total) + size) * (not self.unit)
        if not n * self.support[0] - slack <= total <= n * self.support[1] + slack:
            return False
        return not self.unit or abs(math.remainder(total - n * self.anchor, self.unit)) <= slack

    def z(self, n: Any, total: Any) -> Any:
        """The standard score of a Gaussian total under H0."""
        mean, sd = self.normal or (math.nan, math.nan)
        return (total - n * mean) / (sd * np.sqrt(n))

    def at_z(self, n: Any, z: Any) -> Any:
        mean, sd = self.normal or (math.nan, math.nan)
        return n * mean + z * sd * np.sqrt(n)


def total_of(model: Hypotheses) -> Total | None:
    if model.carrier is not None or not model.observations.plain:
        return None
    if len(model.sources) > 2:  # the LLR is then that of the family's extremes
        return None if (line := model.line) is None else total_of(model.pair(line.low, line.high))
    h0, h1 = (source.law(None) for source in model.sources)
    if isinstance(h0, Gaussian) and isinstance(h1, Gaussian):
        if h0.sd != h1.sd:
            return None
        middle, slope = (h0.mean + h1.mean) / 2, (h1.mean - h0.mean) / h0.sd**2
        return Total(middle, 0.0, slope, (-math.inf, math.inf), 0.0, (h0.mean, h0.sd))
    x = np.unique(np.concatenate([h0.landmarks(), h1.landmarks()]))
    with np.errstate(all="ignore"):
        llr, weights = h1.log_ratio(h0, x), np.maximum(h0.logpdf(x), h1.logpdf(x))
    x, llr, weights = (values[~np.isnan(llr)] for values in (x, llr, weights))
    finite = np.isfinite(llr)
    if len(x) < 2 or not finite.any() or not (finite.all() or (h0.discrete and len(x) == 2)):
        return None
    anchor = int(np.where(finite, weights, -np.inf).argmax()) if h0.discrete else len(x) // 2
    llr = llr.clip(-_DECISIVE, _DECISIVE)
    slope = float((llr[-1] - llr[0]) / (x[-1] - x[0]))
    misfit = np.abs(llr[anchor] + slope * (x - x[anchor]) - llr)
    if not slope or (finite.all() and misfit.max() > LINEAR * np.abs(llr).max()):
        return None
    unit = _unit(x) if h0.discrete else 0.0
    if unit is None:
        return None
    return Total(float(x[anchor]), float(llr[anchor]), slope, _support(h0, h1, x), unit, None)


def _unit(values: Array) -> float | None:
    """The spacing of a lattice that holds all the values."""
    for unit in float(np.diff(values).min()), 1.0:
        steps = (values - values[0]) / unit
        if np.abs(steps - np.rint(steps)).max() < _WHOLE:
            return unit
    return None


def _support(h0: Law, h1: Law, landmarks: Array) -> tuple[float, float]:
    ends = np.array([getattr(law, "dist").support() for law in (h0, h1)], dtype=float)  # noqa: B009
    return min(ends[:, 0].min(), landmarks[0]).item(), max(ends[:, 1].max(), landmarks[-1]).item()


# Draws the LLRs of groups, given their sizes and the shape of the result.
GroupSampler = Callable[[Any, tuple[int, ...], np.random.Generator], Array]


def group_sampler(model: Hypotheses, source: Source) -> tuple[GroupSampler, int] | None:
    """A way to draw a group's LLR at once, if there is one, and the draws that it is as slow as."""
    if model.carrier is not None or source.start is not None:
        return None
    law, total = source.law(None), total_of(model)
    if law.discrete:
        return _by_counts(model, law)
    if total is None:
        return None
    if isinstance(law, Gaussian) and total.normal:
        return lambda n, shape, rng: total.llr(
            n, rng.normal(n * law.mean, law.sd * np.sqrt(n), shape)
        ), 1
    name, parameters = family_of(source.given_as()) or ("", {})
    a, loc, scale = (parameters.get(*pair) for pair in (("a", 1), ("loc", 0), ("scale", 1)))
    if name in ("expon", "gamma") and total.support[0] <= loc and total.support[1] == math.inf:
        return lambda n, shape, rng: total.llr(n, n * loc + rng.gamma(n * a, scale, shape)), 2
    return None


def _by_counts(model: Hypotheses, law: Law) -> tuple[GroupSampler, int] | None:
    """How often each value comes in a group is multinomial."""
    h0, h1 = (source.law(None) for source in model.sources)
    x = law.landmarks()
    mass = np.exp(law.logpdf(x))
    with np.errstate(all="ignore"):
        mass, llr = mass[mass > 0], h1.log_ratio(h0, x[mass > 0])
    if np.isnan(llr).any():
        return None

    def draw(n: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        left, sums = np.full(shape, n), np.zeros(shape)
        for share, value in zip(mass / mass[::-1].cumsum()[::-1], llr, strict=True):
            count = rng.binomial(left, min(share, 1.0))
            left -= count
            with np.errstate(invalid="ignore"):
                sums += np.where(count > 0, count * value, 0)
        return sums

    return draw, 2 * len(mass)
