"""What `evaluate` and `simulate` both report."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from seqopt.base import checks, tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import listing
from seqopt.runtime.procedure import Drawn

_HIGHEST_QUANTILE = 1 - 1e-8  # the distribution is followed a little further
SUM_ROUNDING = 1e-12  # of a running sum of probabilities, which must not miss a level that it meets


@dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """The probability of each decision and of none, and the mean run length.

    `accept[i]` is that of deciding for hypothesis i. Of two, under H0, `accept_h1` is α. Under H1,
    `accept_h0` is β. A run is `undecided` if it is open at the last look, or never ends. The mean
    run length of a test that may never end is infinite.
    """

    accept: tuple[float, ...]
    run_length: float
    _: KW_ONLY
    undecided: float
    _procedure: Drawn[Any]

    @property
    def accept_h0(self) -> float:
        """The probability of deciding for H0. Of two hypotheses, under H1, this is β."""
        return self.accept[0]

    @property
    def accept_h1(self) -> float:
        """The probability of deciding for H1. Of two hypotheses, under H0, this is α."""
        return self.accept[1]

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={value!r}" for name, value in self.as_dict().items())
        return f"{type(self).__name__}({figures})"

    @property
    def pmf(self) -> Array:
        """`pmf[n]` is the probability that a run ends at observation n."""
        n, chances = self.ends()
        if n.max(initial=0) > 2 * tuning.MAX_SURVIVAL:
            raise InputError("Runs are too long to list every n. Use quantile, or test.table().")
        return np.bincount(n, chances, 1)

    def quantile(self, q: Any) -> Any:
        """Return the least n by which a run has ended with probability `q`.

        It is infinite if too many runs never end.

        Parameters
        ----------
        q : float or array
            The probability, above 0 and at most 1 − 1e-8.
        """
        levels = checks.floats("q", q)
        if ((levels <= 0) | (levels > _HIGHEST_QUANTILE)).any():
            raise InputError(f"q must be above 0 and at most 1 − 1e-8, not {checks.shown(q)}.")
        n, chances = self.ends()
        look = np.searchsorted(chances.cumsum(), levels * (1 - SUM_ROUNDING))
        found = n[look] if (look < len(n)).all() else np.append(n, math.inf)[look]
        return found if levels.ndim else found.item()

    def ends(self) -> tuple[Array, Array]:
        """Internal: the n of each look, and the probability that a run ends there."""
        return self._procedure.looks.n_until(len(self._by_look)), self._by_look

    @property
    def _by_look(self) -> Array:
        raise NotImplementedError

    def as_dict(self) -> dict[str, float]:
        """The figures. Those on undecided runs come last, and only for a plan that can have any."""
        figures: dict[str, float] = {}
        for name, value in vars(self).items():
            if name.startswith("accept"):
                figures |= {name.replace("accept", f"accept_h{i}"): v for i, v in enumerate(value)}
            elif not name.startswith("_"):
                figures[name] = value
        undecided = {name: figures.pop(name) for name in list(figures) if "undecided" in name}
        return figures | undecided if self._procedure.open_ended else figures

    def _repr_html_(self) -> str:
        return listing(self.as_dict())._repr_html_()
