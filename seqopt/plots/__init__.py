"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from seqopt.plots.duals import costs, visits
from seqopt.plots.results import comparison, operating_characteristic, run_lengths
from seqopt.plots.rules import regions, thresholds
from seqopt.plots.runs import path

__all__ = [
    "comparison",
    "costs",
    "operating_characteristic",
    "path",
    "regions",
    "run_lengths",
    "thresholds",
    "visits",
]
