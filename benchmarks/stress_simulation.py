"""The figures of a test by simulation. It imports no seqopt.

Equally many runs come from each source, so together they sample the mixture Q of the sources.
With w_k = dP_k/dQ at the end of a run,

    the error under H_k = E[w_k; another decision],    E_k[N] = E[w_k·N].

This joins the plain estimate and the weighted one. No weight exceeds the number of sources, and
runs under H1 measure an α of 1e-10 as well as one of 0.1.

Two families of control variates have mean 0: w_k − 1, and w_k·(LLR − its drift under k), which is
Wald's identity. They leave little but the overshoot to chance, so a few hundred runs measure a
long test. Each half of the runs takes its coefficients from the other, which keeps it unbiased.
"""

import numpy as np
from scipy import special, stats
from stress_models import finite_part, starts
from stress_rules import CERTAIN, GO_ON, Figures

# The margin has Bernstein's form, Z·(standard error) + RANGE·(range)/runs, at a level of 1e-5.
Z = 4.8
RANGE = 7.7
UNSEEN = 7  # an outcome of probability 7/runs is missed altogether less than once in 1,000
BLOCK = 60_000  # observations drawn at once, which stay in the cache
BATCH = 20_000  # runs carried at once
PILOT, LEAST_RUNS, MOST_RUNS = 8, 40, 250_000  # for each source, at an effort of 1
WORK = 1e7  # observations at an effort of 1: a second or two
SWARMS, PARTICLES = 30, 2000  # independent particle filters, and the runs in each
RESAMPLING = 8  # observations between two resamplings, each of which adds noise
PATIENCE = 20  # times that work, which a very long test may take for its least number of runs


class TooLongError(Exception):
    """The runs did not end within the work allowed."""


def clock_path(rule, clock, logs, n):
    ticks = logs[2] - (1 - rule.kappa) * logs[0] - rule.kappa * logs[1]
    path = np.nan_to_num(ticks).clip(-CERTAIN, CERTAIN)  # NaN goes with an LLR that decides
    for row, look in enumerate(rule.looks.look(n).flat):
        clock = clock + path[row]
        if look:
            clock = np.minimum(np.maximum(clock, rule.clocks[0]), rule.clocks[-1])
        path[row] = clock
    return path


def follow(rule, stretch, done, sums, clock):
    """The decisions along a stretch after `done` observations; and its last sums and clock."""
    logs, states = stretch.logs, stretch.states
    n = done + 1 + np.arange(len(states))[:, None]
    path = sums + rule.steps(logs).cumsum(axis=1)
    clocks = (
        clock_path(rule, clock, logs, n) if len(rule.clocks) > 1 else np.zeros(states.shape[:2])
    )
    if states.ndim == 3:  # a test keeps the first number, or the first two
        states = states[..., :2] @ np.array([1, 1j])[: states.shape[2]]
    return rule.decisions(path, n, states, clocks), path[:, -1:], clocks[-1]


def walk(model, rule, source, runs, rng, limit):
    """A column for each run: its decision, N, each source's log-likelihood and its martingale."""
    ends = np.zeros((2 + 2 * model.count, runs))
    alive, state, sums, clock, n = np.arange(runs), starts(model, runs), 0.0, 0.0, 0
    while len(alive):
        length = max(min(n // 3, BLOCK // len(alive)), 1)
        if (limit := limit - length * len(alive)) < 0:
            raise TooLongError
        stretch = model.draw(source, state, length, rng)
        decisions, sums, clock = follow(rule, stretch, n, sums, clock)
        stops, logs = decisions != GO_ON, stretch.logs
        going = ~stops.any(axis=0)
        last = np.where(going, length - 1, stops.argmax(axis=0))
        used = np.arange(length)[:, None] <= last
        ends[0, alive], ends[1, alive] = decisions[last, np.arange(len(alive))], n + 1 + last
        ends[2 : 2 + model.count, alive] += logs.sum(axis=1, where=used)
        if stretch.drifts is not None:
            surprises = finite_part(logs[1] - logs[0]) - stretch.drifts
            ends[2 + model.count :, alive] += surprises.sum(axis=1, where=used)
        alive, state, n = alive[going], stretch.states[-1, going], n + length
        sums, clock = sums[..., going], clock[going]
    return ends


def sample(model, rules, runs, rng, limit):
    """`runs` runs under each source, in random order. Each draws its own rule."""
    parts, chances = [], np.array([rule.weight for rule in rules])
    for source in range(model.count):
        for rule, count in zip(rules, rng.multinomial(runs, chances / chances.sum()), strict=True):
            for done in range(0, count, BATCH):
                # A stretch goes on past a run's end, where it may overflow and is not read.
                with np.errstate(all="ignore"):
                    parts.append(walk(model, rule, source, min(BATCH, count - done), rng, limit))
    return rng.permutation(np.concatenate(parts, axis=1), axis=1)


def controlled(values, controls):
    """`values` less the part that `controls`, whose means are 0, explain. Rows are runs."""
    halves = slice(0, None, 2), slice(1, None, 2)
    rest = values.copy()
    for fit, use in (halves, halves[::-1]):
        centred = [table[fit] - table[fit].mean(axis=0) for table in (controls, values)]
        # A control that is 0 but for rounding must not be scaled up until it explains something.
        left, sizes, right = np.linalg.svd(centred[0], full_matrices=False)
        real = sizes > 1e-5 * len(left) ** 0.5
        rest[use] -= controls[use] @ (right[real].T / sizes[real]) @ (left[:, real].T @ centred[1])
    return rest


def simulated(model, rules, weights, rng, effort):
    """The `Figures` of a test, with the sources' run lengths mixed by each row of `weights`."""
    cost = sample(model, rules, PILOT, rng, PATIENCE * WORK * PILOT / LEAST_RUNS)[1].sum() / PILOT
    runs = max(int(effort * np.clip(WORK / cost, LEAST_RUNS, MOST_RUNS)), LEAST_RUNS)
    ends = sample(model, rules, runs, rng, PATIENCE * WORK * max(effort, 1))
    decisions, n, (logs, martingales) = ends[0], ends[1], np.split(ends[2:], 2)
    w = model.count * special.softmax(logs, axis=0)
    wrong = [w[k] * (decisions != k) for k in range(rules[0].count)]
    values = np.vstack([*wrong, weights @ w * n]).T
    rest = controlled(values, np.concatenate([w[1:] - 1, w * martingales]).T)
    margins = Z * rest.std(axis=0) / len(n) ** 0.5 + RANGE * np.ptp(rest, axis=0) / len(n)
    # If an error never occurred, only the thresholds bound the weight that it would have had.
    bounds = np.zeros(values.shape[1])
    bounds[: len(wrong)] = model.count * np.max([rule.doubts for rule in rules], axis=0)
    largest = values.max(axis=0)
    unseen = UNSEEN * np.where(largest > 0, largest, bounds) / len(n)
    return Figures(rest.mean(axis=0), margins, f"{len(n):,} runs", unseen)


def least_risks(model, n, thresholds, rng):
    """For each threshold t, a number that e^t·α + β is surely above for any test on n observations.

    The least risk is ∫ min(e^t·f0, f1), and comes from samples that are rare under both hypotheses.
    A particle filter draws them from √(f0·f1). Its estimate has no bias, so independent ones give a
    margin.
    """
    if n * SWARMS * PARTICLES > PATIENCE * WORK:
        return np.zeros(len(thresholds))
    shape, size = (SWARMS, PARTICLES), SWARMS * PARTICLES
    state, llr, weights = starts(model, size), np.zeros(size), np.ones(size)
    for count in range(1, n + 1):
        # Half follow each hypothesis, so no factor of a weight exceeds 1.
        halves = np.split(rng.permutation(size), 2)
        drawn = [model.draw(k, state[half], 1, rng) for k, half in enumerate(halves)]
        order = np.empty(size, int)
        order[np.concatenate(halves)] = np.arange(size)
        step = np.concatenate([part.logs[1, 0] - part.logs[0, 0] for part in drawn])[order]
        state = np.concatenate([part.states[0] for part in drawn])[order]
        llr, weights = llr + step, weights / np.cosh(step.clip(-CERTAIN, CERTAIN) / 2)
        if count % RESAMPLING == 0:
            sums = weights.reshape(shape).cumsum(axis=1)
            means = sums[:, -1:] / PARTICLES
            marks = (np.arange(PARTICLES) + rng.random((SWARMS, 1))) * means
            kept = np.concatenate(list(map(np.searchsorted, sums, marks)))
            kept += np.arange(size) // PARTICLES * PARTICLES
            state, llr, weights = state[kept], llr[kept], means.repeat(PARTICLES)
    shares = weights * np.exp(np.minimum(thresholds[:, None] - llr / 2, llr / 2))
    risks = shares.reshape(-1, *shape).mean(axis=2)
    margin = stats.t.isf(stats.norm.sf(Z), SWARMS - 1) * stats.sem(risks, axis=1)
    return risks.mean(axis=1) - margin
