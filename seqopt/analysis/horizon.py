"""Whether any test can meet the targets within a horizon."""

import math

import numpy as np

from seqopt.analysis.fixed import fixed_sample
from seqopt.base.errors import InputError
from seqopt.kernel.discretize import Problem
from seqopt.kernel.walk import Walk


def check_horizon(problem: Problem, randomize: bool) -> None:
    horizon, (alpha, beta) = problem.horizon, problem.targets
    if horizon is None or _overlap(problem.walk, horizon) <= math.sqrt(alpha * beta):
        return
    found = fixed_sample(problem, randomize)
    if (found.size or found.searched + 1) <= horizon:
        return
    remedy = f"{found.size} is the least horizon that does"
    if found.size is None:
        remedy = f"nor does any within {found.searched:,}, so loosen the targets"
    if problem.walk.discrete and not randomize and found.size:
        least = fixed_sample(problem, True).size
        if least is not None and least != found.size:
            remedy += f" ({least} with randomize=True)"
    raise InputError(
        f"No test reaches alpha={alpha:g}, beta={beta:g} within {horizon} observations; {remedy}."
    )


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
