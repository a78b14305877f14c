"""Our own check of a solver's answer. Three of four solvers have called a wrong one optimal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.lp.contract import BlockView, find_blocks
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program, compile_model
from seqopt.lp.scaling import objective_size, step_worths

TOLERANCE = 2e-7
# A bound this many times a value's size away counts as none: an answer that is optimal without it
# is optimal with it, while rounding in a dual, times such a distance, would feign a gap.
_OUT_OF_REACH = 1e6
_AT_BOUND = 1e-6  # a variable this near to a bound, for its size, has reached it


@dataclass(frozen=True)
class Certificate:
    """How far a linear program's answer is from optimal, by seqopt's own check.

    Each figure is relative. An answer is optimal if all three vanish; one alone proves nothing.

    Attributes
    ----------
    primal_residual : float
        How far the variables' values break the constraints.
    dual_residual : float
        How far the duals, which are the constraints' prices, break their own conditions.
    gap : float
        The difference between the objective and the bound that the duals give.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> certificate = seqopt.solve(lp).certificate
    >>> certificate.passed, certificate.gap < 1e-6
    (True, True)
    """

    primal_residual: float
    dual_residual: float
    gap: float

    @property
    def worst(self) -> float:
        """The largest of the three figures, or infinity if one is NaN."""
        worst = np.max([self.primal_residual, self.dual_residual, self.gap])
        return float(np.nan_to_num(worst, nan=np.inf))

    @property
    def passed(self) -> bool:
        """Whether all three figures are at most 2e-7."""
        return self.worst <= TOLERANCE

    def __str__(self) -> str:
        return (
            f"primal residual {self.primal_residual:.1e}, "
            f"dual residual {self.dual_residual:.1e}, gap {self.gap:.1e}"
        )


def certify(lp: Any) -> Certificate:
    """Check the values and duals that a model holds now, whichever solver put them there.

    Parameters
    ----------
    lp : Pyomo model
        A solved linear program, with its duals in a suffix named `dual`.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> solution = seqopt.solve(lp)
    >>> seqopt.certify(lp).passed
    True
    >>> lp.test.lam[0].value *= 2  # spoil the answer
    >>> seqopt.certify(lp).passed
    False
    """
    program = compile_model(lp)
    x = np.array([variable.value for variable in program.variables], dtype=float)
    if np.isnan(x).all() or not getattr(lp, "dual", None):
        raise InputError(
            "The model holds no values or no duals. Solve it with a dual suffix first."
        )
    y = program.sense * np.array([lp.dual.get(row, 0.0) for row in program.constraints])
    return check_program(program, find_blocks(program), np.nan_to_num(x), y)


def check_program(program: Program, views: list[BlockView], x: Array, y: Array) -> Certificate:
    lp = program.lp
    sizes, priced = np.ones(len(x)), np.zeros(len(x))
    whole = max(abs(lp.cost @ x), objective_size(program, views))
    row_scales, scales = np.full(len(y), whole), np.full(len(x), whole)
    for view, worth in zip(views, step_worths(program, views), strict=True):
        columns = np.append(view.rho, view.lam)
        sizes[columns], priced[columns] = _sizes(view.posed)
        if worth:  # a block is judged by its own part of the objective, however small that is
            own = worth * max(abs(_value_in_steps(view, x)), 1)
            row_scales[view.rows[view.rows >= 0]] = scales[columns] = own
    sizes = np.maximum(sizes, np.abs(x))
    return _certificate(
        (lp.A @ x, lp.row_lower, lp.row_upper, y / row_scales, abs(lp.A) @ sizes + 1e-300, None),
        (x, lp.lower, lp.upper, (lp.cost - lp.A.T @ y) / scales, sizes, np.maximum(sizes, priced)),
    )


def _value_in_steps(view: BlockView, x: Array) -> float:
    return view.posed.value(x[view.lam], x[view.rho]) / view.posed.problem.unit_cost


def check_posed(posed: Posed, lam: Array, rho: Array, visits: Array) -> Certificate:
    """The same check on a problem without candidates, without writing out its matrix."""
    problem, x = posed.problem, np.append(rho, lam)
    sizes, priced = _sizes(posed)
    sizes = np.maximum(sizes, np.abs(x))
    own, allowed = sizes[: len(rho)], problem.allowed
    rows, upper = rho - problem.costs(lam, rho), problem.payments[..., 0]
    row_sizes = own + problem.costs(lam, own) - upper
    reduced, excess = -posed.surplus(visits), posed.losses(visits) - posed.targets
    scale = max(abs(posed.value(lam, rho)), problem.unit_cost)
    return _certificate(
        (rows[allowed], -np.inf, 0.0, visits[allowed] / scale, row_sizes[allowed], None),
        (x, 0.0, np.inf, np.append(reduced, excess) / scale, sizes, np.maximum(sizes, priced)),
    )


def _sizes(posed: Posed) -> tuple[Array, Array]:
    """For ρ and then λ: their least sizes, and those that their reduced costs are judged by.

    The duals' losses must match small targets in relative terms.
    """
    rho, unit = np.sqrt(np.maximum(posed.units, 1)), posed.problem.unit_cost
    prices = 1 / posed.target_sizes
    return unit * np.append(rho, 1 / posed.loss_sizes), unit * np.append(rho, prices)


def _certificate(*groups: tuple[Any, ...]) -> Certificate:
    """Rows and columns obey one law: a dual may push only against a bound that is reached.

    A group is the values, their two bounds, their duals as shares of the objective, and their
    sizes; then None for rows, and for columns the sizes by which reduced costs are judged.
    """
    primal, dual, gap = [0.0], [0.0], 0.0
    for values, lower, upper, duals, sizes, priced in groups:
        primal.append(np.max(np.maximum(lower - values, values - upper) / sizes))
        distance = np.abs(np.where(duals > 0, upper, lower) - values)
        open_ended = distance > _OUT_OF_REACH * sizes
        wrong = open_ended if priced is None else distance > _AT_BOUND * sizes
        dual.append(np.max(np.abs(duals) * wrong * (sizes if priced is None else priced)))
        gap += np.abs(duals) @ np.where(open_ended, 0, distance)
    return Certificate(float(np.max(primal)), float(np.max(dual)), float(gap))
