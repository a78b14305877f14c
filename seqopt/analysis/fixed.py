"""The best test with a fixed number of observations. No test has a shorter horizon."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqopt.analysis.sums import least_sample
from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.base.errors import TooLargeError
from seqopt.base.threads import one_thread
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.span import Span, Specification
from seqopt.discretization.walk import DesignWalk, Walk
from seqopt.models.hypotheses import Hypotheses, Measure
from seqopt.models.laws import Gaussian
from seqopt.runtime.looks import EVERY_OBSERVATION


@dataclass(frozen=True)
class FixedSample:
    """`size` is None if more than `searched` observations are needed."""

    size: int | None
    threshold: float = 0.0
    searched: int = 0


@one_thread()
def fixed_sample(
    wanted: Specification, randomize: bool, work: float = tuning.FIXED_WORK[0]
) -> FixedSample:
    """The fewest observations with which one threshold meets both targets."""
    walk, targets = wanted.walk.with_looks(EVERY_OBSERVATION), np.array(wanted.targets)
    if shift := _gaussian_shift(walk.model):
        score0, score1 = -special.ndtri(targets)
        size = (max(score0 + score1, 0) / shift) ** 2
        size = max(math.ceil(size - tuning.TARGET_SLACK), 1)
        return FixedSample(size, shift * math.sqrt(size) * (score0 - score1) / 2)
    mixed = randomize or not walk.discrete
    limits = math.log(targets[1]) - tuning.FIXED_MARGIN, tuning.FIXED_MARGIN - math.log(targets[0])
    if not walk.states.ignored or walk.clock:  # perhaps only the third process has a state
        walk = DesignWalk(walk.model, Measure((1.0, 0.0)), limits)
    if walk.states.ignored:
        return _independent(walk, targets, mixed)
    fineness = 1 if walk.discrete else tuning.FIXED_FINENESS[not walk.states.continuous]
    try:
        return _step_by_step(Resolution(Span(walk, limits), fineness).grid, targets, mixed, work)
    except TooLargeError:
        return FixedSample(None)


def _independent(walk: Walk, targets: Array, mixed: bool) -> FixedSample:
    """For i.i.d. observations, quick however many it takes."""
    step = walk.step(walk.start, tuning.LP_PANELS[0])
    step = step[step.finite]
    found = least_sample(step.llr, step.mass, targets, walk.discrete, mixed)
    return FixedSample(None) if found is None else FixedSample(*found)


def _step_by_step(space: StateSpace, targets: Array, mixed: bool, work: float) -> FixedSample:
    """Push the LLR's law forward one observation at a time. What reaches an end stays there."""
    llr, per_step = space.positions[3], space.transitions.work + 10 * len(space)
    inner = (llr > llr.min()) & (llr < llr.max())
    most = int(work / (per_step + 10 * tuning.CALL_OVERHEAD))
    mass, n, stride = space.problem.start, 1, 1
    short = None  # the last law that fell short; a stride that passes the answer goes back there
    for _ in range(most):
        cut = best_cut(llr, mass, targets)
        if cut.mixed_ratio <= 1 + tuning.TARGET_SLACK:
            if stride > 1 and short is not None:
                (mass, n), short = short, None
            elif mixed or cut.ratio <= 1 + tuning.TARGET_SLACK:
                return FixedSample(n, cut.threshold)
            stride = 0
        elif stride:
            short, stride = (mass, n), 1 + n // tuning.FIXED_STRIDE
        if n + stride > most:
            break
        for _ in range(max(stride, 1)):
            spend(per_step)
            mass, n = space.transitions.adjoint(mass * inner) + mass * ~inner, n + 1
    return FixedSample(None, searched=n - 1)


def _gaussian_shift(model: Hypotheses) -> float | None:
    match [source.law(None) for source in model.sources if source.start is None]:
        case [Gaussian() as h0, Gaussian() as h1] if h0.sd == h1.sd:
            return float(abs(h1.mean - h0.mean) / h0.sd)
    return None
