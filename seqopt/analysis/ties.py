"""Among equally short tests, the one that is shortest under the other hypothesis.

Such ties arise where an observation can rule a hypothesis out. For Bernoulli 0.99 against 1, the
run length under H0 is (1 − α) / 0.01 however the test spreads its stops over time.
"""

import math
from dataclasses import replace

import numpy as np

from seqopt.analysis.calibration import Calibrated, Tick, calibrate
from seqopt.analysis.ladder import Ladder
from seqopt.base.checks import Array
from seqopt.kernel.walk import DesignWalk
from seqopt.processes.hypotheses import Measure

# The weight of the other hypothesis: small enough only to break ties, yet far above the tolerance
# to which a mixture is found.
_OTHER = 1e-3
_TIED = 1e-7  # that tolerance, relative to the run length


def break_ties(ladder: Ladder, found: Calibrated, targets: Array, tick: Tick) -> Calibrated:
    """The optimum when the other hypothesis counts a little, if it is as short as `found`."""
    span, walk = ladder.span, ladder.span.walk
    if not (ladder.exact and isinstance(walk, DesignWalk) and _supports_differ(walk)):
        return found
    w0, w1 = walk.measure.weights
    if walk.measure.third is not None or (w0 and w1):
        return found
    measure = Measure((w0 or _OTHER, w1 or _OTHER))
    tilted = Ladder(replace(span, walk=DesignWalk(walk.model, measure, span.llr)))
    rival = calibrate(tilted, found.rules[0][1], found.lam, targets, tick)
    if rival is None or not rival.meets(targets, _TIED):
        return found
    parts = tuple((ladder.figures(rule), rule) for _, rule in rival.rules)
    figures = np.array([share for share, _ in rival.rules]) @ [own for own, _ in parts]
    if figures[0] > found.figures[0] * (1 + _TIED):
        return found
    return replace(found, rules=rival.rules, figures=figures, tried=found.tried + parts)


def _supports_differ(walk: DesignWalk) -> bool:
    """Whether, under either hypothesis, a step can take the LLR to infinity."""
    for step in map(walk.step, walk.axis.values):
        finite = step[np.isfinite(step.llr)]
        under_h1 = np.exp(np.log(finite.mass) + finite.llr)
        if not (math.isclose(finite.mass.sum(), 1) and math.isclose(under_h1.sum(), 1)):
            return True
    return False
