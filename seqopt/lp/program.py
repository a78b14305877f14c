"""A Pyomo model, as it stands, in matrix form. Solvers, files and certificates all start here."""

import math
import threading
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables
from pyomo.repn import generate_standard_repn
from scipy import sparse

from seqopt.base.budget import reported
from seqopt.base.checks import Array, Progress, quiet, shown
from seqopt.base.errors import InputError
from seqopt.lp.matrices import Matrices
from seqopt.lp.memory import collection_paused

_BLOCK_VARIABLES = "lam", "weight", "rho"
_WALKING = threading.Lock()  # all threads share the one visitor of `identify_variables`
_LINEAR_PARTS = {
    pyo.Block, pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix,
    pyo.Constraint, pyo.Objective, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Program:
    """The model's objective is sense·(cost·x + constant). A fixed variable has equal bounds."""

    model: Any
    lp: Matrices
    constant: float
    sense: int
    objective: Any
    constraints: list[Any]
    variables: list[Any]
    columns: dict[int, int]  # by the id of a variable

    def linear(self, expression: Any) -> tuple[Array, float]:
        """An expression's coefficients over the columns, and its constant."""
        variables, values, constant = _terms(expression, "value")
        dense = np.zeros(len(self.variables))
        for variable, value in zip(variables, values, strict=True):
            if id(variable) in self.columns:
                dense[self.columns[id(variable)]] += value
        return dense, constant


class _Columns(dict[int, int]):
    def __init__(self) -> None:
        super().__init__()
        self.variables: list[Any] = []

    def of(self, variables: list[Any]) -> list[int]:
        try:
            return list(map(self.__getitem__, map(id, variables)))
        except KeyError:
            for variable in variables:
                if self.setdefault(id(variable), len(self)) == len(self.variables):
                    self.variables.append(variable)
            return self.of(variables)


def compile_model(model: Any, progress: Progress = quiet) -> Program:
    objective = _objective(model)
    constraints = [
        row
        for row in model.component_data_objects(pyo.Constraint, active=True)
        if row.has_lb() or row.has_ub()
    ]
    columns = _Columns()
    for block in model.block_data_objects(active=True):
        for name in _BLOCK_VARIABLES:  # in order, and even where no row uses them
            columns.of(block_variables(block, name))
    entries, bounds = _read_rows(constraints, columns, progress)
    variables, values, constant = _terms(objective.expr, objective)
    used = columns.of(variables)
    if not columns or not constraints:
        raise InputError("The model has no variables or no constraints. Add a StoppingBlock.")
    sense = 1 if objective.sense == pyo.maximize else -1
    cost = sense * np.bincount(np.array(used, int), values, len(columns))
    A = sparse.csr_array(entries, shape=(len(constraints), len(columns)))
    A.sum_duplicates()
    A.eliminate_zeros()
    limits = np.array([_limits(variable) for variable in columns.variables], float)
    lp = Matrices(cost, A, *np.array(bounds, float).T, *limits.T)
    if not (np.isfinite(A.data).all() and np.isfinite(cost).all()) or np.isnan(bounds).any():
        raise InputError("The model holds a NaN or infinite coefficient. Check its parameters.")
    return Program(
        model, lp, sense * constant, sense, objective, constraints, columns.variables, columns
    )


def block_variables(block: Any, name: str) -> list[Any]:
    """The variables of that name, if the block has a `rho` and so may be a stopping problem."""
    part = block.component(name)
    usable = isinstance(part, pyo.Var) and block.component("rho") is not None
    return list(part.values()) if usable else []


def _read_rows(
    constraints: list[Any], columns: _Columns, progress: Progress
) -> tuple[tuple[Array, Array, Array], list[list[float]]]:
    """The coefficients as compressed rows, and each row's bounds. New variables join `columns`."""
    data, indices, pointers, bounds = array("d"), array("i"), [0], []
    with collection_paused():
        for row in reported(constraints, "Reading the model", len(constraints), progress):
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            variables, values, constant = _terms(body, row)
            data.fromlist(values)
            indices.fromlist(columns.of(variables))
            pointers.append(len(data))
            bounds.append([bound - constant for bound in _bounds(lower, upper)])
    entries = np.frombuffer(data), np.frombuffer(indices, np.intc), np.array(pointers, np.intc)
    return entries, bounds


def _objective(model: Any) -> Any:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError(f"Expected a ConcreteModel, such as build(…) gives, not {shown(model)}.")
    for kind in model.collect_ctypes(active=True) - _LINEAR_PARTS:
        for part in model.component_objects(kind, active=True):
            raise InputError(
                f"{part.name} is a {kind.__name__}, which a linear program cannot hold. "
                "Deactivate it, or transform it into linear constraints."
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(
            f"The model has {len(objectives)} active objectives and needs exactly one, such as "
            "Objective(expr=block.value, sense=maximize)."
        )
    return objectives[0]


def _terms(expression: Any, owner: Any) -> tuple[list[Any], list[float], float]:
    """Variables, coefficients and the constant. Fixed multipliers stay variables."""
    if type(expression) is LinearExpression:
        terms = [term.args for term in expression.args if type(term) is MonomialTermExpression]
        if terms and len(terms) == len(expression.args):
            values, variables = map(list, zip(*terms, strict=True))
            if set(map(type, values)) == {float}:
                return variables, values, 0.0
    try:
        with _WALKING:
            fixed = [
                variable
                for variable in identify_variables(expression)
                if variable.fixed and variable.parent_component().local_name in _BLOCK_VARIABLES
            ]
        for variable in fixed:
            variable.fixed = False
        try:
            form = generate_standard_repn(expression, quadratic=False)
        finally:
            for variable in fixed:
                variable.fixed = True
        if fixed and not form.is_linear():
            form = generate_standard_repn(expression, quadratic=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{owner} uses something that has no value: {error}") from error
    if not form.is_linear():
        raise InputError(f"{owner} is not linear. Make it linear, or deactivate it.")
    return list(form.linear_vars), [float(v) for v in form.linear_coefs], float(form.constant)


def _bounds(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _limits(variable: Any) -> tuple[float, float]:
    lower, upper = _bounds(*variable.bounds)
    if variable.fixed:
        if variable.value is None or not lower <= variable.value <= upper:
            raise InputError(
                f"{variable.name} is fixed at {variable.value}. "
                f"Fix it within its bounds, {lower} to {upper}."
            )
        return variable.value, variable.value
    if not variable.is_continuous():
        raise InputError(
            f"{variable.name} is an integer variable, so the model has no duals to certify. "
            "Fix it or relax it."
        )
    if lower > upper:
        raise InputError(f"{variable.name} has bounds {lower} > {upper}. Correct them.")
    return lower, upper
