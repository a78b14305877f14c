"""Calibration where the errors are smooth in the thresholds.

The LP's thresholds sit on grid nodes, so its true errors miss by some per cent. Each round here
evaluates the rule, reads λ from how its figures respond to moving the thresholds, improves the
thresholds' shape by a Bellman step at that λ, and shifts them by Newton's method.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.special import logit

from seqopt.analysis.fredholm import Evaluator, RuleValue
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.runtime.rule import TIE, Rule
from seqopt.stopping.solver import stalled

log = logging.getLogger(__name__)


def shift_to_targets(
    evaluator: Evaluator,
    rule: Rule,
    targets: Array,
    reshape: bool = False,
    near: float = 0.0,
    priced: bool = True,
) -> tuple[Rule, Array] | None:
    """A rule whose errors are at the targets, and its λ. None if they prove not to be smooth.

    With `reshape` the thresholds' shape is improved too. A miss of `near` is good enough. Unless
    `priced`, the rule need not be near an optimum of this walk, and its λ may be negative.
    """
    resolution, span = evaluator.resolution, evaluator.resolution.span
    varying = span.stages or len(resolution.layers) > 1
    shapings = tuning.MAX_RESHAPINGS if reshape and varying else 0
    rule = _untied(resolution.within(_opened(rule, span.stages)), evaluator)
    base, shifts, nudge = rule, np.zeros(2), tuning.FIRST_NUDGE
    distances: list[float] = []
    gains: list[float] = []
    before, halvings = np.zeros(2), 0
    for _ in range(tuning.MAX_SHIFTS):
        current = evaluator.value(rule)
        unspent = current.figures[1:] < tuning.UNSPENT * targets
        if unspent.any() and not (distances or shifts.any()) and nudge < span.width / 4:
            # Slopes say nothing of an error that only a threshold's passing 0 would spend.
            rule, nudge = rule.widened(*-nudge * unspent[::-1]), 3 * nudge
            continue
        errors = current.figures[1:]
        miss = _miss(errors, targets, rule)
        distance = float(np.linalg.norm(miss))
        log.debug("Run length %.8g, errors off by %.1e", current.figures[0], distance)
        if distances and distance > distances[-1] and np.abs(shifts).max() > TIE:
            if (halvings := halvings + 1) > tuning.MAX_HALVINGS and not resolution.smooth:
                return None
            shifts /= 2  # the errors are steep, and the last shift overshot
            rule = resolution.within(_moved(base, shifts, current))
            continue
        if shifts.any() and resolution.graded:
            evaluator.trust = _retrusted(evaluator.trust, before, miss)
        distances.append(distance)
        slopes = _slopes(current)
        if distance == np.inf or stalled(distances):
            return None
        elasticities = slopes[1:] / (errors * (1 - errors))[:, None]
        multipliers = _multipliers(slopes)
        # Where a horizon is barely enough, a small miss is worth much of the run length.
        steepness = max(multipliers @ targets / current.figures[0], 1) ** 2 if span.stages else 1
        if not shapings and distance < max(resolution.tolerance, near / steepness):
            return (rule, multipliers) if (multipliers > 0).all() or not priced else None
        if not np.linalg.cond(elasticities) < tuning.MAX_CONDITION:
            return None
        base = rule
        if shapings and distance < tuning.SHAPE_MISS[0]:
            base, change = _improved(current, multipliers, evaluator)
            gains.append(-(change @ [1, *multipliers]) / current.figures[0])
            small = gains[-1] < tuning.SHAPE_GAIN[resolution.few_looks]
            settled = (small and distance * steepness < tuning.SHAPE_MISS[1]) or stalled(gains)
            shapings, distances = 0 if settled else shapings - 1, []
            miss = _miss(errors + change[1:], targets, base)
        newton = -np.linalg.solve(elasticities, miss / evaluator.trust)
        shifts, before = _shortened(newton, base, current, miss, targets), np.where(miss, miss, 1)
        rule = resolution.within(_moved(base, shifts, current))
    return None


def _retrusted(trust: Array, before: Array, after: Array) -> Array:
    """A mesh's slopes are off by a steady factor, which the misses around a shift show."""
    seen = (trust * (1 - after / before)).clip(*tuning.SLOPE_TRUST)
    return np.where(np.abs(before) > np.linalg.norm(before) / 4, seen, trust)


def _shortened(shifts: Array, base: Rule, current: RuleValue, miss: Array, targets: Array) -> Array:
    """A shift goes no further than the linear model holds, and never closes the region."""
    width = float((base.upper - base.lower).max())
    shifts = shifts / max(1, np.abs(shifts).max(), -shifts.sum() / (tuning.MAX_NARROWING * width))
    # The fate of a lingering walk is steep in the thresholds, but known without a solve.
    for _ in range(tuning.MAX_HALVINGS if len(current.lingering) > 1 else 0):
        rule = _moved(base, shifts, current)
        foreseen = _miss(current.figures[1:] + current.change(rule)[1:], targets, rule)
        if np.linalg.norm(foreseen) < np.linalg.norm(miss):
            break
        shifts = shifts / 2
    return shifts


def _miss(errors: Array, targets: Array, rule: Rule) -> Array:
    """In log odds the errors are nearly linear in the thresholds, also where one is near 1."""
    usable = ((errors > 0) & (errors < 1)).all() and rule.horizon != 1
    return logit(errors) - logit(targets) if usable else np.full(2, np.inf)


def _improved(current: RuleValue, multipliers: Array, evaluator: Evaluator) -> tuple[Rule, Array]:
    """The rule after a Bellman step, and its change in the figures, if that step is sound."""
    if (multipliers > 0).all():
        rule = current.space.reader.rule(current.value.costs(multipliers), multipliers)
        rule = _untied(evaluator.resolution.within(rule), evaluator)
        change = current.change(rule)
        moved = np.linalg.norm(_miss(current.figures[1:] + change[1:], current.figures[1:], rule))
        if moved < (tuning.SHAPE_MISS[0] if len(current.lingering) > 1 else np.inf):
            return rule, change
    return current.rule, np.zeros(3)


def _untied(rule: Rule, evaluator: Evaluator) -> Rule:
    """A first LLR of exactly 0 can tie the two decisions. A slight slope lets the state choose."""
    span = evaluator.resolution.span
    if not span.walk.states.continuous:
        return rule
    closed = rule.lower[:1] == rule.upper[:1]
    tied = closed & (np.abs(rule.lower[:1]) < tuning.NEARLY_CLOSED)
    if tied.any(axis=(0, 2)).sum() < 2 or np.ptp(rule.lower[:1][closed]) > tuning.CLEARANCE:
        return rule
    sizes = np.abs(rule.states.real) if span.folded else rule.states.real
    among = sizes[tied.any(axis=(0, 2))]
    slope = np.zeros(rule.lower.shape)
    slope[:1] = tied * np.interp(sizes, [among.min(), among.max()], [-1, 1])[:, None]
    slope *= tuning.TIE_SLOPE
    return replace(rule, lower=rule.lower + slope, upper=rule.upper + slope)


def _moved(rule: Rule, shifts: Array, near: RuleValue) -> Rule:
    """The rule with its lower and its upper threshold further out by `shifts`.

    Where the rule stops at a first LLR of exactly 0 in some states, widening would not bring more
    of them into the region. Drawing the state's axis together does.
    """
    if len(near.lingering) == 1:
        return rule.widened(*shifts)
    first = np.abs(rule.at(1, rule.states, np.zeros(len(rule.states)))).max(axis=0)
    tied = rule.states[np.broadcast_to(first, rule.states.shape) < tuning.NEARLY_CLOSED]
    if len(tied) < 2:
        return rule.widened(*shifts)
    centre = 0.0 if near.space.layers.states.folded else tied.mean()
    rise = tuning.TIE_SLOPE * (shifts[1] - shifts[0])
    states = centre + (rule.states - centre) * np.exp(-shifts.mean())
    return replace(rule.widened(-rise, rise), states=states)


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
    moved = (_moved(current.rule, shifts, current) for shifts in step * np.eye(2))
    return np.column_stack([current.change(rule) / step for rule in moved])


def _multipliers(slopes: Array) -> Array:
    """At an optimum, neither move changes run length + λ·errors."""
    sizes = np.abs(slopes[1:]).max(axis=1).clip(tuning.TINY)
    return -np.linalg.lstsq(slopes[1:].T / sizes, slopes[0])[0] / sizes
