"""Seeded random designs of every kind: python benchmarks/stress.py [--count 300] [--first 0].

Each must end in a clear refusal, or in a test that two independent checks confirm: `simulate`,
and runs on data drawn here, weighted by α = E1[exp(−LLR); H1] so that 1e-10 can be checked too.
Tests of over 5,000 observations get the second check alone.
"""

import argparse
import collections
import signal
import sys
import time
import traceback
import warnings
from concurrent.futures import as_completed

import loky
import numpy as np
from scipy import signal as filters
from scipy import stats

import seqopt
from seqopt import AR1, ARCH1, MarkovChain, MarkovSwitching

HANG = 200  # seconds


def spread(rng, least, most):
    return float(f"{np.exp(rng.uniform(np.log(least), np.log(most))):.3g}")


def chain(rng, size):
    rows = rng.dirichlet(np.full(size, 3.0), size)
    if rng.random() < 0.3:  # nearly absorbing
        rows[0] = rows[0] * 1e-3 + np.eye(size)[0] * (1 - 1e-3)
    return rows


def pair(rng, kind):
    """h0, h1, and a process between them."""
    gap = spread(rng, 0.2, 3)
    if kind == "gaussian":
        gap, at, unit = spread(rng, 0.003, 60), rng.normal(0, 100), spread(rng, 1e-3, 1e3)
        return [stats.norm(at + share * gap * unit, unit) for share in (0, 1, 0.5)]
    if kind == "location":
        family = rng.choice([stats.laplace, stats.logistic, stats.cauchy, stats.gumbel_r])
        return [family(share * gap) for share in (0, 1, 0.5)]
    if kind == "student":
        freedom = spread(rng, 1.5, 20)
        return [stats.t(freedom, share * gap) for share in (0, 1, 0.5)]
    if kind == "scale":
        family, shapes = [
            (stats.norm, ()),
            (stats.expon, ()),
            (stats.gamma, (spread(rng, 0.2, 5),)),
        ][rng.integers(3)]
        return [family(*shapes, scale=1 + share * gap) for share in (0, 1, 0.5)]
    if kind == "support":
        return [
            (stats.uniform(0, 1), stats.uniform(0, 1 + gap)),
            (stats.expon(), stats.expon(gap / 3)),
            (stats.beta(2, 2), stats.norm(0.5, 0.2 * gap)),
            (stats.uniform(0, 1), stats.triang(0.5, gap / 10, 1)),
        ][rng.integers(4)] + (stats.norm(0.5, 1),)
    if kind == "bernoulli":
        p = spread(rng, 1e-4, 0.6)
        return [stats.bernoulli(p / (p + (1 - p) * np.exp(-share * gap))) for share in (0, 1, 0.5)]
    if kind == "counts":
        rate, trials = spread(rng, 0.01, 200), int(rng.integers(2, 40))
        if rng.random() < 0.5:
            return [stats.poisson(rate + share * gap * rate**0.5) for share in (0, 1, 0.5)]
        return [
            stats.binom(trials, 0.3 + share * min(gap / trials**0.5 / 2, 0.65))
            for share in (0, 1, 0.5)
        ]
    if kind == "ar1":
        a0 = round(rng.uniform(-1, 1), 2)
        a1 = rng.choice([1.0, -1.0, 1.05, round(rng.uniform(-1, 1), 2)])
        sigma = spread(rng, 0.01, 100)
        x0 = sigma * rng.choice([0, 0, 1, -3])
        return [AR1(a0 + share * (a1 - a0), sigma, x0) for share in (0, 1, 0.5)]
    if kind == "arch":
        a0, a1 = rng.uniform(0, 0.4), rng.uniform(0.5, 1.2)
        return [ARCH1(1 + share * gap / 4, a0 + share * (a1 - a0)) for share in (0, 1, 0.5)]
    size = int(rng.integers(2, 5))
    rows, means = (chain(rng, size), chain(rng, size)), rng.normal(0, gap, size)
    mixed = [(1 - share) * rows[0] + share * rows[1] for share in (0, 1, 0.5)]
    if kind == "chain":
        return [MarkovChain(matrix) for matrix in mixed]
    return [
        MarkovSwitching(matrix, [stats.norm(share * mean) for mean in means])
        for matrix, share in zip(mixed, (0, 1, 0.5), strict=True)
    ]


KINDS = (
    "gaussian",
    "location",
    "student",
    "scale",
    "support",
    "bernoulli",
    "counts",
    "ar1",
    "arch",
    "chain",
    "switching",
    "gaussian",
)


def problem(seed):
    rng = np.random.default_rng(seed)
    h0, h1, between = pair(rng, KINDS[seed % len(KINDS)])
    if rng.random() < 0.5:
        h0, h1 = h1, h0
    least = 1e-10 if rng.random() < 0.3 else 1e-3
    alpha, beta = (
        1e-10 if least < rng.random() * 1e-9 < 4e-10 else spread(rng, least, 0.45) for _ in "ab"
    )
    under = ["h0", "h0", "h1", (0.3, 0.7), between][rng.integers(5)]
    horizon = int(spread(rng, 5, 400)) if rng.random() < 0.25 else None
    settings = {"alpha": alpha, "beta": beta, "under": under, "horizon": horizon}
    return h0, h1, settings | {"randomize": bool(rng.random() < 0.3)}


def draw(process, state, size, rng):
    """A stretch of data and the state after it, by code that shares nothing with seqopt's."""
    if isinstance(process, AR1):
        x = filters.lfilter(
            [1], [1, -process.a], rng.normal(0, process.sigma, size), zi=[process.a * state]
        )[0]
        return x, x[-1]
    if isinstance(process, ARCH1):
        x = [
            state := (process.omega + process.a * state**2) ** 0.5 * noise
            for noise in rng.normal(size=size).tolist()
        ]
        return np.array(x), state
    if not hasattr(process, "transitions"):
        return process.rvs(size, random_state=rng), None
    steps = process.transitions.cumsum(axis=1)[:, :-1].tolist()
    x = np.array(
        [state := sum(u > step for step in steps[state]) for u in rng.random(size).tolist()]
    )
    if isinstance(process, MarkovSwitching):
        x = np.column_stack(
            [rng.normal(np.array([law.args[0] for law in process.emissions])[x]), x]
        )
    return x, state


def weighted(test, process, decision, length, rng):
    """The probability of `decision` under the other hypothesis, and its standard error."""
    weights = []
    for _ in range(int(np.clip(3e5 / length, 50, 1500))):
        monitor, state = test.start(rng), getattr(process, "start", None)
        for _ in range(10_000):
            data, state = draw(process, state, int(min(length + 3, 1e5)), rng)
            if monitor.run(data).decision:
                break
        llr = monitor.llr if decision == "h1" else -monitor.llr
        weights.append(np.exp(-llr) if monitor.decision == decision else 0)
    # The second term allows for rare zeros that a few runs miss.
    return np.mean(weights), np.std(weights) / len(weights) ** 0.5 + np.mean(weights) / len(weights)


def faults(best, h0, h1, settings, rng):
    if not np.isfinite([best.alpha, best.beta, best.run_length, *best.multipliers]).all():
        yield "a figure is not finite"
    if settings["horizon"] and best.test.horizon > settings["horizon"]:
        yield "it runs past the horizon"
    slack = 5e-3 + 2 * best.error
    exact = settings["randomize"] or not any("discrete" in note for note in best.notes)
    long = best.run_length > 5000  # simulate steps through time, which is slow for these
    lengths = [
        best.run_length if long else seqopt.simulate(best.test, name, 100, rng).run_length
        for name in ("h0", "h1")
    ]
    runs = int(np.clip(1e7 / max(lengths), 200, 100_000))
    for name, truth, other, decision, length in (
        ("alpha", h0, h1, "h1", lengths[1]),
        ("beta", h1, h0, "h0", lengths[0]),
    ):
        claimed, target = getattr(best, name), settings[name]
        if claimed > target * (1 + (1e-3 if exact else 1e-8)):
            yield f"{name} {claimed} exceeds its target"
        price = best.multipliers[name == "beta"]
        if exact and price * (target - claimed) > 1e-3 * best.run_length:
            yield f"{name} {claimed} leaves its target unspent"
        if not long:
            seen = getattr(seqopt.simulate(best.test, truth, runs, rng), f"accept_{decision}")
            if abs(seen - claimed) > 5 * (claimed / runs) ** 0.5 + 3 / runs + slack * claimed:
                yield f"{name} {claimed} is simulated as {seen}"
        mean, se = weighted(best.test, other, decision, length, rng)
        # Rare large weights that the runs missed can only make the estimate too low.
        if mean - claimed > 5 * se + slack * claimed or (
            se < 0.02 * mean
            and mean < 0.8 * claimed
            and best.test.horizon is None
            and not best.notes
        ):
            yield f"{name} {claimed} is weighted as {mean} ± {se}"
    if long:
        return
    try:
        found = seqopt.simulate(best.test, settings["under"], runs, rng)
    except seqopt.InputError:  # the third process gives data that neither hypothesis allows
        return
    if abs(found.run_length - best.run_length) > 5 * found.run_length_se + slack * best.run_length:
        yield f"run length {best.run_length} is simulated as {found.run_length}"


def hung(*_):
    raise TimeoutError


def trial(seed):
    h0, h1, settings = problem(seed)
    signal.signal(signal.SIGALRM, hung)
    signal.alarm(HANG)
    began, took, best = time.perf_counter(), None, None
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", seqopt.SeqoptWarning)
        try:
            best = seqopt.design(seqopt.Hypotheses(h0, h1), **settings)
            took = time.perf_counter() - began
            signal.alarm(3 * HANG)
            found = list(faults(best, h0, h1, settings, np.random.default_rng(seed)))
            verdict, detail = "FAULT" if found else "confirmed", "; ".join([repr(best), *found])
        except Exception as error:
            refused = best is None and isinstance(error, seqopt.SeqoptError)
            verdict, detail = (
                ("refused", str(error)) if refused else ("FAULT", traceback.format_exc(-3))
            )
    signal.alarm(0)
    return seed, verdict, took or time.perf_counter() - began, detail


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="run just these")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    given = parser.parse_args()
    verdicts, times = collections.Counter(), []
    with loky.ProcessPoolExecutor(given.workers) as pool:
        seeds = given.seeds or range(given.first, given.first + given.count)
        for future in as_completed([pool.submit(trial, seed) for seed in seeds]):
            seed, verdict, took, detail = future.result()
            print(f"{seed} {KINDS[seed % len(KINDS)]} {verdict} {took:.1f} s: {detail}", flush=True)
            verdicts[verdict] += 1
            times.append(took)
    print(dict(verdicts), f"median {np.median(times):.1f} s, longest {max(times):.0f} s")
    sys.exit(verdicts["FAULT"] > 0)


if __name__ == "__main__":
    main()
