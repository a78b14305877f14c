"""Strictly optimal sequential hypothesis tests, by linear programming (Fauß and Zoubir, 2015).

Names load on first use, so that running a saved test never imports Pyomo.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seqopt import examples, plots
    from seqopt.analysis.evaluation import Evaluation, evaluate, operating_characteristic
    from seqopt.analysis.simulation import Simulation, simulate
    from seqopt.base.errors import (
        AccuracyError,
        InputError,
        SeqoptError,
        SeqoptWarning,
        SolverError,
    )
    from seqopt.base.table import Table
    from seqopt.deploy.monitor import Monitor, Outcome
    from seqopt.deploy.test import Test, load, resume, wald
    from seqopt.kernel.discretize import discretize
    from seqopt.kernel.grids import Grid, Warp
    from seqopt.kernel.kernel import Kernel
    from seqopt.lp.block import SequentialTestBlock
    from seqopt.lp.export import export
    from seqopt.processes.hypotheses import Hypotheses
    from seqopt.processes.sources import AR1, ARCH1, MarkovChain, MarkovSwitching, Process
    from seqopt.solvers.certificate import Certificate, certify
    from seqopt.solvers.diagnostics import Diagnostics
    from seqopt.solvers.registry import available_solvers
    from seqopt.solvers.runner import solve
    from seqopt.solvers.solution import Solution
    from seqopt.studies.building import build
    from seqopt.studies.comparing import compare
    from seqopt.studies.designing import design
    from seqopt.studies.report import Design
    from seqopt.studies.sweeping import sweep

__all__ = [
    "AR1",
    "ARCH1",
    "AccuracyError",
    "Certificate",
    "Design",
    "Diagnostics",
    "Evaluation",
    "Grid",
    "Hypotheses",
    "InputError",
    "Kernel",
    "MarkovChain",
    "MarkovSwitching",
    "Monitor",
    "Outcome",
    "Process",
    "SeqoptError",
    "SeqoptWarning",
    "SequentialTestBlock",
    "Simulation",
    "Solution",
    "SolverError",
    "Table",
    "Test",
    "Warp",
    "available_solvers",
    "build",
    "certify",
    "compare",
    "design",
    "discretize",
    "evaluate",
    "examples",
    "export",
    "load",
    "operating_characteristic",
    "plots",
    "resume",
    "simulate",
    "solve",
    "sweep",
    "wald",
]
__version__ = "0.1.0"

_HOMES = {
    "base.errors": "SeqoptError InputError SolverError AccuracyError SeqoptWarning",
    "base.table": "Table",
    "processes.sources": "Process AR1 ARCH1 MarkovChain MarkovSwitching",
    "processes.hypotheses": "Hypotheses",
    "deploy.monitor": "Monitor Outcome",
    "deploy.test": "Test wald load resume",
    "kernel.grids": "Grid Warp",
    "kernel.kernel": "Kernel",
    "kernel.discretize": "discretize",
    "lp.block": "SequentialTestBlock",
    "lp.export": "export",
    "solvers.certificate": "Certificate certify",
    "solvers.diagnostics": "Diagnostics",
    "solvers.registry": "available_solvers",
    "solvers.runner": "solve",
    "solvers.solution": "Solution",
    "analysis.evaluation": "Evaluation evaluate operating_characteristic",
    "analysis.simulation": "Simulation simulate",
    "studies.building": "build",
    "studies.designing": "design",
    "studies.report": "Design",
    "studies.comparing": "compare",
    "studies.sweeping": "sweep",
}
_MODULES = ("examples", "plots")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"seqopt.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'seqopt' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"seqopt.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
