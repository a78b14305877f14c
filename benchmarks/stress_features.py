"""Stress problems for the rest of what `design` offers, within what the manual says it takes."""

import itertools

import numpy as np
from stress_problems import (
    ROUND_TARGETS,
    Pair,
    Problem,
    Several,
    call,
    certain,
    chain,
    chains,
    coins,
    counts,
    line,
    location,
    mirrored,
    pick,
    rates,
    rough_sample_size,
    scale,
    spread,
    switching,
    symmetric,
    textbook,
)

from seqopt import Looks

ON_HYPOTHESES = "h0", "h0", "h1", (0.3, 0.7)
ANY_UNDER = *ON_HYPOTHESES, "between"
LONGEST_HORIZON = 1000  # observations, if each has a look
WORDS = "pass", "rework", "fail", "no answer", "größer", "0"


def chance(rng, share):
    return bool(rng.random() < share)


def longest_run(rng, size):
    """Mostly ample, sometimes near the least, and now and then too short."""
    multiple = spread(rng, *pick(rng, *[(1.25, 3)] * 8, *[(1, 1.2)] * 2, (0.4, 0.9)))
    return int(np.ceil(multiple * size))


def plan(rng, size):
    """Looks and a horizon, for a fixed sample of about `size`."""
    last, count = max(longest_run(rng, size), 2), int(rng.integers(2, 9))
    every, first = (
        max(round(size / spread(rng, 2, 20)), 2),
        max(round(size * rng.uniform(0.1, 0.5)), 2),
    )
    even = np.arange(1, count + 1) / count
    shares = pick(rng, even, np.append(rng.uniform(0.1, 1, count - 1), 1))
    listed = np.unique(np.ceil(shares * last)).astype(int).tolist()
    inflation = pick(rng, 1.05, 1.1, 1.2, 1.5)
    return pick(
        rng,
        (listed, None),
        (listed, None),
        (Looks(every=every), None),
        (Looks(every=every), max(last, every)),
        (Looks(first=first), None),
        (Looks(first=first, every=every), pick(rng, None, max(last, first))),
        (Looks(count=min(count, max(int(size / 2), 1)), inflation=inflation), None),
        (Looks(every=min(every, max(int(size / 2), 1)), inflation=inflation), None),
        (Looks(count=min(count, last)), last),
        (Looks(every=-(-last // count), count=count), None),
    )


def timed(rng, problem, size, looks, horizon):
    """`problem` with looks, or else a horizon, each by that chance."""
    if chance(rng, looks):
        planned, last = plan(rng, size)
        return problem._replace(looks=planned, horizon=last)
    if chance(rng, horizon) and (last := longest_run(rng, size)) <= LONGEST_HORIZON:
        return problem._replace(horizon=last)
    return problem


def posed(rng, pair, unders=ANY_UNDER, looks=0.2, horizon=0.25):
    if chance(rng, 0.5):
        pair = pair._replace(h0=pair.h1, h1=pair.h0)
    targets = pick(rng, *ROUND_TARGETS)
    if chance(rng, 0.25):
        targets = spread(rng, 1e-3, 0.3), spread(rng, 1e-3, 0.3)
    problem = Problem(
        pair, targets, pick(rng, *unders), randomize=chance(rng, 0.3), as_errors=chance(rng, 0.25)
    )
    return timed(rng, problem, rough_sample_size(pair.hypotheses, *targets, rng), looks, horizon)


# Labels and vectors


def percentages(rng, size):
    """Chances in whole per cent, none of them 0."""
    return (1 + rng.multinomial(100 - size, rng.dirichlet(np.full(size, 3.0)))) / 100


def apart(rng, size, count=2):
    """`count` lists of chances. Each has a fifth or more of its mass on an outcome of its own."""
    base, share = percentages(rng, size), pick(rng, 0.2, 0.3, 0.5)
    return [(1 - share) * base + share * own for own in rng.permutation(np.eye(size))[:count]]


def labelled(chances):
    """A label of probability 0 is left out, and the likeliest comes first."""
    table = sorted(zip(WORDS, chances, strict=False), key=lambda entry: -entry[1])
    return call("Categorical", {word: p for word, p in table if p})


def label_pair(rng):
    first, last = apart(rng, rng.integers(2, 6))
    if chance(rng, 0.25):
        rare = pick(rng, 0.01, 0.05)
        first, last = np.append(first, 0), np.append(last * (1 - rare), rare)
    return line(labelled, first, last)


def labels(rng):
    return posed(rng, label_pair(rng))


def covariance(rng, size):
    units, tie = rng.choice([0.5, 1, 1, 2], size), pick(rng, 0, 0.3, 0.6, -0.4)
    return np.outer(units, units) * tie ** abs(np.subtract.outer(range(size), range(size)))


def normal_vectors(rng):
    size = pick(rng, 2, 2, 3, 5, 8)
    first, other = covariance(rng, size), covariance(rng, size) + 0.3 * np.eye(size)
    last = pick(rng, first, first, first * pick(rng, 1.5, 2), (first + other) / 2)
    at, gap = rng.integers(-3, 4, size), np.round(rng.uniform(0.2, 1, size) / size**0.5, 2)
    gap *= rng.choice([-1, 1], size) * (last is first or chance(rng, 0.7))

    def make(share):
        return call("multivariate_normal", at + share * gap, first + share * (last - first))

    return posed(rng, line(make, 0, 1, smooth=True))


def multinomials(rng):
    trials, (first, other) = pick(rng, 2, 5, 10, 30, 500), apart(rng, rng.integers(3, 5))
    last = first + (other - first) * round(trials**-0.5, 2)
    return posed(rng, line(lambda chances: call("multinomial", trials, chances), first, last))


def independent(rng):
    gap, p = pick(rng, 0.2, 0.3, 0.5), pick(rng, 0.1, 0.3, 0.5)
    choices = [
        line(lambda mean: call("norm", mean, 2), 10, 10 + 2 * gap, smooth=True),
        line(lambda unit: call("norm", 0, unit), 1, 1 + gap, smooth=True),
        line(lambda life: call("expon", 0, life), 100, 100 + 100 * gap, smooth=True),
        line(lambda at: call("logistic", at), 0, 2 * gap, smooth=True),
        line(lambda mean: call("poisson", mean), 2, 2 + 2 * gap),
        coins(p, p + gap / 2),
        coins(p, p / 2),
        label_pair(rng),
    ]
    parts = [pick(rng, *choices) for _ in range(pick(rng, 2, 2, 3, 4))]
    laws = [call("Independent", *(part[k] for part in parts)) for k in range(3)]
    return posed(rng, Pair(*laws, any(part.smooth for part in parts)))


# States


def process(name, first, last, smooth=False):
    return line(lambda numbers: call(name, *numbers), first, last, smooth)


def own_process(rng):
    a, p, gain = pick(rng, 0.4, 0.6, 0.8), pick(rng, 0.2, 0.3, 0.5), pick(rng, 0.2, 0.3, 0.4)
    pair = pick(
        rng,
        process("Arch", (1, 0), (pick(rng, 1.5, 2), a), True),
        process("Threshold", (0, 0), (-a, a), True),
        process("Heavy", [pick(rng, 0, -0.3)], [a], True),
        process("Streak", (p, 0), (p - 0.1, gain)),
        process("Contagion", (1, 0), (pick(rng, 0.5, 1), a)),
        process("Form", (p, 0), (p, gain))._replace(mixes=False),
    )
    return posed(rng, pair)


def hidden(rng):
    """Two hidden chains, or the first chain's first law against the second."""
    name, low, high = pick(rng, ("norm", 0, 1.5), ("norm", 0, 2), ("poisson", 1, 4))
    stays = pick(rng, (0.9, 0.5), (0.8, 0.6), (0.5, 0.5)), pick(rng, (0.6, 0.9), (0.7, 0.8))

    def make(stay):
        rows = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
        return call("HiddenMarkov", rows, [call(name, low), call(name, high)])

    pair = line(make, *stays, smooth=name == "norm")._replace(mixes=False)
    return pair._replace(h0=call(name, low)) if chance(rng, 0.25) else pair


def two_numbers(rng):
    a, b, unit = pick(rng, 0, 0.3, 0.5), pick(rng, -0.5, -0.3, 0.3, 0.4), pick(rng, 1, 1, 2.5)
    order_two = line(lambda both: call("AR", both, unit, 0), (a, 0.1), (pick(rng, a, 0.5), b), True)
    pair = pick(
        rng,
        order_two,
        order_two._replace(h0=call("AR1", a, unit, 0)),
        process("GARCH", (1, 0.1, 0.5), (pick(rng, 1, 1.5), 0.4, 0.5), True),
        process("GARCH", (1, 0.1, 0.3), (pick(rng, 1, 1.5), 0.3, 0.6), True),
        hidden(rng),
        hidden(rng),
        process("Arma", (0, 0), (0.5, abs(b)), True)._replace(h0=call("norm", 0, 1)),
        process("Lagged", (0.3, 0, 0), (0.2, 0.3, abs(b))),
    )
    return posed(rng, pair, ON_HYPOTHESES, looks=0.1, horizon=0.1)


# Looks


def normal_means(rng):
    at, unit = pick(rng, (0, 1), (0, 1), (100, 15))
    gap = pick(rng, 0.1, 0.2, 0.3, 0.5, 1)
    return line(lambda mean: call("norm", mean, unit), at, at + gap * unit, smooth=True)


def autoregressions(rng):
    ends = pick(rng, (0, 0.5), (-0.5, 0.5), (0, 0.8), (0.2, 0.7))
    return line(lambda a: call("AR1", a, 1, 0), *ends, smooth=True)


def continuous_looks(rng):
    return posed(
        rng, pick(rng, normal_means, normal_means, location, scale, textbook)(rng), looks=1
    )


def discrete_looks(rng):
    kind = pick(rng, rates, rates, symmetric, counts, mirrored, certain)
    # A process between two that rule each other out would give data that neither allows.
    return posed(rng, kind(rng), ON_HYPOTHESES if kind is certain else ANY_UNDER, looks=1)


def markov_looks(rng):
    return posed(rng, pick(rng, chain, switching, autoregressions)(rng), looks=1)


# The worst case and priors


def exponential_family(rng):
    """A pair whose `member` takes the one parameter in which it differs."""
    p0, p1 = pick(rng, (0.5, 0.7), (0.2, 0.4), (0.1, 0.2), (0.05, 0.2), (0.4, 0.6), (0.8, 0.95))
    ratio, gap = pick(rng, 1.5, 2, 3), pick(rng, 0.3, 0.5, 1)
    return pick(
        rng,
        line(lambda mean: call("norm", mean, 1), 0, gap, smooth=True),
        line(lambda mean: call("norm", mean, 15), 100, 100 + 15 * gap, smooth=True),
        line(lambda unit: call("norm", 0, unit), 1, ratio, smooth=True),
        line(lambda life: call("expon", 0, life), 1000, 1000 * ratio, smooth=True),
        line(lambda mean: call("poisson", mean), 1, ratio),
        line(lambda p: call("binom", 5, p), p0, p1),
        coins(p0, p1),
        line(lambda p: call("Categorical", {"pass": 1 - p, "fail": p}), p0, p1),
    )


def worst(rng):
    if chance(rng, 0.75):
        return posed(rng, exponential_family(rng), ["worst"], looks=0.4)
    if chance(rng, 0.2):
        return posed(rng, autoregressions(rng), ["worst"], looks=0)
    name, gap = pick(rng, "logistic", "laplace", "cauchy"), pick(rng, 1, 1.5, 2)
    shifts = line(lambda at: call(name, at, 1), 0, gap, smooth=name != "laplace")
    sticky = line(lambda p: call("MarkovChain", [[0.5, 0.5], [1 - p, p]]), 0.4, 0.8)
    return posed(rng, pick(rng, shifts, shifts, sticky), ["worst"])


def priors(rng):
    kind = pick(rng, *[exponential_family] * 5, autoregressions, location, label_pair)
    pair = kind(rng)
    laws = [pair.between]
    if kind in (exponential_family, autoregressions):
        first, last = pair.ends
        shares = pick(rng, [0.5], [0.25, 0.75], [0.25, 0.5, 0.75], [0.2, 0.4, 0.6, 0.8])
        laws = [pair.member(first + share * (last - first)) for share in shares]
    if pair.h0.name == "norm" and chance(rng, 0.3):  # and one process outside the family
        laws.append(call("laplace", *pair.between.args))
    laws += pick(rng, [], ["h0"], ["h0", "h1"], ["h0", "h1"])
    return posed(rng, pair, [[(int(rng.integers(1, 5)), law) for law in laws]])


# Three or more hypotheses


def selection(rng, laws, smooth, looks=0.3, horizon=0.35):
    count = len(laws)
    if chance(rng, 0.3):
        laws = [laws[k] for k in rng.permutation(count)]
    targets = (pick(rng, 0.05, 0.05, 0.1, 0.01, 0.001),) * count
    if chance(rng, 0.35):
        targets = tuple(pick(rng, 0.01, 0.025, 0.05, 0.1, 0.2) for _ in laws)
    weights = tuple(rng.integers(1, 5, count).tolist())
    under = pick(rng, None, None, weights, f"h{rng.integers(count)}")
    # A hypothesis with two neighbours gives each about half of its error.
    size = max(
        rough_sample_size([laws[i], laws[j]], targets[i] / 1.5, targets[j] / 1.5, rng)
        for i, j in itertools.combinations(range(count), 2)
    )
    problem = Problem(Several(tuple(laws), smooth), targets, under, randomize=chance(rng, 0.35))
    return timed(rng, problem, size, looks, horizon)


def grades(rng):
    """Members of one exponential family."""
    count = pick(rng, 3, 3, 3, 3, 4, 4, 5, 8)
    gaps = pick(rng, np.ones(count), rng.choice([1, 1.5, 2], count))
    places = np.cumsum(gaps) - gaps[0]
    gap, chances = pick(rng, 0.5, 1, 1.5), np.round(0.1 + 0.8 * places / places[-1], 2)
    laws, smooth = pick(
        rng,
        ([call("norm", gap * at, 1) for at in places], True),
        ([call("norm", 100 + 10 * at, 15) for at in places], True),
        ([call("expon", 0, round(100 * 2**at)) for at in places], True),
        ([call("poisson", round((1 + at / 2) ** 2, 1)) for at in places], False),
        ([call("bernoulli", p) for p in chances], False),
        ([call("binom", 5, p) for p in chances], False),
    )
    return selection(rng, laws, smooth)


def trios(rng):
    """Three laws of no one family."""
    gap, name = pick(rng, 1, 1.5, 2), pick(rng, "logistic", "cauchy", "gumbel_r")
    dice = apart(rng, rng.integers(3, 5), 3)
    corners = gap * np.array([[0, 0], [1, 0], [0, 1]])
    laws, smooth = pick(
        rng,
        ([call("norm", 0, 1), call("norm", gap, 1), call("norm", 0, 1 + gap)], True),
        ([call(name, gap * at) for at in (-1, 0, 1)], True),
        ([call("multivariate_normal", at, [[1, 0.3], [0.3, 1]]) for at in corners], True),
        ([call("table", range(len(p)), p) for p in dice], False),
        ([labelled(p) for p in dice], False),
        ([call("multinomial", 3, p) for p in dice], False),
    )
    return selection(rng, laws, smooth)


# Solvers, grids and regularisation


def options(rng):
    """On problems that are small, since a general solver takes long on a large LP."""
    given = {"solver": pick(rng, "highs", "glpk", "cbc", "policy", "auto")}
    if given["solver"] in ("highs", "glpk", "cbc") and chance(rng, 0.3):
        given["method"] = pick(rng, "primal", "dual")
    if chance(rng, 0.12):
        laws = [call("bernoulli", p) for p in (0.1, 0.5, 0.9)]
        return selection(rng, laws, False, horizon=1)._replace(options=tuple(given.items()))
    sticky = chains([[0.5, 0.5], [0.5, 0.5]], [[0.8, 0.2], [0.3, 0.7]])
    pair = pick(
        rng,
        *(exponential_family(rng) for _ in range(4)),
        location(rng),
        sticky,
        autoregressions(rng),
    )
    problem, points = posed(rng, pair, ON_HYPOTHESES, horizon=0), pick(rng, 41, 71, 100, 201)
    if pair.h0.name == "AR1":
        given["grid"] = pick(rng, (31, 15), (41, 21), call("Grid", 41, 11))
    elif chance(rng, 0.5) or given["solver"] == "auto":
        own = call("Grid", np.linspace(-16, 16, points).round(3))
        given["grid"] = pick(rng, points, points, own, call("Warp", points, 0.5))
    if chance(rng, 0.35):
        given["regularize"] = float(f"{min(problem.targets) * pick(rng, 1e-4, 1e-3, 0.01):.1g}")
    return problem._replace(options=tuple(given.items()))


# Of every 50. A state of two numbers takes by far the longest.
SHARES = {
    labels: 4, normal_vectors: 4, multinomials: 2, independent: 3, own_process: 4, two_numbers: 3,
    continuous_looks: 4, discrete_looks: 4, markov_looks: 2, worst: 4, priors: 3, grades: 5,
    trios: 3, options: 5,
}  # fmt: skip
# In rounds, so that a short run of seeds meets every kind.
FEATURES = [
    kind for turn in range(max(SHARES.values())) for kind, share in SHARES.items() if turn < share
]
