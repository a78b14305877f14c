"""`solver="policy"`: a kernel's LP, handed to `seqopt.stopping` and so solved by its structure."""

import time

import numpy as np

from seqopt import stopping
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import SolverError, UnsupportedError
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.walk import DesignWalk
from seqopt.lp.contract import BlockView
from seqopt.lp.program import Program
from seqopt.solvers.backend import UNBOUNDED, Answer, Request


def solve_by_policies(
    kernel: Kernel, start: Array, targets: Array, request: Request, bounds: Array | None = None
) -> stopping.Optimum:
    """The optimum of the kernel's LP with the given start row, under P."""
    request.remaining()
    guess = _guess(kernel, np.where(targets > 0, targets, 1))
    found = stopping.solve(
        kernel.problem(start),
        targets,
        bounds,
        guess,
        _walds_policy(kernel, targets, guess),
        lambda count: request.progress("Improving the policy", count, None),
    )
    if found is None:
        raise SolverError(UNBOUNDED, "unbounded")
    rho, visits = found.rho / kernel.weight, found.visits.clip(0) * kernel.weight
    return stopping.Optimum(found.multipliers, rho, visits, found.rounds)


def run_policy(program: Program, views: list[BlockView], request: Request) -> Answer:
    """The same for a Pyomo model, as a back end would answer."""
    if obstacle := beyond_policy(program, views):
        raise UnsupportedError(
            f'solver="policy" cannot honour {obstacle}. It solves one block, with lam free, '
            'bounded or fixed. Use solver="highs" for this model.'
        )
    view, lp, began = views[0], program.lp, time.perf_counter()
    weight = lp.cost[view.rho].sum() or 1.0  # the start row must be a law
    bounds = np.array([lp.lower[view.lam].clip(0), lp.upper[view.lam]])
    start, targets = lp.cost[view.rho] / weight, -lp.cost[view.lam] / weight
    found = solve_by_policies(view.kernel, start, targets, request, bounds)
    x, y = np.zeros(len(lp.cost)), np.zeros(len(program.constraints))
    x[view.rho], x[view.lam] = found.rho, found.multipliers
    present = view.rows >= 0
    y[view.rows[present]] = weight * found.visits[present] / view.factors[present]
    return Answer("optimal", x, y, found.rounds, time.perf_counter() - began)


def beyond_policy(program: Program, views: list[BlockView]) -> str | None:
    """What keeps a model from being one kernel's LP with bounds on λ, if anything does."""
    if len(views) != 1:
        return f"a model with {len(views)} test blocks"
    view, lp = views[0], program.lp
    if view.changes:
        return view.changes[0]
    if len(rows := np.setdiff1d(np.arange(len(program.constraints)), view.rows)):
        return f"the constraint {program.constraints[rows[0]].name}"
    columns = np.setdiff1d(np.arange(len(lp.cost)), np.append(view.rho, view.lam))
    if len(columns):
        return f"the variable {program.variables[columns[0]].name}"
    if (lp.cost[view.rho] < 0).any() or (lp.cost[view.lam] > 0).any():
        return f"the objective {program.objective.name}, which does not maximise the block's value"
    if (lp.upper[view.lam] < 0).any():
        return "a negative lam"
    return None


def _guess(kernel: Kernel, targets: Array) -> Array:
    """λ by Wald's approximations, if the kernel's walk is known."""
    walk = None if kernel.space is None else kernel.space.walk
    if not isinstance(walk, DesignWalk):
        return tuning.BLIND_PRICE / targets
    own, per_nat = np.array(walk.measure.weights), 0.5 + 2 / walk.spread**2
    return per_nat * (own * (1 - np.log(targets)) + (1 - own) / targets)


def _walds_policy(kernel: Kernel, targets: Array, guess: Array) -> Array:
    """Going on between Wald's thresholds, which are a little too wide."""
    stops = guess[:, None] * [kernel.z0, kernel.z1]
    depths = np.log(np.where(targets > 0, 1 / targets.clip(tuning.TINY), 1 + guess))
    if targets.sum() < 1:
        depths += np.log1p(-targets[::-1])
    inside = (kernel.llr > -depths[1]) & (kernel.llr < depths[0]) & ~kernel.must_stop
    if kernel.clock is not None:
        inside &= stops.min(axis=0) > tuning.LEAST_OPENING_COST
    # What leaks adds to the errors, so it must be small beside the targets.
    go = inside * (1 - min(tuning.OPENING_LEAK, tuning.LEAST_LOSS_RATIO * np.exp(-depths.max())))
    return np.vstack([go, stopping.deterministic(stops.argmin(axis=0), 2) * (1 - go)])
