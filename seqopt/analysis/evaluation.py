"""A test's decision probabilities and run length under any process, without simulation."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.analysis.selection import selected
from seqopt.analysis.stops import Stops, padded
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError, SeqoptWarning
from seqopt.base.table import Table
from seqopt.base.threads import one_thread
from seqopt.discretization.thresholds import GO
from seqopt.models.hypotheses import Measure, as_measure
from seqopt.models.sources import Source
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test, as_test


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Performance):
    """`error` estimates the largest relative error of the two decisions and the run length."""

    error: float
    _parts: list[tuple[float, Source]] = field(repr=False)

    @cached_property
    def _by_look(self) -> Array:
        if isinstance(self._procedure, Selection):
            with one_thread():
                curves = [
                    share * selected(self._procedure, source).by_look().sum(axis=(1, 2))
                    for share, source in self._parts
                ]
            longest = max(map(len, curves))
            return np.trim_zeros(
                np.sum([np.pad(c, (0, longest - len(c))) for c in curves], axis=0), "b"
            )
        procedure: Any = self._procedure
        with one_thread():
            parts = [share * Stops(procedure, source).by_look() for share, source in self._parts]
        survival = np.minimum.accumulate(np.append(1, padded(parts).sum(axis=0)[:, GO]).clip(0, 1))
        survival[-1] = self.undecided if self._procedure.count is None else 0
        return np.trim_zeros(-np.diff(survival).clip(max=0), "b")


def evaluate(test: Test, under: Any = "h0") -> Evaluation:
    """A test's figures, from its Fredholm equations.

    Parameters
    ----------
    test : Test
    under : "h0", "h1", weights (w0, w1), a process, or a list of (weight, process)
        What the data follow.
    """
    drawn, measure = as_test(test).drawn, as_measure(under, test.hypotheses)
    if isinstance(drawn, Selection):
        found = _selected_under(drawn, measure)
    else:
        found = figures_under(test.procedure, measure, strict=True)
    if found.error > tuning.LARGE_ERROR:
        message = f"These figures are uncertain by about {found.error:.1%}."
        warnings.warn(f"{message} Confirm them with simulate.", SeqoptWarning, stacklevel=2)
    return found


@one_thread()
@budget(tuning.MAX_WORK)
def figures_under(procedure: Procedure, measure: Measure, strict: bool = False) -> Evaluation:
    """Unless `strict`, an observation that neither hypothesis allows ends the run, as in the LP."""
    parts = measure.parts(procedure.hypotheses)
    endings = [(share, Stops(procedure, source, strict).ending()) for share, source in parts]
    undecided, h1, h0 = _mixed([share * ending.chances for share, ending in endings])
    run_length = sum(share * ending.run_length for share, ending in endings)
    run_length = max(run_length, float(procedure.looks.n(1)))
    error = max(ending.error for _, ending in endings)
    return Evaluation((h0, h1), run_length, error, parts, undecided=undecided, _procedure=procedure)


@one_thread()
@budget(tuning.MAX_WORK)
def _selected_under(selection: Selection, measure: Measure) -> Evaluation:
    parts = measure.parts(selection.hypotheses)
    found = [(share, selected(selection, source)) for share, source in parts]
    accept = _mixed([share * each.chances[0] for share, each in found])
    run_length = sum(share * float(each.lengths[0]) for share, each in found)
    error = max(each.error for _, each in found)
    return Evaluation(accept, run_length, error, parts, undecided=0.0, _procedure=selection)


def _mixed(parts: list[Array]) -> tuple[float, ...]:
    """The sum of weighted chances. The smaller ones are accurate, so the largest is the rest."""
    chances = np.sum(parts, axis=0).clip(0)
    chances[chances.argmax()] = 1 - np.sort(chances)[:-1].sum()
    return tuple(chances.tolist())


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
