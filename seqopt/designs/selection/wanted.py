"""What a user asks of a design among three or more hypotheses, and how far its test may reach."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base import checks, tuning
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.designs.inflation import last_look
from seqopt.designs.selection.fixed import fixed_size, is_enough
from seqopt.discretization.selection.outcomes import Steps
from seqopt.models.family import is_worst
from seqopt.models.hypotheses import Hypotheses, as_measure
from seqopt.runtime.looks import EVERY_OBSERVATION, Looks, Schedule
from seqopt.runtime.regions import Corners, Regions, matrix_curves, matrix_intervals

_FEW_LOOKS = 500  # to which a message suggests that a long test be brought


@dataclass(frozen=True, eq=False)
class Wanted:
    """`shares` weigh the hypotheses' run lengths. `horizon` counts looks."""

    steps: Steps
    targets: Array
    shares: Array
    horizon: int | None

    @classmethod
    def of(
        cls,
        model: Hypotheses,
        errors: Sequence[float],
        under: Any,
        horizon: Any,
        looks: Any,
        regularize: float = 0.0,
    ) -> "Wanted":
        """Refuses a last look by which no test meets the targets."""
        if regularize:
            raise model.needs_two("regularize", "Leave it out.")
        targets, shares = np.array(errors), _shares(model, under)
        steps = Steps(model, EVERY_OBSERVATION)
        last = None if horizon is None else checks.whole("horizon", horizon, 1, checks.MAX_HORIZON)
        last = last_look(looks, last, lambda: fixed_size(steps, targets))
        schedule = Schedule.of(Looks() if looks is None else looks, last)
        if schedule.last is not None and not is_enough(steps, targets, schedule.last):
            end = "last look" if schedule.grouped else "horizon"
            coin = " (with randomize=True)" if steps.discrete else ""
            raise InputError(
                f"No test reaches errors of {spelled(targets)} within {schedule.last} "
                f"observations; {fixed_size(steps, targets)} is the least {end} that does{coin}."
            )
        steps = Steps(model, schedule if schedule.grouped else EVERY_OBSERVATION)
        return cls(steps, targets, shares, schedule.count)

    @property
    def model(self) -> Hypotheses:
        return self.steps.model

    @property
    def longest(self) -> int | None:
        """The horizon in observations."""
        return None if self.horizon is None else int(self.steps.looks.n(self.horizon))

    @cached_property
    def priced(self) -> Array:
        """The shares, with none at 0. Where runs cost nothing, a test need never end."""
        return np.maximum(self.shares, tuning.LEAST_SHARE_OF_RUNS)

    def outer(self, widenings: int = 0, staged: bool = False) -> Regions:
        """A rule that goes on wherever the optimum may. Only a plane can do without stages."""
        sizes = np.minimum(self.steps.scales * math.sqrt(self.steps.looks.usual), tuning.LARGE_STEP)
        # A distant pair is told apart more surely, since a close pair sets the prices.
        dearer = 2 * np.log(sizes.clip(tuning.TINY) / sizes[sizes > 0].min()).clip(0)
        bounds = np.log(self.priced.max() / self.priced)[:, None] - np.log(self.targets) + dearer
        margin = tuning.SELECTION_MARGINS[self.horizon is not None]
        return self.matrix_rule(bounds, margin + tuning.MARGINS["widening"] * widenings, staged)

    def baseline(self) -> tuple[Regions, Schedule]:
        """The matrix SPRT, on looks that never end. By a change of measure, it decides d under j
        with probability at most e^−bound, so these bounds guarantee the targets."""
        count, looks = len(self.targets), self.steps.looks.moved(None)
        endless = replace(self, steps=Steps(self.model, looks), horizon=None)
        return endless.matrix_rule(np.tile(np.log((count - 1) / self.targets), (count, 1))), looks

    def matrix_rule(self, bounds: Array, margin: float = 0.0, staged: bool = False) -> Regions:
        """Decide d once its LLR against each j is bounds[d, j] + `margin`, or few runs are left."""
        lifetimes = self._lifetimes(bounds + max(margin - tuning.SELECTION_MARGINS[1], 0))
        stages = int(min(self.horizon or math.inf, lifetimes.max()))
        if (line := self.model.line) is None:
            directions = np.arange(-2 * tuning.FADED, 2 * tuning.FADED, tuning.MATRIX_SPACING)
            curves = matrix_curves(bounds + margin, directions)
            ends = staged or self.horizon is not None
            return Corners((curves,) * (stages if ends else 1), ends)
        if stages > tuning.MAX_SELECTION_STAGES:
            every = self.steps.looks.usual * (stages // _FEW_LOOKS)
            raise InputError(
                f"This test could take {stages:,} looks, and each needs a grid of its own. Look in "
                f"groups, such as looks=Looks(every={every})."
            )
        looks = np.arange(1, stages + 1)
        bounds = np.where(looks[:, None, None] < lifetimes, bounds + margin, 0)
        return matrix_intervals(line, bounds, self.steps.looks.n(looks))

    def _lifetimes(self, bounds: Array) -> Array:
        """[i, j]: the looks after which hardly a run still wavers between two hypotheses.

        Staying gets rarer by their Bhattacharyya distance, and as for a Brownian motion in a strip.
        """
        distance = -np.log(self.steps.overlaps) * self.steps.looks.usual
        width = np.abs(bounds + bounds.T) + tuning.OVERSHOOTS * np.sqrt(8 * distance)
        depth = tuning.SELECTION_DEPTH + np.maximum(bounds, bounds.T) / 2
        rate = distance * (1 + (2 * math.pi / width) ** 2)
        lifetimes = np.ceil(depth / rate) + tuning.FEW_LOOKS_MORE
        return lifetimes * (1 - np.eye(len(lifetimes)))


def spelled(values: Any) -> str:
    return ", ".join(f"{value:.6g}" for value in values)


def _shares(model: Hypotheses, under: Any) -> Array:
    count = len(model.sources)
    if under is None:
        return np.full(count, 1 / count)
    if is_worst(under) or (measure := as_measure(under, model)).others:
        raise InputError(
            f"With {count} hypotheses, a design's under is one of their names or one weight for "
            f"each, not {shown(under)}. evaluate and simulate take any process."
        )
    return np.array(measure.weights)
