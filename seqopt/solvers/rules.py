"""From a block's solution to LLR thresholds, and the check that they do what its duals say.

Thresholds are read where the actions' costs cross. They are then followed on the block's own chain,
and their cost and errors compared with the duals'.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.lp.posed import Posed
from seqopt.runtime.rule import TIE, Rule
from seqopt.solvers.diagnostics import EDGE_TOLERANCE, EDGE_WARNING, Diagnostics, likeliest
from seqopt.stopping import EndlessError, PolicyValue, deterministic
from seqopt.stopping.policy import cheapest


def read_rule(found: Diagnostics, costs: Array) -> Rule:
    """The thresholds at which the `costs` [action, point] cross."""
    kernel, costs = found.kernel, costs[found.posed.own_actions]
    multipliers, reader = np.array(found.multipliers[:2]), kernel.reader
    if not multipliers.any():
        cut = best_cut(kernel.llr, kernel.start * kernel.z0, found.posed.targets[:2].clip(1e-300))
        table = np.full((1, 1, len(reader.clocks.nodes)), cut.threshold)
        return Rule(table, table, clocks=reader.clocks.nodes)
    return reader.rule(costs * kernel.weight, multipliers * found.posed.loss_factors)


def checked_rules(
    found: Diagnostics, costs: Array, may_draw: bool
) -> tuple[tuple[float, ...], tuple[Rule, ...]]:
    """Weights and rules that do what the duals say, the likeliest first. Raises if none do.

    Where the duals toss a coin on a grid's node, a threshold runs through that node's cell. Where
    they do so on a point that data hit exactly, it takes a draw among rules, if that matters.
    """
    _check_expressible(found)
    rule = _rule_for(found, costs, found.duals)
    policy = policy_of(found, rule)
    visits = _follow(found, policy)
    tossed = found.randomized[_exact(found.kernel)[found.randomized]]
    if len(tossed) and _misses(found, visits).max() > tuning.DRAW_WORTHY:
        if may_draw:
            return _drawn(found, costs, tossed)
        tossed = tossed[(policy * found.duals)[:, tossed].any(axis=0)]
        policy[:, tossed] = found.duals[:, tossed] / found.visits[tossed]
        visits = _follow(found, policy)
    _check_figures(found, visits, policy)
    return (1.0,), (rule,)


def _drawn(
    found: Diagnostics, costs: Array, tossed: Array
) -> tuple[tuple[float, ...], tuple[Rule, ...]]:
    """A mixture of rules with the duals' figures, by column generation.

    Each new rule settles the coin tosses so as to supply most of what the mixture so far lacks.
    """
    problem, sizes = found.posed.problem, _sizes(found)
    claimed, wanted = problem.figures(found.duals), found.duals.copy()
    rules, visits, offsets = [], [], []
    for _ in range(tuning.MAX_DRAWN_RULES):
        rules.append(_rule_for(found, costs, wanted))
        policy = policy_of(found, rules[-1])
        visits.append(_follow(found, policy))
        offsets.append((problem.figures(visits[-1]) - claimed) / sizes)
        # The point nearest to 0 in the offsets' convex hull (Lawson and Hanson, chapter 23).
        columns = np.vstack([np.transpose(offsets), np.ones(len(rules))])
        shares = nnls(columns, np.eye(len(columns))[-1])[0]
        shares /= shares.sum()
        if np.abs(lacking := -shares @ offsets).max() < tuning.LEAST_SHARE or not shares[-1]:
            break
        settled = _settled(found, policy, tossed, lacking / sizes)
        wanted[:, tossed] = settled[:, tossed] * found.visits[tossed]
    kept = np.argsort(-(shares / tuning.LEAST_SHARE).round(), kind="stable")
    kept = kept[shares[kept] > tuning.LEAST_SHARE]
    weights = shares[kept] / shares[kept].sum()
    _check_figures(found, np.tensordot(weights, np.array(visits)[kept], 1), policy)
    return tuple(weights.tolist()), tuple(rules[index] for index in kept)


def _settled(found: Diagnostics, policy: Array, tossed: Array, gains: Array) -> Array:
    """The policy with the most gains·figures, by a choice among the duals' actions at `tossed`."""
    problem, policy = found.posed.problem.scaled(), policy.copy()
    for _ in range(tuning.MAX_SETTLING):
        worth = np.array([ahead[tossed] @ gains for ahead in PolicyValue(problem, policy).outlook])
        worth[found.duals[:, tossed] <= tuning.LEAST_SHARE * found.visits[tossed]] = -np.inf
        best = deterministic(worth.argmax(axis=0), len(policy))
        if (best == policy[:, tossed]).all():
            break
        policy[:, tossed] = best
    return policy


def _exact(kernel: Kernel) -> Array:
    """The points that data hit exactly. The others are a grid's nodes, which stand for cells."""
    exact = np.ones(len(kernel), bool)
    exact[kernel.reader.points] = kernel.reader.exact
    return exact


def _refusal(reason: str) -> InputError:
    return InputError(
        f"This solution is not a pair of LLR thresholds, so it has no Test: {reason} Its policy is "
        "in diagnostics.actions and diagnostics.action_visits."
    )


def _check_expressible(found: Diagnostics) -> None:
    posed, problem, kernel = found.posed, found.posed.problem, found.posed.kernel
    if kernel is None:
        raise _refusal(
            f"its decisions {list(problem.decisions)} are not those between two hypotheses, where "
            'one adds only to "alpha" (or lam[0]) and one only to "beta" (or lam[1]).'
        )
    if found.held:
        raise _refusal(f"ρ is held by {', '.join(posed.changes)}, which is no action of a test.")
    if not found.duals.any():
        raise _refusal("its duals are all 0. Add the block's value to the objective.")
    taken = found.duals @ np.maximum(posed.units, 1) > tuning.LEAST_VISITS
    ways = [name for name, used in zip(problem.ways, taken, strict=False) if used]
    if len(problem.ways) > 1 and ways and (ways != [problem.ways[0]] or not posed.moves_as_source):
        raise _refusal(
            f"it goes on by {' and '.join(map(repr, ways))} out of {len(problem.ways)} ways, and a "
            "Test has only one: that of the block's kernel."
        )
    if (further := np.flatnonzero(taken[len(problem.ways) + 2 :])).size:
        raise _refusal(f"it also stops by {problem.decisions[2 + further[0]]!r}.")
    start = problem.start
    at_outset = not problem.first.any() and np.count_nonzero(start) == 1
    if at_outset and found.proceed[start.argmax()] < start.max() * (1 - tuning.LEAST_SHARE):
        raise _refusal("it may stop before the first observation.")
    if kernel.space is None and kernel.n is not None and (kernel.stage != kernel.n).any():
        raise _refusal("its kernel's n skips some observations.")
    if posed.source is None:
        _check_ratios(posed, kernel)


def _check_ratios(posed: Posed, kernel: Kernel) -> None:
    """With no kernel to go by, the losses must be z0 and z1 themselves, and so tell the LLR."""
    remedy = "Give the block a Kernel as its attribute `kernel`."
    if len(unknown := np.flatnonzero(~posed.problem.allowed[posed.own_actions[1:]].all(axis=0))):
        raise _refusal(
            f"point {posed.keys[unknown[0]]!r} lacks a decision, so its LLR is unknown. {remedy}"
        )
    (least, most), ends = tuning.RATIO_MEANS, [kernel.llr.argmin(), kernel.llr.argmax()]
    for name, z in ("z0", kernel.z0), ("z1", kernel.z1):
        mass = kernel.start * z
        # A mean falls short without fault if the first step reaches the grid's ends.
        inside = kernel.start.sum() > 1 - tuning.LAW_SLACK and mass[ends].sum() < tuning.LAW_SLACK
        if mass.sum() > most or (inside and mass.sum() < least):
            raise _refusal(
                f"its losses have the mean {mass.sum():.3g} after the first step, so they are not "
                f"the likelihood ratio {name}, and the LLR is unknown. {remedy}"
            )


def _rule_for(found: Diagnostics, costs: Array, visits: Array) -> Rule:
    """The rule that, where costs are tied, takes the action with the most `visits`."""
    reached = found.posed.reached(visits)
    choice, least = np.where(reached, likeliest(visits), found.choice), costs.min(axis=0)
    size = np.nan_to_num(least, posinf=0) + found.posed.problem.unit_cost
    tied = costs <= least + tuning.TIED_COSTS * size
    # A solver's noise can leave a few visits with an action that is plainly dearer.
    dearer = ~tied[choice, np.arange(len(choice))]
    choice = np.where(dearer, cheapest(costs, len(found.posed.problem.ways)), choice)
    others = 1 - deterministic(choice, len(costs))
    if any(found.multipliers[:2]):
        rule = read_rule(found, np.where(tied, least + tuning.TIE_BREAK * size * others, costs))
    else:
        rule = _single_threshold(found, visits)
    rule = _sided(found, rule, np.flatnonzero(reached & _exact(found.kernel)), choice)
    return _with_bans(found, rule).trimmed()


def _single_threshold(found: Diagnostics, visits: Array) -> Rule:
    """For λ = 0, where both decisions are free: the LLR that parts their `visits`."""
    kernel, (_, h1, h0) = found.kernel, found.posed.own_actions
    stops = np.flatnonzero((visits[h1] + visits[h0] > 0) & np.isfinite(kernel.llr))
    llr, under = kernel.llr[stops], visits[h0, stops] / (visits[h1] + visits[h0])[stops]
    under = np.where(_exact(kernel)[stops], likeliest(visits)[stops] == h0, under)
    threshold = 0.0
    if len(stops):
        levels, level = np.unique(llr.round(tuning.MATCH_DIGITS), return_inverse=True)
        cells = np.concatenate(
            [levels[:1] - 0.5, (levels[1:] + levels[:-1]) / 2, levels[-1:] + 0.5]
        )
        passed = (np.bincount(level, under) / np.bincount(level)).sum()
        threshold = float(np.interp(passed, np.arange(len(cells)), cells))
    reader = kernel.reader
    table = np.full(reader.shape, threshold)
    return reader.tabulated(table, table)


def _sided(found: Diagnostics, rule: Rule, points: Array, choice: Array) -> Rule:
    """The nearest thresholds that leave each of these points on the side of its `choice`."""
    kernel, (_, h1, h0) = found.kernel, found.posed.own_actions
    if rule.lower.shape != kernel.reader.shape or kernel.clock is not None:
        return rule
    points = points[np.isfinite(kernel.llr[points])]
    state = 0 if kernel.state is None else np.searchsorted(rule.states, kernel.held[points])
    rows = (kernel.stage[points] - 1) * len(rule.states) + state
    llr, tables = kernel.llr[points], [rule.lower.flatten(), rule.upper.flatten()]
    for table, under in zip(tables, (choice[points] == h0, choice[points] != h1), strict=True):
        np.maximum.at(table, rows[under], llr[under] + tuning.CLEARANCE)
        np.minimum.at(table, rows[~under], llr[~under] - tuning.CLEARANCE)
    lower, upper = np.reshape([np.minimum(*tables), tables[1]], (2, *rule.lower.shape))
    return replace(rule, lower=lower, upper=upper)


def _with_bans(found: Diagnostics, rule: Rule) -> Rule:
    """At a stage that forbids a decision everywhere, no LLR may lead to it."""
    kernel, problem, tables = found.kernel, found.posed.problem, []
    reader, (_, h1, h0) = kernel.reader, found.posed.own_actions
    for table, decision, never in (rule.lower, h0, -np.inf), (rule.upper, h1, np.inf):
        allowed = problem.allowed[decision]
        banned = np.bincount(kernel.stage, allowed)[1:] == 0
        in_rows = ~np.logical_or.reduceat(allowed[reader.points], reader.starts)
        if not banned[kernel.stage[reader.points[reader.starts[in_rows]]] - 1].all():
            raise _refusal(f"{problem.actions[decision]!r} is forbidden in some states only.")
        tables.append(np.where(banned[: rule.stages, None, None], never, table))
    return replace(rule, lower=tables[0], upper=tables[1])


def policy_of(found: Diagnostics, rule: Rule) -> Array:
    """What a rule does at each point. It splits a node that a threshold meets as the duals do."""
    kernel = found.kernel
    lower, upper = rule.at(kernel.stage, kernel.held, kernel.clock)
    actions = np.where(kernel.llr >= upper - TIE, H1, np.where(kernel.llr <= lower + TIE, H0, GO))
    policy = deterministic(np.array(found.posed.own_actions)[actions], len(found.duals))
    with np.errstate(invalid="ignore"):
        met = np.minimum(abs(kernel.llr - lower), abs(kernel.llr - upper)) < tuning.ON_THRESHOLD
    if not any(found.multipliers[:2]):  # the one threshold then lies within the node's cell
        tossed = found.randomized
        met[tossed] |= len(np.unique(kernel.llr[tossed])) == 1 and not found.proceed[tossed].any()
    split = met & ~_exact(kernel) & (found.visits > 0)
    policy[:, split] = found.duals[:, split] / found.visits[split]
    return policy


def _follow(found: Diagnostics, policy: Array) -> Array:
    """A policy's visits on the block's chain. Raises if it takes an action that is forbidden."""
    posed, problem = found.posed, found.posed.problem
    try:
        visits = problem.follow(policy)
    except EndlessError:
        raise _refusal("the thresholds that fit it best would never stop.") from None
    forbidden = visits * ~problem.allowed * np.maximum(posed.units, 1)
    if forbidden.sum() > tuning.LEAST_VISITS:
        action, point = np.unravel_index(forbidden.argmax(), forbidden.shape)
        raise _refusal(
            f"thresholds would take {problem.actions[action]!r} at point {posed.keys[point]!r}, "
            f"where it is forbidden.{_advice(found)}"
        )
    return visits


def _sizes(found: Diagnostics) -> Array:
    """What a miss in each figure is measured by: the duals' value, or its target."""
    problem = found.posed.problem
    claimed = problem.figures(found.duals)
    sizes = np.full(len(claimed), abs(found.cost) or problem.unit_cost)
    losses = np.maximum(claimed[problem.losses], found.posed.targets)
    sizes[problem.losses] = losses.clip(tuning.ROUNDING * found.posed.loss_sizes)
    return sizes


def _misses(found: Diagnostics, visits: Array) -> Array:
    problem = found.posed.problem
    return np.abs(problem.figures(visits) - problem.figures(found.duals)) / _sizes(found)


def _check_figures(found: Diagnostics, visits: Array, policy: Array) -> None:
    posed, problem = found.posed, found.posed.problem
    figures, misses = problem.figures(visits), _misses(found, visits)
    if misses.max() <= tuning.TEST_TOLERANCE:
        return
    worst, names = misses.argmax(), ["cost", "alpha", "beta", *problem.constraints[2:]]
    name = [*names, *(f"cost under {name}" for name in problem.candidates)][worst]
    point = ((found.duals * (1 - policy)).sum(axis=0) * posed.units).argmax()
    raise _refusal(
        f"those that fit it best give {name} = {figures[worst]:.4g} on the block's chain, where "
        f"the duals say {problem.figures(found.duals)[worst]:.4g}. They differ most at point "
        f"{posed.keys[point]!r}.{_advice(found)}"
    )


def _advice(found: Diagnostics) -> str:
    if found.kernel.space is not None:
        return f" {EDGE_WARNING}" if found.edge_mass > EDGE_TOLERANCE else ""
    return (
        " If the points differ in state or time, say so: Kernel(…, state=…, n=…), kept as the "
        "block's `kernel`."
    )
