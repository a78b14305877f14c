"""`StoppingBlock`, against the LP over visits written directly for `linprog`."""

import copy
import pickle
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm
from support import FIVE, shift
from test_export import optimum

import seqopt
from seqopt import InputError, SolverError, StoppingBlock
from seqopt.solvers.backend import Request
from seqopt.solvers.runner import solve_kernel

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def around(block):
    lp = pyo.ConcreteModel()
    lp.plan = block
    lp.objective = pyo.Objective(expr=block.value, sense=pyo.maximize)
    return lp


def least_cost(start, H, cost, loss, targets, first):
    """Minimise t over visits that balance, meet the targets, and cost each candidate at most t.

    The arrays are H[way, i, j], cost[candidate, way, i] and loss[decision, constraint, i].
    """
    size, candidates = len(start), len(cost)
    allowed = np.append(np.isfinite(cost).all(axis=0), np.isfinite(loss).all(axis=1))
    balance = np.hstack([np.eye(size) - way.T for way in H] + [np.eye(size)] * len(loss))
    costs = np.hstack([cost.reshape(candidates, -1), np.zeros((candidates, len(loss) * size))])
    losses = np.hstack([np.zeros((len(targets), len(H) * size)), *loss])
    worst = np.append(-np.ones(candidates), np.zeros(len(targets)))
    found = linprog(
        np.append(np.zeros(allowed.sum()), 1),
        np.column_stack([np.vstack([costs, losses])[:, allowed], worst]),
        np.append(-first, targets),
        np.column_stack([balance[:, allowed], np.zeros(size)]),
        start,
        options=TIGHT,
    )
    return found.fun if found.status == 0 else None


class Case:
    """A seeded problem. Some actions are forbidden, and some points may not stop at all."""

    def __init__(self, seed, candidates=0):
        rng = np.random.default_rng(seed)
        ways, decisions, constraints = 1 + seed % 3, 2 + seed // 3 % 3, 1 + seed % 4
        size = rng.integers(4, 30)
        H = rng.random((ways, size, size)) * (rng.random((ways, size, size)) < 0.3)
        H += 0.05 * np.roll(np.eye(size), 1, axis=1)
        self.H = H / H.sum(axis=2, keepdims=True) * rng.choice([1, 1, 0.9], (ways, size, 1))
        self.start = rng.dirichlet(np.ones(size))
        self.cost = rng.uniform(0.2, 3, (max(candidates, 1), ways, size))
        self.first = rng.uniform(0, 2, len(self.cost)) * (seed % 5 > 0)
        self.loss = rng.uniform(0.1, 1, (decisions, constraints, size)) ** 3
        self.loss *= rng.random(self.loss.shape) < 0.85
        forbidden = rng.random((ways + decisions, size)) < rng.choice([0, 0.3])
        forbidden[0, forbidden.all(axis=0)] = forbidden[0, 1:] = forbidden[-1, 0] = False
        self.cost[:, forbidden[:ways]] = np.inf
        self.loss[:, 0][forbidden[ways:]] = np.inf
        self.targets = self._reachable(rng) * rng.choice([1.02, 1.3, 30], constraints) + 1e-4
        self.candidates = [f"theta {k}" for k in range(candidates)]
        self.optimum = least_cost(
            self.start, self.H, self.cost, self.loss, self.targets, self.first
        )

    def _reachable(self, rng):
        """The losses of the best policy at random prices, by value iteration."""
        stop = np.einsum("c,dci->di", rng.uniform(5, 300, self.loss.shape[1]), self.loss)
        rho, points = np.zeros(len(self.start)), np.arange(len(self.start))
        for _ in range(500):
            costs = np.vstack([self.cost[0] + self.H @ rho, stop])
            rho = costs.min(axis=0)
        action, ways = costs.argmin(axis=0), len(self.H)
        moves = self.H[action.clip(max=ways - 1), points] * (action < ways)[:, None]
        visits = np.linalg.solve(np.eye(len(rho)) - moves.T, self.start)
        stops = action >= ways
        return visits[stops] @ self.loss[action[stops] - ways, :, points[stops]]

    def model(self, cost_unit=1.0, loss_unit=1.0):
        def paid(costs):
            costs = costs * cost_unit
            return dict(zip(self.candidates, costs, strict=True)) if self.candidates else costs[0]

        names = [f"c{c}" for c in range(len(self.targets))]
        block = StoppingBlock(
            self.start,
            {f"way{a}": (sparse.csr_array(H), paid(self.cost[:, a])) for a, H in enumerate(self.H)},
            {
                f"d{d}": dict(zip(names, loss * loss_unit, strict=True))
                for d, loss in enumerate(self.loss)
            },
            dict(zip(names, self.targets * loss_unit, strict=True)),
            paid(self.first),
        )
        return around(block)

    def check(self, solution):
        """The diagnostics are those of a policy, which meets the targets at the least cost."""
        found, ways = solution.diagnostics, len(self.H)
        assert solution.objective == approx(self.optimum, rel=1e-6, abs=1e-9)
        assert found.cost == approx(self.optimum, rel=1e-6, abs=1e-9)
        visits = np.array(list(found.action_visits.values()))
        arrivals = self.start + np.einsum("ai,aij->j", visits[:ways], self.H)
        assert found.visits == approx(arrivals, abs=1e-7)
        assert found.steps == approx(self.first.any() + visits[:ways].sum())
        cost, loss = (np.nan_to_num(values, posinf=1e9) for values in (self.cost, self.loss))
        achieved = np.einsum("di,dci->c", visits[ways:], loss)
        assert list(found.achieved.values()) == approx(achieved, abs=1e-9)
        assert (achieved <= self.targets * (1 + 1e-6)).all()
        assert (self.targets - achieved) @ found.multipliers == approx(0, abs=1e-6)
        costs = self.first + np.einsum("ai,kai->k", visits[:ways], cost)
        assert costs.max() == approx(self.optimum, rel=1e-6, abs=1e-9)
        if self.candidates:
            assert found.costs == approx(dict(zip(self.candidates, costs, strict=True)))
            assert sum(found.weights.values()) == approx(1)
        for point in np.flatnonzero(arrivals > 1e-6):
            taken = found.action_visits[found.actions[point]][point]
            assert taken == approx(visits[:, point].max(), rel=1e-5)
            assert (point in found.randomized) == (taken < 0.999999 * found.visits[point])
        assert not found.warnings


case = cache(Case)


@pytest.mark.parametrize("seed", range(36))
def test_every_back_end_agrees_with_linprog(seed, solver):
    case(seed).check(seqopt.solve(case(seed).model(), solver))


@pytest.mark.parametrize("seed", range(12))
def test_the_worst_case_agrees_with_linprog(seed, general):
    worst = case(seed, candidates=2 + seed % 3)
    worst.check(seqopt.solve(worst.model(), general))


def test_policy_refuses_the_worst_case():
    with pytest.raises(SolverError, match="worst case"):
        seqopt.solve(case(1, candidates=2).model(), "policy")
    assert seqopt.solve(case(1, candidates=2).model(), "auto").solver == "highs"


@pytest.mark.parametrize("program", ["glpk", "cbc"])
@pytest.mark.parametrize(("suffix", "sign"), [(".lp", 1), (".mps", -1)])
def test_exported_files_agree_with_linprog(program, suffix, sign, tmp_path, need):
    need(program)
    path = tmp_path / f"plan{suffix}"
    for problem in [*map(case, range(36)), case(4, candidates=3), case(5, candidates=4)]:
        seqopt.export(problem.model(), path)
        assert sign * optimum(program, path) == approx(problem.optimum, rel=1e-6, abs=1e-8)
    for name in "plan_rho(3)", "plan_lam(c0)", "plan_stop(d2_0)", "plan_proceed(way0_1)":
        assert name in path.read_text()


@pytest.mark.parametrize(("cost_unit", "loss_unit"), [(1e-7, 1), (1e7, 1), (1, 1e-7), (1e-4, 1e7)])
def test_units_do_not_matter(cost_unit, loss_unit, solver):
    for seed in 2, 7, 11:
        found = seqopt.solve(case(seed).model(cost_unit, loss_unit), solver)
        assert found.objective / cost_unit == approx(case(seed).optimum, rel=1e-6)
        assert found.diagnostics.cost / cost_unit == approx(case(seed).optimum, rel=1e-6)


def test_it_is_a_plain_block():
    problem, lp = case(7), case(7).model()
    for twin in lp.clone(), copy.deepcopy(lp), pickle.loads(pickle.dumps(lp)):
        problem.check(pickle.loads(pickle.dumps(seqopt.solve(twin))))
    assert lp.plan.rho[0].value is None
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("appsi_highs").solve(lp)
    assert pyo.value(lp.plan.value) == approx(problem.optimum) and seqopt.certify(lp).worst < 1e-6
    table = seqopt.compare(lp, solvers=["highs", "policy"])
    assert table["objective"] == approx([problem.optimum] * 2)
    lp.plan.target["c0"] = problem.targets[0] * 2
    looser = problem.targets * [2, 1, 1, 1]
    expected = least_cost(
        problem.start, problem.H, problem.cost, problem.loss, looser, problem.first
    )
    assert seqopt.solve(lp).objective == approx(expected)


def test_what_only_a_test_has_says_what_to_use():
    solution = seqopt.solve(case(7).model())
    with pytest.raises(InputError, match="achieved"):
        _ = solution.diagnostics.alpha
    with pytest.raises(InputError, match="two hypotheses"):
        _ = solution.test
    assert "goes on by way1" in solution.diagnostics.report()
    assert solution.diagnostics.table()["action"] == list(solution.diagnostics.actions)


def test_the_papers_block_is_a_case_of_it(solver):
    kernel = seqopt.discretize(shift(1), grid=101, **FIVE)
    stop = {"h0": {"beta": kernel.z1}, "h1": {"alpha": kernel.z0}}
    targets = {"beta": 0.1, "alpha": 0.02}
    ours = seqopt.solve(
        around(StoppingBlock(kernel.start, {"go": (kernel, 1)}, stop, targets)), solver
    )
    papers = seqopt.build(kernel, **targets)
    assert isinstance(papers.test, StoppingBlock)
    theirs = seqopt.solve(papers)
    assert ours.multipliers == approx(theirs.multipliers)
    assert ours.diagnostics.accept_h1 == approx(theirs.diagnostics.accept_h1, abs=1e-8)
    assert ours.test.thresholds() == approx(theirs.test.thresholds())
    assert ours.test.run([3, 3]).decision == "h1"


def test_groups_whose_size_is_chosen_as_the_test_goes():
    llr = np.linspace(-15, 15, 301)
    kernels = {
        size: seqopt.discretize(shift(0.5 * size**0.5), under=(1, 1), grid=seqopt.Grid(llr))
        for size in (5, 10, 20)
    }
    block = StoppingBlock(
        start=np.isclose(llr, 0),
        proceed={size: (kernel, size + 2) for size, kernel in kernels.items()},
        stop={"h1": {"alpha": kernels[5].z0}, "h0": {"beta": kernels[5].z1}},
        targets=FIVE,
        first=0,
    )
    found = seqopt.solve(around(block), "policy").diagnostics
    assert found.cost == approx(28.528, rel=2e-3) and found.actions[150] == 10
    # Its actions, followed on simulated data, cost the same and keep the errors.
    rng, runs = np.random.default_rng(0), 200_000
    sizes = np.array([0 if action in ("h0", "h1") else action for action in found.actions])
    at, cost, going = np.zeros(runs), np.zeros(runs), np.ones(runs, bool)
    for _ in range(60):
        size = sizes[np.rint((at + 15) * 10).astype(int).clip(0, 300)] * going
        going = size > 0
        at, cost = at + rng.normal(-size / 8, np.sqrt(size) / 2), cost + (size + 2) * going
    assert cost.mean() == approx(28.528, rel=0.02) and (at > 0).mean() == approx(0.05, rel=0.06)


def test_a_kernel_whose_steps_are_groups(solver):
    """Groups of four N(0, 1) or N(0.5, 1) are single observations with a shift of 1."""
    single, groups = (seqopt.discretize(shift(1), grid=81, **FIVE) for _ in range(2))
    groups.first, groups.cost = 4.0, np.full(len(groups), 4.0)
    expected = seqopt.solve(seqopt.build(single, **FIVE)).objective
    for found in (
        seqopt.solve(seqopt.build(groups, **FIVE), solver),
        solve_kernel(groups, (0.05, 0.05), solver, Request()),
    ):
        assert found.objective == approx(4 * expected)
        assert found.diagnostics.run_length == approx(4 * expected)
        assert found.diagnostics.steps == approx(expected)


def test_a_kernel_with_candidates_gives_the_kiefer_weiss_test(general):
    kernel = seqopt.discretize(shift(1), under=norm(0.5), horizon=20, grid=np.linspace(-4, 4, 25))
    at_half = solve_kernel(kernel, (0.05, 0.05), "policy", Request()).objective
    # The likelihood ratio of N(mean, 1) to N(0.5, 1), from the LLR and n.
    kernel.candidates = {
        mean: np.exp((mean - 0.5) * kernel.llr - kernel.n * (mean - 0.5) ** 2 / 2)
        for mean in (0.2, 0.5, 0.8)
    }
    found = solve_kernel(kernel, (0.05, 0.05), general, Request())
    assert found.diagnostics.weights == approx({0.2: 0, 0.5: 1, 0.8: 0}, abs=1e-7)
    assert found.diagnostics.run_length == approx(found.objective)
    assert found.diagnostics.costs[0.2] < found.diagnostics.costs[0.5] == approx(at_half)
    assert found.test.thresholds(n=3)[1] > found.test.thresholds(n=12)[1]


WALK = np.array([[0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
GOOD = {
    "start": [0, 1, 0],
    "proceed": {"go": (WALK, 1.0)},
    "stop": {"up": {"a": [1, 0.5, 0.1]}, "down": {"b": [0.1, 0.5, 1]}},
    "targets": {"a": 0.1, "b": 0.1},
}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": [0.5, 0.5]}, r"'go' has shape \(3, 3\), but start has 2"),
        ({"start": [1, 1, 0]}, "start sums to 2"),
        ({"start": [0, np.inf, 0]}, "start sums to inf"),
        ({"start": np.eye(3)}, "start has shape"),
        ({"proceed": {"go": (WALK[:2], 1)}}, "'go'.* must be square"),
        ({"proceed": {"go": (WALK, [1, 1])}}, "cost of 'go' has shape"),
        ({"proceed": {"go": (WALK, [1, -2, 1])}}, "cost of 'go' is -2.0 at point 1"),
        ({"proceed": {"go": (WALK, np.nan)}}, "cost of 'go' is nan"),
        ({"proceed": {"go": (WALK * [[1], [1.01], [1]], 1)}}, "Row 1 of .*'go'.* sums to 1.01"),
        ({"proceed": {"go": (-WALK, 1)}}, "'go'.* non-negative"),
        ({"proceed": {"go": WALK}}, "must be a pair"),
        ({"proceed": {"up": (WALK, 1)}}, "'up' names both"),
        ({"proceed": {"go": (WALK, {"p": 1, "q": 2})}, "first": {"p": 1}}, "candidates"),
        ({"stop": {"up": {"gamma": 1}}}, "'up' has a loss for the unknown constraint 'gamma'"),
        ({"stop": {"up": {"a": [1, 1]}}}, "loss of 'up' for 'a' has shape"),
        ({"stop": {"up": {"a": -1}}}, "loss of 'up' for 'a' is -1"),
        ({"stop": {}}, "stop must be a non-empty mapping"),
        (
            {"proceed": {"go": (WALK, [1, 1, np.inf])}, "stop": {"up": {"a": [1, 1, np.inf]}}},
            "Point 2 has no action",
        ),
        ({"targets": {"a": -0.1, "b": 0.1}}, "target of 'a'"),
        ({"targets": 0.05}, "targets must be"),
        ({"first": -1}, "first is a cost"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        StoppingBlock(**GOOD | change)


def test_kernels_on_different_points_are_refused():
    one, other = (seqopt.discretize(shift(1), grid=np.linspace(-end, end, 41)) for end in (6, 7))
    with pytest.raises(InputError, match="different points"):
        StoppingBlock(one.start, {1: (one, 1), 2: (other, 2)}, {"h1": {"a": one.z0}}, {"a": 0.1})


@pytest.mark.parametrize("target", [0.04, 0])
def test_targets_that_nothing_meets_are_named(target, solver):
    lp = around(StoppingBlock(**GOOD | {"targets": {"a": target, "b": 0.04}}))
    with pytest.raises(SolverError, match=rf"meets the targets \(a={target}, b=0.04\)") as caught:
        seqopt.solve(lp, solver)
    assert caught.value.status == "unbounded"


def test_a_slack_constraint_has_no_price_and_its_true_loss(solver):
    found = seqopt.solve(around(StoppingBlock(**GOOD | {"targets": {"a": 9, "b": 0}})), solver)
    assert found.diagnostics.achieved == approx({"a": 0.5, "b": 0})
    assert found.diagnostics.prices["a"] == 0 and found.diagnostics.visits == approx([0, 1, 0])


def test_a_cheap_way_that_leads_in_circles(solver):
    swap, leave = np.eye(3)[[1, 0, 2]], np.eye(3)[[2, 2, 2]]
    proceed = {"circle": (swap, 0.1), "leave": (leave, [5, 3, 1])}
    block = StoppingBlock([1, 0, 0], proceed, {"end": {"a": [np.inf, np.inf, 1]}}, {"a": 2})
    found = seqopt.solve(around(block), solver).diagnostics
    assert found.cost == approx(4.1) and list(found.actions) == ["circle", "leave", "end"]


def test_points_that_never_end():
    stop = {"end": {"a": [np.inf, np.inf, 1]}}
    lp = around(StoppingBlock([0, 0, 1], {"swap": (np.eye(3)[[1, 0, 0]], 1)}, stop, {"a": 2}))
    assert seqopt.solve(lp).diagnostics.cost == approx(1)
    with pytest.raises(SolverError, match="no decision can be reached"):
        seqopt.solve(lp, "policy")


def test_plots_show_every_action():
    solution = seqopt.solve(case(5).model())
    stop, *ways = (line.get_ydata() for line in seqopt.plots.costs(solution).lines)
    assert len(ways) == 3 and np.min([stop, *ways], axis=0) == approx(solution.rho)
    drawn = [patch.get_data().values for patch in seqopt.plots.visits(solution).patches]
    assert np.array(drawn) == approx(np.array(list(solution.diagnostics.action_visits.values())))
    pyplot.close("all")
