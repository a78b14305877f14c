"""The grids that a user can ask for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from seqopt.base import checks
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.tuning import MAX_LLR


class Grid:
    """The points on which the linear program is posed.

    On discrete data, giving `llr` replaces the exact values that the data can reach.

    Parameters
    ----------
    llr : int or array, optional
        The number of points for the log-likelihood ratio (LLR), at least 3, or the points
        themselves in increasing order. By default they are chosen from the model.
    states : int or array, optional
        The same for a continuous state, with at least 2. For a state of two numbers, a count is
        that along the grid's first side, and points serve for both numbers.

    Examples
    --------
    >>> import seqopt
    >>> grid = seqopt.Grid([-4, -2, 0, 2, 4])
    >>> seqopt.discretize(seqopt.examples.iid(), grid=grid).llr.tolist()
    [-4.0, -2.0, 0.0, 2.0, 4.0]
    """

    def __init__(self, llr: Any = None, states: Any = None) -> None:
        self.llr, self.states = _axis("LLR", llr, 3), _axis("state", states, 2)
        if isinstance(self.llr, np.ndarray) and np.abs(self.llr).max() > MAX_LLR:
            raise InputError(f"A grid's LLR points must lie within ±{MAX_LLR}. Narrow the grid.")

    def __repr__(self) -> str:
        def size(axis: int | Array | None) -> str:
            return f"{len(axis)} points" if isinstance(axis, np.ndarray) else str(axis)

        return f"Grid(llr={size(self.llr)}, states={size(self.states)})"


@dataclass(frozen=True)
class Warp:
    """The paper's grid, which is finest where the likelihood ratio z is near 1.

    Its points are equally spaced values of t = 1 / (1 + z^−beta), strictly between 0 and 1.

    Parameters
    ----------
    points : int, default 200
        The number of points, at least 3.
    beta : float, default 0.5
        The exponent, which is no error target. A smaller one makes the grid wider and coarser.
    states : int or array, optional
        The points for a continuous state, as in `Grid`.

    Examples
    --------
    >>> import seqopt
    >>> kernel = seqopt.discretize(seqopt.examples.iid(), grid=seqopt.Warp(3, beta=1))
    >>> kernel.llr.round(3).tolist()  # log z, for z = 1/3, 1 and 3
    [-1.099, 0.0, 1.099]
    """

    points: int = 200
    beta: float = 0.5
    states: Any = None

    def __post_init__(self) -> None:
        check_size(checks.whole("points", self.points, 3))
        checks.positive("beta", self.beta)


def as_grid(grid: Any) -> Grid:
    if isinstance(grid, Grid):
        return grid
    if isinstance(grid, Warp):
        return Grid(
            logit(np.arange(1, grid.points + 1) / (grid.points + 1)) / grid.beta, grid.states
        )
    if isinstance(grid, tuple | list) and len(grid) == 2:
        return Grid(*grid)
    return Grid(grid)


def _axis(name: str, axis: Any, least: int) -> int | Array | None:
    if axis is None:
        return None
    if np.iterable(axis) and not isinstance(axis, str):
        return checks.increasing(f"The grid's {name} points", axis, least)
    check_size(min(checks.whole(f"The grid's count of {name} points", axis, least), 10**300))
    return int(axis)
