"""A stopping problem with its targets, and what is known of its points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.kernel import Kernel
from seqopt.stopping import NamedProblem


@dataclass(frozen=True, eq=False)
class Posed:
    """It has a `kernel` if it tests two hypotheses. Its first decisions are then for H1 and for H0,
    and its first constraints α and β."""

    problem: NamedProblem
    targets: Array
    keys: Sequence[Any]  # each point's index in `rho`
    kernel: Kernel | None  # as the rows spell it
    source: Kernel | None  # the block's own kernel, if the rows bear it out
    moves_as_source: bool = True  # the first way on is a step of that kernel
    changes: list[str] = field(default_factory=list)  # what may hold ρ, and is no action
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, kernel: Kernel, start: Array, targets: Array) -> "Posed":
        problem = replace(kernel.problem(), start=start)
        return cls(problem, targets, range(len(kernel)), kernel, kernel)

    @property
    def is_papers(self) -> bool:
        """Whether it has the paper's three actions and two constraints, and no others."""
        return self.kernel is not None and (len(self.problem.actions), len(self.targets)) == (3, 2)

    @property
    def own_actions(self) -> list[int]:
        """Which of a test's actions go on, decide H1 and decide H0."""
        ways = len(self.problem.ways)
        return [0, ways, ways + 1]

    @property
    def any_kernel(self) -> Kernel | None:
        """A kernel that tells where the points lie."""
        return self.kernel or self.source

    @property
    def coordinates(self) -> dict[str, Array]:
        return {} if self.any_kernel is None else self.any_kernel.coordinates

    @cached_property
    def loss_factors(self) -> Array:
        """What the losses of a test are as multiples of its source's z0 and z1.

        Of several multiples, the one nearest to 1 counts: the others are penalties or rebates.
        """
        factors, kernel, source = np.ones(2), self.kernel, self.source
        if kernel is None or source is None or kernel is source:
            return factors
        for side, (loss, z) in enumerate([(kernel.z0, source.z0), (kernel.z1, source.z1)]):
            known = self.problem.allowed[self.own_actions[1 + side]] & (loss > 0) & (z > 0)
            if len(ratios := loss[known] / z[known]):
                factors[side] = ratios[np.abs(np.log(ratios)).argmin()]
        return factors

    @cached_property
    def starts_as_source(self) -> bool:
        """Whether `start` is the source's first step, but for what `regularize` adds."""
        if self.source is None:
            return False
        added, spread = self.problem.start - self.source.start, np.maximum(self.source.units, 1)
        regularized = max((added * spread).min(), 0) / spread
        return bool(np.abs(added - regularized).sum() <= tuning.MATCH_TOLERANCE)

    @cached_property
    def loss_sizes(self) -> Array:
        """Each constraint's order of magnitude, which for an error probability is 1."""
        sizes = np.maximum(self.problem.start @ self._largest_losses(), self.targets)
        if self.kernel is not None and self.source is not None:
            sizes[:2] = self.loss_factors
        orders = np.log(np.where(sizes > 0, sizes, 1)) / np.log(tuning.LOSS_SIZE_STEP)
        return float(tuning.LOSS_SIZE_STEP) ** orders.round()

    @property
    def target_sizes(self) -> Array:
        """What each loss is measured against: its target, unless that is 0."""
        return np.where(self.targets > 0, self.targets, self.loss_sizes)

    @cached_property
    def units(self) -> Array:
        """The order of magnitude of ρ at each point, in steps, for multipliers near 1."""
        total = self._largest_losses() @ (1 / self.loss_sizes)
        return np.where(total > 0, total, 1)

    def named(self, values: Array) -> dict[Any, float]:
        """One value for each constraint, by the constraint's index in `lam`."""
        return dict(zip(self.problem.constraints, values.tolist(), strict=True))

    def meets_targets(self, losses: Array) -> bool:
        slack = tuning.LEAST_SHARE * self.target_sizes
        return bool((losses <= self.targets + slack).all())

    def reached(self, visits: Array) -> Array:
        """The points at which `visits` [action, point] are more than a solver's noise."""
        return visits.sum(axis=0) * self.units > tuning.SURPLUS_VISITS

    def surplus(self, visits: Array) -> Array:
        """How far the visits to each point exceed the mass that arrives there."""
        return visits.sum(axis=0) - self.problem.arrivals(visits)

    def losses(self, visits: Array) -> Array:
        return self.problem.figures(visits)[self.problem.losses]

    def observations(self, going_on: Array) -> float:
        """The run length, from the expected visits that go on by a step of the source."""
        assert self.source is not None
        opens = self.problem.first.any() or self.starts_as_source
        return float(opens * self.source.first + self.source.later_observations(going_on))

    def value(self, lam: Array, rho: Array) -> float:
        """The LP's objective, if there are no candidates."""
        return float(self.problem.first[0] + self.problem.start @ rho - self.targets @ lam)

    def _largest_losses(self) -> Array:
        return self.problem.payments[..., self.problem.losses].max(axis=0)
