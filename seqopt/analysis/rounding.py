"""A deterministic test near a randomised optimum, with errors at or below the targets."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from seqopt.analysis.calibration import BestRules, Calibrated, Tick
from seqopt.analysis.ladder import Ladder
from seqopt.base.checks import Array
from seqopt.deploy.rule import Rule
from seqopt.kernel.boundary import Layers
from seqopt.kernel.policy import GO, H0, H1, Value

Candidate = tuple[Array, Rule]
# Targets copied from a table of exact error rates are rounded in about the tenth digit.
SLACK = 1e-9


def round_down(
    ladder: Ladder,
    found: Calibrated,
    targets: Array,
    centre: Callable[[], float | None],
    tick: Tick,
) -> Calibrated | None:
    """`centre` gives the threshold of a fixed-sample test within the horizon, if there is one."""
    allowed = targets * (1 + SLACK) * (1 - 3 * found.error - (0 if ladder.exact else 2e-4))
    feasible = [pair for pair in found.tried if (pair[0][1:] <= allowed).all()]

    def shortest() -> float:
        return min((figures[0] for figures, _ in feasible), default=np.inf)

    searches = (
        (2e-4, _widen(ladder, found, allowed, tick)),
        (2e-4, _widen_each(ladder, found, allowed, tick)),
        (2e-2, _raise_prices(ladder, found, allowed, tick)),
        (np.inf, _towards_fixed(ladder, found, allowed, centre, tick)),
    )
    for good_enough, search in searches:
        if not feasible or shortest() > found.figures[0] * (1 + good_enough):
            feasible += [pair for pair in search if (pair[0][1:] <= allowed).all()]
    if not feasible:
        return None
    for start in min(feasible, key=lambda pair: pair[0][0])[1], found.rules[0][1]:
        if ladder.exact and shortest() > found.figures[0] * (1 + 2e-4):
            swaps = _exchange(ladder, found, start, allowed, tick)
            feasible += [pair for pair in swaps if (pair[0][1:] <= allowed).all()]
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
    rule = replace(
        rules[0], lower=np.where(closed, middle, lower), upper=np.where(closed, middle, upper)
    )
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


def _widen_each(
    ladder: Ladder, found: Calibrated, allowed: Array, tick: Tick
) -> Iterator[Candidate]:
    """Widen each rule alone. Where one stops at once, the narrowest says nothing of the others."""
    if ladder.exact and len(found.rules) > 1:
        for part in found.rules:
            yield from _widen(ladder, replace(found, rules=[part]), allowed, tick)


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


def _exchange(
    ladder: Ladder, found: Calibrated, rule: Rule, allowed: Array, tick: Tick
) -> Iterator[Candidate]:
    """Spend what is left of the targets by switching single points next to the thresholds.

    Their effects nearly add up, so the best set of switches is a small knapsack problem.
    """
    kernel = ladder.kernel(0)
    layers = Layers(kernel)
    if len(layers.rows) < 8:
        return
    for _ in range(3):
        value = ladder.value(0, rule)
        rows, sides, thresholds, effects = _switches(layers, value)
        gap = max(abs(value.figures[0] - found.figures[0]), 1e-4 * found.figures[0])
        loss, size = np.abs(effects @ [1, *found.lam]), np.abs(effects[:, 1:]) @ found.lam
        worthy = np.flatnonzero((loss < gap) & (size > gap / 300))
        worthy = worthy[np.argsort(loss[worthy] / size[worthy])[:20]]
        if not len(worthy):
            return
        chosen = worthy[_knapsack(effects[worthy], allowed - value.figures[1:], allowed)]
        if not len(chosen):
            return
        tables = np.array([rule.lower, rule.upper])
        tables.reshape(2, -1)[sides[chosen], rows[chosen]] = thresholds[chosen]
        rule = replace(rule, lower=tables.min(axis=0), upper=tables[1])
        tick()
        yield (figures := ladder.figures(rule)), rule
        if (figures[1:] <= allowed).all():
            return


def _switches(layers: Layers, value: Value) -> tuple[Array, Array, Array, Array]:
    """For each way to move one threshold past one point: row, side, new threshold, effect."""
    kernel, order = value.kernel, layers.order
    actions, arrivals = value.policy.argmax(axis=0)[order], value.visits.sum(axis=0)[order]
    row = np.repeat(layers.rows, layers.ends - layers.starts + 1)
    free = ~kernel._terminal[order]
    found = []
    for side, (stop, outward, z) in enumerate(((H0, -1, kernel.z1), (H1, 1, kernel.z0))):
        inner = np.flatnonzero((actions == GO) & (np.roll(actions, -outward) == stop))
        for points, sign in (inner, -1), ((outer := inner + outward)[free[outer]], 1):
            effects = value.onward[order[points]].copy()
            effects[:, stop] -= z[order[points]]
            threshold = (layers.llr[points] + layers.llr[points + sign * outward]) / 2
            effects *= sign * arrivals[points, None]
            found.append((row[points], np.full(len(points), side), threshold, effects))
    rows, sides, thresholds, effects = map(np.concatenate, zip(*found, strict=True))
    return rows, sides, thresholds, effects


def _knapsack(effects: Array, room: Array, scale: Array) -> Array:
    """The subset with the least run length whose errors fit the room, by meeting in the middle."""
    halves = np.array_split(effects, 2)
    subsets = [(np.arange(2 ** len(half))[:, None] >> np.arange(len(half))) & 1 for half in halves]
    first, second = (subset @ half for subset, half in zip(subsets, halves, strict=True))
    fits = np.ones((len(first), len(second)), bool)
    for error in 1, 2:
        fits &= (
            first[:, error, None] <= room[error - 1] - 1e-6 * scale[error - 1] - second[:, error]
        )
    best = np.where(fits, first[:, :1] + second[:, 0], np.inf).argmin()
    i, j = np.unravel_index(best, fits.shape)
    return np.append(subsets[0][i], subsets[1][j]).astype(bool)


def _raise_prices(
    ladder: Ladder, found: Calibrated, allowed: Array, tick: Tick
) -> Iterator[Candidate]:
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
    ladder: Ladder,
    found: Calibrated,
    allowed: Array,
    centre: Callable[[], float | None],
    tick: Tick,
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
