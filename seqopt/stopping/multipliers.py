"""The search for the multipliers: column generation, which is Kelley's cutting-plane method.

The dual function L(λ) = min over policies of cost + λ·(losses − targets) is concave, and each
policy is a cut on it. The master LP finds the cheapest mixture of those so far that meets the
targets, and its prices are the next λ. It has one row per constraint and one more, and must resolve
cuts that differ by far less than a general solver's tolerances, so it has its own simplex method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array

Policy = TypeVar("Policy")


@dataclass(frozen=True)
class Mixture(Generic[Policy]):
    """Policies with weights, of which one is drawn before the first step."""

    multipliers: Array
    parts: list[tuple[float, Policy]]
    figures: Array
    excess: Array  # of each loss over its target, relative to it; not 0 only where λ is at a bound
    tried: list[tuple[Array, Policy]]  # every policy met on the way, after its figures


def generate_columns(
    oracle: Callable[[Array], tuple[Array, Policy]],
    targets: Array,
    multipliers: Array,
    bounds: Array,
    radius: float,
    tolerance: float,
) -> Mixture[Policy]:
    """The cheapest mixture that meets the targets, to within `tolerance` of cost.

    `oracle(λ)` gives the figures of the best policy for λ, and that policy. λ starts at
    `multipliers` and stays within `bounds` [least or most, constraint]. It also stays within a box
    of log-radius `radius`, which moves and grows whenever the optimum lies beyond it.
    """
    unit = units(targets)
    tried = [oracle(multipliers)]
    base = tried[0][0][0]  # costs are taken from this one, to keep their differences exact
    master = _Master(tried[0][0][1:] > targets)
    box = _box(multipliers, radius, bounds, unit)
    best_bound, best, asked = -np.inf, multipliers, multipliers
    for _ in range(tuning.MAX_COLUMNS):
        cost, misses = tried[-1][0][0] - base, (tried[-1][0][1:] - targets) / unit
        if (bound := cost + misses @ (asked * unit)) > best_bound:
            best_bound, best = bound, asked
        master.add(cost, misses)
        value, prices, excess, shares = master.solve(box * unit)
        multipliers = _within(prices / unit, box)
        pinned = presses(excess, box, bounds).any(axis=0)
        # An oracle that is only nearly optimal shows itself by adding nothing new.
        stale = len(tried) > 1 and np.array_equal(multipliers, asked)
        if not pinned.any() and (stale or value - best_bound <= tolerance):
            break
        if pinned.any() and (stale or value - best_bound <= tuning.BOX_GAP * abs(best_bound)):
            radius = min(tuning.BOX_GROWTH * radius, tuning.MAX_BOX_RADIUS)
            box = _box(np.where(pinned, multipliers, best), radius, bounds, unit)
            multipliers = _within(master.solve(box * unit)[1] / unit, box)
        asked = multipliers
        tried.append(oracle(asked))
    used = np.flatnonzero(shares)
    parts = [(float(shares[index]), tried[index][1]) for index in used]
    figures = shares[used] @ np.array([tried[index][0] for index in used])
    return Mixture(multipliers if stale else best, parts, figures, excess, tried)


def units(targets: Array) -> Array:
    """What each loss is measured against."""
    return np.where(targets > 0, targets, 1)


def presses(excess: Array, box: Array, bounds: Array) -> Array:
    """[down or up, constraint]: where λ wants to leave its box, and its bounds would let it."""
    falling, rising = excess < -tuning.TIE_TOLERANCE, excess > tuning.TIE_TOLERANCE
    return np.array([falling & (box[0] > bounds[0]), rising & (box[1] < bounds[1])])


def _within(multipliers: Array, box: Array) -> Array:
    """λ in the box, and exactly on its side where only rounding keeps it off."""
    least, most = box
    multipliers = np.where(multipliers <= least * (1 + tuning.TIE_TOLERANCE), least, multipliers)
    return np.where(multipliers >= most * (1 - tuning.TIE_TOLERANCE), most, multipliers)


def _box(centre: Array, radius: float, bounds: Array, unit: Array) -> Array:
    nothing = tuning.NEGLIGIBLE_PRICE / unit
    least = np.where(centre > nothing, centre * np.exp(-radius), 0)
    return np.clip([least, np.maximum(centre, nothing) * np.exp(radius)], *bounds)


class _Master:
    """Minimise costs·w subject to columns·w = (0, …, 0, 1) and w ≥ 0.

    The first columns buy and sell each loss at the ends of λ's box. The others are policies.
    """

    def __init__(self, exceeded: Array) -> None:
        self.count = count = len(exceeded)
        self.columns = np.hstack([-np.eye(count + 1, count), np.eye(count + 1, count)])
        self.costs = np.zeros(2 * count)
        self.basis = np.append(np.arange(count) + count * ~exceeded, 2 * count)

    def add(self, cost: float, misses: Array) -> None:
        # A policy can miss a tiny target a billion times over, which would swamp the pivots.
        size = max(1.0, *misses)
        self.columns = np.column_stack([self.columns, np.array([*misses, 1]) / size])
        self.costs = np.append(self.costs, cost / size)

    def solve(self, box: Array) -> tuple[float, Array, Array, Array]:
        """The optimum, the price and the excess of each loss, and the policies' weights."""
        count, columns, costs, basis = self.count, self.columns, self.costs, self.basis
        costs[:count], costs[count : 2 * count] = box[1], -box[0]
        cost_sizes, column_sizes = np.abs(costs), np.abs(columns)
        for _ in range(tuning.MAX_PIVOTS):
            inverse, chosen = np.linalg.inv(columns[:, basis]), basis.copy()
            levels, duals = np.maximum(inverse[:, -1], 0), costs[basis] @ inverse
            noise = tuning.ROUNDING * (cost_sizes + np.abs(duals) @ column_sizes)
            reduced = costs - duals @ columns + noise
            reduced[basis] = 0
            entering = reduced.argmin()
            if reduced[entering] >= 0:
                break
            direction = inverse @ columns[:, entering]
            blocking = np.flatnonzero(direction > tuning.LEAST_PIVOT * np.abs(direction).max())
            if not len(blocking):
                break
            basis[blocking[np.argmin(levels[blocking] / direction[blocking])]] = entering
        weights = np.zeros(len(costs))
        weights[chosen] = levels
        shares = (weights * columns[-1])[2 * count :]
        excess = weights[:count] - weights[count : 2 * count]
        return float(weights @ costs), -duals[:count], excess, shares / shares.sum()
