"""Of several optimal policies, a solver returns any. These choose one that a test can follow."""

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.neyman_pearson import best_cut
from seqopt.lp.posed import Posed


def without_copies(posed: Posed, visits: Array) -> Array:
    """The visits, with those of a row that only repeats one of a test's actions moved to that."""
    problem, ways = posed.problem, len(posed.problem.ways)
    if posed.kernel is None or len(problem.actions) == 3:
        return visits
    visits, onward = visits.copy(), np.zeros(visits.shape)
    onward[:ways] = problem.onward(np.random.default_rng(0).random(len(problem)))
    rows = np.dstack([problem.payments, onward])
    pairs = [(0, way) for way in range(1, ways)]
    pairs += [(own, other) for own in (ways, ways + 1) for other in range(ways + 2, len(visits))]
    for own, other in pairs:
        same = np.isclose(rows[own], rows[other], rtol=tuning.SAME_COEFFICIENT, atol=0).all(axis=1)
        same &= problem.allowed[own]
        visits[own, same] += visits[other, same]
        visits[other, same] = 0
    return visits


def by_likelihood_ratio(posed: Posed, visits: Array) -> Array:
    """For λ = 0: the same stops, decided as by Neyman and Pearson, with a coin only if need be.

    Their errors meet the targets if those of `visits` do, and else are no larger than those.
    """
    problem, kernel, ways = posed.problem, posed.kernel, len(posed.problem.ways)
    if kernel is None or len(posed.targets) != 2:
        return visits
    losses, slack = posed.losses(visits), 1 + tuning.LEAST_SHARE
    budgets = posed.targets if posed.meets_targets(losses) else losses
    budgets = budgets.clip(tuning.TINY * posed.loss_sizes)
    stops = visits[ways : ways + 2].sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        llr = np.log(kernel.z1) - np.log(kernel.z0)
    cut = best_cut(llr, stops * kernel.z0, budgets)
    if cut.ratio <= slack:
        for_h1 = 1.0 * (llr >= cut.threshold)
    else:
        for_h1 = np.where(llr >= cut.above, 1, (1 - cut.share) * (llr >= cut.below))
    chosen = visits.copy()
    chosen[ways : ways + 2] = stops * for_h1, stops * (1 - for_h1)
    as_good = (posed.losses(chosen) <= budgets * slack).all()
    return chosen if as_good and not chosen[~problem.allowed].any() else visits
