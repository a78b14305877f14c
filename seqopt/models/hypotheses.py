"""Two processes to tell apart, and the measure under which observations are counted."""

import copy
import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.copying import keep_intact
from seqopt.models.custom import as_source
from seqopt.models.laws import Columns
from seqopt.models.likelihoods import Line, line_of
from seqopt.models.observations import Observations
from seqopt.models.pairs import is_pair
from seqopt.models.probes import landmark_probes
from seqopt.models.records import describe
from seqopt.models.sharing import alone, on_one_state
from seqopt.models.sources import Source

# Log densities that differ by less are the same. Far tails, where landmarks lie, round worse.
_SAME_AT_DRAWS, _SAME_AT_LANDMARKS = 1e-13, 1e-9
MAX_HYPOTHESES = 8
_SUPPORTED = (
    "seqopt takes any two processes, any three i.i.d. laws, or up to eight from a one-parameter "
    "exponential family, such as normal means or Poisson rates."
)


class Hypotheses:
    """The rival descriptions of the data, among which a test decides. Also called the model.

    A test of two hypotheses follows the log-likelihood ratio (LLR), log f1/f0, where f0 and f1 are
    the densities of the data so far under each. A large LLR speaks for H1.

    Parameters
    ----------
    h0, h1 : SciPy distribution or process
        What the data follow under H0 and under H1. A distribution, such as `norm(0, 1)`, means
        independent observations. A process, such as `AR1(0.5)`, may depend on the past.
    *others : SciPy distributions
        H2, H3 and so on. There may be three hypotheses of any kind, or up to eight from a
        one-parameter exponential family, such as normal means. None of them may depend on the past.

    Examples
    --------
    >>> import seqopt
    >>> from scipy.stats import bernoulli
    >>> seqopt.Hypotheses(bernoulli(0.1), bernoulli(0.3))
    Hypotheses(bernoulli(p=0.1), bernoulli(p=0.3))
    """

    def __init__(self, h0: Any, h1: Any, *others: Any) -> None:
        given = h0, h1, *others
        if len(given) > MAX_HYPOTHESES:
            raise InputError(f"There are {len(given)} hypotheses. {_SUPPORTED}")
        self.names = tuple(f"h{i}" for i in range(len(given)))
        sources = tuple(map(as_source, self.names, given))
        same_observations(sources)
        self.sources = on_one_state(sources)
        self.carrier = carrier_of(self.sources)
        for (name, first), (other, second) in combinations(
            zip(self.names, self.sources, strict=True), 2
        ):
            if agree(first, second):
                which = f"{name} and {other}" if others else "The hypotheses"
                raise InputError(
                    f"{which} are identical ({describe(first)}), so no data can "
                    f"tell them apart. Make {other} differ from {name}."
                )
        if others and self.carrier is not None:
            raise InputError(f"{describe(self.carrier)} has a state. {_SUPPORTED}")
        if len(given) > 3 and self.line is None:
            raise InputError(
                f"These {len(given)} hypotheses are not of one such family. {_SUPPORTED}"
            )

    @property
    def h0(self) -> Any:
        """The distribution or process that was given for H0."""
        return self.sources[0].given_as()

    @property
    def h1(self) -> Any:
        """The distribution or process that was given for H1."""
        return self.sources[1].given_as()

    def __getattr__(self, name: str) -> Any:
        """`h2`, `h3`, …"""
        if name not in vars(self).get("names", ()):
            raise AttributeError(f"'Hypotheses' object has no attribute {name!r}")
        return self.sources[self.names.index(name)].given_as()

    def __repr__(self) -> str:
        return f"Hypotheses({', '.join(self.described)})"

    # The members below are internal.

    @property
    def described(self) -> list[str]:
        return list(map(describe, self.sources))

    @property
    def columns(self) -> Columns:
        """For each value in one observation, the labels that it takes, or None for a number."""
        return self.observations.columns

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.sources)

    @cached_property
    def line(self) -> Line | None:
        """The one LLR that gives all likelihoods of i.i.d. hypotheses, if there is one."""
        return line_of([source.law(None) for source in self.sources])

    def pair(self, first: int, second: int) -> "Hypotheses":
        """Two of the hypotheses, as H0 and H1."""
        pair = copy.copy(self)
        pair.names, pair.sources = self.names[:2], (self.sources[first], self.sources[second])
        vars(pair).pop("line", None)
        return pair

    def beside(self, other: Source) -> tuple["Hypotheses", Source]:
        """The hypotheses and another process, on one state that begins with the hypotheses'."""
        if other in self.sources or self.carrier is None or other.start is None:
            return self, other
        model, (*sources, other) = copy.copy(self), on_one_state([*self.sources, other])
        model.sources, model.carrier = tuple(sources), carrier_of(sources)
        return model, other

    def needs_two(self, what: str, remedy: str) -> InputError:
        return InputError(
            f"{what} is for two hypotheses, and here are {len(self.sources)}. {remedy}"
        )


@dataclass(frozen=True)
class Measure:
    """The paper's P: a mixture of the hypotheses, by `weights`, and of weighted `others`.

    One of its processes holds throughout a run.
    """

    weights: tuple[float, ...] = (0.0, 0.0)
    others: tuple[tuple[float, Source], ...] = ()

    @classmethod
    def of(cls, third: Source) -> "Measure":
        return cls(others=((1.0, third),))

    @property
    def third(self) -> Source | None:
        """The likeliest process that is neither hypothesis, if there is one."""
        return max(self.others, key=lambda part: part[0], default=(0, None))[1]

    def parts(self, model: Hypotheses) -> list[tuple[float, Source]]:
        own = [pair for pair in zip(self.weights, model.sources, strict=False) if pair[0] > 0]
        return [*own, *self.others]

    def __str__(self) -> str:
        named = [(weight, f"H{i}") for i, weight in enumerate(self.weights)]
        named += [(weight, describe(source)) for weight, source in self.others]
        named = [(weight, name) for weight, name in named if weight]
        return named[0][1] if len(named) == 1 else " + ".join("{:g}·{}".format(*p) for p in named)


def as_model(model: Any) -> Hypotheses:
    if not isinstance(model, Hypotheses):
        raise InputError(f"Expected a model made by seqopt.Hypotheses(h0, h1), not {shown(model)}.")
    return model


def as_pair(model: Any, what: str) -> Hypotheses:
    """A model of two hypotheses, as `what` needs."""
    if len(as_model(model).sources) > 2:
        raise model.needs_two(what, "Use design or build, with errors=….")
    return model


def targets_of(model: Any, alpha: Any, beta: Any, errors: Any) -> tuple[float, ...]:
    """One target for each hypothesis. For two, `alpha` and `beta` can stand for `errors`."""
    count = len(model.sources) if isinstance(model, Hypotheses) else 2
    if (given := alpha is not None or beta is not None) and count > 2:
        raise model.needs_two("alpha or beta", "Give errors: one target for all, or one for each.")
    if given and errors is not None:
        raise InputError("errors is another way to give alpha and beta. Give one or the other.")
    if given:
        return checks.targets(alpha, beta)
    if errors is None:
        raise InputError("Give the targets: " + "alpha and beta, or " * (count == 2) + "errors.")
    values = (
        list(errors) if np.iterable(errors) and not isinstance(errors, str) else [errors] * count
    )
    if len(values) != count or isinstance(errors, Mapping | Set):
        raise InputError(
            f"errors must be one number, or a list of {count} with one for each hypothesis; "
            f"got {shown(errors)}."
        )
    return tuple(checks.target(f"errors[{i}]", value) for i, value in enumerate(values))


def as_measure(under: Any, model: Hypotheses) -> Measure:
    if isinstance(under, Measure):
        return under
    choices = 'under must be "h0", "h1", weights (w0, w1), a process or a list of (weight, process)'
    if (count := len(model.sources)) > 2:
        choices = f'under must be one of "h0" to "h{count - 1}", {count} weights, or a process'
    pure = {
        name: Measure(tuple(row))
        for name, row in zip(model.names, np.eye(count).tolist(), strict=True)
    }
    if isinstance(under, str) and under.lower() in pure:
        return pure[under.lower()]
    if isinstance(under, str) and under.lower() == "worst":
        raise InputError(
            'Only a design can be for under="worst". Give a process, such as the one at the '
            "design's least_favourable; operating_characteristic covers a whole family."
        )
    if under is None or isinstance(under, str | int | float):
        raise InputError(f"{choices}, not {shown(under)}.")
    if isinstance(under, Sequence) and not all(isinstance(item, Real) for item in under):
        return _mixture(under, model, choices)
    if isinstance(under, Sequence | np.ndarray):
        weights = checks.floats("under", under)
        if weights.shape != (count,) or (weights < 0).any() or not weights.any():
            raise InputError(
                f"{choices}. Weights are {'two' if count == 2 else count} numbers ≥ 0, one for "
                f"each hypothesis, and not all 0: {shown(under)}."
            )
        return Measure(tuple((weights / weights.sum()).tolist()))
    third = as_source("under", under)
    same_observations([*model.sources, third])
    for measure, source in zip(pure.values(), map(alone, model.sources), strict=True):
        alike = source.start == third.start and describe(source) == describe(third)
        if alike and _share_a_state(source, third) and agree(source, third):
            return measure
    keep_intact(third)
    return Measure.of(third)


def _mixture(parts: Sequence[Any], model: Hypotheses, choices: str) -> Measure:
    """Weights need not sum to 1. A process may be "h0" or "h1"."""
    weights, others = np.zeros(len(model.sources)), []
    for part in parts:
        if isinstance(part, str) or not isinstance(part, Sequence) or len(part) != 2:
            raise InputError(f"{choices}; {shown(part)} is no such pair.")
        if not isinstance(part[0], Real) or checks.real("A weight", part[0]) < 0:
            raise InputError(f"{choices}. A weight comes first, and is ≥ 0: not {shown(part[0])}.")
        if isinstance(part[1], Sequence) and not isinstance(part[1], str):
            raise InputError(f"{choices}; {shown(part[1])} is no process.")
        own, weight = as_measure(part[1], model), float(part[0])
        weights += 0 if own.others else weight * np.array(own.weights)
        others += [(weight, source) for _, source in own.others if weight]
    if not 0 < (total := float(weights.sum()) + sum(weight for weight, _ in others)) < math.inf:
        raise InputError(f"{choices}. The weights must not all be 0.")
    scaled = tuple((weight / total, source) for weight, source in others)
    return Measure(tuple((weights / total).tolist()), scaled)


def same_observations(sources: Sequence[Source]) -> None:
    """Refuse processes whose densities cannot be compared."""
    laws = [source.law(source.start) for source in sources]
    kinds, widths = {(law.vector, law.kinds) for law in laws}, [len(law.columns) for law in laws]
    if len(set(widths)) > 1 and not any(source.paired for source in sources):
        raise InputError(
            f"{' and '.join(map(describe, sources))} differ in dimension: their observations have "
            f"{' and '.join(map(str, widths))} values. All must describe the same values."
        )
    counts = {source.state_count for source in sources} - {None}
    if len(kinds) > 1 or len(counts) > 1:
        raise InputError(
            f"{' and '.join(map(describe, sources))} describe different kinds of observation, so "
            "none dominates another. All must be discrete or all continuous or all labels, value "
            "by value; all or none must be vectors; and chains must have the same number of states."
        )


def carrier_of(sources: Sequence[Source]) -> Source | None:
    """The process whose state serves for all, or None if none has a state."""
    same_observations(sources)
    for source in sources:  # all that a model or a test holds pass through here
        keep_intact(source)
    stateful = [source for source in sources if source.start is not None]
    for other in stateful[1:]:
        if not _share_a_state(stateful[0], other):
            raise InputError(
                f"{describe(stateful[0])} and {describe(other)} differ in their start state or in "
                "how it advances, but a test can be designed only under a process that shares its "
                'state. Use under="h0", "h1" or weights; simulate takes any process.'
            )
    return stateful[0] if stateful else None


def _share_a_state(first: Source, second: Source) -> bool:
    if first.start != second.start or is_pair(first.start) != is_pair(second.start):
        return False
    if first.start is None:
        return True
    states, xs = rehearsal(first, first)
    return np.allclose(second.advance(states, xs), first.advance(states, xs), rtol=1e-12, atol=0)


def rehearsal(source: Source, carrier: Source | None) -> tuple[Any, Array]:
    """Typical states, each with an observation that `source` draws there."""
    rng, width = np.random.default_rng(0), 256
    if carrier is None:
        return None, source.law(None).sample(width, rng)
    state, states, xs = carrier.starts(width), [], []
    for _ in range(4):
        states.append(state)
        xs.append(source.law(state).sample(width, rng))
        state = carrier.advance(state, xs[-1])
    return np.concatenate(states), np.concatenate(xs)


def agree(first: Source, second: Source) -> bool:
    """Whether two processes have the same densities, at typical draws and all over their laws."""
    carrier = first if first.start is not None else second if second.start is not None else None

    def distance(state: Any, xs: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.abs(first.law(state).log_ratio(second.law(state), xs))

    for source in first, second:
        if not (distance(*rehearsal(source, carrier)) < _SAME_AT_DRAWS).all():
            return False
    # NaN, where both densities vanish, is no difference.
    return not any(
        (distance(state, xs) > _SAME_AT_LANDMARKS).any()
        for state, xs in landmark_probes((first, second), carrier)
    )
