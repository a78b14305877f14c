"""The problem that every design comes down to.

At each point i of a finite chain one either goes on in some way a, which costs cost[a, i] and moves
by H[a], or stops with a decision d, which adds loss[d, c, i] to each constraint c. The least
expected cost with every expected loss at most its target is the optimum of

    maximise    first + start·ρ − Σ_c λ_c·target_c
    subject to  ρ_i ≤ Σ_c λ_c·loss[d, c, i]          for each decision d that is allowed at i
                ρ_i ≤ cost[a, i] + Σ_j H[a]_ij·ρ_j   for each way a that is allowed at i
                ρ, λ ≥ 0

The *actions* are the ways on, then the decisions. The *figures* are the cost, then the losses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.stopping.operators import TransitionOperator


@dataclass(frozen=True, eq=False)
class StoppingProblem:
    """Mass that `start` or a row of H lacks leaves the chain, and pays nothing more."""

    start: Array  # [point]: where the first step lands
    ways: tuple[TransitionOperator, ...]
    payments: Array  # [action, point, figure]: what an action adds to the figures at once
    allowed: Array  # [action, point]
    first: float  # the cost of the first step

    @classmethod
    def of(
        cls,
        start: Array,
        proceed: Sequence[tuple[TransitionOperator, Any]],
        losses: Sequence[Sequence[Any]],
        first: float = 1.0,
    ) -> "StoppingProblem":
        """From (H, cost) for each way on, and `losses[decision][constraint]`.

        Each cost or loss is a number or one per point. Infinity forbids the action there.
        """
        # With each figure contiguous, products with the prices are twice as quick.
        shape = len(proceed) + len(losses), 1 + len(losses[0]), len(start)
        payments = np.zeros(shape).transpose(0, 2, 1)
        for way, (_, cost) in enumerate(proceed):
            payments[way, :, 0] = cost
        for decision, row in enumerate(losses, len(proceed)):
            for constraint, loss in enumerate(row, 1):
                payments[decision, :, constraint] = loss
        allowed = np.isfinite(payments @ np.ones(payments.shape[2]))
        payments[~allowed] = 0
        return cls(start, tuple(operator for operator, _ in proceed), payments, allowed, first)

    def __len__(self) -> int:
        return len(self.start)

    def costs(self, multipliers: Array, rho: Array | None = None) -> Array:
        """The right-hand sides [action, point] of the LP's rows; infinite where there is none.

        Without `rho`, nothing is charged for what follows a step.
        """
        costs = self.payments @ prices(multipliers)
        if rho is not None:
            costs[: len(self.ways)] += [way.apply(rho) for way in self.ways]
        costs[~self.allowed] = np.inf
        return costs


def prices(multipliers: Array) -> Array:
    """What a unit of each figure costs."""
    return np.array([1.0, *multipliers])
