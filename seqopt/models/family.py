"""The one-parameter family through two hypotheses, over which a worst case is taken."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from seqopt.base.errors import InputError
from seqopt.models.hypotheses import Hypotheses, Measure, as_measure, as_pair
from seqopt.models.pairs import is_pair
from seqopt.models.probes import landmark_probes
from seqopt.models.records import from_record, is_custom, to_record

Path = tuple[Any, ...]  # the keys and indices that lead to one number of a record
_DEFAULTS = {"loc": 0, "scale": 1}  # which SciPy lets one leave out
_BETWEEN = math.sqrt(0.2)  # irrational, so that a parameter which must be whole is not
_ROUNDING = 1e-14  # relative, of a parameter that is computed from its place
_HALVINGS = 20  # of the way to an end that is not valid itself, as a scale of 0 is not
_REMEDY = "Give the processes that matter as a list, such as under=[(0.5, p), (0.5, q)]."


def is_worst(under: Any) -> bool:
    return isinstance(under, str) and under.lower() == "worst"


@dataclass(frozen=True, eq=False)
class Family:
    """A *place* of 0 is H0, and one of 1 is H1. The parameter is linear in it.

    `ends` holds the numbers in which the hypotheses differ: one, or two probabilities of one law.
    """

    model: Hypotheses
    record: dict[str, Any]
    ends: dict[Path, tuple[float, float]]

    @classmethod
    def of(cls, model: Any) -> "Family":
        records = [to_record(source) for source in as_pair(model, 'under="worst"').sources]
        if any(map(is_custom, records)):
            raise InputError(
                'under="worst" varies a parameter, and cannot see those of a process of your own '
                f"or of a composed distribution. {_REMEDY}"
            )
        if is_pair(model.carrier and model.carrier.start):
            raise InputError(
                'under="worst" needs a statistic beside the LLR and the state, and no grid holds '
                'that with a state of two numbers. Use under="h0", "h1" or weights.'
            )
        family = cls(model, records[0], _ends(model, records))
        try:
            family.measure(_BETWEEN)
        except InputError:
            raise InputError(
                f'under="worst" needs every {family.name} between the hypotheses to be a valid '
                f"one, and {family.parameter(_BETWEEN):.4g} is not. {_REMEDY}"
            ) from None
        if not family._dominates():
            raise InputError(
                f'under="worst" needs every {family.name} between the hypotheses to allow all that '
                f"they can give, but the possible observations change with it. Use weights on the "
                "hypotheses, such as under=(0.5, 0.5)."
            )
        return family

    @property
    def inner(self) -> Measure:
        """A member between the hypotheses, with nothing special about it."""
        return self.measure(_BETWEEN)

    @property
    def name(self) -> str:
        return _name(list(self.ends)[-1])

    def parameter(self, place: float) -> float:
        return _between(list(self.ends.values())[-1], place)

    def measure(self, place: float) -> Measure:
        """Raises if the parameter is not valid there."""
        if place in (0, 1):
            return Measure((1.0 - place, 0.0 + place))
        record = self.record
        for path, pair in self.ends.items():
            record = _with(record, path, _between(pair, place))
        return as_measure(from_record(record), self.model)

    def nearest(self, place: float) -> float:
        """The place itself if it is valid, or else the end of the parameter's range before it."""
        if 0 <= place <= 1 or self._is_valid(place):
            return place
        valid = float(place > 1)
        for _ in range(_HALVINGS):
            middle = (valid + place) / 2
            valid, place = (middle, place) if self._is_valid(middle) else (valid, middle)
        return next((end for end in self._round_ends if (end - valid) * (end - place) <= 0), valid)

    @cached_property
    def _round_ends(self) -> list[float]:
        """The places at which the parameter is 0 or 1, as a range's ends mostly are, if valid."""
        first, second = list(self.ends.values())[-1]
        return list(filter(self._is_valid, ((end - first) / (second - first) for end in (0, 1))))

    def _is_valid(self, place: float) -> bool:
        try:
            self.measure(place)
        except InputError:
            return False
        return True

    def _dominates(self) -> bool:
        """Whether a member can give whatever the hypotheses can."""
        ((_, member),) = self.inner.parts(self.model)
        h0, h1 = self.model.sources
        for state, xs in landmark_probes([h0, h1, member], self.model.carrier):
            by_h0, by_h1, by_member = (each.law(state).excludes(xs) for each in (h0, h1, member))
            if (by_member & (by_h0 != by_h1)).any():
                return False
        return True


def _between(pair: tuple[float, float], place: float) -> float:
    value = float((1 - place) * pair[0] + place * pair[1])
    # Rounding must not take a probability of 0 or 1 out of its range.
    return (
        float(round(value))
        if abs(value - round(value)) < _ROUNDING * max(map(abs, pair))
        else value
    )


def _ends(model: Hypotheses, records: list[dict[str, Any]]) -> dict[Path, tuple[float, float]]:
    """The numbers in which two records differ, if they are one parameter."""
    first, second = (dict(_leaves(record)) for record in records)
    for path in first.keys() ^ second.keys():
        for leaves in first, second:
            leaves.setdefault(path, _DEFAULTS.get(path[-1]))
    ends = {path: (value, second[path]) for path, value in first.items() if value != second[path]}
    if not all(isinstance(value, int | float) for pair in ends.values() for value in pair):
        raise InputError(
            'under="worst" needs hypotheses of one family, which differ in one finite '
            f"parameter; {model} are not. {_REMEDY}"
        )
    if len(ends) != 1 and not _are_complements(ends):
        raise InputError(
            'under="worst" needs hypotheses that differ in one parameter, but these differ in '
            f"more than one: {', '.join(map(_name, ends))}. {_REMEDY}"
        )
    return ends


def _leaves(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _leaves(item, (*path, key))


def _with(record: Any, path: Path, value: float) -> Any:
    """A copy of the record with another value at `path`."""
    copy = record.copy()
    copy[path[0]] = _with(record[path[0]], path[1:], value) if len(path) > 1 else value
    return copy


def _are_complements(ends: dict[Path, tuple[float, float]]) -> bool:
    """Whether two probabilities of one law trade places, which takes just one parameter."""
    rows = {path[:-1] for path in ends}
    if len(ends) != 2 or len(rows) != 1:
        return False
    row = rows.pop()
    return "transitions" in row or row[-2:] == ("values", 1) or row[-1] in ("probabilities", "p")


def _name(path: Path) -> str:
    keys = [key for key in path if key != "parameters"]
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
