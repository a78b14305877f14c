"""Calibration where the errors jump as a threshold moves, as on discrete data.

No single rule may meet the targets then. A mixture of up to three rules that are optimal for nearly
the same λ does, and column generation finds it.
"""

import logging
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import Evaluator
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.results import Calibrated, Optimum
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.walk import DesignWalk
from seqopt.models.hypotheses import Measure
from seqopt.runtime.rule import Rule
from seqopt.stopping import generate_columns, least_costs, optimal_policy

log = logging.getLogger(__name__)


def by_mixing(evaluator: Evaluator, rule: Rule, multipliers: Array, targets: Array) -> Optimum:
    log.info("Calibrating by column generation")
    bounds = np.array([1 / tuning.PRICELESS + 0 * targets, tuning.PRICELESS / targets])
    multipliers = np.clip(multipliers, *bounds) if multipliers.any() else np.ones(2)
    exact, rules = evaluator.resolution.exact, [(1.0, evaluator.resolution.within(rule))]
    if not exact:
        evaluator, _ = evaluator.refined(rules)
    gap, radius = tuning.MIXING[exact]
    gap *= evaluator.figures(rules)[0]
    oracle = BestRules(evaluator, rules[0][1])
    mixture = generate_columns(oracle, targets, multipliers, bounds, radius, gap)
    parts = [part for part in mixture.parts if part[0] > tuning.TARGET_TOLERANCE]
    total = sum(share for share, _ in parts)
    rules = [(share / total, rule) for share, rule in sorted(parts, key=lambda part: -part[0])]
    figures, error = evaluator.figures(rules), evaluator.error(rules)
    test = Calibrated(rules, figures, mixture.multipliers, error, tuple(mixture.tried))
    return Optimum(test, targets, evaluator)


class BestRules:
    """The optimal rule for each λ, with its figures. `rule` is one to start from."""

    def __init__(self, evaluator: Evaluator, rule: Rule) -> None:
        self.evaluator, self.rule = evaluator, rule

    def __call__(self, multipliers: Array) -> tuple[Array, Rule]:
        """By backward induction if there are stages, and else by policy iteration among rules."""
        resolution = self.evaluator.resolution
        if resolution.span.stages:
            problem = resolution.grid.problem
            costs = problem.costs(multipliers, least_costs(problem, multipliers))
            self.rule = resolution.within(resolution.grid.reader.rule(costs, multipliers))
        else:
            self._iterate(multipliers)
        figures = self.evaluator.figures([(1.0, self.rule)])
        log.debug("λ = %s gives %s", multipliers, figures)
        return figures, self.rule

    def _iterate(self, multipliers: Array) -> None:
        current, prices = self.evaluator.value(self.rule), np.append(1, multipliers)
        for count in range(tuning.MAX_RULE_ITERATIONS):
            space, value = current.space, current.value
            if count == tuning.SLOW_RULE_ITERATIONS:  # a region grows by only one step a round
                value = optimal_policy(space.problem, multipliers, value)
            rule = space.reader.rule(value.costs(multipliers), multipliers)
            self.rule = self.evaluator.resolution.within(rule)
            before, current = current.value.figures, self.evaluator.value(self.rule)
            if (before - current.value.figures) @ prices <= tuning.RULE_GAIN * before[0]:
                return


def breaking_ties(best: Optimum) -> Optimum:
    """Among equally short tests, the one that is shortest under the other hypothesis.

    Such ties arise where an observation can rule a hypothesis out. For Bernoulli 0.99 against 1,
    the run length under H0 is (1 − α) / 0.01 however the test spreads its stops over time.
    """
    span, test = best.evaluator.resolution.span, best.test
    walk = span.walk
    if not (best.evaluator.resolution.exact and isinstance(walk, DesignWalk) and walk.decisive):
        return best
    if sorted(walk.measure.weights) != [0, 1]:
        return best
    w0, w1 = (weight or tuning.TIE_BREAKER for weight in walk.measure.weights)
    tilted = replace(span, walk=DesignWalk(walk.model, Measure((w0, w1)), walk.limits))
    rival = by_mixing(
        Evaluator(Resolution(tilted)), test.rules[0][1], test.multipliers, best.targets
    )
    rules, tied = rival.test.rules, tuning.MIXING[True][0]
    figures = best.evaluator.figures(rules)
    if not rival.test.meets(best.targets, tied) or figures[0] > test.figures[0] * (1 + tied):
        return best
    tried = tuple((best.evaluator.figures([(1.0, rule)]), rule) for _, rule in rules)
    return replace(best, test=replace(test, rules=rules, figures=figures, tried=tried + test.tried))
