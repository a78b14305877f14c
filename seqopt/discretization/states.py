"""Which states a process visits while a test runs, found from its three members alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from seqopt.base import tuning
from seqopt.base.checks import MAX_STATES, Array, Pair
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Axis
from seqopt.discretization.quadrature import quadrature
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.sources import Source


@dataclass(frozen=True, eq=False)
class StateRange:
    """`typical` are all the states if they are finitely many, and else some quantiles.

    `weights` say roughly how common each is. A continuous state lies within `ends`, and mostly
    within `width` of `centre`.
    """

    typical: Array
    weights: Array
    ends: Pair | None = None
    centre: float = 0.0
    width: float = 1.0
    ignored: bool = False  # no law depends on the state
    folded: bool = False

    @property
    def continuous(self) -> bool:
        return self.ends is not None

    @property
    def extent(self) -> float:
        """The range's length in the coordinate in which nodes are evenly spaced."""
        return float(np.ptp(self._stretched()))

    def axis(self, count: int, order: int) -> Axis:
        """`count` nodes, even near the centre and geometric in the tails; or all finite states."""
        if self.ends is None:
            return Axis(self.typical, order=1)
        first, last = self._stretched() / tuning.FAR_STATE
        places = np.linspace(first, last, count)
        nodes = self.centre + self.width * np.sinh(tuning.FAR_STATE * np.sinh(places))
        # Polynomials in an explosive state would swing wildly between its far nodes.
        warp = self._logarithm if order > 2 and np.abs(places).max() > 1 else np.asarray
        return Axis(nodes.clip(*self.ends), order, warp, self.folded)

    def fold(self) -> "StateRange":
        """The range of the state's absolute value."""
        ends, width = (
            (0.0, float(np.abs(self.ends or 0).max())),
            math.hypot(self.centre, self.width),
        )
        return replace(self, ends=ends, centre=0.0, width=width, folded=True)

    def _stretched(self) -> Array:
        logs = self._logarithm(np.array(self.ends or (0, 0)))
        return tuning.FAR_STATE * np.arcsinh(logs / tuning.FAR_STATE)

    def _logarithm(self, states: Array) -> Array:
        return np.arcsinh((states - self.centre) / self.width)


def _finite(states: Array, ignored: bool = False) -> StateRange:
    return StateRange(states, np.full(len(states), 1 / len(states)), ignored=ignored)


NO_STATE = _finite(np.zeros(1), ignored=True)


def state_range(
    model: Hypotheses, sources: Sequence[Source], carrier: Source | None, limits: Pair
) -> StateRange:
    """`limits` are LLRs between which the test may still be running."""
    if carrier is None:
        return NO_STATE
    if carrier.state_count:
        return _finite(np.arange(carrier.state_count, dtype=float))
    found, closed = _closure(sources, carrier)
    if closed:
        return NO_STATE if _ignore(sources, carrier, found) else _finite(found)
    seen = _pilot(model, sources, carrier, limits)
    if _ignore(sources, carrier, np.append(found, seen[:: 1 + len(seen) // tuning.PILOT_RUNS])):
        return NO_STATE
    if sources[0].law(carrier.start).discrete:
        raise InputError(
            f"The observations are discrete and the state takes more than {MAX_STATES} values. "
            "That is not supported, since no grid gives such a test's errors exactly. "
            "Round or cap the state in advance(state, x)."
        )
    states = _continuous(seen if np.ptp(seen) else found)
    # A state that explodes spreads far wider than the features of its laws, which one step shows.
    rng, centres = np.random.default_rng(0), np.full(tuning.PILOT_RUNS, states.centre)
    after = carrier.advance(centres, sources[0].law(centres).sample(len(centres), rng))
    step = float(np.ptp(np.quantile(after, special.ndtr([-1, 1])))) / 2
    return replace(states, width=min(states.width, tuning.WIDTH_IN_STEPS * step or np.inf))


def _continuous(seen: Array) -> StateRange:
    scores = np.arange(-tuning.TYPICAL_SCORES, tuning.TYPICAL_SCORES + 1) / 2
    quantiles = np.quantile(seen, special.ndtr(scores))
    typical, index = np.unique(quantiles, return_inverse=True)
    weights = np.bincount(index, np.exp(-(scores**2) / 2))
    low, centre, high = quantiles[np.isin(scores, (-1, 0, 1))]
    ends = np.quantile(seen, [tuning.RARE_STATE, 1 - tuning.RARE_STATE])
    ends = ends if ends[0] < ends[1] else np.quantile(seen, [0, 1])
    width = (high - low) / 2 or math.sqrt(np.var(seen))
    return StateRange(typical, weights / weights.sum(), (ends[0], ends[1]), centre, width)


def _closure(sources: Sequence[Source], carrier: Source) -> tuple[Array, bool]:
    """The states found by following every observation, and whether those are all."""
    found = [carrier.start]
    for state in found:
        x = quadrature([source.law(state) for source in sources], tuning.ROUGH_PANELS)[0]
        after = carrier.advance(np.full(len(x), state), x)
        if not np.isfinite(after).all():
            raise InputError(f"advance gives NaN or infinity from state {state}. Keep it finite.")
        found.extend(np.setdiff1d(after, np.array(found)).tolist())
        if len(found) > MAX_STATES:
            break
    return np.sort(np.array(found, dtype=float)), len(found) <= MAX_STATES


def _ignore(sources: Sequence[Source], carrier: Source, states: Array) -> bool:
    """Whether every law is the same at all these states."""
    states = np.resize(states, max(len(states), MAX_STATES))
    for source in sources:
        law = source.law(carrier.start)
        x = law.sample(len(states), np.random.default_rng(0))
        if not np.allclose(
            source.law(states).logpdf(x), law.logpdf(x), rtol=10 * tuning.ROUNDING, atol=0
        ):
            return False
    return True


def _pilot(model: Hypotheses, sources: Sequence[Source], carrier: Source, limits: Pair) -> Array:
    """The states seen in seeded runs under each process. They place nodes, no more."""
    h0, h1 = model.sources
    seen = []
    for source in sources:
        rng = np.random.default_rng(0)
        state: Any = np.full(tuning.PILOT_RUNS, carrier.start, dtype=float)
        llr, draws = np.zeros(len(state)), 0
        for _ in range(tuning.PILOT_STEPS):
            laws = {each: each.law(state) for each in {source, h0, h1}}
            x = laws[source].sample(len(state), rng)
            with np.errstate(all="ignore"):
                llr = llr + laws[h1].log_ratio(laws[h0], x)
                after = carrier.advance(state, x)
            tame = np.abs(after) < tuning.MAX_STATE
            seen.append(after[tame])
            running = np.flatnonzero(tame & (llr > limits[0]) & (llr < limits[1]))
            draws += len(state)
            if not len(running) or draws > tuning.PILOT_DRAWS:
                break
            state, llr = after[running], llr[running]
    if not sum(map(len, seen)):
        raise InputError(f"The state exceeds {tuning.MAX_STATE:g} at once. Rescale the data.")
    return np.concatenate(seen)
