"""What the laws of all SciPy distributions share, frozen (classic) or new style."""

from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.laws import Law


def parameters_of(dist: Any) -> dict[str, Any]:
    """The arguments with which a classic distribution was frozen, by name."""
    if not hasattr(dist, "kwds"):
        return {}
    shapes = (dist.dist.shapes or "").replace(",", " ").split()
    return dict(zip([*shapes, "loc", "scale"], dist.args, strict=False)) | dist.kwds


def plain_numbers(value: Any) -> Any:
    """An array of floats, or Python's own float, on which arithmetic is quickest."""
    return np.asarray(value, dtype=float) if np.ndim(value) else float(value)


class SciPyLaw(Law):
    """The law of `dist`. Unless `lenient`, it takes observations literally."""

    def __init__(self, dist: Any, lenient: bool = True) -> None:
        self.dist, self.lenient = dist, lenient
        self.classic = hasattr(dist, "ppf")

    def quantile(self, share: Any) -> Any:
        return self.dist.ppf(share) if self.classic else self.dist.icdf(share)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        if self.classic:
            return np.asarray(self.dist.rvs(size=size, random_state=rng), dtype=float)
        shape = () if np.ndim(self.dist.support()[0]) else size
        return np.asarray(self.dist.sample(shape, rng=rng), dtype=float)

    def excludes(self, x: Array) -> Array:
        zero = super().excludes(x)
        return zero & ~self._in_far_tail(x) if zero.any() else zero

    def _in_far_tail(self, x: Any) -> Any:
        """Where x is so far out in an unbounded tail that SciPy's density may underflow."""
        marks, (least, most) = self.landmarks(), self.dist.support()
        return (x < marks.min()) & np.isinf(least) | (x > marks.max()) & np.isinf(most)
