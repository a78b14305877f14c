"""`design` for three or more hypotheses: pose the LP, solve it, calibrate, round and verify."""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqopt.analysis.selection import Selected, on, selected
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError, SeqoptWarning
from seqopt.designs.selection.calibration import BestRegions, Newton, Oracle, by_mixing, dearer
from seqopt.designs.selection.lattices import BestActions
from seqopt.designs.selection.posing import exact_space, lp_space, solve_lp
from seqopt.designs.selection.report import SelectionDesign
from seqopt.designs.selection.wanted import Wanted, spelled
from seqopt.discretization.selection.refining import Level, levels, rough_space
from seqopt.discretization.selection.space import Space
from seqopt.discretization.user_grid import Grid
from seqopt.runtime.regions import Regions
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test
from seqopt.solvers.backend import Request
from seqopt.solvers.solution import Solution
from seqopt.verification.selection import verify_selection

log = logging.getLogger(__name__)

Rules = list[tuple[float, Regions]]  # with the weights by which one is drawn


@dataclass(frozen=True, eq=False)
class _Found:
    """A test with its figures, and the least run length at the targets if this test's is not it."""

    rules: Rules
    figures: Selected
    multipliers: Array
    optimum: float | None = None


def design_selection(
    wanted: Wanted, grid: Grid, solver: str, request: Request, calibrate: bool, randomize: bool
) -> SelectionDesign:
    request.progress("Discretising", 0, None)
    space = lp_space(wanted, grid, bounded=True)
    solution = solve_lp(wanted, space, solver, request)
    request.progress("Calibrating", 0, None)
    on_plane = space.grid is not None and not wanted.model.line
    floor = tuning.PRICE_FLOORS[on_plane] * solution.objective / wanted.targets
    multipliers, widenings = np.maximum(solution.multipliers, floor), 0
    found: _Found | None = None
    if not calibrate:
        found = _uncalibrated(wanted, space, multipliers, solution)
    for widenings in range((tuning.MAX_WIDENINGS + 1) * calibrate):
        exact = space if space.grid is None and not widenings else exact_space(wanted, widenings)
        if exact is not None:
            found = _on_lattice(wanted, exact, multipliers, floor, randomize)
        else:
            found = _on_grids(
                wanted, wanted.outer(widenings), Newton(multipliers, floor), randomize
            )
        if found is not None and not _is_cramped(wanted, found, widenings):
            break
        log.info("The test presses against the ends of the grid; widening it")
        multipliers = multipliers if found is None else found.multipliers
    if found is None:
        raise _none_found(wanted, randomize)
    request.progress("Verifying", 0, None)
    return _deliver(wanted, found, floor, solution, calibrate, widenings)


def _uncalibrated(wanted: Wanted, space: Space, multipliers: Array, solution: Solution) -> _Found:
    if space.grid is None:
        oracle = BestActions(space, space.problem(wanted.priced))
        rule = oracle.regions(oracle(multipliers)[1])
    else:
        rule = BestRegions(wanted, space, space.grid, wanted.outer())(multipliers)[1]
    figures = selected(Selection(wanted.model, (rule,), looks=wanted.steps.looks))
    return _Found([(1.0, rule)], figures, multipliers, solution.objective)


def _on_lattice(
    wanted: Wanted, space: Space, multipliers: Array, floor: Array, randomize: bool
) -> _Found | None:
    oracle, targets = BestActions(space, space.problem(wanted.priced)), wanted.targets
    gap = (
        tuning.MIXING[space.moves.nonzeros < tuning.SMALL_SELECTION][0] * oracle(multipliers)[0][0]
    )
    mixture = by_mixing(oracle, targets, multipliers, floor, gap)
    if (mixture.excess > tuning.TARGET_TOLERANCE).any():
        return None
    rules = _drawn([(weight, oracle.regions(actions)) for weight, actions in mixture.parts])
    best = _Found(rules, _exactly(space, rules), mixture.multipliers)
    if randomize:
        return best
    log.info("Looking for a deterministic test")
    allowed = targets * (1 + tuning.TARGET_SLACK / 2 - tuning.ERROR_MARGIN * best.figures.error)
    heaviest = max(mixture.parts, key=lambda part: part[0])[1]
    rivals = oracle.polished(heaviest, mixture.multipliers, allowed)
    enough = _length(wanted, best.figures) * (1 + tuning.WORTH_BRANCHING)
    if not any(_length(wanted, on(space, rule)) < enough for rule in rivals):
        # The changes' effects do not add up; other starts may come out better.
        starts = [actions for _, actions in mixture.parts if actions is not heaviest]
        for actions in *starts, _meeting(oracle, mixture.tried, allowed, mixture.multipliers):
            rivals += (
                [] if actions is None else oracle.polished(actions, mixture.multipliers, allowed)
            )
            if rivals and _length(wanted, on(space, rivals[-1])) < enough:
                break
    tests = [
        _Found([(1.0, rule)], _exactly(space, [(1.0, rule)]), mixture.multipliers)
        for rule in rivals
    ]
    shortest = min(tests, key=lambda test: test.figures.lengths @ wanted.priced, default=None)
    return shortest and replace(shortest, optimum=_length(wanted, best.figures))


def _on_grids(wanted: Wanted, outer: Regions, newton: Newton, randomize: bool) -> _Found | None:
    """λ is sought on a coarse grid first, and then on finer ones until the figures have settled."""
    targets, least = wanted.targets, float(wanted.targets.min())
    rule = outer if outer.ends else wanted.baseline()[0]
    rough = _oracle(wanted, rough_space(wanted.steps, outer, least), rule)
    newton.solve(rough, targets, tuning.SHAPED_MISS)
    rule = rough.rule
    # A plane's finer grids need cover only what the rough rule does.
    for level in levels(wanted.steps, outer if wanted.model.line else rule, least):
        oracle = _oracle(wanted, level.space, rule)
        rule = oracle(newton.multipliers)[1]
        error = _on_level(level, [(1.0, rule)]).error
        log.info("On %d points the figures are uncertain by %.1e", len(level.space), error)
        if error <= level.goal:
            break
    tolerance = level.goal * tuning.TARGET_SHARE
    # On discrete data, a deterministic test promises errors at or below the targets.
    below = wanted.steps.discrete and not randomize
    aim = targets * (1 - below * (tuning.ERROR_MARGIN * error + tolerance))
    if (met := newton.solve(oracle, aim, tolerance)) is not None:
        found = _Found([(1.0, met)], _on_level(level, [(1.0, met)]), newton.multipliers)
        saved = float(newton.multipliers @ (targets - aim))
        return replace(found, optimum=_length(wanted, found.figures) - saved) if below else found
    length = oracle(newton.multipliers)[0][0]
    mixture = by_mixing(
        oracle, aim, newton.multipliers, newton.floor, tuning.MIXING[False][0] * length
    )
    if (mixture.excess > tolerance).any():
        return None
    best = _Found(
        _drawn(mixture.parts), _on_level(level, _drawn(mixture.parts)), mixture.multipliers
    )
    if randomize or len(best.rules) == 1:
        return best
    if (
        rule := _meeting(oracle, mixture.tried, aim * (1 + tolerance), mixture.multipliers)
    ) is None:
        return None
    figures = _on_level(level, [(1.0, rule)])
    return _Found([(1.0, rule)], figures, mixture.multipliers, _length(wanted, best.figures))


def _oracle(wanted: Wanted, space: Space, rule: Regions) -> BestRegions:
    if space.grid is None:
        raise AssertionError("A level always has a grid.")
    return BestRegions(wanted, space, space.grid, rule)


def _meeting(
    oracle: Oracle, tried: list[tuple[Array, Any]], allowed: Array, multipliers: Array
) -> Any:
    """The shortest policy with errors up to `allowed`, of those tried and some dearer ones."""
    meeting = [
        pair
        for pair in (*tried, *dearer(oracle, allowed, multipliers))
        if (pair[0][1:] <= allowed).all()
    ]
    return min(meeting, key=lambda pair: pair[0][0], default=(None, None))[1]


def _drawn(parts: Rules) -> Rules:
    """The likeliest first, and without those that are as good as never drawn."""
    parts = sorted((p for p in parts if p[0] > tuning.TARGET_TOLERANCE), key=lambda p: -p[0])
    return [(weight / sum(weight for weight, _ in parts), rule) for weight, rule in parts]


def _on(space: Space, rules: Rules) -> Selected:
    return Selected.of([(weight, space, space.flow(rule)[0]) for weight, rule in rules])


def _exactly(space: Space, rules: Rules) -> Selected:
    found = _on(space, rules)
    return replace(found, error=found.leak)


def _on_level(level: Level, rules: Rules) -> Selected:
    found = _on(level.space, rules)
    rough = _on(level.coarser, rules)
    return replace(found, error=level.error(found.figures, rough.figures) + found.leak)


def _length(wanted: Wanted, figures: Selected) -> float:
    return float(figures.lengths @ wanted.shares)


def _is_cramped(wanted: Wanted, found: _Found, widenings: int) -> bool:
    """Whether runs go on right up to the ends of the space."""
    _, space, flow = found.figures.parts[0]
    outer, going = wanted.outer(widenings, space.grid is None), np.flatnonzero(flow.going)
    margins = outer.margins(space.look[going], space.logs[going]).min(axis=0).max(axis=1)
    at_edge = np.abs(flow.going[going][margins > -tuning.SELECTION_EDGE]).sum()
    return bool(at_edge > tuning.EDGE_MASS[0] * wanted.targets.min())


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


def _deliver(
    wanted: Wanted,
    found: _Found,
    floor: Array,
    solution: Solution,
    calibrated: bool,
    widenings: int,
) -> SelectionDesign:
    figures, error, notes = found.figures, found.figures.error, []
    if error > tuning.MAX_DESIGN_ERROR:
        raise AccuracyError(
            f"The finest grid that fits leaves the figures uncertain by {error:.1%}. Look in "
            "larger groups, or use hypotheses further apart."
        )
    last = [
        int(space.look[np.abs(flow.going) > tuning.FAINT_ATOM].max(initial=0)) + 1
        for _, space, flow in figures.parts
    ]
    at_once = not any(flow.going.any() for _, _, flow in figures.parts)
    rules = tuple(
        rule.until(end) if rule.ends else rule
        for (_, rule), end in zip(found.rules, last, strict=True)
    )
    selection = Selection(
        wanted.model, rules, tuple(w for w, _ in found.rules), looks=wanted.steps.looks
    )
    verified = verify_selection(selection, figures.wrong, figures.lengths, wanted.shares, error)
    log.info("Verified %s", verified)
    slack = (found.multipliers <= floor * (1 + tuning.HARMLESS)) & (figures.wrong < wanted.targets)
    multipliers = np.where(slack | at_once, 0, found.multipliers)
    run_length = _length(wanted, figures)
    optimum = (
        run_length
        if found.optimum is None
        else min(found.optimum, run_length)
        if calibrated
        else found.optimum
    )
    if error > tuning.LARGE_ERROR:
        notes.append(f"The figures are uncertain by about {error:.1%}. Confirm by simulate.")
        warnings.warn(notes[-1], SeqoptWarning, stacklevel=5)
    if not calibrated:
        notes.append("Not calibrated: the errors miss their targets by the grid's coarseness.")
    elif run_length > optimum * (1 + tuning.NOTABLE_EXCESS):
        notes.append(
            "The errors move in jumps, so this deterministic test has errors at or below the "
            f"targets and is {run_length / optimum - 1:.2%} longer than the optimum, "
            f"{optimum:.6g}. randomize=True reaches that."
        )
    if len(rules) > 1:
        notes.append(
            f"No single rule meets the targets exactly. Each run draws one of {len(rules)}, from "
            "the seed."
        )
    if not wanted.shares.all():
        notes.append(
            f"A run length without weight is given {tuning.LEAST_SHARE_OF_RUNS:g}, as the test "
            "would otherwise have no reason to end under that hypothesis."
        )
    recorded = {
        "target_errors": wanted.targets.tolist(),
        "under": wanted.shares.tolist(),
        "horizon": wanted.longest,
        "errors": figures.wrong.tolist(),
        "run_length": run_length,
        "multipliers": multipliers.tolist(),
    }
    return SelectionDesign(
        Test.from_procedure(selection, recorded),
        tuple(figures.wrong.tolist()),
        run_length,
        tuple(multipliers.tolist()),
        solution,
        optimum,
        error,
        notes,
        verified,
        wanted if calibrated else replace(wanted, targets=figures.wrong.clip(tuning.LEAST_FIGURE)),
        tuple(figures.lengths.tolist()),
        widenings,
    )
