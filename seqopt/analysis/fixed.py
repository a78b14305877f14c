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
from seqopt.discretization.paths import unstopped
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.span import Span, Specification
from seqopt.discretization.walk import DesignWalk, Walk
from seqopt.models.hypotheses import Hypotheses, Measure
from seqopt.models.laws import Gaussian
from seqopt.runtime.looks import EVERY_OBSERVATION


@dataclass(frozen=True)
class FixedSample:
    """`size` is None if more than `searched` observations are needed.

    Beside a size, `searched` may say that so many are too few even with a coin.
    """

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
    if walk.states.scattered and (found := _run_by_run(walk, targets, work)):
        return found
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


def _run_by_run(walk: Walk, targets: Array, work: float) -> FixedSample | None:
    """For small samples, whose single outcomes a grid would smear. No coin is tossed."""
    searched = 0
    for n, runs in enumerate(unstopped(walk), 1):
        cut = best_cut(runs.llr, runs.mass, targets)
        if cut.ratio <= 1:
            return FixedSample(n, cut.threshold, searched)
        searched = n if cut.mixed_ratio > 1 else searched
        if (work := work - 2 * tuning.NODE_WORK * len(runs)) < 0:
            break
    return None


def _step_by_step(space: StateSpace, targets: Array, mixed: bool, work: float) -> FixedSample:
    """Push the LLR's law forward one observation at a time. What reaches an end stays there."""
    llr, per_step = space.positions[3], space.transitions.work + 10 * len(space)
    inner = (llr > llr.min()) & (llr < llr.max())
    most = int(work / (per_step + 10 * tuning.CALL_OVERHEAD))
    mass, n, stride = space.problem.start, 1, 1
    # Some shares are negative, and cancel only once the layers are added up.
    values, value = np.unique(llr, return_inverse=True)
    short = None  # the last law that fell short; a stride that passes the answer goes back there
    for _ in range(most):
        cut = best_cut(values, np.bincount(value, mass), targets)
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
