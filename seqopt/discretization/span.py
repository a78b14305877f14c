"""What a discretisation must cover, chosen from the model and the targets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import checks, tuning
from seqopt.base.checks import Pair
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Axis
from seqopt.discretization.counts import Counts
from seqopt.discretization.lattice import Lattice, lattice_of
from seqopt.discretization.resonance import Resonance
from seqopt.discretization.walk import DesignWalk, Walk
from seqopt.models.hypotheses import Measure, as_measure, as_pair
from seqopt.runtime.looks import EVERY_OBSERVATION, Schedule
from seqopt.runtime.rule import wald_thresholds


@dataclass(frozen=True, eq=False)
class Span:
    """The ranges of the LLR and the clock, and the number of stages, or 0 if time plays no part.

    `folded` says that the walk and all rules are even in the state, so that half the axis will do.
    """

    walk: Walk
    llr: Pair
    clocks: Pair = (0.0, 0.0)
    stages: int = 0
    folded: bool = False

    @property
    def width(self) -> float:
        return self.llr[1] - self.llr[0]

    @property
    def plain(self) -> bool:
        """Whether the LLR is the only continuous axis, and time plays no part."""
        return not (self.stages or self.walk.states.continuous or self.walk.clock)

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_of(self.walk, self.llr, self.clocks, self.stages)

    @cached_property
    def resonance(self) -> Resonance | None:
        """What a grid can miss of discrete data, where the lattice is not complete."""
        walk = self.walk
        countable = (walk.discrete or walk.grainy) and len(walk.atoms)
        if not countable or walk.clock or self.lattice.complete:
            return None
        return Resonance.of(walk, min(self.width, walk.limits[1] - walk.limits[0]))

    @cached_property
    def counts(self) -> Counts | None:
        """Set if runs are worth following beside the grid. A last stage evens out no jump."""
        resonant = self.resonance and (self.stages or len(self.resonance.frequencies))
        return Counts.of(self.walk, self.stages) if resonant else None

    def widened(self, margin: float) -> "Span":
        least, most = self.llr[0] - margin, self.llr[1] + margin
        return replace(self, llr=(max(least, -tuning.MAX_LLR), min(most, tuning.MAX_LLR)))

    def clock_axis(self, fineness: float, order: int) -> Axis:
        """Order 2 keeps the mass under P, as the LP needs in order to stay a lower bound."""
        if not self.walk.clock:
            return Axis()
        step = self.walk.typical
        usual = math.sqrt(step.mass @ step.clock.clip(-tuning.LARGE_STEP, tuning.LARGE_STEP) ** 2)
        cells = (self.clocks[1] - self.clocks[0]) / np.clip(usual, *tuning.CLOCK_SPACING)
        count = max(math.ceil(min(cells, tuning.MAX_CLOCK_CELLS) * fineness), 3) + 1
        # Most runs end in the lower half of the way from 0 to the top, and far fewer go below 0.
        centre = width = tuning.CLOCK_CENTRE * max(self.clocks[1], -self.clocks[0] / 2)
        first, last = np.arcsinh((np.array(self.clocks) - centre) / width)
        nodes = centre + width * np.sinh(np.linspace(first, last, count))
        nodes[[0, -1]] = self.clocks
        return Axis(nodes, order, np.exp if order == 2 else np.asarray)


@dataclass(frozen=True)
class Specification:
    """What a user asks of a design, checked. `horizon` counts looks.

    `delay` is the most that a stop waits for a look, where seqopt has chosen to look less often.
    """

    walk: DesignWalk
    targets: Pair
    horizon: int | None
    delay: int = 0

    @classmethod
    def of(cls, model: Any, alpha: Any, beta: Any, under: Any, horizon: Any) -> "Specification":
        alpha, beta = checks.targets(alpha, beta)
        if horizon is not None:
            horizon = checks.whole("horizon", horizon, 1, checks.MAX_HORIZON)
        measure = as_measure("h0" if under is None else under, as_pair(model, "discretize"))
        limits = math.log(beta) - tuning.PILOT_MARGIN, tuning.PILOT_MARGIN - math.log(alpha)
        walk = DesignWalk(model, measure, limits)
        if walk.spread < tuning.LEAST_STEP and walk.typical.finite.all():
            raise InputError(
                f"One observation moves the LLR by only {walk.spread:.1g}, so a test would run too "
                "long for its figures to survive rounding. Use hypotheses further apart, or take "
                "the sum of many observations as one."
            )
        return cls(walk, (alpha, beta), horizon)

    def with_looks(self, looks: Schedule) -> "Specification":
        """The same targets with other looks, whose last one is the horizon."""
        walk = self.walk.with_looks(looks if looks.grouped else EVERY_OBSERVATION)
        return replace(self, walk=walk, horizon=looks.count)

    def plainer(self, drop_clock: bool) -> Iterator["Specification"]:
        """What to design in place of a test that no affordable grid serves, the best first."""
        walk, stages = self.walk, self.span().stages
        length = stages or bool(walk.clock) * walk.longest(walk.limits)
        second_axis = stages > 0 and (walk.states.continuous or bool(walk.clock))
        every = math.ceil(length / tuning.FEWER_LOOKS[second_axis])
        # With three axes, groups cost more than they save.
        three_axes = walk.states.intricate or (walk.states.continuous and walk.clock)
        if every > 1 and not (walk.looks.grouped or three_axes):
            yield self._looking(every)
            if walk.discrete and every < tuning.SMALL_GROUP:
                yield self._looking(tuning.SMALL_GROUP)
        if drop_clock and walk.clock and not walk.beyond:
            steady = DesignWalk(walk.model, walk.measure, walk.limits, steady=True)
            yield replace(self, walk=steady.with_looks(walk.looks))

    def _looking(self, every: int) -> "Specification":
        return replace(self.with_looks(Schedule((every,), every, self.longest)), delay=every - 1)

    def under(self, measure: Measure) -> "Specification":
        """The same design, for the run length under another measure."""
        walk = DesignWalk(self.walk.model, measure, self.walk.limits)
        return replace(self, walk=walk.with_looks(self.walk.looks))

    @property
    def longest(self) -> int | None:
        """The horizon in observations."""
        return None if self.horizon is None else int(self.walk.looks.n(self.horizon))

    def ending_at(self, n: int | None) -> "Specification":
        """The same design with its last look moved to n, or with looks that never end."""
        return self.with_looks(self.walk.looks.moved(n))

    def span(self, widenings: int = 0) -> Span:
        """Wald's thresholds and a margin, which is wide where the optimal ones can pass them."""
        walk, depths = self.walk, -np.log(self.targets)
        llr = self._llr_range(widenings + walk.beyond)  # whose thresholds move outwards with n
        # A generous bound on log λ: nothing goes on where one observation costs more than λ.
        ceiling = math.log(np.dot(tuning.PRICE_BOUND, [1, walk.scale**-2])) + 2 * widenings
        ceiling += float(np.dot([1 - walk.kappa, walk.kappa], depths)) - math.log(walk.rarest)
        stages = 0
        if self.horizon is not None or walk.pace is not None:
            narrow = self._narrow_region()
            region = narrow or (-depths[1], depths[0])
            enough = walk.longest(region) * tuning.STAGE_GROWTH**widenings
            if walk.pace and walk.pace > 0:
                most = (
                    enough if narrow else walk.longest(llr) * tuning.STAGE_GROWTH ** (1 + widenings)
                )
                enough = min(walk.looks.taken(int(min(ceiling / walk.pace, 1e15))) + 2, most)
            stages = int(min(self.horizon or math.inf, enough, 1e9))
        return Span(walk, llr, (walk.clock_floor(), ceiling) if walk.clock else (0.0, 0.0), stages)

    def _llr_range(self, widenings: int) -> Pair:
        walk, (alpha, beta) = self.walk, self.targets
        ends = np.log([beta, 1 / alpha])
        if walk.states.continuous or walk.clock:
            kind = "plane" if walk.states.dimension > 1 else "state"
            margin = tuning.MARGINS["clock" if walk.clock else kind]
        elif self.horizon or walk.pace is not None or len(walk.states.typical) > 1:
            margin = tuning.MARGINS["horizon" if self.horizon and walk.pace is None else "varying"]
        else:
            margin = tuning.MARGINS["constant"]
            if alpha + beta < 1:  # Wald's bounds are far too wide where the targets nearly sum to 1
                wald = np.array(wald_thresholds(alpha, beta))
                # With one threshold a whole step away, gambler's ruin puts the other this far.
                room = np.ptp(wald) + bool(len(walk.atoms)) * walk.spread / np.array([beta, alpha])
                ends = ends.clip(*(wald + room * np.array([-1, 1])))
                margin = min(margin, np.ptp(wald) + tuning.MARGIN_STEPS * walk.spread)
            if walk.discrete:  # every point of a lattice costs, and constant thresholds stay within
                margin = min(margin, tuning.MARGIN_STEPS * walk.spread)
        margin += tuning.MARGINS["widening"] * widenings
        if walk.measure.third is not None:  # a Kiefer–Weiss region starts out far wider than Wald's
            ends *= tuning.KIEFER_WEISS_REACH
        ends = ends * (1 + tuning.REACH_GROWTH * widenings) + [-margin, margin]
        if (self.horizon or walk.pace is not None) and (narrow := self._narrow_region()):
            room = tuning.MARGIN_STEPS * walk.spread * np.array([-1, 1])
            ends = ends.clip(*(1 + widenings) ** 2 * tuning.NARROW_REACH * (narrow + room))
        return max(float(ends[0]), -tuning.MAX_LLR), min(float(ends[1]), tuning.MAX_LLR)

    def _narrow_region(self) -> Pair | None:
        """A little more than Wald's region, where the targets so nearly sum to 1 that it is far
        narrower than their logarithms suggest."""
        walk, (lower, upper) = self.walk, wald_thresholds(*self.targets)
        usual = walk.beyond or walk.states.continuous or walk.clock
        if usual or not 0 < upper - lower < tuning.NARROW_REGION:
            return None
        return tuning.KIEFER_WEISS_REACH * lower, tuning.KIEFER_WEISS_REACH * upper
