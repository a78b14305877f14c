"""A rule's figures, from its Fredholm equations at resolutions refined until they settle."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from seqopt.analysis.first_step import table_error
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import TooLargeError
from seqopt.discretization.counts import Counts
from seqopt.discretization.opening import Opening
from seqopt.discretization.paths import Paths, can_follow, followed, is_sampled
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.thresholds import GO
from seqopt.discretization.walk import Walk
from seqopt.runtime.rule import Rule
from seqopt.stopping import PolicyValue

log = logging.getLogger(__name__)

Rules = Sequence[tuple[float, Rule]]  # with the weights by which one is drawn


@dataclass(frozen=True, eq=False)
class RuleValue:
    """A rule, evaluated as a policy on a state space.

    `lingering` holds the expected steps from each origin of `opening`, which `value` leaves out.
    """

    rule: Rule
    space: StateSpace
    value: PolicyValue
    opening: Opening
    lingering: Array
    counts: Counts | None
    fineness: float = 1.0  # of the LLR, with which a sample of runs grows

    @property
    def figures(self) -> Array:
        return self.value.figures + self._spent(self.lingering)

    @cached_property
    def paths(self) -> Paths | None:
        """The runs that are judged one by one, because they make the figures jump."""
        walk, stages = self.space.walk, self.space.stages
        if self.counts:
            return _paths(self.counts, self.rule, stages)
        fineness = self.fineness if is_sampled(walk) else 1
        return _paths(walk, self.rule, stages, fineness) if can_follow(walk) else None

    def true_figures(self) -> Array:
        """`figures` are smooth in the thresholds. These jump as the likeliest runs make them."""
        return self.paths.figures + self._after(self.paths) if self.paths else self.figures

    def on_nodes(self) -> Array:
        """The part of each figure that comes from a grid's nodes, not from exact points."""
        if self.paths:
            return self._after(self.paths)
        visits = self.value.visits[GO]
        return self.figures * visits[len(self.space.lattice) :].sum() / max(visits.sum(), 1)

    def _after(self, paths: Paths) -> Array:
        going = np.zeros(self.value.policy.shape)
        going[GO] = paths.rest.mass @ self.opening.land(paths.rest, paths.look)
        return self.value.worth(going)

    def change(self, other: Rule) -> Array:
        """How much the figures of a nearby rule differ, to first order."""
        masses, lingering = self.opening.masses(other)
        change = self.value.change(self.space.policy(other), masses)
        return change + self._spent(lingering - self.lingering)

    def _spent(self, steps: Array) -> Array:
        return np.array([steps @ self.opening.cost, 0, 0])

    def leak(self) -> Array:
        """What the mass that a complete lattice does not follow could add to each figure."""
        space, value = self.space, self.value
        if not space.leak.any():
            return np.zeros(3)
        mass = np.abs(value.visits[GO, : len(space.leak)]) * space.leak
        cost = space.problem.payments[GO, :, 0]
        longest = np.max(value.values[:, 0] / np.where(cost > 0, cost, np.inf))
        errors = tuning.LEAK_SAFETY * mass @ value.outlook[GO][: len(mass), 1:]
        return np.append(mass @ cost[: len(mass)] * longest, errors)


@lru_cache(maxsize=3)  # a test's rules are evaluated at several resolutions in a row
def _paths(walk: Walk | Counts, rule: Rule, stages: int, fineness: float = 1) -> Paths:
    if isinstance(walk, Counts):
        return walk.followed(rule, stages)
    return followed(walk, rule, stages, fineness)


class Evaluator:
    """Evaluates rules at one resolution."""

    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.coarser: dict[str, Evaluator] = {}  # by the axis that is coarser
        self.trust = np.ones(2)  # each error's true slope in the thresholds, over that of `change`
        self._last: RuleValue | None = None
        self._known: dict[Rule, Array] = {}

    def value(self, rule: Rule) -> RuleValue:
        last = self._last
        if last is None or last.rule is not rule:
            space = self.resolution.space(rule)
            warm = last.value if last and last.space is space else None
            policy, opening = space.policy(rule), space.opening.suited_to(rule)
            masses, lingering = opening.masses(rule)
            if (
                warm
                and np.array_equal(policy, warm.policy)
                and np.array_equal(masses, warm.opening)
            ):
                value = warm  # the thresholds have passed no point
            else:
                value = PolicyValue(space.problem, policy, masses, warm, self.resolution.residual)
            counts = self.resolution.span.counts if self.resolution.jumpy else None
            last = RuleValue(rule, space, value, opening, lingering, counts, self.resolution.llr)
            self._last = last
            if not (counts or space.walk.states.scattered):
                self._known[rule] = last.figures
        return last

    def figures(self, rules: Rules) -> Array:
        """The figures of a test that draws one of `rules`."""
        for _, rule in rules:
            if rule not in self._known:
                self._known[rule] = self.value(rule).true_figures()
        return np.sum([weight * self._known[rule] for weight, rule in rules], axis=0)

    def error(self, rules: Rules) -> float:
        """An estimate of the figures' largest relative error."""
        return self.refined(rules, goal=np.inf)[1]

    def _changes(self, axis: str, rules: Rules) -> Array:
        """[2, figure]: how far the last refinement of an axis, and the one before, moved each."""
        coarser = self.coarsened(axis)
        figures = [each.figures(rules) for each in (self, coarser, coarser.coarsened(axis))]
        return np.abs(np.diff(figures, axis=0))

    def _remainder(self, axis: str, changes: Array, figures: Array) -> Array:
        """What an axis's spacing still leaves in each figure.

        The last two changes measure the rate of convergence, and those to come sum to a geometric
        series. Two grids can agree by chance, so a steep fall is believed only along a single axis,
        and only if the one before it was as steep.
        """
        sizes = np.array([_relative(change, figures) for change in changes])
        rates = sizes[1:] / sizes[:-1].clip(tuning.ROUNDING)
        orders = tuning.ORDERS[self.resolution.smooth or axis == "state"]
        least, most = np.power(tuning.REFINEMENT, orders)
        steady = len(rates) > 1 and self.resolution.span.plain
        earlier = np.clip(rates[1] if steady else 0, tuning.REFINEMENT, most)
        if self.resolution.intricate:  # whose coarsest grid is too rough to say much
            earlier = most
        change = np.maximum(changes[0], changes[1] / earlier)
        return tuning.ERROR_SAFETY * change / (np.clip(rates[0], least, most) - 1)

    def _blurred(self, rules: Rules) -> Array:
        """What all coarse grids miss alike of each figure; see `Resonance`."""
        blur = self.resolution.blur
        return blur * self.value(rules[0][1]).on_nodes() if blur else np.zeros(3)

    def _unresolved(self, rules: Rules) -> Array:
        """What blurring narrow peaks may cost: as much as moving a threshold across them."""
        if not (move := tuning.PEAK_CELLS * self.resolution.blurring):
            return np.zeros(3)
        moves = move * np.vstack([np.eye(2), -np.eye(2)])
        moved = [self.figures([(w, rule.widened(*each)) for w, rule in rules]) for each in moves]
        changes = np.abs(np.array(moved) - self.figures(rules)).reshape(2, 2, -1)
        return tuning.ERROR_SAFETY * changes.max(axis=0).sum(axis=0)

    def _tabled(self, rules: Rules) -> Array:
        """What the table of the first step leaves in each figure."""
        walk = self.resolution.span.walk
        if walk.discrete or walk.grainy or walk.states.continuous or walk.clock:
            return np.zeros(3)  # their floors and goals lie far above it
        values = ((weight, self.value(rule)) for weight, rule in rules)
        return np.sum([w * table_error(v.space, v.rule, v.value) for w, v in values], axis=0)

    def coarsened(self, axis: str) -> "Evaluator":
        if axis not in self.coarser:
            self.coarser[axis] = Evaluator(self.resolution.scaled(axis, 1 / tuning.REFINEMENT))
        return self.coarser[axis]

    def refined(
        self, rules: Rules, goal: float = 0.0, least: Array | float = 0.0
    ) -> tuple["Evaluator", float]:
        """Refine the worst axis until the error is within the resolution's goal, or a looser
        `goal`, or no more fits. Smaller figures count as `least`. Gives the last evaluator and its
        error."""
        if self.resolution.exact:
            leak = np.sum([weight * self.value(rule).leak() for weight, rule in rules], axis=0)
            return self, _relative(leak, self.figures(rules))
        current, open_axes = self, self.resolution.axes
        changes = {axis: self._changes(axis, rules) for axis in open_axes}
        # A design would follow a blurred peak from grid to grid, so the first one's verdict stands.
        unresolved = self._unresolved(rules)
        for count in range(tuning.MAX_REFINEMENTS + 1):
            resolution, figures = current.resolution, np.maximum(current.figures(rules), least)
            errors = {axis: self._remainder(axis, changes[axis], figures) for axis in changes}
            errors["llr"] = np.maximum(errors["llr"], blurred := current._blurred(rules))
            if _relative(blurred, figures) > tuning.URGENT_ERROR:  # it falls only on costly grids
                goal = max(goal, tuning.URGENT_ERROR)
            total = np.linalg.norm(list(errors.values()), axis=0)  # they are independent in sign
            error = _relative(total + unresolved, figures) + resolution.floor
            sizes = {axis: _relative(errors[axis], figures) for axis in open_axes}
            log.info("At fineness %s the figures are uncertain by %.1e", resolution, error)
            log.debug("By axis: %s", {axis: f"{size:.1e}" for axis, size in sizes.items()})
            axis = max(sizes, key=sizes.__getitem__, default="")
            # An axis that holds little of the error is not worth refining.
            done = error <= max(goal, resolution.goal) or sizes.get(axis, 0) < error / 2
            if done or count == tuning.MAX_REFINEMENTS:
                error = max(error, tabled := _relative(current._tabled(rules), figures))
                if tabled > max(goal, resolution.goal, tuning.TABLE_GOAL) and "llr" in open_axes:
                    axis, done = "llr", resolution.panels == resolution.most_panels
            done |= _relative(unresolved, figures) > tuning.LARGE_ERROR
            if done or count == tuning.MAX_REFINEMENTS:
                break
            if (following := current.finer(axis, rules, error)) is None:
                open_axes.remove(axis)
            else:
                last = np.abs(following.figures(rules) - current.figures(rules))
                changes[axis], current = np.vstack([last, changes[axis]]), following
        return current, error

    def finer(self, axis: str, rules: Rules, error: float) -> "Evaluator | None":
        """One refinement along `axis`, if it fits and `error` is worth its cost."""
        resolution = self.resolution.finer(axis, self.value(rules[-1][1]).space, error)
        if resolution is not None:
            if axis in self.coarser:  # an estimate looks back two grids, and each holds much memory
                self.coarser[axis].coarser.pop(axis, None)
            following = Evaluator(resolution)
            following.coarser[axis], following.trust = self, self.trust.copy()
            with suppress(TooLargeError):
                following.figures(rules)
                return following
        return None


def _relative(errors: Array, figures: Array) -> float:
    return float(np.max(errors / np.maximum(figures, tuning.LEAST_FIGURE)))
