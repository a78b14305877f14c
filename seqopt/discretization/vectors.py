"""The step of a vector observation, as the sum of the steps of its independent factors.

Each factor is integrated as a law of one number is. If at most one of them is continuous, and the
atoms of the others are few enough, all combinations are listed. Otherwise see `convolved`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array, Pair
from seqopt.base.errors import InputError
from seqopt.discretization.convolved import Addends, Convolved, paired, total, variance, weights
from seqopt.discretization.narrow import peak_width
from seqopt.discretization.quadrature import quadrature
from seqopt.discretization.step import Step, common_unit, flat_nodes
from seqopt.models.factors import Factor, factors_of
from seqopt.models.laws import Law
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.models.vectors import Vector
from seqopt.runtime.procedure import Clock


def are_unlisted(laws: Iterable[Law]) -> bool:
    """Whether these are laws of vectors that `quadrature` has no nodes for."""
    return any(isinstance(law, Vector) and not law.discrete for law in laws)


def survey(laws: Sequence[Law]) -> tuple[Array, Array]:
    """Points and log-weights by which to compare laws: a rough quadrature, where there is one."""
    if not are_unlisted(laws):
        return quadrature(laws, tuning.ROUGH_PANELS)[:2]
    x = np.concatenate([law.landmarks() for law in laws])
    with np.errstate(all="ignore"):
        logs = np.max([law.logpdf(x) for law in laws], axis=0)
    return x[np.isfinite(logs)], -logs[np.isfinite(logs)] - math.log(len(x))


@dataclass(frozen=True, eq=False)
class _Table:
    """A factor's finite outcomes, and the chances of ruling out nothing, H1, H0 and both."""

    step: Step
    chances: Array


class VectorSteps:
    """The steps of the LLR between the two `hypotheses`, and of a `clock`, under `driver`.

    The test goes on only between the LLRs `limits`.
    """

    def __init__(
        self,
        hypotheses: Sequence[Source],
        driver: Source,
        clock: Clock | None = None,
        limits: Pair = (-math.inf, math.inf),
    ) -> None:
        rivals = [*hypotheses, *([clock.third] if clock else [])]
        factors = factors_of(driver.law(None), [source.law(None) for source in rivals])
        if factors is None:
            raise _no_factors(hypotheses, driver, clock)
        self.factors, self.driver, self.kappa = factors, driver, clock.kappa if clock else None
        # Mass times e^(tilt·LLR) is that under the other hypothesis, if the driver is one.
        self.tilt = (driver is hypotheses[0]) - (driver is hypotheses[1])
        # Under a hypothesis, an LLR that has gone this far does not come back.
        reach = tuning.FACTOR_REACH + 2 * max(map(abs, limits)) if self.tilt else math.inf
        self.reach = min(reach, tuning.INFINITE_LLR - 1)
        self.limits = limits
        self._sums: dict[tuple[int, bool], Convolved] = {}
        self._tables: dict[tuple[Factor, int], _Table] = {}
        self._steps: dict[int, tuple[Step, float]] = {}

    @property
    def grainy(self) -> bool:
        """Whether the LLR has only atoms, but too many to list."""
        return not self._diffuse and self._atoms is None

    @cached_property
    def grain(self) -> float:
        """The relative error that this may cause. A finer grid can show the atoms to be lighter."""
        grain = 0.0
        for panels in tuning.GRAIN_PANELS if self.grainy else ():
            if (grain := self._sum(panels, clocked=False).grain(self.limits)) < tuning.GRAINY_FLOOR:
                break
        return grain

    def step(self, panels: int) -> tuple[Step, float]:
        """The step, and the chance of ruling out both hypotheses, which the step leaves out."""
        if self._listable:
            panels = panels if self._diffuse else tuning.ROUGH_PANELS
        else:  # a few sizes of grid serve for all
            panels = min(_power_of_two(max(panels, tuning.ROUGH_PANELS)), tuning.MAX_SUM_PANELS)
        if panels not in self._steps:
            self._steps[panels] = self._derived(panels)
        return self._steps[panels]

    def _derived(self, panels: int) -> tuple[Step, float]:
        tables = {factor: self._table(factor, tuning.ROUGH_PANELS) for factor in self.factors}
        if self._listable and (finite := self._atoms) is not None:
            for factor in self._diffuse:
                tables[factor] = self._table(factor, panels)
                finite = paired(finite, tables[factor].step).merged()
        else:
            finite = self._sum(panels, clocked=self.kappa is not None).step()
        chances = total([(t.chances, factor.count) for factor, t in tables.items()], _both)
        ends = -tuning.INFINITE_LLR, tuning.INFINITE_LLR
        step = Step.joined([Step.atoms(chances[1:3], ends), finite])
        step = replace(step, llr=step.llr.clip(*ends), clock=step.clock.clip(*ends))
        return step[step.mass != 0], float(chances[3])

    @cached_property
    def _diffuse(self) -> list[Factor]:
        """The factors whose LLR has more than atoms."""
        tables = (self._table(factor, tuning.ROUGH_PANELS).step for factor in self.factors)
        return [f for f, step in zip(self.factors, tables, strict=True) if not step.atomic.all()]

    @cached_property
    def _atoms(self) -> Step | None:
        """The sum of all the other factors, unless it has too many values."""

        def added(first: Step | None, second: Step | None) -> Step | None:
            return None if first is None or second is None else _exact_sum(first, second, self.tilt)

        others = [factor for factor in self.factors if factor not in self._diffuse]
        steps: list[tuple[Step | None, int]] = [(Step.atoms(1.0, 0.0), 1)]
        steps += [(self._table(f, tuning.ROUGH_PANELS).step, f.count) for f in others]
        return total(steps, added)

    @cached_property
    def _listable(self) -> bool:
        continuous = sum(factor.count for factor in self._diffuse)
        if continuous > 1 or self._atoms is None:
            return False
        return not continuous or len(self._atoms) <= tuning.MAX_SHIFTED_COPIES

    @cached_property
    def _peak(self) -> float:
        """The width of the LLR's narrow peaks, or inf. They are atoms that little else spreads."""
        whole = narrow = 0.0
        for factor in self.factors:
            sd = math.sqrt(variance(step := self._table(factor, tuning.ROUGH_PANELS).step))
            whole += factor.count * sd**2
            if factor in self._diffuse:
                narrow += factor.count * min(sd, peak_width(step, sd)) ** 2
        hidden = 0 < narrow < whole * tuning.PEAK_SCALES[1] ** 2
        return math.sqrt(narrow) if hidden else math.inf

    def _sum(self, panels: int, clocked: bool) -> Convolved:
        if (panels, clocked) not in self._sums:
            found = None
            if panels > tuning.ROUGH_PANELS and not clocked:
                found = self._sum(panels // 2, clocked).halved()
            if found is None:
                own = self._own_panels(panels)
                addends = [(self._table(f, own[f]).step, f.count) for f in self.factors]
                self._check_reach(addends)
                found = Convolved.of(addends, self.tilt, self.reach, panels, clocked, self._peak)
            self._sums[panels, clocked] = found
        return self._sums[panels, clocked]

    def _own_panels(self, panels: int) -> dict[Factor, int]:
        """Nodes must be as dense as the grid's, except where other factors smooth them out."""
        variances = {f: variance(self._table(f, tuning.ROUGH_PANELS).step) for f in self.factors}
        whole = sum(factor.count * variances[factor] for factor in self.factors)
        smooth = sum(factor.count * variances[factor] for factor in self._diffuse)
        whole = min(whole, self._peak**2)
        own = dict.fromkeys(self.factors, tuning.ROUGH_PANELS)
        for factor in self._diffuse:
            share = variances[factor] / max(math.sqrt(whole * smooth), tuning.TINY)
            wanted = tuning.FACTOR_PANELS * panels * min(share, 1)
            own[factor] = _power_of_two(max(wanted, tuning.ROUGH_PANELS))
        return own

    def _table(self, factor: Factor, panels: int) -> _Table:
        if (factor, panels) in self._tables:
            return self._tables[factor, panels]
        x, log_weights, atomic = quadrature(factor.covered, panels)
        spend(tuning.NODE_WORK * len(x) + 300 * tuning.CALL_OVERHEAD)
        mass = np.exp(log_weights + factor.driver.logpdf(x))
        x, atomic, mass = x[mass > 0], atomic[mass > 0], mass[mass > 0] / mass.sum()
        h0, h1, *third = factor.rivals
        llr, clock, zeros = h1.log_ratio(h0, x), np.zeros(len(x)), np.zeros(len(x))
        if self.kappa is not None:
            clock = Clock.tick_of(third[0].log_ratio(h0, x), llr, self.kappa)
        kinds = np.isfinite(llr), llr == -np.inf, llr == np.inf, np.isnan(llr)
        step = Step(mass, llr, clock, zeros, atomic)[kinds[0]]
        if not step.atomic.all():
            step.atomic[:] = flat_nodes(step.mass, step.llr, step.clock, step.state)
        table = _Table(step.merged(), np.array([mass[kind].sum() for kind in kinds]))
        self._tables[factor, panels] = table
        return table

    def _check_reach(self, addends: Addends) -> None:
        """Under a process that is no hypothesis, a sum may come back from past the grid's end."""
        if self.tilt:
            return
        far, drifts, spread = np.zeros(2), np.zeros(2), 0.0
        for step, count in addends:
            llr = step.llr.clip(-tuning.INFINITE_LLR, tuning.INFINITE_LLR)
            mean = step.mass @ llr
            far += [count * step.mass[~step.finite & (side * llr > 0)].sum() for side in (-1, 1)]
            drifts[int(mean > 0)] += count * abs(mean)
            spread += count * step.mass @ (llr - mean) ** 2
        reach = drifts.min() + tuning.GROUP_REACH[1] * math.sqrt(spread)
        if far.prod() > tuning.FAR_FACTORS or reach > tuning.INFINITE_LLR:
            raise InputError(
                f"Under {describe(self.driver)}, parts of one observation's LLR reach "
                f"±{tuning.INFINITE_LLR:g} and may cancel, which no grid follows. Use simulate."
            )


def _both(first: Array, second: Array) -> Array:
    """The chances of a `_Table` for two factors. The index has a bit for each one ruled out."""
    index = np.arange(4)
    return np.bincount((index[:, None] | index).ravel(), np.outer(first, second).ravel())


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(least))


def _exact_sum(first: Step, second: Step, tilt: int) -> Step | None:
    """The atoms of the sum, unless they are too many."""
    few = len(first) * len(second) <= tuning.MAX_LISTED[1]
    if (step := (paired if few else _lattice_sum)(first, second)) is None:
        return None
    step = step[weights(step, tilt) > tuning.FAINT_FACTOR].merged()
    return step if len(step) <= tuning.MAX_LISTED[0] else None


def _lattice_sum(first: Step, second: Step) -> Step | None:
    """Values with a common spacing need not be paired one by one."""
    offsets = [step.llr - step.llr.min() for step in (first, second)]
    unit = common_unit(np.concatenate(offsets))
    if unit is None or first.clock.any() or second.clock.any():
        return None
    if sum(own.max() for own in offsets) > unit * tuning.MAX_LISTED[0]:
        return None
    head, tail = (
        np.bincount(np.rint(own / unit).astype(int), step.mass)
        for own, step in zip(offsets, (first, second), strict=True)
    )
    spend(len(head) * len(tail) / tuning.DENSE_SPEEDUP)
    mass = np.convolve(head, tail)
    return Step.atoms(mass, first.llr.min() + second.llr.min() + unit * np.arange(len(mass)))


def _no_factors(hypotheses: Sequence[Source], driver: Source, clock: Clock | None) -> InputError:
    pair = [source.law(None) for source in hypotheses]
    if factors_of(pair[0], pair) is None:
        sources, remedy = hypotheses, "Take wald's test, and check it with simulate."
    elif clock and driver in hypotheses:
        sources = [*hypotheses, clock.third]
        remedy = "Design under a hypothesis or weights on both; simulate takes any process."
    else:
        sources, remedy = [*hypotheses, driver], "Use simulate."
    return InputError(
        "The law of a vector's LLR is found by splitting the vector into independent parts, and "
        f"no one split serves for {' and '.join(map(describe, sources))}. {remedy}"
    )
