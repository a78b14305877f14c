"""The stopping problem as a Pyomo block, and the paper's LP as its case of two hypotheses.

    maximise    first + h·ρ − Σ_c λ_c·target_c
    subject to  ρ_i ≤ Σ_c λ_c·loss[d, c, i]          for each decision d that is allowed at i
                ρ_i ≤ cost[a, i] + Σ_j H[a]_ij·ρ_j   for each way a that is allowed at i
                ρ, λ ≥ 0

h is the law of the first step. The optimum is the least expected cost that meets the targets.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr import InequalityExpression, LinearExpression, MonomialTermExpression
from scipy import sparse

from seqopt.base import checks
from seqopt.base.budget import check_clock, check_size
from seqopt.base.checks import Array, Progress, quiet, shown
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.lp.arguments import checked_problem, checked_targets
from seqopt.lp.memory import collection_paused
from seqopt.stopping import NamedProblem

MAX_PYOMO_NONZEROS = 40_000_000
_TERMS_AT_ONCE = 4096  # enough to spread NumPy's overhead, and few enough to stay in the cache
_TERMS_PER_ROW = 7  # a row's own objects take as much memory as this many terms


class StoppingBlock(ScalarBlock):
    """A Pyomo block for optimal stopping on a finite chain, with any actions and constraints.

    The maximum of its `value` is the least expected cost at which every expected loss meets its
    target. An infinite cost or loss forbids that action at that point.

    Parameters
    ----------
    start : array
        The probability that the first step lands on each point.
    proceed : {name: (matrix, cost)}
        The ways to go on. `matrix[i, j]` is the probability of moving from point i to j, and mass
        that a row lacks stops at no cost. A `Kernel` may stand for its `H`. A cost is a number or
        one per point. To minimise the worst of several expected costs, give {candidate: cost}.
    stop : {decision: {constraint: loss}}
        What each decision adds to each constraint: a number, or one per point.
    targets : {constraint: number}
        The most that each expected loss may be.
    first : number or {candidate: number}, default 1
        The cost of the first step. With 0 there is no such step, and `start` is where one begins.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Notes
    -----
    The components are `rho[i]`, `lam[constraint]`, the rows `stop[decision, i]` and
    `proceed[name, i]`, the mutable `target[constraint]`, and `value` to maximise. With candidates
    there are also `weight[candidate]`, and the row `total_weight` by which they sum to 1.

    Examples
    --------
    This is a test of two hypotheses in which each observation costs 2.

    >>> import pyomo.environ as pyo
    >>> import seqopt
    >>> chain = seqopt.discretize(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> proceed = {"observe": (chain, 2)}
    >>> stop = {"h1": {"alpha": chain.z0}, "h0": {"beta": chain.z1}}
    >>> targets = {"alpha": 0.05, "beta": 0.05}
    >>> lp = pyo.ConcreteModel()
    >>> lp.plan = seqopt.StoppingBlock(chain.start, proceed, stop, targets, first=2)
    >>> lp.objective = pyo.Objective(expr=lp.plan.value, sense=pyo.maximize)
    >>> found = seqopt.solve(lp).diagnostics
    >>> round(found.steps, 2), round(found.cost, 2)
    (5.57, 11.15)
    """

    def __init__(
        self,
        start: Any,
        proceed: Mapping[Any, tuple[Any, Any]],
        stop: Mapping[Any, Mapping[Any, Any]],
        targets: Mapping[Any, float],
        first: Any = 1.0,
        *,
        progress: Progress = quiet,
    ) -> None:
        targets = checked_targets(targets)
        problem, matrices, kernel = checked_problem(start, proceed, stop, list(targets), first)
        _check_terms(sum(H.nnz for H in matrices), int(problem.allowed.sum()))
        super().__init__(concrete=True)
        self.kernel = kernel
        with collection_paused():
            self._declare(problem)
            self.target = pyo.Param(list(targets), initialize=targets, mutable=True)
            rows = dict(zip(problem.actions, self._rows(problem, matrices, progress), strict=True))
            for family, names in ("stop", problem.decisions), ("proceed", problem.ways):
                indexed = {(name, i): row for name in names for i, row in rows[name].items()}
                self.add_component(family, _family(indexed, list(names), self.points))
            self._declare_value(problem, problem.start, list(self.target.values()))

    def _declare(self, problem: NamedProblem) -> None:
        self.points = pyo.RangeSet(0, len(problem) - 1)
        self.rho = pyo.Var(self.points, domain=pyo.NonNegativeReals)
        self.lam = pyo.Var(list(problem.constraints), domain=pyo.NonNegativeReals)
        if problem.candidates:
            self.weight = pyo.Var(list(problem.candidates), domain=pyo.NonNegativeReals)
            self.total_weight = pyo.Constraint(expr=sum(self.weight.values()) == 1)

    def _prices(self, problem: NamedProblem) -> list[Any]:
        return [*self.lam.values(), *(self.weight[name] for name in problem.candidates)]

    def _rows(
        self, problem: NamedProblem, matrices: list[sparse.csr_array], progress: Progress
    ) -> list[dict[int, Any]]:
        """For each action, its inequality at each point where it is allowed."""
        size, total, progress = len(problem), int(problem.allowed.sum()), checks.reporter(progress)
        variables = np.fromiter([*self.rho.values(), *self._prices(problem)], object)
        # ρ_i stays apart from H_ii·ρ_i, so that a row shows what one step is.
        own = _terms([1.0] * size, self.rho.values())
        actions: list[dict[int, Any]] = [{} for _ in problem.actions]
        for action, (rows, payments) in enumerate(zip(actions, problem.payments, strict=True)):
            H = matrices[action] if action < len(matrices) else sparse.csr_array((size, size))
            right = sparse.hstack([H, sparse.csr_array(payments[:, 1:])], format="csr")
            ends, costs = right.indptr.tolist(), payments[:, 0].tolist()
            stride = 1 + _TERMS_AT_ONCE * size // (right.nnz + size)
            for first in range(0, size, stride):
                check_clock()
                progress("Building", sum(map(len, actions)), total)
                last, base = min(first + stride, size), ends[first]
                part = slice(base, ends[last])
                terms = _terms(
                    (-right.data[part]).tolist(), variables[right.indices[part]].tolist()
                )
                for i in (first + np.flatnonzero(problem.allowed[action, first:last])).tolist():
                    body = terms[ends[i] - base : ends[i + 1] - base]
                    body.insert(0, own[i])
                    rows[i] = InequalityExpression((LinearExpression(body), costs[i]), False)
        progress("Building", total, total)
        return actions

    def _declare_value(self, problem: NamedProblem, start: Array, targets: list[Any]) -> None:
        variables = [*self.rho.values(), *self._prices(problem)]
        gains = np.append(start, problem.first[1:])
        used = gains.nonzero()[0]
        gained = linear_sum(gains[used].tolist(), [variables[j] for j in used])
        charged = sum(target * lam for target, lam in zip(targets, self.lam.values(), strict=True))
        self.value = pyo.Expression(expr=float(problem.first[0]) + gained - charged)


class SequentialTestBlock(StoppingBlock):
    """The paper's linear program as a Pyomo block: two hypotheses, and one way to go on.

    The maximum of its `value` is the least mean run length that meets the targets on the kernel.

    Parameters
    ----------
    kernel : Kernel
        The chain, as `discretize` makes it.
    alpha, beta : float
        The error targets, as in `design`. They become mutable parameters of these names.
    regularize : float, default 0
        The paper's c (its last appendix), which must be below both targets. It rewards ρ, the cost
        that remains from a point, at every point, so that a solver leaves none too low.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Notes
    -----
    The components are the variables `rho[i]`, `lam[0]` and `lam[1]`, the rows `accept_h1[i]`,
    `accept_h0[i]` and `proceed[i]`, and `value` to maximise.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import seqopt
    >>> kernel = seqopt.discretize(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> lp = pyo.ConcreteModel()
    >>> lp.test = seqopt.SequentialTestBlock(kernel, alpha=0.05, beta=0.05)
    >>> lp.objective = pyo.Objective(expr=lp.test.value, sense=pyo.maximize)
    >>> round(seqopt.solve(lp).objective, 2)
    5.57
    """

    def __init__(
        self,
        kernel: Kernel,
        *,
        alpha: float,
        beta: float,
        regularize: float = 0.0,
        progress: Progress = quiet,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise InputError(f"Expected a Kernel, such as discretize(model), not {shown(kernel)}.")
        alpha, beta = checks.targets(alpha, beta)
        start = kernel.regularized(regularize, (alpha, beta))
        _check_terms(kernel.moves.nonzeros, 3 * len(kernel))
        problem = kernel.problem()
        ScalarBlock.__init__(self, concrete=True)  # the rows below go by the paper's names
        self.kernel = kernel
        with collection_paused():
            self._declare(problem)
            self.alpha = pyo.Param(initialize=alpha, mutable=True)
            self.beta = pyo.Param(initialize=beta, mutable=True)
            proceed, accept_h1, accept_h0 = self._rows(problem, [kernel.H], progress)
            for i in np.flatnonzero(~problem.allowed[0]).tolist():
                # Programs loop over `proceed`, so a point that must stop has a row that is void.
                proceed[i] = InequalityExpression((linear_sum([0.0], [self.rho[i]]), 1), False)
            self.accept_h1 = _family(accept_h1, self.points)
            self.accept_h0 = _family(accept_h0, self.points)
            self.proceed = _family(proceed, self.points)
            self._declare_value(problem, start, [self.alpha, self.beta])


def _family(rows: dict[Any, Any], *sets: Any) -> Any:
    """Pyomo validates each index that is assigned, which takes longer than making a short row.

    It trusts a rule, but keeps it, so this one pickles and gives its rows away.
    """
    return pyo.Constraint(*sets, rule=partial(_take, rows))


def _take(rows: dict[Any, Any], block: Any, *index: Any) -> Any:
    return rows.pop(index if len(index) > 1 else index[0], pyo.Constraint.Skip)


def _check_terms(nonzeros: int, rows: int) -> None:
    check_size(nonzeros + _TERMS_PER_ROW * rows, MAX_PYOMO_NONZEROS, "Pyomo terms")


def linear_sum(coefficients: list[float], variables: Any) -> Any:
    return LinearExpression(_terms(coefficients, variables))


def _terms(coefficients: list[float], variables: Any) -> list[Any]:
    return list(map(MonomialTermExpression, zip(coefficients, variables, strict=True)))


def model_around(block: StoppingBlock) -> Any:
    lp = pyo.ConcreteModel("seqopt")
    lp.test = block
    lp.objective = pyo.Objective(expr=block.value, sense=pyo.maximize)
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return lp
