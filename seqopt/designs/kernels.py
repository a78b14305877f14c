"""From a model to the kernel on which its LP is posed."""

from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.errors import InputError
from seqopt.designs.horizons import check_horizon
from seqopt.designs.specifying import specify
from seqopt.discretization.kernel import Kernel
from seqopt.discretization.lp_grid import kernel_of
from seqopt.discretization.span import Specification
from seqopt.discretization.terms import Term
from seqopt.discretization.user_grid import Grid, as_grid
from seqopt.discretization.walk import DesignWalk
from seqopt.models.family import Family, is_worst
from seqopt.models.hypotheses import Hypotheses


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
    """The model as a finite chain.

    Parameters
    ----------
    model : Hypotheses
    under, horizon, looks
        As in `design`. With looks, a step of the chain is a group of observations.
    grid : int, pair, Grid or Warp, optional
        The LLR and state points. By default they are chosen from the model.
    alpha, beta : float
        The smallest errors that the grid must reach far enough for, and those of the fixed sample
        that an inflation multiplies.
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
    terms = _candidates(wanted.walk) if is_worst(under) else {}
    kernel = kernel_of(wanted, wanted.span(), grid)
    if terms:
        place = (
            kernel.llr,
            *(0 if values is None else values for values in (kernel.clock, kernel.n)),
        )
        kernel.candidates = {
            parameter: np.exp(term.log_ratio(*place).clip(max=2 * tuning.MAX_LLR)) / kernel.weight
            for parameter, term in terms.items()
        }
    return kernel


def _candidates(walk: DesignWalk) -> dict[float, Term]:
    """Evenly spaced parameters from H0's to H1's, each with its likelihood ratio."""
    family, terms = Family.of(walk.model), {}
    for place in np.linspace(0, 1, tuning.CANDIDATES).tolist():
        third = family.measure(place).third
        if (term := Term(place) if third is None else walk.term(third)) is None:
            raise InputError(
                f"Each {family.name} needs a statistic of its own here, so no one LP holds the "
                'worst case. design(…, under="worst") finds the least_favourable one; build the '
                "LP under that process."
            )
        terms[float(f"{family.parameter(place):.12g}")] = term
    return terms
