"""A user's own `Process`, checked for the usual slips."""

from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.distributions import checked_law, is_distribution, law_of
from seqopt.models.joint import Joint, joint_family
from seqopt.models.laws import Gaussian, Law
from seqopt.models.pairs import MAX_NUMBERS, is_pair, numbers_of, state_of, too_large
from seqopt.models.scipy_law import plain_numbers
from seqopt.models.series import GARCH, NormalProcess
from seqopt.models.sources import Iid, Source

_MEMBERS = ("start", "given", "advance")


def as_source(name: str, value: Any) -> Source:
    if isinstance(value, Source):
        return value
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}. Pass an instance of it.")
    if joint_family(value):
        return Joint(name, value)
    missing = [member for member in _MEMBERS if not hasattr(value, member)]
    if is_distribution(value) or len(missing) == len(_MEMBERS):
        return Iid(name, value)
    if missing:
        raise InputError(
            f"{name} ({type(value).__name__}) lacks {' and '.join(missing)}. "
            "A Process has start, given(state) and advance(state, x)."
        )
    return Custom(value)


class Custom(Source):
    """The process gets a state of several numbers in the form of its start: a tuple or an array."""

    def __init__(self, process: Any) -> None:
        self.process = process
        self.name = type(process).__name__
        self.normal = getattr(process.given, "__func__", None) is NormalProcess.given
        start = process.start
        if callable(start):
            raise InputError(f"{self.name}.start is a method. Make it an attribute: a number.")
        self.size = len(start) if _is_sequence(start) else None  # None for a bare number
        self.form: Any = np.array if isinstance(start, np.ndarray) else tuple
        if (self.size or 0) > MAX_NUMBERS:
            raise too_large(f"{self.name} has", self.size or 0, "Keep only what `given` needs.")
        if start is not None:
            self.start = self._checked(f"{self.name}.start", start)
        self.freezes = not (self.normal or isinstance(self._call("given", self.start), Law))
        self._rehearse()

    def law(self, state: Any) -> Law:
        if self.normal:
            return Gaussian(*map(plain_numbers, self.process.moments(self._as_given(state))))
        return law_of(self._call("given", None if self.start is None else state))

    def advance(self, state: Any, x: Any) -> Any:
        if np.ndim(x) == 0:
            return self._advance_one(state, x)
        states = np.broadcast_to(state, x.shape).copy()
        try:
            after = self.process.advance(self._as_given(states), x)
            numbers = after if self.size else [after]
            return state_of([np.broadcast_to(np.asarray(n, float), x.shape) for n in numbers])
        except Exception:  # written for one state at a time, which the protocol allows
            pairs = zip(states.tolist(), x.tolist(), strict=True)
            return np.array([self._advance_one(*pair) for pair in pairs])

    def check(self, state: Any) -> None:
        if isinstance(self.process, GARCH) and np.any(state < 0):
            raise InputError(
                f"The state of {self.name} is a variance, so it must be positive, not "
                f"{np.min(state):g}."
            )

    def trail(self, state: Any, xs: Array) -> Array:
        trail = self.starts(len(xs))
        for index, x in enumerate(xs.tolist()):
            trail[index] = state = self._advance_one(state, x)
        return trail

    def given_as(self) -> Any:
        return self.process

    def _as_given(self, state: Any) -> Any:
        return self.form(numbers_of(state)) if self.size else state

    def _advance_one(self, state: Any, x: Any) -> Any:
        after = self._call("advance", state, x)
        if isinstance(after, float) and after - after == 0 and not self.size:
            return float(after)
        return self._checked(f"The state that {self.name}.advance returns", after)

    def _call(self, member: str, state: Any, *more: Any) -> Any:
        arguments = self._as_given(state), *more
        try:
            return getattr(self.process, member)(*arguments)
        except Exception as error:
            hint = ""
            if np.ndim(state):
                hint = " It must accept an array of states: use np.sqrt, np.where and the like."
                hint += " state[0] and state[1] are then arrays." * is_pair(state)
            raise InputError(
                f"{self.name}.{member}({', '.join(map(shown, arguments))}) raised "
                f"{type(error).__name__}: {error}.{hint}"
            ) from error

    def _checked(self, what: str, state: Any) -> Any:
        """One state, as the library holds it."""
        if (len(state) if _is_sequence(state) else None) != self.size or self.size == 0:
            wanted = "a pair, as its start is" if self.size == MAX_NUMBERS else "one real number"
            raise InputError(
                f"{what} is {shown(state)}, but it must be {wanted}. A state is one number or a "
                "pair, and keeps the size that it starts with."
            )
        return state_of([_real(what, number) for number in (state if self.size else [state])])

    def _rehearse(self) -> None:
        """Walk a few steps one at a time, then check that arrays give the same answers."""
        rng = np.random.default_rng(0)
        state, path = self.start, []
        for _ in range(6):
            name = f"{self.name}.given({shown(self._as_given(state))})"
            law = self.law(state) if self.normal else checked_law(name, self._call("given", state))
            x = float(law.sample(1, rng)[0])
            if state is None:
                if self._call("advance", None, x) is not None:
                    raise InputError(f"{self.name}.start is None. Set it to the first state.")
                return
            after = self._advance_one(state, x)
            path.append((state, x, float(law.logpdf(x)), after))
            state = after
        states, xs, logs, afters = map(np.array, zip(*path, strict=True))
        if any(self._advance_one(s, x) != after for s, x, _, after in path):
            raise InputError(
                f"{self.name}.advance gives different states for the same arguments. "
                "It must not draw random numbers or keep a memory of its own."
            )
        try:
            together = self.law(states).logpdf(xs)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            together = np.nan
        for member, many, single in (
            ("given", together, logs),
            ("advance", self.advance(states, xs), afters),
        ):
            if np.shape(many) != single.shape or not np.allclose(many, single, 1e-9, 1e-300):
                raise InputError(
                    f"{self.name}.{member} answers differently for an array of states than for "
                    "each one alone. It must work element by element and keep no memory."
                )


def _is_sequence(state: Any) -> bool:
    return isinstance(state, tuple | list) or (isinstance(state, np.ndarray) and state.ndim > 0)


def _real(what: str, number: Any) -> float:
    """True and False count as 1 and 0."""
    if isinstance(number, np.ndarray | np.generic) and not number.ndim:
        number = number.item()
    return checks.real(what, int(number) if isinstance(number, bool) else number)
