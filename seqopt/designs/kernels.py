"""From a model to the kernel on which its LP is posed."""

from typing import Any

from seqopt.base.errors import InputError
from seqopt.designs.horizons import check_horizon
from seqopt.designs.specifying import specify
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.lp_grid import kernel_of
from seqopt.discretization.user_grid import as_grid
from seqopt.models.hypotheses import Hypotheses


def discretize(
    model: Hypotheses,
    *,
    under: Any = "h0",
    horizon: int | None = None,
    looks: Any = None,
    grid: Any = None,
    alpha: float = 0.01,
    beta: float = 0.01,
) -> Kernel:
    """The model as a finite chain.

    Parameters
    ----------
    model : Hypotheses
    under, horizon, looks
        As in `design`. With looks, a step of the chain is a group of observations.
    grid : int, pair, Grid or Warp, optional
        The LLR and state points. By default they are chosen from the model.
    alpha, beta : float
        The smallest errors that the grid must reach far enough for, and those of the fixed sample
        that an inflation multiplies.
    """
    grid = as_grid(grid)
    wanted = specify(model, alpha, beta, under, horizon, looks)
    return kernel_of(wanted, wanted.span(), grid)


def kernel_for(
    model: Any, alpha: Any, beta: Any, under: Any, horizon: Any, looks: Any, grid: Any
) -> Kernel:
    """A user's kernel, or the model's if some test meets the targets."""
    if isinstance(model, Kernel):
        given = any(value is not None for value in (horizon, looks, grid))
        if given or not (isinstance(under, str) and under == "h0"):
            raise InputError(
                "A Kernel has its grid, horizon, looks and measure. Give them to discretize."
            )
        return model
    grid = as_grid(grid)
    wanted = specify(model, alpha, beta, under, horizon, looks)
    check_horizon(wanted)
    return kernel_of(wanted, wanted.span(), grid)
