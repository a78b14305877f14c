"""The state space of one rule, on a mesh whose size does not grow with the test's length.

The figures change on the scale of one step only near a threshold. So each layer has a node on each
of its thresholds, and the spacing grows with the distance from them. A few more nodes lie outside,
where the rule stops; they tell what going on there would cost.
"""

import math

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.discretization.axes import Layers, share_matrix
from seqopt.discretization.cells import Cells, joined
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.opening import Opening
from seqopt.discretization.space import Nodes, StateSpace, standing_still
from seqopt.discretization.walk import Step, Walk, step_size
from seqopt.runtime.rule import Rule
from seqopt.stopping import Matrix


def graded_space(walk: Walk, layers: Layers, rule: Rule, density: float, panels: int) -> StateSpace:
    """The mesh for a rule that does not vary with n, with `density` nodes to a step."""
    states, clocks = layers.coordinates
    steps = [walk.step(state, panels, 2, layers) for state in states]
    lower, upper = (np.broadcast_to(side, len(layers)) for side in rule.at(1, states, clocks))
    pieces, owners = [], []
    for own, step in enumerate(steps):
        scale = min(max(step_size(step), walk.scale), 1)
        outside = scale * np.array(tuning.OUTSIDE_NODES) + tuning.CLEARANCE
        inside = _inside(lower[own], upper[own], scale, density)
        pieces += [lower[own] - outside[::-1], inside, upper[own] + outside]
        owners.append(len(inside) + 2 * len(outside))
    llr, layer = np.concatenate(pieces), np.arange(len(layers)).repeat(owners)
    panel = np.arange(len(pieces)).repeat(list(map(len, pieces)))
    cells = Cells(walk, llr, layer, panel, curved=panel % 3 == 1)

    blocks, firsts = [], np.cumsum([0, *owners])
    for own, (step, clock) in enumerate(zip(steps, clocks, strict=True)):
        shared = layers.share(step.state, clock + step.clock)
        row, column, value = cells.rows(llr[firsts[own] : firsts[own + 1]], step, *shared, cut=True)
        blocks.append(((row + firsts[own]).astype(np.int32), column.astype(np.int32), value))
        check_size(sum(len(block[0]) for block in blocks), tuning.MAX_ENTRIES, "nonzeros")
    row, column, value = joined(blocks)
    matrix = sparse.coo_array((value, (row, column)), shape=(len(llr), len(llr)))
    moves = Matrix(matrix, llr, np.exp(np.clip(walk.tilt, -1, 1) / 2 * llr))

    moves.stiff = True

    def landing(step: Step, look: Array) -> sparse.csr_array:
        columns, shares = cells.land(step.llr[:, None], *layers.share(step.state, step.clock))
        return share_matrix(columns, shares, len(llr))

    middles = np.where(np.diff(layer) == 0, (llr[1:] + llr[:-1]) / 2, np.nan)
    left, right = np.fmin(np.append(np.nan, middles), llr), np.fmax(np.append(middles, np.nan), llr)
    nodes = Nodes(llr, layer, (left + right) / 2, right - left, order=1)
    opening = Opening.of(walk, layers, 0, panels, landing)
    staying = np.zeros(1) if walk.states.continuous else standing_still(walk, layers)
    return StateSpace(walk, layers, 0, Lattice(), nodes, moves, opening, np.zeros(0), staying)


def _inside(lower: float, upper: float, scale: float, density: float) -> Array:
    """Nodes spaced (scale + distance from the nearer threshold / grading) / density."""
    half = (upper - lower) / 2 - tuning.CLEARANCE
    if half < tuning.CLEARANCE:
        return np.zeros(0)
    length = tuning.GRADING * scale
    depth = math.log1p(half / length)
    count = max(math.ceil(2 * tuning.GRADING * density * depth), math.ceil(density))
    places = np.linspace(-1, 1, max(count, 2) + 1)
    distance = length * np.expm1(depth * (1 - np.abs(places)))
    return (lower + upper) / 2 + np.sign(places) * (half - distance)
