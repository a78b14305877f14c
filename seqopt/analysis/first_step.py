"""The error that the table of a test's first step leaves in its figures.

A rule judges the first step on that table itself, and coarse grids all share one. So refining them
does not show its error. Rougher tables do.
"""

import math
from dataclasses import replace

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.opening import actions
from seqopt.discretization.space import StateSpace
from seqopt.discretization.step import Step
from seqopt.runtime.rule import Rule
from seqopt.stopping import PolicyValue


def table_error(space: StateSpace, rule: Rule, value: PolicyValue) -> Array:
    """That of each figure of `rule`, which has this `value`."""
    walk, opening = space.walk, space.opening
    figures, panels = [value.worth(value.opening)], min(opening.panels, tuning.MAX_SUM_PANELS)
    for _ in range(2):
        panels = math.ceil(panels / tuning.REFINEMENT**2)
        step = walk.step(walk.start, panels, 1, space.layers)
        landing = opening.land(step, np.ones(len(step), int))
        figures.append(value.worth((actions(step, rule) * step.mass) @ landing))
    last, earlier = np.abs(np.diff(figures, axis=0))
    reaching = actions(_past_turns(opening.step), rule) * opening.step.mass
    missed = np.abs(value.worth(reaching @ opening.landing) - figures[0])
    return tuning.ERROR_SAFETY * np.maximum(last, earlier / tuning.TABLE_GAIN) + missed


def _past_turns(step: Step) -> Step:
    """Where the LLR turns back, no table has a node on its extreme. This one has them beyond."""
    rises, widths = np.diff(step.llr), np.abs(np.diff(step.llr_stretches, axis=0))[0]
    turns = np.sign(rises[:-1] - rises[1:]) * (rises[:-1] * rises[1:] <= 0)
    return replace(step, llr=step.llr + np.pad(turns, 1)[: len(step)] * widths)
