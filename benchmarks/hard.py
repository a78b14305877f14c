"""Ordinary problems that are hard on the numerics, and how time grows with a test's length."""

import statistics
import sys
import time
import warnings
from functools import partial

import numpy as np
from measure import Result, peak, ratio, seconds, yardstick
from scipy import stats
from scipy.stats import bernoulli, laplace, nbinom, norm, poisson

import seqopt
from seqopt import AR1, Hypotheses, MarkovChain


def table(*chances):
    return stats.rv_discrete(values=(range(len(chances)), chances))


GAMES = table(0.2, 0.6, 0.2)
THREE_STATES = (
    MarkovChain([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.2, 0.3, 0.5]]),
    MarkovChain([[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]]),
)
STICKY = (MarkovChain([[1 - p, p], [0.1, 0.9]]) for p in (0.01, 0.03))
COUNTS = nbinom(0.8, 0.8 / 2.8), nbinom(1.3, 1.3 / 5.3)
CASES = {
    "5 Elo": (GAMES, table(0.1928, 0.6, 0.2072), {}),
    "20 Elo": (GAMES, table(0.1713, 0.6, 0.2287), {}),
    "Bernoulli .5 v .55 under .525": (bernoulli(0.5), bernoulli(0.55), {"under": bernoulli(0.525)}),
    "horizon 2922": (bernoulli(0.5), bernoulli(1.1 / 2.1), {"beta": 0.2, "horizon": 2922}),
    "α + β near 1": (bernoulli(0.5), bernoulli(0.5001), {"beta": 0.949976}),
    "rare events": (bernoulli(1e-4), bernoulli(1e-3), {}),
    "Poisson 100 v 105": (poisson(100), poisson(105), {}),
    "sticky chain": (*STICKY, {}),
    "three states": (*THREE_STATES, {}),
    "AR(1) .9 v 1": (AR1(0.9), AR1(1), {}),
    "AR(1) 1 v 1.2": (AR1(1), AR1(1.2), {}),
    "AR(1) .5 v .6": (AR1(0.5), AR1(0.6), {}),
    "AR(1) .5 v .6 from 20": (AR1(0.5, x0=20), AR1(0.6, x0=20), {}),
    "AR(1) .9 v .91 from 100": (AR1(0.9, x0=100), AR1(0.91, x0=100), {}),
    "AR(1) 0 v 1.5 at 0.001": (AR1(0), AR1(1.5), {"alpha": 1e-3, "beta": 1e-3}),
    "AR(1) 0 v .5 at 1e-6": (AR1(0), AR1(0.5), {"alpha": 1e-6, "beta": 1e-6}),
    "AR(1) 0 v .5 under .25": (AR1(0), AR1(0.5), {"under": AR1(0.25)}),
    "Gaussian under N(0, 1.5)": (norm(), norm(1), {"under": norm(0, 1.5)}),
    "Gaussian under N(.5, .5)": (norm(), norm(1), {"under": norm(0.5, 0.5)}),
    "Gaussian under N(1, 2)": (norm(), norm(1), {"under": norm(1, 2)}),
    "Laplace under Laplace": (laplace(), laplace(1), {"under": laplace(0.5)}),
    "negative binomial": (*COUNTS, {"alpha": 0.1, "beta": 0.1, "horizon": 30}),
}


def designed(name):
    h0, h1, settings = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error", seqopt.SeqoptWarning)
        return seqopt.design(Hypotheses(h0, h1), **{"alpha": 0.05, "beta": 0.05} | settings)


def worst_miss(best, under):
    """The largest miss of a figure by its simulation, in standard errors, past its `error`."""
    runs = int(np.clip(5e6 / best.run_length, 1000, 400_000))
    h0, h1 = (seqopt.simulate(best.test, name, runs, 0) for name in ("h0", "h1"))
    own = h0 if under is None else seqopt.simulate(best.test, under, runs, 0)
    length = abs(own.run_length - best.run_length) - best.error * best.run_length
    misses = [length / own.run_length_se]
    # A tiny error is made once or never, so its binomial tail is turned into a normal score.
    for claimed, seen in (best.alpha, h0.accept_h1), (best.beta, h1.accept_h0):
        count = round(seen * runs)
        too_few = stats.binom.cdf(count, runs, claimed * (1 - best.error))
        too_many = stats.binom.sf(count - 1, runs, claimed * (1 + best.error))
        misses.append(norm.isf(min(too_few, too_many)))
    return max(*misses, 0)


def hard():
    unit, times, misses, sizes = yardstick(), [], [], []
    designed("20 Elo")  # whatever is imported on first use
    for name, (_, _, settings) in CASES.items():
        began = time.perf_counter()
        best = designed(name)
        times.append((time.perf_counter() - began) / unit)
        misses.append(worst_miss(best, settings.get("under")))
        sizes.append(peak(__file__, name)[0])
        detail = f"run length {best.run_length:.5g}, error {best.error:.0e}, {sizes[-1]:.0f} MB"
        yield Result(f"{name}: yardsticks", times[-1], 30, detail)
    yield Result("their median", statistics.median(times), 8, f"a yardstick is {unit:.3g} s")
    yield Result("their largest peak MB", max(sizes), 1000)
    yield Result("their largest miss of a simulation, in standard errors", max(misses), 4)
    # Published by Novikov, Novikov and Farkhshatov: the run length is 517.47605.
    test = seqopt.Test(Hypotheses(bernoulli(0.2), bernoulli(0.3)), -5.230904305, 5.135567802)
    evaluate = partial(seqopt.evaluate, test, bernoulli(0.246439728))
    detail = f"run length {evaluate().run_length:.8g}"
    yield Result(
        "evaluating a long Bernoulli test: yardsticks", seconds(evaluate) / unit, 2, detail
    )


def length():
    def design(h0, h1):
        return partial(seqopt.design, Hypotheses(h0, h1), alpha=0.05, beta=0.05)

    shifts = 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001
    times = [seconds(design(norm(), norm(shift))) for shift in shifts]
    detail = f"{max(times):.3g} s / {min(times):.3g} s"
    yield Result(
        "Gaussian shifts 3 to 0.001: slowest / quickest", max(times) / min(times), 3, detail
    )
    slow, fast = (design(AR1(0.5), AR1(a)) for a in (0.52, 0.9))
    yield ratio("AR(1): .5 v .52 / .5 v .9", slow, fast, 3, repeats=3)


if __name__ == "__main__":
    designed(sys.argv[1])
