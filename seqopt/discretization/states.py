"""Which states a process visits while a test runs, found from its three members alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from seqopt.base import tuning
from seqopt.base.checks import MAX_STATES, Array, Pair
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Axis, PlaneAxis
from seqopt.discretization.charting import Surveyor, off_the_bounds
from seqopt.discretization.quadrature import quadrature
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.pairs import is_pair, numbers_of
from seqopt.models.sources import Source
from seqopt.runtime.plane import Chart, Scale


@dataclass(frozen=True, eq=False)
class StateRange:
    """`typical` are all the states if they are finitely many, and else some quantiles.

    `weights` say roughly how common each is. A continuous state lies within `ends`, and mostly
    within `width` of `centre`, all on its `scale`.
    """

    typical: Array
    weights: Array
    ends: Pair | None = None
    centre: float = 0.0
    width: float = 1.0
    ignored: bool = False  # no law depends on the state
    folded: bool = False
    scale: Scale = field(default_factory=Scale)
    scattered: bool = False  # the state is continuous, but single runs make the errors jump
    lumpy: bool = False  # and they go on doing so, as where a filter is all but certain

    @property
    def continuous(self) -> bool:
        return self.ends is not None

    @property
    def dimension(self) -> int:
        """How many numbers vary continuously."""
        return int(self.continuous)

    @property
    def confined(self) -> bool:
        """Whether the state has two bounds, as a filter has. Near them it creeps, and so does the
        LLR, while between them both leap together."""
        return math.isfinite(self.scale.most - self.scale.least)

    @property
    def filtering(self) -> bool:
        """Whether any number of the state is confined."""
        return self.confined

    @property
    def intricate(self) -> bool:
        """Whether the state needs so many nodes that only an even grid of LLRs is affordable."""
        return self.confined or self.scattered

    @property
    def two_sided(self) -> bool:
        """Whether the state is continuous, and may be symmetric about 0."""
        return self.ends is not None and self.ends[0] < 0 < self.ends[1] and not self.scale.bounded

    @property
    def cells(self) -> float:
        """How many cells each continuous number needs at a fineness of 1."""
        if self.confined:
            return tuning.CONFINED_CELLS
        return float(np.clip(np.ptp(self._stretched()) / tuning.STATE_SPACING, *tuning.STATE_CELLS))

    def sizes(self, states: Array) -> list[Array]:
        """Numbers of about 1, which tell a state but for its sign."""
        return [np.abs(states) / self.width]

    def rough_axis(self) -> Axis:
        return Axis(self.typical, 4 if self.continuous else 1, self.scale.spread)

    def axis(self, count: int, order: int, across: int = 0) -> Axis:
        """`count` nodes, even near the centre and geometric in the tails; or all finite states."""
        if self.ends is None:
            return Axis(self.typical, order=1)
        first, last = self._stretched() / tuning.FAR_STATE
        order = 2 if self.lumpy else order  # lumps make negative shares grow without bound
        places = np.linspace(first, last, count)
        nodes = self.centre + self.width * np.sinh(tuning.FAR_STATE * np.sinh(places))
        # Polynomials in an explosive state would swing wildly between its far nodes.
        warp = self._warp if order > 2 and np.abs(places).max() > 1 else self.scale.spread
        return Axis(self.scale.restored(nodes.clip(*self.ends)), order, warp, self.folded)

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

    def _logarithm(self, spread: Array) -> Array:
        return np.arcsinh((spread - self.centre) / self.width)

    def _warp(self, states: Array) -> Array:
        return self._logarithm(self.scale.spread(states))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneRange(StateRange):
    """A state of two numbers, by the ranges of its coordinates in `chart`.

    `typical` is a sample. One of the coordinates may take only a few values.
    """

    chart: Chart
    u: StateRange
    v: StateRange

    @property
    def continuous(self) -> bool:
        return True

    @property
    def dimension(self) -> int:
        return self.u.dimension + self.v.dimension

    @property
    def filtering(self) -> bool:
        scales = self.chart.first, self.chart.second, self.u.scale, self.v.scale
        return any(math.isfinite(scale.most - scale.least) for scale in scales)

    @property
    def intricate(self) -> bool:
        return self.dimension > 1 or self.u.confined or self.v.confined or self.scattered

    @property
    def two_sided(self) -> bool:
        plain = not (self.chart.first.bounded or self.chart.second.bounded)
        return plain and all(each.two_sided or not each.typical.any() for each in (self.u, self.v))

    @property
    def cells(self) -> float:
        if self.dimension > 1:
            return tuning.PLANE_CELLS[0]
        return (self.u if self.u.continuous else self.v).cells

    def sizes(self, states: Array) -> list[Array]:
        u, v = self.chart.place(states)
        return [np.abs(u / self.u.width), np.abs(u / self.u.width + v / self.v.width)]

    def rough_axis(self) -> Axis:
        return self.axis(tuning.ROUGH_PLANE, tuning.PLANE_ORDER)

    def axis(self, count: int, order: int, across: int = 0) -> Axis:
        """`count` nodes along the first continuous coordinate, and `across` along a second."""
        order = 2 if self.lumpy else order
        if self.dimension > 1:
            order, across = (
                min(order, tuning.PLANE_ORDER),
                across or math.ceil(count * tuning.ACROSS),
            )
        else:
            across = count
        # Folding needs a middle node.
        u, v = self.u.axis(count | self.folded, order), self.v.axis(across | self.folded, order)
        return PlaneAxis.of(self.chart, u, v, self.folded)

    def fold(self) -> "PlaneRange":
        """The symmetric range, of whose axis half is kept."""
        u, v = (each.fold() if each.continuous else each for each in (self.u, self.v))
        u, v = (replace(r, ends=r.ends and (-r.ends[1], r.ends[1]), folded=False) for r in (u, v))
        return replace(self, u=u, v=v, folded=True)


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
    if closed and not _converge(found):
        return NO_STATE if _ignore(sources, carrier, found) else _finite(found)
    seen, lump = _pilot(model, sources, carrier, limits)
    if _ignore(sources, carrier, np.append(found, seen[:: 1 + len(seen) // tuning.PILOT_RUNS])):
        return NO_STATE
    discrete = sources[0].law(carrier.start).discrete
    if discrete and (seen == np.round(seen)).all():
        raise InputError(
            f"The observations are discrete and the state takes more than {MAX_STATES} whole "
            "values. That is not supported, since no grid gives such a test's errors exactly. "
            "Round or cap the state in advance(state, x)."
        )
    surveyor = Surveyor(sources, carrier, seen if (seen != seen[0]).any() else found)
    states = (_plane if is_pair(seen) else _line)(surveyor)
    lumpy = closed or (states.filtering and not discrete and lump > tuning.LUMP_SHARE)
    return replace(states, scattered=discrete or lumpy, lumpy=lumpy)


def _converge(states: Array) -> bool:
    """Whether many states close in on a limit, so that only rounding makes them finitely many.

    A filter's do if one observation reveals the hidden state, and the other lets it settle.
    """
    gaps, (least, most) = np.abs(np.diff(states)), tuning.CONVERGING_GAPS
    gaps /= np.abs(states).max() or 1
    return len(states) > 2 * tuning.FEW_VALUES and bool(((gaps > least) & (gaps < most)).any())


def _line(surveyor: Surveyor) -> StateRange:
    carrier, source = surveyor.carrier, surveyor.sources[0]
    states = _continuous(surveyor.seen, surveyor.scale(0))
    if states.scale.bounded:  # that scale has tamed it, and a filter's usual steps are tiny
        return _evened(states)
    # A state that explodes spreads far wider than the features of its laws, which one step shows.
    rng, centres = np.random.default_rng(0), np.full(tuning.PILOT_RUNS, states.centre)
    after = carrier.advance(centres, source.law(centres).sample(len(centres), rng))
    step = float(np.ptp(np.quantile(after, special.ndtr([-1, 1])))) / 2
    return replace(states, width=min(states.width, tuning.WIDTH_IN_STEPS * step or np.inf))


def _plane(surveyor: Surveyor) -> PlaneRange:
    seen, few = surveyor.seen, []
    for index, values in enumerate(numbers_of(seen)):
        start = numbers_of(surveyor.carrier.start)[index]
        few.append(np.array([start]) if surveyor.is_idle(index) else np.unique(values))
    varying = [len(values) > tuning.FEW_VALUES for values in few]
    chart = Chart()
    if all(varying) and (line := surveyor.line()):
        chart, few[1], varying[1] = Chart(matrix=((1, 0), (-line[0], 1))), np.array(line[1:]), False
    if all(varying):
        chart = surveyor.chart()
        u, v = (_continuous(values, Scale(), tuning.RARE_PAIR) for values in surveyor.places(chart))
        u, v = _evened(u), _evened(v)
    else:
        u, v = (
            _continuous(values, surveyor.scale(index)) if varying[index] else _finite(few[index])
            for index, values in enumerate(numbers_of(seen))
        )
    typical = surveyor.sample[: tuning.TYPICAL_PAIRS]
    return PlaneRange(typical, np.full(len(typical), 1 / len(typical)), chart=chart, u=u, v=v)


def _evened(states: StateRange) -> StateRange:
    """A range whose nodes do not crowd around its centre."""
    least, most = states.ends or (0, 0)
    return replace(states, width=max(states.width, (most - least) / tuning.MOST_STRETCH))


def _continuous(seen: Array, scale: Scale, rare: float = tuning.RARE_STATE) -> StateRange:
    seen = scale.spread(off_the_bounds(seen, scale))
    scores = np.arange(-tuning.TYPICAL_SCORES, tuning.TYPICAL_SCORES + 1) / 2
    quantiles = np.quantile(seen, special.ndtr(scores))
    typical, index = np.unique(scale.restored(quantiles), return_inverse=True)
    weights = np.bincount(index, np.exp(-(scores**2) / 2))
    low, centre, high = quantiles[np.isin(scores, (-1, 0, 1))]
    ends = np.quantile(seen, [rare, 1 - rare])
    ends = ends if ends[0] < ends[1] else np.quantile(seen, [0, 1])
    width = (high - low) / 2 or math.sqrt(np.var(seen))
    return StateRange(typical, weights / weights.sum(), tuple(ends), centre, width, scale=scale)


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
    return np.sort(np.array(found) + 0.0), len(found) <= MAX_STATES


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


def _pilot(
    model: Hypotheses, sources: Sequence[Source], carrier: Source, limits: Pair
) -> tuple[Array, float]:
    """The states seen in seeded runs under each process; and the largest share of the runs that
    had nearly one LLR at once, over halfway to a limit."""
    h0, h1 = model.sources
    seen, lump = [], 0
    for source in sources:
        rng = np.random.default_rng(0)
        state: Any = carrier.starts(tuning.PILOT_RUNS)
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
            if len(llr) > max(lump, tuning.LUMP_SHARE * tuning.PILOT_RUNS):
                lump = max(lump, _lump(llr, limits))
            if not len(running) or draws > tuning.PILOT_DRAWS:
                break
            state, llr = after[running], llr[running]
    if not sum(map(len, seen)):
        raise InputError(f"The state exceeds {tuning.MAX_STATE:g} at once. Rescale the data.")
    return np.concatenate(seen), lump / tuning.PILOT_RUNS


def _lump(llr: Array, limits: Pair) -> int:
    """By how many the runs in a narrow window outnumber those in one beside it, at most."""
    llr = np.sort(llr[np.isfinite(llr)])
    starts = llr[(llr < limits[0] / 2) | (llr > limits[1] / 2)][:: tuning.LUMP_STRIDE]
    edges = starts + tuning.LUMP_WIDTH * np.arange(-1, 3)[:, None]
    counts = np.diff(np.searchsorted(llr, edges), axis=0)
    return int((counts[1] - counts[::2].min(axis=0)).max(initial=0))
