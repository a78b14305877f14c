"""Model strings such as "norm(0, 1)". They are parsed and never evaluated."""

import ast
import math
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.models.hypotheses import MAX_HYPOTHESES
from seqopt.models.records import construct

MAX_LENGTH = 100_000
MAX_DEPTH = 12


def parse_process(text: str, names: Mapping[str, float] | None = None) -> Any:
    """`names` gives the values of free parameters, as in "norm(theta, 1)"."""
    if not isinstance(tree := _tree(text), ast.Call):
        raise InputError(f'Cannot read {shown(text)} as a process. Write it like "norm(0, 1)".')
    return _value(tree, names or {}, 0)


def parse_weighted(text: str) -> Any:
    """A list of (weight, process), in which h0, h1, … stand for the hypotheses."""
    if not isinstance(tree := _tree(text), ast.List | ast.Tuple):
        raise InputError(
            f'Cannot read {shown(text)} as a list. Write it like "[(1, h0), (1, norm(0.5, 1))]".'
        )
    return _value(tree, {f"h{i}": f"h{i}" for i in range(MAX_HYPOTHESES)}, 0)


def _tree(text: str) -> ast.expr | None:
    if len(text) > MAX_LENGTH:
        raise InputError(f"A model string may have {MAX_LENGTH:,} characters. Use Python instead.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _value(node: ast.expr, names: Mapping[str, Any], depth: int) -> Any:
    def inner(child: ast.expr) -> Any:
        return _value(child, names, depth + 1)

    if depth > MAX_DEPTH:
        raise InputError(f"A model string may nest {MAX_DEPTH} levels deep. Simplify it.")
    match node:
        case ast.Constant(int() | float() as number) if abs(number) < 1e308:
            return number if abs(number) < 2**53 else float(number)
        case ast.Name(name) if name in names:
            return names[name]
        case ast.Name("inf"):
            return math.inf
        case ast.List(items) | ast.Tuple(items):
            return [inner(item) for item in items]
        case ast.Dict(keys, items):
            labels = [key.value if isinstance(key, ast.Constant) else None for key in keys]
            if all(isinstance(label, str) for label in labels):
                if len(set(labels)) < len(labels):
                    twice = Counter(labels).most_common(1)[0][0]
                    raise InputError(f"The label {shown(twice)} is listed twice. List it once.")
                return dict(zip(labels, map(inner, items), strict=True))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            if isinstance(value := inner(operand), int | float):
                return -value if isinstance(sign, ast.USub) else value
        case ast.BinOp(left, ast.Div(), right):
            top, bottom = inner(left), inner(right)
            if isinstance(top, int | float) and isinstance(bottom, int | float) and bottom:
                return top / bottom
        case ast.Call(ast.Name(name), arguments, keywords) if all(k.arg for k in keywords):
            parameters = {str(k.arg): inner(k.value) for k in keywords}
            if len(parameters) == len(keywords):
                return construct(name, [inner(argument) for argument in arguments], parameters)
    raise InputError(
        f"Cannot read the model string at character {node.col_offset + 1}. It may hold only "
        'numbers, inf, fractions, lists and processes, as in "norm(0, scale=1/2)"; and labels '
        "in quotes, as in \"Categorical({'pass': 0.9, 'fail': 0.1})\"."
    )
