"""The random walk of (LLR, state, clock), one step at a time, derived from the processes.

With s the LLR and u the clock, the paper's likelihood ratios are z0 = 1/c and z1 = e^s/c, where
c = f/f0 is w0 + w1·e^s under a mixture and e^(κs + u) under a third process.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.deploy.procedure import Clock
from seqopt.kernel.quadrature import quadrature
from seqopt.kernel.states import state_axis
from seqopt.processes.hypotheses import Hypotheses, Measure, carrier_of
from seqopt.processes.records import describe
from seqopt.processes.sources import Source

# Sums of increments that differ by less than this are the same point.
SAME = 5e-10


@dataclass(frozen=True, eq=False)
class Step:
    """One step from one state, as weighted outcomes. `atomic` ones have positive probability."""

    mass: Array
    llr: Array
    tick: Array
    state: Array
    atomic: Array

    def __getitem__(self, index: Any) -> "Step":
        return Step(*(values[index] for values in vars(self).values()))


class Walk:
    """The walk when the data follow `driver`. It serves to evaluate a test."""

    beyond = False  # a third process lies past one hypothesis, not between the two

    def __init__(
        self,
        model: Hypotheses,
        driver: Source,
        limits: Pair,
        clock: Clock | None = None,
        strict: bool = True,
    ) -> None:
        self.model, self.driver, self.clock, self.strict = model, driver, clock, strict
        third = [clock.third] if clock else []
        self.sources = list(dict.fromkeys([*model._sources, driver, *third]))
        self.carrier = carrier_of(self.sources)
        self.axis = state_axis(model, self.sources, self.carrier, limits)
        self.start = None if self.carrier is None else self.carrier.start
        self._steps: dict[tuple[Any, int], Step] = {}

    def step(self, state: Any) -> Step:
        few = not self.axis.continuous and len(self.axis.values) <= 4
        return self._step(self.start if self.axis.ignored else float(state), 32 if few else 8)

    def first_step(self) -> Step:
        return self._step(self.start, 32)

    def log_weight(self, llr: Any, clock: Any, n: Any) -> Any:
        """log c: a kernel's rows are the driver's, reweighted by c."""
        return np.zeros(np.shape(llr))

    @cached_property
    def tilt(self) -> float:
        """The τ for which e^(τ·LLR) is a martingale, or nearly. Splitting preserves its mean."""
        if self.driver in self.model._sources:
            return 1.0 if self.driver is self.model._sources[0] else -1.0
        step = self._pooled
        llr = step.llr.clip(-20, 20)
        mean = step.mass @ llr
        return float(np.clip(-2 * mean / max(step.mass @ (llr - mean) ** 2, 1e-300), -2, 2))

    @cached_property
    def scale(self) -> float:
        """The size of a typical LLR increment: the shift, for Gaussian data."""
        step = self._pooled
        finite = np.isfinite(step.llr)
        # Rare large increments must not hide the usual small ones.
        spread = step.mass[finite] @ np.minimum(np.abs(step.llr[finite]), 2)
        return max(1.25 * float(spread / max(step.mass[finite].sum(), 1e-300)), 1e-12)

    @cached_property
    def atoms(self) -> str:
        """Whether "none", "some" or "all" of the steps have positive probability."""
        if self.axis.continuous:
            return "none"
        step = self._pooled
        atomic = step.atomic[np.isfinite(step.llr)]
        light = step.mass[np.isfinite(step.llr)][~atomic].sum() < 1e-12
        return "all" if light else "some" if atomic.any() else "none"

    @cached_property
    def main_atom(self) -> float:
        """The size of the likeliest LLR step with positive probability, or 0."""
        step = self._pooled[self._pooled.atomic & np.isfinite(self._pooled.llr)]
        sizes, index = np.unique(np.abs(step.llr).round(10), return_inverse=True)
        return float(sizes[np.bincount(index, step.mass).argmax()]) if len(sizes) else 0.0

    @cached_property
    def discrete(self) -> bool:
        """Whether the data are discrete, or at least the LLR is, as for uniform data."""
        laws = [source._law(self.start) for source in self.model._sources]
        parts = getattr(laws[0], "emissions", laws)
        return any(part.discrete for part in parts) or self.atoms == "all"

    @cached_property
    def tick_size(self) -> float:
        step = self._pooled
        return math.sqrt(step.mass @ step.tick.clip(-2, 2) ** 2)

    @cached_property
    def _pooled(self) -> Step:
        states, weights = self.axis.typical()
        steps = [self.step(state) for state in states]
        pooled = Step(*map(np.concatenate, zip(*(vars(s).values() for s in steps), strict=True)))
        pooled.mass[:] *= np.repeat(weights, [len(step.mass) for step in steps])
        return pooled

    def _step(self, state: Any, panels: int) -> Step:
        if (state, panels) not in self._steps:
            self._steps[state, panels] = self._derive(state, panels)
        return self._steps[state, panels]

    def _derive(self, state: Any, panels: int) -> Step:
        h0, h1 = self.model._sources
        laws = {source: source._law(state) for source in self.sources}
        x, log_weights, discrete = quadrature(list(laws.values()), panels)
        self._inspect(laws, x, log_weights)
        mass = np.exp(log_weights + laws[self.driver].logpdf(x))
        llr = laws[h1].log_ratio(laws[h0], x)
        if not self.strict:
            llr = np.where(np.isnan(llr), -np.inf, llr)
        if mass[np.isnan(llr)].sum() > 1e-9:
            raise InputError(
                f"{describe(self.driver)} gives observations that are impossible under both "
                "hypotheses, on which the test raises. Choose a process with their support."
            )
        keep = (mass > 0) & ~np.isnan(llr)
        x, mass, llr = x[keep], mass[keep] / mass[keep].sum(), llr[keep]
        tick = self.clock.tick(h0, state, x, llr) if self.clock else np.zeros(len(x))
        after = np.zeros(len(x))
        if self.carrier is not None and not self.axis.ignored:
            after = np.array(self.carrier.advance(np.full(len(x), state), x), dtype=float)
        atomic = discrete[keep]
        if not self.axis.continuous and not atomic.all():
            atomic = atomic | _flat(mass, llr, tick, after)
        return Step(mass, llr, tick, after, atomic)

    def _inspect(self, laws: dict[Source, Any], x: Array, log_weights: Array) -> None:
        """A place for further checks of one state's laws."""


class DesignWalk(Walk):
    """The walk under P0, with the weights c that turn it into the walk under the paper's P."""

    def __init__(self, model: Hypotheses, measure: Measure, limits: Pair) -> None:
        self.measure = measure
        # Set if the clock is `pace`·n, as in an exponential family. It then needs no axis.
        self.pace: float | None = None
        self.kappa = 0.0
        clock = None if measure.third is None else Clock(measure.third, 0.0)
        super().__init__(model, model._sources[0], limits, clock)
        if measure.third is not None:
            self._fit_clock(measure.third)

    def log_weight(self, llr: Any, clock: Any, n: Any) -> Any:
        if self.measure.third is not None:
            return self.kappa * llr + (clock if self.pace is None else self.pace * n)
        w0, w1 = self.measure.weights
        return np.log(w0 + w1 * np.exp(llr))

    @cached_property
    def clock_floor(self) -> float:
        """A clock value below which P goes with probability under e^−6, by Ville's inequality."""
        step = self._pooled[np.isfinite(self._pooled.llr)]
        log_mass = np.log(step.mass.clip(1e-300)) + self.kappa * step.llr + step.tick
        for power in (32, 16, 8, 4, 2):
            if np.exp((log_mass - power * step.tick).clip(max=50)).sum() <= 1:
                return -6 / power
        return -6.0

    def _fit_clock(self, third: Source) -> None:
        """Choose κ so that the clock varies as little as it can."""
        step = self._pooled
        step = step[np.isfinite(step.llr) & (np.abs(step.tick) < 1e5)]
        kappa, steady = 0.5, False
        if len(step.mass):
            weights = np.exp((np.log(step.mass.clip(1e-300)) + step.tick).clip(-700, 0))
            llr = step.llr - np.average(step.llr, weights=weights)
            if (variance := weights @ llr**2) > 1e-20:
                kappa = float(weights @ (llr * step.tick) / variance)
            ticks = (step.tick - kappa * step.llr)[weights > 1e-14]
            steady = len(ticks) > 0 and np.ptp(ticks) < 1e-8 and abs(kappa) < 10
        self.beyond = abs(kappa - 0.5) > 0.5 + 1e-6
        # Only for κ in [0, 1] is the region at a fixed clock sure to be an interval.
        self.kappa = kappa if steady else min(max(kappa, 0.0), 1.0)
        self.pace = float(ticks.mean()) if steady else None
        self.clock = None if steady else Clock(third, self.kappa)
        self._steps.clear()
        del self._pooled

    def _inspect(self, laws: dict[Source, Any], x: Array, log_weights: Array) -> None:
        if (third := self.measure.third) is None:
            return
        excluded = laws[third].excludes(x)
        for name, source in zip(("H0", "H1"), self.model._sources, strict=True):
            mass = np.exp(log_weights + laws[source].logpdf(x)) * excluded
            if mass.sum() > 1e-13:
                raise InputError(
                    f"under={describe(third)} does not dominate the hypotheses: it cannot give "
                    f"{x[mass.argmax()]}, which {name} can. After such an observation sampling "
                    "would be free, so no optimum exists. Choose a process with a wider support."
                )


def _flat(mass: Array, llr: Array, tick: Array, state: Array) -> Array:
    """Nodes on a stretch of x that gives one and the same step: an atom of the LLR."""
    with np.errstate(invalid="ignore"):
        same = (np.abs(np.diff(llr)) < 1e-12) & (np.abs(np.diff(tick)) < 1e-12)
    group = np.concatenate([[0], np.cumsum(~(same & (np.diff(state) == 0)))])
    return ((np.bincount(group) >= 8) & (np.bincount(group, mass) > 1e-13))[group]
