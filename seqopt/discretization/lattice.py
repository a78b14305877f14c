"""The points that the walk hits with positive probability, followed exactly.

A grid would smear them, and an error rate jumps whenever a threshold passes one. For counts the LLR
is n·drift + total·unit, so the points are a band of totals for each n, known in advance. Other
atoms are followed forward from the start: all of them if they are few, or else the heaviest.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array, Pair
from seqopt.discretization.step import Step, common_unit
from seqopt.discretization.walk import Walk
from seqopt.runtime.looks import EVERY_OBSERVATION


def _none() -> Array:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Points in an order in which moves lead forward, as far as there is one.

    `n` counts looks, and is 0 where time plays no part, and `state` counts the finite states. A
    `complete` lattice needs no grid: what it leaves out is negligible, and is counted in `error`.
    """

    llr: Array = field(default_factory=_none)
    state: Array = field(default_factory=_none)
    clock: Array = field(default_factory=_none)
    n: Array = field(default_factory=_none)
    complete: bool = False
    rows: dict[Any, Any] = field(default_factory=dict, init=False)  # of H, where they are kept

    def __len__(self) -> int:
        return len(self.llr)

    def find(self, llr: Array, state: Array, clock: Array, n: Array) -> Array:
        """The index of the point at each position, or −1. Positions in order are found sooner."""
        if not len(self):
            return np.full(llr.shape, -1)
        spend(tuning.LANDING_WORK * llr.size)
        (order, keys), wanted = self._sorted, self._keys(llr, state, clock, n)
        nearest = np.searchsorted(keys, wanted - 1).clip(max=len(keys) - 1)
        return np.where(np.abs(keys[nearest] - wanted) <= 1, order[nearest], -1)

    def in_order(self, points: Array) -> Array:
        """Some points by look, state and LLR."""
        order = self._sorted[0]
        return order[np.isin(order, points, kind="table")]

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        keys = self._keys(self.llr, self.state, self.clock, self.n)
        order = np.argsort(keys)
        return order, keys[order]

    @cached_property
    def _ranges(self) -> tuple[float, float, int]:
        own = self.llr + tuning.FOLD * self.clock
        return own.min() - 1, own.max() + 1, self.state.max() + 2

    def _keys(self, llr: Array, state: Array, clock: Array, n: Array) -> Array:
        """Whole numbers that differ by at most 1 where the positions are the same."""
        least, most, states = self._ranges
        along = ((llr + tuning.FOLD * clock).clip(least, most) - least) / tuning.SAME_LLR
        row = n.astype(np.int64) * states + state.clip(max=states - 1)
        return row * math.ceil((most - least) / tuning.SAME_LLR) + along.astype(np.int64)


def lattice_of(walk: Walk, limits: Pair, clocks: Pair, stages: int) -> Lattice:
    """The lattice between the LLRs `limits`."""
    if not len(walk.atoms):
        return Lattice(complete=walk.discrete and not walk.clock and not walk.states.continuous)
    possible = walk.discrete
    if walk.discrete and not walk.clock:
        largest = int(walk.looks.size(np.arange(2, max(stages, 2) + 1)).argmax()) + 2
        outcomes = max(len(walk.step(state, look=largest)) for state in walk.states.typical)
        most = min(
            tuning.MAX_LATTICE[stages > 0], tuning.MAX_LATTICE_ENTRIES[stages > 0] // outcomes
        )
        laid_out, possible = _laid_out(walk, limits, stages, most)
        if laid_out is not None:
            return laid_out
    if possible and min(stages or math.inf, walk.longest(limits)) < tuning.MAX_SEARCH_STEPS:
        found = _followed(walk, limits, clocks, stages, whole=True)
        if found.complete:  # thresholds along a clock are read from a grid, so that needs one still
            return replace(found, complete=not walk.clock)
    limits = limits[0] - tuning.PARTIAL_MARGIN, limits[1] + tuning.PARTIAL_MARGIN
    return replace(_followed(walk, limits, clocks, stages, whole=False), complete=False)


def _moving(step: Step, state: float, stages: int) -> Step:
    """The atoms of a step from `state`, given that it reaches another point."""
    still = np.maximum(np.abs(step.llr), np.abs(step.clock)) < tuning.SAME_LLR
    still &= step.atomic & (step.state == state) & (not stages)
    moving = step[step.atomic & ~still]
    return replace(moving, mass=moving.mass / max(1 - step.mass[still].sum(), tuning.TINY))


def _laid_out(walk: Walk, limits: Pair, stages: int, most: int) -> tuple[Lattice | None, bool]:
    """The lattice of counts, if it has at most `most` points; and whether a search might do."""
    atoms, looks = walk.typical[walk.typical.atomic & walk.typical.finite], walk.looks
    increments, states = np.unique(atoms.llr), len(walk.states.typical)
    if not stages and (unit := common_unit(np.append(increments, 0))):
        first, last = math.floor(limits[0] / unit), math.ceil(limits[1] / unit)
        if (last - first + 1) * states <= most:
            totals = np.arange(first, last + 1)
            reachable = (totals * increments[0] >= 0) | (totals * increments[-1] >= 0)
            return _complete(totals[reachable] * unit, 0 * totals[reachable], states, limits), True
    if states > 1 and not stages:
        return None, True
    pace = 1.0
    if not stages:  # a draw leaves the walk where it is, so only wins and losses need be counted
        increments = increments[np.abs(increments) > tuning.SAME_LLR]
        pace -= atoms.mass[np.abs(atoms.llr) <= tuning.SAME_LLR].sum()
    drift, unit = increments[0], common_unit(increments)
    if unit is None:
        return None, True
    count = stages or walk.longest(limits) + tuning.SPARE_STAGES
    if pace < 1:  # any number of wins and losses can come between looks, and a first draw leaves 0
        most_seen = looks.size(1) - 1 + (count - tuning.SPARE_STAGES) * looks.usual
        count, looks = most_seen * pace + tuning.SPARE_STAGES * looks.usual, EVERY_OBSERVATION
    if count > tuning.MAX_POINTS:
        return None, False
    look = np.arange(int(pace == 1), math.ceil(count) + 1)
    n = looks.n(look)
    firsts = np.floor((limits[0] - n * drift) / unit + 1).clip(0)
    lasts = np.minimum((limits[1] - n * drift) // unit, n * round(np.ptp(increments) / unit))
    sizes = (lasts - firsts + 1).clip(0).astype(int)
    if sizes.sum() * states > most:
        return None, sizes.sum() * states < tuning.SPARSE_LATTICE * most and len(increments) > 2
    n = n.repeat(sizes)
    totals = np.arange(len(n)) + (firsts - sizes.cumsum() + sizes).repeat(sizes)
    return _complete(
        n * drift + totals * unit, look.repeat(sizes) * (stages > 0), states, limits
    ), True


def _complete(llr: Array, n: Array, states: int, limits: Pair) -> Lattice:
    """These LLRs in every state."""
    inside = (llr > limits[0]) & (llr < limits[1])
    llr, n = llr[inside].repeat(states), n[inside].repeat(states)
    return Lattice(llr, np.arange(len(llr)) % states, np.zeros(len(llr)), n, complete=True)


def _followed(walk: Walk, limits: Pair, clocks: Pair, stages: int, whole: bool) -> Lattice:
    """Push the mass forward: all that matters if `whole`, and else the heaviest of each step."""
    floor = tuning.LATTICE_FLOOR if whole else tuning.PARTIAL_LATTICE_FLOOR
    (most_points, most_moves), share = tuning.MAX_PARTIAL, tuning.PARTIAL_SHARE
    if whole:
        most_points, most_moves = tuning.MAX_SEARCHED[bool(walk.clock)]
    elif walk.large_groups:
        most_moves, share = tuning.LARGE_GROUP_MOVES, tuning.LARGE_GROUP_SHARE
    states = walk.states.typical
    tables = {walk.looks.usual: _table(walk, None, stages)}
    start = 0 if walk.states.ignored else np.searchsorted(states, walk.start or 0)
    mass: Array = np.ones(1)
    points = np.array([[0.0], [start], [0.0], [0]])  # llr, state, clock, n
    found, lost = [points[:, : int(not stages)]], 0.0  # the first step may stay at the start
    room = min(most_points, most_moves // tables[walk.looks.usual].shape[2])
    for n in range(1, min(stages or tuning.MAX_SEARCH_STEPS, tuning.MAX_SEARCH_STEPS) + 1):
        if (size := int(walk.looks.size(n)) if walk.looks.grouped else 1) not in tables:
            tables[size] = _table(walk, n, stages)
        masses, llrs, ticks, after = tables[size][:, points[1].astype(np.intp)]
        spend(tuning.LANDING_WORK * masses.size + 30 * tuning.CALL_OVERHEAD)
        clock = (points[2, :, None] + ticks).clip(*clocks)
        points = np.array([points[0, :, None] + llrs, after, clock, 0 * after + n * (stages > 0)])
        points, mass = points.reshape(4, -1), (mass[:, None] * masses).ravel()
        inside = (points[0] > limits[0]) & (points[0] < limits[1]) & (mass > 0)
        inside &= (points[2] < clocks[1]) | (not walk.clock)  # at the clock's top a test has ended
        first, group = _distinct(points[:, inside])
        points, mass = points[:, inside][:, first], np.bincount(group, mass[inside])
        weight = mass * (1 + np.exp((walk.tilt * points[0]).clip(max=tuning.MAX_EXPONENT)))
        kept = weight > floor
        if not whole and kept.sum() > (quota := int(share * room)):
            kept = weight > np.sort(weight)[-quota - 1]
        lost += weight[~kept].sum()
        points, mass, room = points[:, kept], mass[kept], room - kept.sum()
        if not len(mass) or room < 0:
            break
        found.append(points)
    lost += 0 if len(found) > stages > 0 else weight[kept].sum()
    llr, state, clock, times = np.hstack(found) if stages else _once(found)
    complete = bool(lost < tuning.NEGLIGIBLE_LEAK)
    return Lattice(llr, state.astype(int), clock, times.astype(int), complete)


def _table(walk: Walk, look: int | None, stages: int) -> Array:
    """The mass, LLR, clock and next state's index of each atom of a step, as [4, state, atom]."""
    states = walk.states.typical
    steps = [_moving(walk.step(state, look=look), state, stages) for state in states]
    table = np.zeros((4, len(states), max(1, *map(len, steps))))
    for index, step in enumerate(steps):
        columns = step.mass, step.llr, step.clock, np.searchsorted(states, step.state)
        table[:, index, : len(step)] = columns
    return table


def _once(found: list[Array]) -> Array:
    """Each point once, in the order of first appearance."""
    points = np.hstack(found)
    return points[:, np.sort(_distinct(points)[0])]


def _distinct(points: Array) -> tuple[Array, Array]:
    """The first of each set of equal points, and the set of every point."""
    key = points[0] + tuning.FOLD * points[2] + tuning.INFINITE_LLR * points[1]
    order = np.argsort(key)
    new = np.diff(key[order], prepend=-np.inf) > tuning.SAME_LLR
    group = np.empty(len(key), np.intp)
    group[order] = new.cumsum() - 1
    return np.minimum.reduceat(order, np.flatnonzero(new)) if len(key) else order, group
