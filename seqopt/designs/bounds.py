"""A run length that no test with these errors can beat.

Sharing each landing between two nodes, linearly in z, can only lower ρ, which is concave in z. So
for any λ ≥ 0 the Bellman fixed point ρ on such a grid is a feasible point of the LP, and

    1 + h·ρ − λ0·α − λ1·β

is a lower bound. At the calibrated λ it falls short by the square of the grid's spacing.
"""

import logging
import math

import numpy as np
from scipy.special import rel_entr

from seqopt.base import tuning
from seqopt.base.budget import budget, spend
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError
from seqopt.base.threads import one_thread
from seqopt.designs.posing import Start
from seqopt.discretization.grid import FixedGrid
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.span import Span, Specification
from seqopt.stopping import least_costs

log = logging.getLogger(__name__)


@one_thread()
def lower_bound(wanted: Specification, near: Start, optimum: float, error: float) -> float:
    """The best of the bounds that are affordable. `optimum` is known to a relative `error`."""
    # A test that may stop at any n can wait for the next look, and keeps its errors.
    bound = max(wanted.walk.first_cost - wanted.delay, _walds_bound(wanted))
    multipliers = near.multipliers
    if multipliers.any() and bound < optimum * (1 - tuning.SHARP_BOUND):
        try:
            with budget(tuning.MAX_WORK):
                dual = _least_cost(near, error) - float(multipliers @ wanted.targets)
                bound = max(bound, dual / near.overpricing - wanted.delay)
        except (AccuracyError, InputError) as failure:
            log.info("Only Wald's inequality bounds the run length: %s", failure)
    # Rounding can put a sharp bound a hair above the optimum, and an estimate further.
    if bound <= optimum * (1 + error + tuning.HARMLESS) or not is_proven(wanted):
        return min(bound, optimum)
    raise AccuracyError(
        f"Verification failed: the optimum was computed as {optimum:.6g}, but by LP duality it is "
        f"at least {bound:.6g}. Check the test with simulate, and please report this."
    )


def is_proven(wanted: Specification) -> bool:
    """Whether ρ is concave along every axis on which landings are shared."""
    walk = wanted.walk
    return walk.concave and not (walk.states.continuous or walk.clock or walk.steady)


def bounding_space(span: Span, stages: int) -> StateSpace:
    """The complete lattice, or as fine a grid of two-node shares as is affordable."""
    resolution, walk = Resolution(span, *tuning.BOUND_FINENESS), span.walk
    # Policy iteration crawls on the long lattice of a rare event, where a grid is nearly as sharp.
    crawls = resolution.exact and resolution.creeping and not span.stages
    if resolution.exact and not crawls:
        # A lattice stops at its ends, where thresholds that vary with n might rather go on.
        wider = Resolution(span.widened(tuning.MARGINS["widening"] * bool(span.stages)))
        return (wider if span.stages and wider.exact else resolution).grid
    finite, layers = not (walk.states.continuous or walk.clock), resolution.layers
    nodes = min(tuning.BOUND_NODES[finite], tuning.BOUND_SWEEP / max(span.stages, 1))
    nodes = min(nodes, tuning.MAX_WORKING_POINTS / max(stages, 1)) / len(layers)
    spacing = max(min(walk.spread, 1) / tuning.BOUND_DENSITY[finite], span.width / nodes)
    lattice = span.lattice if stages == span.stages and not crawls else Lattice()
    llr = resolution.even_nodes(spacing)
    return FixedGrid(walk, layers, stages, lattice, llr, 2, resolution.panels).space()


def _least_cost(near: Start, error: float) -> float:
    """1 + h·ρ"""
    span, multipliers, resolution = near.span, near.multipliers, Resolution(near.span)
    # Where no grid of two-node shares is fine enough, the design's own kind gives an estimate.
    if rough := resolution.intricate or (resolution.graded and not span.plain):
        space = Resolution.first(span).space(near.rule)
    else:
        space = bounding_space(span, span.stages * (resolution.exact or not span.walk.looks.even))
    log.info("Bounding the run length on %d points", len(space))
    if space.stages == span.stages:
        rho = least_costs(space.problem, multipliers, space.policy(near.rule))
    else:
        rho = _swept(space, span.stages, multipliers)
    cost = float(space.problem.first + space.problem.start @ rho)
    return cost * (1 - error) if rough else cost


def _swept(space: StateSpace, stages: int, multipliers: Array) -> Array:
    """ρ at the first of many stages, each of which is `space`. Only one is held at a time."""
    (_, _, clock, llr), stop = space.positions, space.problem.costs(multipliers)[1:].min(axis=0)
    rho = stop
    for n in range(stages - 1, 0, -1):
        spend(space.transitions.work + 20 * len(space))
        cost = space.walk.cost(llr, clock, n)
        rho = np.minimum(stop, cost + space.transitions.apply(rho))
    return rho


def _walds_bound(wanted: Specification) -> float:
    """Wald's inequality for i.i.d. data: the feasible ρ that is linear in s and z.

    It ignores the overshoot, so it is sharp just where a test is too long for a fine grid.
    """
    walk, (alpha, beta) = wanted.walk, wanted.targets
    if not walk.states.ignored or walk.decisive or walk.measure.third or alpha + beta >= 1:
        return 0.0
    step = walk.observation(walk.start, tuning.MAX_PANELS)
    step = step[step.mass > 0]
    with np.errstate(over="ignore"):  # at a pole of f1, which then leaves no bound under H1
        per_step = -step.mass @ step.llr, np.exp(np.log(step.mass) + step.llr) @ step.llr
    decisions = np.array([[alpha, 1 - alpha], [1 - beta, beta]])
    needed = rel_entr(decisions, decisions[::-1]).sum(axis=1)
    return math.fsum(np.array(walk.measure.weights) * needed / per_step)
