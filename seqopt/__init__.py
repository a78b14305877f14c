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
    from seqopt.designs.building import build
    from seqopt.designs.design import Design
    from seqopt.designs.kernels import discretize
    from seqopt.designs.pipeline import design
    from seqopt.discretization.kernel import Kernel
    from seqopt.discretization.user_grid import Grid, Warp
    from seqopt.lp.block import SequentialTestBlock, StoppingBlock
    from seqopt.lp.export import export
    from seqopt.models.hypotheses import Hypotheses
    from seqopt.models.joint import Independent
    from seqopt.models.labels import Categorical
    from seqopt.models.series import AR, ARCH1, GARCH, HiddenMarkov
    from seqopt.models.sources import AR1, MarkovChain, MarkovSwitching, Process
    from seqopt.runtime.looks import Looks
    from seqopt.runtime.monitor import Monitor, Outcome
    from seqopt.runtime.test import Test, load, resume, wald
    from seqopt.solvers.certificate import Certificate, certify
    from seqopt.solvers.diagnostics import Diagnostics
    from seqopt.solvers.registry import available_solvers
    from seqopt.solvers.runner import solve
    from seqopt.solvers.solution import Solution
    from seqopt.studies.comparing import compare
    from seqopt.studies.sweeping import sweep

__all__ = [
    "AR",
    "AR1",
    "ARCH1",
    "GARCH",
    "AccuracyError",
    "Categorical",
    "Certificate",
    "Design",
    "Diagnostics",
    "Evaluation",
    "Grid",
    "HiddenMarkov",
    "Hypotheses",
    "Independent",
    "InputError",
    "Kernel",
    "Looks",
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
    "StoppingBlock",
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
__version__ = "0.2.0"

_HOMES = {
    "base.errors": "SeqoptError InputError SolverError AccuracyError SeqoptWarning",
    "base.table": "Table",
    "models.sources": "Process AR1 MarkovChain MarkovSwitching",
    "models.series": "AR ARCH1 GARCH HiddenMarkov",
    "models.hypotheses": "Hypotheses",
    "models.labels": "Categorical",
    "models.joint": "Independent",
    "runtime.looks": "Looks",
    "runtime.monitor": "Monitor Outcome",
    "runtime.test": "Test wald load resume",
    "discretization.user_grid": "Grid Warp",
    "discretization.kernel": "Kernel",
    "designs.kernels": "discretize",
    "lp.block": "SequentialTestBlock StoppingBlock",
    "lp.export": "export",
    "solvers.certificate": "Certificate certify",
    "solvers.diagnostics": "Diagnostics",
    "solvers.registry": "available_solvers",
    "solvers.runner": "solve",
    "solvers.solution": "Solution",
    "analysis.evaluation": "Evaluation evaluate operating_characteristic",
    "analysis.simulation": "Simulation simulate",
    "designs.building": "build",
    "designs.pipeline": "design",
    "designs.design": "Design",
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
