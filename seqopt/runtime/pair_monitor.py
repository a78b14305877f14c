"""A test of two hypotheses, in progress."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.models.pairs import is_pair
from seqopt.runtime.monitor import Monitor, Outcome
from seqopt.runtime.procedure import Procedure, scramble
from seqopt.runtime.rule import TIE

_outcome = tuple.__new__  # a named tuple's own constructor takes a fifth of an update


class PairMonitor(Monitor):
    """A run of a test of two hypotheses. `help(seqopt.Monitor)` describes its members."""

    def __init__(self, procedure: Procedure, figures: Mapping[str, Any], seed: Any = None) -> None:
        self._procedure, self._carrier = procedure, procedure.carrier
        self._h0, self._h1 = procedure.hypotheses.sources
        self._undrawn = procedure.draws_from_data  # until the first observation picks a rule
        super().__init__(procedure, figures, seed)
        self._state = None if self._carrier is None else self._carrier.start

    def thresholds(self) -> Pair:
        n = self.n or self._procedure.looks.after(0)
        sides = self._lookup(n, self._state, self._clock)
        lower, upper = np.where(np.isnan(sides), (-np.inf, np.inf), sides).tolist()
        return lower, upper

    def update(self, x: Any) -> Outcome:
        if self.decision is not None or self.n == self._last:
            raise self._ended()
        if type(x) is not float or x - x != 0 or not self._observations.plain:
            x = self._observations.read(x, self.n + 1)
        state, n = self._state, self.n + 1
        step = float(self._h1.law(state).log_ratio(self._h0.law(state), x))
        if (llr := self.llr + step) != llr:
            cause = "is impossible under both hypotheses"
            cause = cause if step != step else "rules out the one hypothesis that was left"
            raise InputError(
                f"Observation {n} is {self._observations.shown(x)}, which {cause}. "
                "Check the data and the model."
            )
        after = None if self._carrier is None else self._carrier.advance(state, x)
        if (clock := self._procedure.clock) is not None:
            self._clock = self._clamped(
                self._clock + float(clock.tick(self._h0, state, x, step)), n
            )
        if self._undrawn:
            self._use(int(self._procedure.pick(scramble(np.array([x]))[0])))
            self._undrawn = False
        self.n, self._state, self.llr = n, after, llr
        lower, upper = self._lookup(n, after, self._clock)
        if llr >= upper - TIE:
            self.decision = "h1"
        elif llr <= lower + TIE:
            self.decision = "h0"
        return _outcome(Outcome, (self.decision, n, llr))

    def _one_llr(self) -> float:
        return self.llr

    def _reach(self, n: int, llr: float) -> None:
        self.n, self.llr, (lower, upper) = n, llr, self._lookup(n, None, 0.0)
        self.decision = "h1" if llr >= upper - TIE else "h0" if llr <= lower + TIE else None

    def _restore_statistic(self, position: Mapping[str, Any]) -> None:
        waits = self._procedure.looks.grouped or not self._procedure.rules[0].bounded
        infinite = (self.decision is not None or waits) and position["llr"] in ("inf", "-inf")
        self.llr = float(position["llr"]) if infinite else checks.real("llr", position["llr"])
        if self._carrier is not None:
            state = position["state"]
            self.state = state if is_pair(self._state) else checks.real("state", state)
            if (count := self._carrier.state_count) and self._state not in range(count):
                raise InputError(f"The chain has no state {self._state}.")
        self._clock = checks.real("clock", position["clock"])
        self._undrawn = self._undrawn and self.n == 0

    def _use(self, index: int) -> None:
        self._index, self._rule = index, self._procedure.rules[index]
        self._lookup = self._procedure.lookup(self._rule)

    def _clamped(self, clock: float, n: int) -> float:
        if self._procedure.looks.grouped and not self._procedure.looks.has(n):
            return clock
        return min(max(clock, self._rule.clocks.item(0)), self._rule.clocks.item(-1))

    def _skim(self, xs: Array) -> int:
        if self._undrawn or not len(xs):
            return 0
        if (carrier := self._carrier) is not None and carrier.state_count:
            states = carrier.advance(None, xs)
            known = (states >= 0) & (states < carrier.state_count)
            if not len(xs := xs[: np.append(known, False).argmin()]):
                return 0
        try:
            with np.errstate(all="ignore"):
                llrs, afters, clocks = self._path(xs)
        except (InputError, IndexError):  # a process failed, perhaps past the point of decision
            return 0
        n = np.arange(self.n + 1, self.n + len(xs) + 1)
        lower, upper = self._procedure.barriers(self._rule, n, afters, clocks)
        outside = (llrs >= upper - TIE) | (llrs <= lower + TIE) | np.isnan(llrs)
        count = int(outside.argmax()) if outside.any() else len(xs)
        if count:
            self.n, self.llr = self.n + count, float(llrs[count - 1])
            self._state = None if afters is None else afters[count - 1].item()
            self._clock = 0.0 if clocks is None else float(clocks[count - 1])
        return count

    def _path(self, xs: Array) -> tuple[Array, Array | None, Array | None]:
        befores = afters = clocks = None
        if self._carrier is not None:
            afters = self._carrier.trail(self._state, xs)
            befores = np.concatenate([[self._state], afters[:-1]])
        steps = self._h1.law(befores).log_ratio(self._h0.law(befores), xs)
        if (clock := self._procedure.clock) is not None:
            clocks, now = clock.tick(self._h0, befores, xs, steps), self._clock
            for index, tick in enumerate(clocks.tolist()):
                clocks[index] = now = self._clamped(now + tick, self.n + 1 + index)
        steps[0] += self.llr
        return steps.cumsum(), afters, clocks
