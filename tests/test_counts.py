"""Discrete data and LLRs with atoms, against exact formulas and recursions."""

import pytest
from oracles import mirrored_walk
from pytest import approx
from scipy.stats import bernoulli, rv_discrete

import seqopt
from seqopt import Hypotheses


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
