"""Narrow peaks in the law of a step, as where a count is observed beside a weak measurement.

A grid that suits the size of a step blurs them, and all such grids blur them alike. So they are
looked for in the law itself. With M(h) the mass within h of an outcome, 2 − M(2h)/M(h) is 0 where
the density is even on the scale h, and 1 in a peak that is far narrower. Its mean is the law's
*roughness* at h.
"""

import math
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array, Pair
from seqopt.discretization.step import Step
from seqopt.runtime.looks import Schedule


@dataclass(frozen=True)
class Peaks:
    """About the sd of the LLR's narrow peaks, or inf if there are none.

    It is `single` in one observation, and `first` at the first look. It has grown to `later` by the
    time that runs end at other looks.
    """

    single: float = math.inf
    first: float = math.inf
    later: float = math.inf

    @classmethod
    def of(cls, step: Step, size: float, limits: Pair, looks: Schedule) -> "Peaks":
        """For observations with this `step` and usual `size`, and thresholds near `limits`."""
        step = step[step.finite]
        moves = step.llr.clip(-tuning.MAX_LLR, tuning.MAX_LLR)
        pace = max(abs(step.mass @ moves), step.mass @ moves**2 / 2, tuning.TINY)
        early = min(min(map(abs, limits)) / pace / tuning.EARLY_END, looks.last or math.inf)
        first, second = (float(looks.n(look)) for look in (1, 2))
        width = peak_width(step, size, max(early, first))
        return cls(width, width * math.sqrt(first), width * math.sqrt(max(early, second)))


def peak_width(step: Step, size: float, count: float = 1) -> float:
    """About the sd of a step's narrow peaks, if they outlast a sum of `count` steps; or else inf.

    The sum is in a peak only if all its steps are. A pole of the density is rough too, but it has
    no width at which that sets in, and does not count.
    """
    scales = np.geomspace(*tuning.PEAK_SCALES)
    roughness = _roughness(step, size * scales)
    heavy = roughness ** max(count, 2) > tuning.PEAK_WEIGHT * np.sqrt(scales)
    if not heavy.any():
        return math.inf
    most, (smaller, share) = roughness[heavy].max(), tuning.POLE_FADING
    onset = scales[roughness >= most / 2].min()
    pole = np.interp(onset / smaller, scales, roughness) > share * most / 2
    if pole and roughness.max() < tuning.POLE_ROUGHNESS:
        return math.inf
    return float(size * onset / tuning.HALF_ROUGH)


def node_gap(step: Step) -> float:
    """The usual distance between the step's quadrature nodes."""
    widths = np.abs(np.diff(step.llr_stretches[:, step.finite & ~step.atomic], axis=0))
    return float(np.median(widths)) if widths.size else 0.0


def _roughness(step: Step, scales: Array) -> Array:
    """That of the step's quadrature nodes. Atoms are no peaks: they are followed exactly."""
    if not (nodes := ~step.atomic & (step.mass > 0)).any():
        return np.zeros(len(scales))
    mass, (begins, ends) = step.mass[nodes], np.sort(step.llr_stretches[:, nodes], axis=0)
    ends = np.maximum(ends, begins + tuning.SAME_LLR)
    order, heights = np.argsort(np.append(begins, ends)), mass / (ends - begins)
    edges, density = np.append(begins, ends)[order], np.append(heights, -heights)[order].cumsum()
    below = np.append(0, (density[:-1].clip(0) * np.diff(edges)).cumsum())
    shares = (np.arange(tuning.PEAK_PROBES) + 0.5) / tuning.PEAK_PROBES
    probes = np.interp(shares * below[-1], below, edges)
    passed = np.interp(probes + np.outer([-2, -1, 1, 2], scales)[..., None], edges, below)
    ratios = (passed[3] - passed[0]) / (passed[2] - passed[1]).clip(tuning.TINY)
    return min(mass.sum(), 1) * (2 - ratios).clip(0, 1).mean(axis=1)
