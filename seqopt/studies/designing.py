"""The main job: the LP, then calibration, then a check of the test that results."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seqopt.analysis import calibration
from seqopt.analysis.calibration import Calibrated, Tick
from seqopt.analysis.evaluation import evaluate, run_length_under
from seqopt.analysis.fixed import fixed_sample
from seqopt.analysis.horizon import check_horizon
from seqopt.analysis.ladder import Ladder
from seqopt.analysis.rounding import SLACK, round_down
from seqopt.base.checks import Progress, quiet
from seqopt.base.errors import AccuracyError, InputError, SeqoptWarning, SolverError
from seqopt.base.threads import one_thread
from seqopt.deploy.procedure import Procedure
from seqopt.deploy.rule import Rule
from seqopt.deploy.test import Test
from seqopt.kernel.boundary import one_step_figures
from seqopt.kernel.cut import best_cut
from seqopt.kernel.discretize import Problem, Span
from seqopt.kernel.effort import MAX_WORK, budget
from seqopt.kernel.grids import Grid, as_grid
from seqopt.processes.hypotheses import Hypotheses
from seqopt.solvers.backend import Request
from seqopt.solvers.diagnostics import EDGE_TOLERANCE
from seqopt.solvers.registry import backend_for, checked_request
from seqopt.solvers.runner import solve_kernel
from seqopt.solvers.solution import Solution
from seqopt.studies.report import Design
from seqopt.verification import Claim, verify_design

_LARGE_ERROR, _MAX_ERROR = 5e-3, 1.5e-2


@one_thread()
def design(
    model: Hypotheses,
    *,
    alpha: float,
    beta: float,
    under: Any = "h0",
    horizon: int | None = None,
    solver: str = "auto",
    grid: Any = None,
    calibrate: bool = True,
    randomize: bool = False,
    regularize: float = 0.0,
    method: str | None = None,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress = quiet,
) -> Design:
    """The test with the least mean run length under `under` whose errors are `alpha` and `beta`.

    With `calibrate=False` the LP's own test is returned, with the errors that it really has. On
    discrete data the errors are at most the targets, or equal to them with `randomize=True`.
    `time_limit` covers the solve and the calibration.
    """
    request = checked_request(method, time_limit, options, progress)
    if solver != "auto":
        backend_for(solver, request)
    grid = as_grid(grid)
    problem = Problem.of(model, alpha, beta, under, horizon)
    check_horizon(problem, randomize)
    given = grid.llr is not None or grid.states is not None
    with budget(math.inf if time_limit or given else MAX_WORK):
        span, solution = _solve(problem, grid, solver, request, regularize)
    rounds = itertools.count(1)

    def tick() -> None:
        request.remaining()
        progress("Calibrating", next(rounds), None)

    mixed = randomize or not problem.walk.discrete
    notes: list[str] = []
    bound = solution.objective
    if found := _one_sample(problem, mixed):
        notes.append("One observation meets both targets, so this is the one-sample test.")
        bound = 1.0
    elif not calibrate:
        found = _as_it_is(problem, solution)
        notes.append("Not calibrated: the errors miss their targets by the grid's coarseness.")
        notes += solution.diagnostics.warnings
    else:
        with budget(math.inf if time_limit else MAX_WORK):
            start = solution
            if given or regularize:  # a user's grid may be too coarse or narrow to start from
                plain = replace(request, method=None, options={})
                span, start = _solve(problem, Grid(), "policy", plain, 0)
            found, bound = _calibrated(problem, span, start, mixed, tick)
    return _deliver(problem, found, solution, bound, randomize, notes, calibrate)


def _solve(
    problem: Problem, grid: Grid, solver: str, request: Request, regularize: float
) -> tuple[Span, Solution]:
    """Solve the LP, on a wider grid each time that the test presses against its ends."""
    for widenings in range(4):
        span, last = problem.span(widenings), widenings == 3
        own_points = isinstance(grid.llr, np.ndarray)
        cut_short = span.stages not in (0, problem.horizon)
        request.progress("Discretising", 0, None)
        kernel = problem.kernel(span, grid)
        try:
            solution = solve_kernel(kernel, problem.targets, solver, request, regularize)
        except SolverError as error:
            if error.status != "unbounded" or last or own_points:
                raise
            continue
        diagnostics = solution.diagnostics
        unfinished = cut_short and diagnostics.visits[kernel.n == span.stages].sum() > 1e-5
        if own_points or last or not (diagnostics.edge_mass > EDGE_TOLERANCE or unfinished):
            break
    return span, solution


def _one_sample(problem: Problem, mixed: bool) -> Calibrated | None:
    step, targets = problem.walk.first_step(), np.array(problem.targets)
    cut = best_cut(step.llr, step.mass, targets)
    between = (step.llr > cut.below) & (step.llr < cut.above)
    if between.sum() < 8 and not step.atomic[between].any() and cut.mixed_ratio <= 1:
        thresholds = [(1.0, cut.below + cut.share * (cut.above - cut.below))]
    elif cut.ratio <= 1 + SLACK:
        thresholds = [(1.0, cut.threshold)]
    elif mixed and cut.mixed_ratio <= 1:
        thresholds = sorted([(1 - cut.share, cut.below), (cut.share, cut.above)], reverse=True)
    else:
        return None
    rules = [(weight, Rule.constant(*np.clip([at, at], -100, 100))) for weight, at in thresholds]
    figures = np.sum([weight * one_step_figures(step, rule) for weight, rule in rules], axis=0)
    return Calibrated(rules, figures, np.zeros(2))


def _as_it_is(problem: Problem, solution: Solution) -> Calibrated:
    test, walk = solution.test, problem.walk
    h0, h1 = evaluate(test, "h0"), evaluate(test, "h1")
    run_length = float(np.dot(walk.measure.weights, [h0.run_length, h1.run_length]))
    if walk.measure.third is not None:
        run_length = run_length_under(test._procedure, walk.measure)[0]
    figures = np.array([run_length, h0.accept_h1, h1.accept_h0])
    rules = [(1.0, test._procedure.rules[0])]
    return Calibrated(rules, figures, np.array(solution.multipliers), max(h0.error, h1.error))


def _calibrated(
    problem: Problem, span: Span, start: Solution, mixed: bool, tick: Tick
) -> tuple[Calibrated, float]:
    """The calibrated test, and the run length that randomising reaches."""
    targets = np.array(problem.targets)
    span, rule = span.around(start._main._rule(), start.kernel, start.diagnostics.visits)
    ladder = Ladder(span)
    found = calibration.calibrate(ladder, rule, np.array(start.multipliers), targets, tick)
    good = found is not None and found.error <= _MAX_ERROR and found.meets(targets, ladder.goal)
    if not good and problem.walk.beyond:
        raise InputError(
            f"under={problem.walk.measure} lies beyond one hypothesis rather than between them. "
            "The optimal test then never gives up on it, and has no thresholds to speak of. "
            'Use under="h0" or "h1", whichever is nearer.'
        )
    if found is None or not good:
        figures = "" if found is None else f" (its errors are uncertain by {found.error:.1%})"
        raise AccuracyError(
            f"The test could not be calibrated on the finest grid that fits{figures}. "
            "Use hypotheses further apart or a longer horizon, or calibrate=False and simulate."
        )
    if mixed:
        return found, float(found.figures[0])

    def centre() -> float | None:
        return fixed_sample(problem, False).threshold if problem.horizon else None

    rounded = round_down(ladder, found, targets, centre, tick)
    if rounded is None:
        raise InputError(
            "No deterministic test was found that meets these targets. "
            "Pass randomize=True, or a longer horizon."
        )
    return rounded, float(found.figures[0])


def _deliver(
    problem: Problem,
    found: Calibrated,
    solution: Solution,
    bound: float,
    randomize: bool,
    notes: list[str],
    calibrated: bool,
) -> Design:
    walk = problem.walk
    rules = tuple(rule.trimmed() for _, rule in found.rules)
    from_data = len(rules) > 1 and not randomize
    clock = walk.clock if len(rules[0].clocks) > 1 else None
    weights = tuple(weight for weight, _ in found.rules)
    procedure = Procedure(walk.model, rules, weights, from_data, clock)
    run_length, alpha, beta = found.figures.tolist()
    if clock is not None:  # the kernel overprices the clock's clamped lower end
        gap = run_length - bound
        run_length, error = run_length_under(procedure, walk.measure)
        bound, found = run_length - gap, replace(found, error=max(found.error, error))
    if found.error > _LARGE_ERROR:
        notes.append(f"The figures are uncertain by about {found.error:.1%}. Confirm by simulate.")
        warnings.warn(notes[-1], SeqoptWarning, stacklevel=4)
    if walk.beyond:
        notes.append(
            "The third process lies beyond one hypothesis, where the LP's optimum may never give "
            "up on that hypothesis. This is the best test found that does, and has two thresholds."
        )
    if len(rules) > 1:
        source = "the bits of its first observation" if from_data else "the seed"
        notes.append(
            f"The LLR has atoms, so no single pair of thresholds meets the targets exactly. Each "
            f"run draws one of {len(rules)} pairs, from {source}."
        )
    elif (
        walk.discrete
        and run_length > bound * (1 + 1e-6)
        and found.meets(np.array(problem.targets), SLACK)
    ):
        notes.append(
            f"The data are discrete, so this deterministic test has errors at or below the targets "
            f"and is {run_length / bound - 1:.2%} longer than the LP's optimum, {bound:.6g}. "
            "randomize=True reaches that."
        )
    figures = {
        "target_alpha": problem.targets[0],
        "target_beta": problem.targets[1],
        "under": str(walk.measure),
        "horizon": problem.horizon,
        "alpha": alpha,
        "beta": beta,
        "run_length": run_length,
        "lambda0": float(found.lam[0]),
        "lambda1": float(found.lam[1]),
    }
    multipliers = float(found.lam[0]), float(found.lam[1])
    test = Test._of(procedure, figures)
    error, optimum = found.error, bound if calibrated and not walk.beyond else None
    claim = Claim(
        alpha, beta, run_length, error, walk.measure, problem.targets, problem.horizon, optimum
    )
    verified = verify_design(procedure, claim)
    return Design(
        test, alpha, beta, run_length, multipliers, solution, bound, error, notes, problem, verified
    )
