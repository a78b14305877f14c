"""The ways from the LP to a test of two hypotheses, with notes on how near the optimum it is."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from seqopt.analysis.evaluation import figures_under
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.errors import AccuracyError, TooLargeError, UnaffordableError
from seqopt.designs.beyond import design_beyond, lp_optimum
from seqopt.designs.bounds import lower_bound
from seqopt.designs.calibration import accepted, calibrate
from seqopt.designs.deterministic import Rounder
from seqopt.designs.horizons import no_deterministic_test
from seqopt.designs.jumps import past_the_jumps
from seqopt.designs.peaks import is_exponential
from seqopt.designs.posing import Start, default_start
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.worst import (
    Bound,
    Worst,
    highest_optimum,
    lowest_peak,
    with_its_peak,
)
from seqopt.discretization.span import Specification
from seqopt.models.hypotheses import Measure
from seqopt.runtime.looks import EVERY_OBSERVATION
from seqopt.solvers.backend import Request
from seqopt.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Finding:
    """A test; the least run length at the targets; and a rule and λ near that optimum."""

    test: Calibrated
    optimum: float
    near: Start
    notes: list[str] = field(default_factory=list)
    worst: Worst | None = None

    @property
    def saving(self) -> float:
        """The share of the test's run length that the optimum saves."""
        return 1 - self.optimum / float(self.test.figures[0])


def at_once(test: Calibrated, start: Start) -> Finding:
    note = "One observation meets both targets, so this is the one-sample test."
    if (size := float(test.figures[0])) > 1:
        note = "The first look meets both targets, so this is a test on a fixed sample."
    return Finding(test, size, replace(start, multipliers=np.zeros(2)), [note])


def uncalibrated(wanted: Specification, solution: Solution, start: Start) -> Finding:
    procedure, measure = solution.test.procedure, wanted.walk.measure
    try:
        h0, h1 = (figures_under(procedure, Measure(weights)) for weights in ((1, 0), (0, 1)))
    except (AccuracyError, np.linalg.LinAlgError) as cause:
        if not wanted.walk.states.intricate:
            raise
        raise AccuracyError(
            "No affordable grid gives the errors of the LP's own thresholds, which vary steeply "
            "with the state. Leave calibrate=True, which can fall back on constant ones; or take "
            "that test without figures from solve(build(…)).test, and simulate it."
        ) from cause
    run_length = np.dot(measure.weights, [h0.run_length, h1.run_length])
    figures = np.array([run_length, h0.accept_h1, h1.accept_h0])
    error = max(h0.error, h1.error)
    test = Calibrated([(1.0, procedure.rules[0])], figures, start.multipliers, error)
    if measure.third is not None:
        test = test.measured(wanted.walk, measure)
    notes = ["Not calibrated: the errors miss their targets by the grid's coarseness."]
    notes += solution.diagnostics.warnings
    return Finding(test, solution.objective, start, notes)


def calibrated(wanted: Specification, start: Start, randomize: bool, request: Request) -> Finding:
    """The optimum, or a deterministic test near it, with notes on how the two differ."""
    if wanted.walk.beyond:
        test, optimum, near = design_beyond(wanted, start, randomize, request)
        if test is None:
            raise AccuracyError(
                f"under={wanted.walk.measure} lies beyond one hypothesis, and no pair of "
                'thresholds was found that meets the targets. Use under="h0" or "h1", or a longer '
                "horizon."
            )
        note = (
            "The third process lies beyond one hypothesis, where the optimum need not be a pair of "
            f"thresholds. This is the best pair found; the optimum is about {optimum:.5g}."
        )
        if wanted.walk.discrete and not randomize:
            note += " On discrete data, randomize=True may come nearer."
        return Finding(test, optimum, near, [note])
    return rounded(wanted, calibrate(start, np.array(wanted.targets)), randomize, request)


def rounded(wanted: Specification, best: Optimum, randomize: bool, request: Request) -> Finding:
    if wanted.walk.states.scattered:
        return _past_the_jumps(best)
    rounder = Rounder(request)
    test = best.test if randomize else rounder.test(wanted, best)
    if test is None:
        raise no_deterministic_test(wanted, rounder.failure(wanted, best), rounder.verdict)
    excess = test.figures[0] / best.test.figures[0]
    walk, graded = wanted.walk, best.evaluator.resolution.graded
    clamped = walk.clock and walk.typical.clock[walk.typical.finite].min() < -tuning.FLAT_LLR
    if clamped or (graded and walk.measure.weights != (1, 0)):
        # A graded mesh is exact for one driver, and a clock's floor overprices observations.
        test = test.measured(walk, walk.measure)
    optimum = float(test.figures[0] / max(excess, 1))
    overpricing = max(best.test.figures[0] / optimum, 1) if clamped else 1
    span = best.evaluator.resolution.span
    near = Start(span, best.test.rules[0][1], best.test.multipliers, overpricing)
    return Finding(test, optimum, near, _rounding_notes(wanted, test, optimum, rounder))


def _past_the_jumps(best: Optimum) -> Finding:
    (found, optimum), resolution = past_the_jumps(best), best.evaluator.resolution
    test, notes = accepted(found, best.targets, resolution), []
    if (excess := test.figures[0] / optimum - 1) > tuning.JUMP_EXCESS:
        notes.append(
            "Single runs make the errors jump, so this test has errors at or below the targets, "
            f"and may be up to {excess:.1%} longer than the optimum, about {optimum:.4g} or more."
        )
    near = Start(resolution.span, best.test.rules[0][1], best.test.multipliers)
    return Finding(test, optimum, near, notes)


def beside_the_optimum(wanted: Specification, found: Finding, start: Start) -> Finding:
    """Constant thresholds say little of the optimum. Two dual values estimate it from below."""
    length = float(found.test.figures[0])
    bound = max(lower_bound(wanted, found.near, length, found.test.error), start.value)
    found = replace(found, optimum=min(bound, length))
    note = (
        "These thresholds are constant, because no affordable grid gives the errors of ones that "
        f"vary with the state. Those might be up to {found.saving:.1%} shorter."
    )
    return replace(found, notes=[note])


def without_its_clock(wanted: Specification, found: Finding, request: Request) -> Finding:
    """The run length under the third process itself. An LP with the clock estimates its optimum."""
    test = found.test.measured(wanted.walk, wanted.walk.measure)
    length, clocked = float(test.figures[0]), wanted.under(wanted.walk.measure)
    optimum = wanted.walk.first_cost
    for relaxed in clocked, clocked.with_looks(EVERY_OBSERVATION):
        with suppress(TooLargeError, UnaffordableError), budget(tuning.SHAPING_WORK):
            optimum = max(optimum, default_start(relaxed, request).value)
            break
    return replace(found, test=test, optimum=min(optimum, length), notes=[])


def at_its_peak(
    wanted: Specification, found: Finding, worst: Worst, request: Request | None
) -> Finding:
    """The test with its longest mean run length. Given a `request`, it is a deterministic test on
    discrete data, and may give way to another one whose peak is lower."""
    family, bound = worst.family, Bound(worst.place, found.optimum, found.near)
    if wanted.walk.beyond:  # where the best pair of thresholds need not be optimal
        least, near = lp_optimum(wanted, found.near)
        bound = Bound(worst.place, min(found.optimum, least), near)
    if request is None:
        test, peak = with_its_peak(wanted, found.test, worst)
    else:
        test, peak = lowest_peak(wanted, found.test, worst, bound.optimum, request)
    notable = tuning.NOTABLE_EXCESS if request else max(tuning.NOTABLE_GAP, test.error)
    notes, length = [] if request else list(found.notes), float(test.figures[0])
    meets = test.meets(np.array(wanted.targets), tuning.NOTABLE_GAP + test.error)
    if meets and length > bound.optimum * (1 + notable):
        if is_exponential(family) and not 0 <= peak.place <= 1:
            higher = highest_optimum(wanted, found.near, family, peak.place)
            bound = higher if higher and bound.optimum < higher.optimum <= length else bound
        notes.append(
            f"This test's worst case is {length / bound.optimum - 1:.2%} longer than "
            f"{bound.optimum:.6g}, the LP's optimum at {family.name} = "
            f"{family.parameter(bound.place):.4g}. The least possible one lies between the two."
            + " The LLR moves in discrete steps, so randomize=True may come nearer."
            * bool(request)
        )
    if not is_exponential(family):
        notes.append(
            f"The worst case covers {family.name} from {family.parameter(0):g} to "
            f"{family.parameter(1):g}. Outside that range the test may be longer."
        )
    test = replace(test, multipliers=found.test.multipliers)
    return Finding(test, min(bound.optimum, length), bound.near, notes, peak)


def _rounding_notes(
    wanted: Specification, test: Calibrated, optimum: float, rounder: Rounder
) -> list[str]:
    walk, excess = wanted.walk, test.figures[0] / optimum - 1
    if excess < tuning.NOTABLE_EXCESS:
        return []
    cause = "The LLR has atoms" if len(walk.atoms) else "The errors could not be tuned exactly"
    cause = "The LLR moves in discrete steps" if walk.discrete or walk.grainy else cause
    notes = [
        f"{cause}, so this deterministic test has "
        f"errors at or below the targets and is {excess:.2%} longer than the LP's optimum, "
        f"{optimum:.6g}. randomize=True reaches that."
    ]
    constant = walk.discrete and test.rules[0][1].stages == 1 and walk.looks.last is None
    if constant and excess > tuning.WORTH_A_HORIZON:
        horizon, length = rounder.with_a_horizon(wanted, optimum) or (None, math.inf)
        if length * (1 + tuning.WORTH_A_HORIZON) < test.figures[0]:
            notes.append(
                f"A horizon lets the thresholds vary with n: horizon={horizon} gives a shorter "
                f"deterministic test, with a run length of about {length:.4g}."
            )
        elif horizon is None and test.figures.all():  # else there is only one error to trade
            notes.append(
                "A horizon lets the thresholds vary with n, which may give a shorter "
                "deterministic test."
            )
    return notes
