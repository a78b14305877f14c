"""A rule within the targets, where single runs make the errors jump and only a grid's are smooth.

The grid's optimum may put a threshold right on a likely run, and then no shift of it spends the
errors. So other rules are shifted too: its later looks alone, and constant thresholds. Each is
judged by its true figures; see `paths`.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import Evaluator
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError
from seqopt.designs.results import Calibrated, Optimum
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.discretization.paths import unstopped
from seqopt.runtime.rule import Rule, wald_thresholds

log = logging.getLogger(__name__)


def past_the_jumps(near: Optimum) -> tuple[Calibrated | None, float]:
    """The shortest test found from one `near` the optimum; and an estimate of that optimum."""
    search, shaped = _Search(near), near.test.rules[0][1]
    search.shift(shaped)
    if not search.done and shaped.lower.size > 1 and (constant := search.constant()):
        search.shift(constant)
    with suppress(AccuracyError), budget(tuning.JUMP_WORK):
        for looks in search.later_looks():
            search.shift(shaped, looks)
        for looks in search.later_looks():
            search.shift(search.best or shaped, looks)
    if search.span.stages and search.best is None:
        search.narrow_a_fixed_sample()
    if (best := search.best) is None:
        return None, search.optimum
    finer, _ = near.evaluator.refined([(1.0, best)])
    if finer is not near.evaluator:
        again = _Search(replace(near, evaluator=finer))
        again.shift(best)
        again.optimum = min(again.optimum, search.optimum)
        search, best = (again, again.best) if again.best else (search, best)
    test = Calibrated.of(search.evaluator, [(1.0, best)], near.test.multipliers)
    return test, min(search.optimum, search.length)


class _Search:
    """Remembers the `best` rule within the targets, and the least Lagrangian of all rules."""

    def __init__(self, near: Optimum) -> None:
        self.evaluator: Evaluator = near.evaluator
        self.targets, self.multipliers = near.targets, near.test.multipliers
        self.span = near.evaluator.resolution.span
        self.best: Rule | None = None
        self.length = self.optimum = math.inf

    @property
    def done(self) -> bool:
        return self.length < self.optimum * (1 + tuning.JUMP_EXCESS)

    def later_looks(self) -> Iterator[slice]:
        """Looks by which the runs may have split into light ones, until the search is done."""
        taken = self.span.walk.looks.taken
        for first in sorted(
            {int(taken(int(share * self.optimum))) for share in tuning.LATER_LOOKS}
        ):
            if 0 < first < self.span.stages and not self.done:
                yield slice(first, None)

    def constant(self) -> Rule | None:
        """Constant thresholds near the targets, which meet at the horizon if there is one."""
        (alpha, beta), stages = self.targets, self.span.stages
        if alpha + beta >= 1:
            return None
        rule = Rule.constant(*wald_thresholds(alpha, beta))
        rule = _ended(rule, stages, (rule.lower + rule.upper).item() / 2) if stages else rule
        found = shift_to_targets(
            self.evaluator, rule, self.targets, near=tuning.SHAPED_MISS, priced=False
        )
        return found[0] if found else rule

    def shift(self, rule: Rule, looks: slice = slice(None)) -> None:
        """Newton's method with the grid's slopes. If that ends on a jump, go past it and back."""
        value, step = self.evaluator.value(rule), tuning.SLOPE_STEP
        changes = [value.change(self._moved(rule, move, looks)) for move in step * np.eye(2)]
        slopes = np.transpose(changes)[1:] / step / value.figures[1:, None].clip(tuning.TINY)
        shifts, tried = np.zeros(2), []
        for count in range(tuning.JUMP_STEPS):
            length, miss = self._judged(self._moved(rule, shifts, looks))
            tried.append((miss.max() > 0, max(miss.max(), 0), length, count, shifts, miss))
            if -tuning.JUMP_SLACK < miss.min() <= miss.max() <= 0:
                return
            if count and np.abs(miss).max() > max(np.abs(tried[0][-1]).max(), tuning.JUMP_MOVE):
                if np.abs(miss).max() > 1:
                    return  # a threshold runs along the runs, where slopes say nothing
                break
            shifts = shifts + _step(slopes, -tuning.JUMP_SLACK / 3 - miss)
        *_, shifts, miss = min(tried)
        for attempt in range(tuning.MAX_MARGINS):
            if miss.max() <= 0:
                break
            margin = tuning.FIRST_MARGIN * 2**attempt
            shifts = shifts + _step(slopes, -(miss + margin).clip(0)).clip(0)
            miss = self._judged(self._moved(rule, shifts, looks))[1]
        for side, slack in zip(np.eye(2), -miss[::-1], strict=True):
            if miss.max() <= 0 and slack > tuning.JUMP_SLACK and not self.done:
                shifts = self._narrowed(rule, shifts, side * min(slack, 1), looks)

    def narrow_a_fixed_sample(self) -> None:
        """Where the horizon is barely enough, start from a test that waits for one look."""
        walk, cuts = self.span.walk, []
        for n, runs in zip(range(1, walk.looks.n(self.span.stages) + 1), unstopped(walk)):  # noqa: B905
            if walk.looks.has(n):
                cut = best_cut(runs.llr, runs.mass, self.targets)
                cuts.append((cut.ratio, int(walk.looks.taken(n)), cut.threshold))
        if not cuts:
            return
        _, look, threshold = min(cuts)
        rule, shifts = _ended(Rule.constant(*self.span.llr), look, threshold), np.zeros(2)
        self._judged(self.evaluator.resolution.within(rule))
        for sides in (1, 1), (1, 0), (0, 1):
            move = np.multiply(sides, self.span.width / 8)
            shifts = self._narrowed(rule, shifts, move, slice(look - 1))

    def _narrowed(self, rule: Rule, shifts: Array, move: Array, looks: slice) -> Array:
        """Take back as many times `move` as the targets allow, by doubling and then halving."""
        factor = 2.0
        for _ in range(tuning.JUMP_STEPS):
            if self._judged(self._moved(rule, shifts - move, looks))[1].max() <= 0:
                shifts = shifts - move
            else:
                factor = 0.5
            move = move * factor
        return shifts

    def _moved(self, rule: Rule, shifts: Array, looks: slice) -> Rule:
        wider, lower, upper = rule.widened(*shifts), rule.lower.copy(), rule.upper.copy()
        lower[looks], upper[looks] = wider.lower[looks], wider.upper[looks]
        moved = replace(rule, lower=lower, upper=upper) if shifts.any() else rule
        return self.evaluator.resolution.within(moved)

    def _judged(self, rule: Rule) -> tuple[float, Array]:
        """The run length, and the log of each error over its target."""
        length, errors = np.split(self.evaluator.figures([(1.0, rule)]), [1])
        log.debug("A single rule gives %s and %s", length, errors)
        priced = length + self.multipliers @ (errors - self.targets)
        self.optimum = min(self.optimum, max(priced.item(), self.span.walk.first_cost))
        if (errors <= self.targets).all() and length < self.length:
            self.best, self.length = rule, length.item()
        return length.item(), np.log(errors.clip(tuning.TINY) / self.targets)


def _step(slopes: Array, change: Array) -> Array:
    """The shifts that change the log errors by so much, as far as the slopes hold."""
    move = np.linalg.lstsq(slopes, change)[0]
    return move / max(1, np.abs(move).max() / tuning.JUMP_MOVE)


def _ended(rule: Rule, look: int, threshold: float) -> Rule:
    """Constant thresholds until a look at which one `threshold` decides."""
    lower, upper = (side.repeat(look, axis=0) for side in (rule.lower, rule.upper))
    lower[-1] = upper[-1] = threshold
    return replace(rule, lower=lower, upper=upper)
