"""What a problem's `under` and `looks` ask for, by docs/plans.md. It imports no seqopt."""

import math

import numpy as np
from scipy import stats
from stress_models import model_of

NEARBY = 0.1  # of the gap between the hypotheses: where a worst case's neighbours are tried
LOOKS_COMPARED = 1000


def last_look(problem, fixed_size=None):
    """The n by which a test must decide, or None. An inflation counts only given `fixed_size`."""
    looks, ends = problem.looks, [problem.horizon]
    if isinstance(looks, list):
        ends.append(looks[-1])
    elif looks:
        if looks.count and looks.every:
            ends.append((looks.first or looks.every) + (looks.count - 1) * looks.every)
        if looks.inflation and fixed_size:
            ends.append(math.floor(round(looks.inflation * fixed_size, 9)))
    return min(filter(None, ends), default=None)


def asked_looks(problem, last):
    """The first looks. The ends of near-equal groups are left as fractions."""
    looks, counted = problem.looks, np.arange(LOOKS_COMPARED)
    if looks is None or isinstance(looks, list):
        asked = np.array(looks or counted + 1)
    elif looks.count and not looks.every:
        asked = np.linspace(looks.first or last / looks.count, last, looks.count)
    else:
        asked = (looks.first or looks.every or 1) + (looks.every or 1) * counted
    return np.minimum(asked, last or np.inf)


def call_of(record, like):
    """The process that a file names, as a `Call`."""
    name, given = record["name"], record["parameters"]
    if not name.islower():
        return like._replace(name=name, args=tuple(given.values()))
    family = getattr(stats, name)
    shapes = [given[shape] for shape in (family.shapes or "").replace(",", " ").split()]
    place = [given.get("loc", 0), given.get("scale", 1)] * isinstance(family, stats.rv_continuous)
    return like._replace(name=name, args=(*shapes, *place))


def mixtures(problem, least_favourable):
    """Lists of (weight, `Call`): the design's `under`, then those that must take no longer."""
    laws, under = problem.laws, problem.under
    if under == "worst":
        if least_favourable is None:
            return [[(1, laws.between)]]
        least, most = sorted(laws.ends)
        nearby = least_favourable + NEARBY * (most - least) * np.array([-1, 1])
        members = map(laws.member, [least_favourable, *nearby.clip(least, most)])
        return [[(1, law)] for law in (*members, *laws.hypotheses)]
    if under == "between":
        return [[(1, laws.between)]]
    if under is None or isinstance(under, tuple):
        return [list(zip(under or [1] * len(laws.hypotheses), laws.hypotheses, strict=True))]
    named = {f"h{k}": law for k, law in enumerate(laws.hypotheses)}
    terms = [(1, under)] if isinstance(under, str) else under
    return [[(weight, named[law] if isinstance(law, str) else law) for weight, law in terms]]


def sources_of(problem, least_favourable=None, clock=None):
    """The checker's model, and a row of weights on its sources for each of the `mixtures`.

    The process of the file's `clock` is source 2.
    """
    rows, sources = mixtures(problem, least_favourable), list(problem.laws.hypotheses)
    others = [law for row in rows for _, law in row if law not in sources]
    if clock and len(others) > 1:
        sources.append(call_of(clock["process"], others[0]))
    if not others and len(sources) == 2 and (problem.horizon or problem.looks):
        others = [problem.laws.between]  # errors made at a look are rare under both hypotheses
    for law in others:
        if law not in sources:
            sources.append(law)
    weights = np.zeros((len(rows), len(sources)))
    for shares, row in zip(weights, rows, strict=True):
        for weight, law in row:
            shares[sources.index(law)] += weight
    return model_of(sources), weights / weights.sum(axis=1, keepdims=True)
