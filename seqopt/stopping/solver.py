"""The stopping problem's LP, solved by its structure.

A policy's visits are a dual solution, and its costs a primal one. Each round evaluates one policy,
takes the figures to be linear around it, and finds the λ and policy that are best for that linear
model: Newton's method, in effect. Should it not settle, column generation on exact optima finishes.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.stopping.linear import EndlessError
from seqopt.stopping.multipliers import Mixture, generate_columns, presses, units
from seqopt.stopping.policy import (
    PolicyValue,
    cheapest,
    deterministic,
    greedy,
    is_staged,
    optimal_policy,
)
from seqopt.stopping.problem import StoppingProblem, prices

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Optimum:
    """The LP's primal solution (`multipliers`, `rho`) and its dual, `visits` [action, point]."""

    multipliers: Array
    rho: Array
    visits: Array
    rounds: int


def solve(
    problem: StoppingProblem,
    targets: Array,
    bounds: Array | None = None,
    guess: Array | None = None,
    policy: Array | None = None,
    on_round: Callable[[int], None] = lambda count: None,
) -> Optimum | None:
    """The optimum, or None if no policy meets the targets, so that the LP is unbounded.

    `bounds` [least or most, constraint] hold λ. `guess` and `policy` are where λ and the policy
    start; a region of going on that is too wide shrinks at once, but a narrow one grows slowly.
    """
    bounds = np.outer([0, np.inf], np.ones(len(targets))) if bounds is None else bounds
    guess = 1 / units(targets) if guess is None else guess
    search = _Search(problem, targets, bounds, guess, policy, on_round)
    if search.linearise() and (found := search.confirmed()):
        return found
    log.debug("Newton's method did not settle in %d rounds; generating columns", search.rounds)
    return search.generate_columns()


class _Search:
    """The current λ and evaluated policy, and the ways to improve them."""

    def __init__(
        self,
        problem: StoppingProblem,
        targets: Array,
        bounds: Array,
        guess: Array,
        policy: Array | None,
        on_round: Callable[[int], None],
    ) -> None:
        self.problem, self.targets, self.unit = problem, targets, units(targets)
        self.on_round, self.rounds = on_round, 0
        cap = np.maximum(tuning.PRICELESS / self.unit, bounds[0])
        self.capped = cap < bounds[1]  # reaching this limit means that the LP is unbounded
        self.limits = np.array([bounds[0], np.minimum(bounds[1], cap)])
        self.lam = self.guess = np.clip(guess, *self.limits)
        self.near, self.elasticity = (
            tuning.NEAR_TARGET,
            tuning.FIRST_ELASTICITY * np.eye(len(guess)),
        )
        if policy is not None and not is_staged(problem):
            try:
                self.value = PolicyValue(problem, policy, tolerance=tuning.ROUGH_TOLERANCE)
                return
            except EndlessError:
                log.debug("The first policy never ends; starting from the one that stops at once")
        self.value = optimal_policy(problem, self.lam)
        self.approach()

    def count_round(self) -> None:
        self.rounds += 1
        self.on_round(self.rounds)

    def optimise(self, multipliers: Array) -> PolicyValue:
        self.count_round()
        self.value = optimal_policy(self.problem, multipliers, self.value)
        return self.value

    def approach(self) -> None:
        """Broyden's method on log λ against log loss, between exact optima, until the losses are
        `near`. Far away the linear model is no guide: it sees one step past the policy's region.
        """
        miss = self._log_miss()
        for _ in range(tuning.MAX_SECANT_STEPS):
            step = self.elasticity @ miss
            step /= max(np.abs(step).max() / tuning.MAX_BOX_RADIUS, 1)
            lam = np.clip(self.lam * np.exp(step), *self.limits)
            moved = _log_ratio(lam, self.lam)
            if (np.abs(miss[moved != 0]) < self.near).all():
                return
            self.lam = lam
            self.optimise(lam)
            before, miss = miss, self._log_miss()
            log.debug("λ = %s, log losses off by %s", lam, miss)
            self.elasticity = _secant_update(self.elasticity, moved, before - miss)

    def _log_miss(self) -> Array:
        return np.log((self.value.figures[1:] / self.unit).clip(tuning.LEAST_LOSS_RATIO))

    def linearise(self) -> bool:
        """Newton's method. Says whether it settled."""
        radius, retries = np.inf, tuning.NEWTON_RETRIES
        distances: list[float] = []
        for count in range(tuning.MAX_NEWTON_ROUNDS):
            self.count_round()
            value, guessed = self.value, count == 0 and self.rounds == 1
            found, policy, far = self._best_nearby(radius, guessed)
            if far:
                if not retries:
                    return False
                self.lam = found.multipliers if guessed else self.lam
                self.near *= 1 if self.rounds <= 2 else tuning.NEARER
                self.optimise(self.lam)
                self.approach()
                retries, radius = retries - 1, np.inf
                continue
            moved = np.abs(_log_ratio(found.multipliers, self.lam)).max()
            self.lam = found.multipliers
            miss = self._miss(value)
            gain = (value.figures - found.figures) @ prices(self.lam) / self._size()
            exact = value.tolerance <= 2 * tuning.LINEAR_TOLERANCE
            if miss < tuning.TARGET_TOLERANCE and gain <= tuning.DUALITY_GAP and exact:
                self.value = PolicyValue(self.problem, value.policy, warm=value)
                return True
            distances.append(miss + abs(gain))
            log.debug(
                "Cost %.10g, targets missed by %.1e, λ = %s", value.figures[0], miss, self.lam
            )
            if stalled(distances):
                return False
            small = moved < tuning.TRUSTED_MOVE and self.lam.all()
            radius = max(2 * moved, tuning.LEAST_RADIUS) if small else np.inf
            # Convergence is quadratic, so the next evaluation need be no more exact than this.
            tolerance = min(tuning.FORCING * distances[-1] ** 2, value.tolerance)
            tolerance = np.clip(tolerance, 2 * tuning.LINEAR_TOLERANCE, tuning.ROUGH_TOLERANCE)
            self.value = PolicyValue(self.problem, policy, warm=value, tolerance=float(tolerance))
        return False

    def confirmed(self) -> Optimum | None:
        """The settled policy as the optimum, if no other is better at its λ."""
        value, best = self.value, optimal_policy(self.problem, self.lam, self.value)
        gap = (value.figures - best.figures) @ prices(self.lam)
        if gap > 10 * tuning.DUALITY_GAP * self._size():
            return None
        return Optimum(self.lam, best.values @ prices(self.lam), value.visits, self.rounds)

    def generate_columns(self) -> Optimum | None:
        """The slow and sure way."""
        problem, lam = self.problem, self.lam
        if (self.capped & (lam >= self.limits[1])).any() or not lam.all():
            lam = np.clip(
                np.where(lam > 0, self.guess, tuning.LEAST_PRICE * self.guess), *self.limits
            )
        self.value = PolicyValue(problem, greedy(problem, self.value.costs(lam)), warm=self.value)

        def oracle(multipliers: Array) -> tuple[Array, Array]:
            value = self.optimise(multipliers)
            return value.figures, value.policy.argmax(axis=0).astype(np.int16)

        # A tiny target can be worth less than the usual gap, and must still be met.
        gap = tuning.LEAST_LOSS_RATIO * (lam * self.unit).min() / self._size()
        gap = self._size() * np.clip(gap, tuning.ROUNDING, tuning.DUALITY_GAP)
        found = generate_columns(oracle, self.targets, lam, self.limits, tuning.FIRST_RADIUS, gap)
        if (self.capped & (found.excess > tuning.TARGET_TOLERANCE)).any():
            return None
        visits = np.zeros(problem.allowed.shape)
        for share, actions in found.parts:
            policy = deterministic(actions, len(visits))
            visits += share * PolicyValue(problem, policy, warm=self.value).visits
        rho = self.optimise(found.multipliers).values @ prices(found.multipliers)
        return Optimum(found.multipliers, rho, visits, self.rounds)

    def _size(self) -> float:
        """The cost that gaps are measured against."""
        return float(self.value.figures[0]) or 1.0

    def _miss(self, value: PolicyValue) -> float:
        """The largest relative miss of a target, where a bound on λ does not excuse it."""
        miss = (value.figures[1:] - self.targets) / self.unit
        miss = np.where(self.lam <= self.limits[0], miss.clip(0), miss)
        miss = np.where((self.lam >= self.limits[1]) & ~self.capped, miss.clip(max=0), miss)
        return float(np.abs(miss).max())

    def _best_nearby(self, radius: float, guessed: bool) -> tuple[Mixture[Array], Array, bool]:
        """The best λ and policy if the arrivals and the outlook stayed as they are.

        Also says whether λ would have to grow further than the linear model can be trusted.
        """
        lam, growth = self.lam, tuning.PRICE_GROWTH[guessed]
        worth = (lam * self.unit).min() * min(self._miss(self.value), 1) ** 2
        tolerance = max(tuning.MODEL_GAP * worth, 10 * tuning.ROUNDING * self._size())
        for _ in range(tuning.MAX_BOX_MOVES):
            if wide := radius > 1:
                ends = [0 * lam, growth * np.maximum(lam, tuning.LEAST_PRICE / self.unit)]
            else:
                ends = [lam * np.exp(-radius), lam * np.exp(radius)]
            box = np.clip(ends, *self.limits)
            model = _LinearModel(self.value, box)
            found = generate_columns(
                model.best, self.targets, np.clip(lam, *box), box, tuning.WHOLE_BOX, tolerance
            )
            pressing = presses(found.excess, box, self.limits)
            if wide or not pressing.any():
                break
            radius *= 2 * tuning.BOX_GROWTH
        policy = greedy(self.problem, self.value.costs(found.multipliers))
        parts = (share * deterministic(actions, len(policy)) for share, actions in found.parts)
        policy[:, model.open] = sum(parts)
        return found, policy, bool(pressing[1].any())


class _LinearModel:
    """The figures of policies near an evaluated one, for λ within a box."""

    def __init__(self, value: PolicyValue, box: Array) -> None:
        problem, self.ways = value.problem, len(value.problem.ways)
        spend(2 * tuning.POINT_WORK * len(problem))
        arrivals = (problem.start + value.arrivals).clip(0)
        # An action is best on a convex set of λ, so the corners tell which points can change.
        corners = np.array(np.meshgrid(*box.T)).reshape(len(box.T), -1).T
        choices = [cheapest(value.costs(corner), self.ways) for corner in corners]
        self.open = np.flatnonzero((np.ptp(choices, axis=0) > 0) & (arrivals > 0))
        settled = deterministic(choices[0], len(value.policy))
        settled[:, self.open] = 0
        self.base = value.figures + value.worth(arrivals * (settled - value.policy))
        weights = arrivals[self.open, None]
        self.outlook = np.array([figures[self.open] * weights for figures in value.outlook])
        self.barred = np.where(problem.allowed[:, self.open], 0, np.inf)

    def best(self, multipliers: Array) -> tuple[Array, Array]:
        """The figures of the best policy for λ, and its actions at the open points."""
        spend(self.outlook.size * 5 + 20 * tuning.CALL_OVERHEAD)
        actions = cheapest(self.outlook @ prices(multipliers) + self.barred, self.ways)
        chosen = deterministic(actions, len(self.outlook)).ravel()
        figures = self.base + chosen @ self.outlook.reshape(len(chosen), len(self.base))
        return figures, actions.astype(np.int16)


def stalled(distances: list[float]) -> bool:
    """Whether the last few rounds came no nearer than those before."""
    recent, earlier = distances[-tuning.PATIENCE :], distances[: -tuning.PATIENCE]
    return len(earlier) > 1 and min(recent) > tuning.PROGRESS * min(earlier)


def _secant_update(elasticity: Array, moved: Array, fallen: Array) -> Array:
    """The matrix −d log λ / d log loss, corrected by a step; bolder if that told nothing."""
    along = moved @ elasticity
    if along @ fallen > 0 and moved @ fallen > 0:
        updated = elasticity + np.outer(moved - elasticity @ fallen, along) / (along @ fallen)
        sizes = np.linalg.eigvals(updated).real
        if tuning.ELASTICITY_RANGE[0] < sizes.min() <= sizes.max() < tuning.ELASTICITY_RANGE[1]:
            return updated
    bolder = elasticity * tuning.ELASTICITY_GROWTH
    return bolder if np.abs(bolder).max() < tuning.ELASTICITY_RANGE[1] else elasticity


def _log_ratio(new: Array, old: Array) -> Array:
    tiny = np.finfo(float).tiny
    return np.log(new + tiny) - np.log(old + tiny)
