"""The shortest deterministic two-threshold test on a finite acyclic chain, by branch and bound.

This is the LP's dual with a binary choice at each point. A beam search (beam.py) makes the choices
in the order of time, and is usually enough. But it cannot foresee a heavy choice that comes late,
such as the last threshold under a tight horizon. So while a gap remains, the tests are split into
parts, at the heaviest point where the LP's optimum randomises, and each part gets its own λ and
its own beam. The beams then widen until the best test is proven or a fixed amount of arithmetic is
spent, so the result depends on no clock.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import linprog

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.branching.beam import Beam, Race
from seqopt.designs.branching.chain import GO_ON, Chain, Induction, SortedChain, induct


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best test found: an action and an arrival probability per point, and its figures.

    All three are None if no test was found. No two-threshold test that meets the targets is shorter
    than `bound`. The status is "best" if the test attains that, to a relative 1e-7 (1e-4 on a
    large chain), "infeasible" if the bound is infinite, and otherwise "open".
    """

    actions: Array | None
    arrivals: Array | None
    figures: Array | None
    bound: float
    status: Literal["best", "infeasible", "open"]


def shortest_test(
    chain: Chain,
    targets: Array,
    lam: Array,
    incumbent: Array | None = None,
    *,
    quick: bool = False,
) -> Outcome:
    """Search for the shortest two-threshold test whose errors are at most the `targets` > 0.

    `lam` holds the LP's multipliers; poor ones slow the search, but never make it claim too much.
    `incumbent` holds the actions of a two-threshold test to beat, and is ignored if it misses the
    targets. A `quick` search makes only the first two passes of a full one.
    """
    ordered = SortedChain(chain)
    search = _Search(ordered, np.asarray(targets, float), np.asarray(lam, float))
    if incumbent is not None:
        search.offer(incumbent[ordered.order])
    search.begin()
    if not quick:
        search.split()
        search.widen()
    actions, proven = search.race.actions, not search.open_parts()
    if actions is None:
        if proven:
            return Outcome(None, None, None, math.inf, "infeasible")
        return Outcome(None, None, None, search.bound, "open")
    arrivals = ordered.arrivals(actions)
    figures, back = ordered.figures(actions, arrivals), np.argsort(ordered.order)
    status: Literal["best", "open"] = "best" if proven else "open"
    return Outcome(actions[back], arrivals[back], figures, search.bound, status)


@dataclass(eq=False)
class _Part:
    """The tests that `chain` allows. None that meets the targets is shorter than `bound`.

    The LP's optimum among them has multipliers `lam`, and mixes the best tests for `mixed`.
    """

    chain: SortedChain
    lam: Array
    bound: float = -math.inf
    mixed: Array | None = None
    can_widen: bool = True  # memory allows a wider beam than its last


class _Search:
    def __init__(self, chain: SortedChain, targets: Array, lam: Array) -> None:
        self.chain, self.large = chain, len(chain.start) > tuning.LARGE_CHAIN
        # Until a test is found, the length to beat is one that no test can have.
        longest = chain.first_cost + sum(chain.cost[layer.points].max() for layer in chain.layers)
        long = self.large or len(chain.layers) > tuning.MANY_STAGES
        tolerance = tuning.LARGE_CHAIN_GAP if long else tuning.BRANCHING_GAP
        self.race = Race(targets, tolerance, 2 * longest + 1, tuning.BRANCHING_WORK)
        self.parts = [_Part(chain, lam)]

    def open_parts(self) -> list[_Part]:
        """Those that may still hold a better test, the most promising first."""
        parts = [part for part in self.parts if part.bound < self.race.cutoff]
        return sorted(parts, key=lambda part: part.bound)

    @property
    def bound(self) -> float:
        return min(self.race.cutoff, *(part.bound for part in self.parts))

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.race.length

    def offer(self, actions: Array) -> None:
        """Keep a test if it meets the targets and is the shortest so far."""
        if (self.chain.must_stop & (actions == GO_ON)).any():
            return
        figures = self.chain.figures(actions, self.chain.arrivals(actions))
        if (figures[1:] <= self.race.targets).all() and figures[0] < self.race.length:
            self.race.actions, self.race.length = actions, float(figures[0])

    def begin(self) -> None:
        self._pass(self.parts[0], tuning.NARROW_BEAM, tuning.NARROW_BEAM * tuning.BEAM_GROWTH)

    def split(self) -> None:
        """Split the most promising part in two, for as long as that is worth its work."""
        for _ in range(tuning.MAX_SPLITS):
            self._allot_work()
            if self.gap < tuning.SPLIT_GAP or self.race.spare < self.race.max_work / 3:
                return
            part = self.open_parts()[0]
            if part.mixed is None:
                self._solve_lp(part)
            if (halves := self._halves(part)) is None:
                return
            self.parts.remove(part)
            self.parts += halves
            for half in halves:
                self._solve_lp(half)
            for half in sorted(halves, key=lambda half: half.bound):
                self._pass(half, tuning.NARROW_BEAM)

    def widen(self) -> None:
        """Give every open part a wider beam, as wide as the work that is left allows."""
        width = tuning.NARROW_BEAM * tuning.BEAM_GROWTH ** (2 if len(self.parts) == 1 else 1)
        for _ in range(tuning.MAX_PASSES):
            before = self.race.work
            for part in self.open_parts():
                self._allot_work()
                if self.race.spare > 0 and part.can_widen:
                    self._pass(part, width)
            growth = min(tuning.BEAM_GROWTH, self.race.spare / max(self.race.work - before, 1))
            if growth < 1.5:  # what is left would buy much the same passes again
                return
            width = int(width * growth)

    def _allot_work(self) -> None:
        self.race.max_work = tuning.BRANCHING_WORK * (
            tuning.EXTRA_WORK if self.gap > tuning.WIDE_GAP else 1
        )

    def _pass(self, part: _Part, *widths: int) -> None:
        if part.bound < self.race.cutoff:
            tails = self._induct(part.chain, self._around(part.lam))
            beam = Beam(part.chain, tails, self.race, part.bound)
            for width in widths:
                beam.run(width)
            part.bound, part.can_widen = beam.bound, widths[-1] < max(beam.widest)

    def _induct(self, chain: SortedChain, lams: Array) -> Induction:
        self.race.work += 6e3 * len(chain.layers) + 6 * len(chain.start) * len(lams)  # as measured
        return induct(chain, lams)

    def _around(self, lam: Array) -> Array:
        """`lam`, and then other multipliers around it at every scale."""
        # A target that the LP does not use up has no price, yet a deterministic test can miss it.
        targets = self.race.targets
        floor = max(1, *(lam * targets)) / targets
        own, centre = np.maximum(lam, 1e-9 * floor), np.maximum(lam, 0.01 * floor)
        if self.large:
            shifts = [(3e-4, 3e-4), (3e-3, 0), (0, 3e-3), (0.01, 0.01), (0.2, 0.2), (-0.01, -0.01)]
            return np.vstack([own, centre * np.exp(shifts)])
        compass = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)])
        rings = [radius * compass for radius in (0.004, 0.03, 0.12, 0.4, 1.2)]
        # Where errors cost far more than observations, a bound tells whether a branch is feasible.
        far = [(8 + tilt, 8 - tilt) for tilt in (0, -0.1, 0.1, -0.4, 0.4, -2, 2)]
        return np.vstack([own, centre * np.exp(np.vstack([*rings, far, (-8, -8)]))])

    def _solve_lp(self, part: _Part) -> None:
        """Find a part's λ by cutting planes: each test bounds the dual function from above."""
        chain, targets = part.chain, self.race.targets
        lams, figures = np.zeros((0, 2)), np.zeros((0, 3))
        lam, best = part.lam, -math.inf
        for _ in range(tuning.DUAL_ROUNDS):
            tails = self._induct(chain, self._around(lam))
            allowance = tails.lams @ targets * (1 + tuning.SUM_ROUNDING)
            bounds = chain.first_cost + chain.start @ tails.rho - allowance
            if bounds.max() > best:
                best, part.lam = float(bounds.max()), tails.lams[bounds.argmax()]
            part.bound = max(part.bound, best)
            if part.bound >= self.race.cutoff:
                return
            new = np.tensordot(chain.start, tails.figures, 1).T + np.array([chain.first_cost, 0, 0])
            lams, figures = np.vstack([lams, tails.lams]), np.vstack([figures, new])
            # The unknowns are the dual function's value, and λ times the targets.
            master = linprog(
                [-1, 0, 0],
                np.column_stack([np.ones(len(figures)), 1 - figures[:, 1:] / targets]),
                figures[:, 0],
                bounds=[(None, None), *[(0, tuning.MAX_PRICE * self.race.length)] * 2],
            )
            self.race.work += 3e5  # as measured
            if not master.success:
                return
            lam, part.mixed = master.x[1:] / targets, lams[master.ineqlin.marginals < 0]
            if master.x[0] - best < tuning.DUAL_TOLERANCE * abs(best):
                return

    def _halves(self, part: _Part) -> list[_Part] | None:
        """Split at the point where the mixed tests' disagreement moves the errors most."""
        if part.mixed is None or len(part.mixed) < 2:
            return None
        tests = self._induct(part.chain, part.mixed)
        arrivals = np.min([part.chain.arrivals(actions) for actions in tests.actions.T], axis=0)
        swing = np.ptp(tests.figures[:, 1:], axis=2) @ part.lam
        weight = arrivals * swing * (np.ptp(tests.actions, axis=1) > 0)
        if not weight.any():
            return None
        point = int(weight.argmax())
        chains = part.chain.split(point, int(tests.actions[point].min()))
        return [_Part(chain, part.lam, part.bound) for chain in chains]
