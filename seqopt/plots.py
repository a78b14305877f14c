"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.base.checks import Array, real, shown
from seqopt.base.errors import InputError
from seqopt.base.table import Table
from seqopt.runtime.test import Test, as_test, wald
from seqopt.runtime.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "comparison",
    "costs",
    "operating_characteristic",
    "path",
    "run_lengths",
    "thresholds",
    "visits",
]

_H0, _H1, _GO = "tab:blue", "tab:red", "tab:green"
_LLR = "log-likelihood ratio"


def costs(solution: Any, *, state: Any = None, n: int = 1, ax: "Axes | None" = None) -> "Axes":
    """The costs of stopping and of going on, for a `Solution` or a `Design`.

    Where the kernel has states or stages, the row nearest to `state` and `n` is drawn.
    """
    block = _block(solution)
    kernel, row = block.kernel, np.ones(len(block.kernel), bool)
    state = 0 if state is None else real("state", state)
    for values, wanted in (kernel.state, state), (kernel.n, n), (kernel.clock, 0):
        if values is not None:
            row &= values == values[row][np.abs(values[row] - wanted).argmin()]
    points = np.flatnonzero(row)[np.argsort(kernel.llr[row])]
    go, h1, h0 = block.costs()[:, points]
    llr, stop = kernel.llr[points], np.minimum(h0, h1)
    ax = _axes(ax, _LLR, "expected cost")
    ax.plot(llr, stop, color="black", label="stop: g")
    ax.plot(llr, go, color=_GO, label="go on: d")
    ax.fill_between(llr, go, stop, where=go < stop, color=_GO, alpha=0.2, interpolate=True)
    return _finish(ax)


def visits(solution: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The duals of a `Solution` or a `Design`: expected visits by LLR and action."""
    found = _block(solution).diagnostics
    llr = found.kernel.llr
    nodes = np.unique(llr[np.isfinite(llr)])
    middles = (nodes[1:] + nodes[:-1]) / 2
    half = np.diff(nodes)[[0, -1]] / 2 if len(nodes) > 1 else [0.5, 0.5]
    edges = np.concatenate([nodes[:1] - half[0], middles, nodes[-1:] + half[1]])
    edges = edges if len(nodes) <= 1000 else np.linspace(edges[0], edges[-1], 121)
    ax = _axes(ax, _LLR, "expected visits per unit of LLR")
    for weights, label, colour in (
        (found.proceed, "go on", _GO),
        (found.accept_h0, "decide H0", _H0),
        (found.accept_h1, "decide H1", _H1),
    ):
        heights = np.histogram(llr.clip(nodes[0], nodes[-1]), edges, weights=weights)[0]
        ax.stairs(heights / np.diff(edges), edges, fill=True, color=colour, alpha=0.6, label=label)
    return _finish(ax)


def thresholds(test: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The thresholds of a `Test` or a `Design` by n, clock or state, beside Wald's."""
    test = _test(test)
    rule = test.procedure.rules[0]
    axes: dict[str, Array] = {
        "n": np.arange(1, rule.stages + 1),
        "clock": rule.clocks,
        "state": rule.states,
    }
    varying = [name for name, values in axes.items() if len(values) > 1] or ["n"]
    along = varying[0]
    x = axes[along] if len(axes[along]) > 1 else np.arange(1, 21)
    ax = _axes(ax, {"n": "observation n"}.get(along, along), _LLR)
    places: list[dict[str, Any]] = [dict.fromkeys(varying[1:], 0.0)]
    if "state" in varying[1:]:
        few = rule.states if len(rule.states) <= 3 else np.quantile(rule.states, [0.5, 0.7, 0.85])
        places = [places[0] | {"state": state} for state in few]
    dots = along == "state" and len(x) <= 12
    for place, style in zip(places, ("-", "-.", ":"), strict=False):
        where = "".join(f", {name} {value:.2g}" for name, value in place.items())
        lower, upper = test.thresholds(**place, **{along: x})
        ax.plot(x, upper, "o" if dots else style, color=_H1, label="upper: decide H1" + where)
        ax.plot(x, lower, "o" if dots else style, color=_H0, label="lower: decide H0" + where)
    alpha, beta = (test.figures.get(key) for key in ("target_alpha", "target_beta"))
    if isinstance(alpha, float) and isinstance(beta, float) and alpha + beta < 1:
        sides = wald(test.hypotheses, alpha=alpha, beta=beta).thresholds()
        for side, label in zip(sides, ("Wald", None), strict=True):
            ax.axhline(side, color="grey", linestyle="--", label=label)
    if dots or along == "n":
        ax.locator_params(axis="x", integer=True)
    return _finish(ax)


def path(
    test: Any, observations: Iterable[Any], *, seed: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The LLR of one run between its thresholds."""
    trace = Trace(_test(test).start(seed))
    for x in observations:
        if trace.update(x).decision:
            break
    return draw_trace(trace, ax)


def draw_trace(trace: Trace, ax: "Axes | None") -> "Axes":
    n, llr, lower, upper = trace.points()
    outcome = trace.monitor.outcome
    ax = _axes(ax, "observation n", _LLR)
    mark = "." if len(n) < 60 else ""
    ax.plot(n, upper, mark + "-", color=_H1, label="upper: decide H1")
    ax.plot(n, lower, mark + "-", color=_H0, label="lower: decide H0")
    llr = np.nan_to_num(llr, posinf=upper.max(initial=0) + 1, neginf=lower.min(initial=0) - 1)
    ax.plot(np.append(0, n), np.append(0, llr), mark + "-", color="black", label="the data")
    verdict = outcome.decision.upper() if outcome.decision else "No decision"
    ax.set_title(f"{verdict} after {outcome.n:,} observation{'s' * (outcome.n != 1)}")
    ax.locator_params(axis="x", integer=True)
    return _finish(ax)


def operating_characteristic(
    table: Table, *, y: str = "accept_h0", ax: "Axes | None" = None
) -> "Axes":
    """A column of `seqopt.operating_characteristic`'s table, such as "run_length"."""
    labels = {
        "accept_h0": "P(decide H0)",
        "accept_h1": "P(decide H1)",
        "run_length": "mean run length",
    }
    x, values = _table(table)["parameter"], table[y]
    ax = _axes(ax, "parameter", labels.get(y, y))
    ax.plot(x, values, ".-")
    return _finish(ax)


def run_lengths(
    result: Performance, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The run-length distribution from `evaluate` or `simulate`, to its 99.9% quantile."""
    if not isinstance(result, Performance):
        raise InputError(f"Expected the result of evaluate or simulate, not {shown(result)}.")
    last = result.quantile(0.999)
    ax = _axes(ax, "run length", "probability")
    name = f"{label + ', ' if label else ''}mean {result.run_length:.3g}"
    ax.stairs(result.pmf[1 : last + 1], np.arange(last + 1) + 0.5, fill=True, alpha=0.6, label=name)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax)


def comparison(table: Table, *, ax: "Axes | None" = None) -> "Axes":
    """The times in `compare`'s table. A run without an optimum shows its status."""
    solved = np.array(_table(table)["status"]) == "optimal"
    keys = [key for key in ("model", "grid", "solver", "method") if len(set(table[key])) > 1]
    names = [" ".join(str(row[key]) for key in keys or ["solver"] if row[key]) for row in table]
    ax, left = _axes(ax, "seconds", ""), np.zeros(len(table))
    for step in "build", "handover", "solve":
        seconds = np.array([value or 0 for value in table[f"{step}_s"]]) * solved
        ax.barh(range(len(table)), seconds, left=left, label=step)
        left = left + seconds
    for index in np.flatnonzero(~solved):
        ax.text(0, int(index), " " + table[int(index)]["status"], va="center")
    ax.set_yticks(range(len(table)), names, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlim(0, 1.05 * left.max() or 1)
    return _finish(ax)


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _finish(ax: "Axes") -> "Axes":
    ax.set_axisbelow(True)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _test(value: Any) -> Test:
    return as_test(getattr(value, "test", value))


def _block(value: Any) -> Any:
    solution = getattr(value, "solution", value)
    block = getattr(solution, "main", solution)
    if not hasattr(block, "diagnostics"):
        raise InputError(f"Expected a Solution or a Design, not {shown(value)}.")
    return block


def _table(value: Any) -> Table:
    if not isinstance(value, Table):
        raise InputError(f"Expected a Table, not {shown(value)}.")
    return value
