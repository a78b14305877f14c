"""A finite chain that stands for the log-likelihoods, and what a rule achieves on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.discretization.selection.grids import Grid, Mesh, step_function
from seqopt.discretization.selection.lattice import Lattice, children, heaviest_points
from seqopt.discretization.selection.line import LineGrid
from seqopt.discretization.selection.outcomes import Outcomes, Steps, distinct
from seqopt.discretization.selection.plane import PlaneGrid
from seqopt.discretization.step import stretches_of
from seqopt.runtime.regions import Corners, Intervals, Regions
from seqopt.runtime.rule import TIE
from seqopt.stopping import Prefixed, StoppingProblem, TransitionOperator
from seqopt.stopping.linear import Resolvent

# From a rule's margins: the points near an edge, and their shares within [side, point, decision].
Within = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Flow:
    """Where a rule's runs go under the even mixture: the mass `going` on and `stopping` at each
    point, the latter by decision. `first` [driver, action] is what the opening does."""

    going: Array
    stopping: Array
    first: Array
    policy: Array
    leaving: Array  # the mass that goes on from the first look
    refused: float  # the mass that would go on where the chain cannot follow it


@dataclass(frozen=True, eq=False)
class Space:
    """The points are those of `lattice`, then the nodes of `grid`, if the lattice needs one.

    The *actions* are to go on, then the decisions. The `opening` is the part of the first step that
    misses the lattice. A rule judges it where it lies, and `landing` then shares it out.
    """

    steps: Steps
    lattice: Lattice
    grid: Grid | None
    moves: TransitionOperator
    opening: Outcomes
    landing: sparse.csr_array

    @classmethod
    def exact(cls, steps: Steps, lattice: Lattice) -> "Space":
        moves, nothing = lattice.operator(), steps.single()[np.zeros(0, int)]
        return cls(steps, lattice, None, moves, nothing, sparse.csr_array((0, len(lattice))))

    @classmethod
    def on_grid(cls, steps: Steps, outer: Regions, mesh: Mesh) -> "Space":
        grid: Grid
        if isinstance(outer, Intervals):
            grid = LineGrid(steps, outer, mesh)
        elif isinstance(outer, Corners):
            grid = PlaneGrid(steps, outer, mesh)
        lattice, moves, opening = heaviest_points(steps, outer), grid.moves, grid.step(1)
        if len(lattice):
            opening = _unlisted(opening, lattice)
            moves = Prefixed(lattice.operator(), _link(lattice, grid), moves)
        before = sparse.csr_array((len(opening), len(lattice)))
        landing = sparse.hstack([before, grid.land(opening.logs, 1)], format="csr")
        return cls(steps, lattice, grid, moves, opening, landing)

    @property
    def nodes(self) -> Grid:
        """The grid of a space that has one."""
        if self.grid is None:
            raise TypeError("A complete lattice has no grid.")
        return self.grid

    def __len__(self) -> int:
        return self.moves.size

    @cached_property
    def logs(self) -> Array:
        return self._joined("logs")

    @cached_property
    def look(self) -> Array:
        return self._joined("look")

    @cached_property
    def open(self) -> Array:
        return self._joined("open")

    @cached_property
    def weights(self) -> Array:
        """[point, driver]: the driver's mass, per unit of the mixture's."""
        return self.steps.weights(self.logs) * len(self.steps.drivers)

    @cached_property
    def sizes(self) -> Array:
        """The observations that going on takes, from each point."""
        return self.steps.looks.size(self.look.clip(1) + 1)

    @cached_property
    def start(self) -> Array:
        """The first step's mass on the lattice."""
        return np.pad(self.lattice.start, (0, len(self) - len(self.lattice)))

    @cached_property
    def entering(self) -> Array:
        """All of its mass."""
        return self.start + self.opening.mass.mean(axis=0) @ self.landing

    def cost(self, shares: Array) -> Array:
        """The cost of going on, where the hypotheses' run lengths count by `shares`."""
        return np.where(self.open, self.sizes * (self.weights @ shares), np.inf)

    def problem(self, shares: Array) -> StoppingProblem:
        """Its figures are that run length, then each hypothesis's error."""
        count = self.weights.shape[1]
        losses = [[0 if i == d else self.weights[:, i] for i in range(count)] for d in range(count)]
        first = float(self.steps.looks.size(1))
        return StoppingProblem.of(self.entering, [(self.moves, self.cost(shares))], losses, first)

    def policy(self, rule: Regions, sharp: bool = False) -> tuple[Array, Array]:
        """[action, point]; and at each point, the share that would go on but cannot, and so takes
        the nearest decision. Unless `sharp`, a node acts by its mass on either side of an edge."""
        count = len(self.lattice)
        parts = [_judged(rule, self.look[:count], self.logs[:count])]
        if (grid := self.grid) is not None:
            cells = None if sharp else _cells(rule, grid.look, grid.logs, grid.probes)
            parts.append(_judged(rule, grid.look, grid.logs, cells))
        policy = np.hstack(parts)
        refused = policy[0] * ~self.open
        points = np.flatnonzero(refused)
        nearest = rule.margins(self.look[points], self.logs[points]).min(axis=0).argmax(axis=1)
        policy[0] -= refused
        policy[1 + nearest, points] += refused[points]
        return policy, refused

    def flow(self, rule: Regions, warm: Resolvent | None = None) -> tuple[Flow, Resolvent]:
        (policy, refused), opening = self.policy(rule), self.opening
        look, within = np.ones(len(opening), int), _stretches(opening)
        if opening.probes is not None:
            within = _cells(rule, look, opening.logs, opening.probes, opening.atomic)
        first = _judged(rule, look, opening.logs, within)
        leaving = self.start * policy[0] + (opening.mass.mean(axis=0) * first[0]) @ self.landing
        resolvent = self.moves.resolvent(policy[0], warm)
        arrivals = resolvent.forward(leaving, tuning.FLOW_TOLERANCE)
        stopping, going = (self.start + arrivals) * policy[1:], leaving + arrivals * policy[0]
        lost = float(np.abs(refused) @ np.abs(self.start + arrivals))
        return Flow(going, stopping, opening.mass @ first.T, policy, leaving, lost), resolvent

    def figures(self, flow: Flow) -> tuple[Array, Array]:
        """Each driver's run length, and its chances [driver, decision]."""
        lengths = self.steps.looks.size(1) + (flow.going * self.sizes) @ self.weights
        return lengths, flow.first[:, 1:] + (flow.stopping @ self.weights).T

    def _joined(self, name: str) -> Array:
        parts = [self.lattice] if self.grid is None else [self.lattice, self.grid]
        return np.concatenate([getattr(part, name) for part in parts])


def _judged(rule: Regions, look: Array, logs: Array, within: Within | None = None) -> Array:
    """The actions [action, point]. With `within`, those of the points' surroundings."""
    spend(tuning.POINT_WORK * logs.size + 30 * tuning.CALL_OVERHEAD)
    margins = rule.margins(look, logs)
    actions = (rule.by_margins(look, margins) + 1 == np.arange(logs.shape[1] + 1)[:, None]) * 1.0
    if within is None or not len(logs):
        return actions
    near, inside = within(margins.clip(-tuning.EXCLUDED, tuning.EXCLUDED))
    shares = inside.sum(axis=0).T - (len(margins) - 1)
    total = shares.sum(axis=0)
    ending = rule.ends & (look[near] >= rule.stages)
    usable = ~ending | (total > 0.5)
    shares[:, ending & usable] /= total[ending & usable]
    going = np.where(np.abs(1 - total) > tuning.TIE_TOLERANCE, 1 - total, 0) * ~ending
    actions[:, np.flatnonzero(near)[usable]] = np.vstack([going, shares])[:, usable]
    return actions


def _cells(rule: Regions, look: Array, logs: Array, probes: Array, exact: Any = False) -> Within:
    """For points that stand for cells with the edges `probes`, unless they are `exact`."""

    def within(margins: Array) -> tuple[Array, Array]:
        near = np.abs(margins).min(axis=(0, 2)) < tuning.GROUP_ORDER * np.abs(probes).max()
        near &= np.logical_not(exact)
        moved = (rule.margins(look[near], logs[near] + probe) for probe in probes)
        rises = [m.clip(-tuning.EXCLUDED, tuning.EXCLUDED) - margins[:, near] for m in moved]
        widths = np.linalg.norm(rises, axis=0)
        widths = widths.clip(tuning.SAME_LLR, tuning.EXCLUDED / tuning.GROUP_ORDER)
        return near, step_function(margins[:, near] / widths)

    return within


def _stretches(outcomes: Outcomes) -> Within:
    """For a quadrature's nodes, each of which stands for a stretch that an edge may cut."""

    def within(margins: Array) -> tuple[Array, Array]:
        inside, mass = (margins >= -TIE) * 1.0, outcomes.mass.mean(axis=0)
        crossed = np.diff(inside, axis=1) != 0
        for side, decision in np.argwhere(crossed.any(axis=1)):
            margin = margins[side, :, decision]
            low, high = np.sort(stretches_of(margin, mass, outcomes.atomic, margin), axis=0)
            cut = (low < 0) & (high > 0)
            inside[side, cut, decision] = high[cut] / (high - low)[cut]
        near = (inside % 1).sum(axis=(0, 2)) > 0
        return near, inside[:, near]

    return within


def _unlisted(first: Outcomes, lattice: Lattice) -> Outcomes:
    """The outcomes of the first step that are no lattice points."""
    listed = lattice.logs[lattice.look == 1]
    group = distinct(np.vstack([listed, first.logs]))[1]
    return first[~(first.atomic & np.isin(group[len(listed) :], group[: len(listed)]))]


def _link(lattice: Lattice, grid: Grid) -> sparse.csr_array:
    """The moves from the lattice to the grid."""
    link = sparse.csr_array((len(lattice), len(grid.logs)))
    for look, (origin, logs, chance) in enumerate(lattice.missed[1:], 2):
        parents, step = np.flatnonzero(lattice.open & (lattice.look == look - 1)), grid.step(look)
        own, after, chances = children(grid.steps, lattice.logs[parents], step[~step.atomic])
        origin, logs = np.append(origin, parents[own]), np.vstack([logs, after])
        entries = np.append(chance, chances), (origin, np.arange(len(origin)))
        link = link + sparse.csr_array(entries, (len(lattice), len(origin))) @ grid.land(logs, look)
    if grid.mesh.lp and (link.data < 0).any():  # as a group's own grid leaves beside its atoms
        totals, link = link.sum(axis=1).clip(0), link.maximum(0)
        link = sparse.diags_array(totals / link.sum(axis=1).clip(tuning.TINY)) @ link
    return link
