"""Faults to put into the kernel, each a function of pytest's monkeypatch.

These are the only lines of the verification tests that know how the kernel is made.
"""

from dataclasses import replace

import numpy as np

from seqopt.kernel import discretize
from seqopt.kernel.particles import Particles
from seqopt.kernel.walk import Walk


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
    find = discretize.find_particles

    def cut(walk, *arguments):
        found = find(walk, *arguments)
        near = np.abs(found.llr) < 64.5 * walk.main_atom
        columns = (column[near] for column in (found.llr, found.state, found.clock, found.n))
        return Particles(*columns, complete=True, closed=True)

    monkeypatch.setattr(discretize, "find_particles", cut)
