"""The runs of a test with a continuous state, followed one by one where a grid would smear them.

On discrete data, runs soon scatter over so many LLRs that a grid may take them as continuous. Until
then a single run can hold much of an error, and only the rule itself can judge it.

Runs are followed nearly to their end if they stay in lumps, or if no grid can take them within a
group. Where they become too many, an even sample stands for them: sorted runs are paired with
observations by a Fibonacci lattice, as in sequential quasi-Monte Carlo.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.discretization.quadrature import quadrature
from seqopt.discretization.step import Step
from seqopt.discretization.walk import Walk
from seqopt.models.pairs import numbers_of
from seqopt.runtime.rule import TIE, Rule

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Paths:
    """The (run length, H1, H0) of the followed runs; and the `rest`, which go on at `look`."""

    figures: Array
    rest: Step
    look: Array


def can_follow(walk: Walk) -> bool:
    return walk.states.scattered and not walk.clock and walk.looks.n(1) <= tuning.SAMPLED_STEPS


def is_sampled(walk: Walk) -> bool:
    """Whether the figures come from the runs, and hardly from a grid."""
    return can_follow(walk) and (walk.states.lumpy or walk.looks.grouped)


def followed(walk: Walk, rule: Rule, stages: int, fineness: float = 1.0) -> Paths:
    """`stages` is the last look at which a grid can take the rest, or 0 for any. A sample grows
    with the `fineness`."""
    follower, sampled = _Follower(walk, fineness), is_sampled(walk)
    most = int(walk.looks.taken(tuning.SAMPLED_STEPS)) if sampled else tuning.PATH_LOOKS
    runs, last = follower.start, min(stages or most, most)
    figures, rests = np.array([walk.first_cost, 0, 0]), []
    for look in range(1, last + 1):
        for _ in range(int(walk.looks.size(look))):
            runs = follower.after(runs) if sampled else follower.branched(runs)
        lower, upper = rule.at(look, runs.state, runs.clock)
        h1 = runs.llr >= upper - TIE
        h0 = ~h1 & (runs.llr <= lower + TIE)
        figures[1:] += runs.mass[h1].sum(), runs.mass[h0] @ np.exp(walk.decay * runs.llr[h0])
        runs = runs[~(h1 | h0)] if sampled else _merged(runs[~(h1 | h0)])
        kept = follower.worth_following(runs, sampled) & (look < last)
        rests.append(runs[~kept])
        if not len(runs := runs[kept]):
            break
        figures[0] += runs.mass @ walk.cost(runs.llr, runs.clock, look)
    looks = np.arange(1, len(rests) + 1).repeat(list(map(len, rests)))
    return Paths(figures, Step.joined(rests), looks)


def unstopped(walk: Walk) -> Iterator[Step]:
    """The runs after each of the first observations, if none ever stops."""
    follower = _Follower(walk, 1.0)
    runs = follower.start
    for _ in range(tuning.SAMPLED_STEPS):
        yield (runs := follower.after(runs))


class _Follower:
    """Takes runs one observation further. The same walk and fineness give the same samples."""

    def __init__(self, walk: Walk, fineness: float) -> None:
        self.walk, self.rng = walk, np.random.default_rng(round(1000 * fineness))
        self.x, self.log_weights, self.chances = _observations(walk)
        self.discrete = walk.driver.law(walk.start).discrete
        zero = np.zeros(1)
        self.start = Step(zero + 1, zero, zero, np.array([walk.start]), zero == 0)
        step = walk.typical[walk.typical.finite]
        length = np.ptp(walk.limits) / max(step.mass @ step.llr**2, tuning.SAME_LLR)  # by Wald
        self.size = fineness * np.clip(tuning.SAMPLED_DRAWS / max(length, 1), *tuning.SAMPLED_RUNS)

    def worth_following(self, runs: Step, sampled: bool) -> Array:
        if sampled:
            return np.full(len(runs), self._weights(runs).sum() > tuning.SAMPLED_REST)
        weights = runs.mass * np.exp(self.walk.decay * runs.llr.clip(0))  # under either hypothesis
        heavy = np.argsort(-weights)[: tuning.PATH_OUTCOMES // len(self.x) + 1]
        return np.isin(np.arange(len(runs)), heavy[weights[heavy] > tuning.LIGHT_PATH])

    def after(self, runs: Step) -> Step:
        """All outcomes if they are few, or else a sample that shrinks as runs end."""
        weights = self._weights(runs)
        count = math.ceil(self.size * math.sqrt(min(weights.sum() / 2, 1)))
        if self.discrete and len(runs) * len(self.x) <= 2 * count:
            return _merged(self.branched(runs))
        order, index, offsets = _along_a_curve(runs), np.arange(count), self.rng.random(2)
        parent = order[_picked(weights[order], (index + offsets[0]) / count)]
        node = _picked(self.chances, (index * _GOLDEN + offsets[1]) % 1)
        drawn = runs[parent]
        drawn.mass[:] /= weights[parent] * self.chances[node]
        drawn = self._moved(drawn, node)
        drawn.mass[:] *= runs.mass.sum() / drawn.mass.sum()
        return drawn

    def branched(self, runs: Step) -> Step:
        """Every run with every observation."""
        parent, node = np.divmod(np.arange(len(runs) * len(self.x)), len(self.x))
        return self._moved(runs[parent], node)

    def _moved(self, runs: Step, node: Array) -> Step:
        walk, (h0, h1), x = self.walk, self.walk.model.sources, self.x[node]
        spend(2 * tuning.NODE_WORK * len(x) + 300 * tuning.CALL_OVERHEAD)
        mass = runs.mass * np.exp(self.log_weights[node] + walk.driver.law(runs.state).logpdf(x))
        runs, x, mass = runs[mass > 0], x[mass > 0], mass[mass > 0]
        step = np.nan_to_num(h1.law(runs.state).log_ratio(h0.law(runs.state), x), nan=-np.inf)
        llr = (runs.llr + step).clip(-tuning.INFINITE_LLR, tuning.INFINITE_LLR)
        after = walk.carrier.advance(runs.state, x) if walk.carrier else runs.state
        return replace(runs, mass=mass, llr=llr, state=after)

    def _weights(self, runs: Step) -> Array:
        """A run counts by its mass, and by its share in the rarer decision."""
        (least, most), margin = self.walk.limits, tuning.MARGINS["state"]
        logs = self.walk.tilt * runs.llr.clip(least - margin, most + margin)
        return runs.mass * (1 + np.exp(logs.clip(max=tuning.MAX_EXPONENT)))


@lru_cache(maxsize=1)
def _observations(walk: Walk) -> tuple[Array, Array, Array]:
    """The nodes of a quadrature, their log-weights, and the chances with which to sample them."""
    places = [walk.start, *walk.states.typical.tolist()]
    laws = [source.law(state) for source in walk.sources for state in places]
    x, log_weights, _ = quadrature(laws, tuning.SAMPLED_PANELS)
    chances = np.exp(log_weights + np.max([law.logpdf(x) for law in laws], axis=0))
    return x, log_weights, chances / chances.sum()


def _picked(weights: Array, quantiles: Array) -> Array:
    totals = weights.cumsum()
    return np.searchsorted(totals, quantiles * totals[-1]).clip(max=len(totals) - 1)


def _along_a_curve(runs: Step) -> Array:
    """An order in which neighbours are alike: by bands of the state, then to and fro by LLR."""
    level = sum((n - n.min()) / (np.ptp(n) or 1) for n in numbers_of(runs.state))
    band = np.rint(level * tuning.SAMPLED_BANDS)
    return np.argsort(3 * tuning.INFINITE_LLR * band + runs.llr * (1 - band % 2 * 2))


def _merged(runs: Step) -> Step:
    """Runs that have come together are one, as happens once a filter has forgotten their pasts."""
    if not len(runs):
        return runs
    numbers = [n / (np.abs(n).max() or 1) for n in numbers_of(runs.state)]
    keys = np.rint(np.array([runs.llr, *numbers]) / tuning.SAME_PATH)
    order = np.lexsort(keys)
    new = np.append(True, np.diff(keys[:, order]).any(axis=0))
    distinct = runs[order[new]]
    distinct.mass[:] = np.bincount(new.cumsum() - 1, runs.mass[order])
    return distinct
