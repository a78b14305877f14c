"""A user's own `Process`, checked for the usual slips."""

from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.distributions import checked_law, is_distribution, law_of
from seqopt.models.joint import Joint, joint_family
from seqopt.models.laws import Law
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
    def __init__(self, process: Any) -> None:
        self.process = process
        self.name = type(process).__name__
        start = process.start
        if callable(start):
            raise InputError(f"{self.name}.start is a method. Make it an attribute: a number.")
        if start is not None:
            self._refuse_vector("start is", start)
            self.start = checks.real(f"{self.name}.start", start)
        self._rehearse()

    def law(self, state: Any) -> Law:
        return law_of(self._call("given", None if self.start is None else state))

    def advance(self, state: Any, x: Any) -> Any:
        if np.ndim(x) == 0:
            return self._advance_one(state, x)
        states = np.broadcast_to(state, x.shape).copy()
        try:
            return np.broadcast_to(np.asarray(self.process.advance(states, x), float), x.shape)
        except Exception:  # written for one number at a time, which the protocol allows
            pairs = zip(states.tolist(), x.tolist(), strict=True)
            return np.array([self._advance_one(*pair) for pair in pairs])

    def trail(self, state: Any, xs: Array) -> Array:
        trail = np.empty(len(xs))
        for index, x in enumerate(xs.tolist()):
            trail[index] = state = self._advance_one(state, x)
        return trail

    def given_as(self) -> Any:
        return self.process

    def _advance_one(self, state: Any, x: Any) -> float:
        after = self._call("advance", state, x)
        if not isinstance(after, float):
            self._refuse_vector("advance returns", after)
            after = after.item() if isinstance(after, np.ndarray | np.generic) else after
            after = int(after) if isinstance(after, bool) else after
        return checks.real(f"The state that {self.name}.advance returns", after)

    def _call(self, member: str, *arguments: Any) -> Any:
        try:
            return getattr(self.process, member)(*arguments)
        except Exception as error:
            hint = ""
            if np.ndim(arguments[0]):
                hint = " It must accept an array of states: use np.sqrt, np.where and the like."
            raise InputError(
                f"{self.name}.{member}({', '.join(map(shown, arguments))}) raised "
                f"{type(error).__name__}: {error}.{hint}"
            ) from error

    def _refuse_vector(self, what: str, state: Any) -> None:
        if isinstance(state, tuple | list | dict) or np.ndim(state):
            raise InputError(
                f"{self.name}.{what} {shown(state)}, but the state must be one real number. "
                "States in two or more dimensions are not supported: the grid would be too large."
            )

    def _rehearse(self) -> None:
        """Walk a few steps one at a time, then check that arrays give the same answers."""
        rng = np.random.default_rng(0)
        state, path = self.start, []
        for _ in range(6):
            law = checked_law(f"{self.name}.given({shown(state)})", self._call("given", state))
            x = float(law.sample(1, rng)[0])
            if state is None:
                if self._call("advance", None, x) is not None:
                    raise InputError(f"{self.name}.start is None. Set it to the first state.")
                return
            after = self._advance_one(state, x)
            path.append((state, x, float(law.logpdf(x)), after))
            state = after
        states, xs, logs, afters = np.array(path).T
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
