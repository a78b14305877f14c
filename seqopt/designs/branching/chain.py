"""A stopping problem on a finite acyclic chain, and backward induction on it for many λ at once.

A test takes one action at each point. Its figures are (run length, α, β). For multipliers λ, the
least value of run length + λ·errors from point i is

    ρ_i = min(λ1·loss_h0_i, cost_i + Σ_j H_ij·ρ_j, λ0·loss_h1_i).

The points fall into layers, one for each stage and state. A test has *two thresholds* if in each
layer, as the LLR rises, it first accepts H0, then goes on, and then accepts H1.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array

# Numbered so that the actions of a two-threshold test never fall within a layer.
ACCEPT_H0, GO_ON, ACCEPT_H1 = range(3)
# Stands for an infinite loss, and unlike it gives 0 at a point that has no mass.
_FORBIDDEN = 1e100


@dataclass(frozen=True, eq=False)
class Chain:
    """`H[i, j]` is the probability of moving from point i to j, which lies in a later `layer`.

    `start` is the law of the first point, and `first_cost` the cost of getting there. Going on
    from a point costs `cost`, and is not allowed where `must_stop`. Each unit of mass that accepts
    H1 adds `loss_h1` to α, and each that accepts H0 adds `loss_h0` to β; an infinite loss forbids
    the decision. Only the order of `llr` within a layer matters.
    """

    H: sparse.csr_array
    start: Array
    cost: Array
    loss_h1: Array
    loss_h0: Array
    must_stop: Array
    layer: Array
    llr: Array
    first_cost: float = 1.0


@dataclass(frozen=True, eq=False)
class Layer:
    """`moves` holds the rows of H for `points`, and its columns for the points `ahead`.

    `ahead` starts after this layer, and covers all that can have mass once it is decided.
    """

    points: slice
    ahead: slice
    moves: Any  # dense or sparse, whichever is quicker

    def onward(self, mass: Array) -> Array:
        """Where `mass` [..., point] goes."""
        return (self._transposed @ mass.T).T

    @cached_property
    def _transposed(self) -> Any:
        return self.moves.T  # which takes SciPy longer than a product


class SortedChain:
    """A chain with its points sorted by layer and LLR. Point i was `order[i]` in the original."""

    def __init__(self, chain: Chain) -> None:
        self.order = order = np.lexsort((chain.llr, chain.layer))
        self.first_cost = chain.first_cost
        self.start, self.cost = chain.start[order], chain.cost[order]
        self.must_stop = chain.must_stop[order]
        self.loss_h1 = np.minimum(chain.loss_h1[order], _FORBIDDEN)
        self.loss_h0 = np.minimum(chain.loss_h0[order], _FORBIDDEN)
        # Rows that must stop are emptied, since a caller may have given them loops.
        H = sparse.csr_array(sparse.diags_array(1.0 * ~self.must_stop) @ chain.H[order][:, order])
        H.eliminate_zeros()
        edges = [0, *(np.flatnonzero(np.diff(chain.layer[order])) + 1).tolist(), len(order)]
        self.layers: list[Layer] = []
        self.start_reach = reach = max(edges[1], int(np.flatnonzero(self.start).max(initial=0)) + 1)
        for first, last in pairwise(edges):
            entries = slice(H.indptr[first], H.indptr[last])
            columns = H.indices[entries] - last
            if columns.min(initial=0) < 0:
                raise ValueError("H must lead from each layer to later layers only.")
            reach = max(reach, last + int(columns.max(initial=-1)) + 1)
            pointers = H.indptr[first : last + 1] - entries.start
            moves = _block(H.data[entries], columns, pointers, reach - last)
            self.layers.append(Layer(slice(first, last), slice(last, reach), moves))

    def split(self, point: int, action: int) -> tuple["SortedChain", "SortedChain"]:
        """Chains for the two-threshold tests that take at most `action` at a point, and more."""
        layer = next(layer.points for layer in self.layers if point < layer.points.stop)
        index = np.arange(len(self.start))
        below, above = (
            (layer.start <= index) & (index <= point),
            (point <= index) & (index < layer.stop),
        )
        at_most, more = copy(self), copy(self)
        at_most.loss_h1 = np.where(below, _FORBIDDEN, self.loss_h1)
        more.loss_h0 = np.where(above, _FORBIDDEN, self.loss_h0)
        if action == ACCEPT_H0:
            at_most.must_stop = self.must_stop | below
        else:
            more.must_stop = self.must_stop | above
        return at_most, more

    def arrivals(self, actions: Array) -> Array:
        """The probability that a test reaches each point."""
        mass, going = self.start.copy(), actions == GO_ON
        for layer in self.layers:
            mass[layer.ahead] += layer.onward(mass[layer.points] * going[layer.points])
        return mass

    def figures(self, actions: Array, arrivals: Array) -> Array:
        """(run length, α, β) of a test."""
        run_length = self.first_cost + arrivals @ (self.cost * (actions == GO_ON))
        alpha = arrivals @ (self.loss_h1 * (actions == ACCEPT_H1))
        beta = arrivals @ (self.loss_h0 * (actions == ACCEPT_H0))
        return np.array([run_length, alpha, beta])


def _block(data: Array, columns: Array, pointers: Array, width: int) -> Any:
    """The matrix with these compressed rows."""
    height = len(pointers) - 1
    if height * width > tuning.DENSE_SPEEDUP * len(data) + tuning.CALL_OVERHEAD:
        return sparse.csr_array((data, columns, pointers), shape=(height, width))
    block = np.zeros((height, width))
    block[np.arange(height).repeat(np.diff(pointers)), columns] = data
    return block


@dataclass(frozen=True, eq=False)
class Induction:
    """For each of the multipliers `lams[k]`: ρ, and a two-threshold test that is best or nearly.

    `rho` and `actions` are indexed [point, k]. `figures[point, :, k]` is what that test still adds
    to (run length, α, β) from a point.
    """

    lams: Array
    rho: Array
    actions: Array
    figures: Array


def induct(chain: SortedChain, lams: Array) -> Induction:
    """Backward induction for each row (λ0, λ1) of `lams`."""
    size, count = len(chain.start), len(lams)
    values = np.zeros((size, 4, count))  # ρ and the three figures share one product with H
    actions = np.empty((size, count), np.int8)
    flat = values.reshape(size, 4 * count)
    cost_or_never = np.where(chain.must_stop, np.inf, chain.cost)
    for layer in reversed(chain.layers):
        spend(40 * count * layer.moves.shape[0])
        points = layer.points
        loss_h1, loss_h0 = chain.loss_h1[points, None], chain.loss_h0[points, None]
        stop_h1, stop_h0 = loss_h1 * lams[:, 0], loss_h0 * lams[:, 1]
        onward = (layer.moves @ flat[layer.ahead]).reshape(-1, 4, count)
        rho = np.minimum(onward[:, 0] + cost_or_never[points, None], np.minimum(stop_h1, stop_h0))
        # The innermost point at which a decision is best sets its threshold.
        h1 = np.logical_or.accumulate(stop_h1 == rho)
        h0 = np.logical_or.accumulate((stop_h0 == rho)[::-1])[::-1] & ~h1
        onward[:, 1] += chain.cost[points, None]
        onward *= ~(h0 | h1)[:, None]
        onward[:, 0] = rho
        onward[:, 2] += h1 * loss_h1
        onward[:, 3] += h0 * loss_h0
        values[points] = onward
        actions[points] = GO_ON + h1.view(np.int8) - h0.view(np.int8)
    return Induction(lams, values[:, 0], actions, values[:, 1:])
