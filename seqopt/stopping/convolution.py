"""H as a convolution.

The points are layers of `count` evenly spaced nodes. If a move's probability depends only on its
two layers and on how many nodes it shifts, the Fourier transform along the nodes turns H into one
small layer-by-layer matrix for each frequency. Moves that pass an end are added by running sums.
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
    e^(growth·node) first. Values in single precision are moved in single precision.
    """

    dense = stiff = False

    def __init__(self, stencil: sparse.csr_array, count: int, decay: float, growth: float) -> None:
        self._stencil, self._count, self._decay, self._growth = stencil, count, decay, growth
        self._layers = layers = stencil.shape[0]
        self._width = stencil.shape[1] // layers
        shifts = stencil.indices % self._width - self._width // 2
        self._reach = int(np.abs(shifts).clip(max=count).max(initial=1))
        # Long enough that no move wraps around onto a node.
        self._length = fft.next_fast_len(count + self._reach, real=True)
        self.size = layers * count
        self.nonzeros = int((count - np.abs(shifts)).clip(1).sum())
        self.entries = layers**2 * self._length  # of the transformed stencil
        self.work = self.entries / 2 + tuning.TRANSFORM_WORK * layers * self._length
        self.quick_in_single = self.entries > tuning.LARGE_TRANSFORM
        # Summing inverts a matrix at each frequency. Coarse equations are far cheaper with many
        # layers, but average well only where no share is negative.
        self.worth_summing = layers <= tuning.SUMMED_LAYERS or stencil.data.min(initial=0) < 0
        nodes = np.arange(count)
        self._scale = np.exp(growth * (nodes - count / 2))
        self._regained = np.exp(decay * nodes[: self._reach])  # by starting above the first node
        self.position, self.balance = np.tile(nodes, layers), np.tile(self._scale, layers)

    def apply(self, values: Array) -> Array:
        layers, count, reach = self._layers, self._count, self._reach
        columns = values.T.reshape(-1, layers, count)
        moved = self._convolved(self._spectrum_like(values), columns / self._scale) * self._scale
        ends = np.hstack([columns[..., 0], columns[..., -1]])
        passing = (self._passing @ ends.T).T.reshape(-1, 2, layers, reach).cumsum(axis=3)
        moved[..., :reach] += passing[:, 0, :, ::-1] * self._regained
        moved[..., -reach:] += passing[:, 1]
        return moved.reshape(values.T.shape).T

    def adjoint(self, mass: Array) -> Array:
        mass, reach = mass.reshape(self._layers, self._count), self._reach
        moved = self._correlated(self._spectrum_like(mass), mass * self._scale) / self._scale
        near = np.stack([mass[:, :reach] * self._regained, mass[:, ::-1][:, :reach]])
        passing = self._passing.T @ near.cumsum(axis=2)[..., ::-1].ravel()
        moved[:, [0, -1]] += passing.reshape(2, -1).T
        return moved.ravel()

    def rows(self, points: Array) -> sparse.csr_array:
        """Some rows of H. Moves that pass an end are separate entries in the same place."""
        layer, node = np.divmod(points.astype(np.int32), self._count)
        rows = self._stencil[layer]
        spend(30 * rows.nnz)
        target = rows.indices // self._width
        landing = rows.indices - target * self._width - self._width // 2
        landing += np.repeat(node, np.diff(rows.indptr))
        below = np.flatnonzero(landing < 0)
        rows.data[below] *= np.exp(self._decay * landing[below])
        columns = target * self._count + landing.clip(0, self._count - 1)
        return sparse.csr_array((rows.data, columns, rows.indptr), (len(points), self.size))

    def to_sparse(self) -> sparse.csr_array:
        # Filled in place, since joining blocks would take twice the memory.
        most = self._stencil.nnz * self._count
        data, indices = np.empty(most), np.empty(most, np.int32)
        pointers = np.zeros(self.size + 1, np.int32)
        for points in np.array_split(
            np.arange(self.size), min(1 + most // tuning.IN_CACHE, self.size)
        ):
            rows, first = self.rows(points), pointers[points[0]]
            rows.sum_duplicates()
            pointers[points + 1] = first + rows.indptr[1:]
            data[first : first + rows.nnz] = rows.data
            indices[first : first + rows.nnz] = rows.indices
        used = pointers[-1]
        return sparse.csr_array((data[:used], indices[:used], pointers), (self.size, self.size))

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        return SquareResolvent(self, go, warm)

    def without_stopping(self, x: Array, transposed: bool) -> Array:
        """(H + H² + …)·x for x [column, point] in units of `balance`, if the ends were joined."""
        spend(len(x) * self.work)
        columns = x.reshape(-1, self._layers, self._count)
        if transposed:
            return self._correlated(self._summed_spectrum, columns[0]).reshape(x.shape)
        return self._convolved(self._summed_spectrum, columns).reshape(x.shape)

    def _convolved(self, spectrum: Array, columns: Array) -> Array:
        transform = fft.rfft(columns.astype(spectrum.dtype, copy=False), self._length)
        pairs = np.ascontiguousarray(transform.T).view(spectrum.dtype)
        parts = (spectrum @ pairs).view(transform.dtype)
        transform = parts[:, : self._layers] + 1j * parts[:, self._layers :]
        return fft.irfft(transform.T, self._length)[..., : self._count]

    def _correlated(self, spectrum: Array, mass: Array) -> Array:
        row = fft.rfft(mass.astype(spectrum.dtype, copy=False), self._length).T
        rows = np.hstack([row, -1j * row])
        parts = np.stack([rows.real, rows.imag], axis=1) @ spectrum
        return fft.irfft((parts[:, 0] + 1j * parts[:, 1]).T, self._length)[:, : self._count]

    @cached_property
    def _summed_spectrum(self) -> Array:
        """That of H + H² + …. A leak stands in for stopping, as a walk that crosses all nodes."""
        layers, summed = self._layers, np.empty(self._spectrum.shape, np.float32)
        spend(4 * len(summed) * layers**3 / tuning.LU_SPEEDUP)
        identity, leak = np.eye(layers), tuning.PERIODIC_LEAK / self._count**2
        for some in np.array_split(np.arange(len(summed)), 1 + summed.size // tuning.IN_CACHE):
            moves = self._spectrum[some, :layers] + 1j * self._spectrum[some, layers:]
            total = np.linalg.inv((1 + leak) * identity - moves) - identity
            summed[some, :layers], summed[some, layers:] = total.real, total.imag
        return summed

    def _spectrum_like(self, values: Array) -> Array:
        return self._single_spectrum if values.dtype == np.float32 else self._spectrum

    @cached_property
    def _single_spectrum(self) -> Array:
        return self._spectrum.astype(np.float32)

    @cached_property
    def _passing(self) -> sparse.csr_array:
        """The stencil as [(down or up, from layer, longest shift first), (down or up, to layer)].

        A shift of m passes the end from the m nodes nearest to it. A shift down carries the weight
        that it has from the first node.
        """
        entries, layers, reach = self._stencil.tocoo(), self._layers, self._reach
        target, shift = np.divmod(entries.col, self._width)
        shift -= self._width // 2
        side = (shift > 0) * layers
        row = (side + entries.row) * reach + reach - np.abs(shift).clip(1, reach)
        mass = entries.data * np.exp(self._decay * shift.clip(max=0)) * (shift != 0)
        return sparse.csr_array((mass, (row, side + target)), (2 * layers * reach, 2 * layers))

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
            taps, inside = np.zeros((self._layers, self._length)), np.abs(shift) < self._count
            mass = stencil.data[row] * np.exp(self._growth * shift)
            taps[target[inside], -shift[inside]] = mass[inside]
            transform = fft.rfft(taps).T
            spectrum[:, layer], spectrum[:, self._layers + layer] = transform.real, transform.imag
        return spectrum
