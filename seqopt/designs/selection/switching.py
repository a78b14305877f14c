"""Integer programs that switch some points of a lattice to their second-best action.

They seek the shortest deterministic policy whose errors are at most `allowed`. A policy is each
point's action, as in `lattices`.
"""

from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.stopping import PolicyValue, StoppingProblem
from seqopt.stopping.problem import prices


def reached_by(problem: StoppingProblem, goes: Array) -> Array:
    """The chance of reaching each point, for a policy that `goes` on at some."""
    go = goes * 1.0
    return problem.start + problem.ways[0].resolvent(go).forward(problem.start * go, 0)


def switched_by_effects(value: PolicyValue, multipliers: Array, allowed: Array) -> Array | None:
    """Takes the switches' effects to add up, which is nearly so where each point is light."""
    reached = value.visits.sum(axis=0)
    points, others, effects = _near_ties(value, multipliers, reached, allowed * tuning.LEAST_CHANGE)
    if not len(points):
        return None
    rows, room = effects[:, 1:].T / allowed[:, None], 1 - value.figures[1:] / allowed
    unit = tuning.LEAST_CHANGE
    cost = effects[:, 0] / value.figures[0] / unit
    switches = _least(cost, rows / unit, np.full(len(room), -np.inf), room / unit, len(points))
    return _taken(value, points, others, switches)


def switched_by_flows(
    value: PolicyValue, multipliers: Array, allowed: Array, least: float
) -> Array | None:
    """Follows the mass through the lattice, so it sees what one switch does to the next.

    The unknowns are the mass that reaches each point, the part of it that is switched, and whether
    a point is. Masses are shares of the `most` that can reach their point. Only points that move
    an error by the share `least` may switch.
    """
    problem, actions = value.problem, value.policy.argmax(axis=0)
    moves, most = problem.ways[0], reached_by(problem, problem.allowed[0])
    points, others, _ = _near_ties(value, multipliers, most, allowed * least)
    most, size, count = most.clip(tuning.TINY), len(problem), len(points)
    onward = sparse.diags_array(1 / most) @ moves.to_sparse().T @ sparse.diags_array(most)
    chosen, each = sparse.eye_array(size, format="csr")[points], sparse.eye_array(count)
    goes = (actions == 0) * 1.0
    arrivals = sparse.eye_array(size) - onward @ sparse.diags_array(goes)
    detours = onward @ chosen.T @ sparse.diags_array(goes[points] - (others == 0))
    paid = problem.payments[actions, np.arange(size)] * most[:, None]
    extra = problem.payments[others, points] * most[points, None] - paid[points]
    figures = np.vstack([paid, extra, np.zeros_like(extra)]).T
    start = problem.start / most
    # All of a point's mass is switched, or none.
    whole = sparse.block_array([[None, each, -each], [chosen, -each, each], [-chosen, each, None]])
    rows = sparse.vstack(
        [
            sparse.hstack([arrivals, detours, 0 * chosen.T]),
            whole,
            sparse.csr_array(figures[1:] / allowed[:, None]),
        ]
    )
    upper = np.concatenate([start, np.repeat([0, 1, 0], count), np.ones(len(allowed))])
    lower = np.append(start, np.full(len(upper) - size, -np.inf))
    if (found := _least(figures[0], rows, lower, upper, count)) is None:
        return None
    # A switch that no mass meets would only stretch a region.
    masses, switches = found[size:].reshape(2, -1)
    return _taken(value, points, others, switches * (masses > tuning.HARMLESS))


def _least(cost: Array, rows: Any, lower: Array, upper: Array, whole: int) -> Array | None:
    """The best unknowns found in [0, 1], of which the last `whole` are 0 or 1.

    SciPy's `milp` would do, but its copy of HiGHS can print to stdout, which spoils `--json`.
    """
    import highspy

    highs, matrix, size = highspy.Highs(), sparse.csr_array(rows), len(cost)
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_max_nodes", tuning.CHANGE_NODES)
    highs.setOptionValue("mip_rel_gap", tuning.CHANGE_GAP)
    columns = np.arange(size, dtype=np.int32)
    highs.addVars(size, np.zeros(size), np.ones(size))
    highs.changeColsCost(size, columns, cost)
    highs.changeColsIntegrality(whole, columns[size - whole :], np.ones(whole, np.uint8))
    highs.addRows(
        len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    highs.run()
    solution = highs.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None


def _near_ties(
    value: PolicyValue, multipliers: Array, reached: Array, least: Array
) -> tuple[Array, Array, Array]:
    """The points nearest to a tie, of those that move an error by `least`; their second-best
    actions; and what each switch alone does to the figures."""
    costs, points = value.costs(multipliers), np.arange(len(reached))
    actions = value.policy.argmax(axis=0)
    own, costs[actions, points] = costs[actions, points], np.inf
    others = costs.argmin(axis=0)
    # Far from a tie, another decision saves nothing and would break a region in two.
    sensible = (actions == 0) | (others == 0) | (costs[others, points] < tuning.NEAR_TIE * own)
    effects = reached[:, None] * (np.array(value.outlook)[others, points] - value.values)
    sizes = (np.abs(effects[:, 1:]) / least).max(axis=1)
    useful = np.flatnonzero((sizes > 1) & sensible)
    usual = tuning.USUAL_CHANGE / tuning.LEAST_CHANGE
    regrets = effects[useful] @ prices(multipliers) / (sizes[useful] + usual)
    chosen = useful[np.argsort(regrets)[: tuning.CHANGES]]
    return chosen, others[chosen], effects[chosen]


def _taken(
    value: PolicyValue, points: Array, others: Array, switches: Array | None
) -> Array | None:
    if switches is None or not (taken := switches > 0.5).any():
        return None
    actions = value.policy.argmax(axis=0)
    actions[points[taken]] = others[taken]
    return actions
