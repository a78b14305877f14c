"""A rule's figures, from its Fredholm equations at resolutions refined until they settle."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import TooLargeError
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.thresholds import GO
from seqopt.runtime.rule import Rule
from seqopt.stopping import PolicyValue

log = logging.getLogger(__name__)

Rules = Sequence[tuple[float, Rule]]  # with the weights by which one is drawn


@dataclass(frozen=True, eq=False)
class RuleValue:
    """A rule, evaluated as a policy on a state space.

    `waiting` is the chance of a second observation that `value` does not count; see `Opening`.
    """

    rule: Rule
    space: StateSpace
    value: PolicyValue
    waiting: float

    @property
    def figures(self) -> Array:
        return self.value.figures + self._waited(self.waiting)

    def change(self, other: Rule) -> Array:
        """How much the figures of a nearby rule differ, to first order."""
        masses, waiting = self.space.opening.masses(other)
        change = self.value.change(self.space.policy(other), masses)
        return change + self._waited(waiting - self.waiting)

    def _waited(self, chance: float) -> Array:
        return np.array([chance * self.space.walk.cost(0, 0, 1), 0, 0])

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


class Evaluator:
    """Evaluates rules at one resolution."""

    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.coarser: dict[str, Evaluator] = {}  # by the axis that is coarser
        self._last: RuleValue | None = None
        self._known: dict[Rule, Array] = {}

    def value(self, rule: Rule) -> RuleValue:
        last = self._last
        if last is None or last.rule is not rule:
            space = self.resolution.space(rule)
            warm = last.value if last and last.space is space else None
            policy, (opening, waiting) = space.policy(rule), space.opening.masses(rule)
            if (
                warm
                and np.array_equal(policy, warm.policy)
                and np.array_equal(opening, warm.opening)
            ):
                value = warm  # the thresholds have passed no point
            else:
                # A long test amplifies a residual.
                span = self.resolution.span
                length = 1 + (span.width / span.walk.spread) ** 2 / tuning.STEPS_PER_SQUARE
                tolerance = max(self.resolution.tolerance / length, tuning.LINEAR_TOLERANCE)
                value = PolicyValue(space.problem, policy, opening, warm, tolerance)
            last = self._last = RuleValue(rule, space, value, waiting)
            self._known[rule] = last.figures
        return last

    def figures(self, rules: Rules) -> Array:
        """The figures of a test that draws one of `rules`."""
        for _, rule in rules:
            if rule not in self._known:
                self.value(rule)
        return np.sum([weight * self._known[rule] for weight, rule in rules], axis=0)

    def error(self, rules: Rules) -> float:
        """An estimate of the figures' largest relative error."""
        if self.resolution.exact:
            errors = np.sum([weight * self.value(rule).leak() for weight, rule in rules], axis=0)
            return _relative(errors, self.figures(rules))
        errors = [self.axis_error(axis, rules) for axis in self.resolution.axes]
        return _relative(np.sum(errors, axis=0), self.figures(rules)) + self.resolution.floor

    def axis_error(self, axis: str, rules: Rules) -> Array:
        """What one axis's spacing leaves in each figure, judged by a coarser one."""
        figures, coarser = self.figures(rules), self.coarsened(axis)
        change = np.abs(figures - coarser.figures(rules))
        if self.resolution.smooth or axis != "llr":
            ratio = getattr(self.resolution, axis) / getattr(coarser.resolution, axis)
            order = 1 if self.resolution.rough_clock else tuning.LEAST_ORDERS[axis]
            error = change / (ratio**order - 1)
            if self.resolution.span.stages and self.resolution.axes == ["llr"]:
                # A last threshold lies anywhere in its cell, so two grids can agree by chance.
                further = np.abs(figures - coarser.coarsened(axis).figures(rules))
                error = np.maximum(error, further / ((ratio * tuning.REFINEMENT) ** 2 - 1))
            return error
        # Atoms converge slowly, and two grids can agree by chance.
        coarsest = coarser.coarsened(axis).figures(rules)
        return tuning.ATOM_SAFETY * np.maximum(change, np.abs(figures - coarsest) / 2)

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
            return self, self.error(rules)
        current, open_axes = self, self.resolution.axes
        errors = {axis: self.axis_error(axis, rules) for axis in open_axes}
        for count in range(tuning.MAX_REFINEMENTS + 1):
            resolution, figures = current.resolution, np.maximum(current.figures(rules), least)
            error = _relative(np.sum(list(errors.values()), axis=0), figures) + resolution.floor
            log.info("At fineness %s the figures are uncertain by %.1e", resolution, error)
            sizes = {axis: _relative(errors[axis], figures) for axis in open_axes}
            axis = max(sizes, key=sizes.__getitem__, default="")
            excess = sizes.get(axis, 0) / max(goal, resolution.goal)
            # An axis that holds little of the error is not worth refining.
            done = error <= max(goal, resolution.goal) or sizes.get(axis, 0) < error / 4
            done = done or (error < tuning.LARGE_ERROR and current.is_costly(rules))
            if done or count == tuning.MAX_REFINEMENTS:
                break
            following = current.finer(axis, rules, leap=resolution.smooth and excess > tuning.LEAP)
            if following is None:
                open_axes.remove(axis)
                continue
            # No error falls faster than this, so a smaller change was luck.
            ratio = getattr(following.resolution, axis) / getattr(resolution, axis)
            floor = errors[axis].clip(max=figures / 10) / ratio**tuning.MOST_ORDER
            errors[axis], current = np.maximum(following.axis_error(axis, rules), floor), following
        return current, error

    def is_costly(self, rules: Rules) -> bool:
        """Whether a further refinement would take many seconds, and hardly reach the goal."""
        span = self.resolution.span
        simple = span.walk.states.continuous and not (span.stages or span.walk.clock)
        return simple and len(self.value(rules[-1][1]).space) > tuning.COSTLY_GRID

    def finer(self, axis: str, rules: Rules, leap: bool) -> "Evaluator | None":
        """One refinement along `axis`, or two for a `leap`, as far as that fits."""
        space = self.value(rules[-1][1]).space
        for factor in (tuning.REFINEMENT**2, tuning.REFINEMENT)[not leap :]:
            if (resolution := self.resolution.finer(axis, factor, space)) is not None:
                following = Evaluator(resolution)
                following.coarser[axis] = self
                with suppress(TooLargeError):
                    following.figures(rules)
                    return following
        return None


def _relative(errors: Array, figures: Array) -> float:
    return float(np.max(errors / np.maximum(figures, tuning.LEAST_FIGURE)))
