"""The main job: the LP, then calibration, then a check of the test that results."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seqopt.analysis.calibration import Calibrated
from seqopt.analysis.evaluation import evaluate, run_length_under
from seqopt.analysis.horizon import check_horizon, no_deterministic_test
from seqopt.analysis.rounding import SLACK
from seqopt.base.checks import Progress, quiet
from seqopt.base.errors import SeqoptWarning
from seqopt.base.threads import one_thread
from seqopt.deploy.procedure import Procedure
from seqopt.deploy.rule import Rule
from seqopt.deploy.test import Test
from seqopt.kernel.boundary import one_step_figures
from seqopt.kernel.cut import best_cut
from seqopt.kernel.discretize import Problem
from seqopt.kernel.effort import MAX_WORK, budget
from seqopt.kernel.grids import as_grid
from seqopt.processes.hypotheses import Hypotheses
from seqopt.solvers.registry import backend_for, checked_request
from seqopt.solvers.solution import Solution
from seqopt.studies.calibrating import Calibrator, Optimum, solve_lp
from seqopt.studies.report import Design
from seqopt.verification import Claim, verify_design

_LARGE_ERROR = 5e-3
_WORTH_A_HORIZON = 0.02  # a smaller saving does not repay thresholds that vary with n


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
    discrete data, or where a target falls in a jump that an atom of the LLR causes, the errors are
    at most the targets, or equal to them with `randomize=True`. `time_limit` covers the solve and
    the calibration.
    """
    request = checked_request(method, time_limit, options, progress)
    if solver != "auto":
        backend_for(solver, request)
    grid = as_grid(grid)
    problem = Problem.of(model, alpha, beta, under, horizon)
    rounds = itertools.count(1)

    def tick() -> None:
        request.remaining()
        progress("Calibrating", next(rounds), None)

    calibrator = Calibrator(request, tick)
    check_horizon(problem, None if randomize else calibrator.verdict)
    given = grid.llr is not None or grid.states is not None
    with budget(math.inf if time_limit or given else MAX_WORK):
        span, solution = solve_lp(problem, grid, solver, request, regularize)
    notes: list[str] = []
    bound = solution.objective
    if found := _one_sample(problem, randomize):
        notes.append("One observation meets both targets, so this is the one-sample test.")
        bound = 1.0
    elif not calibrate:
        found = _as_it_is(problem, solution)
        notes.append("Not calibrated: the errors miss their targets by the grid's coarseness.")
        notes += solution.diagnostics.warnings
    else:
        with budget(math.inf if time_limit else MAX_WORK):
            # A user's grid may be too coarse or narrow to start from.
            best = calibrator.optimum(problem, None if given or regularize else (span, solution))
            bound = float(best.found.figures[0])
            found = _calibrated(calibrator, best, randomize, notes)
    return _deliver(problem, found, solution, bound, notes, calibrate)


def _one_sample(problem: Problem, randomize: bool) -> Calibrated | None:
    step, targets = problem.walk.first_step(), np.array(problem.targets)
    cut = best_cut(step.llr, step.mass, targets)
    between = (step.llr > cut.below) & (step.llr < cut.above)
    if between.sum() < 8 and not step.atomic[between].any() and cut.mixed_ratio <= 1:
        thresholds = [(1.0, cut.below + cut.share * (cut.above - cut.below))]
    elif cut.ratio <= 1 + SLACK:
        thresholds = [(1.0, cut.threshold)]
    elif randomize and cut.mixed_ratio <= 1:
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
    calibrator: Calibrator, best: Optimum, randomize: bool, notes: list[str]
) -> Calibrated:
    """The optimum, or a deterministic test near it. Adds a note on how the two differ."""
    if randomize:
        return best.found
    problem, optimum = best.problem, float(best.found.figures[0])
    found = calibrator.deterministic(best)
    if found is None:
        raise no_deterministic_test(problem, calibrator.failure(best), calibrator.verdict)
    excess = found.figures[0] / optimum - 1
    if excess > 1e-6:
        cause = "The data are discrete" if problem.walk.atoms == "all" else "The LLR has atoms"
        if problem.walk.atoms == "none":
            cause = "The errors could not be tuned exactly"
        notes.append(
            f"{cause}, so this deterministic test has errors at or below the targets and is "
            f"{excess:.2%} longer than the LP's optimum, {optimum:.6g}. "
            "randomize=True reaches that."
        )
    if excess > _WORTH_A_HORIZON and problem.walk.discrete and not best.ladder.span.stages:
        horizon, length = calibrator.with_a_horizon(problem, optimum) or (None, math.inf)
        if length * (1 + _WORTH_A_HORIZON) < found.figures[0]:
            notes.append(
                f"A horizon lets the thresholds vary with n: horizon={horizon} gives a shorter "
                f"deterministic test, with a run length of about {length:.4g}."
            )
        elif horizon is None and found.figures.all():  # else there is only one error to trade
            notes.append(
                "A horizon lets the thresholds vary with n, which may give a shorter "
                "deterministic test."
            )
    return found


def _deliver(
    problem: Problem,
    found: Calibrated,
    solution: Solution,
    bound: float,
    notes: list[str],
    calibrated: bool,
) -> Design:
    walk = problem.walk
    rules = tuple(rule.trimmed() for _, rule in found.rules)
    clock = walk.clock if len(rules[0].clocks) > 1 else None
    weights = tuple(weight for weight, _ in found.rules)
    procedure = Procedure(walk.model, rules, weights, clock=clock)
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
        notes.append(
            f"The LLR has atoms, so no single pair of thresholds meets the targets exactly. Each "
            f"run draws one of {len(rules)} pairs, from the seed."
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
