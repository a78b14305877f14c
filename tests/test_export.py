"""Exported files, handed to each solver directly."""

import re
import subprocess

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
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getInfo().objective_function_value
    if solver == "gurobi":
        import gurobipy

        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
            model.optimize()
            return model.ObjVal
    answer = path.with_suffix(".txt")
    if solver == "glpk":
        arguments = ["glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", answer]
        pattern = r"OPTIMAL\s+Objective: +\S+ = (\S+)"
    else:
        arguments, pattern = (
            ["cbc", path, "solve", "solution", answer],
            r"Optimal - objective value (\S+)",
        )
    subprocess.run(arguments, check=True, capture_output=True, timeout=120)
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
    "horizon": lambda: seqopt.build(shift(1), **FIVE, horizon=13, grid=31),
    "by_hand": lambda: by_hand(KERNEL),
    "decorated": decorated,
}


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("name", MODELS)
def test_one_file_serves_all_solvers(name, suffix, general, tmp_path):
    lp, path = MODELS[name](), tmp_path / "a folder" / f"my model{suffix}"
    path.parent.mkdir()
    seqopt.export(lp, path)
    sign = -1 if "MINUS" in path.read_text()[:300] else 1
    assert (sign == -1) == (suffix == ".mps" and name != "by_hand")
    # Each solver runs at its default tolerances here.
    assert sign * optimum(general, path) == approx(seqopt.solve(lp).objective, rel=1e-5)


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
