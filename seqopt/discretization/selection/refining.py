"""How fine a grid is, and what its spacing leaves in the figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import TooLargeError
from seqopt.discretization.selection.grids import Mesh
from seqopt.discretization.selection.outcomes import Steps
from seqopt.discretization.selection.space import Space
from seqopt.runtime.regions import Regions


@dataclass(frozen=True, eq=False)
class Level:
    """A space, and one that is coarser by one refinement, against which its figures are judged."""

    space: Space
    coarser: Space

    @property
    def goal(self) -> float:
        """The relative error at which refinement stops."""
        steps = self.space.steps
        return tuning.SELECTION_GOALS[steps.line is None or bool(steps.single().atomic.any())]

    def error(self, figures: Array, rougher: Array) -> float:
        """The largest relative error of `figures`, given those on the coarser space."""
        steps, ratio = self.space.steps, tuning.REFINEMENT
        change = np.max(np.abs(figures - rougher) / np.maximum(figures, tuning.LEAST_SELECTED))
        if steps.single().atomic.any():  # on atoms, the error falls only as the spacing
            return float(change) / (ratio - 1) + tuning.ATOM_FLOOR
        return float(change) / (ratio**2 - 1) + tuning.SELECTION_FLOORS[steps.line is None]


def rough_spacing(steps: Steps) -> float:
    """The widest spacing at which a grid's figures are of use."""
    spacing = steps.scale(steps.looks.usual) / tuning.ROUGH_DENSITY[steps.line is None]
    return spacing if steps.line else min(spacing, tuning.PLANE_SPACING)


def rough_space(steps: Steps, outer: Regions, least_error: float) -> Space:
    """A grid on which to find a rule's shape."""
    spacing = rough_spacing(steps) * (1 if steps.line else tuning.REFINEMENT)
    return _space(steps, outer, least_error, spacing)


def levels(steps: Steps, outer: Regions, least_error: float) -> Iterator[Level]:
    """Ever finer grids, as long as they fit. The first is as fine as is quick."""
    plane, spacing = steps.line is None, rough_spacing(steps) * tuning.REFINEMENT

    made = partial(_space, steps, outer, least_error)

    coarser = made(spacing)
    # The work grows as the fineness squared.
    quick = (tuning.QUICK_SWEEP[plane] / work_of(coarser)) ** 0.5
    if quick > tuning.REFINEMENT**2:
        quick = min(quick, tuning.MOST_LEAP[plane]) / tuning.REFINEMENT
        coarser = made(spacing := spacing / quick)
    for count in range(tuning.MAX_REFINEMENTS):
        if count and work_of(coarser) * tuning.REFINEMENT**2 > tuning.MAX_SWEEP_WORK:
            return
        try:
            space = made(spacing := spacing / tuning.REFINEMENT)
        except TooLargeError:
            if count:
                return
            raise
        yield Level(space, coarser)
        coarser = space


def work_of(space: Space) -> float:
    """Of one pass through all looks."""
    work = max(space.moves.work, tuning.POINT_WORK * len(space))
    return work * (1 if space.moves.staged else tuning.TYPICAL_ITERATIONS)


def _space(steps: Steps, outer: Regions, least_error: float, spacing: float) -> Space:
    return Space.on_grid(steps, outer, Mesh(spacing, False, tuning.SELECTION_CUT * least_error))
