"""What all plots share: axes, colours, scales and bounds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.totals import Total
from seqopt.runtime.plans import deciding_totals, total_for
from seqopt.runtime.test import Test, as_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

H0_COLOUR, H1_COLOUR, GO_COLOUR = "tab:blue", "tab:red", "tab:green"
LLR = "log-likelihood ratio"
SCALES = {"llr": LLR, "total": "total of the observations", "z": "z score"}
FEW_MARKS = 60  # more would run together


def labelled_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def finish(ax: "Axes") -> "Axes":
    ax.set_axisbelow(True)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def held_test(value: Any) -> Test:
    return as_test(getattr(value, "test", value))


def total_on(test: Test, scale: Any) -> Total | None:
    total = total_for(scale, None if scale == "llr" else test.drawn.total)
    if total and total.decisive:
        raise InputError('One value rules a hypothesis out, so draw this test with scale="llr".')
    return total


def bounds_on(
    total: Total | None, scale: str, n: Array, lower: Array, upper: Array
) -> dict[str, Any]:
    """The bounds for H1 and for H0, by their labels."""
    if total is None:
        return {"upper: decide H1": upper, "lower: decide H0": lower}
    accept, reject = (
        total.z(n, side) if scale == "z" else side
        for side in deciding_totals(total, n, lower, upper)
    )
    return {"reject: decide H1": reject, "accept: decide H0": accept}


def draw_bounds(ax: "Axes", x: Array, bounds: dict[str, Any], style: str, where: str = "") -> None:
    for (label, y), colour in zip(bounds.items(), (H1_COLOUR, H0_COLOUR), strict=True):
        if np.isfinite(y).any() or not len(y):
            ax.plot(x, y, style, color=colour, label=label + where)
