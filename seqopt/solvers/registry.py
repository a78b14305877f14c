"""The back ends by name. Nothing is probed until it is asked for."""

from typing import Any

import scipy

from seqopt.base import checks
from seqopt.base.checks import shown
from seqopt.base.errors import InputError, SolverError, UnsupportedError
from seqopt.base.table import Table
from seqopt.solvers.backend import METHODS, Backend, Request
from seqopt.solvers.cbc import Cbc
from seqopt.solvers.glpk import Glpk
from seqopt.solvers.gurobi import Gurobi
from seqopt.solvers.highs import Highs
from seqopt.solvers.other import Other


class Policy(Backend):
    """It works on a kernel rather than on matrices, so the runner calls it apart."""

    name = "policy"
    methods = ()
    install = "pip install scipy"

    def version(self) -> str:
        return f"SciPy {scipy.__version__}"


BACKENDS = {backend.name: backend for backend in (Highs(), Glpk(), Cbc(), Gurobi(), Policy())}


def available_solvers() -> list[str]:
    """List those of seqopt's own solvers that are installed.

    Returns
    -------
    list of str
        Names that `solve` and `design` take. "highs" and "policy" come with seqopt, and "glpk",
        "cbc" and "gurobi" are installed apart.

    Examples
    --------
    >>> import seqopt
    >>> "highs" in seqopt.available_solvers()
    True
    """
    return [name for name, backend in BACKENDS.items() if backend.version()]


def solver_table() -> Table:
    rows = []
    for name, backend in BACKENDS.items():
        version = backend.version()
        rows.append({
            "solver": name,
            "installed": version is not None,
            "version": version,
            "methods": ", ".join(backend.methods),
            "limit": backend.limit() if version else "",
            "install": "" if version else backend.install,
        })  # fmt: skip
    return Table(rows)


def checked_request(method: Any, time_limit: Any, options: Any, progress: Any) -> Request:
    if method is not None and method not in METHODS:
        raise UnsupportedError(f"Unknown method {shown(method)}. Choose {', '.join(METHODS)}.")
    if options is not None and not (
        hasattr(options, "items") and all(isinstance(name, str) for name in options)
    ):
        raise InputError(f"options must map a solver's option names to values: {shown(options)}.")
    limit = None if time_limit is None else checks.positive("time_limit", time_limit)
    return Request(method, limit, dict(options or {}), checks.reporter(progress))


def backend_for(name: Any, request: Request) -> tuple[Backend, str]:
    """The back end and its version, if it is installed and can do what is asked."""
    if not isinstance(name, str) or not (name.lower() in BACKENDS or Other.known(name)):
        raise UnsupportedError(
            f"Unknown solver {shown(name)}. Choose auto, {', '.join(BACKENDS)}, or the name of "
            "another LP solver that Pyomo knows."
        )
    backend = BACKENDS.get(name.lower()) or Other(name)
    if request.method and request.method not in backend.methods:
        choices = " or ".join(backend.methods) or "none"
        raise UnsupportedError(
            f"{name} cannot use the method {request.method!r}; its methods are {choices}. "
            "Leave method out, or choose another solver."
        )
    if request.options and isinstance(backend, Policy):
        raise UnsupportedError(f"policy has no options. Leave out {', '.join(request.options)}.")
    if (version := backend.version()) is None:
        raise SolverError(
            f"The solver {name} is not installed. To get it: {backend.install}. "
            f"Installed now: {', '.join(available_solvers())}.",
            "unavailable",
        )
    return backend, version
