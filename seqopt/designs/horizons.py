"""Whether any test can meet the targets within a horizon, and which horizon to use if not.

No test, sequential or not, has lower errors within n observations than the randomised
Neyman–Pearson test on all n. A deterministic sequential test can need a longer horizon than that,
but often a shorter one than a deterministic fixed sample does.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from seqopt.analysis.fixed import fixed_sample
from seqopt.base import tuning
from seqopt.base.errors import InputError
from seqopt.discretization.span import Specification
from seqopt.discretization.walk import Walk

# What a search for a deterministic test came to. Only "infeasible" is a proof that there is none.
Verdict = Literal["found", "infeasible", "none found", "not tried"]
Attempt = Callable[[Specification], Verdict]


def check_horizon(wanted: Specification, attempt: Attempt | None = None) -> None:
    """Refuse a horizon within which no test at all meets the targets.

    Give `attempt` if the test must be deterministic, so that the remedy is one that works.
    """
    horizon, (alpha, beta) = wanted.longest, wanted.targets
    if horizon is None or _overlap(wanted.walk, horizon) <= math.sqrt(alpha * beta):
        return
    found = fixed_sample(wanted, True)
    if (found.size or found.searched + 1) <= horizon:
        return
    if found.size and 0 < found.searched < horizon:
        raise InputError(
            f"No deterministic test was found that reaches {_goal(wanted)}, and with a continuous "
            f"state seqopt designs no other; {found.size} is a {_end(wanted)} that does."
        )
    if found.size is None:
        remedy = f"nor does any within {found.searched:,}, so loosen the targets"
    elif 0 < found.searched < found.size - 1:
        remedy = f"{found.size} is a {_end(wanted)} that does"
    elif attempt is None or not wanted.walk.discrete:
        remedy = f"{found.size} is the least {_end(wanted)} that does"
    else:
        remedy = _longer_horizon(wanted, found.size, True, attempt)
        if not remedy.startswith(f"{found.size} "):
            remedy += f" ({found.size} with randomize=True)"
    raise InputError(f"No test reaches {_goal(wanted)}; {remedy}.")


def no_deterministic_test(wanted: Specification, verdict: Verdict, attempt: Attempt) -> InputError:
    """The error for targets that a randomised test meets, but no deterministic one was found to."""
    proven = verdict == "infeasible"
    claim = "with thresholds on the LLR reaches" if proven else "was found that reaches"
    if wanted.longest is None:
        return InputError(f"No deterministic test {claim} {_goal(wanted)}. Pass randomize=True.")
    remedy = _longer_horizon(wanted, wanted.longest + 1, proven, attempt)
    return InputError(
        f"No deterministic test {claim} {_goal(wanted)}; {remedy} "
        f"({wanted.longest} is enough with randomize=True)."
    )


def _end(wanted: Specification) -> str:
    return "last look" if wanted.walk.looks.grouped else "horizon"


def _goal(wanted: Specification) -> str:
    within = "" if wanted.horizon is None else f" within {wanted.longest} observations"
    return "alpha={:g}, beta={:g}".format(*wanted.targets) + within


def _longer_horizon(wanted: Specification, first: int, least: bool, attempt: Attempt) -> str:
    """Name a horizon from `first` on that has a deterministic test.

    `least` says that no horizon before `first` has one.
    """

    def named(horizon: int) -> str:
        return f"{horizon} is {'the least' if least else 'a'} {_end(wanted)} that does"

    fixed = fixed_sample(wanted, False).size
    for horizon in range(first, first + tuning.MAX_ATTEMPTS):
        verdict = "found" if horizon == fixed else attempt(wanted.ending_at(horizon))
        if verdict == "found":
            return named(horizon)
        least = least and verdict == "infeasible"
        if verdict == "not tried":
            break
    least = least and fixed == horizon + 1
    return named(fixed) if fixed is not None and fixed >= first else f"try a later {_end(wanted)}"


def _overlap(walk: Walk, n: int) -> float:
    """∫ √(f0·f1) over n observations. By Chernoff's bound, a test has √(αβ) no larger."""
    if walk.states.continuous:
        return 1.0
    states = walk.states.typical
    matrix = np.zeros((len(states), len(states)))
    for row, step in zip(
        matrix, (walk.observation(state, tuning.FIRST_PANELS) for state in states), strict=True
    ):
        roots = step.weighted(step.llr / 2)
        np.add.at(row, np.searchsorted(states, step.state), roots)
    return float(np.linalg.matrix_power(matrix, n).sum(axis=1).max())
