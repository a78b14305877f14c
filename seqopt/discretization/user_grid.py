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
    """LLR points and state points. Each is a count, the points themselves, or None to choose."""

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
    """The paper's grid: `points` equally spaced values of t = 1 / (1 + z^−beta) inside (0, 1)."""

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
