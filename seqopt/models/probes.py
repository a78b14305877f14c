"""Observations at which to compare processes, chosen so as not to miss a rare or narrow set."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.laws import Law, Switching
from seqopt.models.sources import MarkovSwitching, Source

# A real state is followed for this many observations, to this many new states after each.
_STEPS, _STATES_PER_STEP = 3, 7


def landmark_probes(
    sources: Sequence[Source], carrier: Source | None
) -> Iterator[tuple[Any, Array]]:
    """States, each with observations all over the laws that `sources` have there.

    A chain gives all its states. A real state gives its start, and states spread over those that
    the observations lead to, the extremes included.
    """

    def spread(state: Any) -> Array:
        return _spread([source.law(state) for source in sources])

    if carrier is None:
        yield None, spread(None)
    elif isinstance(carrier, MarkovSwitching):
        yield from _switching_probes(carrier, spread(carrier.start))
    elif carrier.state_count:
        for state in map(float, range(carrier.state_count)):
            yield state, spread(state)
    else:
        states, seen = carrier.starts(1), np.empty(0)
        for _ in range(_STEPS):
            reached, seen = [np.empty(0)], np.append(seen, states)
            for state in states.tolist():
                # A user's process may be undefined far beyond the states that its data reach.
                with suppress(InputError):
                    xs = spread(state)
                    reached.append(carrier.advance(np.full(len(xs), state), xs))
                    yield state, xs
            fresh = np.setdiff1d(np.concatenate(reached), seen)
            fresh = fresh[np.isfinite(fresh)]
            ranks = np.linspace(0, len(fresh) - 1, min(len(fresh), _STATES_PER_STEP))
            states = fresh[ranks.round().astype(int)]


def _switching_probes(chain: MarkovSwitching, pairs: Array) -> Iterator[tuple[Array, Array]]:
    """An emission does not depend on the last state, so not every combination is needed."""
    count, entered = len(chain.transitions), pairs[:, 1].astype(int)
    # Every emission in full, from the state that leads to it most often.
    origins = chain.transitions.argmax(axis=0)[entered].astype(float)
    yield origins, pairs
    # Every transition, with its likeliest emission.
    likeliest_first = np.argsort(-chain.law(origins).logpdf(pairs), kind="stable")
    chosen = likeliest_first[np.unique(entered[likeliest_first], return_index=True)[1]]
    yield np.arange(count, dtype=float).repeat(len(chosen)), np.tile(pairs[chosen], (count, 1))


def _spread(laws: Sequence[Any]) -> Array:
    """Every value of discrete laws; a point between each two landmarks of continuous ones."""
    if isinstance(laws[0], Switching):
        emitted = map(_spread, zip(*(law.emissions for law in laws), strict=True))
        return np.concatenate(
            [np.column_stack([ys, np.full(len(ys), state)]) for state, ys in enumerate(emitted)]
        )
    if laws[0].vector:
        return np.concatenate([law.landmarks() for law in laws])
    marks = np.unique(np.concatenate([_landmarks(law) for law in laws]))
    if laws[0].discrete:
        return marks
    # At a break point itself, two spellings of one density may differ.
    middles = marks[:-1] / 2 + marks[1:] / 2
    return middles[(marks[:-1] < middles) & (middles < marks[1:])]


def _landmarks(law: Law) -> Array:
    try:
        with np.errstate(all="ignore"):
            return law.landmarks()
    except (ValueError, ArithmeticError, RuntimeError):
        # Too many values to list, or SciPy finds no quantile. It is for design to say so.
        return np.empty(0)
