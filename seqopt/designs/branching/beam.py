"""A beam search for short two-threshold tests, which also bounds the tests that it passes over.

It fixes the two thresholds of one layer after another, from the first observation on. A *branch*
is a test decided up to some layer: it has spent some run length and errors, and left some mass at
the points ahead. For any λ ≥ 0, no way to finish it that meets the targets is shorter than

    spent run length + λ·(spent errors − targets) + mass·ρ(λ).

At the LP's λ this is the LP's optimum plus the reduced costs of the choices made, which rules out
all but the points near the thresholds. Other λ show when a branch has used too much or too little
of a target. Finishing a branch by the best test for each λ gives candidates, with exact figures.

A pass keeps a limited number of branches, and remembers the least bound of those that it drops.
If none of them could have been better, the best test is proven.
"""

import math
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.branching.chain import (
    ACCEPT_H0,
    ACCEPT_H1,
    GO_ON,
    Induction,
    Layer,
    SortedChain,
)


@dataclass
class Race:
    """What all parts of a search share: the shortest test so far, and the work done.

    Work counts the array entries handled. A test within `tolerance` of a bound attains it.
    """

    targets: Array
    tolerance: float
    length: float
    max_work: float
    actions: Array | None = None
    work: float = 0.0

    @property
    def cutoff(self) -> float:
        """A branch whose bound is as high is not worth following."""
        return self.length * (1 - self.tolerance)

    @property
    def spare(self) -> float:
        return self.max_work - self.work


@dataclass(frozen=True, eq=False)
class _Branches:
    """Row b has `spent[b]` of the figures, and leaves `mass[b]` from the next layer's first point.

    It came from row `parent[b]` a layer earlier, by going on at the points `low[b]:high[b]`.
    """

    spent: Array
    mass: Array
    parent: Array
    low: Array
    high: Array


class Beam:
    """Passes over one chain. `bound` is a lower bound on its tests that rises with each."""

    def __init__(self, chain: SortedChain, tails: Induction, race: Race, bound: float) -> None:
        self.chain, self.tails, self.race = chain, tails, race
        self.prices = np.vstack([np.ones(len(tails.lams)), tails.lams.T])
        self.allowance = tails.lams @ race.targets * (1 + tuning.SUM_ROUNDING)
        sizes = (layer.ahead.stop - layer.points.start + len(tails.lams) for layer in chain.layers)
        # The most branches that memory allows in each layer.
        self.widest = [int(tuning.MAX_BEAM_ENTRIES / (tuning.BRANCH_CHOICES * n)) for n in sizes]
        nothing = np.zeros(1, int)
        spent, mass = np.array([[chain.first_cost, 0, 0]]), chain.start[None, : chain.start_reach]
        self.root = _Branches(spent, mass, nothing, nothing, nothing)
        self.bound = max(bound, float(self._bounds(spent, mass, 0).max()))
        self._dropped = math.inf
        self._finish(self.root, 0, [])

    def run(self, width: int) -> None:
        """One pass through the layers. Once the work is spent, it ends with a narrow beam."""
        branches, self._dropped = self.root, math.inf
        history: list[tuple[Array, Array, Array]] = []
        for layer, widest in zip(self.chain.layers, self.widest, strict=True):
            if self.bound >= self.race.cutoff:
                return
            affordable = widest if self.race.spare > 0 else 0
            branches = self._branch(
                branches, layer, max(min(width, affordable), tuning.NARROW_BEAM)
            )
            if not len(branches.spent):
                break
            history.append((branches.parent, branches.low, branches.high))
            self._finish(branches, layer.ahead.start, history)
        self.bound = max(self.bound, min(self._dropped, self.race.cutoff))

    def _bounds(self, spent: Array, mass: Array, first: int) -> Array:
        """The lower bound [branch, λ], with `mass` lying from point `first` on."""
        rho = self.tails.rho[first : first + mass.shape[1]]
        return spent @ self.prices - self.allowance + mass @ rho

    def _drop(self, bounds: Array) -> None:
        self._dropped = min(self._dropped, float(bounds.min(initial=math.inf)))

    def _finish(
        self, branches: _Branches, first: int, history: list[tuple[Array, Array, Array]]
    ) -> None:
        """Finish each branch by the test for each λ, and keep the best that meets the targets."""
        ahead = self.tails.figures[first : first + branches.mass.shape[1]]
        figures = branches.spent[:, :, None] + np.tensordot(branches.mass, ahead, 1)
        meets = (figures[:, 1] <= self.race.targets[0]) & (figures[:, 2] <= self.race.targets[1])
        lengths = np.where(meets, figures[:, 0], math.inf)
        row, k = np.unravel_index(lengths.argmin(), lengths.shape)
        if lengths[row, k] >= self.race.cutoff:
            return
        actions = self.tails.actions[:, k].copy()
        for index in reversed(range(len(history))):
            parent, low, high = (column[row] for column in history[index])
            own = actions[self.chain.layers[index].points]
            own[:low], own[low:high], own[high:] = ACCEPT_H0, GO_ON, ACCEPT_H1
            row = parent
        self.race.actions, self.race.length = actions, float(lengths.min())

    def _branch(self, branches: _Branches, layer: Layer, width: int) -> _Branches:
        """Try pairs of thresholds in one layer, and keep the `width` most promising results."""
        chain, points = self.chain, layer.points
        size = points.stop - points.start
        mass = np.zeros((len(branches.mass), layer.ahead.stop - points.start))
        mass[:, : branches.mass.shape[1]] = branches.mass
        here, later = mass[:, :size], mass[:, size:]
        loss_h1, loss_h0 = chain.loss_h1[points], chain.loss_h0[points]
        going = chain.cost[points, None] + layer.moves @ self.tails.rho[layer.ahead]
        known = self._bounds(branches.spent, later, points.stop)

        places = max(math.isqrt(tuning.BRANCH_CHOICES * width // len(mass)), 2)
        parent, low, high = self._pairs(here, known[:, 0], going[:, 0], points, places)
        index = np.arange(size)
        alpha = _sums_from(here * loss_h1)[parent, high]
        beta = _sums_before(here * loss_h0)[parent, low]
        run_length = _sums_before(here * chain.cost[points])
        added = np.column_stack([run_length[parent, high] - run_length[parent, low], alpha, beta])
        spent = branches.spent[parent] + added
        goes = here[parent] * ((index >= low[:, None]) & (index < high[:, None]))
        bounds = (known[parent] + added[:, 1:] @ self.tails.lams.T + goes @ going).max(axis=1)
        self.race.work += tuning.LAYER_WORK + (len(parent) + 4 * len(mass)) * (
            2 * size + going.shape[1]
        )

        kept = np.flatnonzero(
            (bounds < self.race.cutoff) & (spent[:, 1:] <= self.race.targets).all(axis=1)
        )
        if len(kept) > width:
            # Where each branch's errors would end up under the LP's test.
            ahead = self.tails.figures[layer.ahead, 1:, 0]
            errors = spent[:, 1:] + (later @ ahead)[parent] + goes @ (layer.moves @ ahead)
            kept = kept[self._varied(bounds[kept], errors[kept], width)]
            self._drop(bounds[kept[width:]])
            kept = kept[:width]
        after = later[parent[kept]] + layer.onward(goes[kept])
        return _Branches(spent[kept], after, parent[kept], low[kept], high[kept])

    def _pairs(
        self, mass: Array, known: Array, going: Array, points: slice, places: int
    ) -> tuple[Array, Array, Array]:
        """The choices (branch, low, high) in a layer that the LP's reduced costs leave open.

        `known` is each branch's bound apart from this layer, and `going` the cost of going on.
        """
        chain, (lam0, lam1) = self.chain, self.tails.lams[0]
        # The bound of a choice is a term in low plus a term in high.
        onward = _sums_before(mass * going)
        by_low = known[:, None] + lam1 * _sums_before(mass * chain.loss_h0[points]) - onward
        by_high = lam0 * _sums_from(mass * chain.loss_h1[points]) + onward
        # Thresholds that differ only by points without mass are the same choice, so an interval
        # must begin and end at points with mass. An empty one lies just below such a point.
        reached, ends = mass > 0, np.ones((len(mass), 1), bool)
        begins = np.hstack([reached, ends])
        by_low[~begins] = math.inf
        closed = by_low + by_high
        by_high[~np.hstack([~ends, reached])] = math.inf
        by_low[:, :-1][:, chain.must_stop[points]] = math.inf
        by_high[:, 1:][:, chain.must_stop[points]] = math.inf

        best_high = np.minimum.accumulate(by_high[:, ::-1], axis=1)[:, ::-1]
        best_low = np.minimum.accumulate(by_low, axis=1)
        lows = self._cheapest((by_low[:, :-1] + best_high[:, 1:]).min(axis=0), places)
        highs = 1 + self._cheapest((best_low[:, :-1] + by_high[:, 1:]).min(axis=0), places)
        cuts = self._cheapest(closed.min(axis=0), places)
        stops = np.append(0, chain.must_stop[points].cumsum())
        allowed = (lows[:, None] < highs) & (stops[lows, None] == stops[highs])
        cheap = by_low[:, lows, None] + by_high[:, None, highs] < self.race.cutoff
        branch, low, high = np.nonzero(cheap & allowed)
        ending, cut = np.nonzero(closed[:, cuts] < self.race.cutoff)
        return (
            np.append(branch, ending),
            np.append(lows[low], cuts[cut]),
            np.append(highs[high], cuts[cut]),
        )

    def _cheapest(self, bounds: Array, count: int) -> Array:
        """The indices of the `count` least bounds. The others are dropped."""
        order = np.argsort(bounds, kind="stable")
        self._drop(bounds[order[count:]])
        return order[:count]

    def _varied(self, bounds: Array, errors: Array, width: int) -> Array:
        """An order of branches by bound, in which those much like a better one come last.

        Otherwise the beam would fill with copies of one test that differ where little mass goes.
        """
        gap = min(self.race.length - self.bound, 0.02 * self.race.length)
        cells = np.floor(errors * self.tails.lams[0] * (math.sqrt(width) / gap))
        order = np.argsort(bounds, kind="stable")
        _, firsts = np.unique(cells[order, 0] + 1j * cells[order, 1], return_index=True)
        repeated = np.ones(len(order), bool)
        repeated[firsts] = False
        return order[np.argsort(repeated, kind="stable")]


def _sums_before(terms: Array) -> Array:
    """[row, i] is the sum of terms[row, :i]."""
    sums = np.zeros((len(terms), terms.shape[1] + 1))
    np.cumsum(terms, axis=1, out=sums[:, 1:])
    return sums


def _sums_from(terms: Array) -> Array:
    """[row, i] is the sum of terms[row, i:]."""
    return _sums_before(terms[:, ::-1])[:, ::-1]
