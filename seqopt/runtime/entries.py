"""Entries that the files of all tests have, and how damage to any entry is reported."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.runtime.looks import MAX_OBSERVATIONS, Schedule

_WEIGHT_ROUNDING = 1e-9


@contextmanager
def intact(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong in interpreting a file as damage to it."""
    try:
        yield
    except (
        LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError
    ) as error:  # fmt: skip
        reason = f"The entry {error} is missing." if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged; save the test again. {reason}") from None


def spelled(values: Array) -> Any:
    """JSON has no infinity, so that is a string."""
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isinf(values), values.astype(str), values.astype(object)).tolist()


def as_recorded(values: Array, recorded: Array) -> bool:
    """Whether a model's answers at a file's probes are the file's, but for a machine's rounding."""
    return np.allclose(values, recorded, rtol=1e-7, atol=1e-9)


def schedule_of(record: Mapping[str, Any]) -> Schedule:
    listed, last = Schedule.of(list(record["listed"])).listed, record["last"]
    every = checks.whole("every", record["every"], 1, MAX_OBSERVATIONS)
    if last is None and len(listed) > 1:
        raise InputError("Its looks are listed, but have no last one.")
    return Schedule(listed, every, None if last is None else checks.whole("last", last, 1))


def weights_of(document: Mapping[str, Any]) -> tuple[float, ...]:
    weights = tuple(checks.positive("weight", rule["weight"]) for rule in document["rules"])
    if abs(sum(weights) - 1) > _WEIGHT_ROUNDING:
        raise InputError("The rules' weights do not sum to 1.")
    return weights
