"""The random walk of a test's statistic (LLR, state, clock), one step at a time.

A design follows the walk under P0. With s the LLR and u the clock, deciding H1 then adds 1 to α,
deciding H0 adds e^s to β, and an observation costs c = f/f0: that is w0 + w1·e^s under a mixture,
and e^(κs + u) under a third process; see `terms` for several. The paper's likelihood ratios are
z0 = 1/c and z1 = e^s/c.

A step leads from one look to the next. It costs c for each of its observations.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import brentq

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.discretization.axes import Layers
from seqopt.discretization.groups import Groups
from seqopt.discretization.narrow import Peaks
from seqopt.discretization.quadrature import quadrature
from seqopt.discretization.states import state_range
from seqopt.discretization.step import Step, common_unit, flat_nodes
from seqopt.discretization.terms import Term, term_of
from seqopt.discretization.vectors import VectorSteps, are_unlisted, survey
from seqopt.models.hypotheses import Hypotheses, Measure, carrier_of
from seqopt.models.observations import Observations
from seqopt.models.pairs import is_pair
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.runtime.looks import EVERY_OBSERVATION, Schedule
from seqopt.runtime.procedure import Clock

AnyWalk = TypeVar("AnyWalk", bound="Walk")


class Walk:
    """The walk when the data follow `driver`. It serves to evaluate a test.

    The test goes on only between the LLRs `limits`. Unless `strict`, an observation that neither
    hypothesis allows ends the run.
    """

    # How fast the loss of deciding H0 falls with the LLR: it is e^(decay·s).
    decay = 0.0
    # A decision that is allowed only at the last stage or at an end of the LLR's range.
    postponed: int | None = None

    def __init__(
        self,
        model: Hypotheses,
        driver: Source,
        limits: Pair,
        clock: Clock | None = None,
        strict: bool = True,
        looks: Schedule = EVERY_OBSERVATION,
        others: Sequence[Source] = (),
    ) -> None:
        self.model, self.driver, self.clock, self.strict = model, driver, clock, strict
        self.limits, self.looks = limits, looks
        third = [clock.third] if clock else []
        self.sources = list(dict.fromkeys([*model.sources, driver, *third, *others]))
        self.carrier = carrier_of(self.sources)
        self.states = state_range(model, self.sources, self.carrier, limits)
        self.start = None if self.carrier is None else self.carrier.start
        self._steps: dict[tuple[Any, int], Step] = {}
        self._ruled_out: set[float] = set()  # the infinite LLRs that an observation can have
        self._vectors: dict[Clock | None, VectorSteps] = {}

    def with_looks(self: "AnyWalk", looks: Schedule) -> "AnyWalk":
        """The same observations, in other groups."""
        walk = copy.copy(self)
        walk.looks = looks
        for name in "scale", "spread", "atoms", "discrete", "large_groups", "only_step", "peaks":
            vars(walk).pop(name, None)
        return walk

    def step(
        self,
        state: Any,
        panels: int = tuning.ROUGH_PANELS,
        look: int | None = None,
        layers: Layers | None = None,
        cell: float = 0.0,
    ) -> Step:
        """The step from `state` that ends at `look`, or else the usual one.

        Within a group, the state and the clock are followed on `layers`. `cell` is the spacing of
        the even grid on which the step will land, if it is known.
        """
        size = self.looks.usual if look is None else int(self.looks.size(look))
        if size == 1:
            return self.observation(state, panels)
        usual, peak = self.looks.usual, self.peaks.single
        step = self._groups.step(state, size, usual, panels, layers, cell, peak)
        if self.strict and len(self._ruled_out) > 1:
            raise InputError(
                f"Within one group, {describe(self.driver)} can rule out both hypotheses, on which "
                "the test raises. Choose a process with the support of one of them."
            )
        return step

    @cached_property
    def _groups(self) -> Groups:
        def blurred(step: Step) -> Step:
            """Atoms that lead to ever new states cannot be paired."""
            return replace(step, atomic=~step.finite) if self.states.scattered else step

        def observation(state: Any, panels: int) -> Step:
            return blurred(self.observation(state, panels))

        typical, clocked = blurred(self.typical), bool(self.clock)
        return Groups(observation, typical, self.states, self.limits, clocked, self.count_unit)

    def observation(self, state: Any, panels: int = tuning.ROUGH_PANELS) -> Step:
        """One observation from `state`, by a quadrature with `panels` panels between quantiles."""
        key = self.start if self.states.ignored else np.asarray(state + 0.0).item(), panels
        if key not in self._steps:
            self._steps[key] = self._derive(*key)
        return self._steps[key]

    def log_cost(self, llr: Any, clock: Any, look: Any) -> Any:
        """log c, where c is the cost of an observation."""
        return np.zeros(np.shape(llr))

    def cost(self, llr: Any, clock: Any, look: Any) -> Any:
        """The cost of going on to the next look. Look 0 is any, where time plays no part."""
        cost = np.exp(self.log_cost(llr, clock, look))
        return cost * self.looks.size(np.maximum(look, 1) + 1) if self.looks.grouped else cost

    @property
    def first_cost(self) -> float:
        return float(self.looks.size(1))

    @cached_property
    def typical(self) -> Step:
        """One observation from all states, weighted by roughly how common each state is."""
        return self._pooled([self.observation(state) for state in self.states.typical])

    def _pooled(self, steps: list[Step]) -> Step:
        pooled = Step.joined(steps)
        pooled.mass[:] *= np.repeat(self.states.weights, list(map(len, steps)))
        return pooled

    @cached_property
    def scale(self) -> float:
        """The size of a usual LLR increment: the shift, for Gaussian data."""
        step = self.typical
        if not step.finite.all() and np.abs(step.llr[step.finite]).max(initial=0) < tuning.FLAT_LLR:
            return 1.0  # the LLR stays at 0 until it decides, so any size will do
        return self._of_group(step_size(step), tuning.LARGE_STEP / tuning.MEAN_OVER_SD)

    @cached_property
    def spread(self) -> float:
        """The root mean square of an increment. Unlike `scale`, it counts rare large ones."""
        step = self.typical[self.typical.finite]
        sizes = np.minimum(np.abs(step.llr), tuning.LARGE_STEP)
        spread = self._of_group(math.sqrt(step.mass @ sizes**2), tuning.LARGE_STEP)
        return max(spread, self.scale * tuning.MEAN_OVER_SD)

    def _of_group(self, size: float, most: float) -> float:
        """The size of a usual group's increment, from that of one observation's."""
        return min(size * math.sqrt(self.looks.usual), max(most, size))

    @cached_property
    def atoms(self) -> Step:
        """The finite increments that have positive probability."""
        step = self.typical[self.typical.atomic & self.typical.finite & (not self.states.scattered)]
        if self.looks.usual > 1 and len(step):
            step = self._pooled([self.step(state) for state in self.states.typical])
        return step[step.atomic & step.finite]

    @cached_property
    def peaks(self) -> Peaks:
        """Those of the LLR's law. No grid with a continuous state or a clock could follow them."""
        if self.states.continuous or self.clock:
            return Peaks()
        return Peaks.of(self.typical, step_size(self.typical), self.limits, self.looks)

    @cached_property
    def discrete(self) -> bool:
        """Whether all increments are atoms."""
        diffuse = self.typical.finite & (self.states.scattered | ~self.typical.atomic)
        if self.typical.mass[diffuse].sum() >= tuning.NEGLIGIBLE_MASS:
            return False
        return not self.looks.grouped or self._groups.listable(self.looks.sizes)

    @cached_property
    def count_unit(self) -> float | None:
        """The spacing of the LLR's values, if the data are i.i.d. counts."""
        single = self.typical[self.typical.finite]
        counts = self.states.ignored and not self.clock and single.atomic.any()
        return common_unit(single.llr) if counts else None

    @cached_property
    def only_step(self) -> float | None:
        """The LLR's one finite increment, if it has but one while a clock varies continuously."""
        step = self.typical[self.typical.finite]
        varying = self.clock and not self.looks.grouped and not self.discrete
        return float(step.llr.mean()) if varying and np.ptp(step.llr) <= tuning.SAME_LLR else None

    @cached_property
    def large_groups(self) -> bool:
        """Whether the steps are groups of discrete data with many atoms, other than counts."""
        if self.clock or not self.looks.grouped:
            return False
        if not self.discrete:
            return self.grainy
        many = len(self.atoms) > tuning.LARGE_GROUP * len(self.states.typical)
        return many and self.count_unit is None

    @property
    def grainy(self) -> bool:
        """Whether a group or a vector has too many atoms, which are taken as diffuse."""
        if not self.discrete and any(steps.grainy for steps in self._vectors.values()):
            return True
        return (
            self.looks.grouped and not self.discrete and self.with_looks(EVERY_OBSERVATION).discrete
        )

    @property
    def grain(self) -> float:
        """The relative error that a `grainy` walk's figures have on every grid."""
        steps = self._vectors.get(self.clock) if self.looks.size(1) == 1 else None
        return max(tuning.GRAINY_FLOOR, steps.grain if steps else 0)

    @cached_property
    def symmetric(self) -> bool:
        """Whether the sign of a continuous state does not matter, as in an autoregression."""

        def transform(state: Any) -> Array:
            """The step's characteristic function, at a few frequencies."""
            step = self.observation(state)
            parts = [step.llr / self.scale, step.clock, *self.states.sizes(step.state)]
            return np.exp(1j * (np.eye(len(parts)) + tuning.FOLD) @ parts) @ step.mass

        if not self.states.two_sided:
            return False
        try:
            differences = [
                transform(state) - transform(-state) for state in self.states.typical[::2]
            ]
        except InputError:  # a mirrored state is outside the process's domain
            return False
        return bool(np.abs(differences).max() < tuning.SYMMETRY)

    @cached_property
    def tilt(self) -> float:
        """The τ for which e^(τ·LLR) is a martingale, up to a factor for the state.

        Away from the thresholds, every figure is a combination of 1, s and e^(τs).
        """
        if self.driver in self.model.sources:
            return 1.0 if self.driver is self.model.sources[0] else -1.0
        least, most = self.least_tilt, max(tuning.MAX_STEP_TILT / self.spread, 1)
        for sign in 1, -1:
            if self.growth(sign * least) < 0:
                if self.growth(sign * most) < 0:
                    return sign * most
                return brentq(self.growth, sign * least, sign * most, rtol=tuning.TILT_TOLERANCE)
        return least

    @property
    def least_tilt(self) -> float:
        """The tilt of a walk whose drift is too small to tell."""
        return tuning.LEAST_TILT / min(self.spread, 1) ** (2 / 3)

    def growth(self, exponent: float) -> float:
        """The rate at which the mean of e^(exponent·LLR) grows per observation, in the long run."""
        axis = self.states.rough_axis()
        reach = max(self.limits[1] - self.limits[0], 1)
        matrix = np.zeros((len(axis), len(axis)))
        for row, step in zip(matrix, map(self.observation, axis.nodes), strict=True):
            logs = (exponent * step.llr.clip(-reach, reach)).clip(max=tuning.MAX_EXPONENT)
            nodes, shares = axis.share(step.state)
            np.add.at(row, nodes, shares * (step.mass * np.exp(logs))[:, None])
        return math.log(max(np.abs(np.linalg.eigvals(matrix)).max(), np.finfo(float).tiny))

    def longest(self, limits: Pair) -> float:
        """The steps after which the walk has all but surely left the LLRs between `limits`.

        Tilted to lose its drift, it leaves as a Brownian motion does; and the tilt itself makes
        staying rarer by Chernoff's rate.
        """
        half, step = self.tilt / 2, self.typical[self.typical.finite]
        sizes = np.abs(step.llr).clip(max=limits[1] - limits[0])
        weights = step.mass * np.exp((half * step.llr).clip(max=0)) * sizes**2
        overshoots = tuning.OVERSHOOTS * (weights @ sizes) / max(weights.sum(), tuning.TINY)
        overshoots += tuning.OVERSHOOTS * math.sqrt(weights.sum() * (self.looks.usual - 1))
        rate = weights.sum() * (math.pi / (limits[1] - limits[0] + overshoots)) ** 2 / 2
        rate -= min(self.growth(half), 0)
        depth = max(-half * limits[0], -half * limits[1]) - math.log(tuning.NEGLIGIBLE_SURVIVAL)
        return depth / max(rate * self.looks.usual, tuning.TINY) + tuning.SPARE_STAGES

    def _derive(self, state: Any, panels: int) -> Step:
        h0, h1 = self.model.sources
        laws = {source: source.law(state) for source in self.sources}
        if are_unlisted(laws.values()):
            return self._of_vector(laws, panels)
        x, log_weights, discrete = quadrature(list(laws.values()), panels)
        spend(tuning.NODE_WORK * len(x) + 300 * tuning.CALL_OVERHEAD)
        self._inspect(laws, x, log_weights)
        mass = np.exp(log_weights + laws[self.driver].logpdf(x))
        llr = laws[h1].log_ratio(laws[h0], x)
        if not self.strict:
            llr = np.where(np.isnan(llr), -np.inf, llr)
        if mass[np.isnan(llr)].sum() > tuning.NEGLIGIBLE_SURVIVAL:
            raise self._impossible()
        keep = (mass > 0) & ~np.isnan(llr)
        x, mass, llr = x[keep], mass[keep] / mass[keep].sum(), llr[keep]
        self._ruled_out.update(llr[np.isinf(llr) & (mass > tuning.NEGLIGIBLE_SURVIVAL)])
        clock = self.clock.tick(h0, state, x, llr) if self.clock else np.zeros(len(x))
        after = np.zeros(len(x))
        if self.carrier is not None and not self.states.ignored:
            after = self.carrier.advance(np.full(len(x), state), x) + 0.0
        llr, clock = np.clip([llr, clock], -tuning.INFINITE_LLR, tuning.INFINITE_LLR)
        atomic = discrete[keep]
        if not self.states.continuous and not atomic.all():
            atomic = atomic | flat_nodes(mass, llr, clock, after)
        return Step(mass, llr, clock, after, atomic).merged()

    def _of_vector(self, laws: dict[Source, Any], panels: int) -> Step:
        if self.clock not in self._vectors:
            if len(laws) > 2:
                self._inspect(laws, *survey(list(laws.values())))
            self._vectors[self.clock] = VectorSteps(
                self.model.sources, self.driver, self.clock, self.limits
            )
        step, impossible = self._vectors[self.clock].step(panels)
        if impossible > tuning.NEGLIGIBLE_SURVIVAL:
            if self.strict:
                raise self._impossible()
            step = Step.joined([Step.atoms(impossible, -tuning.INFINITE_LLR), step]).merged()
        likely = ~step.finite & (step.mass > tuning.NEGLIGIBLE_SURVIVAL)
        self._ruled_out.update(step.llr[likely & step.atomic] * math.inf)
        return replace(step, mass=step.mass / step.mass.sum())

    def _impossible(self) -> InputError:
        return InputError(
            f"{describe(self.driver)} gives observations that are impossible under both "
            "hypotheses, on which the test raises. Choose a process with their support."
        )

    def _inspect(self, laws: dict[Source, Any], x: Array, log_weights: Array) -> None:
        """A place for further checks of one state's laws."""


class DesignWalk(Walk):
    """The walk under P0, with the cost that makes it count observations under `measure`.

    If `steady`, a multiple of n stands in for the clock. The cost then counts observations under a
    process that is only near `measure`, and that needs no axis of its own.
    """

    decay = 1.0

    def __init__(
        self, model: Hypotheses, measure: Measure, limits: Pair, steady: bool = False
    ) -> None:
        self.measure, self.steady = measure, steady
        # Set if the clock is `pace`·n, as in an exponential family. It then needs no axis.
        self.pace: float | None = None
        self.kappa = 0.0
        self.beyond = False  # a third process lies past one hypothesis, not between the two
        others = [source for _, source in measure.others]
        if others and any(is_pair(source.start) for source in (*model.sources, *others)):
            raise InputError(
                f"A design under {measure} needs a statistic beside the LLR and the state, and no "
                'grid holds that with a state of two numbers. Use under="h0", "h1" or weights.'
            )
        super().__init__(model, model.sources[0], limits, others=others)
        if others and self.states.scattered:
            raise InputError(
                f"A design under {measure} needs a statistic beside the LLR and the state, and no "
                "grid follows a continuous state that far if the LLR moves in all but discrete "
                'steps. Use under="h0", "h1" or weights.'
            )
        # The cost is the sum of these, each after its weight.
        self.terms = [(w, Term(float(side))) for side, w in enumerate(measure.weights) if w]
        self.rarest = 1.0  # the weight of the term that makes going on dear in the end
        if others:
            self._fit_terms()

    def log_cost(self, llr: Any, clock: Any, look: Any) -> Any:
        if self.measure.third is not None:
            n = self.looks.n(look)
            logs = (math.log(weight) + term.log_ratio(llr, clock, n) for weight, term in self.terms)
            cost = reduce(np.logaddexp, logs)
            return np.clip(cost, -tuning.MAX_LLR, 2 * tuning.MAX_LLR)  # free, and prohibitive
        w0, w1 = self.measure.weights
        return np.log(w0 + w1 * np.exp(llr))

    @cached_property
    def decisive(self) -> bool:
        """Whether an observation can rule a hypothesis out."""
        step = self.typical[self.typical.finite]
        masses = step.mass.sum(), step.weighted(step.llr).sum()
        return min(masses) < 1 - (
            tuning.NEGLIGIBLE_LEAK if self.discrete else tuning.QUADRATURE_MASS
        )

    def clock_floor(self) -> float:
        """A clock value below which P rarely goes, by Ville's inequality."""
        step = self.typical[self.typical.finite]
        logs = self.kappa * step.llr + step.clock
        for power in tuning.CLOCK_POWERS:
            if step.weighted(logs - power * step.clock, most=1).sum() <= 1:
                return -tuning.CLOCK_DEPTH / power
        return -tuning.CLOCK_DEPTH

    @property
    def concave(self) -> bool:
        """Whether the cost is concave in e^s, as it is for processes between the hypotheses."""
        return all(abs(term.kappa - 0.5) <= 0.5 + tuning.STEADY_CLOCK for _, term in self.terms)

    def term(self, source: Source) -> Term | None:
        """Another process's likelihood ratio in this walk's statistic, if that determines it."""
        return term_of(source, self.model, self._sampled_states, self.clock)

    @property
    def _sampled_states(self) -> Any:
        return [self.start] if self.states.ignored else self.states.typical.tolist()

    def _fit_terms(self) -> None:
        """The likeliest process outside the hypotheses' family, if there is one, sets the clock."""
        others = sorted(self.measure.others, key=lambda part: -part[0])
        found = [self.term(source) for _, source in others]
        if None in found:
            self.rarest, third = others[lead := found.index(None)]
            self.clock = Clock(third, 0.0)
            self._fit_clock(third)
            found = [
                term or self.term(source) for term, (_, source) in zip(found, others, strict=True)
            ]
            found[lead] = Term(self.kappa, 1.0)
        for term, (weight, source) in zip(found, others, strict=True):
            if term is None:
                raise InputError(
                    f"A test can follow one statistic beside n and the LLR, but {describe(third)} "
                    f"and {describe(source)} each need their own. Keep only one of them, or "
                    "list members of an exponential family through the hypotheses."
                )
            self.terms.append((weight, term))
        if self.steady:
            self._steady_the_clock()
        weight, fastest = max(self.terms[-len(others) :], key=lambda part: part[1].pace)
        if not self.clock or any(term.pace for _, term in self.terms):
            self.pace, self.rarest = fastest.pace, min(self.rarest, weight)
        self.kappa = self.kappa if self.clock else fastest.kappa
        kappas = np.array([term.kappa for _, term in self.terms])
        past = kappas.min() > 1 + tuning.STEADY_CLOCK or kappas.max() < -tuning.STEADY_CLOCK
        self.beyond = past or (self.beyond and len(self.terms) == 1)

    def _steady_the_clock(self) -> None:
        """It ticks as it would for the process whose density is in proportion to f0·e^(κs)."""
        tick = -self.growth(self.kappa)
        self.terms = [(w, Term(t.kappa, 0.0, t.pace + t.mu * tick)) for w, t in self.terms]
        self._set_clock(None)

    def _set_clock(self, clock: Clock | None) -> None:
        self.clock = clock
        self._steps.clear()
        vars(self).pop("typical", None)

    def _fit_clock(self, third: Source) -> None:
        """Choose κ so that the clock varies as little as it can."""
        step = self.typical
        step = step[step.finite & (np.abs(step.clock) < tuning.INFINITE_LLR)]
        kappa = 0.5
        if len(step):
            weights = step.weighted(step.clock, -tuning.MAX_EXPONENT, 0)
            llr = step.llr - np.average(step.llr, weights=weights)
            if (variance := weights @ llr**2) > tuning.SAME_LLR**2:
                kappa = float(weights @ (llr * step.clock) / variance)
        self.beyond = abs(kappa - 0.5) > 0.5 + tuning.STEADY_CLOCK
        # Only for κ in [0, 1] is the region at a fixed clock sure to be an interval.
        self.kappa = min(max(kappa, 0.0), 1.0)
        self._set_clock(Clock(third, self.kappa))

    def _inspect(self, laws: dict[Source, Any], x: Array, log_weights: Array) -> None:
        if any(self.measure.weights):
            return
        excluded = np.all([laws[source].excludes(x) for _, source in self.measure.others], axis=0)
        for name, source in zip(("H0", "H1"), self.model.sources, strict=True):
            mass = np.exp(log_weights + laws[source].logpdf(x)) * excluded
            if mass.sum() > tuning.NEGLIGIBLE_MASS:
                example = Observations([source]).shown(x[mass.argmax()])
                raise InputError(
                    f"under={self.measure} does not dominate the hypotheses: it cannot give "
                    f"{example}, which {name} can. After such an observation sampling "
                    "would be free, so no optimum exists. Choose a process with a wider support."
                )


def step_size(step: Step) -> float:
    """The mean size of a finite increment, scaled to be the sd of a Gaussian one."""
    mass, sizes = step.mass[step.finite], np.abs(step.llr[step.finite])
    mean = mass @ np.minimum(sizes, tuning.LARGE_STEP) / max(mass.sum(), tuning.TINY)
    return max(float(mean) / tuning.MEAN_OVER_SD, tuning.SAME_LLR)
