"""Our own check of a solver's answer. Three of four solvers have called a wrong one optimal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.lp.contract import BlockView, find_blocks
from seqopt.lp.program import Program, compile_model

TOLERANCE = 2e-7
# A bound this many times a value's size away counts as none: an answer that is optimal without it
# is optimal with it, while rounding in a dual, times such a distance, would feign a gap.
_OUT_OF_REACH = 1e6


@dataclass(frozen=True)
class Certificate:
    """Relative residuals. An answer is optimal if all three vanish; one alone proves nothing."""

    primal_residual: float
    dual_residual: float
    gap: float

    @property
    def worst(self) -> float:
        worst = np.max([self.primal_residual, self.dual_residual, self.gap])
        return float(np.nan_to_num(worst, nan=np.inf))

    @property
    def passed(self) -> bool:
        return self.worst <= TOLERANCE

    def __str__(self) -> str:
        return (
            f"primal residual {self.primal_residual:.1e}, "
            f"dual residual {self.dual_residual:.1e}, gap {self.gap:.1e}"
        )


def certify(lp: Any) -> Certificate:
    """Check the values and duals that a model holds now, whichever solver put them there."""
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
    sizes, priced = np.ones(len(x)), np.ones(len(x))
    for view in views:
        sizes[view.rho] = _sizes(view.kernel)
        priced[view.lam] = _prices(view.targets)
    sizes = np.maximum(sizes, np.abs(x))
    return _certificate(
        lp.cost @ x + program.constant,
        (lp.A @ x, lp.row_lower, lp.row_upper, y, abs(lp.A) @ sizes + 1e-300, None),
        (x, lp.lower, lp.upper, lp.cost - lp.A.T @ y, sizes, np.maximum(sizes, priced)),
    )


def check_kernel(
    kernel: Kernel, start: Array, targets: Array, lam: Array, rho: Array, duals: Array
) -> Certificate:
    """The same check on the kernel's LP, without writing out its matrix."""
    stay = kernel.must_stop
    sizes = np.maximum(_sizes(kernel), np.abs(rho))
    stop0, stop1 = lam[0] * kernel.z0, lam[1] * kernel.z1
    activity = [np.where(stay, 0, rho - kernel.apply(rho)), rho - stop0, rho - stop1]
    row_sizes = [sizes + kernel.apply(sizes), sizes + stop0, sizes + stop1]
    upper = np.repeat([1.0, 0, 0], len(rho))
    go = np.where(stay, 0, duals[0])
    reduced = start + kernel.adjoint(go) - go - duals[1] - duals[2]
    errors = np.array([duals[1] @ kernel.z0, duals[2] @ kernel.z1])
    x, sizes = np.append(rho, lam), np.append(sizes, np.maximum(lam, 1))
    priced = np.maximum(sizes, np.append(np.ones(len(rho)), _prices(targets)))
    return _certificate(
        1 + start @ rho - targets @ lam,
        (np.ravel(activity), -np.inf, upper, duals.ravel(), np.ravel(row_sizes), None),
        (x, 0.0, np.inf, np.append(reduced, errors - targets), sizes, priced),
    )


def _sizes(kernel: Kernel) -> Array:
    return np.sqrt(np.maximum(kernel.units, 1))


def _prices(targets: Array) -> Array:
    """The duals' error rates must match small targets in relative terms."""
    return 1 / np.where(targets > 0, targets, 1)


def _certificate(objective: float, *groups: tuple[Any, ...]) -> Certificate:
    """Rows and columns obey one law: a dual may push only against a bound that is reached."""
    primal, dual, gap = [0.0], [0.0], 0.0
    for values, lower, upper, duals, sizes, priced in groups:
        primal.append(np.max(np.maximum(lower - values, values - upper) / sizes))
        distance = np.abs(np.where(duals > 0, upper, lower) - values)
        open_ended = distance > _OUT_OF_REACH * sizes
        wrong = open_ended if priced is None else distance > 1e-6 * sizes
        dual.append(np.max(np.abs(duals) * wrong * (sizes if priced is None else priced)))
        gap += np.abs(duals) @ np.where(open_ended, 0, distance)
    scale = max(abs(objective), 1)
    return Certificate(float(np.max(primal)), float(np.max(dual) / scale), float(gap / scale))
