"""The worst case of a test with few looks, lowered by moving its thresholds directly.

Beyond a hypothesis the optimum need not be a pair of thresholds, and the best pair is then optimal
for no λ. A few thresholds are a small nonlinear programme, though. In an exponential family the
members are the tilts e^(κ·s)/M(κ)^n of H0, so the visits under H0 give all their run lengths.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from seqopt.analysis.fredholm import Evaluator
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.results import Calibrated
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Specification
from seqopt.discretization.thresholds import GO
from seqopt.models.hypotheses import Measure
from seqopt.runtime.rule import Rule


def can_flatten(wanted: Specification) -> bool:
    """Whether the programme is small and smooth."""
    walk, few = wanted.walk, (wanted.horizon or np.inf) <= tuning.FLATTENED_LOOKS
    return few and walk.states.ignored and not walk.clock and not len(walk.atoms)


def flattened(wanted: Specification, test: Calibrated) -> Calibrated | None:
    """A test at the targets with a locally least worst case. Its run length is that under H0."""
    plain = wanted.under(Measure((1.0, 0.0)))
    span = replace(plain.span().widened(tuning.TIGHT_MARGIN), stages=wanted.horizon or 1)
    evaluator, targets = Evaluator(Resolution.first(span)), np.array(wanted.targets)
    rule = _minimax(evaluator, evaluator.resolution.within(test.rules[0][1]), targets)
    evaluator, error = evaluator.refined([(1.0, rule)], least=np.append(1, targets))
    if (found := shift_to_targets(evaluator, rule, targets, priced=False)) is None:
        return None
    rules = [(1.0, found[0])]
    return Calibrated(rules, evaluator.figures(rules), test.multipliers, error)


def _minimax(evaluator: Evaluator, rule: Rule, targets: Array) -> Rule:
    """The variables are each look's lower threshold, its region's width, and the worst case."""
    span, costs = evaluator.resolution.span, _costs(evaluator)
    count, longest = span.stages, span.walk.looks.n(span.stages)

    def rule_at(x: Array) -> Rule:
        lower = x[:count, None, None]
        upper = lower + np.append(x[count:-1], 0).clip(0)[:, None, None]
        return evaluator.resolution.within(Rule(lower.copy(), upper))

    @lru_cache(maxsize=1)
    def figures(thresholds: tuple[float, ...]) -> tuple[Array, Array]:
        current = evaluator.value(rule_at(np.append(thresholds, 0)))
        lengths = span.walk.first_cost + costs @ current.value.visits[GO]
        return lengths / longest, np.log(targets / current.figures[1:].clip(tuning.TINY))

    def slack(x: Array) -> Array:
        lengths, errors = figures(tuple(x[:-1]))
        return np.append(x[-1] - lengths, errors)

    lower, upper = (
        np.broadcast_to(side, count) for side in rule.at(np.arange(1, count + 1), 0.0, 0.0)
    )
    start = np.concatenate([lower, (upper - lower)[:-1], [1.0]])
    found = minimize(
        lambda x: x[-1] * tuning.FLATTENING_SCALE,
        start,
        method="SLSQP",
        bounds=[span.llr] * count + [(0, span.width)] * (count - 1) + [(0, 1)],
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": tuning.MAX_FLATTENINGS, "eps": tuning.SLOPE_STEP},
    )
    return rule_at(found.x)


def _costs(evaluator: Evaluator) -> Array:
    """[member, point]: what going on costs under each of many members, per visit under H0."""
    walk, (look, _, _, llr) = evaluator.resolution.span.walk, evaluator.resolution.grid.positions
    kappas = 0.5 + np.sinh(np.linspace(-1, 1, tuning.TILTS[0]) * np.arcsinh(tuning.TILTS[1]))
    paces = np.array([walk.growth(kappa) for kappa in kappas])
    logs = np.outer(kappas, llr) - np.outer(paces, walk.looks.n(look))
    # Where H0 is too unlikely for its visits to have any digits, they are not magnified.
    return np.exp(logs.clip(max=-np.log(tuning.LEAST_FIGURE))) * walk.looks.size(look + 1)
