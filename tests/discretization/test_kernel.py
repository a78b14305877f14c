import numpy as np
import pytest
from pytest import approx
from support import FIVE, shift

import seqopt
from seqopt import Grid, Warp, examples


@pytest.mark.parametrize("grid", [None, 150, Warp(), Grid(np.sinh(np.linspace(-3, 3, 90)))])
@pytest.mark.parametrize("under", ["h0", "h1", (1, 1)])
def test_splitting_keeps_both_hypotheses_mass(grid, under):
    kernel = seqopt.discretize(shift(0.5), under=under, grid=grid)
    inner = np.abs(kernel.llr) < 1.5
    for z in kernel.z0, kernel.z1, np.ones(len(kernel)):
        assert (kernel.H @ z)[inner] == approx(z[inner], rel=1e-6)
        assert (kernel.H @ z <= z * (1 + 1e-8)).all()
        assert kernel.start @ z == approx(1, rel=1e-6)


def test_the_lp_rises_to_the_optimum_as_h_squared():
    values = [seqopt.solve(seqopt.build(shift(1), **FIVE, grid=n)).objective for n in (41, 161)]
    assert 10 < (5.574952 - values[0]) / (5.574952 - values[1]) < 26


def test_the_papers_warp():
    t = 1 / (1 + np.exp(-0.5 * seqopt.discretize(shift(1), grid=Warp(200, 0.5)).llr))
    assert t == approx(np.arange(1, 201) / 201)


def test_uneven_points_give_what_even_ones_do():
    points, states = np.linspace(-6, 6, 41), np.linspace(-4, 4, 11)
    nudged = points + 1e-6 * np.arange(41) % 2e-6
    even, uneven = (
        seqopt.discretize(examples.ar1(), grid=Grid(p, states)) for p in (points, nudged)
    )
    assert abs(even.H - uneven.H).max() < 1e-4
    assert np.unique(even.state) == approx(states)


def test_a_grid_that_is_too_narrow_is_reported():
    solution = seqopt.solve(seqopt.build(shift(1), alpha=1e-6, beta=1e-6, grid=Warp()))
    assert solution.objective < 27 and solution.diagnostics.edge_mass > 1
    assert "Widen the grid" in solution.diagnostics.report()
    with pytest.warns(seqopt.SeqoptWarning, match="edge"):
        seqopt.design(shift(1), alpha=1e-6, beta=1e-6, grid=Warp(), calibrate=False)


def test_a_grid_that_is_too_coarse_is_reported():
    assert "coarse" in seqopt.solve(seqopt.build(shift(0.1), **FIVE, grid=60)).diagnostics.report()


def test_design_widens_its_own_grid():
    # With no observation to spare, the test stops early only far past Wald's thresholds.
    wanted = {"alpha": 0.049, "beta": 0.049, "horizon": 11}
    first = seqopt.solve(seqopt.build(shift(1), **wanted), "policy")
    best = seqopt.design(shift(1), **wanted)
    assert first.diagnostics.edge_mass > 1e-3 and best.solution.diagnostics.edge_mass < 1e-6
    assert best.solution.kernel.llr.max() > first.kernel.llr.max() + 2


def test_a_horizon_repeats_the_grid():
    kernel = seqopt.discretize(shift(1), horizon=4, grid=10)
    assert kernel.H.shape == (40, 40) and kernel.points()[39]["n"] == 4
    assert (kernel.H.diagonal() == (kernel.n == 4)).all()
