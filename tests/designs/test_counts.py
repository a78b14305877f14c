"""Discrete data and LLRs with atoms, against exact formulas and recursions."""

import math
import re

import numpy as np
import pytest
from oracles import counted, every_test, lagrangian_bound, laplace_walk, mirrored_walk, two_steps
from pytest import approx
from scipy.signal import convolve2d
from scipy.stats import (
    bernoulli,
    binom,
    laplace,
    multinomial,
    norm,
    pareto,
    randint,
    rv_discrete,
    uniform,
)
from support import FIVE, assert_confirmed, design_once, enumerated

import seqopt
from seqopt import Hypotheses, InputError


def table(*probabilities):
    return rv_discrete(values=(range(len(probabilities)), probabilities))


def mirrored(up, down):
    """Hypotheses whose LLR is a ±1 walk, which is lazy if up + down < 1."""
    if up + down == 1:
        return Hypotheses(bernoulli(up), bernoulli(down))
    stay = 1 - up - down
    return Hypotheses(table(down, stay, up), table(up, stay, down))


WALKS = [(p, 1 - p) for p in (0.3, 0.4, 0.45, 0.48, 0.49, 0.495, 0.499)]
WALKS += [(0.01, 0.012), (0.1, 0.3), (0.196, 0.204), (0.002, 0.005)]


@pytest.mark.parametrize(("up", "down"), WALKS)
@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.2), (0.05, 0.05), (0.1, 0.001)])
def test_symmetric_walks_agree_with_gamblers_ruin(up, down, alpha, beta):
    model = mirrored(up, down)
    best = seqopt.design(model, alpha=alpha, beta=beta)
    truth = mirrored_walk(up, down, *best.test.thresholds())
    assert (best.alpha, best.beta, best.run_length) == approx(truth, rel=1e-6)
    assert truth[0] <= alpha and truth[1] <= beta

    wald = seqopt.wald(model, alpha=alpha, beta=beta)
    rival = mirrored_walk(up, down, *wald.thresholds())
    for test, right in (best.test, truth), (wald, rival):
        h0, h1 = seqopt.evaluate(test, "h0"), seqopt.evaluate(test, "h1")
        assert (h0.accept_h1, h1.accept_h0, h0.run_length) == approx(right, rel=1e-6)
    if rival[0] <= alpha and rival[1] <= beta:
        assert truth[2] <= rival[2]


def binomials(size, p0, p1):
    """The hypotheses, and their two pmfs."""
    laws = binom(size, p0), binom(size, p1)
    return Hypotheses(*laws), *(law.pmf(range(size + 1)) for law in laws)


def figures(best):
    return best.alpha, best.beta, best.run_length


@pytest.mark.parametrize(("p0", "p1"), [(0.3, 0.6), (0.05, 0.15)])
def test_error_covers_the_mass_that_an_endless_lattice_cuts_off(p0, p1):
    best = seqopt.design(Hypotheses(bernoulli(p0), bernoulli(p1)), **FIVE)
    h0, h1 = (enumerated(best.test, p0, p1, p) for p in (p0, p1))
    assert 0 < best.error < 1e-6
    assert figures(best) == approx((h0[1], h1[0], h0[2]), rel=best.error + 1e-10)


# Under H1 every observation has the same LLR. Under H0 it has too with probability `survival`, and
# otherwise rules H1 out. So a test is a number of observations after which it accepts H1.
ONE_SIDED = [
    (bernoulli(0.99), bernoulli(1), 0.99),
    (randint(0, 6), randint(0, 5), 5 / 6),
    (pareto(2), pareto(2, scale=1.1), 1 / 1.21),
    (uniform(0, 1.2), uniform(0, 1), 1 / 1.2),
]


@pytest.mark.parametrize(("h0", "h1", "survival"), ONE_SIDED)
@pytest.mark.parametrize("swapped", [False, True])
def test_a_one_sided_test_stops_as_soon_as_it_may(h0, h1, survival, swapped):
    model = Hypotheses(h1, h0) if swapped else Hypotheses(h0, h1)
    own, other = ("h1", "h0") if swapped else ("h0", "h1")
    best = seqopt.design(model, **FIVE, under=own)
    n = math.ceil(math.log(0.05) / math.log(survival))
    assert not best.test.randomized
    assert sorted([best.alpha, best.beta]) == approx([0, survival**n])
    assert best.run_length == approx((1 - survival**n) / (1 - survival))
    assert seqopt.evaluate(best.test, other).run_length == approx(n)


@pytest.mark.parametrize(("h0", "h1", "survival"), ONE_SIDED)
def test_ties_go_to_the_test_that_is_shorter_under_the_other_hypothesis(h0, h1, survival):
    best = seqopt.design(Hypotheses(h0, h1), **FIVE, randomize=True)
    # One run in twenty accepts H0 at once. The others stop at n or n + 1, to spend all of α.
    level = 0.05 / 0.95
    n = math.floor(math.log(level) / math.log(survival))
    later = (1 - level / survival**n) / (1 - survival)
    assert figures(best) == approx((0.05, 0.05, 0.05 + 0.95 * (1 - level) / (1 - survival)))
    assert seqopt.evaluate(best.test, "h1").run_length == approx(0.05 + 0.95 * (n + later))


@pytest.mark.parametrize(("alpha", "decimals"), [(0.05, 1), (0.01, 2)])
def test_rounded_uniform_data_keep_the_errors(alpha, decimals):
    best = seqopt.design(Hypotheses(uniform(0, 1), uniform(0, 1.2)), alpha=alpha, beta=0.05)
    for first in np.linspace(0, 1, 10**decimals + 1).round(decimals):
        assert best.test.run([first] + [0.5] * 30)[:2] == ("h0", 17)  # 1.2^−17 < 0.05 < 1.2^−16
    assert figures(best) == approx((0, 1.2**-17, 17))


def test_disjoint_supports_need_one_observation():
    assert figures(seqopt.design(Hypotheses(uniform(0, 1), uniform(2, 1)), **FIVE)) == (0, 0, 1)


def test_targets_inside_a_jump_are_met_exactly_only_by_randomising():
    model, targets = Hypotheses(laplace(0), laplace(1)), {"alpha": 0.08, "beta": 0.08}
    plain, drawn = (design_once(model, **targets, randomize=flag) for flag in (False, True))
    assert drawn.test.randomized and (drawn.alpha, drawn.beta) == approx((0.08, 0.08), rel=1e-3)
    assert not plain.test.randomized and max(plain.alpha, plain.beta) <= 0.08
    assert plain.optimum == approx(drawn.run_length) and "randomize=True" in plain.report()
    # Every observation above 1 has an LLR of 1, so its digits must not matter.
    assert len({plain.test.run([first, 2, 2, 2]).n for first in np.linspace(1.5, 3, 50)}) == 1


@pytest.mark.parametrize(
    ("size", "p0", "p1", "horizon"), [(1, 0.2, 0.7, 7), (2, 0.25, 0.6, 4), (4, 0.1, 0.4, 3)]
)
def test_a_short_horizon_gives_the_best_of_all_deterministic_tests(size, p0, p1, horizon):
    model, f0, f1 = binomials(size, p0, p1)
    tests = every_test(f0, f1, horizon)
    for alpha, beta in (0.2, 0.2), (0.1, 0.15), (0.05, 0.3), (0.3, 0.06), (0.12, 0.1), (0.08, 0.1):
        meeting = tests[(tests[:, 0] <= alpha) & (tests[:, 1] <= beta)]
        if len(meeting):
            best = seqopt.design(model, alpha=alpha, beta=beta, horizon=horizon)
            assert figures(best) == approx(counted(best.test, f0, f1))
            assert best.run_length == approx(meeting[:, 2].min())
        else:
            with pytest.raises(InputError, match=r"No (deterministic )?test"):
                seqopt.design(model, alpha=alpha, beta=beta, horizon=horizon)


@pytest.mark.parametrize(
    ("size", "p0", "p1", "targets", "horizon"),
    [
        (1, 0.04, 0.1, (0.04, 0.2), 112),  # a deterministic fixed sample needs 113
        (10, 0.2, 0.4, (0.025, 0.2), 5),
        (10, 0.22, 0.3, (0.001, 0.05), 68),  # so tight that the last threshold decides all
        (1, 0.3, 0.7, (0.05, 0.05), 30),
        (1, 0.2, 0.8, (0.05, 0.05), 30),
    ],
)
def test_a_deterministic_test_comes_within_a_per_cent_of_any_test(size, p0, p1, targets, horizon):
    model, f0, f1 = binomials(size, p0, p1)
    best = seqopt.design(model, alpha=targets[0], beta=targets[1], horizon=horizon)
    alpha, beta, run_length = counted(best.test, f0, f1)
    assert figures(best) == approx((alpha, beta, run_length))
    assert alpha <= targets[0] and beta <= targets[1] and best.test.horizon <= horizon
    bound = lagrangian_bound(f0, f1, horizon, targets, best.multipliers)
    assert bound <= run_length <= 1.01 * bound


def test_a_longer_horizon_never_lengthens_a_deterministic_test():
    model = Hypotheses(bernoulli(0.3), bernoulli(0.7))
    horizons = 17, 18, 20, 30, 31, 60, 100, 300, 1000
    lengths = [seqopt.design(model, **FIVE, horizon=horizon).run_length for horizon in horizons]
    assert (np.diff(lengths) <= 1e-12).all()
    assert lengths[-1] < seqopt.design(model, **FIVE).run_length


def test_a_long_horizon_is_as_good_as_constant_thresholds_that_just_meet_the_targets():
    step = math.log(0.7 / 0.3)
    alpha, beta, run_length = mirrored_walk(0.3, 0.7, -3 * step, 4 * step)
    best = seqopt.design(mirrored(0.3, 0.7), alpha=alpha, beta=beta, horizon=400)
    assert best.run_length <= run_length * (1 + 1e-9)
    assert best.alpha <= alpha * (1 + 1e-9) and best.beta <= beta * (1 + 1e-9)


@pytest.mark.parametrize(
    "targets", [(0.2, 0.12), (0.1, 0.2), (0.15, 0.15), (0.06, 0.3), (0.3, 0.06)]
)
def test_what_a_refusal_says_about_horizons_is_true(targets):
    model, f0, f1 = binomials(1, 0.2, 0.7)
    settings = {"alpha": targets[0], "beta": targets[1]}
    least = next(n for n in range(1, 8) if (every_test(f0, f1, n)[:, :2] <= targets).all(1).any())
    for horizon in range(1, least):
        with pytest.raises(InputError, match=f"; {least} is the least horizon that does"):
            seqopt.design(model, **settings, horizon=horizon)
    assert seqopt.design(model, **settings, horizon=least).test.horizon == least


def test_a_horizon_that_only_randomising_fits_is_not_called_impossible():
    # Of four observations, rejecting on two or more has errors (0.181, 0.084), and on three or more
    # (0.027, 0.348). A coin between them reaches (0.1, 0.223).
    model, f0, f1 = binomials(1, 0.2, 0.7)
    settings = {"alpha": 0.1, "beta": 0.225, "horizon": 4}
    assert not (every_test(f0, f1, 4)[:, :2] <= (0.1, 0.225)).all(axis=1).any()
    with pytest.raises(InputError, match=r"No deterministic test .* 4 .*randomize=True"):
        seqopt.design(model, **settings)
    assert seqopt.design(model, **settings, randomize=True).alpha == approx(0.1)


def test_the_note_names_a_horizon_that_shortens_the_test():
    model, f0, f1 = binomials(1, 0.2, 0.8)
    best = seqopt.design(model, **FIVE)
    assert figures(best) == approx(mirrored_walk(0.2, 0.8, *best.test.thresholds()))
    horizon, length = re.search(r"horizon=(\d+) .* about (\d+\.\d+)", best.report()).groups()
    alpha, beta, run_length = counted(
        seqopt.design(model, **FIVE, horizon=int(horizon)).test, f0, f1
    )
    assert run_length == approx(float(length), rel=1e-3)
    assert max(alpha, beta) <= 0.05 and run_length < 0.75 * best.run_length


def test_the_report_says_when_walds_test_misses_a_target():
    best = seqopt.design(Hypotheses(bernoulli(0), bernoulli(0.1)), **FIVE)
    n = math.ceil(math.log(0.05 / 0.95) / math.log(0.9))  # failures to Wald's lower threshold
    summary = best.summary()
    assert (summary["wald_alpha"], summary["wald_beta"]) == approx((0, 0.9**n))
    assert f"alpha 0, beta {0.9**n:.4g} (misses its target)" in best.report()
    assert "horizon" not in best.report()


def test_the_report_gives_walds_errors_where_they_meet_the_targets():
    best = seqopt.design(mirrored(0.3, 0.7), alpha=0.05, beta=0.1)
    truth = mirrored_walk(0.3, 0.7, math.log(0.1 / 0.95), math.log(0.9 / 0.05))
    summary = best.summary()
    assert [summary[f"wald_{name}"] for name in ("alpha", "beta", "run_length")] == approx(truth)
    assert "misses" not in best.report()


def by_two_steps(test, f0, f1):
    """(α, β, mean run length under H0), where only the first and last outcomes move the LLR."""
    f0, f1 = np.take(f0, [0, -1]), np.take(f1, [0, -1])
    h0, h1 = (two_steps(np.log(f1 / f0), f, *test.thresholds()) for f in (f0, f1))
    return h0[1], h1[0], h0[2]


@pytest.mark.parametrize(
    ("f0", "f1", "targets"),
    [
        ((0.75, 0.25), (0.7, 0.3), (0.01, 0.1)),
        ((0.2, 0.6, 0.2), (0.1713, 0.6, 0.2287), (0.05, 0.05)),  # 20 Elo points
        ((0.3, 0.4, 0.3), (0.2856, 0.4, 0.3144), (0.05, 0.05)),  # too long for a lattice
    ],
)
def test_a_long_test_on_counts_is_within_its_targets_and_near_the_optimum(f0, f1, targets):
    best = seqopt.design(Hypotheses(table(*f0), table(*f1)), alpha=targets[0], beta=targets[1])
    truth = by_two_steps(best.test, f0, f1)
    assert figures(best) == approx(truth, rel=best.error + 1e-10)
    assert truth[0] <= targets[0] and truth[1] <= targets[1]
    assert best.lower_bound <= truth[2] <= 1.003 * best.lower_bound


def test_targets_that_nearly_sum_to_one():
    # The first step must be up, and the walk must then gain nine more before it loses one. By
    # gambler's ruin that has chance 1/2 · 1/10, and takes 1 + 9/2 steps on average.
    best = seqopt.design(Hypotheses(bernoulli(0.5), bernoulli(0.5001)), alpha=0.05, beta=0.949976)
    assert (best.alpha, best.run_length) == approx((0.05, 5.5)) and best.beta <= 0.949976
    f0, f1 = (binom(np.arange(1, 400)[:, None], p).sf(np.arange(400)) for p in (0.5, 0.5001))
    least = 1 + ((f0 <= 0.05) & (1 - f1 <= 0.949976)).any(axis=1).argmax()
    assert best.summary()["fixed_sample_size"] == least


def test_a_published_run_length_between_the_hypotheses():
    test = seqopt.Test(Hypotheses(bernoulli(0.2), bernoulli(0.3)), -5.230904305, 5.135567802)
    assert seqopt.evaluate(test, bernoulli(0.246439728)).run_length == approx(517.47605, abs=1e-5)


def test_a_large_lattice_with_a_tight_horizon_is_rounded_closely():
    model, f0, f1 = binomials(1, 0.5, 0.54)
    best = seqopt.design(model, alpha=0.05, beta=0.2, horizon=1030)
    alpha, beta, run_length = counted(best.test, f0, f1)
    assert figures(best) == approx((alpha, beta, run_length)) and alpha <= 0.05 and beta <= 0.2
    assert run_length <= 1.004 * lagrangian_bound(f0, f1, 1030, (0.05, 0.2), best.multipliers)


@pytest.mark.parametrize("shift", [0.5, 1])
def test_laplace_data_agree_with_a_fine_chain(shift):
    best = design_once(Hypotheses(laplace(0), laplace(shift)), **FIVE)
    thresholds, cells = best.test.thresholds(), int(200 * shift)
    h0, h1 = (laplace_walk(shift, centre, *thresholds, cells) for centre in (0, shift))
    assert figures(best) == approx((h0[1], h1[0], h0[2]), rel=min(best.error, 1e-4))


@pytest.mark.parametrize(
    ("h0", "h1", "between"),
    [
        (table(0.3, 0.3, 0.4), table(0.6, 0.3, 0.1), table(0.45, 0.3, 0.25)),
        (uniform(0, 1), uniform(0.1, 1), None),  # the LLR is 0 until it decides
    ],
)
def test_atoms_with_a_clock(h0, h1, between):
    best = seqopt.design(Hypotheses(h0, h1), **FIVE, under=between or norm(0.5, 1))
    assert max(best.alpha, best.beta) <= 0.05
    if between:
        assert_confirmed(best, between, runs=100_000)
    else:  # a run goes on only while the data lie in (0.1, 1)
        assert 1 < best.run_length <= (1 + best.error) / (1 - norm.cdf(0.5) + norm.cdf(-0.4))


def batches(test, trials, p0, p1):
    """(α, β, mean run length under H0) of binomial batches, by following the total."""
    failure, success = np.log([(1 - p1) / (1 - p0), p1 / p0])
    step, mass, first, figures = (
        binom.pmf(range(trials + 1), trials, p0),
        np.ones(1),
        0,
        np.zeros(3),
    )
    for n in range(1, 4000):
        figures[2] += mass.sum()
        mass = np.convolve(mass, step)
        llr = n * trials * failure + (first + np.arange(len(mass))) * (success - failure)
        low, high = np.searchsorted(llr, test.thresholds(n=n))
        figures[:2] += mass[high:].sum(), mass[:low] @ np.exp(llr[:low])
        mass, first = mass[low:high], first + low
        if mass.sum() < 1e-12:
            return figures
    raise AssertionError("the runs did not end")


@pytest.mark.parametrize(("trials", "p1", "beta"), [(250, 0.508, 0.1), (500, 0.504, 0.2)])
def test_a_walk_that_stays_near_a_lattice_keeps_its_jumps(trials, p1, beta):
    best = seqopt.design(Hypotheses(binom(trials, 0.5), binom(trials, p1)), alpha=0.05, beta=beta)
    truth = batches(best.test, trials, 0.5, p1)
    assert (best.alpha, best.beta, best.run_length) == approx(truth, rel=1e-5)
    assert truth[0] <= 0.05 and truth[1] <= beta and best.gap < 0.015
    found = seqopt.evaluate(best.test, binom(trials, 0.5))
    assert (found.accept_h1, found.pmf @ np.arange(len(found.pmf))) == approx(truth[::2], rel=1e-5)


def test_a_lattice_whose_equations_are_iterated_is_still_exact():
    shares = [0.475, 0.32, 0.205], [0.25, 0.545, 0.205]
    test = seqopt.Test(Hypotheses(*(multinomial(5, p) for p in shares)), -1.6135, 3.905)
    step, mass, alpha = np.zeros((6, 6)), np.ones((1, 1)), 0.0
    for a, b in zip(*np.nonzero(np.add.outer(range(6), range(6)) <= 5), strict=True):
        step[a, b] = multinomial.pmf([a, b, 5 - a - b], 5, shares[0])
    for _ in range(90):
        mass = convolve2d(mass, step)
        llr = np.add.outer(*np.outer(np.log(np.divide(*shares[::-1]))[:2], range(len(mass))))
        alpha += mass[llr >= 3.905].sum()
        mass[(llr >= 3.905) | (llr <= -1.6135)] = 0
    assert seqopt.evaluate(test).accept_h1 == approx(alpha, rel=1e-8)
