"""The best fixed sample among three or more hypotheses. No test has a shorter horizon.

For prices μ that sum to 1, the rule that decides the largest μ_d·L_d / target_d has the least
μ-average of the errors over their targets. The targets can be met just if no μ makes that exceed 1.
"""

import numpy as np
from scipy.optimize import linprog

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.selection.outcomes import Steps
from seqopt.runtime.looks import MAX_OBSERVATIONS


def is_enough(steps: Steps, targets: Array, size: int) -> bool:
    """Whether some test on `size` observations, perhaps with a coin, meets the targets."""
    overlaps = _overlaps(steps) ** size
    if (overlaps.sum(axis=1) <= targets).all():  # Chernoff's bound on the likeliest hypothesis
        return True
    spacing = steps.scale(size) / tuning.FIXED_DENSITY[steps.line is None]
    reach = tuning.FADED - np.log(targets.min())
    law = steps.group(size, spacing, 2 * reach, tuning.MAX_PANELS)
    count, likelihoods, ratios = len(targets), np.exp(law.logs), []
    prices = np.full(count, 1 / count)
    for _ in range(tuning.MAX_COLUMNS):
        decisions = (likelihoods * (prices + tuning.ROUNDING) / targets).argmax(axis=1)
        ratios.append((law.mass * (decisions != np.arange(count)[:, None])).sum(axis=1) / targets)
        if prices @ ratios[-1] > 1 + tuning.TARGET_SLACK:
            return False
        # The prices at which the best of the rules so far does worst.
        rows = np.column_stack([-np.array(ratios), np.ones(len(ratios))])
        found = linprog(-np.eye(count + 1)[-1], rows, np.zeros(len(rows)), [[1] * count + [0]], [1])
        settled = np.allclose(found.x[:-1], prices, 0, tuning.ROUNDING)
        if -found.fun <= 1 + tuning.TARGET_SLACK or settled:
            break
        prices = found.x[:-1]
    return True


def fixed_size(steps: Steps, targets: Array) -> int:
    """The least size that is enough."""
    low, high = 0, int(np.log(targets.min() / len(targets)) / np.log(_overlaps(steps).max())) + 1
    if high > MAX_OBSERVATIONS:
        raise InputError(
            "Two of the hypotheses are too close to tell apart. Move them, or drop one."
        )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(steps, targets, middle) else (middle, high)
    return high


def _overlaps(steps: Steps) -> Array:
    """∫ √(f_i·f_j) for each pair of different hypotheses."""
    return (steps.overlaps * (1 - np.eye(len(steps.drivers)))).clip(tuning.TINY)
