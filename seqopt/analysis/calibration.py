"""From the LP's test to one that meets its targets on the continuous model.

The LP's thresholds sit on grid nodes, so its true errors miss by some per cent. Each round here
evaluates the rule accurately, reads λ from how the figures respond to moving the thresholds,
improves the thresholds' shape by a Bellman step at that λ, and moves them by Newton's method.
Where the errors jump, as on discrete data, a mixture of optimal rules meets the targets instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from seqopt.analysis.ladder import Ladder, Rules
from seqopt.base.checks import Array
from seqopt.deploy.rule import Rule
from seqopt.kernel.boundary import Layers, policy_of
from seqopt.kernel.linear import EndlessError
from seqopt.kernel.mixing import mix
from seqopt.kernel.policy import Value, optimal

Tick = Callable[[], None]


@dataclass(frozen=True, eq=False)
class Calibrated:
    """`tried` holds other rules that were evaluated on the way, with their figures."""

    rules: Rules
    figures: Array
    lam: Array
    error: float = 0.0
    tried: tuple[tuple[Array, Rule], ...] = ()

    def meets(self, targets: Array, tolerance: float) -> bool:
        return bool((self.figures[1:] <= targets * (1 + tolerance)).all())


def calibrate(
    ladder: Ladder, rule: Rule, lam: Array, targets: Array, tick: Tick
) -> Calibrated | None:
    """Start from the LP's rule and λ, and refine the ladder until the figures are accurate."""
    smooth = ladder.span.walk.atoms != "all" or _mostly_diffuse(ladder, rule)
    for refinements in range(3):
        found = newton(ladder, rule, targets, tick) if smooth else None
        if found is None and smooth and ladder.span.walk.beyond:
            return None
        if found is None:
            smooth, found = False, _mixture(ladder, rule, lam, targets, tick)
        rule, lam = found.rules[0][1], found.lam
        error = ladder.error(found.rules)
        if error <= ladder.goal or refinements == 2 or not ladder.refine():
            return replace(found, error=error)
    return None


def _mostly_diffuse(ladder: Ladder, rule: Rule) -> bool:
    """A long test on discrete data has so many, so light atoms that its errors barely jump."""
    if ladder.exact:
        return False
    visits = ladder.value(ladder.top - 1, rule.clipped(*ladder.span.llr)).visits[1:].sum(axis=0)
    return bool(visits[: len(ladder.span.particles)].sum() < 0.2 * visits.sum())


class BestRules:
    """The optimal rule for each λ, with its figures."""

    def __init__(self, ladder: Ladder, start: Rule, tick: Tick) -> None:
        self.ladder, self.tick = ladder, tick
        self.kernel = ladder.kernel(ladder.top)
        self.layers = Layers(self.kernel)
        try:
            self.value: Value | None = Value(
                self.kernel, policy_of(self.kernel, start.clipped(*ladder.span.llr))[0]
            )
        except EndlessError:
            self.value = None

    def __call__(self, lam: Array) -> tuple[Array, Rule]:
        self.tick()
        self.value = optimal(self.kernel, lam, self.value)
        least, most = self.ladder.span.llr
        rule = self.layers.rule(self.value.costs(lam), lam).clipped(least + 1e-6, most - 1e-6)
        if self.ladder.exact:
            policy = policy_of(self.kernel, rule)[0]
            if np.array_equal(policy, self.value.policy):
                return self.value.figures, rule
        return self.ladder.figures(rule), rule


def _mixture(ladder: Ladder, rule: Rule, lam: Array, targets: Array, tick: Tick) -> Calibrated:
    bounds = np.array([[1e-9, 1e-9], 1e9 / targets])
    radius = 2e-3 if ladder.exact else 0.05
    oracle = BestRules(ladder, rule, tick)
    start = np.clip(lam, *bounds) if lam.all() else np.ones(2)
    size = oracle.value.figures[0] if oracle.value else 1.0
    found = mix(
        oracle, targets, start, bounds, radius, size * (1e-7 if ladder.exact else 2e-5), 120
    )
    parts = sorted((part for part in found.parts if part[0] > 1e-9), key=lambda part: -part[0])
    total = sum(share for share, _ in parts)
    rules = [(share / total, rule) for share, rule in parts]
    known = {id(rule): figures for figures, rule in found.tried}
    figures = np.sum([share * known[id(rule)] for share, rule in rules], axis=0)
    return Calibrated(rules, figures, found.lam, tried=tuple(found.tried))


def newton(
    ladder: Ladder, rule: Rule, targets: Array, tick: Tick, reshape: bool = True
) -> Calibrated | None:
    """Without `reshape` the thresholds only shift. None if the errors prove not to be smooth."""
    layers, limits = Layers(ladder.kernel(ladder.top)), ladder.span.llr
    shaping, misses = reshape and np.prod(layers.shape) > 1, []
    rule = _opened(rule, ladder.span.stages).clipped(*limits)
    for count in range(40):
        tick()
        figures, value = ladder.figures(rule), ladder.value(ladder.top, rule)
        slopes = _slopes(value, rule)
        if not (figures > 0).all() or not np.linalg.cond(slopes[1:] / figures[1:, None]) < 1e9:
            return None
        miss, lam = np.log(figures[1:] / targets), _multipliers(slopes)
        if not shaping and np.abs(miss).max() < ladder.goal / 100:
            if not (lam > 0).all():
                return None
            coarse = _multipliers(_slopes(ladder.value(ladder.top - 1, rule), rule))
            return Calibrated(
                [(1.0, rule)], figures, np.clip((4 * lam - coarse) / 3, 0.9 * lam, 1.1 * lam)
            )
        misses.append(np.abs(miss).max())
        if len(misses) > 8 and min(misses[-6:]) > 0.7 * min(misses[:-6]):
            return None
        if shaping and (lam > 0).all():
            better = layers.rule(value.costs(lam), lam).clipped(*limits)
            predicted = value.figures + value.change(*policy_of(value.kernel, better))
            gain = (value.figures - predicted) @ [1, *lam] / figures[0]
            shaping = count < 2 or (count < 14 and (gain > 2e-6 or misses[-1] > 0.05))
            if (predicted > 0).all() and better.horizon != 1:
                rule, miss = better, miss + np.log(predicted[1:] / value.figures[1:])
        elif count >= 14:
            shaping = False
        step = -np.linalg.solve(slopes[1:] / value.figures[1:, None], miss)
        width = float((rule.upper - rule.lower).max())
        step /= max(1, np.abs(step).max(), -step.sum() / (0.9 * width))
        rule = rule.widened(*step).clipped(*limits)
        if rule.horizon == 1:
            return None
    return None


def unmixed(ladder: Ladder, found: Calibrated, targets: Array, tick: Tick) -> Calibrated | None:
    """One rule that meets the targets exactly, near a mixture's mean. None if they lie in a jump.

    Errors that are only steep can defeat Newton's method from the LP's rule, but not from here.
    """
    lower = sum(share * rule.lower for share, rule in found.rules)
    upper = sum(share * rule.upper for share, rule in found.rules)
    rule = found.rules[0][1]
    if ladder.span.walk.axis.continuous:
        # A first LLR of exactly 0 can tie the two decisions. A slight slope lets the state choose.
        slope = np.linspace(-0.05, 0.05, len(rule.states))[:, None] * (lower == upper)
        lower, upper = lower + slope, upper + slope
    rule = replace(rule, lower=np.asarray(lower), upper=np.asarray(upper))
    single = newton(ladder, rule, targets, tick, reshape=False)
    if single is None or single.figures[0] > found.figures[0] * (1 + 3 * ladder.goal):
        return None
    return replace(single, lam=found.lam, error=ladder.error(single.rules))


def _opened(rule: Rule, stages: int) -> Rule:
    """A coarse grid can find one observation enough when it just is not."""
    if rule.horizon != 1:
        return rule
    lower, upper = (
        np.repeat(side[:1], 2 if stages else 1, axis=0) for side in (rule.lower, rule.upper)
    )
    lower[0] -= 0.01
    upper[0] += 0.01
    return replace(rule, lower=lower, upper=upper)


def _slopes(value: Value, rule: Rule) -> Array:
    """How the figures change as the lower, and the upper, threshold moves outwards."""
    step = 1e-5
    moved = (policy_of(value.kernel, rule.widened(*shift)) for shift in np.eye(2) * step)
    return np.column_stack([value.change(*policy) / step for policy in moved])


def _multipliers(slopes: Array) -> Array:
    """At an optimum, neither move changes N + λ·errors."""
    sizes = np.abs(slopes[1:]).max(axis=1).clip(1e-300)
    return -np.linalg.lstsq(slopes[1:].T / sizes, slopes[0])[0] / sizes
