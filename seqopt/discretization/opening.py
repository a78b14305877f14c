"""A test's first observations, judged by the rule itself rather than by the nodes they land on.

An autoregression from 0 leaves the LLR at exactly 0 with its first step, and hardly moves it for as
long as the state stays small. A threshold near 0 cuts through that mass more finely than any grid.
Such a walk is therefore followed for as long as it lingers, on nodes that crowd around its start.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.discretization.axes import Axis, Layers, share_matrix
from seqopt.discretization.thresholds import GO
from seqopt.discretization.walk import Step, Walk
from seqopt.models.pairs import is_pair
from seqopt.runtime.rule import TIE, Rule

Land = Callable[[Step, Array], sparse.csr_array]  # shares [position, point], given each one's look


@dataclass(frozen=True, eq=False)
class Opening:
    """Steps from a few origins, of which the start is the first. `step` holds where they end.

    An outcome that goes on is shared among the space's points by `landing`, unless it `lingers`;
    then it is shared among the origins by `onto`.
    """

    step: Step
    origin: Array  # of each outcome
    lingers: Array
    landing: sparse.csr_array  # [outcome, point]
    onto: sparse.csr_array  # [outcome, origin]
    cost: Array  # of going on from each origin; the space counts that of the start
    land: Land
    closer: "Callable[[], Opening] | None" = None
    panels: int = tuning.FIRST_PANELS  # of the first step

    @classmethod
    def of(cls, walk: Walk, layers: Layers, stages: int, panels: int, land: Land) -> "Opening":
        """The first step alone."""
        panels = _first_panels(walk, panels)
        first = walk.step(walk.start, panels, 1, layers)
        origin, closer = np.zeros(len(first), int), None
        line = walk.states.continuous and not (is_pair(walk.start) or walk.states.scattered)
        quiet = line and first.mass @ np.abs(first.llr) < tuning.LINGERING_LLR
        if quiet and stages not in (1, 2) and not walk.looks.grouped:
            closer = cache(partial(_lingering, walk, layers, stages, land))
        onto = sparse.csr_array((len(first), 1))
        landing = land(first, origin + 1)
        return cls(first, origin, origin > 0, landing, onto, np.zeros(1), land, closer, panels)

    def suited_to(self, rule: Rule) -> "Opening":
        """This opening, or one that follows a lingering walk if the rule comes near it."""
        if self.closer is None:
            return self
        nearest = np.abs(rule.at(1, self.step.state, self.step.clock)).min()
        return self.closer() if nearest < 2 * tuning.LINGERING_LLR else self

    def masses(self, rule: Rule) -> tuple[Array, Array]:
        """The mass [action, point] that the rule leaves, and the mean steps from each origin."""
        leaving, _, among = self._judged(rule)
        visits = np.linalg.solve(np.eye(len(among)) - among.T, np.eye(1, len(among))[0])
        return (leaving * visits[self.origin]) @ self.landing, visits

    def by_look(self, rule: Rule) -> Iterator[tuple[Array, Array]]:
        """For each look, the chance of each action here, and the mass [point] that goes on."""
        leaving, staying, among = self._judged(rule)
        visits = np.eye(1, len(among))[0]
        for _ in range(tuning.MAX_LINGERING):
            weights = visits[self.origin]
            chances = leaving @ weights
            chances[GO] += staying @ weights
            yield chances, (leaving[GO] * weights) @ self.landing
            if np.abs(visits := visits @ among).sum() < tuning.SURVIVAL_FLOOR:
                return

    def _judged(self, rule: Rule) -> tuple[Array, Array, Array]:
        """The mass [action, outcome] that leaves, the mass that stays, and its moves."""
        spend(tuning.NODE_WORK * len(self.step))
        leaving = actions(self.step, rule, 1 + (self.origin > 0)) * self.step.mass
        staying = leaving[GO] * self.lingers
        if len(self.cost) == 1:
            return leaving, staying, np.zeros((1, 1))
        leaving[GO] -= staying
        among = share_matrix(self.origin, staying, len(self.cost)).T @ self.onto
        return leaving, staying, among.toarray()


def _first_panels(walk: Walk, panels: int) -> int:
    """Where steps are large the first one decides, and its errors do not average out."""
    finer = round(np.clip(walk.scale**2, 1, tuning.FIRST_FINER))
    usual = walk.typical[walk.typical.finite]
    size = max(float(usual.mass @ np.abs(usual.llr)), tuning.FIRST_LEAST)
    enough = math.ceil(tuning.FIRST_ENOUGH * size)
    return max(min(panels, enough) * finer, panels, tuning.FIRST_PANELS)


def _lingering(walk: Walk, layers: Layers, stages: int, land: Land) -> Opening:
    """Origins around the start. Where n or a clock counts, only a silent first step lingers."""
    counts = np.multiply(tuning.LINGERING_NODES, math.sqrt(len(layers.states)))
    once = stages or walk.clock
    states, folded = layers.states, layers.states.folded
    start = float(np.abs(walk.start or 0) if folded else walk.start or 0)
    scale, reach = walk.states.scale, tuning.LINGERING_STATE * walk.states.width
    near = scale.restored(scale.spread(start) + reach * _crowded(counts[0]))
    states = Axis(np.unique(near.clip(*states.nodes[[0, -1]])), tuning.CLOCK_ORDER, folded=folded)
    llrs = Axis() if once else Axis(tuning.LINGERING_LLR * _crowded(counts[1]), tuning.CLOCK_ORDER)

    steps = [walk.observation(walk.start, tuning.FIRST_PANELS)]
    for state in states.nodes:
        step = walk.observation(state, 1)
        steps += [replace(step, llr=step.llr + llr) for llr in llrs.nodes]
    origin, step = np.arange(len(steps)).repeat(list(map(len, steps))), Step.joined(steps)
    sizes = np.abs(step.state) if folded else step.state
    lingers = (sizes >= states.nodes[0]) & (sizes <= states.nodes[-1])
    lingers &= np.abs([step.llr, step.clock]).max(axis=0) <= llrs.nodes[-1] + tuning.FLAT_LLR
    lingers &= (origin == 0) | (not once)
    nodes, shares = Layers(states, llrs).share(step.state[lingers], step.llr[lingers])
    pointers = np.append(0, lingers.cumsum()) * nodes.shape[1]
    onto = sparse.csr_array((shares.ravel(), nodes.ravel() + 1, pointers), (len(step), len(steps)))
    cost = np.append(0, walk.cost(np.tile(llrs.nodes, len(states)), 0, 1))
    return Opening(step, origin, lingers, land(step, 1 + (origin > 0)), onto, cost, land)


def _crowded(count: float) -> Array:
    """Nodes from −1 to 1 that crowd around 0, with about `count` on each side."""
    nodes = np.sinh(np.linspace(-1, 1, 2 * round(count) + 1) * tuning.CROWDING)
    return nodes / nodes[-1]


def actions(step: Step, rule: Rule, n: Array | int = 1) -> Array:
    """The rule's actions [action, outcome] at the n-th look, if the outcomes are positions.

    An outcome's stretch is cut where a threshold crosses it. A threshold may bend within a stretch,
    so those that come near one are followed in short pieces.
    """
    n, places = np.broadcast_to(n, len(step)), np.linspace(0, 1, tuning.STRETCH_PIECES + 1)[:, None]
    gaps = _gaps(step.llr, rule.at(n, step.state, step.clock))
    rises, reach = np.abs(np.diff(gaps)), np.zeros(gaps.shape)
    reach[:, 1:] = rises
    reach[:, :-1] += rises
    near = np.flatnonzero((np.abs(gaps) <= reach).any(axis=0) & ~step.atomic)
    ends = (both[:, near] for both in step.stretches)
    llr, state, clock = (begin + (end - begin) * places for begin, end in ends)
    shares = (gaps >= 0).astype(float)
    shares[:, near] = _passed(_gaps(llr, rule.at(n[near], state, clock)))
    return completed(shares[0], np.minimum(shares[1], 1 - shares[0]))


def actions_along(llr: Array, lower: Array, upper: Array) -> Array:
    """The actions [action, point] at fixed LLRs, where the thresholds [place, point] vary along
    each point's stretch."""
    h1, h0 = _passed(_gaps(llr, (lower, upper)))
    return completed(h1, np.minimum(h0, 1 - h1))


def _passed(gaps: Array) -> Array:
    """The share of each stretch on which a gap [side, place, stretch] is not negative."""
    width, highest = np.abs(np.diff(gaps, axis=1)), np.maximum(gaps[:, 1:], gaps[:, :-1])
    pieces = np.where(width > 0, highest.clip(0, width) / width.clip(tuning.TINY), highest >= 0)
    return pieces.mean(axis=1)


def _gaps(llr: Array, thresholds: tuple[Array, Array]) -> Array:
    """How far each LLR lies past the upper, and past the lower, threshold."""
    return np.array([llr - thresholds[1] + TIE, thresholds[0] + TIE - llr])


def completed(h1: Array, h0: Array) -> Array:
    """All three actions, from the shares that decide H1 and H0."""
    go = 1 - h1 - h0
    return np.stack([np.where(np.abs(go) > tuning.TIE_TOLERANCE, go, 0), h1, h0])
