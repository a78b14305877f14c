"""Where a kernel's points lie: the particles, then a grid of stage × state × clock × LLR."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqopt.base.checks import MAX_POINTS, Array
from seqopt.base.errors import InputError
from seqopt.deploy.rule import locate
from seqopt.kernel.particles import NO_PARTICLES, Particles


class TooLargeError(InputError):
    """A grid that would not fit into memory."""


def check_size(count: float, limit: int = MAX_POINTS, what: str = "points") -> None:
    if count > limit:
        raise TooLargeError(
            f"The grid would have {count:.3g} {what} or more, too large for memory (the limit is "
            f"{limit:,}). Use fewer points, a shorter horizon, or hypotheses further apart."
        )


@dataclass(frozen=True, eq=False)
class Mesh:
    """`stages` is the horizon, or 0 where time plays no part."""

    llr: Array
    states: Array
    clocks: Array
    stages: int = 0
    particles: Particles = NO_PARTICLES

    def __post_init__(self) -> None:
        check_size(self.size)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return max(self.stages, 1), len(self.states), len(self.clocks), len(self.llr)

    @property
    def stage_size(self) -> int:
        return len(self.states) * len(self.clocks) * len(self.llr)

    @property
    def size(self) -> int:
        return len(self.particles) + max(self.stages, 1) * self.stage_size

    @property
    def exact(self) -> bool:
        """The particles are the whole walk; the grid is just two ends at which it stops."""
        return self.particles.complete and len(self.llr) == 2

    @cached_property
    def spacing(self) -> float | None:
        """The distance between LLR nodes, if it is constant."""
        gaps = np.diff(self.llr)
        return float(gaps.mean()) if np.ptp(gaps) < 1e-9 * gaps[0] else None

    @cached_property
    def positions(self) -> tuple[Array, Array, Array, Array]:
        """(n, state, clock, llr) of every point."""
        times = np.arange(1, self.stages + 1) if self.stages else np.zeros(1, int)
        grid = np.meshgrid(times, self.states, self.clocks, self.llr, indexing="ij", copy=False)
        own = self.particles
        exact = own.n, self.states[own.state], own.clock, own.llr
        n, state, clock, llr = (
            np.concatenate([a, b.ravel()]) for a, b in zip(exact, grid, strict=True)
        )
        return n, state, clock, llr


def split(nodes: Array, values: Array, tilt: float = 0.0) -> tuple[Array, Array]:
    """Each value's two neighbours and their shares, which keep the mean of e^(tilt·value)."""
    if len(nodes) == 1:
        return np.zeros((len(values), 1), np.intp), np.ones((len(values), 1))
    below, share = locate(nodes, values)
    if abs(tilt) > 1e-6:
        width = tilt * (nodes[below + 1] - nodes[below])
        share = np.expm1(share * width) / np.expm1(width)
    return np.column_stack([below, below + 1]), np.column_stack([1 - share, share])


def combine(*axes: tuple[tuple[Array, Array], int]) -> tuple[Array, Array]:
    """The corners and shares of a split along several axes, each given with its length."""
    (index, share), _ = axes[0]
    for (more, more_share), length in axes[1:]:
        width = index.shape[1] * more.shape[1]
        index = (index[:, :, None] * length + more[:, None, :]).reshape(-1, width)
        share = (share[:, :, None] * more_share[:, None, :]).reshape(-1, width)
    return index, share
