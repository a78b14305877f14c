"""Saved tests that take observations literally, and so must go on doing it.

A file that says nothing on the matter was designed with 0.6 and 0.6000000000000001 as two values,
with an angle outside a bounded support as impossible, and with a Laplace density that underflows
as 0. Its thresholds hold for that reading.
"""

import numpy as np

from seqopt.base.errors import InputError
from seqopt.models.continuous import Laplace
from seqopt.models.laws import Law, Switching
from seqopt.models.scipy_law import SciPyLaw
from seqopt.models.sources import Source


def is_literal(source: Source) -> bool:
    return any(isinstance(law, SciPyLaw) and not law.lenient for law in _parts(source))


def reads_differently(h0: Source, h1: Source) -> bool:
    """Whether some observation that is possible when taken literally has another LLR when not."""
    return any(map(_differ, _parts(h0), _parts(h1)))


def _parts(source: Source) -> list[Law]:
    law = source.law(source.start)
    return law.emissions if isinstance(law, Switching) else [law]


def _differ(first: Law, second: Law) -> bool:
    if first.vector:  # no file that takes observations literally has such a law
        return False
    if not (first.discrete and second.discrete):
        underflows = isinstance(first, Laplace) or isinstance(second, Laplace)
        return underflows or (first.period is None) != (second.period is None)
    laws = first.literal(), second.literal()
    try:
        values = np.union1d(laws[0].landmarks(), laws[1].landmarks())
    except InputError:  # too many values to list, which only laws on the integers have
        return False
    return any((np.diff(law.point(values)) == 0).any() for law in (first, second))
