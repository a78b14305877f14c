"""From the LP's rule to the shortest test whose true errors meet the targets.

Where the errors are smooth in the thresholds, one rule meets them exactly; see `shifting`. Where
they jump, it takes a mixture of rules; see `mixing`.
"""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import Evaluator
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, UnaffordableError
from seqopt.designs.mixing import breaking_ties, by_mixing
from seqopt.designs.posing import Start
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.paths import is_sampled
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Span
from seqopt.discretization.walk import DesignWalk
from seqopt.runtime.rule import Rule, wald_thresholds

log = logging.getLogger(__name__)


def calibrate(start: Start, targets: Array) -> Optimum:
    """Raises if no test is found that meets the targets, or its figures are too uncertain."""
    evaluator = Evaluator(Resolution.first(start.span))
    if start.span.walk.states.scattered:
        return _on_the_grid(evaluator, start, targets)
    if start.span.walk.states.intricate and not start.span.stages:
        found = _shaped_or_constant(evaluator, start.rule, targets)
    elif evaluator.resolution.stepwise:
        found = None if start.span.stages else _into_the_peaks(evaluator, start.rule, targets)
    else:
        found = None if evaluator.resolution.jumpy else _by_shifting(evaluator, start.rule, targets)
    even = evaluator.resolution.smooth and not evaluator.resolution.stepwise
    if start.span.stages and even and (not found or _is_cramped(found)):
        rule = found.test.rules[0][1] if found else start.rule
        found = _by_shifting(_with_more_room(start.span), rule, targets) or found
    if found is None and start.span.walk.states.intricate:  # too many layers for a search
        raise _failure("miss their targets", start.span)
    if found is None:
        found = breaking_ties(_mixed(evaluator, start, targets))
    accepted(found.test, targets, evaluator.resolution)
    return found


def accepted(test: Calibrated | None, targets: Array, resolution: Resolution) -> Calibrated:
    """Raises unless there is a test, whose figures are sure enough and meet the targets."""
    if test and test.error > tuning.MAX_DESIGN_ERROR:
        raise _failure(f"are uncertain by {test.error:.1%}", resolution.span)
    if not test or not test.meets(targets, max(resolution.goal, resolution.tolerance)):
        raise _failure("miss their targets", resolution.span)
    return test


def _failure(reason: str, span: Span) -> AccuracyError:
    remedy = "Use a longer horizon or looser targets" if span.stages else "Try other targets"
    if Resolution.first(span).blurring:
        reason += ", since the LLR has very narrow peaks"
        remedy = "Leave out the part of an observation that hardly tells the hypotheses apart"
    return UnaffordableError(
        f"The test could not be calibrated: on the finest grid that fits, its errors {reason}. "
        f"{remedy}, or pass calibrate=False and check the test with simulate."
    )


def _mixed(evaluator: Evaluator, start: Start, targets: Array) -> Optimum:
    """Column generation, once more on another grid if the thresholds have outgrown the first."""
    found = by_mixing(evaluator, start.rule, start.multipliers, targets)
    if start.span.stages and not start.span.walk.discrete and _is_cramped(found):
        found = by_mixing(_with_more_room(start.span), start.rule, start.multipliers, targets)
    if found.test.error > tuning.LARGE_ERROR:
        log.info("The thresholds have moved to where the grid is too coarse")
        finer, _ = found.evaluator.refined(found.test.rules)
        found = by_mixing(finer, found.test.rules[0][1], found.test.multipliers, targets)
    return found


def _shaped_or_constant(evaluator: Evaluator, rule: Rule, targets: Array) -> Optimum | None:
    """Optimal thresholds can run along a thin ridge of mass, where no affordable grid tells their
    errors. Constant ones cross it, and Wald's martingale keeps their errors steady."""
    rule, shaped = evaluator.resolution.within(rule), None
    with suppress(AccuracyError), budget(tuning.SHAPING_WORK):
        if evaluator.error([(1.0, rule)]) < tuning.HOPELESS_ERROR:
            shaped = _by_shifting(evaluator, rule, targets)
    if (shaped and shaped.test.error <= tuning.USABLE_ERROR) or targets.sum() >= 1:
        return shaped
    log.info("Thresholds that vary with the state are too uncertain; trying constant ones")
    walds = wald_thresholds(*targets)
    span = replace(evaluator.resolution.span, llr=walds).widened(tuning.CALIBRATION_MARGIN)
    plain = _by_shifting(Evaluator(Resolution.first(span)), Rule.constant(*walds), targets, False)
    return min(filter(None, (shaped, plain)), key=lambda found: found.test.error, default=None)


def _on_the_grid(evaluator: Evaluator, start: Start, targets: Array) -> Optimum:
    """The optimum of the grid's smooth figures, or else the LP's. `jumps` goes on from there."""
    rule, found, shifted = evaluator.resolution.within(start.rule), None, None
    if is_sampled(start.span.walk):  # a finer grid would say no more of the true figures
        shifted = shift_to_targets(evaluator, rule, targets, True, tuning.SHAPED_MISS)
    elif start.span.stages:
        found = _by_shifting(evaluator, rule, targets)
    else:
        found = _shaped_or_constant(evaluator, rule, targets)
    if found:
        return found
    rule, multipliers = shifted or (rule, start.multipliers)
    test = Calibrated([(1.0, rule)], evaluator.figures([(1.0, rule)]), multipliers)
    return Optimum(test, targets, evaluator)


def _into_the_peaks(evaluator: Evaluator, rule: Rule, targets: Array) -> Optimum | None:
    """Between narrow peaks the errors have no slope. A coarse grid widens the peaks, so finer and
    finer ones lead the thresholds into them."""
    for resolution in evaluator.resolution.approach():
        found = shift_to_targets(
            Evaluator(resolution), rule, targets, near=tuning.SHAPED_MISS, priced=False
        )
        rule = found[0] if found else rule
    return _by_shifting(evaluator, rule, targets)


def _with_more_room(span: Span) -> Evaluator:
    log.info("The horizon may be barely enough; giving the thresholds more room")
    return Evaluator(Resolution.first(span.widened(tuning.TIGHT_MARGIN)))


def _is_cramped(found: Optimum) -> bool:
    """Whether a threshold lies at an end of the span, where the test would rather go on."""
    rule, span = found.test.rules[0][1], found.evaluator.resolution.span
    room = min(rule.lower.min() - span.llr[0], span.llr[1] - rule.upper.max())
    # Under a third process the test may go on at an end however far that lies.
    plain = isinstance(span.walk, DesignWalk) and span.walk.measure.third is None
    plain &= span.walk.states.dimension < 2  # and so it may at a plane's far nodes
    return plain and room < tuning.CALIBRATION_MARGIN / 10


def _by_shifting(
    evaluator: Evaluator, rule: Rule, targets: Array, reshape: bool = True
) -> Optimum | None:
    """The shape is found at a rough resolution, and the shifts at one that is accurate."""
    log.info("Calibrating by shifting the thresholds")
    rule, least = evaluator.resolution.within(rule), np.append(1, targets)
    for _ in range(tuning.MAX_SHAPINGS):
        rough = evaluator
        found = shift_to_targets(rough, rule, targets, reshape, tuning.SHAPED_MISS)
        if not found and len(rough.resolution.axes) == 1:
            break
        rule = found[0] if found else rule
        rules = [(1.0, rule)]
        optional = reshape and rough.resolution.intricate and not rough.resolution.span.stages
        if optional and (not found or rough.error(rules) > tuning.HOPELESS_ERROR):
            return None  # constant thresholds come next
        evaluator, error = rough.refined(rules, 0 if found else tuning.SHAPING_ERROR, least)
        miss = np.abs(_bias(evaluator, rough, rule) - 1).max()
        if evaluator is rough or (found and miss < tuning.SHAPE_MISS[0]):
            break
    best = _settled(rough, evaluator, rule, error, targets) if found else None
    if best is None:
        log.info("The errors are not smooth in the thresholds")
    return best


def _bias(fine: Evaluator, rough: Evaluator, rule: Rule) -> Array:
    """The factors that take a rule's figures from the rough grid to the fine one."""
    return fine.figures([(1.0, rule)]) / rough.figures([(1.0, rule)]).clip(tuning.TINY)


def _settled(
    rough: Evaluator, evaluator: Evaluator, rule: Rule, error: float, targets: Array
) -> Optimum | None:
    """The last shifts of a rule whose figures are at the targets on the `rough` grid, and known to
    `error` on that of `evaluator`."""
    for remaining in reversed(range(tuning.MAX_SETTLINGS)):
        resolution, plain = evaluator.resolution, evaluator.resolution.span.plain
        near = max(resolution.tolerance, 0 if plain else tuning.TARGET_SHARE * error)
        aim, bias = resolution.aim(targets, near), _bias(evaluator, rough, rule)
        miss = np.abs(bias - 1).max()
        # A costly grid need not be solved again for a shift as small as its error.
        if not (resolution.smooth and len(resolution.axes) > 1 and miss < 2 * error):
            rough, bias = evaluator, np.ones(3)
        if not (found := shift_to_targets(rough, rule, aim / bias[1:], plain, near)):
            return None
        rule, rules, finer = found[0], [(1.0, found[0])], evaluator
        figures = rough.figures(rules) * bias
        if miss > tuning.SHAPE_MISS[1]:  # so far a shift may end where the grid is less sure
            goal = 0 if remaining else np.inf
            finer, error = evaluator.refined(rules, goal, np.append(1, targets))
        if finer is evaluator:
            return Optimum(Calibrated(rules, figures, found[1], error), targets, evaluator)
        rough, evaluator = evaluator, finer
    return None
