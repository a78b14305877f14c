"""Choosing the coordinates of a continuous state, from the states that pilot runs visit."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.pairs import numbers_of, state_of
from seqopt.models.sources import Source
from seqopt.runtime.plane import Chart, Scale


class Surveyor:
    """Asks the processes what happens when one number of a state in `seen` is changed."""

    def __init__(self, sources: Sequence[Source], carrier: Source, seen: Array) -> None:
        self.sources, self.carrier, self.seen = sources, carrier, seen
        rng = np.random.default_rng(0)
        self.sample = rng.choice(seen, tuning.SURVEYED_STATES)
        self.x = sources[0].law(self.sample).sample(len(self.sample), rng)

    def is_idle(self, index: int) -> bool:
        """Whether neither a law nor the other number's next value depends on this number."""
        mixed = self._with(index, np.roll(numbers_of(self.sample)[index], 1))
        try:
            usual, changed = (np.delete(self._answers(s), index, 0) for s in (self.sample, mixed))
        except (InputError, ValueError):
            return False
        return np.allclose(usual, changed, rtol=10 * tuning.ROUNDING, atol=0)

    def line(self) -> tuple[float, float] | None:
        """The slope and the intercept, if the second number is a linear function of the first."""
        first, second = numbers_of(self.sample)
        slope, intercept = np.polyfit(first, second, 1).tolist()
        first, second = numbers_of(self.seen)
        sizes = np.abs(second) + abs(intercept)
        fits = (np.abs(second - slope * first - intercept) <= tuning.SAME_COEFFICIENT * sizes).all()
        return (slope, intercept) if fits else None

    def chart(self) -> Chart:
        """u is the direction in which the LLR of an observation changes most, and v is uncorrelated
        with it. Both have a standard deviation of 1."""
        first, second = self.scale(0), self.scale(1)
        places = np.array(self.places(Chart(first, second)))
        sizes, axes = np.linalg.eigh(np.corrcoef(places))
        whitening = (axes / np.sqrt(sizes.clip(tuning.ROUNDING))).T / places.std(axis=1)
        slopes = self._slopes(Chart(first, second, whitening))
        turn = np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]
        return Chart(first, second, (turn.T @ whitening).tolist())

    def places(self, chart: Chart) -> tuple[Array, Array]:
        """The coordinates of the states seen."""
        numbers = map(off_the_bounds, numbers_of(self.seen), (chart.first, chart.second))
        return chart.place(state_of(list(numbers)))

    def _slopes(self, chart: Chart) -> Array:
        """[coordinate, sample]: how the LLR changes with a small move of the state."""
        places = np.array(chart.place(self.sample))
        moves = tuning.SLOPE_STEP * np.eye(3, 2, -1)[..., None]
        logs = np.array([self._answers(chart.state(*places + move))[2:4] for move in moves])
        with np.errstate(invalid="ignore"):
            llrs = logs[:, 1] - logs[:, 0]
            return np.nan_to_num(llrs[1:] - llrs[0], posinf=0, neginf=0)

    def scale(self, index: int) -> Scale:
        """A number's bounds are where the processes cease to be defined, if that is near."""
        values = numbers_of(self.seen)[index]
        reach = tuning.BOUND_REACH * float(np.ptp(values))
        usual = np.isfinite(self._answers(self.sample))

        def defined(value: float) -> bool:
            try:
                return not np.isnan(self._answers(self._with(index, value))[usual]).any()
            except (InputError, ValueError):
                return False

        return Scale(_bound(defined, values.min(), -reach), _bound(defined, values.max(), reach))

    def _with(self, index: int, values: Array | float) -> Array:
        numbers = list(numbers_of(self.sample))
        numbers[index] = np.broadcast_to(values, self.sample.shape)
        return state_of(numbers)

    def _answers(self, states: Array) -> Array:
        """The numbers of the next state, then each log-density, at the sample's observations."""
        with np.errstate(all="ignore"):
            logs = [source.law(states).logpdf(self.x) for source in self.sources]
            return np.array([*numbers_of(self.carrier.advance(states, self.x)), *logs])


def off_the_bounds(values: Array, scale: Scale) -> Array:
    """A filter can be rounded to its very bound, which lies infinitely far out on its scale."""
    margin = tuning.NEAREST_BOUND * (scale.most - scale.least)
    return values.clip(scale.least + margin, scale.most - margin) if margin < math.inf else values


def _bound(defined: Callable[[float], bool], inside: float, reach: float) -> float:
    """The furthest value that is `defined`, by bisection; or infinity if that is out of reach."""
    if defined(outside := inside + reach):
        return math.copysign(math.inf, reach)
    for _ in range(tuning.BOUND_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if defined(middle) else (inside, middle)
    return float(inside)
