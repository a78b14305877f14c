"""Reported figures against better answers, which share no code with seqopt's numerics."""

import itertools

import numpy as np
from measure import Result
from scipy import stats
from scipy.stats import bernoulli, expon, laplace, norm

import seqopt
from seqopt import AR1, Hypotheses, MarkovSwitching, examples

TARGETS = (0.05, 0.05), (0.01, 0.2), (1e-3, 1e-3), (0.1, 1e-6)


def nodes(lower, upper, width):
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = np.linspace(lower, upper, int((upper - lower) / width) + 2)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()


def switching(test, chains, means):
    """Nyström's method for an observed chain with normal emissions: N(0, 1) against N(means, 1)."""
    states, found = range(len(means)), []
    bounds = [test.thresholds(state) for state in states]
    meshes = [nodes(*bounds[j], 3 * min(min(np.abs(means)), 1)) for j in states]
    at = [np.append(points, 0) for points, _ in meshes]  # with the start, in every state
    for chain, sign in zip(chains, (-1, 1), strict=True):
        moves, now = [], []
        for i in states:
            offsets = np.log(chains[1][i] / chains[0][i]) + sign * means**2 / 2
            steps = [norm(at[i][:, None] + offsets[j], abs(means[j])) for j in states]
            weights = [chain[i, j] * np.append(meshes[j][1], 0) for j in states]
            moves.append([steps[j].pdf(at[j]) * weights[j] for j in states])
            low = sum(chain[i, j] * steps[j].cdf(bounds[j][0]) for j in states)
            high = sum(chain[i, j] * steps[j].sf(bounds[j][1]) for j in states)
            now.append(np.hstack([low, high, np.ones_like(low)]))
        matrix = np.block(moves)
        found.append(np.linalg.solve(np.eye(len(matrix)) - matrix, np.vstack(now))[len(at[0]) - 1])
    return found[0][1], found[1][0], found[0][2]


def staged(test, shift):
    """The density of a normal LLR, carried forward on nodes between each stage's thresholds."""
    found = []
    for drift in -(shift**2) / 2, shift**2 / 2:
        points, mass, totals = np.zeros(1), np.ones(1), np.zeros(3)
        for n in range(1, test.horizon + 1):
            (lower, upper), step = test.thresholds(n=n), norm(points[:, None] + drift, shift)
            totals += mass @ step.cdf(lower)[:, 0], mass @ step.sf(upper)[:, 0], mass.sum()
            points, weights = nodes(lower, upper, 3 * shift)
            mass = mass @ step.pdf(points) * weights
        found.append(totals)
    return found[0][1], found[1][0], found[0][2]


def cells(test, below):
    """Brook and Evans's chain on ever finer cells, extrapolated, and its own error.

    `below[h]` is a step's cdf.
    """
    lower, upper = test.thresholds()

    def solve(cdf, count):
        edges = np.linspace(lower, upper, count + 1)
        at = np.append((edges[1:] + edges[:-1]) / 2, 0)
        # Averaging over each cell keeps the error smooth in the cells' width.
        offsets = (np.arange(512) - 255.5) / 512 * (edges[1] - edges[0])
        lags = np.arange(-count, count + 1) * (edges[1] - edges[0]) + edges[0] - at[0]
        spread = cdf(lags[:, None] - offsets).mean(axis=1)
        sums = np.vstack(
            [spread[np.subtract.outer(range(count + 1), range(count)).T + count], cdf(edges)]
        )
        now = np.column_stack([sums[:, 0], 1 - sums[:, -1], np.ones(count + 1)])
        moves = np.diff(sums, axis=1)
        return now[-1] + moves[-1] @ np.linalg.solve(np.eye(count) - moves[:-1], now[:-1])

    solved = np.array([[solve(cdf, count) for cdf in below] for count in (600, 1200, 2400)])
    figures = solved[:, [0, 1, 0], [1, 0, 2]]
    rough, fine = (4 * figures[1:] - figures[:-1]) / 3
    return fine, np.abs(rough / fine - 1).max()


def counted(test, p0, p1):
    """Forward recursion over the number of successes."""
    (lower, upper), (failure, success) = test.thresholds(), np.log([(1 - p1) / (1 - p0), p1 / p0])
    mass, first, totals = np.ones(1), 0, np.zeros(3)
    for n in range(1, 3_000_000):
        totals[2] += mass.sum()
        mass = np.convolve(mass, [1 - p0, p0])
        llr = n * failure + (first + np.arange(len(mass))) * (success - failure)
        low, high = np.searchsorted(llr, [lower + 1e-9, upper - 1e-9])
        totals[:2] += mass[high:].sum(), mass[:low] @ np.exp(llr[:low])
        mass, first = mass[low:high], first + low
        if mass.sum() < 1e-13:
            break
    return totals


def cases():
    """(group, design, true α, β and run length, the truth's own relative error)"""

    def designs(h0, h1, targets=TARGETS, **settings):
        for alpha, beta in targets:
            yield seqopt.design(Hypotheses(h0, h1), alpha=alpha, beta=beta, **settings)

    for shift in 0.04, 0.1, 0.3, 0.6, 1, 1.7, 2.5:
        for best in designs(norm(), norm(shift)):
            yield (
                "Gaussian",
                best,
                switching(best.test, np.ones((2, 1, 1)), np.array([shift])),
                1e-9,
            )
    for stay, means in (0.8, (0.5, 1)), (0.55, (0.2, -0.3)), (0.95, (1.5, 0.4)), (0.5, (0.1, 0.15)):
        chains = np.array([np.full((2, 2), 0.5), [[stay, 1 - stay], [1 - stay, stay]]])
        laws = [norm()] * 2, [norm(mean) for mean in means]
        for best in designs(*map(MarkovSwitching, chains, laws)):
            yield "Markov-switching", best, switching(best.test, chains, np.array(means)), 1e-9
    for shift, spare in itertools.product((0.4, 1), (1.1, 2)):
        for alpha, beta in TARGETS:
            horizon = int(spare * ((norm.isf(alpha) + norm.isf(beta)) / shift) ** 2) + 1
            for best in designs(norm(), norm(shift), [(alpha, beta)], horizon=horizon):
                yield "a horizon", best, staged(best.test, shift), 1e-9
    for scale in 1.3, 2, 4:
        slope, start = 1 - 1 / scale, -np.log(scale)
        for best in designs(expon(), expon(0, scale), TARGETS[:3]):
            below = [expon(start, slope * mean).cdf for mean in (1, scale)]
            yield "other continuous laws", best, *cells(best.test, below)
        for best in designs(norm(), norm(0, scale), TARGETS[:3]):
            below = [stats.chi2(1, start, (1 - scale**-2) / 2 * sd**2).cdf for sd in (1, scale)]
            yield "other continuous laws", best, *cells(best.test, below)
    for p0, p1 in (0.25, 0.3), (0.1, 0.12), (0.49, 0.51001), (0.3, 0.33), (0.01, 0.02), (0.6, 0.63):
        for best in designs(bernoulli(p0), bernoulli(p1), [(0.01, 0.1), (0.05, 0.05), (0.1, 0.2)]):
            yield "long Bernoulli tests", best, counted(best.test, p0, p1), 1e-9


def accuracy():
    goals = {"Gaussian": 1e-6, "Markov-switching": 1e-6, "long Bernoulli tests": 1e-3}
    worst, covered = {}, []
    for group, best, truth, own_error in cases():
        targets = best.test.figures["target_alpha"], best.test.figures["target_beta"]
        error = np.abs(np.divide([best.alpha, best.beta, best.run_length], truth) - 1).max()
        covered.append(error <= best.error + own_error)
        if "Bernoulli" not in group and best.run_length > 1:
            error = max(error, *np.abs(np.divide(truth[:2], targets) - 1))
        worst.setdefault(group, []).append(error)
    for group, errors in worst.items():
        name, detail = f"{group}: largest true error", f"{len(errors)} designs"
        yield Result(name, max(errors), goals.get(group, 1e-4), detail)
    detail = f"{sum(covered)} of {len(covered)}"
    yield Result("share of true errors within `error`", np.mean(covered), 0.95, detail, True)


def weighted_runs(test, draw, llr_of, clock_of, runs, rng):
    """Run lengths and final LLRs of runs on data from `draw(state, size)`, and which decided H1."""
    state, llr, clock, ended = np.zeros(runs), np.zeros(runs), np.zeros(runs), []
    clocks = test.procedure.rules[0].clocks
    for n in range(1, 100_000):
        x = draw(state, rng)
        llr += llr_of(state, x)
        clock, state = (clock + clock_of(state, x)).clip(clocks[0], clocks[-1]), x
        lower, upper = test.thresholds(state, n, clock=clock)
        stop = (llr <= lower) | (llr >= upper)
        ended.append(np.array([np.full(stop.sum(), n), llr[stop], (llr >= upper)[stop]]))
        state, llr, clock = state[~stop], llr[~stop], clock[~stop]
        if not len(llr):
            break
    return np.hstack(ended)


def simulated(name, best, logs, draws, batches, goal):
    """`logs` and `draws` are those of H0, H1 and perhaps a third process, for which κ is ½."""
    rng, means = np.random.default_rng(0), []

    def llr_of(state, x):
        return logs[1](state, x) - logs[0](state, x)

    def clock_of(state, x):
        return logs[-1](state, x) - (logs[0](state, x) + logs[1](state, x)) / 2

    for _ in range(batches):
        runs = [weighted_runs(best.test, d, llr_of, clock_of, 200_000, rng) for d in draws]
        _, llr, for_h1 = np.hstack(runs[:2])
        errors = [for_h1 / (1 + np.exp(llr)), (1 - for_h1) / (1 + np.exp(-llr))]
        means.append([*(2 * np.mean(errors, axis=1)), runs[2 * (len(runs) > 2)][0].mean()])
    figures = np.array([best.alpha, best.beta, best.run_length])
    misses = np.abs(np.mean(means, axis=0) / figures - 1)
    noise = np.std(means, axis=0, ddof=1) / batches**0.5 / figures
    detail = f"largest miss {misses.max():.1e}, standard errors up to {noise.max():.1e}"
    yield Result(
        f"{name}: miss beyond two standard errors", max(*misses - 2 * noise, 0), goal, detail
    )


def by_simulation():
    def autoregression(a):
        return (
            lambda state, x: -((x - a * state) ** 2) / 2,
            lambda state, rng: a * state + rng.standard_normal(len(state)),
        )

    def normal(mean, sd):
        return (
            lambda state, x: -(((x - mean) / sd) ** 2) / 2 - np.log(sd * (2 * np.pi) ** 0.5),
            lambda state, rng: rng.normal(mean, sd, len(state)),
        )

    five = {"alpha": 0.05, "beta": 0.05}
    best = seqopt.design(examples.ar1(), **five)
    yield from simulated(
        "the paper's AR(1)", best, *zip(*map(autoregression, (0, 1)), strict=True), 150, 2e-4
    )
    best = seqopt.design(Hypotheses(AR1(0), AR1(0.8)), **five, under=AR1(0.4))
    yield from simulated(
        "AR(1) under AR(1)", best, *zip(*map(autoregression, (0, 0.8, 0.4)), strict=True), 12, 2e-3
    )
    best = seqopt.design(examples.iid(), **five, under=norm(0.5, 0.5))
    parts = normal(0, 1), normal(1, 1), normal(0.5, 0.5)
    yield from simulated("Gaussian under N(.5, .5)", best, *zip(*parts, strict=True), 12, 2e-3)


def gaps():
    def gap(h0, h1, **settings):
        return seqopt.design(Hypotheses(h0, h1), alpha=0.05, beta=0.05, **settings).gap

    markov = examples.markov()
    finite = [gap(norm(), norm(shift)) for shift in (3, 1, 0.3, 0.073)]
    finite += [gap(expon(), expon(0, 1.1)), gap(laplace(), laplace(1)), gap(markov.h0, markov.h1)]
    finite += [gap(norm(), norm(1), horizon=12), gap(norm(), norm(0.2), under=norm(0.1))]
    yield Result(
        "largest gap with finitely many states", max(finite), 1e-4, f"{len(finite)} designs"
    )
    pairs = (0, 1), (0.5, 0.9), (0.9, 1), (0.5, 0.6), (0.5, 0.52)
    widest = max(gap(AR1(a0), AR1(a1)) for a0, a1 in pairs)
    yield Result("largest gap on AR(1)", widest, 5e-3, f"{len(pairs)} designs")
