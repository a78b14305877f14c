"""Posing and solving the LP, and reading a first rule from it."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import SolverError, TooLargeError
from seqopt.discretization.lp_grid import kernel_of
from seqopt.discretization.span import Span, Specification
from seqopt.discretization.user_grid import Grid
from seqopt.runtime.rule import Rule, wald_thresholds
from seqopt.solvers.backend import Request
from seqopt.solvers.diagnostics import added_variance
from seqopt.solvers.runner import solve_kernel
from seqopt.solvers.solution import Solution

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Start:
    """Where calibration starts: a rule that is nearly optimal for `multipliers`, within `span`."""

    span: Span
    rule: Rule
    multipliers: Array
    overpricing: float = 1.0  # the span's run length over the true one, where a clock is clamped
    value: float = 0.0  # the LP's, if the rule comes from one


def is_makeshift(near: Start) -> bool:
    """Whether constant thresholds stand in for ones that no affordable grid can judge."""
    return near.span.walk.states.intricate and near.rule.lower.size == 1


def solve_lp(
    wanted: Specification, grid: Grid, solver: str, request: Request, regularize: float = 0.0
) -> tuple[Span, Solution]:
    """Solve the LP, on a wider grid each time that the test presses against its ends."""
    walk = wanted.walk
    unbounded = walk.clock and walk.discrete and not wanted.horizon and grid.llr is None
    if unbounded and (steps := walk.longest(walk.limits)) > tuning.MAX_CLOCKED_STEPS:
        raise TooLargeError(
            f"Runs can last {steps:.1g} steps, and a third process outside the hypotheses' family "
            'needs a second axis, on which no grid follows discrete data that far. Use under="h0", '
            '"h1" or weights, or hypotheses further apart.'
        )
    own_points = isinstance(grid.llr, np.ndarray)
    for widenings in range(tuning.MAX_WIDENINGS + 1):
        span, last = wanted.span(widenings), own_points or widenings == tuning.MAX_WIDENINGS
        request.progress("Discretising", 0, None)
        kernel = kernel_of(wanted, span, grid, bounded=True)
        try:
            solution = solve_kernel(kernel, wanted.targets, solver, request, regularize)
        except SolverError as error:
            if error.status != "unbounded" or last:
                raise
            log.info("No test on this grid meets the targets; widening it")
            continue
        if last or not _is_cramped(wanted, span, solution):
            break
        if span.lattice.complete and not wanted.span(widenings + 1).lattice.complete:
            break  # exact figures are worth more than the little that more room would save
        log.info("The test presses against the ends of the grid; widening it")
    return span, solution


def _is_cramped(wanted: Specification, span: Span, solution: Solution) -> bool:
    found = solution.diagnostics
    if wanted.walk.beyond:  # its test goes on at one end however far that lies
        return False
    last = found.visits[solution.kernel.n == span.walk.looks.n(span.stages)].sum()
    if span.stages not in (0, wanted.horizon) and last > tuning.UNFINISHED:
        return True
    return found.edge_mass > tuning.EDGE_MASS[span.walk.states.continuous or bool(span.walk.clock)]


def default_start(wanted: Specification, request: Request) -> Start:
    """The start from the LP on the default grid."""
    plain = replace(request, method=None, options={})
    return start_from(wanted, *solve_lp(wanted, Grid(), "policy", plain))


def start_from(wanted: Specification, span: Span, solution: Solution) -> Start:
    """The LP's rule, on no wider a span than it turned out to need."""
    walk, (alpha, beta), found = span.walk, wanted.targets, solution.diagnostics
    rule, multipliers = solution.main.rule(), np.array(solution.multipliers)
    rough = added_variance(solution.kernel, found.proceed) > tuning.ROUGH_LP
    if rough and not (span.stages or walk.clock) and alpha + beta < 1:
        log.info("The LP's grid is coarser than a step; starting from Wald's thresholds")
        rule = Rule.constant(*wald_thresholds(alpha, beta))
    if walk.clock:
        span = replace(span, clocks=_clocks_in_use(span, rule, solution))
        rule = rule.sampled(rule.states, np.linspace(*span.clocks, len(rule.clocks)))
    large = walk.discrete and span.stages and len(solution.kernel) > tuning.LP_LATTICE
    if large and rule.horizon:
        stages = math.ceil(rule.horizon * (1 + tuning.SPARE_SHARE)) + tuning.FEW_STAGES
        span = replace(span, stages=min(stages, span.stages))
    if not walk.discrete or walk.clock:  # a lattice's span is tight already
        needed = np.array([rule.lower.min(), rule.upper.max()])
        needed += tuning.CALIBRATION_MARGIN * np.array([-1, 1])
        if span.plain and wanted.walk.decisive:  # going on can tie with stopping, far out
            needed = np.array([min(needed[0], span.llr[0]), max(needed[1], span.llr[1])])
        # A plain walk's LP reaches past its span, and so may its rule.
        least, most = (needed if span.plain else needed.clip(*span.llr)).tolist()
        span = replace(span, llr=(least, most))
    if walk.symmetric:
        span, rule = replace(span, folded=True), rule.mirrored()
    return Start(span, rule, multipliers, value=solution.objective)


def _clocks_in_use(span: Span, rule: Rule, solution: Solution) -> tuple[float, float]:
    """From where the clock rarely is, to a little past where the test always stops."""
    visits = solution.diagnostics.visits
    nodes, node = np.unique(np.asarray(solution.kernel.clock), return_inverse=True)
    rare = np.bincount(node, visits).cumsum() < tuning.RARE_CLOCK * visits.sum()
    open_ = rule.clocks[(rule.lower < rule.upper).any(axis=(0, 1))]
    below, above = tuning.CLOCK_MARGINS
    floor = min(float(nodes[rare].max(initial=nodes[0])), -below)
    return floor, min(span.clocks[1], float(open_.max(initial=0)) + above)
