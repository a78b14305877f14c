"""The ends of a support, where a density may vanish or have a pole, and the LLR there.

Floats cannot resolve a pole: beta(0.1, 0.1) has 1.2% of its mass so near 1 that it is observed as
1.0. So the end stands for its *cell*, the numbers that round to it, and the density there is the
cell's probability per unit of length. In the *zone* of the next few thousand floats, where the
rounding of (x − loc)/scale spoils SciPy's density, the density is the power law c·d^(a−1) of the
distance d that gives the zone its true probability.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

ZONE_FLOATS = 2**16
# Stands in for the spacing of floats at 0, where x/scale must not underflow.
_LEAST_SPACING = 1e-300
# A cell that is likelier than this under both laws is an outcome with an LLR of its own.
_NEGLIGIBLE = 1e-9
# A limit is read at the first of these distances at which neither density underflows, and no
# nearer than this many floats, so that rounding moves a log-density by under 1e-6.
_DISTANCES = (1e-290, 1e-100, 1e-30, 1e-12, 1e-7, 1e-4)
_LIMIT_FLOATS = 2**22
# An LLR that changes by more than this as the distance doubles has no finite limit.
_DIVERGENCE = 3e-5


class End:
    """One side of `point`: the right if `side` is 1, the left if it is −1.

    `logpdf` is the law's plain log-density, and `tail(x)` its probability between `point` and x.
    """

    def __init__(
        self, point: Any, side: int, logpdf: Callable[[Any], Any], tail: Callable[[Any], Any]
    ) -> None:
        self.point, self.side, self._logpdf, self._tail = point, side, logpdf, tail
        with np.errstate(all="ignore"):  # some ends of an array of laws may be infinite
            spacing = np.maximum(np.abs(np.nextafter(point, side * np.inf) - point), _LEAST_SPACING)
            # The same on both sides, so that their cells make one quadrature node.
            self.cell_width = np.maximum(np.spacing(np.abs(point)), _LEAST_SPACING)
        self.spacing = spacing if np.ndim(spacing) else float(spacing)
        self.reach = ZONE_FLOATS * self.spacing

    @property
    def has_pole(self) -> bool:
        return bool(np.any(self._power_law[0]))

    def in_zone(self, x: Any) -> Any:
        distance = (x - self.point) * self.side
        return (distance >= 0) & (distance < self.reach)

    def logpdf(self, x: Any) -> Any:
        """The log-density in the zone of a pole, and NaN elsewhere."""
        pole, power, log_mass = self._power_law
        distance = (x - self.point) * self.side
        density = log_mass + np.log(power / distance) + power * np.log(distance / self.reach)
        cell = log_mass - power * math.log(2 * ZONE_FLOATS) - np.log(self.cell_width)
        logs = np.where(distance < self.spacing / 2, cell, density)
        return np.where(pole & self.in_zone(x), logs, np.nan)

    @cached_property
    def _power_law(self) -> tuple[Any, Any, Any]:
        """Whether there is a pole, its power a, and the log of the zone's probability."""
        with np.errstate(all="ignore"):
            outer, middle, inner = (
                self._logpdf(self.point + self.side * self.reach / ratio) for ratio in (1, 16, 256)
            )
            rise, next_rise = (middle - outer) / math.log(16), (inner - middle) / math.log(16)
            # A pole rises alike at every scale, which a steep but bounded density does not.
            pole = (rise > 1e-3) & (rise < 1) & (np.abs(next_rise - rise) < 0.05 * rise)
            if not np.any(pole):
                return pole, 1.0, 0.0
            log_height = outer + np.log(self.reach)
            power = np.exp(log_height - np.log(self._tail(self.point + self.side * self.reach)))
            # A distribution function that cancels, or comes from numerical integration, is of no
            # use so near a pole. The slope of the density then gives the power.
            sound = (np.abs(power / (1 - rise) - 1) < 0.05) & (np.exp(log_height) > _NEGLIGIBLE)
            power = np.where(sound, power, 1 - rise)
            return pole, power, log_height - np.log(power)


class _Density(Protocol):
    @property
    def ends(self) -> Any: ...

    def logpdf(self, x: Any) -> Any: ...

    def plain_logpdf(self, x: Any) -> Any: ...


def ratio_at_ends(top: _Density, bottom: _Density, x: Any, ratio: Any) -> Any:
    """`ratio`, which is log top(x)/bottom(x), corrected where x is an end of either law.

    There it is the ratio of the plain densities, or its limit if both are 0 or both infinite. But
    if both laws really give observations in the end's cell, it stays the ratio of the cell's
    probabilities. The two agree whenever the limit is finite.
    """
    for law, other in (top, bottom), (bottom, top):
        for end in law.ends:
            here = x == end.point
            if here is False or not np.any(here):
                continue
            if not end.has_pole and not np.any(here & np.isnan(ratio)):
                continue
            least = np.minimum(top.logpdf(end.point), bottom.logpdf(end.point))
            here = here & ~(np.exp(least) * end.cell_width > _NEGLIGIBLE)
            if not np.any(here):
                continue
            value = top.plain_logpdf(end.point) - bottom.plain_logpdf(end.point)
            if np.any(np.isnan(value)) and any(np.any(end.point == e.point) for e in other.ends):
                value = np.where(np.isnan(value), _limit(top, bottom, end), value)
            ratio = np.where(here & ~np.isnan(value), value, ratio)
    return ratio


def _limit(top: _Density, bottom: _Density, end: End) -> Any:
    """The limit of the LLR at `end`, from a fit of r + b·d + c·log d at three distances d."""
    limit: Any = np.nan
    for distance in _DISTANCES:
        step = end.side * np.maximum(distance, _LIMIT_FLOATS * end.spacing)
        ratios = []
        for x in end.point + step, end.point + 2 * step, end.point + 4 * step:
            mine, theirs = top.plain_logpdf(x), bottom.plain_logpdf(x)
            ratios.append(np.where(_precise(mine) & _precise(theirs), mine - theirs, np.nan))
        linear = ratios[2] - 2 * ratios[1] + ratios[0]
        logarithmic = ratios[1] - ratios[0] - linear
        diverges = np.abs(logarithmic) > _DIVERGENCE
        found = np.where(diverges, np.copysign(np.inf, ratios[0] - ratios[1]), ratios[0] - linear)
        limit = np.where(np.isnan(limit), found, limit)
        if not np.isnan(limit).any():
            break
    return limit


def _precise(logs: Any) -> Any:
    """Whether a log-density is neither huge nor perhaps the log of a subnormal float."""
    return (np.abs(logs) < 1e6) & ((logs > -708) | (logs < -746))
