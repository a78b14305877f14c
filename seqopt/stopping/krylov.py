"""GMRES for x = b + go·(M x), where M is H or Hᵀ and a factorisation would fill in.

Products with M are what takes time. So M x is kept beside x, and the next policy's equations start
from both. A step of H smooths, so what converges slowly is smooth. The same equations on a few
hundred groups of neighbouring points remove that part, and serve as the preconditioner. A
convolution has a better one: the equations without any stopping, solved frequency by frequency.

Arrays are [column, point] here, because NumPy is slow along a short last axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array


class Krylov:
    """The iteration for one `linear.Square` operator and one `go`. `warm` is an earlier one."""

    def __init__(self, operator: Any, go: Array, warm: "Krylov | None") -> None:
        self.operator, self.go = operator, go
        fine: bool = warm is not None and warm.coarse.fine
        self.coarse: _Preconditioner
        if getattr(operator, "worth_summing", False):
            self.coarse = _Periodic(operator, go)
        else:
            self.coarse = warm.coarse if warm and warm.suits(go) else _Coarse(operator, go, fine)
        # x, M x, and the rounding error of M x; for H and for Hᵀ.
        self.latest: dict[bool, tuple[Array, Array, Array]] = dict(warm.latest) if warm else {}

    def suits(self, go: Array) -> bool:
        """Whether `go` is much like the one that the coarse equations were made for."""
        going = self.coarse.going
        return bool(
            np.count_nonzero(going != (go != 0)) <= tuning.STALE_SHARE * np.count_nonzero(going)
        )

    def solve(
        self, sides: Array, transposed: bool, tolerance: float, restarts: int
    ) -> Array | None:
        """M x for the columns of `sides`, or None if `restarts` do not reach `tolerance`."""
        balance = self.operator.balance ** (-1 if transposed else 1)
        sides = np.ascontiguousarray(sides.T) / balance
        tolerance = max(
            tolerance * min(tuning.USUAL_RANGE / self.coarse.range, 1), tuning.LEAST_TOLERANCE
        )
        needed = sides.any(axis=1, keepdims=True)
        x, moved, noise = (
            part * needed for part in self.latest.get(transposed, (0 * sides, 0 * sides, 0.0))
        )
        for restart in range(restarts + 2):  # the first cycle is a short one
            size = np.maximum(_norms(x), _norms(sides)) + ~needed
            if (noise > max(tolerance, 3 * tuning.ROUNDING) * size).any():
                moved, noise = self._move(x, balance, transposed), tuning.ROUNDING * size
            self.latest[transposed] = x, moved, noise
            residual = (sides + self.go * moved - x) / size
            if (distance := np.linalg.norm(residual)) <= tolerance:
                return (moved * balance).T
            if restart > restarts or not np.isfinite(distance):
                break
            single = restart == 0 and self.operator.quick_in_single
            rounding = tuning.SINGLE_ROUNDING if single else tuning.ROUNDING
            move = partial(self._move, balance=balance, transposed=transposed, single=single)
            goal = max(tolerance, rounding * distance)
            step, step_moved = self._cycle(residual, move, transposed, goal)
            x, moved = x + size * step, moved + size * step_moved
            noise = noise + rounding * size * _norms(step)
        return None

    def _cycle(
        self, residual: Array, move: Callable[[Array], Array], transposed: bool, tolerance: float
    ) -> tuple[Array, Array]:
        """The best correction to x that one Krylov basis holds, and M times it.

        The preconditioner is on the right, so the residual that is made least is the true one.
        """
        most = (
            tuning.GMRES_BASIS if self.coarse.fine else min(tuning.SLOW_CYCLE, tuning.GMRES_BASIS)
        )
        basis, steps, images = np.empty((3, most + 1, residual.size))
        hessenberg, wanted = np.zeros((most + 1, most)), np.zeros(most + 1)
        wanted[0] = np.linalg.norm(residual)
        basis[0] = residual.ravel() / wanted[0]
        # What the least squares leave lies along this normal to the Hessenberg matrix's columns.
        normal = np.ones(most + 1)
        for count in range(1, most + 1):
            step = self.coarse.corrected(basis[count - 1].reshape(residual.shape), transposed)
            moved = move(step)
            steps[count - 1], images[count - 1] = step.ravel(), moved.ravel()
            new = (step - self.go * moved).ravel()
            overlaps = basis[:count] @ new
            new -= overlaps @ basis[:count]
            length = np.linalg.norm(new)
            hessenberg[:count, count - 1], hessenberg[count, count - 1] = overlaps, length
            if length <= tuning.ROUNDING * np.linalg.norm(overlaps):
                break
            normal[count] = -(normal[:count] @ overlaps) / length
            if wanted[0] <= tolerance * np.linalg.norm(normal[: count + 1]):
                break
            np.divide(new, length, out=basis[count])
        weights = np.linalg.lstsq(hessenberg[: count + 1, :count], wanted[: count + 1])[0]
        step, moved = ((weights @ part[:count]).reshape(residual.shape) for part in (steps, images))
        if count == most and not self.coarse.fine:
            self.coarse = _Coarse(self.operator, self.go, fine=True)
        return step, moved

    def _move(self, x: Array, balance: Array, transposed: bool, single: bool = False) -> Array:
        """M x, in units of `balance`."""
        spend(len(x) * self.operator.work + tuning.GMRES_WORK * x.size)
        x = (x * balance).astype(np.float32 if single else float, copy=False)
        moved = self.operator.adjoint(x[0])[None] if transposed else self.operator.apply(x.T).T
        return np.divide(moved, balance, order="C")


class _Preconditioner:
    """Roughly solves the equations, in units of the balance. It may be redone unless `fine`."""

    def __init__(self, operator: Any, go: Array, fine: bool = True) -> None:
        self.operator, self.go, self.fine, self.going = operator, go, fine, go != 0
        self.range = operator.balance[self.going].max() / operator.balance[self.going].min()

    def corrected(self, x: Array, transposed: bool) -> Array:
        raise NotImplementedError


class _Periodic(_Preconditioner):
    def corrected(self, x: Array, transposed: bool) -> Array:
        return x + self.go * self.operator.without_stopping(x * self.going, transposed)


class _Coarse(_Preconditioner):
    """The equations between groups of the points that go on."""

    def __init__(self, operator: Any, go: Array, fine: bool) -> None:
        super().__init__(operator, go, fine)
        active = np.flatnonzero(go)
        # Points come in layers, along each of which their positions rise.
        layer = (np.diff(operator.position, prepend=np.inf) < 0).cumsum()
        places = np.array([operator.position[active], layer[active]], float)
        along, across = tuning.FINE_GROUPS if fine else tuning.COARSE_GROUPS
        cells = _bins(places[0], along) * across + _bins(places[1], across)
        _, group, self.sizes = np.unique(cells, return_inverse=True, return_counts=True)
        count = len(self.sizes)
        self.group = np.full(operator.size, count)  # the points that stop are one more group
        self.group[active] = group

        entries = min(tuning.COARSE_SAMPLE, np.inf if fine else tuning.SAMPLE_SHARE * operator.work)
        share = entries * operator.size / max(operator.nonzeros * len(active), 1)
        chosen = np.random.default_rng(0).random(len(active)) < share
        # Each group needs a row. One from its corner would make all its moves lean that way.
        means = np.array([np.bincount(group, place) / self.sizes for place in places])
        offsets = np.abs(places - means[:, group])
        chosen[np.lexsort((*offsets, group))[self.sizes.cumsum() - self.sizes]] = True
        moves = self._average_moves(operator, go, active[chosen])
        spend(count**3 / tuning.LU_SPEEDUP)
        self.factors = lapack.dgetrf((1 + tuning.COARSE_LEAK) * np.eye(count) - moves)[:2]

    def corrected(self, x: Array, transposed: bool) -> Array:
        """`x`, plus what the groups' equations say would follow from it."""
        count = len(self.sizes)
        sums = np.array([np.bincount(self.group, column)[:count] for column in x])
        sides = sums if transposed else sums / self.sizes
        more = np.zeros((len(x), count + 1))
        more[:, :count] = lapack.dgetrs(*self.factors, sides.T, int(transposed))[0].T - sides
        if transposed:
            more[:, :count] /= self.sizes
        return x + more.take(self.group, axis=1)

    def _average_moves(self, operator: Any, go: Array, sample: Array) -> Array:
        """go·H between the groups, averaged over the rows `sample`."""
        rows, width = sparse.csr_array(operator.rows(sample)), len(self.sizes) + 1
        source, lengths = self.group[sample], np.diff(rows.indptr)
        weights = go[sample] / operator.balance[sample] / np.bincount(source)[source]
        places = (source * width).repeat(lengths) + self.group[rows.indices]
        masses = weights.repeat(lengths) * rows.data * operator.balance[rows.indices]
        return np.bincount(places, masses, width**2).reshape(width, width)[:-1, :-1]


def _norms(x: Array) -> Array:
    return np.sqrt(np.einsum("cp,cp->c", x, x))[:, None]


def _bins(values: Array, count: int) -> Array:
    rank = np.unique(values, return_inverse=True)[1]
    return rank * count // (rank.max() + 1)
