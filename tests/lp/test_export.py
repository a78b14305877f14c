"""Exported files, handed to each solver directly."""

import itertools
import re
import string
import subprocess
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import FIVE, shift
from test_blocks import KERNEL, by_hand, fresh

import seqopt
from seqopt import examples


def optimum(solver, path):
    if solver == "highs":
        import highspy

        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return "infeasible"
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getInfo().objective_function_value
    if solver == "gurobi":
        import gurobipy

        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
            model.Params.DualReductions = 0
            model.optimize()
            return "infeasible" if model.Status == gurobipy.GRB.INFEASIBLE else model.ObjVal
    answer = path.with_suffix(".txt")
    answer.unlink(missing_ok=True)
    if solver == "glpk":
        arguments = ["glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", answer]
        pattern = r"OPTIMAL\s+Objective: +\S+ = (\S+)"
    else:
        arguments, pattern = (
            ["cbc", path, "solve", "solution", answer],
            r"Optimal - objective value (\S+)",
        )
    log = subprocess.run(arguments, check=True, capture_output=True, timeout=120).stdout
    if b"NO PRIMAL FEASIBLE" in log or answer.read_text().startswith("Infeasible"):
        return "infeasible"
    return float(re.search(pattern, answer.read_text())[1])


def decorated():
    """Every kind of row and bound, under names that no format would take."""
    lp = fresh()
    names = ["a b", "a-b", "x\nend", "é" * 300, "é" * 301]
    lp.free = pyo.Var(names, bounds=(-2, 3))
    lp.e1 = pyo.Var()
    lp.inf = pyo.Var(bounds=(None, -1))
    lp.st = pyo.Constraint(expr=pyo.inequality(1, lp.test.lam[1] - lp.test.lam[0], 4))
    lp.bounds = pyo.Constraint(expr=pyo.inequality(-7, lp.e1, 9))
    lp.end = pyo.Constraint(expr=lp.free["a b"] == lp.free["a-b"] + 1)
    lp.low = pyo.Constraint(expr=lp.free["x\nend"] >= -1)
    lp.objective.expr = lp.test.value - sum(lp.free.values()) - lp.e1 + lp.inf
    return lp


MODELS = {
    "iid": lambda: seqopt.build(shift(1), **FIVE),
    "markov": lambda: seqopt.build(examples.markov(), alpha=0.1, beta=0.01, under="h1"),
    "tight": lambda: seqopt.build(shift(1), alpha=1e-6, beta=1e-6),
    "ar1": lambda: seqopt.build(examples.ar1(), **FIVE, grid=(25, 11)),
    "horizon": lambda: seqopt.build(shift(1), **FIVE, horizon=13, grid=np.linspace(-5, 5, 31)),
    "by_hand": lambda: by_hand(KERNEL),
    "decorated": decorated,
}


def exported(lp, factory):
    """The model's file in each format, by suffix. Every solver reads these same files."""
    folder = factory.mktemp("a folder")
    paths = {suffix: folder / f"my model{suffix}" for suffix in (".lp", ".mps")}
    for path in paths.values():
        seqopt.export(lp, path)
    return paths


@pytest.fixture(scope="module", params=MODELS)
def model(request, tmp_path_factory):
    """A model's name, its files and its optimum."""
    lp = MODELS[request.param]()
    return request.param, exported(lp, tmp_path_factory), seqopt.solve(lp).objective


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_one_file_serves_all_solvers(model, suffix, general):
    name, paths, objective = model
    path = paths[suffix]
    sign = -1 if "MINUS" in path.read_text()[:300] else 1
    assert (sign == -1) == (suffix == ".mps" and name != "by_hand")
    # Each solver runs at its default tolerances here.
    assert sign * optimum(general, path) == approx(objective, rel=1e-5)


def test_a_name_leads_to_its_grid_point(tmp_path):
    lp = seqopt.build(examples.markov(), **FIVE, grid=20)
    seqopt.export(lp, tmp_path / "m.lp")
    llr, state = re.search(
        r"test_rho\(27\) llr=(\S+) state=(\S+)", (tmp_path / "m.lp").read_text()
    ).groups()
    point = lp.test.kernel.points()[27]
    assert (float(llr), float(state)) == approx((point["llr"], 1))


def test_an_interrupted_export_keeps_the_old_file(tmp_path):
    def interrupt(task, done, total):
        if task == "Writing":
            raise KeyboardInterrupt

    path = tmp_path / "m.mps"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        seqopt.export(fresh(), path, progress=interrupt)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def with_row(lower, factor, upper):
    lp = fresh()
    lp.extra = pyo.Constraint(expr=(lower, factor * lp.test.lam[1], upper))
    return lp


def with_bounds(lower, upper):
    lp = fresh()
    lp.test.lam[1].bounds = lower, upper
    return lp


# Each holds lam[1] at a bound. Left free, it is 39.
HELD = {
    "row_to_1e20": (lambda: with_row(60, 1, 1e20), 60),
    "row_to_1e18": (lambda: with_row(60, 1, 1e18), 60),
    "row_to_the_largest_float": (lambda: with_row(60, 1, 1.7e308), 60),
    "row_from_minus_1e30": (lambda: with_row(-1e30, 1, 20), 20),
    "row_that_cancels": (lambda: with_row(60.3, 1, 1e15), 60.3),
    "row_with_a_factor": (lambda: with_row(120, 2, 1e20), 60),
    "huge_bound_within_reach": (lambda: with_row(None, 1e19, 2e20), 20),
    "variable_to_1e20": (lambda: with_bounds(60, 1e20), 60),
    "variable_to_1e12": (lambda: with_bounds(60, 1e12), 60),
    "variable_from_minus_1e300": (lambda: with_bounds(-1e300, 20), 20),
}


@cache
def optimum_at(lam1):
    lp = fresh()
    lp.test.lam[1].fix(lam1)
    return seqopt.solve(lp, "policy").objective


@pytest.fixture(scope="module", params=HELD)
def held(request, tmp_path_factory):
    """What makes a model, its files and its optimum."""
    make, lam1 = HELD[request.param]
    return make, exported(make(), tmp_path_factory), optimum_at(lam1)


def test_a_far_bound_does_not_disturb_a_near_one(held, general):
    make, paths, truth = held
    for suffix, sign in (".lp", 1), (".mps", -1):
        assert sign * optimum(general, paths[suffix]) == approx(truth, rel=1e-5)
    assert seqopt.solve(make(), general).objective == approx(truth, rel=1e-7)


def test_crossed_bounds_stay_infeasible(general, tmp_path):
    lp = fresh()
    lp.least = pyo.Param(initialize=60, mutable=True)
    lp.crossed = pyo.Constraint(expr=(lp.least, lp.test.lam[1], 50))
    for path in tmp_path / "m.lp", tmp_path / "m.mps":
        seqopt.export(lp, path)
        assert optimum(general, path) == "infeasible"
    with pytest.raises(seqopt.SolverError) as failure:
        seqopt.solve(lp, general)
    assert failure.value.status == "infeasible"


def test_a_bound_that_no_file_can_hold_is_refused(tmp_path):
    with pytest.raises(seqopt.InputError, match=r"extra must be 1e\+20 or more"):
        seqopt.export(with_row(1e25, 1, None), tmp_path / "m.mps")


KEYWORDS = """csection qsection QMATRIX qcmatrix quadobj endata indicators sets objname objsense
delayedrows modelcuts usercuts lazycons gencons subject such st free bounds general integers binary
semi sos end infinity inflow nano rhs ranges name rows columns marker max minimum gene boun"""


def named(names, as_rows):
    """Minimise the sum of variables, of which the kth is at least k."""
    lp, variables = pyo.ConcreteModel(), []
    for k, name in enumerate(names, 1):
        variables.append(pyo.Var(bounds=(-1, 1e4)))
        lp.add_component(f"v{k}" if as_rows else name, variables[-1])
        lp.add_component(name if as_rows else f"r{k}", pyo.Constraint(expr=variables[-1] >= k))
    lp.total = pyo.Objective(expr=sum(variables))
    return lp


@pytest.mark.parametrize("as_rows", [False, True])
def test_no_name_is_taken_for_a_keyword(as_rows, general, tmp_path):
    pairs = map("".join, itertools.product(string.ascii_lowercase, repeat=2))
    names = {*string.ascii_letters, *pairs, *KEYWORDS.split()} - {"name"} | {"Name"}
    for path in tmp_path / "m.lp", tmp_path / "m.mps":
        seqopt.export(named(sorted(names), as_rows), path)
        assert optimum(general, path) == len(names) * (len(names) + 1) / 2
        # CPLEX reads these beginnings as an exponent.
        assert not re.search(r"\s[eE][eE\d]", path.read_text())
