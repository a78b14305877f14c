"""A rule's figures, from its Fredholm equations at resolutions refined until they settle."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.grid import TooLargeError
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.thresholds import GO
from seqopt.runtime.rule import Rule
from seqopt.stopping import PolicyValue

log = logging.getLogger(__name__)

Rules = Sequence[tuple[float, Rule]]  # with the weights by which one is drawn


@dataclass(frozen=True, eq=False)
class RuleValue:
    """A rule, evaluated as a policy on a state space."""

    rule: Rule
    space: StateSpace
    value: PolicyValue

    def change(self, other: Rule) -> Array:
        """How much the figures of a nearby rule differ, to first order."""
        return self.value.change(*self.space.policy(other))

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

    def __init__(self, resolution: Resolution, coarser: "Evaluator | None" = None) -> None:
        self.resolution, self._coarser = resolution, coarser
        self._last: RuleValue | None = None
        self._known: dict[Rule, Array] = {}

    def value(self, rule: Rule) -> RuleValue:
        last = self._last
        if last is None or last.rule is not rule:
            space = self.resolution.space(rule)
            warm = last.value if last and last.space is space else None
            policy, opening = space.policy(rule)
            if (
                warm
                and np.array_equal(policy, warm.policy)
                and np.array_equal(opening, warm.opening)
            ):
                value = warm  # the thresholds have passed no point
            else:
                tolerance = self.resolution.goal * tuning.SOLVE_SHARE
                value = PolicyValue(space.problem, policy, opening, warm, tolerance)
            last = self._last = RuleValue(rule, space, value)
            self._known[rule] = value.figures
        return last

    def figures(self, rules: Rules) -> Array:
        """The figures of a test that draws one of `rules`."""
        for _, rule in rules:
            if rule not in self._known:
                self.value(rule)
        return np.sum([weight * self._known[rule] for weight, rule in rules], axis=0)

    def error(self, rules: Rules) -> float:
        """An estimate of the figures' largest relative error."""
        figures, resolution = self.figures(rules), self.resolution
        if resolution.exact:
            errors = np.sum([weight * self.value(rule).leak() for weight, rule in rules], axis=0)
            return _relative(errors, figures)
        errors = np.abs(figures - self.coarser().figures(rules))
        if not resolution.smooth:  # atoms converge slowly, and two grids can agree by chance
            coarsest = np.abs(figures - self.coarser().coarser().figures(rules))
            errors = np.maximum(tuning.ATOM_SAFETY * errors, coarsest)
        return _relative(errors, figures) + resolution.floor

    def refined(self, rules: Rules) -> tuple["Evaluator", float]:
        """The first evaluator from this one on that meets its goal, or the last that fits; and
        its error."""
        current, error = self, self.error(rules)
        for _ in range(tuning.MAX_REFINEMENTS):
            resolution, space = current.resolution, current.value(rules[-1][1]).space
            log.info("On %d points the figures are uncertain by %.1e", len(space), error)
            if error <= resolution.goal or (finer := resolution.finer(space)) is None:
                break
            following = Evaluator(finer, current)
            try:
                current, error = following, following.error(rules)
            except TooLargeError:
                break
        return current, error

    def coarser(self) -> "Evaluator":
        self._coarser = self._coarser or Evaluator(self.resolution.coarser())
        return self._coarser


def _relative(errors: Array, figures: Array) -> float:
    return float(np.max(errors / np.maximum(figures, tuning.LEAST_FIGURE)))
