"""Observations that are text labels.

Within the library a label is a number, its *code*. That depends on the text alone, so laws need not
agree on which labels they list, or in what order.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.laws import Columns, Law
from seqopt.models.sources import Stateless

_CODE_BITS = 52  # a float holds such a whole number exactly
_SUM_SLACK = 1e-9  # as for a row of a transition matrix


def code_of(label: str) -> float:
    digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest, "big") % 2**_CODE_BITS)


def checked_probabilities(what: str, values: Any) -> Array:
    """The `values`, which must be those of a law, rescaled to make up for their rounding."""
    values = checks.floats(what, values)
    if values.ndim != 1:
        raise InputError(f"{what} must be one list of numbers, not {shown(values.tolist())}.")
    if ((values < 0) | (values > 1)).any():
        raise InputError(f"{what} must lie between 0 and 1; got {shown(values.tolist())}.")
    if abs((total := math.fsum(values)) - 1) > _SUM_SLACK:
        raise InputError(
            f"{what} sum to {total:.10g}, not 1. List every outcome, and write a third as 1/3."
        )
    return values / total


class Labelled(Law):
    """A law on the codes of `labels`."""

    discrete = True

    def __init__(self, labels: tuple[str, ...], probabilities: Array) -> None:
        self.labels, codes = labels, np.array(list(map(code_of, labels)))
        self._codes, self._mass = np.sort(codes), probabilities[np.argsort(codes)]
        with np.errstate(divide="ignore"):
            self._logs = np.log(self._mass)
        self._log_of = dict(zip(self._codes.tolist(), self._logs.tolist(), strict=True))

    @property
    def columns(self) -> Columns:
        return (self.labels,)

    def logpdf(self, x: Any) -> Any:
        if type(x) is float:
            return self._log_of.get(x, -math.inf)
        index = np.searchsorted(self._codes, x).clip(max=len(self._codes) - 1)
        return np.where(self._codes[index] == x, self._logs[index], -np.inf)

    def log_ratio(self, other: Law, x: Any) -> Any:
        if type(x) is float:
            return self.logpdf(x) - other.logpdf(x)  # plain floats, which raise no warning
        return super().log_ratio(other, x)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.choice(self._codes, size, p=self._mass)

    def landmarks(self) -> Array:
        return self._codes


class Categorical(Stateless):
    """Independent observations that are text labels, such as "pass" and "fail".

    Parameters
    ----------
    probabilities : mapping from str to float
        The probability of each label. They sum to 1, and a label that is left out has none.

    Examples
    --------
    >>> from seqopt import Categorical, Hypotheses, wald
    >>> good, bad = Categorical({"ok": 0.9, "fail": 0.1}), Categorical({"ok": 0.5, "fail": 0.5})
    >>> wald(Hypotheses(good, bad), alpha=0.05, beta=0.05).run(["fail", "fail"]).decision
    'h1'
    """

    def __init__(self, probabilities: Mapping[str, float]) -> None:
        if not hasattr(probabilities, "items"):  # a pandas Series has them too
            raise InputError(
                "Categorical takes each label with its probability, as in "
                f"{{'pass': 0.9, 'fail': 0.1}}, not {shown(probabilities)}."
            )
        self._given: dict[str, float] = {}
        for label, value in probabilities.items():
            if not isinstance(label, str) or not label:
                raise InputError(
                    f"A label is text that is not empty, unlike {shown(label)}. For numbers, use "
                    "scipy.stats.rv_discrete(values=…)."
                )
            if label in self._given:
                raise InputError(f"The label {shown(label)} is listed twice. List it once.")
            self._given[str.__str__(label)] = checks.real(
                f"The probability of {shown(label)}", value
            )
        values = checked_probabilities("The labels' probabilities", list(self._given.values()))
        self.only_law = Labelled(tuple(self._given), values)

    @property
    def probabilities(self) -> dict[str, float]:
        return dict(self._given)

    def __repr__(self) -> str:
        return f"Categorical({self._given})"
