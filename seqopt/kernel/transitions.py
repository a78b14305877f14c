"""The matrix H, kept in blocks so that a horizon does not multiply its size."""

from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base.checks import Array
from seqopt.kernel.linear import Equations, Square


class Transitions:
    """`head` holds the particles' rows. `body` moves the grid to itself, or to its next stage."""

    def __init__(
        self, body: sparse.csr_array, stages: int, head: sparse.csr_array | None, llr: Array
    ) -> None:
        self.head = head
        self.offset = offset = 0 if head is None else head.shape[0]
        self.stages = stages if body.nnz else 0
        if stages and not body.nnz:
            body = sparse.csr_array((len(llr) - offset,) * 2)
        self.body = Square(body, llr[offset : offset + body.shape[0]])
        if head is not None:
            self.among, self.link = Square(head[:, :offset], llr[:offset]), head[:, offset:]

    @property
    def nonzeros(self) -> int:
        copies = self.stages - 1 if self.stages else 1
        return int(self.body.matrix.nnz) * copies + (0 if self.head is None else self.head.nnz)

    def explicit(self) -> sparse.csr_array:
        matrix = self.body.matrix
        if self.stages:
            matrix = sparse.kron(sparse.eye_array(self.stages, k=1), matrix, format="csr")
        if self.head is not None:
            beside = sparse.hstack([sparse.csr_array((matrix.shape[0], self.offset)), matrix])
            matrix = sparse.vstack([self.head, beside], format="csr")
        return sparse.csr_array(matrix)

    def apply(self, values: Array) -> Array:
        """H x"""
        grid = values[self.offset :]
        if self.stages:
            stacked = grid.reshape(self.stages, -1, *grid.shape[1:])
            moved = np.zeros_like(stacked)
            for n in range(self.stages - 1):
                moved[n] = self.body.operator @ stacked[n + 1]
            grid = moved.reshape(grid.shape)
        else:
            grid = self.body.operator @ grid
        return grid if self.head is None else np.concatenate([self.head @ values, grid])

    def push(self, mass: Array) -> Array:
        """Hᵀ y"""
        moved, grid = np.zeros(len(mass)), mass[self.offset :]
        if self.stages:
            stacked = grid.reshape(self.stages, -1)[:-1]
            moved[self.offset + stacked.shape[1] :] = (self.body.operator.T @ stacked.T).T.ravel()
        else:
            moved[self.offset :] = self.body.operator.T @ grid
        return moved if self.head is None else moved + self.head.T @ mass[: self.offset]


def induct(moves: Transitions, stop: Array, free: Array, n: Array) -> Array:
    """The least cost from each point under a horizon, by backward induction.

    `stop` is the cost of stopping, and `free` marks the points that may go on.
    """
    rho, offset = stop.copy(), moves.offset
    if moves.stages:
        grid = rho[offset:].reshape(moves.stages, -1)
        for stage in range(moves.stages - 2, -1, -1):
            grid[stage] = np.minimum(grid[stage], 1 + moves.body.operator @ grid[stage + 1])
    if (head := moves.head) is not None:
        rows = np.repeat(np.arange(offset), np.diff(head.indptr))
        ends = np.flatnonzero(np.diff(n[:offset], prepend=0, append=0))
        for first, last in zip(ends[-2::-1], ends[:0:-1], strict=True):
            part = slice(head.indptr[first], head.indptr[last])
            terms = head.data[part] * rho[head.indices[part]]
            go = 1 + np.bincount(rows[part] - first, terms, last - first)
            np.minimum(rho[first:last], go, out=rho[first:last], where=free[first:last])
    return rho


class Resolvent:
    """Solves a policy's equations block by block. The grid never leads back to a particle."""

    def __init__(
        self, moves: Transitions, go: Array, units: Array, last: "Resolvent | None"
    ) -> None:
        self.moves, self.go = moves, go
        self.own, self.rest = own, rest = slice(moves.offset), slice(moves.offset, None)
        if moves.head is not None:
            self.particles: Equations = Equations(moves.among, go[own], units[own], None)
        if not moves.stages:
            self.grid: Equations = Equations(
                moves.body, go[rest], units[rest], last.grid if last else None
            )

    def backward(self, b: Array, guess: Array | None, tolerance: float) -> tuple[Array, Array]:
        """x and H x."""
        moves, own, rest = self.moves, self.own, self.rest
        x, moved = b.copy(), np.zeros_like(b)
        if moves.stages:
            values, ahead = (v[rest].reshape(moves.stages, -1, 3) for v in (x, moved))
            go, operator = self.go[rest].reshape(moves.stages, -1, 1), moves.body.operator
            for n in range(moves.stages - 2, -1, -1):
                ahead[n] = operator @ values[n + 1]
                values[n] += go[n] * ahead[n]
        else:
            x[rest] = self.grid.backward(b[rest], _part(guess, rest), tolerance)
            moved[rest] = moves.body.operator @ x[rest]
        if moves.head is not None:
            known = b[own] + self.go[own, None] * (moves.link @ x[rest])
            x[own] = self.particles.backward(known, _part(guess, own), tolerance)
            moved[own] = moves.head @ x
        return x, moved

    def forward(self, b: Array, guess: Array | None, tolerance: float) -> Array:
        moves, own, rest = self.moves, self.own, self.rest
        y = b.copy()
        if moves.head is not None:
            y[own] = self.particles.forward(b[own], _part(guess, own), tolerance)
            y[rest] += moves.link.T @ (self.go[own] * y[own])
        if moves.stages:
            reached, go = (v[rest].reshape(moves.stages, -1) for v in (y, self.go))
            flipped = moves.body.operator.T
            for n in range(moves.stages - 1):
                reached[n + 1] += flipped @ (go[n] * reached[n])
        else:
            y[rest] = self.grid.forward(y[rest], _part(guess, rest), tolerance)
        return y


def _part(values: Any, part: slice) -> Array | None:
    return None if values is None else values[part]
