"""Claimed figures against the laws and against simulation. A figure that fails is raised."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from seqopt.base.checks import Pair
from seqopt.base.errors import AccuracyError
from seqopt.models.hypotheses import Measure
from seqopt.models.sources import Source
from seqopt.runtime.looks import MAX_OBSERVATIONS
from seqopt.runtime.procedure import Procedure
from seqopt.verification import laws
from seqopt.verification.estimates import Estimate, error_estimate, length_estimate
from seqopt.verification.laws import Identities, Region
from seqopt.verification.runs import Runs, Simulator, simulate_evenly
from seqopt.verification.steps import Steps, steps_of

# A figure may be off by a few times its stated `error`, and by what that estimate can miss: up to
# 0.5% with a continuous state or a clock. An exact figure is allowed the checks' own inaccuracy.
_ERRORS_ALLOWED, _UNSTATED_ERROR, _EXACT_ERROR = 4, 6e-3, 1e-4
_AS_GOOD_AS_EXACT = 1e-9  # only a complete lattice states less, for the mass that it cuts off
# Probabilities this small, for each observation, are below what any method here resolves.
_NEGLIGIBLE = 1e-14
_NEGLIGIBLE_IN_EVALUATION = 1e-12

_SEED = 20150123
_WORK = 1.8e6  # in the units of `prices`
# The first look can only raise a suspicion. The longer ones, on fresh runs, may prove it.
_LOOKS = (1, 8, 64)
_SUSPICIOUS = 3.5  # standard errors
_FALSE_ALARMS = 1e-7  # a design, shared among those looks and both sides of three figures
_PROOF = math.log(6 * len(_LOOKS[1:]) / _FALSE_ALARMS)
# No run is expected to outlast so many mean run lengths, and so many crossings of the region.
_LONGEST_IN_MEANS, _LONGEST_IN_CROSSINGS = 40, 4
_VAGUE = 0.25  # a relative precision that is not worth quoting

DESIGN_REMEDY = (
    "The numerics have failed on this model, so no test is returned. Change the targets or the "
    "horizon a little, or check seqopt.wald's test with simulate; and please report this."
)
_EVALUATION_REMEDY = "The numerics have failed here. Use simulate, and please report this."


@dataclass(frozen=True)
class Claim:
    """What a design says of its test, to a relative `error`.

    `optimum` is the least run length at the `targets` within the `horizon`, if one is claimed.
    """

    alpha: float
    beta: float
    run_length: float
    error: float
    measure: Measure
    targets: Pair
    horizon: int | None = None
    optimum: float | None = None


class Judge:
    """Compares figures with limits, and remembers the laws that it has applied."""

    def __init__(self, error: float, remedy: str) -> None:
        unstated = _EXACT_ERROR if error < _AS_GOOD_AS_EXACT else _UNSTATED_ERROR
        self.tolerance = _ERRORS_ALLOWED * error + unstated
        self.remedy = remedy
        self.applied: dict[str, None] = {}

    def around(self, value: float, negligible: float = 0.0) -> Pair:
        """Where the truth lies if `value` is as accurate as it is said to be."""
        spread = 1 + self.tolerance
        return value / spread - negligible, value * spread + negligible

    def probability(self, value: float, negligible: float) -> Pair:
        least, most = self.around(value, negligible)
        return max(least, 0.0), min(most, 1.0)

    def check(
        self, law: str, figure: str, value: float, limits: Pair, negligible: float = 0.0
    ) -> None:
        least, most = self.around(value, negligible)
        if not (math.isfinite(value) and least <= limits[1]):
            self.refuse(figure, value, f"by {law} it is at most {limits[1]:.6g}")
        if most < limits[0]:
            self.refuse(figure, value, f"by {law} it is at least {limits[0]:.6g}")
        if law != _DEFINITION:
            self.applied[law] = None

    def defined(self, figure: str, value: float, limits: Pair) -> None:
        """Limits that hold by definition are no law to tell of."""
        self.check(_DEFINITION, figure, value, limits)

    def refuse(self, figure: str, value: float, objection: str) -> None:
        raise AccuracyError(
            f"Verification failed: {figure} was computed as {value:.6g}, but {objection}. "
            f"{self.remedy}"
        )


_DEFINITION, _CHANGE_OF_MEASURE = "definition", "the change of measure"
_INEQUALITY, _IDENTITIES = "Wald's inequality", "Wald's identities"


def verify_evaluation(
    procedure: Procedure,
    source: Source,
    *,
    accept_h0: float,
    accept_h1: float,
    run_length: float,
    error: float,
    undecided: float = 0.0,
) -> None:
    """Check the laws on a test's figures under one process, each computed on its own."""
    judge, region = Judge(error, _EVALUATION_REMEDY), Region.of(procedure)
    names = "the probability of deciding for H0", "the probability of deciding for H1"
    judge.check(_DEFINITION, "the run length", run_length, _lengths(procedure))
    negligible = _NEGLIGIBLE_IN_EVALUATION * run_length
    for name, value in zip(names, (accept_h0, accept_h1), strict=True):
        judge.check(_DEFINITION, name, value, (0, 1), negligible)
    judge.check(
        _DEFINITION, "the probability of any outcome", accept_h0 + accept_h1 + undecided, (1, 1)
    )
    h0, h1 = procedure.hypotheses.sources
    if source is h0:
        limits = 0, laws.most_error(region, 1)
        judge.check(_CHANGE_OF_MEASURE, names[1], accept_h1, limits, negligible)
    if source is h1:
        limits = 0, laws.most_error(region.mirrored(), 1)
        judge.check(_CHANGE_OF_MEASURE, names[0], accept_h0, limits, negligible)
    if not _has_identities(procedure):
        return
    if (steps := steps_of(procedure.hypotheses, source, region.width)) is None:
        return
    identities = Identities(steps, region)
    for name, value, allowed in zip(
        names, (accept_h0, accept_h1), identities.decisions(), strict=True
    ):
        judge.check(_IDENTITIES, name, value, allowed, negligible)
    least, most = judge.probability(min(accept_h0, accept_h1), negligible)
    chance = (least, most) if accept_h1 < accept_h0 else (1 - most, 1 - least)
    judge.check(_IDENTITIES, "the run length", run_length, identities.run_length(chance))


def verify_design(procedure: Procedure, claim: Claim) -> str:
    """Check a design by the laws and, if that is affordable, by simulation. Say what was done."""
    judge, region = Judge(claim.error, DESIGN_REMEDY), Region.of(procedure)
    model = procedure.hypotheses
    sources = [*model.sources, *(source for _, source in claim.measure.others)]
    steps = {source: steps_of(model, source, region.width) for source in sources}
    lengths = _check_laws(procedure, claim, steps, judge)
    _check_optimum(procedure, claim, steps, judge)
    simulators = [
        Simulator(procedure, source, steps[source], max(lengths[source], claim.run_length))
        for source in sources
    ]
    longest = _longest_run(
        claim, [steps[source] for _, source in claim.measure.parts(model)], region
    )
    simulated = _check_by_runs(procedure, claim, simulators, longest, judge)
    return f"by {', '.join(judge.applied)}; {simulated}"


def _longest_run(claim: Claim, tables: list[Steps | None], region: Region) -> float:
    """Where most runs end at once, the few that cross the region can make up much of the mean."""
    crossings = [Identities(table, region).crossing_time() for table in tables if table]
    finite = [time for time in crossings if time < math.inf]
    return max(_LONGEST_IN_MEANS * claim.run_length, _LONGEST_IN_CROSSINGS * max(finite, default=0))


def _check_laws(
    procedure: Procedure, claim: Claim, steps: dict[Source, Steps | None], judge: Judge
) -> dict[Source, float]:
    """Returns a lower limit on the run length under each process."""
    region, (h0, h1) = Region.of(procedure), procedure.hypotheses.sources
    judge.check(_DEFINITION, "the run length", claim.run_length, _lengths(procedure))
    negligible = _NEGLIGIBLE * claim.run_length
    for name, value in ("alpha", claim.alpha), ("beta", claim.beta):
        judge.check(_DEFINITION, name, value, (0, 1), negligible)
    alpha, beta = (judge.probability(value, negligible) for value in (claim.alpha, claim.beta))
    by_inequality: dict[Source, Pair] = {}
    by_identities: dict[Source, Pair] = {}
    # Seen in the mirror, H1 is H0 and β is α.
    for source, name, value, own, other, side in (
        (h0, "alpha", claim.alpha, alpha, beta, region),
        (h1, "beta", claim.beta, beta, alpha, region.mirrored()),
    ):
        most = laws.most_error(side, 1 - other[0])
        judge.check(_CHANGE_OF_MEASURE, name, value, (0, most), negligible)
        if (table := steps[source]) is not None:
            by_inequality[source] = laws.least_run_length(table, own[1], other[1]), math.inf
        if table is not None and _has_identities(procedure):
            identities = Identities(table if source is h0 else table.mirrored(), side)
            judge.check(_IDENTITIES, name, value, identities.decisions()[1], negligible)
            by_identities[source] = identities.run_length(own)
    for _, third in claim.measure.others:
        if (table := steps[third]) is not None and _has_identities(procedure):
            identities = Identities(table, region)
            by_identities[third] = identities.run_length(identities.decisions()[1])
    parts = claim.measure.parts(procedure.hypotheses)
    for law, known in (_INEQUALITY, by_inequality), (_IDENTITIES, by_identities):
        if all(source in known for _, source in parts):
            least, most = np.sum([share * np.array(known[source]) for share, source in parts], 0)
            judge.check(law, "the run length", claim.run_length, (least, most))
    return {source: by_identities.get(source, (1.0,))[0] for source in steps}


def _check_optimum(
    procedure: Procedure, claim: Claim, steps: dict[Source, Steps | None], judge: Judge
) -> None:
    """No optimum is longer than a test that is sure to meet the targets."""
    if claim.optimum is None:
        return
    (alpha, beta), model = claim.targets, procedure.hypotheses
    rivals: list[float] = []
    if (table := steps[model.sources[0]]) is not None:
        enough = min(laws.enough_observations(table, alpha, beta), MAX_OBSERVATIONS)
        rivals += [procedure.looks.after(int(enough) - 1)] * (enough < MAX_OBSERVATIONS)
    if claim.horizon is None and _has_identities(procedure):
        lower, upper = math.log(beta), -math.log(alpha)  # Wald's conservative thresholds
        region, length = Region((lower, lower), (upper, upper)), 0.0
        for share, source in claim.measure.parts(model):
            if (table := steps[source]) is None:
                length = math.inf
                break
            identities = Identities(table, region)
            length += share * identities.run_length(identities.decisions()[1])[1]
        rivals.append(length)
    if (shortest := min(rivals, default=math.inf)) < math.inf:
        judge.check("comparison with simpler tests", "the optimum", claim.optimum, (0, shortest))


def _check_by_runs(
    procedure: Procedure, claim: Claim, simulators: list[Simulator], longest: float, judge: Judge
) -> str:
    def estimates(work: float, rng: np.random.Generator) -> list[Estimate] | None:
        runs = simulate_evenly(simulators, work, rng)
        return None if runs is None else _estimates(procedure, claim, runs, longest)

    claimed = {"alpha": claim.alpha, "beta": claim.beta, "the run length": claim.run_length}
    return check_by_runs(claimed, estimates, len(simulators), judge)


def check_by_runs(
    claimed: dict[str, float],
    simulate: Callable[[float, np.random.Generator], list[Estimate] | None],
    processes: int,
    judge: Judge,
) -> str:
    """`simulate(work, rng)` estimates the `claimed` figures, under so many `processes`."""
    rng, negligible = np.random.default_rng(_SEED), _NEGLIGIBLE * claimed["the run length"]
    for look in _LOOKS:
        if (simulated := simulate(look * _WORK, rng)) is None:
            return "simulation was not affordable"
        estimates, suspicious = simulated, False
        for (name, value), estimate in zip(claimed.items(), estimates, strict=True):
            limits = judge.around(value, negligible)
            if not estimate.strays(limits, _SUSPICIOUS):
                continue
            if look > 1 and estimate.evidence(limits) > _PROOF:
                found = f"{estimate.mean:.6g} ± {estimate.standard_error:.2g}"
                judge.refuse(name, value, f"{len(estimate.low):,} simulated runs give {found}")
            # Weights that are too skewed for even the longest look would only waste its time.
            suspicious |= estimate.evidence(limits, _LOOKS[-1] / look) > _PROOF
        if not suspicious:
            break
    precisions = [
        f"{name} {_precision(estimate, value)}"
        for (name, value), estimate in zip(claimed.items(), estimates, strict=True)
    ]
    total = processes * len(estimates[0].low)
    return f"by {total:,} simulated runs: {', '.join(precisions)}"


def _estimates(
    procedure: Procedure, claim: Claim, runs: dict[Source, Runs], longest: float
) -> list[Estimate]:
    """α, β and the run length."""
    model, region = procedure.hypotheses, Region.of(procedure)
    under_h0, under_h1 = (runs[source] for source in model.sources)
    parts = [(share, runs[source]) for share, source in claim.measure.parts(model)]
    return [
        error_estimate(under_h0, under_h1, region.upper[0], for_h1=True),
        error_estimate(under_h0, under_h1, -region.lower[1], for_h1=False),
        length_estimate(parts, longest, _horizon(procedure)),
    ]


def _precision(estimate: Estimate, value: float) -> str:
    """Where the runs could have missed much of a figure, they still show that it is no larger."""
    if estimate.precision >= _VAGUE * value:
        return "only against understatement"
    return f"to {max(estimate.precision / value, 1e-3):.1%}"


def _horizon(procedure: Procedure) -> float:
    return procedure.horizon or math.inf


def _lengths(procedure: Procedure) -> Pair:
    return float(procedure.looks.n(1)), _horizon(procedure)


def _has_identities(procedure: Procedure) -> bool:
    """Wald's identities need every run to end within one observation of a threshold."""
    return not (procedure.looks.grouped or procedure.open_ended)
