"""The state space on a fixed grid: a lattice, then the same LLR nodes in every layer and stage.

It serves any rule, so it is what the LP is posed on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.discretization.axes import Layers, share_matrix
from seqopt.discretization.cells import Entries, EvenCells, joined
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.opening import Opening
from seqopt.discretization.space import Nodes, StateSpace, positions, standing_still
from seqopt.discretization.walk import Step, Walk
from seqopt.stopping import Convolution, Matrix, Prefixed, Stages, TransitionOperator


@dataclass(eq=False)
class FixedGrid:
    """`order` LLR nodes share each landing. Moves with a probability under P of up to `cut` are
    dropped, which can only lower the LP's value."""

    walk: Walk
    layers: Layers
    stages: int
    lattice: Lattice
    llr: Array
    order: int
    panels: int
    cut: float = 0.0

    def __post_init__(self) -> None:
        layers, llr = self.layers, self.llr
        self.spacing, self.stage_size = float(np.diff(llr).mean()), len(layers) * len(llr)
        self.size = len(self.lattice) + max(self.stages, 1) * self.stage_size
        check_size(self.size)
        check_size(len(layers) * self.stage_size, tuning.MAX_SCANNED, "moves to compute")
        self.cells = EvenCells(self.walk, llr, len(layers), self.order)
        rows = np.arange(max(self.stages, 1) * len(layers))
        centres = np.tile(llr, len(rows))
        self.nodes = Nodes(centres, rows.repeat(len(llr)), centres, self.spacing, self.order)

    def space(self) -> StateSpace:
        walk, lattice = self.walk, self.lattice
        if lattice.complete:  # the grid is just two ends, at which the test stops
            size = len(self.nodes.llr)
            moves: TransitionOperator = Matrix(
                sparse.csr_array((size, size)), stages=np.array([0, size]) if self.stages else None
            )
        else:
            moves = self._stages() if self.stages else self._body(2)
        leak = np.zeros(len(lattice))
        if len(lattice):
            rows, leak = self._shared_rows()
            if self.cut:
                n, _, clock, llr = positions(self.layers, self.stages, lattice, self.nodes)
                log_cost = walk.log_cost(llr, clock, n)
                rows = self._pruned(rows.copy(), log_cost[: len(lattice)], log_cost)
            bounds = np.flatnonzero(np.diff(lattice.n, prepend=0, append=0))
            among = Matrix(
                rows[:, : len(lattice)],
                lattice.llr,
                self._balance(lattice.llr),
                bounds if self.stages else None,
            )
            moves = Prefixed(among, rows[:, len(lattice) :], moves)
        opening = Opening.of(walk, self.layers, self.stages, self.panels, self._landing)
        return StateSpace(
            walk,
            self.layers,
            self.stages,
            lattice,
            self.nodes,
            moves,
            opening,
            leak,
            self._staying(),
        )

    def _landing(self, at: Step, look: Array) -> sparse.csr_array:
        """The shares [position, point] of the positions `at`."""
        n, clock = look.clip(max=self.stages), at.clock.clip(*self.layers.clocks.nodes[[0, -1]])
        if not len(self.lattice):
            return share_matrix(*self._on_nodes(at.llr, at.state, clock, n), self.size)
        found, atoms = np.full(len(at), -1), np.flatnonzero(at.atomic)
        state = np.searchsorted(self.layers.states.nodes, at.state[atoms])
        found[atoms] = self.lattice.find(at.llr[atoms], state, clock[atoms], n[atoms])
        nodes, shares = self._on_nodes(at.llr, at.state, clock, n)
        hit = found >= 0
        nodes[hit, 0], shares[hit] = found[hit], np.eye(1, shares.shape[1])
        return share_matrix(nodes, shares, self.size)

    def _on_nodes(self, llr: Array, state: Array, clock: Array, n: Array) -> tuple[Array, Array]:
        """The points [position, k] of the grid that share each position, and their shares."""
        layers, shares = self.layers.suited_to(state).share(state, clock)
        nodes, shares = self.cells.land(llr[:, None], layers, shares)
        shape = len(llr), 3 * layers.shape[1]
        nodes += self._offset(n)[:, None, None]
        return nodes.reshape(shape), shares.reshape(shape)

    def _offset(self, n: Array) -> Array:
        """The index of the first node of stage n."""
        return len(self.lattice) + (n - 1).clip(0) * self.stage_size

    def _shared_rows(self) -> tuple[sparse.csr_array, Array]:
        """The LP and the calibration share a complete lattice's rows."""
        if not self.lattice.complete:
            return self._lattice_rows()
        known, key = self.lattice.rows, (self.llr.tobytes(), self.order)
        if key not in known:
            known[key] = self._lattice_rows()
        return known[key]

    def _lattice_rows(self) -> tuple[sparse.csr_array, Array]:
        """H's rows at the lattice's points, and the part of each that misses it inside the ends."""
        lattice, leak = self.lattice, np.zeros(len(self.lattice))
        parts: list[Entries] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        after = lattice.n + (self.stages > 0)
        sizes = self.walk.looks.size(after.clip(2)) * (after <= self.stages)
        for (index, state), size in product(
            enumerate(self.layers.states.nodes), self.walk.looks.sizes
        ):
            if not len(points := np.flatnonzero((lattice.state == index) & (sizes == size))):
                continue
            step = self.walk.step(state, self.panels, max(after[points[0]], 2), self.layers)
            atoms, diffuse = step[step.atomic], step[~step.atomic]
            ordered = lattice.in_order(points)
            for chunk in np.array_split(ordered, 1 + len(points) * len(atoms) // tuning.IN_CACHE):
                parts += self._atom_rows(chunk, atoms, after, leak)
            for clock in np.unique(lattice.clock[points]) if len(diffuse) else []:
                own = points[lattice.clock[points] == clock]
                shared = self.layers.share(diffuse.state, clock + diffuse.clock)
                row, column, share = self.cells.rows(
                    lattice.llr[own], diffuse, *shared, self.order > 2
                )
                parts.append((own[row], column + self._offset(after[own[row]]), share))
        return _matrix(joined(parts), len(lattice), self.size), leak

    def _atom_rows(self, points: Array, atoms: Step, after: Array, leak: Array) -> list[Entries]:
        """The moves by `atoms` that stay on the lattice, and the others, which add to `leak`."""
        lattice, ends = self.lattice, self.layers.clocks.nodes[[0, -1]]
        state = np.searchsorted(self.layers.states.nodes, atoms.state)[:, None]
        clock = (atoms.clock[:, None] + lattice.clock[points]).clip(*ends)
        found = lattice.find(atoms.llr[:, None] + lattice.llr[points], state, clock, after[points])
        hit = found.T >= 0
        rows, masses = np.broadcast_arrays(points[:, None], atoms.mass)
        point, atom = np.nonzero(~hit)
        row, at = points[point], atoms[atom]
        at.llr[:] += lattice.llr[row]
        nodes, shares = self._on_nodes(at.llr, at.state, clock[atom, point], after[row])
        between = (at.llr > self.llr[0]) & (at.llr < self.llr[-1])
        np.add.at(leak, row[between], at.mass[between])
        shares *= at.mass[:, None]
        return [
            (rows[hit], found.T[hit], masses[hit]),
            (row.repeat(nodes.shape[1]), nodes.ravel(), shares.ravel()),
        ]

    def _stages(self) -> Stages:
        """Groups of one size share a body. The last stage, which leads nowhere, takes any."""
        looks = np.arange(2, self.stages + 2).clip(max=max(self.stages, 2))
        _, firsts, kinds = np.unique(
            self.walk.looks.size(looks), return_index=True, return_inverse=True
        )
        bodies = [self._body(int(look)) for look in looks[firsts]]
        return Stages([bodies[kind] for kind in kinds])

    def _body(self, look: int) -> TransitionOperator:
        """The moves from the nodes of one stage to those of the next, which is `look`."""
        count, position = len(self.llr), np.tile(self.llr, len(self.layers))
        if np.ptp(np.diff(self.llr)) > tuning.SAME_LLR:
            check_size(
                self.stage_size * min(self.stage_size, 1000), tuning.MAX_NONZEROS, "nonzeros"
            )
            matrix = self._rows(look)
        else:
            decay, growth = self.walk.decay * self.spacing, self.walk.tilt / 2 * self.spacing
            moves = Convolution(
                self._stencil(look), count, decay, min(max(growth, -self.spacing), self.spacing)
            )
            # Many layers make equations too wide to factor, and a transform preconditions best.
            iterated = self.walk.states.intricate and not self.stages
            if moves.nonzeros > max(moves.work * (not iterated), tuning.SMALL_MATRIX) and (
                moves.entries <= tuning.MAX_ENTRIES
            ):
                return moves
            check_size(moves.nonzeros, tuning.MAX_NONZEROS, "nonzeros")
            clock = self.layers.coordinates[1].repeat(count)
            before, after = (self.walk.log_cost(position, clock, n) for n in (look - 1, look))
            matrix = self._pruned(moves.to_sparse(), before, after)
        return Matrix(matrix, position, self._balance(position))

    def _steps(self, look: int) -> Iterator[Step]:
        """The step from each state's node."""
        cell = self.spacing * (self.order > 2)
        for state in self.layers.states.nodes:
            yield self.walk.step(state, self.panels, look, self.layers, cell)

    def _staying(self) -> Array:
        """For each layer, the chance of an observation that changes nothing; or where the grid is
        coarser than many steps, of one that it cannot tell from such."""
        walk = self.walk
        if walk.states.intricate and not (walk.looks.grouped or walk.clock):
            waves = np.pi / self.spacing * np.array(tuning.STAYING_WAVES)[:, None]
            phases = [(np.cos(waves * step.llr) @ step.mass).min() for step in self._steps(2)]
            return np.clip(phases, 0, tuning.MOST_STAYING)
        if self.stages or walk.states.continuous or self.lattice.complete:
            return np.zeros(1)
        return standing_still(walk, self.layers)

    def _stencil(self, look: int) -> sparse.csr_array:
        """The moves from an LLR of 0 in each layer, to every shift in each layer."""
        walk, layers, clocks, blocks = self.walk, self.layers, self.layers.clocks.nodes, []
        shifts = np.arange(-len(self.llr), len(self.llr) + 1) * self.spacing
        cells = EvenCells(walk, shifts, 1, self.order)
        # The cost's ratio depends on where a move starts, and is largest at one of the ends.
        starts = np.array([[-tuning.MAX_LLR], [tuning.MAX_LLR]])
        before = walk.log_cost(starts + 0 * clocks, clocks, look - 1)
        reached = layers.coordinates[1].repeat(len(shifts))
        after = walk.log_cost(starts + np.tile(shifts, len(layers)), reached, look)
        for step in self._steps(look):
            along = share_matrix(*cells.land(step.llr, np.zeros(1, int), step.mass), len(shifts))
            # The layers' shares from all clocks at once, as [outcome, (clock, layer)].
            ticked = (step.clock[:, None] + clocks).ravel()
            into, shares = layers.suited_to(step.state).share(
                step.state.repeat(len(clocks)), ticked
            )
            into += len(layers) * np.tile(np.arange(len(clocks)), len(step))[:, None]
            across = share_matrix(into.reshape(len(step), -1), shares, len(clocks) * len(layers))
            spend(tuning.LANDING_WORK * shares.size / 4)
            block = sparse.csr_array(across.T) @ along
            layer = np.arange(block.shape[0]).repeat(np.diff(block.indptr)) % len(layers)
            parts = block.data, block.indices + layer * len(shifts), block.indptr[:: len(layers)]
            rows = sparse.csr_array(parts, (len(clocks), len(layers) * len(shifts)))
            blocks.append(self._pruned(rows, before, after))
            check_size(sum(block.nnz for block in blocks), tuning.MAX_NONZEROS, "nonzeros")
        return sparse.vstack(blocks, format="csr")

    def _rows(self, look: int) -> sparse.csr_array:
        """H row by row, for unevenly spaced nodes."""
        walk, llr, blocks, (states, clocks) = self.walk, self.llr, [], self.layers.coordinates
        after = walk.log_cost(self.cells.llr, clocks.repeat(len(llr)), look)
        for state, now in zip(states, clocks, strict=True):
            step = walk.step(state, self.panels, look, self.layers)
            layers, shares = self.layers.share(step.state, now + step.clock)
            # Rows come a few at a time, so that memory and the wait for the clock stay small.
            reached = min(np.ptp(step.llr) / np.ptp(llr), 1) * self.stage_size + len(step)
            check_size(len(llr) * reached, tuning.MAX_SCANNED, "moves to compute")
            parts = math.ceil(tuning.TEMPORARIES * len(llr) * reached / tuning.CHUNK)
            for own in np.array_split(llr, min(parts, len(llr))):
                entries = self.cells.rows(own, step, layers, shares, cut=False)
                block = _matrix(entries, len(own), self.stage_size)
                blocks.append(self._pruned(block, walk.log_cost(own, now, look - 1), after))
                check_size(sum(block.nnz for block in blocks), tuning.MAX_NONZEROS, "nonzeros")
        return sparse.vstack(blocks, format="csr")

    def _pruned(self, rows: sparse.csr_array, before: Array, after: Array) -> sparse.csr_array:
        """Without the entries that are up to `cut` under P, given log c `before` and `after`."""
        if self.cut:
            rise = after[..., rows.indices] - before.repeat(np.diff(rows.indptr), axis=-1)
            rise = np.atleast_2d(rise).max(axis=0).clip(max=tuning.MAX_EXPONENT)
            rows.data[rows.data * np.exp(rise) <= self.cut] = 0
        rows.eliminate_zeros()
        return rows

    def _balance(self, llr: Array) -> Array:
        return np.exp(np.clip(self.walk.tilt, -1, 1) / 2 * llr)


def _matrix(entries: Entries, rows: int, columns: int) -> sparse.csr_array:
    row, column, value = entries
    used = value != 0
    places = row.astype(np.int32)[used], column.astype(np.int32)[used]
    return sparse.csr_array((value[used], places), shape=(rows, columns))
