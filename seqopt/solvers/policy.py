"""`solver="policy"`: a block's LP, handed to `seqopt.stopping` and so solved by its structure."""

import time
from dataclasses import replace

import numpy as np

from seqopt import stopping
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import SolverError, UnsupportedError
from seqopt.discretization.walk import DesignWalk
from seqopt.lp.contract import BlockView
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program
from seqopt.solvers.backend import Answer, Request, unbounded

_WORST_CASE = "the worst case over several costs"


def solve_by_policies(
    posed: Posed, request: Request, bounds: Array | None = None
) -> stopping.Optimum:
    """The optimum of the problem's LP, in the LP's own units."""
    request.remaining()
    problem, targets = posed.problem, posed.targets / posed.loss_sizes
    if problem.candidates:
        raise _refusal(_WORST_CASE)
    guess, unit_price = _guess(posed, targets), problem.unit_cost / posed.loss_sizes
    try:
        found = stopping.solve(
            _in_units(problem, posed.loss_sizes),
            targets,
            None if bounds is None else bounds / unit_price,
            guess,
            _walds_policy(posed, targets, guess),
            lambda count: request.progress("Improving the policy", count, None),
        )
    except stopping.EndlessError:
        if problem.allowed[len(problem.ways) :].any(axis=0).all():
            raise
        raise _refusal("points from which no decision can be reached") from None
    if found is None:
        raise SolverError(unbounded([posed]), "unbounded")
    lam, rho = found.multipliers * unit_price, found.rho * problem.unit_cost / problem.scale
    return stopping.Optimum(lam, rho, found.visits.clip(0) * problem.scale, found.rounds)


def _in_units(problem: stopping.NamedProblem, loss_sizes: Array) -> stopping.StoppingProblem:
    """The problem with costs and losses near 1, for which the search's limits are set."""
    scaled = problem.scaled()
    scaled.payments[...] /= np.append(problem.unit_cost, loss_sizes)
    return replace(scaled, first=scaled.first / problem.unit_cost)


def _refusal(obstacle: str) -> UnsupportedError:
    return UnsupportedError(
        f'solver="policy" cannot honour {obstacle}. It solves one block, with lam free, '
        'bounded or fixed. Use solver="highs" for this model.'
    )


def run_policy(program: Program, views: list[BlockView], request: Request) -> Answer:
    """The same for a Pyomo model, as a back end would answer."""
    if obstacle := beyond_policy(program, views):
        raise _refusal(obstacle)
    view, lp, began = views[0], program.lp, time.perf_counter()
    weight = lp.cost[view.rho].sum() or 1.0  # the start row must be a law
    bounds = np.array([lp.lower[view.lam].clip(0), lp.upper[view.lam]])
    start, targets = lp.cost[view.rho] / weight, (0 - lp.cost[view.lam]) / weight
    posed = replace(view.posed, problem=replace(view.posed.problem, start=start), targets=targets)
    found = solve_by_policies(posed, request, bounds)
    x, y = np.zeros(len(lp.cost)), np.zeros(len(program.constraints))
    x[view.rho], x[view.lam] = found.rho, found.multipliers
    present = view.rows >= 0
    y[view.rows[present]] = weight * found.visits[present] / view.factors[present]
    return Answer("optimal", x, y, found.rounds, time.perf_counter() - began)


def beyond_policy(program: Program, views: list[BlockView]) -> str | None:
    """What keeps a model from being one stopping problem with bounds on λ, if anything does."""
    if len(views) != 1:
        return f"a model with {len(views)} stopping blocks"
    view, lp = views[0], program.lp
    if view.posed.changes:
        return view.posed.changes[0]
    if view.posed.problem.candidates:
        return _WORST_CASE
    if len(stuck := np.flatnonzero(~view.posed.problem.allowed.any(axis=0))):
        return f"{program.variables[view.rho[stuck[0]]].name}, which has no action"
    void = (np.diff(lp.A.indptr) == 0) & (lp.row_lower <= 0) & (lp.row_upper >= 0)
    if len(rows := np.setdiff1d(np.flatnonzero(~void), view.rows)):
        return f"the constraint {program.constraints[rows[0]].name}"
    columns = np.setdiff1d(np.arange(len(lp.cost)), np.append(view.rho, view.lam))
    if len(columns):
        return f"the variable {program.variables[columns[0]].name}"
    if (lp.cost[view.rho] < 0).any() or (lp.cost[view.lam] > 0).any():
        return f"the objective {program.objective.name}, which does not maximise the block's value"
    if (lp.upper[view.lam] < 0).any():
        return "a negative lam"
    return None


def _guess(posed: Posed, targets: Array) -> Array:
    """λ in steps: by Wald's approximations, if the kernel's walk is known."""
    kernel, targets = posed.kernel, np.where(targets > 0, targets, 1)
    walk = None if kernel is None or kernel.space is None else kernel.space.walk
    if not isinstance(walk, DesignWalk) or len(targets) > 2:
        return tuning.BLIND_PRICE / targets
    own, per_nat = np.array(walk.measure.weights), 0.5 + 2 / walk.spread**2
    return per_nat * (own * (1 - np.log(targets)) + (1 - own) / targets)


def _walds_policy(posed: Posed, targets: Array, guess: Array) -> Array | None:
    """Going on between Wald's thresholds, which are a little too wide, if the LP is the paper's."""
    kernel, problem = posed.kernel, posed.problem
    if kernel is None or not posed.is_papers:
        return None
    if not problem.allowed[1:].all() or (targets >= 1).any():
        return None
    stops = (guess / posed.loss_sizes)[:, None] * [kernel.z0, kernel.z1]
    depths = np.log(np.where(targets > 0, 1 / targets.clip(tuning.TINY), 1 + guess))
    if targets.sum() < 1:
        depths += np.log1p(-targets[::-1])
    inside = (kernel.llr > -depths[1]) & (kernel.llr < depths[0]) & ~kernel.must_stop
    if kernel.clock is not None:
        inside &= stops.min(axis=0) > tuning.LEAST_OPENING_COST
    # What leaks adds to the errors, so it must be small beside the targets.
    go = inside * (1 - min(tuning.OPENING_LEAK, tuning.LEAST_LOSS_RATIO * np.exp(-depths.max())))
    return np.vstack([go, stopping.deterministic(stops.argmin(axis=0), 2) * (1 - go)])
