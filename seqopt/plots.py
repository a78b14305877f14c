"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from collections.abc import Iterable
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.analysis.performance import Performance
from seqopt.base.checks import Array, real, shown, whole
from seqopt.base.errors import InputError
from seqopt.base.table import Table
from seqopt.models.hypotheses import MAX_HYPOTHESES
from seqopt.models.laws import ROUNDING
from seqopt.models.pairs import is_pair, numbers_of, shown_state, state_of
from seqopt.models.totals import Total
from seqopt.region_plots import draw_intervals, draw_plane, in_plane
from seqopt.runtime.plans import deciding_totals, on_scale, total_for
from seqopt.runtime.regions import Intervals
from seqopt.runtime.rule import Rule
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test, as_test, wald
from seqopt.runtime.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

_H0, _H1, _GO = "tab:blue", "tab:red", "tab:green"
_LLR = "log-likelihood ratio"
_SCALES = {"llr": _LLR, "total": "total of the observations", "z": "z score"}
_LOOKS, _MAX_LOOKS = 20, 5000  # drawn of constant thresholds: if they never end, and at most
_USUAL_RUNS = 4  # mean run lengths, by which few runs are left
_FEW_MARKS = 60  # more would run together
# Quantiles of a table's states: of one that is often symmetric, and of a pair's second number.
_FEW_PLACES, _SECONDS = (0.5, 0.7, 0.85), (0.2, 0.5, 0.8)


def costs(solution: Any, *, state: Any = None, n: int = 1, ax: "Axes | None" = None) -> "Axes":
    """Plot the costs of stopping and of going on. The optimal test takes the cheapest.

    Parameters
    ----------
    solution : Solution or Design
    state, n : optional
        Where the points have a state or a time, those nearest to these are drawn.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import build, examples, plots, solve
    >>> ax = plots.costs(solve(build(examples.iid(), errors=0.05)))
    """
    block = _block(solution)
    found, (label, x) = block.diagnostics, _abscissa(block)
    row, problem = np.isfinite(x), found.posed.problem
    wanted = {"state": 0 if state is None else real("state", state), "n": n, "clock": 0}
    for name, values in found.posed.coordinates.items():
        if name in wanted:
            row &= values == values[row][np.abs(values[row] - wanted[name]).argmin()]
    points = np.flatnonzero(row)[np.argsort(x[row])]
    x, (ways, decisions) = x[points], np.split(block.costs()[:, points], [len(problem.ways)])
    stop, ax = decisions.min(axis=0), _axes(ax, label, "expected cost")
    ax.plot(x, stop, color="black", label="stop: g")
    for way, (name, colour) in enumerate(_styles(found)[: len(ways)]):
        ax.plot(x, ways[way], color=colour, label=name + ": d" * (len(ways) == 1))
        best = (ways[way] < stop) & (ways.argmin(axis=0) == way) & np.isfinite(stop)
        ax.fill_between(
            x, ways[way], stop, where=best, color=colour, alpha=0.2, interpolate=len(ways) == 1
        )
    return _finish(ax)


def visits(solution: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the duals: how often a run visits each LLR or point, by the action taken there.

    Parameters
    ----------
    solution : Solution or Design
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import build, examples, plots, solve
    >>> ax = plots.visits(solve(build(examples.iid(), errors=0.05)))
    """
    block = _block(solution)
    found, (label, x) = block.diagnostics, _abscissa(block)
    nodes = np.unique(x[np.isfinite(x)])
    middles = (nodes[1:] + nodes[:-1]) / 2
    half = np.diff(nodes)[[0, -1]] / 2 if len(nodes) > 1 else [0.5, 0.5]
    edges = np.concatenate([nodes[:1] - half[0], middles, nodes[-1:] + half[1]])
    edges = edges if len(nodes) <= 1000 else np.linspace(edges[0], edges[-1], 121)
    ax = _axes(ax, label, f"expected visits per {'unit of LLR' if label == _LLR else 'point'}")
    for weights, (name, colour) in zip(found.duals, _styles(found), strict=True):
        heights = np.histogram(x.clip(nodes[0], nodes[-1]), edges, weights=weights)[0]
        ax.stairs(heights / np.diff(edges), edges, fill=True, color=colour, alpha=0.6, label=name)
    return _finish(ax)


def _abscissa(block: Any) -> tuple[str, Array]:
    """The LLR of each point if the block tells it, and else the point's number."""
    posed = block.diagnostics.posed
    if "llr" in posed.coordinates:
        return _LLR, posed.coordinates["llr"]
    return "point", np.arange(len(posed.keys), dtype=float)


def _styles(found: Any) -> list[tuple[str, str]]:
    """A label and a colour for each action."""
    problem = found.posed.problem
    several = len(problem.ways) > 1
    labels = ["go on" + f": {way}" * several for way in problem.ways]
    names = ["H1", "H0", *problem.decisions[2:]] if found.posed.kernel else problem.decisions
    labels += [f"decide {name}" for name in names]
    ways = cycle([_GO, "tab:orange", "tab:olive", "tab:cyan"])
    decisions = cycle([_H1, _H0, "tab:purple", "tab:brown", "tab:pink", "tab:gray"])
    colours = [*islice(ways, len(problem.ways)), *islice(decisions, len(names))]
    # Matplotlib would read text between two dollar signs as a formula.
    return [(label.replace("$", r"\$"), c) for label, c in zip(labels, colours, strict=True)]


def thresholds(test: Any, *, scale: str = "llr", ax: "Axes | None" = None) -> "Axes":
    """Plot a test's thresholds by n, clock or state, beside Wald's if the test has targets.

    Parameters
    ----------
    test : Test or Design
    scale : {"llr", "total", "z"}, default "llr"
        Whether to show the log-likelihood ratio, the observations' sum, or its z score.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from seqopt import design, examples, plots
    >>> ax = plots.thresholds(design(examples.iid(), errors=0.05), scale="total")
    """
    if isinstance((test := _test(test)).drawn, Selection):
        return regions(test, scale=scale, ax=ax)
    rule, looks, total = test.procedure.rules[0], test.procedure.looks, _total(test, scale)
    count = rule.stages if rule.stages > 1 else min(test.procedure.count or _LOOKS, _MAX_LOOKS)
    axes: dict[str, Array] = {
        "n": looks.n(np.arange(1, count + 1)),
        "clock": rule.clocks,
        "state": rule.states,
    }
    sizes = zip(axes, (rule.stages, len(rule.clocks), len(rule.states)), strict=True)
    varying = [name for name, size in sizes if size > 1] or ["n"]
    along = varying[0]
    x, name = axes[along], {"n": "observation n"}.get(along, along)
    if along == "state" and is_pair(x):
        curves, name = _across_pairs(rule), "state1" if np.ptp(x.real) else "state2"
    else:
        rest = dict.fromkeys(varying[1:], 0.0)
        places = [rest | {"state": s} for s in _few_states(rule)] if "state" in rest else [rest]
        curves = [(_where(place), x, place | {along: x}) for place in places]
    ax = _axes(ax, name, _SCALES[scale])
    dots = along == "state" and rule.plane is None and (len(x) <= 12 or is_pair(x))
    mark = "o" * (along == "n" and looks.grouped and len(x) < _FEW_MARKS)
    for (where, x, place), style, dot in zip(curves, ("-", "-.", ":"), "os^", strict=False):
        sides = test.thresholds(**{key: shown_state(value) for key, value in place.items()})
        _draw_bounds(ax, x, _bounds(total, scale, x, *sides), dot if dots else mark + style, where)
    alpha, beta = (test.figures.get(key) for key in ("target_alpha", "target_beta"))
    if isinstance(alpha, float) and isinstance(beta, float) and alpha + beta < 1:
        sides = wald(test.hypotheses, alpha=alpha, beta=beta).thresholds()
        for side, label in zip(sides, ("Wald", None), strict=True):
            if total is None:
                ax.axhline(side, color="grey", linestyle="--", label=label)
            else:
                ax.plot(x, on_scale(total, scale, x, side), "--", color="grey", label=label)
    if dots or along == "n":
        ax.locator_params(axis="x", integer=True)
    return _finish(ax)


def _few_states(rule: Rule) -> list[Any]:
    """Up to three states, for which thresholds are drawn along another axis."""
    if rule.plane is not None:
        u, v = np.quantile(rule.plane.u, _FEW_PLACES), np.median(rule.plane.v)
        return np.unique(rule.plane.chart.state(u, v)).tolist()
    if len(rule.states) <= len(_FEW_PLACES) or is_pair(rule.states):
        return rule.states[: len(_FEW_PLACES)].tolist()
    return np.quantile(rule.states, _FEW_PLACES).tolist()


def _across_pairs(rule: Rule) -> list[tuple[str, Array, dict[str, Any]]]:
    """Curves along a state's first number, for up to three values of the second.

    Each is a label, its abscissae and its states, which are those within the rule's table.
    """
    plane, curves = rule.plane, []
    if plane is not None and 1 in plane.shape:  # one number is idle, or follows from the other
        return [
            (
                "",
                (plane.nodes.real if len(plane.u) > 1 else plane.nodes.imag),
                {"state": plane.nodes},
            )
        ]
    seconds = np.unique(np.quantile(rule.states.imag, _SECONDS, method="nearest"))
    for second in seconds * (np.abs(seconds) > ROUNDING * np.abs(seconds).max()):
        states = rule.states[np.isclose(rule.states.imag, second, 0, ROUNDING * np.ptp(seconds))]
        if plane is not None and len(np.unique(rule.states.real)) > len(plane.u):
            states = state_of([np.unique(rule.states.real), second])
            u, v = plane.chart.place(states)
            states = states[(u == u.clip(*plane.u[[0, -1]])) & (v == v.clip(*plane.v[[0, -1]]))]
        curves.append((_where({"state2": second}), states.real, {"state": states}))
    return curves


def _where(place: dict[str, Any]) -> str:
    spelled = ((name, ", ".join(f"{n:.2g}" for n in numbers_of(v))) for name, v in place.items())
    return "".join(f", {name} {numbers}" for name, numbers in spelled)


def regions(
    test: Any, *, n: int | None = None, scale: str = "llr", ax: "Axes | None" = None
) -> "Axes":
    """Plot where a test among three or more hypotheses takes each decision.

    Parameters
    ----------
    test : Test or Design
    n : int, optional
        For one exponential family, the last observation to draw; by default, until few runs are
        left. Any other three laws are drawn in the plane of two LLRs, at the look that n reaches.
    scale, ax : optional
        As in `thresholds`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from scipy.stats import norm
    >>> from seqopt import Hypotheses, design, plots
    >>> ax = plots.regions(design(Hypotheses(norm(-2), norm(0), norm(2)), errors=0.1, horizon=4))
    """
    test = _test(test)
    selection, total = test.selection, _total(test, scale)
    rule, looks = selection.rules[0], selection.looks
    if n is None:
        usual = test.figures.get("run_length", 1)
        n = int(usual * (_USUAL_RUNS if isinstance(rule, Intervals) else 1)) + 1
    look = min(max(int(looks.taken(whole("n", n, 1, 2**62))), 1), rule.stages)
    if isinstance(rule, Intervals):
        llr = f"LLR of H{rule.line.high} against H{rule.line.low}"
        ax = _axes(ax, "observation n", llr if total is None else _SCALES[scale])
        draw_intervals(ax, selection, rule, look, total, scale)
    else:
        ax = _axes(ax, "LLR of H1 against H0", "LLR of H2 against H0")
        draw_plane(ax, selection, look)
        ax.set_title(f"at n = {looks.n(look):,}" if rule.ends else "")
    return _finish(ax)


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
    trace = Trace(_test(test), _test(test).start(seed))
    for x in trace.test.hypotheses.observations.rows(observations):
        trace.update(x)
        if trace.monitor.next_look is None:
            break
    return draw_trace(trace, ax, scale)


def draw_trace(trace: Trace, ax: "Axes | None", scale: str = "llr") -> "Axes":
    outcome = trace.monitor.outcome
    ax = (_trace_in_regions if isinstance(trace.test.drawn, Selection) else _trace)(
        trace, ax, scale
    )
    verdict = outcome.decision.upper() if outcome.decision else "No decision"
    ax.set_title(f"{verdict} after {outcome.n:,} observation{'s' * (outcome.n != 1)}")
    return _finish(ax)


def _trace_in_regions(trace: Trace, ax: "Axes | None", scale: str) -> "Axes":
    n, logs, line = trace.path()[0], trace.path()[1:].T, trace.test.hypotheses.line
    ax = regions(trace.test, n=trace.monitor.next_look or trace.monitor.n, scale=scale, ax=ax)
    if line is None:
        x, y = in_plane(np.vstack([np.zeros(3), logs]))
    else:
        x, y = n, on_scale(_total(trace.test, scale), scale, n, line.llr(logs))
    ax.plot(x, y, "." * (len(n) < _FEW_MARKS) + "-", color="black", label="the data")
    return ax


def _trace(trace: Trace, ax: "Axes | None", scale: str) -> "Axes":
    (n, llr), (looks, *sides), total = trace.path(), trace.looks(), _total(trace.test, scale)
    grouped = trace.test.procedure.looks.grouped
    ax = _axes(ax, "observation n", _SCALES[scale])
    mark = ("o" if grouped else ".") * (len(looks) < _FEW_MARKS)
    _draw_bounds(ax, looks, _bounds(total, scale, looks, *sides), mark + (":" if grouped else "-"))
    finite = np.append(sides, llr)[np.isfinite(np.append(sides, llr))]
    llr = np.nan_to_num(llr, posinf=finite.max(initial=0) + 1, neginf=finite.min(initial=0) - 1)
    if scale != "z":
        n, llr = np.append(0, n), np.append(0, llr)
    style = "." * (len(n) < _FEW_MARKS) + "-"
    ax.plot(n, on_scale(total, scale, n, llr), style, color="black", label="the data")
    ax.locator_params(axis="x", integer=True)
    return ax


def _total(test: Test, scale: Any) -> Total | None:
    total = total_for(scale, None if scale == "llr" else test.drawn.total)
    if total and total.decisive:
        raise InputError('One value rules a hypothesis out, so draw this test with scale="llr".')
    return total


def _bounds(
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


def _draw_bounds(ax: "Axes", x: Array, bounds: dict[str, Any], style: str, where: str = "") -> None:
    for (label, y), colour in zip(bounds.items(), (_H1, _H0), strict=True):
        if np.isfinite(y).any() or not len(y):
            ax.plot(x, y, style, color=colour, label=label + where)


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
    ax = _axes(ax, "parameter", labels.get(y, y))
    ax.plot(x, values, ".-")
    return _finish(ax)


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
    shown_looks = np.searchsorted(chances.cumsum(), 0.999 * chances.sum() * (1 - 1e-12)) + 1
    n, chances = n[:shown_looks], chances[:shown_looks]
    ax = _axes(ax, "run length", "probability")
    name = f"{label + ', ' if label else ''}mean {result.run_length:.3g}"
    if np.array_equal(n, np.arange(1, len(n) + 1)):
        ax.stairs(chances, np.append(0, n) + 0.5, fill=True, alpha=0.6, label=name)
    else:
        ax.bar(n, chances, np.diff(n).min(initial=n[0]) * 0.8, alpha=0.6, label=name)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax)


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
