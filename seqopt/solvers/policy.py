"""The kernel's LP solved by its structure.

A policy's expected visits are a dual solution, and its costs a primal one. So each round
evaluates one policy, linearises the figures around it, and solves that two-row problem for the
next λ and policy: Newton's method, in effect. Should it not settle, cutting planes finish.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqopt.base.checks import Array
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.linear import TOLERANCE, EndlessError
from seqopt.kernel.mixing import mix
from seqopt.kernel.policy import GO, H0, H1, Value, cheapest, optimal, pure, stopping_costs
from seqopt.kernel.walk import DesignWalk

_GAP = 1e-10
_ROUGH = 1e-3  # the accuracy of evaluations far from the optimum
# No test is worth this many observations per target's worth of error: the LP is unbounded.
_PRICELESS = 1e9


@dataclass(frozen=True, eq=False)
class Optimum:
    lam: Array
    rho: Array
    duals: Array  # [action, point]


def solve_by_policies(
    kernel: Kernel, targets: Array, bounds: Array, tick: Callable[[], None]
) -> Optimum | None:
    """`bounds` [least or most, which] hold λ. None means unbounded. `tick` is called each round."""
    unit = np.where(targets > 0, targets, 1)
    cap = np.maximum(_PRICELESS / unit, bounds[0])
    limits = np.array([bounds[0], np.minimum(bounds[1], cap)])
    first = np.clip(_guess(kernel, unit), *limits)
    lam, value, settled = _newton(kernel, first, targets, limits, tick)
    if settled:
        best = optimal(kernel, lam, value, tick)
        bound = best.figures[0] + lam @ (best.figures[1:] - targets)
        cost = value.figures[0] + lam @ (value.figures[1:] - targets)
        if cost - bound <= 10 * _GAP * max(abs(bound), 1):
            return Optimum(lam, best.values @ [1, *lam], value.visits)

    def oracle(lam: Array) -> tuple[Array, Array]:
        nonlocal value
        tick()
        value = optimal(kernel, lam, value, tick)
        return value.figures, value.policy.astype(np.float32 if len(kernel) > 1e5 else float)

    if (lam >= cap).any() or not lam.all():
        lam = np.clip(np.where(lam > 0, first, 1e-3 * first), *limits)
    value = Value(kernel, pure(cheapest(value.costs(lam))), warm=value)
    # A tiny target can be worth less than the usual gap, and must still be met.
    gap = np.clip(1e-5 * (lam * unit).min(), 1e-14 * value.figures[0], _GAP * value.figures[0])
    found = mix(oracle, targets, lam, limits, 0.02, gap, 400)
    if ((found.excess > 1e-9) & (limits[1] < bounds[1])).any():
        return None
    duals = sum(
        share * Value(kernel, policy.astype(float), warm=value).visits
        for share, policy in found.parts
    )
    best = optimal(kernel, found.lam, value, tick)
    return Optimum(found.lam, best.values @ [1, *found.lam], np.asarray(duals))


def _guess(kernel: Kernel, targets: Array) -> Array:
    """λ by Wald's approximations, if the kernel's walk is known."""
    walk = kernel._origin.walk if kernel._origin else None
    if not isinstance(walk, DesignWalk):
        return 3 / targets
    own = np.array(walk.measure.weights)
    return (0.5 + 2 / walk.scale**2) * (own * (1 - np.log(targets)) + (1 - own) / targets)


def _approach(
    value: Value, lam: Array, targets: Array, limits: Array, tick: Callable[[], None]
) -> tuple[Array, Value]:
    """Secant steps on log λ against log error, between exact optima, until the errors are near.

    Far away the linear model is no guide: it sees only one step past the policy's region.
    """
    power, last = np.full(2, 0.7), None
    for _ in range(15):
        miss = np.log((value.figures[1:] / targets).clip(1e-6))
        if last is not None:
            moved, fallen = last[0], last[1] - miss
            usable = (moved * fallen > 0) & (np.abs(moved) > 0.05)
            power = np.where(usable, moved / np.where(usable, fallen, 1), power * 1.3).clip(0.03, 4)
        new = np.clip(lam * np.exp((power * miss).clip(-3, 3)), *limits)
        moved = np.log((new + 1e-300) / (lam + 1e-300))
        if (np.abs(miss * (moved != 0)) < 0.15).all():
            break
        lam, last = new, (moved, miss)
        value = optimal(value.kernel, lam, value, tick)
    return lam, value


def _opening(kernel: Kernel, lam: Array, targets: Array) -> Value:
    """Wald's test. A region that is too wide shrinks in one step, but a narrow one grows slowly."""
    costs = stopping_costs(kernel, lam)
    stop = pure(cheapest(costs))
    depths = np.log(np.where(targets > 0, 1 / targets.clip(1e-300), 1 + lam))
    inside = (kernel.llr > -depths[1]) & (kernel.llr < depths[0]) & ~kernel._terminal
    if kernel.clock is not None:
        inside &= costs[1:].min(axis=0) > 0.01
    go = inside * (1 - 1e-8)  # the leak ends a walk that could stay inside for ever
    try:
        return Value(kernel, np.stack([go, *(stop[1:] * (1 - go))]), tolerance=_ROUGH)
    except EndlessError:
        return optimal(kernel, lam, None)


def _newton(
    kernel: Kernel, lam: Array, targets: Array, limits: Array, tick: Callable[[], None]
) -> tuple[Array, Value, bool]:
    unit, radius = np.where(targets > 0, targets, 1), np.inf
    if kernel.n is None:
        value = _opening(kernel, lam, targets)
    else:  # exact optima are cheap under a horizon
        lam, value = _approach(optimal(kernel, lam, None, tick), lam, unit, limits, tick)
    misses: list[float] = []
    retries = 2
    for count in range(150):
        tick()
        before = lam
        lam, policy, gain, short = _step(
            value, lam, radius, 3 if count or value.kernel.n is not None else 100, targets, limits
        )
        if short:
            if not retries:
                break
            lam = before if count else lam
            lam, value = _approach(optimal(value.kernel, lam, value, tick), lam, unit, limits, tick)
            retries, radius = retries - 1, np.inf
            continue
        miss = (value.figures[1:] - targets) / unit
        miss = np.where(lam <= limits[0], miss.clip(0), miss)
        miss = np.where(
            (lam >= limits[1]) & (limits[1] * unit < _PRICELESS), miss.clip(max=0), miss
        )
        if (
            np.abs(miss).max() < 1e-9
            and gain <= _GAP * value.figures[0]
            and value.tolerance < 1e-10
        ):
            return lam, Value(value.kernel, value.policy, warm=value), True
        # Steady progress is worth waiting for, as when a long test's region grows.
        misses.append(np.abs(miss).max() + abs(gain) / value.figures[0])
        if len(misses) > 6 and min(misses[-5:]) > 0.9 * min(misses[:-5]):
            break
        moved = np.abs(np.log((lam + 1e-300) / (before + 1e-300))).max()
        radius = max(2 * moved, 2e-3) if moved < 0.5 and lam.all() else np.inf
        tolerance = np.clip(min(0.1 * misses[-1] ** 2, value.tolerance), 2 * TOLERANCE, _ROUGH)
        value = Value(value.kernel, policy, warm=value, tolerance=float(tolerance))
    return lam, value, False


def _step(
    value: Value, lam: Array, radius: float, growth: float, targets: Array, limits: Array
) -> tuple[Array, Array, float, bool]:
    """The best λ and policy if arrivals and onward figures stayed as they are.

    Also gives the gain, and whether λ would have to grow by more than `growth`.
    """
    kernel, unit = value.kernel, np.where(targets > 0, targets, 1)
    arrivals = kernel.start + value.later
    for _ in range(6):
        wide = radius > 1
        most = growth * np.maximum(lam, 1e-3 / unit) if wide else lam * np.exp(radius)
        box = np.clip([0 * lam if wide else lam * np.exp(-radius), most], *limits)
        # Each action is best on a convex set of λ, so the corners tell which points can change.
        corners = [cheapest(value.costs(np.array([a, b]))) for a in box[:, 0] for b in box[:, 1]]
        open_ = np.flatnonzero((np.ptp(corners, axis=0) > 0) & (arrivals > 0))
        settled = pure(corners[0])
        settled[:, open_] = 0
        base = value.figures + value.worth(arrivals * (settled - value.policy))
        oracle = _pricing(value, open_, arrivals[open_], base)
        found = mix(oracle, targets, np.clip(lam, *box), box, 60, 1e-13 * value.figures[0], 120)
        rising, falling = found.excess > 1e-12, found.excess < -1e-12
        if wide or not ((rising & (box[1] < limits[1])) | (falling & (box[0] > limits[0]))).any():
            break
        radius *= 6
    policy = pure(cheapest(value.costs(found.lam)))
    policy[:, open_] = sum(share * pure(actions) for share, actions in found.parts)
    gain = float((value.figures - found.figures) @ [1, *found.lam])
    return found.lam, policy, gain, bool((rising & (box[1] < limits[1])).any())


def _pricing(
    value: Value, points: Array, arrivals: Array, base: Array
) -> Callable[[Array], tuple[Array, Array]]:
    kernel = value.kernel
    onward, z0, z1 = value.onward[points], kernel.z0[points], kernel.z1[points]
    barred = np.where(kernel._terminal[points], np.inf, 0)

    def oracle(lam: Array) -> tuple[Array, Array]:
        actions = cheapest((onward @ [1, *lam] + barred, lam[0] * z0, lam[1] * z1))
        figures = base + (arrivals * (actions == GO)) @ onward
        figures[1:] += (arrivals * (actions == H1)) @ z0, (arrivals * (actions == H0)) @ z1
        return figures, actions.astype(np.int8)

    return oracle
