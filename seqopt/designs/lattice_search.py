"""Deterministic tests on a complete lattice with stages: to branch and bound, and back."""

from dataclasses import replace

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.designs.branching.chain import ACCEPT_H0, ACCEPT_H1, GO_ON, Chain
from seqopt.designs.branching.search import shortest_test
from seqopt.designs.results import Calibrated, Optimum
from seqopt.discretization.space import StateSpace
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.runtime.rule import Rule


def practical_horizon(best: Optimum) -> int:
    """The stage by which the LLR has practically always left (log β, −log α), under any measure.

    Those thresholds meet the targets, and depend on no horizon. So neither does this stage, unless
    the lattice ends before it.
    """
    space, (alpha, beta) = best.evaluator.resolution.grid, best.targets
    outer = truncated(Rule.constant(np.log(beta), -np.log(alpha)), space.stages)
    going, (n, _, _, llr) = best.evaluator.value(outer).value.visits[GO], space.positions
    weight = space.problem.payments[GO, :, 0] + 1 / alpha + np.exp(llr) / beta
    return int(np.flatnonzero(np.bincount(n, going * weight) > tuning.NEVER).max(initial=0)) + 1


def search(best: Optimum, quick: bool = False) -> Calibrated | None:
    """The shortest test that branch and bound finds, starting from the randomised optimum."""
    if not best.evaluator.resolution.exact:
        return None
    space, test = best.evaluator.resolution.grid, best.test
    chain, room = _chain(space), best.targets * (1 - tuning.ERROR_MARGIN * test.error)
    tried = [pair for pair in test.tried if (pair[0][1:] <= room).all()]
    incumbent = _actions(space, min(tried, key=lambda pair: pair[0][0])[1]) if tried else None
    loose, strict = room * (1 + tuning.TARGET_SLACK / 2), room * (1 - tuning.TIE_TOLERANCE)
    found = shortest_test(chain, loose, test.multipliers, incumbent, quick=quick)
    if found.figures is not None and (found.figures[1:] > strict).any():
        # The slack is for targets that are some test's own errors, not for the search to spend.
        other = shortest_test(chain, strict, test.multipliers, incumbent, quick=quick)
        if other.figures is not None and other.figures[0] < found.figures[0] * (1 + tuning.NO_LOSS):
            found = other
    if found.actions is None or found.arrivals is None:
        return None
    return if_it_meets(best, _rule(space, test.rules[0][1], found.actions, found.arrivals > 0))


def if_it_meets(best: Optimum, rule: Rule) -> Calibrated | None:
    """The rule with its figures, evaluated afresh, unless it misses a target."""
    evaluator = best.evaluator
    rules = [(1.0, evaluator.resolution.within(rule))]
    test = Calibrated.of(evaluator, rules, best.test.multipliers)
    return test if test.meets(best.targets, tuning.TARGET_SLACK) else None


def truncated(rule: Rule, horizon: int) -> Rule:
    """Constant thresholds until the horizon, where the test decides by the one that is nearer."""
    lower, upper = (np.repeat(side, horizon, axis=0) for side in (rule.lower, rule.upper))
    lower[-1] = upper[-1] = (lower[-1] + upper[-1]) / 2
    return replace(rule, lower=lower, upper=upper)


def proves_infeasible(best: Optimum) -> bool:
    """Whether every two-threshold test misses the targets, even if leaving the lattice is free."""
    space = best.evaluator.resolution.grid
    chain, on_lattice = _chain(space), np.arange(len(space)) < len(space.lattice)
    relaxed = replace(
        chain,
        loss_h1=np.where(on_lattice, chain.loss_h1, 0),
        loss_h0=np.where(on_lattice, chain.loss_h0, 0),
    )
    targets = best.targets * (1 + tuning.TARGET_SLACK)
    return shortest_test(relaxed, targets, best.test.multipliers).status == "infeasible"


def _chain(space: StateSpace) -> Chain:
    problem, llr = space.problem, space.positions[3]
    # The two ends of a layer stand for all that lies beyond, so each allows only its own decision.
    return Chain(
        H=space.transitions.to_sparse(),
        start=problem.start,
        cost=problem.payments[GO, :, 0],
        loss_h1=np.where(llr <= llr.min(), np.inf, problem.payments[H1, :, H1]),
        loss_h0=np.where(llr >= llr.max(), np.inf, problem.payments[H0, :, H0]),
        must_stop=~problem.allowed[GO],
        layer=space.rows,
        llr=llr,
        first_cost=problem.first,
    )


def _actions(space: StateSpace, rule: Rule) -> Array:
    policy = space.policy(rule)
    return np.select([policy[H0] > 0, policy[H1] > 0], [ACCEPT_H0, ACCEPT_H1], GO_ON)


def _rule(space: StateSpace, near: Rule, actions: Array, reached: Array) -> Rule:
    """The thresholds nearest to those of `near` that give the reached points' actions."""
    llr, row, states = space.positions[3], space.rows, space.layers.states.nodes
    shape = space.stages, len(states), 1

    def between(wanted: Array, below: Array) -> Array:
        """In each layer, above the reached points that are `below`, and under the others."""
        floor, ceiling = np.full(len(wanted), llr.min()), np.full(len(wanted), llr.max())
        np.maximum.at(floor, row[reached & below], llr[reached & below])
        np.minimum.at(ceiling, row[reached & ~below], llr[reached & ~below])
        margin = tuning.POINT_MARGIN * np.minimum(ceiling - floor, 1)
        return wanted.clip(floor + margin, ceiling - margin)

    optimal = near.at(np.arange(1, space.stages + 1)[:, None, None], states[:, None], np.zeros(1))
    lower, upper = (np.broadcast_to(side, shape).ravel() for side in optimal)
    open_ = np.bincount(row, reached & (actions == GO_ON), len(lower)) > 0
    middle = between((lower + upper) / 2, actions == ACCEPT_H0)
    lower = np.where(open_, between(lower, actions == ACCEPT_H0), middle)
    upper = np.where(open_, between(upper, actions != ACCEPT_H1), middle)
    return Rule(lower.reshape(shape), upper.reshape(shape), states + 0.0)
