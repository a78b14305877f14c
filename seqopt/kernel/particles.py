"""Points that the walk hits with positive probability, followed exactly.

A grid would smear them, and an error rate jumps whenever a threshold passes one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.kernel.walk import SAME, Step, Walk

_MAX_STEPS = 30_000
_MAX_PARTICLES = 250_000
_MAX_ENTRIES = 4_000_000
_MAX_CLOSURE_WORK = 50_000_000  # points sorted; enough for a ±1 walk of 10,000 points
# An irrational multiple of the clock folds (LLR, clock) into one key.
_FOLD = 0.7548776662466927


@dataclass(frozen=True, eq=False)
class Particles:
    """`n` is 0 where time plays no part. If `complete`, they carry all but 1e-8 of the mass.

    They are `closed` if no step within the limits leads anywhere else, so that nothing is lost.
    """

    llr: Array
    state: Array  # indices into the finite state axis
    clock: Array
    n: Array
    complete: bool = False
    closed: bool = False

    def __len__(self) -> int:
        return len(self.llr)

    def find(self, llr: Array, state: Array, clock: Array, n: Array) -> Array:
        """The index of the particle at each position, or −1."""
        if not len(self):
            return np.full(len(llr), -1)
        order, keys = self._sorted
        wanted = _key(llr.clip(-1e3, 1e3), state, clock, n)
        nearest = np.searchsorted(keys, wanted - 2j * SAME).clip(max=len(keys) - 1)
        return np.where(np.abs(keys[nearest] - wanted) < 2 * SAME, order[nearest], -1)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        keys = _key(self.llr, self.state, self.clock, self.n)
        order = np.argsort(keys)
        return order, keys[order]


NO_PARTICLES = Particles(np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0, int))


def atoms_of(step: Step) -> Step:
    """The atomic part of a step, with equal outcomes merged."""
    step = step[step.atomic]
    key = step.llr.clip(-1e3, 1e3) + _FOLD * step.tick.clip(-1e3, 1e3)
    order = np.lexsort((key, step.state))
    starts = _starts(key[order], step.state[order])
    merged = step[order[starts]]
    merged.mass[:] = np.add.reduceat(step.mass[order], starts) if len(starts) else 0
    return merged


def find_particles(walk: Walk, limits: Pair, clocks: Pair, stages: int) -> Particles:
    """All of them if they are few enough, or else the heaviest."""
    if walk.atoms == "none":
        return NO_PARTICLES
    states = walk.axis.values
    steps = [atoms_of(walk.step(state)) for state in states]
    width = max(1, *(len(step.mass) for step in steps))
    table = np.zeros((4, len(states), width))
    for index, step in enumerate(steps):
        columns = step.mass, step.llr, step.tick, np.searchsorted(states, step.state)
        table[:, index, : len(step.mass)] = columns
    table[1] = table[1].clip(-1e3, 1e3)
    start = 0 if walk.axis.ignored else int(np.searchsorted(states, walk.start or 0))
    pure = walk.atoms == "all"
    budget = min(_MAX_PARTICLES, _MAX_ENTRIES // (width + (0 if pure else 300)))
    # A horizon can turn any mass into an error, so tiny error rates call for a lower floor.
    finest = 1e-14 * (min(1, 1e6 * math.exp(min(limits[0], -limits[1]))) if stages else 1)
    for floor in (finest, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)[not pure :]:
        # With a grid to take the rest, few particles are worth their cost.
        allowed = budget if floor < 1e-9 and not walk.clock else min(budget, 20_000)
        found = _spread(table, start, walk.tilt, limits, clocks, stages, floor, allowed)
        if found is not None:
            llr, state, clock, n, lost = found
            if lost < 1e-8 or len(llr) <= 20_000:
                return Particles(llr, state, clock, n, pure and lost < 1e-8, pure and not lost)
    return NO_PARTICLES


def leaks(walk: Walk, particles: Particles, limits: Pair, stages: int) -> Array:
    """The chance of a step that stays within the limits and yet meets no particle.

    There is one for each particle, and a last for the start. Each is the sum of the chances under
    the driver and under its tilted law, which for one hypothesis is the other.
    """
    states = walk.axis.values
    start = 0 if walk.axis.ignored else np.searchsorted(states, walk.start or 0)
    llr, state = np.append(particles.llr, 0), np.append(particles.state, start)
    n = np.append(particles.n, 0) + (stages > 0)
    chances = np.zeros(len(llr))
    for index, value in enumerate(states):
        step = atoms_of(walk.step(value))
        rows = np.flatnonzero(state == index)
        landing = llr[rows, None] + step.llr
        row, atom = np.nonzero((landing > limits[0]) & (landing < limits[1]))
        after = np.searchsorted(states, step.state[atom])
        missed = particles.find(landing[row, atom], after, np.zeros(len(row)), n[rows[row]]) < 0
        row, atom = row[missed], atom[missed]
        weight = step.mass[atom] * (1 + np.exp(walk.tilt * step.llr[atom]))
        chances[rows] = np.bincount(row, weight, len(rows))
    return chances


def _spread(
    table: Array,
    start: int,
    tilt: float,
    limits: Pair,
    clocks: Pair,
    stages: int,
    floor: float,
    budget: int,
) -> tuple[Array, Array, Array, Array, float] | None:
    """Push the mass forward, dropping what weighs less than `floor`. None if over budget."""
    mass, llr, clock, state = np.ones(1), np.zeros(1), np.zeros(1), np.array([start])
    found: list[tuple[Array, Array, Array]] = []
    count, lost = 0, 0.0
    timed = clocks[0] < clocks[1]
    may_close = not timed
    for n in range(1, (stages or _MAX_STEPS) + 1):
        masses, llrs, ticks, states = table[:, state]
        mass, llr = (mass[:, None] * masses).ravel(), (llr[:, None] + llrs).ravel()
        key = llr + 256 * states.ravel()
        if timed:
            clock = (clock[:, None] + ticks).clip(*clocks).ravel()
            key += _FOLD * clock
        inside = ((llr > limits[0]) & (llr < limits[1]) & (mass > 0)).nonzero()[0]
        order = inside[key[inside].argsort()]
        if not len(order):
            break
        starts = _starts(key[order])
        mass, first = np.add.reduceat(mass[order], starts), order[starts]
        weight = mass * (1 + np.exp(tilt * llr[first]))
        heavy = weight > floor
        lost += weight[~heavy].sum()
        mass, first = mass[heavy], first[heavy]
        llr, state = llr[first], states.ravel()[first].astype(np.intp)
        clock = clock[first] if timed else np.zeros(len(first))
        found.append((llr, state, clock))
        count += len(llr)
        if not stages and (n & (n - 1) == 0 or count > 2 * budget):
            # Without stages, a lattice returns to the same points and the search can end.
            before = len(_distinct(found[:-1])[0]) if n > 1 else 0
            found = [_distinct(found)]
            count = len(found[0][0])
            if count == before and may_close:
                # A step that finds nothing new proves nothing: the mass may still be on its way.
                if (closure := _closure(table, found[0], start, limits, budget)) is not None:
                    return *closure, np.zeros(len(closure[0]), int), 0.0
                may_close = False
            if count > budget:
                return None
        elif stages and count > budget:
            return None
    else:
        lost += 0 if stages else weight[heavy].sum()
    if not found:
        return NO_PARTICLES.llr, NO_PARTICLES.state, NO_PARTICLES.clock, NO_PARTICLES.n, lost
    if not stages:
        llr, state, clock = _distinct(found)
        return None if len(llr) > budget else (llr, state, clock, np.zeros(len(llr), int), lost)
    llr, state, clock = map(np.concatenate, zip(*found, strict=True))
    times = np.repeat(np.arange(1, len(found) + 1), [len(part[0]) for part in found])
    return llr, state, clock, times, lost


def _closure(
    table: Array, known: tuple[Array, Array, Array], start: int, limits: Pair, budget: int
) -> tuple[Array, Array, Array] | None:
    """Every point within the limits that the walk can reach, however rarely. None if too many."""
    llr, state = np.append(known[0], 0), np.append(known[1], start)
    work = 0
    while len(llr):
        masses, llrs, _, states = table[:, state]
        landing = llr[:, None] + llrs
        inside = (landing > limits[0]) & (landing < limits[1]) & (masses > 0)
        reached = landing[inside], states[inside].astype(np.intp), np.zeros(inside.sum())
        count, known = len(known[0]), _distinct([known, reached])
        llr, state = known[0][count:], known[1][count:]
        work += len(known[0])
        if len(known[0]) > budget or work > _MAX_CLOSURE_WORK:
            return None
    return known


def _distinct(found: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    """Each position once, in the order of first appearance, which keeps H triangular."""
    llr, state, clock = map(np.concatenate, zip(*found, strict=True))
    key = llr + _FOLD * clock + 256 * state
    order = np.argsort(key)
    first = np.sort(np.minimum.reduceat(order, _starts(key[order]))) if len(key) else order
    return llr[first], state[first], clock[first]


def _starts(keys: Array, groups: Array | None = None) -> Array:
    """Where each run of equal sorted keys begins."""
    new = np.ones(len(keys), bool)
    new[1:] = keys[1:] - keys[:-1] > SAME
    if groups is not None:
        new[1:] |= groups[1:] != groups[:-1]
    return new.nonzero()[0]


def _key(llr: Array, state: Array, clock: Array, n: Array) -> Array:
    return (n * 1024 + state) + 1j * (llr + _FOLD * clock)
