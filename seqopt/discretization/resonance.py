"""What a grid misses of a walk whose steps all but share a unit u.

Such a walk stays near the multiples of u for as long as the test lasts, so its errors jump by a
share of u each time that a threshold passes one. A grid blurs that, and all coarse grids blur it
alike, so refining them does not show it. The steps' characteristic function φ does: the jumps'
wave of frequency ω = 2π/u has a height of π/ω, of which the mean of φ(ω)^N survives a run.
"""

import math
from dataclasses import dataclass

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.step import Step
from seqopt.discretization.walk import Walk


@dataclass(frozen=True, eq=False)
class Resonance:
    """The `frequencies` whose waves matter, for runs of about `length` steps of `atoms`."""

    atoms: Step
    length: float
    frequencies: Array

    @classmethod
    def of(cls, walk: Walk, width: float) -> "Resonance":
        """For thresholds that lie about `width` apart."""
        atoms = _thinned(walk.atoms)
        length = width * min(width, tuning.DRIFTING_WIDTH) / walk.spread**2 / tuning.RESONANT_STEPS
        count = math.ceil(math.sqrt(math.pi / tuning.DISCRETE_FLOOR / tuning.FREQUENCY_STEP))
        fine = tuning.FREQUENCY_STEP * np.arange(count)
        coarse = tuning.LEAST_FREQUENCY / walk.spread + count * fine
        # φ at every sum of a coarse and a fine frequency is one product of two small matrices.
        phi = (_waves(coarse, atoms.llr) * atoms.mass) @ _waves(fine, atoms.llr).T
        near = np.abs(1 - phi) * length < tuning.FADED_WAVE
        frequencies = (coarse[:, None] + fine)[near]
        heights = np.abs(_surviving(phi[near], length)) * math.pi / frequencies
        highest = np.argsort(-heights)[: tuning.MAX_WAVES]
        return cls(atoms, length, frequencies[highest[heights[highest] > tuning.DISCRETE_FLOOR]])

    def missed(self, spacing: float) -> float:
        """The relative error of a grid on which two nodes share each step."""
        mass, llr, frequencies = self.atoms.mass, self.atoms.llr, self.frequencies
        cells, above = np.divmod(llr / spacing, 1)
        below = _waves(frequencies, cells * spacing)
        turn = np.exp(1j * frequencies * spacing)
        shared = below @ (mass * (1 - above)) + turn * (below @ (mass * above))
        true, blurred = _surviving(np.array([_waves(frequencies, llr) @ mass, shared]), self.length)
        blurred *= frequencies * spacing < math.pi  # a shorter wave is lost altogether
        return float((np.abs(true - blurred) * math.pi / frequencies).max(initial=0))


def _waves(frequencies: Array, llr: Array) -> Array:
    return np.exp(1j * np.outer(frequencies, llr))


def _surviving(phi: Array, length: float) -> Array:
    """The mean of φ^N, if N is the time in which a Brownian motion leaves an interval."""
    decay = np.exp(-np.sqrt(2 * length * (1 - phi)))
    return 2 * decay / (1 + decay**2)


def _thinned(atoms: Step) -> Step:
    """The law given that the step is an atom. Its quantiles stand for it if there are many."""
    mass = atoms.mass / atoms.mass.sum()
    if len(atoms) <= tuning.RESONANT_ATOMS:
        return Step.atoms(mass, atoms.llr)
    shares = (np.arange(tuning.RESONANT_ATOMS) + 0.5) / tuning.RESONANT_ATOMS
    chosen = atoms.llr[np.searchsorted(mass.cumsum(), shares)]
    return Step.atoms(np.full(len(chosen), 1 / len(chosen)), chosen)
