"""What the duals say. They are expected numbers of visits under P, one for each action.

run length = 1 + Σ dual(proceed),   α = Σ dual(accept_h1)·z0,   β = Σ dual(accept_h0)·z1
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.table import Table, listing
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.thresholds import GO, H0, H1

EDGE_TOLERANCE = 5e-3
COARSE_GRID = 0.03  # the added variance from which a grid is worth a warning
EDGE_WARNING = (
    "The continuation region touches the edge of the grid, so the LP's figures are not those of "
    "its test. Widen the grid (discretize with smaller targets), or let design choose it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """`alpha` and `beta` equal the targets whenever λ is free: they check the solver, not the grid.

    `proceed`, `accept_h1` and `accept_h0` hold the expected visits to each point that end in that
    action. `edge_mass` is the share of an error budget that is spent at an end of the grid where
    the test would rather go on. `bellman_slack` is how far the solver left ρ below its true value.
    """

    run_length: float
    alpha: float
    beta: float
    multipliers: Pair
    proceed: Array
    accept_h1: Array
    accept_h0: Array
    edge_mass: float
    bellman_slack: float
    kernel: Kernel
    warnings: list[str] = field(default_factory=list)

    @property
    def visits(self) -> Array:
        return self.proceed + self.accept_h1 + self.accept_h0

    @property
    def off_grid(self) -> float:
        """The probability of stopping beyond the grid's ends."""
        return float(1 - self.accept_h1.sum() - self.accept_h0.sum())

    @property
    def randomized(self) -> Array:
        """The points at which the LP's test tosses a coin."""
        duals, visits = np.array([self.proceed, self.accept_h1, self.accept_h0]), self.visits
        mixed = duals.max(axis=0) < (1 - 1e-6) * visits
        return np.flatnonzero(mixed & (visits * self.kernel.units > 1e-8))

    def table(self) -> Table:
        """Each point with its position and its visits."""
        columns = {
            name: getattr(self, name).tolist() for name in ("proceed", "accept_h1", "accept_h0")
        }
        return Table(
            row | {name: values[row["point"]] for name, values in columns.items()}
            for row in self.kernel.points()
        )

    def as_dict(self) -> dict[str, Any]:
        randomized, (lam0, lam1) = self.randomized, self.multipliers
        places = ", ".join(f"{llr:.3f}" for llr in self.kernel.llr[randomized[:4]])
        saves = "{:.6g} (allowing 1% more of {} saves {:.3g} observations)"
        return {
            "run length": self.run_length,
            "alpha": self.alpha,
            "beta": self.beta,
            "lambda0": saves.format(lam0, "alpha", 0.01 * lam0 * self.alpha),
            "lambda1": saves.format(lam1, "beta", 0.01 * lam1 * self.beta),
            "stops for H0": float(self.accept_h0.sum()),
            "stops for H1": float(self.accept_h1.sum()),
            "stops off the grid": round(self.off_grid, 9) + 0.0,
            "randomised points": f"{len(randomized)}" + (f" (LLR {places})" if places else ""),
            "mass at the edge": self.edge_mass,
            "Bellman slack": self.bellman_slack,
        } | {f"warning {i}": text for i, text in enumerate(self.warnings, 1)}

    def report(self) -> str:
        return repr(listing(self.as_dict())).partition("\n")[2]

    __repr__ = report

    def _repr_html_(self) -> str:
        return listing(self.as_dict())._repr_html_()


def diagnose(
    kernel: Kernel, targets: Array, lam: Array, duals: Array, constant: float, slack: float
) -> Diagnostics:
    errors = np.array([duals[H1] @ kernel.z0, duals[H0] @ kernel.z1])
    edge = _edge_mass(kernel, duals, np.where(targets > 0, targets, errors).clip(1e-300))
    found = Diagnostics(
        float(constant + duals[GO].sum()),
        float(errors[0]),
        float(errors[1]),
        (float(lam[0]), float(lam[1])),
        duals[GO],
        duals[H1],
        duals[H0],
        edge,
        slack,
        kernel,
    )
    if edge > EDGE_TOLERANCE:
        found.warnings.append(EDGE_WARNING)
    if (added := added_variance(kernel, duals[GO])) > COARSE_GRID:
        found.warnings.append(
            "The grid is coarse beside one observation's LLR, so the LP's run length is "
            f"roughly {added / (1 + added):.0%} too low. Use more LLR points."
        )
    if not lam.any():
        found.warnings.append("One observation meets both targets on this grid, so λ = 0.")
    return found


def added_variance(kernel: Kernel, visits: Array) -> float:
    """What sharing among nodes adds to the variance of a step, as a share of it."""
    space = kernel.space
    if space is None or space.lattice.complete or not visits.any():
        return 0.0
    nodes, step = space.nodes.llr[space.nodes.row == 0], space.walk.scale
    gap = np.interp(kernel.llr, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))
    added = np.minimum(gap**2 / 6, gap * step)  # the second holds for steps within one cell
    return float(np.average(added, weights=visits) / space.walk.spread**2)


def _edge_mass(kernel: Kernel, duals: Array, budgets: Array) -> float:
    layers, visits = kernel.reader, duals.sum(axis=0)
    goes = duals[GO] > 1e-6 * visits
    sizes = layers.ends - layers.starts
    mass = []
    for ends, inward, z, budget in (
        (layers.ends, -1, kernel.z0, budgets[0]),
        (layers.starts, 1, kernel.z1, budgets[1]),
    ):
        edge, beside = layers.points[ends], layers.points[ends + inward * (sizes > 0)]
        touched = edge[goes[edge] | (kernel.must_stop[edge] & goes[beside])]
        mass.append(visits[touched] @ z[touched] / budget)
    if kernel.clock is not None:
        mass.append(duals[GO][kernel.clock == kernel.clock.max()].sum())
    return float(max(mass))
