"""From a problem to a test that meets its targets: the LP, calibration, and rounding."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from seqopt.analysis import deterministic
from seqopt.analysis.calibration import Calibrated, Tick, calibrate, unmixed
from seqopt.analysis.fixed import fixed_sample
from seqopt.analysis.horizon import Verdict
from seqopt.analysis.ladder import Ladder
from seqopt.analysis.rounding import round_down
from seqopt.analysis.ties import break_ties
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError, SeqoptError, SolverError
from seqopt.kernel.discretize import Problem, Span
from seqopt.kernel.effort import MAX_WORK, budget
from seqopt.kernel.grids import Grid
from seqopt.solvers.backend import Request
from seqopt.solvers.diagnostics import EDGE_TOLERANCE
from seqopt.solvers.runner import solve_kernel
from seqopt.solvers.solution import Solution

_MAX_ERROR = 1.5e-2
_WIDENINGS = 3
# Designs that the user did not ask for are made only where they take a fraction of a second.
_SIDE_STAGES, _SIDE_POINTS, _SIDE_WORK = 400, 20_000, 1e9
_FEW_STAGES = 30  # cost nothing to keep, and give a very short test more ways to use its targets
_HARMLESS = 1e-5  # the share of the optimum that dropping stages may cost


@dataclass(frozen=True, eq=False)
class Optimum:
    """The shortest test at the targets, which may draw among rules, and what evaluates it."""

    problem: Problem
    ladder: Ladder
    found: Calibrated

    @property
    def targets(self) -> Array:
        return np.array(self.problem.targets)


def solve_lp(
    problem: Problem, grid: Grid, solver: str, request: Request, regularize: float
) -> tuple[Span, Solution]:
    """Solve the LP, on a wider grid each time that the test presses against its ends."""
    for widenings in range(_WIDENINGS + 1):
        span, last = problem.span(widenings), widenings == _WIDENINGS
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


@dataclass(frozen=True)
class Calibrator:
    """`request` carries the time limit and the progress callback, and `tick` consults both."""

    request: Request
    tick: Tick

    def optimum(self, problem: Problem, start: tuple[Span, Solution] | None = None) -> Optimum:
        """Calibrate from a solved LP, or else from one on the default grid."""
        plain = replace(self.request, method=None, options={})
        span, solution = start or solve_lp(problem, Grid(), "policy", plain, 0)
        targets = np.array(problem.targets)
        rule, visits = solution._main._rule(), solution.diagnostics.visits
        span, rule = span.around(rule, solution.kernel, visits)
        ladder = Ladder(span)
        found = calibrate(ladder, rule, np.array(solution.multipliers), targets, self.tick)
        good = found is not None and found.error <= _MAX_ERROR and found.meets(targets, ladder.goal)
        if not good and problem.walk.beyond:
            raise InputError(
                f"under={problem.walk.measure} lies beyond one hypothesis rather than between "
                "them. The optimal test then never gives up on it, and has no thresholds to speak "
                'of. Use under="h0" or "h1", whichever is nearer.'
            )
        if found is None or not good:
            figures = "" if found is None else f" (its errors are uncertain by {found.error:.1%})"
            raise AccuracyError(
                f"The test could not be calibrated on the finest grid that fits{figures}. "
                "Use hypotheses further apart or a longer horizon, or calibrate=False and simulate."
            )
        if len(found.rules) > 1 and not problem.walk.discrete:
            found = unmixed(ladder, found, targets, self.tick) or found
        return Optimum(problem, ladder, break_ties(ladder, found, targets, self.tick))

    def deterministic(self, best: Optimum, quick: bool = False) -> Calibrated | None:
        """A test that draws nothing and has errors at or below the targets, if one is found."""
        if not best.problem.walk.discrete and len(best.found.rules) == 1:
            return best.found
        if not (best.ladder.exact and best.ladder.span.stages):
            return self._rounded(best)
        found = self._searched(self._shortened(best), quick)
        found = found or self._rounded(best) or self._searched(self._widened(best), quick)
        rivals = [test for test in (found, self._constant(best)) if test is not None]
        shortest = min(rivals, key=lambda test: test.figures[0], default=None)
        return shortest and replace(shortest, lam=best.found.lam)

    def verdict(self, problem: Problem) -> Verdict:
        """Whether `design` finds a deterministic test, where that is cheap to know."""
        with _optional(MAX_WORK):
            if _is_small(problem):
                best = self.optimum(problem)
                return "found" if self.deterministic(best) else self.failure(best)
        return "not tried"

    def failure(self, best: Optimum) -> Verdict:
        """What can be said when no deterministic test was found."""
        wide = self._widened(best)
        proven = (
            wide.ladder.exact
            and wide.ladder.span.stages == best.problem.horizon
            and deterministic.proves_infeasible(
                wide.ladder, best.found.lam, best.targets, self.tick
            )
        )
        return "infeasible" if proven else "none found"

    def with_a_horizon(self, problem: Problem, optimum: float) -> tuple[int, float] | None:
        """A round horizon that hardly binds, and a run length that `design` reaches within it."""
        horizon = 10 * math.ceil(0.8 * optimum)  # few runs take eight times the mean
        with _optional(_SIDE_WORK):
            if _is_small(limited := replace(problem, horizon=horizon)):
                found = self.deterministic(self.optimum(limited), quick=True)
                return None if found is None else (horizon, float(found.figures[0]))
        return None

    def _rounded(self, best: Optimum) -> Calibrated | None:
        def centre() -> float | None:
            return fixed_sample(best.problem, False).threshold if best.problem.horizon else None

        return round_down(best.ladder, best.found, best.targets, centre, self.tick)

    def _searched(self, best: Optimum, quick: bool) -> Calibrated | None:
        if not best.ladder.exact:
            return None
        return deterministic.search(best.ladder, best.found, best.targets, self.tick, quick)

    def _shortened(self, best: Optimum) -> Optimum:
        """Without the stages that are practically never reached.

        All horizons past those then pose one and the same problem, and get the same test.
        """
        horizon = max(deterministic.practical_horizon(best.ladder, best.targets), _FEW_STAGES)
        if horizon < best.ladder.span.stages:
            with _optional(MAX_WORK):
                short = self.optimum(replace(best.problem, horizon=horizon))
                if short.found.figures[0] < best.found.figures[0] * (1 + _HARMLESS):
                    return short
        return best

    def _widened(self, best: Optimum) -> Optimum:
        """On the widest lattice, since a test that barely fits its horizon seldom stops early."""
        span = replace(best.problem.span(_WIDENINGS), stages=best.ladder.span.stages)
        if not (span.stages and span.particles.complete):
            return best
        return replace(best, ladder=Ladder(span), found=replace(best.found, tried=()))

    def _constant(self, best: Optimum) -> Calibrated | None:
        """The design without a horizon, cut off at this one, if it still meets the targets."""
        problem, span = best.problem, best.ladder.span
        if problem.walk.measure.third is not None:
            return None
        with _optional(_SIDE_WORK):
            free = self.optimum(replace(problem, horizon=None))
            if (found := self._rounded(free)) is not None:
                rule = deterministic.truncated(found.rules[0][1], span.stages)
                return deterministic.if_it_meets(best.ladder, rule, found.lam, best.targets)
        return None


@contextmanager
def _optional(work: float) -> Iterator[None]:
    """A side design, whose failure must not cost the user the one that was asked for."""
    try:
        with budget(work):
            yield
    except SeqoptError as error:
        if isinstance(error, SolverError) and error.status == "time_limit":
            raise


def _is_small(problem: Problem) -> bool:
    span = problem.span()
    return (
        span.stages <= _SIDE_STAGES
        and span.particles.complete
        and len(span.particles) <= _SIDE_POINTS
    )
