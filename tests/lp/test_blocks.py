"""Models that users wrote or changed, and what the duals say about them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import FIVE, nystrom, shift

import seqopt
from seqopt import InputError, SequentialTestBlock, SolverError, examples

KERNEL = seqopt.discretize(shift(1), grid=101, **FIVE)


def fresh(**targets):
    return seqopt.build(KERNEL, **FIVE | targets)


def by_hand(kernel):
    """The contract's names, with other indices, orientations and row scales."""
    H, names = kernel.H.toarray(), {f"p{i}": i for i in range(len(kernel))}
    lp = pyo.ConcreteModel()
    b = lp.mine = pyo.Block()
    b.rho = pyo.Var(list(names), domain=pyo.NonNegativeReals)
    b.lam = pyo.Var([0, 1], domain=pyo.NonNegativeReals)

    def dot(row):
        return sum(row[i] * b.rho[name] for name, i in names.items() if row[i])

    b.accept_h1 = pyo.Constraint(
        list(names), rule=lambda b, p: b.lam[0] * kernel.z0[names[p]] >= b.rho[p]
    )
    b.accept_h0 = pyo.Constraint(
        list(names), rule=lambda b, p: b.lam[1] - b.rho[p] / kernel.z1[names[p]] >= 0
    )
    b.proceed = pyo.Constraint(
        list(names), rule=lambda b, p: 3 * b.rho[p] <= 3 + 3 * dot(H[names[p]])
    )
    b.value = pyo.Expression(expr=1 + dot(kernel.start) - 0.05 * b.lam[0] - 0.05 * b.lam[1])
    lp.cost = pyo.Objective(expr=-2 * b.value)
    return lp


def test_the_model_is_plain_pyomo():
    lp, theirs = fresh(), fresh().clone()
    assert isinstance(lp, pyo.ConcreteModel) and lp.nconstraints() == 3 * len(KERNEL)
    pyo.SolverFactory("appsi_highs").solve(theirs)
    found = seqopt.solve(lp)
    assert found.objective == approx(pyo.value(theirs.objective), rel=1e-6)
    assert found.objective == approx(pyo.value(lp.test.value))
    assert found.objective == approx(1 + sum(lp.dual[row] for row in lp.test.proceed.values()))
    assert [lp.dual[row] for row in lp.test.accept_h0.values()] @ KERNEL.z1 == approx(0.05)


def test_diagnostics():
    solution = seqopt.solve(fresh())
    found, (lower, upper) = solution.diagnostics, solution.test.thresholds()
    assert KERNEL.llr[found.randomized] == approx([lower, upper], abs=1e-6)
    assert KERNEL.llr[found.accept_h1 > 0].min() == approx(upper, abs=1e-6)
    assert found.visits == approx(KERNEL.start + KERNEL.H.T @ found.proceed, abs=1e-9)
    assert found.accept_h0.sum() + found.off_grid == approx(0.95)
    assert found.edge_mass == 0 and found.warnings == [] and len(found.table()) == 101


def test_lambda_is_observations_saved_per_unit_of_error():
    base, looser = seqopt.solve(fresh()), seqopt.solve(fresh(beta=0.050001))
    assert (base.objective - looser.objective) / 1e-6 == approx(base.multipliers[1], rel=1e-4)


def test_the_derivative_of_rho_is_the_error_probability(solver):
    kernel = seqopt.discretize(shift(1), grid=seqopt.Grid(np.linspace(-3, 6, 401)))

    def cost(lam):
        lp = seqopt.build(kernel, **FIVE)
        for variable, value in zip(lp.test.lam.values(), lam, strict=True):
            variable.fix(value)
        found = seqopt.solve(lp, solver)
        return 1 + lp.test.kernel.start @ found.rho, found

    lam = np.array([15.0, 30.0])
    base, found = cost(lam)
    slopes = [(cost(lam + step)[0] - base) / 1e-4 for step in 1e-4 * np.eye(2)]
    assert slopes == approx([found.diagnostics.alpha, found.diagnostics.beta], rel=1e-4)
    h0, h1 = (nystrom(1, *found.test.thresholds(), mean) for mean in (0, 1))
    assert slopes == approx([h0[1], h1[0]], rel=0.012)  # half a grid step


def test_equal_multipliers_bound_the_sum_of_errors(general):
    lp = fresh()
    lp.same = pyo.Constraint(expr=lp.test.lam[0] == lp.test.lam[1])
    found = seqopt.solve(lp, general)
    assert found.multipliers[0] == approx(found.multipliers[1])
    assert found.diagnostics.alpha + found.diagnostics.beta == approx(0.1)
    assert (
        found.diagnostics.alpha < 0.04 and -found.test.thresholds()[0] < found.test.thresholds()[1]
    )


def test_changes_that_policy_honours(solver):
    lp = fresh()
    lp.test.lam[1].setub(20)
    lp.test.alpha = 0.02
    for point in np.flatnonzero(KERNEL.llr > 3.4):
        lp.test.proceed[point].deactivate()
    found = seqopt.solve(lp, solver)
    assert found.multipliers[1] == approx(20) and found.diagnostics.alpha == approx(0.02)
    assert found.objective == approx(seqopt.solve(lp, "highs", method="primal").objective, rel=1e-8)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda lp: lp.add_component("cap", pyo.Constraint(expr=lp.test.rho[50] <= 1)), "cap"),
        (
            lambda lp: lp.add_component(
                "tie", pyo.Constraint(expr=lp.test.lam[0] == lp.test.lam[1])
            ),
            "tie",
        ),
        (lambda lp: lp.test.rho[50].fix(1), r"test.rho\[50\]"),
    ],
)
def test_policy_refuses_other_changes_by_name(change, name):
    lp = fresh()
    change(lp)
    with pytest.raises(SolverError, match=name):
        seqopt.solve(lp, "policy")
    found = seqopt.solve(lp, "auto")
    assert found.objective != approx(seqopt.solve(fresh()).objective, rel=1e-7)
    if name == "tie":
        assert found.test.thresholds()[0] < 0
    else:  # the cap ends some runs with no decision, which no test can do
        assert "is held by" in found.diagnostics.warnings[0]
        with pytest.raises(InputError, match=name):
            _ = found.test


def test_several_blocks(general):
    lp = pyo.ConcreteModel()
    lp.loose = SequentialTestBlock(KERNEL, alpha=0.1, beta=0.1)
    lp.tight = SequentialTestBlock(KERNEL, **FIVE)
    lp.objective = pyo.Objective(
        expr=0.25 * lp.loose.value + 2 * lp.tight.value, sense=pyo.maximize
    )
    found, alone = seqopt.solve(lp, general), seqopt.solve(fresh())
    assert found.blocks["tight"].diagnostics.run_length == approx(alone.objective)
    assert found.blocks["loose"].diagnostics.alpha == approx(0.1)
    assert found.blocks["tight"].test.thresholds() == approx(alone.test.thresholds())
    with pytest.raises(InputError, match="Choose a block"):
        _ = found.test


def test_a_block_that_counts_only_through_a_constraint():
    lp = fresh()
    lp.floor = pyo.Var()
    lp.below = pyo.Constraint(expr=2 * lp.floor <= lp.test.value)
    lp.objective.expr = lp.floor
    found = seqopt.solve(lp)
    assert found.diagnostics.run_length == approx(2 * found.objective)
    assert found.test.thresholds() == approx(seqopt.solve(fresh()).test.thresholds())


def test_a_block_written_by_hand(solver):
    found, ours = seqopt.solve(by_hand(KERNEL), solver), seqopt.solve(fresh())
    assert found.objective == approx(-2 * ours.objective)
    assert found.diagnostics.visits == approx(ours.diagnostics.visits, abs=1e-7)
    # Without a grid, a threshold keeps a thousandth of a step away from the points.
    margin = 1.001e-3 * np.diff(KERNEL.llr).min()
    assert found.test.thresholds() == approx(ours.test.thresholds(), abs=margin)
    assert found.test_for(shift(1)).run([2, 2]).decision == "h1"
    with pytest.raises(InputError, match="test_for"):
        found.test.run([0])


def test_a_hand_made_kernel_solves_the_gamblers_ruin(solver):
    steps = np.arange(-5, 6)
    H = 0.25 * np.eye(11, k=1) + 0.75 * np.eye(11, k=-1)
    H[[0, -1]] = np.eye(11)[[0, -1]]
    kernel = seqopt.Kernel(H, np.ones(11), 3.0**steps, H[5])
    found = seqopt.solve(seqopt.build(kernel, alpha=1 / 28, beta=1 / 28), solver)
    assert found.objective == approx(6 * 26 / 28)  # stop three steps from the start


def test_a_kernel_with_states_must_name_them():
    made = seqopt.discretize(examples.markov(), grid=80, under="h1")
    parts = made.H, made.z0, made.z1, made.start
    named, unnamed = (
        seqopt.solve(seqopt.build(seqopt.Kernel(*parts, state=s), **FIVE))
        for s in (made.state, None)
    )
    assert named.test.thresholds(1) == approx((-3.0458, 2.4440), abs=0.15)
    with pytest.raises(InputError, match="state="):
        _ = unnamed.test


def test_both_cures_for_slack_rho():
    H = np.zeros((3, 3))
    H[[0, 1, 2], [1, 1, 1]] = 0.5, 0.5, 0.5
    kernel = seqopt.Kernel(H, [1, 1, 1], [1, 1, 1], [0.5, 0.5, 0])  # point 2 is out of reach
    plain = seqopt.solve(seqopt.build(kernel, **FIVE))
    assert plain.diagnostics.bellman_slack > 0.1 and plain.rho == approx([2, 2, 2])
    lp = seqopt.build(kernel, **FIVE, regularize=1e-5)
    assert seqopt.solve(lp).diagnostics.bellman_slack < 1e-9 and lp.test.rho[2].value == approx(2)


def test_regularising_barely_moves_the_optimum(solver):
    best = seqopt.design(shift(1), **FIVE, regularize=1e-6, solver=solver)
    assert (
        0 < best.solution.objective - seqopt.solve(seqopt.build(shift(1), **FIVE)).objective < 1e-4
    )
    assert best.run_length == approx(5.574952, rel=1e-5)


@pytest.mark.parametrize(
    ("component", "cause"),
    [
        (lambda lp: pyo.Constraint(expr=lp.test.lam[0] ** 2 <= 9), "extra is not linear"),
        (lambda lp: pyo.Objective(expr=lp.test.lam[0]), "2 active objectives"),
        (lambda lp: pyo.SOSConstraint(var=lp.test.lam, sos=1), "extra is a SOSConstraint"),
        (lambda lp: lp.test.lam[0].__setattr__("domain", pyo.Integers) or pyo.Var(), "integer"),
    ],
)
def test_what_an_lp_cannot_hold_is_never_ignored(component, cause):
    lp = fresh()
    lp.extra = component(lp)
    with pytest.raises(InputError, match=cause):
        seqopt.solve(lp)
