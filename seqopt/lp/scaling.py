"""Units for an LP's variables, in which a solver's absolute tolerances mean the same everywhere."""

import numpy as np

from seqopt.base.checks import Array
from seqopt.lp.contract import BlockView
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program


def column_sizes(program: Program, views: list[BlockView], power: float) -> Array:
    """At `power` 0 each ρ is of the order of a step's cost, but the duals span as many orders as
    the targets have, and at 1 it is the reverse. One half shares the burden."""
    sizes = np.ones(len(program.variables))
    for view in views:
        posed = view.posed
        units, cost = np.maximum(posed.units, 1) ** power, posed.problem.unit_cost
        sizes[view.rho], sizes[view.lam] = cost * units, cost * _price_sizes(posed, units, power)
    return sizes


def objective_size(views: list[BlockView]) -> float:
    """What one step adds to the objective, roughly."""
    return min((view.posed.problem.unit_cost for view in views), default=1.0)


def _price_sizes(posed: Posed, units: Array, power: float) -> Array:
    targets, kernel = posed.targets / posed.loss_sizes, posed.kernel
    sizes = np.where(targets > 0, targets, 1) ** -power / posed.loss_sizes
    if kernel is not None and (posed.loss_sizes == 1).all():
        for side, (z, sign) in enumerate([(kernel.z0, -1), (kernel.z1, 1)]):
            if (target := posed.targets[side]) > 0 and (z > 0).any():
                # λ·z is as large as ρ near the threshold.
                distance = np.where(z > 0, np.abs(kernel.llr - sign * np.log(target)), np.inf)
                near = (distance <= distance.min() + 0.5) & (z > 0)
                sizes[side] = np.clip(np.median(units[near] / z[near]), 1, max(1 / target, 1))
    return sizes
