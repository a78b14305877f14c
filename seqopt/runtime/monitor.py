"""A test in progress."""

import math
from collections.abc import Iterable, Mapping, Set
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair, shown
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.runtime import storage
from seqopt.runtime.procedure import Procedure, scramble
from seqopt.runtime.rule import TIE

Decision = Literal["h0", "h1"] | None


class Outcome(NamedTuple):
    """`decision` is None if the data ended first; `n` observations gave `llr`."""

    decision: Decision
    n: int
    llr: float


class Monitor:
    """Takes observations one at a time. Made by `Test.start` or `seqopt.resume`."""

    def __init__(self, procedure: Procedure, figures: Mapping[str, Any], seed: Any = None) -> None:
        self._procedure, self._figures = procedure, figures
        self._h0, self._h1 = procedure.hypotheses.sources
        self._carrier = procedure.carrier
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

    def thresholds(self) -> Pair:
        """The thresholds that the latest observation was held against."""
        lower, upper = self._lookup(max(self.n, 1), self.state, self._clock)
        return float(lower), float(upper)

    def update(self, x: Any) -> Outcome:
        """Take one observation. A bad one raises and changes nothing."""
        if self.decision is not None:
            raise InputError(
                f"The test decided for {self.decision} at observation {self.n}. "
                "Call test.start() for a new run."
            )
        if self._h0.paired or type(x) is not float or x - x != 0:
            x = self._checked(x)
        state, n = self.state, self.n + 1
        step = float(self._h1.law(state).log_ratio(self._h0.law(state), x))
        if step != step:
            raise InputError(
                f"Observation {n} is {shown(x)}, which is impossible under both hypotheses. "
                "Check the data and the model."
            )
        after = None if self._carrier is None else self._carrier.advance(state, x)
        if (clock := self._procedure.clock) is not None:
            self._clock = self._tick(self._clock, float(clock.tick(self._h0, state, x, step)))
        if self._blind:
            self._use(int(self._procedure.pick(scramble(np.array([x]))[0])))
            self._blind = False
        self.n, self.state = n, after
        llr = self.llr = self.llr + step
        lower, upper = self._lookup(n, after, self._clock)
        if llr >= upper - TIE:
            self.decision = "h1"
        elif llr <= lower + TIE:
            self.decision = "h0"
        return Outcome(self.decision, n, llr)

    def run(self, observations: Iterable[Any]) -> Outcome:
        """Take observations until the test decides or they end, and read no further."""
        if isinstance(observations, str | bytes | Mapping | Set) or not np.iterable(observations):
            raise InputError(
                f"Expected observations in order, such as a list, not {shown(observations)}."
            )
        if self.decision is not None:
            return self.outcome
        data = self._as_array(observations)
        if data is None:
            for x in observations:
                if self.update(x).decision is not None:
                    break
            return self.outcome
        position, size = 0, 512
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
        self.n = checks.whole("n", position["n"], 0, 2**62)
        infinite = self.decision is not None and position["llr"] in ("inf", "-inf")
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
        self._lookup = self._rule.lookup()

    def _tick(self, clock: float, tick: float) -> float:
        return min(max(clock + tick, self._rule.clocks.item(0)), self._rule.clocks.item(-1))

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
        lower, upper = self._rule.at(np.arange(self.n + 1, self.n + len(xs) + 1), afters, clocks)
        inside = (llrs < upper - TIE) & (llrs > lower + TIE)
        count = len(xs) if inside.all() else int(inside.argmin())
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
            ticks = clock.tick(self._h0, befores, xs, steps).tolist()
            clocks = np.array(list(accumulate(ticks, self._tick, initial=self._clock))[1:])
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
