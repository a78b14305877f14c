"""Between a kernel's points and a rule's thresholds, in both directions."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from seqopt.base.checks import Array
from seqopt.deploy.rule import TIE, Rule
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.policy import GO, H0, H1
from seqopt.kernel.walk import Step


class Layers:
    """A kernel's points in rows of equal (n, state, clock), each row sorted by LLR."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        mesh = kernel._origin.mesh if kernel._origin else None
        self.on_grid = mesh is not None and not mesh.exact
        if mesh is not None and self.on_grid:
            self.order = np.arange(len(mesh.particles), mesh.size)
            self.shape, self.states, self.clocks = mesh.shape[:3], mesh.states, mesh.clocks
            self.starts = np.arange(0, len(self.order), len(mesh.llr))
            self.rows = np.arange(len(self.starts))
        else:
            nothing = np.zeros(len(kernel), int)
            stage = nothing if kernel.n is None else kernel.n - 1
            states = nothing if kernel.state is None else kernel.state
            self.states, state = np.unique(states.astype(float), return_inverse=True)
            self.shape, self.clocks = (stage.max() + 1, len(self.states), 1), np.zeros(1)
            row = stage * len(self.states) + state
            self.order = np.lexsort((kernel.llr, row))
            self.rows, self.starts = np.unique(row[self.order], return_index=True)
        self.ends = np.append(self.starts[1:], len(self.order)) - 1
        llr = kernel.llr[self.order]
        finite = llr[np.isfinite(llr)]
        self.llr = llr.clip(finite.min(initial=0) - 1, finite.max(initial=0) + 1)

    def rule(self, costs: Array, lam: Array) -> Rule:
        """The thresholds, between the points, at which going on costs as much as stopping."""
        llr, starts, ends = self.llr, self.starts, self.ends
        least, most = llr.min(), llr.max()
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = float(np.nan_to_num(np.log(lam[0] / lam[1])).clip(least - 1, most + 1))
        costs = costs[:, self.order] / self.kernel._units[self.order]
        index = np.arange(len(llr))
        below = np.where((costs[GO] >= costs[H0]) & (llr < centre), index, -1)
        above = np.where((costs[GO] >= costs[H1]) & (llr >= centre), index, len(llr))
        last, first = np.maximum.reduceat(below, starts), np.minimum.reduceat(above, starts)
        closed = first.clip(max=ends + 1) == np.maximum(last, starts - 1) + 1
        lower, loose_lower = self._crossing(costs[GO] - costs[H0], last, 1, starts, ends)
        upper, loose_upper = self._crossing(costs[GO] - costs[H1], first, -1, ends, starts)
        if self.on_grid:  # a region may be narrower than one cell
            closed = (last == ends) | (first == starts)
            closed |= (lower >= centre) | (upper <= centre)
        else:
            closed |= lower > upper
        tables = np.full((2, int(np.prod(self.shape))), self._between(centre))
        tables[:, self.rows[~closed]] = lower[~closed], upper[~closed]
        lower, upper = tables.reshape(2, *self.shape)
        if not self.on_grid:
            self._extend(lower, loose_lower & ~closed, self.llr[(last + 1).clip(max=ends)], 1)
            self._extend(upper, loose_upper & ~closed, self.llr[(first - 1).clip(starts)], -1)
        return self._smoothed(Rule(lower, upper, self.states, self.clocks))

    def _crossing(
        self, gap: Array, stop: Array, inward: int, outer: Array, inner: Array
    ) -> tuple[Array, Array]:
        """Where `gap` turns negative inward of the last point that stops, in each row."""
        missing = (stop - outer) * inward < 0
        stop = np.where(missing, outer, stop)
        beside = np.where(stop == inner, stop, stop + inward)
        loose = np.isinf(gap[stop])
        with np.errstate(all="ignore"):
            share = np.where(loose, 0.5, gap[stop] / (gap[stop] - gap[beside]))
        margin = 0 if self.on_grid else 1e-3  # keeps a threshold off the points that data hit
        share = np.where(gap[beside] < 0, share, 1).clip(margin, 1 - margin)
        crossing = self.llr[stop] + share * (self.llr[beside] - self.llr[stop])
        return np.where(missing, self.llr[outer] - inward * margin, crossing), loose

    def _between(self, centre: float) -> float:
        """A point on the decision boundary goes to H1, however it is rounded."""
        return centre if self.on_grid or np.abs(self.llr - centre).min() > 1e-7 else centre - 2e-7

    def _extend(self, table: Array, loose: Array, nearest: Array, inward: int) -> None:
        """Where no reachable point fixes a threshold, continue the next stage's."""
        flat, width = table.reshape(-1), len(self.states)
        for row, llr in zip(self.rows[loose][::-1], nearest[loose][::-1], strict=True):
            if row + width < len(flat) and (llr - flat[row + width]) * inward > 1e-3:
                flat[row] = flat[row + width]

    def _smoothed(self, rule: Rule) -> Rule:
        """A denser table along continuous axes, so that linear interpolation follows the curve."""
        origin = self.kernel._origin
        for axis, name in (1, "states"), (2, "clocks"):
            nodes = getattr(rule, name)
            if origin is None or len(nodes) == 1 or (axis == 1 and not origin.walk.axis.continuous):
                continue
            parts = 4 if rule.lower.size < 100_000 else 2
            dense = np.interp(
                np.arange(parts * (len(nodes) - 1) + 1) / parts, range(len(nodes)), nodes
            )
            middle, half = (
                PchipInterpolator(nodes, table / 2, axis=axis)(dense)
                for table in (rule.upper + rule.lower, rule.upper - rule.lower)
            )
            half[half < 1e-12] = 0
            rule = replace(rule, lower=middle - half, upper=middle + half, **{name: dense})
        return rule


def policy_of(kernel: Kernel, rule: Rule) -> tuple[Array, Array]:
    """The rule as a policy on a derived kernel with even spacing, and the start row shared out.

    A node stands for a hat of mass around it, so it acts by the shares of that hat on either
    side of a threshold. The figures are then smooth in the thresholds, and off by O(h²).
    """
    origin = kernel._origin
    if origin is None or origin.mesh.spacing is None:
        raise TypeError("Only a derived kernel with even spacing can evaluate a rule.")
    mesh, own, step = origin.mesh, origin.mesh.particles, origin.first
    stages = np.arange(1, mesh.shape[0] + 1)[:, None, None]
    lower, upper = (
        np.broadcast_to(side, mesh.shape[:3])[..., None]
        for side in rule.at(stages, mesh.states[:, None], mesh.clocks)
    )
    if mesh.exact:
        stops = [np.broadcast_to(end, mesh.shape).ravel() for end in ([0.0, 1.0], [1.0, 0.0])]
    else:
        stops = [_hat(gap / mesh.spacing).ravel() for gap in (mesh.llr - upper, lower - mesh.llr)]
    policy = _completed(*stops)
    if len(own):
        lower, upper = rule.at(own.n.clip(1), mesh.states[own.state], own.clock)
        policy = np.hstack([_judged(own.llr, lower, upper), policy])
    lower, upper = rule.at(1, step.state, step.tick)
    actions = _judged(step.llr.clip(-1e3, 1e3), lower, upper, step)
    columns = origin.columns.ravel()
    first = [np.bincount(columns, (origin.masses * a[:, None]).ravel(), mesh.size) for a in actions]
    return policy, np.array(first)


def one_step_figures(step: Step, rule: Rule) -> Array:
    """(run length, α, β) of a rule that stops at once, from the first step under H0."""
    llr = step.llr.clip(-1e3, 1e3)
    actions = _judged(llr, *rule.at(1, step.state, step.tick), step)
    under_h1 = np.exp(np.log(step.mass.clip(1e-320)) + llr.clip(max=700))
    return np.array([1, actions[H1] @ step.mass, actions[H0] @ under_h1])


def _hat(offset: Array) -> Array:
    """The share of a hat function on (−1, 1) that lies below `offset`."""
    offset = offset.clip(-1, 1)
    return 0.5 + offset * (1 - 0.5 * np.abs(offset))


def _judged(llr: Array, lower: Array, upper: Array, step: Step | None = None) -> Array:
    """Actions at exact positions, or at a step's outcomes."""
    h1, h0 = (_share(gap, step) for gap in (llr - upper + TIE, lower + TIE - llr))
    return _completed(h1, np.minimum(h0, 1 - h1))


def _share(gap: Array, step: Step | None) -> Array:
    """The share with gap ≥ 0. A quadrature node that is no atom stands for a short stretch."""
    share = (gap >= 0).astype(float)
    if step is None:
        return share
    crossings = np.flatnonzero(np.diff(share))
    near = np.union1d(crossings, crossings + 1)
    near = near[~step.atomic[near]]
    ends = []
    for other in (near - 1).clip(0), (near + 1).clip(max=len(gap) - 1):
        reach = step.mass[near] / (step.mass[near] + step.mass[other])
        ends.append(gap[near] + reach * (gap[other] - gap[near]))
    share[near] = (np.maximum(*ends) / np.maximum(np.abs(ends[1] - ends[0]), 1e-300)).clip(0, 1)
    return share


def _completed(h1: Array, h0: Array) -> Array:
    go = 1 - h1 - h0
    return np.stack([np.where(go > 1e-13, go, 0), h1, h0])
