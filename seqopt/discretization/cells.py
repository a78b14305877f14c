"""The LLR axes: how mass that lands between nodes is shared among them.

Each node owns a cell. With d the distance from a cell's centre node and τ the walk's tilt, the
shares depend only on three moments of the mass in the cell: those of 1, d and the bend
(e^(τd) − 1 − τd)/τ², which is d²/2 for small τ.

- Two nodes share so as to keep the means of 1 and e^(τs). For a design that is the mass under both
  hypotheses, and as ρ is concave in e^s, the LP's value is then a lower bound.
- Three nodes keep the mean of s as well. One share is negative, but no variance is added, so a
  cell may be far wider than a step.

What passes a layer's top lands on its last node. What passes the bottom by d lands on the first
with the weight e^(−decay·d); the rest is as good as certain of H0, and stops for free.
"""

from collections.abc import Iterator

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.discretization.walk import Step, Walk

# The entries of a matrix, of which several may share a place: rows, columns and values.
Entries = tuple[Array, Array, Array]


class Cells:
    """Nodes at `llr`, sorted by `layer` and then by LLR.

    A `panel` is a run of nodes with one number, across whose ends nothing is interpolated. Two
    panels meet midway between their nodes. `curved` marks nodes of panels that share among three.
    """

    def __init__(self, walk: Walk, llr: Array, layer: Array, panel: Array, curved: Array) -> None:
        self.llr, self.tilt = llr, walk.tilt
        index, middles = np.arange(len(llr)), np.append(-np.inf, (llr[1:] + llr[:-1]) / 2)
        first, last = np.searchsorted(panel, panel), np.searchsorted(panel, panel, "right") - 1
        centre = np.minimum(np.maximum(index, first + curved), np.maximum(last - 1, first))
        nodes = np.column_stack([centre - curved, centre, np.minimum(centre + 1, last)])
        down, up = (llr[nodes[:, side]] - llr[centre] for side in (0, 2))
        # The shares of the lower and the upper node, per unit of the two moments beyond the mass.
        weights, straight = np.zeros((len(llr), 2, 2)), ~curved & (up > 0)
        weights[straight, 1] = np.outer(
            self.tilt / np.expm1(self._exponent(up[straight])), [1, self.tilt]
        )
        down, up = down[curved], up[curved]
        inverse = np.array([[self._bend(up), -up], [-self._bend(down), down]])
        weights[curved] = (inverse / (down * inverse[0, 0] + up * inverse[1, 0])).transpose(2, 0, 1)
        # Each layer gets a cell below its first node and one above its last.
        starts = np.flatnonzero(np.diff(layer, prepend=-1))
        ends = np.append(starts[1:], len(llr)) - 1
        left = np.where(curved | (index == first), middles, llr)
        left[starts] = llr[starts]
        places = np.column_stack([starts, ends + 1]).ravel()
        outer = np.column_stack([starts, ends]).ravel()
        edges = np.column_stack([np.full(len(ends), -np.inf), llr[ends]]).ravel()
        self.left = np.insert(left, places, edges)
        self.nodes = np.insert(nodes, places, outer[:, None], axis=0)
        self.weights = np.insert(weights, places, 0, axis=0).reshape(-1, 4).T.copy()
        self.lost = np.insert(np.zeros(len(llr)), places, np.tile([walk.decay, 0], len(ends)))
        self.centre = llr[self.nodes[:, 1]]
        self._least, self._most = llr.min() - 1, llr.max() + 1
        self._keys = self._key(np.insert(layer, places, layer[outer]), self.left)

    def land(self, llr: Array, layer: Array, mass: Array) -> tuple[Array, Array]:
        """The nodes [..., 3] that share masses at given positions, and what each gets."""
        spend(tuning.LANDING_WORK * mass.size)
        cell = self._locate(layer, llr)
        distance = llr - self.centre[cell]
        return self._shared(cell, mass, mass * distance, mass * self._bend(distance))

    def rows(self, llr: Array, step: Step, layers: Array, shares: Array, cut: bool) -> Entries:
        """H's rows from the LLRs `llr`, for a step whose outcomes go to `layers` by `shares`.

        With `cut`, a quadrature node's stretch is cut where it spans two cells.
        """
        single, parts = np.ones(len(step), bool), []
        masses = shares * step.mass[:, None]
        if len(llr) > 1 or cut:  # or else sharing out each outcome is quicker
            for run, begins, ends in _monotone_runs(step, cut):
                single[run] = False
                parts.append(
                    self._integrate(llr, step.llr[run], begins, ends, layers[run], masses[run])
                )
        landings = llr[:, None, None] + step.llr[single, None]
        nodes, values = self.land(landings, layers[single], masses[single] + 0 * landings)
        parts.append((np.arange(len(llr)).repeat(nodes[0].size), nodes.ravel(), values.ravel()))
        return joined(parts)

    def _integrate(
        self, llr: Array, moves: Array, begins: Array, ends: Array, layers: Array, masses: Array
    ) -> Entries:
        """`rows` for increasing `moves`. A cell's moments are differences of running sums."""
        reached = np.bincount(layers.ravel()) > 0
        targets, target, count = np.flatnonzero(reached), (reached.cumsum() - 1)[layers], len(moves)
        terms = np.zeros((3, len(targets), count + 1))
        places = target * (count + 1) + np.arange(count)[:, None]
        terms[0].flat = np.bincount(places.ravel(), masses.ravel(), terms[0].size)
        terms[1, :, :-1] = terms[0, :, :-1] * moves
        # Moves past the far end need only their mass, and their exponentials would swamp the sums.
        within = self.tilt * moves < abs(self.tilt) * (self._most - self._least)
        terms[2, :, :-1] = terms[0, :, :-1] * np.exp(self._exponent(moves)) * within
        pivot = int(np.searchsorted(moves, 0))
        sums, totals = _tail_sums(terms, pivot)

        present = terms[0, :, :-1] != 0
        reach = begins[present.argmax(axis=1)], ends[count - 1 - present[:, ::-1].argmax(axis=1)]
        lowest, highest = (self._locate(targets, llr[:, None] + move).ravel() for move in reach)
        counts = highest - lowest + 1
        check_size(counts.sum(), tuning.MAX_ENTRIES, "nonzeros")
        spend(tuning.LANDING_WORK * counts.sum() + 10 * terms.size + 60 * tuning.CALL_OVERHEAD)
        firsts = counts.cumsum() - counts
        pairs = np.arange(len(counts))
        cell = np.arange(counts.sum()) + (lowest - firsts).repeat(counts)
        row, target = (index.repeat(counts) for index in np.divmod(pairs, len(targets)))
        start = llr[row]
        edges = np.maximum.accumulate(np.column_stack([begins, ends]).ravel())
        passed = np.interp(self.left[cell] - start, edges, np.arange(1, 2 * count + 1) // 2)
        passed[firsts] = 0
        whole = passed.astype(np.intp)
        place = target * (count + 1) + whole
        below = terms.reshape(3, -1).take(place, axis=1)
        below *= passed - whole
        below += sums.reshape(3, -1).take(place, axis=1)
        moments, upper_tail = np.roll(below, -1, axis=1), np.roll(whole >= pivot, -1)
        moments[:, firsts - 1], upper_tail[firsts - 1] = 0, True
        moments -= below
        across = np.flatnonzero(upper_tail & (whole < pivot))
        moments[:, across] += totals[:, target[across]]

        offset = start - self.centre[cell]
        mass, distance = moments[0], moments[1] + offset * moments[0]
        bend = moments[2] * np.exp(self._exponent(offset)) - mass - self.tilt * distance
        nodes, values = self._shared(cell, mass, distance, bend / self.tilt**2)
        return row.repeat(3), nodes.ravel(), values.ravel()

    def _shared(
        self, cell: Array, mass: Array, distance: Array, bend: Array
    ) -> tuple[Array, Array]:
        lower, upper = (
            by_distance.take(cell) * distance + by_bend.take(cell) * bend
            for by_distance, by_bend in (self.weights[:2], self.weights[2:])
        )
        centre = mass - lower - upper + self.lost[cell] * (distance + bend)
        return self.nodes.take(cell, axis=0), np.stack([lower, centre, upper], axis=-1)

    def _locate(self, layer: Array, llr: Array) -> Array:
        return np.searchsorted(self._keys, self._key(layer, llr), "right") - 1

    def _key(self, layer: Array, llr: Array) -> Array:
        """One number that sorts by layer and then by LLR."""
        return layer * (self._most - self._least + 1) + llr.clip(self._least, self._most)

    def _exponent(self, distance: Array) -> Array:
        return (self.tilt * distance).clip(max=tuning.MAX_EXPONENT)

    def _bend(self, distance: Array) -> Array:
        return (np.expm1(self._exponent(distance)) - self.tilt * distance) / self.tilt**2


class EvenCells(Cells):
    """The same nodes in every layer, sharing among `order` of them."""

    def __init__(self, walk: Walk, llr: Array, layers: int, order: int) -> None:
        layer, curved = np.arange(layers).repeat(len(llr)), np.full(layers * len(llr), order == 3)
        super().__init__(walk, np.tile(llr, layers), layer, layer, curved)
        self._count = len(llr)

    def land(self, llr: Array, layer: Array, mass: Array) -> tuple[Array, Array]:
        """An LLR that goes to several layers is located only once."""
        nodes, shares = super().land(llr, np.zeros(1), np.ones(llr.shape))
        return nodes + self._count * layer[..., None], shares * mass[..., None]


def joined(parts: list[Entries]) -> Entries:
    parts = [part for part in parts if len(part[0])] or parts
    if len(parts) == 1:
        return parts[0]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def _tail_sums(terms: Array, pivot: int) -> tuple[Array, Array]:
    """Running sums along the last axis, less the total from `pivot` on; and that total.

    Each tail is summed from its own end, so that tiny probabilities keep their digits.
    """
    sums = np.zeros(terms.shape)
    sums[..., 1 : pivot + 1] = terms[..., :pivot].cumsum(axis=-1)
    lower_tail = sums[..., pivot].copy()
    sums[..., pivot:] = -terms[..., pivot:][..., ::-1].cumsum(axis=-1)[..., ::-1]
    return sums, lower_tail - sums[..., pivot]


def _monotone_runs(step: Step, cut: bool) -> Iterator[tuple[Array, Array, Array]]:
    """Long runs of quadrature nodes in increasing order of LLR, with their stretches' ends."""
    diffuse = np.flatnonzero(~step.atomic)
    if len(diffuse) < tuning.SHORTEST_RUN:
        return
    begins, ends = step.llr_stretches if cut else (step.llr, step.llr)
    rises = np.diff(step.llr[diffuse])
    moving = np.flatnonzero(np.abs(rises) > tuning.FLAT_LLR)
    turns = moving[1:][np.diff(np.sign(rises[moving])) != 0] + 1
    for run in np.split(diffuse, turns):
        if len(run) >= tuning.SHORTEST_RUN:
            run = run if step.llr[run[0]] <= step.llr[run[-1]] else run[::-1]
            yield run, np.minimum(begins[run], ends[run]), np.maximum(begins[run], ends[run])
