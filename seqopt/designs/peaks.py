"""Where in a family a given test is longest.

An exponential family is searched whole, the ends of its range included. Any other is searched from
H0 to H1: with heavy tails a test is longest far outside them, where observations say nothing.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from seqopt.analysis.evaluation import Evaluation, figures_under
from seqopt.analysis.stops import Stops
from seqopt.base import tuning
from seqopt.base.checks import Pair
from seqopt.discretization.walk import DesignWalk
from seqopt.models.family import Family
from seqopt.runtime.procedure import Procedure


@lru_cache(maxsize=1)
def is_exponential(family: Family) -> bool:
    """Whether n and the LLR determine every member's likelihood."""
    return DesignWalk(family.model, family.inner, (-1.0, 1.0)).clock is None


def within_range(family: Family, place: float) -> float:
    """The nearest place that the worst case covers."""
    return family.nearest(place) if is_exponential(family) else min(max(place, 0.0), 1.0)


class RunLengths:
    """One test's mean run length, as a function of the place in a family.

    It is rough, but its error varies slowly with the place and so hardly moves a peak.
    """

    def __init__(self, procedure: Procedure, family: Family) -> None:
        self.procedure, self.family = procedure, family
        self.known: dict[float, float] = {}
        self.error = 0.0

    def __call__(self, place: float) -> float:
        if place not in self.known:
            ((_, source),) = self.family.measure(place).parts(self.family.model)
            self.known[place], error = Stops(self.procedure, source).rough_length()
            self.error = max(self.error, error)
        return self.known[place]

    def parabola(self, place: float) -> Pair:
        """The slope at a place, and the move from there to the peak that it points to."""
        self(place)
        # The three points lie far enough apart for their errors not to bend the parabola.
        step = max(tuning.PEAK_STEP, tuning.PEAK_NOISE * math.sqrt(self.error))
        places = {within_range(self.family, place + side * step) for side in (-1, 0, 1)}
        if len(places) < 3:  # at an end of the range
            places.add(min(places) / 2 + max(places) / 2)
        slope, move = self._vertex(sorted(places), place)
        move = float(np.clip(move, -tuning.PEAK_MOVE, tuning.PEAK_MOVE))
        return slope, within_range(self.family, place + move) - place

    def peak(self, place: float) -> tuple[float, Evaluation]:
        """Where the test is longest, and its accurate figures there. `place` is a guess."""
        best = self.summit(place)
        return best, figures_under(self.procedure, self.family.measure(best), True)

    def summit(self, place: float) -> float:
        """Where the test is longest: the range is scanned, and each of its hills is climbed."""
        if self.procedure.horizon == self.procedure.looks.n(1):
            return place
        self.parabola(place)
        for side in -1, 1:
            self._scan(place, side)
        places = sorted(self.known)
        for k, here in enumerate(places):
            around = places[max(k - 1, 0) : k + 2]
            if self(here) == max(map(self, around)) and self._height(here) > tuning.LOW_HILL:
                self._climb(around, here)
        longest = max(self.known.values()) * (1 - tuning.TIE_TOLERANCE)
        return min((p for p in self.known if self(p) >= longest), key=lambda p: abs(p - place))

    def _scan(self, place: float, side: int) -> None:
        """Go outwards in growing steps, until the range ends or nearly all runs stop at once.

        Further out they all but surely do, as the LLR of the first look is monotone in the place.
        """
        for step in tuning.SCAN_STEPS:
            self(reached := within_range(self.family, place + side * step))
            if reached != place + side * step or (
                not 0 < reached < 1 and self._height(reached) < tuning.LOW_GROUND
            ):
                return

    def _height(self, place: float) -> float:
        """The observations after the first look, as a share of the most that are known."""
        first = self.procedure.looks.n(1)
        return float((self(place) - first) / max(max(self.known.values()) - first, tuning.TINY))

    def _climb(self, around: list[float], top: float) -> None:
        """Find the peak between the neighbours of `top`."""
        if self(top) >= (self.procedure.horizon or math.inf) * (1 - tuning.LEAST_ERROR):
            return
        if len(around) == 3 and min(map(self, around)) > self(top) * (1 - tuning.FLAT_PEAK):
            self(float(np.clip(top + self._vertex(around, top)[1], around[0], around[-1])))
            return
        ends = around[0], around[-1]
        settings = {"xatol": tuning.PEAK_BRACKET * np.ptp(ends), "maxiter": tuning.MAX_CLIMBS}
        if top in ends and self(top + (sum(ends) - 2 * top) * tuning.PEAK_STEP) <= self(top):
            return  # it still rises at the end of the range
        minimize_scalar(lambda p: -self(float(p)), bounds=ends, method="bounded", options=settings)

    def _vertex(self, places: list[float], origin: float) -> Pair:
        """The slope at `origin` of the parabola through three places, and the move to its top."""
        lengths = np.log([self(place) for place in places])
        bend, slope, _ = np.polyfit(np.subtract(places, origin), lengths, 2).tolist()
        return slope, -slope / (2 * bend) if bend < 0 else math.copysign(math.inf, slope)
