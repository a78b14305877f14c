"""Units for an LP's variables, in which a solver's absolute tolerances mean the same everywhere."""

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.lp.contract import BlockView
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program

_NEAR_THRESHOLD = 0.5  # of LLR


def column_sizes(program: Program, views: list[BlockView], power: float) -> Array:
    """At `power` 0 each ρ is of the order of a step's cost, but the duals span as many orders as
    the targets have, and at 1 it is the reverse. One half shares the burden."""
    sizes = np.ones(len(program.variables))
    for view in views:
        posed = view.posed
        units, cost = np.maximum(posed.units, 1) ** power, posed.problem.unit_cost
        sizes[view.rho], sizes[view.lam] = cost * units, cost * _price_sizes(posed, units, power)
    return sizes


def block_weight(gains: Array, view: BlockView) -> float:
    """The multiple of a block's value that a linear function of all columns holds."""
    start = view.posed.problem.start
    return float(gains[view.rho] @ start / (start @ start or 1))


def step_worths(program: Program, views: list[BlockView]) -> Array:
    """What one step of each block adds to the objective. Next to nothing counts as 0."""
    worths = np.array([block_weight(program.lp.cost, v) * v.posed.problem.unit_cost for v in views])
    return worths * (worths > tuning.LEAST_BLOCK_WEIGHT * worths.max(initial=0))


def objective_size(program: Program, views: list[BlockView]) -> float:
    """What the cheapest step adds to the objective; or else a usual term, if no block is in it."""
    worths, gains = step_worths(program, views), np.abs(program.lp.cost)
    if worths.any():
        return float(worths[worths > 0].min())
    unit = min((view.posed.problem.unit_cost for view in views), default=1.0)
    return unit * float(np.median(gains[gains > 0]) if gains.any() else 1)


def _price_sizes(posed: Posed, units: Array, power: float) -> Array:
    targets, kernel = posed.targets / posed.loss_sizes, posed.kernel
    sizes = np.where(targets > 0, targets, 1) ** -power
    if kernel is not None and (posed.source is not None or (posed.loss_sizes == 1).all()):
        for side, (loss, sign) in enumerate([(kernel.z0, -1), (kernel.z1, 1)]):
            allowed = posed.problem.allowed[posed.own_actions[1 + side]]
            z = loss / posed.loss_sizes[side] * allowed
            if (target := targets[side]) > 0 and (z > 0).any():
                # λ·z is as large as ρ near the threshold.
                distance = np.where(z > 0, np.abs(kernel.llr - sign * np.log(target)), np.inf)
                near = (distance <= distance.min() + _NEAR_THRESHOLD) & (z > 0)
                sizes[side] = np.clip(np.median(units[near] / z[near]), 1, max(1 / target, 1))
    return sizes / posed.loss_sizes
