"""The law of one step of the walk, as weighted outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array


@dataclass(frozen=True, eq=False)
class Step:
    """One step from one state, as weighted outcomes in the order of the observation.

    `llr` and `clock` are increments, and `state` is the next one. An `atomic` outcome has positive
    probability; any other is a quadrature node, which stands for a short stretch around it.
    """

    mass: Array
    llr: Array
    clock: Array
    state: Array
    atomic: Array

    def __getitem__(self, index: Any) -> "Step":
        return Step(*(values[index] for values in self.columns))

    def __len__(self) -> int:
        return len(self.mass)

    @staticmethod
    def atoms(mass: Any, llr: Any) -> "Step":
        """Outcomes that move the LLR alone."""
        mass, llr = np.array(mass, float, ndmin=1), np.array(llr, float, ndmin=1)
        return Step(mass, llr, np.zeros(len(mass)), np.zeros(len(mass)), np.ones(len(mass), bool))

    @staticmethod
    def joined(steps: Sequence["Step"]) -> "Step":
        return Step(*map(np.concatenate, zip(*(s.columns for s in steps), strict=True)))

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.mass, self.llr, self.clock, self.state, self.atomic

    @property
    def finite(self) -> Array:
        """Which outcomes leave both hypotheses possible."""
        return np.abs(self.llr) < tuning.INFINITE_LLR

    def weighted(self, logs: Any, least: float = -np.inf, most: float = np.inf) -> Array:
        """The masses times e^logs, held within e^least and e^most. A grid's may be negative."""
        with np.errstate(divide="ignore"):
            return np.sign(self.mass) * np.exp((np.log(np.abs(self.mass)) + logs).clip(least, most))

    def merged(self) -> "Step":
        """The same step, with equal atoms as one outcome."""
        atoms = self[self.atomic]
        key = atoms.llr + tuning.FOLD * atoms.clock
        order = np.lexsort((key, atoms.state))
        new = (np.diff(key[order], prepend=-np.inf) > tuning.SAME_LLR) | (
            np.diff(atoms.state[order], prepend=np.nan) != 0
        )
        distinct = atoms[order[new]]
        distinct.mass[:] = np.bincount(new.cumsum() - 1, atoms.mass[order])
        return Step.joined([distinct, self[~self.atomic]])

    @cached_property
    def llr_stretches(self) -> Array:
        """[begin or end, outcome]"""
        return stretches_of(self.llr, self.mass, self.atomic, self.llr)

    @cached_property
    def stretches(self) -> tuple[Array, ...]:
        """The same for the LLR, the state and the clock."""
        others = (
            stretches_of(v, self.mass, self.atomic, self.llr) for v in (self.state, self.clock)
        )
        return self.llr_stretches, *others


def stretches_of(values: Array, mass: Array, atomic: Array, along: Array) -> Array:
    """[begin or end, outcome] of a quantity that has `values` at the outcomes.

    Two nodes part the way between them by their masses, or in half if they are evenly spaced
    `along` an axis, as a group's are.
    """
    rises = np.diff(values) * ~(atomic[1:] | atomic[:-1])
    if not rises.any():
        return np.array([values, values])
    sizes = np.pad(np.abs(rises), 1)
    rises[sizes[1:-1] > tuning.JUMP_RATIO * np.maximum(sizes[:-2], sizes[2:])] = 0
    mass, gaps = np.abs(mass), np.diff(along, prepend=np.nan)
    even = np.abs(np.diff(gaps)) < tuning.EVEN_GAPS * np.abs(gaps[1:])
    share = np.where(even, 0.5, mass[:-1] / (mass[:-1] + mass[1:]))
    return values + np.array([-np.append(0, rises * (1 - share)), np.append(rises * share, 0)])


def common_unit(values: Array) -> float | None:
    """The largest unit of which all differences between the values are multiples, if any."""
    offsets = np.sort(values) - values.min()
    gaps = np.diff(offsets)
    if not (gaps > tuning.SAME_LLR).any():
        return 1.0
    for parts in range(1, tuning.MAX_DENOMINATOR):
        multiples = np.round(offsets * parts / gaps[gaps > tuning.SAME_LLR].min())
        unit = float(offsets[-1] / multiples[-1])
        if np.abs(offsets - multiples * unit).max() < tuning.COMMENSURATE * offsets[-1]:
            return unit
    return None


def flat_nodes(mass: Array, llr: Array, clock: Array, state: Array) -> Array:
    """Nodes on a stretch of x that gives one and the same step: an atom of the LLR."""
    same = np.maximum(np.abs(np.diff(llr)), np.abs(np.diff(clock))) < tuning.FLAT_LLR
    group = np.append(0, np.cumsum(~(same & (np.diff(state) == 0))))
    long = np.bincount(group) >= tuning.FLAT_NODES
    return (long & (np.bincount(group, mass) > tuning.NEGLIGIBLE_MASS))[group]
