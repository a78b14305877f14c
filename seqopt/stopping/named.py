"""A stopping problem in the words and units of its LP, which may have several costs.

Its *figures* are the cost, the loss for each constraint, then the cost under each candidate. Their
*prices* are 1, the multipliers λ, then the candidates' weights w. Each allowed action is a row

    ρ_i ≤ prices·payments[action, i] + Σ_j H[action]_ij·ρ_j,        with no H for a decision.

With Σ w = 1, the LP's optimum is the least, over policies, of the worst candidate's expected cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.stopping.operators import TransitionOperator
from seqopt.stopping.policy import PolicyValue
from seqopt.stopping.problem import StoppingProblem, prices


@dataclass(frozen=True, eq=False)
class NamedProblem:
    """H is diag(1/scale)·moves·diag(scale), so that `moves` may keep a structure that H lacks."""

    ways: tuple[Any, ...]
    decisions: tuple[Any, ...]
    constraints: tuple[Any, ...]
    candidates: tuple[Any, ...]
    start: Array  # [point]
    moves: tuple[TransitionOperator, ...]
    scale: Array  # [point]
    payments: Array  # [action, point, figure]; 0 where the action is not allowed
    allowed: Array  # [action, point]
    first: Array  # [figure]: what the first step pays

    @classmethod
    def of(
        cls,
        start: Array,
        proceed: Mapping[Any, tuple[TransitionOperator, Any]],
        stop: Mapping[Any, Mapping[Any, Any]],
        constraints: Sequence[Any],
        first: Any = 1.0,
        scale: Array | None = None,
    ) -> "NamedProblem":
        """From arguments like those of `StoppingBlock`, unchecked. Infinity forbids an action."""
        costs = [cost for _, cost in proceed.values()]
        mappings = [cost for cost in (*costs, first) if isinstance(cost, Mapping)]
        candidates = tuple(mappings[0]) if mappings else ()

        def pay(figures: Array, cost: Any) -> None:
            if isinstance(cost, Mapping):
                for figure, candidate in enumerate(candidates, 1 + len(constraints)):
                    figures[figure] = cost[candidate]
            else:
                figures[0] = cost

        count = 1 + len(constraints) + len(candidates)
        payments, opening = np.zeros((len(costs) + len(stop), count, len(start))), np.zeros(count)
        pay(opening, first)
        for way, cost in enumerate(costs):
            pay(payments[way], cost)
        for decision, losses in enumerate(stop.values(), len(costs)):
            for figure, constraint in enumerate(constraints, 1):
                payments[decision, figure] = losses.get(constraint, 0)
        allowed = np.isfinite(payments.sum(axis=1))
        payments = payments.transpose(0, 2, 1)  # each figure stays contiguous, for quick products
        payments[~allowed] = 0
        moves = tuple(operator for operator, _ in proceed.values())
        names = tuple(proceed), tuple(stop), tuple(constraints), candidates
        scale = np.ones(len(start)) if scale is None else scale
        return cls(*names, start, moves, scale, payments, allowed, opening)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def actions(self) -> tuple[Any, ...]:
        return self.ways + self.decisions

    @property
    def losses(self) -> slice:
        """The figures that are losses. Those after them are the candidates' costs."""
        return slice(1, 1 + len(self.constraints))

    @property
    def unit_cost(self) -> float:
        """The order of magnitude of one step's cost: that of the first, or of a cheap second."""
        steps = np.vstack([self.first, self.start @ self.payments[: len(self.ways)]])
        costs = steps[:, 0] + steps[:, self.losses.stop :].max(axis=1, initial=0)
        second = costs[1:][costs[1:] > 0]
        return float(max(costs[0], second.min() if len(second) else 0)) or 1.0

    def onward(self, values: Array) -> Array:
        """H·values [way, point]"""
        return np.array([way.apply(values * self.scale) / self.scale for way in self.moves])

    def arrivals(self, visits: Array) -> Array:
        """The mass that reaches each point, from the start and from `visits` [action, point]."""
        pairs = zip(self.moves, visits, strict=False)
        return self.start + self.scale * sum(way.adjoint(mass / self.scale) for way, mass in pairs)

    def costs(self, multipliers: Array, rho: Array) -> Array:
        """The rows' right-hand sides [action, point], for λ and then w. Infinite where none is."""
        costs = self.payments @ prices(multipliers)
        costs[: len(self.ways)] += self.onward(rho)
        costs[~self.allowed] = np.inf
        return costs

    def figures(self, visits: Array) -> Array:
        """The expected figures of a policy with these visits [action, point]."""
        return self.first + sum(map(np.matmul, visits, self.payments))

    def follow(self, policy: Array) -> Array:
        """The expected visits of a policy [action, point]."""
        return PolicyValue(self.scaled(), policy).visits.clip(0) * self.scale

    def scaled(self) -> StoppingProblem:
        """The problem on `moves`. Its ρ is this one's times `scale`, and its visits this one's over
        it. The candidates' costs count as further losses."""
        payments = self.payments * self.scale[:, None]
        start = self.start / self.scale
        return StoppingProblem(start, self.moves, payments, self.allowed, float(self.first[0]))
