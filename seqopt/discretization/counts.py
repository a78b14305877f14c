"""The runs of a test on counts, followed look by look where their lattice is too large to hold.

The LLR at a look is an offset plus a multiple of one unit, so the masses between the thresholds are
one short array, and the next look's are its convolution with a step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.discretization.paths import Paths
from seqopt.discretization.step import Step
from seqopt.discretization.walk import Walk
from seqopt.runtime.rule import TIE, Rule


@dataclass(frozen=True, eq=False)
class _Group:
    """A step's masses at `least` + k·unit, and what it adds to the figures by infinite LLRs."""

    least: float
    mass: Array
    decided: Array


@dataclass(frozen=True, eq=False)
class _Block:
    """Some looks in a row. `rows` are their chances of going on and their losses by H1 and H0."""

    rows: Array
    cost: float
    going: Step  # after the last of them
    work: float


@dataclass(frozen=True, eq=False)
class Counts:
    """An i.i.d. walk whose steps differ by multiples of `unit`, with a `_Group` for each size."""

    walk: Walk
    unit: float
    groups: dict[int, _Group]

    @classmethod
    def of(cls, walk: Walk, stages: int) -> "Counts | None":
        """None unless the walk is one."""
        if not walk.discrete or (unit := walk.count_unit) is None:
            return None
        looks, groups = np.arange(1, max(stages, 2) + 1), {}
        for size, first in zip(*np.unique(walk.looks.size(looks), return_index=True), strict=True):
            step = walk.step(walk.start, look=int(looks[first]))
            finite, ends = step[step.finite], step[~step.finite]
            if not len(finite) or np.ptp(finite.llr) > unit * tuning.MAX_COUNTED_STEP:
                return None
            places = np.rint((finite.llr - finite.llr.min()) / unit).astype(int)
            decided = (
                ends.mass[ends.llr > 0].sum(),
                ends.mass[ends.llr < 0].sum() * (not walk.decay),
            )
            mass = np.bincount(places, finite.mass)
            groups[int(size)] = _Group(finite.llr.min(), mass, np.array(decided))
        return cls(walk, unit, groups)

    def followed(self, rule: Rule, stages: int) -> Paths:
        """The runs until they hold little of any figure, or have taken their share of work."""
        figures, look, work = np.array([self.walk.first_cost, 0, 0]), 0, 0.0
        for block in self._blocks(rule, stages):
            gain = np.append(block.cost, block.rows[:, 1:].sum(axis=0))
            figures, look, work = figures + gain, look + len(block.rows), work + block.work
            settled = not stages and (gain < tuning.SETTLED_GAIN * figures).all()
            if settled or work > tuning.COUNTING_WORK:
                break
        rest = block.going
        figures[0] -= rest.mass @ self.walk.cost(rest.llr, rest.clock, look)  # the grid counts that
        return Paths(figures, rest, np.full(len(rest), look))

    def by_look(self, rule: Rule, stages: int, most: float) -> Array | None:
        """[look, action] for up to `most` looks, or None if that takes too long."""
        blocks, work = [], 0.0
        for block in self._blocks(rule, stages):
            blocks.append(block.rows)
            if (work := work + block.work) > tuning.SURVIVAL_WORK:
                return None
            ended = not stages and block.rows[-1, 0] < tuning.SURVIVAL_FLOOR
            if ended or sum(map(len, blocks)) >= most:
                break
        rows = np.vstack(blocks)
        needed = len(rows) if stages else (rows[:, 0] >= tuning.SURVIVAL_FLOOR).sum() + 1
        return rows[: int(min(needed, most))]

    def _blocks(self, rule: Rule, stages: int) -> Iterator[_Block]:
        """Each is a share of all before it, as far as its points fit the cache."""
        going, done = Step.atoms(1.0, 0.0), 0
        points = (rule.upper.max() - rule.lower.min()) / self.unit + 1
        points += max(len(group.mass) for group in self.groups.values())
        while len(going) and done < (stages or tuning.MAX_SURVIVAL):
            count = min(max(done // tuning.BLOCK_SHARE, 8), tuning.IN_CACHE // points + 1)
            looks = np.arange(done, min(done + count, stages or np.inf), dtype=int) + 1
            block = self._block(rule, going, looks)
            spend(block.work)
            yield block
            going, done = block.going, looks[-1]

    def _block(self, rule: Rule, going: Step, looks: Array) -> _Block:
        walk, unit, zeros = self.walk, self.unit, np.zeros(len(looks))
        groups = [self.groups[size] for size in walk.looks.size(looks).tolist()]
        offsets = going.llr[0] + np.cumsum([group.least for group in groups])
        lower, upper = rule.at(looks, zeros, zeros)
        # Places count units from a look's offset. Those from `lows` to before `highs` go on.
        highs = np.ceil((upper - TIE - offsets) / unit).astype(int)
        lows = np.minimum(np.floor((lower + TIE - offsets) / unit).astype(int) + 1, highs)
        mass, first, reached, firsts = going.mass, 0, [], []
        for group, low, high in zip(groups, lows.tolist(), highs.tolist(), strict=True):
            mass = np.convolve(mass, group.mass)
            reached.append(mass)
            firsts.append(first)
            mass, first = mass[max(low - first, 0) : max(high - first, 0)], max(low, first)
            if not len(mass):
                break
        sizes, flat = np.array(list(map(len, reached))), np.concatenate(reached)
        row = np.arange(len(sizes)).repeat(sizes)
        place = np.arange(len(flat)) + (firsts - sizes.cumsum() + sizes).repeat(sizes)
        llr, h1, h0 = offsets[row] + unit * place, place >= highs[row], place < lows[row]
        on = flat * ~(h1 | h0)
        rows = np.zeros((len(sizes), 3))
        rows[:, 0] = np.add.reduceat(on, sizes.cumsum() - sizes)
        rows[:, 1] = np.bincount(row[h1], flat[h1], len(sizes))
        rows[:, 2] = np.bincount(row[h0], flat[h0] * np.exp(walk.decay * llr[h0]), len(sizes))
        before = np.append(going.mass.sum(), rows[:-1, 0])
        rows[:, 1:] += before[:, None] * [group.decided for group in groups[: len(sizes)]]
        kept = np.flatnonzero(on)
        cost = on[kept] @ walk.cost(llr[kept], 0.0, looks[row[kept]])
        left = Step.atoms(mass, offsets[len(sizes) - 1] + unit * (first + np.arange(len(mass))))
        longest = max(len(group.mass) for group in self.groups.values())
        work = len(flat) * (tuning.COUNTED_POINT + longest / tuning.DENSE_SPEEDUP)
        return _Block(rows, float(cost), left, work + tuning.CALL_OVERHEAD * len(sizes))
