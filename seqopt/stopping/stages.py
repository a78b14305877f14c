"""Operators made of others, in blocks that never lead back."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.stopping.linear import Resolvent
from seqopt.stopping.operators import TransitionOperator


class Body(Protocol):
    """The moves from the `size` points of one stage to those of the next."""

    size: int
    nonzeros: int
    work: float

    def apply(self, values: Array) -> Array: ...
    def adjoint(self, mass: Array) -> Array: ...
    def to_sparse(self) -> sparse.csr_array: ...


class Stages(TransitionOperator):
    """Points in stages. Each moves by its body to the next, and the last to none."""

    staged = True

    def __init__(self, bodies: Sequence[Body]) -> None:
        self.bodies, self._bounds = bodies, [0, *accumulate(body.size for body in bodies)]
        self.size, self.nonzeros = self._bounds[-1], sum(b.nonzeros for b in bodies[:-1])
        self.work = sum(body.work + tuning.CALL_OVERHEAD for body in bodies)

    def by_stage(self, values: Array) -> list[Array]:
        """A view of each stage's part of `values`."""
        return [values[first:last] for first, last in pairwise(self._bounds)]

    def apply(self, values: Array) -> Array:
        moved = np.zeros(values.shape)
        stages = self.bodies, self.by_stage(moved), self.by_stage(values)[1:]
        for body, ahead, later in zip(*stages, strict=False):
            spend(body.work)
            ahead[:] = body.apply(later)
        return moved

    def adjoint(self, mass: Array) -> Array:
        moved = np.zeros(mass.shape)
        stages = self.bodies, self.by_stage(moved)[1:], self.by_stage(mass)
        for body, arrived, now in zip(*stages, strict=False):
            if now.any():
                spend(body.work)
                arrived[:] = body.adjoint(now)
        return moved

    def to_sparse(self) -> sparse.csr_array:
        known = {body: body.to_sparse() for body in dict.fromkeys(self.bodies[:-1])}
        blocks = [sparse.csr_array((0, 0)), *(known[body] for body in self.bodies[:-1])]
        lengths = [np.diff(block.indptr) for block in blocks]
        pointers = np.concatenate([[0], *lengths, np.zeros(self.bodies[-1].size, int)]).cumsum()
        columns = [
            block.indices + first for block, first in zip(blocks, self._bounds, strict=False)
        ]
        entries = (
            np.concatenate([block.data for block in blocks]),
            np.concatenate(columns),
            pointers.astype(np.int32),
        )
        return sparse.csr_array(entries, shape=(self.size, self.size))

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        return _Sweeps(self, go)

    def induct(self, stop: Array, cost: Array) -> Array:
        rho = stop.copy()
        stages = self.bodies, self.by_stage(rho), self.by_stage(cost)
        later = np.minimum(stages[1][-1], stages[2][-1], out=stages[1][-1])
        for body, now, price in zip(*(values[-2::-1] for values in stages), strict=True):
            spend(body.work + tuning.CALL_OVERHEAD)
            later = np.minimum(now, price + body.apply(later), out=now)
        return rho


class _Sweeps(Resolvent):
    """One pass through the stages solves the equations."""

    def __init__(self, stages: Stages, go: Array) -> None:
        self.stages, self.go = stages, stages.by_stage(go)

    def backward(self, now: Array, tolerance: float) -> tuple[Array, Array]:
        values, onward = now.copy(), np.zeros(now.shape)
        staged, ahead = self.stages.by_stage(values), self.stages.by_stage(onward)
        for n in range(len(staged) - 2, -1, -1):
            body = self.stages.bodies[n]
            spend(2 * body.work + tuning.CALL_OVERHEAD)
            ahead[n][:] = body.apply(staged[n + 1])
            staged[n] += self.go[n][:, None] * ahead[n]
        return values, onward

    def forward(self, leaving: Array, tolerance: float) -> Array:
        arrivals = np.zeros(len(leaving))
        staged, sources = self.stages.by_stage(arrivals), self.stages.by_stage(leaving)
        for n, body in enumerate(self.stages.bodies[:-1]):
            spend(body.work + tuning.CALL_OVERHEAD)
            staged[n + 1][:] = body.adjoint(sources[n] + self.go[n] * staged[n])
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

    @cached_property
    def _link_transposed(self) -> sparse.csc_array:
        return self.link.T

    def adjoint(self, mass: Array) -> Array:
        own, rest = self.split(mass)
        return np.concatenate(
            [self.head.adjoint(own), self._link_transposed @ own + self.tail.adjoint(rest)]
        )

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
