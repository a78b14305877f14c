"""One way to solve a model with any back end. No answer leaves here without its certificate."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array, Pair, Progress, quiet
from seqopt.base.errors import SolverError, warn
from seqopt.base.threads import one_thread
from seqopt.discretization.kernel import Kernel
from seqopt.lp.block import SequentialTestBlock, model_around
from seqopt.lp.contract import BlockView, find_blocks
from seqopt.lp.matrices import Matrices
from seqopt.lp.posed import Posed
from seqopt.lp.program import Program, compile_model
from seqopt.lp.scaling import block_weight, column_sizes, objective_size, step_worths
from seqopt.solvers.backend import Answer, Backend, Request, Verdict, unbounded
from seqopt.solvers.certificate import TOLERANCE, Certificate, check_posed, check_program
from seqopt.solvers.policy import beyond_policy, run_policy, solve_by_policies
from seqopt.solvers.registry import Policy, backend_for, checked_request
from seqopt.solvers.solution import BlockSolution, Solution, block_solution

log = logging.getLogger(__name__)

# (power of the scaling, factor on the objective, safer settings), in the order tried.
_ATTEMPTS = (
    (0.5, 1.0, False),
    (0.5, 100.0, True),
    (0.75, 1.0, True),
    (0.25, 1e4, True),
    (1.0, 1.0, False),
)
_INFEASIBLE = (
    "The LP is infeasible. A block alone never is, so check the constraints, bounds and fixed "
    "values that were added to it."
)
# Points and nonzeros: up to which "auto" takes a general solver, and past which one is slow.
_SMALL, _LARGE = (800, 250_000), (3000, 1_000_000)


@one_thread()
def solve(
    lp: Any,
    solver: str = "highs",
    *,
    method: str | None = None,
    time_limit: float | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress = quiet,
) -> Solution:
    """Solve a linear program, check the answer, and load its values and duals into the model.

    Parameters
    ----------
    lp : Pyomo model
        The linear program, such as one from `build`. Duals are loaded if it has a `dual` suffix.
    solver : str, default "highs"
        One of `available_solvers()`, or another LP solver that Pyomo knows. "policy" is seqopt's
        own, for one large block. "auto" takes "highs", or "policy" where that fits and the model
        is large or "highs" fails.
    method : {"primal", "dual", "barrier"}, optional
        The solver's algorithm. Not every solver has each.
    time_limit : float, optional
        The seconds of wall time allowed, retries included.
    options : mapping, optional
        The solver's own settings, which go to it as they are.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    Solution

    Raises
    ------
    SolverError
        If there is no optimum that passes the check. Its `status` says why.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> solution = seqopt.solve(lp, "highs", method="dual")
    >>> round(solution.objective, 2), solution.certificate.passed
    (5.57, True)
    """
    request = checked_request(method, time_limit, options, progress)
    with budget(math.inf, request.remaining):
        return _solve_model(lp, solver, request)


@one_thread()
def solve_kernel(
    kernel: Kernel, targets: Pair, solver: str, request: Request, regularize: float = 0.0
) -> Solution:
    """Solve a kernel's LP, building a Pyomo model only if the back end needs one.

    Its test draws no lots, as a design's does only on request.
    """
    posed = Posed.of(kernel, kernel.regularized(regularize, targets), np.array(targets))

    def block() -> SequentialTestBlock:
        alpha, beta = targets
        return SequentialTestBlock(
            kernel, alpha=alpha, beta=beta, regularize=regularize, progress=request.progress
        )

    solution = solve_posed(posed, block, solver, request)
    return replace(solution, blocks={"test": replace(solution.main, may_draw=False)})


def solve_posed(posed: Posed, block: Callable[[], Any], solver: str, request: Request) -> Solution:
    """Solve a problem with one way on. Its `block` is made only if the back end needs one."""
    chosen, size = solver, (len(posed.problem), posed.problem.moves[0].nonzeros)
    if solver == "auto":
        general = request.method or request.options or _small(*size)
        chosen = "highs" if general or posed.problem.candidates else "policy"
    backend, version = backend_for(chosen, request)
    log.info("Solving the LP of %d points and %d nonzeros with %s", *size, backend.name)
    with budget(math.inf, request.remaining):
        if isinstance(backend, Policy):
            solution, built = _solve_directly(posed, version, request), 0.0
        else:
            _warn_of_size(backend, *size)
            began, model = time.perf_counter(), model_around(block())
            built = time.perf_counter() - began
            solution = _solve_model(model, solver, request, warned=True)
    return replace(solution, timings={"build": built} | solution.timings)


def _small(points: int, nonzeros: int) -> bool:
    return points <= _SMALL[0] and nonzeros <= _SMALL[1]


def _warn_of_size(backend: Backend, points: int, nonzeros: int) -> None:
    if points > _LARGE[0] and nonzeros > _LARGE[1]:
        warn(
            f"This LP has {nonzeros:,} nonzeros, and {backend.name} may need minutes to hours for "
            'it. solver="policy" takes seconds; or set a time_limit.'
        )


def _solve_model(model: Any, solver: str, request: Request, warned: bool = False) -> Solution:
    began = time.perf_counter()
    backend, version = backend_for("highs" if solver == "auto" else solver, request)
    program = compile_model(model, request.progress)
    views = find_blocks(program)
    # The points and the nonzeros of H, were this the paper's LP.
    size = len(program.variables) - 2, program.lp.A.nnz - 5 * len(program.variables)
    may_switch = solver == "auto" and not (
        request.method or request.options or beyond_policy(program, views)
    )
    if may_switch and not _small(*size):
        backend, version = backend_for("policy", request)
    if not warned and not isinstance(backend, Policy):
        _warn_of_size(backend, *size)
    notes: list[str] = []
    try:
        answer, certificate, checking = _certified(backend, program, views, request, notes)
    except SolverError as error:
        if not may_switch or isinstance(backend, Policy) or error.status == "time_limit":
            raise
        notes.append(f"{backend.name} ended as {error.status}, so policy took over.")
        log.info(notes[-1])
        backend, version = backend_for("policy", request)
        answer, certificate, checking = _certified(backend, program, views, request, notes)
    if answer.method:
        notes.append(f"{backend.name} ran the {answer.method} method, not the {request.method}.")
    x, y = np.asarray(answer.x), np.asarray(answer.y)
    solved = time.perf_counter()
    _load(program, x, y)
    blocks = _read_blocks(program, views, x, y)
    timings = {
        "handover": solved - began - answer.seconds - checking,
        "solve": answer.seconds,
        "check": checking + time.perf_counter() - solved,
    }
    objective = float(program.sense * (program.lp.cost @ x + program.constant))
    return Solution(
        objective,
        backend.name,
        version,
        answer.method or request.method,
        answer.iterations,
        timings,
        certificate,
        blocks,
        notes,
    )


def _certified(
    backend: Backend, program: Program, views: list[BlockView], request: Request, notes: list[str]
) -> tuple[Answer, Certificate, float]:
    """The first answer that passes, with all attempts' solver time, and the time for checks."""
    seconds, checking = 0.0, 0.0
    outcomes: list[Verdict] = []
    for attempt in _ATTEMPTS[: 1 if isinstance(backend, Policy) else None]:
        answer = _attempted(backend, program, views, request, *attempt)
        seconds += answer.seconds
        if answer.status == "time_limit":
            raise request.timeout(answer.log)
        status, outcome = answer.status, f"ended as {answer.status} {answer.log.strip()[-120:]}"
        if status == "optimal":
            began = time.perf_counter()
            certificate = check_program(program, views, np.asarray(answer.x), np.asarray(answer.y))
            checking += time.perf_counter() - began
            if certificate.passed:
                return replace(answer, seconds=seconds), certificate, checking
            status, outcome = "uncertified", f"failed its certificate ({certificate})"
        notes.append(f"Attempt {len(outcomes) + 1} with {backend.name} {outcome.strip()}.")
        log.info(notes[-1])
        # Bad scaling can feign these too, so a general solver must say it twice.
        sure = status in outcomes or isinstance(backend, Policy)
        if sure and (status == "infeasible" or status == "unbounded"):
            causes = {"infeasible": _INFEASIBLE, "unbounded": unbounded([v.posed for v in views])}
            raise SolverError(causes[status], status, answer.log)
        outcomes.append(status)
    raise SolverError(
        f"{backend.name} gave no answer within the certificate's tolerance of {TOLERANCE:g}. "
        f"{notes[-1]} Try another solver or method, fewer options, or a narrower grid.",
        "uncertified" if "uncertified" in outcomes else "failed",
        answer.log,
    )


def _attempted(
    backend: Backend,
    program: Program,
    views: list[BlockView],
    request: Request,
    power: float,
    gain: float,
    careful: bool,
) -> Answer:
    """One of the `_ATTEMPTS` on the scaled LP, with its answer in the model's own units."""
    request.remaining()
    if isinstance(backend, Policy):
        return run_policy(program, views, request)
    request.progress(f"Solving with {backend.name}", 0, None)
    lp, sizes = program.lp, column_sizes(program, views, power)
    scaled, factors = lp.without_huge_bounds().scaled(sizes, gain / objective_size(program, views))
    answer = backend.run(scaled, request := replace(request, careful=careful))
    if answer.status in ("unbounded", "no_optimum"):
        return replace(answer, status=_why_no_optimum(backend, scaled, request))
    if answer.status != "optimal":
        return answer
    x, y = np.asarray(answer.x), np.asarray(answer.y)
    if y.shape + x.shape != lp.A.shape:
        return replace(answer, status="failed")
    return replace(answer, x=x * sizes, y=y * factors)


def _why_no_optimum(backend: Backend, lp: Matrices, request: Request) -> Verdict:
    """An LP whose dual is infeasible is unbounded if it has a feasible point, else infeasible."""
    activity = lp.A @ np.clip(0, lp.lower, lp.upper)
    if ((lp.row_lower <= activity) & (activity <= lp.row_upper)).all():
        return "unbounded"
    verdict = backend.run(replace(lp, cost=np.zeros_like(lp.cost)), request).status
    if verdict == "optimal":
        return "unbounded"
    return "infeasible" if verdict in ("unbounded", "no_optimum") else verdict


def _solve_directly(posed: Posed, version: str, request: Request) -> Solution:
    began = time.perf_counter()
    found = solve_by_policies(posed, request)
    lam, rounds = found.multipliers, found.rounds
    solved = time.perf_counter()
    certificate = check_posed(posed, lam, found.rho, found.visits)
    if not certificate.passed:
        raise SolverError(
            f"policy's answer failed its certificate ({certificate}). Try another solver or grid.",
            "uncertified",
        )
    block = block_solution(posed, lam, found.rho, found.visits, tight=True)
    objective = posed.value(lam, found.rho)
    timings = {"handover": 0.0, "solve": solved - began, "check": time.perf_counter() - solved}
    return Solution(
        objective, "policy", version, None, rounds, timings, certificate, {"test": block}
    )


def _load(program: Program, x: Array, y: Array) -> None:
    for variable, value in zip(program.variables, x.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
    suffix = program.model.component("dual")
    if isinstance(suffix, pyo.Suffix):
        suffix.clear_all_values()
        for row, value in zip(program.constraints, (program.sense * y).tolist(), strict=True):
            suffix[row] = value


def _read_blocks(
    program: Program, views: list[BlockView], x: Array, y: Array
) -> dict[str, BlockSolution]:
    largest = max([objective_size(program, views), *step_worths(program, views)])
    noise = tuning.LEAST_BLOCK_WEIGHT * largest
    return {view.name: _read(program, view, x, y, noise) for view in views}


def _read(program: Program, view: BlockView, x: Array, y: Array, noise: float) -> BlockSolution:
    """A block whose step adds less than `noise` to the objective plays no part in it."""
    visits, start = y[view.rows] * view.factors, view.posed.problem.start
    # The duals scale with the block's weight in the objective, which a constraint may carry.
    weight = block_weight(program.lp.cost, view)
    if weight <= 0:
        others = y.copy()
        others[view.rows[view.rows >= 0]] = 0
        weight = block_weight(program.lp.cost - program.lp.A.T @ others, view)
    counts, posed = weight * view.posed.problem.unit_cost > noise, view.posed
    if not counts and start.any():
        warning = (
            f"The optimum does not depend on {view.name}.value, so this block's figures mean "
            "nothing. Add its value to the objective."
        )
        posed = replace(posed, warnings=[*posed.warnings, warning])
    prices = x[np.append(view.lam, view.weight)]
    return block_solution(posed, prices, x[view.rho], visits / weight if counts else visits)
