"""How a stress problem is written, and the scalar ones: random numbers, and what people type."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from stress_models import model_of, starts
from stress_processes import OWN

import seqopt

ROUND_TARGETS = [
    (0.05, 0.05), (0.05, 0.05), (0.05, 0.2), (0.05, 0.1), (0.01, 0.01), (0.01, 0.1), (0.025, 0.2),
    (0.1, 0.1), (0.001, 0.001), (0.001, 0.05), (0.2, 0.01), (1e-6, 1e-6),
]  # fmt: skip
SHARES = 0, 1, 0.5  # of the way from H0 to H1: the hypotheses, and a process between them
LONGEST_HORIZON = 3000


class Call(NamedTuple):
    """A name in SciPy, seqopt or `OWN`, or a "table" or "histogram". Its repr is Python."""

    name: str
    args: tuple
    loc: float = 0  # the shift of a discrete distribution

    def build(self):
        if self.name == "histogram":
            return stats.rv_histogram(self.args, density=False)
        if self.name == "table":
            table = stats.rv_discrete(values=self.args)
            return table(loc=self.loc) if self.loc else table
        maker = OWN.get(self.name) or getattr(stats if self.name.islower() else seqopt, self.name)
        return maker(*self.args, loc=self.loc) if self.loc else maker(*built(self.args))

    def __repr__(self):
        shift = [f"loc={self.loc}"] if self.loc else []
        if self.name == "histogram":
            return f"stats.rv_histogram({self.args}, density=False)"
        if self.name == "table":
            return f"stats.rv_discrete(values={self.args})" + "".join(f"({s})" for s in shift)
        module = "own" if self.name in OWN else "stats" if self.name.islower() else "seqopt"
        return f"{module}.{self.name}({', '.join([*map(repr, self.args), *shift])})"


def built(value):
    """`value` with each `Call` in it made."""
    if isinstance(value, Call):
        return value.build()
    return type(value)(map(built, value)) if isinstance(value, list | tuple) else value


def call(name, *args, loc=0):
    """A `Call` with plain numbers, rid of the noise that arithmetic leaves on round ones."""

    def plain(value):
        if isinstance(value, Call):
            return value
        if isinstance(value, dict):
            return {label: plain(item) for label, item in value.items()}
        if isinstance(value, list | tuple | range | np.ndarray):
            return [plain(item) for item in value]
        return int(value) if isinstance(value, int | np.integer) else float(f"{value:.15g}")

    return Call(name, tuple(plain(args)), loc)


class Pair(NamedTuple):
    h0: Call
    h1: Call
    between: Call  # allows every observation that a hypothesis allows, and no other
    smooth: bool = False  # whether the finite part of the LLR is free of atoms
    mixes: bool = True  # whether randomize=True fills the jumps that atoms leave in the errors
    member: Callable | None = None  # gives the process with a parameter
    ends: tuple = ()  # the parameters of the hypotheses, in either order

    @property
    def hypotheses(self):
        return self.h0, self.h1


class Several(NamedTuple):
    """Three or more hypotheses."""

    hypotheses: tuple
    smooth: bool = False

    mixes = True


class Problem(NamedTuple):
    """`under` is a name, a tuple of weights, a list of (weight, name or `Call`), or "between"."""

    laws: Pair | Several
    targets: tuple
    under: object = "h0"
    horizon: int | None = None
    randomize: bool = False
    looks: list | seqopt.Looks | None = None
    options: tuple = ()  # (name, value) for any other argument of `design`
    as_errors: bool = False  # whether two targets are given as `errors`

    def arguments(self):
        given = {"errors": self.targets[0] if len(set(self.targets)) == 1 else self.targets}
        if len(self.targets) == 2 and not self.as_errors:
            given = dict(zip(("alpha", "beta"), self.targets, strict=True))
        given["under"] = self.laws.between if self.under == "between" else self.under
        given |= {"horizon": self.horizon, "randomize": self.randomize}
        return given | ({"looks": self.looks} if self.looks else {}) | dict(self.options)

    def built(self):
        """The model, and the other arguments of `design`."""
        arguments = {name: built(value) for name, value in self.arguments().items()}
        return seqopt.Hypotheses(*built(self.laws.hypotheses)), arguments

    def design(self):
        model, arguments = self.built()
        return seqopt.design(model, **arguments)

    def __str__(self):
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())
        return f"seqopt.design(seqopt.Hypotheses{self.laws.hypotheses!r}, {arguments})"


def spread(rng, least, most):
    return float(f"{np.exp(rng.uniform(np.log(least), np.log(most))):.3g}")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def line(make, first, last, smooth=False):
    """The pair whose parameter is `first` and `last`, with the process halfway between."""
    first, last = np.array(first), np.array(last)
    laws = [make((1 - share) * first + share * last) for share in SHARES]
    return Pair(*laws, smooth, member=make, ends=(first, last))


def coins(p0, p1):
    return line(lambda p: call("bernoulli", p), p0, p1)


def tables(p0, p1, values=None, loc=0):
    return line(lambda p: call("table", values or range(len(p)), p, loc=loc), p0, p1)


def chains(rows0, rows1):
    return line(lambda rows: call("MarkovChain", rows), rows0, rows1)


# Random parameters


def gaussian(rng):
    gap, at, unit = spread(rng, 0.003, 60), rng.normal(0, 100), spread(rng, 1e-3, 1e3)
    return line(lambda mean: call("norm", mean, unit), at, at + gap * unit, smooth=True)


def location(rng):
    name = pick(rng, "laplace", "logistic", "cauchy", "gumbel_r")
    return line(lambda at: call(name, at), 0, spread(rng, 0.2, 3), smooth=name != "laplace")


def student(rng):
    freedom = spread(rng, 1.5, 20)
    return line(lambda at: call("t", freedom, at), 0, spread(rng, 0.2, 3), smooth=True)


def scale(rng):
    family = pick(rng, ["norm"], ["expon"], ["gamma", spread(rng, 0.2, 5)])
    return line(lambda unit: call(*family, 0, unit), 1, 1 + spread(rng, 0.2, 3), smooth=True)


def support(rng):
    gap, unit = spread(rng, 0.2, 3), call("uniform", 0, 1)
    return pick(
        rng,
        Pair(unit, call("uniform", 0, 1 + gap), call("triang", 0.3, 0, 1 + gap)),
        Pair(call("expon"), call("expon", gap / 3), call("expon", 0, 1 + gap / 6)),
        Pair(call("beta", 2, 2), call("norm", 0.5, 0.2 * gap), call("norm", 0.5, 1), True),
        Pair(unit, call("triang", 0.5, gap / 10, 1), call("uniform", 0, 1 + gap / 10), True),
    )


def bernoulli(rng):
    p = spread(rng, 1e-4, 0.6)
    odds = special.logit(p) + spread(rng, 0.2, 3) * np.array(SHARES)
    return Pair(*(call("bernoulli", chance) for chance in special.expit(odds)))


def counts(rng):
    gap, rate, trials = spread(rng, 0.2, 3), spread(rng, 0.01, 200), rng.integers(2, 40)
    if rng.random() < 0.5:
        return line(lambda mean: call("poisson", mean), rate, rate + gap * rate**0.5)
    return line(lambda p: call("binom", trials, p), 0.3, 0.3 + min(gap / trials**0.5 / 2, 0.65))


def ar1(rng):
    a0, other = rng.choice(np.arange(-99, 100), 2, replace=False) / 100
    sigma = spread(rng, 0.01, 100)
    x0, a1 = sigma * pick(rng, 0, 0, 1, -3), pick(rng, 1.0, -1.0, 1.05, other)
    return line(lambda a: call("AR1", a, sigma, x0), a0, a1, smooth=True)


def arch(rng):
    first, last = (1, rng.uniform(0, 0.4)), (1 + spread(rng, 0.05, 0.75), rng.uniform(0.5, 1.2))
    return line(lambda both: call("ARCH1", *both), first, last, smooth=True)


def transitions(rng, size):
    rows = rng.dirichlet(np.full(size, 3.0), size)
    if rng.random() < 0.3:  # nearly absorbing
        rows[0] = rows[0] * 1e-3 + np.eye(size)[0] * (1 - 1e-3)
    return rows


def chain(rng):
    size = rng.integers(2, 5)
    return chains(transitions(rng, size), transitions(rng, size))


def switching(rng):
    size = rng.integers(2, 5)
    first, last = transitions(rng, size), transitions(rng, size)
    means = rng.normal(0, spread(rng, 0.2, 3), size)

    def make(share):
        emissions = [call("norm", share * mean) for mean in means]
        return call("MarkovSwitching", (1 - share) * first + share * last, emissions)

    return line(make, 0, 1, smooth=True)


# What people type


def symmetric(rng):
    p = pick(rng, 0.1, 0.2, 0.25, 0.3, 1 / 3, 0.4, 0.45, 0.48, 0.49)
    return coins(p, 1 - p)


def rates(rng):
    p0, p1 = pick(
        rng, (0.5, 0.6), (0.5, 0.55), (0.5, 0.75), (0.1, 0.2), (0.1, 0.12), (0.04, 0.1),
        (0.01, 0.05), (0.01, 0.02), (0.001, 0.01), (0.9, 0.95), (0.25, 0.3), (0.99, 0.999),
    )  # fmt: skip
    trials, unit = pick(rng, 2, 5, 10, 20), pick(rng, 1, 10, 100)
    return pick(
        rng,
        coins(p0, p1),
        coins(p0, p1),
        line(lambda p: call("binom", trials, p), p0, p1),
        line(lambda p: call("poisson", unit * p), p0, p1),
    )


def mirrored(rng):
    chances = pick(
        rng, [0.5, 0.3, 0.2], [0.6, 0.3, 0.1], [0.4, 0.3, 0.2, 0.1], [0.35, 0.35, 0.3],
        [0.1, 0.25, 0.3, 0.2, 0.15], [0.3, 0.5, 0.2], [0.4, 0.4, 0.1, 0.1],
    )  # fmt: skip
    stay = pick(rng, 0.55, 0.6, 0.7, 0.9)
    rows = np.array([[stay, 1 - stay], [1 - stay, stay]])
    return tables(chances, chances[::-1]) if rng.random() < 0.7 else chains(rows, rows[::-1])


def certain(rng):
    """Some outcome has probability 0 or 1."""
    p, sides = pick(rng, 0.001, 0.01, 0.05, 0.1, 0.5), pick(rng, 2, 6, 20)
    return pick(
        rng,
        coins(0.0, p),
        coins(1 - p, 1.0),
        coins(0.0, 1.0),
        tables([0.5, 0.5, 0.0], [0.5, 0.5 - p / 2, p / 2]),
        tables([p, 1 - p, 0.0], [0.0, 1 - p, p]),
        tables([0.6, 0.4, 0.0], [0.3, 0.7 - p, p]),
        tables([1 / (sides + 1)] * (sides + 1), [1 / sides] * sides + [0.0]),
        chains([[0.5, 0.5], [1.0, 0.0]], [[0.7, 0.3], [1 - p, p]]),
    )


def games(rng):
    """Loss, draw and win, for a gain in Elo points."""
    draws, elo = pick(rng, 0.3, 0.4, 0.5, 0.6, 0.8), pick(rng, 5, 10, 20, 35, 50)
    edge, even = round(1 / (1 + 10 ** (-elo / 400)) - 0.5, 4), (1 - draws) / 2
    null = pick(rng, 0, 0, -edge)
    return tables([even - null, draws, even + null], [even - edge, draws, even + edge])


def histograms(rng):
    size = pick(rng, 2, 3, 5, 10)
    edges = np.arange(size + 1) * pick(rng, 1, 0.1, 2.5)
    first = np.sort(rng.choice(np.arange(1, 40), size, replace=False))
    last = pick(rng, first[::-1], np.full(size, 10), np.append(rng.integers(1, 40, size - 1), 0))
    if rng.random() < 0.6:
        return line(lambda heights: call("histogram", heights, edges), first, last)
    own = edges[-1] * np.linspace(0, 1, size + 2)
    return Pair(
        call("histogram", first, edges),
        call("histogram", rng.integers(1, 40, size + 1), own),
        call("histogram", [1], edges[[0, -1]]),
    )


def lattice(rng):
    """A walk of ±1 in small steps of the LLR, which may mostly stand still."""
    p, moves = pick(rng, 0.45, 0.47, 0.49, 0.495, 0.499), pick(rng, 1, 1, 0.5, 0.1, 0.022)
    chances = [moves * (1 - p), 1 - moves, moves * p]
    return coins(p, 1 - p) if moves == 1 else tables(chances, chances[::-1], [-1, 0, 1])


def shifted(rng):
    """A support that was moved, or that differs between the hypotheses."""
    loc, gap = pick(rng, 0.1, 0.5, -3, 1, 100), pick(rng, 0.1, 0.2, 0.5)
    unit, wide = call("uniform", 0, 1), call("uniform", 0, 1 + gap)
    return pick(
        rng,
        tables([0.5, 0.3, 0.2], [0.2, 0.3, 0.5], [0, 1, 4], loc),
        tables([0.5, 0.3, 0.2], [0.3, 0.3, 0.4], [0.2, 0.4, 0.6]),
        line(lambda mean: call("poisson", mean, loc=loc), 2, 3),
        line(lambda size: call("expon", loc, size), 1, 1 + gap, smooth=True),
        Pair(unit, call("uniform", gap, 1), wide),
        Pair(unit, wide, call("histogram", [2, gap], [0, 1, 1 + gap])),
        Pair(call("pareto", 2), call("pareto", 2, 0, 1 + gap), call("pareto", 1.8)),
    )


def textbook(rng):
    gap, (at, unit) = pick(rng, 0.1, 0.2, 0.25, 0.5, 1, 2), pick(rng, (0, 1), (0, 1), (100, 15))
    a0, a1 = pick(rng, (0, 0.5), (0, 1), (-0.5, 0.5), (0.5, 0.9), (0, 0.8))
    return pick(
        rng,
        line(lambda mean: call("norm", mean, unit), at, at + gap * unit, smooth=True),
        line(lambda mean: call("norm", mean, unit), -gap * unit, gap * unit, smooth=True),
        line(lambda mean: call("laplace", mean), 0, gap),
        line(lambda life: call("expon", 0, life), 1000, 1000 * (1 + gap), smooth=True),
        line(lambda life: call("weibull_min", 1.5, 0, life), 1000, 2000, smooth=True),
        line(lambda a: call("AR1", a, 1, 0), a0, a1, smooth=True),
    )


def long(rng):
    """Thousands of observations, or millions."""
    gap = pick(rng, 0.02, 0.03, 0.05)
    return pick(
        rng,
        line(lambda mean: call("norm", mean, 1), 0, gap / pick(rng, 1, 10), smooth=True),
        line(lambda at: call("logistic", at), 0, 2 * gap, smooth=True),
        line(lambda size: call("expon", 0, size), 1, 1 + gap, smooth=True),
        line(lambda mean: call("poisson", mean), 1, 1 + gap),
        line(lambda a: call("AR1", a, 1, 0), 0.5, 0.5 + gap, smooth=True),
        coins(0.5, 0.5 + gap / 2),
        coins(1e-4, pick(rng, 2e-4, 1e-3)),
    )


RANDOM = [
    gaussian, location, student, scale, support, bernoulli, counts, ar1, arch, chain, switching,
]  # fmt: skip
TYPED = [symmetric, rates, mirrored, certain, games, histograms, lattice, shifted, textbook, long]
KINDS = RANDOM + TYPED


def rough_sample_size(laws, alpha, beta, rng):
    """The fixed sample of a Gaussian shift whose hypotheses are as far apart, by Bhattacharyya."""
    model, runs, length = model_of(laws), 500, 200
    with np.errstate(all="ignore"):
        logs = [model.draw(k, starts(model, runs), length, rng).logs for k in (0, 1)]
        # ∫√(f0·f1) is the mean of sech(step / 2) when either hypothesis is equally likely.
        overlaps = np.mean([1 / np.cosh((each[1] - each[0]) / 2) for each in logs], axis=(0, 2))
    distances = np.cumsum(-np.log(overlaps.clip(1e-300, 1 - 1e-15)))
    needed = special.ndtri([alpha, beta]).sum() ** 2 / 8
    if needed > distances[-1]:
        return length * needed / distances[-1]
    return np.searchsorted(distances, needed) + 1


def scalar_problem(kind, rng):
    pair = kind(rng)
    if rng.random() < 0.5:
        pair = pair._replace(h0=pair.h1, h1=pair.h0)
    if rng.random() < (0.85 if kind in TYPED else 0.25):
        alpha, beta = pick(rng, *ROUND_TARGETS)
    elif rng.random() < 0.3:
        alpha, beta = (pick(rng, 1e-10, spread(rng, 1e-10, 0.45)) for _ in range(2))
    else:
        alpha, beta = spread(rng, 1e-3, 0.45), spread(rng, 1e-3, 0.45)
    under = pick(rng, "h0", "h0", "h1", (0.3, 0.7), "between")
    randomize, horizon = bool(rng.random() < 0.3), None
    if rng.random() < 0.3:
        ample, near_the_least, too_short = (1.3, 4), (1, 1.15), (0.4, 0.9)
        multiple = spread(rng, *pick(rng, *[ample] * 7, *[near_the_least] * 2, too_short))
        size = int(np.ceil(multiple * rough_sample_size(pair.hypotheses, alpha, beta, rng)))
        horizon = size if size <= LONGEST_HORIZON else None
    return Problem(pair, (alpha, beta), under, horizon, randomize)
