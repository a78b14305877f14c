"""The last look that `Looks(inflation=…)` sets, for any number of hypotheses."""

import math
from collections.abc import Callable
from typing import Any

from seqopt.base import tuning
from seqopt.base.errors import InputError
from seqopt.runtime.looks import MAX_OBSERVATIONS, Looks


def last_look(looks: Any, horizon: int | None, fixed_size: Callable[[], int | None]) -> int | None:
    """The horizon, or the inflated size of the best fixed sample if that is less."""
    if not isinstance(looks, Looks) or looks.inflation is None:
        return horizon
    if (fixed := fixed_size()) is None:
        raise InputError(
            "The best fixed sample is too large to find for this model, so inflation has "
            "nothing to multiply. Give a horizon in its place."
        )
    if horizon is None and looks.inflation * fixed > MAX_OBSERVATIONS:
        raise InputError(
            f"inflation={looks.inflation:g} times the fixed sample of {fixed:,} is more than "
            f"{MAX_OBSERVATIONS:.0e} observations. Values such as 1.1 or 1.5 are usual."
        )
    inflated = min(looks.inflation * fixed, horizon or MAX_OBSERVATIONS)
    return max(math.floor(inflated + tuning.TARGET_SLACK), 1)
