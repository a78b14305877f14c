"""The Fredholm equations of a rule, solved on ever finer kernels and extrapolated.

A kernel's figures are off by c·h², so two levels cancel that term and a third measures the rest.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from seqopt.base.checks import Array
from seqopt.deploy.rule import Rule
from seqopt.kernel.assemble import assemble
from seqopt.kernel.boundary import policy_of
from seqopt.kernel.discretize import Span
from seqopt.kernel.effort import affords
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.linear import TOLERANCE
from seqopt.kernel.mesh import Mesh, TooLargeError, check_size
from seqopt.kernel.particles import leaks
from seqopt.kernel.policy import GO, Value
from seqopt.kernel.walk import DesignWalk

Rules = Sequence[tuple[float, Rule]]  # with their weights

# The first budget for the finest kernel, and the multiple of it that accuracy may call on.
_NONZEROS, _WORK, _POINTS = 12e6, 4e8, 1e6
_RESERVE = 3.5


class Ladder:
    """Level k has steps of 2^−k times level 0's. `top` is the finest in use."""

    def __init__(self, span: Span) -> None:
        self.span, walk = span, span.walk
        self.exact = span.particles.complete
        self.top = 0 if self.exact else 2
        self._kernels: dict[int, Kernel] = {}
        self._values: dict[int, tuple[Rule, Value]] = {}
        self.goal = 2e-5 if self.span.plain and walk.atoms == "none" else 1e-3
        if walk.axis.continuous:
            self.goal = 1.5e-3
        self._dimensions = 1 + walk.axis.continuous + bool(walk.clock)
        self._stretch = 1.0
        if not self.exact and (excess := self._load(2)) > 1:
            self._stretch = excess ** (1 / (self._dimensions + 1)) * 1.05
            self._kernels.clear()
            if self._stretch > 4:
                raise TooLargeError(
                    "This test is too long or too rich to evaluate within memory: the grid would "
                    f"be {excess:,.0f} times too large. Use hypotheses further apart, looser "
                    "targets or a shorter horizon."
                )

    def kernel(self, level: int) -> Kernel:
        if level not in self._kernels:
            mesh = self.span.exact_mesh() if self.exact else self._mesh(level)
            self._kernels[level] = assemble(self.span.walk, mesh)
        return self._kernels[level]

    def value(self, level: int, rule: Rule) -> Value:
        known, value = self._values.get(level, (None, None))
        if known is not rule or value is None:
            kernel, tolerance = (
                self.kernel(level),
                TOLERANCE if self.span.plain or self.exact else 1e-7,
            )
            value = Value(kernel, *policy_of(kernel, rule), warm=value, tolerance=tolerance)
            self._values[level] = rule, value
        return value

    def figures(self, rule: Rule, level: int | None = None) -> Array:
        level = self.top if level is None else level
        fine = self.value(level, rule).figures
        return fine if self.exact else extrapolate(fine, self.value(level - 1, rule).figures)

    def error(self, rules: Rules) -> float:
        """An estimate of the figures' largest relative error."""
        if self.exact:
            return 0.0 if self.span.particles.closed else self._cut_off(rules)
        fine, coarse = (
            np.sum([weight * self.figures(rule, level) for weight, rule in rules], axis=0)
            for level in (self.top, self.top - 1)
        )
        # On a smooth walk the finer is 8 to 16 times nearer. Atoms converge more slowly.
        gain = 6 if self.span.walk.atoms == "none" else 1
        return float(np.max(np.abs(fine - coarse) / np.maximum(fine, 1e-13))) / gain

    def _cut_off(self, rules: Rules) -> float:
        """The mass that steps off the particles, times what it could still add to each figure."""
        span, kernel, count = self.span, self.kernel(0), len(self.span.particles)
        llr = np.append(span.particles.llr, 0)
        z0, z1 = (np.append(z[:count], 1) for z in (kernel.z0, kernel.z1))
        # Ville's inequality bounds the chance of reaching a threshold against the drift.
        tilt = span.walk.tilt
        up, down = (1, 1) if isinstance(span.walk, DesignWalk) else (max(tilt, 0), max(-tilt, 0))
        missing, figures = np.zeros(3), np.zeros(3)
        for weight, rule in rules:
            value = self.value(0, rule)
            lost = weight * np.append(value.visits[GO, :count], 1) * self._leaks
            to_h1 = np.exp(up * (llr - rule.upper.min()).clip(max=0))
            to_h0 = np.exp(down * (rule.lower.max() - llr).clip(max=0))
            longest = 1 + value.values[:, 0].max()
            missing += [lost.sum() * longest, lost @ (z0 * to_h1), lost @ (z1 * to_h0)]
            figures += weight * value.figures
        # A probability far below any that these thresholds aim at needs no relative accuracy.
        negligible = min(1e-9, math.exp(min(span.llr[0], -span.llr[1])))
        return float(np.max(missing / np.maximum(figures, negligible)))

    @cached_property
    def _leaks(self) -> Array:
        return leaks(self.span.walk, self.span.particles, self.span.llr, self.span.stages)

    def refine(self) -> bool:
        """Go one level finer, or as much finer as memory and time allow."""
        if self.exact or (load := self._load(self.top)) > _RESERVE / 2:
            return False
        if not affords(min(_RESERVE / load, 2 ** (self._dimensions + 1)) / 2):
            return False
        if self._load(self.top + 1) > _RESERVE:
            self._stretch *= (load / _RESERVE) ** (1 / (self._dimensions + 1))
            self._kernels.clear()
            self._values.clear()
            return True
        self._kernels.pop(self.top - 2, None)
        self._values.pop(self.top - 2, None)
        self.top += 1
        return True

    def _load(self, level: int) -> float:
        """A level's predicted size, as a multiple of the budget."""
        known = max(self._kernels, default=0)
        kernel, factor = self.kernel(known), 2 ** (level - known)
        # Rows get longer with the resolution unless the steps are few atoms.
        longer = 1 if self.span.walk.atoms == "all" else factor
        nonzeros = kernel._moves.body.matrix.nnz * factor**self._dimensions * longer
        points = (len(kernel) - len(self.span.particles)) * factor**self._dimensions
        return max(nonzeros / _NONZEROS, nonzeros * self.span.stages / _WORK, points / _POINTS)

    def _spacing(self) -> float:
        """The LLR step of level 2, as a share of a typical increment and with a cap."""
        walk = self.span.walk
        share: float
        if walk.clock:
            share, cap = (6, 0.125) if walk.atoms == "none" else (12, 0.06)
        elif walk.axis.continuous and not self.span.stages:
            share, cap = 10, 0.06
        elif self.span.plain:
            share, cap = {"none": (12, 0.025), "some": (24, 0.008), "all": (30, 0.004)}[walk.atoms]
            if walk.atoms == "all":  # the tiny steps between rare events need no finer grid
                share = max(min(share, walk.scale / 5e-4), 4)
        else:
            share, cap = (8, 0.08) if walk.atoms == "none" else (16, 0.02)
        return min(walk.scale / share, cap) * self._stretch

    def _mesh(self, level: int) -> Mesh:
        span, walk, parts = self.span, self.span.walk, 2**level
        coarse = 4 * self._spacing()
        if walk.atoms == "some" and walk.main_atom > coarse:  # let it move from node to node
            coarse = walk.main_atom / round(walk.main_atom / coarse)
        # A cell to spare at each end, so that the outermost nodes always stop.
        first, last = math.floor(span.llr[0] / coarse) - 1, math.ceil(span.llr[1] / coarse) + 1
        check_size((last - first) * parts)
        llr = np.arange(first * parts, last * parts + 1) * (coarse / parts)
        states = math.ceil(max(15, walk.axis.cells) / self._stretch)
        tick = min(max(2 * walk.tick_size, 0.1), 0.8) * self._stretch if walk.clock else 1
        clocks = span.clock_nodes(math.ceil((span.clocks[1] - span.clocks[0]) / tick) * parts)
        return Mesh(llr, walk.axis.nodes(states * parts + 1), clocks, span.stages, span.particles)


def extrapolate(fine: Array, coarse: Array) -> Array:
    """Richardson's step on logarithms, which keeps small probabilities positive."""
    usable = (fine > 0) & (coarse > 0)
    ratio = np.divide(fine, coarse, out=np.ones_like(fine), where=usable)
    return fine.clip(0) * ratio.clip(1 / 8, 8) ** (1 / 3)
