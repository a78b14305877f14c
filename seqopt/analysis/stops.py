"""How a test ends under one process: in all, and look by look.

No grid reaches an infinite threshold. A *stand-in* takes its place, so far out that a run which
gets there all but never returns. Such a run ends at the next look that has a threshold on its side,
or else stays undecided. Where the drift is too slight for that, Wald's martingale tells how the
figures depend on the stand-in's distance, and they are extrapolated.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from seqopt.analysis.fredholm import Evaluator, Rules, RuleValue
from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import AccuracyError, InputError
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.space import StateSpace
from seqopt.discretization.span import Span
from seqopt.discretization.standard import StandardWalk
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.discretization.walk import Walk
from seqopt.models.records import describe
from seqopt.models.sources import Source
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule
from seqopt.stopping import EndlessError
from seqopt.verification import verify_evaluation

TOO_LONG = "The test runs too long for its distribution to be computed. Simulate it."
_SETTLING = 32  # looks between checks that the survivors' law has settled, and so is geometric


@dataclass(frozen=True, eq=False)
class Ending:
    """`chances` are those of staying undecided, deciding H1 and deciding H0."""

    chances: Array
    run_length: float
    error: float


class Stops:
    """Unless `strict`, an observation that neither hypothesis allows ends the run, as in the LP.

    `distance` is that of the stand-ins, if it is not to be chosen.
    """

    def __init__(
        self, procedure: Procedure, source: Source, strict: bool = True, distance: float = 0.0
    ) -> None:
        self.procedure, self.source, self.strict = procedure, source, strict
        if procedure.count is None and any(rule.stages > 1 for rule in procedure.rules):
            raise InputError(
                "Thresholds that vary with n but never meet cannot be evaluated. Simulate."
            )
        tables = np.concatenate(
            [[r.lower.ravel(), r.upper.ravel()] for r in procedure.rules], axis=1
        )
        finite = tables[np.isfinite(tables)]
        self.missing = np.isinf(tables).any(axis=1)  # whether a lower, and an upper, threshold is
        self.distance, farthest = distance, np.abs(finite).max(initial=0)
        if standard := self._standard_walk(tables, farthest):
            self.walk: Walk = standard
        elif farthest > tuning.MAX_THRESHOLD:
            raise InputError(
                f"Thresholds beyond an LLR of ±{tuning.MAX_THRESHOLD} can be evaluated only for "
                "i.i.d. data and a last look. Give inf for one that is never met, or simulate."
            )
        elif self.missing.any():
            ends = np.array([finite.min(initial=0), finite.max(initial=0)])
            outward = self.missing * [-1, 1]
            self.distance = distance or _far(self._walk(*ends + outward * tuning.STAND_IN[0]))
            self.walk = self._walk(*ends + outward * self.distance)
        else:
            self.walk = self._walk(finite.min(), finite.max())

    def ending(self) -> Ending:
        """The figures in all, verified."""
        (evaluator, error), looks = self._refined, self.procedure.looks
        run_length, h1, h0 = self.figures.tolist()
        staged = self.procedure.count is not None and self.procedure.open_ended
        left = sum(w * _staged(evaluator.value(r))[-1, GO] for w, r in self._rules) if staged else 0
        rules = [rule for _, rule in self._rules]
        if isinstance(self.walk, StandardWalk):
            rules = list(map(self.walk.in_llrs, rules))
        verify_evaluation(
            replace(self.procedure, rules=tuple(rules)),
            self.source,
            accept_h0=h0,
            accept_h1=h1,
            run_length=run_length,
            error=error,
            undecided=left,
        )
        chances = np.array([left, h1, h0])
        if self.missing.any() and self.procedure.count is None:
            return self._one_sided(Ending(chances, run_length, error))
        if self.missing.any():
            stops = self.by_look()
            chances = np.append(stops[-1, GO], stops[:, 1:].sum(axis=0))
            error += self._returns() if self.distance >= tuning.STAND_IN[1] else tuning.LEAST_ERROR
            run_length = np.append(1, stops[:-1, GO]) @ looks.size(np.arange(1, len(stops) + 1))
        return Ending(chances, float(run_length), self._checked(error))

    @property
    def figures(self) -> Array:
        """The run length and the chances of H1 and of H0, if the stand-ins were thresholds."""
        return self._refined[0].figures(self._rules)

    def rough_length(self) -> tuple[float, float]:
        """The run length of a test with finite thresholds, unrefined, and its usual error."""
        resolution = self._first.resolution
        evaluator = Evaluator(Resolution(resolution.span)) if resolution.few_looks else self._first
        return float(evaluator.figures(self._rules)[0]), resolution.goal * (not resolution.exact)

    def by_look(self, most: int | None = None) -> Array:
        """[look, action]: the chances of going on and of each decision.

        Looks that never end are followed until hardly a run is left, or for the `most` looks.
        """
        evaluator, count, parts = self._refined[0], self.procedure.count, []
        if count is None and self.missing.any() and self._returns() > tuning.MAX_EVALUATION_ERROR:
            raise AccuracyError(TOO_LONG)
        for (weight, rule), given in zip(self._rules, self.procedure.rules, strict=True):
            value = evaluator.value(rule)
            stages = value.space.stages
            stops = value.counts.by_look(rule, stages, most or math.inf) if value.counts else None
            if stops is None:
                stops = _staged(value) if stages else _followed(value, most)
            stops = np.pad(stops, ((0, max((count or 0) - len(stops), 0)), (0, 0)))
            for action, table in (H0, given.lower), (H1, given.upper):
                _postpone(stops, action, np.isinf(table[:, 0, 0]))
            parts.append(weight * stops)
        return padded(parts).sum(axis=0).clip(0, 1)

    def _walk(self, least: float, most: float) -> Walk:
        given, limits = self.procedure, (float(least), float(most))
        model, source = given.hypotheses, self.source
        if given.clock is None:
            model, source = model.beside(source)
        return Walk(model, source, limits, given.clock, self.strict, given.looks)

    def _standard_walk(self, tables: Array, farthest: float) -> StandardWalk | None:
        """The walk in standard units, if the thresholds [side, place] need it and it can be had."""
        procedure = self.procedure
        off_centre = max(tables[0].max(), -tables[1].min()) > tuning.OFF_CENTRE
        moving = procedure.looks.grouped or tables.shape[1] > len(procedure.rules)
        far = farthest > (tuning.MAX_LLR if moving else tuning.MAX_THRESHOLD)
        if not (off_centre or far) or procedure.looks.last is None or procedure.clock:
            return None
        plain = self._walk(-tuning.OFF_CENTRE, tuning.OFF_CENTRE)
        usable = plain.states.ignored and plain.typical.finite.any()
        return StandardWalk(plain, procedure.rules) if usable else None

    @cached_property
    def _rules(self) -> Rules:
        if isinstance(self.walk, StandardWalk):
            rules = self.walk.rules
        else:
            rules = [rule.clipped(*self.walk.limits) for rule in self.procedure.rules]
        return list(zip(self.procedure.weights, rules, strict=True))

    @cached_property
    def _first(self) -> Evaluator:
        walk, procedure, rules = self.walk, self.procedure, [rule for _, rule in self._rules]
        if walk.states.ignored and len(rules[0].states) > 1:
            raise InputError("The thresholds depend on a state that no density does. Use simulate.")
        llr = walk.limits[0] - 10 * tuning.CLEARANCE, walk.limits[1] + 10 * tuning.CLEARANCE
        stages = max(rule.stages for rule in rules)
        if procedure.looks.last is not None:  # no run lasts for all of very many looks
            stages = int(min(procedure.count or 0, max(stages, walk.longest(llr))))
        elif stages == 1:
            stages = 0
        clocks = float(rules[0].clocks[0]), float(rules[0].clocks[-1])
        folded = walk.symmetric and all(rule.is_even() for rule in rules)
        return Evaluator(Resolution.first(Span(walk, llr, clocks, stages, folded)))

    @cached_property
    def _refined(self) -> tuple[Evaluator, float]:
        in_sums = self.walk.looks.grouped or isinstance(self.walk, StandardWalk)
        least, rule = tuning.LEAST_GROUPED_FIGURE * in_sums, self._rules[0][1]
        try:
            evaluator, error = self._first.refined(self._rules, least=least)
        except EndlessError:
            raise self._endless(self._first.resolution.space(rule), rule) from None
        return evaluator, self._checked(error)

    def _endless(self, space: StateSpace, rule: Rule) -> AccuracyError:
        """The equations are singular if the walk can be trapped, and nearly so if it is slow."""
        head, moves = f"Under {describe(self.source)}", space.transitions
        stopping = space.policy(rule)[GO] < 1
        if moves.nonzeros <= tuning.MAX_ENTRIES and stopping.any():
            graph = (abs(moves.to_sparse()) > tuning.ROUNDING).T
            steps = csgraph.dijkstra(graph, indices=np.flatnonzero(stopping), min_only=True)
            if np.isinf(steps).any():
                return AccuracyError(
                    f"{head} the test may never end: the LLR can stop moving between the "
                    "thresholds for good. Give the test a last look, or design it with a horizon."
                )
        return AccuracyError(
            f"{head} the test is so slow that its equations cannot be solved: observations carry "
            "almost no information. Give it a last look, or design it with a horizon."
        )

    def _returns(self) -> float:
        """A bound on the chance of going as far as a stand-in and coming back, in either order."""
        depth = abs(self.walk.tilt) * self.distance
        return (1 + depth) * math.exp(-depth)

    def _one_sided(self, found: Ending) -> Ending:
        """The figures of a test with one threshold, and no last look."""
        walk, outward = self.walk, -1 if self.missing[0] else 1
        (reached, decided), step = (H0, H1)[::-outward], walk.typical
        chances, drift = np.zeros(3), step.mass @ step.llr / (step.mass @ np.abs(step.llr))
        if walk.states.ignored and abs(drift) < tuning.NO_DRIFT:  # it ends, but in no mean time
            chances[decided] = 1
            return Ending(chances, math.inf, found.error)
        ruled_out = (
            step.mass[~step.finite & (step.llr * outward > 0)].sum() > tuning.NEGLIGIBLE_MASS
        )
        ends = walk.tilt * outward > 0 and not ruled_out  # the drift leads to the one threshold
        known_tilt = not walk.states.continuous and abs(walk.tilt) > walk.least_tilt
        if self._returns() > tuning.FEW_RETURNS and known_tilt and step.finite.all():
            limit, error = self._extrapolated(reached, ends)
            error = self._checked(
                found.error + error + tuning.NO_DRIFT / abs(self._drift() / walk.spread)
            )
            chances[[GO, decided]] = (0, 1) if ends else (limit, 1 - limit)
            return Ending(chances, limit if ends else math.inf, error)
        if self._returns() > tuning.MAX_EVALUATION_ERROR:
            fate = "ends, but is very slow" if drift * outward < 0 else "may never end"
            raise AccuracyError(
                f"Under {describe(self.source)} the test {fate}, and the LLR has too little drift "
                "for its figures to be computed. Give it a last look."
            )
        if ends:
            chances[decided] = 1
            return Ending(chances, found.run_length, found.error + self._returns())
        chances[[GO, decided]] = found.chances[[reached, decided]]
        return Ending(chances, math.inf, found.error + self._returns())

    def _extrapolated(self, reached: int, ends: bool) -> tuple[float, float]:
        """The run length if the test `ends`, or else the chance that it never does; and the error.

        A share q of the runs reaches a stand-in at the distance d. With a drift of μ towards the
        threshold, each has (d + c)/μ observations to go. With one away from it, c·e^(−τd) of them
        come back. Two distances give c, and a third checks it.
        """
        nearer = (
            Stops(self.procedure, self.source, self.strict, share * self.distance)
            for share in tuning.NEARER_STAND_INS
        )
        stops = self, *nearer
        d = np.array([each.distance for each in stops])
        figures = np.array([each.figures for each in stops])
        q = figures[:, reached]
        if ends:
            x, y = q, figures[:, 0] + q * d / abs(self._drift())
        else:
            x, y = np.exp(-abs(self.walk.tilt) * d), 1 / q
        other, limit = y[0] - x[0] * (y[1:] - y[0]) / (x[1:] - x[0])
        error = tuning.ERROR_SAFETY * abs(other / limit - 1)
        return float(limit if ends else 1 / limit), float(error)

    def _drift(self) -> float:
        """The LLR's mean step per observation, in the long run."""
        step = self.walk.least_tilt
        return (self.walk.growth(step) - self.walk.growth(-step)) / (2 * step)

    @staticmethod
    def _checked(error: float) -> float:
        if error > tuning.MAX_EVALUATION_ERROR:
            raise AccuracyError(
                f"The finest grid that fits leaves these figures uncertain by {error:.0%}. "
                "Use simulate for this test and process."
            )
        return error


def padded(tables: list[Array]) -> Array:
    """Tables by look, made equally long. What goes on at the end of one does so for good."""
    longer = np.zeros((len(tables), max(map(len, tables)), 3))
    for own, table in zip(longer, tables, strict=True):
        own[: len(table)], own[len(table) :, GO] = table, table[-1, GO]
    return longer


def summed(tables: list[Array]) -> Array:
    """The sum of tables by look, of which the shorter ones go on with zeros."""
    total = np.zeros((max(map(len, tables)), *tables[0].shape[1:]), tables[0].dtype)
    for table in tables:
        total[: len(table)] += table
    return total


def _far(walk: Walk) -> float:
    """How far out a stand-in lies: against the drift, or beyond the reach of the last look."""
    depth, most = tuning.STAND_IN
    distance = min(max(depth / abs(walk.tilt), walk.spread), most)
    if walk.looks.last is None or walk.states.continuous:
        return distance
    step = walk.typical[walk.typical.finite & (walk.typical.mass > tuning.NEGLIGIBLE_SURVIVAL)]
    sd = math.sqrt(step.mass @ step.llr**2 * walk.looks.last)
    jump = np.abs(step.llr).max(initial=1)
    drift = abs(step.mass @ step.llr) * walk.looks.last
    return min(distance, max(depth / 2 * (sd + jump) + drift, 1))


def _postpone(stops: Array, action: int, never: Array) -> None:
    """Move the stops at a stand-in to the next look with a threshold. `never` marks the former."""
    if not never.any():
        return
    look = np.arange(len(stops))
    real = ~never[look.clip(max=len(never) - 1)]
    so_far = np.append(0, stops[:, action].cumsum())
    made = so_far[np.maximum.accumulate(np.where(real, look + 1, 0))]
    stops[:, GO] += so_far[1:] - made
    stops[:, action] = np.diff(made, prepend=0)


def _staged(current: RuleValue) -> Array:
    stage = current.space.positions[0] - 1
    stops = np.column_stack([np.bincount(stage, visits) for visits in current.value.visits])
    stops[0, GO] += current.lingering[1:].sum()
    return stops


def _followed(current: RuleValue, most: int | None) -> Array:
    """Push the mass forward, where time plays no part."""
    value, moves = current.value, current.space.transitions
    early = current.opening.by_look(current.rule)
    first, mass = next(early)
    rows = [first]
    for look in range(1, int(tuning.SURVIVAL_WORK / (moves.work + 5 * tuning.CALL_OVERHEAD))):
        if rows[-1][GO] < tuning.SURVIVAL_FLOOR or len(rows) >= (most or math.inf):
            return np.array(rows)
        before, arrivals = mass, moves.adjoint(mass)
        chances, entering = next(early, (0, 0))
        mass = arrivals * value.policy[GO] + entering
        rows.append(value.policy @ arrivals + chances)
        if look % _SETTLING == 0 and most is None:
            rate = rows[-1][GO] / rows[-2][GO]
            change = np.abs(mass - rate * before).sum()
            if 0 < rate < 1 and change < tuning.SETTLED * (1 - rate) * rows[-2][GO]:
                count = np.log(tuning.SURVIVAL_FLOOR / rows[-1][GO]) / np.log(rate)
                if count < tuning.MAX_SURVIVAL:
                    return np.vstack([rows, np.outer(rate ** np.arange(1, count + 1), rows[-1])])
                break
    raise AccuracyError(TOO_LONG)
