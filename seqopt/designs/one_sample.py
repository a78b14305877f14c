"""The test that stops at once, where the first look meets both targets."""

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.results import Calibrated
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.discretization.opening import actions
from seqopt.discretization.span import Specification
from seqopt.discretization.thresholds import H0, H1
from seqopt.discretization.walk import Step
from seqopt.runtime.rule import Rule


def one_sample_test(wanted: Specification, randomize: bool) -> Calibrated | None:
    """The Neyman–Pearson test that is equally far within both targets, if there is one."""
    walk, targets = wanted.walk, np.array(wanted.targets)
    if walk.grainy:  # discrete data, whose errors must stay below the targets
        targets *= 1 - tuning.ERROR_MARGIN * walk.grain
    rough = walk.step(walk.start, tuning.FIRST_PANELS, 1)
    rough = rough[rough.finite]
    if best_cut(rough.llr, rough.mass, targets).mixed_ratio > 1 + tuning.ROUGH_CUT:
        return None
    step = walk.step(walk.start, tuning.ONE_SAMPLE_PANELS, 1)
    cut = best_cut(step.llr[step.finite], step.mass[step.finite], targets)
    between = (step.llr > cut.below) & (step.llr < cut.above)
    if cut.ratio * targets.max() < tuning.LEAST_FIGURE:
        # The errors are too small to be balanced, so the sum of their shares is minimised.
        thresholds = [(1.0, float(np.log(targets[1] / targets[0])))]
    elif (
        between.sum() < tuning.FLAT_NODES
        and not step.atomic[between].any()
        and cut.mixed_ratio <= 1
    ):
        thresholds = [(1.0, cut.below + cut.share * (cut.above - cut.below))]
    elif cut.ratio <= 1 + tuning.TARGET_SLACK:
        thresholds = [(1.0, cut.threshold)]
    elif randomize and cut.mixed_ratio <= 1:
        thresholds = sorted([(1 - cut.share, cut.below), (cut.share, cut.above)], reverse=True)
    else:
        return None
    rules = [(weight, Rule.constant(at, at)) for weight, at in thresholds]
    rules = [(weight, rule.clipped(-tuning.MAX_LLR, tuning.MAX_LLR)) for weight, rule in rules]
    figures, coarse = (
        np.sum([weight * _figures(outcomes, rule) for weight, rule in rules], axis=0)
        for outcomes in (step, walk.step(walk.start, tuning.ONE_SAMPLE_PANELS // 4, 1))
    )
    error = np.max(np.abs(figures - coarse) / figures.clip(tuning.LEAST_FIGURE))
    figures[0] = walk.first_cost
    floor = walk.grain if walk.grainy else tuning.LEAST_ERROR * (not step.atomic.all())
    return Calibrated(rules, figures, np.zeros(2), float(error) + floor)


def _figures(step: Step, rule: Rule) -> Array:
    """(run length, α, β), from the first step under H0."""
    taken = actions(step, rule)
    under_h1 = step.mass * np.exp(step.llr.clip(max=tuning.MAX_EXPONENT))
    return np.array([1, taken[H1] @ step.mass, taken[H0] @ under_h1])
