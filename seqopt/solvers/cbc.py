"""CBC, through its program cbc."""

import re
import shutil

import numpy as np

from seqopt.base.errors import Status, UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request, execute, flags, scratch

_METHODS = {"primal": "-primalSimplex", "dual": "-dualSimplex", "barrier": "-barrier"}
_STATUSES: dict[str, Status] = {
    "Optimal": "optimal",
    "Infeasible": "infeasible",
    "Unbounded": "unbounded",
}


class Cbc(Backend):
    name = "cbc"
    install = "apt-get install coinor-cbc"

    def version(self) -> str | None:
        if shutil.which("cbc") is None:
            return None
        found = re.search(r"Version: *(\S+)", execute(["cbc", "-quit"], None, Request())[0])
        return found[1] if found else "unknown"

    def run(self, lp: Matrices, request: Request) -> Answer:
        command = ["cbc", "model.mps", "-primalTolerance", "1e-10", "-dualTolerance", "1e-10"]
        command += ["-scaling", "off"]
        command += ["-presolve", "off", "-perturbation", "off"] if request.careful else []
        command += [*flags(request.options, "-"), _METHODS[request.method or "dual"]]
        # The text solution has 8 digits, so it serves for the status alone.
        command += ["-solution", "status", "-saveSolution", "answer"]
        with scratch(lp) as folder:
            log, seconds = execute(command, folder, request)
            refusal = re.search(
                r".*(No match for|Short match|illegal for|valid range|ptions for).*", log
            )
            if request.options and refusal:
                raise UnsupportedError(f"CBC refuses an option: {refusal[0].strip()}")
            if not (folder / "status").exists() or not (folder / "answer").exists():
                return Answer("failed", log=log)
            word = (folder / "status").read_text(errors="replace").partition(" ")[0]
            # Two ints and the objective, then row values, duals, column values, reduced costs.
            numbers = np.fromfile(folder / "answer", offset=16)
        rows, columns = lp.A.shape
        counts = re.findall(r"- (\d+) iterations", log)
        return Answer(
            _STATUSES.get(word, "failed"),
            numbers[2 * rows : 2 * rows + columns],
            -numbers[rows : 2 * rows],
            int(counts[-1]) if counts else None,
            seconds,
            log,
        )
