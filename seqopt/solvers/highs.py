"""HiGHS, through highspy."""

import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqopt.base.errors import UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request, Verdict, tighter_limit

_METHODS: dict[str | None, dict[str, Any]] = {
    None: {},
    "primal": {"solver": "simplex", "simplex_strategy": 4},
    "dual": {"solver": "simplex", "simplex_strategy": 1},
    "barrier": {"solver": "ipm", "run_crossover": "on"},
}
_VERDICTS: dict[str, Verdict] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "no_optimum",
    "kTimeLimit": "time_limit",
}
_SIMPLEX_COLUMNS = 1500  # on larger kernels it stalls, long before the interior-point method does


class Highs(Backend):
    name = "highs"
    install = "pip install highspy"

    def version(self) -> str | None:
        try:
            import highspy
        except ImportError:
            return None
        return str(highspy.Highs().version())

    def run(self, lp: Matrices, request: Request) -> Answer:
        import highspy

        solver = configured(_settings(lp, request))
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = lp.A.shape
        model.col_cost_, model.col_lower_, model.col_upper_ = -lp.cost, lp.lower, lp.upper
        model.row_lower_, model.row_upper_ = lp.row_lower, lp.row_upper
        A, matrix = lp.A.tocsc(), model.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
        if solver.passModel(model) == highspy.HighsStatus.kError:
            return Answer("failed", log="HiGHS refused the model's coefficients.")
        if request.time_limit:
            own = solver.getOptions().time_limit
            solver.setOptionValue("time_limit", tighter_limit(request, own))
        began = time.perf_counter()
        _run_interruptibly(solver)
        seconds, outcome = time.perf_counter() - began, solver.getModelStatus()
        found, info = solver.getSolution(), solver.getInfo()
        counts = info.simplex_iteration_count, info.ipm_iteration_count
        return Answer(
            _VERDICTS.get(outcome.name, "failed"),
            np.array(found.col_value),
            -np.array(found.row_dual),
            sum(max(count, 0) for count in counts),
            seconds,
            solver.modelStatusToString(outcome),
        )


def _settings(lp: Matrices, request: Request) -> dict[str, Any]:
    method = request.method or ("barrier" if lp.A.shape[1] > _SIMPLEX_COLUMNS else None)
    return {
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "small_matrix_value": 1e-12,
        # The LP comes scaled. Scaling it again leaves residuals at the certificate's tolerance.
        **({} if request.careful else {"simplex_scale_strategy": 0}),
        "presolve": "off" if request.careful else "choose",
        **_METHODS[method],
        **request.options,
    }


def configured(options: Mapping[str, Any]) -> Any:
    """A silent HiGHS with these options. Raises if it refuses one."""
    import highspy

    solver = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        try:
            refused = solver.setOptionValue(name, value) == highspy.HighsStatus.kError
        except TypeError:
            refused = True
        if refused:
            raise UnsupportedError(f"HiGHS refuses the option {name}={value!r}. See its manual.")
    return solver


def _run_interruptibly(solver: Any) -> None:
    """Solve in a thread, so that Ctrl-C reaches Python, which then tells HiGHS to stop."""
    stop, done = threading.Event(), threading.Event()

    def poll(event: Any) -> None:
        if stop.is_set():
            event.interrupt()

    def work() -> None:
        try:
            solver.run()
        finally:
            done.set()

    solver.cbSimplexInterrupt.subscribe(poll)
    solver.cbIpmInterrupt.subscribe(poll)
    threading.Thread(target=work, daemon=True).start()
    try:
        done.wait()
    finally:
        stop.set()
        done.wait()
