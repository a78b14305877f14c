"""The processes: a start state, the law of the next observation, and the state update ξ."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import stats

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.distributions import checked_law
from seqopt.models.laws import Gaussian, Law, Switching, Transition


@runtime_checkable
class Process(Protocol):
    """What a class of your own needs in order to serve as a hypothesis.

    Give it `start`, `given` and `advance`. It needs no base class. Its state is all that it
    remembers of the past observations.

    Attributes
    ----------
    start : float or pair
        The state before the first observation.

    Examples
    --------
    >>> import seqopt
    >>> from scipy.stats import norm
    >>> class RandomWalk:
    ...     start = 0.0
    ...
    ...     def given(self, state):
    ...         return norm(state, 1)
    ...
    ...     def advance(self, state, x):
    ...         return x
    >>> model = seqopt.Hypotheses(norm(0, 1), RandomWalk())
    >>> seqopt.wald(model, alpha=0.05, beta=0.05).run([1.0, 2.0, 3.0]).decision
    'h1'
    """

    @property
    def start(self) -> Any:
        """The state before the first observation: one real number, or a pair."""

    def given(self, state: Any) -> Any:
        """Return the SciPy distribution of the next observation.

        Parameters
        ----------
        state : float or pair
            The present state. Each number may be an array, so work element by element.
        """

    def advance(self, state: Any, x: Any) -> Any:
        """Return the state after an observation, without drawing any random number.

        Parameters
        ----------
        state : float or pair
            The state before the observation.
        x : float
            The observation.
        """


class Source:
    """A process as the library uses it. Its start is None if it has no state; see also `pairs`."""

    start: Any = None
    freezes = False  # each call of `law` makes a SciPy distribution, which is slow
    paired = False  # observations are (y, state)
    state_count: int | None = None

    def law(self, state: Any) -> Law:
        raise NotImplementedError

    def advance(self, state: Any, x: Any) -> Any:
        return x

    def check(self, state: Any) -> None:
        """Refuse a state from a user, or any of an array, that is known to be impossible."""

    def starts(self, count: int) -> Array:
        """The start state of so many runs."""
        return np.full(count, self.start + 0.0)

    def trail(self, state: Any, xs: Array) -> Array:
        """The state after each of `xs`. A built-in's depends on the last observation alone."""
        return self.advance(state, xs)

    def given_as(self) -> Any:
        """The object that the user passed."""
        return self

    def literal(self) -> "Source":
        """A copy whose laws are `Law.literal`."""
        return self


class Stateless(Source):
    only_law: Law

    def law(self, state: Any) -> Law:
        return self.only_law


class Iid(Stateless):
    def __init__(self, name: str, dist: Any) -> None:
        self.dist, self.only_law = dist, checked_law(name, dist)

    def given_as(self) -> Any:
        return self.dist

    def literal(self) -> Source:
        twin = copy.copy(self)
        twin.only_law = self.only_law.literal()
        return twin


class AR1(Source):
    """An autoregression of order 1: X_n = a·X_(n−1) + sigma·ε_n, with standard normal ε.

    Its state is the last observation.

    Parameters
    ----------
    a : float
        The weight of the last observation. 0 gives white noise, and 1 a random walk.
    sigma : float, default 1
        The standard deviation of the noise.
    x0 : float, default 0
        The observation before the first.

    Examples
    --------
    >>> import seqopt
    >>> float(seqopt.AR1(0.5).given(3.0).mean())  # of the observation that follows a 3
    1.5
    """

    def __init__(self, a: float, sigma: float = 1, x0: float = 0) -> None:
        self.a = checks.real("a", a)
        self.sigma = checks.positive("sigma", sigma)
        self.start = self.x0 = checks.real("x0", x0)

    def given(self, state: Any) -> Any:
        return stats.norm(self.a * np.asarray(state), self.sigma)

    def law(self, state: Any) -> Law:
        return Gaussian(self.a * state, self.sigma)

    def __repr__(self) -> str:
        return f"AR1(a={self.a!r}, sigma={self.sigma!r}, x0={self.x0!r})"


def _nearest_state(x: Any) -> Any:
    """A chain's state is a whole number, also if the observation was off by rounding."""
    if isinstance(x, float):
        return float(np.rint(x))
    return np.rint(x) if isinstance(x, np.ndarray) and x.dtype.kind == "f" else x


def transition_matrix(transitions: Any) -> Array:
    """A checked copy, which cannot be changed."""
    matrix = checks.floats("transitions", transitions)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] <= checks.MAX_STATES:
        raise InputError(
            f"transitions must be a square matrix of at most {checks.MAX_STATES} states; "
            f"its shape is {matrix.shape}."
        )
    for index, row in enumerate(matrix):
        if (row < 0).any() or abs(row.sum() - 1) > 1e-9:
            raise InputError(
                f"Row {index} of transitions is {checks.shown(row.tolist())}, with sum "
                f"{row.sum():.10g}. Each row must be non-negative and sum to 1."
            )
    matrix.flags.writeable = False
    return matrix


class _Chain(Source):
    def __init__(self, transitions: Any, start: int = 0) -> None:
        self.transitions = matrix = transition_matrix(transitions)
        self.start = checks.whole("start", start, 0, len(matrix) - 1)
        self.state_count = len(matrix)
        with np.errstate(divide="ignore"):
            self._logs = np.log(matrix)


class MarkovChain(_Chain):
    """A Markov chain whose states, numbered from 0, are the observations.

    Parameters
    ----------
    transitions : square matrix
        `transitions[i][j]` is the probability of moving from state i to j. Each row sums to 1.
    start : int, default 0
        The state before the first observation.

    Examples
    --------
    >>> import seqopt
    >>> fair = seqopt.MarkovChain([[0.5, 0.5], [0.5, 0.5]])
    >>> sticky = seqopt.MarkovChain([[0.9, 0.1], [0.1, 0.9]])
    >>> test = seqopt.wald(seqopt.Hypotheses(fair, sticky), alpha=0.05, beta=0.05)
    >>> test.run([1, 0, 1, 0]).decision
    'h0'
    """

    def law(self, state: Any) -> Law:
        return Transition(self._logs, state)

    def advance(self, state: Any, x: Any) -> Any:
        return x if type(x) is float and x.is_integer() else _nearest_state(x)

    def __repr__(self) -> str:
        return f"MarkovChain({self.transitions.tolist()}, start={self.start})"


class MarkovSwitching(_Chain):
    """A Markov chain whose new state picks the distribution of a number y.

    Both are observed, as the pair (y, state). States are numbered from 0.

    Parameters
    ----------
    transitions : square matrix
        `transitions[i][j]` is the probability of moving from state i to j. Each row sums to 1.
    emissions : list of SciPy distributions
        The distribution of y in each state.
    start : int, default 0
        The state before the first observation.

    Examples
    --------
    >>> import seqopt
    >>> from scipy.stats import norm
    >>> moves = [[0.8, 0.2], [0.2, 0.8]]
    >>> noise = seqopt.MarkovSwitching(moves, [norm(0), norm(0)])
    >>> signal = seqopt.MarkovSwitching(moves, [norm(0), norm(2)])
    >>> test = seqopt.wald(seqopt.Hypotheses(noise, signal), alpha=0.05, beta=0.05)
    >>> test.run([(0.3, 0), (2.1, 1), (1.9, 1)]).decision
    'h1'
    """

    paired = True

    def __init__(self, transitions: Any, emissions: Sequence[Any], start: int = 0) -> None:
        super().__init__(transitions, start)
        count = len(self.transitions)
        if not isinstance(emissions, Sequence | np.ndarray) or len(emissions) != count:
            raise InputError(f"emissions must be a list of {count} distributions, one per state.")
        self.emissions = tuple(emissions)
        laws = [checked_law(f"emissions[{i}]", dist) for i, dist in enumerate(emissions)]
        self.rows = [Switching(Transition(self._logs, row), laws) for row in range(count)]

    def law(self, state: Any) -> Law:
        if isinstance(state, int | float):
            return self.rows[int(state)]
        return Switching(Transition(self._logs, state), self.rows[0].emissions)

    def advance(self, state: Any, x: Any) -> Any:
        x = x[..., 1] if isinstance(x, np.ndarray) else x[1]
        return x if type(x) is float and x.is_integer() else _nearest_state(x)

    def literal(self) -> Source:
        twin, laws = copy.copy(self), [law.literal() for law in self.rows[0].emissions]
        twin.rows = [Switching(row.states, laws) for row in self.rows]
        return twin

    def __repr__(self) -> str:
        return f"MarkovSwitching({self.transitions.tolist()}, …, start={self.start})"
