"""The finite chain on which the paper's LP is posed."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import checks, tuning
from seqopt.base.budget import check_size
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import Table
from seqopt.discretization.axes import Axis
from seqopt.discretization.space import StateSpace
from seqopt.discretization.thresholds import ThresholdReader
from seqopt.models.pairs import as_pairs, named_numbers, shown_state
from seqopt.stopping import Matrix, NamedProblem, TransitionOperator


class Kernel:
    """A model as a finite Markov chain. `discretize` makes one, or you can give its arrays.

    The chain moves as the data do under the process whose run length counts. With f the density of
    the data under that process, f0 and f1 are those under H0 and H1. `len` counts the points.

    Parameters
    ----------
    H : matrix
        `H[i, j]` is the probability of moving from point i to j. Mass that a row lacks leaves the
        grid and stops at no cost. A point with `H[i, i] = 1` must stop.
    z0, z1 : array
        The likelihood ratios f0/f and f1/f at each point.
    start : array
        The probability that the first observation leads to each point.
    state, n : array, optional
        Each point's state and number of observations, if the points differ in them.

    Attributes
    ----------
    z0, z1, start : array
        As above.
    llr : array
        The log-likelihood ratio, log z1/z0, at each point.
    state, n, clock : array or None
        Where else each point lies, as in `Test.thresholds`, or None for what plays no part. A state
        of two numbers has two columns.

    Examples
    --------
    A coin shows heads with probability 1/4 or 3/4. A point is heads minus tails, from −5 to 5.

    >>> import numpy as np
    >>> import seqopt
    >>> H = 0.25 * np.eye(11, k=1) + 0.75 * np.eye(11, k=-1)
    >>> H[[0, -1]] = np.eye(11)[[0, -1]]  # the ends must stop
    >>> kernel = seqopt.Kernel(H, z0=np.ones(11), z1=3.0 ** np.arange(-5, 6), start=H[5])
    >>> lp = seqopt.build(kernel, alpha=0.1, beta=0.1)
    >>> round(seqopt.solve(lp).objective, 3)  # tosses, until one side leads by two
    3.2
    """

    llr: Array
    state: Array | None = None
    n: Array | None = None
    clock: Array | None = None
    # Internal: what the kernel was derived from, and the entries that `H` leaves out.
    space: StateSpace | None = None
    cut = 0.0
    # Internal: the observations that the first step takes, and a step from each point.
    first: float = 1.0
    cost: Array | float = 1.0
    # Internal: {candidate: the ratio of its likelihood to P's at each point}. If they are given,
    # the LP minimises the longest of their run lengths.
    candidates: dict[Any, Array] | None = None

    def __init__(
        self, H: Any, z0: Any, z1: Any, start: Any, *, state: Any = None, n: Any = None
    ) -> None:
        matrix = transition_matrix("H", H, tuning.ROW_SUM_SLACK)
        size = matrix.shape[0]
        columns = {"z0": z0, "z1": z1, "start": start}
        columns = {name: _column(name, values, size) for name, values in columns.items()}
        for name, values in columns.items():
            _check_signs(name, values)
        check_law("start", columns["start"].sum(), tuning.ROW_SUM_SLACK)
        self.take(matrix, **columns)
        if state is not None:
            pairs = np.shape(state) == (size, 2)
            self.state = checks.floats("state", state) if pairs else _column("state", state, size)
        if n is not None:
            self.n = _column("n", n, size).astype(int)
            if (self.n != np.ravel(n)).any() or not 1 <= self.n.min() <= self.n.max() <= size:
                raise InputError("n must count observations: whole numbers from 1, without gaps.")

    def take(self, H: sparse.csr_array, z0: Array, z1: Array, start: Array) -> None:
        """Internal: hold these arrays as they are."""
        self.z0, self.z1, self.start = z0, z1, start
        with np.errstate(divide="ignore", invalid="ignore"):
            self.llr = np.nan_to_num(np.log(z1) - np.log(z0), posinf=np.inf, neginf=-np.inf)
        balance = np.sqrt(z0 * z1)
        # H is diag(1/weight)·moves·diag(weight).
        self.moves: TransitionOperator = Matrix(H, self.llr, balance if balance.all() else None)
        self.weight = np.ones(len(z0))
        self.must_stop = H.diagonal() >= 1

    @classmethod
    def spelled(
        cls, H: sparse.csr_array, z: Array, start: Array, must_stop: Array, like: "Kernel | None"
    ) -> "Kernel":
        """Internal: the kernel that a block's rows spell, whatever they are.

        It takes the positions of `like`, a kernel with the same points.
        """
        kernel = cls.__new__(cls)
        kernel.take(H, z[0], z[1], start)
        kernel.must_stop = must_stop
        if like is not None:
            for name in "llr", "state", "n", "clock", "space":
                setattr(kernel, name, getattr(like, name))
        return kernel

    @classmethod
    def derived(cls, space: StateSpace, cut: float) -> "Kernel":
        """Internal: a design's state space, which follows P0, as a chain under P."""
        kernel, problem = cls.__new__(cls), space.problem
        n, state, clock, kernel.llr = space.positions
        kernel.weight = np.exp(space.walk.log_cost(kernel.llr, clock, n))
        kernel.z0, kernel.z1 = 1 / kernel.weight, np.exp(kernel.llr) / kernel.weight
        kernel.start = problem.start * kernel.weight
        kernel.start[kernel.start <= cut] = 0
        kernel.moves, kernel.must_stop = space.transitions, ~problem.allowed[0]
        kernel.space, kernel.cut = space, cut
        if (looks := space.walk.looks).grouped:
            kernel.first, kernel.cost = problem.first, looks.size(n.clip(1) + 1).astype(float)
        kernel.n = looks.n(n) if space.stages else None
        kernel.state = None if space.walk.states.ignored else shown_state(state)
        kernel.clock = clock if space.walk.clock else None
        return kernel

    @cached_property
    def H(self) -> sparse.csr_array:
        """The transition matrix. A large one is made only when it is asked for."""
        check_size(self.moves.nonzeros, tuning.MAX_NONZEROS, "nonzeros")
        matrix = self.moves.to_sparse()
        if self.space is not None:
            if isinstance(self.moves, Matrix):  # any other operator has just made it
                matrix = matrix.copy()
            if np.ptp(self.weight) or self.weight[0] != 1:
                matrix.data *= self.weight[matrix.indices]
                matrix.data /= self.weight.repeat(np.diff(matrix.indptr))
            matrix.data[matrix.data <= self.cut] = 0
            matrix.eliminate_zeros()
        if (loops := self.must_stop & (matrix.diagonal() == 0)).any():
            matrix = matrix + sparse.diags_array(loops.astype(float), format="csr")
        return matrix

    def points(self) -> Table:
        """Return a `Table` of where each point lies. Row i belongs to `rho[i]`."""
        columns = {"point": np.arange(len(self))} | self.coordinates
        columns |= {"z0": self.z0, "z1": self.z1}
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return Table(dict(zip(columns, row, strict=True)) for row in rows)

    def __len__(self) -> int:
        return len(self.z0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kernel":
        return self  # cloning a Pyomo model need not copy what never changes

    def __repr__(self) -> str:
        return f"Kernel({len(self):,} points, {self.moves.nonzeros:,} nonzeros)"

    # The members below are internal.

    @property
    def held(self) -> Any:
        """`state` as the library holds it, with one entry for each point."""
        return (
            self.state
            if self.state is None or self.state.ndim < 2
            else as_pairs("state", self.state)
        )

    @property
    def coordinates(self) -> dict[str, Array]:
        named = {"llr": self.llr, **named_numbers(self.held), "n": self.n, "clock": self.clock}
        return {name: values for name, values in named.items() if values is not None}

    @property
    def units(self) -> Array:
        """The order of magnitude of ρ at each point, for multipliers near 1."""
        return np.where(self.z0 + self.z1 > 0, self.z0 + self.z1, 1)

    @property
    def stage(self) -> Array:
        """The step that reaches each point, from 1. A step may take several observations."""
        if self.n is None:
            return np.ones(len(self), int)
        return np.unique(self.n, return_inverse=True)[1] + 1

    def problem(self) -> NamedProblem:
        """The kernel's LP: all that its block, its solution and its certificate are made from."""
        cost: Any = np.where(self.must_stop, np.inf, self.cost)
        if self.candidates:
            cost = {
                name: np.where(self.must_stop, np.inf, self.cost * ratio)
                for name, ratio in self.candidates.items()
            }
        stop = {"accept_h1": {0: self.z0}, "accept_h0": {1: self.z1}}
        proceed = {"proceed": (self.moves, cost)}
        return NamedProblem.of(self.start, proceed, stop, (0, 1), self.first, self.weight)

    def later_observations(self, going_on: Array) -> float:
        """The run length after the first step, from the expected visits that go on."""
        ratios = self.candidates.values() if self.candidates else [1.0]
        return max(float(np.sum(going_on * self.cost * ratio)) for ratio in ratios)

    def regularized(self, weight: float, targets: checks.Pair) -> Array:
        """The start row plus the paper's c·η, with ∫ z_i dη ≤ 1."""
        if not 0 <= checks.real("regularize", weight) < min(targets):
            raise InputError(
                f"regularize must be 0 or more and below both targets, or the LP may be unbounded; "
                f"got {weight}. Try {min(targets) * 1e-4:g}."
            )
        return self.start + weight / (len(self) * np.maximum(self.units, 1))

    @cached_property
    def reader(self) -> ThresholdReader:
        if self.space is not None:
            return self.space.reader
        nothing = np.zeros(len(self), int)
        stage = self.stage - 1
        states, state = np.unique(nothing if self.state is None else self.held, return_inverse=True)
        row = stage * len(states) + state
        points = np.lexsort((self.llr, row))
        axes = Axis(states + 0.0, order=1), Axis()
        return ThresholdReader(points, row[points], self.llr, stage.max() + 1, *axes, exact=True)


def transition_matrix(name: str, given: Any, slack: float) -> sparse.csr_array:
    """A copy of a square matrix whose rows are laws, and sum to at most 1 + `slack`."""
    try:
        matrix = sparse.csr_array(given, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a matrix of numbers, not {checks.shown(given)}."
        ) from None
    if matrix.shape != (matrix.shape[0],) * 2 or not matrix.shape[0]:
        raise InputError(f"{name} must be square, but its shape is {matrix.shape}.")
    matrix.sum_duplicates()
    _check_signs(name, matrix.data)
    sums = matrix.sum(axis=1)
    check_law(f"Row {sums.argmax()} of {name}", sums.max(), slack)
    return matrix


def check_law(name: str, total: float, slack: float) -> None:
    if total > 1 + slack:
        raise InputError(
            f"{name} sums to {total:.6g}, but it holds probabilities. Row i is the law of the next "
            "point from point i: transpose H, or weight a density by its cell widths."
        )


def _check_signs(name: str, values: Array) -> None:
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must hold finite, non-negative numbers only.")


def _column(name: str, values: Any, size: int) -> Array:
    array = checks.floats(name, values.toarray() if sparse.issparse(values) else values).ravel()
    if len(array) != size:
        raise InputError(f"{name} has {len(array)} entries, but H has {size} points.")
    return array
