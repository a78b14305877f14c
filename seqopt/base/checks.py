"""Argument checks, and the limits past which seqopt refuses rather than exhausts the machine."""

import math
import numbers
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqopt.base.errors import InputError

Array = NDArray[Any]
Pair = tuple[float, float]
# Called with the name of a task, the work done, and the total if it is known.
Progress = Callable[[str, float, float | None], None]

MAX_HORIZON = 1_000_000
MAX_STATES = 256
MIN_TARGET = 1e-12


def quiet(task: str, done: float, total: float | None) -> None:
    """The `Progress` that shows nothing."""


def reporter(progress: Any) -> Progress:
    """None shows nothing."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (task, done, total): {shown(progress)}.")
    return progress or quiet


def flag(name: str, value: Any) -> bool:
    """Text is refused, because "no" would count as true."""
    if isinstance(value, str):
        raise InputError(f"{name} must be True or False, not the text {shown(value)}.")
    return bool(value)


def shown(value: Any) -> str:
    """A repr that is short enough for a message."""
    printer = reprlib.Repr()
    printer.maxstring = printer.maxother = 70
    return printer.repr(value.item() if isinstance(value, np.generic) else value)


def real(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    number: Any = value if isinstance(value, numbers.Real) else math.nan
    if not isinstance(value, bool) and abs(number) < math.inf and abs(int(number)) < 10**308:
        return float(number)
    raise InputError(f"{name} must be a finite number, not {shown(value)}.")


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise InputError(f"{name} must be greater than 0, not {shown(value)}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and least <= int(value) <= most
    ):
        return int(value)
    span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number {span}, not {shown(value)}.")


def floats(name: str, values: Any, infinite: bool = False) -> Array:
    """A fresh array of floats, which are finite unless they may be `infinite`."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of numbers, not {shown(values)}.") from None
    if infinite and np.isnan(array).any():
        raise InputError(f"{name} must hold finite numbers or ±inf, not {shown(values)}.")
    if not (infinite or np.isfinite(array).all()):
        raise InputError(f"{name} must hold finite numbers only, not {shown(values)}.")
    return array


def increasing(name: str, values: Any, least: int = 1) -> Array:
    array = floats(name, values)
    if array.ndim != 1 or array.size < least or (np.diff(array) <= 0).any():
        raise InputError(f"{name} must be {least} or more numbers in strictly increasing order.")
    return array


def target(name: str, value: Any) -> float:
    if not 0 < real(name, value) < 1:
        raise InputError(
            f"{name} is a probability and must lie strictly between 0 and 1, "
            f"not {shown(value)}. For 5%, pass 0.05."
        )
    if value < MIN_TARGET:
        raise InputError(f"{name}={value:g} is too small to verify; use {MIN_TARGET} or more.")
    return float(value)


def targets(alpha: Any, beta: Any) -> Pair:
    return target("alpha", alpha), target("beta", beta)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be None, a whole number ≥ 0 or a NumPy Generator, not {shown(seed)}."
        ) from None
