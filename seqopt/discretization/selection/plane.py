"""The grid of any three laws: two LLRs, on which no hypothesis falls more than a reach behind.

The nodes fill a hexagon. A run goes on in three arms, along each of which one hypothesis fades. At
the reach it has faded so far that holding it there changes no figure.
"""

import math

import numpy as np
from scipy import fft, sparse

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.discretization.axes import share_matrix
from seqopt.discretization.selection.grids import Grid, Mesh, crossing
from seqopt.discretization.selection.outcomes import (
    Steps,
    cell_edges,
    chart,
    crossed,
    gathered,
    unchart,
)
from seqopt.runtime.regions import Corners, matrix_curves, polar
from seqopt.stopping import Stages, TransitionOperator
from seqopt.stopping.linear import Resolvent, SquareResolvent


class PlaneGrid(Grid):
    """A run can go on wherever `outer` does at some look, and a few nodes further."""

    def __init__(self, steps: Steps, outer: Corners, mesh: Mesh) -> None:
        self.stages, spacing = outer.horizon or 0, mesh.spacing
        depth = max(max(curve[1].max() for curve in look) for look in outer.curves)
        reach = np.clip(depth, 0, tuning.MAX_LLR / 2) + tuning.FADED
        self.side = side = math.ceil(reach / spacing)
        super().__init__(steps, mesh, side * spacing)
        check_size(3 * side**2 * max(self.stages, 1))
        self.probes = cell_edges(steps.base, spacing)
        square = np.indices((2 * side + 1,) * 2).reshape(2, -1) - side
        inside = unchart(square, steps.base).min(axis=1) >= -side
        self._index, self.nodes = inside.cumsum() - 1, square[:, inside]
        self._logs = logs = unchart(self.nodes * spacing, steps.base)
        open_ = self._going_on(outer)
        count = max(self.stages, 1)
        self.logs, self.open = np.tile(logs, (count, 1)), np.tile(open_, count)
        self.look = np.arange(1, count + 1).repeat(len(logs)) * (self.stages > 0)
        if not self.stages:
            self.moves = self._body(2, open_)
            return
        self.open[-len(logs) :] = False
        sizes = steps.looks.size(np.arange(2, count + 2).clip(max=max(count, 2))).tolist()
        bodies = {
            size: self._body(sizes.index(size) + 2, open_ & (count > 1)) for size in set(sizes)
        }
        self.moves = Stages([bodies[size] for size in sizes])

    def land(self, logs: Array, look: int) -> sparse.csr_array:
        nodes, shares = self._shared(logs, self.reach)
        shares = self.for_mixture(logs, shares)
        columns = self._point(nodes) + (look - 1) * len(self._logs) * (self.stages > 0)
        return share_matrix(columns.reshape(shares.shape), shares, len(self.logs))

    def rule(self, gaps: Array, bounds: Array) -> Corners:
        spacing, (odds, directions) = self.mesh.spacing, polar(self._logs)
        count = math.floor(tuning.FADED / spacing) - 2  # of the lines that pass all thresholds
        at, gaps = np.arange(-count, count + 1) * spacing, gaps.reshape(-1, len(self._logs), 3)
        tables = []
        for d, (own, ties) in enumerate(matrix_curves(bounds, at)):
            line = np.rint(directions[d] / spacing).astype(int)
            order = np.lexsort((odds[d], line))
            order = order[np.abs(line[order]) <= count]
            gap = gaps[:, order, d]
            starts = np.flatnonzero(np.diff(line[order], prepend=-count - 1))
            # Along each line, the last node at which going on is cheaper.
            last = np.maximum.reduceat(np.where(gap < 0, np.arange(len(order)), -1), starts, axis=1)
            above = (last + 1).clip(max=len(order) - 1)
            outside, inside = (np.take_along_axis(gap, index, axis=1) for index in (last, above))
            with np.errstate(invalid="ignore", divide="ignore"):
                share = np.nan_to_num(crossing(inside, outside)).clip(0, 1)
            found = np.where(last < 0, -self.reach, odds[d, order[last]] + spacing * share)
            tables.append(
                [np.array([own, np.maximum(ties, np.interp(own, at, row))]) for row in found]
            )
        return Corners(tuple(zip(*tables, strict=True)), self.stages > 0)

    def _going_on(self, outer: Corners) -> Array:
        """The nodes of one look at which `outer` ever goes on, or that share a landing there."""
        spare = (not self.mesh.lp) * tuning.GROUP_ORDER * self.mesh.spacing * 0.75
        logs, shapes = self._logs, list(map(id, outer.curves))  # many looks have the same curves
        looks = (np.full(len(logs), shapes.index(shape) + 1) for shape in dict.fromkeys(shapes))
        return np.any([outer.margins(look, logs)[0].max(axis=1) < spare for look in looks], axis=0)

    def _point(self, nodes: Array) -> Array:
        """The point that stands for each node, within the hexagon or not."""
        base = self.steps.base
        rows, columns = chart(unchart(nodes, base), base, self.side) + self.side
        return self._index[rows * (2 * self.side + 1) + columns]

    def _shared(self, logs: Array, reach: float) -> tuple[Array, Array]:
        """The nodes [axis, place × k] around each place, and the shares [driver, place, k]."""
        places = chart(logs, self.steps.base, reach) / self.mesh.spacing
        nodes, shares = crossed(*map(self.shares, places))
        spend(tuning.LANDING_WORK * shares.size)
        rises = (
            np.moveaxis(nodes - places[:, :, None], 0, -1) @ self.probes if self.mesh.lp else shares
        )
        return nodes.reshape(2, -1), self.by_driver(shares, rises)

    def _body(self, look: int, open_: Array) -> "_Moves":
        """The moves to `look`, from the points that are open."""
        step = self.step(look)
        nodes, shares = self._shared(step.logs, tuning.LONGEST_MOVE * self.reach)
        first, stencil = gathered(nodes, step.spread(shares))
        stencil = stencil.clip(0) if self.mesh.lp else stencil
        shifts = np.array(np.nonzero(np.abs(stencil).max(axis=0) > self.mesh.cut))
        masses = stencil[:, shifts[0], shifts[1]]
        shifts += first[:, None]
        corner = shifts.min(axis=1) - self.side
        shape = [
            fft.next_fast_len(int(n), real=True) for n in np.ptp(shifts, axis=1) + 2 * self.side + 1
        ]
        check_size(math.prod(shape), tuning.MAX_WORKING_POINTS)
        spend(3 * tuning.LANDING_WORK * math.prod(shape))
        points = self._point(np.indices(shape).reshape(2, -1) + corner[:, None]).reshape(shape)
        origins, shifts = self.nodes + self.side, shifts - shifts.min(axis=1, keepdims=True)
        weights = self.steps.weights(self._logs) * open_[:, None]
        return _Moves(points, origins, shifts, masses / masses.sum(axis=1, keepdims=True), weights)


class _Moves(TransitionOperator):
    """Each driver's moves are a convolution, and a point mixes them by its `weights`.

    `points` is a sheet of nodes, which says what point each stands for. Point i moves to the node
    at origins[:, i] + shifts[:, k] with the probability weights[i]·masses[:, k].
    """

    dense = stiff = quick_in_single = False

    def __init__(
        self, points: Array, origins: Array, shifts: Array, masses: Array, weights: Array
    ) -> None:
        self._points, self._masses, self._weights = points, masses, weights
        self._origins, self._shifts = (
            np.ravel_multi_index(tuple(at), points.shape) for at in (origins, shifts)
        )
        self.size, self.nonzeros = len(weights), int(weights.any(axis=1).sum()) * masses.shape[1]
        self.work = float(tuning.TRANSFORM_WORK * points.size * (1 + len(masses)) / 2)
        self.position, self.balance = origins[0], np.ones(self.size)
        self._spectrum = self._transformed(self._shifts, masses)

    def apply(self, values: Array) -> Array:
        if values.ndim > 1:
            return np.column_stack([self.apply(column) for column in values.T])
        moved = fft.irfft2(
            fft.rfft2(values[self._points]) * self._spectrum.conj(), self._points.shape
        )
        return np.einsum("dp,pd->p", moved.reshape(len(moved), -1)[:, self._origins], self._weights)

    def adjoint(self, mass: Array) -> Array:
        spectra = self._transformed(self._origins, self._weights.T * mass) * self._spectrum
        moved = fft.irfft2(spectra.sum(axis=0), self._points.shape)
        return np.bincount(self._points.ravel(), moved.ravel(), self.size)

    def rows(self, points: Array) -> sparse.csr_array:
        """Some rows of H. Moves that pass the reach are separate entries in the same place."""
        check_size(len(points) * len(self._shifts), tuning.MAX_NONZEROS, "nonzeros")
        going = self._weights[points].any(axis=1)
        columns = self._points.ravel()[self._origins[points[going], None] + self._shifts]
        chances = self._weights[points[going]] @ self._masses
        pointers = np.append(0, going.cumsum()) * len(self._shifts)
        return sparse.csr_array(
            (chances.ravel(), columns.ravel(), pointers), (len(points), self.size)
        )

    def to_sparse(self) -> sparse.csr_array:
        matrix = self.rows(np.arange(self.size))
        matrix.sum_duplicates()
        return matrix

    def resolvent(self, go: Array, warm: Resolvent | None = None) -> Resolvent:
        return SquareResolvent(self, go, warm)

    def _transformed(self, nodes: Array, masses: Array) -> Array:
        sheets = np.zeros((len(masses), self._points.size))
        sheets[:, nodes] = masses
        return fft.rfft2(sheets.reshape(-1, *self._points.shape))
