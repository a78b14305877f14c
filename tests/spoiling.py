"""Faults to put into the kernel, each a function of pytest's monkeypatch.

These are the only lines of the verification tests that know how the kernel is made.
"""

from dataclasses import replace

import numpy as np

from seqopt.analysis.fredholm import RuleValue
from seqopt.discretization import span
from seqopt.discretization.lattice import Lattice
from seqopt.discretization.walk import Walk


def _spoil_steps(monkeypatch, change):
    derive = Walk._derive
    monkeypatch.setattr(Walk, "_derive", lambda *arguments: change(derive(*arguments)))


def lose_mass(monkeypatch):
    _spoil_steps(monkeypatch, lambda step: replace(step, mass=0.99 * step.mass))


def scale_steps(monkeypatch):
    _spoil_steps(monkeypatch, lambda step: replace(step, llr=1.2 * step.llr))


def swap_states(monkeypatch):
    """For chains of two states."""
    _spoil_steps(monkeypatch, lambda step: replace(step, state=1 - step.state))


def cut_lattice_short(monkeypatch):
    """Keep the points within 64 steps of the start, and still call them complete."""
    lay_out = span.lattice_of

    def cut(walk, *arguments):
        found = lay_out(walk, *arguments)
        near = np.abs(found.llr) < 64.5 * np.abs(walk.atoms.llr).max()
        columns = (column[near] for column in (found.llr, found.state, found.clock, found.n))
        return Lattice(*columns, complete=True)

    monkeypatch.setattr(span, "lattice_of", cut)
    monkeypatch.setattr(RuleValue, "leak", lambda value: np.zeros(3))  # and lose the cut-off mass
