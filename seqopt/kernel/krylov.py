"""GMRES for x = b + go·(H x) and its transpose, where a factorisation would fill in.

One step of H smooths, so what converges slowly is smooth. The same equations on a few hundred
groups of neighbouring points remove that part, and serve as the preconditioner.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from seqopt.base.checks import Array
from seqopt.kernel.effort import spend


class Krylov:
    """`rows` are H's rows at `points`. It stays useful while `go` changes a little.

    `fine` makes more groups, which a long test repays.
    """

    def __init__(
        self, rows: sparse.csr_array, points: Array, go: Array, llr: Array, fine: bool
    ) -> None:
        self.rows, self.points, self.inner, self.fine = rows, points, rows[:, points], fine
        side = 40 if fine else int(np.clip(self.inner.nnz**0.25 / 2.6, 5, 15))
        # Points come in layers, so a run of indices is a run of neighbouring states.
        cells = _bins(llr[points], 3 * side) * side + _bins(points, side)
        self.group = np.unique(cells, return_inverse=True)[1]
        self.sizes = np.bincount(self.group)
        count = len(self.sizes)
        self.members = sparse.csr_array(
            (np.ones(len(points)), (self.group, np.arange(len(points))))
        )
        grouped = sparse.csr_array(
            (self.inner.data, self.group.astype(np.int32)[self.inner.indices], self.inner.indptr),
            shape=(len(points), count),
        )
        coarse = (
            sparse.diags_array(1 / self.sizes) @ self.members @ sparse.diags_array(go) @ grouped
        )
        system = (1 + 1e-9) * sparse.eye_array(count) - coarse
        self.factors = splu(system.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
        spend(10 * self.rows.nnz + self.factors.nnz**2 / count / 8)

    def solve(
        self,
        go: Array,
        b: Array,
        transposed: bool,
        scale: Array,
        guess: Array | None,
        tolerance: float,
        rounds: int,
    ) -> Array | None:
        """All columns of `b` at once, in units of `scale`. None if `rounds` restarts do not do."""
        norms = np.linalg.norm(b / scale, axis=0)
        scale = scale * np.where(norms > 0, norms, 1)
        flipped, weights, sizes = self.inner.T, go[:, None], self.sizes[:, None]

        def apply(vector: Array) -> Array:
            spend(b.shape[1] * (self.inner.nnz + self.factors.nnz + 150 * len(b)))
            x = vector.reshape(b.shape) * scale
            moved = flipped @ (weights * x) if transposed else weights * (self.inner @ x)
            return vector - (moved / scale).ravel()

        def precondition(vector: Array) -> Array:
            sums = self.members @ (vector.reshape(b.shape) * scale)
            if transposed:
                more = (self.factors.solve(sums, "T") - sums) / sizes
            else:
                more = self.factors.solve(sums / sizes) - sums / sizes
            return vector + (more[self.group] / scale).ravel()

        # Preconditioned on the right, so that the residual that GMRES sees is the true one.
        operator = LinearOperator((b.size, b.size), lambda v: apply(precondition(v)), dtype=float)
        target = (b / scale).ravel()
        x = np.zeros(b.size) if guess is None else (guess / scale).ravel()
        residual = target if guess is None else target - apply(x)
        # Rounding leaves a residual in proportion to the solution, which a long test makes large.
        enough = max(tolerance * np.linalg.norm(target), 1e-14 * np.linalg.norm(x), 1e-300)
        step, failed = gmres(operator, residual, rtol=0, atol=enough, restart=50, maxiter=rounds)
        return None if failed else (x + precondition(step)).reshape(b.shape) * scale


def _bins(values: Array, count: int) -> Array:
    rank = np.unique(values, return_inverse=True)[1]
    return rank * count // (rank.max() + 1)
