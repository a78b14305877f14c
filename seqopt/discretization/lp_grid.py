"""The grid of the LP: the user's, or one chosen from the model and the targets."""

import math

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_size, foresee
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Axis, Layers, PlaneAxis
from seqopt.discretization.grid import FixedGrid
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Span, Specification
from seqopt.discretization.user_grid import Grid
from seqopt.models.pairs import is_pair
from seqopt.runtime.plane import Chart


def kernel_of(
    wanted: Specification, span: Span, grid: Grid, bounded: bool = False, general: bool = False
) -> Kernel:
    """If `bounded`, a default grid does not grow with the test's length.

    A `general` solver would take minutes over a lattice that still needs a grid beside it, so it
    gets the grid alone.
    """
    walk = span.walk
    if isinstance(grid.states, np.ndarray) and not walk.states.continuous:
        raise InputError("This model has no continuous state. Leave the grid's states out.")
    fineness, states = tuning.LP_CLOCKED if walk.clock else (1, tuning.LP_STATES)
    # No affordable LP is accurate for so long a test, so a small one gives calibration its start.
    nominal = bounded and walk.states.continuous and not (span.stages or walk.clock)
    nominal = nominal and span.width > tuning.NOMINAL_LP[0] * walk.scale
    states = tuning.NOMINAL_LP[2] if nominal else states
    if walk.states.dimension > 1:
        states = tuning.ROUGH_PLANE if walk.looks.grouped else tuning.LP_PLANE
    if isinstance(grid.states, np.ndarray):
        axis = Axis(grid.states)
        axis = PlaneAxis.of(Chart(), axis, axis) if is_pair(walk.start) else axis
    else:
        axis = walk.states.axis(grid.states or states, order=2)
    layers = Layers(axis, span.clock_axis(fineness, order=2))
    lattice = span.lattice if grid.llr is None else Lattice()
    too_large = len(lattice) > tuning.LP_LATTICE or (general and not lattice.complete)
    if bounded and not span.stages and too_large:
        lattice = Lattice()
    if isinstance(grid.llr, np.ndarray):
        llr = grid.llr
    elif lattice.complete:
        llr = np.array(span.llr)
    elif grid.llr is None and Resolution(span).jumpy:
        llr = Resolution.first(span).even_nodes()
    else:
        count = tuning.NOMINAL_LP[1] if nominal else _default_count(span, len(layers), bounded)
        llr = _llr_nodes(span, grid.llr or count)
    cut = min(tuning.LP_CUT[0], tuning.LP_CUT[1] * min(wanted.targets))
    panels = tuning.LP_PANELS[len(layers) > tuning.FEW_LAYERS]
    space = FixedGrid(walk, layers, span.stages, lattice, llr, 2, panels, cut).space()
    if bounded:
        foresee(tuning.DESIGN_PRODUCTS * space.transitions.work)
    return Kernel.derived(space, cut)


def _llr_nodes(span: Span, count: int) -> Array:
    """Evenly spaced, with a node at 0.

    Where points are cheap, a few wider steps lead further out at each end. They serve users who
    change the LP, and so move its thresholds.
    """
    check_size(count)
    spare = min(count // 8, tuning.SPARE_NODES) if span.plain else 0
    spacing = span.width / (count - 2 * spare - 1)
    nodes = (np.arange(count - 2 * spare) + round(span.llr[0] / spacing)) * spacing
    steps = np.arange(1, spare + 1)

    def beyond(end: float) -> Array:
        reach = max(tuning.SPARE_REACH[0] - abs(end), tuning.SPARE_REACH[1])
        growing = min(span.walk.scale, 1) * reach * (steps / max(spare, 1)) ** 1.5
        return np.maximum(steps * spacing, growing)

    return np.concatenate([nodes[0] - beyond(nodes[0])[::-1], nodes, nodes[-1] + beyond(nodes[-1])])


def _default_count(span: Span, layers: int, bounded: bool) -> int:
    """Sharing adds h²/6 to the variance of each step, so h should be small beside a step."""
    steps = span.width / min(span.walk.scale, 1.0)
    # Without stages a test is calibrated from Wald's thresholds if the LP's are too rough.
    needed = 0 if bounded and not (span.stages or span.walk.clock) else steps
    if span.plain:
        wanted = max(tuning.LP_NODES, tuning.LP_NODES_PER_STEP * steps)
        return int(min(wanted, max(tuning.SMALL_LP // layers, tuning.LEAST_LP_NODES, needed)))
    per_step, per_llr = tuning.LP_DENSITY[bool(span.walk.clock)]
    affordable = tuning.LP_POINTS / (max(span.stages, 1) * layers) if needed else tuning.LP_NODES
    return math.ceil(min(max(per_step * steps, per_llr * span.width), max(affordable, needed))) + 1
