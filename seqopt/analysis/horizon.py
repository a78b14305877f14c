"""Whether any test can meet the targets within a horizon, and which horizon to use if not.

No test, sequential or not, has lower errors within n observations than the randomised
Neyman–Pearson test on all n. A deterministic sequential test can need a longer horizon than that,
but often a shorter one than a deterministic fixed sample does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from seqopt.analysis.fixed import fixed_sample
from seqopt.base.errors import InputError
from seqopt.kernel.discretize import Problem
from seqopt.kernel.walk import Walk

# What a search for a deterministic test came to. Only "infeasible" is a proof that there is none.
Verdict = Literal["found", "infeasible", "none found", "not tried"]
Attempt = Callable[[Problem], Verdict]

_MAX_ATTEMPTS = 5  # each is a whole design, made only to improve an error message


def check_horizon(problem: Problem, attempt: Attempt | None = None) -> None:
    """Refuse a horizon within which no test at all meets the targets.

    Give `attempt` if the test must be deterministic, so that the remedy is one that works.
    """
    horizon, (alpha, beta) = problem.horizon, problem.targets
    if horizon is None or _overlap(problem.walk, horizon) <= math.sqrt(alpha * beta):
        return
    found = fixed_sample(problem, True)
    if (found.size or found.searched + 1) <= horizon:
        return
    if found.size is None:
        remedy = f"nor does any within {found.searched:,}, so loosen the targets"
    elif attempt is None or not problem.walk.discrete:
        remedy = f"{found.size} is the least horizon that does"
    else:
        remedy = _longer_horizon(problem, found.size, True, attempt)
        if not remedy.startswith(f"{found.size} "):
            remedy += f" ({found.size} with randomize=True)"
    raise InputError(f"No test reaches {_goal(problem)}; {remedy}.")


def no_deterministic_test(problem: Problem, verdict: Verdict, attempt: Attempt) -> InputError:
    """The error for targets that a randomised test meets, but no deterministic one was found to."""
    proven = verdict == "infeasible"
    claim = "with thresholds on the LLR reaches" if proven else "was found that reaches"
    if problem.horizon is None:
        return InputError(f"No deterministic test {claim} {_goal(problem)}. Pass randomize=True.")
    remedy = _longer_horizon(problem, problem.horizon + 1, proven, attempt)
    return InputError(
        f"No deterministic test {claim} {_goal(problem)}; {remedy} "
        f"({problem.horizon} is enough with randomize=True)."
    )


def _goal(problem: Problem) -> str:
    within = "" if problem.horizon is None else f" within {problem.horizon} observations"
    return "alpha={:g}, beta={:g}".format(*problem.targets) + within


def _longer_horizon(problem: Problem, first: int, least: bool, attempt: Attempt) -> str:
    """Name a horizon from `first` on that has a deterministic test.

    `least` says that no horizon before `first` has one.
    """

    def named(horizon: int) -> str:
        return f"{horizon} is {'the least' if least else 'a'} horizon that does"

    fixed = fixed_sample(problem, False).size
    for horizon in range(first, first + _MAX_ATTEMPTS):
        verdict = "found" if horizon == fixed else attempt(replace(problem, horizon=horizon))
        if verdict == "found":
            return named(horizon)
        least = least and verdict == "infeasible"
        if verdict == "not tried":
            break
    least = least and fixed == horizon + 1
    return named(fixed) if fixed is not None and fixed >= first else "try a longer horizon"


def _overlap(walk: Walk, n: int) -> float:
    """∫ √(f0·f1) over n observations. By Chernoff's bound, a test has √(αβ) no larger."""
    if walk.axis.continuous:
        return 1.0
    states = walk.axis.values
    matrix = np.zeros((len(states), len(states)))
    for row, step in zip(matrix, map(walk.step, states), strict=True):
        roots = np.exp(np.log(step.mass.clip(1e-300)) + step.llr.clip(max=700) / 2)
        np.add.at(row, np.searchsorted(states, step.state), roots)
    return float(np.linalg.matrix_power(matrix, n).sum(axis=1).max())
