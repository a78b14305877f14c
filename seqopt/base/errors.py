"""Every error that a user can cause."""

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
    """The base of all seqopt's errors."""


class InputError(SeqoptError, ValueError):
    """A bad argument, observation or file."""


class TooLargeError(InputError):
    """A grid that would not fit into memory."""


class AccuracyError(SeqoptError):
    """The numerics could not reach an answer that can be trusted."""


class SolverError(SeqoptError):
    """A solve ended without a certified optimum. `status` says how; `log` is the solver's."""

    def __init__(self, message: str, status: Status = "failed", log: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.log = log


class UnsupportedError(SolverError, InputError):
    """A solver was asked for a method, an option or a model that it does not have."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "unsupported")


class SeqoptWarning(UserWarning):
    """The answer stands, but something about it needs attention."""
