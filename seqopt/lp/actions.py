"""Which rows of a model are a block's actions, and at which points.

An action's row is a positive multiple of  ρ_i ≤ cost + Σ price·payment + Σ_j H_ij·ρ_j,  with no
negative number on the right. So its point is its one ρ with a positive coefficient, whatever the
row's index or position.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base.checks import Array
from seqopt.lp.matrices import Matrices
from seqopt.lp.program import Program

_DECISIONS = ("stop", "accept_h1", "accept_h0")


@dataclass(frozen=True, eq=False)
class Action:
    """One action's rows, each turned to read  terms·ρ ≤ prices·payments."""

    name: Any
    goes_on: bool
    rows: Array
    points: Array
    signs: Array
    own: Array  # the coefficient of each row's own ρ
    terms: sparse.csr_array  # [row, point]
    payments: Array  # [row, figure]


def read_actions(
    program: Program, block: Any, rho: Array, lam: Array, weight: Array
) -> list[Action]:
    """The actions among all rows of the model, given the columns of the block's variables."""
    lp = program.lp
    terms, priced = lp.A[:, rho], lp.A[:, np.append(lam, weight)]
    signs = _sides(lp, terms, priced)
    lengths = np.diff(terms.indptr)
    terms.data *= signs.repeat(lengths)
    bounds = np.where(signs > 0, lp.row_upper, -lp.row_lower)
    payments = np.column_stack([bounds, -signs[:, None] * priced.toarray()])
    points, own, counts = _own_points(terms)
    for row in np.flatnonzero(counts > 1).tolist():  # high-order interpolation has negative weights
        if program.constraints[row].parent_component() is block.component("proceed"):
            counts[row] = 1
    regular = (
        (counts == 1)
        & (lp.row_lower < lp.row_upper)
        & (lengths + np.diff(priced.indptr) == np.diff(lp.A.indptr))
        & (payments >= 0).all(axis=1)
    )
    moves, loses = lengths > 1, payments[:, 1 : 1 + len(lam)].sum(axis=1) > 0
    usable, keys, found = np.flatnonzero(regular), list(block.rho), {}
    families = [id(program.constraints[row].parent_component()) for row in usable.tolist()]
    for members in _grouped(usable, families).values():
        family = program.constraints[members[0]].parent_component()
        name = family.local_name
        if family.parent_block() is not block and not (moves | loses)[members].any():
            continue  # a cap on ρ from outside the block
        goes_on = _going_on(name, moves[members], payments[members].any(axis=1) & ~loses[members])
        for kind in True, False:
            rows = members[goes_on == kind]
            indices = [program.constraints[row].index() for row in rows]
            labels = _by_index(indices, [keys[point] for point in points[rows]])
            if labels is None:
                labels = _by_content(name, points[rows], payments[rows] / own[rows, None], kind)
            elif name not in ("proceed", "stop"):
                labels = [name if _is_empty(label) else f"{name}[{label}]" for label in labels]
            for label, at in _grouped(rows, [name if _is_empty(x) else x for x in labels]).items():
                if label in found:
                    label = f"{family.name}[{label}]"
                found[label] = Action(
                    label, kind, at, points[at], signs[at], own[at], terms[at], payments[at]
                )
    return list(found.values())


def _own_points(terms: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Each row's ρ with the largest positive coefficient, that coefficient, and how many are."""
    size, positive = terms.shape[0], np.flatnonzero(terms.data > 0)
    positive = positive[np.argsort(terms.data[positive], kind="stable")]  # the largest is set last
    holders = np.searchsorted(terms.indptr, positive, side="right") - 1
    points, own = np.zeros(size, int), np.ones(size)
    points[holders], own[holders] = terms.indices[positive], terms.data[positive]
    return points, own, np.bincount(holders, minlength=size)


def _going_on(family: str, moves: Array, only_costs: Array) -> Array:
    """Which rows of a family go on, given which hold other ρ and which have a cost but no loss."""
    if family == "proceed":
        return np.ones(len(moves), bool)
    if family in _DECISIONS or not moves.any():
        return moves
    return moves | only_costs  # a step may lead off the grid, and then shows only by its cost


def _grouped(rows: Array, labels: list[Any]) -> dict[Any, Array]:
    groups = defaultdict(list)
    for row, label in zip(rows.tolist(), labels, strict=True):
        groups[label].append(row)
    return {label: np.array(group) for label, group in groups.items()}


def _sides(lp: Matrices, terms: sparse.csr_array, priced: sparse.csr_array) -> Array:
    """1 for a row that is read by its upper bound, and −1 by its lower.

    A row with both is read by the side that has an action's form; if both have, by the tighter.
    """
    signs = np.where(np.isfinite(lp.row_upper), 1.0, -1.0)
    ranged = np.flatnonzero(lp.ranged)
    costs = []
    for sign, cost in (1, lp.row_upper[ranged]), (-1, -lp.row_lower[ranged]):
        own, gains = ((sign * part[ranged] > 0).sum(axis=1) for part in (terms, priced))
        costs.append(np.where((own == 1) & (gains == 0) & (cost >= 0), cost, np.inf))
    signs[ranged[costs[1] < costs[0]]] = -1
    return signs


def _is_empty(label: Any) -> bool:
    return isinstance(label, tuple) and not label  # a NumPy number cannot be compared with ()


def _by_index(indices: list[Any], keys: list[Any]) -> list[Any] | None:
    """What is left of each row's index without its point's key, if all begin or end with that."""
    pairs = [
        tuple(part if isinstance(part, tuple) else (part,) for part in pair)
        for pair in zip(indices, keys, strict=True)
    ]
    if all(index[-len(key) :] == key for index, key in pairs):
        rests = [index[: -len(key)] for index, key in pairs]
    elif all(index[: len(key)] == key for index, key in pairs):
        rests = [index[len(key) :] for index, key in pairs]
    else:
        return None
    return [rest[0] if len(rest) == 1 else rest for rest in rests]


def _by_content(family: str, points: Array, payments: Array, goes_on: bool) -> list[Any]:
    """Labels for rows whose indices tell nothing, as in a `ConstraintList`.

    Decisions differ in the constraints that they charge. What still shares a point goes by cost.
    """
    if len(set(points.tolist())) == len(points):
        return [family] * len(points)
    charged = (payments[:, 1:] > 0) & (not goes_on)
    seen: dict[Any, int] = defaultdict(int)
    kinds: list[Any] = [None] * len(points)
    for row in np.lexsort(payments.T[::-1]).tolist():
        pattern = tuple(np.flatnonzero(charged[row]).tolist())
        kinds[row] = pattern, seen[pattern, points[row]]
        seen[pattern, points[row]] += 1
    numbers = {kind: number for number, kind in enumerate(sorted(set(kinds)), 1)}
    return [f"{family} {numbers[kind]}" for kind in kinds]
