"""What a model answers at chosen observations: enough to tell it from any other."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base.checks import Array
from seqopt.models.hypotheses import Hypotheses, Measure, carrier_of, rehearsal
from seqopt.models.pairs import numbers_of
from seqopt.models.probes import landmark_probes
from seqopt.models.sources import Source

# Machines and library versions differ in the last digits of a density.
_DIGITS = 9


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The log densities of every process, and the next state, at each probe.

    It holds nothing but text and arrays, which no transport spoils. The probes come with it, so
    that checking it depends on no random numbers or numerical quantiles.
    """

    description: str
    probes: list[tuple[Any, Array]]
    answers: Array

    @classmethod
    def of(cls, model: Hypotheses, measure: Measure) -> "Fingerprint":
        sources = _sources(model, measure)
        carrier = carrier_of(sources)
        probes = [rehearsal(source, carrier) for source in sources]
        probes += landmark_probes(sources, carrier)
        return cls(_description(model, measure), probes, _answers(sources, probes))

    def matches(self, model: Hypotheses, measure: Measure) -> bool:
        if _description(model, measure) != self.description:
            return False
        answers, tolerance = _answers(_sources(model, measure), self.probes), 10.0**-_DIGITS
        return answers.shape == self.answers.shape and np.allclose(
            answers, self.answers, rtol=tolerance, atol=tolerance, equal_nan=True
        )

    def digest(self) -> str:
        """A name for the model, by which a later sweep finds its rows."""
        numbers = np.concatenate([self.answers, *(xs.ravel() for _, xs in self.probes)])
        text = " ".join(f"{number:.{_DIGITS}g}" for number in numbers.tolist())
        return hashlib.sha256(f"{self.description} {text}".encode()).hexdigest()


def _sources(model: Hypotheses, measure: Measure) -> list[Source]:
    return [*model.sources, *(source for _, source in measure.others)]


def _description(model: Hypotheses, measure: Measure) -> str:
    starts = [source.start for source in _sources(model, measure)]
    weights = measure.weights + tuple(weight for weight, _ in measure.others if weight < 1)
    return f"{model} under {measure} {weights} from {starts}"


def _answers(sources: list[Source], probes: list[tuple[Any, Array]]) -> Array:
    answers = []
    with np.errstate(all="ignore"):
        for state, xs in probes:
            states = None if state is None else np.full(len(xs), state)
            for source in sources:
                answers.append(source.law(states).logpdf(xs))
                if source.start is not None:
                    answers += numbers_of(source.advance(states, xs))
    return np.concatenate(answers, dtype=float)
