"""Blocks written by hand are read by what their rows say, and their tests do what the duals say."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import bernoulli, norm
from support import COIN, FIVE, enumerated, nystrom, shift
from test_export import optimum
from test_stopping_block import around, least_cost

import seqopt
from seqopt import Hypotheses, InputError, examples

PLAIN = seqopt.discretize(shift(1), grid=np.linspace(-7, 7, 71))
CHAIN = seqopt.discretize(examples.markov(), grid=np.linspace(-7, 7, 43))
DEAR = np.where(CHAIN.state == 1, 3.0, 1.0)

# Ways to write k·ρ ≤ k·(c + Σ h·r), where `terms` are the pairs (h, r).
FORMS = {
    "textbook": lambda k, rho, c, terms: k * rho <= k * (c + sum(h * r for h, r in terms)),
    "expanded": lambda k, rho, c, terms: k * c + sum(k * h * r for h, r in terms) >= k * rho,
    "one side": lambda k, rho, c, terms: k * (rho - sum(h * r for h, r in terms) - c) <= 0,
    "negated": lambda k, rho, c, terms: sum(k * h * r for h, r in terms) - k * rho >= -k * c,
    "divided": lambda k, rho, c, terms: (rho - sum(h * r for h, r in terms)) / k <= c / k,
}
KEYS = {
    "numbers": lambda i: i,
    "from one": lambda i: i + 1,
    "backwards": lambda i: -i,
    "text": lambda i: f"p{i}",
    "pairs": lambda i: (i % 7, i // 7),
    "scrambled": lambda i: i * 37 % 1009,
}
LAYOUTS = ["by point", "own numbers", "way first", "way last", "lists", "one list"]


def written(
    kernel,
    cost=1.0,
    *,
    keys="numbers",
    layout="by point",
    form="textbook",
    seed=None,
    scaled=False,
    attached=True,
):
    """The paper's LP by hand. With a `seed`, its points and rows come in a random order."""
    rng, size, H = np.random.default_rng(seed), len(kernel), kernel.H.toarray()
    cost, key = np.broadcast_to(cost, size).tolist(), KEYS[keys]

    def order():
        return range(size) if seed is None else rng.permutation(size).tolist()

    def row(i, constant, terms):
        k = float(10 ** rng.uniform(-3, 3)) if scaled else 1
        return FORMS[form](k, rho[i], constant, terms)

    def onward(masses):
        return [(float(masses[j]), rho[j]) for j in order() if masses[j]]

    b = pyo.Block(concrete=True)
    b.rho = pyo.Var([key(i) for i in order()], domain=pyo.NonNegativeReals)
    b.lam = pyo.Var([0, 1] if seed is None else [1, 0], domain=pyo.NonNegativeReals)
    rho = [b.rho[key(i)] for i in range(size)]
    families = {
        "accept_h0": {i: row(i, 0, [(float(kernel.z1[i]), b.lam[1])]) for i in order()},
        "proceed": {i: row(i, cost[i], onward(H[i])) for i in order()},
        "accept_h1": {i: row(i, 0, [(float(kernel.z0[i]), b.lam[0])]) for i in order()},
    }
    if layout == "one list":
        rows = [row for family in families.values() for row in family.values()]
        families = {"rows": {i: rows[i] for i in rng.permutation(len(rows))}}
    for name, rows in families.items():
        if "list" in layout:
            b.add_component(name, pyo.ConstraintList())
            for expression in rows.values():
                b.component(name).add(expression)
            continue
        index = {
            "by point": key,
            "own numbers": lambda i: (i + 5) % size,
            "way first": lambda i: ("a", key(i)),
            "way last": lambda i: (key(i), "a"),
        }[layout]
        b.add_component(name, pyo.Constraint([index(i) for i in rows]))
        for i, expression in rows.items():
            b.component(name)[index(i)] = expression
    first = sum(h * r for h, r in onward(kernel.start))
    b.value = pyo.Expression(expr=1 + first - 0.05 * b.lam[0] - 0.05 * b.lam[1])
    if attached:
        b.kernel = kernel
    return around(b)


def direct(kernel, cost=1.0, z0=None):
    """The least cost, by `linprog`."""
    nothing = np.zeros(len(kernel))
    loss = np.array([[kernel.z0 if z0 is None else z0, nothing], [nothing, kernel.z1]])
    costs = np.where(kernel.H.diagonal() < 1, cost + nothing, np.inf)[None, None]
    return least_cost(kernel.start, [kernel.H.toarray()], costs, loss, [0.05, 0.05], np.ones(1))


@cache
def plainly(stateful, attached):
    return seqopt.solve(written(*(CHAIN, DEAR) if stateful else (PLAIN, 2.5), attached=attached))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.booleans(),
    st.booleans(),
    st.fixed_dictionaries({
        "keys": st.sampled_from(list(KEYS)),
        "layout": st.sampled_from(LAYOUTS),
        "form": st.sampled_from(list(FORMS)),
        "seed": st.integers(0, 10**6),
        "scaled": st.booleans(),
    }),
)  # fmt: skip
def test_how_the_rows_are_written_changes_nothing(stateful, attached, style):
    kernel, cost = (CHAIN, DEAR) if stateful else (PLAIN, 2.5)
    solution = seqopt.solve(written(kernel, cost, attached=attached, **style))
    found, expected = solution.diagnostics, plainly(stateful, attached).diagnostics
    places = [found.points.index(KEYS[style["keys"]](i)) for i in range(len(kernel))]
    for name in "cost", "run_length", "alpha", "beta", "multipliers", "warnings":
        assert getattr(found, name) == approx(getattr(expected, name), rel=1e-6), name
    for name in "proceed", "accept_h1", "accept_h0":
        assert getattr(found, name)[places] == approx(getattr(expected, name), abs=1e-7), name
    assert sorted(np.array(places)[expected.randomized]) == list(found.randomized)
    if stateful and not attached:
        with pytest.raises(InputError, match="state="):
            _ = solution.test
    else:
        ours, theirs = (s.test.thresholds([0, 1]) for s in (solution, plainly(stateful, attached)))
        assert np.array(ours) == approx(np.array(theirs), abs=1e-5)


@pytest.mark.parametrize("layout", ["lists", "way first"])
def test_rows_that_are_not_indexed_by_their_point(layout, solver):
    solution = seqopt.solve(written(PLAIN, layout=layout, attached=False), solver)
    h0, h1 = (nystrom(1, *solution.test.thresholds(), mean) for mean in (0, 1))
    assert (h0[1], h1[0]) == approx((0.05, 0.05), rel=0.1)  # half a grid step
    assert solution.diagnostics.run_length == approx(direct(PLAIN))


def test_points_in_another_order_than_the_kernels(solver):
    ours = seqopt.solve(written(CHAIN, keys="backwards", seed=3), solver).test
    built = seqopt.solve(seqopt.build(CHAIN, **FIVE)).test
    assert np.array(ours.thresholds([0, 1])) == approx(np.array(built.thresholds([0, 1])))
    assert abs(np.subtract(*ours.thresholds([0, 1])[1])) > 0.1
    assert seqopt.evaluate(ours).accept_h1 == approx(0.05, rel=0.1)


def test_a_kernel_that_does_not_fit_the_rows_is_ignored():
    lp = written(CHAIN, attached=False)
    lp.plan.kernel = seqopt.discretize(examples.markov(), grid=np.linspace(-6, 8, 43))
    solution = seqopt.solve(lp)
    assert "do not fit its kernel" in solution.diagnostics.warnings[0]
    with pytest.raises(InputError, match="not a pair of LLR thresholds"):
        _ = solution.test


def test_a_kernel_attached_to_a_built_block_is_checked_too():
    stop = {"h1": {"alpha": CHAIN.z0}, "h0": {"beta": CHAIN.z1}}
    lp = around(seqopt.StoppingBlock(CHAIN.start, {"go": (CHAIN.H, DEAR)}, stop, FIVE))
    lp.plan.kernel = seqopt.discretize(examples.markov(), grid=np.linspace(-6, 9, 43))
    assert "do not fit its kernel" in seqopt.solve(lp).diagnostics.warnings[0]
    lp.plan.kernel = CHAIN
    assert seqopt.solve(lp).test.thresholds(1) == approx(plainly(True, True).test.thresholds(1))


@pytest.mark.parametrize(("name", "far"), [("accept_h1", 300), ("accept_h0", -300)])
def test_a_decision_that_is_deactivated_at_first(name, far):
    lp = seqopt.build(shift(1), **FIVE, horizon=14, grid=np.linspace(-9, 9, 61))
    kernel = lp.test.kernel
    for point in np.flatnonzero(kernel.n < 4):
        lp.test.component(name)[point].deactivate()
    solution = seqopt.solve(lp, "policy")
    assert solution.objective == approx(seqopt.solve(lp).objective, rel=1e-7)
    assert not getattr(solution.diagnostics, name)[kernel.n < 4].any()
    outcome = solution.test.run([far] * 14)
    assert (outcome.decision, outcome.n) == (name[-2:], 4)
    seen = seqopt.simulate(solution.test, seed=1)
    assert seen.accept_h1 == approx(0.05, rel=0.1)
    assert seen.run_length == approx(solution.diagnostics.run_length, rel=0.03)


def test_a_decision_that_is_deactivated_in_a_chain():
    lp = seqopt.build(examples.markov(), **FIVE, horizon=12, grid=np.linspace(-9, 9, 61))
    kernel = lp.test.kernel
    for point in np.flatnonzero((kernel.n < 4) & (kernel.state == 1)):
        lp.test.accept_h1[point].deactivate()
    with pytest.raises(InputError, match="forbidden in some states only"):
        _ = seqopt.solve(lp, "policy").test
    for point in np.flatnonzero(kernel.n < 4):
        lp.test.accept_h1[point].deactivate()
    solution = seqopt.solve(lp, "policy")
    assert (solution.test.thresholds([0, 1], n=3)[1] == np.inf).all()
    seen = seqopt.simulate(solution.test, seed=1)
    assert seen.run_length == approx(solution.diagnostics.run_length, rel=0.03)


def test_a_hole_in_the_thresholds_is_refused():
    lp = seqopt.build(PLAIN, **FIVE)
    for point in np.flatnonzero((PLAIN.llr > 2.9) & (PLAIN.llr < 3.5)):
        lp.test.accept_h1[point].deactivate()
    solution = seqopt.solve(lp, "policy")
    assert solution.objective == approx(
        direct(PLAIN, z0=np.where((PLAIN.llr > 2.9) & (PLAIN.llr < 3.5), np.inf, PLAIN.z0))
    )
    with pytest.raises(InputError, match=r"'accept_h1' at point .* where it is forbidden"):
        _ = solution.test


@pytest.mark.parametrize("attached", [True, False])
def test_a_cost_that_depends_on_the_state(attached, solver):
    found = seqopt.solve(written(CHAIN, DEAR, attached=attached), solver).diagnostics
    assert found.cost == approx(direct(CHAIN, DEAR))
    assert found.cost == approx(1 + found.proceed @ DEAR)
    assert found.visits == approx(CHAIN.start + found.proceed @ CHAIN.H, abs=1e-8)
    seen = seqopt.evaluate(plainly(True, True).test)
    assert found.run_length == approx(seen.run_length, rel=0.03) != approx(found.cost, rel=0.3)
    assert "cost" in found.as_dict()


COLLECTED = {
    "inside": lambda k, own, rest, c: k * own + sum(k * h * -r for h, r in rest) <= k * c,
    "outside": lambda k, own, rest, c: k * (own + sum(-h * r for h, r in rest)) <= k * c,
    "apart": lambda k, own, rest, c: k * own <= k * (c + sum(h * r for h, r in rest)),
}


@pytest.mark.parametrize("form", COLLECTED)
@pytest.mark.parametrize(
    ("cost", "scale"), [(1, 1), (1, 7), (1, 0.5), (DEAR, 1), (2.5, 1), (DEAR, 7)]
)
def test_rows_whose_terms_are_collected(cost, scale, form):
    """(I − H)·ρ ≤ c hides the chance of staying put, and with it what one step is."""
    lp, H = written(CHAIN, cost, attached=False), CHAIN.H.toarray().tolist()
    expected, rho = seqopt.solve(lp).diagnostics, lp.plan.rho
    for i, c in enumerate(np.broadcast_to(cost, len(H)).tolist()):
        rest = [(h, rho[j]) for j, h in enumerate(H[i]) if j != i]
        lp.plan.proceed[i].set_value(COLLECTED[form](scale, (1 - H[i][i]) * rho[i], rest, c))
    found = seqopt.solve(lp).diagnostics
    assert found.cost == approx(expected.cost)
    if form == "inside" and scale > 1 and cost is DEAR:  # nothing is left to tell it by
        assert "number of steps is a guess" in found.warnings[0]
        lp.plan.kernel = CHAIN
        found = seqopt.solve(lp).diagnostics
    assert found.run_length == approx(expected.run_length)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cost", [1.0, 2.5])
def test_scaled_rows_of_a_chain_that_never_stays_put(cost, form):
    H = 0.25 * np.eye(11, k=1) + 0.75 * np.eye(11, k=-1)
    walk = seqopt.Kernel(H, np.ones(11), 3.0 ** np.arange(-5, 6), H[5])
    plain, scaled = (
        seqopt.solve(written(walk, cost, attached=False, **style)).diagnostics
        for style in ({}, {"form": form, "seed": 1, "scaled": True})
    )
    assert (scaled.steps, scaled.warnings) == (approx(plain.steps), plain.warnings)
    assert plain.cost == approx(1 + cost * (plain.steps - 1))


def test_two_sensors_in_one_shuffled_list():
    lp, expected = two_sensors(2.8)
    named, b = seqopt.solve(lp).diagnostics.action_visits, lp.test
    rows = [*b.proceed.values(), *b.precise.values()]
    b.ways = pyo.ConstraintList()
    for k, index in enumerate(np.random.default_rng(0).permutation(len(rows)).tolist(), 1):
        b.ways.add(k * rows[index].body <= k * rows[index].ub)
        rows[index].deactivate()
    found = seqopt.solve(lp, "policy").diagnostics
    assert found.cost == approx(expected)
    assert found.action_visits["ways 1"] == approx(named["proceed"], abs=1e-7)
    assert found.action_visits["ways 2"] == approx(named["precise"], abs=1e-7)


def test_an_objective_stands_for_a_missing_value_unless_it_is_weighted():
    lp = written(PLAIN)
    lp.objective.expr = value = lp.plan.value.expr
    lp.plan.del_component("value")
    assert seqopt.solve(lp).diagnostics.run_length == approx(direct(PLAIN))
    lp.objective.expr = value / 2
    assert seqopt.solve(lp).blocks == {}


def two_sensors(price):
    """The paper's block, and a second family of rows for a sensor with twice the shift."""
    lp, precise = seqopt.build(PLAIN, **FIVE), seqopt.discretize(shift(2), grid=PLAIN.llr)
    H, b = precise.H.toarray(), lp.test
    b.precise = pyo.Constraint(
        b.points,
        rule=lambda b, i: b.rho[i] <= price + sum(h * b.rho[j] for j, h in enumerate(H[i])),
    )
    costs = np.array([[np.ones(len(H)), np.full(len(H), price)]])
    loss = np.array([[PLAIN.z0, 0 * PLAIN.z0], [0 * PLAIN.z0, PLAIN.z1]])
    return lp, least_cost(PLAIN.start, [PLAIN.H.toarray(), H], costs, loss, [0.05] * 2, np.ones(1))


def test_a_second_sensor(solver):
    lp, expected = two_sensors(2.8)
    solution = seqopt.solve(lp, solver)
    used = {name: visits.sum() for name, visits in solution.diagnostics.action_visits.items()}
    assert 1 + used["proceed"] + 2.8 * used["precise"] == approx(expected)
    assert solution.diagnostics.cost == approx(expected) and min(used.values()) > 0.04
    with pytest.raises(InputError, match="goes on by 'proceed' and 'precise'"):
        _ = solution.test


def test_a_second_sensor_is_harmless_only_if_it_is_never_used():
    alone = seqopt.solve(seqopt.build(PLAIN, **FIVE)).test
    assert seqopt.solve(two_sensors(50)[0]).test.thresholds() == approx(alone.thresholds())
    with pytest.raises(InputError, match="goes on by 'precise'"):
        _ = seqopt.solve(two_sensors(0.5)[0]).test


def three_hypotheses():
    """N(−1, 1), N(0, 1) and N(1, 1) under the second, on the points (n, a rounded total)."""
    totals, last = np.arange(-12, 13), 9
    step = norm.pdf(totals - totals[:, None])
    step /= norm.pdf(np.arange(-30, 31)).sum()
    H, start = np.kron(np.eye(last, k=1), step), np.kron(np.eye(last)[0], step[12])
    n, total = np.arange(1, last + 1).repeat(len(totals)), np.tile(totals, last)
    z = np.array([np.exp(mean * total - n * mean**2 / 2) for mean in (-1, 0, 1)])
    loss = z * (1 - np.eye(3))[:, :, None]
    b = pyo.Block(concrete=True)
    b.rho = pyo.Var(range(len(n)), domain=pyo.NonNegativeReals)
    b.lam = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    b.proceed, b.decide = pyo.ConstraintList(), pyo.Constraint(range(3), range(len(n)))
    for i in range(len(n)):
        if n[i] < last:
            b.proceed.add(
                b.rho[i] <= 1 + sum(H[i, j] * b.rho[j] for j in np.flatnonzero(H[i] > 1e-9))
            )
        for d in range(3):
            b.decide[d, i] = b.rho[i] <= sum(loss[d, c, i] * b.lam[c] for c in range(3))
    value = (
        1 + sum(h * b.rho[j] for j, h in enumerate(start) if h > 1e-9) - 0.2 * sum(b.lam.values())
    )
    costs = np.where(n < last, 1, np.inf)[None, None]
    return b, value, least_cost(start, [H], costs, loss, [0.2] * 3, np.ones(1))


@pytest.mark.parametrize("as_variable", [False, True])
def test_three_hypotheses_by_hand(as_variable, tmp_path):
    b, value, expected = three_hypotheses()
    b.value = pyo.Var() if as_variable else pyo.Expression(expr=value)
    if as_variable:
        b.defined = pyo.Constraint(expr=b.value == value)
    lp = around(b)
    for solver in "highs", "auto" if as_variable else "policy":
        solution = seqopt.solve(lp, solver)
        assert solution.objective == approx(expected, rel=1e-5)
        assert solution.diagnostics.run_length == approx(expected, rel=1e-5)
        assert solution.diagnostics.achieved == approx({0: 0.2, 1: 0.2, 2: 0.2})
    with pytest.raises(InputError, match="two hypotheses"):
        _ = solution.test
    seqopt.export(lp, tmp_path / "three.lp")
    assert optimum("highs", tmp_path / "three.lp") == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "names", [("x", "y", "z"), ("rho", "lam", "value"), ("lam", "rho", "weight")]
)
def test_a_model_that_is_no_stopping_problem(names, general, tmp_path):
    lp = pyo.ConcreteModel()
    x, y, z = pyo.Var(bounds=(0, 4)), pyo.Var(["a"], bounds=(0, None)), pyo.Var(bounds=(1, 2))
    for name, variable in zip(names, (x, y, z), strict=True):
        lp.add_component(name, variable)
    lp.proceed = pyo.Constraint(expr=x + 2 * y["a"] + z <= 11)
    lp.objective = pyo.Objective(expr=x + y["a"], sense=pyo.maximize)
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solution = seqopt.solve(lp, general)
    assert solution.objective == approx(7) and seqopt.certify(lp).passed
    with pytest.raises(InputError, match="no stopping block"):
        _ = solution.diagnostics
    seqopt.export(lp, tmp_path / "any.lp")
    assert optimum(general, tmp_path / "any.lp") == approx(7)


def test_losses_that_are_no_likelihood_ratios_tell_no_llr():
    for factor in 0.5, 2:
        stop = {"h1": {"alpha": factor * PLAIN.z0}, "h0": {"beta": PLAIN.z1}}
        targets = {"alpha": 0.05 * factor, "beta": 0.05}
        bare, placed = (
            seqopt.solve(around(seqopt.StoppingBlock(PLAIN.start, {"go": (way, 1)}, stop, targets)))
            for way in (PLAIN.H, PLAIN)
        )
        with pytest.raises(InputError, match="not the likelihood ratio z0"):
            _ = bare.test
        expected = seqopt.solve(seqopt.build(PLAIN, **FIVE)).test.thresholds()
        assert placed.test.thresholds() == approx(expected)


def test_rows_that_are_not_read_give_no_figures():
    lp = seqopt.build(PLAIN, **FIVE)
    lp.toll = pyo.Var(bounds=(0, 1))
    for row in lp.test.proceed.values():
        row.set_value(row.body <= lp.toll)
    solution = seqopt.solve(lp)
    assert solution.objective == approx(direct(PLAIN)) and np.isnan(solution.diagnostics.cost)
    with pytest.raises(InputError, match=r"held by test.proceed\["):
        _ = solution.test


def exactly(test, p0, p1):
    """(α, β, run length under H0) of a test on a coin, by enumerating each of its rules."""
    total = np.zeros(3)
    for weight, rule in zip(test.procedure.weights, test.procedure.rules, strict=True):
        one = seqopt.Test.from_procedure(type(test.procedure)(test.hypotheses, (rule,)))
        h0, h1 = (enumerated(one, p0, p1, p) for p in (p0, p1))
        total += weight * np.array([h0[1], h1[0], h0[2]])
    return total


@pytest.mark.parametrize("horizon", [None, 14])
@pytest.mark.parametrize("targets", [(0.06, 0.06), (0.02, 0.15), (1 / 28, 1 / 28)])
def test_on_discrete_data_the_test_has_the_duals_figures(targets, horizon, solver):
    model = Hypotheses(bernoulli(0.25), bernoulli(0.75))
    lp = seqopt.build(model, alpha=targets[0], beta=targets[1], horizon=horizon)
    solution = seqopt.solve(lp, solver)
    assert exactly(solution.test, 0.25, 0.75) == approx([*targets, solution.objective], rel=0.02)


def test_a_fine_lattice_needs_no_draw():
    solution = seqopt.solve(seqopt.build(COIN, **FIVE), "policy")
    assert not solution.test.randomized
    assert exactly(solution.test, 0.3, 0.6) == approx([0.05, 0.05, solution.objective], rel=0.02)


LAZY = 0.125 * np.eye(11, k=1) + 0.375 * np.eye(11, k=-1) + 0.5 * np.eye(11)
LAZY[[0, -1]] = np.eye(11)[[0, -1]]
LAZY_WALK = seqopt.Kernel(LAZY, np.ones(11), 3.0 ** np.arange(-5, 6), LAZY[5])
REWRITTEN = {
    "differences": lambda rho, terms: sum(h * (rho - r) for h, r in terms) <= 1,
    "scaled differences": lambda rho, terms: 7 * sum(h * (r - rho) for h, r in terms) >= -7,
    "moves only": lambda rho, terms: sum(h * (rho - r) for h, r in terms if r is not rho) <= 1,
    "ranged": lambda rho, terms: (-1e6, rho - sum(h * r for h, r in terms), 1),
    "ranged below": lambda rho, terms: (-1, sum(h * r for h, r in terms) - rho, 1e6),
}


def rewritten(form):
    lp = written(LAZY_WALK, attached=False)
    rho = lp.plan.rho
    for i in range(1, 10):
        terms = [(h, rho[j]) for j, h in enumerate(LAZY[i].tolist()) if h]
        lp.plan.proceed[i].set_value(form(rho[i], terms))
    return lp


@pytest.mark.parametrize("form", REWRITTEN)
def test_other_forms_of_a_step(form, general):
    found = seqopt.solve(rewritten(REWRITTEN[form]), general).diagnostics
    assert (found.cost, found.steps) == approx((direct(LAZY_WALK),) * 2) and not found.warnings


def test_a_second_bound_that_binds_gives_no_cost():
    capped = seqopt.build(LAZY_WALK, **FIVE)
    capped.test.rho[5].setub(3)
    ranged = rewritten(lambda rho, terms: (0.5, rho - sum(h * r for h, r in terms), 1))
    for lp in capped, ranged:
        found = seqopt.solve(lp).diagnostics
        assert np.isnan(found.cost) and "is held by" in found.warnings[0]


def test_names_that_are_numpy_numbers(solver):
    one, two, three, four = np.arange(1, 5)
    ways = {one: (PLAIN.H, 1), np.float64(1.5): (PLAIN.H, 2)}
    stop = {two: {three: PLAIN.z0}, three: {four: PLAIN.z1}}
    block = seqopt.StoppingBlock(PLAIN.start, ways, stop, {three: 0.05, four: 0.05})
    found = seqopt.solve(around(block), solver).diagnostics
    assert found.cost == approx(direct(PLAIN)) and list(found.action_visits) == [1, 1.5, 2, 3]
    assert "goes on by 1.5" in found.report()


def test_a_chain_that_can_only_run_out(solver):
    ways = {"go": ([[0, 0.5], [0.5, 0]], 1)}
    block = seqopt.StoppingBlock([1, 0], ways, {"end": {"loss": np.inf}}, {"loss": 0.25})
    found = seqopt.solve(around(block), solver).diagnostics
    assert (found.cost, found.off_grid) == approx((1 + 1 / (1 - 0.5), 1))
