"""Transition matrices as operators, so that each is applied and inverted by its structure."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.stopping.linear import Resolvent, SquareResolvent, TriangularResolvent


class TransitionOperator(ABC):
    """H, where H[i, j] is the probability of moving from point i to point j."""

    size: int
    nonzeros: int  # of `to_sparse()`, roughly
    work: float  # of one product
    staged = False  # every move leads to a later stage, so `induct` applies

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """H·values, for a vector or for the columns of an array."""

    @abstractmethod
    def adjoint(self, mass: Array) -> Array:
        """Hᵀ·mass."""

    @abstractmethod
    def to_sparse(self) -> sparse.csr_array:
        """H itself."""

    @abstractmethod
    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        """The equations of going on with probability `go` at each point.

        An iterative solve starts where that of `warm`, for a similar `go`, ended.
        """

    def induct(self, stop: Array, cost: Array) -> Array:
        """The solution of ρ = min(stop, cost + H·ρ), by backward induction."""
        raise NotImplementedError("Only a staged operator has a last stage to start from.")


class Matrix(TransitionOperator):
    """An explicit H. The optional arguments only speed up its equations.

    `position` places the points on a line along which moves are short. Values divided by `balance`
    are of like magnitude. `stages` holds the index at which each stage begins, then the size.
    """

    stiff = False  # set it if runs are so long that iteration would crawl
    quick_in_single = False

    def __init__(
        self,
        matrix: Any,
        position: Array | None = None,
        balance: Array | None = None,
        stages: Array | None = None,
    ) -> None:
        self.size, self.nonzeros = matrix.shape[0], int(matrix.nnz)
        self.position = np.arange(self.size) if position is None else position
        self.balance = np.ones(self.size) if balance is None else balance
        self.staged, self._stages = stages is not None, stages
        cells = self.size**2
        full = self.nonzeros * tuning.DENSE_SPEEDUP + tuning.CALL_OVERHEAD > cells
        self.dense = bool(full and self.size <= tuning.MAX_DENSE and not self.staged)
        self._matrix: Any = matrix.toarray() if self.dense else sparse.csr_array(matrix)
        self.work = cells / tuning.DENSE_SPEEDUP if self.dense else self.nonzeros

    def apply(self, values: Array) -> Array:
        return self._matrix @ values

    def adjoint(self, mass: Array) -> Array:
        return self._transposed @ mass

    def to_sparse(self) -> sparse.csr_array:
        return sparse.csr_array(self._matrix)

    def rows(self, points: Array) -> Any:
        """Some rows of H, dense or sparse."""
        return self._matrix[points]

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        if not self.dense and self._triangle is not None and go.any():
            return TriangularResolvent(self._matrix, self._triangle, go)
        return SquareResolvent(self, go, warm)

    def induct(self, stop: Array, cost: Array) -> Array:
        rho = stop.copy()
        spend(5 * self.nonzeros + tuning.CALL_OVERHEAD * len(self._blocks))
        for points, row, column, mass in reversed(self._blocks):
            onward = np.bincount(row, mass * rho[column], points.stop - points.start)
            np.minimum(stop[points], cost[points] + onward, out=rho[points])
        return rho

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    @cached_property
    def _triangle(self) -> sparse.csr_array | None:
        """I − H with its diagonal first in each row, unless a move leads to an earlier point."""
        matrix = self._matrix
        if (matrix.indices < np.arange(self.size).repeat(np.diff(matrix.indptr))).any():
            return None
        # Twice I, since SciPy would drop the entry of a point that is never left.
        system = 2 * sparse.eye_array(self.size, format="csr") - matrix
        system.sort_indices()
        system.data[system.indptr[:-1]] = 1 - matrix.diagonal()
        return system

    @cached_property
    def _blocks(self) -> list[tuple[slice, Array, Array, Array]]:
        """Each stage's points and entries, cut out once because induction is run many times."""
        entries, ends = self._matrix.tocoo(), self._matrix.indptr
        row, column = entries.row.astype(np.intp), entries.col.astype(np.intp)
        blocks = []
        for first, last in pairwise(np.asarray(self._stages).tolist()):
            part = slice(ends[first], ends[last])
            blocks.append((slice(first, last), row[part] - first, column[part], entries.data[part]))
        return blocks
