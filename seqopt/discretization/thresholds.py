"""From the costs of the actions at each point to a rule's thresholds."""

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.axes import Axis, PlaneAxis
from seqopt.runtime.rule import Rule

GO, H1, H0 = range(3)  # the actions of a test of two hypotheses


class ThresholdReader:
    """`points` are sorted by their `row` of a rule's table [stage, state, clock], then by LLR.

    `exact` says that data land on the very points, so that no threshold may lie on one.
    """

    def __init__(
        self,
        points: Array,
        row: Array,
        llr: Array,
        stages: int,
        states: Axis,
        clocks: Axis,
        exact: bool,
    ) -> None:
        self.points, self.states, self.clocks, self.exact = points, states, clocks, exact
        self.shape = max(stages, 1), len(states), len(clocks)
        self.starts = np.flatnonzero(np.diff(row, prepend=-1))
        self.ends = np.append(self.starts[1:], len(points)) - 1
        self.rows = row[self.starts]
        finite = llr[np.isfinite(llr)]
        self.llr = llr[points].clip(finite.min(initial=0) - 1, finite.max(initial=0) + 1)

    def rule(self, costs: Array, multipliers: Array) -> Rule:
        """The thresholds at which going on costs as much as stopping, by `costs` [action, point].

        They enclose the LLR at which both decisions cost the same, or meet there.
        """
        llr, starts, ends, costs = self.llr, self.starts, self.ends, costs[:, self.points]
        centre = self._centre(multipliers)
        index = np.arange(len(llr))
        with np.errstate(invalid="ignore"):  # NaN where neither action is allowed
            over_h0, over_h1 = costs[GO] - costs[H0], costs[GO] - costs[H1]
        below = np.where((over_h0 >= 0) & (llr < centre), index, -1)
        above = np.where((over_h1 >= 0) & (llr >= centre), index, len(llr))
        last, first = np.maximum.reduceat(below, starts), np.minimum.reduceat(above, starts)
        lower, loose_lower = self._crossing(over_h0, last, 1, starts, ends)
        upper, loose_upper = self._crossing(over_h1, first, -1, ends, starts)
        if self.exact:
            closed = (first.clip(max=ends + 1) == np.maximum(last, starts - 1) + 1) | (
                lower > upper
            )
        else:  # a region may be narrower than one cell
            goes = costs[GO] < np.minimum(costs[H0], costs[H1]) * (1 - tuning.TIE_BREAK / 2)
            sizes = ends - starts + 1
            between = (index > last.repeat(sizes)) & (index < first.repeat(sizes))
            narrow = ~np.logical_or.reduceat(goes & between, starts)
            closed = (last == ends) | (first == starts)
            closed |= narrow & ((lower >= centre) | (upper <= centre))
            lower, upper = np.minimum(lower, centre), np.maximum(upper, centre)
        tables = np.full((2, int(np.prod(self.shape))), centre)
        tables[:, self.rows[~closed]] = lower[~closed], upper[~closed]
        if self.exact:
            self._extend(tables[0], loose_lower & ~closed, llr[(last + 1).clip(max=ends)], 1)
            self._extend(tables[1], loose_upper & ~closed, llr[(first - 1).clip(starts)], -1)
        lower, upper = tables.reshape(2, *self.shape)
        return self.tabulated(lower, upper)

    def _centre(self, multipliers: Array) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = np.nan_to_num(np.log(multipliers[0] / multipliers[1]))
        centre = float(centre.clip(self.llr.min() - 1, self.llr.max() + 1))
        # A point on the decision boundary goes to H1, however it is rounded.
        hit = self.exact and np.abs(self.llr - centre).min() <= tuning.CLEARANCE
        return centre - 2 * tuning.CLEARANCE * hit

    def _crossing(
        self, gap: Array, stop: Array, inward: int, outer: Array, inner: Array
    ) -> tuple[Array, Array]:
        """Where `gap` turns negative inward of each row's innermost point that stops.

        Also says where that point has no choice, so that it fixes no threshold.
        """
        missing = (stop - outer) * inward < 0
        stop = np.where(missing, outer, stop)
        beside = np.where(stop == inner, stop, stop + inward)
        loose = ~np.isfinite(gap[stop])
        with np.errstate(all="ignore"):
            share = np.where(loose, 0.5, gap[stop] / (gap[stop] - gap[beside]))
        margin = tuning.POINT_MARGIN * self.exact
        # A neighbour that may not stop says nothing of where the costs cross.
        share = np.where(np.isneginf(gap[beside]), 0.5, share)
        share = np.where(gap[beside] < 0, share, 1).clip(margin, 1 - margin)
        crossing = self.llr[stop] + share * (self.llr[beside] - self.llr[stop])
        return np.where(missing, self.llr[outer] - inward * margin, crossing), loose

    def _extend(self, table: Array, loose: Array, nearest: Array, inward: int) -> None:
        """Where no reachable point fixes a threshold, continue the next stage's."""
        width = len(self.states)
        for row, llr in zip(self.rows[loose][::-1], nearest[loose][::-1], strict=True):
            if (
                row + width < len(table)
                and (llr - table[row + width]) * inward > tuning.POINT_MARGIN
            ):
                table[row] = table[row + width]

    def tabulated(self, lower: Array, upper: Array) -> Rule:
        """The rule with these thresholds at the nodes.

        Its table is denser along continuous axes, so that linear interpolation follows the curve.
        """
        states, plane = self.states.nodes, None
        if not (dimension := self.states.dimension + self.clocks.dimension):
            return Rule(lower, upper, states, self.clocks.nodes)
        room = (tuning.TABLE_SIZE / np.prod(self.shape)) ** (1 / dimension)
        parts = int(np.clip(room, tuning.LEAST_PARTS, tuning.MOST_PARTS[self.states.dimension > 1]))
        tables = np.array([upper + lower, upper - lower]) / 2
        if isinstance(self.states, PlaneAxis):
            plane, tables = self.states.on_plane(tables, 2, parts)
            states = plane.nodes
        else:
            states, tables = self.states.smoothed(tables, 2, parts)
        clocks, (middle, half) = self.clocks.smoothed(tables, 3, parts)
        half = np.where(half < tuning.CLEARANCE, 0, half)
        rule = Rule(middle - half, middle + half, states, clocks, plane)
        return rule.mirrored() if self.states.folded and plane is None else rule
