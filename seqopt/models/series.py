"""Time-series models that need nothing but the three members of `Process`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from seqopt.base import checks
from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.models.blend import Blend
from seqopt.models.distributions import checked_law
from seqopt.models.pairs import MAX_NUMBERS, too_large
from seqopt.models.sources import transition_matrix


class NormalProcess:
    """Each observation is normal, given the state.

    The library reads `moments` directly, because freezing a SciPy distribution takes a millisecond.
    """

    def moments(self, state: Any) -> tuple[Any, Any]:
        """The mean and the standard deviation of the next observation."""
        raise NotImplementedError

    def given(self, state: Any) -> Any:
        return stats.norm(*self.moments(state))


class AR(NormalProcess):
    """An autoregression: X_n = a1·X_(n−1) + a2·X_(n−2) + sigma·ε_n, with standard normal ε.

    Its state is (X_(n−1), X_(n−2)), or for order 1 the last observation alone.

    Parameters
    ----------
    coefficients : list of float
        Either [a1] or [a1, a2].
    sigma : float, default 1
        The standard deviation of the noise.
    x0 : float or pair, default 0
        The observations before the first: one value for both, or the latest first.

    Examples
    --------
    >>> import seqopt
    >>> process = seqopt.AR([0.5, 0.25], x0=(2, 4))
    >>> float(process.given(process.start).mean())  # 0.5·2 + 0.25·4
    2.0
    """

    def __init__(self, coefficients: Any, sigma: float = 1, x0: Any = 0) -> None:
        values = np.atleast_1d(checks.floats("coefficients", coefficients))
        if values.ndim > 1 or not (order := len(values)):
            raise InputError(f"coefficients must be [a1] or [a1, a2], not {shown(coefficients)}.")
        if order > MAX_NUMBERS:
            raise too_large(f"AR of order {order} has", order, "Use order 1 or 2.")
        past = checks.floats("x0", x0)
        if past.shape not in ((), (order,)):
            raise InputError(f"x0 must be one number, or one for each coefficient: {shown(x0)}.")
        self.coefficients, self.x0 = tuple(values.tolist()), past.tolist()
        self.sigma = checks.positive("sigma", sigma)
        start = tuple(np.broadcast_to(past, order).tolist())
        self.start = start if order > 1 else start[0]

    def moments(self, state: Any) -> tuple[Any, Any]:
        a = self.coefficients
        return a[0] * state[0] + a[1] * state[1] if len(a) > 1 else a[0] * state, self.sigma

    def advance(self, state: Any, x: Any) -> Any:
        return (x, state[0]) if len(self.coefficients) > 1 else x

    def __repr__(self) -> str:
        return f"AR({list(self.coefficients)}, sigma={self.sigma!r}, x0={self.x0!r})"


class ARCH1(NormalProcess):
    """Normal noise that is wider after a large value: X_n = sqrt(omega + a·X_(n−1)²)·ε_n.

    The ε are standard normal, and the state is the last observation.

    Parameters
    ----------
    omega : float
        The variance after an observation of 0. It must be positive.
    a : float
        The weight of the last observation's square. It must not be negative.
    x0 : float, default 0
        The observation before the first.

    Examples
    --------
    >>> import seqopt
    >>> float(seqopt.ARCH1(1, 0.75).given(2.0).var())  # 1 + 0.75·2²
    4.0
    """

    def __init__(self, omega: float, a: float, x0: float = 0) -> None:
        self.omega, self.a = checks.positive("omega", omega), _weight("a", a)
        self.start = self.x0 = checks.real("x0", x0)

    def moments(self, state: Any) -> tuple[Any, Any]:
        return 0.0, np.sqrt(self.omega + self.a * np.square(state))

    def advance(self, state: Any, x: Any) -> Any:
        return x

    def __repr__(self) -> str:
        return f"ARCH1(omega={self.omega!r}, a={self.a!r}, x0={self.x0!r})"


class GARCH(NormalProcess):
    """Normal noise whose variance has a memory: v_(n+1) = omega + a·X_n² + b·v_n.

    X_n has mean 0 and variance v_n. The state is the variance of the next observation.

    Parameters
    ----------
    omega : float
        The constant part of the variance. It must be positive.
    a, b : float
        The weights of the last observation's square and of its variance. Neither may be negative,
        and `b` must be below 1.
    start : float, optional
        The first observation's variance. By default it is omega / (1 − b), as if all earlier
        observations had been 0.

    Examples
    --------
    >>> import seqopt
    >>> process = seqopt.GARCH(1, 0.25, 0.5)
    >>> process.start, process.advance(process.start, 2.0)
    (2.0, 3.0)
    """

    def __init__(self, omega: float, a: float, b: float, start: float | None = None) -> None:
        self.omega, self.a, self.b = (
            checks.positive("omega", omega),
            _weight("a", a),
            _weight("b", b),
        )
        if self.b >= 1:
            raise InputError(f"b must be below 1, or the variance grows without end; got {b}.")
        self.start = checks.positive("start", self.omega / (1 - self.b) if start is None else start)

    def moments(self, state: Any) -> tuple[Any, Any]:
        return 0.0, np.sqrt(state)

    def advance(self, state: Any, x: Any) -> Any:
        return self.omega + self.a * x * x + self.b * state

    def __repr__(self) -> str:
        return f"GARCH(omega={self.omega!r}, a={self.a!r}, b={self.b!r}, start={self.start!r})"


class HiddenMarkov:
    """A chain of two states that is not observed. Its new state picks the observation's law.

    The state that a test keeps is the filter: the probability, given the observations so far, that
    the chain is in state 1.

    Parameters
    ----------
    transitions : 2 × 2 matrix
        `transitions[i][j]` is the probability of moving from hidden state i to j.
    emissions : list of two SciPy distributions
        The observation's distribution in each hidden state. Both are discrete, or both continuous.
    start : float, default 0
        The hidden state before the first observation, 0 or 1; or the probability that it is 1.

    Examples
    --------
    >>> import seqopt
    >>> from scipy.stats import norm
    >>> chain = seqopt.HiddenMarkov([[0.9, 0.1], [0.2, 0.8]], [norm(0, 1), norm(2, 1)])
    >>> round(float(chain.advance(chain.start, 3.0)), 2)  # the filter, after observing 3
    0.86
    """

    def __init__(self, transitions: Any, emissions: Sequence[Any], start: float = 0) -> None:
        self.transitions = transition_matrix(transitions)
        if (count := len(self.transitions)) != 2:
            raise InputError(
                f"HiddenMarkov takes two hidden states, not {count}. Its filter would be a state "
                f"of {count - 1} numbers per hypothesis, and seqopt takes {MAX_NUMBERS} in all."
            )
        if not isinstance(emissions, Sequence | np.ndarray) or len(emissions) != 2:
            raise InputError("emissions must be a list of 2 distributions, one per hidden state.")
        self.emissions = tuple(emissions)
        first, second = (checked_law(f"emissions[{i}]", dist) for i, dist in enumerate(emissions))
        if first.discrete != second.discrete:
            raise InputError("The emissions must be both discrete or both continuous.")
        self._laws, self._to_one = (first, second), self.transitions[:, 1].tolist()
        self.start = checks.real("start", start)
        if not 0 <= self.start <= 1:
            raise InputError(f"start must be 0, 1 or a probability of state 1, not {shown(start)}.")

    def given(self, state: Any) -> Any:
        return Blend(self._predicted(state), self._laws)

    def advance(self, state: Any, x: Any) -> Any:
        prior, (first, second) = self._predicted(state), self._laws
        with np.errstate(invalid="ignore"):
            log_odds = special.logit(prior) + second.log_ratio(first, x)
        # An observation that this chain cannot give ends the test, whatever the filter says.
        return np.where(np.isnan(log_odds), prior, special.expit(log_odds))[()]

    def _predicted(self, state: Any) -> Any:
        """The probability that the next hidden state is 1."""
        return self._to_one[0] + (self._to_one[1] - self._to_one[0]) * state

    def __repr__(self) -> str:
        return f"HiddenMarkov({self.transitions.tolist()}, …, start={self.start:g})"


def _weight(name: str, value: Any) -> float:
    if checks.real(name, value) < 0:
        raise InputError(f"{name} must be 0 or more, or the variance turns negative; got {value}.")
    return float(value)
