"""Everything that decides on data: the hypotheses, the looks, the rules, and how one is drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.models.hypotheses import Hypotheses, carrier_of
from seqopt.models.pairs import is_pair
from seqopt.models.sources import Source
from seqopt.models.totals import Total, total_of
from seqopt.runtime.looks import EVERY_OBSERVATION, Schedule
from seqopt.runtime.regions import Regions
from seqopt.runtime.rule import Rule

AnyRule = TypeVar("AnyRule", Rule, Regions)
_INFINITE_TICK = 1e6  # past the end of any table


@dataclass(frozen=True)
class Clock:
    """The second statistic of a test under a third process f: Σ log f / (f0^(1−κ) f1^κ).

    Within an exponential family it is a multiple of n, hence the name. It is clamped to the
    range of the rule's table at each look.
    """

    third: Source
    kappa: float

    def tick(self, h0: Source, state: Any, x: Any, llr: Any) -> Any:
        return self.tick_of(self.third.law(state).log_ratio(h0.law(state), x), llr, self.kappa)

    @staticmethod
    def tick_of(ratio: Any, llr: Any, kappa: float) -> Any:
        """From the `ratio` log f/f0."""
        with np.errstate(invalid="ignore"):
            tick = ratio - kappa * llr
        # NaN goes with an infinite LLR, which ends the test whatever the clock says.
        return np.nan_to_num(tick, nan=0.0, posinf=_INFINITE_TICK, neginf=-_INFINITE_TICK)


@dataclass(frozen=True, eq=False)
class Drawn(Generic[AnyRule]):
    """Several rules make a randomised test: one is drawn, by `weights`, for the whole run."""

    model: Hypotheses | None
    rules: tuple[AnyRule, ...]
    weights: tuple[float, ...] = (1.0,)
    looks: Schedule = field(default=EVERY_OBSERVATION, kw_only=True)

    @property
    def hypotheses(self) -> Hypotheses:
        if self.model is None:
            raise InputError(
                "This test came from a hand-made kernel or block, so it has thresholds but no "
                "densities. Get it with solution.test_for(hypotheses) to use it on data."
            )
        return self.model

    @cached_property
    def count(self) -> int | None:
        """The number of looks by which every run has ended, if there is one."""
        horizons = [rule.horizon or 0 for rule in self.rules]
        return max(horizons) if all(horizons) else self.looks.count

    @property
    def horizon(self) -> int | None:
        """The same in observations."""
        return None if self.count is None else int(self.looks.n(self.count))

    @property
    def randomized(self) -> bool:
        """Whether a run draws its rule from a seed."""
        return len(self.rules) > 1

    @property
    def total(self) -> Total | None:
        """The total that, with n, decides the test, if there is one."""
        raise NotImplementedError

    @property
    def open_ended(self) -> bool:
        """Whether a run can stay undecided: at the last look, or for want of a threshold."""
        return False

    def pick(self, uniform: Any) -> Any:
        """The index of the rule that a uniform draw selects."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], uniform, side="right")


@dataclass(frozen=True, eq=False)
class Procedure(Drawn[Rule]):
    """A test of two hypotheses."""

    draws_from_data: bool = False
    clock: Clock | None = None

    @property
    def randomized(self) -> bool:
        return len(self.rules) > 1 and not self.draws_from_data

    @cached_property
    def carrier(self) -> Source | None:
        if self.clock is None:
            return self.hypotheses.carrier
        return carrier_of([*self.hypotheses.sources, self.clock.third])

    @property
    def two_numbers(self) -> bool:
        """Whether the state that the test tracks is a pair."""
        return is_pair(self.carrier and self.carrier.start)

    @cached_property
    def total(self) -> Total | None:
        return None if self.clock or self.draws_from_data else total_of(self.hypotheses)

    @cached_property
    def open_ended(self) -> bool:
        unclosed = [rule for rule in self.rules if rule.horizon is None]
        return any(self.looks.last is not None or not rule.bounded for rule in unclosed)

    def barriers(self, rule: Rule, n: Any, state: Any, clock: Any) -> tuple[Any, Any]:
        """The rule's thresholds after n observations. NaN, which no LLR meets, stands for none."""
        if rule.bounded and not self.looks.grouped:
            return rule.at(n, state, clock)
        due, sides = self.looks.has(n), rule.at(np.maximum(self.looks.taken(n), 1), state, clock)
        lower, upper = (np.where(due & np.isfinite(side), side, np.nan) for side in sides)
        return lower, upper

    def drawn_barriers(self, drawn: Any, n: Any, state: Any, clock: Any) -> tuple[Any, Any]:
        """`barriers` for many runs, each by the rule that it has `drawn`."""
        lower, upper = self.barriers(self.rules[0], n, state, clock)
        for index, rule in enumerate(self.rules[1:], 1):
            pairs = zip(self.barriers(rule, n, state, clock), (lower, upper), strict=True)
            lower, upper = (np.where(drawn == index, *pair) for pair in pairs)
        return lower, upper

    def lookup(self, rule: Rule) -> Callable[[int, Any, float], Pair]:
        """`barriers` for one position at a time, in plain Python."""
        at, looks = rule.lookup(), self.looks
        if rule.bounded and not looks.grouped:
            return at
        group = [0, 0]  # the looks on either side of the latest n

        def barriers(n: int, state: Any, clock: float) -> Pair:
            if not group[0] < n <= group[1]:
                group[:] = n - 1, looks.after(n - 1)
            if n < group[1]:
                return math.nan, math.nan
            lower, upper = at(int(looks.taken(n)), state, clock)
            return lower if lower > -math.inf else math.nan, upper if upper < math.inf else math.nan

        return barriers


def scramble(first: Array) -> Array:
    """A uniform draw from the bits of a first observation (the SplitMix64 finaliser)."""
    values = first[:, 0] if first.ndim == 2 else first
    bits = (values + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
