"""A test in progress."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any, Literal, NamedTuple

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair, shown
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.models.totals import Total
from seqopt.runtime import storage
from seqopt.runtime.looks import as_int
from seqopt.runtime.plans import NO_TOTAL
from seqopt.runtime.procedure import Procedure, scramble
from seqopt.runtime.rule import TIE

Decision = Literal["h0", "h1"] | None


class Outcome(NamedTuple):
    """`decision` is None if the data ended first; `n` observations gave `llr`."""

    decision: Decision
    n: int
    llr: float


_outcome = tuple.__new__  # a named tuple's own constructor takes a fifth of an update


class Monitor:
    """Takes observations one at a time. Made by `Test.start` or `seqopt.resume`."""

    def __init__(self, procedure: Procedure, figures: Mapping[str, Any], seed: Any = None) -> None:
        self._procedure, self._figures = procedure, figures
        self._h0, self._h1 = procedure.hypotheses.sources
        self._carrier, self._last = procedure.carrier, procedure.looks.last
        self.decision: Decision = None
        self.n = 0
        self.llr = 0.0
        self.state: Any = None if self._carrier is None else self._carrier.start
        self._clock = 0.0
        self._blind = procedure.draws_from_data  # the rule is still to be drawn
        drawn = len(procedure.rules) > 1 and not self._blind
        self._use(int(procedure.pick(checks.generator(seed).random())) if drawn else 0)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.decision, self.n, self.llr)

    @property
    def next_look(self) -> int | None:
        """The next n at which the test may stop. None once it has decided, or has no look left."""
        ended = self.decision is not None or self.n == self._last
        return None if ended else self._procedure.looks.after(self.n)

    def thresholds(self) -> Pair:
        """The thresholds that the latest observation was held against: infinite between looks."""
        lower, upper = self._lookup(
            self.n or self._procedure.looks.after(0), self.state, self._clock
        )
        return -math.inf if lower != lower else float(lower), math.inf if upper != upper else float(
            upper
        )

    def update(self, x: Any) -> Outcome:
        """Take one observation. A bad one raises and changes nothing."""
        if self.decision is not None or self.n == self._last:
            raise self._ended()
        if self._h0.paired or type(x) is not float or x - x != 0:
            x = self._checked(x)
        state, n = self.state, self.n + 1
        step = float(self._h1.law(state).log_ratio(self._h0.law(state), x))
        if (llr := self.llr + step) != llr:
            cause = "is impossible under both hypotheses"
            cause = cause if step != step else "rules out the one hypothesis that was left"
            raise InputError(
                f"Observation {n} is {shown(x)}, which {cause}. Check the data and the model."
            )
        after = None if self._carrier is None else self._carrier.advance(state, x)
        if (clock := self._procedure.clock) is not None:
            self._clock = self._clamped(
                self._clock + float(clock.tick(self._h0, state, x, step)), n
            )
        if self._blind:
            self._use(int(self._procedure.pick(scramble(np.array([x]))[0])))
            self._blind = False
        self.n, self.state, self.llr = n, after, llr
        lower, upper = self._lookup(n, after, self._clock)
        if llr >= upper - TIE:
            self.decision = "h1"
        elif llr <= lower + TIE:
            self.decision = "h0"
        return _outcome(Outcome, (self.decision, n, llr))

    def update_total(self, n: int, total: float) -> Outcome:
        """Take the number of observations so far and their total, in place of each observation.

        Every look needs its totals. Bad ones raise and change nothing.
        """
        if (look := self.next_look) is None:
            raise self._ended()
        if (family := self._procedure.total) is None:
            raise InputError(f"{NO_TOTAL} Give the observations one by one.")
        n, total = checks.whole("n", as_int(n), 1), checks.real("total", total)
        if n <= self.n:
            raise InputError(
                f"n is {n}, but the run has reached {self.n} already. Give the count and the total "
                "of all observations so far, not of the last group."
            )
        if n > look:
            raise InputError(
                f"The totals at n = {n} skip the look at {look}, where the test might have "
                f"stopped. Give the totals at {look} first, or design the test with your looks."
            )
        self._check_total(family, n, total)
        self.n, self.llr = n, float(family.llr(n, total))
        lower, upper = self._lookup(n, None, 0.0)
        self.decision = (
            "h1" if self.llr >= upper - TIE else "h0" if self.llr <= lower + TIE else None
        )
        return self.outcome

    def run(self, observations: Iterable[Any]) -> Outcome:
        """Take observations until the test or they end, and read no further."""
        if isinstance(observations, str | bytes | Mapping | Set) or not np.iterable(observations):
            raise InputError(
                f"Expected observations in order, such as a list, not {shown(observations)}."
            )
        if self.next_look is None:
            return self.outcome
        data = self._as_array(observations)
        if data is None:
            for x in observations:
                if self.update(x).decision is not None or self.n == self._last:
                    break
            return self.outcome
        position, size, data = 0, 512, data[: self._last and self._last - self.n]
        while position < len(data) and self.decision is None:
            position += 0 if self._blind else self._skim(data[position : position + size])
            self.update(data[position].tolist())
            position, size = position + 1, min(4 * size, 16_384)
        return self.outcome

    def save(self, path: PathLike) -> None:
        """Write the test and this run's position, for `seqopt.resume`."""
        position = {
            "decision": self.decision,
            "n": self.n,
            "llr": self.llr if math.isfinite(self.llr) else str(self.llr),
            "state": self.state,
            "clock": self._clock,
            "rule": self._index,
        }
        storage.write(path, self._procedure, self._figures, position)

    def __repr__(self) -> str:
        return f"Monitor(decision={self.decision!r}, n={self.n}, llr={self.llr:.6g})"

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {key: value for key, value in vars(self).items() if key != "_lookup"}
        return Monitor, (self._procedure, self._figures), fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._use(self._index)

    def restore(self, position: Mapping[str, Any]) -> None:
        if position["decision"] not in (None, "h0", "h1"):
            raise InputError(f"{shown(position['decision'])} is no decision.")
        self.decision = position["decision"]
        self.n = checks.whole("n", position["n"], 0, self._last or 2**62)
        waits = self._procedure.looks.grouped or not self._procedure.rules[0].bounded
        infinite = (self.decision is not None or waits) and position["llr"] in ("inf", "-inf")
        self.llr = float(position["llr"]) if infinite else checks.real("llr", position["llr"])
        if self._carrier is not None:
            self.state = checks.real("state", position["state"])
            if (count := self._carrier.state_count) and self.state not in range(count):
                raise InputError(f"The chain has no state {self.state}.")
        self._clock = checks.real("clock", position["clock"])
        self._use(checks.whole("rule", position["rule"], 0, len(self._procedure.rules) - 1))
        self._blind = self._blind and self.n == 0

    def _use(self, index: int) -> None:
        self._index, self._rule = index, self._procedure.rules[index]
        self._lookup = self._procedure.lookup(self._rule)

    def _clamped(self, clock: float, n: int) -> float:
        if self._procedure.looks.grouped and not self._procedure.looks.has(n):
            return clock
        return min(max(clock, self._rule.clocks.item(0)), self._rule.clocks.item(-1))

    def _ended(self) -> InputError:
        end = f"decided for {self.decision}" if self.decision else "ended undecided"
        return InputError(
            f"The test {end} at observation {self.n}. Call test.start() for a new run."
        )

    def _check_total(self, family: Total, n: int, total: float) -> None:
        if not family.allows(n, total):
            raise InputError(
                f"{n} observations cannot have the total {total:.12g} under either hypothesis. "
                "Check the data and the model."
            )
        # An infinite LLR no longer tells the total, but it does stay infinite.
        before = family.at(self.n, self.llr)
        possible = family.llr(n, total) == self.llr
        if math.isfinite(before):
            possible = family.allows(n - self.n, total - before, abs(total))
        if not possible:
            raise InputError(
                f"The total {total:.12g} at n = {n} cannot follow from the observations up to "
                f"{self.n}. Give the total of all observations so far, not of the last group."
            )

    def _checked(self, x: Any) -> Any:
        try:
            if not self._h0.paired:
                return _number(x)
            y, state = x
            return _number(y), _number(state)
        except (TypeError, ValueError, OverflowError):
            kind = "a pair (y, state) of finite numbers" if self._h0.paired else "a finite number"
            raise InputError(
                f"Observation {self.n + 1} is {shown(x)}, but it must be {kind}. "
                "Correct it: leaving it out may change the result."
            ) from None

    def _as_array(self, observations: Any) -> Array | None:
        """The observations as floats, if they are all at hand and plainly numeric."""
        if isinstance(observations, np.ma.MaskedArray):
            observations = np.ma.filled(observations.astype(float), np.nan)
        if not hasattr(observations, "__array__"):
            return None
        data = np.asarray(observations)
        shape = (2,) if self._h0.paired else ()
        if data.shape[1:] != shape:
            raise InputError(
                f"The data have shape {data.shape}, but this model takes "
                f"{'two columns, y and state' if shape else 'one dimension: select a column'}."
            )
        return data if data.dtype.kind in "fiub" else None

    def _skim(self, xs: Array) -> int:
        """Pass in bulk over observations that decide nothing, and say how many they were.

        The last, the deciding and any bad observation are left to `update`.
        """
        xs, carrier = xs.astype(float, copy=False), self._carrier
        usable: Any = np.isfinite(xs).reshape(len(xs), -1).all(axis=1)
        if carrier is not None and carrier.state_count:
            states = carrier.advance(None, xs)
            usable &= (states >= 0) & (states < carrier.state_count)
        usable[-1] = False
        xs = xs[: usable.argmin()]
        if not len(xs):
            return 0
        try:
            with np.errstate(all="ignore"):
                llrs, afters, clocks = self._path(xs)
        except InputError:  # a user's process failed, perhaps past the point of decision
            return 0
        n = np.arange(self.n + 1, self.n + len(xs) + 1)
        lower, upper = self._procedure.barriers(self._rule, n, afters, clocks)
        outside = (llrs >= upper - TIE) | (llrs <= lower + TIE) | np.isnan(llrs)
        count = int(outside.argmax()) if outside.any() else len(xs)
        if count:
            self.n, self.llr = self.n + count, float(llrs[count - 1])
            self.state = None if afters is None else float(afters[count - 1])
            self._clock = 0.0 if clocks is None else float(clocks[count - 1])
        return count

    def _path(self, xs: Array) -> tuple[Array, Array | None, Array | None]:
        befores = afters = clocks = None
        if self._carrier is not None:
            afters = self._carrier.trail(self.state, xs)
            befores = np.concatenate([[self.state], afters[:-1]])
        steps = self._h1.law(befores).log_ratio(self._h0.law(befores), xs)
        if (clock := self._procedure.clock) is not None:
            clocks, now = clock.tick(self._h0, befores, xs, steps), self._clock
            for index, tick in enumerate(clocks.tolist()):
                clocks[index] = now = self._clamped(now + tick, self.n + 1 + index)
        steps[0] += self.llr
        return steps.cumsum(), afters, clocks


def _number(value: Any) -> float:
    if not isinstance(value, (float, int)) and (
        isinstance(value, str | bytes | complex) or np.ndim(value) or np.ma.is_masked(value)
    ):
        raise TypeError
    number = float(value)
    if number - number != 0:
        raise ValueError
    return number
