"""How long designs, builds and solves take."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from measure import Result, peak, ratio, seconds
from scipy import sparse
from scipy.stats import bernoulli, norm, poisson

import seqopt
from seqopt import Hypotheses, examples

TARGETS = {"alpha": 0.05, "beta": 0.05}
PAPER = {"alpha": 0.041, "beta": 0.0535}
AR1 = "import seqopt; model = seqopt.examples.ar1(); targets = dict(alpha=0.041, beta=0.0535); "


def design():
    for name in "iid", "markov":
        model = getattr(examples, name)()
        yield ratio(
            f"{name}: design / build and solve its LP",
            partial(seqopt.design, model, **TARGETS),
            lambda model=model: seqopt.solve(seqopt.build(model, **TARGETS)),
            2,
        )
    slow, fast = (
        partial(seqopt.design, Hypotheses(norm(), norm(mu)), **TARGETS) for mu in (0.05, 1)
    )
    yield ratio("design at shift 0.05 / at shift 1", slow, fast, 5)


def textbook(kernel):
    """The same LP as most people would write it, with a sum over each row's nonzeros."""
    H, points, lp = kernel.H, range(len(kernel)), pyo.ConcreteModel()

    def proceed(lp, i):
        row = range(H.indptr[i], H.indptr[i + 1])
        return lp.rho[i] <= 1 + sum(H.data[k] * lp.rho[H.indices[k]] for k in row)

    lp.rho = pyo.Var(points, domain=pyo.NonNegativeReals)
    lp.lam = pyo.Var([0, 1], domain=pyo.NonNegativeReals)
    lp.accept_h1 = pyo.Constraint(points, rule=lambda m, i: m.rho[i] <= m.lam[0] * kernel.z0[i])
    lp.accept_h0 = pyo.Constraint(points, rule=lambda m, i: m.rho[i] <= m.lam[1] * kernel.z1[i])
    lp.proceed = pyo.Constraint(points, rule=proceed)
    value = 1 + sum(kernel.start[i] * lp.rho[i] for i in points) - 0.05 * (lp.lam[0] + lp.lam[1])
    lp.objective = pyo.Objective(expr=value, sense=pyo.maximize)
    return lp


def allocated(work):
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth(name, small, large, nonzeros, goal):
    """Time and memory per nonzero of the large case, over the small one's."""
    factor = nonzeros[1] / nonzeros[0]
    detail = f"{nonzeros[0]:,} to {nonzeros[1]:,} nonzeros"
    yield Result(
        f"{name}: time per nonzero, large / small",
        seconds(large) / seconds(small) / factor,
        goal,
        detail,
    )
    yield Result(
        f"{name}: memory per nonzero, large / small",
        allocated(large) / allocated(small) / factor,
        goal,
        detail,
    )


def build():
    kernels = [seqopt.discretize(examples.iid(), grid=grid, **TARGETS) for grid in (201, 640)]
    small, large = (partial(seqopt.build, kernel, **TARGETS) for kernel in kernels)
    yield ratio("build / textbook Pyomo", small, partial(textbook, kernels[0]), 1 / 3)
    # A quarter allows for caches; quadratic growth would show as 10.
    yield from growth("build", small, large, [kernel.H.nnz for kernel in kernels], 1.25)


def reference_matrix():
    """40,000 square with 13 million nonzeros. Large LPs are timed in products with it."""
    size, per_row = 40_000, 325
    firsts = np.arange(size, dtype=np.int32) % 200
    columns = firsts[:, None] + np.arange(per_row, dtype=np.int32) * 120
    pointers = np.arange(size + 1, dtype=np.int32) * per_row
    return sparse.csr_array((np.ones(columns.size), columns.ravel(), pointers), (size, size))


def policy():
    model = examples.ar1()
    highs = partial(seqopt.compare, model, **PAPER, grids=[(71, 71)], solvers="highs")
    barrier = highs(methods="barrier")[0]
    # The simplex methods get as long as they would need to beat it.
    rivals = [barrier, *highs(methods=["dual", "primal"], time_limit=barrier["solve_s"] + 2)]
    best = min(
        (row for row in rivals if row["status"] == "optimal"), key=lambda row: row["solve_s"]
    )
    ours = min(
        seqopt.compare(model, **PAPER, grids=[(71, 71)], solvers=["policy"] * 5),
        key=lambda row: row["solve_s"],
    )
    detail = f"{best['method']} {best['solve_s']:.3g} s / {ours['solve_s']:.3g} s"
    yield Result(
        "AR(1) 71×71: HiGHS / policy", best["solve_s"] / ours["solve_s"], 100, detail, True
    )
    yield Result(
        "AR(1) 71×71: objectives differ by", abs(ours["objective"] / best["objective"] - 1), 1e-7
    )

    def solve(grid):
        return seqopt.compare(model, **PAPER, grids=[grid], solvers="policy")[0]["objective"] + 0

    matrix, vector = reference_matrix(), np.ones(40_000)
    product = partial(matrix.dot, vector)

    def in_products(name, work, goal):
        """The products are timed in batches, so that both sides feel a busy machine alike."""
        found = ratio(name, work, lambda: [product() for _ in range(50)], goal, 3)
        return Result(name, 50 * found.value, goal, f"{found.detail} for 50")

    yield in_products("AR(1) 200×200 LP, in products", partial(solve, (200, 200)), 250)
    # 400 products with the LP's own H, which has 22 million nonzeros.
    yield in_products(
        "AR(1) default design, in products", partial(seqopt.design, model, **PAPER), 680
    )
    code = AR1 + "seqopt.compare(model, **targets, grids=[(200, 200)], solvers='policy')"
    yield Result("AR(1) 200×200 LP: peak MB", peak("-c", code)[0], 500)
    yield Result(
        "AR(1) default design: peak MB",
        peak("-c", AR1 + "seqopt.design(model, **targets)")[0],
        1000,
    )
    nonzeros = [seqopt.discretize(model, grid=(n, n), **PAPER).H.nnz for n in (63, 200)]
    yield from growth(
        "policy, ten times the points",
        partial(solve, (63, 63)),
        partial(solve, (200, 200)),
        nonzeros,
        1,
    )


def large():
    with tempfile.TemporaryDirectory() as folder:
        for suffix in "lp", "mps":
            path = Path(folder, f"ar1.{suffix}")
            size, took = peak("-m", "seqopt", "export", "ar1", path, "--grid", "200x200")
            detail = f"{took:.0f} s, a file of {path.stat().st_size / 2**20:.0f} MB"
            yield Result(f"AR(1) 200×200 in Pyomo and to .{suffix}: peak MB", size, 6000, detail)
            path.unlink()


def peer():
    """Needs `pip install sequential-analysis==0.4.0`, which is AGPL and so no dependency."""
    from sequential_analysis import procedures
    from sequential_analysis.design import kiefer_weiss_plan

    for family, law, h0, h1, target, horizon, theta in (
        (procedures.Gaussian(sigma=1.0), norm, 0, 1, 0.05, 60, 0.5),
        (procedures.Bernoulli(), bernoulli, 0.05, 0.15, 0.05, 254, 0.0822959),
        (procedures.Poisson(), poisson, 0.5, 0.7, 0.1, 353, 0.58464),
    ):
        settings = {"family": family, "theta_star": theta, "cache": False}
        theirs = partial(kiefer_weiss_plan, h0, h1, target, target, horizon, **settings)
        settings = {"alpha": target, "beta": target, "horizon": horizon, "under": law(theta)}
        ours = partial(seqopt.design, Hypotheses(law(h0), law(h1)), **settings)
        yield ratio(
            f"Kiefer–Weiss, {law.name}: sequential-analysis / seqopt", theirs, ours, 5, higher=True
        )
        lengths = ours().run_length, theirs().at_theta_star.expected_n
        detail = "{:.4f} / {:.4f}".format(*lengths)
        yield Result(
            f"Kiefer–Weiss, {law.name}: run length, ours / theirs",
            lengths[0] / lengths[1],
            1,
            detail,
        )
    code = (
        "from seqopt import Hypotheses as H, design; from scipy.stats import norm, bernoulli as b\n"
        "design(H(norm(-0.1), norm(0.1)), alpha=0.1003541, beta=0.04998435, under=norm(-0.016))\n"
        "design(H(b(0.2), b(0.3)), alpha=0.01001927475, beta=0.01001476916, under=b(0.246216024))"
    )
    yield Result("the two longest Kiefer–Weiss reference tests: peak MB", peak("-c", code)[0], 2000)
