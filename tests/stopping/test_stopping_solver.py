"""The stopping problem's solver against the same LP, written out for `linprog`."""

import numpy as np
import pytest
from oracles import ruin
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

from seqopt import stopping
from seqopt.stopping import Matrix, PolicyValue, Stages, StoppingProblem

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Case:
    """A seeded problem as plain arrays, with targets that a random policy meets."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        ways, decisions, constraints = 1 + seed % 3, 2 + seed // 3 % 3, 1 + seed % 4
        staged = ways == 1 and rng.random() < 0.4
        width = rng.integers(3, 12 if staged else 40)
        size = width * (4 if staged else 1)
        bodies = rng.random((ways, width, width)) * (rng.random((ways, width, width)) < 0.3)
        bodies += 0.01 * np.roll(np.eye(width), 1, axis=1)
        bodies /= bodies.sum(axis=2, keepdims=True)
        bodies *= rng.choice([1, 0.9], (ways, width, 1))
        operators = [Matrix(sparse.csr_array(body)) for body in bodies]
        self.H = np.kron(np.eye(4, k=1), bodies) if staged else bodies
        operators = [Stages(operators[:1] * 4)] if staged else operators
        self.start = rng.dirichlet(np.ones(size))
        self.cost = (
            rng.uniform(0.2, 2, (ways, size)) if rng.random() < 0.7 else np.ones((ways, size))
        )
        # HiGHS would drop a loss below 1e-9.
        self.loss = rng.uniform(0.05, 1, (decisions, constraints, size)) ** 3
        self.loss *= rng.random(self.loss.shape) < 0.8
        self.loss *= 10.0 ** rng.integers(-3, 1, (constraints, 1))
        self.allowed = rng.random((ways + decisions, size)) < rng.choice([1, 0.8])
        self.allowed[ways + rng.integers(decisions, size=size), np.arange(size)] = True
        self.problem = StoppingProblem.of(
            self.start,
            list(zip(operators, np.where(self.allowed[:ways], self.cost, np.inf), strict=True)),
            np.where(self.allowed[ways:, None], self.loss, np.inf),
        )
        # The rows of the LP in (ρ, λ), one for each allowed action.
        going = [np.hstack([np.eye(size) - H, np.zeros((size, constraints))]) for H in self.H]
        ending = [np.hstack([np.eye(size), -loss.T]) for loss in self.loss]
        self.rows = np.vstack(going + ending)[self.allowed.ravel()]
        self.sides = np.append(self.cost, np.zeros(decisions * size))[self.allowed.ravel()]
        # Losses that are the best for some prices are sure to be within reach.
        prices = rng.uniform(1, 100, constraints) / self.loss.mean(axis=(0, 2)).clip(1e-9)
        visits = -self.linprog(0 * prices, np.array([prices, prices])).ineqlin.marginals
        reached = -visits @ self.rows[:, size:]
        self.targets = reached * rng.choice([1.02, 1.3, 30], constraints, p=[0.5, 0.35, 0.15])
        self.targets += 1e-3 * self.loss.mean(axis=(0, 2))

    def linprog(self, targets, bounds=None):
        limits = [(0, None)] * len(targets) if bounds is None else list(bounds.T)
        limits = [(0, None)] * len(self.start) + limits
        objective = np.append(-self.start, targets)
        return linprog(objective, self.rows, self.sides, bounds=limits, options=TIGHT)

    def check(self, targets, bounds=None):
        """Says whether there was an optimum."""
        expected, found = (
            self.linprog(targets, bounds),
            stopping.solve(self.problem, targets, bounds),
        )
        if expected.status == 3:
            assert found is None
            return False
        lam, size = found.multipliers, len(self.start)
        value = self.start @ found.rho - targets @ lam
        assert 1 + value == approx(1 - expected.fun, rel=1e-7, abs=1e-7)
        # ρ and λ are feasible.
        assert (
            self.rows @ np.append(found.rho, lam) <= self.sides + 1e-8 * (1 + found.rho.max())
        ).all()
        least, most = (0 * lam, lam + np.inf) if bounds is None else bounds
        assert (least <= lam).all() and (lam <= most).all()
        # The visits are a flow, which meets the targets unless λ is at a bound, at the same cost.
        assert found.visits.min() > -1e-12 and not found.visits[~self.allowed].any()
        visits = found.visits[self.allowed]
        assert visits @ self.rows[:, :size] == approx(self.start, abs=1e-9)
        losses = -visits @ self.rows[:, size:]
        assert (losses <= targets * (1 + 1e-7) + 1e-12)[lam < most].all()
        assert (losses >= targets * (1 - 1e-7))[lam > least + 1e-9].all()
        assert visits @ self.sides + lam @ (losses - targets) == approx(value, rel=1e-7, abs=1e-7)
        return True


@pytest.mark.parametrize("seed", range(36))
def test_free_multipliers(seed):
    case = Case(seed)
    assert case.check(case.targets)


@pytest.mark.parametrize("seed", [*range(100, 124), 1047])
def test_bounded_multipliers(seed):
    assert bounded(Case(seed))


def bounded(case):
    """Each λ is free, fixed, held below its free optimum, or held above it."""
    free = case.linprog(case.targets).x[len(case.start) :] + 0.1 / case.targets
    kinds = np.array([[0, np.inf], [0.7, 0.7], [0, 0.5], [2, np.inf]])
    return case.check(case.targets, case.rng.choice(kinds, len(free)).T * free)


def test_targets_out_of_reach():
    outcomes = [(case := Case(seed)).check(case.targets / 6) for seed in range(200, 224)]
    assert set(outcomes) == {True, False}


@pytest.mark.parametrize("seed", range(12))
def test_least_costs(seed):
    case = Case(seed)
    lam = 5 / case.targets
    expected = case.linprog(0 * lam, np.array([lam, lam])).x[: len(case.start)]
    assert stopping.least_costs(case.problem, lam) == approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_column_generation_finds_the_cheapest_mixture(seed):
    rng, count = np.random.default_rng(seed), 1 + seed % 4
    losses = rng.random((300, count)) * 10.0 ** rng.integers(-9, 1, count)
    scaled = losses / losses.mean(axis=0)
    figures = np.column_stack([rng.random(300) - np.log(scaled).sum(axis=1) + 9, losses])
    room = rng.choice([0.4, 0.8, 5], count)

    def oracle(multipliers):
        best = np.argmin(figures @ np.append(1, multipliers))
        return figures[best], best

    targets, bounds = room * losses.mean(axis=0), np.outer([0, np.inf], np.ones(count))
    found = stopping.generate_columns(oracle, targets, 1 / targets, bounds, 0.02, 1e-10)
    expected = linprog(figures[:, 0], scaled.T, room, np.ones((1, 300)), [1], options=TIGHT)
    mixed = sum(share * figures[index] for share, index in found.parts)
    assert mixed == approx(found.figures, rel=1e-12, abs=0) and len(found.parts) <= count + 1
    assert mixed[0] == approx(expected.fun, rel=1e-9)
    assert (mixed[1:] <= targets * (1 + 1e-9)).all()
    assert found.multipliers * targets == approx(-expected.ineqlin.marginals * room, abs=1e-6)


@pytest.mark.parametrize(
    ("up", "down", "below", "above"),
    [(0.4, 0.6, 3, 5), (0.1, 0.3, 30, 25), (0.499, 0.501, 700, 900), (0.6, 0.3, 1, 1)],
)
def test_a_policy_is_evaluated_as_gamblers_ruin(up, down, below, above):
    size = below + above + 1
    H = sparse.diags_array(
        [down, 1 - up - down, up], offsets=[-1, 0, 1], shape=(size, size)
    ).tocsr()
    problem = StoppingProblem.of(H[[below]].toarray()[0], [(Matrix(H), 1)], [(1, 0), (0, 1)])
    value = PolicyValue(problem, stopping.deterministic(np.r_[1, np.zeros(size - 2), 2], 3))
    bottom, top, duration = ruin(up, down, below, above)
    assert value.figures == approx([duration, bottom, top], rel=1e-9, abs=0)
    visits = value.visits.sum(axis=1)
    assert visits == approx([duration - 1, bottom, top], rel=1e-9, abs=0)
