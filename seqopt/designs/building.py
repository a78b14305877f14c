"""From a model or a kernel to a Pyomo model."""

from typing import Any

from seqopt.base.checks import Progress, quiet
from seqopt.designs.kernels import kernel_for
from seqopt.discretization.kernel import Kernel
from seqopt.lp.block import SequentialTestBlock, model_around
from seqopt.models.hypotheses import Hypotheses


def build(
    model: Hypotheses | Kernel,
    *,
    alpha: float,
    beta: float,
    under: Any = "h0",
    horizon: int | None = None,
    looks: Any = None,
    grid: Any = None,
    regularize: float = 0.0,
    progress: Progress = quiet,
) -> Any:
    """A `ConcreteModel` with a `SequentialTestBlock` as `test`, an objective and a dual suffix."""
    kernel = kernel_for(model, alpha, beta, under, horizon, looks, grid)
    return model_around(
        SequentialTestBlock(
            kernel, alpha=alpha, beta=beta, regularize=regularize, progress=progress
        )
    )
