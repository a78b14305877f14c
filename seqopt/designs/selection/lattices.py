"""Tests on a complete lattice: the best policy, a deterministic one near it, and their regions."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from seqopt.analysis.selection import on_space
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.selection.calibration import by_mixing, meeting
from seqopt.designs.selection.results import Found, to_draw
from seqopt.designs.selection.switching import reached_by, switched_by_effects, switched_by_flows
from seqopt.designs.selection.wanted import Wanted
from seqopt.discretization.selection.space import Space
from seqopt.models.likelihoods import Line
from seqopt.runtime.regions import Corners, Intervals, Regions, polar, tidy_intervals
from seqopt.stopping import Mixture, PolicyValue, StoppingProblem, least_costs
from seqopt.stopping.policy import cheapest

log = logging.getLogger(__name__)


def on_lattice(
    wanted: Wanted, space: Space, multipliers: Array, floor: Array, randomize: bool
) -> Found | None:
    oracle = BestActions(space, space.problem(wanted.priced))
    gap = tuning.MIXING[space.moves.nonzeros < tuning.SMALL_SELECTION][0]
    mixture = by_mixing(oracle, wanted.targets, multipliers, floor, gap)
    if (mixture.excess > tuning.TARGET_TOLERANCE).any():
        return None
    rules = to_draw([(weight, oracle.regions(actions)) for weight, actions in mixture.parts])
    best = Found(rules, on_space(space, rules), mixture.multipliers)
    return best if randomize else _rounded(wanted, oracle, mixture, best)


def _rounded(
    wanted: Wanted, oracle: "BestActions", mixture: Mixture[Any], best: Found
) -> Found | None:
    """The changes' effects do not add up, so one start may come out better than another."""
    log.info("Looking for a deterministic test")
    margin = tuning.ERROR_MARGIN * best.figures.error - tuning.TARGET_SLACK / 2
    allowed, optimum, tests = wanted.targets * (1 - margin), best.length(wanted.shares), []
    enough = best.length(wanted.priced) * (1 + tuning.WORTH_BRANCHING)
    tried: list[Array] = []
    for start in _starts(oracle, mixture, allowed):
        if start is None or any(np.array_equal(start, earlier) for earlier in tried):
            continue
        tried.append(start)
        for rule in oracle.polished(start, best.multipliers, allowed):
            figures = on_space(oracle.space, [(1.0, rule)])
            tests.append(Found([(1.0, rule)], figures, best.multipliers, optimum))
        if any(test.length(wanted.priced) < enough for test in tests):
            break
    return min(tests, key=lambda test: test.length(wanted.priced), default=None)


def _starts(oracle: "BestActions", mixture: Mixture[Any], allowed: Array) -> Iterator[Array | None]:
    """Policies to polish, the quickest to find first."""
    parts = [actions for _, actions in to_draw(mixture.parts)]
    yield from parts
    yield meeting(oracle, mixture, allowed)
    if oracle.space.moves.nonzeros <= tuning.MAX_FLOW_MOVES:
        policy = np.eye(len(oracle.problem.payments))[:, parts[0]]
        value = PolicyValue(oracle.problem, policy)
        for least in tuning.HEAVY_CHANGE, tuning.LEAST_CHANGE:
            yield switched_by_flows(value, mixture.multipliers, allowed, least)


class BestActions:
    """The oracle on a lattice. A policy is each point's action: 0 goes on, d + 1 decides d."""

    def __init__(self, space: Space, problem: StoppingProblem) -> None:
        self.space, self.problem = space, problem

    def __call__(self, multipliers: Array) -> tuple[Array, Array]:
        costs = self.problem.costs(multipliers, least_costs(self.problem, multipliers))
        actions = cheapest(costs, 1).astype(np.int8)
        taken = self.problem.payments[actions, np.arange(len(actions))]
        figures = reached_by(self.problem, actions == 0) @ taken
        figures[0] += self.problem.first
        log.debug("λ = %s gives %s", multipliers, figures)
        return figures, actions

    def regions(self, actions: Array) -> Regions:
        """The rule that takes these actions, at all points that matter."""
        space, reached = self.space, reached_by(self.problem, actions == 0)
        stages = int(space.look[(actions == 0) & (reached > 0)].max(initial=0)) + 1
        if (line := space.steps.line) is not None:
            return _intervals(line, space, actions).until(stages)
        matter = np.flatnonzero((reached > 0) & ~space.lattice.faint)
        looks = np.split(matter, np.searchsorted(space.look[matter], np.arange(2, stages + 1)))
        return Corners(tuple(_curves(space.logs[points], actions[points] - 1) for points in looks))

    def polished(self, actions: Array, multipliers: Array, allowed: Array) -> list[Regions]:
        """Rules near `actions` that should have errors up to `allowed`, and are short.

        Each round changes the actions at some points, chosen by their effects to first order.
        """
        found, margin = [], np.zeros(len(allowed))
        for _ in range(tuning.MAX_POLISHINGS):
            rule = self.regions(actions)
            value = PolicyValue(self.problem, self.space.policy(rule)[0])
            misses = value.figures[1:] - allowed
            if (misses <= 0).all():
                found.append(rule)
            elif margin.any():
                margin += misses.clip(0)
            margin += tuning.TIE_TOLERANCE * allowed
            if (changed := switched_by_effects(value, multipliers, allowed - margin)) is None:
                break
            actions = changed
        return found


def _intervals(line: Line, space: Space, actions: Array) -> Intervals:
    """Each edge lies halfway between two points."""
    llr, row, count = line.llr(space.logs), space.look - 1, len(line.slopes)
    middles = np.where(np.diff(row) == 0, (llr[1:] + llr[:-1]) / 2, np.nan)
    below = np.nan_to_num(np.append(np.nan, middles), nan=-np.inf)
    above = np.nan_to_num(np.append(middles, np.nan), nan=np.inf)
    lower, upper = np.full((row[-1] + 1, count), np.inf), np.full((row[-1] + 1, count), -np.inf)
    stops = np.flatnonzero(actions)
    np.minimum.at(lower, (row[stops], actions[stops] - 1), below[stops])
    np.maximum.at(upper, (row[stops], actions[stops] - 1), above[stops])
    return tidy_intervals(line, lower, upper)


def _curves(logs: Array, decisions: Array) -> tuple[Array, ...]:
    """For each decision, a smooth curve between the points that take it and the others, bent where
    it must be to part them. A curve is its directions, and the threshold at each."""
    curves = []
    for d, (odds, directions) in enumerate(zip(*polar(logs), strict=True)):
        points = directions, odds.clip(-tuning.MAX_LLR, tuning.MAX_LLR), decisions == d
        at, thresholds = _bent(*_smooth_curve(*points), *points)
        curves.append(np.array([at, thresholds])[:, np.argsort(at)])
    return tuple(curves)


def _smooth_curve(directions: Array, odds: Array, own: Array) -> tuple[Array, Array]:
    """Midway between the points that are `own` and the others, in up to three directions."""
    bins = np.rint(directions / tuning.CURVE_BEND).clip(-1, 1) * tuning.CURVE_BEND
    at, floor, ceiling = _gaps(bins, odds, own)
    if (between := np.isfinite(floor) & np.isfinite(ceiling)).any():
        return at[between], (floor[between] + ceiling[between]) / 2
    never = 2 * tuning.MAX_LLR
    below, above = np.fmax.reduce(floor, initial=-tuning.FADED), ceiling.min(initial=never)
    return np.zeros(1), np.array([min(below + 1, (below + above) / 2) if own.any() else never])


def _bent(
    at: Array, thresholds: Array, directions: Array, odds: Array, own: Array
) -> tuple[Array, Array]:
    """The curve, moved around the points that lie on its wrong side or too near it."""
    margins = odds - np.interp(directions, at, thresholds)
    wrong = np.abs(margins)[np.where(own, margins, -margins) < tuning.POINT_MARGIN]
    if not len(wrong):
        return at, thresholds
    near = np.abs(margins) <= wrong.max() + 3 * tuning.POINT_MARGIN
    nodes, floor, ceiling = _gaps(directions[near], odds[near], own[near])
    room = np.minimum((ceiling - floor) / 2, tuning.POINT_MARGIN)
    bent = np.interp(nodes, at, thresholds).clip(floor + room, ceiling - room)
    spare = np.abs(at[:, None] - nodes).min(axis=1) > tuning.POINT_MARGIN
    return np.append(at[spare], nodes), np.append(thresholds[spare], bent)


def _gaps(directions: Array, odds: Array, own: Array) -> tuple[Array, Array, Array]:
    """Each direction once, with its highest odds that are not `own` and its lowest that are."""
    order = np.argsort(directions)
    starts = np.flatnonzero(np.diff(directions[order], prepend=-np.inf) > tuning.CLEARANCE)
    floor = np.maximum.reduceat(np.where(own, -np.inf, odds)[order], starts)
    ceiling = np.minimum.reduceat(np.where(own, odds, np.inf)[order], starts)
    return directions[order[starts]], floor, ceiling
