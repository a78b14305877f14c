"""The points that a run hits with positive probability, followed forward look by look."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.base.errors import TooLargeError
from seqopt.discretization.selection.outcomes import Outcomes, Steps, distinct
from seqopt.models.likelihoods import topped
from seqopt.runtime.regions import GO_ON, Regions
from seqopt.stopping import Matrix


@dataclass(frozen=True, eq=False)
class Lattice:
    """Points in the order of their `look`. A run can go on only from those that are `open`,
    which no `faint` one is.

    `moves` are among them. `missed` holds, for each look, the points that moves leave the lattice
    from, where these land, and their probabilities. In the first, the point is −1.
    """

    logs: Array
    look: Array
    open: Array
    faint: Array
    start: Array
    moves: sparse.csr_array
    missed: list[tuple[Array, Array, Array]]

    def __len__(self) -> int:
        return len(self.logs)

    def operator(self) -> Matrix:
        """The moves, with each look as a stage."""
        return Matrix(self.moves, stages=np.flatnonzero(np.diff(self.look, prepend=0, append=0)))


def complete_lattice(steps: Steps, outer: Regions, least_error: float) -> Lattice | None:
    """All points within `outer`, if they are few enough. The faintest are not followed further."""
    if not steps.discrete or any(steps.atoms(size) is None for size in steps.looks.sizes):
        return None
    for share in tuning.FAINT_POINTS[: 1 if steps.line else None]:
        floor = share * least_error * (steps.line is None)  # a line's intervals must stay whole
        with suppress(TooLargeError):
            return _followed(steps, outer, partial(np.less, floor), complete=True)
    return None


def heaviest_points(steps: Steps, outer: Regions) -> Lattice:
    """The few atoms that a grid would smear the most."""
    atoms = steps.atoms(steps.looks.usual)
    room = tuning.HEAVY_POINTS[steps.discrete] / (len(atoms) if atoms and steps.discrete else 1)

    def heavy(mass: Array) -> Array:
        nonlocal room
        quota = int(tuning.PARTIAL_SHARE * room)
        floor = np.sort(mass)[-quota - 1] if len(mass) > quota else 0
        kept = mass > max(floor, tuning.LIGHT_ATOM)
        room -= kept.sum()
        return kept

    return _followed(steps, outer, heavy, complete=False)


def _followed(
    steps: Steps, outer: Regions, matters: Callable[[Array], Array], complete: bool
) -> Lattice:
    """A point whose mass does not matter stays in a `complete` lattice, but leads nowhere."""
    size = len(steps.model.sources)
    mass: Array = np.ones(1)
    parents, logs = np.array([-1]), np.zeros((1, size))
    points, entries, missed, count, moves = [], [], [], 0, 0
    for look in range(1, (outer.horizon or tuning.MAX_LOOKS_FOLLOWED) + 1):
        atoms = steps.atoms(int(steps.looks.size(look)) if steps.looks.grouped else 1)
        if not (len(parents) and atoms):
            break
        check_size(moves := moves + len(parents) * len(atoms), tuning.MAX_LATTICE_MOVES, "moves")
        origin, after, chance = children(steps, logs, atoms)
        firsts, group = distinct(after)
        if steps.line is not None:  # in the order of the LLR
            order = np.argsort(steps.line.llr(after[firsts]))
            firsts, group = firsts[order], np.argsort(order)[group]
        logs, mass = after[firsts], np.bincount(group, mass[origin] * chance)
        faint = ~matters(mass)
        kept = ~faint | complete
        hit, index = kept[group], count + kept.cumsum() - 1
        entries.append((parents[origin[hit]], index[group[hit]], chance[hit]))
        missed.append((parents[origin[~hit]], after[~hit], chance[~hit]))
        open_ = ~faint & (outer.decide(np.full(len(logs), look), logs) == GO_ON)
        points.append((logs[kept], np.full(kept.sum(), look), open_[kept], faint[kept]))
        check_size(count := count + int(kept.sum()), tuning.MAX_LATTICE_POINTS)
        parents, logs, mass = index[open_], logs[open_], mass[open_]
    nothing = np.zeros(0, int)
    logs, looks, open_, faint = map(
        np.concatenate, zip((logs[:0], nothing, nothing > 0, nothing > 0), *points, strict=True)
    )
    open_[parents[parents >= 0]] = False  # their moves were not followed
    row, column, chance = map(
        np.concatenate, zip((nothing, nothing, mass[:0]), *entries, strict=True)
    )
    matrix = sparse.csr_array((chance, (row + 1, column)), shape=(count + 1, count))
    return Lattice(logs, looks, open_, faint, matrix[[0]].toarray()[0], matrix[1:], missed)


def children(steps: Steps, logs: Array, step: Outcomes) -> tuple[Array, Array, Array]:
    """For each possible move from `logs`: its origin's index, where it lands, and its chance."""
    chances = steps.weights(logs) @ step.mass
    origin, outcome = np.nonzero(chances)
    after = topped(logs[origin] + step.logs[outcome])
    possible = ~np.isnan(after[:, 0])
    return origin[possible], after[possible], chances[origin, outcome][possible]
