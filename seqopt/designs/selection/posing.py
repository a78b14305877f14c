"""The LP of a design among three or more hypotheses, as a `StoppingBlock`."""

import math
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array, Progress, quiet
from seqopt.base.errors import InputError
from seqopt.designs.selection.wanted import Wanted
from seqopt.discretization.selection.grids import Mesh
from seqopt.discretization.selection.lattice import complete_lattice
from seqopt.discretization.selection.plane import PlaneGrid
from seqopt.discretization.selection.refining import rough_spacing
from seqopt.discretization.selection.space import Space
from seqopt.discretization.user_grid import Grid
from seqopt.lp.block import MAX_PYOMO_NONZEROS, StoppingBlock
from seqopt.lp.posed import Posed
from seqopt.solvers.backend import Request
from seqopt.solvers.runner import solve_posed
from seqopt.solvers.solution import Solution
from seqopt.stopping import NamedProblem


def exact_space(wanted: Wanted, widenings: int = 0) -> Space | None:
    """The complete lattice, if there is one."""
    if not wanted.steps.discrete:
        return None
    lattice = complete_lattice(wanted.steps, wanted.outer(widenings, True), wanted.targets.min())
    return None if lattice is None else Space.exact(wanted.steps, lattice)


def two_node_space(wanted: Wanted, spacing: float, widenings: int = 0) -> Space:
    return Space.on_grid(wanted.steps, wanted.outer(widenings), Mesh(spacing, True, _cut(wanted)))


def lp_space(wanted: Wanted, grid: Grid, exact: Space | None, bounded: bool = False) -> Space:
    """The `exact` points, or a grid: the user's, or one that is finer the less that costs.

    If `bounded`, it is kept small, since it only has to give calibration a start.
    """
    if grid.states is not None or isinstance(grid.llr, np.ndarray):
        raise InputError(
            "With three or more hypotheses, grid is one count: of the points along an LLR at a "
            "look."
        )
    if grid.llr is None and exact is not None:
        return exact
    plane = wanted.model.line is None
    spacing = rough_spacing(wanted.steps) * tuning.REFINEMENT**plane
    space = two_node_space(wanted, spacing)
    if grid.llr is not None:
        across = (
            2 * space.grid.side + 1
            if isinstance(space.grid, PlaneGrid)
            else np.bincount(space.look).max()
        )
        return two_node_space(wanted, spacing * across / grid.llr)
    if bounded and plane:
        coarser = math.sqrt(np.bincount(space.look).max() / tuning.NOMINAL_PLANE)
        return two_node_space(wanted, spacing * min(coarser, tuning.REFINEMENT))
    if bounded and len(space) > tuning.LP_POINTS:
        coarser = min(len(space) / tuning.LP_POINTS, tuning.REFINEMENT**2)
        return two_node_space(wanted, spacing * coarser)
    small, large = (
        (points / len(space)) ** (1 / (1 + plane)) for points in tuning.SELECTION_LP[plane]
    )
    finer = max(min(small, tuning.MOST_LEAP[plane]), min(large, tuning.REFINEMENT))
    return two_node_space(wanted, spacing / finer) if finer > 1 else space


def block_of(wanted: Wanted, space: Space, progress: Progress = quiet) -> StoppingBlock:
    """Its decisions and its constraints both have the hypotheses' names."""
    check_size(space.moves.nonzeros, MAX_PYOMO_NONZEROS, "Pyomo terms")
    start, cost, stop, first = _data(wanted, space, _cut(wanted) ** 1.5)
    H = space.moves.to_sparse().copy()
    H.data[H.data <= _cut(wanted)] = 0
    H.eliminate_zeros()
    targets = dict(zip(stop, wanted.targets.tolist(), strict=True))
    start = np.where(start > _cut(wanted), start, 0)
    return StoppingBlock(start, {"proceed": (H, cost)}, stop, targets, first, progress=progress)


def solve_lp(wanted: Wanted, space: Space, solver: str, request: Request) -> Solution:
    start, cost, stop, first = _data(wanted, space, 0)
    problem = NamedProblem.of(start, {"proceed": (space.moves, cost)}, stop, list(stop), first)
    posed = Posed(problem, wanted.targets, range(len(space)), None, None)
    return solve_posed(posed, lambda: block_of(wanted, space, request.progress), solver, request)


def _data(wanted: Wanted, space: Space, least: float) -> tuple[Array, Array, dict[str, Any], float]:
    """The start, the cost, the losses, of which those up to `least` are 0, and the first cost."""
    names, weights = wanted.model.names, np.where(space.weights > least, space.weights, 0)
    # A hypothesis that has faded is never worth deciding for, and needs no row.
    faded = space.logs < np.log(wanted.targets.min() * wanted.priced.min()) - tuning.FADED
    stop = {
        name: {
            other: np.where(faded[:, d], np.inf, weights[:, i])
            for i, other in enumerate(names)
            if i != d
        }
        for d, name in enumerate(names)
    }
    start = space.entering.clip(0)  # a group's own grid leaves traces of negative mass
    return start / start.sum(), space.cost(wanted.priced), stop, float(space.steps.looks.size(1))


def _cut(wanted: Wanted) -> float:
    return min(tuning.LP_CUT[0], tuning.LP_CUT[1] * float(wanted.targets.min()))
