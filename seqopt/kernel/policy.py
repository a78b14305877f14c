"""Policies on a kernel: what one achieves, and the best one for given multipliers λ.

A policy is an array [action, point] of probabilities. Its figures are (run length, α, β), and
its cost is their product with (1, λ0, λ1). The least cost from each point is the paper's ρ.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError
from seqopt.kernel.effort import spend
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.linear import TOLERANCE, EndlessError
from seqopt.kernel.transitions import Resolvent, induct

GO, H1, H0 = range(3)


class Value:
    """A policy, evaluated.

    `first` is the start row already shared out among the actions, where the first observation
    can be judged more finely than by its grid point. `warm` speeds up iteration, and so does a
    looser `tolerance`.
    """

    def __init__(
        self,
        kernel: Kernel,
        policy: Array,
        first: Array | None = None,
        warm: "Value | None" = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        spend(4 * kernel._moves.nonzeros + 400 * len(kernel) + 1e6)
        self.kernel, self.policy = kernel, policy
        self.first = kernel.start * policy if first is None else first
        self._resolvent: Resolvent = Resolvent(
            kernel._moves, policy[GO], kernel._error_units, warm._resolvent if warm else None
        )
        self.tolerance = tolerance
        self._guess: Array | None = None if warm is None else vars(warm).get("later", warm._guess)
        now = np.column_stack([policy[GO], policy[H1] * kernel.z0, policy[H0] * kernel.z1])
        # The figures from each point: under the policy, and if it goes on once regardless.
        self.values: Array
        self.values, self.onward = self._resolvent.backward(
            now, warm.values if warm else None, tolerance
        )
        self.onward[:, 0] += 1
        if not -0.5 < self.values[:, 0].min() <= self.values[:, 0].max() < 1e13:
            raise EndlessError
        self.figures = self.worth(self.first) + np.array([1, 0, 0])

    def worth(self, masses: Array) -> Array:
        """The figures still to come from masses [action, point]."""
        stops = [0, masses[H1] @ self.kernel.z0, masses[H0] @ self.kernel.z1]
        return masses[GO] @ self.onward + stops

    @cached_property
    def later(self) -> Array:
        """Expected arrivals at each point from the second observation on."""
        second = self.kernel._moves.push(self.first[GO])
        # Short of a final answer, arrivals only steer the next step.
        tolerance = self.tolerance if self.tolerance <= TOLERANCE else max(self.tolerance, 1e-4)
        return self._resolvent.forward(second, self._guess, tolerance).clip(0)

    @property
    def visits(self) -> Array:
        """Expected visits [action, point]: the LP's duals."""
        return self.first + self.later * self.policy

    def change(self, policy: Array, first: Array) -> Array:
        """How much the figures of a nearby policy differ, to first order."""
        return self.worth(first - self.first + self.later * (policy - self.policy))

    def costs(self, lam: Array) -> Array:
        """The cost [action, point] of acting once and following the policy afterwards."""
        return action_costs(self.kernel, self.onward @ [1, *lam], lam)


def action_costs(kernel: Kernel, onward: Array, lam: Array) -> Array:
    go = np.where(kernel._terminal, np.inf, onward)
    return np.stack([go, lam[0] * kernel.z0, lam[1] * kernel.z1])


def stopping_costs(kernel: Kernel, lam: Array) -> Array:
    """The costs [action, point] if going on were not allowed."""
    return action_costs(kernel, np.full(len(kernel), np.inf), lam)


def cheapest(costs: Array | tuple[Array, Array, Array]) -> Array:
    """The best action at each point. Ties stop."""
    stop = np.where(costs[H1] <= costs[H0], H1, H0)
    return np.where(costs[GO] < np.minimum(costs[H1], costs[H0]), GO, stop)


def pure(actions: Array) -> Array:
    return (actions == np.arange(3)[:, None]).astype(float)


def optimal(
    kernel: Kernel, lam: Array, value: Value | None, tick: Callable[[], None] = lambda: None
) -> Value:
    """Policy iteration from `value`, or from stopping everywhere, to the Bellman fixed point."""
    if value is not None and value.tolerance > TOLERANCE:
        value = Value(kernel, value.policy, warm=value)
    if kernel.n is not None and (kernel._moves.stages or kernel._moves.head is not None):
        return _inducted(kernel, lam, value, tick)
    if value is None:
        value = Value(kernel, pure(cheapest(stopping_costs(kernel, lam))))
    seen = set()
    for count in range(5000):
        better, costs, held = _improvable(value, lam)
        # Only rounding errors can bring the same improvements back.
        if (
            not better.any()
            or (mark := hash(better.tobytes() + value.policy[GO].tobytes())) in seen
        ):
            return value
        seen.add(mark)
        tick()
        if count > 1:
            # A region grows by one step a round, so look further ahead the longer it takes.
            sweeps, stop, rho = min(4 ** min(count - 1, 4), 200), costs[1:].min(axis=0), held
            spend(sweeps * (kernel._moves.nonzeros + 5 * len(kernel)))
            for _ in range(sweeps):
                rho = np.where(
                    kernel._terminal, stop, np.minimum(stop, 1 + kernel._moves.apply(rho))
                )
            costs = action_costs(kernel, 1 + kernel._moves.apply(rho), lam)
        # Keeping near-ties as they are prevents cycling on rounding errors.
        policy = np.where(
            costs.min(axis=0) < held * (1 - 1e-12), pure(cheapest(costs)), value.policy
        )
        value = Value(kernel, policy, warm=value)
    raise AccuracyError("Policy iteration did not settle. Check that H's rows are probabilities.")


def _inducted(kernel: Kernel, lam: Array, value: Value | None, tick: Callable[[], None]) -> Value:
    """Under a horizon one backward sweep is exact, where iteration might need a step a stage."""
    if value is not None and not _improvable(value, lam)[0].any():
        return value
    tick()
    stop = np.minimum(lam[0] * kernel.z0, lam[1] * kernel.z1)
    rho = induct(kernel._moves, stop, ~kernel._terminal, np.asarray(kernel.n))
    return Value(kernel, pure(cheapest(action_costs(kernel, 1 + kernel._moves.apply(rho), lam))))


def _improvable(value: Value, lam: Array) -> tuple[Array, Array, Array]:
    """Where another action is clearly cheaper; all actions' costs; and the policy's."""
    costs, held = value.costs(lam), value.values @ [1, *lam]
    return costs.min(axis=0) < held - 2e-10 * (1 + held), costs, held
