"""A test's thresholds or regions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.base.checks import Array, whole
from seqopt.models.laws import ROUNDING
from seqopt.models.pairs import is_pair, numbers_of, shown_state, state_of
from seqopt.models.totals import Total
from seqopt.plots.areas import draw_intervals, draw_plane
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
from seqopt.runtime.looks import MAX_N
from seqopt.runtime.plans import on_scale
from seqopt.runtime.regions import Intervals
from seqopt.runtime.rule import Rule
from seqopt.runtime.selection import Selection
from seqopt.runtime.test import Test, wald

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS, _MAX_LOOKS = 20, 5000  # drawn of constant thresholds: if they never end, and at most
_USUAL_RUNS = 4  # mean run lengths, by which few runs are left
# Quantiles of a table's states: of one that is often symmetric, and of a pair's second number.
_FEW_PLACES, _SECONDS = (0.5, 0.7, 0.85), (0.2, 0.5, 0.8)
_FEW_STATES = 12  # are drawn as dots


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
    if isinstance((test := held_test(test)).drawn, Selection):
        return regions(test, scale=scale, ax=ax)
    rule, looks, total = test.procedure.rules[0], test.procedure.looks, total_on(test, scale)
    count = rule.stages if rule.stages > 1 else min(test.procedure.count or _LOOKS, _MAX_LOOKS)
    axes = {"n": looks.n_until(count), "clock": rule.clocks, "state": rule.states}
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
    ax = labelled_axes(ax, name, SCALES[scale])
    dots = along == "state" and rule.plane is None and (len(x) <= _FEW_STATES or is_pair(x))
    mark = "o" * (along == "n" and looks.grouped and len(x) < FEW_MARKS)
    for (where, x, place), style, dot in zip(curves, ("-", "-.", ":"), "os^", strict=False):
        sides = test.thresholds(**{key: shown_state(value) for key, value in place.items()})
        draw_bounds(ax, x, bounds_on(total, scale, x, *sides), dot if dots else mark + style, where)
    _draw_walds(ax, test, x, total, scale)
    if dots or along == "n":
        ax.locator_params(axis="x", integer=True)
    return finish(ax)


def _draw_walds(ax: "Axes", test: Test, x: Array, total: Total | None, scale: str) -> None:
    alpha, beta = (test.figures.get(key) for key in ("target_alpha", "target_beta"))
    if not (isinstance(alpha, float) and isinstance(beta, float) and alpha + beta < 1):
        return
    sides = wald(test.hypotheses, alpha=alpha, beta=beta).thresholds()
    for side, label in zip(sides, ("Wald", None), strict=True):
        if total is None:
            ax.axhline(side, color="grey", linestyle="--", label=label)
        else:
            ax.plot(x, on_scale(total, scale, x, side), "--", color="grey", label=label)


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
        x = plane.nodes.real if len(plane.u) > 1 else plane.nodes.imag
        return [("", x, {"state": plane.nodes})]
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
    test = held_test(test)
    selection, total = test.selection, total_on(test, scale)
    rule, looks = selection.rules[0], selection.looks
    if n is None:
        usual = test.figures.get("run_length", 1)
        n = int(usual * (_USUAL_RUNS if isinstance(rule, Intervals) else 1)) + 1
    look = min(max(int(looks.taken(whole("n", n, 1, MAX_N))), 1), rule.stages)
    if isinstance(rule, Intervals):
        llr = f"LLR of H{rule.line.high} against H{rule.line.low}"
        ax = labelled_axes(ax, "observation n", llr if total is None else SCALES[scale])
        draw_intervals(ax, selection, rule, look, total, scale)
    else:
        ax = labelled_axes(ax, "LLR of H1 against H0", "LLR of H2 against H0")
        draw_plane(ax, selection, look)
        ax.set_title(f"at n = {looks.n(look):,}" if rule.ends else "")
    return finish(ax)
