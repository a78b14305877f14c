"""What a back end is given and must return. A new solver is one subclass of `Backend`."""

import math
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from seqopt.base.checks import Array, Progress, quiet
from seqopt.base.errors import SolverError, Status, UnsupportedError
from seqopt.lp.formats import mps_text
from seqopt.lp.matrices import Matrices
from seqopt.lp.posed import Posed

METHODS = ("primal", "dual", "barrier")
# "no_optimum" is infeasible or unbounded, from a solver that does not know which.
Verdict = Status | Literal["no_optimum"]
_LONGEST_WAIT = 1e6  # seconds; a far longer timeout overflows the system call


@dataclass(frozen=True)
class Request:
    method: str | None = None
    time_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    progress: Progress = quiet
    careful: bool = False  # an earlier answer failed its certificate
    began: float = field(default_factory=time.perf_counter)

    def remaining(self) -> float:
        """The seconds left, or infinity. Raises if there are none."""
        left = (self.time_limit or math.inf) - (time.perf_counter() - self.began)
        if left <= 0:
            raise self.timeout(general=False)
        return left

    def timeout(self, log: str = "", general: bool = True) -> SolverError:
        """The error for running out of time, be the limit ours or one in the solver's options.

        `general` says that a general solver was at work.
        """
        limits = [f"of {self.time_limit} s"] if self.time_limit else []
        limits += [f"in the options {dict(self.options)}"] if self.options else []
        return SolverError(
            f"The time limit {', or one '.join(limits) or 'of the solver'} ran out before an "
            f"optimum was found. Raise {'time_limit' if self.time_limit else 'it'}, or use a "
            "coarser grid." + ' solver="policy" is the quickest on large LPs.' * general,
            "time_limit",
            log,
        )


def unbounded(problems: list[Posed]) -> str:
    """What it means that a model with these blocks is unbounded."""
    if not problems:
        return "The LP is unbounded. Check the objective's sense, and for a missing constraint."
    targets = "; ".join(
        ", ".join(f"{name}={target:g}" for name, target in posed.named(posed.targets).items())
        for posed in problems
    )
    return (
        f"The LP is unbounded: no test on this kernel meets the targets ({targets}), or the "
        "objective lacks its terms in lam. Lengthen the horizon, loosen the targets, or bound lam."
    )


def tighter_limit(request: Request, *own: Any) -> float:
    """The seconds left, or a limit from the solver's own options if that is less."""
    try:
        return min([request.remaining(), *map(float, own)])
    except (TypeError, ValueError):
        raise UnsupportedError(
            f"A time limit must be a number of seconds, not {own[0]!r}."
        ) from None


@dataclass(frozen=True)
class Answer:
    """`y` is the maximum's rise per unit of each row's bound. `seconds` is the solver's own.

    `method` is set if the solver ran another than the one requested.
    """

    status: Verdict
    x: Array | None = None
    y: Array | None = None
    iterations: int | None = None
    seconds: float = 0.0
    log: str = ""
    method: str | None = None


class Backend:
    name: str
    methods: tuple[str, ...] = METHODS
    install: str

    def version(self) -> str | None:
        """None if the solver is not installed."""
        raise NotImplementedError

    def limit(self) -> str:
        """What its licence allows, if not everything."""
        return ""

    def run(self, lp: Matrices, request: Request) -> Answer:
        raise NotImplementedError


@contextmanager
def scratch(lp: Matrices) -> Iterator[Path]:
    """A temporary folder that holds a one-sided LP, negated, as model.mps."""
    rows, columns = (
        [f"{kind}{i}" for i in range(n)] for kind, n in zip("rx", lp.A.shape, strict=True)
    )
    with tempfile.TemporaryDirectory(prefix="seqopt-") as folder:
        with open(Path(folder, "model.mps"), "w", encoding="ascii") as file:
            file.writelines(mps_text(lp, rows, columns))
        yield Path(folder)


def execute(command: list[str], folder: Path | None, request: Request) -> tuple[str, float]:
    """A program's output and seconds. The time limit or Ctrl-C kills it."""
    left, began = request.remaining(), time.perf_counter()
    try:
        with subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as process:
            try:
                log = process.communicate(timeout=left if left < _LONGEST_WAIT else None)[0]
            except subprocess.TimeoutExpired:
                raise request.timeout() from None
            finally:
                process.kill()
                process.wait()
    except OSError as error:
        raise SolverError(f"Cannot run {command[0]}: {error.strerror}. Reinstall it.") from error
    return log, time.perf_counter() - began


def flags(options: Mapping[str, Any], dash: str) -> list[str]:
    """Options as arguments. None, "" and True give a flag without a value, and False none."""
    words = []
    for name, value in options.items():
        if value is not False:
            bare = value is None or value is True or value == ""
            words += [dash + name.lstrip("-"), *([] if bare else [str(value)])]
    return words
