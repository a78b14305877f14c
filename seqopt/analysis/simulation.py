"""Monte Carlo. It shares no numerics with `evaluate`, so each checks the other."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.base import checks
from seqopt.base.checks import Array, Progress, quiet
from seqopt.base.errors import AccuracyError, InputError
from seqopt.models.hypotheses import as_measure
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.runtime.procedure import Procedure, scramble
from seqopt.runtime.rule import TIE
from seqopt.runtime.test import Test, as_test

_BATCH = 65_536  # runs at a time: the arrays stay in cache
_MAX_STEPS = 5_000_000
_MAX_IDLE_DRAWS = 1e9


@dataclass(frozen=True, eq=False)
class Simulation(Performance):
    """Estimates from `runs` runs, each with its standard error."""

    accept_h0_se: float
    accept_h1_se: float
    run_length_se: float
    runs: int
    _counts: Array = field(repr=False)

    @property
    def pmf(self) -> Array:
        return self._counts / self.runs


def simulate(
    test: Test,
    under: Any = "h0",
    runs: int = 100_000,
    seed: Any = None,
    *,
    progress: Progress = quiet,
) -> Simulation:
    """Run the test on data drawn under "h0", "h1", weights (w0, w1) or any process."""
    procedure = as_test(test).procedure
    parts = as_measure(under, procedure.hypotheses).parts(procedure.hypotheses)
    runs, rng = checks.whole("runs", runs, 1, 10**10), checks.generator(seed)
    counts, for_h1 = np.zeros(1, np.int64), 0
    shares = rng.multinomial(runs, [share for share, _ in parts])
    for total, (_, source) in zip(shares, parts, strict=True):
        for begun in range(0, total, _BATCH):
            stops, chosen = _batch(procedure, source, min(_BATCH, total - begun), rng)
            counts = np.pad(counts, (0, max(len(stops) - len(counts), 0)))
            counts[: len(stops)] += stops
            for_h1 += chosen
            progress("Simulating", int(counts.sum()), runs)
    lengths = np.arange(len(counts))
    mean = float(counts @ lengths / runs)
    mean_se = math.sqrt(counts @ (lengths - mean) ** 2 / max(runs - 1, 1) / runs)
    h1, h0 = for_h1 / runs, (runs - for_h1) / runs
    share_se = math.sqrt(h1 * h0 / runs)
    return Simulation(h0, h1, mean, share_se, share_se, mean_se, runs, counts)


def _batch(
    procedure: Procedure, source: Source, size: int, rng: np.random.Generator
) -> tuple[list[int], int]:
    """How many runs stop at each n, and how many decide for H1."""
    h0, h1 = procedure.hypotheses.sources
    carrier, clock, rules = procedure.carrier, procedure.clock, procedure.rules
    # The data's own state need not be the one that the test tracks.
    truth: Any = None if source.start is None else np.full(size, source.start, float)
    state: Any = None if carrier is None else np.full(size, carrier.start, float)
    ticks: Any = None if clock is None else np.zeros(size)
    drawn: Any = None
    llr: Any = np.zeros(size)
    stops, for_h1, idle = [0], 0, 0
    for n in range(1, _MAX_STEPS):
        x = source.law(truth).sample(len(llr), rng)
        with np.errstate(all="ignore"):
            step = h1.law(state).log_ratio(h0.law(state), x)
        if np.isnan(step).any():
            raise InputError(
                f"{describe(source)} drew {x[np.isnan(step).argmax()]}, which is impossible under "
                "both hypotheses. Choose a process with their support."
            )
        llr += step
        if clock is not None:
            ticks = (ticks + clock.tick(h0, state, x, step)).clip(*rules[0].clocks[[0, -1]])
        truth = None if truth is None else source.advance(truth, x)
        state = None if carrier is None else carrier.advance(state, x)
        if n == 1 and len(rules) > 1:
            drawn = procedure.pick(scramble(x) if procedure.draws_from_data else rng.random(size))
        lower, upper = rules[0].at(n, state, ticks)
        for index, rule in enumerate(rules[1:], 1):
            other = rule.at(n, state, ticks)
            lower, upper = (
                np.where(drawn == index, *pair) for pair in zip(other, (lower, upper), strict=True)
            )
        below = llr < upper - TIE
        running = (below & (llr > lower + TIE)).nonzero()[0]
        for_h1 += len(llr) - int(np.count_nonzero(below))
        stops.append(len(llr) - len(running))
        if not len(running):
            return stops, for_h1
        if stops[-1]:
            llr, truth, state, ticks, drawn = (
                None if values is None else values.take(running)
                for values in (llr, truth, state, ticks, drawn)
            )
        # Draws that tell nothing at all use up the patience much sooner.
        idle = 0 if stops[-1] else idle + (len(llr) if step.any() else 20_000 + 10 * len(llr))
        if idle > _MAX_IDLE_DRAWS:
            break
    raise AccuracyError(
        f"{len(llr):,} runs had not ended after {n:,} observations. Under {describe(source)} the "
        "test may never end; design it with a horizon."
    )
