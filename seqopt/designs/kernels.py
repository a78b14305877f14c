"""From a model to the kernel on which its LP is posed."""

import math
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.errors import AccuracyError, InputError, SolverError
from seqopt.designs.calibration import calibrate
from seqopt.designs.horizons import check_horizon
from seqopt.designs.peaks import RunLengths, is_exponential
from seqopt.designs.posing import default_start
from seqopt.designs.specifying import specify
from seqopt.designs.worst import first_guess, rough_lengths
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.lp_grid import kernel_of
from seqopt.discretization.span import Specification
from seqopt.discretization.terms import Term
from seqopt.discretization.user_grid import Grid, as_grid
from seqopt.models.family import Family, is_worst
from seqopt.models.hypotheses import Hypotheses
from seqopt.solvers.backend import Request


def discretize(
    model: Hypotheses,
    *,
    under: Any = "h0",
    horizon: int | None = None,
    looks: Any = None,
    grid: Any = None,
    alpha: float = 0.01,
    beta: float = 0.01,
) -> Kernel:
    """Turn two hypotheses into the finite Markov chain on which a linear program is posed.

    A point of the chain is a value of the log-likelihood ratio (LLR), with the hypotheses' state
    and the number of observations where those matter.

    Parameters
    ----------
    model : Hypotheses
        The two hypotheses.
    under, horizon, looks : optional
        As in `design`. With looks, a step of the chain is a group of observations.
    grid : int, pair, Grid or Warp, optional
        A count of LLR points, a pair of counts (LLR, state), or the points themselves in a `Grid`
        or a `Warp`. By default they are chosen from the model.
    alpha, beta : float, default 0.01
        The smallest errors that the grid must reach far enough for. They also set the fixed
        sample that the `inflation` of `Looks` multiplies.

    Returns
    -------
    Kernel

    Examples
    --------
    >>> import seqopt
    >>> kernel = seqopt.discretize(seqopt.examples.iid(), grid=101)
    >>> kernel.H.shape
    (101, 101)
    """
    grid = as_grid(grid)
    return _kernel(specify(model, alpha, beta, under, horizon, looks), under, grid)


def kernel_for(
    model: Any, alpha: Any, beta: Any, under: Any, horizon: Any, looks: Any, grid: Any
) -> Kernel:
    """A user's kernel, or the model's if some test meets the targets."""
    if isinstance(model, Kernel):
        given = any(value is not None for value in (horizon, looks, grid))
        if given or not (under is None or (isinstance(under, str) and under == "h0")):
            raise InputError(
                "A Kernel has its grid, horizon, looks and measure. Give them to discretize."
            )
        return model
    grid = as_grid(grid)
    wanted = specify(model, alpha, beta, under, horizon, looks)
    check_horizon(wanted)
    return _kernel(wanted, under, grid)


def _kernel(wanted: Specification, under: Any, grid: Grid) -> Kernel:
    kernel = kernel_of(wanted, wanted.span(), grid)
    if is_worst(under):
        family = Family.of(wanted.walk.model)
        terms = _candidates(wanted, family)
        place = (
            kernel.llr,
            *(0 if values is None else values for values in (kernel.clock, kernel.n)),
        )
        ratios = {
            at: np.exp(term.log_ratio(*place).clip(max=2 * tuning.MAX_LLR)) / kernel.weight
            for at, term in terms.items()
        }
        kernel.candidates = {
            float(f"{family.parameter(at):.12g}"): ratio.clip(
                max=np.inf if 0 <= at <= 1 else tuning.MAX_CANDIDATE_RATIO
            )
            for at, ratio in sorted(ratios.items())
        }
    return kernel


def _candidates(wanted: Specification, family: Family) -> dict[float, Term]:
    """Evenly spaced places from H0 to H1, and any beyond, each with its likelihood ratio."""
    terms = {}
    for place in [*np.linspace(0, 1, tuning.CANDIDATES).tolist(), *_beyond(wanted, family)]:
        third = family.measure(place).third
        if (term := Term(place) if third is None else wanted.walk.term(third)) is not None:
            terms[place] = term
        elif 0 <= place <= 1:
            raise InputError(
                f"Each {family.name} needs a statistic of its own here, so no one LP holds the "
                'worst case. design(…, under="worst") finds the least_favourable one; build the '
                "LP under that process."
            )
    return terms


def _beyond(wanted: Specification, family: Family) -> list[float]:
    """Places out to where the test for a first guess peaks, if that is beyond a hypothesis.

    A test peaks further from a wrong guess than the worst case lies.
    """
    if not is_exponential(family):
        return []
    try:
        start = default_start(wanted, Request())
        lengths = rough_lengths(wanted, start, family)
        if wanted.walk.discrete:  # one rule alone may be far from the optimum that draws among them
            test = calibrate(start, np.array(wanted.targets)).test
            lengths = RunLengths(test.procedure(wanted.walk), family)
    except (AccuracyError, SolverError):  # no test meets the targets, so none has a peak
        return []
    peak = lengths.summit(first_guess(*wanted.targets))
    nearer = min(max(peak, 0), 1)
    count = min(math.ceil(abs(peak - nearer) * (tuning.CANDIDATES - 1)), tuning.CANDIDATES)
    return np.linspace(nearer, peak, count + 1)[1:].tolist()
