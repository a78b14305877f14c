"""CBC, through its program cbc."""

import re
import shutil
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from seqopt.base.errors import UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request, Verdict, execute, flags, scratch

_METHODS = {"primal": "-primalSimplex", "dual": "-dualSimplex", "barrier": "-barrier"}
_VERDICTS: dict[str, Verdict] = {
    "Optimal": "optimal",
    "Infeasible": "infeasible",
    "Unbounded": "unbounded",
    "Stopped on time": "time_limit",
}
_REFUSAL = re.compile(r".*(No match for|Short match|illegal for|valid range|ptions for).*")
# CBC's dual simplex hands over to the primal if the start is feasible, as x = 0 is, or nearly so.
# An infeasibility of 1e3 does not prevent that; this one does.
_FAR_FROM_FEASIBLE = 1e9


class Cbc(Backend):
    name = "cbc"
    install = "apt-get install coinor-cbc"

    def version(self) -> str | None:
        if shutil.which("cbc") is None:
            return None
        found = re.search(r"Version: *(\S+)", execute(["cbc", "-quit"], None, Request())[0])
        return found[1] if found else "unknown"

    def run(self, lp: Matrices, request: Request) -> Answer:
        if request.method != "dual":
            return _run(lp, request)
        # Presolve would remove the added row.
        options = {"presolve": "off", **request.options}
        answer = _run(_with_infeasible_start(lp), replace(request, options=options))
        if answer.x is None or answer.y is None:
            return answer
        # The dual simplex logs its way down the primal infeasibility, and the primal the reverse.
        by_primal = re.search(r"^[1-9]\d* +Obj \S+ Dual inf", answer.log, re.MULTILINE)
        by_dual = re.search(r"^[1-9]\d* +Obj \S+ Primal inf", answer.log, re.MULTILINE)
        at_once = len(re.findall(r"^0 +Obj .*Dual inf", answer.log, re.MULTILINE)) > 1
        method = "primal" if (at_once or by_primal) and not by_dual else None
        return replace(answer, x=answer.x[:-1], y=answer.y[:-1], method=method)


def check_names(names: Iterable[str], request: Request) -> None:
    """Refuse an option that CBC does not know."""
    for name in names:
        _manual(name, request)


def _manual(name: str, request: Request) -> str:
    """What CBC says about an option."""
    log = execute(["cbc", f"-{name.lstrip('-')}??", "-quit"], None, request)[0]
    if "No match for" in log:
        raise UnsupportedError(f"CBC has no option {name}. `cbc -?` lists them.")
    return log


def _with_infeasible_start(lp: Matrices) -> Matrices:
    """The same LP, with one more variable and a row that this variable alone must fill."""
    return Matrices(
        np.append(lp.cost, 0),
        sparse.csr_array(sparse.block_diag([lp.A, sparse.eye_array(1)])),
        np.append(lp.row_lower, _FAR_FROM_FEASIBLE),
        np.append(lp.row_upper, np.inf),
        np.append(lp.lower, 0),
        np.append(lp.upper, np.inf),
    )


def _run(lp: Matrices, request: Request) -> Answer:
    options = dict(request.options)
    for name, value in request.options.items():
        if value is False and re.search(r"options for .*\boff\b", _manual(name, request), re.S):
            options[name] = "off"
    command = ["cbc", "model.mps", "-primalTolerance", "1e-10", "-dualTolerance", "1e-10"]
    command += ["-scaling", "off"]
    command += ["-presolve", "off", "-perturbation", "off"] if request.careful else []
    command += [*flags(options, "-"), _METHODS[request.method or "dual"]]
    # The text solution has 8 digits, so it serves for the status alone.
    command += ["-solution", "status", "-saveSolution", "answer"]
    sides, origins = lp.one_sided()
    with scratch(sides) as folder:
        log, seconds = execute(command, folder, request)
        if options and (refusal := _REFUSAL.search(log)):
            raise UnsupportedError(f"CBC refuses an option: {refusal[0].strip()}")
        if not (folder / "status").exists() or not (folder / "answer").exists():
            return Answer("failed", log=log)
        status = (folder / "status").read_text(errors="replace")
        # Two ints and the objective, then row values, duals, column values, reduced costs.
        numbers = np.fromfile(folder / "answer", offset=16)
    counts = re.findall(r"- (\d+) iterations", log)
    iterations = int(counts[-1]) if counts else None
    verdict = _verdict(status, log, iterations or 0)
    if verdict != "optimal":
        return Answer(verdict, seconds=seconds, log=log)
    rows, columns = sides.A.shape
    y = -np.bincount(origins, numbers[rows : 2 * rows], lp.A.shape[0])
    return Answer(verdict, numbers[2 * rows : 2 * rows + columns], y, iterations, seconds, log)


def _verdict(status: str, log: str, iterations: int) -> Verdict:
    # CBC 2.10 says "Stopped on iterations" at its time limit too.
    if status.startswith("Stopped on iterations") and "seconds was changed" in log:
        most = re.findall(r"maxIterations was changed from \d+ to (\d+)", log)
        if not most or iterations < int(most[-1]):
            return "time_limit"
    return next((found for text, found in _VERDICTS.items() if status.startswith(text)), "failed")
