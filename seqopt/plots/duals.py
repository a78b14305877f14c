"""The LP's solution: its costs and its visits."""

from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.base.checks import Array, real, shown
from seqopt.base.errors import InputError
from seqopt.models.pairs import as_pairs, state_of
from seqopt.plots.frame import GO_COLOUR, H0_COLOUR, H1_COLOUR, LLR, finish, labelled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS, _BINS = 1000, 120  # one bar for each LLR; or if those are more, even bins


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
    wanted: dict[str, Any] = {"n": real("n", n), "clock": 0}
    if "state1" in found.posed.coordinates:
        states = state_of([found.posed.coordinates[name] for name in ("state1", "state2")])
        pair = as_pairs("state", (0, 0) if state is None else state)
        row &= states == states[np.abs(states - pair).argmin()]
    else:
        wanted["state"] = 0 if state is None else real("state", state)
    for name, values in found.posed.coordinates.items():
        if name in wanted:
            row &= values == values[row][np.abs(values[row] - wanted[name]).argmin()]
    points = np.flatnonzero(row)[np.argsort(x[row])]
    x, (ways, decisions) = x[points], np.split(block.costs()[:, points], [len(problem.ways)])
    stop, ax = decisions.min(axis=0), labelled_axes(ax, label, "expected cost")
    ax.plot(x, stop, color="black", label="stop: g")
    for way, (name, colour) in enumerate(_styles(found)[: len(ways)]):
        ax.plot(x, ways[way], color=colour, label=name + ": d" * (len(ways) == 1))
        best = (ways[way] < stop) & (ways.argmin(axis=0) == way) & np.isfinite(stop)
        ax.fill_between(
            x, ways[way], stop, where=best, color=colour, alpha=0.2, interpolate=len(ways) == 1
        )
    return finish(ax)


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
    edges = edges if len(nodes) <= _MOST_BARS else np.linspace(edges[0], edges[-1], _BINS + 1)
    ax = labelled_axes(
        ax, label, f"expected visits per {'unit of LLR' if label == LLR else 'point'}"
    )
    for weights, (name, colour) in zip(found.duals, _styles(found), strict=True):
        heights = np.histogram(x.clip(nodes[0], nodes[-1]), edges, weights=weights)[0]
        ax.stairs(heights / np.diff(edges), edges, fill=True, color=colour, alpha=0.6, label=name)
    return finish(ax)


def _abscissa(block: Any) -> tuple[str, Array]:
    """The LLR of each point if the block tells it, and else the point's number."""
    posed = block.diagnostics.posed
    if "llr" in posed.coordinates:
        return LLR, posed.coordinates["llr"]
    return "point", np.arange(len(posed.keys), dtype=float)


def _styles(found: Any) -> list[tuple[str, str]]:
    """A label and a colour for each action."""
    problem = found.posed.problem
    several = len(problem.ways) > 1
    labels = ["go on" + f": {way}" * several for way in problem.ways]
    names = ["H1", "H0", *problem.decisions[2:]] if found.posed.kernel else problem.decisions
    labels += [f"decide {name}" for name in names]
    ways = cycle([GO_COLOUR, "tab:orange", "tab:olive", "tab:cyan"])
    decisions = cycle([H1_COLOUR, H0_COLOUR, "tab:purple", "tab:brown", "tab:pink", "tab:gray"])
    colours = [*islice(ways, len(problem.ways)), *islice(decisions, len(names))]
    # Matplotlib would read text between two dollar signs as a formula.
    return [(label.replace("$", r"\$"), c) for label, c in zip(labels, colours, strict=True)]


def _block(value: Any) -> Any:
    solution = getattr(value, "solution", value)
    block = getattr(solution, "main", solution)
    if not hasattr(block, "diagnostics"):
        raise InputError(f"Expected a Solution or a Design, not {shown(value)}.")
    return block
