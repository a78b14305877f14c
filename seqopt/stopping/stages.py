"""Operators made of others, in blocks that never lead back."""

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.stopping.linear import Resolvent
from seqopt.stopping.operators import TransitionOperator


class Stages(TransitionOperator):
    """`count` copies of `body`'s points. Each moves to the next copy, and the last to none."""

    staged = True

    def __init__(self, body: TransitionOperator, count: int) -> None:
        self.body, self.count = body, count
        self.size, self.nonzeros = body.size * count, body.nonzeros * (count - 1)
        self.work = (body.work + tuning.CALL_OVERHEAD) * count

    def by_stage(self, values: Array) -> Array:
        """A view of `values` with the stage as its first index."""
        return values.reshape(self.count, self.body.size, *values.shape[1:])

    def apply(self, values: Array) -> Array:
        moved = np.zeros(values.shape)
        for ahead, later in zip(self.by_stage(moved), self.by_stage(values)[1:], strict=False):
            spend(self.body.work)
            ahead[:] = self.body.apply(later)
        return moved

    def adjoint(self, mass: Array) -> Array:
        moved = np.zeros(mass.shape)
        for arrived, now in zip(self.by_stage(moved)[1:], self.by_stage(mass), strict=False):
            if now.any():
                spend(self.body.work)
                arrived[:] = self.body.adjoint(now)
        return moved

    def to_sparse(self) -> sparse.csr_array:
        shift = sparse.eye_array(self.count, k=1)
        return sparse.csr_array(sparse.kron(shift, self.body.to_sparse(), format="csr"))

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        return _Sweeps(self, go)

    def induct(self, stop: Array, cost: Array) -> Array:
        rho = stop.copy()
        later = np.zeros(self.body.size)
        for now, price in zip(self.by_stage(rho)[::-1], self.by_stage(cost)[::-1], strict=True):
            spend(self.body.work + tuning.CALL_OVERHEAD)
            later = np.minimum(now, price + self.body.apply(later), out=now)
        return rho


class _Sweeps(Resolvent):
    """One pass through the stages solves the equations."""

    def __init__(self, stages: Stages, go: Array) -> None:
        self.stages, self.go = stages, stages.by_stage(go)

    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        values, onward, body = now.copy(), np.zeros(now.shape), self.stages.body
        staged, ahead = self.stages.by_stage(values), self.stages.by_stage(onward)
        for n in range(len(staged) - 2, -1, -1):
            spend(2 * body.work + tuning.CALL_OVERHEAD)
            ahead[n] = body.apply(staged[n + 1])
            staged[n] += self.go[n, :, None] * ahead[n]
        return values, onward

    def forward(self, leaving: Array, tolerance: float) -> Array:
        arrivals, body = np.zeros(len(leaving)), self.stages.body
        staged, sources = self.stages.by_stage(arrivals), self.stages.by_stage(leaving)
        for n in range(len(staged) - 1):
            spend(body.work + tuning.CALL_OVERHEAD)
            staged[n + 1] = body.adjoint(sources[n] + self.go[n] * staged[n])
        return arrivals


class Prefixed(TransitionOperator):
    """[[head, link], [0, tail]]: some points that come first, and to which nothing returns."""

    def __init__(
        self, head: TransitionOperator, link: sparse.csr_array, tail: TransitionOperator
    ) -> None:
        self.head, self.link, self.tail = head, link, tail
        self.size = head.size + tail.size
        self.nonzeros = head.nonzeros + link.nnz + tail.nonzeros
        self.work = head.work + link.nnz + tail.work
        self.staged = head.staged and tail.staged

    def split(self, values: Array) -> tuple[Array, Array]:
        """The head's part and the tail's."""
        return values[: self.head.size], values[self.head.size :]

    def apply(self, values: Array) -> Array:
        own, rest = self.split(values)
        return np.concatenate([self.head.apply(own) + self.link @ rest, self.tail.apply(rest)])

    def adjoint(self, mass: Array) -> Array:
        own, rest = self.split(mass)
        return np.concatenate([self.head.adjoint(own), self.link.T @ own + self.tail.adjoint(rest)])

    def to_sparse(self) -> sparse.csr_array:
        blocks = [[self.head.to_sparse(), self.link], [None, self.tail.to_sparse()]]
        return sparse.block_array(blocks, format="csr")

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        return _Substitution(self, go, warm)

    def induct(self, stop: Array, cost: Array) -> Array:
        (own_stop, rest_stop), (own_cost, rest_cost) = self.split(stop), self.split(cost)
        rest = self.tail.induct(rest_stop, rest_cost)
        return np.concatenate([self.head.induct(own_stop, own_cost + self.link @ rest), rest])


class _Substitution(Resolvent):
    """Values are found for the tail first, and arrivals for the head first."""

    def __init__(self, whole: Prefixed, go: Array, warm: Resolvent | None) -> None:
        self.whole, (self.go, self.rest_go) = whole, whole.split(go)
        head, tail = (warm.head, warm.tail) if isinstance(warm, _Substitution) else (None, None)
        self.head: Resolvent = whole.head.resolvent(self.go, head)
        self.tail: Resolvent = whole.tail.resolvent(self.rest_go, tail)

    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        own, rest = self.whole.split(now)
        rest, rest_onward = self.tail.backward(rest, tolerance)
        linked = self.whole.link @ rest
        own, own_onward = self.head.backward(own + self.go[:, None] * linked, tolerance)
        return np.concatenate([own, rest]), np.concatenate([own_onward + linked, rest_onward])

    def forward(self, leaving: Array, tolerance: float) -> Array:
        own, rest = self.whole.split(leaving)
        arrivals = self.head.forward(own, tolerance)
        crossing = (own + self.go * arrivals) @ self.whole.link
        later = self.tail.forward(rest + self.rest_go * crossing, tolerance)
        return np.concatenate([arrivals, crossing + later])
