"""Each solver's odd corners, and the plug-ins that Pyomo knows."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import pyomo.environ as pyo
import pytest
from pyomo.opt import OptSolver, SolverResults, TerminationCondition
from pytest import approx
from scipy.stats import norm
from support import FIVE, shift

import seqopt
from seqopt import Hypotheses, SolverError, examples
from seqopt.lp.memory import collection_paused
from seqopt.solvers import cbc


def small():
    return seqopt.build(shift(1), **FIVE, grid=60)


def unbounded():
    return seqopt.build(seqopt.discretize(shift(1), horizon=3, grid=40), **FIVE)


def failure_of(*arguments, **settings):
    with pytest.raises(SolverError) as failure:
        seqopt.solve(*arguments, **settings)
    return failure.value


@pytest.fixture
def plug_in():
    """Registers a solver like Pyomo's older plug-ins, and gives the list of its calls."""
    names = []

    def register(name, behave):
        class Fake(OptSolver):
            calls: ClassVar = []

            def __init__(self, **settings):
                super().__init__(type=name)

            def available(self, exception_flag=True):
                return True

            def version(self):
                return 1, 0

            def solve(self, model, **settings):
                self.calls.append(settings)
                return behave(model, settings["options"])

        names.append(name)
        pyo.SolverFactory.register(name)(Fake)
        return Fake.calls

    yield register
    for name in names:
        pyo.SolverFactory.unregister(name)


def honest(model, options):
    return pyo.SolverFactory("appsi_highs").solve(model, load_solutions=False)


@pytest.mark.parametrize("name", ["fake_cplex_direct", "fake_xpress_direct"])
def test_a_time_limit_reaches_a_plug_in_that_ignores_pyomos(name, plug_in):
    calls = plug_in(name, honest)
    seqopt.solve(small(), name, time_limit=600)
    assert 0 < calls[0]["options"]["timelimit"] <= 600
    seqopt.solve(small(), name, time_limit=600, options={"TIMELIMIT": 7})
    assert calls[-1]["options"] == {"timelimit": 7}


def test_a_plug_in_that_calls_its_time_limit_an_error(plug_in):
    def give_up(model, options):
        results = SolverResults()
        results.solver.termination_condition = TerminationCondition.error
        return results

    plug_in("fake_xpress", give_up)
    assert failure_of(small(), "fake_xpress", options={"timelimit": 0}).status == "time_limit"
    assert failure_of(small(), "fake_xpress", options={"timelimit": 1e6}).status == "failed"


def test_a_time_limit_that_cannot_be_passed_on_is_refused(plug_in):
    plug_in("stranger", honest)
    failure = failure_of(small(), "stranger", time_limit=600)
    assert failure.status == "unsupported" and "time_limit cannot be passed on to stranger" in str(
        failure
    )


@pytest.mark.parametrize(
    "message",
    [
        "CPLEX Error  1016: Community Edition. Problem size limits exceeded.",
        "?120 Error: Problem has too many rows and columns. The maximum is 5000",
        "Model too large for size-limited license",
    ],
)
def test_a_plug_ins_size_limit_is_not_retried(message, plug_in):
    def refuse(model, options):
        raise RuntimeError(message)

    calls = plug_in("limited", refuse)
    assert failure_of(small(), "limited").status == "size_limit" and len(calls) == 1


def test_a_plug_in_that_raises_for_an_option(plug_in):
    plug_in("strict", lambda model, options: honest(model, **options, options={}))
    failure = failure_of(small(), "strict", options={"nonsense": 1})
    assert failure.status == "unsupported" and "nonsense" in str(failure)


def without_optimum(kind):
    """An unbounded LP, alone or with a row that excludes zero or everything."""
    lp = unbounded()
    lp.y = pyo.Var(bounds=(0, 2))
    if kind != "plain":
        lp.extra = pyo.Constraint(expr=lp.y >= (3 if kind == "infeasible" else 1))
    return lp, "infeasible" if kind == "infeasible" else "unbounded"


@pytest.mark.parametrize("kind", ["plain", "zero_is_infeasible", "infeasible"])
class TestNoOptimum:
    def test_on_a_plug_in_that_cannot_tell_why(self, kind, plug_in):
        def vague(model, options):
            results = honest(model, options)
            if results.solver.termination_condition != TerminationCondition.optimal:
                results = SolverResults()
                results.solver.termination_condition = TerminationCondition.infeasibleOrUnbounded
            return results

        plug_in("vague", vague)
        lp, status = without_optimum(kind)
        assert failure_of(lp, "vague").status == status

    @pytest.mark.parametrize("method", ["primal", "dual", "barrier"])
    def test_with_each_method(self, kind, general, method):
        lp, status = without_optimum(kind)
        expected = "unsupported" if (general, method) == ("glpk", "barrier") else status
        assert failure_of(lp, general, method=method).status == expected


def test_a_persistent_plug_in(need):
    need("gurobi")
    found = seqopt.solve(small(), "gurobi_persistent", time_limit=600)
    assert found.objective == approx(seqopt.solve(small(), "policy").objective, rel=1e-7)


def test_plug_ins_on_threads():
    cases = {"targets": [0.1, 0.05, 0.02, 0.01], "solvers": ["appsi_highs", "highs"]}
    with ThreadPoolExecutor(4) as threads:
        table = seqopt.sweep("iid", **cases, executor=threads)
    assert table["status"] == ["optimal"] * 8
    assert table["run_length"][::2] == approx(table["run_length"][1::2], rel=1e-6)


def test_pauses_of_the_collector_may_end_out_of_order():
    first, second = collection_paused(), collection_paused()
    first.__enter__(), second.__enter__()
    assert not gc.isenabled()
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert gc.isenabled()


def test_cbc_runs_the_dual_simplex_or_says_what_ran(need, monkeypatch):
    need("cbc")
    logs, execute = [], cbc.execute

    def recorded(*arguments):
        logs.append(execute(*arguments))
        return logs[-1]

    monkeypatch.setattr(cbc, "execute", recorded)
    assert seqopt.solve(small(), "cbc", method="dual").method == "dual"
    assert logs[-1][0].count("Primal inf") > 2  # the primal simplex starts feasible and stays so
    found = seqopt.solve(small(), "cbc", method="dual", options={"presolve": "on"})
    assert found.method == "primal" and "ran the primal method" in found.notes[-1]


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("highs", "time_limit"),
        ("appsi_highs", "time_limit"),
        ("cbc", "sec"),
        ("gurobi", "TimeLimit"),
    ],
)
@pytest.mark.parametrize("ours", [None, 600])
def test_a_solvers_own_time_limit(name, option, ours, need):
    need(name.removeprefix("appsi_"))
    lp = seqopt.build(examples.ar1(), **FIVE, grid=(37, 17))
    failure = failure_of(lp, name, time_limit=ours, options={option: 1e-6})
    assert failure.status == "time_limit" and option in str(failure) and "None" not in str(failure)


@pytest.mark.parametrize("value", [False, True, 1])
@pytest.mark.parametrize("name", ["highs", "glpk", "cbc", "gurobi", "appsi_highs"])
def test_an_unknown_option_is_an_error_whatever_its_value(name, value, need):
    need(name.removeprefix("appsi_"))
    failure = failure_of(small(), name, options={"nonsense": value})
    assert failure.status == "unsupported" and "nonsense" in str(failure)


@pytest.mark.parametrize(("name", "option"), [("glpk", "noscale"), ("cbc", "presolve")])
def test_false_turns_a_known_option_off(name, option, need):
    need(name)
    found = seqopt.solve(small(), name, options={option: False})
    assert found.objective == approx(seqopt.solve(small(), "policy").objective, rel=1e-7)


@pytest.mark.parametrize(
    "duplicate", [lambda lp: pickle.loads(pickle.dumps(lp)), copy.deepcopy, lambda lp: lp.clone()]
)
def test_a_built_model_can_be_copied_before_and_after_solving(duplicate):
    lp = seqopt.build(examples.markov(), **FIVE, grid=30, progress=lambda *call: None)
    early, original = duplicate(lp), seqopt.solve(lp)
    assert seqopt.certify(duplicate(lp)).passed
    assert seqopt.solve(early).test.thresholds(1) == approx(original.test.thresholds(1))
    early.test.alpha = 0.01
    assert seqopt.solve(early).objective > original.objective == seqopt.solve(lp).objective


@pytest.mark.parametrize("target", [0.1, 0.05, 0.01, 1e-3])
@pytest.mark.parametrize(
    "model",
    [examples.iid(), shift(0.5), Hypotheses(norm(1100, 130), norm(850, 130))],
)
def test_the_first_attempt_passes_with_room_to_spare(model, target):
    found = seqopt.solve(seqopt.build(model, alpha=target, beta=target))
    assert found.notes == [] and found.certificate.worst < 1e-9
