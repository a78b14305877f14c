"""GLPK, through its program glpsol."""

import re
import shutil

import numpy as np

from seqopt.base.errors import UnsupportedError
from seqopt.lp.matrices import Matrices
from seqopt.solvers.backend import Answer, Backend, Request, Verdict, execute, flags, scratch

_VERDICTS: dict[str, Verdict] = {
    "OPTIMAL": "optimal",
    "UNBOUNDED": "unbounded",
    "NO PRIMAL FEASIBLE": "infeasible",
    "NO FEASIBLE": "infeasible",
    "NO DUAL FEASIBLE": "no_optimum",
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
        sides, origins = lp.one_sided()
        bounds = (sides.row_lower, sides.row_upper, sides.lower, sides.upper)
        magnified = Matrices(_MAGNIFY * lp.cost, sides.A, *(_MAGNIFY * side for side in bounds))
        with scratch(magnified) as folder:
            log, seconds = execute(_command(request), folder, request)
            if request.options and "Reading problem data" not in log:
                raise UnsupportedError(f"glpsol refuses an option: {log.strip()[-200:]}")
            verdict: Verdict = next(
                (verdict for text, verdict in _VERDICTS.items() if text in log), "failed"
            )
            if verdict != "optimal" or not (folder / "answer").exists():
                return Answer("failed" if verdict == "optimal" else verdict, log=log)
            lines = [line.split() for line in (folder / "answer").read_text().splitlines()]
        x = np.array([line[-2] for line in lines if line[0] == "j"], float)
        duals = np.array([line[-1] for line in lines if line[0] == "i"], float)[-len(origins) :]
        y = np.bincount(origins, duals, lp.A.shape[0])
        counts = re.findall(r"^\W*(\d+): ", log, re.MULTILINE)
        return Answer(
            verdict, x / _MAGNIFY, -y / _MAGNIFY, int(counts[-1]) if counts else 0, seconds, log
        )


def _command(request: Request) -> list[str]:
    """Our flags, less those that the options set to False, and then the options."""
    # With its presolver, glpsol cannot tell infeasible from unbounded.
    ours = ["--nopresol", "--noscale", f"--{request.method or 'primal'}"]
    ours += ["--std", "--norelax"] if request.careful else []
    unset = [f"--{name.lstrip('-')}" for name, value in request.options.items() if value is False]
    for flag in unset:
        if "Invalid option" in execute(["glpsol", flag, "--version"], None, request)[0]:
            raise UnsupportedError(f"glpsol has no option {flag}. `glpsol --help` lists them.")
    kept = [flag for flag in ours if flag not in unset]
    files = ["--freemps", "model.mps", "--write", "answer"]
    return ["glpsol", *files, *kept, *flags(request.options, "--")]
