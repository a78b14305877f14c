"""Looks and the worst case."""

from functools import partial

from measure import Result, ratio, seconds, yardstick
from scipy.stats import bernoulli, norm

import seqopt
from seqopt import Hypotheses


def _five_looks(law, h0, step, size, **settings):
    """The same test for groups of any size: a group moves the mean by `step`·√10 of its sd."""
    model = Hypotheses(law(h0), law(h0 + step * (10 / size) ** 0.5))
    looks = [size * look for look in range(1, 6)]
    return partial(seqopt.design, model, alpha=0.05, beta=0.05, looks=looks, **settings)


def looks():
    small, large = (_five_looks(norm, 0, 0.5, size) for size in (10, 10_000))
    taken, unit = seconds(small, 5), yardstick()
    yield Result(
        "five Gaussian looks, in yardsticks", taken / unit, 2, f"{taken:.3g} s / {unit:.3g} s"
    )
    yield ratio("five Gaussian looks: groups of 10,000 / of 10", large, small, 2)
    small, large = (_five_looks(bernoulli, 0.1, 0.17, size) for size in (100, 10_000))
    yield ratio("five Bernoulli looks: groups of 10,000 / of 100", large, small, 2, repeats=3)


def worst():
    """Needs `pip install sequential-analysis==0.4.0`, which is AGPL and so no dependency."""
    from sequential_analysis import procedures
    from sequential_analysis.design import kiefer_weiss_plan

    settings = {
        "family": procedures.Gaussian(sigma=1.0),
        "theta_star": "least-favourable",
        "cache": False,
    }
    theirs = partial(kiefer_weiss_plan, 0, 1, 0.025, 0.1, 60, **settings)
    model = Hypotheses(norm(0, 1), norm(1, 1))
    ours = partial(seqopt.design, model, alpha=0.025, beta=0.1, horizon=60, under="worst")
    yield ratio(
        "the worst case: sequential-analysis / seqopt", theirs, ours, 20, repeats=1, higher=True
    )
