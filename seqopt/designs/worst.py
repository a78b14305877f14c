"""The Kiefer–Weiss problem: the least longest mean run length over a family.

No test's longest mean is shorter than the optimum under any one member. So a test that is optimal
under some member, and is itself longest there, solves the problem. That member is least favourable.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from seqopt.analysis.evaluation import Evaluation, figures_under
from seqopt.base import tuning
from seqopt.base.checks import Pair
from seqopt.base.errors import InputError
from seqopt.designs.calibration import calibrate
from seqopt.designs.deterministic import Rounder
from seqopt.designs.posing import default_start
from seqopt.designs.results import Calibrated, Optimum
from seqopt.discretization.span import Specification
from seqopt.models.family import Family
from seqopt.runtime.procedure import Procedure
from seqopt.solvers.backend import Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Worst:
    """The place in its family at which a test is longest."""

    family: Family
    place: float


class RunLengths:
    """One test's mean run length, as a function of the place in a family."""

    def __init__(self, procedure: Procedure, family: Family) -> None:
        self.procedure, self.family = procedure, family
        self.known: dict[float, Evaluation] = {}

    def __call__(self, place: float) -> float:
        """−inf where there is no such process, or the test cannot take its data."""
        if place not in self.known:
            try:
                self.known[place] = figures_under(self.procedure, self.family.measure(place), True)
            except InputError:
                if 0 <= place <= 1:
                    raise
                return -math.inf
        return self.known[place].run_length

    def parabola(self, place: float) -> Pair:
        """The slope at a place, and the move from there to the peak that it points to."""
        self(place)
        # The three points lie far enough apart for their errors not to bend the parabola.
        step = max(tuning.PEAK_STEP, tuning.PEAK_NOISE * math.sqrt(self.known[place].error))
        offsets = np.array([-1, 0, 1]) * step
        offsets += step * ((self(place - step) < 0) - (self(place + step) < 0) * 1)
        lengths = np.array([self(place + offset) for offset in offsets.tolist()])
        if not np.isfinite(lengths).all():
            return 0.0, 0.0
        bend, slope, _ = np.polyfit(offsets, np.log(lengths), 2)
        move = -slope / (2 * bend) if bend < 0 else math.copysign(math.inf, slope)
        return float(slope), float(np.clip(move, -tuning.PEAK_MOVE, tuning.PEAK_MOVE))

    def peak(self, place: float, others: tuple[float, ...] = ()) -> tuple[float, Evaluation]:
        """Where the test is longest, by climbing from `place` or a longer one of `others`."""
        place = max((place, *others), key=self)
        for _ in range(tuning.MAX_CLIMBS):
            move = self.parabola(place)[1]
            place = float(np.clip(place + move, *tuning.PEAK_RANGE))
            place = place if self(place) > 0 else float(np.clip(place, 0, 1))
            self(place)
            best = max(self.known, key=self)
            if abs(move) < tuning.PEAK_STEP / 2 or best != place:
                break
        return best, self.known[best]


@dataclass(frozen=True, eq=False)
class Trial:
    """The optimum under the member at `place`, and how its own run length slopes there."""

    place: float
    wanted: Specification
    best: Optimum
    slope: float
    move: float


def first_guess(alpha: float, beta: float) -> float:
    """The place of the fixed sample's threshold, which the truth tends to for small errors."""
    scores = (-special.ndtri([alpha, beta])).clip(tuning.PEAK_STEP)
    return float(scores[0] / scores.sum())


def least_favourable(
    wanted: Specification, family: Family, randomize: bool, request: Request
) -> Trial:
    """The trial whose test is longest where it is optimal, by the secant method in a bracket."""
    place, low, high = first_guess(*wanted.targets), 0.0, 1.0
    trials: list[Trial] = []
    for _ in range(tuning.MAX_TRIALS):
        request.progress("Seeking the worst case", len(trials), None)
        trials.append(trial := _trial(wanted, family, place, request))
        log.info("Designed for %s = %.6g", family.name, family.parameter(place))
        excess = trial.slope * trial.move / 2  # of the peak over the optimum
        if excess < max(tuning.PEAK_EXCESS, trial.best.test.error * tuning.PEAK_SHARE):
            return trial
        low, high = (place, high) if trial.move > 0 else (low, place)
        if high - low < tuning.PEAK_BRACKET:
            break
        place = _next_place(trials, low, high)
    longest = max(trials, key=lambda trial: trial.best.test.figures[0])
    sides = [trial for end in (low, high) for trial in trials if trial.place == end]
    if randomize and len(sides) == 2 and sides[0] is not sides[1] and not longest.wanted.walk.clock:
        return _mixed(longest, *sides)
    return longest


def with_its_peak(wanted: Specification, test: Calibrated, near: Worst) -> tuple[Calibrated, Worst]:
    """The test with its longest mean run length, and where that is."""
    others = tuning.OTHER_PEAKS if wanted.walk.clock else ()
    place, longest = RunLengths(test.procedure(wanted.walk), near.family).peak(near.place, others)
    figures, error = np.append(longest.run_length, test.figures[1:]), max(test.error, longest.error)
    return replace(test, figures=figures, error=error), replace(near, place=place)


def lowest_peak(
    wanted: Specification, test: Calibrated, worst: Worst, optimum: float, request: Request
) -> tuple[Calibrated, Worst]:
    """Rounding moves a test's peak. A deterministic test designed for that peak may do better."""
    for _ in range(0 if wanted.walk.clock else tuning.MAX_REDESIGNS):  # a clock is one design's own
        if test.figures[0] < optimum * (1 + tuning.WORTH_REDESIGN) or not 0 < worst.place < 1:
            break
        trial = _trial(wanted, worst.family, worst.place, request)
        if (other := Rounder(request).test(trial.wanted, trial.best)) is None:
            break
        other, its_worst = with_its_peak(trial.wanted, other, worst)
        if other.figures[0] > test.figures[0] * (1 - tuning.HARMLESS):
            break
        test, worst = other, its_worst
    return test, worst


def _trial(wanted: Specification, family: Family, place: float, request: Request) -> Trial:
    own = wanted.under(family.measure(place))
    best = calibrate(default_start(own, request), np.array(own.targets))
    return Trial(
        place, own, best, *RunLengths(best.test.procedure(own.walk), family).parabola(place)
    )


def _next_place(trials: list[Trial], low: float, high: float) -> float:
    """A test designed nearer to one side peaks nearer to the other, so a whole move overshoots."""
    last, gain = trials[-1], tuning.PEAK_GAIN
    if len(trials) > 1 and trials[-2].move != last.move:
        gain = (last.place - trials[-2].place) / (trials[-2].move - last.move)
    place = float(np.clip(last.place + (gain if gain > 0 else 1) * last.move, 0, 1))
    fresh = low <= place <= high and all(trial.place != place for trial in trials)
    return place if fresh else (low + high) / 2


def _mixed(longest: Trial, rising: Trial, falling: Trial) -> Trial:
    """On discrete data the optimal test can jump at the worst case. A draw between the tests on
    either side then peaks there."""
    share = falling.slope / (falling.slope - rising.slope)
    rules = [
        (part * weight, rule)
        for part, trial in ((share, rising), (1 - share, falling))
        for weight, rule in trial.best.test.rules
    ]
    errors = share * rising.best.test.figures[1:] + (1 - share) * falling.best.test.figures[1:]
    figures = np.append(longest.best.test.figures[0], errors)
    test = replace(
        longest.best.test, rules=sorted(rules, key=lambda part: -part[0]), figures=figures
    )
    return replace(longest, best=replace(longest.best, test=test))
