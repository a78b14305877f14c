"""The regions of a test among three or more hypotheses, drawn on given axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.likelihoods import topped
from seqopt.models.totals import Total
from seqopt.runtime.plans import on_scale
from seqopt.runtime.regions import GO_ON, Intervals
from seqopt.runtime.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = [
    f"tab:{name}" for name in ("blue", "red", "orange", "purple", "brown", "pink", "olive", "cyan")
]
_SHADE = 0.35
_PLANE, _PIXELS = 9.0, 400  # the LLRs shown on either side of 0, and the points along an axis
_MARGIN = 0.15  # of the height, above and below the outermost edges


def draw_intervals(
    ax: "Axes", selection: Selection, rule: Intervals, last: int, total: Total | None, scale: str
) -> None:
    """Each decision's interval by n, up to the look `last`. Groups get a bar at each look."""
    n = selection.looks.n_until(last)
    lower, upper = (
        on_scale(total, scale, n[:, None], side[:last]) for side in (rule.lower, rule.upper)
    )
    edges = np.append(lower, upper)[np.isfinite(np.append(lower, upper))]
    room = _MARGIN * (np.ptp(edges) or 1) if len(edges) else 1
    bottom, top = (edges.min() - room, edges.max() + room) if len(edges) else (-room, room)
    for d in range(lower.shape[1]):
        low, high = (
            np.where(lower[:, d] < np.inf, side[:, d].clip(bottom, top), np.nan)
            for side in (lower, upper)
        )
        style = _shade(d)
        if selection.looks.grouped or last == 1:
            ax.bar(n, high - low, np.diff(n).min(initial=n[0]) / 3, low, **style)
        else:
            ax.fill_between(n, low, high, step="mid" if total and total.unit else None, **style)
    ax.set_ylim(bottom, top)
    ax.locator_params(axis="x", integer=True)


def draw_plane(ax: "Axes", selection: Selection, look: int) -> None:
    """The regions at one look, by the LLRs of H1 and of H2 against H0."""
    from matplotlib.colors import ListedColormap

    axis = np.linspace(-_PLANE, _PLANE, _PIXELS)
    logs = np.stack(np.broadcast_arrays(0.0, axis, axis[:, None]), axis=-1).reshape(-1, 3)
    decisions = selection.rules[0].decide(np.full(len(logs), look), topped(logs))
    image = np.ma.masked_equal(decisions, GO_ON).reshape(_PIXELS, _PIXELS)
    colours, extent = ListedColormap(_COLOURS[:3]), (-_PLANE, _PLANE, -_PLANE, _PLANE)
    ax.imshow(
        image,
        colours,
        vmin=-0.5,
        vmax=2.5,
        alpha=_SHADE,
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    for d in range(3):  # an image has no entry in the legend
        ax.fill_between([], [], **_shade(d))


def in_plane(logs: Array) -> Array:
    """Logs [point, hypothesis] as the two LLRs, moved along their arm if they lie far out."""
    held = topped(logs).clip(-_PLANE)
    return (held[:, 1:] - held[:, :1]).T


def _shade(d: int) -> dict[str, Any]:
    return {"color": _COLOURS[d], "alpha": _SHADE, "label": f"decide H{d}", "linewidth": 0}
