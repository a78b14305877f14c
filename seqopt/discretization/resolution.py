"""Which state space serves a span, and how fine it is.

| walk | state space |
|---|---|
| atoms, few enough points | the complete lattice |
| no atoms to speak of, and no stages | a graded mesh, made for each rule |
| other | the heaviest lattice points, and an even grid |
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.discretization.axes import Layers
from seqopt.discretization.graded import graded_space
from seqopt.discretization.grid import FixedGrid
from seqopt.discretization.narrow import node_gap
from seqopt.discretization.space import StateSpace
from seqopt.discretization.span import Span
from seqopt.runtime.rule import Rule


@dataclass(frozen=True, eq=False)
class Resolution:
    """Each axis has nodes in proportion to its fineness. The constants are in `base.tuning`."""

    span: Span
    llr: float = 1.0
    state: float = 1.0
    clock: float = 1.0
    across: float = 1.0  # a state's second number

    @classmethod
    def first(cls, span: Span) -> "Resolution":
        """Where refinement starts.

        An axis has a least number of nodes. One that is down to it would look the same when made
        coarser, and so seem to have no error.
        """
        first = cls._affordable(span)
        for axis in first.axes[1:]:
            finer = (first.scaled(axis, tuning.REFINEMENT**k) for k in range(tuning.MAX_LIFTS))
            first = next((each for each in finer if _can_coarsen(each, axis)), first)
        return first

    @classmethod
    def _affordable(cls, span: Span) -> "Resolution":
        """The usual fineness, or as much of it as fits."""
        usual = cls(span, *tuning.CLOCKED_FINENESS) if span.walk.clock else cls(span)
        if usual.grouped_plane:
            usual = cls(span, *tuning.GROUPED_PLANE)
        elif span.walk.states.lumpy and span.stages:
            usual = cls(span, state=tuning.LUMPY_STATE)
        if usual.few_looks:
            return cls(span, tuning.FEW_LOOKS[1])
        if usual.exact or usual.graded or (load := usual.load()) <= 1:
            return usual
        fineness = load ** (-1 / len(usual.axes))
        least = load * tuning.LEAST_FINENESS[usual.jumpy] ** len(usual.axes)
        check_size(least * tuning.MAX_WORKING_POINTS, tuning.MAX_WORKING_POINTS)
        return cls(span, **{axis: getattr(usual, axis) * fineness for axis in usual.axes})

    def __str__(self) -> str:
        return ", ".join(f"{axis} {getattr(self, axis):.2g}" for axis in self.axes)

    @property
    def axes(self) -> list[str]:
        """Those that can be refined."""
        walk = self.span.walk
        states = ["state"] * walk.states.continuous + ["across"] * (walk.states.dimension > 1)
        return ["llr", *states] + ["clock"] * bool(walk.clock)

    @property
    def intricate(self) -> bool:
        return self.span.walk.states.intricate

    @property
    def grouped_plane(self) -> bool:
        return self.span.walk.looks.grouped and self.span.walk.states.dimension > 1

    @property
    def exact(self) -> bool:
        return self.span.lattice.complete

    @cached_property
    def atom(self) -> float:
        """The largest step that has positive probability worth the name, or 0."""
        atoms = self.span.walk.atoms
        return float(np.abs(atoms.llr[atoms.mass > tuning.LIGHT_ATOM]).max(initial=0))

    @property
    def graded(self) -> bool:
        span = self.span
        # Past this width the drift ends a test, whose length then grows only in proportion.
        width = span.width if span.plain else min(span.width, tuning.DRIFTING_WIDTH)
        long = math.sqrt(span.width * width) > tuning.LONG_TEST[not span.plain] * span.walk.scale
        long &= not self.intricate  # whose mesh could not be factored
        long &= span.walk.peaks.later > span.walk.scale or span.walk.scale < tuning.SMALL_ATOM
        return long and not span.stages and self.atom < tuning.SMALL_ATOM and not self.exact

    @property
    def creeping(self) -> bool:
        """Whether the walk takes one tiny step between rare jumps, and so hardly has a lattice."""
        atoms = self.span.walk.atoms
        sizes = np.abs(atoms.llr[atoms.mass > tuning.DOMINANT_ATOM])
        return bool(((sizes > tuning.SAME_LLR) & (sizes < tuning.SMALL_ATOM)).any())

    @property
    def jumpy(self) -> bool:
        """Whether the figures jump as a threshold moves, too much for Newton's method."""
        walk, fine = self.span.walk, self.graded or self.creeping
        return walk.discrete and not walk.clock and (self.exact or not fine)

    @property
    def smooth(self) -> bool:
        """Whether the figures converge at a high order."""
        return not self.atom

    @property
    def few_looks(self) -> bool:
        """Whether the test has so few thresholds that each is worth finding to four digits."""
        span = self.span
        if not (span.stages and span.walk.looks.grouped and self.smooth and self.axes == ["llr"]):
            return False
        return Resolution(span).load() * tuning.MAX_WORKING_POINTS <= tuning.FEW_LOOKS[0]

    @property
    def goal(self) -> float:
        """The relative error at which refinement stops."""
        walk = self.span.walk
        if self.intricate:
            return tuning.GOALS["intricate"]
        if walk.clock and (walk.states.continuous or self.span.stages or not self.smooth):
            return tuning.GOALS["clock and more"]
        dominant = walk.atoms.mass.max(initial=0) > tuning.DOMINANT_ATOM
        if walk.clock or walk.discrete or dominant or self.span.resonance:
            return tuning.GOALS["clock" if walk.clock else "discrete"]
        if walk.states.continuous:
            return tuning.GOALS["state in groups" if walk.looks.grouped else "state"]
        easy = self.span.plain and self.smooth and self.llr < tuning.EASY_FINENESS
        return tuning.GOALS["plain" if easy else "other"]

    @property
    def tolerance(self) -> float:
        """How near to its targets a rule is brought."""
        goal = tuning.GOALS["plain"] if self.span.plain and self.smooth else self.goal
        return max(goal, self.floor) * tuning.TARGET_SHARE

    def aim(self, targets: Array, miss: float) -> Array:
        """Where to steer errors that may end a `miss` away. With atoms, a design promises errors at
        or below the targets."""
        atoms = not self.smooth or self.span.walk.only_step is not None
        return targets * (1 - miss) if atoms else targets

    @property
    def residual(self) -> float:
        """That to which a rule's equations are solved. A long test amplifies it."""
        length = 1 + (self.span.width / self.span.walk.spread) ** 2 / tuning.STEPS_PER_SQUARE
        return max(0 if self.exact else self.tolerance / length, tuning.LINEAR_TOLERANCE)

    @property
    def floor(self) -> float:
        """The error that refinement does not show, as all resolutions share it."""
        if self.intricate:
            return tuning.PLANE_FLOOR
        if self.graded and not self.smooth:
            return self.atom / 2  # a threshold is uncertain by half a step of a lattice
        if self.span.walk.discrete:
            lumpy = not self.exact and self.span.walk.large_groups
            return tuning.LARGE_GROUP_FLOOR if lumpy else tuning.DISCRETE_FLOOR
        if self.span.walk.grainy:
            return self.span.walk.grain
        if self.span.walk.states.continuous:
            return tuning.STATE_FLOOR
        tilt_known = self.span.walk.driver in self.span.walk.model.sources
        return tuning.TILT_FLOOR if self.graded and not tilt_known else tuning.LEAST_ERROR

    @property
    def blur(self) -> float:
        """The error of an even grid on a walk that stays near a lattice."""
        resonance, even = self.span.resonance, self.jumpy or self.span.walk.grainy
        return resonance.missed(self._aligned(self._spacing())) if resonance and even else 0

    @property
    def stepwise(self) -> bool:
        """Whether narrow peaks make the figures a staircase in the thresholds."""
        walk = self.span.walk
        return walk.peaks.later < tuning.STEEP_PEAK * walk.scale and not self.graded

    def approach(self) -> list["Resolution"]:
        """Coarser ones, each twice as fine as the last, from one that hardly shows a peak."""
        count = math.floor(math.log2(self.span.walk.scale / self._spacing())) - 1
        return [self.scaled("llr", 0.5**power) for power in range(count, 0, -1)]

    @property
    def blurring(self) -> float:
        """The spacing that blurs the LLR's narrow peaks, or 0 if there are none or they show."""
        peaks = self.span.walk.peaks
        if peaks.single == math.inf or self.graded:
            return 0.0
        gap, cell = node_gap(self.grid.opening.step), self._spacing() * (self.span.stages != 1)
        return max(gap * (2 * gap > peaks.first), cell * (cell > peaks.later))

    @property
    def panels(self) -> int:
        few, many = tuning.PANELS[self.span.walk.looks.grouped]
        panels = few * self.llr**2 if len(self.layers) <= tuning.FEW_LAYERS else many * self.llr
        least = tuning.ROUGH_PANELS if len(self.span.walk.atoms) else 1  # fewer would miss atoms
        return math.ceil(np.clip(panels, least, self.most_panels))

    @property
    def most_panels(self) -> int:
        """A single look has only its table to pay for, unless peaks have made that large."""
        single = self.span.stages == 1 and len(self.layers) == 1
        cheap = single and self.span.walk.peaks.single == math.inf
        return tuning.MAX_SUM_PANELS if cheap else tuning.MAX_PANELS

    @cached_property
    def layers(self) -> Layers:
        states = self.span.walk.states.fold() if self.span.folded else self.span.walk.states
        cells = max(math.ceil(states.cells * self.state), tuning.LEAST_CELLS)
        across = max(math.ceil(tuning.PLANE_CELLS[1] * self.across), tuning.PLANE_ORDER - 1)
        axis = states.axis(cells + 1, tuning.STATE_ORDER, across + 1)
        return Layers(axis, self.span.clock_axis(self.clock, tuning.CLOCK_ORDER))

    def space(self, rule: Rule) -> StateSpace:
        if not self.graded:
            return self.grid
        density = tuning.MESH_DENSITY[not self.span.plain] * self.llr
        return graded_space(self.span.walk, self.layers, rule, density, self.panels)

    def within(self, rule: Rule) -> Rule:
        """The rule with its thresholds moved inside the space's ends, where it has any."""
        least, most = (-tuning.MAX_LLR, tuning.MAX_LLR) if self.graded else self.span.llr
        least, most = least + 10 * tuning.CLEARANCE, most - 10 * tuning.CLEARANCE
        inside = least <= rule.lower.min() and rule.upper.max() <= most
        return rule if inside else rule.clipped(least, most)  # its figures may be known already

    def scaled(self, axis: str, factor: float) -> "Resolution":
        return replace(self, **{axis: getattr(self, axis) * factor})

    def finer(self, axis: str, space: StateSpace, error: float) -> "Resolution | None":
        """A finer resolution along `axis`, unless `space` shows it to cost more than `error` is
        worth."""
        factor, moves = tuning.REFINEMENT, space.transitions
        finer, urgent = self.scaled(axis, factor), error > tuning.URGENT_ERROR
        lavish = urgent or self.span.plain
        # More nodes make longer rows too, unless the steps are a few atoms or a transform is used.
        transformed = self.intricate or moves.work < moves.nonzeros / 10
        short = axis == "llr" and (self.span.walk.discrete or transformed)
        growth = factor ** (1 if short else 2)
        if self.graded:
            fits = len(space) * factor <= tuning.MAX_MESH_POINTS[lavish]
        else:
            most = tuning.MAX_SWEEP_WORK if self.span.stages else tuning.MAX_PRODUCT_WORK[lavish]
            most = tuning.MAX_PLANE_WORK if self.intricate and not self.span.stages else most
            fits = finer.load() <= 1 and moves.work * growth <= most
            fits &= bool(urgent or self.span.stages or len(space) * factor <= tuning.USUAL_POINTS)
        return finer if fits and not (self.exact or self.grouped_plane) else None

    def even_nodes(self, spacing: float | None = None) -> Array:
        """Multiples of the spacing, with room at each end for nodes that stop."""
        spacing, (least, most) = self._aligned(spacing or self._spacing()), self.span.llr
        return np.arange(math.floor(least / spacing) - 2, math.ceil(most / spacing) + 3) * spacing

    @cached_property
    def grid(self) -> StateSpace:
        """The space for every rule: the lattice, and an even grid unless that is complete."""
        # On atoms three nodes gain no order, and can oscillate, unless a clock evens them out.
        span, walk = self.span, self.span.walk
        order = 2 if (walk.discrete or walk.states.lumpy) and not walk.clock else 3
        llr = np.array(span.llr) if self.exact else self.even_nodes()
        return FixedGrid(
            span.walk, self.layers, span.stages, span.lattice, llr, order, self.panels
        ).space()

    def _spacing(self) -> float:
        walk, span = self.span.walk, self.span
        kind = "smooth" if self.smooth else "discrete" if walk.discrete else "mixed"
        if self.intricate:
            kind = "plane" if walk.states.dimension > 1 else "filter"
        elif not self.smooth and not span.plain:
            kind += ", clock" if walk.discrete and walk.clock else ", staged"
        elif walk.states.continuous and not (span.stages or walk.clock):
            kind += ", state"
        parts, cap = tuning.GRID_SPACING[kind]
        most = tuning.MOST_NODES.get(kind, tuning.MAX_LLR_NODES)
        size = walk.scale if self.smooth else walk.spread
        spacing = max(min(size / parts, cap), span.width / most)
        return min(spacing, self._peak_spacing(parts)) / self.llr

    def _peak_spacing(self, parts: float) -> float:
        """So many `parts` to a narrow peak, as far as they fit. No grid judges a single look."""
        span, peak = self.span, self.span.walk.peaks.later
        if span.stages == 1 or peak == math.inf:
            return math.inf
        rows = max(span.stages, 1) * len(self.layers)
        least = span.width * rows / tuning.PEAK_POINTS[span.stages > 0]
        return max(least, peak / parts if peak >= least else tuning.FINE_UNIT)

    def _aligned(self, spacing: float) -> float:
        """A spacing near this one by which the likeliest atom moves from node to node."""
        walk = self.span.walk
        if walk.only_step is not None:
            likeliest = abs(walk.only_step)
        elif not self.smooth and len(atoms := walk.atoms[np.abs(walk.atoms.llr) > spacing]):
            likeliest = abs(atoms.llr[atoms.mass.argmax()])
        else:
            return spacing
        return likeliest / round(likeliest / spacing) if likeliest > spacing else spacing

    def load(self) -> float:
        """The even grid's points, as a multiple of the most that are affordable."""
        nodes = self.span.width / self._spacing() + 5
        most = tuning.MAX_WORKING_POINTS / (tuning.PLANE_GRIDS if self.intricate else 1)
        return nodes * len(self.layers) * max(self.span.stages, 1) / most


def _can_coarsen(resolution: Resolution, axis: str) -> bool:
    return len(resolution.scaled(axis, 1 / tuning.REFINEMENT).layers) < len(resolution.layers)
