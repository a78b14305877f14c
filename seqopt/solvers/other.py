"""Any other LP solver that Pyomo knows, through its SolverFactory."""

import math
import subprocess
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tempfiles import TempfileManager

from seqopt.base.errors import Status
from seqopt.lp.block import linear_sum
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request

_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
}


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
            with LoggingIntercept(module="pyomo"):
                solver = pyo.SolverFactory(self.name)
                if not solver.available(exception_flag=False):
                    return None
                return ".".join(map(str, solver.version() or ["unknown"]))
        except Exception:  # each plug-in has its own way to be absent
            return None

    def run(self, lp: Matrices, request: Request) -> Answer:
        model, solver = _restated(lp), pyo.SolverFactory(self.name)
        settings: dict[str, Any] = {"load_solutions": False, "options": dict(request.options)}
        if request.time_limit and self.name.startswith("gurobi"):  # ignores timelimit
            settings["options"]["TimeLimit"] = request.remaining()
        elif request.time_limit:
            settings["timelimit"] = math.ceil(request.remaining())
        began, depth = time.perf_counter(), len(TempfileManager._context_stack)
        try:
            results = solver.solve(model, **settings)
            condition = str(results.solver.termination_condition)
            status = _STATUSES.get(condition, "failed")
            if status != "optimal":
                return Answer(status, log=condition)
            model.solutions.load_from(results)
        except subprocess.TimeoutExpired:
            return Answer("time_limit")
        except Exception as error:  # plug-ins share no exception type
            return Answer("failed", log=f"{type(error).__name__}: {error}")
        finally:
            for _ in TempfileManager._context_stack[depth:]:  # left open by a failed plug-in
                TempfileManager.pop()
        x = np.array([variable.value or 0.0 for variable in model.x.values()])
        duals = [
            model.dual.get(model.rows[i], 0.0) if i in model.rows else 0.0 for i in model.numbers
        ]
        return Answer(status, x, -np.array(duals), None, time.perf_counter() - began)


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
