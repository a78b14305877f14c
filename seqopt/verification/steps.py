"""The law of one LLR increment, as a table, for i.i.d. data and for finite Markov chains.

Discrete laws are listed exactly. Continuous ones are integrated by a Gauss–Legendre rule of this
module's own, and a second rule tells how far the first can be trusted.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.factors import factors_of
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.laws import Law, Transition
from seqopt.models.sources import Source
from seqopt.verification.prices import draw_price, has_quick_quantiles

_ORDER, _CHECK_ORDER = 16, 7  # nodes a panel
_legendre = cache(np.polynomial.legendre.leggauss)
# The laws need the drift to this share of its natural size. A table that is worse is not used.
DRIFT_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Steps:
    """`mass` and `llr` are indexed [state, outcome]. A chain's outcome is its next state.

    I.i.d. data have one state. An `exact` table lists the outcomes themselves, not nodes.
    """

    mass: Array
    llr: Array
    exact: bool = True

    @property
    def independent(self) -> bool:
        return len(self.mass) == 1

    def mean(self, values: Array) -> Array:
        """The expectation of `values`, in each state."""
        return (self.mass * np.where(self.mass > 0, values, 0)).sum(axis=1)

    def mirrored(self) -> "Steps":
        return replace(self, llr=-self.llr)

    def clipped(self, width: float) -> "Steps":
        """A step wider than the test's region ends it alike whatever its size, infinite or not."""
        return replace(self, llr=self.llr.clip(-width, width))


def steps_of(model: Hypotheses, source: Source, width: float) -> Steps | None:
    """The steps when the data follow `source`, or None if no table gives them reliably.

    `width` is that of the test's region. An observation that neither hypothesis allows ends the
    run, so it counts as −∞.
    """
    sources = [source, *model.sources]
    if all(each.start is None for each in sources):
        return _independent([each.law(None) for each in sources], width)
    if all(isinstance(each.law(each.start), Transition) for each in sources if each.state_count):
        return _chain(sources)
    return None


def _chain(sources: list[Source]) -> Steps | None:
    counts = {source.state_count for source in sources}
    count = counts.pop()
    if counts or count is None:
        return None
    states, outcomes = np.indices((count, count), dtype=float)
    own, h0, h1 = (source.law(states) for source in sources)
    return Steps(np.exp(own.logpdf(outcomes)), _increments(h0, h1, outcomes))


def _independent(laws: list[Law], width: float) -> Steps | None:
    own, h0, h1 = laws
    if own.vector and not own.discrete:  # one number may stand for it, as for a shift of the mean
        factors = factors_of(own, [h0, h1]) or []
        if [factor.count for factor in factors] != [1]:
            return None
        own, (h0, h1), laws = factors[0].driver, factors[0].rivals, list(factors[0].covered)

    def table(x: Array, weights: Array | float) -> tuple[Steps, float]:
        """With the mass that it misses."""
        with np.errstate(all="ignore"):
            mass = np.nan_to_num(weights * np.exp(own.logpdf(x)), posinf=0.0)
        x, mass = x[mass > 0], mass[mass > 0]
        steps = Steps(mass[None] / mass.sum(), _increments(h0, h1, x)[None], own.discrete)
        return steps, abs(1 - mass.sum())

    if own.discrete:
        steps, missed = table(own.landmarks(), 1.0)
        check = steps
    elif math.isinf(max(map(draw_price, laws))):
        return None
    else:
        edges = np.unique(np.concatenate([_edges(law) for law in dict.fromkeys(laws)]))
        steps, missed = table(*_nodes(edges, _ORDER))
        check = table(*_nodes(edges, _CHECK_ORDER))[0]
    llr = steps.clipped(width).llr
    drift, square = steps.mean(llr)[0], steps.mean(llr**2)[0]
    doubt = abs(drift - check.mean(check.clipped(width).llr)[0]) + missed * width
    return steps if doubt < DRIFT_TOLERANCE * max(abs(drift), square / width) else None


def _increments(h0: Law, h1: Law, x: Array) -> Array:
    with np.errstate(all="ignore"):
        llr = h1.log_ratio(h0, x)
    return np.where(np.isnan(llr), -np.inf, llr)


def _edges(law: Law) -> Array:
    """Ends of panels that cover a continuous law."""
    if has_quick_quantiles(law):
        return law.landmarks()
    body = np.sort(law.sample(64, np.random.default_rng(0)))
    tail = (body[-1] - body[0]) * 1.5 ** np.arange(-8, 24)
    support = getattr(law, "dist").support()  # noqa: B009 (only SciPy's laws are slow)
    return np.concatenate([body[0] - tail, body, body[-1] + tail]).clip(*support)


def _nodes(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
