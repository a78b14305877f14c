"""What the line's grid and the plane's have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import softmax

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.powers import even_shares
from seqopt.discretization.selection.outcomes import Outcomes, Steps
from seqopt.runtime.regions import Regions
from seqopt.stopping import TransitionOperator


@dataclass(frozen=True)
class Mesh:
    """Nodes `spacing` apart. Six along each axis share a landing, or two for the `lp`.

    Two have no negative shares, and only add information, so that the LP's value is too low.
    Probabilities up to `cut` are dropped.
    """

    spacing: float
    lp: bool
    cut: float


class Grid(ABC):
    """Nodes at `logs`, of which those that are `open` can go on. `look` is 0 for any look.

    `probes` are the edges of a cell, in logs.
    """

    logs: Array
    look: Array
    open: Array
    probes: Array
    moves: TransitionOperator

    def __init__(self, steps: Steps, mesh: Mesh, reach: float = 0.0) -> None:
        self.steps, self.mesh, self.reach = steps, mesh, reach
        self._groups: dict[int, Outcomes] = {}

    def step(self, look: int) -> Outcomes:
        """The step that ends at `look`."""
        if (size := int(self.steps.looks.size(look))) not in self._groups:
            spacing, scale = self.mesh.spacing, self.steps.scale(1)
            panels = np.clip(
                tuning.PANELS_PER_NODE * scale / spacing, tuning.FIRST_PANELS, tuning.MAX_PANELS
            )
            finer = tuning.GROUP_SUBDIVISION[self.steps.line is None]
            spacing = min(spacing, self.steps.scale(size) / finer) / finer
            self._groups[size] = self.steps.group(size, spacing, 2 * self.reach, int(panels))
        return self._groups[size]

    @abstractmethod
    def land(self, logs: Array, look: int) -> sparse.csr_array:
        """The shares [position, node] of positions at a look. The LP's are for the even mixture."""

    @abstractmethod
    def rule(self, gaps: Array, bounds: Array) -> Regions:
        """The rule that stops for d where `gaps` [node, d] are positive, and d's LLR against each
        j is at least bounds[d, j]."""

    def shares(self, places: Array) -> tuple[Array, Array]:
        """The nodes [place, k] along one axis that share each place, and their shares.

        The LP's keep the means of 1 and of the likelihood ratio along that axis.
        """
        if not self.mesh.lp:
            return even_shares(places)
        below = np.floor(places + tuning.EVEN_GAPS)
        spacing = self.mesh.spacing
        past = (places - below).clip(0) * spacing
        up = np.exp(past - spacing) * np.expm1(-past) / np.expm1(-spacing)  # with no overflow
        return below.astype(int)[:, None] + [0, 1], np.column_stack([1 - up, up])

    def by_driver(self, shares: Array, rises: Array) -> Array:
        """[driver, place, k], given how far the logs rise from each place to each of its nodes."""
        if not self.mesh.lp:
            return shares[None]
        with np.errstate(divide="ignore"):
            return softmax(np.log(shares) + np.moveaxis(rises, -1, 0), axis=2)

    def for_mixture(self, logs: Array, shares: Array) -> Array:
        """The shares [place, k] of the chain's own mass, from those `by_driver`."""
        if not self.mesh.lp:
            return shares[0]
        return np.einsum("pd,dpk->pk", self.steps.weights(logs), shares)


def crossing(inside: Array, outside: Array) -> Array:
    """The share of the way from a negative gap to a positive one at which it is 0."""
    return outside / (outside - inside)


def step_function(cells: Array) -> Array:
    """The share of a node's mass on the positive side of an edge that is so many cells away."""
    return np.interp(cells, *_integrated_shares())


@cache
def _integrated_shares() -> tuple[Array, Array]:
    half = tuning.GROUP_ORDER // 2
    edges = np.linspace(-half, half, tuning.STEP_TABLE * half + 1)
    nodes, shares = even_shares((edges[1:] + edges[:-1]) / 2)
    area = np.append(0, (shares * (nodes == 0)).sum(axis=1).cumsum())
    return edges, area / area[-1]
