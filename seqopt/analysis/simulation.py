"""Monte Carlo. It shares no numerics with `evaluate`, so each checks the other."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.analysis.stops import summed
from seqopt.base import checks
from seqopt.base.checks import Array, Progress, quiet
from seqopt.base.errors import AccuracyError, InputError
from seqopt.models.hypotheses import as_measure
from seqopt.models.observations import Observations
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.models.totals import group_sampler
from seqopt.runtime.procedure import Drawn, Procedure, scramble
from seqopt.runtime.rule import TIE
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test, as_test
from seqopt.verification.selection import Selector

_BATCH = 65_536  # runs at a time: the arrays stay in cache
_LONG = 256  # looks after which the few runs that are left take many at a time
_MAX_VALUES = 1_000_000  # in one observation of each of them, if those are long vectors
_STRIDE_SHARE = 8  # but only an eighth of those so far, as draws past a run's end are wasted
_MAX_RUNS, _MAX_STEPS = 10**10, 5_000_000
_MAX_IDLE_DRAWS = 1e9
# A run of a one-sided test is given up once its chance of coming back is e^−16, about 1e-7.
_HOPELESS = 16
_SURE_DRIFT = 8  # standard errors, by which the steps so far must show a drift away


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Performance):
    """What `simulate` returns: estimates of how a test decides, and of how long it takes.

    Attributes
    ----------
    accept : tuple of float
        The share of runs that decided for each hypothesis.
    undecided : float
        The share that were still open at the last look, or were given up as never ending.
    run_length : float
        The mean number of observations. It is infinite if a run was given up.
    accept_se, undecided_se, run_length_se
        The standard errors of those three. They are NaN for a single run.
    runs : int
        The number of runs.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> found = seqopt.simulate(test, runs=10_000, seed=1)
    >>> abs(found.run_length - seqopt.evaluate(test).run_length) < 4 * found.run_length_se
    True
    """

    accept_se: tuple[float, ...]
    run_length_se: float
    runs: int
    undecided_se: float
    _counts: Array = field(repr=False)

    @property
    def accept_h0_se(self) -> float:
        """The standard error of `accept_h0`."""
        return self.accept_se[0]

    @property
    def accept_h1_se(self) -> float:
        """The standard error of `accept_h1`."""
        return self.accept_se[1]

    @property
    def _by_look(self) -> Array:
        return self._counts / self.runs


def simulate(
    test: Test,
    under: Any = "h0",
    runs: int = 100_000,
    seed: Any = None,
    *,
    progress: Progress = quiet,
) -> Simulation:
    """Run a test many times on random data.

    Parameters
    ----------
    test : Test
        Any test, such as the `test` of a design.
    under : str, weights, process, or list of (weight, process), default "h0"
        What the data follow, as in `evaluate`.
    runs : int, default 100_000
        The number of runs.
    seed : int or numpy.random.Generator, optional
        Give one to get the same result every time.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    Simulation
        The estimates, with their standard errors.

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> round(seqopt.simulate(test, "h1", seed=1).accept_h1, 2)
    0.97
    """
    procedure = as_test(test).drawn
    parts = as_measure(under, procedure.hypotheses).parts(procedure.hypotheses)
    runs, rng = checks.whole("runs", runs, 1, _MAX_RUNS), checks.generator(seed)
    progress = checks.reporter(progress)
    counts, done = np.zeros(0, np.int64), 0
    decided = np.zeros(len(test.hypotheses.sources), np.int64)
    shares = rng.multinomial(runs, [share for share, _ in parts])
    batch = min(_BATCH, _MAX_VALUES // len(procedure.hypotheses.columns))
    for total, (_, source) in zip(shares, parts, strict=True):
        for begun in range(0, total, batch):
            done += (size := min(batch, total - begun))
            ends, decisions = _runs(procedure, source, size, rng)
            counts = summed([counts, np.array(ends, np.int64)])
            decided += decisions
            progress("Simulating", done, runs)
    return _estimated(procedure, runs, counts, decided)


def _estimated(procedure: Drawn[Any], runs: int, counts: Array, decided: Array) -> Simulation:
    """From how many runs ended at each look, and how many with each decision."""
    lengths = procedure.looks.n_until(len(counts)).astype(float)
    mean = float(counts @ lengths / runs)
    mean_se = math.sqrt(counts @ (lengths - mean) ** 2 / max(runs - 1, 1) / runs)
    if counts.sum() < runs:
        mean, mean_se = math.inf, 0.0
    chances = np.append(decided, runs - decided.sum()) / runs
    *accept, undecided = chances.tolist()
    *accept_se, undecided_se = np.sqrt(chances * (1 - chances) / runs).tolist()
    if runs == 1:  # which shows no spread
        accept_se, undecided_se, mean_se = [math.nan] * len(accept), math.nan, math.nan
    errors = tuple(accept_se), mean_se, runs, undecided_se
    return Simulation(
        tuple(accept), mean, *errors, counts, undecided=undecided, _procedure=procedure
    )


def _runs(drawn: Any, source: Source, size: int, rng: np.random.Generator) -> tuple[Any, Array]:
    """How many runs end at each look, and how many with each decision."""
    if isinstance(drawn, Selection):
        runs = Selector(drawn, source).run(size, rng)
        return np.bincount(runs.look)[1:], np.bincount(runs.decision, minlength=len(drawn.laws))
    batch = _Batch(drawn, source, size, rng)
    return batch.run(), batch.decided


class _Batch:
    """Runs that go on side by side. The arrays hold those that have not ended."""

    def __init__(
        self, procedure: Procedure, source: Source, size: int, rng: np.random.Generator
    ) -> None:
        self.procedure, self.source, self.rng = procedure, source, rng
        # The data's own state need not be the one that the test tracks.
        self.truth: Any = None if source.start is None else source.starts(size)
        self.state: Any = procedure.carrier and procedure.carrier.starts(size)
        self.ticks: Any = procedure.clock and np.zeros(size)
        self.llr: Any = np.zeros(size)
        self.drawn: Any = None
        self.decided = np.zeros(2, np.int64)  # for H0, and for H1
        direct = procedure.looks.grouped and procedure.clock is None
        self.sampler = group_sampler(procedure.hypotheses, source) if direct else None
        tracked = self.truth, self.state, self.ticks
        plain = not (procedure.looks.grouped or procedure.open_ended)
        self.may_stride = plain and all(each is None for each in tracked)
        self.moments = np.zeros(2)  # the sum, and the sum of squares, of a one-sided test's steps

    def run(self) -> list[int]:
        """How many runs end at each look. Those that never will are left out."""
        procedure, looks, idle = self.procedure, self.procedure.looks, 0
        ends: list[int] = []
        while (look := len(ends) + 1) <= _MAX_STEPS:
            count, stride = len(self.llr), self._stride(look)
            if stride > 1:
                step, going, ended = self._several_looks(look, stride)
                ends += ended
            else:
                step = self._group(int(looks.size(look)) if looks.grouped else 1)
                going = self._judged(look)
                ends.append(count - int(np.count_nonzero(going)) * (look != looks.count))
            if procedure.open_ended and looks.count is None:
                going &= ~self._hopeless(step)
            if look == looks.count or not going.any():
                return ends
            if not going.all():
                self._keep(going.nonzero()[0])
            # Draws that tell nothing at all use up the patience much sooner.
            wasted = stride * (count if step.any() else 20_000 + 10 * count)
            idle = 0 if len(self.llr) < count else idle + wasted
            if idle > _MAX_IDLE_DRAWS and looks.count is None:
                break
        cause = (
            "the LLR still moves, so the test is slow; use evaluate, fewer runs or a horizon"
            if step.any()
            else "the LLR has stopped moving, so the test may never end; give it a horizon"
        )
        raise AccuracyError(
            f"{len(self.llr):,} runs had not ended after {looks.n(len(ends)):,} observations. "
            f"Under {describe(self.source)} {cause}."
        )

    def _stride(self, look: int) -> int:
        """How many looks to take at once. A last look is taken alone."""
        if look < _LONG or not self.may_stride:
            return 1
        left = (self.procedure.count or _MAX_STEPS) - look
        return max(min(_BATCH // len(self.llr), look // _STRIDE_SHARE, left), 1)

    def _several_looks(self, look: int, stride: int) -> tuple[Array, Array, list[int]]:
        """The steps of several looks, which runs go on after them, and how many end at each."""
        steps = self._observation(stride * len(self.llr)).reshape(stride, -1)
        with np.errstate(invalid="ignore"):  # what follows the end of a run is not read
            llr = self.llr + steps.cumsum(axis=0)
        for_h1, stopped = self._stops(llr, look + np.arange(stride)[:, None])
        going, self.llr = np.count_nonzero(stopped, axis=0) == 0, llr[-1]
        last = stopped[:, ~going].argmax(axis=0)
        self.decided += np.bincount(for_h1[last, ~going], minlength=2)
        return steps, going, np.bincount(last, minlength=stride).tolist()

    def _group(self, size: int) -> Array:
        """Take a group of observations, and give its LLR."""
        if self.sampler is not None and size > self.sampler[1]:
            step = self.sampler[0](size, self.llr.shape, self.rng)
        else:
            step = self._observation(len(self.llr))
            for _ in range(size - 1):
                with np.errstate(invalid="ignore"):
                    step += self._observation(len(self.llr))
        with np.errstate(invalid="ignore"):
            self.llr += step
        if (self.procedure.looks.grouped or self.procedure.open_ended) and np.isnan(self.llr).any():
            raise InputError(
                f"{describe(self.source)} drew data that rule out both hypotheses, on which the "
                "test raises. Choose a process with the support of one of them."
            )
        return step

    def _observation(self, count: int) -> Array:
        procedure, source, state = self.procedure, self.source, self.state
        (h0, h1), x = procedure.hypotheses.sources, source.law(self.truth).sample(count, self.rng)
        with np.errstate(all="ignore"):
            step = np.asarray(h1.law(state).log_ratio(h0.law(state), x), dtype=float)
        if np.isnan(step).any():
            drawn = Observations([source]).shown(x[np.isnan(step).argmax()])
            raise InputError(
                f"{describe(source)} drew {drawn}, which is impossible under "
                "both hypotheses. Choose a process with their support."
            )
        if procedure.clock is not None:
            self.ticks += procedure.clock.tick(h0, state, x, step)
        self.truth = None if self.truth is None else source.advance(self.truth, x)
        self.state = procedure.carrier and procedure.carrier.advance(state, x)
        if procedure.draws_from_data and self.drawn is None:
            self.drawn = procedure.pick(scramble(x))
        return step

    def _judged(self, look: int) -> Array:
        """Count the decisions at a look, and say which runs go on."""
        procedure, rules = self.procedure, self.procedure.rules
        if procedure.clock is not None:
            self.ticks = self.ticks.clip(*rules[0].clocks[[0, -1]])
        if len(rules) > 1 and self.drawn is None:
            self.drawn = procedure.pick(self.rng.random(len(self.llr)))
        n = procedure.looks.n(look) if procedure.looks.grouped else look
        for_h1, stopped = self._stops(self.llr, n)
        count = np.count_nonzero(for_h1)
        self.decided += np.count_nonzero(stopped) - count, count
        return ~stopped

    def _stops(self, llr: Array, n: Any) -> tuple[Array, Array]:
        """Where the test decides for H1, and where it decides at all."""
        lower, upper = self.procedure.drawn_barriers(self.drawn, n, self.state, self.ticks)
        for_h1 = llr >= upper - TIE
        return for_h1, for_h1 | (llr <= lower + TIE)

    def _hopeless(self, step: Array) -> Array:
        """The runs that have drifted so far from a test's one threshold that they will not return.

        Against a drift m with variance v, a walk climbs d with probability about e^(−2md/v). Half
        that rate allows for skew and dependence. Under a hypothesis the rate is known to be 1.
        """
        rule, sources = self.procedure.rules[0], self.procedure.hypotheses.sources
        side = -1 if np.isinf(rule.lower).any() else 1
        distance = side * (self.llr - (rule.upper.min() if side < 0 else rule.lower.max()))
        if self.source in sources:
            return distance > _HOPELESS if self.source is sources[side > 0] else distance == np.inf
        outward = side * step[side * step < np.inf]
        self.moments += outward.sum(), outward @ outward
        total, squares = self.moments
        if not total > _SURE_DRIFT * math.sqrt(squares):
            return distance == np.inf
        return distance * min(total / squares, 1) > _HOPELESS

    def _keep(self, runs: Array) -> None:
        self.llr, self.truth, self.state, self.ticks, self.drawn = (
            None if values is None else values.take(runs)
            for values in (self.llr, self.truth, self.state, self.ticks, self.drawn)
        )
