"""Exact figures of a rule, for the models that have them. It imports no seqopt.

Each method gives None if it does not apply or would take too long. Otherwise it gives a row
(P(decide H0), P(decide H1), …, mean run length) for each source, and a bound on their error.
"""

import numpy as np
from scipy import signal, sparse, special
from scipy.sparse.linalg import spsolve
from stress_models import GaussianShift, Tabular, gauss_legendre
from stress_rules import CERTAIN, GO_ON, TIE, Figures, Intervals, Rule

ROUNDING = 1e-8  # relative; the solves lose about the run length times the machine's epsilon
LEFT = 1e-10  # a recursion ends when what still runs could change no figure by more
NEGLIGIBLE = 1e-17  # a point worth less is dropped, and counted in the bound
SAME = 1e-11  # LLRs this close are one point that was reached in two orders

# The limits on work, each about a second.
MAX_LATTICE = 2e6  # transitions
MAX_VISITS = 1.5e7  # points of a recursion, over all its rounds
ROUND = 700  # what a round costs however few its points
MAX_KERNEL = 1e8  # evaluations of the normal density

PANEL, ORDER = 4, 14  # nodes on each panel of 4 deviations: they integrate a normal to 1e-13
REACH = 11  # deviations of a total, past which lies 1e-28 of its mass
MAX_WIDTH = 400  # deviations between the thresholds; Siegmund's correction takes over from here
OVERSHOOT = 0.5825971579390107  # −ζ(1/2)/√(2π), a normal walk's mean overshoot in deviations


def lattice_unit(steps):
    """The length of which every finite step is a multiple, or None."""
    sizes = np.abs(steps[np.isfinite(steps)])
    sizes = sizes[sizes > SAME]
    if not len(sizes):
        return 1.0
    for unit in sizes.min() / np.arange(1, 13):
        if np.allclose(sizes / unit, np.round(sizes / unit), rtol=0, atol=SAME):
            return unit
    return None


def lattice_solve(model, rule):
    """Gambler's ruin, for any steps on one lattice: the visits v solve v = start + Qᵀv."""
    unit = lattice_unit(model.steps)
    if unit is None or len(rule.lower) > 1:
        return None
    first, last = int(rule.lower.min() // unit) - 1, int(rule.upper.max() // unit) + 1
    if (last - first) * model.steps.size > MAX_LATTICE:
        return None
    # The start is a point of its own, the last: it goes on even if it lies beyond a threshold.
    place, state = np.divmod(np.arange((last - first + 1) * model.state_count), model.state_count)
    place, state = np.append(place + first, 0), np.append(state, model.start)
    size = len(place)
    landing = place[:, None] + np.round(model.steps / unit)[state]
    for_h0, for_h1 = rule.decide(landing * unit, 1, model.following)
    origin, outcome = np.nonzero(~for_h0 & ~for_h1 & np.isfinite(landing))
    target = (landing[origin, outcome].astype(int) - first) * model.state_count
    target += model.following[outcome]
    rows = []
    for chances in model.chances[:, state]:
        moves = sparse.csc_array((chances[origin, outcome], (target, origin)), (size, size))
        visits = spsolve(sparse.eye_array(size, format="csc") - moves, np.eye(1, size, size - 1)[0])
        flows = visits[:, None] * chances
        rows.append([flows[for_h0].sum(), flows[for_h1].sum(), visits.sum()])
    return np.array(rows), ROUNDING * np.array(rows)


def two_counts(model, rule):
    """Constant thresholds, and two outcomes that move the LLR in opposite directions.

    A round takes one count of the rarer outcome. Along the other count, the visits obey
    v[m] = arrivals[m] + p·v[m − 1]. Outcomes that leave the LLR alone only stretch time.
    """
    steps = model.steps[0]
    moving = np.flatnonzero(np.abs(steps) > SAME)
    lower, upper = rule.lower.flat[0] + TIE, rule.upper.flat[0] - TIE
    if rule.lower.size > 1 or model.state_count > 1 or len(moving) != 2:
        return None
    if not np.isfinite(steps[moving]).all() or not lower < 0 < upper:
        return None
    rare, common = sorted(moving, key=lambda outcome: model.chances[:2, 0, outcome].sum())
    # Mirror the LLR if need be, so that the common outcome climbs and the rare one falls.
    climb, fall, rising = abs(steps[common]), abs(steps[rare]), steps[common] > 0
    floor, ceiling = (lower, upper) if rising else (-upper, -lower)
    width = (ceiling - floor) / climb
    rounds = int(MAX_VISITS / (width / 4 + ROUND / 5))
    if width > MAX_VISITS or 3 * width * (ceiling - floor) / fall > rounds:  # a diffusion's time
        return None
    rows = []
    for chances in model.chances[:, 0]:
        pace = chances[moving].sum()
        p, q = chances[common] / pace, chances[rare] / pace
        arrivals, least, low, high, length = np.ones(1), 0, 0.0, 0.0, 0.0
        for count in range(1, rounds):
            padded = np.zeros(int(np.ceil((ceiling + (count - 1) * fall) / climb)) - least)
            padded[: len(arrivals)] = arrivals
            visits = signal.lfilter([1], [1, -p], padded)
            length, high = length + visits.sum(), high + p * visits[-1]
            fallen = max(int((floor + count * fall) // climb) + 1 - least, 0)
            low += q * visits[:fallen].sum()
            arrivals, least = q * visits[fallen:], least + fallen
            if arrivals.sum() <= LEFT * min(low, high):
                break
        else:
            return None
        rows.append([*((low, high) if rising else (high, low)), length / pace])
    return np.array(rows), ROUNDING * np.array(rows)


def forward_recursion(model, rule, targets):
    """Carries each reachable (state, LLR), with its probability under every source."""
    llr, state, mass = np.zeros(1), np.array([model.start]), np.ones((model.count, 1))
    rows, lost, work = np.zeros((model.count, 3)), np.zeros((model.count, 3)), 0
    # A path that decides H1 is at least this much less likely under H0 than under H1; and back.
    odds = np.exp(np.minimum([-rule.upper.min(), rule.lower.max()], 0))
    for n in range(1, int(MAX_VISITS / ROUND)):
        size = len(llr) * len(model.following)
        work += size + ROUND
        # Points seldom thin out soon, so there is no use in going on with very many.
        if work + size * min(rule.horizon - n, 5 * n) > MAX_VISITS:
            return None
        rows[:, 2] += mass.sum(axis=1)
        mass = (mass[..., None] * model.chances[:, state]).reshape(model.count, -1)
        llr, state = (llr[:, None] + model.steps[state]).ravel(), np.tile(model.following, len(llr))
        for_h0, for_h1 = rule.decide(llr, n, state)
        rows[:, 0] += mass @ for_h0
        rows[:, 1] += mass @ for_h1
        going = np.flatnonzero(~for_h0 & ~for_h1 & ~np.isnan(llr))
        if not len(going):
            break
        going = going[np.lexsort((llr[going], state[going]))]
        llr, state = llr[going], state[going]
        heads = np.flatnonzero(np.append(True, (np.diff(llr) > SAME) | (np.diff(state) != 0)))
        llr, state, mass = llr[heads], state[heads], np.add.reduceat(mass[:, going], heads, axis=1)
        risks = np.minimum(mass[:2], odds[:, None] * mass[1::-1])  # the most that α and β can gain
        worth = np.maximum(mass.max(axis=0), (risks / targets[:, None]).max(axis=0))
        kept = worth > (NEGLIGIBLE if worth.sum() > LEFT else np.inf)
        if not kept.all():
            lost[[0, 1], [1, 0]] += risks @ ~kept
            lost[:, 2] += n * (mass @ ~kept)  # what has run this long may well run as long again
            llr, state, mass = llr[kept], state[kept], mass[:, kept]
        if not len(llr):
            break
    else:
        return None
    return rows, lost + ROUNDING * rows


def likelihood_recursion(model, rule, targets):
    """The same for more hypotheses and i.i.d. data, where a point is all their log-likelihoods."""
    logs, mass = np.zeros((rule.count, 1)), np.ones((model.count, 1))
    rows, lost = np.zeros((2, model.count, rule.count + 1))
    work, mixer = 0, np.sqrt(np.arange(rule.count) + np.pi)  # sorting by it brings like together
    for n in range(1, int(MAX_VISITS / ROUND)):
        size = logs.size * len(model.following)
        work += size + ROUND
        if work + size * min(rule.horizon - n, 2 * n) > MAX_VISITS:
            return None
        rows[:, -1] += mass.sum(axis=1)
        mass = (mass[..., None] * model.chances).reshape(model.count, -1)
        logs = (logs[..., None] + model.logs[: rule.count]).reshape(rule.count, -1)
        kept = mass.max(axis=0) > NEGLIGIBLE * targets.min()
        lost += np.outer(mass @ ~kept, [1] * rule.count + [n])
        mass, logs = mass[:, kept], logs[:, kept] - logs[:, kept].max(axis=0)
        order = np.argsort(mixer @ np.where(np.isfinite(logs), logs, 1))
        mass, logs = mass[:, order], logs[:, order]
        heads = np.flatnonzero(np.append(True, (abs(np.diff(logs)) > SAME).any(axis=0)))
        mass, logs = np.add.reduceat(mass, heads, axis=1), logs[:, heads]
        decisions = rule.decisions(rule.steps(logs), n)
        rows[:, :-1] += mass @ (decisions[:, None] == np.arange(rule.count))
        mass, logs = mass[:, decisions == GO_ON], logs[:, decisions == GO_ON]
        if mass.sum() <= LEFT * targets.min():
            return rows, lost + np.outer(mass.sum(axis=1), [1] * rule.count + [n]) + ROUNDING * rows
    return None


def normal_totals(model, rule, targets):
    """Carries the density of a normal total from look to look, on nodes where the rule goes on."""
    means, rows = model.means[:, None], np.zeros((model.count, rule.count + 1))
    low, high = model.means[[rule.low, rule.high]]
    nodes, mass, work = np.zeros(1), np.ones((model.count, 1)), 0
    for look in range(1, int(MAX_VISITS / ROUND)):
        earlier, n, later = rule.looks.n(np.arange(look - 1, look + 2))
        centres, unit = (nodes + (n - earlier) * means)[:, None], (n - earlier) ** 0.5
        ends = n * means.min() - REACH * n**0.5, n * means.max() + REACH * n**0.5
        cuts = rule.cuts(look).clip(-CERTAIN, CERTAIN) / (high - low) + n * (high + low) / 2
        edges = np.unique([*ends, *cuts.clip(*ends)])
        middles = (edges[:-1] + edges[1:]) / 2
        decisions = rule.decisions(rule.steps(means * middles - n * means**2 / 2), n)
        firsts = np.flatnonzero(np.diff(decisions, prepend=np.inf))
        edges, decisions = np.append(edges[firsts], edges[-1]), decisions[firsts]
        z = (edges[:, None] - centres) / unit
        # Each cell is measured from its nearer tail, so that a small chance keeps its digits.
        cells = np.where(
            z[:, :-1] > 0, -np.diff(special.ndtr(-z), axis=1), np.diff(special.ndtr(z), axis=1)
        )
        flows = np.einsum("sci,si->sc", cells, mass)
        rows[:, :-1] += flows @ (decisions[:, None] == np.arange(rule.count))
        rows[:, -1] += (n - earlier) * mass.sum(axis=1)
        left = flows @ (decisions == GO_ON)
        if left.sum() <= LEFT * targets.min():
            return rows, np.outer(left, [1] * rule.count + [n]) + ROUNDING * rows
        panel = PANEL * min(n - earlier, max(later - n, 1)) ** 0.5
        pieces = [
            gauss_legendre(np.linspace(a, b, int((b - a) / panel) + 2), ORDER)
            for a, b in zip(
                edges[:-1][decisions == GO_ON], edges[1:][decisions == GO_ON], strict=True
            )
        ]
        nodes, weights = np.concatenate(pieces, axis=1)
        if (work := work + len(nodes) * mass.size + 10 * ROUND) > MAX_KERNEL:
            return None
        kernel = np.exp(-(((nodes[:, None] - centres) / unit) ** 2) / 2) / (2 * np.pi) ** 0.5
        mass = weights / unit * np.einsum("sji,si->sj", kernel, mass)
    return None


def nystrom(model, rule):
    """Carries the density of a normal LLR on quadrature nodes, and solves for the last stage."""
    lower, upper = rule.lower.ravel() / model.shift, rule.upper.ravel() / model.shift
    if (upper - lower).max() > MAX_WIDTH:
        return None
    panels = np.ceil((upper - lower) / PANEL).astype(int)
    if model.count * np.sum((ORDER * panels) ** 2) > MAX_KERNEL:
        return None
    unit_nodes, unit_weights = gauss_legendre(np.array([0.0, 1.0]), ORDER)

    def moves(nodes, weights, means):
        return weights[:, None] * np.exp(-((nodes[:, None] - means) ** 2) / 2) / (2 * np.pi) ** 0.5

    def gains(mass, means, low, high):
        return [mass @ special.ndtr(low - means), mass @ special.ndtr(means - high), mass.sum()]

    rows = np.zeros((model.count, 3))
    for row, drift in zip(rows, model.drifts / model.shift, strict=True):
        nodes, mass = np.zeros(1), np.ones(1)
        for low, high, count in zip(lower, upper, panels, strict=True):
            means = nodes + drift
            row += gains(mass, means, low, high)
            if not count:
                break
            width = (high - low) / count
            nodes = low + width * (np.arange(count)[:, None] + unit_nodes).ravel()
            weights = width * np.tile(unit_weights, count)
            mass = moves(nodes, weights, means) @ mass
        else:
            staying = moves(nodes, weights, nodes + drift)
            visits = np.linalg.solve(np.eye(len(nodes)) - staying, mass)
            row += gains(visits, nodes + drift, low, high)
    return rows, ROUNDING * rows


def siegmund(model, rule):
    """Brownian motion between thresholds moved out by the mean overshoot.

    The probabilities are right to the third order in the shift. The run length gains a quarter of
    an observation, and is then right to the first order.
    """
    shift, lower, upper = model.shift, rule.lower.flat[0], rule.upper.flat[0]
    if rule.lower.size > 1 or min(-lower, upper) < 10 * shift:  # an overshoot needs time to settle
        return None
    lower, upper = lower - OVERSHOOT * shift, upper + OVERSHOOT * shift
    rows = []
    for drift in model.drifts:
        tilt = -2 * drift / shift**2
        if abs(tilt) < 1e-8:
            low, high = upper / (upper - lower), -lower / (upper - lower)
            length = -lower * upper / shift**2
        else:
            low = np.expm1(-tilt * upper) / np.expm1(tilt * (lower - upper))
            high = np.expm1(-tilt * lower) / np.expm1(tilt * (upper - lower))
            length = (low * lower + high * upper) / drift
        rows.append([low, high, length + 0.25])
    return np.array(rows), (ROUNDING + shift**3 / 10) * np.array(rows) + [0, 0, shift]


def solve(model, rule, targets):
    """The name of the first method that applies, and its answer; or None."""
    if len(rule.clocks) > 1:
        return None
    plain = isinstance(rule, Rule) and not rule.looks.grouped
    if isinstance(model, GaussianShift):
        if plain and (found := nystrom(model, rule)):
            return "Nyström", *found
        if plain and (found := siegmund(model, rule)):
            return "Siegmund", *found
        if (
            not plain
            and isinstance(rule, Rule | Intervals)
            and (found := normal_totals(model, rule, targets))
        ):
            return "Nyström", *found
    if isinstance(model, Tabular):
        if plain and (found := lattice_solve(model, rule)):
            return "lattice solve", *found
        recursion = forward_recursion if isinstance(rule, Rule) else likelihood_recursion
        if found := (plain and two_counts(model, rule)) or recursion(model, rule, targets):
            return "recursion", *found
    return None


def exact(model, rules, weights, targets):
    """A test's `Figures`, with the sources' run lengths mixed by each row of `weights`; or None."""
    count, totals = rules[0].count, 0
    for rule in rules:
        with np.errstate(invalid="ignore"):  # an infinite LLR less another
            found = solve(model, rule, targets)
        if not found:
            return None
        method, *tables = found
        wrong = [(table[:count, :count] * (1 - np.eye(count))).sum(axis=1) for table in tables]
        lengths = [np.atleast_1d(weights @ table[:, -1]) for table in tables]
        totals += rule.weight * np.hstack([wrong, lengths])
    return Figures(*totals, method)
