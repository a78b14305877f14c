"""LP and free MPS text, kept to what GLPK, CBC, HiGHS, Gurobi and CPLEX read alike.

Both writers take an LP whose rows are one-sided or equations: see `Matrices.one_sided`.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from seqopt.base.budget import reported
from seqopt.base.checks import Progress, quiet
from seqopt.lp.matrices import Matrices

Names = Sequence[str]


def lp_text(
    lp: Matrices, sense: int, rows: Names, columns: Names, progress: Progress
) -> Iterator[str]:
    def terms(indices: list[int], values: list[float]) -> str:
        pairs = zip(values, indices, strict=True)
        return "".join([f" {value:+} {columns[j]}\n" for value, j in pairs]) or f" 0 {columns[0]}\n"

    yield "maximize\n" if sense > 0 else "minimize\n"
    # Readers drop or warn of a column that only the bounds name.
    unused = np.bincount(lp.A.indices, minlength=len(columns)) == 0
    listed = np.flatnonzero((lp.cost != 0) | unused)
    yield " objective:\n" + terms(listed.tolist(), (sense * lp.cost[listed] + 0.0).tolist())
    yield "subject to\n"
    ends = lp.A.indptr.tolist()
    sides = zip(lp.row_lower.tolist(), lp.row_upper.tolist(), strict=True)
    for i, (lower, upper) in enumerate(reported(sides, "Writing", len(rows), progress)):
        part = slice(ends[i], ends[i + 1])
        body = terms(lp.A.indices[part].tolist(), lp.A.data[part].tolist())
        relation = "=" if lower == upper else "<=" if upper < math.inf else ">="
        # At the start of a line, GLPK takes any beginning of a keyword, such as "g", for it.
        yield f" {rows[i]}:\n{body} {relation} {upper if upper < math.inf else lower}\n"
    yield "bounds\n"
    for name, lower, upper in zip(columns, lp.lower.tolist(), lp.upper.tolist(), strict=True):
        if (lower, upper) != (0, math.inf):
            yield f" {lower} <= {name} <= {upper:+}\n"
    yield "end\n"


def mps_text(
    lp: Matrices, rows: Names, columns: Names, progress: Progress = quiet
) -> Iterator[str]:
    """Minimises −cost·x, as the solvers share no way to say "maximise"."""
    yield "NAME seqopt FREE\nROWS\n N objective\n"  # without FREE, CBC misreads some names
    bounds = list(zip(rows, lp.row_lower.tolist(), lp.row_upper.tolist(), strict=True))
    for name, lower, upper in bounds:
        yield f" {'E' if lower == upper else 'L' if upper < math.inf else 'G'} {name}\n"
    yield "COLUMNS\n"
    A = lp.A.tocsc()
    ends = A.indptr.tolist()
    costs = zip(columns, lp.cost.tolist(), strict=True)
    for j, (name, cost) in enumerate(reported(costs, "Writing", len(columns), progress)):
        part = slice(ends[j], ends[j + 1])
        if cost or part.start == part.stop:
            yield f" {name} objective {0.0 - cost}\n"
        entries = zip(A.indices[part].tolist(), A.data[part].tolist(), strict=True)
        yield "".join([f" {name} {rows[i]} {value}\n" for i, value in entries])
    yield "RHS\n"
    for name, lower, upper in bounds:
        if side := upper if upper < math.inf else lower:
            yield f" rhs {name} {side}\n"
    yield "BOUNDS\n"
    for name, lower, upper in zip(columns, lp.lower.tolist(), lp.upper.tolist(), strict=True):
        if lower == upper:
            yield f" FX bound {name} {lower}\n"
        elif (lower, upper) == (-math.inf, math.inf):
            yield f" FR bound {name}\n"
        else:
            if lower:
                yield f" LO bound {name} {lower}\n" if lower > -math.inf else f" MI bound {name}\n"
            if upper < math.inf:
                yield f" UP bound {name} {upper}\n"
    yield "ENDATA\n"
