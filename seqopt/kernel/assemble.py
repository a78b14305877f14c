"""From a walk and a mesh to a kernel.

Each landing point is split between its neighbours linearly in z, which keeps the mass under
both hypotheses. As ρ is concave in z, the LP's value is then a lower bound, off by O(h²).
Past the grid's ends the outer neighbour is z = 0 or ∞, where stopping is free, so it is left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from seqopt.base.checks import MAX_NONZEROS, Array
from seqopt.kernel.kernel import Kernel, Origin
from seqopt.kernel.mesh import Mesh, check_size, combine, split
from seqopt.kernel.particles import atoms_of
from seqopt.kernel.transitions import Transitions
from seqopt.kernel.walk import DesignWalk, Step, Walk

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class _Stencil:
    """A step on a lattice: the next state's index, and moves counted in nodes."""

    mass: Array
    state: Array
    clock: Array
    llr: Array


def assemble(walk: Walk, mesh: Mesh, cut: float = 0.0, clock_tilt: float = 0.0) -> Kernel:
    """Entries of H up to `cut` are dropped, which can only lower the LP's value.

    A `clock_tilt` of 1 keeps the mass under P, as the LP needs to stay a lower bound. At 0 the
    clock gains no drift, which gives far better error rates.
    """
    return _Assembly(walk, mesh, cut, clock_tilt).kernel()


class _Assembly:
    def __init__(self, walk: Walk, mesh: Mesh, cut: float, clock_tilt: float) -> None:
        self.walk, self.mesh, self.cut, self.clock_tilt = walk, mesh, cut, clock_tilt
        self.design = isinstance(walk, DesignWalk)
        self.clock_step = np.ptp(mesh.clocks) / max(len(mesh.clocks) - 1, 1)
        self.offset = len(mesh.particles)

    def kernel(self) -> Kernel:
        walk, mesh = self.walk, self.mesh
        body = self._body()
        n, _, clock, llr = mesh.positions
        log_weight = walk.log_weight(llr, clock, n)
        self.weight = np.exp(log_weight)
        terminal = n == mesh.stages if mesh.stages else np.zeros(mesh.size, bool)
        terminal[self.offset :] |= mesh.exact
        first = walk.first_step()
        columns, shares = self._land(first, np.full(len(first.mass), min(mesh.stages, 1)))
        shares *= first.mass[:, None] * self.weight[columns]
        start = np.bincount(columns.ravel(), shares.ravel(), mesh.size)
        start[start <= self.cut] = 0
        if self.design:
            z0, z1 = 1 / self.weight, np.exp(llr - log_weight)
            units = np.column_stack([z1, z0])  # z0·P0(H1) is about α·z1 wherever a test goes on
        else:  # "errors" that weigh 1 are the probabilities of the two decisions
            z0 = z1 = np.ones(mesh.size)
            units = 1 + np.exp((walk.tilt * llr).clip(max=200))[:, None].repeat(2, axis=1)
        moves = Transitions(body, mesh.stages, self._head(terminal), llr)
        origin = Origin(walk, mesh, first, columns, shares)
        return Kernel._derived(moves, z0, z1, start, terminal, units, origin)

    def _land(self, at: Step, n: Array) -> tuple[Array, Array]:
        """The points among which each position is shared, and the shares."""
        mesh = self.mesh
        columns, shares = combine(
            (split(mesh.states, at.state), len(mesh.states)),
            (split(mesh.clocks, at.tick, self.clock_tilt), len(mesh.clocks)),
            (split(mesh.llr, at.llr, self.walk.tilt), len(mesh.llr)),
        )
        columns += (self.offset + np.maximum(n - 1, 0) * mesh.stage_size)[:, None]
        if self.design:
            shares *= np.exp(np.minimum(at.llr - mesh.llr[0], 0))[:, None]
        if self.offset:
            clock = at.tick.clip(mesh.clocks[0], mesh.clocks[-1])
            hit = mesh.particles.find(at.llr, np.searchsorted(mesh.states, at.state), clock, n)
            exact = (hit >= 0) & at.atomic
            columns[exact, 0], shares[exact] = hit[exact], 0
            shares[exact, 0] = 1
        return columns, shares

    def _scatter(self, step: Step, llr: Array, clock: Array, n: Array) -> sparse.csr_array:
        """The driver's rows from any positions that share a state."""
        blocks, width = [], len(step.mass)
        size = max(1, 500_000 // max(width, 1))
        for chunk in (slice(i, i + size) for i in range(0, len(llr), size)):
            count = len(llr[chunk])
            at = Step(
                np.tile(step.mass, count),
                (llr[chunk, None] + step.llr).ravel(),
                (clock[chunk, None] + step.tick).ravel(),
                np.tile(step.state, count),
                np.tile(step.atomic, count),
            )
            columns, shares = self._land(at, np.repeat(n[chunk], width))
            masses, shape = (shares * at.mass[:, None]).ravel(), (count, self.mesh.size)
            if shape[1] < 8 * columns.size // count:  # summing in a full array beats sorting
                cells = columns.reshape(count, -1) + np.arange(count)[:, None] * shape[1]
                full = np.bincount(cells.ravel(), masses, count * shape[1]).reshape(shape)
                block = sparse.csr_array(full)
            else:
                pointers = np.arange(count + 1) * width * columns.shape[1]
                block = sparse.csr_array((masses, columns.ravel(), pointers), shape=shape)
                block.eliminate_zeros()
                block.sum_duplicates()
            blocks.append(block)
            check_size(sum(block.nnz for block in blocks), MAX_NONZEROS, "nonzeros")
        return sparse.vstack(blocks, format="csr")

    def _reweigh(self, rows: sparse.csr_array, before: Array, after: Array) -> sparse.csr_array:
        rows.data *= after[rows.indices] / np.repeat(before, np.diff(rows.indptr))
        rows.data[rows.data <= self.cut] = 0
        rows.eliminate_zeros()
        return rows

    def _head(self, terminal: Array) -> sparse.csr_array | None:
        """The particles' rows."""
        if not self.offset:
            return None
        mesh, own = self.mesh, self.mesh.particles
        blocks, order = [], []
        for index, state in enumerate(mesh.states):
            rows = np.flatnonzero((own.state == index) & ~terminal[: self.offset])
            if not len(rows):
                continue
            step = self.walk.step(state)
            parts = [atoms_of(step)]
            if not mesh.exact:
                parts.append(self._thinned(step[~step.atomic], 2))
            step = Step(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
            after = own.n[rows] + (mesh.stages > 0)
            blocks.append(self._scatter(step, own.llr[rows], own.clock[rows], after))
            order.append(rows)
        order.append(np.flatnonzero(terminal[: self.offset]))
        blocks.append(sparse.csr_array((len(order[-1]), mesh.size)))
        head = sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]
        return self._reweigh(head, self.weight[: self.offset], self.weight)

    def _thinned(self, step: Step, fineness: int) -> Step:
        """The step with fewer outcomes, on a lattice finer than the mesh."""
        nodes = self.mesh.llr
        spacing = max(np.diff(nodes).min() / fineness, np.ptp(nodes) / 20_000)
        thin = self._stencil(step, spacing)
        return Step(
            thin.mass,
            thin.llr * spacing,
            thin.clock * self.clock_step,
            self.mesh.states[thin.state],
            np.zeros(len(thin.mass), bool),
        )

    def _stencil(self, step: Step, spacing: float) -> _Stencil:
        mesh, tilt = self.mesh, self.walk.tilt
        reach, clocks = int(np.ceil(np.ptp(mesh.llr) / spacing)) + 1, len(mesh.clocks)
        moves = np.arange(-reach, reach + 1) * spacing
        mass = step.mass
        if self.design:
            mass = mass * np.exp(np.minimum(step.llr - moves[0], 0))
        ticks = np.arange(1 - clocks, clocks) * self.clock_step
        keys, shares = combine(
            (split(mesh.states, step.state), len(mesh.states)),
            (split(ticks, step.tick, self.clock_tilt), len(ticks)),
            (split(moves, step.llr, tilt), len(moves)),
        )
        keys, masses = _totals(keys.ravel(), (shares * mass[:, None]).ravel())
        state, clock, llr = np.unravel_index(keys, (len(mesh.states), len(ticks), len(moves)))
        # What is rare under the driver may matter under the other hypothesis, or under P.
        boost = np.maximum(tilt * moves[llr], self.walk.log_weight(moves[llr], ticks[clock], 0))
        keep = masses * np.exp(boost.clip(0, 200)) > _NEGLIGIBLE
        return _Stencil(masses[keep], state[keep], clock[keep] + 1 - clocks, llr[keep] - reach)

    def _body(self) -> sparse.csr_array:
        """The grid's rows for one stage; all stages share them."""
        mesh = self.mesh
        size, count = mesh.stage_size, len(mesh.llr)
        if mesh.exact:
            return sparse.csr_array((size, size))
        _, _, clock, llr = (v[self.offset : self.offset + size] for v in mesh.positions)
        before, after = (np.exp(self.walk.log_weight(llr, clock, n)) for n in (0, 1))
        if mesh.spacing is None:
            return self._reweigh(self._uneven_body(), before, after)
        stencils, total = [], 0
        for state in mesh.states:
            stencils.append(self._stencil(self.walk.step(state), mesh.spacing))
            inside = np.maximum(count - np.abs(stencils[-1].llr), 0).sum()
            total += int(inside) * len(mesh.clocks)
            check_size(total, MAX_NONZEROS, "nonzeros")
        plain = (before == 1).all() and (after == 1).all()
        # Room for the two end points of each row's target layers; untouched pages cost nothing.
        room = total + 2 * len(mesh.clocks) * count * sum(
            len(np.unique(s.state * 2 * len(mesh.clocks) + s.clock)) for s in stencils
        )
        data, indices = np.empty(room), np.empty(room, np.int32)
        pointers = np.zeros(size + 1, np.int32)
        for layer in range(size // count):
            stencil = stencils[layer // len(mesh.clocks)]
            values, columns = self._layer(stencil, layer % len(mesh.clocks))
            first, last = layer * count, (layer + 1) * count
            if not plain:
                values *= after.take(columns, mode="clip")
                values /= before[first:last, None]
            keep = values > self.cut
            pointers[first + 1 : last + 1] = pointers[first] + keep.sum(axis=1).cumsum()
            filled = slice(pointers[first], pointers[last])
            data[filled], indices[filled] = values[keep], columns[keep]
        data.resize(pointers[-1], refcheck=False)
        indices.resize(pointers[-1], refcheck=False)
        return sparse.csr_array((data, indices, pointers), shape=(size, size))

    def _layer(self, stencil: _Stencil, clock: int) -> tuple[Array, Array]:
        """The rows of one state and clock: the stencil slid along the LLR nodes."""
        mesh, count = self.mesh, len(self.mesh.llr)
        layers = stencil.state * len(mesh.clocks)
        layers += (clock + stencil.clock).clip(0, len(mesh.clocks) - 1)
        keys, mass = _totals(layers * (2 * count + 3) + stencil.llr + count + 1, stencil.mass)
        layers, moves = np.divmod(keys, 2 * count + 3)
        moves -= count + 1
        targets, target = np.unique(layers, return_inverse=True)

        def beyond(first_row: Array, masses: Array) -> Array:
            """Per row and target layer, the mass of the moves that have left the grid."""
            cell = first_row.clip(0, count) * len(targets) + target
            table = np.bincount(cell, masses, (count + 1) * len(targets))
            return table.reshape(count + 1, len(targets))[:count].cumsum(axis=0)

        top = beyond(count - 1 - moves, mass)
        decay = np.ptp(mesh.llr) / (count - 1) * self.design
        bottom = beyond(count - 1 + moves, mass * np.exp(decay * moves.clip(max=0)))[::-1]
        bottom = bottom * np.exp(decay * np.arange(count))[:, None]
        landing = np.arange(count, dtype=np.int32)[:, None] + moves.astype(np.int32)
        inner = mass * ((landing > 0) & (landing < count - 1))
        landing += (layers * count).astype(np.int32)
        ends = np.broadcast_to((targets * count).astype(np.int32), top.shape)
        return np.hstack([bottom, inner, top]), np.hstack([ends, landing, ends + (count - 1)])

    def _uneven_body(self) -> sparse.csr_array:
        mesh, blocks = self.mesh, []
        clock, llr = (v.ravel() for v in np.meshgrid(mesh.clocks, mesh.llr, indexing="ij"))
        for state in mesh.states:
            step = self._thinned(self.walk.step(state), 5)
            longest = min(len(step.mass), mesh.stage_size)
            check_size(mesh.stage_size * longest / 4, MAX_NONZEROS, "nonzeros")
            rows = self._scatter(step, llr, clock, np.zeros(len(llr), int))
            blocks.append(rows[:, self.offset : self.offset + mesh.stage_size])
            check_size(sum(block.nnz for block in blocks), MAX_NONZEROS, "nonzeros")
        return sparse.vstack(blocks, format="csr")


def _totals(keys: Array, values: Array) -> tuple[Array, Array]:
    """The distinct keys in order, each with the sum of its values."""
    if len(keys) and keys.max() < 8 * len(keys):
        sums = np.bincount(keys, values)
        return sums.nonzero()[0], sums[sums != 0]
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(inverse, values)
