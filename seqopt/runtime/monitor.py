"""A test in progress."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair, shown
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.models.pairs import as_pairs, is_pair, shown_state
from seqopt.models.totals import Total
from seqopt.runtime import storage
from seqopt.runtime.entries import spelled
from seqopt.runtime.looks import MAX_N, as_int
from seqopt.runtime.plans import NO_TOTAL
from seqopt.runtime.procedure import Drawn

# Observations of an array that are taken at once. Few at first, as most tests end soon.
_FIRST_BATCH, _LARGEST_BATCH = 512, 16_384


class Outcome(NamedTuple):
    """Where a run of a test stands, as a named tuple.

    Attributes
    ----------
    decision : str or None
        "h0", "h1" and so on, or None if the test has not decided.
    n : int
        The number of observations taken.
    llr : float or tuple
        Their log-likelihood ratio (LLR). Among three or more hypotheses, it holds the LLR of each
        against the likeliest.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> test.run([1.5, 2.5, 2.0])  # two observations are enough
    Outcome(decision='h1', n=2, llr=3.0)
    """

    decision: str | None
    n: int
    llr: Any


class Monitor:
    """One run of a test, which takes observations as they arrive.

    Get one from `Test.start`, or from `resume`.

    Attributes
    ----------
    decision : str or None
        "h0", "h1" and so on, or None if the test has not decided.
    n : int
        The number of observations taken.
    llr : float or tuple
        Their log-likelihood ratio, as in `Outcome`.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> monitor = test.start()
    >>> monitor.update(1.5)
    Outcome(decision=None, n=1, llr=1.0)
    >>> monitor.next_look
    2
    >>> monitor.update(2.5).decision
    'h1'
    """

    def __init__(self, drawn: Drawn[Any], figures: Mapping[str, Any], seed: Any = None) -> None:
        self._drawn, self._figures, self._last = drawn, figures, drawn.looks.last
        self._observations = drawn.hypotheses.observations
        self.decision: str | None = None
        self.n = 0
        self.llr: Any = 0.0
        self._state: Any = None
        self._clock = 0.0
        self._use(int(drawn.pick(checks.generator(seed).random())) if drawn.randomized else 0)

    @property
    def state(self) -> Any:
        """The hypotheses' state after the latest observation: None, a number or a pair."""
        return shown_state(self._state)

    @state.setter
    def state(self, state: Any) -> None:
        self._state = complex(as_pairs("state", state)) if is_pair(self._state) else state

    @property
    def outcome(self) -> Outcome:
        """The decision, n and log-likelihood ratio so far, as an `Outcome`."""
        return Outcome(self.decision, self.n, self.llr)

    @property
    def next_look(self) -> int | None:
        """The next n at which the test may stop. None once it has decided, or has no look left."""
        ended = self.decision is not None or self.n == self._last
        return None if ended else self._drawn.looks.after(self.n)

    def thresholds(self) -> Pair:
        """Return the (lower, upper) thresholds that the latest observation was held against.

        They are infinite between looks. Before any observation, they are the first look's. Only a
        test of two hypotheses has thresholds.
        """
        raise NotImplementedError

    def update(self, x: Any) -> Outcome:
        """Take one observation, and return the `Outcome` so far.

        A bad observation, or one after the test has ended, raises `InputError` and changes nothing.

        Parameters
        ----------
        x : number, label or vector
            The next observation.
        """
        raise NotImplementedError

    def update_total(self, n: int, total: float) -> Outcome:
        """Take the total so far in place of each observation, and return the `Outcome`.

        This serves where n and the total decide the test, as for a proportion or a normal mean.
        Every look needs its total. A bad one raises `InputError` and changes nothing.

        Parameters
        ----------
        n : int
            The number of observations since the run began.
        total : float
            The sum of all those observations.
        """
        if (look := self.next_look) is None:
            raise self._ended()
        if (family := self._drawn.total) is None:
            raise InputError(f"{NO_TOTAL} Give the observations one by one.")
        n, total = checks.whole("n", as_int(n), 1), checks.real("total", total)
        if n <= self.n:
            raise InputError(
                f"n is {n}, but the run has reached {self.n} already. Give the count and the total "
                "of all observations so far, not of the last group."
            )
        if n > look:
            raise InputError(
                f"The totals at n = {n} skip the look at {look}, where the test might have "
                f"stopped. Give the totals at {look} first, or design the test with your looks."
            )
        self._check_total(family, n, total)
        self._reach(n, float(family.llr(n, total)))
        return self.outcome

    def run(self, observations: Iterable[Any]) -> Outcome:
        """Take observations until the test ends or they do, and return the `Outcome`.

        Parameters
        ----------
        observations : iterable
            The next observations, in order. Reading stops when the test ends.
        """
        data = self.rows(observations)
        if self.next_look is None:
            return self.outcome
        labelled = self._observations.labelled
        if labelled or not isinstance(data, np.ndarray) or data.dtype.kind not in "fiub":
            for x in data:
                if self.update(x).decision is not None or self.n == self._last:
                    break
            return self.outcome
        position, size, data = 0, _FIRST_BATCH, data[: self._last and self._last - self.n]
        while position < len(data) and self.decision is None:
            position += self._skim(_finite_head(data[position : position + size]))
            self.update(data[position].tolist())
            position, size = position + 1, min(4 * size, _LARGEST_BATCH)
        return self.outcome

    def save(self, path: PathLike) -> None:
        """Write the test and this run's position as JSON, for `seqopt.resume`.

        Parameters
        ----------
        path : str or Path
            The file, which is written whole or not at all.
        """
        position = {
            "decision": self.decision,
            "n": self.n,
            "llr": spelled(np.array(self.llr)),
            "state": self.state,
            "clock": self._clock,
            "rule": self._index,
        }
        storage.write(path, self._drawn, self._figures, position)

    def __repr__(self) -> str:
        llr = ", ".join(f"{value:.6g}" for value in np.ravel(self.llr))
        llr = f"({llr})" if np.ndim(self.llr) else llr
        return f"Monitor(decision={self.decision!r}, n={self.n}, llr={llr})"

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {key: value for key, value in vars(self).items() if key != "_lookup"}
        return type(self), (self._drawn, self._figures), fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._use(self._index)

    def rows(self, observations: Any) -> Iterable[Any]:
        """Internal: one observation after another."""
        if isinstance(observations, str | bytes | Mapping | Set) or not np.iterable(observations):
            raise InputError(
                f"Expected observations in order, such as a list, not {shown(observations)}."
            )
        return self._observations.rows(observations)

    def restore(self, position: Mapping[str, Any]) -> None:
        if position["decision"] not in (None, *self._drawn.hypotheses.names):
            raise InputError(f"{shown(position['decision'])} is no decision.")
        self.decision = position["decision"]
        self.n = checks.whole("n", position["n"], 0, self._last or MAX_N)
        self._restore_statistic(position)
        self._use(checks.whole("rule", position["rule"], 0, len(self._drawn.rules) - 1))

    def _ended(self) -> InputError:
        end = f"decided for {self.decision}" if self.decision else "ended undecided"
        return InputError(
            f"The test {end} at observation {self.n}. Call test.start() for a new run."
        )

    def _check_total(self, family: Total, n: int, total: float) -> None:
        if not family.allows(n, total):
            raise InputError(
                f"{n} observations cannot have the total {total:.12g} under any hypothesis. "
                "Check the data and the model."
            )
        # An infinite LLR no longer tells the total, but it does stay infinite.
        before = family.at(self.n, self._one_llr())
        possible = family.llr(n, total) == self._one_llr()
        if math.isfinite(before):
            possible = family.allows(n - self.n, total - before, abs(total))
        if not possible:
            raise InputError(
                f"The total {total:.12g} at n = {n} cannot follow from the observations up to "
                f"{self.n}. Give the total of all observations so far, not of the last group."
            )

    def _use(self, index: int) -> None:
        """Follow the rule with this index."""
        self._index = index

    def _skim(self, xs: Array) -> int:
        """Pass in bulk over observations that decide nothing, and say how many they were.

        They are finite floats. A deciding or an impossible one is left to `update`.
        """
        raise NotImplementedError

    def _one_llr(self) -> float:
        """The LLR that a total stands for."""
        raise NotImplementedError

    def _reach(self, n: int, llr: float) -> None:
        """Move to that LLR after n observations, and decide if the rule does."""
        raise NotImplementedError

    def _restore_statistic(self, position: Mapping[str, Any]) -> None:
        raise NotImplementedError


def _finite_head(xs: Array) -> Array:
    """The observations before the first that is not finite, or else before the last."""
    xs = xs.astype(float, copy=False)
    usable: Any = np.isfinite(xs).reshape(len(xs), -1).all(axis=1)
    usable[-1] = False
    return xs[: usable.argmin()]
