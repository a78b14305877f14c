"""The best test with a fixed number of observations. No test has a shorter horizon."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqopt.analysis.ladder import Ladder, extrapolate
from seqopt.analysis.sums import least_sample
from seqopt.base.checks import Array
from seqopt.base.threads import one_thread
from seqopt.kernel.cut import best_cut
from seqopt.kernel.discretize import Problem, Span
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.mesh import TooLargeError
from seqopt.kernel.walk import DesignWalk, Walk
from seqopt.processes.hypotheses import Hypotheses, Measure
from seqopt.processes.laws import Gaussian

Law = tuple[Array, Array]


@dataclass(frozen=True)
class FixedSample:
    """`size` is None if more than `searched` observations are needed."""

    size: int | None
    threshold: float = 0.0
    searched: int = 0


@one_thread()
def fixed_sample(problem: Problem, randomize: bool, work: float = 6e9) -> FixedSample:
    """The fewest observations with which one threshold meets both targets."""
    model, targets = problem.walk.model, np.array(problem.targets)
    if shift := _gaussian_shift(model):
        score0, score1 = -special.ndtri(targets)
        size = max(math.ceil((max(score0 + score1, 0) / shift) ** 2 - 1e-9), 1)
        return FixedSample(size, shift * math.sqrt(size) * (score0 - score1) / 2)
    mixed = randomize or not problem.walk.discrete
    if problem.walk.axis.ignored:
        return _independent(problem.walk, targets, mixed)
    # From beyond these limits, too little mass returns to matter.
    limits = math.log(targets[1]) - 7, 7 - math.log(targets[0])
    walk = DesignWalk(model, Measure((1.0, 0.0)), limits)
    if walk.axis.ignored:  # only the third process has a state
        return _independent(walk, targets, mixed)
    try:
        ladder = Ladder(Span(walk, limits))
        kernels = [ladder.kernel(level) for level in ([0] if ladder.exact else [2, 1])]
    except TooLargeError:
        return FixedSample(None)
    steps = int(work / (kernels[0]._moves.nonzeros + 10 * len(kernels[0]) + 50_000))
    laws, n, stride = [(kernel.start, 0 * kernel.start) for kernel in kernels], 1, 1
    known = None  # the last laws that fell short; a stride that passes the answer goes back there
    for _ in range(steps):
        cuts = [
            best_cut(k.llr, np.add(*law), targets) for k, law in zip(kernels, laws, strict=True)
        ]
        if _meet([cut.mixed_ratio for cut in cuts]):
            if stride > 1 and known is not None:
                (laws, n), known = known, None
            elif mixed or _meet([cut.ratio for cut in cuts]):
                return FixedSample(n, cuts[0].threshold)
            stride = 0
        elif stride:
            known, stride = (laws, n), 1 + n // 30
        if n + stride > steps:
            break
        for _ in range(max(stride, 1)):
            laws, n = [_advanced(*pair) for pair in zip(kernels, laws, strict=True)], n + 1
    return FixedSample(None, searched=n - 1)


def _independent(walk: Walk, targets: Array, mixed: bool) -> FixedSample:
    """For i.i.d. observations, quick however many it takes."""
    step = walk.first_step()
    found = least_sample(step.llr, step.mass, targets, walk.atoms == "all", mixed)
    return FixedSample(None) if found is None else FixedSample(*found)


def _meet(ratios: list[float]) -> bool:
    return bool(extrapolate(np.array(ratios[:1]), np.array(ratios[-1:]))[0] <= 1 + 1e-9)


def _advanced(kernel: Kernel, law: Law) -> Law:
    """The mass that is still moving, and the mass at the ends, one observation later."""
    ends = (kernel.llr == kernel.llr[-1]) | (kernel.llr == kernel.llr.min())
    return kernel._moves.push(law[0] * ~ends), law[1] + law[0] * ends


def _gaussian_shift(model: Hypotheses) -> float | None:
    match [source._law(None) for source in model._sources if source.start is None]:
        case [Gaussian() as h0, Gaussian() as h1] if h0.sd == h1.sd:
            return float(abs(h1.mean - h0.mean) / h0.sd)
    return None
