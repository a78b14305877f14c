"""Limits on one design, solve or evaluation: the user's time limit, and bounds on work and size.

Each loop has its own bound, but nested ones multiply. Counting operations rather than seconds makes
the outcome the same on every machine.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from seqopt.base import tuning
from seqopt.base.checks import Progress
from seqopt.base.errors import TooLargeError, UnaffordableError

Item = TypeVar("Item")
_BETWEEN_REPORTS = 256  # rows or columns of an LP, which take a few milliseconds


@dataclass
class _Budget:
    work: float
    check_clock: Callable[[], object]


_current: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def budget(work: float, check_clock: Callable[[], object] | None = None) -> Iterator[None]:
    """Allow `work` operations, and call `check_clock`, which may raise, whenever some are spent.

    Inside another budget, that one's work and clock hold as well. Without a bound of its own, the
    work is charged to that one.
    """
    outer = _current.get() or _Budget(work, lambda: None)
    inner = _Budget(min(work, outer.work), check_clock or outer.check_clock)
    token = _current.set(inner)
    try:
        yield
    finally:
        _current.reset(token)
        if work == math.inf:
            outer.work = inner.work


def spend(work: float) -> None:
    """Charge work, in units of one entry of a sparse product: about a nanosecond."""
    if (current := _current.get()) is None:
        return
    current.check_clock()
    current.work -= work
    if current.work < 0:
        raise UnaffordableError(
            "This test takes too much arithmetic to compute. Use hypotheses further apart or "
            "looser targets, or leave out a horizon or a third process; or give design a "
            "time_limit, which lifts this bound."
        )


def foresee(work: float) -> None:
    """Refuse now if `work` that is sure to come would pass the bound."""
    if (current := _current.get()) is not None and work > current.work:
        spend(work)


def check_clock() -> None:
    """Raise if the time limit has passed. For loops whose work is bounded by their input."""
    spend(0)


def reported(items: Iterable[Item], task: str, total: int, progress: Progress) -> Iterator[Item]:
    """The items of a long loop, with a look at the clock and a report of progress now and then."""
    for count, item in enumerate(items):
        if count % _BETWEEN_REPORTS == 0:
            check_clock()
            progress(task, count, total)
        yield item
    progress(task, total, total)


def check_size(count: float, limit: int = tuning.MAX_POINTS, what: str = "points") -> None:
    """Refuse before the memory is asked for."""
    if count > limit:
        raise TooLargeError(
            f"The grid would have {count:.3g} {what} or more, too large for memory (the limit is "
            f"{limit:,}). A horizon or a third process takes a grid for each look, so leave it out "
            "or look less often, as with looks=Looks(every=100). Or use hypotheses further apart, "
            "or fewer points if you gave a grid."
        )
