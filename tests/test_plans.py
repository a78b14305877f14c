"""Plans of one's own, their tables, and running on totals."""

import json
import re
from math import inf
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import (
    bernoulli,
    binom,
    expon,
    gamma,
    laplace,
    multivariate_normal,
    norm,
    poisson,
    rv_discrete,
)
from support import FIVE, cli, designed, shift, streams

import seqopt
from seqopt import AccuracyError, Hypotheses, InputError, Looks, Test

# Written by the release that introduced version 2. They must never be written again.
FIXTURES = Path(__file__).parent / "fixtures" / "v2"
PHASE_TWO = Hypotheses(bernoulli(0.2), bernoulli(0.4))
SIMON = Test(PHASE_TWO, [3, 12], [inf, 13], looks=[13, 43], scale="total")
SAFETY = Test(Hypotheses(bernoulli(0.04), bernoulli(0.1)), -1.568616, 2.995732, looks=range(4, 76))


def test_the_table_in_gsdesigns_tests():
    curve = seqopt.operating_characteristic(SAFETY, bernoulli, [0.02, 0.04, 0.06, 0.08, 0.1, 0.12])
    assert curve["accept_h0"] == approx([0.964, 0.769, 0.506, 0.291, 0.155, 0.079], abs=5e-4)
    assert curve["accept_h1"] == approx([0.001, 0.019, 0.108, 0.290, 0.516, 0.714], abs=5e-4)
    assert curve["run_length"] == approx([34.8, 46.4, 54.3, 56.1, 52.8, 46.8], abs=0.05)
    seen = seqopt.simulate(SAFETY, bernoulli(0.06), seed=1)
    assert seen.undecided == approx(curve[2]["undecided"], abs=4 * seen.undecided_se)
    assert seen.pmf == approx(seqopt.evaluate(SAFETY, bernoulli(0.06)).pmf, abs=5e-3)


def test_simons_design():
    going = np.arange(4, 14)
    for under, p in ("h0", 0.2), ("h1", 0.4):
        found, mass = seqopt.evaluate(SIMON, under), binom.pmf(going, 13, p)
        assert found.accept_h1 == approx(mass @ binom.sf(12 - going, 30, p))
        assert (found.run_length, found.undecided) == approx((13 + 30 * mass.sum(), 0))
    assert SIMON.table()["reject_at_least"] == [None, 13]


def test_bounds_for_efficacy_alone_against_the_multivariate_normal():
    n, z = np.array([40, 80, 120]), [3.471, 2.454, 2.004]  # O'Brien and Fleming's
    test = Test(shift(0.3), [-inf, -inf, z[2]], z, looks=n, scale="z")
    for mean in 0, 0.1, 0.3:
        scores = multivariate_normal(
            mean * n**0.5, np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n))
        )
        going = [scores.cdf(z[:k] + [inf] * (3 - k)) for k in (1, 2, 3)]
        found = seqopt.evaluate(test, norm(mean))
        assert (found.accept_h0, found.undecided) == approx((going[2], 0), abs=5e-5)
        assert found.run_length == approx(40 * (1 + going[0] + going[1]), rel=5e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_a_one_sided_test_may_never_end(side):
    """A ±1 walk that climbs with probability p reaches 8 with (p/q)^8, or in 8/(p − q) steps."""
    model, height = Hypotheses(bernoulli(0.4), bernoulli(0.6)), 7.5 * np.log(1.5)
    test = Test(model, -inf, height) if side > 0 else Test(model, -height, inf)
    for climb in 0.3, 0.4:
        under = bernoulli(0.5 + side * (climb - 0.5))
        found, seen = seqopt.evaluate(test, under), seqopt.simulate(test, under, 20_000, seed=2)
        assert 1 - found.undecided == approx((climb / (1 - climb)) ** 8, rel=1e-6)
        assert seen.undecided == approx(found.undecided, abs=4 * seen.undecided_se)
        assert (
            found.run_length == seen.run_length == found.quantile(0.5) == seen.quantile(0.5) == inf
        )
    slow = seqopt.evaluate(test, bernoulli(0.5 + side * 0.02))
    assert (slow.undecided, slow.run_length) == approx((0, 8 / 0.04), rel=1e-6)
    driftless = seqopt.evaluate(test, bernoulli(0.5))
    assert (driftless.undecided, driftless.run_length) == (0, inf)


def test_a_trapped_test_is_told_from_a_slow_one():
    def draws(rest):
        return rv_discrete(values=(range(3), [rest, 1 - 2 * rest, rest]))

    test = Test(Hypotheses(draws(0.2), rv_discrete(values=(range(3), [0.1, 0.6, 0.3]))), -2, 2)
    with pytest.raises(AccuracyError, match="may never end"):
        seqopt.evaluate(test, draws(0))
    with pytest.raises(AccuracyError, match="so slow"):
        seqopt.evaluate(test, draws(1e-13))


FAMILIES = {
    "bernoulli": (bernoulli(0.4), bernoulli(0.2), bernoulli(0.3), {"horizon": 70}),
    "binomial": (binom(5, 0.2), binom(5, 0.4), binom(5, 0.3), {"looks": Looks(every=2)}),
    "poisson": (poisson(2), poisson(3), poisson(2.5), {"looks": Looks(first=5)}),
    "exponential": (expon(scale=2), expon(), expon(scale=1.4), {"looks": [8, 16, 30]}),
    "gaussian": (norm(1100, 130), norm(1000, 130), norm(1050, 130), {"looks": Looks(every=3)}),
    "zero defects": (bernoulli(0), bernoulli(0.1), bernoulli(0.03), {"looks": Looks(every=10)}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_following_the_printed_table_gives_the_monitors_decisions(family):
    h0, h1, between, settings = FAMILIES[family]
    test = seqopt.design(Hypotheses(h0, h1), **FIVE, **settings).test
    head, *lines = (line.split() for line in str(test.table(300)).split("\n\n")[0].splitlines())
    sign = 1 if head[3:] == ["accept_at_most", "reject_at_least"] else -1
    n, _, _, accept, reject = np.array(
        [[c.replace("never", "nan") for c in r] for r in lines], float
    ).T
    data = between.rvs((10_000, 300), random_state=4)
    totals = data.cumsum(axis=1)[:, n.astype(int) - 1]
    rejects = sign * totals >= sign * reject
    last = (rejects | (sign * totals <= sign * accept)).argmax(axis=1)
    for index, (stream, look) in enumerate(zip(data, last, strict=True)):
        expected = "h1" if rejects[index, look] else "h0", n[look]
        assert test.run(stream)[:2] == expected
        if index < 200:
            monitor = test.start()
            for count, total in zip(n[: look + 1], totals[index], strict=False):
                monitor.update_total(count, total)
            assert monitor.outcome == (*expected, approx(test.run(stream).llr, abs=1e-9))


@pytest.mark.parametrize("shifts", [(0, 1), (0, 1, -1)])
def test_printed_totals_keep_their_digits_far_from_zero(shifts):
    def printed(mean):
        model = Hypotheses(*(norm(mean + shift / 50, 0.05) for shift in shifts))
        best = seqopt.design(model, errors=0.05, looks=[50, 100])
        lines = f"{best.report()}\n{best.test.table()}".splitlines()
        return np.array([line.split()[3:5] for line in lines if line.startswith("50 ")], float)

    near, far = printed(0), printed(1e6)
    totals = far[:, 0] > 1e7
    assert totals.sum() == 2
    assert far[totals] - 50e6 == approx(near[totals], abs=1e-4)


def test_the_tables_probabilities():
    plan = Test(shift(1), [-1, 0.5], [2, 1], looks=[4, 9], scale="z").table()
    assert [plan[0][name] for name in ("accept_at_most", "reject_at_least", "p_reject")] == approx(
        [-2, 4, norm.sf(2)]
    )
    first = [plan[0][f"{made}_under_{true}"] for true in ("h0", "h1") for made in ("h0", "h1")]
    assert first == approx([norm.cdf(-1), norm.sf(2), norm.cdf(-3), 0.5], rel=1e-4)
    assert "binding" in str(plan) and "undecided" in plan.notes[-1]
    for kind in "iid", "markov", "ar1", "randomized", "horizon":
        best = designed(kind)
        last = best.test.table()[-1]
        assert (last["alpha_spent"], last["beta_spent"]) == approx(
            (best.alpha, best.beta), rel=1e-3
        )


def test_the_note_continues_an_endless_table():
    test = designed("discrete").test
    slope, accept, _, reject = map(float, re.findall(r"\d+\.\d+", test.table(5).notes[-1]))
    row = test.table(200)[-1]
    assert row["accept_at_most"] == np.floor(slope * 200 - accept)
    assert row["reject_at_least"] == np.ceil(slope * 200 + reject)


def test_the_errors_hold_for_composite_hypotheses():
    best = seqopt.design(PHASE_TWO, **FIVE, looks=[20, 40, 70], under=bernoulli(0.3))
    values = np.linspace(0.02, 0.98, 49)
    rejects = np.array(seqopt.operating_characteristic(best.test, bernoulli, values)["accept_h1"])
    assert (np.diff(rejects) >= -1e-15).all()
    assert rejects[values < 0.201].max() <= 0.05 and rejects[values > 0.399].min() >= 0.95


def test_a_monitor_waits_for_its_looks():
    monitor = SIMON.start()
    assert monitor.run([0] * 12) == (None, 12, approx(12 * np.log(0.75)))
    assert monitor.thresholds() == SIMON.thresholds(n=12) == (-inf, inf) and monitor.next_look == 13
    assert monitor.update(0).decision == "h0" and monitor.next_look is None
    data = iter([0] * 10 + ([1] + [0] * 14) * 10)
    monitor = SAFETY.start()
    assert monitor.run(data)[:2] == (None, 75) and len(list(data)) == 85
    with pytest.raises(InputError, match="ended undecided"):
        monitor.update(0)


@pytest.mark.parametrize(
    ("n", "total", "cause"),
    [
        (14, 5, "skip the look at 13"),
        (10, 5, "reached 10 already"),
        (13, 14, "cannot have the total"),
        (13, 4.5, "cannot have the total"),
        (13, 3, "cannot follow"),
        (13, 8, "cannot follow"),
        (12.5, 5, "whole number"),
        (13, "5", "finite number"),
    ],
)
def test_bad_totals_change_nothing(n, total, cause):
    monitor = SIMON.start()
    before = monitor.run([1] * 4 + [0] * 6)
    with pytest.raises(InputError, match=cause):
        monitor.update_total(n, total)
    assert monitor.outcome == before and monitor.update_total(13, 7).decision is None


def test_totals_need_a_linear_llr():
    for test in Test(Hypotheses(laplace(), laplace(1)), -2, 2), designed("clock").test:
        with pytest.raises(InputError, match="cannot go by the total"):
            test.start().update_total(1, 0.5)


@pytest.mark.parametrize(
    ("lower", "upper", "settings", "cause"),
    [
        ([-1, -2], 2, {"looks": [5, 10, 15]}, "each of the 3 looks"),
        ([-1, -2], 2, {"looks": Looks(every=5)}, "unless you list the looks"),
        (-inf, inf, {}, "never decides"),
        (inf, inf, {"looks": [5]}, "may be -inf"),
        (np.nan, 2, {}, "finite numbers or"),
        (-1, 2, {"looks": [5, 4]}, "4 follows 5"),
        (-1, 2, {"looks": Looks(count=2, inflation=1.1)}, "List the looks"),
        (-1, 2, {"scale": "total"}, "looks that end"),
        (-1, 2, {"scale": "z", "looks": [5]}, "Gaussian mean"),
        (5, 2, {"scale": "total", "looks": [5]}, "above its upper"),
    ],
)
def test_bad_plans(lower, upper, settings, cause):
    with pytest.raises(InputError, match=cause):
        Test(PHASE_TWO, lower, upper, **settings)


@pytest.mark.parametrize("name", sorted(json.loads((FIXTURES / "runs.json").read_text())))
def test_version_2_files_open_and_save_again(name, tmp_path):
    test = seqopt.load(FIXTURES / f"{name}.json")
    for run in json.loads((FIXTURES / "runs.json").read_text())[name]:
        expected = run["decision"], len(run["data"]), approx(run["llr"])
        monitor = test.start(run["seed"])
        monitor.run(run["data"][:3])
        monitor.save(tmp_path / "m.json")
        assert seqopt.resume(tmp_path / "m.json").run(run["data"][3:]) == expected
        assert test.run(np.array(run["data"]), run["seed"]) == expected
    again = seqopt.load(tmp_path / "m.json")
    assert (again.looks, again.figures) == (test.looks, test.figures)


def test_a_test_is_saved_in_the_oldest_version_that_holds_it(tmp_path):
    for test, version in (designed("horizon").test, 1), (SIMON, 2):
        test.save(tmp_path / "t.json")
        assert json.loads((tmp_path / "t.json").read_text())["version"] == version


def test_arrays_and_single_observations_agree_between_looks():
    test = seqopt.load(FIXTURES / "clock.json")
    for data in streams(laplace(0.5), 50, 16, 3):
        assert test.run(data) == approx(test.run(data.tolist()))


def test_the_commands(tmp_path):
    path = tmp_path / "t.json"
    model = "--h0", "bernoulli(0.2)", "--h1", "bernoulli(0.4)", "--beta", 0.2
    report = cli("design", *model, "--looks", "13,43", "--save", path).stdout
    assert re.search(r"\n13 .* 3 +8 ", report) and "best fixed sample" in report
    assert json.loads(cli("table", path, "--json").stdout) == seqopt.load(path).table().rows
    done = cli("run", path, "--totals", "--json", input="Total;N\n2;5\n5;13\n13;43\n")
    assert json.loads(done.stdout)["decision"] == "h1"
    assert (
        "next look is at observation 43"
        in cli("run", path, "--totals", input="13,5\n", code=3).stdout
    )
    assert (
        "Line 2: The totals at n = 20 skip"
        in cli("run", path, "--totals", input="5 2\n20 9\n", code=2).stderr
    )
    assert "--n-column" in cli("run", path, "--totals", input="hits,shots\n5,13\n", code=2).stderr
    assert "Drop it" in cli("design", "iid", "--looks", "5,20", "--every", 5, code=2).stderr


def test_plots_use_the_tables_scale():
    test = Test(shift(1), [-1, 1], [2, 1], looks=[4, 9], scale="z")
    reject, accept = seqopt.plots.thresholds(test, scale="z").lines
    assert (reject.get_xydata(), accept.get_ydata()) == (
        approx(np.array([[4, 2], [9, 1]])),
        approx([-1, 1]),
    )
    reject, _, data = seqopt.plots.path(test, [1, 2, 0, 3, 7], scale="total").lines
    assert reject.get_ydata() == approx([4]) and data.get_ydata() == approx([0, 1, 3, 3, 6])
    with pytest.raises(InputError, match="Gaussian mean"):
        seqopt.plots.thresholds(SIMON, scale="z")


@pytest.mark.parametrize("group", [40, 200, 100_000])
def test_pococks_bound_holds_for_groups_of_any_size(group):
    """0.0250113 is from the multivariate normal law of the five scores."""
    test = Test(shift(0.5), -inf, 2.413, looks=range(group, 6 * group, group), scale="z")
    assert test.table()["alpha_spent"][-1] == approx(0.0250113, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "bounds", "total"),
    [
        (Hypotheses(norm(0), norm(1)), (-40, 62), norm(0, 1000**0.5)),
        (Hypotheses(expon(), expon(scale=2)), (900, 1100), gamma(1000)),
        (Hypotheses(bernoulli(0.2), bernoulli(0.6)), (190, 220.5), binom(1000, 0.2)),
    ],
)
def test_thresholds_far_from_an_llr_of_zero(model, bounds, total):
    plan = Test(model, *bounds, looks=[1000], scale="total").table()
    assert plan["h0_under_h0"] == approx([total.cdf(bounds[0])], rel=1e-6)
    assert plan["h1_under_h0"] == approx([total.sf(bounds[1])], rel=1e-6)
    assert plan["h1_under_h1"] == approx([1])


def test_an_audit_with_almost_no_drift():
    """By gambler's ruin, eight steps from the threshold; and by Siegmund's corrected diffusion."""
    coin = Test(Hypotheses(bernoulli(0.4), bernoulli(0.6)), -inf, 3)
    assert seqopt.evaluate(coin, bernoulli(0.499)).undecided == approx(1 - (499 / 501) ** 8, 1e-4)
    assert seqopt.evaluate(coin, bernoulli(0.501)).run_length == approx(8 / 0.002, rel=1e-4)
    found = seqopt.evaluate(Test(shift(1), -inf, 3), norm(0.499))
    assert found.undecided == approx(-np.expm1(-0.002 * 3.5826), rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("looks", [[10], [10, 20]])
def test_a_plan_that_ends_at_its_first_look(looks):
    model = Hypotheses(bernoulli(0.2), bernoulli(0.4))
    plan = Test(model, 0.5, 0.5, looks=looks).table()
    assert plan["alpha_spent"][-1] == approx(binom(10, 0.2).sf(3))


def test_the_rows_of_a_randomised_table_hold_the_weights():
    model = Hypotheses(bernoulli(0.2), bernoulli(0.4))
    test = seqopt.design(model, alpha=0.05, beta=0.2, looks=[13, 43], randomize=True).test
    weights = [row["weight"] for row in test.table() if row["n"] == 13]
    assert len(weights) > 1 and weights == list(test.procedure.weights)


def test_a_bound_that_no_lifetimes_can_reach_is_never():
    from scipy.stats import expon

    test = seqopt.wald(Hypotheses(expon(scale=2), expon(scale=1)), alpha=0.1, beta=0.1)
    # The LLR is n·log 2 − total/2, and must reach log 9.
    assert test.table(4)["reject_at_most"] == [None, None, None, approx(2 * np.log(16 / 9))]
