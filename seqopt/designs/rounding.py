"""A single rule near a randomised optimum, with errors at or below the targets."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import Evaluator, RuleValue
from seqopt.base import tuning
from seqopt.base.checks import Array, Pair
from seqopt.designs.mixing import BestRules, is_small
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.runtime.rule import Rule

log = logging.getLogger(__name__)


def round_down(best: Optimum, centre: Callable[[], float | None]) -> Calibrated | None:
    """The shortest rule found whose errors meet the targets, even if they are off by its `error`.

    `centre` gives the threshold of a fixed-sample test within the horizon, if there is one.
    """
    error, targets = best.test.error, best.targets * (1 + tuning.TARGET_SLACK)
    for _ in range(tuning.MAX_ROUNDINGS):
        margin = tuning.ERROR_MARGIN * error
        margin += 0 if best.evaluator.resolution.exact else tuning.ROUNDING_MARGIN
        if (found := _shortest(best, targets * (1 - margin), centre)) is None:
            return None
        # A threshold may have come to lie where the grid is less sure than it was at the optimum.
        error = max(error, best.evaluator.error(found.rules))
        if found.meets(targets, -error):
            return replace(found, error=error)
    return None


def _shortest(
    best: Optimum, allowed: Array, centre: Callable[[], float | None]
) -> Calibrated | None:
    """Searches follow one another until one comes near enough to the optimum at `allowed`.

    Where rules are slow to evaluate, each one that is tried makes that less near.
    """
    test, evaluator = best.test, best.evaluator
    rules = [rule for _, rule in test.rules]
    (near, growth), fair = tuning.GOOD_ENOUGH[is_small(evaluator.resolution)], tuning.FAIR_ENOUGH
    # Rules with stages may differ in their last threshold, which steering does not move.
    starts = rules if evaluator.resolution.span.stages else rules[:1]
    searches = [
        (near, iter(rule for _, rule in test.tried)),
        (near, _shifted(best, allowed)),
        *((near, _steered(evaluator, rule, allowed)) for rule in starts),
        (near, _widened(evaluator, _narrowest(rules), allowed)),
        # Where one rule stops at once, the narrowest says nothing of the others.
        *((fair, _widened(evaluator, rule, allowed)) for rule in rules if len(rules) > 1),
        (fair, _dearer(best, allowed)),
        (np.inf, _towards_fixed(best, allowed, centre)),
    ]
    optimum = test.figures[0] + test.multipliers @ (best.targets - allowed).clip(0)
    shortest, length, count = None, np.inf, -len(test.tried)
    for good_enough, search in searches:
        while length == np.inf or length > optimum * (1 + max(good_enough, near * growth**count)):
            if (rule := next(search, None)) is None:
                break
            figures, count = evaluator.figures([(1.0, rule)]), count + 1
            log.debug("A single rule gives %s", figures)
            if figures[0] < length * (1 - tuning.TIE_TOLERANCE) and (figures[1:] <= allowed).all():
                shortest = replace(test, rules=[(1.0, rule)], figures=figures, tried=())
                length = figures[0]
    return shortest


def _shifted(best: Optimum, allowed: Array) -> Iterator[Rule]:
    """Where one rule met the targets, another meets slightly lower ones."""
    if not best.test.tried:
        inside = allowed * (1 - best.evaluator.resolution.tolerance)
        if found := shift_to_targets(best.evaluator, best.test.rules[0][1], inside):
            yield found[0]


def _steered(evaluator: Evaluator, rule: Rule, allowed: Array) -> Iterator[Rule]:
    """Newton's method on shifts of the two thresholds, for errors that move in small jumps.

    The slopes are taken across many jumps, and each miss makes the aim lower. A stage at which the
    rule always stops keeps its threshold, since passing one point there can be a large jump.
    """
    closed = rule.lower == rule.upper

    def shifted(shifts: Array) -> tuple[Rule, Array]:
        wider = rule.widened(*shifts)
        lower, upper = np.where(closed, rule.lower, [wider.lower, wider.upper])
        moved = evaluator.resolution.within(replace(rule, lower=lower, upper=upper))
        return moved, log_miss(moved)

    def log_miss(rule: Rule) -> Array:
        return np.log(evaluator.figures([(1.0, rule)])[1:].clip(tuning.TINY) / allowed)

    step = tuning.SECANT_STEP * min(float((rule.upper - rule.lower).max()), 1)
    miss, shifts, aim = log_miss(rule), np.zeros(2), np.full(2, -tuning.FIRST_AIM)
    if not step:
        return
    slopes = np.column_stack([(shifted(probe)[1] - miss) / step for probe in step * np.eye(2)])
    for _ in range(tuning.MAX_STEERINGS):
        if not np.linalg.cond(slopes) < tuning.MAX_CONDITION:
            return
        move = np.linalg.solve(slopes, aim - miss)
        move /= max(1, np.abs(move).max() / (tuning.MAX_SECANT_MOVE * step))
        before, shifts = miss, shifts + move
        moved, miss = shifted(shifts)
        yield moved
        if np.abs(move).max() > step:  # Broyden's update; a shorter move shows only the jumps
            slopes += np.outer(miss - before - slopes @ move, move) / (move @ move)
        elif (miss <= 0).all():
            return
        else:
            aim = np.where(miss > 0, 2 * aim - miss / 2, aim)


def _narrowest(rules: list[Rule]) -> Rule:
    lower = np.max([rule.lower for rule in rules], axis=0)
    upper = np.min([rule.upper for rule in rules], axis=0)
    closed, middle = lower >= upper, (rules[0].lower + rules[0].upper) / 2
    lower, upper = np.where(closed, middle, [lower, upper])
    return replace(rules[0], lower=lower, upper=upper)


def _widened(evaluator: Evaluator, rule: Rule, allowed: Array) -> Iterator[Rule]:
    """Widen a rule no more than it must be.

    Moving one threshold out lowers its error and raises the other, so going in small steps from
    inside ends at the least region that meets both targets. A point that goes on can save more
    than one step shows, as when the walk may stand still, and a node less. `gain` is that factor.
    """
    yield rule
    current, gain = evaluator.value(rule), np.ones(2)
    for eagerness in tuning.EAGERNESS:
        errors = evaluator.figures([(1.0, current.rule)])[1:]
        excess = eagerness * (errors - allowed)
        reach, saving = _reaches(current, excess / gain)
        if not reach.any():
            return
        wider = evaluator.resolution.within(current.rule.widened(*reach[::-1]))
        yield wider
        after = evaluator.figures([(1.0, wider)])[1:]
        gain = np.where(
            reach > 0, np.maximum(gain / 2, (errors - after) / saving.clip(tuning.TINY)), gain
        )
        too_far = (after < allowed) & (_reaches(current, excess / gain)[0] < reach)
        current = current if too_far.any() else evaluator.value(wider)


def _reaches(current: RuleValue, excess: Array) -> Array:
    return np.transpose([_reach(current, action, excess[action - 1]) for action in (H1, H0)])


def _reach(current: RuleValue, action: int, excess: float) -> Pair:
    """How far a threshold must move for the points that it passes to make up `excess`, and what
    they save."""
    if excess <= 0:
        return 0.0, 0.0
    value, (n, state, clock, llr) = current.value, current.space.positions
    saved = value.visits[action] * (value.outlook[action] - value.outlook[GO])[:, action]
    points = np.flatnonzero(value.visits[action] * value.problem.allowed[GO] > 0)
    lower, upper = current.rule.at(n[points], state[points], clock[points])
    distance = (llr[points] - upper if action == H1 else lower - llr[points]).clip(0)
    order = np.argsort(distance)
    order = order[np.broadcast_to(lower < upper, len(order))[order]]
    if not len(order):
        return 0.0, 0.0
    distance, saved = distance[order], saved[points[order]].clip(0).cumsum()
    last = min(np.searchsorted(saved, excess), len(order) - 1)
    beyond = distance[distance > distance[last] + tuning.CLEARANCE]
    reach = (distance[last] + beyond[0]) / 2 if len(beyond) else distance[last] + tuning.CLEARANCE
    if saved[last] < excess:  # the points further out are not reached yet; Wald's rate is e^−reach
        width = min(float((current.rule.upper - current.rule.lower).max()), 1)
        return max(reach, width * excess / value.figures[action]), excess
    return reach, saved[last]


def _dearer(best: Optimum, allowed: Array) -> Iterator[Rule]:
    """Raise the price of each error that is too large. This can open stages that were closed."""
    oracle = BestRules(best.evaluator, best.test.rules[0][1])
    multipliers = best.test.multipliers / min(best.test.multipliers.max(), 1)
    for rise in tuning.PRICE_RISES:
        figures, rule = oracle(multipliers)
        yield rule
        if not (over := figures[1:] > allowed).any():
            return
        multipliers = multipliers * np.exp(over * rise)


def _towards_fixed(
    best: Optimum, allowed: Array, centre: Callable[[], float | None]
) -> Iterator[Rule]:
    """As both prices grow in a fixed ratio, the optimal test becomes the fixed-sample one."""
    if (threshold := centre()) is None:
        return
    oracle = BestRules(best.evaluator, best.test.rules[0][1])
    size = max(np.sqrt(best.test.multipliers.prod()), 1)
    for growth in tuning.PRICE_FACTORS:
        figures, rule = oracle(size * growth * np.exp([threshold / 2, -threshold / 2]))
        yield rule
        if (figures[1:] <= allowed).all():
            return
