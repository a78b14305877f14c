"""The multipliers at which a rule's true errors meet their targets.

For each λ, Bellman's equation gives the best rule, and one pass forward gives its errors. Newton's
method on log λ brings them to the targets. Where they jump, column generation mixes rules.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from seqopt.analysis.selection import Selected, on_level
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.selection.results import Found, to_draw
from seqopt.designs.selection.wanted import Wanted
from seqopt.discretization.selection.refining import Level, levels, rough_space
from seqopt.discretization.selection.space import Flow, Space
from seqopt.runtime.regions import Corners, Regions
from seqopt.stopping import Mixture, generate_columns
from seqopt.stopping.linear import Resolvent

log = logging.getLogger(__name__)

# For multipliers, the run length and the errors of the best policy, and that policy.
Oracle = Callable[[Array], tuple[Array, Any]]


def on_grids(wanted: Wanted, widenings: int, newton: "Newton", randomize: bool) -> Found | None:
    """λ is sought on a rough grid first, and then on one where the figures have settled.

    None asks for a wider space.
    """
    targets, least, outer = wanted.targets, float(wanted.targets.min()), wanted.outer(widenings)
    first = outer if outer.ends else wanted.baseline()[0]
    oracle = BestRegions(wanted, rough_space(wanted.steps, outer, least), first)
    newton.solve(oracle, targets, tuning.SHAPED_MISS)
    may_widen = widenings < tuning.MAX_WIDENINGS
    if may_widen and is_cramped(wanted, widenings, oracle.space, oracle.flow):
        return None
    if isinstance(oracle.rule, Corners):  # finer grids need cover little more than the rough rule
        outer = oracle.rule.raised(tuning.SELECTION_EDGE)
    for level in levels(wanted.steps, outer, least):
        oracle = BestRegions(wanted, level.space, oracle.rule)
        if (error := on_level(level, [(1.0, oracle(newton.multipliers)[1])]).error) <= level.goal:
            break
    aim, tolerance = targets, level.goal * tuning.TARGET_SHARE
    if wanted.steps.discrete and not randomize:  # which promises errors at or below the targets
        aim = targets * (1 - tuning.ERROR_MARGIN * error - tolerance)
    found: Found | None
    if (rule := newton.solve(oracle, aim, tolerance)) is not None:
        found = Found([(1.0, rule)], on_level(level, [(1.0, rule)]), newton.multipliers)
    elif (found := _jumping(wanted, level, oracle, aim, newton, randomize)) is None:
        return None
    optimum = found.optimum or found.length(wanted.shares)
    return replace(found, optimum=optimum - float(found.multipliers @ (targets - aim)))


def is_cramped(wanted: Wanted, widenings: int, space: Space, flow: Flow) -> bool:
    """Whether runs go on right up to the ends of the space."""
    outer, going = wanted.outer(widenings, space.grid is None), np.flatnonzero(flow.going)
    margins = outer.margins(space.look[going], space.logs[going]).min(axis=0).max(axis=1)
    at_edge = np.abs(flow.going[going][margins > -tuning.SELECTION_EDGE]).sum()
    return bool(at_edge > tuning.EDGE_MASS[0] * wanted.targets.min())


def _jumping(
    wanted: Wanted, level: Level, oracle: Oracle, aim: Array, newton: "Newton", randomize: bool
) -> Found | None:
    """Where the errors are not smooth in λ: a mixture, or else a single rule near it."""
    tolerance = level.goal * tuning.TARGET_SHARE
    mixture = by_mixing(oracle, aim, newton.multipliers, newton.floor, tuning.MIXING[False][0])
    if (mixture.excess > tolerance).any():
        return None
    rules = to_draw(mixture.parts)
    best = Found(rules, on_level(level, rules), mixture.multipliers)
    if randomize or len(rules) == 1:
        return best
    if (rule := meeting(oracle, mixture, aim * (1 + tolerance))) is None:
        return None
    figures = on_level(level, [(1.0, rule)])
    return Found([(1.0, rule)], figures, mixture.multipliers, best.length(wanted.shares))


class BestRegions:
    """The oracle on a grid. Without stages, `rule` is where policy iteration starts."""

    flow: Flow  # of the last rule

    def __init__(self, wanted: Wanted, space: Space, rule: Regions) -> None:
        self.space, self.rule, self.shares = space, rule, wanted.priced
        self.cost = space.cost(self.shares)
        self._warm: Resolvent | None = None

    def __call__(self, multipliers: Array) -> tuple[Array, Regions]:
        stop = self.space.weights @ (multipliers[:, None] * (1 - np.eye(len(multipliers))))
        if self.space.moves.staged:
            rho = self.space.moves.induct(stop.min(axis=1), self.cost)
            self.rule = self._improved(self.space.moves.apply(rho), stop, multipliers)
        else:
            self._iterate(stop, multipliers)
        self.flow, self._warm = self.space.flow(self.rule, self._warm)
        found = Selected.of([(1.0, self.space, self.flow)])
        log.debug("λ = %s gives %s", multipliers, found.wrong)
        return np.append(found.lengths @ self.shares, found.wrong), self.rule

    def _iterate(self, stop: Array, multipliers: Array) -> None:
        space, before = self.space, np.inf
        for _ in range(tuning.MAX_RULE_ITERATIONS):
            policy = space.policy(self.rule)[0]
            now = policy[0] * np.where(space.open, self.cost, 0) + (policy[1:].T * stop).sum(axis=1)
            self._warm = space.moves.resolvent(policy[0], self._warm)
            values, onward = self._warm.backward(now[:, None], tuning.FLOW_TOLERANCE)
            self.rule = self._improved(onward[:, 0], stop, multipliers)
            value = float(space.entering @ values[:, 0])
            if before - value < tuning.REGION_GAIN * value:
                return
            before = value

    def _improved(self, onward: Array, stop: Array, multipliers: Array) -> Regions:
        # In logs, the two costs' ratio is nearly linear between nodes.
        nodes, prices = slice(len(self.space.lattice), None), np.log(multipliers)
        going = (self.cost + onward.clip(0))[nodes, None]
        gaps = np.log(going) - np.log(stop[nodes].clip(tuning.TINY))
        return self.space.nodes.rule(gaps, prices - prices[:, None])


@dataclass(frozen=True, eq=False)
class _Trial:
    """The best policy for log λ `at`, and how far its errors miss their targets, in log odds."""

    at: Array
    misses: Array
    slack: Array  # the constraints whose misses do not count
    policy: Any

    @property
    def counted(self) -> Array:
        return np.where(self.slack, 0, self.misses)

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.counted))


@dataclass(eq=False)
class Newton:
    """Moves log λ, and keeps its `slopes` from one oracle to the next by Broyden's update.

    A λ that has fallen to its `floor` while its error is below target stays there: that constraint
    is slack.
    """

    multipliers: Array
    floor: Array
    slopes: Array | None = None

    def solve(self, oracle: Oracle, targets: Array, tolerance: float) -> Any | None:
        """The policy whose errors are within `tolerance` of the targets, if they prove smooth."""
        least, rare = np.log(self.floor), tuning.LEAST_LOSS_RATIO

        def trial(at: Array) -> _Trial:
            figures, policy = oracle(np.exp(at))
            misses = logit(figures[1:].clip(rare * targets, 1 - rare)) - logit(targets)
            return _Trial(at, misses, (at <= least) & (misses < 0), policy)

        now = trial(np.maximum(np.log(self.multipliers.clip(tuning.TINY)), least))
        radius, fresh = tuning.PRICE_STEP, False
        for _ in range(tuning.MAX_PRICE_STEPS):
            self.multipliers = np.exp(now.at)
            if np.abs(now.counted).max() < tolerance:
                return now.policy
            if self.slopes is None:
                probes = now.at + tuning.PRICE_PROBE * np.eye(len(least))
                changes = np.column_stack([trial(at).misses - now.misses for at in probes])
                self.slopes, fresh = changes / tuning.PRICE_PROBE, True
            step = np.maximum(now.at + self._step(now.counted, now.slack, radius), least) - now.at
            after = trial(now.at + step)
            if after.distance < now.distance * (1 + tuning.TIE_TOLERANCE):
                surprise = after.misses - now.misses - self.slopes @ step
                self.slopes += np.outer(surprise, step) / max(step @ step, tuning.TINY)
                now, fresh, radius = after, False, min(2 * radius, tuning.MAX_BOX_RADIUS)
            elif not fresh and radius > tuning.PRICE_PROBE:
                self.slopes = None
            elif (radius := np.abs(step).max() / 3) < tolerance / 10:
                break
        return None

    def _step(self, misses: Array, slack: Array, radius: float) -> Array:
        """Newton's step. Where no run goes on, only λ's ratios count, so the slopes are damped."""
        free, step = np.flatnonzero(~slack), np.zeros(len(misses))
        slopes = np.asarray(self.slopes)[np.ix_(free, free)]
        for damping in tuning.PRICE_DAMPINGS:
            step[free] = -np.linalg.lstsq(slopes - damping * np.eye(len(free)), misses[free])[0]
            if np.abs(step).max() <= radius:
                break
        return step * min(1, radius / max(np.abs(step).max(), tuning.TINY))


def by_mixing(
    oracle: Oracle, targets: Array, start: Array, floor: Array, gap: float
) -> Mixture[Any]:
    """The cheapest mixture of policies, to within the share `gap` of its run length."""
    log.info("Calibrating by column generation")
    bounds = np.array([floor, floor * tuning.PRICE_RANGE])
    start = np.clip(start, *bounds)
    gap *= oracle(start)[0][0]
    return generate_columns(oracle, targets, start, bounds, tuning.LEAST_RADIUS, gap)


def meeting(oracle: Oracle, mixture: Mixture[Any], allowed: Array) -> Any | None:
    """The shortest policy with errors up to `allowed`, of those tried and some dearer ones."""
    tried, multipliers = list(mixture.tried), mixture.multipliers
    for rise in tuning.PRICE_RISES:
        tried.append(oracle(multipliers))
        if not (over := tried[-1][0][1:] > allowed).any():
            break
        multipliers = multipliers * np.exp(over * rise)
    within = [pair for pair in tried if (pair[0][1:] <= allowed).all()]
    return min(within, key=lambda pair: pair[0][0], default=(None, None))[1]
