"""Many runs of a test at once, a block of observations at a time, for a counted amount of work."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.budget import check_clock
from seqopt.base.checks import Array
from seqopt.models.sources import Source
from seqopt.models.totals import group_sampler
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import TIE
from seqopt.verification.prices import call_price, draw_price
from seqopt.verification.steps import Steps

_MAX_BLOCK = 65_536  # observations at a time: the arrays stay in cache
_MIN_BLOCK = 2048  # below this, NumPy's overhead outweighs the draws that a longer block wastes
# Runs go on to the end of their block, and an explosive state must not overflow meanwhile.
_MAX_STATEFUL_STEPS = 16
# In the units of `prices`: a block's bookkeeping, a user's `given`, which freezes a SciPy
# distribution, and interpolating one rule's thresholds along one axis.
_BLOCK_PRICE, _GIVEN_PRICE, _AXIS_PRICE = 2500.0, 20_000.0, 2.5
_RUN_PRICE = 4.0  # recording a run, and weighing it afterwards
_MIN_RUNS, _MAX_BATCH = 30, 16_384  # under each process
# In mean run lengths: how long the last of many runs lasts, and with it the cost of each step.
_STRAGGLERS = 8
_CONTINUOUS_STATE_FACTOR = 4
_OVERRUN = 1.1  # of the work, rather than leave a whole batch's worth unused


@dataclass(frozen=True, eq=False)
class Runs:
    """Each run's length, last LLR and decision. One that was cut off has decided for neither."""

    n: Array
    llr: Array
    h0: Array
    h1: Array

    @property
    def cut_off(self) -> Array:
        return ~(self.h0 | self.h1)

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


class Simulator:
    """Runs of a test on data from `source`, whose mean length is thought to be `length`."""

    def __init__(
        self, procedure: Procedure, source: Source, steps: Steps | None, length: float
    ) -> None:
        self.procedure, self.source, self.length = procedure, source, length
        self.stateful = procedure.carrier is not None or source.start is not None
        # Discrete i.i.d. data need not be drawn at all: their table gives the steps directly.
        direct = not self.stateful and procedure.clock is None
        self.table = steps if direct and steps is not None and steps.exact else None
        # Nor need a large group's observations be drawn one by one. A step is then a whole group.
        found = (
            group_sampler(procedure.hypotheses, source)
            if direct and procedure.looks.grouped
            else None
        )
        self.sampler = found[0] if found and found[1] < length else None
        self.draw_price, self.step_price, self.block_price = self._prices()
        if found and self.sampler:
            self.draw_price, self.length = (
                2 + found[1],
                float(procedure.looks.taken(int(length)) + 1),
            )

    @property
    def continuous_state(self) -> bool:
        carrier = self.procedure.carrier
        if carrier is None or carrier.state_count:
            return False
        return len(self.procedure.rules[0].states) > 1 and not carrier.law(carrier.start).discrete

    def _prices(self) -> tuple[float, float, float]:
        """The cost of each observation, of each step in time, and of each block."""
        procedure, rules = self.procedure, self.procedure.rules
        axes = sum(size > 1 for size in rules[0].lower.shape[1:]) + (rules[0].plane is not None)
        lookup = len(rules) * _AXIS_PRICE * axes + (len(rules) - 1) / 2
        block = _BLOCK_PRICE * (1 + len(rules) * axes)
        if self.table is not None:
            return lookup + 1 + math.log2(self.table.mass.size) / 5, 0.0, block
        sources = [self.source, *procedure.hypotheses.sources]
        if procedure.clock is not None:
            sources += [procedure.clock.third, sources[1]]
        laws = [source.law(source.start) for source in sources]
        calls = [
            call_price(law) + _GIVEN_PRICE * source.freezes
            for source, law in zip(sources, laws, strict=True)
        ]
        draw = lookup + sum(map(draw_price, laws)) / 3
        return draw + self.stateful, calls[0] * self.stateful, block + sum(calls[self.stateful :])

    def run(self, count: int, allowance: float, rng: np.random.Generator) -> tuple[Runs, float]:
        """`count` runs and the work that they took. Those that outlast `allowance` are cut off."""
        procedure = self.procedure
        runs = Runs(np.zeros(count), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))
        going, drawn = np.arange(count), procedure.pick(rng.random(count))
        # The data's own state need not be the one that the test tracks.
        truth, state = (
            None if each is None or each.start is None else each.starts(count)
            for each in (self.source, procedure.carrier)
        )
        clock: Any = None if procedure.clock is None else np.zeros(count)
        llr, n, work = np.zeros(count), 0, 0.0
        while len(going) and work < allowance:
            check_clock()
            length = self._block_length(len(going), n)
            with np.errstate(all="ignore"):  # what follows the end of a run is never read
                steps = n + 1 + np.arange(length)
                counts = procedure.looks.n(steps) if self.sampler else steps
                llrs, ticks, states, truth = self._draw(steps, len(going), truth, state, rng)
                llrs[0] += llr
                llrs.cumsum(axis=0, out=llrs)
                clocks = None if ticks is None else self._clocks(clock, ticks, counts)
                lower, upper = self._thresholds(counts, states, clocks, drawn)
            for_h1 = llrs >= upper - TIE
            stops = for_h1 | (llrs <= lower + TIE)
            stopped = stops.any(axis=0)
            ended, kept = np.flatnonzero(stopped), np.flatnonzero(~stopped)
            last, which = stops[:, ended].argmax(axis=0), going[ended]
            runs.n[which], runs.llr[which] = counts[last], llrs[last, ended]
            runs.h1[which], runs.h0[which] = for_h1[last, ended], ~for_h1[last, ended]
            work += length * (len(going) * self.draw_price + self.step_price) + self.block_price
            n, going, drawn, llr = n + length, going[kept], drawn[kept], llrs[-1, kept]
            truth = None if truth is None else truth[kept]
            state = None if states is None else states[-1, kept]
            clock = None if clocks is None else clocks[-1, kept]
        runs.n[going] = procedure.looks.n(n) if self.sampler else n
        return runs, work

    def _block_length(self, count: int, n: int) -> int:
        """A fraction of a typical run, so that few draws are wasted, unless calls cost more."""
        balanced = max(self.block_price, _MIN_BLOCK) / (count * self.draw_price + self.step_price)
        length = min(max(self.length / 4, n / 4, balanced), _MAX_BLOCK / count)
        return math.ceil(min(length, _MAX_STATEFUL_STEPS) if self.stateful else length)

    def _draw(
        self, times: Array, count: int, truth: Any, state: Any, rng: np.random.Generator
    ) -> tuple[Array, Any, Any, Any]:
        """LLR steps, clock steps and states after them, as [time, run]; then the data's state."""
        procedure, source, length = self.procedure, self.source, len(times)
        shape = length, count
        if self.sampler is not None:
            return self.sampler(procedure.looks.size(times)[:, None], shape, rng), None, None, None
        if self.table is not None:
            edges = self.table.mass[0, :-1].cumsum()
            return self.table.llr[0, edges.searchsorted(rng.random(shape))], None, None, None
        before = after = None
        if self.stateful:
            xs, states = [], [state]
            for _ in range(length):
                xs.append(source.law(truth).sample(count, rng))
                truth = None if truth is None else source.advance(truth, xs[-1])
                if (carrier := procedure.carrier) is not None:
                    states.append(
                        truth if carrier is source else carrier.advance(states[-1], xs[-1])
                    )
            x = np.concatenate(xs)
            if state is not None:
                path = np.array(states)
                before, after = path[:-1].ravel(), path[1:]
        else:
            x = source.law(None).sample(length * count, rng)
        h0, h1 = procedure.hypotheses.sources
        steps = np.array(h1.law(before).log_ratio(h0.law(before), x), dtype=float)
        steps[np.isnan(steps)] = -np.inf  # data that neither hypothesis allows end the run
        ticks = procedure.clock and procedure.clock.tick(h0, before, x, steps).reshape(shape)
        return steps.reshape(shape), ticks, after, truth

    def _clocks(self, clock: Array, ticks: Array, n: Array) -> Array:
        """The clock is clamped at each look, so a cumulative sum will not do."""
        least, most = self.procedure.rules[0].clocks[[0, -1]]
        for row, due in zip(ticks, self.procedure.looks.has(n), strict=True):
            row[:] = clock = (
                np.minimum(np.maximum(clock + row, least), most) if due else clock + row
            )
        return ticks

    def _thresholds(self, n: Array, states: Any, clocks: Any, drawn: Array) -> tuple[Any, Any]:
        first, *others = self.procedure.rules
        lower, upper = self.procedure.barriers(first, n[:, None], states, clocks)
        for index, rule in enumerate(others, 1):
            own_lower, own_upper = self.procedure.barriers(rule, n[:, None], states, clocks)
            lower = np.where(drawn == index, own_lower, lower)
            upper = np.where(drawn == index, own_upper, upper)
        return lower, upper


def simulate_evenly(
    simulators: list[Simulator], work: float, rng: np.random.Generator
) -> dict[Source, Runs] | None:
    """Equally many runs under each process, for about `work`. None if they would be too few."""
    per_run = sum(each.draw_price * (each.length + 1) + _RUN_PRICE for each in simulators)
    overhead = sum(each.step_price * each.length * _STRAGGLERS for each in simulators)
    # A user's process costs as much for one run as for thousands. So it does in a design, which
    # takes seconds if the state is continuous, and leaves that much more for its verification.
    allowance = work
    if any(each.continuous_state for each in simulators):
        allowance = max(work, min(work + overhead, _CONTINUOUS_STATE_FACTOR * work))
    # Runs may well be longer than was thought, so a batch is planned on a part of the work.
    spare = min(work, allowance - overhead / 2)
    if not spare >= 2 * _MIN_RUNS * per_run:
        return None
    count = int(min(max(spare / per_run / 3, _MIN_RUNS), _MAX_BATCH))
    batches: list[list[Runs]] = []
    spent = 0.0
    while not batches or spent * (1 + 1 / len(batches)) <= work * _OVERRUN:
        results = [each.run(count, allowance * 0.75, rng) for each in simulators]
        batches.append([runs for runs, _ in results])
        spent += sum(cost + count * _RUN_PRICE for _, cost in results)
    columns = zip(simulators, zip(*batches, strict=True), strict=True)
    return {each.source: Runs.joined(list(parts)) for each, parts in columns}
