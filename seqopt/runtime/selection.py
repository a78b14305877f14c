"""A test among three or more hypotheses, as it is run on data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.laws import Law
from seqopt.models.totals import Total, total_of
from seqopt.runtime.procedure import Drawn
from seqopt.runtime.regions import GO_ON, Regions


@dataclass(frozen=True, eq=False)
class Selection(Drawn[Regions]):
    """Everything that decides on data, as `Procedure` is for two hypotheses."""

    @cached_property
    def total(self) -> Total | None:
        total = total_of(self.hypotheses)
        if total is None or total.normal is None:
            return total
        return replace(total, normal=(self.laws[0].centre(), total.normal[1]))

    @cached_property
    def laws(self) -> list[Law]:
        return [source.law(None) for source in self.hypotheses.sources]

    def decide(self, drawn: Array, look: int, logs: Array) -> Array:
        """The decisions of runs at a look, each by the rule that it has drawn."""
        decisions = np.full(len(logs), GO_ON)
        for index, rule in enumerate(self.rules):
            own = np.flatnonzero(drawn == index)
            decisions[own] = rule.decide(np.full(len(own), look), logs[own])
        return decisions
