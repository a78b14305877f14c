"""Every error that a user can cause, and the one warning."""

import inspect
import traceback
import warnings
from itertools import takewhile
from typing import Literal

Status = Literal[
    "optimal",
    "infeasible",
    "unbounded",
    "time_limit",
    "size_limit",
    "unavailable",
    "unsupported",
    "uncertified",
    "failed",
]


class SeqoptError(Exception):
    """The base of all seqopt's errors. Catch it to catch any of them.

    Examples
    --------
    >>> import seqopt
    >>> try:
    ...     seqopt.Looks(every=0)
    ... except seqopt.SeqoptError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(SeqoptError, ValueError):
    """An argument, observation or file cannot be used. It is also a `ValueError`.

    Examples
    --------
    >>> import seqopt
    >>> try:
    ...     seqopt.design(seqopt.examples.iid(), alpha=0.05, beta=0.05, horizon=5)
    ... except seqopt.InputError as error:
    ...     print(error)
    No test reaches alpha=0.05, beta=0.05 within 5 observations; 11 is the least horizon that does.
    """


class TooLargeError(InputError):
    """A grid that would not fit into memory."""


class AccuracyError(SeqoptError):
    """The numerics could not reach an answer that can be trusted, so none is given.

    Examples
    --------
    This test may never end, and under this process it drifts too little to be evaluated.

    >>> import seqopt
    >>> from scipy.stats import norm
    >>> audit = seqopt.Test(seqopt.examples.iid(), float("-inf"), 3)
    >>> try:
    ...     seqopt.evaluate(audit, norm(0.49999))
    ... except seqopt.AccuracyError:
    ...     print("refused")
    refused
    """


class SolverError(SeqoptError):
    """A solve ended without an optimum that passed seqopt's own check.

    Parameters
    ----------
    message : str
        What went wrong, and what to try.
    status : str, default "failed"
        How it ended: "infeasible", "unbounded", "time_limit", "size_limit", "unavailable",
        "unsupported", "uncertified" or "failed". It is kept as an attribute.
    log : str, optional
        What the solver wrote, if anything. It is kept as an attribute.

    Examples
    --------
    >>> import seqopt
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> try:
    ...     seqopt.solve(lp, "policy", method="barrier")
    ... except seqopt.SolverError as error:
    ...     print(error.status)
    unsupported
    """

    def __init__(self, message: str, status: Status = "failed", log: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.log = log


class UnsupportedError(SolverError, InputError):
    """A solver was asked for a method, an option or a model that it does not have."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "unsupported")


class UnaffordableError(AccuracyError):
    """An answer that would take more arithmetic, or a finer grid, than the bounds allow."""


class SeqoptWarning(UserWarning):
    """The answer stands, but something about it needs attention.

    Examples
    --------
    This grid is too narrow for its test. A filter turns the warning into an error.

    >>> import warnings
    >>> import seqopt
    >>> narrow = seqopt.Grid([-1, -0.5, 0, 0.5, 1])
    >>> lp = seqopt.build(seqopt.examples.iid(), alpha=0.05, beta=0.05, grid=narrow)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", seqopt.SeqoptWarning)
    ...     seqopt.solve(lp).test
    Traceback (most recent call last):
    seqopt.base.errors.SeqoptWarning: The continuation region touches the edge of the grid, ...
    """


def warn(message: str) -> None:
    """A `SeqoptWarning` that names the user's own line, however deep in seqopt it arises."""
    packages = [
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    ]
    # Decorators put frames of these two libraries among ours.
    ours = takewhile(lambda name: name in ("seqopt", "contextlib", "functools"), packages)
    warnings.warn(message, SeqoptWarning, stacklevel=len(list(ours)) + 1)
