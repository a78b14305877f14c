"""Choosing the range and the resolution of a kernel from the model and the targets."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.deploy.rule import Rule
from seqopt.kernel.assemble import assemble
from seqopt.kernel.grids import MAX_LLR, Grid, as_grid
from seqopt.kernel.kernel import Kernel
from seqopt.kernel.mesh import Mesh, check_size
from seqopt.kernel.particles import NO_PARTICLES, Particles, find_particles
from seqopt.kernel.walk import DesignWalk, Walk
from seqopt.processes.hypotheses import Hypotheses, as_measure, as_model

# Three rows a point must fit the 2,000 rows of the licence in Gurobi's wheel.
_SMALL_LP = 660


@dataclass(frozen=True, eq=False)
class Span:
    """The part of a walk that kernels must cover. `stages` is 0 where time plays no part."""

    walk: Walk
    llr: Pair
    clocks: Pair = (0.0, 0.0)
    stages: int = 0

    @property
    def plain(self) -> bool:
        """Whether the LLR is the only continuous axis, and time plays no part."""
        return not (self.stages or self.walk.axis.continuous or self.walk.clock)

    @cached_property
    def particles(self) -> Particles:
        found = find_particles(self.walk, self.llr, self.clocks, self.stages)
        # Thresholds along a clock are read from a grid.
        return replace(found, complete=False) if self.walk.clock else found

    def around(self, rule: Rule, kernel: Kernel, visits: Array) -> tuple["Span", Rule]:
        """The span that an LP's solution turned out to need, and its rule on that span."""
        clocks = self.clocks
        if kernel.clock is not None:
            nodes, node = np.unique(kernel.clock, return_inverse=True)
            rare = np.bincount(node, visits).cumsum() < 3e-4 * visits.sum()
            open_ = rule.clocks[(rule.lower < rule.upper).any(axis=(0, 1))]
            floor = min(float(nodes[rare].max(initial=nodes[0])), -0.05)
            clocks = floor, min(clocks[1], float(open_.max(initial=0)) + 0.7)
            nodes = np.linspace(*clocks, len(rule.clocks))
            stages = np.arange(1, rule.stages + 1)[:, None, None]
            tables = rule.at(stages, rule.states[:, None], nodes)
            lower, upper = (np.broadcast_to(table, rule.lower.shape) for table in tables)
            rule = Rule(lower, upper, rule.states, nodes)
        elif self.plain and not self.particles.complete:  # the LP's outer points reach further
            least = min(self.llr[0], float(rule.lower.min()) - 0.5)
            most = max(self.llr[1], float(rule.upper.max()) + 0.5)
            return self if (least, most) == self.llr else replace(self, llr=(least, most)), rule
        elif not self.walk.axis.continuous:
            return self, rule
        least, most = np.clip([rule.lower.min() - 1, rule.upper.max() + 1], *self.llr).tolist()
        return replace(self, llr=(least, most), clocks=clocks), rule

    def exact_mesh(self) -> Mesh:
        return Mesh(
            np.array(self.llr), self.walk.axis.values, np.zeros(1), self.stages, self.particles
        )

    def clock_nodes(self, cells: int) -> Array:
        return np.linspace(*self.clocks, cells + 1) if self.walk.clock else np.zeros(1)


@dataclass(frozen=True)
class Problem:
    """A design problem, checked."""

    walk: DesignWalk
    targets: Pair
    horizon: int | None

    @classmethod
    def of(cls, model: Any, alpha: Any, beta: Any, under: Any, horizon: Any) -> "Problem":
        alpha, beta = checks.targets(alpha, beta)
        if horizon is not None:
            horizon = checks.whole("horizon", horizon, 1, checks.MAX_HORIZON)
        measure = as_measure(under, as_model(model))
        limits = math.log(beta) - 0.5, 0.5 - math.log(alpha)
        return cls(DesignWalk(model, measure, limits), (alpha, beta), horizon)

    def span(self, widenings: int = 0) -> Span:
        """Wald's thresholds and a margin, which is wide where the optimal ones can pass them."""
        walk = self.walk
        depth0, depth1 = (-math.log(target) for target in self.targets)
        # A generous bound on log λ: nothing goes on where one observation costs more than λ.
        price = math.log(10 + 30 / walk.scale**2) + 2 * widenings
        ceiling = price + (1 - walk.kappa) * depth0 + walk.kappa * depth1
        stages = 0
        if self.horizon is not None or walk.pace is not None:
            # Past this, even a walk without drift has left the thresholds.
            depth = depth0 + depth1
            enough = (30 + (4 * depth**2 + 60 * depth) / min(walk.scale, 2) ** 2) * 3**widenings
            if walk.pace:  # a negative pace makes observations ever cheaper, until z overflows
                enough = min(enough, (ceiling if walk.pace > 0 else 60) / abs(walk.pace) + 2)
            stages = int(min(self.horizon or math.inf, enough, 1e9))
        if walk.axis.continuous or walk.clock:
            margin = 4.0 if walk.clock else 5.0
        else:
            margin = 2.0 if stages or len(walk.axis.values) > 1 else 1.0
        margin += 3 * widenings
        # A Kiefer–Weiss region starts out far wider than Wald's.
        stretch = (1.0 if walk.measure.third is None else 1.3) + 0.2 * widenings
        llr = max(-stretch * depth1 - margin, -MAX_LLR), min(stretch * depth0 + margin, MAX_LLR)
        return Span(walk, llr, (walk.clock_floor, ceiling) if walk.clock else (0.0, 0.0), stages)

    def kernel(self, span: Span, grid: Any = None) -> Kernel:
        # HiGHS drops entries up to 1e-9 and GLPK fails on tiny ones, so none may see them.
        cut = min(2e-9, 2e-3 * min(self.targets))
        return assemble(self.walk, _mesh(span, as_grid(grid)), cut, clock_tilt=1)


def discretize(
    model: Hypotheses,
    *,
    under: Any = "h0",
    horizon: int | None = None,
    grid: Any = None,
    alpha: float = 0.01,
    beta: float = 0.01,
) -> Kernel:
    """The model as a finite chain. `alpha` and `beta` set how far the grid must reach."""
    grid = as_grid(grid)
    problem = Problem.of(model, alpha, beta, under, horizon)
    return problem.kernel(problem.span(), grid)


def _mesh(span: Span, grid: Grid) -> Mesh:
    walk, width = span.walk, span.llr[1] - span.llr[0]
    chosen = grid.llr is None
    if chosen and span.particles.complete:
        return span.exact_mesh()
    if isinstance(grid.states, np.ndarray) and not walk.axis.continuous:
        raise InputError("This model has no continuous state. Leave the grid's states out.")
    llr, states = grid.llr, grid.states
    if llr is None:
        llr = _default_count(span, width)
    if not isinstance(states, np.ndarray):
        fitting = min(max(2 * walk.axis.cells, 16 if walk.clock else 30), 120) + 1
        states = walk.axis.nodes(states or fitting)
    if not isinstance(llr, np.ndarray):
        check_size(llr)
        llr = _llr_nodes(span, llr)
    ticks = (span.clocks[1] - span.clocks[0]) / min(max(walk.tick_size, 0.05), 0.4)
    cells = math.ceil(min(ticks, 100 if chosen else len(llr) / 2))
    particles = span.particles if chosen else NO_PARTICLES
    return Mesh(llr, states, span.clock_nodes(cells), span.stages, particles)


def _llr_nodes(span: Span, count: int) -> Array:
    """Evenly spaced, with a node at 0.

    Where points are cheap, a few wider steps lead further out at each end. They serve users who
    change the LP, and so move its thresholds.
    """
    spare = min(count // 8, 12) if span.plain else 0
    spacing = (span.llr[1] - span.llr[0]) / (count - 2 * spare - 1)
    nodes = (np.arange(count - 2 * spare) + round(span.llr[0] / spacing)) * spacing
    steps = np.arange(1, spare + 1)

    def beyond(end: float) -> Array:
        reach = min(span.walk.scale, 1) * max(12 - abs(end), 3)
        return np.maximum(steps * spacing, reach * (steps / max(spare, 1)) ** 1.5)

    return np.concatenate([nodes[0] - beyond(nodes[0])[::-1], nodes, nodes[-1] + beyond(nodes[-1])])


def _default_count(span: Span, width: float) -> int:
    """Splitting adds h²/6 to the variance of each step, so h must be small beside a step."""
    walk = span.walk
    scale = min(walk.scale, 1.0)
    if not span.plain:
        per_step = 2 if walk.clock and walk.axis.continuous else 3
        wanted = width * max(per_step / scale, 3 if walk.clock else 6)
        layers = max(span.stages, 1) * (40 if walk.axis.continuous else len(walk.axis.values))
        affordable = 200_000 / (layers * (40 if walk.clock else 1))
        return math.ceil(min(wanted, max(affordable, width / scale))) + 1
    affordable = max(_SMALL_LP // len(walk.axis.values), 161, width / scale)
    return int(min(max(201, 4 * width / scale), affordable))
