"""The finite chain on which the LP is posed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import Table
from seqopt.kernel.mesh import Mesh, check_size
from seqopt.kernel.transitions import Transitions
from seqopt.kernel.walk import Step, Walk


@dataclass(frozen=True, eq=False)
class Origin:
    """What a kernel was derived from, with the first step's outcomes and where each lands."""

    walk: Walk
    mesh: Mesh
    first: Step
    columns: Array
    masses: Array


class Kernel:
    """`H[i, j]` is the probability under P of moving from point i to j.

    `z0` and `z1` are the likelihood ratios f0/f and f1/f at each point, and `start` is the row
    of the first observation. Mass that a row lacks leaves the grid and stops at no cost. A point
    with `H[i, i] = 1` must stop. `llr`, `state`, `n` and `clock` say where each point lies, and
    are None where they play no part.
    """

    llr: Array
    state: Array | None
    n: Array | None
    clock: Array | None

    def __init__(
        self, H: Any, z0: Any, z1: Any, start: Any, *, state: Any = None, n: Any = None
    ) -> None:
        try:
            matrix = sparse.csr_array(H, dtype=float, copy=True)
        except (TypeError, ValueError):
            raise InputError(f"H must be a matrix of numbers, not {checks.shown(H)}.") from None
        size = matrix.shape[0]
        if matrix.shape != (size, size) or not size:
            raise InputError(f"H must be square, but its shape is {matrix.shape}.")
        self.z0, self.z1 = _column("z0", z0, size), _column("z1", z1, size)
        self.start = _column("start", start, size)
        for name, values in (
            ("H", matrix.data),
            ("z0", self.z0),
            ("z1", self.z1),
            ("start", self.start),
        ):
            if not (np.isfinite(values) & (values >= 0)).all():
                raise InputError(f"{name} must hold finite, non-negative numbers only.")
        # A sampled density overshoots a little; a transposed or unweighted one, a lot.
        sums = np.append(matrix.sum(axis=1), self.start.sum())
        if sums.max() > 1.05:
            row = "start" if sums.argmax() == size else f"Row {sums.argmax()} of H"
            raise InputError(
                f"{row} sums to {sums.max():.6g}, but it holds probabilities. Row i is the law of "
                "the next point from point i: transpose H, or weight a density by its cell widths."
            )
        self._place(matrix, None if state is None else _column("state", state, size))
        if n is not None:
            self.n = _column("n", n, size).astype(int)
            if (self.n != np.ravel(n)).any() or not 1 <= self.n.min() <= self.n.max() <= size:
                raise InputError("n must count observations: whole numbers from 1, without gaps.")

    def _place(self, matrix: sparse.csr_array, state: Array | None) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            self.llr = np.nan_to_num(
                np.log(self.z1) - np.log(self.z0), posinf=np.inf, neginf=-np.inf
            )
        self.state, self.n = state, None
        self.clock = None
        self._terminal = matrix.diagonal() >= 1
        self._moves = Transitions(matrix, 0, None, self.llr)
        self._units = np.where(self.z0 + self.z1 > 0, self.z0 + self.z1, 1)
        self._error_units = np.column_stack([self._units, self._units])
        self._origin: Origin | None = None

    @classmethod
    def _unchecked(cls, H: sparse.csr_array, z0: Array, z1: Array, start: Array) -> "Kernel":
        """The kernel that a block's rows spell, whatever they are."""
        kernel = cls.__new__(cls)
        kernel.z0, kernel.z1, kernel.start = z0, z1, start
        kernel._place(H, None)
        return kernel

    @classmethod
    def _derived(
        cls,
        moves: Transitions,
        z0: Array,
        z1: Array,
        start: Array,
        terminal: Array,
        error_units: Array,
        origin: Origin,
    ) -> "Kernel":
        kernel, mesh = cls.__new__(cls), origin.mesh
        kernel.z0, kernel.z1, kernel.start = z0, z1, start
        kernel._moves, kernel._terminal, kernel._units = moves, terminal, z0 + z1
        kernel._error_units = error_units
        kernel._origin = origin
        n, state, clock, kernel.llr = mesh.positions
        kernel.n = n if mesh.stages else None
        kernel.state = None if origin.walk.axis.ignored else state
        kernel.clock = clock if len(mesh.clocks) > 1 else None
        return kernel

    def _lie_as(self, other: "Kernel") -> None:
        """Take the positions of a kernel with the same points."""
        self.llr, self.state, self.n, self.clock = other.llr, other.state, other.n, other.clock
        self._origin = other._origin

    def _regularized(self, weight: float, targets: checks.Pair) -> Array:
        """The start row plus the paper's c·η, with ∫ z_i dη ≤ 1."""
        if not 0 <= checks.real("regularize", weight) < min(targets):
            raise InputError(
                f"regularize must be 0 or more and below both targets, or the LP may be unbounded; "
                f"got {weight}. Try {min(targets) * 1e-4:g}."
            )
        return self.start + weight / (len(self) * np.maximum(self._units, 1))

    @cached_property
    def H(self) -> sparse.csr_array:
        check_size(self._moves.nonzeros, checks.MAX_NONZEROS, "nonzeros")
        matrix = self._moves.explicit()
        if self._terminal.any():
            loops = self._terminal & (matrix.diagonal() == 0)
            matrix = matrix + sparse.diags_array(loops.astype(float), format="csr")
        return matrix

    def __len__(self) -> int:
        return len(self.z0)

    def points(self) -> Table:
        """Where each point lies. Row i belongs to `rho[i]`."""
        columns = {"point": np.arange(len(self))} | self._coordinates()
        columns |= {"z0": self.z0, "z1": self.z1}
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return Table(dict(zip(columns, row, strict=True)) for row in rows)

    def _coordinates(self) -> dict[str, Array]:
        named = {"llr": self.llr, "state": self.state, "n": self.n, "clock": self.clock}
        return {name: values for name, values in named.items() if values is not None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kernel":
        return self  # cloning a Pyomo model need not copy what never changes

    def __repr__(self) -> str:
        return f"Kernel({len(self):,} points, {self._moves.nonzeros:,} nonzeros)"


def _column(name: str, values: Any, size: int) -> Array:
    array = checks.floats(name, values.toarray() if sparse.issparse(values) else values).ravel()
    if len(array) != size:
        raise InputError(f"{name} has {len(array)} entries, but H has {size} points.")
    return array
