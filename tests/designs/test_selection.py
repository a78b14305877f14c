"""Three or more hypotheses. Gaussian optima are by backward induction with Gauss–Legendre
quadrature, and discrete ones are over randomised tests on exact lattices."""

import json
import subprocess
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import bernoulli, expon, gamma, laplace, norm, poisson, rv_discrete, uniform
from support import FIVE, cli, design_once, shift

import seqopt
from seqopt import AR1, AccuracyError, Hypotheses, InputError, Looks
from seqopt.verification.selection import verify_selection

FIXTURES = Path(__file__).parent.parent / "fixtures" / "v2" / "selections"


def means(*values):
    return Hypotheses(*map(norm, values))


def dice(*laws):
    return Hypotheses(*(rv_discrete(values=(range(3), p)) for p in laws))


COINS = Hypotheses(*map(bernoulli, (0.3, 0.5, 0.7)))
EVEN = dice((0.6, 0.2, 0.2), (0.2, 0.6, 0.2), (0.2, 0.2, 0.6))
UNEVEN = dice((0.5, 0.3, 0.2), (0.2, 0.6, 0.2), (0.25, 0.25, 0.5))
KINDS = {
    "two-sided": (means(-0.5, 0, 0.5), {"errors": (0.1, 0.05, 0.1), "looks": [10, 20, 30, 40, 50]}),
    "coins": (COINS, {"errors": 0.05, "horizon": 100}),
    "dice": (UNEVEN, {"errors": 0.05, "horizon": 40}),
    "drawn": (EVEN, {"errors": 0.05, "horizon": 30, "randomize": True}),
    "laws": (Hypotheses(norm(), laplace(), norm(1)), {"errors": 0.05}),
}


def designed(kind):
    return design_once(KINDS[kind][0], **KINDS[kind][1])


def laws_of(model):
    return [getattr(model, name) for name in model.names]


def assert_confirmed(best, runs=100_000):
    """Each error and the run length, to 0.5% or 4 standard errors."""
    seen = [seqopt.simulate(best.test, f"h{i}", runs, i) for i in range(len(best.errors))]
    for i, (found, error) in enumerate(zip(seen, best.errors, strict=True)):
        assert 1 - found.accept[i] == approx(error, rel=0.005, abs=4 * found.accept_se[i])
    length = np.dot(best.test.figures["under"], [found.run_length for found in seen])
    assert length == approx(best.run_length, rel=0.005, abs=4 * max(f.run_length_se for f in seen))


@pytest.mark.parametrize(
    ("step", "errors", "settings", "optimum"),
    [
        (1, 0.05, {"horizon": 20}, 7.476322),
        (1, 0.05, {}, 7.374752),
        (0.5, 0.05, {}, 28.69269),
        (0.5, 0.05, {"looks": [15, 30, 45, 60, 75]}, 33.328852),
        (0.5, (0.1, 0.05, 0.1), {"looks": [10, 20, 30, 40, 50]}, 28.773276),
    ],
)
def test_gaussian_optima(step, errors, settings, optimum):
    best = design_once(means(-step, 0, step), errors=errors, **settings)
    assert best.run_length == approx(optimum, rel=2e-5)
    assert best.errors == approx(np.broadcast_to(errors, 3), rel=1e-4)
    assert optimum * (1 - 1e-3) < best.lower_bound <= optimum


def test_the_test_goes_on_in_two_intervals():
    plan = design_once(means(-0.5, 0, 0.5), errors=0.05, looks=[15, 30, 45, 60, 75]).test.table()
    assert plan["h2_from"][:4] == approx([9.031, 12.725, 16.324, 19.616], abs=0.01)
    assert plan["h1_to"][0] is None and plan["h1_to"][1:4] == approx(
        [4.769, 8.764, 13.215], abs=0.01
    )


@pytest.mark.parametrize(
    ("model", "horizon", "optimum"),
    [
        (COINS, 100, 43.876342),
        (COINS, None, 42.473320),
        (EVEN, 30, 8.472147),
        (EVEN, 100, 8.428392),
        (UNEVEN, 40, 15.458435),
        (UNEVEN, 130, 15.092771),
    ],
)
def test_discrete_optima(model, horizon, optimum):
    best = design_once(model, errors=0.05, horizon=horizon, randomize=True)
    assert (best.run_length, best.lower_bound) == approx((optimum, optimum), abs=1e-5)
    assert best.errors == approx((0.05,) * 3, rel=1e-7)


def test_a_deterministic_test_has_the_errors_that_counting_gives():
    best = designed("coins")
    assert max(best.errors) <= 0.05 and 43.876342 < best.run_length < 43.876342 * 1.002
    for truth, p in enumerate((0.3, 0.5, 0.7)):
        alive, right, length = {0: 1.0}, 0.0, 0.0
        for row in best.test.table():
            length, after = length + sum(alive.values()), defaultdict(float)
            for before, mass in alive.items():
                for total, share in (before, 1 - p), (before + 1, p):
                    if (decision := by_hand(row, total)) is None:
                        after[total] += mass * share
                    right += mass * share * (decision == f"h{truth}")
            alive = after
        found = seqopt.evaluate(best.test, f"h{truth}")
        assert (1 - right, length) == approx((best.errors[truth], found.run_length), rel=1e-9)
        assert (row[f"spent_under_h{truth}"], found.pmf.sum()) == approx((1 - right, 1))


def by_hand(row, total):
    for name in "h0", "h1", "h2":
        low, high = row.get(f"{name}_from"), row.get(f"{name}_to")
        if (
            (low, high) != (None, None)
            and (low is None or low <= total)
            and (high is None or total <= high)
        ):
            return name
    return None


def test_the_table_the_monitor_and_totals_agree():
    test = designed("two-sided").test
    plan = test.table()
    for data in norm(0.2).rvs((1000, 50), random_state=1):
        monitor = test.start()
        for row in plan:
            total = data[: row["n"]].sum()
            assert monitor.update_total(row["n"], total).decision == by_hand(row, total)
            if monitor.decision:
                break
        outcome = test.run(data)
        assert outcome[:2] == monitor.outcome[:2] and outcome.llr == approx(monitor.llr, abs=1e-9)


@pytest.mark.parametrize(
    ("laws", "settings"),
    [
        (
            [norm(m) for m in (0, 0.9, 2, 3.5)],
            {"errors": (0.01, 0.1, 0.05, 0.2), "under": (1, 2, 3, 4)},
        ),
        ([poisson(m) for m in (8, 1, 2, 3, 5)], {"errors": 0.05, "looks": Looks(every=3)}),
        ([norm(0, s) for s in (1, 2, 4)], {"errors": 0.05, "looks": Looks(count=3, inflation=1.3)}),
        ([norm(), norm(1), norm(0, 2)], {"errors": 0.05, "looks": [10, 20, 35]}),
        ([uniform(0, s) for s in (1, 1.2, 1.5)], {"errors": 0.05, "randomize": True}),
        ([norm(m) for m in (-1, 0, 1)], {"errors": 0.05, "under": "h0"}),
    ],
)
def test_other_designs_are_confirmed_by_simulation(laws, settings):
    best = seqopt.design(Hypotheses(*laws), **settings)
    assert (np.array(best.errors) <= np.multiply(settings["errors"], 1.001)).all()
    assert_confirmed(best, 60_000)


def test_three_continuous_laws_by_a_simulation_of_our_own(tmp_path):
    """It follows the saved file as its format describes, and weighs runs by a change of measure."""
    best = designed("laws")
    best.test.save(tmp_path / "t.json")
    curves = json.loads((tmp_path / "t.json").read_text())["rules"][0]["curves"][0]
    laws, runs, rng = laws_of(KINDS["laws"][0]), 60_000, np.random.default_rng(3)
    wrong, length = np.zeros((runs, 3)), 0
    for truth in laws:
        logs, going = np.zeros((3, runs)), np.arange(runs)
        while len(going):
            x, length = truth.rvs(len(going), random_state=rng), length + len(going)
            logs = logs + [law.logpdf(x) for law in laws]
            margins = np.array([
                logs[d] - np.logaddexp(logs[i], logs[j]) - np.interp(logs[i] - logs[j], *curves[d])
                for d, (i, j) in enumerate([(1, 2), (0, 2), (0, 1)])
            ])  # fmt: skip
            ends, shares = margins.max(axis=0) >= 0, np.exp(logs - np.logaddexp.reduce(logs))
            wrong[going[ends]] += (shares * (margins.argmax(axis=0) != np.arange(3)[:, None]))[
                :, ends
            ].T
            logs, going = logs[:, ~ends], going[~ends]
    assert (np.abs(wrong.mean(axis=0) - 0.05) < 4 * wrong.std(axis=0) / runs**0.5).all()
    assert best.errors == approx((0.05,) * 3, rel=1e-3) and best.error < 5e-3
    assert length / 3 / runs == approx(best.run_length, rel=0.01)


def test_an_inflation_past_all_counts_is_refused():
    model, looks = Hypotheses(norm(0), norm(1), norm(2)), Looks(count=3, inflation=1e300)
    with pytest.raises(seqopt.InputError, match="times the fixed sample"):
        seqopt.design(model, errors=0.05, looks=looks)


def test_a_slack_constraint():
    best = seqopt.design(means(0, 1, 9), errors=0.05)
    assert best.multipliers[2] == 0 and best.errors[2] < 0.04
    # The far hypothesis takes one observation, and the others their test of two.
    assert best.run_length == approx((1 + 2 * 5.574952) / 3, rel=1e-4)
    assert seqopt.design(means(0, 10, 20), errors=0.05).multipliers == (0, 0, 0)


def test_errors_of_two_hypotheses_are_alpha_and_beta():
    one, other = (
        seqopt.design(shift(1), errors=(0.1, 0.01)),
        seqopt.design(shift(1), alpha=0.1, beta=0.01),
    )
    assert one.test.thresholds() == other.test.thresholds()
    assert one.errors == (other.alpha, other.beta) and one.test.figures == other.test.figures
    found = seqopt.evaluate(one.test, "h1")
    assert found.accept == (found.accept_h0, found.accept_h1)


def test_relabelling_the_hypotheses_relabels_the_test():
    first = designed("two-sided")
    second = seqopt.design(means(0.5, -0.5, 0), errors=(0.1, 0.1, 0.05), looks=[10, 20, 30, 40, 50])
    assert second.run_length == approx(first.run_length, rel=1e-5)
    for old, new in ("h0_to", "h1_to"), ("h1_to", "h2_to"), ("h2_from", "h0_from"):
        assert second.test.table()[new][1:] == approx(first.test.table()[old][1:], abs=1e-3)


def test_every_solver_agrees_also_from_a_file(general, tmp_path):
    lp = seqopt.build(COINS, errors=0.05, looks=[30, 60, 90])
    solution, by_policy = seqopt.solve(lp, general), seqopt.solve(lp, "policy")
    assert solution.objective == approx(by_policy.objective, rel=1e-6)
    assert solution.diagnostics.achieved == approx({"h0": 0.05, "h1": 0.05, "h2": 0.05}, rel=1e-4)
    seqopt.export(lp, path := tmp_path / "three.lp")
    if general == "highs":
        import highspy

        (reader := highspy.Highs()).readModel(str(path))
        reader.run()
        read = reader.getObjectiveValue()
    elif general == "gurobi":
        import gurobipy

        (reader := gurobipy.read(str(path))).optimize()
        read = reader.ObjVal
    else:
        command = {"glpk": ["glpsol", "--lp", path, "-w"], "cbc": ["cbc", path, "solve", "solu"]}
        subprocess.run([*command[general], tmp_path / "out"], check=True, capture_output=True)
        lines = (tmp_path / "out").read_text().splitlines()
        read = float(next(line for line in lines if line.startswith(("s ", "Optimal"))).split()[-1])
    assert abs(read) == approx(by_policy.objective, rel=1e-6)


def test_the_report_holds_the_matrix_sprt_and_the_fixed_sample():
    best = design_once(means(-1, 0, 1), errors=0.05)
    summary, rng, n = best.summary(), np.random.default_rng(0), np.arange(1, 81)
    lengths = []
    for mean in -1, 0, 1:
        totals = rng.normal(mean, 1, (20_000, 80)).cumsum(axis=1)
        logs = np.sort([m * totals - n * m**2 / 2 for m in (-1, 0, 1)], axis=0)
        lengths.append(1 + (logs[2] - logs[1] >= np.log(2 / 0.05)).argmax(axis=1).mean())
    assert summary["matrix_sprt_run_length"] == approx(np.mean(lengths), rel=0.01)
    assert max(summary["matrix_sprt_errors"]) < 0.05 and "matrix SPRT" in best.report()
    assert summary["fixed_sample_size"] == np.ceil((norm.isf(0.05) + norm.isf(0.025)) ** 2)
    with pytest.raises(InputError, match="13 is the least horizon"):
        seqopt.design(means(-1, 0, 1), errors=0.05, horizon=12)


def test_verification_refuses_wrong_figures():
    best, shares = designed("two-sided"), np.full(3, 1 / 3)
    lengths = np.array([best.summary()[f"run_length_h{i}"] for i in range(3)])
    for errors, claimed in (
        (best.errors * np.array([1, 0.9, 1]), lengths),
        (np.array(best.errors), lengths * 1.05),
    ):
        with pytest.raises(AccuracyError, match="Verification failed"):
            verify_selection(best.test.selection, errors, claimed, shares, best.error)
    with pytest.raises(AccuracyError, match="LP duality"):
        replace(best, run_length=best.run_length * 0.99).lower_bound  # noqa: B018


def test_any_process_can_drive_the_data():
    test = designed("two-sided").test
    curve = seqopt.operating_characteristic(test, lambda mean: laplace(mean, 0.8), [0.25])
    seen = seqopt.simulate(test, laplace(0.25, 0.8), seed=1)
    for i in range(3):
        assert curve[0][f"accept_h{i}"] == approx(seen.accept[i], abs=4 * seen.accept_se[i] + 1e-5)
    assert sum(seqopt.simulate(test, AR1(0.3), 1000, seed=1).accept) == approx(1)


@pytest.mark.parametrize("kind", KINDS)
def test_saving_and_resuming(kind, tmp_path):
    test = designed(kind).test
    for seed, data in enumerate(test.hypotheses.h1.rvs(size=(3, 400), random_state=2)):
        monitor = test.start(seed)
        monitor.run(data[:2].tolist())
        monitor.save(tmp_path / "m.json")
        resumed = seqopt.resume(tmp_path / "m.json").run(data[2:])
        assert resumed[:2] == test.run(data, seed)[:2] == monitor.run(data[2:].tolist())[:2]
    assert seqopt.load(tmp_path / "m.json").figures == test.figures


def test_version_2_files_still_open():
    for name, runs in json.loads((FIXTURES / "runs.json").read_text()).items():
        test = seqopt.load(FIXTURES / f"{name}.json")
        for run in runs:
            assert test.run(run["data"], run["seed"])[:2] == (run["decision"], len(run["data"]))


def test_sweep_and_compare(tmp_path):
    settings = {"errors": 0.05, "looks": [30, 60, 90]}
    for _ in range(2):
        table = seqopt.sweep(COINS, **settings, randomize=True, workers=1, out=tmp_path / "s.csv")
        assert (table["target_h2"], table["error_h2"]) == ([0.05], approx([0.05]))
    assert seqopt.compare(COINS, **settings, solvers="highs")["objective"] == approx(
        table["run_length"]
    )


def test_the_pictures():
    axes = seqopt.plots.regions(designed("two-sided"), scale="z")
    assert axes.get_legend_handles_labels()[1] == ["decide H0", "decide H1", "decide H2"]
    assert seqopt.plots.path(designed("dice"), [0] * 40).get_title().startswith("H0 after")
    image = seqopt.plots.regions(designed("dice"), n=20).images[0].get_array()
    assert (image[0, 0], image[0, -1], image[-1, 0]) == (0, 1, 2) and image.mask[200, 200]


def test_the_commands(tmp_path):
    path, laws = tmp_path / "t.json", [f"--hypothesis=bernoulli({p})" for p in (0.3, 0.5, 0.7)]
    made = cli("design", *laws, "--errors", "0.1,0.05,0.1", "--every", 20, "--save", path, "--json")
    assert json.loads(made.stdout)["target_errors"] == [0.1, 0.05, 0.1]
    assert "Decision: H2 after 20" in cli("run", path, "--totals", input="20,19\n").stdout
    assert len(json.loads(cli("simulate", path, "--exact", "--json").stdout)) == 3
    listed, weighted = (
        cli("simulate", path, "--exact", "--json", "--under", under).stdout
        for under in ("[(1,h2),(1,h0)]", "1,0,1")
    )
    assert json.loads(listed)[0]["run_length"] == json.loads(weighted)[0]["run_length"]
    assert "Give errors" in cli("design", *laws, "--alpha", 0.1, code=2).stderr


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: means(0, 1, 0), "h0 and h2 are identical"),
        (lambda: means(*range(9)), "up to eight"),
        (lambda: Hypotheses(norm(), norm(1), laplace(), expon()), "not of one such family"),
        (lambda: Hypotheses(AR1(0), AR1(0.3), AR1(0.6)), "has a state"),
        (lambda: seqopt.design(COINS, errors=(0.05, 0.05)), "a list of 3"),
        (lambda: seqopt.design(COINS, errors=(0.05, 0.05, 5)), r"errors\[2\] is a probability"),
        (lambda: seqopt.design(COINS, errors=0.05, under=(1, 1)), "Weights are 3 numbers"),
        (lambda: seqopt.design(COINS, errors=0.05, under="worst"), "one weight for each"),
        (lambda: seqopt.design(COINS, **FIVE), "Give errors"),
        (lambda: seqopt.design(COINS), "Give the targets"),
        (lambda: seqopt.design(shift(1), **FIVE, errors=0.05), "one or the other"),
        (lambda: seqopt.wald(COINS, **FIVE), "Use design"),
        (lambda: seqopt.discretize(COINS), "Use design or build"),
        (lambda: designed("coins").alpha, "Use errors"),
        (lambda: designed("coins").test.thresholds(n=3), "Use test.table"),
        (lambda: designed("coins").test.start().thresholds(), "Use test.table"),
        (lambda: designed("coins").test.run([0, 1, 2]), "Observation 3 is 2"),
    ],
)
def test_clear_errors(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("values", "looks", "length"),
    [
        ((0, 1, 100), None, (2 * 5.574952 + 1) / 3),  # two hypotheses, and one that is seen at once
        ((0, 1, 2), [1000, 2000], 1000),
        ((0, 50, 100, 150), None, 1),
    ],
)
def test_errors_too_small_for_a_float(values, looks, length):
    design = seqopt.design(means(*values), errors=0.05, looks=looks)
    assert design.run_length == approx(length, rel=2e-4) and design.errors[-1] < 1e-9


def test_a_last_look_that_is_barely_enough():
    design = seqopt.design(means(0, 1, 2), errors=0.05, horizon=13)
    assert design.errors == approx([0.05] * 3, rel=1e-4) and design.run_length < 11


def test_atoms_in_groups_leave_the_lp_a_chain():
    model = Hypotheses(*map(laplace, (0, 1, 2)))
    lp = seqopt.build(model, errors=0.1, looks=[4, 8, 18], grid=20)
    assert seqopt.solve(lp, "highs").objective == approx(seqopt.solve(lp, "policy").objective)


def test_a_deterministic_test_on_heavy_points():
    """A search over thresholds on the total found a plan of 7.1432."""
    design = seqopt.design(Hypotheses(*map(poisson, (3, 1, 6))), errors=0.02, looks=[2, 4, 10])
    assert design.run_length < 7.1432 and max(design.errors) <= 0.02
    assert "matrix SPRT, at 2, 4, 6, …" in str(design)


def test_a_family_whose_llr_has_a_pole_at_the_end_of_its_support():
    model = Hypotheses(*map(gamma, (1.5, 4, 9, 20)))
    best = seqopt.design(model, errors=0.05)
    found = seqopt.simulate(best.test, "h1", 100_000, seed=0)
    assert 1 - found.accept[1] == approx(best.errors[1], abs=4 * found.accept_se[1])
