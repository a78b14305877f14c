"""From a test's model and the options of `seqopt run` to the columns that are read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqopt.base.errors import InputError
from seqopt.cli.data.labels import Labels, ones_and_zeros
from seqopt.cli.data.request import Request
from seqopt.models.hypotheses import Hypotheses, rehearsal
from seqopt.runtime.plans import NO_TOTAL
from seqopt.runtime.test import Test


def request_for(
    test: Test,
    columns: Sequence[str],
    state_column: str | None,
    totals: bool,
    n_column: str | None,
    ones: Sequence[str],
    zeros: Sequence[str],
) -> Request:
    """Refuses options that do not go with the test, or with each other."""
    if state_column and not test.hypotheses.sources[0].paired:
        raise InputError(
            "Only a MarkovSwitching model has a column of states. Drop --state-column."
        )
    if not totals:
        if n_column:
            raise InputError("--n-column goes with --totals. Add that, or drop --n-column.")
        return _for_observations(test.hypotheses, columns, state_column, ones, zeros)
    if test.drawn.total is None:
        raise InputError(f"{NO_TOTAL} Drop --totals, and give the observations one by one.")
    if ones or zeros:
        raise InputError("Totals are numbers, not labels. Drop --totals, or --one and --zero.")
    return _for_totals(columns, n_column)


def _for_totals(columns: Sequence[str], n_column: str | None) -> Request:
    names = [n_column or "n", *(columns[-1:] or ["total"])] if columns or n_column else []
    return Request((None, None), names, "them with --n-column and --column", totals=True)


def _for_observations(
    model: Hypotheses,
    columns: Sequence[str],
    state_column: str | None,
    ones: Sequence[str],
    zeros: Sequence[str],
) -> Request:
    request = _named(model, list(columns), state_column)
    binary = _binary(model)
    kinds = [Labels({x: x for x in labels}) if labels else None for labels in model.columns]
    if not (ones or zeros):
        return replace(request, kinds=kinds, binary=any(binary))
    if not any(binary):
        raise InputError(
            "--one and --zero are for a test on values of 0 and 1, such as a Bernoulli test, but "
            f"here H0 is {model.described[0]}. Drop them."
        )
    words = ones_and_zeros(ones, zeros)
    return replace(request, kinds=[words if b else k for b, k in zip(binary, kinds, strict=True)])


def _named(model: Hypotheses, names: list[str], state_column: str | None) -> Request:
    count = len(model.columns)
    if model.sources[0].paired:
        choice = "y and the state with --column and --state-column"
        if state_column or len(names) == 1:
            names = [*(names or ["y"]), state_column or "state"]
    elif count > 1:
        choice = f"{count}, in the model's order, with --column NAME,NAME{',…' * (count > 2)}"
        if len(names) < count:  # otherwise a comma is part of a name
            names = [part.strip() for name in names for part in name.split(",")]
    else:
        choice, names = "one with --column", names[-1:]  # the last counts, as for any option
    if names and len(names) != count:
        raise InputError(
            f"An observation of this test has {count} value{'s' * (count > 1)}, but the columns "
            f"given are {len(names)}. Choose {choice}."
        )
    return Request(names=names, choice=choice)


def _binary(model: Hypotheses) -> list[bool]:
    """For each value in one observation, whether it is a number that is drawn as 0 or 1 only."""
    draws = np.concatenate([rehearsal(source, model.carrier)[1] for source in model.sources])
    return [
        labels is None and bool(np.isin(values, (0, 1)).all())
        for labels, values in zip(model.columns, draws.reshape(len(draws), -1).T, strict=True)
    ]
