"""A bound on the arithmetic of one design or evaluation.

Each loop has its own bound, but nested ones multiply. Counting multiplications rather than seconds
makes the outcome the same on every machine.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from seqopt.base.errors import AccuracyError

MAX_WORK = 3e10  # up to about a minute
_left: ContextVar[list[float] | None] = ContextVar("work_left", default=None)


@contextmanager
def budget(work: float) -> Iterator[None]:
    token = _left.set([work, work])
    try:
        yield
    finally:
        _left.reset(token)


def affords(factor: float) -> bool:
    """Whether `factor` times the work so far is still to be had."""
    left = _left.get()
    return left is None or left[0] == left[1] or left[0] > factor * (left[1] - left[0])


def spend(work: float) -> None:
    if (left := _left.get()) is not None:
        left[0] -= work
        if left[0] < 0:
            raise AccuracyError(
                "This test is too long to compute in reasonable time. Use hypotheses further apart "
                "or looser targets; or give design a time_limit, which lifts this bound."
            )
