"""The step from one look to the next, as the sum of a group of observations.

A group is two smaller groups in a row, so its cost grows only with the logarithm of its size. Its
heaviest atoms are paired exactly, and the rest is convolved on an even grid. Counts need no
pairing: their own lattice is such a grid, and on it the convolution is exact.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Pair
from seqopt.discretization.axes import Axis, Layers
from seqopt.discretization.powers import Sum, SumGrid, halves
from seqopt.discretization.states import StateRange
from seqopt.discretization.step import Step


class Groups:
    """`observation(state, panels)` is one observation's step, and `typical` that from all states.

    The test goes on only between the LLRs `limits`. Counts have a `unit`, which spaces their LLRs.
    """

    def __init__(
        self,
        observation: Callable[[Any, int], Step],
        typical: Step,
        states: StateRange,
        limits: Pair,
        clocked: bool,
        unit: float | None,
    ) -> None:
        self.observation, self.states, self.clocked = observation, states, clocked
        self.typical, self.width = typical[typical.finite], max(limits[1], 0) - min(limits[0], 0)
        self.discrete = bool(self.typical.atomic.all())
        self._spacing = unit if unit and self.discrete else 0.0
        self._atoms: dict[int, _Atoms] = {}
        self._powers: dict[Any, _Powers] = {}

    def step(
        self,
        state: Any,
        size: int,
        usual: int,
        panels: int,
        layers: Layers | None,
        cell: float = 0.0,
        peak: float = math.inf,
    ) -> Step:
        """`size` observations from `state`, for a test whose later groups have `usual` or more.

        `peak` is the width of an observation's narrow peaks. With those or a continuous state, a
        group is summed on the very `cell`s where it will land. That is as coarse as can be, and no
        second spacing beats against theirs.
        """
        cell *= self.states.continuous or cell < peak * math.sqrt(size) < math.inf
        axis = self._axis if layers is None or not self.states.continuous else layers.states
        clocks = layers.clocks if layers is not None and self.clocked else None
        rough = 2 ** (size.bit_length() - 1)  # groups of like size share a grid, and their parts
        key: Any = rough, usual, cell, peak, panels, axis.nodes.tobytes(), axis.order
        key += () if clocks is None else (clocks.nodes.tobytes(), clocks.order)
        if self._unit:
            key = rough
        if key not in self._powers:
            self._powers[key] = self._made(rough, usual, panels, axis, clocks, cell, peak)
        return self._powers[key].step(state, size)

    def listable(self, sizes: Sequence[int]) -> bool:
        """Whether groups of these sizes have only atoms."""
        atoms = self._paired(tuning.ROUGH_PANELS)
        return (
            bool(self._unit)
            or max(sizes) == 1
            or (not self._too_fine and all(map(atoms.whole, sizes)))
        )

    @cached_property
    def _axis(self) -> Axis:
        return self.states.axis(tuning.GROUP_STATES, tuning.STATE_ORDER)

    @property
    def _too_fine(self) -> bool:
        return 0 < self._spacing < tuning.FINE_UNIT

    @property
    def _unit(self) -> float:
        return 0.0 if self._too_fine else self._spacing

    def _paired(self, panels: int) -> "_Atoms":
        panels = tuning.ROUGH_PANELS if self.discrete else panels
        if panels not in self._atoms:
            self._atoms[panels] = _Atoms(
                [self.observation(s, panels) for s in self._axis.nodes], self._axis
            )
        return self._atoms[panels]

    def _made(
        self,
        size: int,
        usual: int,
        panels: int,
        axis: Axis,
        clocks: Axis | None,
        cell: float,
        peak: float,
    ) -> "_Powers":
        step = self.typical
        llr, clock = (
            max(math.sqrt(step.mass @ values.clip(-self.width, self.width) ** 2), tuning.SAME_LLR)
            for values in (step.llr, step.clock)
        )
        sd, tick_sd = llr * math.sqrt(2 * size), clock * math.sqrt(2 * size)
        span = 0.0 if clocks is None else float(np.ptp(clocks.nodes))
        reach = 2 * span + tuning.GROUP_REACH[1] * tick_sd, self._reach(2 * size, sd)
        if self._unit:
            grid = SumGrid(axis, self._unit, reach, float(step.llr.min()))
            return _Powers(grid, lambda state: self.observation(state, panels), None, True)
        many = len(axis) > tuning.FEW_LAYERS or clocks is not None
        density = tuning.GROUP_DENSITY[many] * math.sqrt(panels)
        body = min(llr, _body_size(step), peak)
        scale = min(
            body * math.sqrt(min(size, tuning.GROUP_SPACING**2 * usual)), tuning.GROUP_SPACING
        )
        grid = SumGrid(axis, scale / density, reach, 0.0, clocks)
        extent = min(2 * reach[1], tuning.GROUP_RANGE * sd + float(np.ptp(np.append(step.llr, 0))))
        extent = min(extent, max(2 * size * float(np.ptp(np.append(step.llr, 0))), sd))
        others = len(axis) ** 2 * (
            1 + min(2 * reach[0], tuning.GROUP_RANGE * tick_sd) / grid.tick * (span > 0)
        )
        # The most nodes grow with the panels too, or refinement would not show what they cost.
        most = tuning.GROUP_NODES[peak < math.inf] * math.sqrt(min(panels, tuning.MAX_SUM_PANELS))
        most = min(most, tuning.MAX_GROUP_ENTRIES / others)
        grid = replace(grid, spacing=max(cell or grid.spacing, extent / most))
        wanted = body / grid.spacing / tuning.GROUP_PANELS[0]
        own = math.ceil(max(min(wanted, tuning.GROUP_PANELS[1]), panels))
        atoms = self._paired(own) if step.atomic.any() and not self._too_fine else None
        return _Powers(grid, lambda state: self.observation(state, own), atoms, False)

    def _reach(self, size: int, sd: float) -> float:
        """An LLR from which a part of a group hardly ever leads back to where the test goes on."""
        step, (margin, deviations) = self.typical, tuning.GROUP_REACH
        reach = 2 * self.width + margin + deviations * sd
        while reach < tuning.INFINITE_LLR / 2:
            up, down = (step.mass[side * step.llr > reach - self.width].sum() for side in (1, -1))
            if size**2 * up * down < tuning.OPPOSITE_JUMPS:
                break
            reach *= 2
        return min(reach, tuning.INFINITE_LLR - 2 * tuning.GROUP_SPACING)


def _body_size(step: Step) -> float:
    """The sd that the bulk of the increments has, whatever the rare large ones."""
    mean = step.mass @ np.abs(step.llr).clip(max=tuning.LARGE_STEP) / tuning.MEAN_OVER_SD
    return float(mean) if mean > tuning.SAME_LLR else 1.0


class _Atoms:
    """The finite atoms of groups, from each of finitely many states."""

    def __init__(self, observations: list[Step], states: Axis) -> None:
        self.states, self.most = states, math.ceil(tuning.GROUP_ATOMS / math.sqrt(len(states)))
        self._known = {1: [step[step.atomic & step.finite] for step in observations]}
        self._whole = {1: True}

    def of(self, size: int) -> list[Step]:
        """Those that the `heaviest` of its two halves make."""
        if size not in self._known:
            heads, tails = map(self.heaviest, halves(size))
            self._known[size] = [self._followed(head, tails) for head in heads]
        return self._known[size]

    def heaviest(self, size: int) -> list[Step]:
        return [step[np.sort(np.argsort(-step.mass)[: self.most])] for step in self.of(size)]

    def whole(self, size: int) -> bool:
        """Whether no atom is left out."""
        if size not in self._whole:
            self._whole[size] = all(
                self.whole(part) and max(map(len, self.of(part))) <= self.most
                for part in halves(size)
            )
        return self._whole[size]

    def _followed(self, head: Step, tails: list[Step]) -> Step:
        pairs = []
        for state, tail in zip(self.states.nodes, tails, strict=True):
            before = head[head.state == state]
            first, second = np.nonzero(np.outer(before.mass, tail.mass) > tuning.FAINT_ATOM)
            spend(tuning.LANDING_WORK * len(first) + 10 * tuning.CALL_OVERHEAD)
            before, after = before[first], tail[second]
            sums = before.mass * after.mass, before.llr + after.llr, before.clock + after.clock
            pairs.append(Step(*sums, after.state, after.atomic))
        return Step.joined(pairs).merged()


class _Powers:
    """Groups on one grid: their `atoms`, if those are kept apart, and the rest."""

    def __init__(
        self, grid: SumGrid, observation: Callable[[Any], Step], atoms: _Atoms | None, exact: bool
    ) -> None:
        self.grid, self.observation, self.atoms, self.exact = grid, observation, atoms, exact
        steps = [observation(state) for state in grid.states.nodes]
        self._rests = {
            1: grid.spread([s[~(s.atomic & s.finite)] for s in steps] if atoms else steps)
        }
        self._steps: dict[tuple[Any, int], Step] = {}

    def step(self, state: Any, size: int) -> Step:
        grid, nodes = self.grid, self.grid.states.nodes
        state = nodes[0] if len(nodes) == 1 else np.asarray(state + 0.0).item()
        if (state, size) not in self._steps:
            if len(rows := np.flatnonzero(nodes == state)):
                step = grid.outcomes(self._rest(size), rows[0], self.exact)
            else:  # a continuous state between the nodes
                law = grid.then(grid.spread([self.observation(state)]), self._rest(size - 1))
                step = grid.outcomes(grid.trimmed(law, law.mass.max()), 0, self.exact)
            if self.atoms is not None:
                step = Step.joined([self.atoms.of(size)[rows[0]], step])
            self._steps[state, size] = replace(step, mass=step.mass / step.mass.sum())
        return self._steps[state, size]

    def _rest(self, size: int) -> Sum:
        """All of a group but its atoms."""
        if size not in self._rests:
            grid, atoms, parts = self.grid, self.atoms, halves(size)
            if atoms is not None and atoms.whole(size) and not self._rests[1].mass.any():
                return self._decisive(size, atoms)
            wholes = {part: self._rest(part) for part in parts}
            if atoms is not None:
                wholes = {k: law.plus(grid.spread(atoms.of(k), k)) for k, law in wholes.items()}
            law = grid.then(*map(wholes.__getitem__, parts))
            peak = float(law.mass.max())
            if atoms is not None:
                paired = {part: grid.spread(atoms.heaviest(part), part) for part in set(parts)}
                law = law.plus(grid.then(*map(paired.__getitem__, parts)), -1)
            self._rests[size] = grid.trimmed(law, peak)
        return self._rests[size]

    def _decisive(self, size: int, atoms: _Atoms) -> Sum:
        """The rest of a group whose finite outcomes are all atoms."""
        (head, tail), nodes = halves(size), self.grid.states.nodes
        moves = [[step.mass[step.state == node].sum() for node in nodes] for step in atoms.of(head)]
        infinite = self._rest(head).infinite + np.array(moves) @ self._rest(tail).infinite
        self._rests[size] = replace(self._rests[1], size=size, infinite=infinite)
        return self._rests[size]
