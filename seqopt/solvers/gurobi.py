"""Gurobi, through gurobipy."""

from typing import Any

import numpy as np

from seqopt.base.errors import SolverError, Status, UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import METHODS, Answer, Backend, Request, Verdict, tighter_limit

_VERDICTS: dict[int, Verdict] = {
    2: "optimal",
    3: "infeasible",
    4: "no_optimum",
    5: "unbounded",
    9: "time_limit",
}
_INTERRUPTED, _NO_LICENCE, _TOO_LARGE = 11, 10009, 10010
_FREE_SIZE = 2000  # the rows, and the columns, that the free licence allows


class Gurobi(Backend):
    name = "gurobi"
    install = "pip install gurobipy"

    def version(self) -> str | None:
        try:
            import gurobipy
        except ImportError:
            return None
        return ".".join(map(str, gurobipy.gurobi.version()))

    def limit(self) -> str:
        import gurobipy

        try:
            with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
                model.addMVar(_FREE_SIZE + 1)
                model.optimize()
        except gurobipy.GurobiError as error:
            return "2,000 rows (666 points)" if error.errno == _TOO_LARGE else "no valid licence"
        return ""

    def run(self, lp: Matrices, request: Request) -> Answer:
        import gurobipy

        try:
            with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
                self._configure(model, request)
                return _optimize(model, lp, request)
        except gurobipy.GurobiError as error:
            if error.errno == _TOO_LARGE:
                raise SolverError(
                    f"This LP has {lp.A.shape[0]:,} rows, over the size limit of Gurobi's free "
                    'licence: 2,000 rows, or 666 points. Use a smaller grid, solver="highs" or '
                    '"policy", or a full licence.',
                    "size_limit",
                ) from None
            status: Status = "unavailable" if error.errno == _NO_LICENCE else "failed"
            raise SolverError(f"Gurobi failed: {error}. Check its licence.", status) from error

    def _configure(self, model: Any, request: Request) -> None:
        import gurobipy

        settings: dict[str, Any] = {"FeasibilityTol": 1e-9, "OptimalityTol": 1e-9}
        settings["DualReductions"] = 0  # or it cannot tell infeasible from unbounded
        if request.method:
            settings["Method"] = METHODS.index(request.method)
        if request.careful:
            settings |= {"Presolve": 0, "NumericFocus": 3}
        for name, value in (settings | dict(request.options)).items():
            try:
                known = model.getParamInfo(name) is not None
                model.setParam(name, value)
            except (gurobipy.GurobiError, TypeError, ValueError):
                known = False
            if not known:
                raise UnsupportedError(
                    f"Gurobi refuses the option {name}={value!r}. See its manual."
                )


def _optimize(model: Any, lp: Matrices, request: Request) -> Answer:
    x = model.addMVar(len(lp.cost), lb=lp.lower, ub=lp.upper, obj=-lp.cost)
    above, below = (np.flatnonzero(np.isfinite(side)) for side in (lp.row_upper, lp.row_lower))
    rows = np.concatenate([above, below])
    senses = np.repeat(["<", ">"], [len(above), len(below)])
    sides = np.concatenate([lp.row_upper[above], lp.row_lower[below]])
    constraints = model.addMConstr(lp.A[rows], x, senses, sides)
    if request.time_limit:
        model.setParam("TimeLimit", tighter_limit(request, model.Params.TimeLimit))
    model.optimize()
    if model.Status == _INTERRUPTED:
        raise KeyboardInterrupt
    status = _VERDICTS.get(model.Status, "failed")
    if status != "optimal":
        return Answer(status, log=f"Gurobi status {model.Status}")
    y = -np.bincount(rows, constraints.Pi, lp.A.shape[0])
    return Answer(status, x.X, y, int(model.IterCount + model.BarIterCount), model.Runtime)
