"""`design`: pose the LP, solve it, calibrate its test, round it if need be, and verify it."""

import logging
import math
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from seqopt.analysis.evaluation import figures_under
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Progress, flag, quiet
from seqopt.base.errors import AccuracyError, SeqoptWarning, TooLargeError, UnaffordableError
from seqopt.base.threads import one_thread
from seqopt.designs.beyond import design_beyond, lp_optimum
from seqopt.designs.bounds import lower_bound
from seqopt.designs.calibration import accepted, calibrate
from seqopt.designs.design import Design
from seqopt.designs.deterministic import Rounder
from seqopt.designs.horizons import check_horizon, no_deterministic_test
from seqopt.designs.jumps import past_the_jumps
from seqopt.designs.one_sample import one_sample_test
from seqopt.designs.peaks import is_exponential
from seqopt.designs.posing import Start, default_start, is_makeshift, solve_lp, start_from
from seqopt.designs.report import PairDesign
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.selection.pipeline import design_selection
from seqopt.designs.selection.wanted import Wanted
from seqopt.designs.specifying import specify
from seqopt.designs.worst import (
    Bound,
    Worst,
    first_guess,
    highest_optimum,
    least_favourable,
    lowest_peak,
    with_its_peak,
)
from seqopt.discretization.span import Specification
from seqopt.discretization.user_grid import Grid, as_grid
from seqopt.models.family import Family, is_worst
from seqopt.models.hypotheses import Hypotheses, Measure, as_model, targets_of
from seqopt.runtime.looks import EVERY_OBSERVATION
from seqopt.runtime.test import Test
from seqopt.solvers.backend import Request
from seqopt.solvers.registry import backend_for, checked_request
from seqopt.solvers.solution import Solution
from seqopt.verification import Claim, verify_design

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Found:
    """A test; the least run length at the targets; and a rule and λ near that optimum."""

    test: Calibrated
    optimum: float
    near: Start
    notes: list[str] = field(default_factory=list)
    worst: Worst | None = None


@dataclass(frozen=True, eq=False)
class _Settings:
    """The arguments of `design` that say how to find the test."""

    grid: Grid
    solver: str
    request: Request
    calibrate: bool
    randomize: bool
    regularize: float

    @property
    def own_grid(self) -> bool:
        return self.grid.llr is not None or self.grid.states is not None

    def budget(self) -> AbstractContextManager[None]:
        unbounded = self.request.time_limit or self.own_grid
        return budget(math.inf if unbounded else tuning.MAX_WORK, self.request.remaining)


@one_thread()
def design(
    model: Hypotheses,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    errors: Any = None,
    under: Any = None,
    horizon: int | None = None,
    looks: Any = None,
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
    """Find the test that meets the error targets with the fewest observations on average.

    It solves a linear program (LP) on a grid, calibrates the LP's test so that its true errors
    meet the targets, and then verifies the figures by other methods.

    Parameters
    ----------
    model : Hypotheses
        The hypotheses to tell apart.
    alpha, beta : float, optional
        The targets for the probability of deciding H1 when H0 holds, and H0 when H1 holds.
    errors : float or list of float, optional
        In their place, the target for a wrong decision under each hypothesis, or one for all.
        Three or more hypotheses need this form.
    under : str, weights, process, or list of (weight, process), optional
        What the data follow when the mean run length is counted: "h0" (the default), "h1", a
        mixture (w0, w1) of the two, or other processes. "worst" minimises the longest mean over
        the one parameter in which the hypotheses differ. Three or more hypotheses take a name or
        one weight each, and count alike by default.
    horizon : int, optional
        The observation by which the test must decide.
    looks : list of int, or Looks, optional
        The numbers of observations at which the test may stop; by default, all. It must decide at
        the last look.
    solver : str, default "auto"
        What solves the LP, as in `solve`.
    grid : int, pair, Grid or Warp, optional
        The LP's grid, as in `discretize`. Calibration chooses its own.
    calibrate : bool, default True
        If False, the LP's own test is returned, with the errors that it really has.
    randomize : bool, default False
        On discrete data the errors move in jumps, and by default stay at or below the targets. If
        True, each run draws one of a few rules, to meet the targets exactly and end sooner.
    regularize : float, default 0
        The paper's c, as in `SequentialTestBlock`.
    method, options : optional
        The solver's algorithm and its own settings, as in `solve`.
    time_limit : float, optional
        The seconds allowed for the whole design. It replaces the built-in limit on arithmetic.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    Design
        The test, with its errors and its mean run length.

    Raises
    ------
    InputError
        If an argument is bad, or no test meets the targets by the horizon or the last look.
    SolverError, AccuracyError
        If time runs out, or no answer can be trusted.

    Examples
    --------
    >>> import seqopt
    >>> from scipy.stats import norm
    >>> best = seqopt.design(seqopt.Hypotheses(norm(0, 1), norm(1, 1)), alpha=0.05, beta=0.05)
    >>> round(best.run_length, 2)
    5.57
    >>> best.test.run([1.5, 2.5])
    Outcome(decision='h1', n=2, llr=3.0)
    """
    request = checked_request(method, time_limit, options, progress)
    calibrate, randomize = flag("calibrate", calibrate), flag("randomize", randomize)
    if solver != "auto":
        backend_for(solver, request)
    how = _Settings(as_grid(grid), solver, request, calibrate, randomize, regularize)
    targets = targets_of(as_model(model), alpha, beta, errors)
    with how.budget():
        if len(targets) > 2:
            many = Wanted.of(model, targets, under, horizon, looks, regularize)
            return design_selection(many, how.grid, solver, request, calibrate, randomize)
        wanted = specify(model, targets[0], targets[1], under, horizon, looks, randomize)
        check_horizon(wanted, None if randomize else Rounder(request).verdict)
        family = Family.of(model) if is_worst(under) else None
        try:
            return _design_pair(wanted, family, how)
        except (TooLargeError, UnaffordableError) as error:
            refusal = error.with_traceback(None)  # whose frames hold large arrays
    return _design_plainer(wanted, family, how, refusal)


def _design_plainer(
    wanted: Specification, family: Family | None, how: _Settings, refusal: Exception
) -> Design:
    """A test with fewer looks, or with no clock. If none fits either, the `refusal` stands."""
    for plainer in () if how.own_grid else wanted.plainer():
        if plainer.walk.steady and (family or not how.calibrate):
            continue
        log.info("No affordable grid serves that test; trying a plainer one")
        with suppress(TooLargeError, UnaffordableError), how.budget():
            return _design_pair(plainer, family, how)
    raise refusal


def _design_pair(wanted: Specification, family: Family | None, how: _Settings) -> Design:
    """`family` is the one whose worst case counts, if any."""
    request, randomize = how.request, how.randomize
    test = one_sample_test(wanted, randomize)
    trial = least_favourable(wanted, family, randomize, request) if family and not test else None
    wanted = trial.wanted if trial else wanted
    span, solution = solve_lp(wanted, how.grid, how.solver, request, how.regularize)
    request.progress("Calibrating", 0, None)
    start = start_from(wanted, span, solution)
    if test:
        found = _at_once(test, start)
    elif not how.calibrate:
        found = _uncalibrated(wanted, solution, start)
    elif trial:
        found = _rounded(wanted, trial.best, randomize, request)
    else:
        if how.own_grid or how.regularize:  # it may be too coarse or narrow to start from
            start = default_start(wanted, request)
        found = _calibrated(wanted, start, randomize, request)
        if is_makeshift(found.near):
            found = _beside_the_optimum(wanted, found, start)
        if wanted.walk.steady:
            found = _without_its_clock(wanted, found, request)
    if family:
        worst = Worst(family, trial.place if trial else first_guess(*wanted.targets))
        rounded = bool(trial and how.calibrate and not randomize and wanted.walk.discrete)
        found = _at_its_peak(wanted, found, worst, request if rounded else None)
    request.progress("Verifying", 0, None)
    return _deliver(wanted, found, solution, how.calibrate)


def _at_once(test: Calibrated, start: Start) -> _Found:
    note = "One observation meets both targets, so this is the one-sample test."
    if (size := float(test.figures[0])) > 1:
        note = "The first look meets both targets, so this is a test on a fixed sample."
    return _Found(test, size, replace(start, multipliers=np.zeros(2)), [note])


def _uncalibrated(wanted: Specification, solution: Solution, start: Start) -> _Found:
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
    return _Found(test, solution.objective, start, notes)


def _calibrated(wanted: Specification, start: Start, randomize: bool, request: Request) -> _Found:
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
        return _Found(test, optimum, near, [note])
    return _rounded(wanted, calibrate(start, np.array(wanted.targets)), randomize, request)


def _rounded(wanted: Specification, best: Optimum, randomize: bool, request: Request) -> _Found:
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
    return _Found(test, optimum, near, _rounding_notes(wanted, test, optimum, rounder))


def _past_the_jumps(best: Optimum) -> _Found:
    (found, optimum), resolution = past_the_jumps(best), best.evaluator.resolution
    test, notes = accepted(found, best.targets, resolution), []
    if (excess := test.figures[0] / optimum - 1) > tuning.JUMP_EXCESS:
        notes.append(
            "Single runs make the errors jump, so this test has errors at or below the targets, "
            f"and may be up to {excess:.1%} longer than the optimum, about {optimum:.4g} or more."
        )
    near = Start(resolution.span, best.test.rules[0][1], best.test.multipliers)
    return _Found(test, optimum, near, notes)


def _beside_the_optimum(wanted: Specification, found: _Found, start: Start) -> _Found:
    """Constant thresholds say little of the optimum. Two dual values estimate it from below."""
    length = float(found.test.figures[0])
    optimum = min(
        max(lower_bound(wanted, found.near, length, found.test.error), start.value), length
    )
    note = (
        "These thresholds are constant, because no affordable grid gives the errors of ones that "
        f"vary with the state. Those might be up to {1 - optimum / length:.1%} shorter."
    )
    return replace(found, optimum=optimum, notes=[note])


def _without_its_clock(wanted: Specification, found: _Found, request: Request) -> _Found:
    """The run length under the third process itself. An LP with the clock estimates its optimum."""
    test = found.test.measured(wanted.walk, wanted.walk.measure)
    length, clocked = float(test.figures[0]), wanted.under(wanted.walk.measure)
    optimum = wanted.walk.first_cost
    for relaxed in clocked, clocked.with_looks(EVERY_OBSERVATION):
        with suppress(TooLargeError, UnaffordableError), budget(tuning.SHAPING_WORK):
            optimum = max(optimum, default_start(relaxed, request).value)
            break
    optimum = min(optimum, length)
    note = (
        "These thresholds vary with n in place of a clock, because no affordable grid holds one. "
        f"The best test might be up to {1 - optimum / length:.1%} shorter."
    )
    warnings.warn(note, SeqoptWarning, stacklevel=6)
    return replace(found, test=test, optimum=optimum, notes=[note])


def _at_its_peak(
    wanted: Specification, found: _Found, worst: Worst, request: Request | None
) -> _Found:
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
    calibrated = test.meets(np.array(wanted.targets), tuning.NOTABLE_GAP + test.error)
    if calibrated and length > bound.optimum * (1 + notable):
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
    return _Found(test, min(bound.optimum, length), bound.near, notes, peak)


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


def _cautions(wanted: Specification, test: Calibrated) -> list[str]:
    """What a user might not expect of a test. Uncertain figures also give a warning."""
    notes = []
    if test.error > tuning.LARGE_ERROR:
        notes.append(f"The figures are uncertain by about {test.error:.1%}. Confirm by simulate.")
        warnings.warn(notes[-1], SeqoptWarning, stacklevel=6)
    if len(test.rules) > 1:
        notes.append(
            "The LLR has atoms, so no single rule of thresholds meets the targets exactly. Each "
            f"run draws one of {len(test.rules)} rules, from the seed."
        )
    if wanted.delay:
        notes.append(
            f"Thresholds for every n would not fit, so this test looks every {wanted.delay + 1:,} "
            f"observations. That lengthens it by at most {wanted.delay / test.figures[0]:.2%}."
        )
    return notes


def _deliver(wanted: Specification, found: _Found, solution: Solution, calibrated: bool) -> Design:
    """Verify the test, and put its figures and notes beside it."""
    test, worst = found.test, found.worst
    measure = worst.family.measure(worst.place) if worst else wanted.walk.measure
    procedure, (run_length, alpha, beta) = test.procedure(wanted.walk), test.figures.tolist()
    optimum = found.optimum if calibrated else None
    claim = Claim(
        alpha, beta, run_length, test.error, measure, wanted.targets, wanted.longest, optimum
    )
    verified = verify_design(procedure, claim)
    log.info("Verified %s", verified)
    notes = found.notes + _cautions(wanted, test)
    lam0, lam1 = test.multipliers.tolist()
    figures = {
        "target_alpha": wanted.targets[0],
        "target_beta": wanted.targets[1],
        "under": "worst" if worst else str(measure),
        "horizon": wanted.longest,
        "alpha": alpha,
        "beta": beta,
        "run_length": run_length,
        "lambda0": lam0,
        "lambda1": lam1,
    }
    if worst:
        figures["least_favourable"] = worst.family.parameter(worst.place)
    return PairDesign(
        Test.from_procedure(procedure, figures),
        (alpha, beta),
        run_length,
        (lam0, lam1),
        solution,
        found.optimum - tuning.DELAY_COST * wanted.delay,
        test.error,
        notes,
        verified,
        wanted,
        found.near,
        calibrated,
        worst,
    )
