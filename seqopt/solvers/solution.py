"""A certified optimum, and the test that it defines."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError, SeqoptWarning, Status
from seqopt.base.table import listing
from seqopt.deploy.procedure import Procedure
from seqopt.deploy.rule import Rule
from seqopt.deploy.test import Test
from seqopt.kernel.boundary import Layers
from seqopt.kernel.cut import best_cut
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.linear import EndlessError
from seqopt.kernel.policy import GO, Value, action_costs, cheapest, optimal, pure, stopping_costs
from seqopt.processes.hypotheses import Hypotheses, as_model
from seqopt.solvers.certificate import Certificate
from seqopt.solvers.diagnostics import EDGE_TOLERANCE, EDGE_WARNING, Diagnostics, diagnose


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
        origin = self.kernel._origin
        return self._test(origin.walk.model if origin else None)

    def test_for(self, hypotheses: Hypotheses) -> Test:
        """The test of a hand-made kernel or block, which knows no densities of its own."""
        if as_model(hypotheses)._carrier is None and len(self._rule().states) > 1:
            raise InputError("The kernel has states, but these hypotheses have none.")
        return self._test(hypotheses)

    def _test(self, model: Hypotheses | None) -> Test:
        if self.diagnostics.edge_mass > EDGE_TOLERANCE:
            warnings.warn(EDGE_WARNING, SeqoptWarning, stacklevel=4)
        origin = self.kernel._origin
        clock = origin.walk.clock if origin else None
        return Test._of(Procedure(model, (self._rule().trimmed(),), clock=clock))

    def _costs(self) -> Array:
        return action_costs(self.kernel, self._onward, np.array(self.multipliers))

    def _rule(self) -> Rule:
        kernel, layers = self.kernel, Layers(self.kernel)
        if not any(self.multipliers):
            cut = best_cut(kernel.llr, kernel.start * kernel.z0, self._targets.clip(1e-300))
            table = np.full((1, 1, len(layers.clocks)), cut.threshold)
            return Rule(table, table, clocks=layers.clocks)
        costs = self._costs()
        rule = layers.rule(costs, np.array(self.multipliers))
        if kernel._origin is None:
            lower, upper = rule.at(kernel.n, kernel.state, None)
            inside = (kernel.llr > lower) & (kernel.llr < upper)
            clear = np.abs(costs[GO] - costs[1:].min(axis=0)) > 1e-6 * kernel._units
            wrong = clear & (inside != (cheapest(costs) == GO))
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
    def _main(self) -> BlockSolution:
        if len(self.blocks) == 1:
            return next(iter(self.blocks.values()))
        if "test" in self.blocks:
            return self.blocks["test"]
        if not self.blocks:
            raise InputError("The model has no test block. Add a SequentialTestBlock to it.")
        raise InputError(f"Choose a block: solution.blocks[name], with one of {list(self.blocks)}.")

    @property
    def multipliers(self) -> Pair:
        return self._main.multipliers

    @property
    def rho(self) -> Array:
        return self._main.rho

    @property
    def diagnostics(self) -> Diagnostics:
        return self._main.diagnostics

    @property
    def kernel(self) -> Kernel:
        return self._main.kernel

    @property
    def test(self) -> Test:
        return self._main.test

    def test_for(self, hypotheses: Hypotheses) -> Test:
        return self._main.test_for(hypotheses)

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
    onward = 1 + kernel._moves.apply(cured)
    return BlockSolution(
        diagnostics.multipliers, rho if changes else cured, diagnostics, onward, targets
    )


def _bellman(kernel: Kernel, lam: Array, duals: Array, rho: Array) -> Array:
    """The fixed point ρ = min(g, 1 + H ρ). A solver leaves ρ slack where the start cannot reach."""
    stops = cheapest(stopping_costs(kernel, lam))
    goes = (duals[GO] > 0.5 * duals.sum(axis=0)) & ~kernel._terminal
    try:
        return optimal(kernel, lam, Value(kernel, pure(np.where(goes, GO, stops)))).values @ [
            1,
            *lam,
        ]
    except EndlessError:  # rows that a user changed need not be a chain
        return rho
