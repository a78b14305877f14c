"""The shortest mixture of policies that meets two error targets, by column generation.

The dual function L(λ) = min over policies of N + λ·(errors − targets) is concave, and each
policy is a cut on it. The master LP has three rows, so its simplex method is a few lines, and it
must resolve cuts that differ by far less than a general solver's tolerances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from seqopt.base.checks import Array

T = TypeVar("T")
_SLACKS = np.array([[-1.0, 0, 1, 0], [0, -1, 0, 1], [0, 0, 0, 0]])


@dataclass(frozen=True)
class Mixture(Generic[T]):
    """`figures` are the mixture's, and `excess` is by how much they miss the targets."""

    lam: Array
    parts: list[tuple[float, T]]
    figures: Array
    excess: Array  # positive where λ wants to rise past its box, negative where to fall
    gap: float  # the mixture's cost less the best lower bound
    tried: list[tuple[Array, T]]


def mix(
    oracle: Callable[[Array], tuple[Array, T]],
    targets: Array,
    lam: Array,
    bounds: Array,
    radius: float,
    tolerance: float,
    rounds: int = 200,
) -> Mixture[T]:
    """`oracle(λ)` gives the figures of the best policy for λ, and that policy.

    λ stays within `bounds` [least or most, which], and within a box of log-radius `radius` that
    moves and grows whenever the optimum lies beyond it.
    """
    unit = np.where(targets > 0, targets, 1)
    tried = [oracle(lam)]
    base = tried[0][0][0]
    box = _box(lam, radius, bounds, unit)
    columns, costs = _SLACKS, np.zeros(4)
    basis: list[int] = []
    best, centre, asked = -np.inf, lam, lam
    for _ in range(rounds):
        figures = tried[-1][0]
        errors = (figures[1:] - targets) / unit
        if (bound := figures[0] - base + errors @ (lam * unit)) > best:
            best, centre = bound, lam
        # A policy can miss a tiny target a billion times over, which would swamp the pivots.
        size = max(1.0, *errors)
        columns = np.column_stack([columns, np.append(errors, 1) / size])
        costs = np.append(costs, (figures[0] - base) / size)
        basis = basis or [0 if errors[0] > 0 else 2, 1 if errors[1] > 0 else 3, 4]
        for _ in range(60):
            costs[:4] = *(box[1] * unit), *(-box[0] * unit)
            weights, prices = _simplex(columns, costs, basis)
            lam = np.clip(-prices[:2] / unit, *box)
            excess = weights[:2] - weights[2:4]
            gap = float(weights @ costs - best)
            rising, falling = excess > 1e-12, excess < -1e-12
            pinned = (rising & (box[1] < bounds[1])) | (falling & (box[0] > bounds[0]))
            # An oracle that is only nearly optimal shows itself by adding nothing new.
            stale = len(tried) > 1 and np.array_equal(lam, asked)
            if not pinned.any() or not (stale or gap <= max(1e-3 * abs(best), tolerance)):
                break
            radius = min(3 * radius, 3.0)
            box = _box(np.where(pinned, lam, centre), radius, bounds, unit)
        if not pinned.any() and (gap <= tolerance or stale):
            break
        asked = lam
        tried.append(oracle(lam))
    used = np.flatnonzero(weights[4:] > 0)
    shares = (weights * columns[2])[4:][used]
    shares /= shares.sum()
    return Mixture(
        lam if stale else centre,
        [(float(share), tried[index][1]) for share, index in zip(shares, used, strict=True)],
        shares @ np.array([tried[index][0] for index in used]),
        excess,
        gap,
        tried,
    )


def _box(lam: Array, radius: float, bounds: Array, unit: Array) -> Array:
    least = np.where(lam * unit > 1e-13, lam * np.exp(-radius), 0)
    most = np.maximum(lam, 1e-13 / unit) * np.exp(radius)
    return np.clip([least, most], *bounds)


def _simplex(columns: Array, costs: Array, basis: list[int]) -> tuple[Array, Array]:
    """Minimise costs·w with columns·w = (0, 0, 1) and w ≥ 0. Updates the feasible `basis`."""
    for _ in range(100):
        inverse = np.linalg.inv(columns[:, basis])
        levels, prices = inverse[:, 2].clip(0), costs[basis] @ inverse
        noise = 1e-14 * (np.abs(costs) + np.abs(prices) @ np.abs(columns))
        reduced = costs - prices @ columns + noise
        reduced[basis] = 0
        entering = int(reduced.argmin())
        direction = inverse @ columns[:, entering]
        blocking = direction > 1e-11 * np.abs(direction).max()
        chosen = list(basis)
        if reduced[entering] >= 0 or not blocking.any():
            break
        ratios = np.where(blocking, levels / np.where(blocking, direction, 1), np.inf)
        basis[int(ratios.argmin())] = entering
    weights = np.zeros(len(costs))
    weights[chosen] = levels
    return weights, prices
