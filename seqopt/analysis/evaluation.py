"""A test's decision probabilities and run length under any process, without simulation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.analysis.selection import selected
from seqopt.analysis.stops import Stops, padded, summed
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError, warn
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
    """What `evaluate` returns: how a test decides, and how long it takes.

    Attributes
    ----------
    accept : tuple of float
        The probability of deciding for each hypothesis.
    undecided : float
        The probability that a run is still open at the last look, or never ends.
    run_length : float
        The mean number of observations. It is infinite if the test may never end.
    error : float
        An estimate of the largest relative numerical error in `accept` and `run_length`.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> found = seqopt.evaluate(test, "h1")
    >>> round(found.accept_h1, 3), round(found.run_length, 2)
    (0.971, 6.92)
    >>> found.quantile(0.5)  # the median run length
    6
    """

    error: float
    _parts: list[tuple[float, Source]] = field(repr=False)

    @cached_property
    @one_thread()
    def _by_look(self) -> Array:
        drawn: Any = self._procedure
        if isinstance(drawn, Selection):
            tables = ((share, selected(drawn, source).by_look()) for share, source in self._parts)
            ends = summed([share * table.sum(axis=(1, 2)) for share, table in tables])
        else:
            parts = [share * Stops(drawn, source).by_look() for share, source in self._parts]
            going = np.append(1, padded(parts).sum(axis=0)[:, GO])
            survival = np.minimum.accumulate(going.clip(0, 1))
            survival[-1] = self.undecided if drawn.count is None else 0
            ends = -np.diff(survival).clip(max=0)
        return np.trim_zeros(ends, "b")


def evaluate(test: Test, under: Any = "h0") -> Evaluation:
    """Compute how a test decides and how long it takes, without simulation.

    Parameters
    ----------
    test : Test
        Any test, such as the `test` of a design.
    under : str, weights, process, or list of (weight, process), default "h0"
        What the data follow: a hypothesis by its name, a mixture with one weight for each
        hypothesis, or other processes. One part of a mixture holds throughout a run.

    Returns
    -------
    Evaluation
        The probability of each decision, and the run length's mean and distribution.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> round(seqopt.evaluate(test, "h0").accept_h1, 3)  # the true alpha
    0.029
    """
    drawn, measure = as_test(test).drawn, as_measure(under, test.hypotheses)
    if isinstance(drawn, Selection):
        found = _selected_under(drawn, measure)
    else:
        found = figures_under(test.procedure, measure, strict=True)
    if found.error > tuning.LARGE_ERROR:
        message = f"These figures are uncertain by about {found.error:.1%}."
        warn(f"{message} Confirm them with simulate.")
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
    """Evaluate a test at each value of a parameter.

    Parameters
    ----------
    test : Test
        Any test, such as the `test` of a design.
    family : callable
        It takes a value, and returns the distribution or process that the data then follow.
    values : iterable
        The parameter's values.

    Returns
    -------
    Table
        One row for each value, with the `parameter`, `accept_h0`, `accept_h1` and so on, the
        `run_length` and the `error`, as in `Evaluation`. An infinite run length is None.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> from scipy.stats import norm
    >>> curve = seqopt.operating_characteristic(test, lambda mean: norm(mean, 1), [0, 0.5, 1])
    >>> [round(chance, 3) for chance in curve["accept_h1"]]
    [0.029, 0.5, 0.971]
    """
    if not callable(family) or not np.iterable(values):
        raise InputError(
            "Expected a function from a parameter to a process, then its values, such as "
            f"(lambda mu: norm(mu, 1), [0, 0.5, 1]); got {shown(family)} and {shown(values)}."
        )
    return Table({"parameter": value} | evaluate(test, family(value)).as_dict() for value in values)
