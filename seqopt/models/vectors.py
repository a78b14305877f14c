"""The laws of vector observations. An array of observations has one in each row."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.models.laws import Columns, Law, whole_if_near

_DRAWS = 64  # that serve as landmarks. Two different quadratic forms differ at almost any point
_COLUMN_LANDMARKS = 4, 64  # of each component of a product: fewer, the more components there are
_LANDMARK_NUMBERS = 1_000_000  # in all of those together
_FAINT = math.log(1e-19)  # less likely values are not listed, as for a law on the whole numbers


class Vector(Law):
    """It counts as `discrete` only if its values are few enough for `landmarks` to list them.

    Otherwise its landmarks are points that tell it from any other law of its kind.
    """

    vector = True
    width: int

    @property
    def columns(self) -> Columns:
        return (None,) * self.width

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._listed is not None

    def landmarks(self) -> Array:
        return self._scattered if self._listed is None else self._listed

    @cached_property
    def _listed(self) -> Array | None:
        return self._values() if "continuous" not in self.kinds else None

    @cached_property
    def _scattered(self) -> Array:
        draws = self.sample(_DRAWS, np.random.default_rng(0))
        return np.vstack([draws, *self._extremes(draws[0])])

    def _values(self) -> Array | None:
        """All that have any probability to speak of, unless they are too many."""
        raise NotImplementedError

    def _extremes(self, typical: Array) -> list[Array]:
        """Observations that draws would miss."""
        return []


class MultiNormal(Vector):
    """`root` is the lower Cholesky factor of the covariance."""

    def __init__(self, mean: Array, root: Array) -> None:
        self.mean, self.root, self.width = mean, root, len(mean)
        self.whitening = np.linalg.inv(root)
        self._log_scale = np.log(np.diag(root) * math.sqrt(2 * math.pi)).sum()

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("continuous",) * self.width

    def scores(self, x: Any) -> Array:
        """The coordinates in which this law is standard."""
        return (x - self.mean) @ self.whitening.T

    def logpdf(self, x: Any) -> Any:
        return -0.5 * np.square(self.scores(x)).sum(axis=-1) - self._log_scale

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((size, self.width)) @ self.root.T

    def log_ratio(self, other: Law, x: Any) -> Any:
        if not (isinstance(other, MultiNormal) and np.array_equal(self.root, other.root)):
            return super().log_ratio(other, x)
        # Linear, so that a far outlier does not cancel two huge squares.
        shift = other.scores(self.mean)
        return (x - other.mean) @ (shift @ self.whitening) - shift @ shift / 2


class Multinomial(Vector):
    """How often each outcome comes in so many `trials`."""

    def __init__(self, trials: int, probabilities: Array) -> None:
        self.trials, self.probabilities, self.width = trials, probabilities, len(probabilities)

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("discrete",) * self.width

    def logpdf(self, x: Any) -> Any:
        counts, valid = self._counts(x)
        orders = special.gammaln(self.trials + 1) - special.gammaln(counts + 1).sum(axis=-1)
        return np.where(valid, orders + special.xlogy(counts, self.probabilities).sum(-1), -np.inf)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.multinomial(self.trials, self.probabilities, size).astype(float)

    def log_ratio(self, other: Law, x: Any) -> Any:
        if not (isinstance(other, Multinomial) and other.trials == self.trials):
            return super().log_ratio(other, x)
        counts, valid = self._counts(x)
        with np.errstate(all="ignore"):  # the factorials cancel, and would only add rounding
            terms = counts * np.log(self.probabilities / other.probabilities)
            return np.where(valid, np.where(counts > 0, terms, 0).sum(axis=-1), np.nan)

    def _counts(self, x: Any) -> tuple[Array, Array]:
        """x as whole numbers, and whether it is a way to share out the trials."""
        counts = whole_if_near(np.asarray(x))
        valid = ((counts >= 0) & (counts == np.rint(counts))).all(axis=-1)
        return counts.clip(0), valid & (counts.sum(axis=-1) == self.trials)

    def _values(self) -> Array | None:
        """Each count is binomial, given those before it."""
        rows, logs = np.zeros((1, 0)), np.zeros(1)
        rests = self.probabilities[::-1].cumsum()[::-1]
        for own, rest in zip(self.probabilities[:-1], rests, strict=False):
            left, share = self.trials - rows.sum(axis=1), own / rest if own else 0.0
            # By Hoeffding's inequality, a count further from its mean is faint.
            reach = math.ceil(math.sqrt(-_FAINT * left.max() / 2)) + 1
            if len(rows) * reach > tuning.MAX_PAIRS:
                return None
            counts = np.rint(left * share)[:, None] + np.arange(-reach, reach + 1)
            row, column = np.nonzero((counts >= 0) & (counts <= left[:, None]))
            count, others = counts[row, column], left[row] - counts[row, column]
            logs = logs[row] + special.xlogy(count, share) + special.xlog1py(others, -share)
            logs -= special.betaln(count + 1, others + 1) + np.log1p(left[row])
            if not _listable((kept := logs > _FAINT).sum(), self.width):
                return None
            rows, logs = np.column_stack([rows[row[kept]], count[kept]]), logs[kept]
        return np.column_stack([rows, self.trials - rows.sum(axis=1)])

    def _extremes(self, typical: Array) -> list[Array]:
        """One trial moved from the commonest outcome to each of the others."""
        unit = np.eye(self.width)
        return [typical + unit - unit[typical.argmax()]]


class Product(Vector):
    """Independent components, each with a law of one number or label."""

    def __init__(self, parts: Sequence[Law]) -> None:
        self.parts, self.width = tuple(parts), len(parts)

    @property
    def columns(self) -> Columns:
        return tuple(part.columns[0] for part in self.parts)

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(part.kinds[0] for part in self.parts)

    def logpdf(self, x: Any) -> Any:
        return sum(part.logpdf(own) for part, own in zip(self.parts, _split(x), strict=True))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.array([part.sample(size, rng) for part in self.parts]).T

    def excludes(self, x: Array) -> Array:
        return np.any([p.excludes(own) for p, own in zip(self.parts, x.T, strict=True)], axis=0)

    def log_ratio(self, other: Law, x: Any) -> Any:
        if not isinstance(other, Product):
            return super().log_ratio(other, x)
        with np.errstate(invalid="ignore"):
            triples = zip(self.parts, other.parts, _split(x), strict=True)
            return sum(mine.log_ratio(theirs, own) for mine, theirs, own in triples)

    def _values(self) -> Array | None:
        rows, logs = np.zeros((1, 0)), np.zeros(1)
        for part in self.parts:
            if len(rows) * len(values := part.landmarks()) > tuning.MAX_PAIRS:
                return None
            logs = logs[:, None] + part.logpdf(values)
            row, column = np.nonzero(logs > _FAINT)
            if not _listable(len(row), self.width):
                return None
            rows, logs = np.column_stack([rows[row], values[column]]), logs[row, column]
        return rows

    def _extremes(self, typical: Array) -> list[Array]:
        """One component at a time moves over its own law."""
        blocks, most = [], np.clip(_LANDMARK_NUMBERS // self.width**2, *_COLUMN_LANDMARKS)
        for index, part in enumerate(self.parts):
            marks = np.unique(part.landmarks())
            marks = marks if part.discrete else marks[:-1] / 2 + marks[1:] / 2
            ranks = np.linspace(0, len(marks) - 1, min(len(marks), most))
            blocks.append(np.tile(typical, (len(ranks), 1)))
            blocks[-1][:, index] = marks[ranks.round().astype(int)]
        return blocks


def _listable(count: int, width: int) -> bool:
    return count <= tuning.MAX_LISTED[0] and count * width <= tuning.MAX_LISTED[1]


def _split(x: Any) -> Any:
    """The components of an array of observations, or of one: that is a tuple of floats."""
    return x if type(x) is tuple else x.T
