"""A test's decision probabilities and run length under any process, without simulation."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.ladder import Ladder, extrapolate
from seqopt.analysis.performance import Performance
from seqopt.base.checks import Array, shown
from seqopt.base.errors import AccuracyError, InputError, SeqoptWarning
from seqopt.base.table import Table
from seqopt.base.threads import one_thread
from seqopt.deploy.procedure import Procedure
from seqopt.deploy.rule import Rule
from seqopt.deploy.test import Test, as_test
from seqopt.kernel.discretize import Span
from seqopt.kernel.effort import MAX_WORK, budget
from seqopt.kernel.policy import GO, Value
from seqopt.kernel.walk import Walk
from seqopt.processes.hypotheses import Measure, as_measure
from seqopt.processes.sources import Source
from seqopt.verification import verify_evaluation

_MAX_STEPS = 20_000_000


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
        curves = []
        for share, source in self._parts:
            ladder = _ladder(self._procedure, source)
            for weight, rule in zip(self._procedure.weights, self._procedure.rules, strict=True):
                levels = [0] if ladder.exact else [ladder.top, ladder.top - 1]
                both = _padded([_survival(ladder.value(level, rule)) for level in levels])
                curves.append(share * weight * extrapolate(both[0], both[-1]))
        survival = np.minimum.accumulate(_padded(curves).sum(axis=0).clip(0, 1))
        return np.trim_zeros(np.append(0, survival - np.append(survival[1:], 0)), "b")


def evaluate(test: Test, under: Any = "h0") -> Evaluation:
    """Solve the test's Fredholm equations under "h0", "h1", weights (w0, w1) or any process."""
    return _evaluate(as_test(test)._procedure, as_measure(under, test.hypotheses), strict=True)


def run_length_under(procedure: Procedure, measure: Measure) -> tuple[float, float]:
    """With its error. As in the LP, an observation that neither hypothesis allows ends the run."""
    found = _evaluate(procedure, measure, strict=False)
    return found.run_length, found.error


@one_thread()
@budget(MAX_WORK)
def _evaluate(procedure: Procedure, measure: Measure, strict: bool) -> Evaluation:
    parts = measure.parts(procedure.hypotheses)
    rules = list(zip(procedure.weights, procedure.rules, strict=True))
    figures, error = [], 0.0
    for _, source in parts:
        ladder = _ladder(procedure, source, strict)
        for last in False, False, True:
            estimate = ladder.error(rules)
            if estimate <= ladder.goal or last or not ladder.refine():
                break
        figures.append(np.sum([weight * _figures(ladder, rule) for weight, rule in rules], axis=0))
        error = max(error, estimate)
    if error > 0.05:
        raise AccuracyError(
            f"The finest grid that fits leaves these figures uncertain by {error:.0%}. "
            "Use simulate for this test and process."
        )
    for (_, source), (run_length, h1, h0) in zip(parts, figures, strict=True):
        verify_evaluation(
            procedure, source, accept_h0=h0, accept_h1=h1, run_length=run_length, error=error
        )
    if error > 5e-3:
        message = f"These figures are uncertain by about {error:.1%}. Confirm them with simulate."
        warnings.warn(message, SeqoptWarning, stacklevel=5)
    run_length, h1, h0 = np.dot([share for share, _ in parts], figures).tolist()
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
    return Table(
        {"parameter": value} | evaluate(test, family(value))._figures() for value in values
    )


def _ladder(procedure: Procedure, source: Source, strict: bool = True) -> Ladder:
    rules = procedure.rules
    if any(rule.stages > 1 and rule.horizon is None for rule in rules):
        raise InputError(
            "Thresholds that vary with n but never meet cannot be evaluated. Simulate."
        )
    least = min(float(rule.lower.min()) for rule in rules)
    most = max(float(rule.upper.max()) for rule in rules)
    if max(-least, most) > 200:
        raise InputError("Thresholds beyond an LLR of ±200 cannot be evaluated. Use simulate.")
    walk = Walk(procedure.hypotheses, source, (least, most), procedure.clock, strict)
    if walk.axis.ignored and len(rules[0].states) > 1:
        raise InputError("The thresholds depend on a state that no density does. Use simulate.")
    stages = max(rule.stages for rule in rules)
    clocks = float(rules[0].clocks[0]), float(rules[0].clocks[-1])
    return Ladder(Span(walk, (least - 1e-6, most + 1e-6), clocks, stages if stages > 1 else 0))


def _figures(ladder: Ladder, rule: Rule) -> Array:
    """The run length, and the probabilities of deciding for H1 and for H0.

    A kernel of atoms alone has no entry for continuous data that rule out a hypothesis. That costs
    a design nothing, but it is a decision, so it is added here.
    """
    figures, walk, particles = ladder.figures(rule), ladder.span.walk, ladder.span.particles
    if not ladder.exact:
        return figures
    going = ladder.value(0, rule).visits[GO, : len(particles)]
    for index, state in enumerate(walk.axis.values):
        step = walk.step(state)
        decisive = [step.mass[~step.atomic & (step.llr == end)].sum() for end in (np.inf, -np.inf)]
        figures = figures + going[particles.state == index].sum() * np.array([0, *decisive])
    return figures


def _survival(value: Value) -> Array:
    """P(N > n) for n = 0, 1, … until it is negligible."""
    moves, mass, curve = value.kernel._moves, value.first[GO], [1.0]
    if moves.stages and value.kernel.n is not None:
        return np.append(1, np.bincount(value.kernel.n - 1, value.visits[GO]))
    for n in range(1, int(2e10 / (moves.nonzeros + 20_000))):
        curve.append(float(mass.sum()))
        if curve[-1] < 1e-12:
            return np.array(curve)
        before, mass = mass, moves.push(mass) * value.policy[GO]
        if n % 32 == 0:  # once the law of survivors has settled, the tail is geometric
            rate = mass.sum() / curve[-1]
            if 0 < rate < 1 and np.abs(mass - rate * before).sum() < 1e-6 * (1 - rate) * curve[-1]:
                count = np.log(1e-12 / curve[-1]) / np.log(rate)
                if count < _MAX_STEPS:
                    return np.append(curve, curve[-1] * rate ** np.arange(1, count + 1))
                break
    raise AccuracyError("The test runs too long for its distribution to be computed. Simulate it.")


def _padded(curves: list[Array]) -> Array:
    length = max(map(len, curves))
    return np.array([np.pad(curve, (0, length - len(curve))) for curve in curves])
