"""What the duals say. They are expected numbers of visits under P, one for each action and point.

cost = first + Σ visits·cost,   achieved[c] = Σ visits·loss[c],   steps = 1 + Σ visits that go on
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import Table, listing
from seqopt.discretization.kernel import Kernel
from seqopt.lp.posed import Posed
from seqopt.stopping.policy import cheapest

EDGE_TOLERANCE = 5e-3
_COARSE_GRID = 0.03  # the added variance from which a grid is worth a warning
EDGE_WARNING = (
    "The continuation region touches the edge of the grid, so the LP's figures are not those of "
    "its test. Widen the grid (discretize with smaller targets), or let design choose it."
)
_NAMED_POINTS = 4  # of the randomised ones, in a report


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What a solved block's policy does, as its duals tell it.

    The duals are the expected visits to each point, by action. An action is a decision or a way to
    go on. All figures hold on the block's own chain, so they check the solver, not the grid.

    Attributes
    ----------
    cost : float
        The expected cost, or the worst of the candidates' `costs`.
    steps, run_length : float
        The expected number of steps, and of observations, of which a step may take several.
    achieved : dict
        Each constraint's expected loss. It equals the target wherever the price is positive.
    prices : dict
        Each constraint's λ: the cost saved per unit of loss allowed.
    costs, weights : dict
        In a worst-case problem, each candidate's expected cost and its weight. Otherwise empty.
    edge_mass : float
        The share of a target that is spent at an end of the grid where the test would rather go
        on. Above 0.005, widen the grid.
    bellman_slack : float
        How far the solver left ρ below its true value, relative to ρ plus a step's cost.
    warnings : list of str
        What is doubtful about the figures, and what to change.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> found = seqopt.solve(lp).diagnostics
    >>> round(found.alpha, 4), round(found.run_length, 2)
    (0.05, 5.57)
    >>> round(float(found.accept_h0.sum()), 2)  # the chance of deciding for H0, under H0
    0.95
    """

    cost: float
    steps: float
    run_length: float
    achieved: dict[Any, float]
    prices: dict[Any, float]
    costs: dict[Any, float]
    weights: dict[Any, float]
    edge_mass: float
    bellman_slack: float
    # Internal: the problem, the visits [action, point], each point's action by its number, and
    # whether something that is no action holds ρ down.
    posed: Posed
    duals: Array
    choice: Array
    held: bool
    warnings: list[str] = field(default_factory=list)

    @property
    def multipliers(self) -> tuple[float, ...]:
        """The `prices` as a tuple. For two hypotheses, that of α comes first."""
        return tuple(self.prices.values())

    @property
    def points(self) -> list[Any]:
        """The index in `rho` of each entry of the arrays."""
        return list(self.posed.keys)

    @property
    def visits(self) -> Array:
        """The expected number of visits to each point."""
        return self.duals.sum(axis=0)

    @property
    def action_visits(self) -> dict[Any, Array]:
        """For each way on and each decision, the expected visits to each point that take it."""
        return dict(zip(self.posed.problem.actions, self.duals, strict=True))

    @property
    def actions(self) -> Array:
        """The likeliest action at each point, or the cheapest where no run comes."""
        return np.fromiter(self.posed.problem.actions, object)[self.choice]

    @property
    def proceed(self) -> Array:
        """The expected visits to each point that go on, in any way."""
        return self.duals[: len(self.posed.problem.ways)].sum(axis=0)

    @property
    def off_grid(self) -> float:
        """The probability of stopping beyond the grid's ends."""
        return float(1 - self.duals[len(self.posed.problem.ways) :].sum())

    @property
    def randomized(self) -> Array:
        """The positions in `points` at which the policy tosses a coin."""
        others = self.visits - self.duals.max(axis=0)  # the visits that take a rarer action
        mixed = others > tuning.LEAST_SHARE * self.visits
        return np.flatnonzero(mixed & (others * self.posed.units > tuning.LEAST_VISITS))

    @property
    def kernel(self) -> Kernel:
        """The block's `Kernel`. A block without one raises `InputError`."""
        if (kernel := self.posed.any_kernel) is None:
            raise InputError("This block has no kernel. Its points are diagnostics.points.")
        return kernel

    @property
    def alpha(self) -> float:
        """The probability of deciding H1 when H0 holds, for a block of two hypotheses."""
        return self._of_two("alpha", list(self.achieved.values()), 0)

    @property
    def beta(self) -> float:
        """The probability of deciding H0 when H1 holds, for a block of two hypotheses."""
        return self._of_two("beta", list(self.achieved.values()), 1)

    @property
    def accept_h1(self) -> Array:
        """The expected visits to each point that decide H1, for a block of two hypotheses."""
        return self._of_two("accept_h1", self.duals, self.posed.own_actions[1])

    @property
    def accept_h0(self) -> Array:
        """The expected visits to each point that decide H0, for a block of two hypotheses."""
        return self._of_two("accept_h0", self.duals, self.posed.own_actions[2])

    def _of_two(self, name: str, values: Any, index: int) -> Any:
        if self.posed.kernel is None:
            raise InputError(
                f"This block is no test of two hypotheses, so it has no {name}. Use achieved, with "
                f"one of {list(self.achieved)}, or action_visits, with one of "
                f"{list(self.action_visits)}."
            )
        return values[index]

    def table(self) -> Table:
        """Return a `Table` of each point's position, its visits by action, and its action."""
        kernel = self.posed.any_kernel
        places: Any = [{}] * len(self.choice) if kernel is None else kernel.points()
        columns = {"point": self.points}
        if self.posed.is_papers:
            names = ["proceed", "accept_h1", "accept_h0"]
        else:
            taken = {"point", "action", *places[0]}
            names = [f"{name}" + " visits" * (f"{name}" in taken) for name in self.action_visits]
        columns |= dict(zip(names, self.duals.tolist(), strict=True))
        columns["action"] = self.actions.tolist()
        return Table(
            place | {name: values[point] for name, values in columns.items()}
            for point, place in enumerate(places)
        )

    def as_dict(self) -> dict[str, Any]:
        figures = self._of_a_test() if self.posed.is_papers else self._of_any_block()
        for name, cost in self.costs.items():
            if len(self.costs) <= tuning.LISTED_CANDIDATES or self.weights[name] > 0:
                figures[f"cost under {name}"] = f"{cost:.6g} (weight {self.weights[name]:.4g})"
        randomized, llr = self.randomized, self.posed.coordinates.get("llr")
        if llr is None:
            places = ", ".join(str(self.posed.keys[point]) for point in randomized[:_NAMED_POINTS])
        else:
            places = "LLR " + ", ".join(f"{value:.3f}" for value in llr[randomized[:_NAMED_POINTS]])
        figures["stops off the grid"] = round(self.off_grid, 9) + 0.0
        figures["randomised points"] = f"{len(randomized)}" + f" ({places})" * bool(len(randomized))
        if self.posed.kernel is not None:
            figures["mass at the edge"] = self.edge_mass
        figures["Bellman slack"] = self.bellman_slack
        return figures | {f"warning {i}": text for i, text in enumerate(self.warnings, 1)}

    def _of_a_test(self) -> dict[str, Any]:
        (lam0, lam1), plain = self.multipliers, math.isclose(self.cost, self.run_length)
        saves = "{:.6g} (allowing 1% more of {} saves {:.3g} " + (
            "observations)" if plain else "in cost)"
        )
        return {
            "run length": self.run_length,
            **({} if plain else {"cost": self.cost}),
            "alpha": self.alpha,
            "beta": self.beta,
            "lambda0": saves.format(lam0, "alpha", 0.01 * lam0 * self.alpha),
            "lambda1": saves.format(lam1, "beta", 0.01 * lam1 * self.beta),
            "stops for H0": float(self.accept_h0.sum()),
            "stops for H1": float(self.accept_h1.sum()),
        }

    def _of_any_block(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"cost": self.cost, "steps": self.steps}
        for name, target in self.posed.named(self.posed.targets).items():
            figures[f"loss {name}"] = (
                f"{self.achieved[name]:.6g} (target {target:.6g}, price {self.prices[name]:.6g})"
            )
        for name, visits in self.action_visits.items():
            kind = "goes on by" if name in self.posed.problem.ways else "stops for"
            figures[f"{kind} {name}"] = float(visits.sum())
        return figures

    def report(self) -> str:
        """Return the main figures and the warnings, as text."""
        return repr(listing(self.as_dict())).partition("\n")[2]

    __repr__ = report

    def _repr_html_(self) -> str:
        return listing(self.as_dict())._repr_html_()


def diagnose(
    posed: Posed, prices: Array, visits: Array, rho: Array, slack: float, held: bool
) -> Diagnostics:
    """`prices` are λ, then the candidates' weights."""
    problem, kernel, source = posed.problem, posed.kernel, posed.source
    figures, ways, count = problem.figures(visits), len(problem.ways), len(posed.targets)
    losses, (lam, weights) = figures[problem.losses], np.split(prices, [count])
    under, going_on, opens = figures[1 + count :], visits[:ways].sum(axis=0), problem.first.any()
    cost = float(figures[0] + weights @ under)
    steps = run_length = float(opens + going_on.sum())
    if source is not None and ways == 1:
        run_length = posed.observations(going_on)
    warnings, edge = list(posed.warnings), 0.0
    if held:
        warnings.append(
            f"ρ is held by {', '.join(posed.changes)}, which is no action that a test can take. "
            "The figures count the block's actions alone."
        )
        surplus = posed.surplus(visits)
        if surplus.clip(0) @ (rho > 0) > tuning.HELD:  # runs pass through rows that were not read
            steps = run_length = math.nan
        if math.isnan(steps) or -surplus.clip(max=0).sum() > tuning.HELD:  # or end in them
            cost, under = math.nan, under * math.nan
    if kernel is not None and (source is not None or problem.allowed[ways : ways + 2].all()):
        budgets = np.where(posed.targets > 0, posed.targets, losses).clip(tuning.TINY)
        edge = _edge_mass(kernel, visits, problem.allowed, ways, budgets)
        warnings += _grid_warnings(kernel, edge, visits[0] * posed.moves_as_source)
    if posed.is_papers and not lam.any() and not going_on.any():
        warnings.append(_why_no_price(posed, visits, run_length))
    by_cost = cheapest(problem.costs(prices, rho), ways)
    choice = np.where(posed.reached(visits), likeliest(visits), by_cost)
    return Diagnostics(
        cost,
        steps,
        run_length,
        posed.named(losses),
        posed.named(lam),
        dict(zip(problem.candidates, (figures[0] + under).tolist(), strict=True)),
        dict(zip(problem.candidates, weights.tolist(), strict=True)),
        edge,
        slack,
        posed,
        visits,
        choice,
        held,
        warnings,
    )


def _why_no_price(posed: Posed, visits: Array, run_length: float) -> str:
    if not posed.meets_targets(posed.losses(visits)):
        return (
            "λ is held at 0, so errors cost nothing: the test stops at once, and misses a target."
        )
    sample = {0: "Deciding at once", 1: "One observation"}.get(round(run_length), "The first look")
    coin = ", with a coin toss," if (np.count_nonzero(visits, axis=0) > 1).any() else ""
    return f"{sample}{coin} meets both targets on this grid, so λ = 0."


def likeliest(visits: Array) -> Array:
    """The action with the most visits at each point. Rounding must not break a tie."""
    return (visits >= visits.max(axis=0) * (1 - tuning.LEAST_SHARE)).argmax(axis=0)


def _grid_warnings(kernel: Kernel, edge: float, going_on: Array) -> list[str]:
    warnings = [EDGE_WARNING] if edge > EDGE_TOLERANCE else []
    if (added := added_variance(kernel, going_on)) > _COARSE_GRID:
        warnings.append(
            "The grid is coarse beside one observation's LLR, so the LP's run length is "
            f"roughly {added / (1 + added):.0%} too low. Use more LLR points."
        )
    if smears_atoms(kernel):
        warnings.append(
            "The data's LLR takes discrete values, which this grid spreads over its cells, so the "
            "test's errors can be tens of per cent from the LP's. Evaluate the test, or leave the "
            "grid out."
        )
    return warnings


def smears_atoms(kernel: Kernel) -> bool:
    """Whether much of a step's mass lies on single LLRs, and the kernel does not follow them."""
    space = kernel.space
    if space is None or space.lattice.complete or len(space.lattice):
        return False
    atoms = space.walk.atoms
    return bool(atoms.mass[np.abs(atoms.llr) > tuning.FLAT_LLR].sum() > tuning.TEST_TOLERANCE)


def added_variance(kernel: Kernel, visits: Array) -> float:
    """What sharing among nodes adds to the variance of a step, as a share of it."""
    space = kernel.space
    if space is None or space.lattice.complete or not visits.any():
        return 0.0
    nodes, step = space.nodes.llr[space.nodes.row == 0], space.walk.scale
    gap = np.interp(kernel.llr, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))
    added = np.minimum(gap**2 / 6, gap * step)  # the second holds for steps within one cell
    return float(np.average(added, weights=visits) / space.walk.spread**2)


def _edge_mass(kernel: Kernel, duals: Array, allowed: Array, ways: int, budgets: Array) -> float:
    layers, visits, going_on = kernel.reader, duals.sum(axis=0), duals[:ways].sum(axis=0)
    goes, must_stop = going_on > tuning.LEAST_SHARE * visits, allowed[:ways].sum(axis=0) == 0
    sizes = layers.ends - layers.starts
    mass = []
    for ends, inward, z, budget, may_decide in (
        (layers.ends, -1, kernel.z0, budgets[0], allowed[ways]),
        (layers.starts, 1, kernel.z1, budgets[1], allowed[ways + 1]),
    ):
        edge, beside = layers.points[ends], layers.points[ends + inward * (sizes > 0)]
        touched = edge[goes[edge] | (must_stop[edge] & goes[beside])]
        # Where the decision is forbidden, what leaves the grid also saves its further steps.
        mass.append(visits[touched] @ np.maximum(z[touched] / budget, ~may_decide[touched]))
    if kernel.clock is not None:
        mass.append(going_on[kernel.clock == kernel.clock.max()].sum())
    return float(max(mass))
