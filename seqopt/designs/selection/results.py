"""What calibration hands on."""

from dataclasses import dataclass
from typing import Any

from seqopt.analysis.selection import Rules, Selected
from seqopt.base import tuning
from seqopt.base.checks import Array


@dataclass(frozen=True, eq=False)
class Found:
    """A test with its figures, and the least run length at the targets if this test's is not it."""

    rules: Rules
    figures: Selected
    multipliers: Array
    optimum: float | None = None

    def length(self, shares: Array) -> float:
        return float(self.figures.lengths @ shares)


def to_draw(parts: list[tuple[float, Any]]) -> list[tuple[float, Any]]:
    """The likeliest first, and without those that are as good as never drawn."""
    kept = [part for part in parts if part[0] > tuning.TARGET_TOLERANCE]
    total = sum(weight for weight, _ in kept)
    return [(weight / total, rule) for weight, rule in sorted(kept, key=lambda part: -part[0])]
