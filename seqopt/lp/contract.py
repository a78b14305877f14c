"""Finding the stopping problems in a model, by the names `rho`, `lam` and `value`.

Only the rows count, so a block written by hand or changed afterwards is read like any other. One
that is no stopping problem is passed over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.lp.actions import Action, read_actions
from seqopt.lp.matching import Match, match_kernel
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program, block_variables
from seqopt.lp.steps import step_sizes
from seqopt.stopping import Matrix, NamedProblem

CONTRACT = (
    "A block is read as a stopping problem if it has the variables rho and lam, a linear `value`, "
    "rows like rho[i] <= loss·lam, and rows like rho[i] <= cost + H·rho."
)
_NAMED_CHANGES = 3  # rows, and bounds, that a message names


@dataclass(frozen=True, eq=False)
class BlockView:
    """Where a posed problem lies in a program."""

    name: str
    posed: Posed
    rho: Array  # columns
    lam: Array
    weight: Array
    rows: Array  # [action, point], or −1 where there is none
    factors: Array  # turn those rows' duals into visits


def find_blocks(program: Program) -> list[BlockView]:
    views = [_view(program, block) for block in program.model.block_data_objects(active=True)]
    return [view for view in views if view is not None]


def _view(program: Program, block: Any) -> BlockView | None:
    rho, lam, weight = (_columns(program, block, name) for name in ("rho", "lam", "weight"))
    if not len(rho) or not len(lam) or (value := _value(program, block, rho)) is None:
        return None
    gains, constant, defining = value
    actions = read_actions(program, block, rho, lam, weight)
    ways = [action for action in actions if action.goes_on]
    decisions = [action for action in actions if not action.goes_on]
    if not actions or (gains[rho] < 0).any():
        return None
    keys, constraints = list(block.rho), list(block.lam)

    # A test of two hypotheses has its decisions and constraints in the paper's order.
    sides = _two_hypotheses(decisions, constraints)
    decisions = _leading(decisions, [decision for decision, _ in sides])
    ranks = _leading(list(range(len(lam))), [constraint for _, constraint in sides])
    z = _likelihood_ratios(sides, len(keys))

    # The points go in the order of the block's kernel, and the way that moves like it goes first.
    match, warnings = match_kernel(block, ways, z, gains[rho])
    ways = _leading(ways, [match.way] if match.way else [])
    figures = [0, *(1 + rank for rank in ranks), *range(1 + len(lam), 1 + len(lam) + len(weight))]
    table = _Table(program, rho, match, figures, ways, decisions)
    rho, lam, z = rho[match.order], lam[ranks], z[:, match.order]
    start, targets, source, kernel = gains[rho], 0 - gains[lam], match.kernel, None
    if sides:
        known = np.where(np.isnan(z), 1 if source is None else [source.z0, source.z1], z)
        kernel = Kernel.spelled(table.matrices[0], known, start, table.rows[0] < 0, source)

    problem = NamedProblem(
        tuple(way.name for way in ways) or ("proceed",),
        tuple(decision.name for decision in decisions) or ("stop",),
        tuple(constraints[rank] for rank in ranks),
        tuple(block.weight) if len(weight) else (),
        start,
        (kernel.moves if kernel else Matrix(table.matrices[0]), *map(Matrix, table.matrices[1:])),
        np.ones(len(keys)),
        table.payments,
        table.rows >= 0,
        np.concatenate([[constant], np.zeros(len(lam)), gains[weight]]),
    )
    posed = Posed(
        problem,
        targets,
        [keys[point] for point in match.order],
        kernel,
        source,
        match.way is not None or (source is not None and not ways),
        _changes(program, rho, table.rows, defining),
        warnings + _overweight(start, targets) + table.warnings,
    )
    name = "model" if block is program.model else block.name
    return BlockView(name, posed, rho, lam, weight, table.rows, table.factors)


class _Table:
    """The actions' rows as arrays [action, point], each divided by its scale."""

    def __init__(
        self,
        program: Program,
        rho: Array,
        match: Match,
        figures: list[int],
        ways: list[Action],
        decisions: list[Action],
    ) -> None:
        # A sample of fixed size still has a way on, and a chain that only runs out still has a
        # decision. They are nowhere allowed.
        place, size, unused = np.argsort(match.order), len(rho), int(not ways)
        count = unused + len(ways) + max(len(decisions), 1)
        self.rows, self.factors = np.full((count, size), -1), np.zeros((count, size))
        self.payments = np.zeros((count, len(figures), size)).transpose(0, 2, 1)
        self.matrices = [sparse.csr_array((size, size))] * unused
        self.warnings: list[str] = []
        for number, action in enumerate(ways + decisions, unused):
            at, sizes = place[action.points], action.own
            if action.goes_on:
                own = match.kernel if action is match.way else None
                stays = None if own is None else own.H.diagonal()[place]
                sizes, certain = step_sizes(program, action, rho, stays)
                self.matrices.append(_matrix(action, sizes, place))
                self.warnings += _doubts(action, self.matrices[-1], certain, own is not None)
            self.rows[number, at], self.factors[number, at] = action.rows, action.signs * sizes
            self.payments[number, at] = action.payments[:, figures] / sizes[:, None]


def _columns(program: Program, block: Any, name: str) -> Array:
    return np.array([program.columns[id(each)] for each in block_variables(block, name)], int)


def _value(program: Program, block: Any, rho: Array) -> tuple[Array, float, int] | None:
    """The value's coefficients and constant, and the row that defines it if it is a variable.

    A block without a value has the objective for one, if the start's mass there is 1.
    """
    lp, value = program.lp, block.component("value")
    if value is None:
        unweighted = abs(lp.cost[rho].sum() - 1) <= tuning.ROW_SUM_SLACK
        return (lp.cost, program.constant, -1) if unweighted else None
    if value.ctype not in (pyo.Var, pyo.Expression, pyo.Objective) or value.is_indexed():
        return None
    if not isinstance(value, pyo.Var):
        try:
            gains, constant = program.linear(value.expr)
        except InputError:
            return None
        sense = program.sense if value is program.objective else 1
        return sense * gains, sense * constant, -1
    if (column := program.columns.get(id(value))) is None:
        return None
    holding = lp.A[:, [column]].nonzero()[0]
    defining = holding[np.diff(lp.A[holding][:, rho].indptr) > 0]
    if len(defining) != 1:
        return None
    row = lp.A[defining].toarray()[0]
    bound = (lp.row_upper if row[column] > 0 else lp.row_lower)[defining[0]]
    return (-row / row[column], bound / row[column], defining[0]) if np.isfinite(bound) else None


def _two_hypotheses(decisions: list[Action], constraints: list[Any]) -> list[tuple[Action, int]]:
    """The decisions for H1 and for H0, each with the one constraint that it charges; or nothing.

    A decision is known by its name, or else by that of its constraint.
    """
    sides = []
    for word, names in ("h1", (0, "alpha")), ("h0", (1, "beta")):
        usual = [rank for rank, name in enumerate(constraints) if name in names]
        named, charging = [], []
        for decision in decisions:
            losses = decision.payments[:, 1 : 1 + len(constraints)]
            charged = np.flatnonzero(losses.any(axis=0)).tolist()
            if str(decision.name).lower() in (word, f"accept_{word}"):
                named.append((decision, charged or usual))
            elif charged == usual:
                charging.append((decision, charged))
        found = named or charging
        if len(found) != 1 or len(found[0][1]) != 1:
            return []
        sides.append((found[0][0], found[0][1][0]))
    return sides if sides[0][0] is not sides[1][0] and sides[0][1] != sides[1][1] else []


def _likelihood_ratios(sides: list[tuple[Action, int]], size: int) -> Array:
    """z0 and z1, as the losses of a test's two decisions give them; NaN where they do not."""
    z = np.full((2, size), np.nan)
    for ratios, (decision, constraint) in zip(z, sides, strict=False):
        ratios[decision.points] = decision.payments[:, 1 + constraint] / decision.own
    return z


def _overweight(start: Array, targets: Array) -> list[str]:
    """A warning if `start` is more than a law, and than `regularize` can have added to one."""
    if not start.sum() > 1 + tuning.ROW_SUM_SLACK + targets.min().clip(0):
        return []
    return [
        f"The coefficients of rho in `value` sum to {start.sum():.6g}, and the figures are as "
        "many times too large. Put a block's weight in the objective, not in its value."
    ]


def _leading(items: list[Any], first: list[Any]) -> list[Any]:
    return first + [item for item in items if item not in first]


def _matrix(way: Action, sizes: Array, place: Array) -> sparse.csr_array:
    """H, with the block's points moved to `place`."""
    terms, size = way.terms, len(place)
    lengths, at = np.diff(terms.indptr), place[way.points]
    data = terms.data / -sizes.repeat(lengths)
    own = np.flatnonzero(terms.indices == way.points.repeat(lengths))
    data[own] = np.where(abs(data[own] + 1) > tuning.ROUNDING, data[own] + 1, 0)
    rows = sparse.csr_array((data, place.astype(np.intc)[terms.indices], terms.indptr), terms.shape)
    rows.eliminate_zeros()
    rows.resize((len(at) + 1, size))  # the empty last row serves the points that have none
    source = np.full(size, len(at))
    source[at] = np.arange(len(at))
    H = rows[source]
    H.sort_indices()
    return H


def _doubts(way: Action, H: sparse.csr_array, certain: bool, checked: bool) -> list[str]:
    doubts = []
    if not certain:
        doubts.append(
            f"The rows of {way.name} do not show their scale, so the number of steps is a guess; "
            "the cost and the losses are not. Write rho[i] <= cost + H·rho, with rho[i] apart."
        )
    if not checked and (most := H.sum(axis=1).max()) > 1 + tuning.ROW_SUM_SLACK:
        doubts.append(
            f"A row of {way.name} has probabilities that sum to {most:.6g}, so the duals are no "
            "visits. Transpose H, or weight a density by its cell widths."
        )
    return doubts


def _changes(program: Program, rho: Array, actions: Array, defining: int) -> list[str]:
    """A few of the rows and bounds that hold ρ and are no action, or an action and more."""
    lp = program.lp
    known = np.append(actions[~lp.ranged[actions]], defining)
    others = np.setdiff1d(np.arange(len(program.constraints)), known)
    touching = others[np.diff(lp.A[others][:, rho].indptr) > 0] if len(others) else others
    bounded = rho[(lp.lower[rho] > 0) | np.isfinite(lp.upper[rho])]
    return [program.constraints[row].name for row in touching[:_NAMED_CHANGES]] + [
        f"the bound on {program.variables[column].name}" for column in bounded[:_NAMED_CHANGES]
    ]
