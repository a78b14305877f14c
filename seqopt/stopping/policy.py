"""Policies: what one achieves, and the best one for given multipliers λ.

A policy is an array [action, point] of probabilities. Its Lagrangian cost is its expected cost plus
λ times its expected losses. The least Lagrangian cost from each point is ρ, the fixed point of the
Bellman operator, and a policy's expected visits are a solution of the LP's dual.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError
from seqopt.stopping.linear import EndlessError, Resolvent
from seqopt.stopping.operators import Matrix
from seqopt.stopping.problem import StoppingProblem, prices


class PolicyValue:
    """A policy, evaluated.

    `figures` are its expected cost and losses, and `values` [point, figure] the same from each
    point on. `outlook[action]` is like `values`, but for taking that action first.

    `opening` [action, point] replaces the start's mass under the policy, for callers who can judge
    the first step more finely than by its point. A `warm` value of a similar policy, and a looser
    `tolerance`, speed up iterative solves.
    """

    def __init__(
        self,
        problem: StoppingProblem,
        policy: Array,
        opening: Array | None = None,
        warm: "PolicyValue | None" = None,
        tolerance: float = tuning.LINEAR_TOLERANCE,
    ) -> None:
        spend(tuning.POINT_WORK * len(problem) + 100 * tuning.CALL_OVERHEAD)
        self.problem, self.policy, self.tolerance = problem, policy, tolerance
        self.opening = problem.start * policy if opening is None else opening
        self.resolvent: Resolvent = _resolvent(problem, policy, warm)
        now = np.einsum("ap,apf->pf", policy, problem.payments)
        self.values, onward = self.resolvent.backward(now, tolerance)
        if not np.abs(self.values[:, 0]).max() <= tuning.MAX_RUN_LENGTH * max(now[:, 0].max(), 1):
            raise EndlessError
        ways = problem.ways
        ahead = [onward] if len(ways) == 1 else [way.apply(self.values) for way in ways]
        self.outlook = list(problem.payments)
        self.outlook[: len(ways)] = map(partial(np.add, order="F"), problem.payments, ahead)
        self.figures = self.worth(self.opening)
        self.figures[0] += problem.first

    def worth(self, masses: Array) -> Array:
        """The figures still to come from masses [action, point]."""
        return np.sum(list(map(np.matmul, masses, self.outlook)), axis=0)

    def costs(self, multipliers: Array) -> Array:
        """The Lagrangian cost [action, point] of acting once and then following the policy."""
        costs = np.array([figures @ prices(multipliers) for figures in self.outlook])
        costs[~self.problem.allowed] = np.inf
        return costs

    @cached_property
    def arrivals(self) -> Array:
        """Expected arrivals at each point from the second step on."""
        # Short of a final answer, arrivals only steer the next step.
        final = self.tolerance <= tuning.LINEAR_TOLERANCE
        tolerance = self.tolerance if final else max(self.tolerance, tuning.STEERING_TOLERANCE)
        ways = self.problem.ways
        if len(ways) == 1:
            return self.resolvent.forward(self.opening[0], tolerance)
        # The opening need not choose among the ways as the policy does.
        second = sum(way.adjoint(mass) for way, mass in zip(ways, self.opening, strict=False))
        go = self.policy[: len(ways)].sum(axis=0)
        return second + self.resolvent.forward(go * second, tolerance)

    @property
    def visits(self) -> Array:
        """Expected visits [action, point]: the occupation measure."""
        return self.opening + self.arrivals * self.policy

    def change(self, policy: Array, opening: Array) -> Array:
        """How much the figures of a nearby policy differ, to first order."""
        return self.worth(opening - self.opening + self.arrivals * (policy - self.policy))


def _resolvent(problem: StoppingProblem, policy: Array, warm: PolicyValue | None) -> Resolvent:
    if warm and warm.problem is problem and np.array_equal(policy, warm.policy):
        return warm.resolvent
    if len(problem.ways) == 1:
        return problem.ways[0].resolvent(policy[0], warm.resolvent if warm else None)
    shares = policy[: len(problem.ways)]
    go = shares.sum(axis=0)
    parts = zip(shares / np.where(go > 0, go, 1), problem.ways, strict=True)
    mixed = sum(sparse.diags_array(share) @ way.to_sparse() for share, way in parts)
    return Matrix(mixed).resolvent(go)


def cheapest(costs: Array, ways: int) -> Array:
    """The best action at each point. A tie goes to stopping, and then to the first action."""
    best, least = np.full(costs.shape[1], ways), costs[ways]
    for action in (*range(ways + 1, len(costs)), *range(ways)):
        best = np.where(costs[action] < least, action, best)
        least = np.minimum(least, costs[action])
    return best


def deterministic(actions: Array, count: int) -> Array:
    """The policy that takes `actions`, out of `count`."""
    return (actions == np.arange(count)[:, None]).astype(float)


def greedy(problem: StoppingProblem, costs: Array) -> Array:
    """The policy that takes the cheapest action at each point."""
    return deterministic(cheapest(costs, len(problem.ways)), len(costs))


def least_costs(problem: StoppingProblem, multipliers: Array, policy: Array | None = None) -> Array:
    """ρ. `policy` is a guess at the best one."""
    if is_staged(problem):
        costs = problem.costs(multipliers)
        return problem.ways[0].induct(costs[1:].min(axis=0), costs[0])
    start = None if policy is None else PolicyValue(problem, policy)
    return optimal_policy(problem, multipliers, start).values @ prices(multipliers)


def is_staged(problem: StoppingProblem) -> bool:
    """Whether one backward sweep finds the best policy."""
    return len(problem.ways) == 1 and problem.ways[0].staged


def optimal_policy(
    problem: StoppingProblem, multipliers: Array, value: PolicyValue | None = None
) -> PolicyValue:
    """Policy iteration from `value`, or from stopping wherever that is allowed."""
    if value is not None and value.tolerance > tuning.LINEAR_TOLERANCE:
        value = PolicyValue(problem, value.policy, warm=value)
    if is_staged(problem):
        if value is not None and not _improvable(value, multipliers)[0].any():
            return value
        rho = least_costs(problem, multipliers)
        return PolicyValue(problem, greedy(problem, problem.costs(multipliers, rho)))
    if value is None:
        costs, ways = problem.costs(multipliers), len(problem.ways)
        costs[:ways, problem.allowed[ways:].any(axis=0)] = np.inf
        policy = greedy(problem, costs)
        # The cheapest way on may lead in circles. Drawing one at random ends if any policy does.
        forced = problem.allowed[:ways].any(axis=0) & ~problem.allowed[ways:].any(axis=0)
        policy[:, forced] = problem.allowed[:, forced] / problem.allowed[:, forced].sum(axis=0)
        value = PolicyValue(problem, policy)
    seen = set()
    for count in range(tuning.MAX_POLICY_ITERATIONS):
        better, costs, held = _improvable(value, multipliers)
        mark = hash(better.tobytes() + value.policy.tobytes())
        if not better.any() or mark in seen:  # only rounding errors bring a policy back
            return value
        seen.add(mark)
        # A region grows by one step a round, so look further ahead the longer it takes.
        for _ in range(tuning.LOOKAHEAD[min(count, len(tuning.LOOKAHEAD) - 1)]):
            spend(problem.ways[0].work + tuning.CALL_OVERHEAD + 20 * len(problem))
            costs = problem.costs(multipliers, costs.min(axis=0))
        # Keeping near-ties as they are prevents cycling.
        clear = costs.min(axis=0) < held * (1 - tuning.TIE_TOLERANCE)
        policy = np.where(clear, greedy(problem, costs), value.policy)
        value = PolicyValue(problem, policy, warm=value)
    raise AccuracyError("Policy iteration did not settle. Check that H's rows are probabilities.")


def _improvable(value: PolicyValue, multipliers: Array) -> tuple[Array, Array, Array]:
    """Where another action is clearly cheaper; all actions' costs; and the policy's."""
    costs, held = value.costs(multipliers), value.values @ prices(multipliers)
    margin = tuning.BELLMAN_TOLERANCE * (held + value.problem.payments[0, :, 0])
    return costs.min(axis=0) < held - margin, costs, held
