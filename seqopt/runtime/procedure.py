"""Everything that decides on data: the hypotheses, the rules, and how a rule is drawn."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.hypotheses import Hypotheses, carrier_of
from seqopt.models.sources import Source
from seqopt.runtime.rule import Rule


@dataclass(frozen=True)
class Clock:
    """The second statistic of a test under a third process f: Σ log f / (f0^(1−κ) f1^κ).

    Within an exponential family it is a multiple of n, hence the name. It is clamped to the
    range of the rule's table after each step.
    """

    third: Source
    kappa: float

    def tick(self, h0: Source, state: Any, x: Any, llr: Any) -> Any:
        with np.errstate(invalid="ignore"):
            tick = self.third.law(state).log_ratio(h0.law(state), x) - self.kappa * llr
        # NaN goes with an infinite LLR, which ends the test whatever the clock says.
        return np.nan_to_num(tick, nan=0.0, posinf=1e6, neginf=-1e6)


@dataclass(frozen=True, eq=False)
class Procedure:
    """Several rules make a randomised test: one is drawn, by `weights`, for the whole run."""

    model: Hypotheses | None
    rules: tuple[Rule, ...]
    weights: tuple[float, ...] = (1.0,)
    draws_from_data: bool = False
    clock: Clock | None = None

    @property
    def hypotheses(self) -> Hypotheses:
        if self.model is None:
            raise InputError(
                "This test came from a hand-made kernel or block, so it has thresholds but no "
                "densities. Get it with solution.test_for(hypotheses) to use it on data."
            )
        return self.model

    @cached_property
    def carrier(self) -> Source | None:
        if self.clock is None:
            return self.hypotheses.carrier
        return carrier_of([*self.hypotheses.sources, self.clock.third])

    def pick(self, uniform: Any) -> Any:
        """The index of the rule that a uniform draw selects."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], uniform, side="right")


def scramble(first: Array) -> Array:
    """A uniform draw from the bits of a first observation (the SplitMix64 finaliser)."""
    values = first[:, 0] if first.ndim == 2 else first
    bits = (values + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
