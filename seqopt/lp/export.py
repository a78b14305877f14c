"""A model as an .lp or .mps file with readable names."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base.checks import Array, Progress, quiet, reporter
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike, as_path, atomic, writable
from seqopt.lp.contract import BlockView, find_blocks
from seqopt.lp.formats import lp_text, mps_text
from seqopt.lp.matrices import HUGE, Matrices
from seqopt.lp.program import Program, compile_model

# Beginnings that some reader takes for a number or an exponent, and those of the keywords and
# section names of either format, in any reader's dialect.
_RESERVED = re.compile(
    r"[^a-z]|e(\d|e|$)|inf|nan|(min|max|st|s_t|subject|such|to|free|end|bin|gen|int|semi|sos|bound"
    r"|rhs|range|name|rows|columns|obj(sen|name)|marker|lazy|user|pwl|[cq]section|qc?matrix|quadobj"
    r"|indicators|sets|delayedrows|modelcuts|scenarios|refrow)[a-z]*$",
    re.IGNORECASE,
)
_LONGEST_NAME = 80  # with a prefix and a number, still under the 100 characters that CBC allows


def export(lp: Any, path: PathLike, *, progress: Progress = quiet) -> None:
    """Write a linear program to a file that other solvers read. No solver is needed.

    Parameters
    ----------
    lp : Pyomo model
        The linear program, such as one from `build`.
    path : str or Path
        The file. A name that ends in .lp gives the CPLEX LP format, and .mps gives free MPS. An
        MPS file always minimises, so for a model that maximises its optimum has the opposite sign.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> seqopt.export(lp, "test.lp")
    >>> with open("test.lp") as file:
    ...     "test_rho(7)" in file.read()  # the name of lp.test.rho[7]
    True
    """
    suffix = export_path(path).suffix.lower()
    progress = reporter(progress)
    program = compile_model(lp, progress)
    taken = {"objective", "constant_one"}
    columns = [*_names(program.variables, taken), "constant_one"]
    matrices, origins = _with_constant(program).without_huge_bounds().one_sided()
    names = list(_names(program.constraints, taken))
    second = np.diff(origins, prepend=-1) == 0
    rows = [names[row] + (".low" if low else "") for row, low in zip(origins, second, strict=True)]
    matrices = _below_huge(matrices, rows, columns)
    header = _header(program, find_blocks(program), columns, suffix)
    if suffix == ".lp":
        comment, text = "\\", lp_text(matrices, program.sense, rows, columns, progress)
    else:
        comment, text = "*", mps_text(matrices, rows, columns, progress)
    with atomic(path) as file:
        file.writelines(f"{comment} {line}\n" for line in header)
        file.writelines(text)


def export_path(path: PathLike) -> Path:
    if as_path(path).suffix.lower() not in (".lp", ".mps"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .lp or .mps.")
    writable(path)
    return as_path(path)


def _with_constant(program: Program) -> Matrices:
    """Readers disagree on an objective's constant, so a variable fixed at 1 carries it."""
    lp = program.lp
    A = sparse.csr_array((lp.A.data, lp.A.indices, lp.A.indptr), (lp.A.shape[0], len(lp.cost) + 1))
    cost = np.append(lp.cost, program.constant)
    return Matrices(
        cost, A, lp.row_lower, lp.row_upper, np.append(lp.lower, 1), np.append(lp.upper, 1)
    )


def _below_huge(lp: Matrices, rows: list[str], columns: list[str]) -> Matrices:
    """The one-sided LP with no number that a reader would take for infinity.

    A row with large coefficients and a huge bound is divided by a power of two, which is exact.
    """
    if not rows:
        raise InputError(f"No constraint has a bound below {HUGE:g}, so there is no LP to write.")

    def huge(lower: Array, upper: Array) -> Array:
        bounds = np.abs([lower, upper])
        return np.asarray(((bounds >= HUGE) & np.isfinite(bounds)).any(axis=0))

    powers = np.ceil(np.log2(lp.largest_entries())).clip(0)
    factors = np.where(huge(lp.row_lower, lp.row_upper), 0.5**powers, 1)
    A = lp.A.copy()
    A.data *= np.repeat(factors, np.diff(A.indptr))
    lp = replace(lp, A=A, row_lower=lp.row_lower * factors, row_upper=lp.row_upper * factors)
    beyond = np.append(huge(lp.row_lower, lp.row_upper), huge(lp.lower, lp.upper))
    if beyond.any():
        raise InputError(
            f"{[*rows, *columns][beyond.argmax()]} must be {HUGE:g} or more in size, which "
            "solvers read as infinity. Correct its bounds, or use larger units."
        )
    return lp


def _names(components: list[Any], taken: set[str]) -> Iterator[str]:
    """`test.rho[7]` becomes `test_rho(7)`."""
    for number, component in enumerate(components):
        name = component.name.replace("[", "(").replace("]", ")")
        name = re.sub(r"[^A-Za-z0-9_()]", "_", name)[:_LONGEST_NAME]
        if _RESERVED.match(name):
            name = "x_" + name
        if name in taken:
            name += f".{number}"  # no cleaned name has a dot
        taken.add(name)
        yield name


def _header(
    program: Program, views: list[BlockView], columns: list[str], suffix: str
) -> Iterator[str]:
    yield "Written by seqopt" + (": the LP of an optimal sequential test." if views else ".")
    if suffix == ".mps" and program.sense > 0:
        yield "This file minimises the negated objective: the optimum is MINUS the model's."
    else:
        yield "The optimum of this file is the model's."
    if views:
        yield "For a model from seqopt.build, the model's optimum is the mean run length."
    for view in views:
        targets = view.posed.targets
        if view.posed.kernel is not None and len(targets) == 2:
            yield "Targets of {}: alpha={:.12g} beta={:.12g}".format(columns[view.lam[0]], *targets)
        else:
            for column, target in zip(view.lam, targets, strict=True):
                yield f"Target of {columns[column]}: {target:.12g}"
    if placed := [view for view in views if view.posed.coordinates]:
        yield "The grid point of each variable:"
    for view in placed:
        coordinates = view.posed.coordinates
        for point, column in enumerate(view.rho):
            place = " ".join(f"{name}={values[point]:.12g}" for name, values in coordinates.items())
            yield f"{columns[column]} {place}"
