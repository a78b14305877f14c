"""A test's decision probabilities and run length under any process, without simulation."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.fredholm import Evaluator, Rules, RuleValue
from seqopt.analysis.performance import Performance
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array, shown
from seqopt.base.errors import AccuracyError, InputError, SeqoptWarning
from seqopt.base.table import Table
from seqopt.base.threads import one_thread
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Span
from seqopt.discretization.thresholds import GO
from seqopt.discretization.walk import Walk
from seqopt.models.hypotheses import Measure, as_measure
from seqopt.models.sources import Source
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.test import Test, as_test
from seqopt.verification import verify_evaluation


@dataclass(frozen=True, eq=False)
class Evaluation(Performance):
    """`error` estimates the largest relative error of the three figures."""

    error: float
    _procedure: Procedure = field(repr=False)
    _parts: list[tuple[float, Source]] = field(repr=False)

    @property
    def pmf(self) -> Array:
        return self._pmf

    @cached_property
    def _pmf(self) -> Array:
        curves, rules = [], _rules(self._procedure)
        with one_thread():
            for share, source in self._parts:
                evaluator, _ = _evaluator(self._procedure, source).refined(rules)
                curves += [share * part * _survival(evaluator.value(rule)) for part, rule in rules]
        survival = np.minimum.accumulate(_padded(curves).sum(axis=0).clip(0, 1))
        return np.trim_zeros(np.append(0, survival - np.append(survival[1:], 0)), "b")


def evaluate(test: Test, under: Any = "h0") -> Evaluation:
    """Solve the test's Fredholm equations under "h0", "h1", weights (w0, w1) or any process."""
    found = figures_under(as_test(test).procedure, as_measure(under, test.hypotheses), strict=True)
    if found.error > tuning.LARGE_ERROR:
        message = f"These figures are uncertain by about {found.error:.1%}."
        warnings.warn(f"{message} Confirm them with simulate.", SeqoptWarning, stacklevel=2)
    return found


@one_thread()
@budget(tuning.MAX_WORK)
def figures_under(procedure: Procedure, measure: Measure, strict: bool = False) -> Evaluation:
    """Unless `strict`, an observation that neither hypothesis allows ends the run, as in the LP."""
    parts = measure.parts(procedure.hypotheses)
    rules, figures, error = _rules(procedure), [], 0.0
    for _, source in parts:
        evaluator, estimate = _evaluator(procedure, source, strict).refined(rules)
        figures.append(evaluator.figures(rules))
        error = max(error, estimate)
    if error > tuning.MAX_EVALUATION_ERROR:
        raise AccuracyError(
            f"The finest grid that fits leaves these figures uncertain by {error:.0%}. "
            "Use simulate for this test and process."
        )
    for (_, source), (run_length, h1, h0) in zip(parts, figures, strict=True):
        verify_evaluation(
            procedure, source, accept_h0=h0, accept_h1=h1, run_length=run_length, error=error
        )
    run_length, h1, h0 = np.dot([share for share, _ in parts], figures).clip(0).tolist()
    # The smaller probability is the accurate one.
    h0, h1 = (h0, 1 - h0) if h0 < h1 else (1 - h1, h1)
    return Evaluation(h0, h1, max(run_length, 1.0), error, procedure, parts)


def operating_characteristic(
    test: Test, family: Callable[[Any], Any], values: Iterable[Any]
) -> Table:
    """`evaluate` under `family(value)` for each value of a parameter."""
    if not callable(family) or not np.iterable(values):
        raise InputError(
            "Expected a function from a parameter to a process, then its values, such as "
            f"(lambda mu: norm(mu, 1), [0, 0.5, 1]); got {shown(family)} and {shown(values)}."
        )
    return Table({"parameter": value} | evaluate(test, family(value)).as_dict() for value in values)


def _rules(procedure: Procedure) -> Rules:
    return list(zip(procedure.weights, procedure.rules, strict=True))


def _evaluator(procedure: Procedure, source: Source, strict: bool = True) -> Evaluator:
    rules = procedure.rules
    if any(rule.stages > 1 and rule.horizon is None for rule in rules):
        raise InputError(
            "Thresholds that vary with n but never meet cannot be evaluated. Simulate."
        )
    least = min(float(rule.lower.min()) for rule in rules)
    most = max(float(rule.upper.max()) for rule in rules)
    if max(-least, most) > tuning.MAX_THRESHOLD:
        raise InputError(
            f"Thresholds beyond an LLR of ±{tuning.MAX_THRESHOLD} cannot be evaluated. Simulate."
        )
    walk = Walk(procedure.hypotheses, source, (least, most), procedure.clock, strict)
    if walk.states.ignored and len(rules[0].states) > 1:
        raise InputError("The thresholds depend on a state that no density does. Use simulate.")
    stages = max(rule.stages for rule in rules)
    clocks = float(rules[0].clocks[0]), float(rules[0].clocks[-1])
    llr = least - 10 * tuning.CLEARANCE, most + 10 * tuning.CLEARANCE
    folded = walk.symmetric and all(rule.is_even() for rule in rules)
    return Evaluator(Resolution.first(Span(walk, llr, clocks, stages * (stages > 1), folded)))


def _survival(current: RuleValue) -> Array:
    """P(N > n) for n = 0, 1, … until it is negligible."""
    value, moves = current.value, current.space.transitions
    if current.space.stages:
        going = np.bincount(current.space.positions[0] - 1, value.visits[GO])
        return np.concatenate([[1, going[0] + current.waiting], going[1:]])
    mass, curve = value.opening[GO], [1.0] + [current.waiting] * bool(current.space.opening.second)
    for n in range(1, int(tuning.SURVIVAL_WORK / (moves.work + 5 * tuning.CALL_OVERHEAD))):
        curve.append(float(mass.sum()))
        if curve[-1] < tuning.SURVIVAL_FLOOR:
            return np.array(curve)
        before, mass = mass, moves.adjoint(mass) * value.policy[GO]
        if n % 32 == 0:  # once the law of survivors has settled, the tail is geometric
            rate = mass.sum() / curve[-1]
            change = np.abs(mass - rate * before).sum()
            if 0 < rate < 1 and change < tuning.SETTLED * (1 - rate) * curve[-1]:
                count = np.log(tuning.SURVIVAL_FLOOR / curve[-1]) / np.log(rate)
                if count < tuning.MAX_SURVIVAL:
                    return np.append(curve, curve[-1] * rate ** np.arange(1, count + 1))
                break
    raise AccuracyError("The test runs too long for its distribution to be computed. Simulate it.")


def _padded(curves: list[Array]) -> Array:
    length = max(map(len, curves))
    return np.array([np.pad(curve, (0, length - len(curve))) for curve in curves])
