"""Designs for a third process that lies beyond one hypothesis rather than between the two.

Under such a process the other hypothesis's side of the LLR is hardly ever reached, so going on
there is nearly free. The optimum then gives up on the nearer hypothesis only in a band, or not at
all before the horizon, and a test with two thresholds cannot do that. So the optimum comes from the
LP, and the test is the shortest of a few that are each best among their kind.
"""

import copy
import logging
from dataclasses import replace

import numpy as np

from seqopt import stopping
from seqopt.base import tuning
from seqopt.base.errors import AccuracyError
from seqopt.designs.bounds import bounding_space
from seqopt.designs.calibration import calibrate
from seqopt.designs.deterministic import Rounder
from seqopt.designs.posing import Start, default_start
from seqopt.designs.results import Calibrated
from seqopt.discretization.span import Specification
from seqopt.discretization.thresholds import H0, H1
from seqopt.models.hypotheses import Measure
from seqopt.solvers.backend import Request

log = logging.getLogger(__name__)


def design_beyond(
    wanted: Specification, start: Start, randomize: bool, request: Request
) -> tuple[Calibrated | None, float, Start]:
    """The best test found, if any; the optimum; and the start with the optimum's λ."""
    walk, targets = wanted.walk, np.array(wanted.targets)
    optimum, near = lp_optimum(wanted, start)
    if optimum == np.inf:
        return None, optimum, near
    past_h1 = walk.kappa > 0.5
    patient = copy.copy(walk)
    patient.postponed = H0 if past_h1 else H1
    plain = wanted.under(Measure((0.0, 1.0) if past_h1 else (1.0, 0.0)))
    kinds = {
        "follows the LP": (wanted, lambda: start),
        "never gives up early": (
            wanted,
            lambda: replace(start, span=replace(start.span, walk=patient)),
        ),
        "is best under the nearer hypothesis": (plain, lambda: default_start(plain, request)),
    }
    best: Calibrated | None = None
    for kind, (own, begin) in kinds.items():
        if best is not None and best.figures[0] < optimum * (1 + tuning.NEAR_BEYOND):
            break
        log.info("Trying the test that %s", kind)
        try:
            found = calibrate(begin(), targets)
            test = found.test if randomize else Rounder(request).test(own, found, quick=True)
            if test is not None and (own is plain or walk.clock):
                test = test.measured(own.walk, walk.measure)
        except AccuracyError as error:
            log.info("None was found: %s", error)
            continue
        if test is not None and (best is None or test.figures[0] < best.figures[0]):
            best = test
    optimum = optimum if best is None else min(optimum, float(best.figures[0]))
    return best, optimum, near


def lp_optimum(wanted: Specification, start: Start) -> tuple[float, Start]:
    """The least run length of a test of any shape, or inf; and the start with its λ."""
    start, targets = replace(start, span=wanted.span()), np.array(wanted.targets)
    problem = bounding_space(start.span, start.span.stages).problem
    if (solved := stopping.solve(problem, targets, guess=start.multipliers)) is None:
        return np.inf, start
    optimum = float(problem.first + problem.start @ solved.rho - solved.multipliers @ targets)
    return optimum, replace(start, multipliers=solved.multipliers)
