"""Finding test blocks in a model by their component names, and reading the kernel from their rows.

Only the rows count, so a block written by hand or changed afterwards is read like any other.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.lp.program import Program

ROWS = ("proceed", "accept_h1", "accept_h0")  # in the order of a policy's actions
NAMES = ("rho", "lam", *ROWS, "value")


@dataclass(frozen=True, eq=False)
class BlockView:
    name: str
    kernel: Kernel
    targets: Array
    constant: float  # of `value`: 1, or 0 in the paper's form
    rho: Array  # columns
    lam: Array
    rows: Array  # [action, point], or −1 where there is none
    factors: Array  # turn those rows' duals into the duals of the contract's form
    value: Array  # coefficients over all columns
    changes: list[str]  # whatever makes this more than the kernel's LP in ρ


def find_blocks(program: Program) -> list[BlockView]:
    numbers = {id(row): number for number, row in enumerate(program.constraints)}
    views = []
    for block in program.model.block_data_objects(active=True):
        missing = [name for name in NAMES if block.component(name) is None]
        if not missing:
            views.append(_view(program, block, numbers))
        elif len(missing) <= 2:
            raise InputError(
                f"The block {block.name} lacks {' and '.join(missing)}. A test block has the "
                f"components {', '.join(NAMES)}."
            )
    return views


def _view(program: Program, block: Any, numbers: dict[int, int]) -> BlockView:
    lp = program.lp
    variables = isinstance(block.rho, pyo.Var) and isinstance(block.lam, pyo.Var)
    if not variables or not len(block.rho) or set(block.lam) != {0, 1}:
        raise InputError(f"In {block.name}, rho must be an indexed Var, and lam a Var over [0, 1].")
    keys = list(block.rho)
    rho = np.array([program.columns[id(block.rho[key])] for key in keys])
    lam = np.array([program.columns[id(block.lam[i])] for i in (0, 1)])
    rows = np.array([
        [numbers.get(id(part[key]), -1) if key in part else -1 for key in keys]
        for part in map(block.component, ROWS)
    ])  # fmt: skip
    present = rows >= 0
    sign = np.where(np.isfinite(lp.row_upper[rows]), 1.0, -1.0)
    bound = np.where(sign > 0, lp.row_upper[rows], -lp.row_lower[rows])
    regular = np.isinf(lp.row_upper[rows]) | np.isinf(lp.row_lower[rows])
    lengths, factors, z = np.diff(lp.A.indptr)[rows], np.zeros(rows.shape), []

    regular[0] &= bound[0] > 0
    factors[0] = sign[0] * np.where(bound[0] > 0, bound[0], 1) * present[0]
    proceed = lp.A[rows[0]][:, rho]
    regular[0] &= np.diff(proceed.indptr) == lengths[0]
    inverse = np.divide(1, factors[0], out=np.zeros(len(keys)), where=present[0])
    H = sparse.csr_array(sparse.eye_array(len(keys)) - sparse.diags_array(inverse) @ proceed)
    H.data[np.abs(H.data) < 1e-15] *= H.data[np.abs(H.data) < 1e-15] > 0  # rounding of 1 − H_ii
    regular[0, np.searchsorted(H.indptr, np.flatnonzero(H.data < 0), side="right") - 1] = False

    for action in 1, 2:
        own = _entries(lp.A, rows[action], rho) * sign[action]
        price = -_entries(lp.A, rows[action], np.full(len(keys), lam[action - 1])) * sign[action]
        regular[action] &= (own > 0) & (price >= 0) & (bound[action] == 0)
        regular[action] &= lengths[action] == 1 + (price != 0)
        own = np.where(own > 0, own, 1)
        factors[action] = sign[action] * own * present[action]
        z.append(np.where(present[action], np.maximum(price, 0) / own, 1))

    value, constant = program.linear(block.value.expr)
    kernel = Kernel.spelled(H, z[0], z[1], value[rho], like=getattr(block, "kernel", None))

    changes = [program.constraints[row].name for row in rows[present & ~regular][:3]]
    changes += [
        f"the missing row {block.component(ROWS[action + 1]).name}[{keys[point]}]"
        for action, point in np.argwhere(~present[1:])[:3]
    ]
    others = np.setdiff1d(np.arange(len(program.constraints)), rows)
    touching = others[np.diff(lp.A[others][:, rho].indptr) > 0] if len(others) else others
    changes += [program.constraints[row].name for row in touching[:3]]
    bounded = rho[(lp.lower[rho] > 0) | np.isfinite(lp.upper[rho])]
    changes += [f"the bound on {program.variables[column].name}" for column in bounded[:3]]
    name = "model" if block is program.model else block.name
    return BlockView(name, kernel, -value[lam], constant, rho, lam, rows, factors, value, changes)


def _entries(A: sparse.csr_array, rows: Array, columns: Array) -> Array:
    return np.asarray(A[rows, columns]).ravel()


def column_sizes(program: Program, views: list[BlockView], power: float) -> Array:
    """Units for the variables, in which a solver's absolute tolerances mean the same everywhere.

    At `power` 0 each ρ is of order 1 but the duals span as many orders as the targets have, and
    at 1 it is the reverse. One half shares the burden.
    """
    sizes = np.ones(len(program.variables))
    for view in views:
        kernel = view.kernel
        sizes[view.rho] = units = np.maximum(kernel.units, 1) ** power
        for column, z, target, side in zip(
            view.lam, (kernel.z0, kernel.z1), view.targets, (-1, 1), strict=True
        ):
            if target > 0 and (z > 0).any():
                # λ·z is as large as ρ near the threshold.
                distance = np.where(z > 0, np.abs(kernel.llr - side * np.log(target)), np.inf)
                near = (distance <= distance.min() + 0.5) & (z > 0)
                sizes[column] = np.clip(np.median(units[near] / z[near]), 1, max(1 / target, 1))
    return sizes
