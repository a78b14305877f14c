"""What `evaluate` and `simulate` both report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import listing


@dataclass(frozen=True, eq=False)
class Performance:
    """The probability of each decision, and the mean run length.

    Under H0, `accept_h1` is α. Under H1, `accept_h0` is β.
    """

    accept_h0: float
    accept_h1: float
    run_length: float

    @property
    def pmf(self) -> Array:
        """`pmf[n]` is the probability of deciding at observation n."""
        raise NotImplementedError

    def quantile(self, q: Any) -> Any:
        """The least n by which the test has decided with probability `q`, which may be an array."""
        levels = checks.floats("q", q)
        if ((levels <= 0) | (levels > 1 - 1e-8)).any():
            raise InputError(f"q must be above 0 and at most 1 − 1e-8, not {checks.shown(q)}.")
        found = np.searchsorted(self.pmf.cumsum(), levels * (1 - 1e-12))
        return found if levels.ndim else int(found)

    def as_dict(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _repr_html_(self) -> str:
        return listing(self.as_dict())._repr_html_()
