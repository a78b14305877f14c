"""The walk in standard units, for plans whose thresholds lie far from an LLR of 0.

A large fixed sample has its threshold where the LLR has drifted to, hundreds from its start. Less
that drift, and divided by a `unit`, the walk stays near 0. A threshold that it cannot reach by the
last look is then as good as one at the edge of its reach.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.step import Step
from seqopt.discretization.walk import Walk
from seqopt.runtime.rule import Rule


class StandardWalk(Walk):
    """Its position is (LLR − n·`drift`) / `unit`. `plain` is i.i.d., and has a last look.

    `rules` are those given, in these units and within the walk's reach.
    """

    def __init__(self, plain: Walk, rules: Sequence[Rule]) -> None:
        step = plain.typical[plain.typical.finite]
        self.drift = float(step.mass @ step.llr / step.mass.sum())
        n = plain.looks.n(np.arange(1, (plain.looks.count or 1) + 1))[:, None, None]
        down, up = (_reach(step.mass, side * (step.llr - self.drift), n.max()) for side in (-1, 1))
        self.unit = max(max(down, up) / tuning.STANDARD_REACH, 1)

        def standard(table: Array) -> Array:
            table = table[np.arange(len(n)).clip(max=len(table) - 1)]
            return (table - n * self.drift).clip(-down, up) / self.unit

        self.rules = [replace(r, lower=standard(r.lower), upper=standard(r.upper)) for r in rules]
        limits = min(r.lower.min() for r in self.rules), max(r.upper.max() for r in self.rules)
        super().__init__(plain.model, plain.driver, limits, None, plain.strict, plain.looks)
        self.tilt = self.least_tilt

    def in_llrs(self, rule: Rule) -> Rule:
        """One of `rules`, as thresholds on the LLR."""
        moved = self.looks.n(np.arange(1, rule.stages + 1))[:, None, None] * self.drift
        lower, upper = (side * self.unit + moved for side in (rule.lower, rule.upper))
        return replace(rule, lower=lower, upper=upper)

    def _derive(self, state: Any, panels: int) -> Step:
        step = super()._derive(state, panels)
        llr = np.where(step.finite, (step.llr - self.drift) / self.unit, step.llr)
        return replace(step, llr=llr)


def _reach(mass: Array, steps: Array, count: int) -> float:
    """A height that a sum of up to `count` centred steps all but never passes, by Chernoff."""
    sd = max(float(np.sqrt(count * mass @ steps**2)), 1)
    exponents = np.geomspace(*tuning.CHERNOFF_EXPONENTS) / sd
    growth = logsumexp(np.outer(exponents, steps), b=mass / mass.sum(), axis=1)
    return float(((count * growth - np.log(tuning.OUT_OF_REACH)) / exponents).min()) + 1
