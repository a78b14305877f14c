"""The lattice's points, against a list of all the paths."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.stats import rv_discrete

from seqopt import Hypotheses, MarkovChain
from seqopt.base import tuning
from seqopt.discretization.lattice import Lattice, common_unit, lattice_of
from seqopt.discretization.walk import Walk

LIMITS, DEPTH = (-2.1, 2.3), 7
PAIRS = {
    "ruin": ([[0.7, 0.3]], [[0.3, 0.7]]),
    "coins": ([[0.7, 0.3]], [[0.4, 0.6]]),
    "draws": ([[0.3, 0.5, 0.2]], [[0.1, 0.5, 0.4]]),
    "three steps": ([[0.7, 0.2, 0.1]], [[0.1, 0.3, 0.6]]),
    "chain": ([[0.8, 0.2], [0.6, 0.4]], [[0.3, 0.7], [0.1, 0.9]]),
}


def lattice_for(rows0, rows1, stages):
    model = Hypotheses(
        *(
            MarkovChain(rows) if rows[1:] else rv_discrete(values=(range(len(rows[0])), rows[0]))
            for rows in (rows0, rows1)
        )
    )
    return lattice_of(Walk(model, model.sources[0], LIMITS), LIMITS, (0.0, 0.0), stages)


def reached(rows0, rows1):
    """Columns (llr, state, n, probability under H0) of every path that stays within the limits."""
    found = []
    for n in range(1, DEPTH + 1):
        for path in itertools.product(range(len(rows0[0])), repeat=n):
            states = np.array((0, *path)) * (len(rows0) > 1)
            f0, f1 = (np.array(rows)[states[:-1], path] for rows in (rows0, rows1))
            llrs = np.log(f1 / f0).cumsum()
            if LIMITS[0] < llrs.min() and llrs.max() < LIMITS[1]:
                found.append((llrs[-1], states[-1], n, f0.prod()))
    llr, state, n, mass = np.transpose(found)
    return llr, state.astype(int), n.astype(int), mass


@pytest.mark.parametrize("stages", [0, DEPTH])
@pytest.mark.parametrize("name", PAIRS)
def test_a_complete_lattice_has_each_reachable_point_once(name, stages):
    lattice, (llr, state, n, _) = lattice_for(*PAIRS[name], stages), reached(*PAIRS[name])
    assert lattice.complete
    index = lattice.find(llr, state, 0 * llr, n * (stages > 0))
    assert (index >= 0).all() and lattice.llr[index] == approx(llr, abs=1e-12)
    assert (lattice.state[index] == state).all() and (lattice.n[index] == n * (stages > 0)).all()
    own = lattice.find(lattice.llr, lattice.state, lattice.clock, lattice.n)
    assert (own == np.arange(len(lattice))).all()
    assert LIMITS[0] < lattice.llr.min() and lattice.llr.max() < LIMITS[1]


def test_a_partial_lattice_follows_the_heaviest_path_to_the_end(monkeypatch):
    monkeypatch.setitem(tuning.MAX_SEARCHED, False, (10, 1000))
    monkeypatch.setattr(tuning, "MAX_PARTIAL", (40, 1000))
    rows = [[0.9, 0.06, 0.04]], [[0.8, 0.09, 0.11]]
    lattice, n = lattice_for(*rows, DEPTH), np.arange(1, DEPTH + 1)
    assert not lattice.complete and len(lattice) <= 40
    assert (lattice.find(n * np.log(0.8 / 0.9), 0 * n, 0.0 * n, n) >= 0).all()


def test_find_tells_positions_apart_by_every_coordinate():
    llr, state, clock, n = np.array([0.5]), np.array([1]), np.array([0.25]), np.array([3])
    lattice = Lattice(llr, state, clock, n)
    assert lattice.find(llr + 1e-12, state, clock, n) == 0
    for change in *np.diag([1e-8, 1, 1e-8, 1]), [1000, 0, 0, -1], [0, 3, 0, -1]:
        moved = llr + change[0], state + int(change[1]), clock + change[2], n + int(change[3])
        assert lattice.find(*moved) == -1


@pytest.mark.parametrize(
    ("values", "unit"), [([-0.3, 0.1, 0.7], 0.2), ([1.0, 2.5], 1.5), ([0, 1, 2**0.5], None)]
)
def test_common_unit(values, unit):
    assert common_unit(np.array(values)) == approx(unit)
