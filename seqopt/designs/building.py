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
    """Write a design's linear program as a Pyomo model, to change, solve or export.

    Parameters
    ----------
    model : Hypotheses or Kernel
        The hypotheses, or a chain that stands for them. A kernel already has its `under`,
        `horizon`, `looks` and `grid`, so leave those out.
    alpha, beta, errors : optional
        The error targets, as in `design`.
    under, horizon, looks : optional
        Whose run length counts, and when the test may stop, as in `design`.
    grid : int, pair, Grid or Warp, optional
        The points of the linear program, as in `discretize`.
    regularize : float, default 0
        The paper's c, as in `SequentialTestBlock`.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has an `objective`, a `dual` suffix, and the block `test`. That is a
        `SequentialTestBlock`, or for three or more hypotheses a `StoppingBlock`.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> round(seqopt.solve(lp).objective, 2)  # the least mean run length
    5.57
    >>> lp.test.alpha = 0.01
    >>> round(seqopt.solve(lp).diagnostics.alpha, 4)
    0.01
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
