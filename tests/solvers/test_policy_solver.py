"""`solver="policy"` on hard kernels, judged by HiGHS or by solving with the explicit H."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import laplace, norm
from support import shift

import seqopt
from seqopt import AR1, Hypotheses, Warp, examples
from seqopt.solvers.backend import Request
from seqopt.solvers.runner import solve_kernel
from seqopt.stopping import Convolution


@pytest.mark.parametrize(
    ("model", "target", "settings"),
    [
        (shift(1), 1e-6, {"under": (1, 1)}),
        (shift(1), 1e-9, {"under": "h1"}),
        (shift(1), 1e-12, {}),
        (shift(1), 1e-9, {"under": "h1", "grid": Warp(150, 0.2)}),
        (shift(1), 0.05, {"under": laplace(0.5), "grid": 25}),
        (shift(1), 0.05, {"under": norm(0.5), "horizon": 15, "grid": 31}),
        (examples.markov(), 0.05, {"under": (0.3, 0.7), "grid": Warp(80)}),
    ],
)
def test_it_agrees_with_highs(model, target, settings):
    targets = {"alpha": target, "beta": target}
    kernel = seqopt.discretize(model, **targets, **settings)
    ours, theirs = seqopt.compare(kernel, **targets, solvers=["policy", "highs"])["objective"]
    assert ours == approx(theirs + 0, rel=1e-8)


@pytest.mark.parametrize(
    ("coefficients", "targets", "under"),
    [
        ((0, 0.5), (1e-6, 1e-6), "h0"),
        ((0, 0.5), (1e-9, 1e-9), "h1"),
        ((0, 0.5), (1e-12, 1e-12), (1, 1)),
        ((0, 0.5), (1e-12, 1e-12), "h0"),
        ((0, 0.5), (0.1, 1e-10), "h1"),
        ((0.5, 0.6), (0.05, 0.05), "h0"),
    ],
)
def test_the_transform_keeps_tiny_errors_and_long_tests_accurate(coefficients, targets, under):
    model, (alpha, beta) = Hypotheses(*map(AR1, coefficients)), targets
    kernel = seqopt.discretize(model, alpha=alpha, beta=beta, under=under, grid=(150, 21))
    assert isinstance(kernel.moves, Convolution)
    solution = solve_kernel(kernel, targets, "policy", Request())
    # Its policy, evaluated by elimination: it meets the targets, at the cost of the objective.
    found = solution.diagnostics
    visits = np.array([found.proceed, found.accept_h1, found.accept_h0])
    policy = visits / visits.sum(axis=0).clip(1e-300)
    system = sparse.eye_array(len(kernel)) - sparse.diags_array(policy[0]) @ kernel.H
    exact = policy * spsolve(system.T.tocsc(), kernel.start)
    assert [exact[1] @ kernel.z0, exact[2] @ kernel.z1] == approx(targets, rel=1e-5, abs=0)
    assert 1 + exact[0].sum() == approx(solution.objective, rel=1e-7)
    # Its ρ and λ are feasible, so no policy costs less.
    rho, (lam0, lam1) = solution.rho, solution.multipliers
    bound = np.min([1 + kernel.H @ rho, lam0 * kernel.z0, lam1 * kernel.z1], axis=0)
    assert exact.sum(axis=0) @ (rho - bound).clip(0) < 1e-7 * solution.objective
