"""A time limit ends whichever phase it runs out in. The clock here moves only when told to."""

import itertools
import math
import time
import tracemalloc
from types import SimpleNamespace

import pytest
from support import FIVE, shift

import seqopt
from seqopt import SolverError
from seqopt.base.budget import budget

LIMIT = 3600
BUILT = [("Reading the model", "highs"), ("Solving with highs", "highs")]
BUILT += [("Improving the policy", "policy")]
DESIGNED = [("Discretising", "policy"), ("Building", "highs"), *BUILT]
DESIGNED += [("Calibrating", "policy"), ("Verifying", "policy")]


@pytest.fixture
def run_out(monkeypatch):
    """Runs `work(progress)`, and moves the clock past the limit as `phase` begins."""

    def run(phase, work):
        tasks = []
        clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + LIMIT * (phase in tasks))
        monkeypatch.setattr("seqopt.solvers.backend.time", clock)
        with pytest.raises(SolverError) as caught:
            work(lambda task, *_: tasks.append(task))
        assert caught.value.status == "time_limit" and tasks[-1] == phase

    return run


@pytest.mark.parametrize(("phase", "solver"), BUILT)
def test_in_a_solve(phase, solver, run_out):
    lp = seqopt.build(shift(1), **FIVE, grid=41)
    run_out(phase, lambda tell: seqopt.solve(lp, solver, time_limit=LIMIT, progress=tell))


@pytest.mark.parametrize(("phase", "solver"), DESIGNED)
def test_in_a_design(phase, solver, run_out):
    settings = {"solver": solver, "time_limit": LIMIT}
    run_out(phase, lambda tell: seqopt.design(shift(1), **FIVE, **settings, progress=tell))


def test_a_large_grid_consults_the_clock_between_its_rows():
    calls = itertools.count()

    def check_clock():
        if next(calls) > 30:
            raise TimeoutError

    tracemalloc.start()
    try:
        with pytest.raises(TimeoutError), budget(math.inf, check_clock):
            seqopt.discretize(shift(1), grid=5000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6  # all its rows would take twice that
