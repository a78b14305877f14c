"""The axes other than the LLR. A point between nodes is shared among them by interpolation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from seqopt.base.checks import Array
from seqopt.runtime.plane import Chart, Plane


@dataclass(frozen=True, eq=False)
class Axis:
    """Shares are Lagrange's weights on `order` neighbouring nodes, constant beyond the ends.

    Order 1 suits values that are always nodes. Order 2 gives probabilities. Order 4 is far more
    accurate, but some shares are negative. The polynomials are in `warp(value)`. If `folded`, the
    first node is 0 and −value counts as value.
    """

    nodes: Array = field(default_factory=lambda: np.zeros(1))
    order: int = 2
    warp: Callable[[Array], Array] = np.asarray
    folded: bool = False

    def __len__(self) -> int:
        return len(self.nodes)

    def subdivided(self, parts: int) -> Array:
        """The nodes, and more that cut each cell into equal `parts`."""
        places = np.arange(parts * (len(self) - 1) + 1) / parts
        return np.interp(places, range(len(self)), self.nodes)

    def smoothed(self, tables: Array, along: int, parts: int) -> tuple[Array, Array]:
        """Nodes that cut each cell into `parts`, and the tables there; unless values are nodes."""
        if self.order == 1 or len(self) == 1:
            return self.nodes, tables
        dense = self.subdivided(parts)
        return dense, PchipInterpolator(self.nodes, tables, axis=along)(dense)

    @property
    def dimension(self) -> int:
        """How many numbers are interpolated."""
        return int(self.order > 1 < len(self))

    def share(self, values: Array) -> tuple[Array, Array]:
        """The nodes [value, k] that share each value, and their shares."""
        order, index = min(self.order, len(self)), np.arange(len(self))
        if order == 1:
            places = np.searchsorted(self.nodes, values).clip(max=len(self) - 1)
            return places[:, None], np.ones((len(values), 1))
        values = (np.abs(values) if self.folded else values).clip(self.nodes[0], self.nodes[-1])
        nodes, values = self.warp(self.nodes), self.warp(values)
        if self.folded:  # mirror images let the nodes around 0 lie on both sides of a value
            index = np.arange(1 - order // 2, len(self))
            nodes, index = np.sign(index) * nodes[np.abs(index)], np.abs(index)
        edges = (nodes[1:] + nodes[:-1]) / 2 if order % 2 else nodes  # around the nearest, if odd
        first = (np.searchsorted(edges, values) - order // 2).clip(0, len(nodes) - order)
        places = np.arange(len(nodes) - order + 1)[:, None] + np.arange(order)
        windows = nodes[places]
        spans = (windows[:, :, None] - windows[:, None, :] + np.eye(order)).prod(axis=2)
        # Each share is the product of the distances to the nodes before it and after it.
        distances, shares = (
            values - windows.T.take(first, axis=1),
            (1 / spans).T.take(first, axis=1),
        )
        before = after = 1.0
        for k in range(1, order):  # cumprod is slow across so few long rows
            before, after = before * distances[k - 1], after * distances[-k]
            shares[k] *= before
            shares[-k - 1] *= after
        return index[places].take(first, axis=0), shares.T


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneAxis(Axis):
    """The nodes of a plane in a row. Shares are products of those along `u` and along `v`.

    If `folded`, the plane is symmetric about its middle node, and only the nodes from there on are
    kept.
    """

    chart: Chart
    u: Axis
    v: Axis

    @classmethod
    def of(cls, chart: Chart, u: Axis, v: Axis, folded: bool = False) -> "PlaneAxis":
        nodes = Plane(chart, u.nodes, v.nodes).nodes
        nodes = nodes[len(nodes) // 2 * folded :]
        return cls(nodes, max(u.order, v.order), folded=folded, chart=chart, u=u, v=v)

    @property
    def dimension(self) -> int:
        return self.u.dimension + self.v.dimension

    def share(self, values: Array) -> tuple[Array, Array]:
        nodes, shares = Layers(self.u, self.v).share(*self.chart.place(values))
        return self._kept(nodes), shares

    def on_plane(self, tables: Array, along: int, parts: int) -> tuple[Plane, Array]:
        """`smoothed` along both numbers."""
        head, tail = tables.shape[:along], tables.shape[along + 1 :]
        tables = tables.take(self._kept(np.arange(len(self.u) * len(self.v))), along)
        u, tables = self.u.smoothed(tables.reshape(*head, len(self.u), -1, *tail), along, parts)
        v, tables = self.v.smoothed(tables, along + 1, parts)
        return Plane(self.chart, u, v), tables.reshape(*head, -1, *tail)

    def _kept(self, nodes: Array) -> Array:
        return np.abs(nodes - len(self) + 1) if self.folded else nodes


@dataclass(frozen=True, eq=False)
class Layers:
    """The product of the state's axis and the clock's. Each layer has an LLR axis of its own."""

    states: Axis
    clocks: Axis

    def __len__(self) -> int:
        return len(self.states) * len(self.clocks)

    @cached_property
    def coordinates(self) -> tuple[Array, Array]:
        """The state and the clock of each layer."""
        states, clocks = np.meshgrid(self.states.nodes, self.clocks.nodes, indexing="ij")
        return states.ravel(), clocks.ravel()

    def suited_to(self, states: Array) -> "Layers":
        """These layers, sharing no state if all `states` lie on nodes, as those of a group do."""
        nodes = self.states.nodes
        if (nodes[np.searchsorted(nodes, states).clip(max=len(nodes) - 1)] != states).any():
            return self
        return replace(self, states=Axis(nodes, 1))

    def share(self, state: Array, clock: Array) -> tuple[Array, Array]:
        """The layers [position, k] that share each position, and their shares."""
        (states, by_state), (clocks, by_clock) = self.states.share(state), self.clocks.share(clock)
        if len(self.clocks) == 1:
            return states, by_state
        layers = states[:, :, None] * len(self.clocks) + clocks[:, None, :]
        shape = len(state), states.shape[1] * clocks.shape[1]
        return layers.reshape(shape), (by_state[:, :, None] * by_clock[:, None, :]).reshape(shape)


def share_matrix(nodes: Array, shares: Array, size: int) -> sparse.csr_array:
    """The matrix [position, node] whose rows hold `shares` at `nodes`, out of `size`."""
    pointers = np.arange(len(nodes) + 1) * np.prod(nodes.shape[1:], dtype=int)
    return sparse.csr_array((shares.ravel(), nodes.ravel(), pointers), (len(nodes), size))
