"""A certified optimum, and the test that it defines."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError, Status, warn
from seqopt.base.table import listing
from seqopt.discretization.kernel import Kernel
from seqopt.lp.contract import CONTRACT
from seqopt.lp.posed import Posed
from seqopt.models.hypotheses import Hypotheses, as_pair
from seqopt.runtime.looks import EVERY_OBSERVATION
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule
from seqopt.runtime.test import Test
from seqopt.solvers.certificate import Certificate
from seqopt.solvers.diagnostics import EDGE_TOLERANCE, EDGE_WARNING, Diagnostics, diagnose
from seqopt.solvers.on_data import check_as_run, smearing_warning
from seqopt.solvers.rules import checked_rules, read_rule
from seqopt.solvers.ties import by_likelihood_ratio, without_copies
from seqopt.stopping import EndlessError, NamedProblem, deterministic, least_costs


@dataclass(frozen=True, eq=False, repr=False)
class BlockSolution:
    """One block's part of a solution. `rho` has had Bellman steps, so that none of it is slack."""

    rho: Array
    diagnostics: Diagnostics
    _tight_rho: Array  # the ρ that the actions' costs come from
    may_draw: bool = True

    @property
    def multipliers(self) -> tuple[float, ...]:
        """The λ of each constraint: the cost saved per unit of loss allowed."""
        return self.diagnostics.multipliers

    @property
    def kernel(self) -> Kernel:
        """The block's `Kernel`. A block without one raises `InputError`."""
        return self.diagnostics.kernel

    @property
    def test(self) -> Test:
        """The LP's own test, whose errors are only as near the targets as the grid is fine.

        Raises unless it does on the block's chain what the duals say, from its kernel's start.
        """
        return self._test(None)

    def test_for(self, hypotheses: Hypotheses) -> Test:
        """Return the test of a hand-made kernel or block, in a form that can run on data.

        Parameters
        ----------
        hypotheses : Hypotheses
            The two hypotheses that the chain stands for. They supply the densities that it lacks.
        """
        return self._test(as_pair(hypotheses, "test_for"))

    def _test(self, model: Hypotheses | None) -> Test:
        weights, rules = checked_rules(self.diagnostics, self.costs(), self.may_draw)
        if model is not None and model.carrier is None and len(rules[0].states) > 1:
            raise InputError("The kernel has states, but these hypotheses have none.")
        space, given = self.kernel.space, model is not None
        if not given and space is not None and self.diagnostics.posed.moves_as_source:
            model = space.walk.model
        if model is not None:
            check_as_run(self.diagnostics, weights, rules, own_losses=given)
            # A design reports its test's true errors itself.
            if self.may_draw and (warning := smearing_warning(self.diagnostics, rules[0])):
                warn(warning)
        if self.diagnostics.edge_mass > EDGE_TOLERANCE:
            warn(EDGE_WARNING)
        clock = None if space is None else space.walk.clock
        looks = EVERY_OBSERVATION if space is None else space.walk.looks
        return Test.from_procedure(Procedure(model, rules, weights, clock=clock, looks=looks))

    def costs(self) -> Array:
        """The cost [action, point] of each way on and each decision; infinite where forbidden."""
        found = self.diagnostics
        prices = np.array([*found.multipliers, *found.weights.values()])
        return found.posed.problem.costs(prices, self._tight_rho)

    def rule(self) -> Rule:
        """The thresholds at which the costs cross, unchecked: where a calibration starts."""
        return read_rule(self.diagnostics, self.costs())

    def __repr__(self) -> str:
        return f"BlockSolution(cost={self.diagnostics.cost:.8g})"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `solve` returns: an optimum that has passed seqopt's own check.

    `multipliers`, `rho`, `diagnostics`, `kernel`, `test` and `test_for` are those of the model's
    only block, or of its block named "test". Each of `blocks` has them too.

    Attributes
    ----------
    objective : float
        The optimum. For a model from `build`, it is the least mean run length on the grid.
    status : str
        Always "optimal", since any other end raises `SolverError`.
    solver, version : str
        The solver that gave the answer, and its version.
    method : str or None
        The algorithm that ran, if one was asked for.
    iterations : int or None
        The solver's count of iterations, if it gives one.
    timings : dict
        The seconds for "handover", "solve" and "check"; in a design, also for "build".
    certificate : Certificate
        The result of the check.
    blocks : dict
        Each stopping block's part of the solution, by the block's name.
    notes : list of str
        What had to be tried again, or done otherwise than was asked.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> solution = seqopt.solve(lp)
    >>> solution.solver, round(solution.objective, 2)
    ('highs', 5.57)
    >>> [round(threshold, 1) for threshold in solution.test.thresholds()]
    [-2.4, 2.4]
    """

    objective: float
    solver: str
    version: str
    method: str | None
    iterations: int | None
    timings: dict[str, float]
    certificate: Certificate
    blocks: dict[str, BlockSolution]
    notes: list[str] = field(default_factory=list)
    status: Status = "optimal"

    @property
    def main(self) -> BlockSolution:
        if len(self.blocks) == 1:
            return next(iter(self.blocks.values()))
        if "test" in self.blocks:
            return self.blocks["test"]
        if not self.blocks:
            raise InputError(f"The model has no stopping block. {CONTRACT}")
        raise InputError(f"Choose a block: solution.blocks[name], with one of {list(self.blocks)}.")

    @property
    def multipliers(self) -> tuple[float, ...]:
        """The λ of each constraint: the cost saved per unit of loss allowed."""
        return self.main.multipliers

    @property
    def rho(self) -> Array:
        """The paper's ρ: the least expected cost from each point on, with losses priced at λ."""
        return self.main.rho

    @property
    def diagnostics(self) -> Diagnostics:
        """The `Diagnostics`, which tell what the optimal policy does."""
        return self.main.diagnostics

    @property
    def kernel(self) -> Kernel:
        """The block's `Kernel`. A block without one raises `InputError`."""
        return self.main.kernel

    @property
    def test(self) -> Test:
        """The LP's own `Test`, whose errors are only as near the targets as the grid is fine.

        It raises an error if thresholds on the log-likelihood ratio cannot express the policy.
        """
        return self.main.test

    def test_for(self, hypotheses: Hypotheses) -> Test:
        """Return the test of a hand-made kernel or block, in a form that can run on data.

        Parameters
        ----------
        hypotheses : Hypotheses
            The two hypotheses that the chain stands for. They supply the densities that it lacks.
        """
        return self.main.test_for(hypotheses)

    def __repr__(self) -> str:
        return f"Solution(objective={self.objective:.8g}, solver={self.solver!r})"

    def _repr_html_(self) -> str:
        figures: dict[str, Any] = {
            "objective": self.objective,
            "solver": f"{self.solver} {self.version}",
            "iterations": self.iterations,
            "certificate": str(self.certificate),
        }
        return listing(figures | {f"{k} (s)": v for k, v in self.timings.items()})._repr_html_()


def block_solution(
    posed: Posed, prices: Array, rho: Array, visits: Array, tight: bool = False
) -> BlockSolution:
    """From λ and the candidates' weights, ρ, and the duals [action, point].

    `tight` says that these are a policy's own figures, which need no repair.
    """
    problem, count, unit = posed.problem, len(posed.targets), posed.problem.unit_cost
    prices, visits = _without_noise(posed, prices, rho), visits.clip(0)
    tight_rho, held = rho, False
    if not tight:
        policy = _policy(problem, prices, visits)
        tight_rho = _bellman(problem, prices, policy, rho)
        moved = problem.start @ np.abs(tight_rho - rho) / (unit + problem.start @ rho)
        held = bool(posed.changes) and moved > tuning.HELD
        surplus = posed.surplus(visits)
        if held or (posed.changes and np.abs(surplus) @ (rho > 0) > tuning.HELD):
            tight_rho, held = rho, True
        elif surplus.max() > tuning.SURPLUS_VISITS:
            # Where ρ = 0 its bound holds too, and lets the duals count visits that no run makes.
            with suppress(EndlessError):
                visits = problem.follow(policy)
    visits = without_copies(posed, visits)
    if not (held or prices[:count].any()):
        visits = by_likelihood_ratio(posed, visits)
    slack = float(np.max((tight_rho - rho) / (unit + np.abs(tight_rho)), initial=0))
    diagnostics = diagnose(posed, prices, visits, tight_rho, slack, held)
    return BlockSolution(rho if posed.changes else tight_rho, diagnostics, tight_rho)


def _without_noise(posed: Posed, prices: Array, rho: Array) -> Array:
    """A λ is 0 if it adds nothing that could be told from rounding, to ρ or to the objective."""
    problem, prices = posed.problem, prices.clip(0)
    lam = prices[: len(posed.targets)]
    largest = np.maximum(problem.payments[..., problem.losses].max(axis=(0, 1)), posed.targets)
    lam *= lam * largest > tuning.NO_PRICE * problem.unit_cost
    if max(lam @ posed.target_sizes, rho.max()) < tuning.NO_RHO * problem.unit_cost:
        lam[:] = 0
    return prices


def _policy(problem: NamedProblem, prices: Array, visits: Array) -> Array:
    """What the duals do. Where they never come, it stops if it may."""
    stopping = problem.costs(prices, np.zeros(len(problem)))[len(problem.ways) :]
    cheapest = deterministic(len(problem.ways) + stopping.argmin(axis=0), len(visits))
    idle = np.where(np.isfinite(stopping).any(axis=0), cheapest, problem.allowed)
    shares = np.where(visits.any(axis=0), visits, idle)
    return shares / shares.sum(axis=0).clip(tuning.TINY)


def _bellman(problem: NamedProblem, prices: Array, policy: Array, rho: Array) -> Array:
    """The least cost from each point. A solver leaves ρ slack where the start cannot reach."""
    if problem.allowed.any(axis=0).all():
        for guess in policy, None:
            with suppress(EndlessError):  # rows that a user changed need not be a chain
                return least_costs(problem.scaled(), prices, guess) / problem.scale
    return rho
