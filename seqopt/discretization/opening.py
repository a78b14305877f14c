"""A test's first observations, judged by the rule itself rather than by the nodes they land on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.axes import Layers
from seqopt.discretization.thresholds import GO
from seqopt.discretization.walk import Step, Walk
from seqopt.runtime.rule import TIE, Rule


@dataclass(frozen=True, eq=False)
class Opening:
    """`landing` [outcome, point] shares out the outcomes of `step`, which is the n-th.

    A first step may leave the LLR at exactly 0, as in an autoregression from 0. A threshold near 0
    then cuts through the second step's mass more finely than any grid, so that step is judged here
    too. `second` holds the steps from all state nodes, the matrix [outcome, node] that leads to
    those, and the node that each second outcome comes from.
    """

    step: Step
    landing: sparse.csr_array
    n: int = 1
    second: "tuple[Opening, sparse.csr_array, Array] | None" = None

    @classmethod
    def of(
        cls,
        walk: Walk,
        panels: int,
        land: Callable[[Step, int], sparse.csr_array],
        layers: Layers,
        second: bool = False,
    ) -> "Opening":
        """`land(step, n)` makes a landing. A silent first step may get a `second`."""
        # Where steps are large the first one decides, and its errors do not average out.
        finer = round(np.clip(walk.scale**2, 1, tuning.FIRST_FINER))
        first = walk.step(walk.start, max(panels * finer, tuning.FIRST_PANELS), 1, layers)
        if not second or np.abs([first.llr, first.clock]).max() > tuning.FLAT_LLR:
            return cls(first, land(first, 1))
        # The state alone now decides, by where a threshold passes 0, and that can be abrupt.
        first = walk.step(walk.start, tuning.SILENT_PANELS, 1, layers)
        # The second step's fate changes with the state faster than the grid's axis could follow.
        (most, enough), states = tuning.SECOND_NODES, layers.states
        parts = int(np.clip(enough // len(states), 1, most))
        states = replace(states, nodes=states.subdivided(parts if walk.looks.size(2) == 1 else 1))
        steps = [walk.step(state, panels, 2, layers) for state in states.nodes]
        nodes, shares = states.share(first.state)
        pointers = np.arange(len(first) + 1) * nodes.shape[1]
        onto = sparse.csr_array(
            (shares.ravel(), nodes.ravel(), pointers), (len(first), len(states))
        )
        owner, step = np.arange(len(steps)).repeat(list(map(len, steps))), Step.joined(steps)
        return cls(first, land(first, 1), 1, (cls(step, land(step, 2), 2), onto, owner))

    def masses(self, rule: Rule, weights: Array | float = 1.0) -> tuple[Array, float]:
        """The mass [action, point] that the rule leaves, and the chance of a second step in it."""
        masses = actions(self.step, rule, self.n) * self.step.mass * weights
        if self.second is None:
            return masses @ self.landing, 0.0
        (second, onto, owner), going = self.second, masses[GO].copy()
        masses[GO] = 0
        return masses @ self.landing + second.masses(rule, (going @ onto)[owner])[0], going.sum()


def actions(step: Step, rule: Rule, n: int = 1) -> Array:
    """The rule's actions [action, outcome] after an n-th step from an LLR of 0."""

    def part(gap: Array) -> Array:
        """Of each outcome's stretch, the part on which gap ≥ 0."""
        begins, ends = step.stretches(gap)
        width = np.abs(ends - begins)
        share = np.maximum(begins, ends).clip(0, width) / width.clip(tuning.TINY)
        return np.where(width > 0, share, gap >= 0)

    lower, upper = rule.at(n, step.state, step.clock)
    h1 = part(step.llr - upper + TIE)
    return completed(h1, np.minimum(part(lower + TIE - step.llr), 1 - h1))


def completed(h1: Array, h0: Array) -> Array:
    """All three actions, from the shares that decide H1 and H0."""
    go = 1 - h1 - h0
    return np.stack([np.where(np.abs(go) > tuning.TIE_TOLERANCE, go, 0), h1, h0])
