"""A finite chain that stands for the walk, and a decision rule as a policy on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.axes import Layers
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.opening import Opening, actions_along, completed
from seqopt.discretization.thresholds import ThresholdReader
from seqopt.discretization.walk import Walk
from seqopt.runtime.rule import TIE, Rule
from seqopt.stopping import StoppingProblem, TransitionOperator


@dataclass(frozen=True, eq=False)
class Nodes:
    """The LLR nodes of all layers and stages. `row` is stage × layers + layer.

    A node stands for the mass around `centre`, spread as the shares of `order` nodes spread it over
    cells of `width`. Order 1 is an even spread over one cell.
    """

    llr: Array
    row: Array
    centre: Array
    width: Array | float
    order: int

    def above(self, threshold: Array) -> Array:
        """The part of each node's mass that lies above its threshold."""
        offset = (self.centre - threshold) / self.width
        share = (offset > 0).astype(float)
        near = np.flatnonzero(np.abs(offset) < self.order / 2 - TIE)
        size = np.abs(offset[near])
        if self.order == 2:
            size = size - size**2 / 2
        elif self.order == 3:
            outer = size**3 / 6 - 3 * size**2 / 4 + size + 1 / 8
            size = np.where(size < 0.5, size - size**3 / 3, outer)
        share[near] = 0.5 + np.copysign(size, offset[near])
        return share


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The points are those of `lattice`, then `nodes`. `stages` is 0 where time plays no part.

    `leak` is each lattice point's chance of a step that a complete lattice does not follow.
    `staying` is each layer's chance of a step that ends on the node where it began.
    """

    walk: Walk
    layers: Layers
    stages: int
    lattice: Lattice
    nodes: Nodes
    transitions: TransitionOperator
    opening: Opening
    leak: Array
    staying: Array

    def __len__(self) -> int:
        return self.transitions.size

    @cached_property
    def positions(self) -> tuple[Array, Array, Array, Array]:
        """(look, state, clock, llr) of every point."""
        return positions(self.layers, self.stages, self.lattice, self.nodes)

    @cached_property
    def problem(self) -> StoppingProblem:
        """Its actions are to go on, decide H1 and decide H0; its figures (run length, α, β).

        Under a plain `Walk` the last two are the probabilities of the two decisions.
        """
        n, _, clock, llr = self.positions
        cost = self.walk.cost(llr, clock, n)
        if self.stages:
            cost[n == self.stages] = np.inf
        if self.lattice.complete:
            cost[len(self.lattice) :] = np.inf
        losses = (1, 0), (0, np.exp(self.walk.decay * llr))
        start = self.opening.step.mass @ self.opening.landing
        problem = StoppingProblem.of(
            start, [(self.transitions, cost)], losses, self.walk.first_cost
        )
        if self.walk.postponed is not None:
            problem.allowed[self.walk.postponed] &= np.isinf(cost) | np.isin(
                llr, [llr.min(), llr.max()]
            )
        return problem

    @property
    def rows(self) -> Array:
        """Each point's row in a rule's table, where there is no clock."""
        own = self.lattice
        return np.append((own.n - 1).clip(0) * len(self.layers) + own.state, self.nodes.row)

    @cached_property
    def reader(self) -> ThresholdReader:
        """Thresholds are read from the lattice if it is complete, and else from the nodes."""
        own, row = self.lattice, self.nodes.row
        points = np.arange(len(own), len(self))
        if own.complete:
            points = np.lexsort((self.positions[3], self.rows))
            row = self.rows[points]
        axes = self.layers.states, self.layers.clocks
        return ThresholdReader(points, row, self.positions[3], self.stages, *axes, own.complete)

    def policy(self, rule: Rule) -> Array:
        """The rule as a policy.

        A node acts by the parts of its mass on either side of a threshold, which makes the figures
        smooth in the thresholds. Lattice points are judged where they lie.
        """
        n, state, clock, llr = (values[: len(self.lattice)] for values in self.positions)
        exact = _judged(llr, *rule.at(n.clip(1), state, clock))
        stages = np.arange(1, max(self.stages, 1) + 1)[:, None]
        lower, upper = (
            np.broadcast_to(side, (len(stages), len(self.layers))).ravel()[self.nodes.row]
            for side in rule.at(stages, *self.layers.coordinates)
        )
        if self.lattice.complete:
            rest = _judged(self.nodes.llr, lower, upper)
        elif self._stays_on_nodes:
            rest = self._along_the_clock(rule, stages, _judged(self.nodes.llr, lower, upper))
        else:
            rest = completed(self.nodes.above(upper), 1 - self.nodes.above(lower))
            if self.staying.any():
                # Mass that stays on its node has been judged once, and must not be thinned again.
                staying = self.staying[self.nodes.row % len(self.layers)]
                if self.walk.states.continuous:  # three nodes' parts overshoot 1, and would grow
                    cells = replace(self.nodes, order=1)
                    rest += staying * (completed(cells.above(upper), 1 - cells.above(lower)) - rest)
                rest[1:] *= 1 - staying
                rest /= rest.sum(axis=0)
        return np.hstack([exact, rest])

    @cached_property
    def _stays_on_nodes(self) -> bool:
        """Whether the LLR has one step, from node to node, so that only the clock is spread out."""
        step = self.walk.only_step
        return step is not None and np.abs(self.nodes.llr - step).min() < tuning.SAME_LLR

    def _along_the_clock(self, rule: Rule, stages: Array, actions: Array) -> Array:
        """The nodes' `actions`, shared out where a threshold passes one within its clock's cell."""
        nodes, llr, row = self.layers.clocks.nodes, self.nodes.llr, self.nodes.row
        index = np.arange(len(self.layers)) % len(nodes)
        places = np.linspace(-0.5, 0.5, tuning.STRETCH_PIECES + 1)[:, None, None] + index
        clocks = np.interp(places, range(len(nodes)), nodes)
        shape = len(places), len(stages), len(self.layers)
        lower, upper = (
            np.broadcast_to(side, shape).reshape(len(places), -1)
            for side in rule.at(stages, self.layers.coordinates[0], clocks)
        )
        near = np.zeros(len(llr), bool)
        for side in lower + TIE, upper - TIE:
            near |= (side.min(axis=0)[row] <= llr) & (llr <= side.max(axis=0)[row])
        actions[:, near] = actions_along(llr[near], lower[:, row[near]], upper[:, row[near]])
        return actions


def standing_still(walk: Walk, layers: Layers) -> Array:
    """For each layer of a finite state, the chance of an observation that changes nothing."""
    chances = []
    for state in layers.coordinates[0]:
        step = walk.step(state)
        still = np.abs([step.llr, step.clock, step.state - state]).max(axis=0) < tuning.FLAT_LLR
        chances.append(step.mass[still & step.atomic].sum())
    return np.array(chances).clip(max=1 - tuning.HARMLESS)


def positions(
    layers: Layers, stages: int, lattice: Lattice, nodes: Nodes
) -> tuple[Array, Array, Array, Array]:
    stage, layer = np.divmod(nodes.row, len(layers))
    states, clocks = layers.coordinates
    return (
        np.append(lattice.n, stage + (stages > 0)),
        np.append(layers.states.nodes[lattice.state], states[layer]),
        np.append(lattice.clock, clocks[layer]),
        np.append(lattice.llr, nodes.llr),
    )


def _judged(llr: Array, lower: Array, upper: Array) -> Array:
    h1 = llr >= upper - TIE
    return completed(h1.astype(float), (llr <= lower + TIE) & ~h1)
