"""The same LPs on several solvers, side by side."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from seqopt.base.budget import budget
from seqopt.base.checks import Progress, quiet, reporter
from seqopt.base.errors import SeqoptError
from seqopt.base.table import Table
from seqopt.designs.building import build
from seqopt.designs.kernels import kernel_for
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.user_grid import as_grid
from seqopt.solvers.registry import BACKENDS, checked_request
from seqopt.solvers.runner import solve, solve_kernel
from seqopt.studies.cases import labelled, several, usual_targets

_FIGURES = (
    "objective", "distance", "primal_residual", "dual_residual", "gap", "iterations",
    "build_s", "handover_s", "solve_s", "message",
)  # fmt: skip


def compare(
    models: Any,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    errors: Any = None,
    grids: Any = None,
    solvers: Any = None,
    methods: Any = None,
    under: Any = None,
    horizon: int | None = None,
    looks: Any = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Table:
    """Solve the same linear programs with several solvers. A failure is a row, not an error.

    Parameters
    ----------
    models : model, list of models, or mapping from labels to models
        A model is a `Hypotheses`, the name of one of `examples`, a `Kernel` or a Pyomo model. A
        Pyomo model is solved as it stands, whatever the targets, grids and looks.
    alpha, beta, errors : optional
        The error targets, as in `design`. Each is 0.05 by default.
    grids : list, optional
        The grids, each as in `discretize`. A pair of counts goes inside the list: `[(71, 71)]`.
    solvers : str or list of str, optional
        The solvers, as in `solve`. By default, all of seqopt's own, installed or not.
    methods : str or list of str, optional
        The algorithms, as in `solve`.
    under, horizon, looks : optional
        Whose run length counts, and when the test may stop, as in `design`.
    time_limit : float, optional
        The seconds allowed for each row, its discretisation included.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    Table
        One row for each model, grid, solver and method, with its `status`, `objective`, residuals
        and seconds. `distance` is relative to the objective with the smallest residuals.

    Examples
    --------
    >>> import seqopt
    >>> table = seqopt.compare("iid", solvers=["highs", "policy"])
    >>> [(row["solver"], round(row["objective"], 2)) for row in table]
    [('highs', 5.57), ('policy', 5.57)]
    """
    solvers = list(BACKENDS) if solvers is None else several("solvers", solvers)
    runs = list(itertools.product(solvers, several("methods", methods)))
    problems = list(itertools.product(labelled(models), several("grids", grids)))
    for (_, method), (_, grid) in itertools.product(runs, problems):
        checked_request(method, time_limit, None, quiet)
        as_grid(grid)
    rows: list[dict[str, Any]] = []
    looks, progress = list(looks) if isinstance(looks, Iterator) else looks, reporter(progress)
    settings = {"under": under, "horizon": horizon, "looks": looks}
    for (label, model), grid in problems:
        targets = usual_targets(model, alpha, beta, errors)
        head = {"model": label, "grid": "auto" if grid is None else str(grid), "points": None}
        failure = None
        group: list[dict[str, Any]] = []
        request = checked_request(None, time_limit, None, quiet)
        if not hasattr(model, "component"):
            try:
                with budget(math.inf, request.remaining):
                    model, head["points"] = _discretized(model, targets, settings | {"grid": grid})
            except SeqoptError as error:
                failure = _failure(error, request.began)
        discretising = time.perf_counter() - request.began
        for solver, method in runs:
            progress("Comparing", len(rows) + len(group), len(runs) * len(problems))
            row = head | {"solver": solver, "method": method, "status": None}
            outcome = failure or _run(model, targets, solver, method, time_limit, discretising)
            group.append(row | dict.fromkeys(_FIGURES) | outcome)
        rows += _with_distances(group)
    progress("Comparing", len(rows), len(rows))
    return Table(rows)


def _discretized(model: Any, targets: Any, settings: dict[str, Any]) -> tuple[Any, int]:
    """What is solved, and its number of points. A kernel is, so that each row times its build."""
    if len(targets) > 2:
        lp = build(model, errors=targets, **settings)
        return lp, len(lp.test.rho)
    kernel = kernel_for(model, *targets, **settings)
    return kernel, len(kernel)


def _run(
    model: Any, targets: Any, solver: str, method: Any, limit: Any, discretising: float
) -> dict[str, Any]:
    """One row's figures. The seconds spent `discretising` count towards the `limit`."""
    began = time.perf_counter()
    try:
        if isinstance(model, Kernel):
            request = checked_request(method, limit, None, quiet)
            solution = solve_kernel(
                model, targets, solver, replace(request, began=began - discretising)
            )
        else:
            solution = solve(model, solver, method=method, time_limit=limit)
    except SeqoptError as error:
        return _failure(error, began)
    return {
        "status": solution.status,
        "objective": solution.objective,
        **vars(solution.certificate),
        "iterations": solution.iterations,
        **{f"{step}_s": solution.timings.get(step) for step in ("build", "handover", "solve")},
        "message": " ".join(solution.notes),
    }


def _failure(error: SeqoptError, began: float) -> dict[str, Any]:
    status = getattr(error, "status", "failed")
    spent = time.perf_counter() - began if status == "time_limit" else None
    return {"status": status, "solve_s": spent, "message": str(error)}


def _with_distances(group: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if solved := [row for row in group if row["status"] == "optimal"]:
        best = min(solved, key=lambda r: max(r["primal_residual"], r["dual_residual"], r["gap"]))
        optimum = best["objective"]
        for row in solved:
            row["distance"] = abs(row["objective"] - optimum) / max(abs(optimum), 1)
    return group
