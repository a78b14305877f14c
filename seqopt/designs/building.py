"""From a model or a kernel to a Pyomo model."""

from typing import Any

from seqopt.base.checks import Progress, quiet
from seqopt.base.errors import InputError
from seqopt.designs.horizons import check_horizon
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.lp_grid import kernel_of
from seqopt.discretization.span import Specification
from seqopt.discretization.user_grid import as_grid
from seqopt.lp.block import SequentialTestBlock, model_around
from seqopt.models.hypotheses import Hypotheses


def build(
    model: Hypotheses | Kernel,
    *,
    alpha: float,
    beta: float,
    under: Any = "h0",
    horizon: int | None = None,
    grid: Any = None,
    regularize: float = 0.0,
    progress: Progress = quiet,
) -> Any:
    """A `ConcreteModel` with a `SequentialTestBlock` as `test`, an objective and a dual suffix."""
    kernel = kernel_for(model, alpha, beta, under, horizon, grid)
    return model_around(
        SequentialTestBlock(
            kernel, alpha=alpha, beta=beta, regularize=regularize, progress=progress
        )
    )


def kernel_for(model: Any, alpha: Any, beta: Any, under: Any, horizon: Any, grid: Any) -> Kernel:
    if isinstance(model, Kernel):
        if (
            grid is not None
            or horizon is not None
            or not (isinstance(under, str) and under == "h0")
        ):
            raise InputError("A Kernel has its grid, horizon and measure. Give them to discretize.")
        return model
    grid = as_grid(grid)
    wanted = Specification.of(model, alpha, beta, under, horizon)
    check_horizon(wanted)
    return kernel_of(wanted, wanted.span(), grid)
