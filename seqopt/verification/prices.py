"""What it costs to draw from a law, judged by its kind. A clock would not be reproducible.

The unit is one simulated Gaussian observation with its LLR, some 25 ns.
"""

import math
from typing import Any

from scipy import stats

from seqopt.models.blend import Blend
from seqopt.models.labels import Labelled
from seqopt.models.laws import Gaussian, Law, Switching, Transition
from seqopt.models.vectors import Multinomial, MultiNormal, Product

_SCIPY = 8.0  # nine in ten of SciPy's families cost between a third and twice this
_COMPOSED = 30.0  # new-style mixtures, transforms and truncations
# The families that take far longer than the others, in their density or their sampler.
_SLOW_FAMILIES = {
    **dict.fromkeys(["ncf", "nct", "ncx2", "invgamma", "halfgennorm", "truncnorm"], 30.0),
    **dict.fromkeys(["geninvgauss", "genhyperbolic", "tukeylambda", "skellam"], 120.0),
    **dict.fromkeys(["irwinhall", "ksone", "kstwo", "levy_stable"], math.inf),
}


def draw_price(law: Law) -> float:
    """The cost of one observation in a large array. Infinite if SciPy works point by point."""
    if isinstance(law, Gaussian):
        return 1.0
    if isinstance(law, Transition):
        return 3 + len(law.logs) / 8
    if isinstance(law, Switching):
        return 2 * draw_price(law.states) + max(map(draw_price, law.emissions))
    if isinstance(law, Blend):
        return 2 * sum(map(draw_price, law.parts))
    if isinstance(law, Labelled):
        return 2 + math.log2(len(law.labels))
    if isinstance(law, Product):
        return sum(map(draw_price, law.parts))
    if isinstance(law, MultiNormal):
        return 1 + law.width * (1 + law.width / 100)
    if isinstance(law, Multinomial):
        return 4.0 * law.width
    family = _classic_family(law)
    if family is None:
        return _COMPOSED
    if not (law.discrete or _defines(family, "_rvs") or _defines(family, "_ppf")):
        return math.inf
    return _SLOW_FAMILIES.get(family.name, _SCIPY)


def call_price(law: Law) -> float:
    """The cost of one more array, however short."""
    if isinstance(law, Switching):
        return call_price(law.states) + sum(map(call_price, law.emissions))
    if isinstance(law, Blend):
        return 2 * sum(map(call_price, law.parts))
    if isinstance(law, Product):
        return sum(map(call_price, law.parts))
    return 500.0 if isinstance(law, Gaussian | Transition | Labelled) else 3000.0


def has_quick_quantiles(law: Law) -> bool:
    """False where SciPy finds each quantile by a search of its own."""
    family = _classic_family(law)
    return family is None or _defines(family, "_ppf")


def _classic_family(law: Law) -> Any:
    dist = getattr(law, "dist", None)
    family = getattr(dist, "dist", dist)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _defines(family: Any, hook: str) -> bool:
    """Whether a family overrides one of the methods that SciPy documents for subclasses."""
    return getattr(type(family), hook) is not getattr(stats.rv_continuous, hook)
