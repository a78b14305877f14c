"""The paper's LP as a Pyomo block.

    maximise    1 + h·ρ − λ0·α − λ1·β
    subject to  ρ_i ≤ λ0·z0_i,   ρ_i ≤ λ1·z1_i,   ρ_i ≤ 1 + Σ_j H_ij·ρ_j,   ρ, λ ≥ 0

h is the row of the first observation. The optimum is the least mean run length.
"""

import itertools
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr import InequalityExpression, LinearExpression, MonomialTermExpression
from scipy import sparse

from seqopt.base import checks
from seqopt.base.budget import check_clock, check_size
from seqopt.base.checks import Progress, quiet, shown
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel
from seqopt.lp.memory import collection_paused

MAX_PYOMO_NONZEROS = 40_000_000


class SequentialTestBlock(ScalarBlock):
    """`rho`, `lam`, the rows `accept_h1`, `accept_h0` and `proceed`, and `value` to maximise.

    `alpha` and `beta` become mutable parameters. `regularize` is the paper's c (its last
    appendix): it rewards ρ at every point, so that the solver leaves none slack.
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
        check_size(kernel.moves.nonzeros + 20 * len(kernel), MAX_PYOMO_NONZEROS, "Pyomo terms")
        super().__init__(concrete=True)
        self.kernel = kernel
        with collection_paused():
            self.points = pyo.RangeSet(0, len(kernel) - 1)
            self.alpha = pyo.Param(initialize=alpha, mutable=True)
            self.beta = pyo.Param(initialize=beta, mutable=True)
            self.rho = pyo.Var(self.points, domain=pyo.NonNegativeReals)
            self.lam = pyo.Var([0, 1], domain=pyo.NonNegativeReals)
            rho = list(self.rho.values())
            # Rows are assigned, as Pyomo would keep a rule, and local functions do not pickle.
            self.accept_h1 = pyo.Constraint(self.points)
            self.accept_h0 = pyo.Constraint(self.points)
            self.proceed = pyo.Constraint(self.points)
            for stop, lam, z in (
                (self.accept_h1, self.lam[0], kernel.z0),
                (self.accept_h0, self.lam[1], kernel.z1),
            ):
                for i, ratio in enumerate(z.tolist()):
                    stop[i] = _at_most(linear_sum([1.0, -ratio], [rho[i], lam]), 0)
            rows = sparse.eye_array(len(kernel), format="csr") - kernel.H
            for i, (first, last) in enumerate(itertools.pairwise(rows.indptr.tolist())):
                if i % 256 == 0:
                    check_clock()
                    progress("Building", i, len(rho))
                if first == last:  # a point that must stop
                    body = linear_sum([0.0], [rho[i]])
                else:
                    variables = map(rho.__getitem__, rows.indices[first:last].tolist())
                    body = linear_sum(rows.data[first:last].tolist(), variables)
                self.proceed[i] = _at_most(body, 1)
            reached = start.nonzero()[0]
            onward = linear_sum(start[reached].tolist(), [rho[i] for i in reached])
            self.value = pyo.Expression(
                expr=1 + onward - self.alpha * self.lam[0] - self.beta * self.lam[1]
            )
        progress("Building", len(rho), len(rho))


def linear_sum(coefficients: list[float], variables: Any) -> Any:
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


def _at_most(body: Any, bound: int) -> Any:
    return InequalityExpression((body, bound), False)


def model_around(block: SequentialTestBlock) -> Any:
    lp = pyo.ConcreteModel("seqopt")
    lp.test = block
    lp.objective = pyo.Objective(expr=block.value, sense=pyo.maximize)
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return lp
