"""Any other LP solver that Pyomo knows, through its SolverFactory."""

import math
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager
from pyomo.opt import OptSolver
from pyomo.opt.solver import SystemCallSolver
from scipy import sparse

from seqopt.base.errors import SolverError, UnsupportedError
from seqopt.lp.block import linear_sum
from seqopt.lp.matrices import Matrices
from seqopt.solvers import cbc, highs
from seqopt.solvers.backend import Answer, Backend, Request, Verdict, tighter_limit

_VERDICTS: dict[str, Verdict] = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "no_optimum",
    "maxTimeLimit": "time_limit",
}
# Pyomo's older in-process plug-ins take `timelimit` and ignore it, so we set the solver's option.
_TIME_OPTIONS = {"gurobi": "TimeLimit", "cplex": "timelimit", "xpress": "timelimit"}
# How the free editions of CPLEX, Gurobi and Xpress refuse a large model.
_TOO_LARGE = re.compile(r"size.limit|too many rows and columns", re.IGNORECASE)
_RAISED = "It raised"  # begins the log of a plug-in that threw an exception
# Plug-ins redirect the process's output and share one stack of temporary files: two at once hang.
_ONE_AT_A_TIME = threading.RLock()
# Maximise x with x ≤ 1. A solver that fails on this one has been given a bad option.
_TRIVIAL = Matrices(
    np.ones(1), sparse.csr_array([[1.0]]), *np.array([[-np.inf], [1], [0], [np.inf]])
)


class Other(Backend):
    methods = ()  # each solver spells them its own way: use options

    def __init__(self, name: str) -> None:
        self.name = name
        self.install = f"install {name} as Pyomo's manual describes"

    @staticmethod
    def known(name: str) -> bool:
        return name in pyo.SolverFactory

    def version(self) -> str | None:
        try:
            with _ONE_AT_A_TIME, LoggingIntercept(module="pyomo"):
                solver = pyo.SolverFactory(self.name)
                if not solver.available(exception_flag=False):
                    return None
                return ".".join(map(str, solver.version() or ["unknown"]))
        except Exception:  # each plug-in has its own way to be absent
            return None

    def run(self, lp: Matrices, request: Request) -> Answer:
        # These two plug-ins pass over an unknown option in silence.
        if "highs" in self.name:
            highs.configured(request.options)
        elif "cbc" in self.name:
            cbc.check_names(request.options, request)
        with _turn(request):
            answer = self._solve(lp, request)
            if answer.status == "failed" and _TOO_LARGE.search(answer.log):
                raise SolverError(
                    f"This LP has {lp.A.shape[0]:,} rows, over the size limit of the licence of "
                    f'{self.name}. Use a smaller grid, solver="highs" or "policy", or a full '
                    "licence.",
                    "size_limit",
                    answer.log,
                )
            if answer.status == "failed" and request.options and self._refuses_options(request):
                raise UnsupportedError(
                    f"{self.name} refuses the options {dict(request.options)}: {answer.log}. "
                    "See its manual."
                )
        return answer

    def _refuses_options(self, request: Request) -> bool:
        """Plug-ins share no way to say so: see whether the options alone make them raise."""

        def raises(request: Request) -> bool:
            return self._solve(_TRIVIAL, request).log.startswith(_RAISED)

        return raises(request) and not raises(replace(request, options={}))

    def _solve(self, lp: Matrices, request: Request) -> Answer:
        sides, origins = lp.one_sided()
        empty = np.diff(sides.A.indptr) == 0  # plug-ins choke on a row without variables
        if (empty & ((sides.row_lower > 0) | (sides.row_upper < 0))).any():
            return Answer("infeasible", log="A row without variables cannot hold.")
        model, solver = _restated(sides), pyo.SolverFactory(self.name)
        settings = self._settings(solver, request)
        began, files = time.perf_counter(), TempfileManager.push()
        try:
            if isinstance(solver, OptSolver) and hasattr(solver, "set_instance"):
                solver.set_instance(model)  # the newer persistent plug-ins do this themselves
            results = solver.solve(model, load_solutions=False, **settings)
            condition = str(results.solver.termination_condition)
            verdict = _VERDICTS.get(condition, "failed")
            # Xpress's older plug-ins report a time limit as an error.
            spent = time.perf_counter() - began
            if verdict == "failed" and spent >= _limit_in(settings["options"]):
                verdict = "time_limit"
            if verdict != "optimal":
                return Answer(verdict, log=condition)
            model.solutions.load_from(results)
        except subprocess.TimeoutExpired:
            return Answer("time_limit")
        except Exception as error:  # plug-ins share no exception type
            return Answer("failed", log=f"{_RAISED} {type(error).__name__}: {error}")
        finally:
            # Ours is on the stack, under any that a failed plug-in left open.
            while TempfileManager.pop() is not files:
                pass
        x = np.array([variable.value or 0.0 for variable in model.x.values()])
        duals = [
            model.dual.get(model.rows[i], 0.0) if i in model.rows else 0.0 for i in model.numbers
        ]
        y = -np.bincount(origins, duals, lp.A.shape[0])
        return Answer(verdict, x, y, None, time.perf_counter() - began)

    def _settings(self, solver: Any, request: Request) -> dict[str, Any]:
        """The options and the time limit, in the form that reaches this plug-in's solver."""
        options = dict(request.options)
        if not request.time_limit:
            return {"options": options}
        family = next((name for name in _TIME_OPTIONS if name in self.name), None)
        newer = not isinstance(solver, OptSolver) and hasattr(solver, "config")
        # Pyomo kills a program that overruns, but Gurobi's file plug-in starts none.
        if newer or (isinstance(solver, SystemCallSolver) and family != "gurobi"):
            return {"options": options, "timelimit": math.ceil(request.remaining())}
        if family is None:
            raise UnsupportedError(
                f"time_limit cannot be passed on to {self.name}. Leave it out, and set the "
                "solver's own limit in options."
            )
        option = _TIME_OPTIONS[family]
        own = [options.pop(name) for name in list(options) if name.lower() == option.lower()]
        return {"options": options | {option: tighter_limit(request, *own)}}


def _limit_in(options: dict[str, Any]) -> float:
    """The seconds that the options allow Gurobi, CPLEX or Xpress."""
    limits = [float(value) for name, value in options.items() if name.lower() == "timelimit"]
    return min(limits, default=math.inf)


@contextmanager
def _turn(request: Request) -> Iterator[None]:
    """Wait, within the time limit, until no other thread is using a plug-in."""
    if not _ONE_AT_A_TIME.acquire(timeout=min(request.remaining(), threading.TIMEOUT_MAX)):
        raise request.timeout()
    try:
        yield
    finally:
        _ONE_AT_A_TIME.release()


def _restated(lp: Matrices) -> Any:
    """The scaled LP as a model of its own, so that the user's is untouched by a failure."""
    model = pyo.ConcreteModel()
    bounds = list(zip(lp.lower.tolist(), lp.upper.tolist(), strict=True))
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j])
    x = list(model.x.values())

    def row(_: Any, i: int) -> Any:
        part = slice(*lp.A.indptr[i : i + 2])
        if part.start == part.stop:
            return pyo.Constraint.Skip
        body = linear_sum(lp.A.data[part].tolist(), [x[j] for j in lp.A.indices[part]])
        return float(lp.row_lower[i]), body, float(lp.row_upper[i])

    model.numbers = pyo.RangeSet(0, lp.A.shape[0] - 1)
    model.rows = pyo.Constraint(model.numbers, rule=row)
    model.objective = pyo.Objective(expr=linear_sum((-lp.cost).tolist(), x))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model
