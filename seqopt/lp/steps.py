"""How much of a row is one step.

Once its terms are collected, k·ρ_i ≤ k·c + k·Σ H_ij·ρ_j does not tell k: a step that costs 3 has
the row of a step that costs 1 and stays put two times in three. Costs, losses and thresholds are
the same either way, but the number of steps is not. So k is read from the row as it was written.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import is_fixed

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.lp.actions import Action
from seqopt.lp.program import Program


def step_sizes(
    program: Program, way: Action, rho: Array, stays: Array | None
) -> tuple[Array, bool]:
    """Each row's k, and whether that is certain. `stays` is H_ii at each point, if it is known."""
    if stays is not None:
        return way.own / (1 - stays[way.points]), True
    bodies = [program.constraints[row].to_bounded_expression()[1] for row in way.rows]
    own, written, costs = way.own, way.own.copy(), way.payments[:, 0]
    by_differences = False  # as in Σ_j H_ij·(ρ_i − ρ_j), where k comes in parts
    for at, (body, point, sign) in enumerate(zip(bodies, way.points, way.signs, strict=True)):
        mentions = _occurrences(body, program.variables[rho[point]], sign, 1.0)
        parts = [size for size, _ in mentions if size > 0]
        written[at] = max(sum(parts), own[at])
        by_differences |= len(parts) > 1
    # Whoever wrote one H_ii·ρ_i as a term of its own has collected none.
    if not _same(written, own) or _same(own, 1.0) or _same(own, costs):
        return written, True
    outer = np.ones(len(own))  # the factor that stands before H·ρ
    if by_differences:  # each has its own factor, so only a row that was not scaled is clear
        return _likeliest_sizes(own, outer, costs)[0], _same(costs, 1.0) and _covers(outer, own)
    for at, body in enumerate(bodies):
        points = way.terms.indices[way.terms.indptr[at] : way.terms.indptr[at + 1]]
        other = next((point for point in points if point != way.points[at]), way.points[at])
        mentions = _occurrences(body, program.variables[rho[other]], 1.0, 1.0)
        outer[at] = abs(next(mentions, (0, 1.0))[1]) or 1.0
    return _likeliest_sizes(own, outer, costs)


def _likeliest_sizes(own: Array, outer: Array, costs: Array) -> tuple[Array, bool]:
    """k is `own` if no step stays put, `outer` if the terms were collected, and `costs` if they
    were also multiplied out and a step costs 1. Numbers that people choose are round."""

    if _same(outer, own) or (_covers(outer, own) and _same(outer, costs)):
        return outer, True
    collected = _covers(outer, own) and _round(costs / outer)
    if _round(costs / own):
        return own, not collected
    if _round(own):
        return own, False
    guesses = [sizes for sizes in (outer, costs) if _covers(sizes, own)] or [own]
    return min(guesses, key=np.median), False  # the one by which a step least often stays put


def _occurrences(
    node: Any, variable: Any, factor: float, around: float
) -> Iterator[tuple[float, float]]:
    """The coefficient of each mention of `variable`, and the factor on the sum that holds it."""
    if node is variable:
        yield factor, around
    elif isinstance(node, SumExpression):
        for term in node.args:
            yield from _occurrences(term, variable, factor, factor)
    elif isinstance(node, NegationExpression):
        yield from _occurrences(node.args[0], variable, -factor, around)
    elif isinstance(node, DivisionExpression):
        yield from _occurrences(node.args[0], variable, factor / pyo.value(node.args[1]), around)
    elif isinstance(node, ProductExpression):
        left, right = node.args
        number, rest = (left, right) if left is not variable and is_fixed(left) else (right, left)
        if is_fixed(number) and (rest is variable or not is_fixed(rest)):
            yield from _occurrences(rest, variable, factor * pyo.value(number), around)
    elif getattr(node, "is_named_expression_type", bool)():
        yield from _occurrences(node.expr, variable, factor, around)


def _covers(sizes: Array, own: Array) -> bool:
    """Whether these can be k, of which `own` is the part that does not stay put."""
    return bool((sizes >= own * (1 - tuning.SAME_COEFFICIENT)).all())


def _same(these: Any, those: Any) -> bool:
    return bool(np.all(abs(these - those) <= tuning.SAME_COEFFICIENT * abs(those)))


def _round(costs: Array) -> bool:
    return _same(np.array([float(f"{cost:.{tuning.ROUND_DIGITS}g}") for cost in costs]), costs)
