"""The grid of an exponential family: at each look, even nodes on the strips where runs go on."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.discretization.axes import share_matrix
from seqopt.discretization.selection.band import Band, Taps
from seqopt.discretization.selection.grids import Grid, Mesh, crossing
from seqopt.discretization.selection.outcomes import Steps
from seqopt.runtime.regions import Intervals, matrix_intervals, tidy_intervals
from seqopt.stopping import Stages

Ranges = list[tuple[int, int]]  # of nodes, each from its first to its last


class LineGrid(Grid):
    """Node k has the LLR k·spacing. Runs go on wherever `outer` does, and a little further."""

    def __init__(self, steps: Steps, outer: Intervals, mesh: Mesh) -> None:
        super().__init__(steps, mesh)
        self.line = outer.line
        self.probes = self.line.slopes[None] * mesh.spacing
        sizes = steps.looks.size(np.arange(1, outer.stages + 1)).tolist()
        taps = {size: self._taps(sizes.index(size) + 1) for size in set(sizes)}
        nodes, opens = self._reached(outer, [taps[size] for size in sizes])
        self.starts, self.nodes = np.cumsum([0, *map(len, nodes)]), np.concatenate(nodes)
        self.look = np.arange(1, len(nodes) + 1).repeat(np.diff(self.starts))
        self.logs = self.line.logs(self.nodes * mesh.spacing, steps.looks.n(self.look))
        self.open, weights, bands = np.zeros(len(self.nodes), bool), steps.weights(self.logs), []
        for stage, (own, rows) in enumerate(zip(nodes, opens, strict=True)):
            ahead = nodes[min(stage + 1, len(nodes) - 1)]
            step = taps[sizes[min(stage + 1, len(sizes) - 1)]]
            points = self.starts[stage] + rows
            self.open[points] = True
            at = np.searchsorted(ahead, own[rows] + step.first)
            bands.append(Band((len(own), len(ahead)), rows, at, weights[points], step))
        self.moves = Stages(bands)

    def land(self, logs: Array, look: int) -> sparse.csr_array:
        nodes, shares = self._shared(logs)

        begin, end = self.starts[min(look, len(self.starts) - 1) - 1 :][:2]
        columns = begin + np.searchsorted(self.nodes[begin : end - 1], nodes)
        return share_matrix(columns, self.for_mixture(logs, shares), len(self.nodes))

    def rule(self, gaps: Array, bounds: Array) -> Intervals:
        looks, spacing = np.arange(1, len(self.starts)), self.mesh.spacing
        best = matrix_intervals(self.line, bounds, self.steps.looks.n(looks))
        lower, upper, llr, row = best.lower, best.upper, self.nodes * spacing, self.look - 1
        for d, gap in enumerate(gaps.T):
            near = (llr > lower[row, d] - spacing) & (llr < upper[row, d] + spacing)
            stopping, seen = np.flatnonzero(near & (gap >= 0)), np.bincount(row, near) > 0
            rows, firsts = np.unique(row[stopping], return_index=True)
            lasts = np.append(firsts[1:], len(stopping))[: len(rows)] - 1
            for table, ends, side in (lower, stopping[firsts], -1), (upper, stopping[lasts], 1):
                beside = (ends + side).clip(0, len(llr) - 1)
                edge = (gap[beside] < 0) & (row[beside] == rows)
                share = crossing(gap[ends[edge]], gap[beside[edge]])
                at = llr[beside[edge]] - side * spacing * share
                table[rows[edge], d] = side * np.minimum(side * table[rows[edge], d], side * at)
            seen[rows] = False
            lower[seen, d] = np.inf
        return tidy_intervals(self.line, lower, upper)

    def _reached(self, outer: Intervals, taps: list[Taps]) -> tuple[list[Array], list[Array]]:
        """For each look that a run can reach, its nodes, and the indices of those that go on."""
        going: Ranges = [(0, 0)]
        nodes, opens, count = [], [], 0
        for look, step in enumerate(taps):
            reached = [
                (low + step.first, high + step.first + step.width - 1) for low, high in going
            ]
            if not reached:
                break
            going = self._strips(outer, look, reached) if look + 1 < outer.stages else []
            nodes.append(_listed([*reached, *((low - 1, high + 1) for low, high in going)]))
            opens.append(np.searchsorted(nodes[-1], _listed(going)))
            check_size(count := count + len(nodes[-1]) * len(self.line.slopes) // 3)
        return nodes, opens

    def _shared(self, logs: Array) -> tuple[Array, Array]:
        places = self.line.llr(logs) / self.mesh.spacing
        nodes, shares = self.shares(places)
        rises = (nodes - places[:, None])[..., None] * self.probes if self.mesh.lp else shares
        return nodes, self.by_driver(shares, rises)

    def _taps(self, look: int) -> Taps:
        step = self.step(look)
        if len(step.mass) > 1:
            step = step[np.abs(step.mass).max(axis=0) > tuning.FAINT_ATOM]
            logs = step.logs
        else:  # a driver that is no hypothesis may have steps of any size
            most = tuning.INFINITE_LLR * self.steps.scale(int(self.steps.looks.size(look)))
            logs = self.line.logs(self.line.llr(step.logs).clip(-most, most), 0)
        nodes, shares = self._shared(logs)
        masses = step.spread(shares)
        taps = np.array([np.bincount(nodes.ravel() - nodes.min(), row) for row in masses])
        taps = taps.clip(0) if self.mesh.lp else taps
        used = np.flatnonzero(np.abs(taps).max(axis=0) > self.mesh.cut)
        taps = taps[:, used[0] : used[-1] + 1]
        return Taps(int(nodes.min() + used[0]), taps / taps.sum(axis=1, keepdims=True))

    def _strips(self, outer: Intervals, row: int, reached: Ranges) -> Ranges:
        """The nodes between the intervals of one look, and those that share a landing there."""
        sides = zip(outer.lower[row].tolist(), outer.upper[row].tolist(), strict=True)
        edges = [
            (-math.inf, -math.inf),
            *sorted(s for s in sides if s[0] < math.inf),
            (math.inf, math.inf),
        ]
        spacing, spare, strips = self.mesh.spacing, (not self.mesh.lp) * tuning.GROUP_ORDER // 2, []
        for (_, begin), (end, _) in pairwise(edges):
            if begin + tuning.CLEARANCE < end:
                low = math.ceil(max(begin / spacing - spare, reached[0][0]))
                high = math.floor(min(end / spacing + spare, reached[-1][1]))
                strips += [(low, high)] * (low <= high)
        return strips


def _listed(ranges: Ranges) -> Array:
    """The nodes of the ranges, each once and in order."""
    parts, done = [np.zeros(0, int)], -math.inf
    for low, high in sorted(ranges):
        parts.append(np.arange(max(low, done + 1), high + 1, dtype=int))
        done = max(done, high)
    return np.concatenate(parts)
