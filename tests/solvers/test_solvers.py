import copy
import os
import pickle
import tempfile
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog
from support import FIVE, KINDS, designed, shift

import seqopt
from seqopt import SolverError, examples
from seqopt.solvers.highs import Highs

CASES = {
    "iid": (examples.iid(), 0.05, None),
    "markov": (examples.markov(), 0.05, None),
    "iid_tight": (examples.iid(), 1e-6, None),
    "markov_tight": (examples.markov(), 1e-6, None),
    "warp": (examples.iid(), 0.01, seqopt.Warp()),
    "ar1": (examples.ar1(), 0.05, (31, 15)),
}


@cache
def solved(case, solver):
    model, target, grid = CASES[case]
    return seqopt.solve(seqopt.build(model, alpha=target, beta=target, grid=grid), solver)


@pytest.mark.parametrize("case", CASES)
def test_all_solvers_agree(case, solver):
    found, other = solved(case, solver), solved(case, "highs" if solver == "policy" else "policy")
    duals = found.diagnostics
    assert found.objective == approx(other.objective, rel=1e-7)
    assert found.multipliers == approx(other.multipliers, rel=1e-4)
    assert found.rho == approx(other.rho, rel=1e-4)
    assert duals.run_length == approx(found.objective, rel=1e-6)
    assert (duals.alpha, duals.beta) == approx((CASES[case][1],) * 2, rel=1e-4, abs=0)
    assert found.solver == solver and found.version and found.iterations > 0


def coarse(kind):
    model, settings = KINDS[kind]
    settings = {key: value for key, value in settings.items() if key != "randomize"}
    return seqopt.build(model, **FIVE, **settings, grid=(12 if kind == "kiefer_weiss" else 21, 9))


@cache
def by_primal_simplex(kind):
    return seqopt.solve(coarse(kind), "highs", method="primal").objective


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_one_objective(kind, solver):
    assert seqopt.solve(coarse(kind), solver).objective == approx(by_primal_simplex(kind), rel=1e-7)


@pytest.mark.parametrize("kind", ["iid", "markov"])
def test_design_gives_the_same_test_with_each_solver(kind, solver):
    best = seqopt.design(KINDS[kind][0], **FIVE, solver=solver)
    assert best.solution.solver == solver
    assert best.test.thresholds(1) == approx(designed(kind).test.thresholds(1), abs=1e-6)


def test_auto_says_which_solver_it_took():
    assert (designed("iid").solution.solver, designed("ar1").solution.solver) == ("highs", "policy")
    assert (
        seqopt.solve(seqopt.build(examples.ar1(), **FIVE, grid=(41, 31)), "auto").solver == "policy"
    )


def random_kernel(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 120)) if seed % 10 else 700
    H = rng.random((size + 1, size)) ** 4 * (rng.random((size + 1, size)) < rng.uniform(0.05, 0.6))
    H *= rng.uniform(0.8, 1, (size + 1, 1)) / H.sum(axis=1, keepdims=True).clip(1e-9)
    z0, z1 = np.exp(rng.normal(0, 2, (2, size)))
    return seqopt.Kernel(H[:-1], z0, z1, H[-1]), rng.uniform(0.005, 0.2, 2)


@pytest.mark.parametrize("seed", range(30))
def test_policy_on_random_kernels(seed):
    kernel, (alpha, beta) = random_kernel(seed)
    size, eye = len(kernel), np.eye(len(kernel))
    zero = np.zeros((size, 1))
    A = np.block(
        [
            [eye, -kernel.z0[:, None], zero],
            [eye, zero, -kernel.z1[:, None]],
            [eye - kernel.H, zero, zero],
        ]
    )
    truth = linprog(
        [*-kernel.start, alpha, beta], A, np.repeat([0, 0, 1], size), method="highs-ipm"
    )
    lp = seqopt.build(kernel, alpha=alpha, beta=beta)
    if truth.status == 3:
        with pytest.raises(SolverError, match="unbounded"):
            seqopt.solve(lp, "policy")
    else:
        assert seqopt.solve(lp, "policy").objective == approx(1 - truth.fun, rel=1e-7)


@pytest.mark.parametrize("method", ["primal", "dual", "barrier"])
def test_methods(solver, method):
    lp = seqopt.build(shift(1), **FIVE, grid=60)
    if solver == "policy" or (solver, method) == ("glpk", "barrier"):
        with pytest.raises(SolverError, match=f"{solver} cannot use the method '{method}'"):
            seqopt.solve(lp, solver, method=method)
    else:
        found = seqopt.solve(lp, solver, method=method)
        assert found.objective == approx(seqopt.solve(lp, "policy").objective, rel=1e-8)
        assert (found.iterations < 50) == (method == "barrier")


def test_native_options_pass_through(general):
    lp = seqopt.build(shift(1), **FIVE, grid=60)
    crippling = {
        "highs": {"simplex_iteration_limit": 1},
        "glpk": {"check": True},
        "cbc": {"maxIterations": 1},
        "gurobi": {"IterationLimit": 1},
    }
    with pytest.raises(SolverError) as failure:
        seqopt.solve(lp, general, options=crippling[general])
    assert failure.value.status == "failed" and lp.test.lam[0].value is None
    with pytest.raises(seqopt.InputError, match="no_such_option"):
        seqopt.solve(lp, general, options={"no_such_option": 1})


def test_another_solver_that_pyomo_knows():
    lp = seqopt.build(shift(1), **FIVE, grid=60)
    found = seqopt.solve(lp, "appsi_highs", time_limit=60)
    assert found.objective == approx(seqopt.solve(lp).objective, rel=1e-7)
    assert found.diagnostics.alpha == approx(0.05)


def test_the_certificate_catches_a_spoiled_primal_and_a_spoiled_dual():
    lp = seqopt.build(shift(1), **FIVE, grid=60)
    seqopt.solve(lp)
    assert seqopt.certify(lp).passed
    lp.test.rho[30].value += 1e-4
    assert seqopt.certify(lp).primal_residual > 1e-6
    seqopt.solve(lp)
    lp.dual[lp.test.proceed[30]] *= 1.01
    assert seqopt.certify(lp).dual_residual > 1e-6
    for variable in lp.component_data_objects(pyo.Var):  # GLPK's wrong answer, without a gap
        variable.value = 0
    for row in lp.dual:
        lp.dual[row] = 0
    assert seqopt.certify(lp).gap == 0 and not seqopt.certify(lp).passed


@pytest.mark.parametrize("part", ["x", "y"])
@pytest.mark.parametrize("factor", [1.001, np.nan])
def test_a_wrong_answer_is_retried_or_raised(monkeypatch, part, factor):
    honest, lies = Highs.run, [1]

    def run(self, lp, request):
        answer, lies[0] = honest(self, lp, request), lies[0] - 1
        return replace(answer, **{part: getattr(answer, part) * factor}) if lies[0] >= 0 else answer

    monkeypatch.setattr(Highs, "run", run)
    lp = seqopt.build(shift(1), **FIVE, grid=40)
    assert "failed its certificate" in seqopt.solve(lp).notes[0]
    lies[0] = 99
    with pytest.raises(SolverError) as failure:
        seqopt.solve(lp)
    assert failure.value.status == "uncertified"
    assert seqopt.solve(lp, "auto").solver == "policy"


@pytest.fixture
def tidy(tmp_path, monkeypatch):
    """Checks that a failure leaves no temporary file and no child process."""

    def children():
        path = f"/proc/self/task/{os.getpid()}/children"
        if not os.path.exists(path):
            return set()
        with open(path) as file:
            return set(file.read().split())

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = children()
    yield
    assert list(tmp_path.iterdir()) == [] and children() <= before


def failure_of(*arguments, **settings):
    with pytest.raises(SolverError) as failure:
        seqopt.solve(*arguments, **settings)
    return failure.value.status, str(failure.value)


def test_a_missing_solver(monkeypatch, tmp_path, tidy):
    monkeypatch.setenv("PATH", str(tmp_path))
    status, message = failure_of(seqopt.build(shift(1), **FIVE, grid=20), "glpk")
    assert status == "unavailable" and "apt-get install glpk-utils" in message
    assert "cbc" not in seqopt.available_solvers()


def test_gurobis_size_limit(need, tidy):
    need("gurobi")
    from seqopt.solvers.gurobi import Gurobi

    if not Gurobi().limit():
        pytest.skip("this Gurobi licence has no size limit")
    status, message = failure_of(seqopt.build(shift(0.1), **FIVE, grid=667), "gurobi")
    assert status == "size_limit" and "666 points" in message


def test_a_time_limit(solver, tidy):
    grid, limit = {"gurobi": ((37, 18), 0.05), "policy": ((37, 18), 0.01)}.get(
        solver, ((61, 51), 1.5)
    )
    status, message = failure_of(
        seqopt.build(examples.ar1(), **FIVE, grid=grid), solver, time_limit=limit
    )
    assert status == "time_limit" and "Raise time_limit" in message


def test_an_unbounded_model(solver, tidy):
    lp = seqopt.build(seqopt.discretize(shift(1), horizon=3, grid=40), **FIVE)
    status, message = failure_of(lp, solver)
    assert status == "unbounded" and "Lengthen the horizon" in message


def test_an_infeasible_model(general, tidy):
    lp = seqopt.build(shift(1), **FIVE, grid=20)
    lp.absurd = pyo.Constraint(expr=lp.test.lam[0] + lp.test.lam[1] <= -1)
    assert failure_of(lp, general)[0] == "infeasible"


def test_a_general_solver_is_warned_of_a_large_lp():
    with pytest.warns(seqopt.SeqoptWarning, match="policy"), pytest.raises(SolverError):
        seqopt.design(examples.ar1(), **FIVE, grid=(80, 80), solver="highs", time_limit=0.5)


def test_policy_reports_progress():
    calls = []
    seqopt.solve(
        seqopt.build(shift(1), **FIVE), "policy", progress=lambda *call: calls.append(call)
    )
    assert ("Improving the policy", 2, None) in calls


def test_results_and_errors_can_be_sent_to_a_worker():
    best = pickle.loads(pickle.dumps(designed("markov")))
    assert best.solution.test.thresholds(0) == designed("markov").solution.test.thresholds(0)
    assert copy.deepcopy(SolverError("late", "time_limit")).status == "time_limit"


def test_compare_gives_a_row_for_every_outcome(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    table = seqopt.compare(
        {"=mine": shift(1)},
        grids=[40, 80],
        solvers=["highs", "cbc", "policy"],
        methods=[None, "dual"],
    )
    assert (
        table["status"]
        == ["optimal", "optimal", "unavailable", "unavailable", "optimal", "unsupported"] * 2
    )
    assert all(row["distance"] < 1e-8 for row in table if row["status"] == "optimal")
    assert min(table[0][key] for key in ("build_s", "handover_s", "solve_s")) > 0
    assert table.to_csv().splitlines()[1].startswith("'=mine,40,")
    assert seqopt.compare("ar1", solvers="highs", time_limit=0.2)["status"] == ["time_limit"]
