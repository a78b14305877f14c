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
    written, outer, collected = way.own.copy(), way.own.copy(), np.zeros(len(way.own), bool)
    for at, (row, point, sign) in enumerate(zip(way.rows, way.points, way.signs, strict=True)):
        body = program.constraints[row].to_bounded_expression()[1]
        for size, factor in _occurrences(body, program.variables[rho[point]], sign, None):
            if size > 0:
                written[at], outer[at] = max(size, way.own[at]), abs(factor or size)
                collected[at] = not _same(outer[at], size)
                break
    costs = way.payments[:, 0]
    # Whoever wrote one H_ii·ρ_i as a term of its own has collected none.
    if not collected.any() or not _same(written, way.own) or _same(costs, way.own):
        return written, True
    # Either no step stays put, or the rows are not scaled. Costs that people choose are round.
    readings = [k for k in (way.own, outer) if (k >= way.own).all() and _round(costs / k)]
    if readings:
        return max(readings, key=lambda k: np.isclose(costs, k).any()), _same(costs, outer)
    if (costs >= way.own * (1 - tuning.SAME_COEFFICIENT)).all():
        return costs, False
    return (outer if (outer >= way.own).all() else way.own), False


def _occurrences(
    node: Any, variable: Any, factor: float, around: float | None
) -> Iterator[tuple[float, float | None]]:
    """The coefficient of each mention of `variable`, and the factor on the sum of variables that
    holds it, if one does."""
    if node is variable:
        yield factor, around
    elif isinstance(node, SumExpression):
        shared = sum(not is_fixed(term) for term in node.args[:3]) > 1 and all(
            not isinstance(term, NegationExpression) for term in node.args[:3]
        )
        for term in node.args:
            yield from _occurrences(term, variable, factor, factor if shared else around)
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


def _same(these: Any, those: Any) -> bool:
    return bool(np.all(abs(these - those) <= tuning.SAME_COEFFICIENT * abs(those)))


def _round(costs: Array) -> bool:
    return _same(np.array([float(f"{cost:.{tuning.ROUND_DIGITS}g}") for cost in costs]), costs)
