"""What must hold for any model and targets."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import seqopt
from seqopt import Hypotheses, MarkovSwitching
from seqopt.analysis.fixed import fixed_sample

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
GAPS, TARGETS = (0.1, 2), (1e-8, 0.4)
EXAMPLES = 25  # for each property


@dataclass(frozen=True)
class Case:
    family: str
    gap: float
    alpha: float
    beta: float
    seed: int  # for whatever else a property varies

    @property
    def rng(self):
        return np.random.default_rng(self.seed)

    def model(self, at=0.0, unit=1.0):
        return Hypotheses(*(FAMILIES[self.family](gap, at, unit) for gap in (0, self.gap)))

    def design(self, model=None, **more):
        usual = {"alpha": self.alpha, "beta": self.beta, "randomize": True, "solver": "policy"}
        return seqopt.design(model or self.model(), **usual | more)


def drawn(seed):
    """Each family in turn. A number lies at an end of its range one time in four."""
    rng = np.random.default_rng([seed, 1])
    shares = rng.uniform(-1 / 6, 7 / 6, 3).clip(0, 1)
    gap, powers = GAPS[0] + np.ptp(GAPS) * shares[0], np.interp(shares[1:], [0, 1], np.log(TARGETS))
    return Case(list(FAMILIES)[seed % len(FAMILIES)], gap, *np.exp(powers), seed)


LONGEST = [
    Case(family, GAPS[0], TARGETS[0], TARGETS[0], seed)
    for seed, family in enumerate(["shift", "variance", "poisson"], 1000)
]
CASES = [*LONGEST, *map(drawn, range(60))]
PLAIN = cache(Case.design)  # the properties share their cases, and so these designs


def for_cases(suits=lambda case: True):
    chosen = list(filter(suits, CASES))[:EXAMPLES]
    assert len(chosen) == EXAMPLES
    return pytest.mark.parametrize("case", chosen, ids=lambda case: f"{case.family}{case.seed}")


@for_cases()
def test_tighter_targets_never_shorten_the_test(case):
    name, factor = ("alpha", "beta")[case.seed % 2], case.rng.uniform(0.2, 0.99)
    tight = case.design(**{name: factor * getattr(case, name)})
    assert tight.run_length >= PLAIN(case).run_length * (1 - 1e-5)


@for_cases()
def test_swapping_the_hypotheses_mirrors_the_test(case):
    model, plain = case.model(), PLAIN(case)
    swapped = case.design(
        Hypotheses(model.h1, model.h0), alpha=case.beta, beta=case.alpha, under="h1"
    )
    # A lattice too large to lay out gives figures only to the `error` that the design states.
    stated = 0 if case.family in CONTINUOUS else plain.error
    assert swapped.run_length == approx(plain.run_length, rel=max(1e-4, stated))
    if case.family in CONTINUOUS:
        assert -np.flip(swapped.test.thresholds(0)) == approx(plain.test.thresholds(0), abs=2e-3)


@for_cases(lambda case: case.family in CONTINUOUS)
def test_units_do_not_matter(case):
    at, power = case.rng.uniform([-100, -6], [100, 6])
    moved = case.design(case.model(at * 10**power, 10**power))
    assert moved.test.thresholds(0) == approx(PLAIN(case).test.thresholds(0), abs=1e-4)


# Closer hypotheses take thousands of stages, which take a minute or are refused.
@for_cases(lambda case: case.gap > 0.5)
def test_a_longer_horizon_never_hurts(case):
    free, (spare, more) = PLAIN(case), case.rng.integers([0, 1], [6, 31]).tolist()
    least = fixed_sample(free._wanted, True).size
    short, long = (case.design(horizon=least + spare + extra) for extra in (0, more))
    assert short.run_length >= long.run_length * (1 - 3e-4) >= free.run_length * (1 - 6e-4)


@for_cases()
def test_nothing_beats_the_lp(case):
    under, grid = ("h0", "h1", (1, 1))[case.seed % 3], (None, 25, 90)[case.seed // 3 % 3]
    found = case.design(under=under, grid=grid, randomize=case.seed % 2 == 0)
    assert found.solution.objective <= found.run_length * (1 + 1e-6)


@for_cases()
def test_at_walds_true_errors_our_test_is_never_longer(case):
    wald = seqopt.wald(case.model(), alpha=case.alpha, beta=case.beta)
    h0, h1 = seqopt.evaluate(wald, "h0"), seqopt.evaluate(wald, "h1")
    ours = case.design(alpha=h0.accept_h1, beta=h1.accept_h0)
    assert ours.run_length <= h0.run_length * (1 + 1e-4)


@for_cases()
def test_evaluate_agrees_with_simulate(case):
    rounded = case.family not in CONTINUOUS and case.seed % 2
    test = (case.design(randomize=False) if rounded else PLAIN(case)).test
    # From a random process towards the middle, until both decisions are common enough to count.
    for share in 0.5 + case.rng.uniform(-0.5, 0.5) * np.array([1, 1 / 4, 0]):
        under = FAMILIES[case.family](share * case.gap, 0, 1)
        exact = seqopt.evaluate(test, under)
        runs = int(min(50_000, 2e7 / exact.run_length))
        if min(exact.accept_h0, exact.accept_h1) * runs > 50:
            break
    else:
        pytest.fail("one decision is too rare to count")
    seen = seqopt.simulate(test, under, runs, seed=0)
    assert exact.accept_h1 == approx(seen.accept_h1, abs=4.5 * seen.accept_h1_se)
    assert exact.run_length == approx(seen.run_length, abs=4.5 * seen.run_length_se + 1e-9)
