"""The sum of independent steps, by convolution on an even grid. Heavy atoms are kept apart.

A transform blurs whatever is 10¹⁵ times lighter than the peak, and that is where the other
hypothesis may have its mass. So the sum is taken under both, as f0 and f1, and blended:
f0 = (f0 + f1)/(1 + e^LLR).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import expit

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array, Pair
from seqopt.base.errors import AccuracyError
from seqopt.discretization.axes import Axis
from seqopt.discretization.powers import Law, Sum, SumGrid, even_shares, power
from seqopt.discretization.step import Step

Addends = Sequence[tuple[Step, int]]  # each step, and how often it is added


def total(addends: Sequence[tuple[Law, int]], then: Callable[[Law, Law], Law]) -> Law:
    """The law of the sum. Adding halves keeps most of the partial sums small."""
    if len(addends) == 1:
        return power(*addends[0], then)
    middle = len(addends) // 2
    return then(total(addends[:middle], then), total(addends[middle:], then))


def paired(first: Step, second: Step) -> Step:
    """Each outcome of the first, with all of the second in their order."""
    spend(tuning.LANDING_WORK * len(first) * len(second) + 10 * tuning.CALL_OVERHEAD)
    return Step(
        np.outer(first.mass, second.mass).ravel(),
        np.add.outer(first.llr, second.llr).ravel(),
        np.add.outer(first.clock, second.clock).ravel(),
        np.zeros(len(first) * len(second)),
        np.outer(first.atomic, second.atomic).ravel(),
    )


def weights(step: Step, tilt: int) -> Array:
    """Each outcome's mass, or that times e^(tilt·LLR) if it is more."""
    return np.maximum(step.mass, _tilted(step, tilt).mass)


def variance(step: Step) -> float:
    """That of the LLR's bulk, whatever its rare large values."""
    shares = step.mass / max(step.mass.sum(), tuning.TINY)
    llr = step.llr.clip(-tuning.INFINITE_LLR, tuning.INFINITE_LLR)
    return float(shares @ np.abs(llr - shares @ llr) / tuning.MEAN_OVER_SD) ** 2


@dataclass(frozen=True, eq=False)
class Convolved:
    """A sum's heavy atoms, and on a grid the `rest`: f0 + f1 of it, unless `tilt` is 0."""

    atoms: Step
    rest: Sum
    grid: SumGrid
    tilt: int

    @classmethod
    def of(
        cls, addends: Addends, tilt: int, reach: float, panels: int, clock: bool, peak: float
    ) -> "Convolved":
        """As fine as a quadrature with so many `panels`, for LLRs within `reach` of 0.

        Mass times e^(tilt·LLR) is that under the other hypothesis; or `tilt` is 0. `peak` is the
        width of the sum's narrow peaks.
        """
        addends = [(_within_reach(step, tilt, reach), count) for step, count in addends]
        adder = _Adder(_grid(addends, reach, panels, clock, peak), tilt)
        whole = total([(adder.part(step), count) for step, count in addends], adder.then)
        return cls(whole.atoms, reduce(Sum.plus, whole.rests), adder.grid, tilt)

    def halved(self) -> "Convolved | None":
        """The same on half the spacing, if the density is so smooth that interpolation gives it.

        This, like `grain`, is for a sum without a clock.
        """
        mass = np.pad(self.rest.mass.ravel(), tuning.GROUP_ORDER)
        if np.abs(np.diff(mass, tuning.GROUP_ORDER)).max() > tuning.SMOOTH_SUM * mass.max():
            return None
        middles = np.convolve(mass, even_shares(np.array([0.5]))[1][0])[tuning.GROUP_ORDER // 2 :]
        mass = np.column_stack([mass, middles[: len(mass)]]).reshape(1, 1, 1, -1) / 2
        rest = replace(self.rest, mass=mass, first=2 * (self.rest.first - [0, tuning.GROUP_ORDER]))
        grid = replace(self.grid, spacing=self.grid.spacing / 2)
        return replace(self, rest=grid.trimmed(rest, mass.max()), grid=grid)

    def grain(self, limits: Pair) -> float:
        """By what share a figure may be off where a first step's atoms lie beside a threshold.

        The grid blurs the atoms, so half a node's mass may be on the wrong side. A threshold s lies
        within an overshoot of its limit, and is passed at once or with chance e^(−s − overshoot).
        """
        mass = self.rest.mass.ravel()
        llr = (self.rest.first[1] + np.arange(len(mass))) * self.grid.spacing
        sd = math.sqrt(variance(Step.atoms(mass * expit(-self.tilt * llr), llr)))
        overshoot, shares = sd * tuning.OVERSHOOTS / 2, [0.0]
        for side, limit in zip((-1, 1), limits, strict=True):
            outward = (side * llr)[::side]
            own = mass[::side] * (expit(-outward) if self.tilt else 1)  # for which this side errs
            later = np.exp(-outward.clip(0) - overshoot)
            chances = np.maximum(own[::-1].cumsum()[::-1], later).clip(tuning.LEAST_FIGURE)
            inside = side * limit - outward
            near = (inside > -tuning.PILOT_MARGIN) & (inside < tuning.PILOT_MARGIN + overshoot)
            shares.append((own / chances)[near].max(initial=0) / 2)
        return float(max(shares))

    def step(self) -> Step:
        """With a clock, some masses are negative, as a group's are."""
        step = self.grid.outcomes(self.rest, 0, atomic=False)
        if self.tilt:
            step = replace(step, mass=step.mass * expit(-self.tilt * step.llr))
        step = step[step.mass != 0]
        if self.grid.clocks is None and len(step):
            step = _positive(step, self.grid.spacing)
        return Step.joined([self.atoms, step])


def _tilted(step: Step, tilt: int) -> Step:
    return replace(step, mass=step.weighted(tilt * step.llr, most=0)) if tilt else step


def _within_reach(step: Step, tilt: int, reach: float) -> Step:
    """What lies beyond is moved onto the reach, with its mass under the hypothesis it favours."""
    step, ticks = step[weights(step, tilt) > tuning.FAINT_FACTOR], tuning.LONGEST_TICK
    llr = step.llr.clip(-reach, reach)
    mass = step.weighted((tilt * (step.llr - llr)).clip(0))
    return replace(step, mass=mass, llr=llr, clock=step.clock.clip(-ticks, ticks))


def _grid(addends: Addends, reach: float, panels: int, clocked: bool, peak: float) -> SumGrid:
    def spread(steps: Addends) -> tuple[float, float]:
        """The sum's sd, and about how far it ranges. The hypotheses lie some sd² apart."""
        sd = math.sqrt(sum(count * variance(step) for step, count in steps))
        widest = max(float(np.ptp(np.append(step.llr, 0))) for step, _ in steps)
        extent = min(tuning.GROUP_RANGE * sd + sd**2 + widest, 2 * reach)
        return sd if sd > tuning.SAME_LLR else 1.0, extent

    sd, extent = spread(addends)
    body = min(sd, tuning.GROUP_SPACING)
    most = tuning.SUM_NODES[clocked] * math.sqrt(panels / len(addends))
    # A far tail may make the grid coarser than is wanted, but not too coarse for the bulk.
    density = tuning.SUM_DENSITY[clocked] * (math.sqrt(panels) if clocked else panels)
    spacing = max(body / density, extent / most)
    spacing = min(spacing, body / tuning.LEAST_SUM_DENSITY)
    if peak < math.inf and not clocked:
        extent = min(extent, sum(n * float(np.ptp(np.append(s.llr, 0))) for s, n in addends))
        spacing = min(spacing, max(peak / density, extent / most / tuning.PEAK_SUM_NODES))
    clocks, entries = None, extent / spacing
    if clocked:
        sd, extent = spread([(replace(step, llr=step.clock), count) for step, count in addends])
        tick = min(sd, tuning.CLOCK_SPACING[1]) / panels**0.25
        tick = max(tick, min(extent / tuning.MAX_SUM_TICKS, tuning.CLOCK_SPACING[0]))
        clocks = Axis(np.arange(tuning.GROUP_ORDER) * tick, tuning.GROUP_ORDER)
        entries *= 1 + extent / tick
    check_size(entries, tuning.MAX_ENTRIES // 4, "entries for the LLR of one vector")
    return SumGrid(Axis(), spacing, (tuning.LONGEST_TICK, reach), 0.0, clocks)


@dataclass(frozen=True, eq=False)
class _Part:
    """A partial sum: its heavy atoms, and the rest under each tilt."""

    atoms: Step
    rests: list[Sum]


@dataclass(frozen=True)
class _Adder:
    grid: SumGrid
    tilt: int

    def part(self, step: Step) -> _Part:
        weight, heavy = weights(step, self.tilt) * step.atomic, np.zeros(len(step), bool)
        heavy[np.argsort(-weight)[: tuning.HEAVY_ATOMS[0]]] = True
        heavy &= weight > tuning.HEAVY_ATOMS[1]
        return _Part(step[heavy], self._spread(step[~heavy]))

    def then(self, first: _Part, second: _Part) -> _Part:
        rests = list(map(self._convolve, self._whole(first), self._whole(second)))
        if not (len(first.atoms) and len(second.atoms)):
            return _Part(first.atoms[:0], rests)
        # The atoms' own sums take the place of their smeared image.
        images = map(self._convolve, self._spread(first.atoms), self._spread(second.atoms))
        sums = paired(first.atoms, second.atoms).merged()
        pairs = self.part(_within_reach(sums, self.tilt, self.grid.reach[1]))
        rests = [
            self.grid.trimmed(rest.plus(image, -1).plus(light), rest.mass.max())
            for rest, image, light in zip(rests, images, pairs.rests, strict=True)
        ]
        return _Part(pairs.atoms, rests)

    def _convolve(self, first: Sum, second: Sum) -> Sum:
        law = self.grid.then(first, second)
        return self.grid.trimmed(law, law.mass.max())

    def _whole(self, part: _Part) -> list[Sum]:
        if not len(part.atoms):
            return part.rests
        return list(map(Sum.plus, part.rests, self._spread(part.atoms)))

    def _spread(self, step: Step) -> list[Sum]:
        return [self.grid.spread([_tilted(step, tilt)]) for tilt in dict.fromkeys((0, self.tilt))]


def _positive(step: Step, spacing: float) -> Step:
    """The same mass and mean, without the negative masses that sharing leaves beside a jump.

    Such a node is pooled with its heavier neighbour, until the pool has its mean within it.
    """
    mass, moment, left, right = step.mass, step.mass * step.llr, step.llr, step.llr
    for _ in range(tuning.MAX_POOLINGS):
        sound = (moment > mass * (left - spacing)) & (moment < mass * (right + spacing))
        if sound.all() or len(mass) == 1:
            break
        sizes = np.pad(np.abs(mass), 1, constant_values=-1)
        upward = sizes[2:] > sizes[:-2]
        joins = (~sound & upward)[:-1] | (~sound & ~upward)[1:]
        firsts, lasts = (np.flatnonzero(np.insert(~joins, at, True)) for at in (0, len(joins)))
        mass, moment = np.add.reduceat(mass, firsts), np.add.reduceat(moment, firsts)
        left, right = left[firsts], right[lasts]
    else:
        raise AccuracyError("The law of the LLR has too sharp a shape for its grid. Use simulate.")
    llr, mass = moment[mass > 0] / mass[mass > 0], mass[mass > 0]
    order, zeros = np.argsort(llr, kind="stable"), np.zeros(len(mass))
    return Step(mass[order], llr[order], zeros, zeros, zeros > 0)
