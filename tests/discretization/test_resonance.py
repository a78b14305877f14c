"""What a grid misses of a walk that stays near a lattice, and counts followed look by look."""

import numpy as np
import pytest
from oracles import counted
from pytest import approx
from scipy.stats import bernoulli, rv_discrete

import seqopt
from seqopt.discretization.counts import Counts
from seqopt.discretization.resonance import Resonance
from seqopt.discretization.span import Specification


def walk_of(h0, h1):
    return Specification.of(seqopt.Hypotheses(h0, h1), 0.05, 0.05, "h0", None).walk


def test_steps_of_nearly_one_size_resonate_at_their_common_unit():
    found = Resonance.of(walk_of(bernoulli(0.49), bernoulli(0.51001)), 6)
    unit = np.log(0.51 / 0.49)
    assert found.frequencies[0] == approx(2 * np.pi / unit, rel=0.01)
    assert unit / 10 < found.missed(0.0031) < unit
    assert found.missed(1e-6) < found.missed(0.0031) / 20


def test_unlike_steps_do_not():
    assert not len(Resonance.of(walk_of(bernoulli(0.25), bernoulli(0.26)), 6).frequencies)


@pytest.mark.parametrize("looks", [range(1, 41), [3, 10, 11, 40]])
def test_followed_counts_are_those_of_a_plain_recursion(looks):
    f0, f1 = np.array([0.49, 0.42, 0.09]), np.array([0.25, 0.5, 0.25])
    model = seqopt.Hypotheses(*(rv_discrete(values=(range(3), f)) for f in (f0, f1)))
    upper = 2.5 * (1 - np.array(looks) / 40)
    test = seqopt.Test(model, 0.1 - upper, 0.1 + upper, looks=looks)
    walk = walk_of(model.h0, model.h1).with_looks(test.procedure.looks)
    paths = Counts.of(walk, len(looks)).followed(test.procedure.rules[0], len(looks))
    assert paths.figures[[1, 2, 0]] == approx(counted(test, f0, f1), rel=1e-12)
    assert not len(paths.rest)
