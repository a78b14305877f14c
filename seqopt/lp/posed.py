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
    def coordinates(self) -> dict[str, Array]:
        kernel = self.kernel or self.source
        return {} if kernel is None else kernel.coordinates

    @cached_property
    def loss_sizes(self) -> Array:
        """Each constraint's order of magnitude, which for an error probability is 1."""
        if self.kernel is not None and self.source is not None and len(self.targets) == 2:
            return np.ones(2)
        sizes = np.maximum(self.problem.start @ self._largest_losses(), self.targets)
        orders = np.log(np.where(sizes > 0, sizes, 1)) / np.log(tuning.LOSS_SIZE_STEP)
        return float(tuning.LOSS_SIZE_STEP) ** orders.round()

    @cached_property
    def units(self) -> Array:
        """The order of magnitude of ρ at each point, in steps, for multipliers near 1."""
        total = self._largest_losses() @ (1 / self.loss_sizes)
        return np.where(total > 0, total, 1)

    def named(self, values: Array) -> dict[Any, float]:
        """One value for each constraint, by the constraint's index in `lam`."""
        return dict(zip(self.problem.constraints, values.tolist(), strict=True))

    def value(self, lam: Array, rho: Array) -> float:
        """The LP's objective, if there are no candidates."""
        return float(self.problem.first[0] + self.problem.start @ rho - self.targets @ lam)

    def _largest_losses(self) -> Array:
        return self.problem.payments[..., self.problem.losses].max(axis=0)
