"""One look's moves on a line's grid, where every node takes the same step under each driver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.checks import Array

# Nodes that are moved at once. A convolution is then a product of dense matrices, which is many
# times as quick as one row at a time and, unlike a transform, keeps the digits of small masses.
_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Taps:
    """The chances [driver, k] that a step from node 0 reaches node `first` + k."""

    first: int
    chances: Array

    @property
    def width(self) -> int:
        return self.chances.shape[1]

    @cached_property
    def backward(self) -> Array:
        """[node reached, (node of a block, driver)]"""
        return _shifted(self.chances).transpose(1, 2, 0).reshape(-1, _BLOCK * len(self.chances))

    @cached_property
    def forward(self) -> Array:
        """[(driver, node left), node of a block]"""
        return _shifted(self.chances[:, ::-1]).reshape(-1, _BLOCK)


class Band:
    """Point `rows[i]` reaches the points from `at[i]` on, by the drivers' `taps` in the proportions
    `weights[i]`."""

    def __init__(
        self, shape: tuple[int, int], rows: Array, at: Array, weights: Array, taps: Taps
    ) -> None:
        (self.size, self.ahead), self.rows, self.at = shape, rows, at
        self.weights, self.taps = weights, taps
        self.nonzeros = len(rows) * taps.width
        products = self.nonzeros * len(taps.chances) / tuning.DENSE_SPEEDUP
        self.work = products + 5 * tuning.CALL_OVERHEAD
        self._blocks, block = np.unique(at // _BLOCK, return_inverse=True)
        self._places = block * _BLOCK + at % _BLOCK

    def apply(self, values: Array) -> Array:
        columns = values.reshape(self.ahead, -1).T
        moved = np.zeros((self.size, len(columns)))
        if len(self.rows):
            padded = np.zeros((len(columns), self.ahead + _BLOCK))
            padded[:, : self.ahead] = columns
            windows = _windows(padded, self.taps.width)[:, self._blocks]
            means = windows.reshape(-1, windows.shape[2]) @ self.taps.backward
            means = means.reshape(len(columns), -1, len(self.taps.chances))[:, self._places]
            moved[self.rows] = np.einsum("cpd,pd->pc", means, self.weights)
        return moved.reshape(self.size, *values.shape[1:])

    def adjoint(self, mass: Array) -> Array:
        before = self.taps.width - 1
        sources = np.zeros((len(self.taps.chances), before + self.ahead + _BLOCK))
        sources[:, before + self.at] = self.weights.T * mass[self.rows]
        windows = _windows(sources, self.taps.width).swapaxes(0, 1)
        return (windows.reshape(len(windows), -1) @ self.taps.forward).ravel()[: self.ahead]

    def to_sparse(self) -> sparse.csr_array:
        width, lengths = self.taps.width, np.zeros(self.size + 1, int)
        lengths[self.rows + 1] = width
        columns = (self.at[:, None] + np.arange(width)).ravel()
        entries = (self.weights @ self.taps.chances).ravel(), columns, lengths.cumsum()
        return sparse.csr_array(entries, shape=(self.size, self.ahead))


def _shifted(chances: Array) -> Array:
    """[driver, node, shift]: the chances, moved along by each shift within a block."""
    copies = (np.pad(chances, ((0, 0), (shift, _BLOCK - 1 - shift))) for shift in range(_BLOCK))
    return np.stack(list(copies), axis=2)


def _windows(rows: Array, width: int) -> Array:
    """A view [row, block, node] of the nodes that each whole block reaches."""
    return sliding_window_view(rows, width + _BLOCK - 1, axis=1)[:, ::_BLOCK]
