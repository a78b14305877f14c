"""The linear equations of going on with probability `go` at each point.

backward:  x = now + go·(H x)         what is still to come from each point
forward:   y = Hᵀ(leaving + go·y)     how often each point is reached by mass that sets out
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu, spsolve_triangular

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError
from seqopt.stopping.krylov import Krylov

log = logging.getLogger(__name__)

# Takes right-hand sides as columns, and whether to solve the transposed system.
Solve = Callable[[Array, bool], Array]


class EndlessError(AccuracyError):
    """The equations are singular, or nearly."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The test does not end, or runs too long for its equations to be solved: observations "
            "can carry almost no information for a very long time. Design it with a horizon, or "
            "use hypotheses further apart."
        )


class Resolvent(ABC):
    """`tolerance` matters only where the equations are solved by iteration."""

    @abstractmethod
    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        """x and H x, for the columns of `now`."""

    @abstractmethod
    def forward(self, leaving: Array, tolerance: float) -> Array:
        """y."""


class TriangularResolvent(Resolvent):
    """No move leads to an earlier point, so substitution is all that it takes.

    `system` is I − H, with an entry on all of its diagonal. Only the points that go on need it.
    """

    def __init__(self, matrix: sparse.csr_array, system: sparse.csr_array, go: Array) -> None:
        self.matrix, self.go, self.active = matrix, go, np.flatnonzero(go)
        self.system = system[self.active][:, self.active]
        # SciPy 1.15's substitution takes only short indices.
        self.system.indices, self.system.indptr = sparse.safely_cast_index_arrays(self.system)
        diagonal, data = self.system.indptr[:-1], self.system.data
        # Each row is divided by its `go`, and then by its pivot.
        self.pivots = data[diagonal] + (1 / go[self.active] - 1)
        if not self.pivots.all():
            raise EndlessError
        if (self.pivots != 1).any():
            data /= np.repeat(self.pivots, np.diff(self.system.indptr))
        data[diagonal] = 1

    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        values, onward = now.copy(order="F"), np.empty(now.shape, order="F")
        sides, go = np.empty((len(self.active), now.shape[1]), order="F"), self.go[self.active]
        for column, side in zip(values.T, sides.T, strict=True):
            own = column[self.active] / go
            column[self.active] = 0
            side[:] = (own + (self.matrix @ column)[self.active]) / self.pivots
        solved = self._substitute(self.system, sides, lower=False)
        for column, found, ahead in zip(values.T, solved.T, onward.T, strict=True):
            column[self.active] = found
            ahead[:] = self.matrix @ column
        return values, onward

    def forward(self, leaving: Array, tolerance: float) -> Array:
        entering, going = leaving @ self.matrix, np.zeros(len(leaving))
        going[self.active] = self._substitute(self.system.T, entering[self.active], lower=True)
        going[self.active] /= self.pivots
        return entering + going @ self.matrix

    @staticmethod
    def _substitute(system: Any, sides: Array, lower: bool) -> Array:
        spend(tuning.SUBSTITUTION_WORK * system.nnz)
        return spsolve_triangular(
            system, sides, lower=lower, overwrite_A=True, overwrite_b=True, unit_diagonal=True
        )


class Square(Protocol):
    """What the general equations need of an operator; see `Matrix`."""

    size: int
    nonzeros: int
    work: float
    dense: bool
    stiff: bool
    quick_in_single: bool  # a product is much quicker with values in single precision
    position: Array
    balance: Array

    def apply(self, values: Array) -> Array: ...
    def adjoint(self, mass: Array) -> Array: ...
    def rows(self, points: Array) -> Any: ...


class SquareResolvent(Resolvent):
    """The equations among the points that go on: by LU where that is cheaper, else by GMRES."""

    def __init__(self, operator: Square, go: Array, warm: Resolvent | None) -> None:
        self.operator, self.go = operator, go
        self.direct: Solve | None = None
        self.krylov: Krylov | None = None
        if not (isinstance(warm, SquareResolvent) and warm.operator is operator):
            warm = None
        earlier = warm.krylov if warm else None
        self.stiff: bool = warm.stiff if warm else operator.stiff
        iterating = tuning.TYPICAL_ITERATIONS * (
            operator.work + tuning.GMRES_WORK * np.count_nonzero(go) + 10 * tuning.CALL_OVERHEAD
        )
        most = tuning.MAX_FACTOR_WORK if self.stiff else iterating
        if not go.any():
            self.direct = lambda sides, transposed: sides
        elif (earlier and earlier.suits(go)) or not self._factor(most):
            self.krylov = Krylov(operator, go, earlier)

    @cached_property
    def active(self) -> Array:
        """The points that go on, in the order that makes their equations banded."""
        active = np.flatnonzero(self.go)
        return active[np.argsort(self.operator.position[active], kind="stable")]

    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        if (onward := self._iterate(now, False, tolerance)) is not None:
            return (now.T + self.go * onward.T).T, onward
        active, values = self.active, now.copy()
        values[active] = 0
        sides = now[active] + self.go[active, None] * self.operator.apply(values)[active]
        values[active] = self._solve(sides, False)
        return values, self.operator.apply(values)

    def forward(self, leaving: Array, tolerance: float) -> Array:
        if (arrivals := self._iterate(leaving[:, None], True, tolerance)) is not None:
            return arrivals[:, 0]
        entering, reached = self.operator.adjoint(leaving), np.zeros(len(leaving))
        reached[self.active] = self._solve(entering[self.active, None], True)[:, 0]
        return entering + self.operator.adjoint(self.go * reached)

    def _iterate(self, sides: Array, transposed: bool, tolerance: float) -> Array | None:
        """GMRES's answer, or None if the equations are, or now have been, factored."""
        for restarts in tuning.GMRES_RESTARTS:
            if self.krylov is None:
                return None
            found = self.krylov.solve(sides, transposed, tolerance, restarts)
            if found is not None:
                return found
            log.debug("GMRES is slow on %d points; trying LU", len(self.active))
            if self._factor(tuning.MAX_FACTOR_WORK):
                self.krylov, self.stiff = None, True
        return None

    def _solve(self, sides: Array, transposed: bool) -> Array:
        if self.direct is None:
            raise EndlessError
        return self.direct(sides, transposed)

    def _factor(self, most: float) -> bool:
        """Factor the equations if that takes at most `most` work, and say whether it did."""
        operator, active = self.operator, self.active
        count, band = len(active), self._bandwidth()
        dense = count**3 / 3 / tuning.LU_SPEEDUP if count <= tuning.MAX_DENSE else np.inf
        banded = count * band * (band / tuning.BAND_SPEEDUP + tuning.BAND_OVERHEAD)
        banded = banded if 3 * count * band <= tuning.MAX_ENTRIES else np.inf
        thin = (
            operator.nonzeros
            <= tuning.THIN_ROW[int(most >= tuning.MAX_FACTOR_WORK)] * operator.size
        )
        general = tuning.SPARSE_LU_WORK * count if thin else np.inf
        work, method = min((dense, 0), (banded, 1), (general, 2))
        if work > most and not thin:
            return False
        spend(work)
        inner = operator.rows(active)[:, active]
        self.direct = (_dense_lu, _banded_lu, _sparse_lu)[method](self.go[active], inner)
        return True

    def _bandwidth(self) -> int:
        """How far moves reach among the active points, judged from a sample of rows."""
        sample = np.arange(0, len(self.active), 1 + len(self.active) // tuning.BAND_SAMPLE)
        row, column = self.operator.rows(self.active[sample])[:, self.active].nonzero()
        return int(np.abs(column - sample[row]).max(initial=1))


# Each factors the transpose. That is column dominant, so pivoting does not mix large unknowns
# into small ones, and tiny error probabilities keep their relative accuracy.


def _dense_lu(go: Array, inner: Any) -> Solve:
    system = -go[:, None] * (inner.toarray() if sparse.issparse(inner) else inner)
    system[np.diag_indices_from(system)] += 1
    factors, pivots, singular = lapack.dgetrf(system.T, overwrite_a=True)
    if singular:
        raise EndlessError
    return lambda sides, transposed: lapack.dgetrs(factors, pivots, sides, int(not transposed))[0]


def _banded_lu(go: Array, inner: Any) -> Solve:
    system = _identity_minus(go, sparse.csr_array(inner)).tocoo()
    offset = system.col - system.row
    below, above = int(offset.max(initial=0)), -int(offset.min(initial=0))
    band = np.zeros((2 * below + above + 1, len(go)), order="F")
    band[below + above + offset, system.row] = system.data
    factors, pivots, singular = lapack.dgbtrf(band, below, above, overwrite_ab=True)
    if singular:
        raise EndlessError
    return lambda sides, transposed: lapack.dgbtrs(
        factors, below, above, sides, pivots, int(not transposed)
    )[0]


def _sparse_lu(go: Array, inner: Any) -> Solve:
    try:
        factors = splu(_identity_minus(go, sparse.csr_array(inner)).T, diag_pivot_thresh=0)
    except RuntimeError:
        raise EndlessError from None
    spend(factors.nnz**2 / len(go))  # of the fill-in, which cannot be known beforehand
    return lambda sides, transposed: factors.solve(sides, "N" if transposed else "T")


def _identity_minus(go: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    """I − diag(go)·matrix"""
    scaled = matrix.data * np.repeat(go, np.diff(matrix.indptr))
    moves = sparse.csr_array((scaled, matrix.indices, matrix.indptr), matrix.shape)
    return sparse.eye_array(len(go), format="csr") - moves
