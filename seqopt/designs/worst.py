"""The Kiefer–Weiss problem: the least longest mean run length over a family.

No test's longest mean is shorter than the optimum under any one member. So a test that is optimal
under some member, and is itself longest there, solves the problem. That member is least favourable.
It may lie beyond a hypothesis. If no such member is found, the best one still bounds the problem.
"""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from seqopt.base import tuning
from seqopt.base.errors import AccuracyError, InputError
from seqopt.designs.beyond import lp_optimum
from seqopt.designs.calibration import calibrate
from seqopt.designs.deterministic import Rounder
from seqopt.designs.flattening import can_flatten, flattened
from seqopt.designs.peaks import RunLengths, is_exponential, within_range
from seqopt.designs.posing import Start, default_start
from seqopt.designs.results import Calibrated, Optimum
from seqopt.discretization.span import Specification
from seqopt.models.family import Family
from seqopt.models.hypotheses import Measure
from seqopt.solvers.backend import Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Worst:
    """The place in its family at which a test is longest."""

    family: Family
    place: float


@dataclass(frozen=True, eq=False)
class Bound:
    """The LP's optimum under the member at `place`, with its λ. No worst case is shorter."""

    place: float
    optimum: float
    near: Start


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
    """The trial whose test is longest where it is optimal, or else the best one found."""
    if not is_exponential(family) and wanted.walk.states.continuous:
        return _from_the_lp(wanted, family, request)
    trials = _by_secants(wanted, family, request)
    if not _is_solved(trial := trials[-1]):
        trial = max(trials, key=lambda trial: trial.best.test.figures[0])
        rising, falling = ([t for t in trials if t.move * side > 0] for side in (1, -1))
        if randomize and rising and falling and not trial.wanted.walk.clock:
            trial = _mixed(trial, rising[-1], falling[-1])
    return _flattened(trial, family) if can_flatten(wanted) else trial


def with_its_peak(wanted: Specification, test: Calibrated, near: Worst) -> tuple[Calibrated, Worst]:
    """The test with its longest mean run length, and where that is."""
    place, longest = RunLengths(test.procedure(wanted.walk), near.family).peak(near.place)
    figures, error = np.append(longest.run_length, test.figures[1:]), max(test.error, longest.error)
    return replace(test, figures=figures, error=error), replace(near, place=place)


def lowest_peak(
    wanted: Specification, test: Calibrated, near: Worst, optimum: float, request: Request
) -> tuple[Calibrated, Worst]:
    """`with_its_peak` for a deterministic test on discrete data. Rounding moves a test's peak, so
    one that is designed for that peak may do better."""
    test, worst = with_its_peak(wanted, test, near)
    if not is_exponential(near.family):  # a clock is one design's own
        return test, worst
    measure, rounder, latest = wanted.walk.measure, Rounder(request), worst.place
    for count in range(tuning.MAX_REDESIGNS):
        if test.figures[0] < optimum * (1 + tuning.WORTH_REDESIGN):
            break
        apart = abs(latest - near.place) > tuning.PEAK_MOVE
        own = near.family.measure(latest + apart * tuning.SHORT_OF_A_PEAK * (near.place - latest))
        measure = _blend(measure, own, 1 / (count + 2)) if apart else own
        trial = _attempt(wanted, measure, near, request)
        if trial is None or (other := rounder.test(trial.wanted, trial.best)) is None:
            break
        other, its_worst = with_its_peak(trial.wanted, other, worst)
        if other.figures[0] < test.figures[0] * (1 - tuning.HARMLESS):
            test, worst = other, its_worst
        elif not apart:
            break
        latest = its_worst.place
    return test, worst


def highest_optimum(
    wanted: Specification, near: Start, family: Family, peak: float
) -> Bound | None:
    """The best bound from the LPs of members between a test's `peak` and the nearer hypothesis."""
    bounds, nearer = [], float(peak > 1)
    for share in tuning.TOWARDS_A_PEAK:
        place = nearer + share * (peak - nearer)
        with suppress(AccuracyError, InputError):
            if not (own := wanted.under(family.measure(place))).walk.clock:
                bounds.append(Bound(place, *lp_optimum(own, near)))
    return max((b for b in bounds if b.optimum < math.inf), key=lambda b: b.optimum, default=None)


def rough_lengths(wanted: Specification, start: Start, family: Family) -> RunLengths:
    """Those of the LP's own test."""
    test = Calibrated([(1.0, start.rule)], np.zeros(3), start.multipliers)
    return RunLengths(test.procedure(wanted.walk), family)


def _by_secants(wanted: Specification, family: Family, request: Request) -> list[Trial]:
    """The secant method on the place, within a bracket once there is one."""
    place, low, high = first_guess(*wanted.targets), -math.inf, math.inf
    trials: list[Trial] = []
    for count in range(tuning.MAX_TRIALS):
        request.progress("Seeking the worst case", count, None)
        measure = family.measure(place)
        if 0 <= place <= 1:
            trial: Trial | None = _trial(wanted.under(measure), family, place, request)
        else:
            trial = _attempt(wanted, measure, Worst(family, place), request)
        if trial is None:  # too far out, so come back: to the hypothesis first
            if can_flatten(wanted) or count - len(trials) == tuning.MAX_FAILED_TRIALS:
                break
            low, high = (low, place) if place > 1 else (place, high)
            nearer = float(place > 1)
            place = nearer if low < nearer < high else (low + high) / 2
            continue
        trials.append(trial)
        log.info("Designed for %s = %.6g", family.name, family.parameter(place))
        low, high = (place, high) if trial.move > 0 else (low, place)
        if _is_solved(trial) or high - low < tuning.PEAK_BRACKET:
            break
        place = within_range(family, _next_place(trials, low, high))
    return trials


def _is_solved(trial: Trial) -> bool:
    excess = trial.slope * trial.move / 2  # of the peak over the optimum
    return excess < max(tuning.PEAK_EXCESS, trial.best.test.error * tuning.PEAK_SHARE)


def _flattened(trial: Trial, family: Family) -> Trial:
    """The trial with other thresholds, if its test peaks notably higher than they do."""

    def longest(test: Calibrated) -> float:
        lengths = RunLengths(test.procedure(trial.wanted.walk), family)
        return lengths(lengths.summit(trial.place))

    test = trial.best.test
    if (before := longest(test)) < test.figures[0] * (1 + tuning.NOTABLE_GAP):
        return trial
    if (other := flattened(trial.wanted, test)) is None or longest(other) >= before:
        return trial
    other = replace(other, figures=np.append(test.figures[0], other.figures[1:]))
    return replace(trial, best=replace(trial.best, test=other))


def _from_the_lp(wanted: Specification, family: Family, request: Request) -> Trial:
    """With a state and a clock, only one calibration is affordable. The LP's test says where."""
    if wanted.walk.looks.grouped:
        raise InputError(
            f'under="worst" with looks takes too much arithmetic here: each {family.name} needs a '
            "statistic of its own beside the state, and a group would have to be summed over both. "
            "Use under=(0.5, 0.5) and find that test's longest mean with operating_characteristic, "
            "or leave the looks out."
        )
    request.progress("Seeking the worst case", 0, None)
    place = first_guess(*wanted.targets)
    start = default_start(wanted, request)
    slope, move = rough_lengths(wanted, start, family).parabola(place)
    if slope * move / 2 > tuning.GOALS["clock and more"] / 2:
        place += tuning.PEAK_GAIN * move
        wanted = wanted.under(family.measure(place))
        start = default_start(wanted, request)
    request.progress("Calibrating", 0, None)
    return Trial(place, wanted, calibrate(start, np.array(wanted.targets)), 0.0, 0.0)


def _trial(wanted: Specification, family: Family, place: float, request: Request) -> Trial:
    best = calibrate(default_start(wanted, request), np.array(wanted.targets))
    lengths = RunLengths(best.test.procedure(wanted.walk), family)
    return Trial(place, wanted, best, *lengths.parabola(place))


def _attempt(
    wanted: Specification, measure: Measure, near: Worst, request: Request
) -> Trial | None:
    """A trial that the design can do without. There is none if the measure is too far out to be
    followed, or if its optimum is no pair of thresholds."""
    try:
        if (own := wanted.under(measure)).walk.clock:
            return None
        trial = _trial(own, near.family, near.place, request)
    except (AccuracyError, InputError) as error:
        log.info("No test was found under %s: %s", measure, error)
        return None
    test = trial.best.test
    if own.walk.beyond and not own.walk.discrete:
        optimum = lp_optimum(own, Start(own.span(), test.rules[0][1], test.multipliers))[0]
        if test.figures[0] > optimum * (1 + max(tuning.NOTABLE_GAP, test.error)):
            return None
    return trial


def _blend(first: Measure, second: Measure, share: float) -> Measure:
    """The mixture that gives `second` this share."""
    parts = (1 - share, first), (share, second)
    w0, w1 = np.dot([1 - share, share], [first.weights, second.weights]).tolist()
    others = [(part * w, source) for part, measure in parts for w, source in measure.others]
    return Measure((w0, w1), tuple(others))


def _next_place(trials: list[Trial], low: float, high: float) -> float:
    """A test designed nearer to one side peaks nearer to the other, so a whole move overshoots."""
    last, gain = trials[-1], tuning.PEAK_GAIN
    if len(trials) > 1 and trials[-2].move != last.move:
        gain = (last.place - trials[-2].place) / (trials[-2].move - last.move)
    gain = min(gain, tuning.MAX_PEAK_GAIN) if gain > 0 else 1
    place = last.place + gain * last.move
    fresh = low <= place <= high and all(trial.place != place for trial in trials)
    return place if fresh or math.isinf(high - low) else (low + high) / 2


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
