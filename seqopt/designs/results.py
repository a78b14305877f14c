"""What calibration and rounding hand on."""

from dataclasses import dataclass, replace

import numpy as np

from seqopt.analysis.evaluation import figures_under
from seqopt.analysis.fredholm import Evaluator, Rules
from seqopt.base.checks import Array
from seqopt.discretization.walk import Walk
from seqopt.models.hypotheses import Measure
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A test with its figures (run length, α, β), and their relative `error`.

    `tried` holds other rules that were evaluated on the way, after their figures.
    """

    rules: Rules
    figures: Array
    multipliers: Array
    error: float = 0.0
    tried: tuple[tuple[Array, Rule], ...] = ()

    @classmethod
    def of(cls, evaluator: Evaluator, rules: Rules, multipliers: Array) -> "Calibrated":
        """The test that draws among `rules`, with the figures and error that `evaluator` finds."""
        return cls(rules, evaluator.figures(rules), multipliers, evaluator.error(rules))

    def procedure(self, walk: Walk) -> Procedure:
        """The test as it is run on data. `walk` is the one that it was designed on."""
        rules = tuple(rule.trimmed() for _, rule in self.rules)
        clock = walk.clock if len(rules[0].clocks) > 1 else None
        weights = tuple(share for share, _ in self.rules)
        return Procedure(walk.model, rules, weights, clock=clock, looks=walk.looks)

    def measured(self, walk: Walk, measure: Measure) -> "Calibrated":
        """The test with its run length evaluated afresh, by following `measure` itself."""
        found = figures_under(self.procedure(walk), measure)
        figures = np.append(found.run_length, self.figures[1:])
        return replace(self, figures=figures, error=max(self.error, found.error))

    def meets(self, targets: Array, tolerance: float) -> bool:
        return bool((self.figures[1:] <= targets * (1 + tolerance)).all())


@dataclass(frozen=True, eq=False)
class Optimum:
    """The shortest test at `targets`, which may draw among rules, and what evaluated it."""

    test: Calibrated
    targets: Array
    evaluator: Evaluator
    single: Calibrated | None = None  # one rule with the same errors, if `test` mixes several
