"""GMRES for x = b + go·(H x) and its transpose, where a factorisation would fill in.

A step of H smooths, so what converges slowly is smooth. The same equations on a few hundred groups
of neighbouring points remove that part, and serve as the preconditioner.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array


class Krylov:
    """The iteration for one `linear.Square` operator and one `go`."""

    def __init__(self, operator: Any, go: Array) -> None:
        self.operator, self.active = operator, np.flatnonzero(go)
        self.go = go[self.active, None]
        # Points come in layers, so a run of indices is a run of neighbouring layers.
        along, across = tuning.COARSE_GROUPS
        cells = _bins(operator.position[self.active], along) * across + _bins(self.active, across)
        _, self.group, self.sizes = np.unique(cells, return_inverse=True, return_counts=True)
        self.members = _summing(self.group, np.arange(len(self.active)), len(self.active))
        self.factors = linalg.lu_factor(self._coarse_system(), check_finite=False)

    def solve(
        self, sides: Array, transposed: bool, guess: Array | None, tolerance: float, restarts: int
    ) -> Array | None:
        """x for all columns of `sides`; the transposed x is right at the active points alone.

        None if `restarts` restarts do not reach the relative `tolerance`.
        """
        active, balance = self.active, self.operator.balance[self.active, None]
        found = sides.copy()
        found[active] = 0 if guess is None else guess[active]
        if transposed:
            residual = sides[active] + self._move(found[active], True) - found[active]
        else:
            residual = sides[active] + self.go * self.operator.apply(found)[active] - found[active]
        scale = 1 / balance if transposed else balance
        sizes = np.linalg.norm((np.abs(residual) + np.abs(found[active])) / scale, axis=0)
        scale = scale * np.where(sizes > 0, sizes, 1)

        def corrected(vector: Array) -> Array:
            return self._precondition(vector.reshape(scale.shape) * scale, transposed)

        def apply(vector: Array) -> Array:
            x = corrected(vector)
            return ((x - self._move(x, transposed)) / scale).ravel()

        # Preconditioned on the right, so that the residual that GMRES sees is the true one.
        step, failed = gmres(
            LinearOperator((scale.size, scale.size), apply, dtype=float),
            (residual / scale).ravel(),
            rtol=0,
            atol=tolerance,
            restart=tuning.GMRES_BASIS,
            maxiter=restarts,
        )
        found[active] += corrected(step)
        return None if failed else found

    def _move(self, x: Array, transposed: bool) -> Array:
        """One step among the active points."""
        spend(x.shape[1] * (self.operator.work + tuning.GMRES_WORK * len(x)))
        whole = np.zeros((self.operator.size, x.shape[1]))
        if transposed:
            whole[self.active] = self.go * x
            return self.operator.adjoint(whole[:, 0])[self.active, None]
        whole[self.active] = x
        return self.go * self.operator.apply(whole)[self.active]

    def _precondition(self, x: Array, transposed: bool) -> Array:
        """Add what the groups' equations say would follow from `x`."""
        balance = self.operator.balance[self.active, None] ** (-1 if transposed else 1)
        sums, sizes = self.members @ (x / balance), self.sizes[:, None]
        sides = sums if transposed else sums / sizes
        more = linalg.lu_solve(self.factors, sides, int(transposed), check_finite=False) - sides
        return x + balance * (more / sizes if transposed else more)[self.group]

    def _coarse_system(self) -> Array:
        """I − go·H between the groups, averaged over a sample of each group's rows."""
        operator, active = self.operator, self.active
        share = tuning.COARSE_SAMPLE * operator.size / max(operator.nonzeros * len(active), 1)
        chosen = np.random.default_rng(0).random(len(active)) < share
        chosen[np.unique(self.group, return_index=True)[1]] = True
        sample, count = np.flatnonzero(chosen), len(self.sizes)
        weights = self.go[sample, 0] / operator.balance[active[sample]]
        weights /= np.bincount(self.group[sample])[self.group[sample]]
        averaging = _summing(self.group[sample], np.arange(len(sample)), len(sample), weights)
        grouping = _summing(self.group, active, operator.size, operator.balance[active])
        moves = averaging @ sparse.csr_array(operator.rows(active[sample])) @ grouping.T
        spend(count**3 / tuning.LU_SPEEDUP)
        return (1 + tuning.COARSE_LEAK) * np.eye(count) - moves.toarray()


def _summing(group: Array, column: Array, width: int, weights: Any = 1.0) -> sparse.csr_array:
    """The matrix that adds up columns by their group."""
    data = np.broadcast_to(weights, group.shape)
    return sparse.csr_array((data, (group, column)), shape=(group.max() + 1, width))


def _bins(values: Array, count: int) -> Array:
    rank = np.unique(values, return_inverse=True)[1]
    return rank * count // (rank.max() + 1)
