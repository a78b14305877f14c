"""The best test with a fixed number of observations. No test has a shorter horizon."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqopt.analysis.ladder import Ladder, extrapolate
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.threads import one_thread
from seqopt.kernel.cut import Cut, best_cut
from seqopt.kernel.discretize import Problem, Span
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.mesh import TooLargeError
from seqopt.kernel.walk import DesignWalk, Walk
from seqopt.processes.hypotheses import Hypotheses, Measure
from seqopt.processes.laws import Gaussian


@dataclass(frozen=True)
class FixedSample:
    """`size` is None if more than `searched` observations are needed."""

    size: int | None
    threshold: float = 0.0
    searched: int = 0


@one_thread()
def fixed_sample(problem: Problem, randomize: bool, work: float = 3e10) -> FixedSample:
    """The fewest observations with which one threshold meets both targets."""
    model, targets = problem.walk.model, np.array(problem.targets)
    if shift := _gaussian_shift(model):
        score0, score1 = -special.ndtri(targets)
        size = max(math.ceil((max(score0 + score1, 0) / shift) ** 2 - 1e-9), 1)
        return FixedSample(size, shift * math.sqrt(size) * (score0 - score1) / 2)
    # From beyond these limits, too little mass returns to matter.
    limits = math.log(targets[1]) - 7, 7 - math.log(targets[0])
    walk = DesignWalk(model, Measure((1.0, 0.0)), limits)
    try:
        ladder = Ladder(Span(walk, limits))
        kernels = [ladder.kernel(level) for level in ([0] if ladder.exact else [2, 1])]
    except TooLargeError:
        return FixedSample(None)
    masses = [kernel.start for kernel in kernels]
    gone = [np.zeros(len(kernel)) for kernel in kernels]
    ends = [(k.llr == k.llr.min()) | (k.llr == k.llr.max()) for k in kernels]
    mixed = randomize or not walk.discrete
    steps = int(work / (kernels[0]._moves.nonzeros + 100 * len(kernels[0]) + 100_000))
    for n in range(1, steps + 1):
        cuts = [_cut(*parts, targets) for parts in zip(kernels, masses, gone, strict=True)]
        ratios = np.array([cut.mixed_ratio if mixed else cut.ratio for cut in cuts])
        if extrapolate(ratios[:1], ratios[-1:])[0] <= 1 + 1e-9:
            return FixedSample(n, cuts[0].threshold)
        for index, (kernel, end) in enumerate(zip(kernels, ends, strict=True)):
            gone[index] += masses[index] * end
            masses[index] = kernel._moves.push(masses[index] * ~end)
    return FixedSample(None, searched=steps)


def _gaussian_shift(model: Hypotheses) -> float | None:
    match [source._law(None) for source in model._sources if source.start is None]:
        case [Gaussian() as h0, Gaussian() as h1] if h0.sd == h1.sd:
            return float(abs(h1.mean - h0.mean) / h0.sd)
    return None


def _cut(kernel: Kernel, mass: Array, gone: Array, targets: Array) -> Cut:
    return best_cut(kernel.llr, mass + gone, targets)


def check_horizon(problem: Problem, randomize: bool) -> None:
    horizon, (alpha, beta) = problem.horizon, problem.targets
    if horizon is None or _overlap(problem.walk, horizon) <= math.sqrt(alpha * beta):
        return
    found = fixed_sample(problem, randomize)
    if (found.size or found.searched + 1) <= horizon:
        return
    remedy = f"{found.size} is the least horizon that does"
    if found.size is None:
        remedy = f"nor does any within {found.searched:,}, so loosen the targets"
    if problem.walk.discrete and not randomize:
        least = fixed_sample(problem, True).size
        if least is not None and least != found.size:
            remedy += f" ({least} with randomize=True)"
    raise InputError(
        f"No test reaches alpha={alpha:g}, beta={beta:g} within {horizon} observations; {remedy}."
    )


def _overlap(walk: Walk, n: int) -> float:
    """∫ √(f0·f1) over n observations. By Chernoff's bound, a test has √(αβ) no larger."""
    if walk.axis.continuous:
        return 1.0
    states = walk.axis.values
    matrix = np.zeros((len(states), len(states)))
    for row, step in zip(matrix, map(walk.step, states), strict=True):
        roots = np.exp(np.log(step.mass.clip(1e-300)) + step.llr.clip(max=700) / 2)
        np.add.at(row, np.searchsorted(states, step.state), roots)
    return float(np.linalg.matrix_power(matrix, n).sum(axis=1).max())
