"""One state for several processes, each of which may keep a state of its own.

A number that two processes both keep, such as the last observation, is held once. It is recognised
by taking the same values along seeded runs.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.laws import ROUNDING, Law
from seqopt.models.pairs import MAX_NUMBERS, numbers_of, state_of, too_large
from seqopt.models.records import describe
from seqopt.models.sources import Source

# Long enough for states that start alike, as a count and its capped twin do, to part.
_RUNS, _STEPS = 64, 16

Reader = tuple[Source, tuple[int, ...]]  # a process, and the place of each number of its state


class Sharing(Source):
    """The process `own`, on a pair that it shares. The `keepers` advance that pair between them."""

    def __init__(self, own: Source, places: tuple[int, ...], keepers: Sequence[Reader]) -> None:
        self.own, self.places, self.keepers = own, places, keepers
        self.paired, self.freezes = own.paired, own.freezes
        self.start = self._gathered([source.start for source, _ in keepers])

    def law(self, state: Any) -> Law:
        return self.own.law(_part(state, self.places))

    def advance(self, state: Any, x: Any) -> Any:
        return self._gathered([each.advance(_part(state, at), x) for each, at in self.keepers])

    def check(self, state: Any) -> None:
        for each, at in self.keepers:
            each.check(_part(state, at))

    def trail(self, state: Any, xs: Array) -> Array:
        return self._gathered([each.trail(_part(state, at), xs) for each, at in self.keepers])

    def given_as(self) -> Any:
        return self.own.given_as()

    def literal(self) -> Source:
        twin = copy.copy(self)
        twin.own = self.own.literal()
        return twin

    def _gathered(self, states: Sequence[Any]) -> Any:
        numbers: list[Any] = [0.0] * MAX_NUMBERS
        for (_, places), state in zip(self.keepers, states, strict=True):
            for place, number in zip(places, numbers_of(state), strict=True):
                numbers[place] = number
        return state_of(numbers)


def _part(state: Any, places: tuple[int, ...]) -> Any:
    numbers = state.real, state.imag
    return state_of([numbers[place] for place in places])


def alone(source: Source) -> Source:
    """The process on its own state."""
    return source.own if isinstance(source, Sharing) else source


def on_one_state(sources: Sequence[Source]) -> tuple[Source, ...]:
    """The same processes, of which all that have a state have the same start and advance.

    The shared state lists their numbers in order of first appearance.
    """
    stateful = list(dict.fromkeys(alone(each) for each in sources if each.start is not None))
    if len(stateful) < 2:
        return tuple(sources)
    kept: list[Array] = []
    places: dict[Source, tuple[int, ...]] = {}
    keepers = []
    for source, paths in zip(stateful, _paths(stateful), strict=True):
        before = len(kept)
        places[source] = tuple(_place(path, kept) for path in numbers_of(paths))
        if len(kept) > before:
            keepers.append(source)
    if len(kept) > MAX_NUMBERS:
        raise too_large(
            f"{' and '.join(map(describe, stateful))} together keep",
            len(kept),
            "Give them the same start and advance, or smaller states.",
        )
    if len(set(places.values())) == 1:
        return tuple(sources)
    readers = [(source, places[source]) for source in keepers]
    shared = {source: Sharing(source, at, readers) for source, at in places.items()}
    return tuple(shared.get(alone(source), source) for source in sources)


def _place(path: Array, kept: list[Array]) -> int:
    """The index in `kept` of the number with this path, which is added if it is new."""
    for place, other in enumerate(kept):
        if np.allclose(path, other, rtol=ROUNDING, atol=0, equal_nan=True):
            return place
    kept.append(path)
    return len(kept) - 1


def _paths(sources: Sequence[Source]) -> list[Array]:
    """The states [step, run] of each process, along the same runs. Each draws some of them."""
    rng = np.random.default_rng(0)
    paths = [[source.starts(_RUNS * len(sources))] for source in sources]
    # A state may explode, or be undefined on another process's data. The runs then end there.
    with np.errstate(all="ignore"), suppress(ValueError):
        for _ in range(_STEPS):
            own = (np.split(path[-1], len(paths))[index] for index, path in enumerate(paths))
            laws = (source.law(state) for source, state in zip(sources, own, strict=True))
            x = np.concatenate([law.sample(_RUNS, rng) for law in laws])
            for source, path in zip(sources, paths, strict=True):
                path.append(source.advance(path[-1], x))
    return [np.array(path[: len(paths[-1])]) for path in paths]
