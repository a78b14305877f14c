"""`design`: pose the LP, solve it, calibrate its test, round it if need be, and verify it."""

import logging
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Progress, flag, quiet
from seqopt.base.errors import TooLargeError, UnaffordableError, warn
from seqopt.base.threads import one_thread
from seqopt.designs import finding
from seqopt.designs.design import Design
from seqopt.designs.deterministic import Rounder
from seqopt.designs.finding import Finding
from seqopt.designs.horizons import check_horizon
from seqopt.designs.one_sample import one_sample_test
from seqopt.designs.posing import default_start, is_makeshift, solve_lp, start_from
from seqopt.designs.report import PairDesign
from seqopt.designs.selection.pipeline import design_selection
from seqopt.designs.selection.wanted import Wanted
from seqopt.designs.specifying import specify
from seqopt.designs.worst import (
    Worst,
    first_guess,
    least_favourable,
)
from seqopt.discretization.span import Specification
from seqopt.discretization.user_grid import Grid, as_grid
from seqopt.models.family import Family, is_worst
from seqopt.models.hypotheses import Hypotheses, as_model, targets_of
from seqopt.runtime.test import Test
from seqopt.solvers.backend import Request
from seqopt.solvers.registry import backend_for, checked_request
from seqopt.solvers.solution import Solution
from seqopt.verification import Claim, verify_design

log = logging.getLogger(__name__)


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
    for plainer in () if how.own_grid else wanted.plainer(how.calibrate and not family):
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
        found = finding.at_once(test, start)
    elif not how.calibrate:
        found = finding.uncalibrated(wanted, solution, start)
    elif trial:
        found = finding.rounded(wanted, trial.best, randomize, request)
    else:
        if how.own_grid or how.regularize:  # it may be too coarse or narrow to start from
            start = default_start(wanted, request)
        found = finding.calibrated(wanted, start, randomize, request)
        if is_makeshift(found.near):
            found = finding.beside_the_optimum(wanted, found, start)
        if wanted.walk.steady:
            found = finding.without_its_clock(wanted, found, request)
    if family:
        worst = Worst(family, trial.place if trial else first_guess(*wanted.targets))
        rounded = bool(trial and how.calibrate and not randomize and wanted.walk.discrete)
        found = finding.at_its_peak(wanted, found, worst, request if rounded else None)
    request.progress("Verifying", 0, None)
    return _deliver(wanted, found, solution, how.calibrate)


def _cautions(wanted: Specification, found: Finding) -> list[str]:
    """What a user might not expect of a test. A missing clock and uncertain figures also warn."""
    test, notes = found.test, []
    if wanted.walk.steady:
        notes.append(
            "These thresholds vary with n in place of a clock, because no affordable grid holds "
            f"one. The best test might be up to {found.saving:.1%} shorter."
        )
        warn(notes[-1])
    if test.error > tuning.LARGE_ERROR:
        notes.append(f"The figures are uncertain by about {test.error:.1%}. Confirm by simulate.")
        warn(notes[-1])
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


def _deliver(wanted: Specification, found: Finding, solution: Solution, calibrated: bool) -> Design:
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
    notes = found.notes + _cautions(wanted, found)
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
