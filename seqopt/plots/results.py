"""The results of evaluating, simulating and comparing."""

from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.analysis.performance import SUM_ROUNDING, Performance
from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.base.table import Table
from seqopt.models.hypotheses import MAX_HYPOTHESES
from seqopt.plots.frame import finish, labelled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_RUNS = 0.999


def operating_characteristic(
    table: Table, *, y: str = "accept_h0", ax: "Axes | None" = None
) -> "Axes":
    """Plot a test's chance of a decision, or its mean run length, against a parameter.

    Parameters
    ----------
    table : Table from `seqopt.operating_characteristic`
    y : str, default "accept_h0"
        The column to draw, such as "accept_h1" or "run_length".
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from scipy.stats import norm
    >>> from seqopt import Test, examples, operating_characteristic, plots
    >>> curve = operating_characteristic(Test(examples.iid(), -3, 3), norm, [0, 0.5, 1])
    >>> ax = plots.operating_characteristic(curve, y="run_length")
    """
    labels = {
        **{f"accept_h{i}": f"P(decide H{i})" for i in range(MAX_HYPOTHESES)},
        "run_length": "mean run length",
    }
    x, values = _table(table)["parameter"], table[y]
    ax = labelled_axes(ax, "parameter", labels.get(y, y))
    ax.plot(x, values, ".-")
    return finish(ax)


def run_lengths(
    result: Performance, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the distribution of a test's run length, up to its 99.9% quantile.

    Parameters
    ----------
    result : Evaluation or Simulation
    label : str, optional
        Its name in the legend.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import Test, evaluate, examples, plots
    >>> ax = plots.run_lengths(evaluate(Test(examples.iid(), -3, 3)), label="under H0")
    """
    if not isinstance(result, Performance):
        raise InputError(f"Expected the result of evaluate or simulate, not {shown(result)}.")
    n, chances = result.ends()
    level = _SHOWN_RUNS * chances.sum() * (1 - SUM_ROUNDING)
    shown_looks = np.searchsorted(chances.cumsum(), level) + 1
    n, chances = n[:shown_looks], chances[:shown_looks]
    ax = labelled_axes(ax, "run length", "probability")
    name = f"{label + ', ' if label else ''}mean {result.run_length:.3g}"
    if np.array_equal(n, np.arange(1, len(n) + 1)):
        ax.stairs(chances, np.append(0, n) + 0.5, fill=True, alpha=0.6, label=name)
    else:
        ax.bar(n, chances, np.diff(n).min(initial=n[0]) * 0.8, alpha=0.6, label=name)
    ax.locator_params(axis="x", integer=True)
    return finish(ax)


def comparison(table: Table, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the solvers' times as bars. A run without an optimum shows its status instead.

    Parameters
    ----------
    table : Table from `seqopt.compare`
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import compare, plots
    >>> ax = plots.comparison(compare("iid", solvers=["highs", "policy"]))
    """
    solved = np.array(_table(table)["status"]) == "optimal"
    keys = [key for key in ("model", "grid", "solver", "method") if len(set(table[key])) > 1]
    names = [" ".join(str(row[key]) for key in keys or ["solver"] if row[key]) for row in table]
    ax, left = labelled_axes(ax, "seconds", ""), np.zeros(len(table))
    for step in "build", "handover", "solve":
        seconds = np.array([value or 0 for value in table[f"{step}_s"]]) * solved
        ax.barh(range(len(table)), seconds, left=left, label=step)
        left = left + seconds
    for index in np.flatnonzero(~solved):
        ax.text(0, int(index), " " + table[int(index)]["status"], va="center")
    ax.set_yticks(range(len(table)), names, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlim(0, 1.05 * left.max() or 1)
    return finish(ax)


def _table(value: Any) -> Table:
    if not isinstance(value, Table):
        raise InputError(f"Expected a Table, not {shown(value)}.")
    return value
