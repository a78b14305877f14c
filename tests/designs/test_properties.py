"""What must hold for any model and targets."""

import numpy as np
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import seqopt
from seqopt import Hypotheses, MarkovSwitching

# No shrinking: each of its hundreds of attempts would be a design.
quick = settings(
    max_examples=25, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)

FAMILIES = {
    "shift": lambda gap, at, unit: stats.norm(at + gap * unit, unit),
    "variance": lambda gap, at, unit: stats.norm(at, unit * (1 + gap)),
    "student": lambda gap, at, unit: stats.t(5, at + gap * unit, unit),
    "gamma": lambda gap, at, unit: stats.gamma(2, at, unit * (1 + gap)),
    "switching": lambda gap, at, unit: MarkovSwitching(
        [[0.5 + gap / 5, 0.5 - gap / 5], [0.4, 0.6]],
        [stats.norm(at + gap * unit, unit), stats.norm(at + gap * unit / 2, unit)],
    ),
    "bernoulli": lambda gap, at, unit: stats.bernoulli(0.2 + gap / 3),
    "poisson": lambda gap, at, unit: stats.poisson(1 + 1.5 * gap),
}
CONTINUOUS = list(FAMILIES)[:5]
targets = st.floats(-8, np.log10(0.4)).map(lambda power: 10**power)


def cases(names=tuple(FAMILIES)):
    return st.tuples(st.sampled_from(names), st.floats(0.1, 2), targets, targets)


def model_of(case, at=0.0, unit=1.0):
    return Hypotheses(*(FAMILIES[case[0]](gap, at, unit) for gap in (0, case[1])))


def best(case, model=None, **more):
    more = {"alpha": case[2], "beta": case[3], "randomize": True, "solver": "policy"} | more
    return seqopt.design(model or model_of(case), **more)


@quick
@given(cases(), st.floats(0.2, 0.99), st.sampled_from(["alpha", "beta"]))
def test_tighter_targets_never_shorten_the_test(case, factor, name):
    loose = best(case)
    tight = best(case, **{name: factor * loose.test.figures[f"target_{name}"]})
    assert tight.run_length >= loose.run_length * (1 - 1e-5)


@quick
@given(cases())
def test_swapping_the_hypotheses_mirrors_the_test(case):
    model = model_of(case)
    plain = best(case)
    swapped = best(case, Hypotheses(model.h1, model.h0), alpha=case[3], beta=case[2], under="h1")
    # A lattice too large to lay out gives figures only to the `error` that the design states.
    stated = 0 if case[0] in CONTINUOUS else plain.error
    assert swapped.run_length == approx(plain.run_length, rel=max(1e-4, stated))
    if case[0] in CONTINUOUS:
        assert -np.flip(swapped.test.thresholds(0)) == approx(plain.test.thresholds(0), abs=2e-3)


@quick
@given(cases(CONTINUOUS), st.floats(-100, 100), st.floats(-6, 6))
def test_units_do_not_matter(case, at, power):
    moved = best(case, model_of(case, at * 10**power, 10**power))
    assert moved.test.thresholds(0) == approx(best(case).test.thresholds(0), abs=1e-4)


@quick
@given(cases(), st.integers(0, 5), st.integers(1, 30))
def test_a_longer_horizon_never_hurts(case, spare, more):
    free = best(case)
    assume(free.run_length <= 150)  # thousands of stages take a minute, or are refused
    least = free.summary()["fixed_sample_size"]
    short, long = (best(case, horizon=least + spare + extra) for extra in (0, more))
    assert short.run_length >= long.run_length * (1 - 3e-4) >= free.run_length * (1 - 6e-4)


@quick
@given(
    cases(), st.sampled_from(["h0", "h1", (1, 1)]), st.sampled_from([None, 25, 90]), st.booleans()
)
def test_nothing_beats_the_lp(case, under, grid, randomize):
    found = best(case, under=under, grid=grid, randomize=randomize)
    assert found.solution.objective <= found.run_length * (1 + 1e-6)


@quick
@given(cases())
def test_at_walds_true_errors_our_test_is_never_longer(case):
    wald = seqopt.wald(model_of(case), alpha=case[2], beta=case[3])
    h0, h1 = seqopt.evaluate(wald, "h0"), seqopt.evaluate(wald, "h1")
    assert best(case, alpha=h0.accept_h1, beta=h1.accept_h0).run_length <= h0.run_length * (
        1 + 1e-4
    )


@quick
@given(cases(), st.floats(0, 1), st.booleans())
def test_evaluate_agrees_with_simulate(case, share, randomize):
    test, under = best(case, randomize=randomize).test, FAMILIES[case[0]](share * case[1], 0, 1)
    exact = seqopt.evaluate(test, under)
    runs = int(min(50_000, 2e7 / exact.run_length))
    assume(min(exact.accept_h0, exact.accept_h1) * runs > 50)
    seen = seqopt.simulate(test, under, runs, seed=0)
    assert exact.accept_h1 == approx(seen.accept_h1, abs=4.5 * seen.accept_h1_se)
    assert exact.run_length == approx(seen.run_length, abs=4.5 * seen.run_length_se + 1e-9)
