"""The law of one step of the log-likelihoods, under each of the processes that drive the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Axis
from seqopt.discretization.powers import Sum, SumGrid, even_shares, halves, power
from seqopt.discretization.quadrature import quadrature
from seqopt.discretization.selection.vectors import InPlane, OnLine
from seqopt.discretization.step import Step, common_unit
from seqopt.discretization.vectors import are_unlisted
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.likelihoods import Line, logs_of, posterior, topped
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.runtime.looks import Schedule


@dataclass(frozen=True, eq=False)
class Outcomes:
    """`logs` [outcome, hypothesis] are increments, and `mass` is indexed [driver, outcome].

    An outcome that is not `atomic` stands for its surroundings: for a grid's cell, whose edges are
    the `probes`, or without those for the stretch to its neighbours.
    """

    logs: Array
    mass: Array
    atomic: Array
    probes: Array | None = None

    def __getitem__(self, index: Array) -> "Outcomes":
        return Outcomes(self.logs[index], self.mass[:, index], self.atomic[index], self.probes)

    def __len__(self) -> int:
        return len(self.logs)

    def joined(self, other: "Outcomes") -> "Outcomes":
        logs, mass = np.vstack([self.logs, other.logs]), np.hstack([self.mass, other.mass])
        return Outcomes(logs, mass, np.append(self.atomic, other.atomic), other.probes)

    def spread(self, shares: Array) -> Array:
        """The masses [driver, outcome × k] that each outcome's nodes get by their `shares`."""
        return (self.mass[:, :, None] * shares).reshape(len(self.mass), -1)

    def merged(self) -> "Outcomes":
        """With equal outcomes as one."""
        firsts, group = distinct(self.logs)
        mass = np.array([np.bincount(group, row, len(firsts)) for row in self.mass])
        return replace(self[firsts], mass=mass)


def distinct(logs: Array) -> tuple[Array, Array]:
    """One point of each set of equal ones, and the set of every point."""
    spend(tuning.LANDING_WORK * len(logs) + 10 * tuning.CALL_OVERHEAD)
    # Two irrational combinations tell all points of a line or a plane apart.
    powers = np.arange(1, logs.shape[1] + 1)
    first, second = (
        logs.clip(-tuning.EXCLUDED) @ base**powers for base in (tuning.FOLD, -tuning.FOLD)
    )
    order, rough = np.argsort(first), np.empty(len(logs), np.intp)
    rough[order] = np.cumsum(np.diff(first[order], prepend=-np.inf) > tuning.SAME_LLR)
    order = np.lexsort((second, rough))
    new = np.diff(rough[order], prepend=-1) != 0
    new[1:] |= np.diff(second[order]) > tuning.SAME_LLR
    group = np.empty(len(logs), np.intp)
    group[order] = new.cumsum() - 1
    return order[new], group


class Steps:
    """The steps between `looks`. The data follow `driver`, or else each hypothesis in turn.

    A chain on these steps follows the even mixture of its drivers.
    """

    def __init__(self, model: Hypotheses, looks: Schedule, driver: Source | None = None) -> None:
        self.model, self.looks, self.line = model, looks, model.line
        self.drivers: Sequence[Source] = model.sources if driver is None else [driver]
        self._singles: dict[int, Outcomes] = {}
        self._atoms: dict[int, Outcomes | None] = {}

    def weights(self, logs: Array) -> Array:
        """[point, driver]: each driver's share of the mass at each point."""
        return posterior(logs) if len(self.drivers) > 1 else np.ones((len(logs), 1))

    def single(self, panels: int = tuning.FIRST_PANELS) -> Outcomes:
        if panels not in self._singles:
            self._singles[panels] = self._derived(panels)
        return self._singles[panels]

    @cached_property
    def discrete(self) -> bool:
        """Whether one observation has only atoms."""
        return bool(self.single().mass[:, ~self.single().atomic].sum() < tuning.NEGLIGIBLE_MASS)

    @cached_property
    def scales(self) -> Array:
        """[i, j]: the usual size of one observation's LLR for that pair, about its mean."""
        single, size = self.single(), len(self.model.sources)
        scales = np.zeros((size, size))
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            finite = np.isfinite(single.logs[:, [i, j]]).all(axis=1)
            llr, rows = single.logs[finite, i] - single.logs[finite, j], single.mass[:, finite]
            rows = rows[[i, j]] if len(rows) > 1 else rows
            means = rows @ llr / rows.sum(axis=1).clip(tuning.TINY)
            spread = (rows * np.abs(llr - means[:, None])).sum(axis=1).min() / tuning.MEAN_OVER_SD
            flat = spread < tuning.LEAST_STEP**2  # it only drifts, or only decides
            scales[i, j] = scales[j, i] = (np.abs(means).max() or 1) if flat else spread
        return scales

    def scale(self, size: int) -> float:
        """The finest scale on which a group of this size moves the coordinates of a grid."""
        if self.line is not None:
            return float(self.scales[self.line.low, self.line.high]) * math.sqrt(size)
        return float(self.scales[self.scales > 0].min()) * math.sqrt(size)

    @cached_property
    def overlaps(self) -> Array:
        """[i, j]: the Bhattacharyya coefficient ∫ √(f_i·f_j) of two drivers, kept off 0 and 1."""
        roots = np.sqrt(self.single().mass)
        return (roots @ roots.T).clip(tuning.TINY, 1 - tuning.ROUNDING)

    @cached_property
    def base(self) -> int:
        """The hypothesis against which a plane's two LLRs are taken: the most central one."""
        return int(self.scales.sum(axis=1).round(tuning.SAME_DIGITS).argmin())

    def atoms(self, size: int) -> Outcomes | None:
        """A group's atoms, unless they are too many to list."""
        if size not in self._atoms:
            single = self.single()
            if size == 1 or not single.atomic.any():
                self._atoms[size] = single[single.atomic]
            elif self.line is not None and self.discrete and self._unit:
                listable = self._unit > tuning.FINE_UNIT
                self._atoms[size] = (
                    self._on_line(self.line, size, self._unit, exact=True) if listable else None
                )
            else:
                self._atoms[size] = _paired(*map(self.atoms, halves(size)))
        return self._atoms[size]

    def group(self, size: int, spacing: float, reach: float, panels: int) -> Outcomes:
        """A group, spread where need be on nodes that are `spacing` apart.

        In a plane, no hypothesis falls further behind than `reach`.
        """
        if size == 1:
            return self.single(panels)
        atoms = self.atoms(size)
        if atoms is not None and self.discrete:
            return atoms
        if self.line is not None:
            return self._on_line(self.line, size, spacing, exact=False)
        single = self.single(panels)
        spread = _PlanePower(self.base, spacing, reach).of(single, size)
        if atoms is None or atoms.mass.max(initial=0) < tuning.LIGHT_ATOM:
            return spread
        # The atoms take the place of their own smeared image.
        image = _PlanePower(self.base, spacing, reach).of(single[single.atomic], size)
        return atoms.joined(spread.joined(replace(image, mass=-image.mass)).merged())

    @cached_property
    def _unit(self) -> float | None:
        return None if self.line is None else common_unit(self.line.llr(self.single().logs))

    def _derived(self, panels: int) -> Outcomes:
        laws = {source: source.law(None) for source in (*self.model.sources, *self.drivers)}
        if are_unlisted(laws.values()):
            return self._of_vectors(panels)
        x, log_weights, atomic = quadrature(list(laws.values()), panels)
        spend(tuning.NODE_WORK * len(x) * len(laws))
        mass = np.exp([log_weights + laws[driver].logpdf(x) for driver in self.drivers])
        logs = logs_of([laws[source] for source in self.model.sources], x)
        possible = ~np.isnan(logs).any(axis=1)
        if mass[:, ~possible].sum() > tuning.NEGLIGIBLE_SURVIVAL:
            raise self._impossible()
        step = Outcomes(logs, mass, atomic)[possible & (mass.max(axis=0) > tuning.FAINT_ATOM)]
        # A stretch of x with one and the same logs is an atom.
        changes = np.abs(np.diff(step.logs.clip(-tuning.EXCLUDED), axis=0)).max(axis=1)
        run = np.append(0, np.cumsum(changes > tuning.FLAT_LLR))
        heavy = np.bincount(run, step.mass.max(axis=0)) > tuning.NEGLIGIBLE_SURVIVAL
        atomic = step.atomic | (heavy & (np.bincount(run) >= tuning.FLAT_NODES))[run]
        step = Outcomes(step.logs, step.mass / step.mass.sum(axis=1, keepdims=True), atomic)
        return step[atomic].merged().joined(step[~atomic])

    def _of_vectors(self, panels: int) -> Outcomes:
        step = Outcomes(*self._vectors.outcomes(panels))
        if (1 - step.mass.sum(axis=1)).max() > tuning.NEGLIGIBLE_SURVIVAL:
            raise self._impossible()
        return step[step.mass.max(axis=0) > tuning.FAINT_ATOM]

    @cached_property
    def _vectors(self) -> OnLine | InPlane:
        if self.line is None:
            return InPlane(self.model, self.drivers)
        return OnLine(self.model, self.line, self.drivers)

    def _impossible(self) -> InputError:
        return InputError(
            f"{describe(self.drivers[0])} gives observations that are impossible under all "
            "hypotheses, on which the test raises. Choose a process with their support."
        )

    def _on_line(self, line: Line, size: int, spacing: float, exact: bool) -> Outcomes:
        """A group on even nodes. If `exact`, those are the lattice of one observation's LLR."""
        single = self.single()
        llr = line.llr(single.logs)
        origin = float(llr.min()) if exact else 0.0
        most = math.inf if exact else tuning.INFINITE_LLR * self.scale(1) / spacing
        sums = [_line_power((llr - origin) / spacing, mass, size, most) for mass in single.mass]
        nodes = np.unique(np.concatenate([own for own, _ in sums]))
        masses = np.zeros((len(sums), len(nodes)))
        for row, (own, mass) in zip(masses, sums, strict=True):
            row[np.searchsorted(nodes, own)] = mass
        logs = line.logs(size * origin + nodes * spacing, size)
        return Outcomes(logs, masses, np.full(len(nodes), exact), line.slopes[None] * spacing)


def _line_power(places: Array, mass: Array, size: int, most: float) -> tuple[Array, Array]:
    """The nodes and masses of a sum of `size` places, none further than `most` from the median."""
    centre = int(np.rint(np.quantile(places, 0.5, weights=mass, method="inverted_cdf")))
    used = mass > tuning.FAINT_ATOM
    places = (places[used] - centre).clip(-most, most)
    extent, zeros = np.abs(places).max() + 1, np.zeros(len(places))
    # In units of the extent, so that every step counts as finite.
    grid = SumGrid(Axis(), 1 / extent, (0, size if most == math.inf else 1 + math.sqrt(size)))

    def then(head: Sum, tail: Sum) -> Sum:
        law = grid.then(head, tail)
        return grid.trimmed(law, law.mass.max())

    law = power(
        grid.spread([Step(mass[used], places / extent, zeros, zeros, zeros > 0)]), size, then
    )
    nodes = size * centre + law.first[1] + np.flatnonzero(law.mass)
    return nodes, law.mass[law.mass != 0] / law.mass.sum()


def _paired(head: Outcomes | None, tail: Outcomes | None) -> Outcomes | None:
    if head is None or tail is None or len(head) * len(tail) > tuning.MAX_PAIRS:
        return None
    mass = (head.mass[:, :, None] * tail.mass[:, None]).reshape(len(head.mass), -1)
    used = np.flatnonzero(mass.max(axis=0) > tuning.FAINT_ATOM)
    logs = topped(head.logs[used // len(tail)] + tail.logs[used % len(tail)])
    return Outcomes(logs, mass[:, used], np.ones(len(used), bool))[~np.isnan(logs[:, 0])].merged()


def chart(logs: Array, base: int, reach: float) -> Array:
    """[axis, point]: the LLRs against `base`, with no hypothesis further behind than `reach`."""
    held = topped(logs).clip(-reach)
    return np.delete(held, base, axis=1).T - held[:, base]


def unchart(places: Array, base: int) -> Array:
    return topped(np.insert(places.T, base, 0, axis=1))


def cell_edges(base: int, spacing: float) -> Array:
    """[axis, hypothesis]: how the logs change from one node of a plane to the next."""
    return np.delete(np.eye(3), base, axis=0) * spacing


def crossed(along: tuple[Array, Array], across: tuple[Array, Array]) -> tuple[Array, Array]:
    """A plane's nodes [axis, place, k] and their shares [place, k], from those of its two axes."""
    (rows, by_row), (columns, by_column) = along, across
    shape = len(rows), rows.shape[1] * columns.shape[1]
    nodes = np.array(np.broadcast_arrays(rows[:, :, None], columns[:, None]))
    return nodes.reshape(2, *shape), (by_row[:, :, None] * by_column[:, None]).reshape(shape)


@dataclass(frozen=True)
class _PlanePower:
    """A law is the first node of each axis, and masses [driver, node, node]."""

    base: int
    spacing: float
    reach: float

    def of(self, single: Outcomes, size: int) -> Outcomes:
        places = chart(single.logs, self.base, self.reach) / self.spacing
        nodes, shares = crossed(*map(even_shares, places))
        first, mass = power(gathered(nodes.reshape(2, -1), single.spread(shares)), size, self._then)
        nodes = np.array(np.nonzero(mass.any(axis=0)))
        logs = unchart((nodes + first[:, None]) * self.spacing, self.base)
        probes = cell_edges(self.base, self.spacing)
        return Outcomes(logs, mass[:, nodes[0], nodes[1]], np.zeros(len(logs), bool), probes)

    def _then(self, head: tuple[Array, Array], tail: tuple[Array, Array]) -> tuple[Array, Array]:
        shape = np.add(head[1].shape[1:], tail[1].shape[1:]) - 1
        lengths = [fft.next_fast_len(int(count), real=True) for count in shape]
        check_size(len(head[1]) * math.prod(lengths), tuning.MAX_ENTRIES, "entries for a group")
        spend(3 * tuning.TRANSFORM_WORK * len(head[1]) * math.prod(lengths))
        product = fft.rfft2(head[1], lengths) * fft.rfft2(tail[1], lengths)
        mass = fft.irfft2(product, lengths)[:, : shape[0], : shape[1]]
        mass[np.abs(mass) < tuning.GROUP_NOISE * mass.max(axis=(1, 2), keepdims=True)] = 0
        nodes = np.array(np.nonzero(mass.any(axis=0)))
        logs = unchart(nodes + (head[0] + tail[0])[:, None], self.base)
        held = chart(logs, self.base, round(self.reach / self.spacing))
        return gathered(held, mass[:, nodes[0], nodes[1]])


def gathered(nodes: Array, masses: Array) -> tuple[Array, Array]:
    """Masses [driver, k] at `nodes` [axis, k], as the first node and an array from it on."""
    first, shape = nodes.min(axis=1), np.ptp(nodes, axis=1) + 1
    index = (nodes[0] - first[0]) * shape[1] + nodes[1] - first[1]
    return first, np.array([np.bincount(index, row, shape.prod()).reshape(shape) for row in masses])
