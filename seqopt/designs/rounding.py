"""A single rule near a randomised optimum, with errors at or below the targets."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import RuleValue
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.mixing import BestRules
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.runtime.rule import Rule


def round_down(best: Optimum, centre: Callable[[], float | None]) -> Calibrated | None:
    """Searches follow one another until one comes near enough to the optimum.

    `centre` gives the threshold of a fixed-sample test within the horizon, if there is one.
    """
    test, evaluator = best.test, best.evaluator
    margin = 0 if evaluator.resolution.exact else tuning.ROUNDING_MARGIN
    allowed = (
        best.targets * (1 + tuning.TARGET_SLACK) * (1 - tuning.ERROR_MARGIN * test.error - margin)
    )
    rules = [rule for _, rule in test.rules]
    near, fair = tuning.GOOD_ENOUGH
    searches = [
        (near, iter(rule for _, rule in test.tried)),
        (near, _shifted(best, allowed)),
        (near, _widened(best, _narrowest(rules), allowed)),
        # Where one rule stops at once, the narrowest says nothing of the others.
        *((fair, _widened(best, rule, allowed)) for rule in rules if len(rules) > 1),
        (fair, _dearer(best, allowed)),
        (np.inf, _towards_fixed(best, allowed, centre)),
    ]
    shortest: Calibrated | None = None
    for good_enough, search in searches:
        if shortest is None or shortest.figures[0] > test.figures[0] * (
            1 + good_enough + test.error
        ):
            for rule in search:
                figures = evaluator.figures([(1.0, rule)])
                better = shortest is None or figures[0] < shortest.figures[0] * (
                    1 - tuning.TIE_TOLERANCE
                )
                if better and (figures[1:] <= allowed).all():
                    shortest = replace(test, rules=[(1.0, rule)], figures=figures, tried=())
    return shortest and replace(shortest, error=max(test.error, evaluator.error(shortest.rules)))


def _shifted(best: Optimum, allowed: Array) -> Iterator[Rule]:
    """Where one rule met the targets, another meets slightly lower ones."""
    if not best.test.tried:
        inside = allowed * (1 - best.evaluator.resolution.tolerance)
        if found := shift_to_targets(best.evaluator, best.test.rules[0][1], inside):
            yield found[0]


def _narrowest(rules: list[Rule]) -> Rule:
    lower = np.max([rule.lower for rule in rules], axis=0)
    upper = np.min([rule.upper for rule in rules], axis=0)
    closed, middle = lower >= upper, (rules[0].lower + rules[0].upper) / 2
    lower, upper = np.where(closed, middle, [lower, upper])
    return replace(rules[0], lower=lower, upper=upper)


def _widened(best: Optimum, rule: Rule, allowed: Array) -> Iterator[Rule]:
    """Widen a rule no more than it must be.

    Moving one threshold out lowers its error and raises the other, so going in small steps from
    inside ends at the least region that meets both targets.
    """
    for eagerness in tuning.EAGERNESS:
        yield rule
        current = best.evaluator.value(rule)
        excess = eagerness * (current.value.figures[1:] - allowed)
        up, down = (_reach(current, action, excess[action - 1]) for action in (H1, H0))
        if not up and not down:
            return
        rule = best.evaluator.resolution.within(rule.widened(down, up))


def _reach(current: RuleValue, action: int, excess: float) -> float:
    """How far a threshold must move for the points that it passes to make up `excess`."""
    if excess <= 0:
        return 0.0
    value, (n, state, clock, llr) = current.value, current.space.positions
    lower, upper = current.rule.at(n, state, clock)
    distance = llr - upper if action == H1 else lower - llr
    saved = value.visits[action] * (value.outlook[action] - value.outlook[GO])[:, action]
    points = np.flatnonzero((saved > 0) & (lower < upper) & value.problem.allowed[GO])
    if not len(points):
        return 0.0
    points = points[np.argsort(distance[points])]
    distance = distance[points].clip(0)
    last = distance[min(np.searchsorted(saved[points].cumsum(), excess), len(points) - 1)]
    beyond = distance[distance > last + tuning.CLEARANCE]
    return float((last + (beyond[0] if len(beyond) else last + tuning.POINT_MARGIN)) / 2)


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
