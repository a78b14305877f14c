"""Deterministic tests on an exact lattice with stages: from a kernel to the search, and back."""

from dataclasses import replace

import numpy as np

from seqopt.analysis.branching import shortest_test
from seqopt.analysis.calibration import Calibrated, Tick
from seqopt.analysis.ladder import Ladder
from seqopt.analysis.rounding import SLACK
from seqopt.analysis.staged import ACCEPT_H0, ACCEPT_H1, GO_ON, Chain
from seqopt.base.checks import Array
from seqopt.deploy.rule import Rule
from seqopt.kernel.boundary import policy_of
from seqopt.kernel.policy import GO, H0, H1

# A stage is practically never reached once the chance of that is this share of either target.
# Ending the test there lengthens it by a still smaller share.
_NEVER = 1e-5
_ROUNDING = 1e-12  # by which two ways of summing one error rate can differ
_NO_LOSS = 1e-4  # the share of the run length that it is worth to stay strictly within the targets
_MARGIN = 1e-3  # the share of the gap between two points by which a threshold stays off either
_INSIDE = 1e-6  # how far within the lattice's limits a threshold must lie


def practical_horizon(ladder: Ladder, targets: Array) -> int:
    """The stage by which the LLR has practically always left (log β, −log α), under any measure.

    Those thresholds meet the targets, and depend on no horizon. So neither does this stage, unless
    the lattice ends before it.
    """
    kernel = ladder.kernel(0)
    outer = Rule.constant(np.log(targets[1]), -np.log(targets[0]))
    going = ladder.value(0, truncated(outer, ladder.span.stages)).visits[GO]
    weight = 1 + kernel.z0 / targets[0] + kernel.z1 / targets[1]
    by_stage = np.bincount(np.asarray(kernel.n), going * weight)
    return int(np.flatnonzero(by_stage > _NEVER).max(initial=0)) + 1


def search(
    ladder: Ladder, found: Calibrated, targets: Array, tick: Tick, quick: bool = False
) -> Calibrated | None:
    """The shortest test that branch and bound finds, starting from the randomised optimum."""
    chain = _chain(ladder)
    room = targets * (1 - 3 * found.error)
    tried = [pair for pair in found.tried if (pair[0][1:] <= room).all()]
    incumbent = _actions(ladder, min(tried, key=lambda pair: pair[0][0])[1]) if tried else None
    best = shortest_test(
        chain, room * (1 + SLACK / 2), found.lam, incumbent, quick=quick, tick=tick
    )
    if best.figures is not None and (best.figures[1:] > room * (1 - _ROUNDING)).any():
        # The slack is for targets that are some test's own errors, not for the search to spend.
        strict = shortest_test(
            chain, room * (1 - _ROUNDING), found.lam, incumbent, quick=quick, tick=tick
        )
        if strict.figures is not None and strict.figures[0] < best.figures[0] * (1 + _NO_LOSS):
            best = strict
    if best.actions is None or best.arrivals is None:
        return None
    rule = _rule(ladder, found, best.actions, best.arrivals > 0)
    return if_it_meets(ladder, rule, found.lam, targets)


def if_it_meets(ladder: Ladder, rule: Rule, lam: Array, targets: Array) -> Calibrated | None:
    """The rule with its figures, evaluated afresh, unless it misses a target."""
    rule = rule.clipped(ladder.span.llr[0] + _INSIDE, ladder.span.llr[1] - _INSIDE)
    result = Calibrated([(1.0, rule)], ladder.figures(rule), lam, ladder.error([(1.0, rule)]))
    return result if result.meets(targets, SLACK) else None


def truncated(rule: Rule, horizon: int) -> Rule:
    """Constant thresholds until the horizon, where the test decides by the one that is nearer."""
    lower, upper = (np.repeat(side, horizon, axis=0) for side in (rule.lower, rule.upper))
    lower[-1] = upper[-1] = (lower[-1] + upper[-1]) / 2
    return replace(rule, lower=lower, upper=upper)


def proves_infeasible(ladder: Ladder, lam: Array, targets: Array, tick: Tick) -> bool:
    """Whether every two-threshold test misses the targets, even if leaving the lattice is free."""
    chain = _chain(ladder)
    on_lattice = np.arange(len(chain.start)) < len(ladder.span.particles)
    relaxed = replace(
        chain,
        loss_h1=np.where(on_lattice, chain.loss_h1, 0),
        loss_h0=np.where(on_lattice, chain.loss_h0, 0),
    )
    return shortest_test(relaxed, targets * (1 + SLACK), lam, tick=tick).status == "infeasible"


def _layers(ladder: Ladder) -> Array:
    """Each point's index into a rule's flattened table of thresholds."""
    kernel, states = ladder.kernel(0), ladder.span.walk.axis.values
    state = 0 if kernel.state is None else np.searchsorted(states, kernel.state)
    return (np.asarray(kernel.n) - 1) * len(states) + state


def _chain(ladder: Ladder) -> Chain:
    kernel, (least, most) = ladder.kernel(0), ladder.span.llr
    # The two ends of a layer stand for all that lies beyond, so each allows only its own decision.
    return Chain(
        H=kernel.H,
        start=kernel.start,
        cost=np.ones(len(kernel)),
        loss_h1=np.where(kernel.llr <= least, np.inf, kernel.z0),
        loss_h0=np.where(kernel.llr >= most, np.inf, kernel.z1),
        must_stop=kernel._terminal,
        layer=_layers(ladder),
        llr=kernel.llr,
    )


def _actions(ladder: Ladder, rule: Rule) -> Array:
    policy = policy_of(ladder.kernel(0), rule)[0]
    return np.select([policy[H0] > 0, policy[H1] > 0], [ACCEPT_H0, ACCEPT_H1], GO_ON)


def _rule(ladder: Ladder, found: Calibrated, actions: Array, reached: Array) -> Rule:
    """The thresholds nearest to the randomised optimum's that give the reached points' actions."""
    span, llr, layer = ladder.span, ladder.kernel(0).llr, _layers(ladder)
    states = span.walk.axis.values
    shape = span.stages, len(states), 1

    def between(wanted: Array, below: Array) -> Array:
        """In each layer, above the reached points that are `below`, and under the others."""
        floor, ceiling = (np.full(len(wanted), limit) for limit in span.llr)
        np.maximum.at(floor, layer[reached & below], llr[reached & below])
        np.minimum.at(ceiling, layer[reached & ~below], llr[reached & ~below])
        margin = _MARGIN * np.minimum(ceiling - floor, 1)
        return wanted.clip(floor + margin, ceiling - margin)

    stages = np.arange(1, span.stages + 1)[:, None, None]
    optimal = found.rules[0][1].at(stages, states[:, None], np.zeros(1))
    lower, upper = (np.broadcast_to(side, shape).ravel() for side in optimal)
    open_ = np.bincount(layer, reached & (actions == GO_ON), len(lower)) > 0
    middle = between((lower + upper) / 2, actions == ACCEPT_H0)
    lower = np.where(open_, between(lower, actions == ACCEPT_H0), middle)
    upper = np.where(open_, between(upper, actions != ACCEPT_H1), middle)
    return Rule(lower.reshape(shape), upper.reshape(shape), states.astype(float))
