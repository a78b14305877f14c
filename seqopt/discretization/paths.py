"""The likeliest runs of a test on discrete data with a continuous state, followed one by one.

Such runs soon scatter over so many LLRs that a grid may take them as continuous. Until then a
single run can hold much of an error, and only the rule itself can judge it.
"""

from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import spend
from seqopt.base.checks import Array
from seqopt.discretization.quadrature import quadrature
from seqopt.discretization.step import Step
from seqopt.discretization.walk import Walk
from seqopt.models.pairs import numbers_of
from seqopt.runtime.rule import TIE, Rule


@dataclass(frozen=True, eq=False)
class Paths:
    """The (run length, H1, H0) of the followed runs; and the `rest`, which go on at `look`."""

    figures: Array
    rest: Step
    look: Array


def followed(walk: Walk, rule: Rule, stages: int) -> Paths:
    """`stages` is the last look at which a grid can take the rest, or 0 for any."""
    places = [walk.start, *walk.states.typical.tolist()]
    x = np.unique(np.concatenate([quadrature([walk.driver.law(s)], 1)[0] for s in places]))
    runs = Step(np.ones(1), np.zeros(1), np.zeros(1), np.array([walk.start]), np.ones(1, bool))
    figures, rests, last = np.array([1.0, 0, 0]), [], min(stages or np.inf, tuning.PATH_LOOKS)
    for look in range(1, int(last) + 1):
        runs = _after(walk, runs, x)
        lower, upper = rule.at(look, runs.state, runs.clock)
        h1 = runs.llr >= upper - TIE
        h0 = ~h1 & (runs.llr <= lower + TIE)
        figures[1:] += runs.mass[h1].sum(), runs.mass[h0] @ np.exp(walk.decay * runs.llr[h0])
        runs = _merged(runs[~(h1 | h0)])
        weights = runs.mass * np.exp(walk.decay * runs.llr.clip(0))  # under either hypothesis
        heavy = np.argsort(-weights)[: (look < last) * (tuning.PATH_OUTCOMES // len(x) + 1)]
        kept = np.isin(np.arange(len(runs)), heavy[weights[heavy] > tuning.LIGHT_PATH])
        rests.append(runs[~kept])
        if not len(runs := runs[kept]):
            break
        figures[0] += runs.mass @ walk.cost(runs.llr, runs.clock, look)
    looks = np.arange(1, len(rests) + 1).repeat(list(map(len, rests)))
    return Paths(figures, Step.joined(rests), looks)


def _after(walk: Walk, runs: Step, values: Array) -> Step:
    """The runs after one more observation, which is any of `values`."""
    (h0, h1), count = walk.model.sources, len(runs)
    runs, x = runs[np.arange(count).repeat(len(values))], np.tile(values, count)
    spend(tuning.NODE_WORK * len(x) + 300 * tuning.CALL_OVERHEAD)
    mass = runs.mass * np.exp(walk.driver.law(runs.state).logpdf(x))
    runs, x, mass = runs[mass > 0], x[mass > 0], mass[mass > 0]
    step = np.nan_to_num(h1.law(runs.state).log_ratio(h0.law(runs.state), x), nan=-np.inf)
    llr = (runs.llr + step).clip(-tuning.INFINITE_LLR, tuning.INFINITE_LLR)
    after = walk.carrier.advance(runs.state, x) if walk.carrier else runs.state
    return Step(mass, llr, runs.clock, after, runs.atomic)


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
