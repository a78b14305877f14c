"""Each operator, and each way to solve its equations, against dense NumPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from seqopt.base import tuning
from seqopt.stopping import Convolution, EndlessError, Matrix, Prefixed, Stages, linear


def leaky(rng, pattern):
    """Random rows with the nonzeros of `pattern`, which each lose up to a tenth."""
    H = rng.random(pattern.shape) * pattern
    return H * rng.uniform(0.9, 1, (len(H), 1)) / H.sum(axis=1, keepdims=True).clip(1e-9)


def explicit(H, **hints):
    return Matrix(sparse.csr_array(H), **hints), H


def offsets(size):
    return np.arange(size) - np.arange(size)[:, None]


def dense(rng, size=30):
    return explicit(leaky(rng, np.ones((size, size))))


def banded(rng):
    order = rng.permutation(600)
    return explicit(leaky(rng, np.abs(offsets(600)) <= 6)[np.ix_(order, order)], position=order)


def thin(rng):
    return explicit(leaky(rng, rng.random((1200, 1200)) < 0.002))


def scattered(rng):
    return explicit(leaky(rng, rng.random((1200, 1200)) < 0.02), balance=rng.uniform(1, 9, 1200))


def triangular(rng):
    return explicit(leaky(rng, (offsets(400) >= 0) & (offsets(400) < 5)))


def layered(rng):
    stage = np.arange(60) // 12
    return explicit(leaky(rng, stage - stage[:, None] == 1), stages=np.arange(0, 61, 12))


def convolved(rng, layers=3, count=20, reach=4, decay=0.3, growth=0.15):
    """The matrix follows the definition, one move at a time."""
    stencil = leaky(rng, rng.random((layers, layers * (2 * reach + 1))) < 0.6)
    H, nodes = np.zeros((layers, count, layers, count)), np.arange(count)
    for source, column in np.argwhere(stencil):
        target, shift = divmod(column, 2 * reach + 1)
        landing = nodes + shift - reach
        mass = stencil[source, column] * np.exp(decay * landing.clip(max=0))
        H[source, nodes, target, landing.clip(0, count - 1)] += mass
    operator = Convolution(sparse.csr_array(stencil), count, decay, growth)
    return operator, H.reshape(operator.size, -1)


def far_reaching(rng):
    return convolved(rng, count=6, reach=9, decay=0.0, growth=-0.1)


def large_convolved(rng):
    return convolved(rng, layers=12, count=110, reach=50, decay=0.04, growth=0.02)


def staged(rng, body=dense):
    operator, H = body(rng)
    return Stages([operator] * 4), np.kron(np.eye(4, k=1), H)


def staged_convolved(rng):
    return staged(rng, convolved)


def prefixed(rng, head=dense, tail=scattered):
    (first, A), (second, B) = head(rng), tail(rng)
    link = leaky(rng, np.ones((len(A), len(B)))) * (1 - A.sum(axis=1, keepdims=True))
    H = np.block([[A, link], [np.zeros(link.T.shape), B]])
    return Prefixed(first, sparse.csr_array(link), second), H


def prefixed_stages(rng):
    return prefixed(rng, layered, staged)


STAGED = [layered, staged, staged_convolved, prefixed_stages]
ALL = [dense, banded, thin, scattered, triangular, convolved, far_reaching, large_convolved]
ALL += [prefixed, *STAGED]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_go(rng, size):
    return rng.choice([0, 0.5, 1], size, p=[0.1, 0.1, 0.8])


def close(found, expected, tolerance=1e-9):
    """Each column is compared on its own scale."""
    return (np.abs(found - expected) <= tolerance * np.abs(expected).max(axis=0)).all()


def check_equations(resolvent, H, go, rng, sizes=(1, 1e-12, 0)):
    now, leaving = rng.random((len(H), 3)) * sizes, rng.random(len(H))
    system = np.eye(len(H)) - go[:, None] * H
    values, onward = resolvent.backward(now, 1e-11)
    expected = np.linalg.solve(system, now)
    assert close(values, expected) and close(onward, H @ expected)
    assert close(resolvent.forward(leaving, 1e-11), np.linalg.solve(system.T, leaving @ H))


@pytest.mark.parametrize("make", ALL)
def test_products(make, rng):
    operator, H = make(rng)
    values = rng.random((len(H), 3))
    assert close(operator.to_sparse().toarray(), H, 1e-14)
    assert close(operator.apply(values), H @ values, 1e-12)
    assert close(operator.apply(values[:, 0]), H @ values[:, 0], 1e-12)
    assert close(operator.adjoint(values[:, 0]), values[:, 0] @ H, 1e-12)


@pytest.mark.parametrize("make", STAGED)
def test_induction_finds_the_fixed_point(make, rng):
    operator, H = make(rng)
    stop, cost = 9 * rng.random(len(H)), rng.choice([0.5, 1, np.inf], len(H))
    rho = stop
    for _ in range(12):
        rho = np.minimum(stop, cost + H @ rho)
    assert operator.induct(stop, cost) == approx(rho, rel=1e-12)


@pytest.mark.parametrize("make", ALL)
def test_equations(make, rng):
    operator, H = make(rng)
    for go in random_go(rng, len(H)), np.zeros(len(H)):
        check_equations(operator.resolvent(go), H, go, rng)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (dense, "_dense_lu"),
        (banded, "_banded_lu"),
        (thin, "_sparse_lu"),
        (scattered, "Krylov"),
        (large_convolved, "Krylov"),
        (triangular, None),
    ],
)
def test_the_cases_reach_every_method(make, method, rng, monkeypatch):
    used = []
    for name in "_dense_lu", "_banded_lu", "_sparse_lu", "Krylov":
        monkeypatch.setattr(linear, name, lambda *_, name=name: used.append(name))
    operator, H = make(rng)
    operator.resolvent(random_go(rng, len(H)))
    assert used == ([method] if method else [])


@pytest.mark.parametrize("single", [False, True])
def test_a_warm_start_leaves_no_trace(single, rng, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_TRANSFORM", 0 if single else np.inf)
    operator, H = large_convolved(rng)
    go, resolvent = random_go(rng, len(H)), None
    for changed, sizes in (0, (1e9, 1, 1)), (20, (1, 0, 1e-9)), (900, (1, 1, 1)):
        go = np.append(random_go(rng, changed), go[changed:])
        resolvent = operator.resolvent(go, resolvent)
        check_equations(resolvent, H, go, rng, sizes)
        assert resolvent.krylov is not None


def test_a_warm_start_from_another_operator_is_ignored(rng):
    (first, A), (second, B) = scattered(rng), scattered(rng)
    go = random_go(rng, len(A))
    check_equations(warm := first.resolvent(go), A, go, rng)
    check_equations(second.resolvent(go, warm), B, go, rng)


def test_lu_takes_over_from_a_slow_iteration(rng, monkeypatch):
    monkeypatch.setattr("seqopt.base.tuning.GMRES_BASIS", 1)
    operator, H = scattered(rng)
    go = random_go(rng, len(H))
    resolvent = operator.resolvent(go)
    assert resolvent.krylov is not None
    check_equations(resolvent, H, go, rng)
    assert resolvent.krylov is None


@pytest.mark.parametrize(("size", "shift"), [(4, 1), (600, 1), (600, 0)])
def test_a_closed_loop_is_endless(size, shift):
    operator, _ = explicit(np.roll(np.eye(size), shift, axis=1))
    with pytest.raises(EndlessError):
        operator.resolvent(np.ones(size)).backward(np.ones((size, 1)), 1e-11)
