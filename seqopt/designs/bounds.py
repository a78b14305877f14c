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
from seqopt.base.budget import budget
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError
from seqopt.base.threads import one_thread
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Span, Specification
from seqopt.runtime.rule import Rule
from seqopt.stopping import least_costs

log = logging.getLogger(__name__)


@one_thread()
def lower_bound(wanted: Specification, span: Span, rule: Rule, multipliers: Array) -> float:
    """`rule`, within `span`, is nearly optimal for `multipliers`."""
    bound = max(1.0, _walds_bound(wanted))
    if not multipliers.any():
        return bound
    try:
        with budget(tuning.MAX_WORK):
            space = Resolution(span).bounding_space()
            log.info("Bounding the run length on %d points", len(space))
            rho = least_costs(space.problem, multipliers, space.policy(rule))
    except (AccuracyError, InputError) as error:
        log.info("Only Wald's inequality bounds the run length: %s", error)
        return bound
    return max(bound, float(1 + space.problem.start @ rho - multipliers @ wanted.targets))


def _walds_bound(wanted: Specification) -> float:
    """Wald's inequality for i.i.d. data: the feasible ρ that is linear in s and z.

    It ignores the overshoot, so it is sharp just where a test is too long for a fine grid.
    """
    walk, (alpha, beta) = wanted.walk, wanted.targets
    if not walk.states.ignored or walk.decisive or walk.measure.third or alpha + beta >= 1:
        return 0.0
    step = walk.step(walk.start, tuning.MAX_PANELS)
    per_step = -step.mass @ step.llr, np.exp(np.log(step.mass) + step.llr) @ step.llr
    decisions = np.array([[alpha, 1 - alpha], [1 - beta, beta]])
    needed = rel_entr(decisions, decisions[::-1]).sum(axis=1)
    return math.fsum(np.array(walk.measure.weights) * needed / per_step)
