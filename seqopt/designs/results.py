"""What calibration and rounding hand on."""

from dataclasses import dataclass

from seqopt.analysis.fredholm import Evaluator, Rules
from seqopt.base.checks import Array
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

    def meets(self, targets: Array, tolerance: float) -> bool:
        return bool((self.figures[1:] <= targets * (1 + tolerance)).all())


@dataclass(frozen=True, eq=False)
class Optimum:
    """The shortest test at `targets`, which may draw among rules, and what evaluated it."""

    test: Calibrated
    targets: Array
    evaluator: Evaluator
