"""The statistic of a test among three or more hypotheses: all their log-likelihoods.

Only differences matter, so these *logs* are kept with the largest at 0. An excluded hypothesis has
−∞. In a one-parameter exponential family they lie on a line, and one LLR gives them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.laws import Law

LINEAR = 1e-9  # of the largest LLR: SciPy's log-probabilities of large counts are no more exact


def logs_of(laws: Sequence[Law], x: Any) -> Array:
    """[observation, hypothesis]. NaN where no hypothesis allows the observation."""
    with np.errstate(all="ignore"):
        return topped(np.stack([law.logpdf(x) for law in laws], axis=-1))


def topped(logs: Array) -> Array:
    """The same logs, with the largest at 0."""
    with np.errstate(invalid="ignore"):
        return logs - logs.max(axis=-1, keepdims=True)


def posterior(logs: Array) -> Array:
    """Each hypothesis's share of the likelihoods."""
    likelihoods = np.exp(logs)
    return likelihoods / likelihoods.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Line:
    """With s the LLR of hypothesis `high` against `low`, hypothesis i has slopes[i]·s + paces[i]·n.

    These two are the family's extremes, so the slopes run from 0 to 1.
    """

    low: int
    high: int
    slopes: Array
    paces: Array

    @property
    def order(self) -> Array:
        """The hypotheses, from the one that a low LLR speaks for."""
        return np.argsort(self.slopes)

    def llr(self, logs: Array) -> Array:
        return logs[..., self.high] - logs[..., self.low]

    def logs(self, llr: Any, n: Any) -> Array:
        return topped(np.multiply.outer(llr, self.slopes) + np.multiply.outer(n, self.paces))


def line_of(laws: Sequence[Law]) -> Line | None:
    """The line of these laws, if they have one. Where it can, its LLR rises with x."""
    x = np.unique(np.concatenate([law.landmarks() for law in laws]), axis=0)
    if x.ndim == 1 and not any(law.discrete for law in laws):
        x = x[1:-1]  # a support's very ends have no mass, and the LLR may have a pole there
    with np.errstate(all="ignore"):
        llrs = np.column_stack([law.log_ratio(laws[0], x) for law in laws])
    llrs = llrs[~np.isnan(llrs).all(axis=1)]
    if len(llrs) < 2 or not np.isfinite(llrs).all():
        return None
    centred = llrs - llrs.mean(axis=0)
    widest = centred[:, np.abs(centred).max(axis=0).argmax()]
    widest = widest * np.copysign(1, widest[-1] - widest[0] + LINEAR * widest[0])
    slopes = widest @ centred / (widest @ widest)
    if np.abs(centred - np.outer(widest, slopes)).max() > LINEAR * np.abs(llrs).max():
        return None
    low, high = int(slopes.argmin()), int(slopes.argmax())
    slopes = (slopes - slopes[low]) / (slopes[high] - slopes[low])
    llrs = llrs - llrs[:, [low]]
    return Line(low, high, slopes, (llrs - np.outer(llrs[:, high], slopes)).mean(axis=0))
