"""Right answers on discrete data, from formulas and recursions that share nothing with seqopt."""

import itertools
import math

import numpy as np
from scipy import linalg, stats


def ruin(up, down, below, above):
    """Gambler's ruin: (P(bottom), P(top), mean duration) of a walk from 0 to −below or +above.

    It moves by +1 with probability `up`, by −1 with probability `down`, and otherwise stays.
    """
    odds = down / up
    top = (odds**below - 1) / (odds ** (below + above) - 1)
    bottom = (odds**-above - 1) / (odds ** -(below + above) - 1)
    return bottom, top, (top * above - bottom * below) / (up - down)


def mirrored_walk(up, down, lower, upper):
    """(α, β, mean run length under H0) of constant thresholds, where H1 swaps `up` and `down`."""
    step = math.log(down / up)
    below, above = (math.ceil((distance - 1e-9) / step) for distance in (-lower, upper))
    _, alpha, run_length = ruin(up, down, below, above)
    return alpha, ruin(down, up, below, above)[0], run_length


def llrs(f0, f1, n):
    """The LLR of each total of n observations.

    `f0` and `f1` are pmfs on 0, 1, … whose log ratio is linear, as for binomial data.
    """
    slope = math.log(f1[1] / f0[1]) - math.log(f1[0] / f0[0])
    total = np.arange(n * (len(f0) - 1) + 1)
    return n * math.log(f1[0] / f0[0]) + slope * total


def counted(test, f0, f1):
    """(α, β, mean run length under H0) of a test with a horizon, by following the total."""
    under_h0, under_h1 = np.ones(1), np.ones(1)
    alpha = beta = run_length = 0.0
    for n in range(1, test.horizon + 1):
        run_length += under_h0.sum()
        under_h0, under_h1 = np.convolve(under_h0, f0), np.convolve(under_h1, f1)
        (lower, upper), llr = test.thresholds(n=n), llrs(f0, f1, n)
        high = llr >= upper - 1e-9
        low = (llr <= lower + 1e-9) & ~high
        alpha, beta = alpha + under_h0[high].sum(), beta + under_h1[low].sum()
        under_h0[high | low] = under_h1[high | low] = 0
    assert not under_h0.any()
    return alpha, beta, run_length


def every_test(f0, f1, horizon):
    """Rows (α, β, mean run length under H0), one for each two-threshold test within the horizon."""
    rows = []

    def extend(under_h0, under_h1, n, alpha, beta, run_length):
        run_length += under_h0.sum()
        under_h0, under_h1 = np.convolve(under_h0, f0), np.convolve(under_h1, f1)
        for low, high in itertools.combinations_with_replacement(range(len(under_h0) + 1), 2):
            errors = alpha + under_h0[high:].sum(), beta + under_h1[:low].sum()
            if low == high:
                rows.append((*errors, run_length))
            elif n < horizon:
                extend(under_h0[low:high], under_h1[low:high], n + 1, *errors, run_length)

    extend(np.ones(1), np.ones(1), 1, 0.0, 0.0, 0.0)
    return np.array(rows)


def lagrangian_bound(f0, f1, horizon, targets, lam):
    """No test within the horizon, randomised or not, is shorter under H0. Any λ ≥ 0 gives one."""
    rho = None
    for n in range(horizon, 0, -1):
        stop = np.minimum(lam[0], lam[1] * np.exp(llrs(f0, f1, n).clip(max=700)))
        rho = stop if rho is None else np.minimum(stop, 1 + np.correlate(rho, f0))
    return 1 + rho @ f0 - np.dot(lam, targets)


def two_steps(steps, chances, lower, upper):
    """(P(H0), P(H1), mean run length) of constant thresholds, where the LLR moves by one of two
    `steps` of opposite signs with these `chances`, and otherwise stays."""
    order, pace = np.argsort(steps), sum(chances)
    (down, up), chances = np.take(steps, order).tolist(), np.take(chances, order) / pace
    mass, first = np.ones(1), 0  # by the count of steps up, from `first` on
    h0, h1, moves = 0.0, 0.0, 1.0
    for n in itertools.count(1):
        mass = np.convolve(mass, chances)
        # After k steps up, the LLR is n·down + k·(up − down). So only the ends can stop.
        if n * down + first * (up - down) <= lower + 1e-9:
            h0, mass, first = h0 + mass[0], mass[1:], first + 1
        if len(mass) and n * down + (first + len(mass) - 1) * (up - down) >= upper - 1e-9:
            h1, mass = h1 + mass[-1], mass[:-1]
        if (going := mass.sum()) < 1e-14:
            return np.array([h0, h1, moves / pace])
        moves += going


def laplace_walk(shift, centre, lower, upper, cells=200):
    """The same for laplace(0) against laplace(shift), on data from laplace(centre).

    A step is ±shift, or lies between, where it is binned into 2·cells. Runs that have only taken
    whole steps lie on multiples of the shift, and are judged where they lie.
    """
    width = shift / cells
    cuts = (shift + width * (np.arange(-cells, cells) + 0.5)) / 2
    chances = np.diff(stats.laplace.cdf(cuts, centre), prepend=0, append=1)
    whole = np.zeros(len(chances))
    whole[[0, -1]] = stats.laplace.cdf(0, centre), stats.laplace.sf(shift, centre)
    index = np.arange(int(lower / width) - cells - 2, int(upper / width) + cells + 3)
    past = np.array([lower / width - index, index - upper / width])
    totals, entering = np.array([0, 0, 1.0]), np.convolve(index == 0, whole, "same")
    for moves, (low, high) in (whole, 1 * (past >= 0)), (chances, (past + 0.5).clip(0, 1)):
        going = 1 - low - high
        band = -moves[:, None] * going
        band[cells] += 1
        arrivals = linalg.solve_banded((cells, cells), band, entering)
        totals += arrivals @ low, arrivals @ high, arrivals @ going
        entering = np.convolve(arrivals * going + (index == 0), chances - whole, "same")
    return totals
