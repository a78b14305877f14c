"""What the general block costs to build, beside a block that can only be the paper's."""

import itertools
from functools import partial

import numpy as np
import pyomo.environ as pyo
from measure import Result, ratio
from pyomo.core.expr import InequalityExpression
from scipy import sparse
from scipy.stats import norm

import seqopt
from seqopt.lp.block import linear_sum
from seqopt.lp.memory import collection_paused

TARGETS = {"alpha": 0.05, "beta": 0.05}


def special(kernel):
    """The paper's three families of rows, made as directly as in seqopt 0.1.0."""
    b = pyo.Block(concrete=True)
    with collection_paused():
        b.points = pyo.RangeSet(0, len(kernel) - 1)
        b.rho = pyo.Var(b.points, domain=pyo.NonNegativeReals)
        b.lam = pyo.Var([0, 1], domain=pyo.NonNegativeReals)
        b.accept_h1, b.accept_h0, b.proceed = (pyo.Constraint(b.points) for _ in range(3))
        rho = list(b.rho.values())
        for rows, lam, z in (b.accept_h1, b.lam[0], kernel.z0), (b.accept_h0, b.lam[1], kernel.z1):
            for i, loss in enumerate(z.tolist()):
                rows[i] = InequalityExpression((linear_sum([1.0, -loss], [rho[i], lam]), 0), False)
        A = sparse.eye_array(len(kernel), format="csr") - kernel.H
        for i, (first, last) in enumerate(itertools.pairwise(A.indptr.tolist())):
            variables = map(rho.__getitem__, A.indices[first:last].tolist())
            body = linear_sum(A.data[first:last].tolist(), variables)
            b.proceed[i] = InequalityExpression((body, 1), False)
        reached = kernel.start.nonzero()[0]
        onward = linear_sum(kernel.start[reached].tolist(), [rho[i] for i in reached])
        b.value = pyo.Expression(expr=1 + onward - 0.05 * b.lam[0] - 0.05 * b.lam[1])
    return b


def general(kernels):
    first = kernels[0]
    ways = {way: (kernel.H, 1.0 + way) for way, kernel in enumerate(kernels)}
    stop = {"h1": {"alpha": first.z0}, "h0": {"beta": first.z1}}
    return seqopt.StoppingBlock(first.start, ways, stop, TARGETS)


def nonzeros(kernels):
    """Of the LP's matrix: I − H for each way, and two in each row of a decision."""
    size = len(kernels[0])
    return sum((sparse.eye_array(size) - kernel.H).nnz for kernel in kernels) + 4 * size


def shifted(mu, **settings):
    return seqopt.discretize(seqopt.Hypotheses(norm(), norm(mu)), **TARGETS, **settings)


def blocks():
    llr = np.linspace(-8, 8, 640)
    cases = {
        "long rows": [shifted(1, grid=llr)],
        "three ways on": [shifted(mu, grid=llr) for mu in (1, 0.5, 2)],
        "short rows": [shifted(0.05, grid=np.linspace(-4, 4, 101), horizon=100)],
    }
    for name, kernels in cases.items():
        times = ratio(name, partial(general, kernels), partial(special, kernels[0]), 1, repeats=15)
        yield Result(
            f"StoppingBlock / the paper's rows alone, per nonzero: {name}",
            times.value * nonzeros(kernels[:1]) / nonzeros(kernels),
            1,
            f"{times.detail}; {nonzeros(kernels):,} nonzeros",
        )
