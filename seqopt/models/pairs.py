"""A state of two numbers (a, b) is held as the point a + bi of the complex plane.

An array of states then has one axis, whatever their size, and sorts by a and then by b. Users and
files see pairs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError

MAX_NUMBERS = 2


def is_pair(state: Any) -> bool:
    return isinstance(state, complex) or (isinstance(state, np.ndarray) and state.dtype.kind == "c")


def numbers_of(state: Any) -> tuple[Any, ...]:
    """The one or two numbers of a state, or of an array of states."""
    return (state.real, state.imag) if is_pair(state) else (state,)


def state_of(numbers: Sequence[Any]) -> Any:
    """The inverse of `numbers_of`."""
    if len(numbers) == 1:
        return numbers[0]
    if isinstance(numbers[0], float) and isinstance(numbers[1], float):
        return complex(*numbers)
    states = np.empty(np.broadcast(*numbers).shape, complex)
    states.real, states.imag = numbers
    return states if states.ndim else complex(states)


def shown_state(state: Any) -> Any:
    """A state as users see it: None, a number or a tuple. An array of pairs has one in each row."""
    if not is_pair(state):
        return state
    return np.stack(numbers_of(state), axis=-1) if np.ndim(state) else numbers_of(complex(state))


def named_numbers(state: Any) -> dict[str, Any]:
    """A state as columns of a table."""
    return {"state1": state.real, "state2": state.imag} if is_pair(state) else {"state": state}


def as_pairs(name: str, given: Any) -> Array:
    """States from a tuple of two numbers or arrays, or from an array with a pair in each row."""
    if isinstance(given, tuple) and any(isinstance(part, tuple | list) for part in given):
        raise InputError(
            f"{name}={shown(given)} could list pairs, or each number's values. Give a list of "
            "pairs, or a tuple of two NumPy arrays: the first numbers, and the second."
        )
    try:
        numbers = given if isinstance(given, tuple) else np.moveaxis(np.asarray(given), -1, 0)
        first, second = np.broadcast_arrays(*numbers)
    except (TypeError, ValueError):
        raise InputError(
            f"This model's state is two numbers, so {name} must be a pair such as (0.5, 1), not "
            f"{shown(given)}."
        ) from None
    return np.asarray(state_of([checks.floats(name, first), checks.floats(name, second)]))


def too_large(what: str, size: int, remedy: str) -> InputError:
    return InputError(
        f"{what} a state of {size} numbers, but seqopt takes at most {MAX_NUMBERS} in all: the "
        f"grid would be too large. {remedy}"
    )
