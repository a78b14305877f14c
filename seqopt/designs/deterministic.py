"""The shortest test that draws nothing, where the optimum draws among rules.

Constant thresholds are rounded outwards. On a complete lattice with stages there are far more
tests to choose from, and branch and bound searches them.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from seqopt.analysis.fixed import fixed_sample
from seqopt.analysis.fredholm import Evaluator
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.errors import SeqoptError, SolverError
from seqopt.designs import lattice_search
from seqopt.designs.calibration import calibrate
from seqopt.designs.horizons import Verdict
from seqopt.designs.mixing import is_small
from seqopt.designs.posing import default_start
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.rounding import round_down
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Specification
from seqopt.solvers.backend import Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rounder:
    """Finds deterministic tests. `request` serves the side designs that this takes."""

    request: Request

    def test(self, wanted: Specification, best: Optimum, quick: bool = False) -> Calibrated | None:
        """A test that has errors at or below the targets, if one is found."""
        resolution = best.evaluator.resolution
        if not (wanted.walk.discrete or wanted.walk.grainy) and len(best.test.rules) == 1:
            return best.test
        single = None if wanted.walk.grainy else best.single  # which keeps no margin for the atoms
        if single and single.figures[0] < best.test.figures[0] * (1 + tuning.FAIR_ENOUGH):
            return single
        log.info("Looking for a deterministic test")
        if not (resolution.exact and resolution.span.stages):
            return _rounded(wanted, best)
        rounded = None if is_small(resolution) else _rounded(wanted, best)
        if rounded and rounded.figures[0] < best.test.figures[0] * (1 + tuning.WORTH_BRANCHING):
            return rounded
        found = lattice_search.search(self._shortened(wanted, best), quick)
        if found is None and is_small(resolution):
            rounded = _rounded(wanted, best)
        if found is None and rounded is None:
            found = lattice_search.search(_widened(wanted, best), quick)
        rivals = [test for test in (found, rounded, self._constant(wanted, best)) if test]
        shortest = min(rivals, key=lambda test: test.figures[0], default=None)
        return shortest and replace(shortest, multipliers=best.test.multipliers)

    def verdict(self, wanted: Specification) -> Verdict:
        """Whether `design` finds a deterministic test, where that is cheap to know."""
        with _optional(tuning.SIDE_WORK):
            if _is_cheap(wanted):
                best = self._optimum(wanted)
                return "found" if self.test(wanted, best) else self.failure(wanted, best)
        return "not tried"

    def failure(self, wanted: Specification, best: Optimum) -> Verdict:
        """What can be said when no deterministic test was found."""
        wide = _widened(wanted, best)
        resolution = wide.evaluator.resolution
        whole = resolution.exact and resolution.span.stages == wanted.horizon
        return "infeasible" if whole and lattice_search.proves_infeasible(wide) else "none found"

    def with_a_horizon(self, wanted: Specification, optimum: float) -> tuple[int, float] | None:
        """A round horizon that hardly binds, and a run length that `design` reaches within it."""
        horizon = wanted.walk.looks.after(10 * math.ceil(tuning.LOOSE_HORIZON * optimum / 10) - 1)
        with _optional(tuning.SIDE_WORK):
            if _is_cheap(limited := wanted.ending_at(horizon)):
                found = self.test(limited, self._optimum(limited), quick=True)
                return None if found is None else (horizon, float(found.figures[0]))
        return None

    def _optimum(self, wanted: Specification) -> Optimum:
        return calibrate(default_start(wanted, self.request), np.array(wanted.targets))

    def _shortened(self, wanted: Specification, best: Optimum) -> Optimum:
        """Without the stages that are practically never reached.

        All horizons past those then pose one and the same problem, and get the same test.
        """
        horizon = max(lattice_search.practical_horizon(best), tuning.FEW_STAGES)
        if horizon < best.evaluator.resolution.span.stages:
            with _optional(tuning.MAX_WORK):
                short = self._optimum(replace(wanted, horizon=horizon))
                if short.test.figures[0] < best.test.figures[0] * (1 + tuning.HARMLESS):
                    return short
        return best

    def _constant(self, wanted: Specification, best: Optimum) -> Calibrated | None:
        """The design without a horizon, cut off at this one, if it still meets the targets."""
        stages = best.evaluator.resolution.span.stages
        if (
            wanted.walk.measure.third is None
            and wanted.walk.looks.n(stages) > tuning.LOOSE_HORIZON / 2 * best.test.figures[0]
        ):
            with _optional(tuning.SIDE_WORK):
                free = wanted.ending_at(None)
                if (found := _rounded(free, self._optimum(free))) is not None:
                    rule = lattice_search.truncated(found.rules[0][1], stages)
                    return lattice_search.if_it_meets(best, rule)
        return None


def _rounded(wanted: Specification, best: Optimum) -> Calibrated | None:
    return round_down(best, lambda: wanted.horizon and fixed_sample(wanted, False).threshold)


def _widened(wanted: Specification, best: Optimum) -> Optimum:
    """On the widest lattice, since a test that barely fits its horizon seldom stops early."""
    span = replace(wanted.span(tuning.MAX_WIDENINGS), stages=best.evaluator.resolution.span.stages)
    if not (span.stages and span.lattice.complete):
        return best
    return Optimum(replace(best.test, tried=()), best.targets, Evaluator(Resolution(span)))


@contextmanager
def _optional(work: float) -> Iterator[None]:
    """A side design, whose failure must not cost the user the one that was asked for."""
    try:
        with budget(work):
            yield
    except SeqoptError as error:
        if isinstance(error, SolverError) and error.status == "time_limit":
            raise
        log.info("A side design was given up: %s", error)


def _is_cheap(wanted: Specification) -> bool:
    span, (stages, points) = wanted.span(), tuning.SIDE_SIZE
    return span.stages <= stages and span.lattice.complete and len(span.lattice) <= points
