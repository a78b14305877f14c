"""H as a convolution.

The points are layers of `count` evenly spaced nodes. If a move's probability depends only on its
two layers and on how many nodes it shifts, the Fourier transform along the nodes turns H into one
small layer-by-layer matrix for each frequency.
"""

from functools import cached_property

import numpy as np
from scipy import fft, sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.stopping.linear import Resolvent, SquareResolvent
from seqopt.stopping.operators import TransitionOperator


class Convolution(TransitionOperator):
    """`stencil[i, j·(2·reach + 1) + reach + m]` is the probability of shifting m nodes from layer i
    into layer j.

    What passes the last node lands on it. What passes the first by m nodes lands on it with the
    weight e^(−decay·m). The transform's rounding errors are absolute, so values are divided by
    e^(growth·node) first.
    """

    dense = False

    def __init__(self, stencil: sparse.csr_array, count: int, decay: float, growth: float) -> None:
        self._stencil, self._count, self._decay, self._growth = stencil, count, decay, growth
        self._layers = layers = stencil.shape[0]
        self._width = stencil.shape[1] // layers
        shifts = stencil.indices % self._width - self._width // 2
        self._below, self._above = -int(shifts.min(initial=0)), int(shifts.max(initial=0))
        self._length = fft.next_fast_len(count + self._below + self._above, real=True)
        self.size = layers * count
        self.nonzeros = int((count - np.abs(shifts)).clip(1).sum())
        self.entries = layers**2 * self._length  # of the transformed stencil
        self.work = self.entries / 2 + tuning.TRANSFORM_WORK * layers * self._length
        nodes = np.arange(count)
        self._scale = np.exp(growth * (nodes - count / 2))
        self.position, self.balance = np.tile(nodes, layers), np.tile(self._scale, layers)

    def apply(self, values: Array) -> Array:
        columns = values.reshape(self._layers, self._count, -1).transpose(1, 0, 2)
        nodes, weights = self._extension
        extended = columns[nodes] * weights[:, None, None]
        columns = np.ascontiguousarray(fft.rfft(extended, self._length, axis=0))
        parts = (self._spectrum @ columns.view(float)).view(complex)
        spectrum = parts[:, : self._layers] + 1j * parts[:, self._layers :]
        moved = fft.irfft(spectrum, self._length, axis=0)[: self._count]
        return (moved * self._scale[:, None, None]).transpose(1, 0, 2).reshape(values.shape)

    def adjoint(self, mass: Array) -> Array:
        scaled = (mass.reshape(self._layers, self._count) * self._scale).T
        row = fft.rfft(scaled, self._length, axis=0)
        rows = np.hstack([row, -1j * row])
        parts = np.stack([rows.real, rows.imag], axis=1) @ self._spectrum
        nodes, weights = self._extension
        extended = fft.irfft(parts[:, 0] + 1j * parts[:, 1], self._length, axis=0)[: len(nodes)]
        firsts = np.flatnonzero(np.diff(nodes, prepend=-1))
        return np.add.reduceat(extended * weights[:, None], firsts).T.ravel()

    def rows(self, points: Array) -> sparse.csr_array:
        """Some rows of H."""
        layer, node = np.divmod(points, self._count)
        rows = self._stencil[layer]
        spend(30 * rows.nnz)
        target, shift = np.divmod(rows.indices, self._width)
        landing = shift - self._width // 2 + np.repeat(node, np.diff(rows.indptr))
        below = landing < 0
        rows.data[below] *= np.exp(self._decay * landing[below])
        columns = (target * self._count + landing.clip(0, self._count - 1)).astype(np.int32)
        rows = sparse.csr_array((rows.data, columns, rows.indptr), (len(points), self.size))
        rows.sum_duplicates()
        return rows

    def to_sparse(self) -> sparse.csr_array:
        parts = 1 + self._stencil.nnz * self._count // tuning.CHUNK
        blocks = [self.rows(part).copy() for part in np.array_split(np.arange(self.size), parts)]
        return sparse.vstack(blocks, format="csr")

    def resolvent(self, go: Array) -> Resolvent:
        return SquareResolvent(self, go)

    @cached_property
    def _extension(self) -> tuple[Array, Array]:
        """For each place that a move can reach, the node that stands for it and its weight."""
        places = np.arange(-self._below, self._count + self._above)
        exponent = self._decay * places.clip(max=0) - self._growth * (places - self._count / 2)
        return places.clip(0, self._count - 1), np.exp(exponent)

    @cached_property
    def _spectrum(self) -> Array:
        """[frequency, from layer, to layer], real parts above imaginary: BLAS is quicker so."""
        spectrum = np.empty((self._length // 2 + 1, 2 * self._layers, self._layers))
        stencil = self._stencil
        for layer in range(self._layers):
            spend(tuning.TRANSFORM_WORK * self._layers * self._length)
            row = slice(stencil.indptr[layer], stencil.indptr[layer + 1])
            target, shift = np.divmod(stencil.indices[row], self._width)
            shift -= self._width // 2
            taps = np.zeros((self._layers, self._length))
            taps[target, -(shift + self._below)] = stencil.data[row] * np.exp(self._growth * shift)
            transform = fft.rfft(taps).T
            spectrum[:, layer], spectrum[:, self._layers + layer] = transform.real, transform.imag
        return spectrum
