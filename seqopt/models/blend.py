"""The law of an observation that comes from one of two laws."""

from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.laws import Law


class Blend(Law):
    """`parts[1]` with probability `share`, and else `parts[0]`.

    SciPy has no mixture whose weights are arrays, so this has SciPy's commonest methods too.
    """

    def __init__(self, share: Any, parts: tuple[Law, Law]) -> None:
        self.share, self.parts = share, parts
        first, second = parts
        self.discrete, self.period = first.discrete, first.period or second.period
        self.smooth, self.ends = first.smooth and second.smooth, [*first.ends, *second.ends]

    def logpdf(self, x: Any) -> Any:
        return self._blended(*(part.logpdf(x) for part in self.parts))

    def plain_logpdf(self, x: Any) -> Any:
        return self._blended(*(part.plain_logpdf(x) for part in self.parts))

    def cdf(self, x: Any) -> Any:
        first, second = (part.cdf(x) for part in self.parts)
        return first + self.share * (second - first)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        x, second = np.empty(size), rng.random(size) < self.share
        for part, drawn in zip(self.parts, (~second, second), strict=True):
            x[drawn] = part.sample(int(np.count_nonzero(drawn)), rng)
        return x

    def landmarks(self) -> Array:
        return np.concatenate([part.landmarks() for part in self.parts])

    def centre(self) -> Any:
        return sum(part.centre() for part in self.parts) / 2

    def point(self, x: Array) -> Array:
        first, second = self.parts
        return np.where(first.excludes(x), second.point(x), first.point(x))

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    pmf, logpmf = pdf, logpdf

    def rvs(self, size: int | None = None, random_state: Any = None) -> Any:
        draws = self.sample(size or np.size(self.share), np.random.default_rng(random_state))
        return draws if size or np.ndim(self.share) else draws[0]

    def _blended(self, first: Any, second: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.logaddexp(np.log1p(-self.share) + first, np.log(self.share) + second)
