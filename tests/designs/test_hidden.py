"""Filters whose errors jump, against enumeration, visible chains and a simulation of their own."""

import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import bernoulli, norm
from support import FIVE

import seqopt
from seqopt import AR, GARCH, HiddenMarkov, Hypotheses, InputError, MarkovChain

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))

from pairs import OwnChain, simulated

A, B = [[0.9, 0.1], [0.2, 0.8]], [[0.6, 0.4], [0.3, 0.7]]
BITS = Hypotheses(bernoulli(0.3), HiddenMarkov(A, [bernoulli(0.1), bernoulli(0.8)]))
LOOSE = {"alpha": 0.3, "beta": 0.3}


def enumerated(test, last):
    """(run length, α, β) of a test of BITS, over every sequence."""
    p0, p1, belief, figures = np.ones(1), np.ones(1), np.zeros(1), np.zeros(3)
    for n in range(1, last + 1):
        figures[0] += p0.sum()
        ahead = 0.1 + 0.7 * belief
        one = 0.1 + 0.7 * ahead
        belief = np.append(0.8 * ahead / one, 0.2 * ahead / (1 - one))
        p0, p1 = np.append(0.3 * p0, 0.7 * p0), np.append(one * p1, (1 - one) * p1)
        llr, (lower, upper) = np.log(p1 / p0), test.thresholds(belief, n)
        h1, going = llr >= upper, (lower < llr) & (llr < upper)
        figures[1:] += p0[h1].sum(), p1[~h1 & ~going].sum()
        p0, p1, belief = p0[going], p1[going], belief[going]
    return figures


def test_the_least_horizon_is_that_of_the_neyman_pearson_test():
    """Sorting all sequences by their likelihood ratio gives errors of .2996 and .2960 at 11."""
    with pytest.raises(InputError, match="11 is the least horizon"):
        seqopt.design(BITS, **LOOSE, horizon=10)


def test_a_design_on_bits_beats_constant_thresholds():
    best = seqopt.design(BITS, **LOOSE, horizon=20)
    found = enumerated(best.test, 20)
    assert found == approx([best.run_length, *best.errors], rel=best.error)
    assert found[1:].max() <= 0.3
    # Thresholds of −0.75 and 0.72, with 0 at the horizon, meet the targets in 8.0176.
    assert best.optimum < best.run_length < 7.5


def test_bits_in_groups():
    test = seqopt.Test(BITS, [-0.5, 0.1], [0.7, 0.1], looks=[5, 12])
    h0, h1 = seqopt.evaluate(test, "h0"), seqopt.evaluate(test, "h1")
    assert [h0.run_length, h0.accept_h1, h1.accept_h0] == approx(enumerated(test, 12), rel=1e-3)


def test_emissions_that_reveal_the_state_give_the_visible_chains_figures():
    emissions = [norm(), norm(12)]
    hidden = Hypotheses(HiddenMarkov(A, emissions), HiddenMarkov(B, emissions))
    visible = Hypotheses(MarkovChain(A), MarkovChain(B))
    found, known = (seqopt.evaluate(seqopt.wald(model, **FIVE)) for model in (hidden, visible))
    assert found.error < 0.005
    assert (found.run_length, found.accept_h1) == approx(
        (known.run_length, known.accept_h1), rel=max(found.error, known.error)
    )


def test_the_gilbert_channel():
    emissions = [bernoulli(0), bernoulli(0.7)]
    test = seqopt.wald(Hypotheses(HiddenMarkov(A, emissions), HiddenMarkov(B, emissions)), **LOOSE)
    found, seen = seqopt.evaluate(test), seqopt.simulate(test, "h0", 100_000, seed=0)
    assert found.run_length == approx(seen.run_length, abs=4 * seen.run_length_se)
    assert found.accept_h1 == approx(seen.accept_h1, abs=4 * seen.accept_h1_se)


def test_a_change_point():
    rate, shift = 0.2, 3
    pair = OwnChain(0, 0, (0, 0)), OwnChain(rate, 0, (0, shift))
    best = seqopt.design(Hypotheses(norm(), pair[1].process), **FIVE)

    class OnBothFilters:
        def thresholds(self, states, n):
            return best.test.thresholds(states[1], n)

    with np.errstate(divide="ignore"):
        found, se = simulated(OnBothFilters(), pair, 100_000)
    claimed = np.array([best.run_length, *best.errors])
    assert (np.abs(found - claimed) <= [0.001, best.error, 0.001] * claimed + 3 * se).all()
    # Each observation under H0 lowers the LLR by at most −log(1 − rate).
    assert 0.9 * np.log(19) / -np.log(1 - rate) < best.lower_bound <= best.optimum
    assert best.optimum <= best.run_length


def test_several_pairs_are_read_in_one_way_only():
    test = seqopt.load(Path(__file__).parents[1] / "fixtures" / "v2" / "pairs" / "garch.json")
    singly = np.transpose([test.thresholds((2, 5)), test.thresholds((3, 9))])
    assert np.array(test.thresholds([(2, 5), (3, 9)])) == approx(singly)
    assert np.array(test.thresholds((np.array([2, 3]), np.array([5, 9])))) == approx(singly)
    with pytest.raises(InputError, match="list of pairs"):
        test.thresholds(((2, 5), (3, 9)))


@pytest.mark.parametrize(("h0", "state"), [(norm(), -1), (AR([0.5]), (-1, -2))])
def test_a_negative_variance_is_refused(h0, state):
    test = seqopt.wald(Hypotheses(h0, GARCH(1, 0.1, 0.5)), **FIVE)
    with pytest.raises(InputError, match="variance"):
        test.thresholds(state)
