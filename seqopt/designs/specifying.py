"""From a user's arguments to a checked `Specification`, with its looks."""

import math
from typing import Any

from seqopt.analysis.fixed import fixed_sample
from seqopt.base import checks, tuning
from seqopt.base.errors import InputError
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
    last = wanted.horizon
    if isinstance(looks, Looks) and looks.inflation is not None:
        if (fixed := fixed_sample(wanted, randomize).size) is None:
            raise InputError(
                "The best fixed sample is too large to find for this model, so inflation has "
                "nothing to multiply. Give a horizon in its place."
            )
        inflated = max(math.floor(looks.inflation * fixed + tuning.TARGET_SLACK), 1)
        last = min(inflated, last or inflated)
    try:
        return wanted.with_looks(Schedule.of(looks, last))
    except InputError as error:
        if (least := fixed_sample(wanted, True).size) is None:
            raise
        coin = ", with randomize=True" * (wanted.walk.discrete and not randomize)
        raise InputError(f"{error} {least} is the least last look that works{coin}.") from None
