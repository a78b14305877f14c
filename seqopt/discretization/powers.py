"""The law of a sum of observations on an even grid, as a convolution power found by doubling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import fft

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.discretization.axes import Axis
from seqopt.discretization.step import Step

Law = TypeVar("Law")


@dataclass(frozen=True, eq=False)
class Sum:
    """`size` observations. `mass` is indexed [from state, to state, clock node, LLR node].

    Its last two axes begin at the nodes `first`. `infinite` [from state, side] is the chance of
    ruling out H1, and H0.
    """

    size: int
    mass: Array
    first: Array
    infinite: Array

    def plus(self, other: "Sum", sign: int = 1) -> "Sum":
        first = np.minimum(self.first, other.first)
        ends = [part.first + part.mass.shape[2:] for part in (self, other)]
        mass = np.zeros((*self.mass.shape[:2], *np.maximum(*ends) - first))
        for part, end, factor in zip((self, other), ends, (1, sign), strict=True):
            clocks, llrs = map(slice, part.first - first, end - first)
            mass[..., clocks, llrs] += factor * part.mass
        return Sum(self.size, mass, first, self.infinite + sign * other.infinite)


@dataclass(frozen=True, eq=False)
class SumGrid:
    """LLR node k of n observations is at n·`drift` + k·`spacing`, clock node c at c·`tick`.

    Sums are held within `reach` of 0, along the clock and the LLR. `clocks` tells how an
    observation is shared along the clock; without one, the clock is not followed.
    """

    states: Axis
    spacing: float
    reach: tuple[float, float]
    drift: float = 0.0
    clocks: Axis | None = None

    @property
    def tick(self) -> float:
        return 1.0 if self.clocks is None else float(np.diff(self.clocks.nodes).min())

    def spread(self, steps: Sequence[Step], size: int = 1) -> Sum:
        """The `steps` from each state, which are sums of `size` observations, on the nodes."""
        infinite = [
            [s.mass[~s.finite & (s.llr * side > 0)].sum() for side in (-1, 1)] for s in steps
        ]
        origin = np.arange(len(steps)).repeat([step.finite.sum() for step in steps])
        step = Step.joined([step[step.finite] for step in steps])
        llr = (step.llr.clip(-self.reach[1], self.reach[1]) - size * self.drift) / self.spacing
        along = [self.states.share(step.state), self._clock_shares(step), even_shares(llr)]
        first = np.array([nodes.min() if len(step) else 0 for nodes, _ in along[1:]])
        index, mass, shape = origin[:, None], step.mass[:, None], [len(steps)]
        for (nodes, shares), least in zip(along, (None, *first), strict=True):
            count = len(self.states) if least is None else nodes.max(initial=least) - least + 1
            width = index.shape[1] * nodes.shape[1]
            index = (index[:, :, None] * count + nodes[:, None] - (least or 0)).reshape(-1, width)
            mass = (mass[:, :, None] * shares[:, None]).reshape(-1, width)
            shape.append(int(count))
        check_size(math.prod(shape), tuning.MAX_ENTRIES // 4, "entries for a group")
        spend(10 * mass.size)
        masses = np.bincount(index.ravel(), mass.ravel(), math.prod(shape)).reshape(shape)
        return Sum(size, masses, first, np.array(infinite))

    def then(self, head: Sum, tail: Sum) -> Sum:
        """The observations of `head`, followed by those of `tail`."""
        shape = np.add(head.mass.shape[2:], tail.mass.shape[2:]) - 1
        lengths = [fft.next_fast_len(int(count), real=True) for count in shape]
        entries = tail.mass.shape[0] ** 2 * math.prod(lengths)
        check_size(entries, tuning.MAX_ENTRIES, "entries for a group")
        spend((3 * tuning.TRANSFORM_WORK + len(head.mass) / 4) * entries)
        after = fft.rfft2(tail.mass, lengths)
        before = after if head is tail else fft.rfft2(head.mass, lengths)
        if len(after) == 1:
            product = before * after
        else:  # one product of matrices for each frequency
            matrices = (
                np.ascontiguousarray(np.moveaxis(t, (0, 1), (2, 3))) for t in (before, after)
            )
            product = np.moveaxis(np.matmul(*matrices), (2, 3), (0, 1))
        mass = fft.irfft2(product, lengths)[..., : shape[0], : shape[1]]
        infinite = head.infinite + head.mass.sum(axis=(2, 3)) @ tail.infinite
        return Sum(head.size + tail.size, mass, head.first + tail.first, infinite)

    def trimmed(self, law: Sum, peak: float) -> Sum:
        """Without the transform's noise, and with what lies beyond the reach moved onto it."""
        mass = np.where(np.abs(law.mass) > tuning.GROUP_NOISE * peak, law.mass, 0)
        first, centres = law.first.copy(), (0, law.size * self.drift)
        for side, unit in enumerate((self.tick, self.spacing)):
            used = np.flatnonzero(mass.any(axis=(0, 1, 3 - side)))
            begin, end = (used[0], used[-1] + 1) if len(used) else (0, 1)
            window = (np.array([-1, 1]) * self.reach[side] - centres[side]) / unit - first[side]
            low, high = np.rint(window).clip(begin, end - 1).astype(int)
            # Each sum runs to the next index, so the two ends gather all that lies beyond them.
            mass = np.add.reduceat(mass, np.append(0, np.arange(low + 1, high + 1)), axis=2 + side)
            first[side] += low
        return replace(law, mass=mass, first=first)

    def outcomes(self, law: Sum, row: int, atomic: bool) -> Step:
        """The step from one state, in the order of the next state, the clock and the LLR."""
        state, clock, llr = np.nonzero(law.mass[row])
        finite = Step(
            law.mass[row, state, clock, llr],
            law.size * self.drift + (law.first[1] + llr) * self.spacing,
            (law.first[0] + clock) * self.tick,
            self.states.nodes[state] + 0.0,
            np.full(len(llr), atomic),
        )
        ends, zeros = np.array([-1, 1]) * tuning.INFINITE_LLR, np.zeros(2)
        infinite = Step(law.infinite[row], ends, zeros, zeros + self.states.nodes[0], zeros == 0)
        return Step.joined([infinite[infinite.mass > 0], finite])

    def _clock_shares(self, step: Step) -> tuple[Array, Array]:
        if self.clocks is None:
            return np.zeros((len(step), 1), int), np.ones((len(step), 1))
        ticks = step.clock.clip(-self.reach[0], self.reach[0]) / self.tick
        if self.clocks.order > 2:
            return even_shares(ticks)
        # The LP's shares must be probabilities, as its own axis makes them.
        below = np.floor(ticks)
        cell = replace(self.clocks, nodes=np.array([0, self.tick]))
        return below.astype(int)[:, None] + [0, 1], cell.share((ticks - below) * self.tick)[1]


def even_shares(places: Array) -> tuple[Array, Array]:
    """The whole numbers around each place, and Lagrange's weights on them."""
    below = np.floor(places + tuning.EVEN_GAPS)
    offsets = np.arange(tuning.GROUP_ORDER) + 1 - tuning.GROUP_ORDER // 2
    rest = np.where(places - below < tuning.EVEN_GAPS, 0, places - below)
    return below.astype(int)[:, None] + offsets, Axis(offsets, len(offsets)).share(rest)[1]


def halves(size: int) -> tuple[int, int]:
    """Two sizes that add up to `size`. The first is a power of two, so that groups share them."""
    head = 2 ** ((size - 1).bit_length() - 1)
    return head, size - head


def power(single: Law, size: int, then: Callable[[Law, Law], Law]) -> Law:
    """The law of `size` observations, by doubling."""
    known = {1: single}

    def of(count: int) -> Law:
        if count not in known:
            known[count] = then(*map(of, halves(count)))
        return known[count]

    return of(size)
