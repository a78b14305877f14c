"""No weight, constant or unit changes an optimum, or what its certificate lets pass."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import FIVE
from test_reading import PLAIN, direct
from test_stopping_block import around

import seqopt

OPTIMUM = direct(PLAIN)


def in_units(alpha, beta, way=PLAIN):
    stop = {"h1": {"alpha": alpha * PLAIN.z0}, "h0": {"beta": beta * PLAIN.z1}}
    targets = {"alpha": 0.05 * alpha, "beta": 0.05 * beta}
    lp = around(seqopt.StoppingBlock(PLAIN.start, {"go": (way, 1)}, stop, targets))
    if lp.component("dual") is None:
        lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return lp


@pytest.mark.parametrize("weight", [1e-8, 1e-13, 1e12])
def test_the_objectives_weight(weight, solver):
    lp = in_units(1, 1)
    lp.objective.expr = weight * lp.plan.value
    solution = seqopt.solve(lp, solver)
    assert (solution.objective / weight, solution.diagnostics.cost) == approx((OPTIMUM, OPTIMUM))
    assert not solution.diagnostics.warnings


@pytest.mark.parametrize("units", [(1e9, 1), (1e12, 3e-7), (1e-11, 1e-11)])
def test_the_losses_units(units, solver):
    bare, placed = (
        seqopt.solve(in_units(*units, way), solver, time_limit=60) for way in (PLAIN.H, PLAIN)
    )
    for found in bare.diagnostics, placed.diagnostics:
        assert found.cost == approx(OPTIMUM)
        assert np.divide([found.alpha, found.beta], units) == approx(0.05)
    expected = seqopt.solve(in_units(1, 1), "policy").test.thresholds()
    assert placed.test.thresholds() == approx(expected, abs=1e-5)


def test_a_light_block_beside_a_heavy_one(general):
    lp = in_units(1, 1)
    lp.heavy = seqopt.SequentialTestBlock(PLAIN, alpha=0.1, beta=0.02)
    lp.objective.expr = lp.heavy.value + (1e-4 if general == "glpk" else 1e-8) * lp.plan.value
    assert seqopt.solve(lp, general).blocks["plan"].diagnostics.cost == approx(OPTIMUM)


def test_a_small_weight_that_a_constraint_carries(general):
    lp = seqopt.build(PLAIN, **FIVE)
    lp.floor = pyo.Var()
    lp.below = pyo.Constraint(expr=lp.floor <= lp.test.value)
    lp.objective.expr = 1e-10 * lp.floor
    assert seqopt.solve(lp, general).diagnostics.cost == approx(OPTIMUM)


@pytest.mark.parametrize(
    ("weight", "constant", "unit"), [(1e-9, 0, 1), (1e9, 0, 1), (1, 1e9, 1), (1, 0, 1e12)]
)
def test_the_certificate_judges_a_wrong_answer_alike(weight, constant, unit):
    def of_other_targets(weight, constant, unit):
        lp = in_units(unit, 1)
        lp.objective.expr = weight * lp.plan.value + constant
        seqopt.solve(lp)
        lp.plan.target["alpha"] = 0.0501 * unit
        return seqopt.certify(lp).worst

    expected = of_other_targets(1, 0, 1)
    assert (
        of_other_targets(weight, constant, unit) == approx(expected, rel=1e-3) and expected > 1e-5
    )
