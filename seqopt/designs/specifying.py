"""From a user's arguments to a checked `Specification`, with its looks."""

from typing import Any

from seqopt.analysis.fixed import fixed_sample
from seqopt.base import checks
from seqopt.base.errors import InputError
from seqopt.designs.inflation import last_look
from seqopt.designs.worst import first_guess
from seqopt.discretization.span import Specification
from seqopt.models.family import Family, is_worst
from seqopt.runtime.looks import Looks, Schedule


def specify(
    model: Any, alpha: Any, beta: Any, under: Any, horizon: Any, looks: Any, randomize: bool = True
) -> Specification:
    """An inflation multiplies the best fixed sample, which tosses a coin only if `randomize`.

    For the worst case, the measure is a first guess at the least favourable process.
    """
    if is_worst(under):
        under = Family.of(model).measure(first_guess(*checks.targets(alpha, beta)))
    wanted = Specification.of(model, alpha, beta, under, horizon)
    if looks is None:
        return wanted
    last = last_look(looks, wanted.horizon, lambda: fixed_sample(wanted, randomize).size)
    try:
        return wanted.with_looks(Schedule.of(looks, last))
    except InputError as error:
        least = fixed_sample(wanted, True).size
        if least is None or not _would_help(looks, last, least):
            raise
        coin = ", with randomize=True" * (wanted.walk.discrete and not randomize)
        raise InputError(f"{error} {least} is the least last look that works{coin}.") from None


def _would_help(looks: Any, last: int | None, least: int) -> bool:
    """Whether to name the `least` last look: a list is to be written anew, or a pattern ends too
    soon and would fit that one."""
    try:
        Schedule.of(looks)
    except InputError:
        if not isinstance(looks, Looks):
            return True
    try:
        return (last or 0) < least == Schedule.of(looks, least).last
    except InputError:
        return False
