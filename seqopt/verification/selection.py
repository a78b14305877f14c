"""Runs of a test among three or more hypotheses, and the verdict on its design."""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from seqopt.base import tuning
from seqopt.base.budget import check_clock
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError
from seqopt.models.likelihoods import logs_of, posterior, topped
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.models.totals import group_sampler
from seqopt.runtime.regions import GO_ON
from seqopt.runtime.selection import Selection
from seqopt.verification import laws
from seqopt.verification.estimates import Estimate
from seqopt.verification.prices import call_price, draw_price
from seqopt.verification.steps import steps_of
from seqopt.verification.verdict import DESIGN_REMEDY, Judge, check_by_runs

_MAX_LOOKS = 1_000_000
_NEVER = -1e100  # stands for the log of 0 in a product with counts, where −∞ would give NaN
_WIDTH = 30.0  # of LLR, past which a step's size does not matter to a law
_LONGEST_IN_MEANS = 40
_MIN_RUNS, _MAX_RUNS = 100, 400_000  # under each hypothesis
_WORK_SHARE = 4  # of the work for two hypotheses, as these designs take that much longer


@dataclass(frozen=True, eq=False)
class SelectionRuns:
    """The look at which each run ended, its decision, and its logs [run, hypothesis] then."""

    look: Array
    decision: Array
    logs: Array


class Selector:
    """Runs a test on data from `source`."""

    def __init__(self, selection: Selection, source: Source) -> None:
        self.selection, self.source, model = selection, source, selection.hypotheses
        self.line, self.law = model.line, source.law(source.start)
        pair = model.pair(self.line.low, self.line.high) if self.line else None
        self.sampler = group_sampler(pair, source) if pair and selection.looks.grouped else None
        self.values = None
        if self.law.discrete and source.start is None and selection.looks.grouped and not pair:
            x = self.law.landmarks()
            self.values = x[self.law.logpdf(x) > -np.inf]

    def price(self, length: float) -> float:
        """Of a run of this many observations, in the units of `prices`."""
        looks = float(self.selection.looks.taken(int(length))) + 1
        each = 3.0 * len(self.selection.laws)
        single = sum(map(draw_price, self.selection.laws)) * length / 2
        listed = math.inf if self.values is None else len(self.values)
        direct = self.sampler[1] if self.sampler else listed
        return min(single, 2 * direct * looks) + each * looks

    def run(self, count: int, rng: np.random.Generator) -> SelectionRuns:
        selection, source = self.selection, self.source
        logs = np.zeros((count, len(selection.laws)))
        runs = SelectionRuns(np.zeros(count, int), np.zeros(count, int), logs.copy())
        going, drawn = np.arange(count), selection.pick(rng.random(count))
        truth = None if source.start is None else source.starts(count)
        for look in range(1, _MAX_LOOKS):
            check_clock()
            step, truth = self._group(int(selection.looks.size(look)), len(going), truth, rng)
            if np.isnan(logs := topped(logs + step)).any():
                raise InputError(
                    f"{describe(source)} drew data that are impossible under all hypotheses. "
                    "Choose a process with their support."
                )
            decisions = selection.decide(drawn[going], look, logs)
            ended = decisions != GO_ON
            runs.look[going[ended]], runs.decision[going[ended]] = look, decisions[ended]
            runs.logs[going[ended]] = logs[ended]
            going, logs = going[~ended], logs[~ended]
            truth = None if truth is None else truth[~ended]
            if not len(going):
                return runs
            stuck = not step.any() and source.start is None
            if stuck and look * len(going) > _MAX_LOOKS * _MIN_RUNS:
                break
        raise AccuracyError(
            f"{len(going):,} runs had not ended after {look:,} looks. Under {describe(source)} the "
            "test may never end; design it with a horizon."
        )

    def _group(
        self, size: int, count: int, truth: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """The logs of a group, and the data's own state after it."""
        hypotheses = self.selection.laws
        if self.line and self.sampler and size > self.sampler[1]:
            return self.line.logs(self.sampler[0](size, (count,), rng), size), None
        if self.values is not None and size > len(self.values):
            mass = np.exp(self.law.logpdf(self.values))
            logs = rng.multinomial(size, mass / mass.sum(), count) @ logs_of(
                hypotheses, self.values
            ).clip(_NEVER)
            return np.where(logs <= _NEVER, -np.inf, logs), None
        logs = np.zeros((count, len(hypotheses)))
        for _ in range(size):
            x = self.source.law(truth).sample(count, rng)
            logs += logs_of(hypotheses, x)
            truth = None if truth is None else self.source.advance(truth, x)
        return logs, truth


def verify_selection(
    selection: Selection, errors: Array, lengths: Array, shares: Array, error: float
) -> str:
    """Check each hypothesis's error and run length, which are known to a relative `error`.

    `shares` weigh the run lengths. Says what was done.
    """
    judge, model, looks = Judge(error, DESIGN_REMEDY), selection.hypotheses, selection.looks
    names = [f"H{i}'s error" for i in range(len(errors))]
    most = [judge.probability(value, tuning.LEAST_SELECTED)[1] for value in errors]
    for name, value, length in zip(names, errors, lengths, strict=True):
        judge.defined(name, value, (0, 1))
        judge.defined("a run length", length, (float(looks.n(1)), selection.horizon or math.inf))
    for i, j in permutations(range(len(errors)), 2):
        neighbours = model.line is None or abs(np.diff(model.line.order.argsort()[[i, j]])[0]) == 1
        if neighbours and (table := steps_of(model.pair(i, j), model.sources[i], _WIDTH)):
            least = laws.least_run_length(table, most[i], most[j])
            judge.check(
                "Wald's inequality", f"the run length under H{i}", lengths[i], (least, math.inf)
            )
    selectors = [Selector(selection, source) for source in model.sources]
    price = sum(each.price(length) for each, length in zip(selectors, lengths, strict=True))
    overhead = (
        0.0 if selectors[0].sampler else sum(map(call_price, selection.laws)) * lengths.sum() / 4
    )

    def estimates(work: float, rng: np.random.Generator) -> list[Estimate] | None:
        count = int(min(_WORK_SHARE * work / price, _MAX_RUNS))
        if count < _MIN_RUNS or overhead > _WORK_SHARE**2 * work:
            return None
        runs = [selector.run(count, rng) for selector in selectors]
        # By a change of measure, every run counts towards each error with that hypothesis's share.
        wrong = sum(
            posterior(r.logs) * (r.decision[:, None] != np.arange(len(errors))) for r in runs
        )
        length = shares @ np.array([looks.n(each.look) for each in runs], float)
        longest = min(
            max(_LONGEST_IN_MEANS * lengths @ shares, 2 * length.max()),
            selection.horizon or math.inf,
        )
        found = [Estimate(values, values, len(runs)) for values in np.transpose(wrong)]
        return [*found, Estimate(length, length, longest * (1 + 1e-9))]

    claimed = dict(zip(names, errors.tolist(), strict=True)) | {
        "the run length": float(lengths @ shares)
    }
    simulated = check_by_runs(claimed, estimates, len(selectors), judge)
    return f"by {', '.join(judge.applied)}; {simulated}" if judge.applied else simulated
