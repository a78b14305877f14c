"""From a model or a kernel to a Pyomo model."""

from typing import Any

from seqopt.base.checks import Progress, quiet
from seqopt.designs.kernels import kernel_for
from seqopt.designs.selection.posing import block_of, exact_space, lp_space
from seqopt.designs.selection.wanted import Wanted
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.user_grid import as_grid
from seqopt.lp.block import SequentialTestBlock, model_around
from seqopt.models.hypotheses import Hypotheses, targets_of


def build(
    model: Hypotheses | Kernel,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    errors: Any = None,
    under: Any = None,
    horizon: int | None = None,
    looks: Any = None,
    grid: Any = None,
    regularize: float = 0.0,
    progress: Progress = quiet,
) -> Any:
    """A `ConcreteModel` with a block as `test`, an objective and a dual suffix.

    The block is a `SequentialTestBlock`, or for three or more hypotheses a `StoppingBlock`. The
    arguments are those of `design`.
    """
    targets = targets_of(model, alpha, beta, errors)
    if isinstance(model, Hypotheses) and len(targets) > 2:
        wanted = Wanted.of(model, targets, under, horizon, looks, regularize)
        space = lp_space(wanted, as_grid(grid), exact_space(wanted))
        return model_around(block_of(wanted, space, progress))
    alpha, beta = targets
    kernel = kernel_for(model, alpha, beta, under, horizon, looks, grid)
    return model_around(
        SequentialTestBlock(
            kernel, alpha=alpha, beta=beta, regularize=regularize, progress=progress
        )
    )
