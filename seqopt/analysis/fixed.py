"""The best test with a fixed number of observations. No test has a shorter horizon."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqopt.analysis.ladder import Ladder, extrapolate
from seqopt.base.checks import Array
from seqopt.base.threads import one_thread
from seqopt.kernel.cut import best_cut
from seqopt.kernel.discretize import Problem, Span
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.mesh import TooLargeError, check_size
from seqopt.kernel.particles import atoms_of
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
    if problem.walk.axis.ignored and problem.walk.atoms == "all":
        with suppress(TooLargeError):
            return _by_convolution(problem.walk, targets, mixed)
    # From beyond these limits, too little mass returns to matter.
    limits = math.log(targets[1]) - 7, 7 - math.log(targets[0])
    walk = DesignWalk(model, Measure((1.0, 0.0)), limits)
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


def _by_convolution(walk: Walk, targets: Array, mixed: bool) -> FixedSample:
    """Exact for i.i.d. atoms, and quick however many observations it takes."""

    def added(first: Law, second: Law) -> Law:
        check_size(len(first[0]) * len(second[0]))
        llr, mass = np.add.outer(first[0], second[0]).ravel(), np.outer(first[1], second[1]).ravel()
        # What is all but impossible under either hypothesis causes no errors.
        order = np.flatnonzero(mass * np.exp(llr.clip(-700, 0)) > 1e-24)
        order = order[np.argsort(llr[order])]
        starts = np.flatnonzero(np.diff(llr[order], prepend=-np.inf) > 1e-8)
        return llr[order[starts]], np.add.reduceat(mass[order], starts) if len(order) else mass[:0]

    def falls_short(law: Law) -> bool:
        return best_cut(*law, targets).mixed_ratio > 1 + 1e-9

    step = atoms_of(walk.first_step())
    powers = [(step.llr, step.mass)]
    while len(powers) < 30 and falls_short(powers[-1]):
        powers.append(added(powers[-1], powers[-1]))
    law, n = (np.zeros(1), np.ones(1)), 0
    for exponent in reversed(range(len(powers))):
        if falls_short(longer := added(law, powers[exponent])):
            law, n = longer, n + 2**exponent
    for size in range(n + 1, n + 20_000):  # without a coin, more is not always better
        cut = best_cut(*(law := added(law, powers[0])), targets)
        if (cut.mixed_ratio if mixed else cut.ratio) <= 1 + 1e-9:
            return FixedSample(size, cut.threshold)
    return FixedSample(None, searched=size)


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
