"""What one observation looks like to a user, and how it becomes numbers for the laws."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice
from typing import Any

import numpy as np

from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.labels import code_of
from seqopt.models.laws import Columns
from seqopt.models.sources import Source

_LISTED_LABELS = 12  # in a message


class Observations:
    """The observations of `sources`. Each is one value, or a `vector` of them."""

    def __init__(self, sources: Sequence[Source]) -> None:
        laws = [source.law(source.start) for source in sources]
        self.paired, self.vector = sources[0].paired, laws[0].vector
        self.columns: Columns = tuple(
            column[0] and tuple(dict.fromkeys(label for own in column for label in own))
            for column in zip(*(law.columns for law in laws), strict=True)
        )
        self.labelled = any(self.columns)
        self.plain = not (self.vector or self.labelled)  # an observation is one number
        self.shape = (len(self.columns),) if self.vector else ()
        self._codes = [
            labels and {label: code_of(label) for label in labels} for labels in self.columns
        ]

    def read(self, x: Any, n: int) -> Any:
        """Observation `n` as the laws take it: a float, or a tuple of them."""
        try:
            if not self.vector:
                return _value(x, self._codes[0])
            x = tuple(islice(x, len(self.columns) + 1)) if isinstance(x, Iterator) else x
            values = [x] if len(self.columns) == 1 and not _is_row(x) else x
            if not _is_row(values):
                raise TypeError
            return tuple([_value(*pair) for pair in zip(values, self._codes, strict=True)])
        except (TypeError, ValueError, OverflowError, KeyError):
            raise InputError(
                f"Observation {n} is {shown(x)}, but {self._objection(x)}. "
                "Correct it: leaving it out may change the result."
            ) from None

    def rows(self, observations: Iterable[Any]) -> Iterable[Any]:
        """One observation after another. If all are at hand, as an array of the right shape."""
        if isinstance(observations, np.ma.MaskedArray):
            kind = float if observations.dtype.kind in "fiub" else object
            observations = np.ma.filled(observations.astype(kind), np.nan)
        if not hasattr(observations, "__array__"):
            return observations
        data = np.asarray(observations)
        if data.shape[1:] == self.shape:
            return data
        # A row may also be a record, an object such as a tuple, or a vector's only value.
        if self.vector and data.ndim == 1 and data.dtype.kind in "VO":
            return data
        if self.shape == (1,) and data.ndim == 1:
            return data[:, None]
        wanted = f"{len(self.columns)} columns, with one observation in each row"
        wanted = wanted if self.vector else "one dimension: select a column"
        raise InputError(
            f"The data have shape {data.shape}, but this model takes "
            f"{'two columns, y and state' if self.paired else wanted}."
        )

    def spelled(self, xs: Array) -> list[Any]:
        """An array of observations as plain data, with labels for their codes."""
        if not self.labelled:
            return xs.tolist()
        names = {code: label for codes in self._codes for label, code in (codes or {}).items()}
        rows = [
            [
                names.get(value, "another label") if codes else value
                for value, codes in zip(row, self._codes, strict=True)
            ]
            for row in xs.reshape(len(xs), -1).tolist()
        ]
        return rows if self.vector else [row[0] for row in rows]

    def shown(self, x: Any) -> str:
        """One observation, for a message."""
        (spelled,) = self.spelled(np.array([x]))
        return shown(tuple(spelled) if self.vector else spelled)

    def recorded(self, spelled: Any) -> Array | None:
        """The array that `spelled` gave, or None if these processes have no such observations."""
        try:
            return np.array([self.read(x, 1) for x in spelled]) if len(spelled) else None
        except InputError:
            return None

    def _objection(self, x: Any) -> str:
        if self.paired:
            return "it must be a pair (y, state) of finite numbers"
        if (width := len(self.columns)) == 1 and not (self.vector and _is_row(x)):
            return f"it must be {_kind(self.columns[0])}"
        if not _is_row(x):
            return f"it must be a vector of {width} values, such as a tuple"
        if len(x) != width:
            return f"it has {len(x)} value{'s' * (len(x) != 1)} where the model takes {width}"
        for index, (value, codes) in enumerate(zip(x, self._codes, strict=True)):
            try:
                _value(value, codes)
            except (TypeError, ValueError, OverflowError, KeyError):
                return (
                    f"its value {index + 1}, {shown(value)}, must be {_kind(self.columns[index])}"
                )
        return f"it must be a vector of {width} values"


def _is_row(x: Any) -> bool:
    if type(x) is tuple or type(x) is list:
        return True
    sized = hasattr(x, "__len__") and (isinstance(x, np.void) or getattr(x, "ndim", 1) > 0)
    return sized and not isinstance(x, str | bytes | Mapping | Set)


def _kind(labels: tuple[str, ...] | None) -> str:
    if labels is None:
        return "a finite number"
    listed = ", ".join(map(shown, labels[:_LISTED_LABELS]))
    return f"one of the labels {listed}{', …' * (len(labels) > _LISTED_LABELS)}"


def _value(value: Any, codes: Any) -> float:
    """A finite number; or a label's code, if the column has `codes`."""
    if codes:
        return codes[value]
    if not isinstance(value, (float, int)) and (
        isinstance(value, str | bytes | complex) or np.ndim(value) or np.ma.is_masked(value)
    ):
        raise TypeError
    number = float(value)
    if number - number != 0:
        raise ValueError
    return number
