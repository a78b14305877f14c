"""A deterministic test near a randomised optimum, with errors at or below the targets."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from seqopt.analysis.calibration import BestRules, Calibrated, Tick
from seqopt.analysis.ladder import Ladder
from seqopt.base.checks import Array
from seqopt.deploy.rule import Rule
from seqopt.kernel.policy import H0, H1, Value

Candidate = tuple[Array, Rule]
# Targets copied from a table of exact error rates are rounded in about the tenth digit.
SLACK = 1e-9


def round_down(
    ladder: Ladder, found: Calibrated, targets: Array, centre: Callable[[], float | None], tick: Tick
) -> Calibrated | None:
    """`centre` gives the threshold of a fixed-sample test that fits the horizon, if there is one."""
    allowed = targets * (1 + SLACK) * (1 - 3 * found.error - (0 if ladder.exact else 2e-4))
    feasible = [pair for pair in found.tried if (pair[0][1:] <= allowed).all()]

    def shortest() -> float:
        return min((figures[0] for figures, _ in feasible), default=np.inf)

    searches = (
        (2e-4, _widen(ladder, found, allowed, tick)),
        (2e-2, _raise_prices(ladder, found, allowed, tick)),
        (np.inf, _towards_fixed(ladder, found, allowed, centre, tick)),
    )
    for good_enough, search in searches:
        if not feasible or shortest() > found.figures[0] * (1 + good_enough):
            feasible += [pair for pair in search if (pair[0][1:] <= allowed).all()]
    if not feasible:
        return None
    figures, rule = min(feasible, key=lambda pair: pair[0][0])
    return replace(found, rules=[(1.0, rule)], figures=figures, tried=())


def _widen(ladder: Ladder, found: Calibrated, allowed: Array, tick: Tick) -> Iterator[Candidate]:
    """Widen the mixture's narrowest rule no more than it must be.

    Moving one threshold out lowers its error and raises the other, so going in small steps from
    inside ends at the least region that meets both targets.
    """
    rules = [rule for _, rule in found.rules]
    lower = np.max([rule.lower for rule in rules], axis=0)
    upper = np.min([rule.upper for rule in rules], axis=0)
    closed = lower >= upper
    middle = (rules[0].lower + rules[0].upper) / 2
    rule = replace(rules[0], lower=np.where(closed, middle, lower), upper=np.where(closed, middle, upper))
    for count in range(60):
        tick()
        figures = ladder.figures(rule)
        yield figures, rule
        excess = figures[1:] - allowed
        value = ladder.value(ladder.top, rule)
        eagerness = 0.7 if count < 3 else 1.0 if count < 20 else 1.5
        up, down = (_reach(value, rule, side, eagerness * excess[side - 1]) for side in (H1, H0))
        if not up and not down:
            return
        rule = rule.widened(down, up).clipped(ladder.span.llr[0] + 1e-6, ladder.span.llr[1] - 1e-6)


def _reach(value: Value, rule: Rule, action: int, excess: float) -> float:
    """How far a threshold must move for the points that it passes to make up `excess`."""
    if excess <= 0:
        return 0.0
    kernel, stops = value.kernel, value.visits[action]
    lower, upper = rule.at(kernel.n, kernel.state, kernel.clock)
    distance = kernel.llr - upper if action == H1 else lower - kernel.llr
    saved = stops * ((kernel.z0 if action == H1 else kernel.z1) - value.onward[:, action])
    points = np.flatnonzero((saved > 0) & (lower < upper) & ~kernel._terminal)
    if not len(points):
        return 0.0
    points = points[np.argsort(distance[points])]
    distance = distance[points].clip(0)
    last = distance[min(np.searchsorted(saved[points].cumsum(), excess), len(points) - 1)]
    beyond = distance[distance > last + 1e-7]
    return float((last + (beyond[0] if len(beyond) else last + 1e-3)) / 2)


def _raise_prices(ladder: Ladder, found: Calibrated, allowed: Array, tick: Tick) -> Iterator[Candidate]:
    """Raise the price of each error that is too large. This can open stages that were closed."""
    oracle = BestRules(ladder, found.rules[0][1], tick)
    lam = found.lam / min(found.lam.max(), 1)
    for count in range(50):
        figures, rule = oracle(lam)
        yield figures, rule
        over = figures[1:] > allowed
        if not over.any():
            return
        lam = lam * np.exp(over * min(0.004 * 1.3**count, 0.3))


def _towards_fixed(
    ladder: Ladder, found: Calibrated, allowed: Array, centre: Callable[[], float | None], tick: Tick
) -> Iterator[Candidate]:
    """As both prices grow in a fixed ratio, the optimal test becomes the fixed-sample one."""
    if (threshold := centre()) is None:
        return
    oracle = BestRules(ladder, found.rules[0][1], tick)
    lam = np.exp([threshold / 2, -threshold / 2]) * max(np.sqrt(found.lam.prod()), 1)
    for count in range(40):
        figures, rule = oracle(lam * 1.5**count)
        yield figures, rule
        if (figures[1:] <= allowed).all():
            return
