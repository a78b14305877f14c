"""Nodes x and log-weights w such that Σ exp(w)·f(x)·g(x) ≈ ∫ f g, for several laws f at once.

For discrete laws the nodes are their values. For continuous ones:

1. The laws' landmarks cut the line, or one turn of the circle, into gaps.
2. Each gap is cut into equal panels, with two Gauss nodes each. Many low-order panels suit the
   integrands g, which have a kink at every grid point.
3. Panels are halved while Gauss's and Simpson's rules disagree on a law's mass. This finds the
   jumps and kinks that no landmark declares.
4. If mass is still missing, a peak lies between the nodes, and is searched for.
5. Beside a pole, where floats are too coarse for panels, the nodes are single floats.

Every law's mass is then checked to be 1.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.models.ends import ZONE_FLOATS, End
from seqopt.models.laws import Law, Switching

# Positions within a panel. Simpson's ends lie just inside, on the panel's own side of a jump.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SIMPSON, _SIMPSON_WEIGHTS = np.array([1e-9, 0.5, 1 - 1e-9]), np.array([1, 4, 1]) / 6


def quadrature(laws: Sequence[Law], panels: int) -> tuple[Array, Array, Array]:
    """Nodes in increasing order, log-weights, and which nodes are values of a discrete law.

    `panels` is the number of panels in each gap between landmarks. Errors fall as its square or
    faster. For laws of (y, state), the nodes are rows, in the order of the state and then of y.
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
    if laws[0].vector:  # only those that list their values come here
        rows = np.unique(np.concatenate([law.landmarks() for law in laws]), axis=0)
        return rows, np.zeros(len(rows)), np.ones(len(rows), bool)
    if laws[0].discrete:
        values = _shared_values(laws)
        return values, np.zeros(len(values)), np.ones(len(values), bool)
    with np.errstate(all="ignore"):
        x, weights = _continuous(laws, panels)
    return x, np.log(weights), np.zeros(len(x), bool)


def _shared_values(laws: Sequence[Law]) -> Array:
    """The values of all the laws. Those that differ only by rounding are listed once."""
    values = np.unique(np.concatenate([law.landmarks() for law in laws]))
    repeated = np.any([np.diff(law.point(values)) == 0 for law in laws], axis=0)
    if not repeated.any():
        return values
    # Of each group, take the spelling that the most laws accept.
    group = np.append(0, np.cumsum(~repeated))
    accepted = np.sum([law.logpdf(values) > -np.inf for law in laws], axis=0)
    order = np.lexsort((-accepted, group))
    values = values[order[np.append(True, ~repeated)]]
    if any(abs(np.exp(law.logpdf(values)).sum() - 1) > tuning.MASS_ERROR for law in laws):
        raise InputError(
            "One distribution tells apart values that another takes to differ only by rounding. "
            "Round the values, or subtract their common part."
        )
    return values


def _continuous(laws: Sequence[Law], panels: int) -> tuple[Array, Array]:
    """Nodes and weights."""
    poles = {(end.point, end.side): end for law in laws for end in law.ends if end.has_pole}
    rule = _Rule(laws, list(poles.values()), panels)
    if not all(law.smooth for law in laws):
        rule.refine()
        rule.find_missing_mass()
    x, weights, masses = rule.nodes
    totals = masses.sum(axis=1)
    worst = totals[np.abs(totals - 1).argmax()]
    if abs(worst - 1) < tuning.MASS_ERROR:
        return x, weights
    if any(law.period is not None for law in laws):
        raise InputError(
            "vonmises is a distribution of angles, and another here is not: it spreads over more "
            "than one turn, or its turn has another length. Give every vonmises the same scale, "
            "and keep other distributions within one turn."
        )
    raise InputError(
        f"A density integrates to {worst:.6g}, not 1. Check the distribution. If it is valid, it "
        "has a peak too narrow to find without a formula for its cdf, or its scale is too small "
        "beside its location for floats."
    )


def _marks(laws: Sequence[Law]) -> Array:
    """The landmarks of all the laws, in order. Those on the circle are put into one turn."""
    marks = [law.landmarks() for law in laws if law.period is None]
    if circular := [law for law in laws if law.period is not None]:
        centre = next((law.centre() for law in laws if law.period is None), 0.0)
        period = circular[0].period
        start = centre - period / 2
        marks += [start + (law.landmarks() - start) % period for law in circular]
        marks.append(np.array([start, start + period]))
    return np.unique(np.concatenate(marks))


class _Rule:
    """Panels between `edges`, and single floats in the zones of `poles`, which no panel enters."""

    def __init__(self, laws: Sequence[Law], poles: list[End], panels: int) -> None:
        self.laws, self.poles, self.panels = laws, poles, panels
        marks = _marks(laws)
        if len(marks) < (2 if poles else 3):
            raise InputError(
                "A distribution has no usable quantiles at a state that the process can reach. "
                "Check that given(state) has valid parameters for every state."
            )
        count = min(panels, max(panels * tuning.MANY_GAPS // len(marks), tuning.LEAST_PANELS))
        edges = np.append(_cut(marks[:-1], marks[1:], count), marks[-1])
        for pole in poles:
            bounds = pole.point, pole.point + pole.side * pole.reach
            edges = np.append(edges[~pole.in_zone(edges)], bounds)
        self.edges = np.unique(edges)
        self._budget = tuning.MAX_NEW_PANELS

    @cached_property
    def nodes(self) -> tuple[Array, Array, Array]:
        """Nodes in order, weights, and each law's mass at each node."""
        left, right = self._panels()
        x = (left[:, None] + (right - left)[:, None] * _GAUSS).ravel()
        weights = np.repeat((right - left) / 2, 2)
        if self.poles:
            cells = {pole.point: pole.cell_width for pole in self.poles}
            parts = [(x, weights), (list(cells), list(cells.values()))]
            parts += [_zone(pole, self.panels) for pole in self.poles]
            x, weights = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(x)
            x, weights = x[order], weights[order]
        masses = np.exp([law.logpdf(x) for law in self.laws]) * weights
        usable = np.isfinite(masses).all(axis=0) & (weights > 0)
        if usable.all():
            return x, weights, masses
        return x[usable], weights[usable], masses[:, usable]

    def refine(self, suspects: tuple[Array, Array] | None = None) -> None:
        """Halve panels, all or the `suspects`, until two rules agree on every law's mass."""
        left, right = suspects or self._panels()
        added = [self.edges]
        for _ in range(tuning.MAX_PANEL_HALVINGS):
            masses = self._masses(left, right, np.concatenate([_GAUSS, _SIMPSON]))
            misfit = np.abs(masses[..., :2].mean(axis=2) - masses[..., 2:] @ _SIMPSON_WEIGHTS)
            rough = ~(misfit.max(axis=0) < tuning.PANEL_ERROR / self.panels**2)
            rough &= right - left > tuning.NARROWEST_PANEL * np.spacing(np.maximum(-left, right))
            if not 0 < rough.sum() <= self._budget:
                break
            self._budget -= int(rough.sum())
            left, right = left[rough], right[rough]
            added.append(middle := left + (right - left) / 2)
            left, right = np.append(left, middle), np.append(middle, right)
        self.edges = np.unique(np.concatenate(added))

    def find_missing_mass(self) -> None:
        """Cut up the panels that hide a peak, as told by a law's cdf or else by a finer scan."""
        enough = max(tuning.MISSING_MASS / self.panels**2, tuning.ZONE_ERROR * len(self.poles))
        for _ in range(tuning.MAX_PANEL_SEARCHES):
            x, _, masses = self.nodes
            missing = 1 - masses.sum(axis=1)
            worst = int(missing.argmax())
            if missing[worst] < enough:
                return
            below = np.append(0, masses[worst].cumsum())[np.searchsorted(x, self.edges)]
            left, right = self._by_cdf(self.laws[worst], below, missing[worst], enough)
            if not len(left) and missing[worst] > tuning.MASS_ERROR:
                left, right = self._by_scan(enough)
            if not 0 < len(left) * tuning.SEARCH_PANELS <= self._budget:
                return
            self._budget -= len(left) * tuning.SEARCH_PANELS
            cuts = np.column_stack([_cut(left, right, tuning.SEARCH_PANELS), right])
            self.edges = np.union1d(self.edges, cuts)
            del self.nodes
            self.refine((cuts[:, :-1].ravel(), cuts[:, 1:].ravel()))

    def _by_cdf(self, law: Law, below: Array, missing: float, enough: float) -> tuple[Array, Array]:
        """The panel, if any, in which the cdf gets ahead of `below`, the mass found so far."""
        low, high = 0, len(self.edges) - 1
        while high - low > 1:  # bisection, since a cdf may cost an integration for each point
            middle = (low + high) // 2
            lead = float(law.cdf(self.edges[middle])) - below[middle]
            low, high = (low, middle) if lead > missing / 2 else (middle, high)
        lead_low, lead_high = law.cdf(self.edges[[low, high]]) - below[[low, high]]
        found = [low] if lead_high - lead_low > enough else []
        return self.edges[:-1][found], self.edges[1:][found]

    def _by_scan(self, enough: float) -> tuple[Array, Array]:
        """The panels whose mass changes when the density is read at many more points."""
        left, right = self._panels()
        points = (np.arange(tuning.SEARCH_PANELS)[:, None] + _GAUSS).ravel() / tuning.SEARCH_PANELS
        coarse, fine = (self._masses(left, right, at).mean(axis=2) for at in (_GAUSS, points))
        changed = np.abs(fine - coarse).max(axis=0) > enough
        return left[changed], right[changed]

    def _panels(self) -> tuple[Array, Array]:
        """The left and right edges of the panels."""
        left, right = self.edges[:-1], self.edges[1:]
        for pole in self.poles:
            outside = ~pole.in_zone(left + (right - left) / 2)
            left, right = left[outside], right[outside]
        return left, right

    def _masses(self, left: Array, right: Array, positions: Array) -> Array:
        """Density times width, by law, panel and position in the panel. NaN counts as 0."""
        widths = (right - left)[:, None]
        x = left[:, None] + widths * positions
        x = x.clip(np.nextafter(left, right)[:, None], np.nextafter(right, left)[:, None])
        densities = np.exp([law.logpdf(x.ravel()) for law in self.laws]).reshape(-1, *x.shape)
        return np.where(np.isnan(densities), 0, densities) * widths


def _cut(left: Array, right: Array, count: int) -> Array:
    """The left edges of `count` equal parts of each interval, one interval a row."""
    return left[:, None] + (right - left)[:, None] * (np.arange(count) / count)


def _zone(pole: End, panels: int) -> tuple[Array, Array]:
    """Nodes and weights between a pole's cell and the end of its zone.

    This is the trapezoidal rule in u = log(distance), in which a power law varies slowly. From
    the first float back to the cell, half as far from the pole, the integrand is extrapolated.
    """
    floats = np.unique(np.rint(np.geomspace(1, ZONE_FLOATS, 16 * max(panels, 2))))
    steps = np.diff(np.log(floats))
    shares = (np.append(steps, 0) + np.append(0, steps)) / 2
    shares[:2] += math.log(2) * np.array([1.5, -0.5])
    distances = floats * pole.spacing
    return pole.point + pole.side * distances, shares * distances
