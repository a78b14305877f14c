"""GLPK, through its program glpsol."""

import re
import shutil

import numpy as np

from seqopt.base.errors import Status, UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request, execute, flags, scratch

_STATUSES: dict[str, Status] = {
    "OPTIMAL": "optimal",
    "UNBOUNDED": "unbounded",
    "NO PRIMAL FEASIBLE": "infeasible",
    "NO FEASIBLE": "infeasible",
    "TIME LIMIT": "time_limit",
}
# glpsol has no tolerance options, so larger numbers stand in for smaller tolerances.
_MAGNIFY = 1e3


class Glpk(Backend):
    name = "glpk"
    methods = ("primal", "dual")  # its interior-point method has no crossover to a vertex
    install = "apt-get install glpk-utils"

    def version(self) -> str | None:
        if shutil.which("glpsol") is None:
            return None
        found = re.search(r"\d+\.\d+", execute(["glpsol", "--version"], None, Request())[0])
        return found and found[0]

    def run(self, lp: Matrices, request: Request) -> Answer:
        bounds = (_MAGNIFY * side for side in (lp.row_lower, lp.row_upper, lp.lower, lp.upper))
        # With its presolver, glpsol cannot tell infeasible from unbounded.
        command = ["glpsol", "--freemps", "model.mps", "--write", "answer", "--nopresol"]
        command += ["--noscale", f"--{request.method or 'primal'}"]
        command += ["--std", "--norelax"] if request.careful else []
        with scratch(Matrices(_MAGNIFY * lp.cost, lp.A, *bounds)) as folder:
            log, seconds = execute(command + flags(request.options, "--"), folder, request)
            if request.options and "Reading problem data" not in log:
                raise UnsupportedError(f"glpsol refuses an option: {log.strip()[-200:]}")
            status: Status = next(
                (status for text, status in _STATUSES.items() if text in log), "failed"
            )
            if status != "optimal" or not (folder / "answer").exists():
                return Answer("failed" if status == "optimal" else status, log=log)
            lines = [line.split() for line in (folder / "answer").read_text().splitlines()]
        x = np.array([line[-2] for line in lines if line[0] == "j"], float)
        y = np.array([line[-1] for line in lines if line[0] == "i"], float)[-lp.A.shape[0] :]
        counts = re.findall(r"^\W*(\d+): ", log, re.MULTILINE)
        return Answer(
            status, x / _MAGNIFY, -y / _MAGNIFY, int(counts[-1]) if counts else 0, seconds, log
        )
