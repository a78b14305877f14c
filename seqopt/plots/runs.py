"""One run of a test."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.plots.areas import in_plane
from seqopt.plots.frame import (
    FEW_MARKS,
    SCALES,
    bounds_on,
    draw_bounds,
    finish,
    held_test,
    labelled_axes,
    total_on,
)
from seqopt.plots.rules import regions
from seqopt.runtime.plans import on_scale
from seqopt.runtime.selection import Selection
from seqopt.runtime.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def path(
    test: Any,
    observations: Iterable[Any],
    *,
    seed: Any = None,
    scale: str = "llr",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one run of a test between its thresholds.

    Parameters
    ----------
    test : Test or Design
    observations, seed
        The data, and the seed of a randomised test, as in `Test.run`.
    scale, ax : optional
        As in `thresholds`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import examples, plots, wald
    >>> plots.path(wald(examples.iid(), alpha=0.05, beta=0.05), [1.5, 0.2, 2.9]).get_title()
    'H1 after 3 observations'
    """
    trace = Trace(held_test(test), held_test(test).start(seed))
    for x in trace.monitor.rows(observations):
        trace.update(x)
        if trace.monitor.next_look is None:
            break
    return draw_trace(trace, ax, scale)


def draw_trace(trace: Trace, ax: "Axes | None", scale: str = "llr") -> "Axes":
    outcome = trace.monitor.outcome
    draw = _trace_in_regions if isinstance(trace.test.drawn, Selection) else _trace
    ax = draw(trace, ax, scale)
    verdict = outcome.decision.upper() if outcome.decision else "No decision"
    ax.set_title(f"{verdict} after {outcome.n:,} observation{'s' * (outcome.n != 1)}")
    return finish(ax)


def _trace_in_regions(trace: Trace, ax: "Axes | None", scale: str) -> "Axes":
    n, logs, line = trace.path()[0], trace.path()[1:].T, trace.test.hypotheses.line
    ax = regions(trace.test, n=trace.monitor.next_look or trace.monitor.n, scale=scale, ax=ax)
    if line is None:
        x, y = in_plane(np.vstack([np.zeros(3), logs]))
    else:
        x, y = n, on_scale(total_on(trace.test, scale), scale, n, line.llr(logs))
    ax.plot(x, y, "." * (len(n) < FEW_MARKS) + "-", color="black", label="the data")
    return ax


def _trace(trace: Trace, ax: "Axes | None", scale: str) -> "Axes":
    (n, llr), (looks, *sides), total = trace.path(), trace.looks(), total_on(trace.test, scale)
    grouped = trace.test.procedure.looks.grouped
    ax = labelled_axes(ax, "observation n", SCALES[scale])
    mark = ("o" if grouped else ".") * (len(looks) < FEW_MARKS)
    draw_bounds(ax, looks, bounds_on(total, scale, looks, *sides), mark + (":" if grouped else "-"))
    finite = np.append(sides, llr)[np.isfinite(np.append(sides, llr))]
    llr = np.nan_to_num(llr, posinf=finite.max(initial=0) + 1, neginf=finite.min(initial=0) - 1)
    if scale != "z":
        n, llr = np.append(0, n), np.append(0, llr)
    style = "." * (len(n) < FEW_MARKS) + "-"
    ax.plot(n, on_scale(total, scale, n, llr), style, color="black", label="the data")
    ax.locator_params(axis="x", integer=True)
    return ax
