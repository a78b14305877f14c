"""The figures of a test among three or more hypotheses: in all, and look by look."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seqopt.analysis.stops import TOO_LONG, summed
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError
from seqopt.discretization.selection.lattice import complete_lattice
from seqopt.discretization.selection.outcomes import Steps
from seqopt.discretization.selection.refining import Level, levels
from seqopt.discretization.selection.space import Flow, Space
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.runtime.regions import Regions
from seqopt.runtime.selection import Selection

log = logging.getLogger(__name__)

Rules = list[tuple[float, Regions]]  # with the weights by which one is drawn


@dataclass(frozen=True, eq=False)
class Selected:
    """For each driver, the run length and the `chances` [driver, decision], to a relative `error`.

    `parts` hold each rule's weight, and its flow on a space.
    """

    lengths: Array
    chances: Array
    error: float
    parts: Sequence[tuple[float, Space, Flow]]

    @classmethod
    def of(cls, parts: Sequence[tuple[float, Space, Flow]], error: float = 0.0) -> "Selected":
        found = [(weight, *space.figures(flow)) for weight, space, flow in parts]
        lengths, chances = (sum(part[0] * part[k] for part in found) for k in (1, 2))
        return cls(np.asarray(lengths), np.asarray(chances).clip(0, 1), error, parts)

    @property
    def wrong(self) -> Array:
        """Each driver's chance of a wrong decision; for a lone one, of any but its likeliest."""
        count = self.chances.shape[1]
        right = np.arange(count) if len(self.chances) > 1 else self.chances.argmax(axis=1)
        return (self.chances * (np.arange(count) != right[:, None])).sum(axis=1)

    @property
    def figures(self) -> Array:
        """Those that `error` is about."""
        return np.append(self.lengths, self.wrong)

    @property
    def leak(self) -> float:
        """What the runs that a space could not follow may add to a figure, relative to it."""
        refused = sum(weight * flow.refused for weight, _, flow in self.parts) * len(self.lengths)
        return float(refused / max(self.wrong.max(), tuning.LEAST_SELECTED))

    def by_look(self, most: int | None = None) -> Array:
        """[look, driver, decision]. Looks that never end are followed until few runs are left."""
        tables = [weight * _by_look(space, flow, most) for weight, space, flow in self.parts]
        return summed(tables).clip(0, 1)


def selected(selection: Selection, source: Source | None = None) -> Selected:
    """Under `source`, or else under each hypothesis."""
    if source is not None and source.start is not None:
        raise InputError(
            f"A test among three or more hypotheses is evaluated on i.i.d. data only, which "
            f"{describe(source)} does not give. Use simulate."
        )
    steps = Steps(selection.hypotheses, selection.looks, source)
    found = [_of_rule(steps, rule) for rule in selection.rules]
    parts = [
        (weight, *each.parts[0][1:]) for weight, each in zip(selection.weights, found, strict=True)
    ]
    whole = Selected.of(parts, max(each.error for each in found))
    # Each decision's chance was computed on its own.
    missing = float(np.abs(whole.chances.sum(axis=1) - 1).max())
    if max(whole.error, missing) > tuning.MAX_EVALUATION_ERROR:
        raise AccuracyError(
            f"The finest grid that fits leaves these figures uncertain by "
            f"{max(whole.error, missing):.0%}. Use simulate for this test and process."
        )
    return Selected.of(parts, max(whole.error, missing * (missing > tuning.NEGLIGIBLE_LEAK)))


def on_space(space: Space, rules: Rules) -> Selected:
    """The figures on one space. Their error is only what it could not follow."""
    found = Selected.of([(weight, space, space.flow(rule)[0]) for weight, rule in rules])
    return replace(found, error=found.leak)


def on_level(level: Level, rules: Rules) -> Selected:
    found, rough = on_space(level.space, rules), on_space(level.coarser, rules)
    error = level.error(found.figures, rough.figures) + found.error
    log.info("On %d points the figures are uncertain by %.1e", len(level.space), error)
    return replace(found, error=error)


def _of_rule(steps: Steps, rule: Regions) -> Selected:
    if lattice := complete_lattice(steps, rule, tuning.USUAL_ERROR):
        return on_space(Space.exact(steps, lattice), [(1.0, rule)])
    for level in levels(steps, rule, tuning.USUAL_ERROR):
        if (found := on_level(level, [(1.0, rule)])).error <= level.goal:
            break
    return found


def _by_look(space: Space, flow: Flow, most: int | None) -> Array:
    weights, first = space.weights, flow.first[:, 1:]
    if space.look.all():
        masses = flow.stopping[None] * weights.T[:, None]
        table = np.array([[np.bincount(space.look - 1, row) for row in own] for own in masses])
        table[..., 0] += first
        return np.moveaxis(table, 2, 0)
    rows, mass = [first + (space.start * flow.policy[1:] @ weights).T], flow.leaving
    for _ in range(int(tuning.SURVIVAL_WORK / (space.moves.work + 5 * tuning.CALL_OVERHEAD))):
        if mass.sum() < tuning.SURVIVAL_FLOOR or len(rows) == most:
            return np.array(rows)
        arrivals = space.moves.adjoint(mass)
        rows.append((arrivals * flow.policy[1:] @ weights).T)
        mass = arrivals * flow.policy[0]
    raise AccuracyError(TOO_LONG)
