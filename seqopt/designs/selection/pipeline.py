"""`design` for three or more hypotheses: pose the LP, solve it, calibrate, round and verify."""

import logging
from dataclasses import replace

import numpy as np

from seqopt.analysis.selection import selected
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError, warn
from seqopt.designs.selection.calibration import BestRegions, Newton, is_cramped, on_grids
from seqopt.designs.selection.lattices import BestActions, on_lattice
from seqopt.designs.selection.posing import exact_space, lp_space, solve_lp
from seqopt.designs.selection.report import SelectionDesign
from seqopt.designs.selection.results import Found
from seqopt.designs.selection.wanted import Wanted, spelled
from seqopt.discretization.selection.space import Space
from seqopt.discretization.user_grid import Grid
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test
from seqopt.solvers.backend import Request
from seqopt.solvers.solution import Solution
from seqopt.verification.selection import verify_selection

log = logging.getLogger(__name__)


def design_selection(
    wanted: Wanted, grid: Grid, solver: str, request: Request, calibrate: bool, randomize: bool
) -> SelectionDesign:
    request.progress("Discretising", 0, None)
    exact = exact_space(wanted)
    space = lp_space(wanted, grid, exact, bounded=True)
    solution = solve_lp(wanted, space, solver, request)
    request.progress("Calibrating", 0, None)
    on_plane = exact is None and not wanted.model.line
    floor = tuning.PRICE_FLOORS[on_plane] * solution.objective / wanted.targets
    multipliers = np.maximum(solution.multipliers, floor)
    if calibrate:
        found, widenings = _calibrated(wanted, exact, multipliers, floor, randomize)
    else:
        found, widenings = _uncalibrated(wanted, space, multipliers, solution.objective), 0
    request.progress("Verifying", 0, None)
    return _deliver(wanted, _slackened(wanted, found, floor), solution, calibrate, widenings)


def _uncalibrated(wanted: Wanted, space: Space, multipliers: Array, optimum: float) -> Found:
    if space.grid is None:
        oracle = BestActions(space, space.problem(wanted.priced))
        rule = oracle.regions(oracle(multipliers)[1])
    else:
        rule = BestRegions(wanted, space, wanted.outer())(multipliers)[1]
    figures = selected(Selection(wanted.model, (rule,), looks=wanted.steps.looks))
    return Found([(1.0, rule)], figures, multipliers, optimum)


def _calibrated(
    wanted: Wanted, exact: Space | None, multipliers: Array, floor: Array, randomize: bool
) -> tuple[Found, int]:
    """The test, and how often its space had to be widened. `exact` is the complete lattice."""
    for widenings in range(tuning.MAX_WIDENINGS + 1):
        if widenings and exact is not None:
            exact = exact_space(wanted, widenings)
        if exact is not None:
            found = on_lattice(wanted, exact, multipliers, floor, randomize)
        else:
            found = on_grids(wanted, widenings, Newton(multipliers, floor), randomize)
        if found is not None and not is_cramped(wanted, widenings, *found.figures.parts[0][1:]):
            break
        log.info("The test presses against the ends of the grid; widening it")
        multipliers = multipliers if found is None else found.multipliers
    if found is None:
        raise _none_found(wanted, randomize)
    error = found.figures.error
    if error > tuning.MAX_DESIGN_ERROR:
        raise AccuracyError(
            f"The finest grid that fits leaves the figures uncertain by {error:.1%}. Look in "
            "larger groups, or use hypotheses further apart."
        )
    if (found.figures.wrong > wanted.targets * (1 + error + tuning.HARMLESS)).any():
        raise _none_found(wanted, randomize)
    return found, widenings


def _none_found(wanted: Wanted, randomize: bool) -> Exception:
    goal = f"errors of {spelled(wanted.targets)}"
    if wanted.steps.discrete and not randomize:
        later = " or a later last look" * (wanted.horizon is not None)
        return InputError(
            f"No deterministic test was found that reaches {goal}. Use randomize=True{later}."
        )
    remedy = (
        "The last look is barely enough: allow a later one"
        if wanted.horizon
        else "Try other targets"
    )
    return AccuracyError(f"No test could be calibrated to {goal}. {remedy}.")


def _slackened(wanted: Wanted, found: Found, floor: Array) -> Found:
    """λ is 0 on its floor if the error is below target, and also if the first look decides."""
    slack = found.multipliers <= floor * (1 + tuning.HARMLESS)
    slack &= found.figures.wrong < wanted.targets
    at_once = not any(flow.going.any() for _, _, flow in found.figures.parts)
    return replace(found, multipliers=np.where(slack | at_once, 0, found.multipliers))


def _selection(wanted: Wanted, found: Found) -> Selection:
    """The test as it is run, without the looks that no run reaches."""
    rules = []
    for (_, rule), (_, space, flow) in zip(found.rules, found.figures.parts, strict=True):
        last = int(space.look[np.abs(flow.going) > tuning.FAINT_ATOM].max(initial=0)) + 1
        rules.append(rule.until(last) if rule.ends else rule)
    weights = tuple(weight for weight, _ in found.rules)
    return Selection(wanted.model, tuple(rules), weights, looks=wanted.steps.looks)


def _notes(wanted: Wanted, found: Found, excess: float | None) -> list[str]:
    """`excess` is that of a calibrated test's run length over the optimum."""
    notes = []
    if (error := found.figures.error) > tuning.LARGE_ERROR:
        notes.append(f"The figures are uncertain by about {error:.1%}. Confirm by simulate.")
        warn(notes[-1])
    if excess is None:
        notes.append(
            "Not calibrated: this is the best rule at the LP's multipliers, and its errors can "
            "exceed their targets. The lower bound is for the errors that it has."
        )
    elif excess > tuning.NOTABLE_EXCESS:
        notes.append(
            "The errors move in jumps, so this deterministic test has errors at or below the "
            f"targets and is {excess:.2%} longer than the optimum, {found.optimum:.6g}. "
            "randomize=True reaches that."
        )
    if len(found.rules) > 1:
        notes.append(
            f"No single rule meets the targets exactly. Each run draws one of {len(found.rules)}, "
            "from the seed."
        )
    if not wanted.shares.all():
        notes.append(
            f"A run length without weight is given {tuning.LEAST_SHARE_OF_RUNS:g}, as the test "
            "would otherwise have no reason to end under that hypothesis."
        )
    return notes


def _deliver(
    wanted: Wanted, found: Found, solution: Solution, calibrated: bool, widenings: int
) -> SelectionDesign:
    """Verify the test, and put its figures and notes beside it."""
    figures, selection = found.figures, _selection(wanted, found)
    errors, run_length = figures.wrong, found.length(wanted.shares)
    verified = verify_selection(selection, errors, figures.lengths, wanted.shares, figures.error)
    log.info("Verified %s", verified)
    optimum = min(found.optimum or run_length, run_length if calibrated else np.inf)
    recorded = {
        "target_errors": wanted.targets.tolist(),
        "under": wanted.shares.tolist(),
        "horizon": wanted.longest,
        "errors": errors.tolist(),
        "run_length": run_length,
        "multipliers": found.multipliers.tolist(),
    }
    return SelectionDesign(
        Test.from_procedure(selection, recorded),
        tuple(errors.tolist()),
        run_length,
        tuple(found.multipliers.tolist()),
        solution,
        optimum,
        figures.error,
        _notes(wanted, found, run_length / optimum - 1 if calibrated else None),
        verified,
        wanted if calibrated else replace(wanted, targets=errors.clip(tuning.LEAST_FIGURE)),
        tuple(figures.lengths.tolist()),
        widenings,
    )
