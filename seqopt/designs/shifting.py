"""Calibration where the errors are smooth in the thresholds.

The LP's thresholds sit on grid nodes, so its true errors miss by some per cent. Each round here
evaluates the rule, reads λ from how its figures respond to moving the thresholds, improves the
thresholds' shape by a Bellman step at that λ, and shifts them by Newton's method.
"""

import logging
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import Evaluator, RuleValue
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.runtime.rule import Rule
from seqopt.stopping.solver import stalled

log = logging.getLogger(__name__)


def shift_to_targets(
    evaluator: Evaluator, rule: Rule, targets: Array, reshape: bool = False, near: float = 0.0
) -> tuple[Rule, Array] | None:
    """A rule whose errors are at the targets, and its λ. None if they prove not to be smooth.

    With `reshape` the thresholds' shape is improved too. A miss of `near` is good enough.
    """
    resolution, span = evaluator.resolution, evaluator.resolution.span
    tolerance = max(resolution.tolerance, near)
    rule = resolution.within(_opened(rule, span.stages))
    reshape = reshape and (span.stages > 1 or len(evaluator.resolution.layers) > 1)
    distances: list[float] = []
    for count in range(tuning.MAX_SHIFTS):
        current = evaluator.value(rule)
        figures, slopes = current.value.figures, _slopes(current)
        if not (figures > 0).all():
            return None
        elasticities = slopes[1:] / figures[1:, None]
        if not np.linalg.cond(elasticities) < tuning.MAX_CONDITION:
            return None
        miss, multipliers = np.log(figures[1:] / targets), _multipliers(slopes)
        distances.append(np.abs(miss).max())
        log.debug("Run length %.8g, errors off by %.1e", figures[0], distances[-1])
        if not reshape and distances[-1] < tolerance:
            return (rule, multipliers) if (multipliers > 0).all() else None
        if count >= tuning.MAX_RESHAPINGS:
            reshape = False
        if not reshape and stalled(distances):
            return None
        if reshape and (multipliers > 0).all():
            costs = current.value.costs(multipliers)
            better = resolution.within(current.space.reader.rule(costs, multipliers))
            change = current.change(better)
            gain = -(change @ [1, *multipliers]) / figures[0]
            reshape = not count or gain > tuning.SHAPE_GAIN or distances[-1] > tuning.SHAPE_MISS
            if (figures + change > 0).all() and better.horizon != 1:
                rule, miss = better, miss + np.log1p(change[1:] / figures[1:])
        shifts = -np.linalg.solve(elasticities, miss)
        # A step goes no further than the linear model holds, and never closes the region.
        width = float((rule.upper - rule.lower).max())
        shifts /= max(1, np.abs(shifts).max(), -shifts.sum() / (tuning.MAX_NARROWING * width))
        rule = resolution.within(rule.widened(*shifts))
        if rule.horizon == 1:
            return None
    return None


def _opened(rule: Rule, stages: int) -> Rule:
    """A coarse grid can find one observation enough when it just is not."""
    if rule.horizon != 1:
        return rule
    lower, upper = (
        np.repeat(side[:1], 1 + (stages > 0), axis=0) for side in (rule.lower, rule.upper)
    )
    lower[0] -= tuning.FIRST_OPENING
    upper[0] += tuning.FIRST_OPENING
    return replace(rule, lower=lower, upper=upper)


def _slopes(current: RuleValue) -> Array:
    """How the figures change as the lower, and the upper, threshold moves outwards."""
    step = tuning.SLOPE_STEP * min(current.space.walk.scale, 1)
    moved = (current.rule.widened(*shifts) for shifts in step * np.eye(2))
    return np.column_stack([current.change(rule) / step for rule in moved])


def _multipliers(slopes: Array) -> Array:
    """At an optimum, neither move changes run length + λ·errors."""
    sizes = np.abs(slopes[1:]).max(axis=1).clip(tuning.TINY)
    return -np.linalg.lstsq(slopes[1:].T / sizes, slopes[0])[0] / sizes
