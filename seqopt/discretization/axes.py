"""The axes other than the LLR. A point between nodes is shared among them by interpolation."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from seqopt.base.checks import Array


@dataclass(frozen=True, eq=False)
class Axis:
    """Shares are Lagrange's weights on `order` neighbouring nodes, constant beyond the ends.

    Order 1 suits values that are always nodes. Order 2 gives probabilities. Order 4 is far more
    accurate, but some shares are negative. If `exponential`, the polynomials are in e^value. If
    `folded`, −value counts as value.
    """

    nodes: Array = field(default_factory=lambda: np.zeros(1))
    order: int = 2
    exponential: bool = False
    folded: bool = False

    def __len__(self) -> int:
        return len(self.nodes)

    def subdivided(self, parts: int) -> Array:
        """The nodes, and more that cut each cell into equal `parts`."""
        places = np.arange(parts * (len(self) - 1) + 1) / parts
        return np.interp(places, range(len(self)), self.nodes)

    def share(self, values: Array) -> tuple[Array, Array]:
        """The nodes [value, k] that share each value, and their shares."""
        order, nodes = min(self.order, len(self)), self.nodes
        values = (np.abs(values) if self.folded else values).clip(nodes[0], nodes[-1])
        first = (np.searchsorted(nodes, values) - order // 2).clip(0, len(nodes) - order)
        indices = first[:, None] + np.arange(order)
        if self.exponential:
            nodes, values = np.exp(nodes), np.exp(values)
        shares, near = np.ones(indices.shape), nodes[indices]
        for own in range(order):
            for other in set(range(order)) - {own}:
                shares[:, own] *= (values - near[:, other]) / (near[:, own] - near[:, other])
        return indices, shares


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

    def share(self, state: Array, clock: Array) -> tuple[Array, Array]:
        """The layers [position, k] that share each position, and their shares."""
        (states, by_state), (clocks, by_clock) = self.states.share(state), self.clocks.share(clock)
        layers = states[:, :, None] * len(self.clocks) + clocks[:, None, :]
        shape = len(state), states.shape[1] * clocks.shape[1]
        return layers.reshape(shape), (by_state[:, :, None] * by_clock[:, None, :]).reshape(shape)
