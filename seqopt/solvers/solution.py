"""A certified optimum, and the test that it defines."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError, SeqoptWarning, Status
from seqopt.base.table import listing
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.discretization.thresholds import GO
from seqopt.models.hypotheses import Hypotheses, as_model
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule
from seqopt.runtime.test import Test
from seqopt.solvers.certificate import Certificate
from seqopt.solvers.diagnostics import EDGE_TOLERANCE, EDGE_WARNING, Diagnostics, diagnose
from seqopt.stopping import EndlessError, deterministic, least_costs


@dataclass(frozen=True, eq=False, repr=False)
class BlockSolution:
    """One block's part of a solution. `rho` has had Bellman steps, so that none of it is slack."""

    multipliers: Pair
    rho: Array
    diagnostics: Diagnostics
    _onward: Array  # the cost of going on, 1 + H ρ
    _targets: Array

    @property
    def kernel(self) -> Kernel:
        return self.diagnostics.kernel

    @property
    def test(self) -> Test:
        """The LP's own test, whose errors are only as near the targets as the grid is fine."""
        space = self.kernel.space
        return self._test(None if space is None else space.walk.model)

    def test_for(self, hypotheses: Hypotheses) -> Test:
        """The test of a hand-made kernel or block, which knows no densities of its own."""
        if as_model(hypotheses).carrier is None and len(self.rule().states) > 1:
            raise InputError("The kernel has states, but these hypotheses have none.")
        return self._test(hypotheses)

    def _test(self, model: Hypotheses | None) -> Test:
        if self.diagnostics.edge_mass > EDGE_TOLERANCE:
            warnings.warn(EDGE_WARNING, SeqoptWarning, stacklevel=4)
        space = self.kernel.space
        clock = None if space is None else space.walk.clock
        return Test.from_procedure(Procedure(model, (self.rule().trimmed(),), clock=clock))

    def costs(self) -> Array:
        """The cost [action, point] of going on, deciding H1 and deciding H0."""
        kernel, (lam0, lam1) = self.kernel, self.multipliers
        go = np.where(kernel.must_stop, np.inf, self._onward)
        return np.stack([go, lam0 * kernel.z0, lam1 * kernel.z1])

    def rule(self) -> Rule:
        kernel, reader = self.kernel, self.kernel.reader
        if not any(self.multipliers):
            cut = best_cut(kernel.llr, kernel.start * kernel.z0, self._targets.clip(1e-300))
            table = np.full((1, 1, len(reader.clocks.nodes)), cut.threshold)
            return Rule(table, table, clocks=reader.clocks.nodes)
        costs = self.costs()
        rule = reader.rule(costs * kernel.weight, np.array(self.multipliers))
        if kernel.space is None:
            lower, upper = rule.at(kernel.n, kernel.state, None)
            inside = (kernel.llr > lower) & (kernel.llr < upper)
            clear = np.abs(costs[GO] - costs[1:].min(axis=0)) > 1e-6 * kernel.units
            wrong = clear & (inside != (costs[GO] < costs[1:].min(axis=0)))
            if self.diagnostics.visits[wrong].sum() > 1e-6:
                raise InputError(
                    "This solution is not a pair of LLR thresholds. If the points differ in state "
                    "or time, say so: Kernel(…, state=…, n=…), kept as the block's `kernel`."
                )
        return rule

    def __repr__(self) -> str:
        return f"BlockSolution(run_length={self.diagnostics.run_length:.8g})"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`multipliers`, `rho`, `diagnostics` and `test` are those of the only block, or of `test`.

    `timings` are the seconds for handing over, solving and checking. `notes` tell of retries.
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
            raise InputError("The model has no test block. Add a SequentialTestBlock to it.")
        raise InputError(f"Choose a block: solution.blocks[name], with one of {list(self.blocks)}.")

    @property
    def multipliers(self) -> Pair:
        return self.main.multipliers

    @property
    def rho(self) -> Array:
        return self.main.rho

    @property
    def diagnostics(self) -> Diagnostics:
        return self.main.diagnostics

    @property
    def kernel(self) -> Kernel:
        return self.main.kernel

    @property
    def test(self) -> Test:
        return self.main.test

    def test_for(self, hypotheses: Hypotheses) -> Test:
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
    kernel: Kernel,
    targets: Array,
    lam: Array,
    rho: Array,
    duals: Array,
    constant: float = 1.0,
    changes: list[str] | None = None,
    tight: bool = False,
) -> BlockSolution:
    """`changes` name what a user did to the block. `tight` says that ρ needs no Bellman steps."""
    lam, duals = lam.clip(0), duals.clip(0)
    if (lam * np.where(targets > 0, targets, 1) < 1e-13).all() and rho.max() < 1e-9:
        lam = np.zeros(2)
    cured = rho if tight else _bellman(kernel, lam, duals, rho)
    binding = bool(changes) and kernel.start @ np.abs(cured - rho) > 1e-5 * (1 + kernel.start @ rho)
    cured = rho if binding else cured
    slack = float(np.max((cured - rho) / (1 + np.abs(cured)), initial=0))
    diagnostics = diagnose(kernel, targets, lam, duals, constant, slack)
    if changes and binding:
        diagnostics.warnings.append(
            f"ρ is held by {', '.join(changes)}, which is no action that a test can take. The "
            "thresholds follow this ρ, but the figures above may not be theirs: evaluate the test."
        )
    onward = 1 + kernel.apply(cured)
    return BlockSolution(
        diagnostics.multipliers, rho if changes else cured, diagnostics, onward, targets
    )


def _bellman(kernel: Kernel, lam: Array, duals: Array, rho: Array) -> Array:
    """The fixed point ρ = min(g, 1 + H ρ). A solver leaves ρ slack where the start cannot reach."""
    goes = (duals[GO] > duals.sum(axis=0) / 2) & ~kernel.must_stop
    actions = np.where(goes, GO, 1 + np.argmin([lam[0] * kernel.z0, lam[1] * kernel.z1], axis=0))
    try:
        return least_costs(kernel.problem(), lam, deterministic(actions, 3)) / kernel.weight
    except EndlessError:  # rows that a user changed need not be a chain
        return rho
