"""Copies and pickles of a process that keep its SciPy distributions what they were.

SciPy's new-style distributions have two faults here. `Normal.__new__`, called without arguments as
pickle and deepcopy call it, makes a `StandardNormal`, which ignores its mu and sigma. And a
parameter such as `mu` becomes an attribute only once this Python process has constructed a
distribution of that class. A `Keeper` travels with a process, and mends both on arrival.
"""

import io
import pickle
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from seqopt.models.sources import Source

# By name, as scipy.stats does not export them.
_NEW_STYLE_BASES = ("ContinuousDistribution", "DiscreteDistribution")


def keep_intact(source: Source) -> None:
    """Make every later copy or pickle of `source` hold the distributions that it holds."""
    vars(source).setdefault("_keeper", Keeper(source))


class Keeper:
    """Lists the distributions inside its owner, each with its class and its parameters.

    A copy preserves identity, so the list that arrives holds the very objects that are inside the
    copied owner, however deep, and inside anything that was copied along with it.
    """

    def __init__(self, owner: Source) -> None:
        self.owner = owner

    def __getstate__(self) -> tuple[Source, list[Any]]:
        found = _distributions_in(self.owner)
        return self.owner, [(dist, type(dist), _parameters(dist)) for dist in found]

    def __setstate__(self, state: tuple[Source, list[Any]]) -> None:
        self.owner, found = state
        for dist, kind, parameters in found:
            dist.__class__ = kind
            vars(dist).update(parameters)
            dist.reset_cache()  # it holds methods, which were looked up in the wrong class


def _distributions_in(owner: Source) -> list[Any]:
    """The new-style distributions that a pickler meets inside `owner`."""
    found: dict[int, Any] = {}

    def search(pickler: Any, passed_over: tuple[type, ...]) -> None:
        class Searcher(pickler):
            def persistent_id(self, value: Any) -> int | None:
                if any(kind.__name__ in _NEW_STYLE_BASES for kind in type(value).__mro__):
                    found[id(value)] = value
                return 0 if isinstance(value, passed_over) else None

        Searcher(io.BytesIO()).dump(owner)

    search(pickle.Pickler, (Keeper, type, FunctionType, ModuleType))
    # cloudpickle also sends the classes and functions of a script, and whatever they refer to.
    # Where it cannot, neither can it make a wrong copy.
    with suppress(Exception):
        search(cloudpickle.Pickler, (Keeper,))
    return list(found.values())


def _parameters(dist: Any) -> dict[str, Any]:
    """The values of the properties of the distribution's own class."""
    values = {}
    for kind in type(dist).__mro__:
        if kind.__name__ in _NEW_STYLE_BASES:
            break
        for name, member in list(vars(kind).items()):
            if isinstance(member, property):
                with suppress(KeyError):  # it belongs to another parameterisation
                    values[name] = getattr(dist, name)
    return values
