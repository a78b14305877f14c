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
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.grid import FixedGrid
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.walk import DesignWalk
from seqopt.models.hypotheses import Measure
from seqopt.runtime.rule import Rule
from seqopt.stopping import PolicyValue, generate_columns, least_costs, optimal_policy
from seqopt.stopping.problem import prices

log = logging.getLogger(__name__)


def by_mixing(evaluator: Evaluator, rule: Rule, multipliers: Array, targets: Array) -> Optimum:
    log.info("Calibrating by column generation")
    bounds = np.array([1 / tuning.PRICELESS + 0 * targets, tuning.PRICELESS / targets])
    multipliers = np.clip(multipliers, *bounds) if multipliers.any() else np.ones(2)
    exact, rules = evaluator.resolution.exact, [(1.0, evaluator.resolution.within(rule))]
    if not exact:
        evaluator, _ = evaluator.refined(rules)
    gap, radius = tuning.MIXING[is_small(evaluator.resolution)]
    gap *= evaluator.figures(rules)[0]
    oracle = BestRules(evaluator, rules[0][1])
    mixture = generate_columns(oracle, targets, multipliers, bounds, radius, gap)
    parts = [part for part in mixture.parts if part[0] > tuning.TARGET_TOLERANCE]
    total = sum(share for share, _ in parts)
    rules = [(share / total, rule) for share, rule in sorted(parts, key=lambda part: -part[0])]
    test = replace(Calibrated.of(evaluator, rules, mixture.multipliers), tried=tuple(mixture.tried))
    best = Optimum(test, targets, evaluator)
    return best if evaluator.resolution.span.walk.discrete or len(rules) == 1 else _unmixed(best)


def is_small(resolution: Resolution) -> bool:
    """Whether the figures are exact, and so quick to compute that a search can be thorough."""
    return resolution.exact and len(resolution.span.lattice) <= tuning.LP_LATTICE


def _unmixed(best: Optimum) -> Optimum:
    """One rule near the mixture's mean that meets the targets, unless they lie within a jump.

    Errors that are only steep can defeat Newton's method from the LP's rule, but not from here.
    """
    test, evaluator = best.test, best.evaluator
    lower, upper = np.sum([share * np.array([r.lower, r.upper]) for share, r in test.rules], axis=0)
    mean = replace(test.rules[0][1], lower=lower, upper=upper)
    # Where going on ties with stopping, the rules lie so far apart that their mean spends nothing.
    starts = [mean, *(rule for _, rule in test.rules if evaluator.resolution.smooth)]
    aim = evaluator.resolution.aim(best.targets, evaluator.resolution.tolerance)
    shifted = (shift_to_targets(evaluator, rule, aim) for rule in starts)
    if (found := next(filter(None, shifted), None)) is None:
        return best
    single = Calibrated.of(evaluator, [(1.0, found[0])], test.multipliers)
    longer = single.figures[0] > test.figures[0] * (1 + evaluator.resolution.goal)
    return replace(best, test=test if longer else single, single=single)


class BestRules:
    """The optimal rule for each λ, with its figures. `rule` is one to start from."""

    def __init__(self, evaluator: Evaluator, rule: Rule) -> None:
        self.evaluator, self.rule = evaluator, rule
        self._space = _space_for_policies(evaluator.resolution)
        self._best: PolicyValue | None = None  # for the last λ, and often for the next

    def __call__(self, multipliers: Array) -> tuple[Array, Rule]:
        if (space := self._space) is None:
            self._iterate(multipliers)
        else:
            costs = self._least_costs(space, multipliers)
            self.rule = self.evaluator.resolution.within(space.reader.rule(costs, multipliers))
        figures = self.evaluator.figures([(1.0, self.rule)])
        log.debug("λ = %s gives %s", multipliers, figures)
        return figures, self.rule

    def _least_costs(self, space: StateSpace, multipliers: Array) -> Array:
        """The cost [action, point] of acting once and then optimally."""
        problem = space.problem
        if space.stages:
            return problem.costs(multipliers, least_costs(problem, multipliers))
        start = self._best or PolicyValue(problem, space.policy(self.rule))
        self._best = optimal_policy(problem, multipliers, start)
        return self._best.costs(multipliers)

    def _iterate(self, multipliers: Array) -> None:
        """Policy iteration among rules."""
        current = self.evaluator.value(self.rule)
        for count in range(tuning.MAX_RULE_ITERATIONS):
            space, value = current.space, current.value
            if count == tuning.SLOW_RULE_ITERATIONS:  # a region grows by only one step a round
                value = optimal_policy(space.problem, multipliers, value)
            rule = space.reader.rule(value.costs(multipliers), multipliers)
            self.rule = self.evaluator.resolution.within(rule)
            before, current = current.value.figures, self.evaluator.value(self.rule)
            gain = (before - current.value.figures) @ prices(multipliers)
            if gain <= tuning.RULE_GAIN * before[0]:
                return


def _space_for_policies(resolution: Resolution) -> StateSpace | None:
    """Where to find the best policy, or None if the figures are smooth enough to iterate on rules.

    A threshold that is off by a little costs only the square of that. So a plain grid can choose
    the rules, and leave just their figures to a lattice that is a hundred times as large.
    """
    span = resolution.span
    if span.stages or is_small(resolution):
        return resolution.grid
    if resolution.graded or resolution.smooth or not span.plain:
        return None
    nodes = Resolution(span).even_nodes()
    return FixedGrid(
        span.walk, resolution.layers, 0, Lattice(), nodes, 2, resolution.panels
    ).space()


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
    tilted = replace(
        span, walk=DesignWalk(walk.model, Measure((w0, w1)), walk.limits).with_looks(walk.looks)
    )
    rival = by_mixing(
        Evaluator(Resolution(tilted)), test.rules[0][1], test.multipliers, best.targets
    )
    rules, tied = rival.test.rules, tuning.MIXING[True][0]
    figures = best.evaluator.figures(rules)
    if not rival.test.meets(best.targets, tied) or figures[0] > test.figures[0] * (1 + tied):
        return best
    tried = tuple((best.evaluator.figures([(1.0, rule)]), rule) for _, rule in rules)
    return replace(best, test=replace(test, rules=rules, figures=figures, tried=tried + test.tried))
