"""The linear equations of a policy that goes on with probability `go` at each point.

backward: x = b + go·(H x), for what is still to come from a point.
forward:  y = b + Hᵀ(go·y), for how often a point is reached.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError
from seqopt.kernel.effort import spend
from seqopt.kernel.krylov import Krylov

TOLERANCE = 1e-11
_MAX_FACTOR_WORK = 3e9


class EndlessError(AccuracyError):
    def __init__(self) -> None:
        super().__init__(
            "The test does not end, or takes too long to compute: the process can stay where "
            "observations carry almost no information. Design it with a horizon."
        )


class Square:
    """A square H, and what is known about how to solve with it."""

    def __init__(self, matrix: sparse.csr_array, llr: Array) -> None:
        self.matrix, self.llr = matrix, llr
        size = matrix.shape[0]
        full = size <= 300 or (size <= 2500 and matrix.nnz > 0.15 * size**2)
        self.dense = matrix.toarray() if full else None
        self.operator: Any = matrix if self.dense is None else self.dense
        self.stiff = False  # iteration has proved slow

    @cached_property
    def triangular(self) -> bool:
        rows = np.flatnonzero(np.diff(self.matrix.indptr))
        starts = self.matrix.indptr[rows]
        # A look at each row's first entry settles most cases without a full pass.
        if not (self.matrix.indices[starts] >= rows).all():
            return False
        return not len(rows) or all(np.minimum.reduceat(self.matrix.indices, starts) >= rows)

    def factor_work(self, active: Array) -> float:
        """Roughly the multiplications in an LU factorisation, with points ordered by LLR."""
        rank = np.full(len(self.llr), -1)
        rank[active[np.argsort(self.llr[active], kind="stable")]] = np.arange(len(active))
        width, pointers = 1, self.matrix.indptr
        for row in active[:: 1 + len(active) // 24]:
            reached = rank[self.matrix.indices[pointers[row] : pointers[row + 1]]]
            width = max(width, np.abs(reached[reached >= 0] - rank[row]).max(initial=0))
        return len(active) * float(width) ** 2


class Equations:
    """`units` give each unknown's size, so that iteration is accurate for the small ones too."""

    def __init__(self, square: Square, go: Array, units: Array, last: "Equations | None") -> None:
        self.square, self.units = square, units
        self.active: Array = np.flatnonzero(go)
        self.direct: Callable[[Array, bool], Array] | None = None
        self.krylov: Krylov | None = last.krylov if last and len(self.active) else None
        if self.krylov is not None:
            # Copying rows is dear, so take some to spare and keep them while they suffice.
            held = self.krylov.points
            covered = np.count_nonzero(go[held]) == len(self.active)
            if not covered or len(held) > 1.2 * len(self.active):
                held = np.flatnonzero(go + np.roll(go, 1) + np.roll(go, -1))
                self.krylov = Krylov(square.matrix[held], held, go[held], square.llr, square.stiff)
            self.active, self.go = held, go[held]
            self.rows: Any = self.krylov.rows
            return
        self.go = go[self.active]
        self.rows = square.operator[self.active]
        if not len(self.active):
            self.direct = lambda b, transposed: b
        elif square.dense is not None or len(self.active) <= 400:
            self._factor_dense()
        elif square.triangular:
            self._factor_sparse(np.arange(len(self.active)), "NATURAL")
        elif square.stiff or square.factor_work(self.active) < 300 * self.rows.nnz:
            self._factor_banded()
        if self.direct is None:
            self.krylov = Krylov(self.rows, self.active, self.go, square.llr, square.stiff)

    def backward(self, b: Array, guess: Array | None, tolerance: float) -> Array:
        """`b` has three columns: run length, and two error terms with a column of `units` each."""
        x, active = b.copy(), self.active
        x[active] = 0
        known = b[active] + self.go[:, None] * (self.rows @ x)
        scale = np.column_stack([np.ones(len(active)), self.units[active]])
        start = None if guess is None else guess[active]
        x[active] = self._solve(known, False, scale, start, tolerance)
        return x

    def forward(self, b: Array, guess: Array | None, tolerance: float) -> Array:
        active = self.active
        scale = 1 / (1 + self.units[active].sum(axis=1, keepdims=True))
        start = None if guess is None else guess[active, None]
        reached = self._solve(b[active, None], True, scale, start, tolerance)[:, 0]
        return b + self.rows.T @ (self.go * reached)

    def _factor_dense(self) -> None:
        spend(len(self.active) ** 3 / 30)
        inner = self.rows[:, self.active]
        system = -self.go[:, None] * (inner.toarray() if sparse.issparse(inner) else inner)
        system[np.diag_indices_from(system)] += 1
        # The transpose is column dominant, so no pivoting mixes large unknowns into small ones.
        factors, pivots, singular = linalg.lapack.dgetrf(system.T, overwrite_a=True)
        if singular:
            raise EndlessError
        self.direct = lambda b, transposed: linalg.lu_solve(
            (factors, pivots), b, trans=int(not transposed), check_finite=False
        )

    def _factor_banded(self) -> None:
        work = self.square.factor_work(self.active)
        thin = self.rows.nnz < 20 * len(self.active)  # a reordering then saves most of the work
        if work < _MAX_FACTOR_WORK * (30 if thin else 1):
            order = np.argsort(self.square.llr[self.active], kind="stable")
            self._factor_sparse(order, "COLAMD" if thin else "NATURAL")

    def _factor_sparse(self, order: Array, ordering: str) -> None:
        inner = self.rows[order][:, self.active[order]]
        inner.data *= -np.repeat(self.go[order], np.diff(inner.indptr))
        system = (inner + sparse.eye_array(len(order), format="csr")).T
        try:
            factors = splu(system, permc_spec=ordering, diag_pivot_thresh=0, relax=1, panel_size=4)
        except RuntimeError:
            raise EndlessError from None
        spend(100 * factors.nnz + 500 * len(order) + factors.nnz**2 / len(order) / 4)

        def solve(b: Array, transposed: bool) -> Array:
            x = np.empty_like(b)
            x[order] = factors.solve(b[order], "N" if transposed else "T")
            return x

        self.direct = solve

    def _solve(
        self, b: Array, transposed: bool, scale: Array, guess: Array | None, tolerance: float
    ) -> Array:
        for rounds in 2, 20:
            if self.krylov is None:
                break
            x = self.krylov.solve(self.go, b, transposed, scale, guess, tolerance, rounds)
            if x is not None:
                return x
            self.square.stiff = True
            self._factor_banded()
            if self.direct is not None:
                self.krylov = None
            elif not self.krylov.fine:
                self.krylov = Krylov(self.rows, self.active, self.go, self.square.llr, True)
        if self.direct is None:
            raise EndlessError
        return self.direct(b, transposed)
