"""One vector observation among three or more hypotheses, where its values cannot be listed."""

import math
from collections.abc import Sequence

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_size, spend
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.discretization.vectors import VectorSteps
from seqopt.models.factors import Factor, factors_of
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.laws import Gaussian
from seqopt.models.likelihoods import Line, logs_of, topped
from seqopt.models.sources import Source

# The fields of `Outcomes`. A driver's mass falls short of 1 by its chance of impossible data.
Fields = tuple[Array, Array, Array, Array | None]


class OnLine:
    """The family's one LLR is found under the driver, or else under the lowest hypothesis."""

    def __init__(self, model: Hypotheses, line: Line, drivers: Sequence[Source]) -> None:
        self.model, self.line, self.shared = model, line, len(drivers) > 1
        pair = model.pair(line.low, line.high).sources
        self.steps = VectorSteps(pair, pair[0] if self.shared else drivers[0])
        if self.steps.grainy:
            raise _unsupported(drivers)

    def outcomes(self, panels: int) -> Fields:
        step, impossible = self.steps.step(panels)
        logs, mass = self.line.logs(step.llr, 1), step.mass[None]
        if self.shared:
            mass = step.weighted(logs.T - logs[:, self.line.low])
            if np.abs(mass.sum(axis=1) - 1).max() > tuning.QUADRATURE_MASS:
                raise InputError(
                    f"The extremes of {self.model} lie too far apart for one grid of their LLR. "
                    "Leave out a hypothesis that one observation tells from the others."
                )
        return logs, mass / mass.sum(axis=1, keepdims=True) * (1 - impossible), step.atomic, None


class InPlane:
    """Three normal means with one covariance. Their LLRs are linear in two standard scores."""

    def __init__(self, model: Hypotheses, drivers: Sequence[Source]) -> None:
        self.shared = len(drivers) > 1
        laws = [source.law(None) for source in model.sources]
        self.factors = factors_of(drivers[0].law(None), laws) or []
        if [factor.count for factor in self.factors] != [1, 1]:
            raise _unsupported(drivers)
        self.slopes = np.array([_slopes(factor, drivers) for factor in self.factors])

    def outcomes(self, panels: int) -> Fields:
        """The trapezoidal rule, whose error on a normal density is nil."""
        spacing = 1 / (tuning.SCORE_DENSITY * math.sqrt(panels))
        axes = []
        for factor in self.factors:
            marks = np.concatenate([law.landmarks() for law in factor.covered]) / spacing
            scores = np.arange(math.floor(marks.min()), marks.max()) * spacing
            drivers = factor.rivals if self.shared else [factor.driver]
            mass = np.exp([law.logpdf(scores) for law in drivers])
            used = mass.max(axis=0) > tuning.FAINT_ATOM
            axes.append((logs_of(factor.rivals, scores[used]), mass[:, used] * spacing))
        (rows, by_row), (columns, by_column) = axes
        check_size(len(rows) * len(columns), tuning.MAX_WORKING_POINTS)
        spend(tuning.NODE_WORK * len(rows) * len(columns))
        logs = topped(rows[:, None] + columns).reshape(-1, rows.shape[1])
        mass = (by_row[:, :, None] * by_column[:, None]).reshape(len(by_row), -1)
        return logs, mass, np.zeros(len(logs), bool), self.slopes * spacing


def _slopes(factor: Factor, drivers: Sequence[Source]) -> Array:
    """The rise of each hypothesis's log-likelihood over H0's, for a unit of a normal score."""
    if not all(isinstance(law, Gaussian) for law in factor.covered):
        raise _unsupported(drivers)
    points = np.array([-1.0, 0.0, 1.0])
    rises = np.diff([law.log_ratio(factor.rivals[0], points) for law in factor.rivals])
    if np.abs(np.diff(rises)).max() > tuning.STEADY_CLOCK:
        raise _unsupported(drivers)
    return rises[:, 0]


def _unsupported(drivers: Sequence[Source]) -> InputError:
    remedy = "Compare two at a time, or sort the observations into classes for Categorical."
    return InputError(
        f"Among three or more hypotheses, vectors must have at most {tuning.MAX_LISTED[0]:,} "
        "values, or be normal with one covariance, or continuous and of a one-parameter "
        f"exponential family. {remedy if len(drivers) > 1 else 'Use simulate.'}"
    )
