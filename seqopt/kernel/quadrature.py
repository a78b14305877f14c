"""Nodes x and log-weights w such that Σ exp(w)·f(x)·g(x) ≈ ∫ f g, for several laws f at once."""

from collections.abc import Sequence

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.processes.laws import Law, Switching

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def quadrature(laws: Sequence[Law], panels: int) -> tuple[Array, Array, Array]:
    """Nodes in increasing order, log-weights, and which nodes are values of a discrete law.

    Each gap between the laws' quantiles gets `panels` two-point Gauss panels. Many low-order
    panels suit the integrands here, which have a kink at every grid point.
    """
    switching = [law for law in laws if isinstance(law, Switching)]
    if switching:
        parts = [
            quadrature(emissions, panels)
            for emissions in zip(*(law.emissions for law in switching), strict=True)
        ]
        y, weights, discrete = map(np.concatenate, zip(*parts, strict=True))
        states = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        return np.column_stack([y, states]), weights, discrete
    marks = np.unique(np.concatenate([law.landmarks() for law in laws]))
    if laws[0].discrete:
        return marks, np.zeros(len(marks)), np.ones(len(marks), bool)
    if len(marks) < 3:
        raise InputError(
            "A distribution has no usable quantiles at a state that the process can reach. "
            "Check that given(state) has valid parameters for every state."
        )
    edges = marks[:-1, None] + np.diff(marks)[:, None] * (np.arange(panels) / panels)
    x, weights = _refined(laws, np.unique(np.append(edges, marks[-1])), 1e-5 / panels**2)
    return x, np.log(weights), np.zeros(len(x), bool)


def _refined(laws: Sequence[Law], edges: Array, tolerance: float) -> tuple[Array, Array]:
    """Halve the panels that hold a jump, kink or pole until every density integrates to 1."""
    for _ in range(40):
        widths = np.diff(edges)
        x = (edges[:-1, None] + widths[:, None] * _GAUSS).ravel()
        weights = np.repeat(widths / 2, 2)
        with np.errstate(all="ignore"):
            masses = np.exp([law.logpdf(x) for law in laws]) * weights
        usable = np.isfinite(masses).all(axis=0) & (weights > 0)
        masses[:, ~usable] = 0
        totals = masses.sum(axis=1)
        if np.abs(totals - 1).max() < tolerance:
            break
        with np.errstate(all="ignore"):
            ends = np.exp([law.logpdf(edges) for law in laws])
            trapezoids = (ends[:, 1:] + ends[:, :-1]) * widths / 2
            misfit = np.abs(trapezoids - masses[:, ::2] - masses[:, 1::2]).max(axis=0)
        worst = np.argsort(misfit)[-256:]
        edges = np.union1d(edges, edges[worst] + widths[worst] / 2)
    if not np.abs(totals - 1).max() < 1e-4:
        raise InputError(
            f"A density integrates to {totals[np.abs(totals - 1).argmax()]:.6g}, not 1. Check the "
            "distribution; if it is valid, its scale is too small beside its location for floats."
        )
    return x[usable], weights[usable]
