"""Which states a process visits while a test runs, found from its three members alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from seqopt.base.checks import MAX_STATES, Array, Pair
from seqopt.base.errors import InputError
from seqopt.kernel.quadrature import quadrature
from seqopt.processes.hypotheses import Hypotheses
from seqopt.processes.sources import Source

_SCORES = np.linspace(-3.6, 3.6, 13)
_EXPLOSION = 1e100
_FOCUS = 1.8


@dataclass(frozen=True, eq=False)
class StateAxis:
    """A finite list of states, or the quantiles of a continuous state."""

    values: Array
    continuous: bool = False
    cells: int = 0  # intervals needed for one step's spread to span an interval or more
    ignored: bool = False  # no law depends on the state

    def nodes(self, count: int) -> Array:
        """A smooth map of an even grid, which extrapolation needs; densest at the median."""
        if not self.continuous:
            return self.values
        quantile = PchipInterpolator(np.linspace(-1, 1, len(self.values)), self.values)
        return quantile(np.sinh(np.linspace(-_FOCUS, _FOCUS, count)) / np.sinh(_FOCUS))

    def typical(self) -> tuple[Array, Array]:
        """Some states, and weights that say roughly how common they are."""
        if not self.continuous:
            return self.values, np.full(len(self.values), 1 / len(self.values))
        weights = np.exp(-0.5 * _SCORES**2)
        return self.values[1:-1], weights / weights.sum()


NO_STATE = StateAxis(np.zeros(1), ignored=True)


def state_axis(
    model: Hypotheses, sources: Sequence[Source], carrier: Source | None, limits: Pair
) -> StateAxis:
    """`limits` are LLRs between which the test may still be running."""
    if carrier is None:
        return NO_STATE
    if carrier._state_count:
        return StateAxis(np.arange(carrier._state_count, dtype=float))
    found, closed = _closure(sources, carrier)
    if closed:
        return NO_STATE if _ignore(sources, carrier, found) else StateAxis(found)
    befores, afters = _pilot(model, sources, carrier, limits)
    if _ignore(sources, carrier, np.concatenate([found, afters[:: 1 + len(afters) // 4000]])):
        return NO_STATE
    if sources[0]._law(carrier.start).discrete:
        raise InputError(
            f"The observations are discrete and the state takes more than {MAX_STATES} values. "
            "That is not supported, since no grid gives such a test's errors exactly. "
            "Round or cap the state in advance(state, x)."
        )
    knots = np.quantile(afters, special.ndtr(_SCORES))
    knots = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    # The extension must not leave the states for which `given` is defined.
    knots = knots.clip(min(found[0], afters.min()), max(found[-1], afters.max()))
    knots = np.unique(knots)
    if len(knots) < 2:
        knots = found[[0, -1]]
    return StateAxis(knots, True, _cells(befores, afters, knots))


def _closure(sources: Sequence[Source], carrier: Source) -> tuple[Array, bool]:
    """The states found by following every observation, and whether those are all."""
    found = [carrier.start]
    for state in found:
        x = quadrature([source._law(state) for source in sources], 4)[0]
        after = carrier.advance(np.full(len(x), state), x)
        if not np.isfinite(after).all():
            raise InputError(f"advance gives NaN or infinity from state {state}. Keep it finite.")
        found.extend(np.setdiff1d(after, np.array(found)).tolist())
        if len(found) > MAX_STATES:
            break
    return np.sort(np.array(found, dtype=float)), len(found) <= MAX_STATES


def _ignore(sources: Sequence[Source], carrier: Source, states: Array) -> bool:
    states = np.resize(states, max(len(states), 256))
    for source in sources:
        law = source._law(carrier.start)
        x = law.sample(len(states), np.random.default_rng(0))
        if not np.allclose(source._law(states).logpdf(x), law.logpdf(x), rtol=1e-13, atol=0):
            return False
    return True


def _pilot(
    model: Hypotheses, sources: Sequence[Source], carrier: Source, limits: Pair
) -> tuple[Array, Array]:
    """State transitions seen in seeded runs under each process. They place nodes, no more."""
    h0, h1 = model._sources
    befores, afters = [], []
    for source in sources:
        rng = np.random.default_rng(0)
        state: Any = np.full(3000, carrier.start, dtype=float)
        llr, budget = np.zeros(len(state)), 400_000
        for _ in range(600):
            x = source._law(state).sample(len(state), rng)
            with np.errstate(all="ignore"):
                llr = llr + h1._law(state).log_ratio(h0._law(state), x)
                after = carrier.advance(state, x)
            tame = np.abs(after) < _EXPLOSION
            befores.append(state[tame])
            afters.append(after[tame])
            running = np.flatnonzero(tame & (llr > limits[0]) & (llr < limits[1]))
            budget -= len(state)
            if len(running) < 5 or budget < 0:
                break
            state, llr = after[running], llr[running]
    if not sum(map(len, afters)):
        raise InputError(f"The state exceeds {_EXPLOSION:g} at once. Rescale the data.")
    return np.concatenate(befores), np.concatenate(afters)


def _cells(befores: Array, afters: Array, knots: Array) -> int:
    position = np.linspace(0, 1, len(knots))
    moves = np.interp(afters, knots, position) - np.interp(befores, knots, position)
    return math.ceil(1 / max(float(np.std(moves)), 1e-3))
