"""The parts of a discretisation, against the identities and closed forms that they must keep."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import expon
from support import nystrom, shift

from seqopt import Hypotheses, examples
from seqopt.analysis.fredholm import Evaluator
from seqopt.discretization.axes import Axis, Layers
from seqopt.discretization.cells import EvenCells
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Specification
from seqopt.runtime.rule import Rule

UNEVEN = np.array([-2, -1.5, -0.2, 0, 0.3, 1.4, 2])
INSIDE = np.random.default_rng(0).uniform(-2, 2, 200)


def span_of(model, horizon=None):
    return Specification.of(model, 0.01, 0.01, "h0", horizon).span()


@pytest.mark.parametrize("order", [2, 4])
def test_an_axis_keeps_the_powers_below_its_order(order):
    nodes, shares = Axis(UNEVEN, order).share(INSIDE)
    for power in range(order):
        assert (shares * UNEVEN[nodes] ** power).sum(axis=1) == approx(INSIDE**power)
    assert (shares.min() >= 0) == (order == 2)


def test_an_exponential_axis_keeps_the_mean_of_the_exponential():
    nodes, shares = Axis(UNEVEN, warp=np.exp).share(INSIDE)
    assert (shares * np.exp(UNEVEN[nodes])).sum(axis=1) == approx(np.exp(INSIDE))


def test_a_folded_axis_ignores_the_sign_and_ends_at_its_last_node():
    axis = Axis(UNEVEN[3:], folded=True)
    nodes, shares = axis.share(np.array([-1, 1, -7]))
    assert (shares * axis.nodes[nodes]).sum(axis=1) == approx([1, 1, 2])


def test_a_folded_axis_shares_across_zero_as_the_whole_axis_would():
    half = np.array([0, 0.3, 0.7, 1.2, 1.6, 2])
    whole = np.append(-half[:0:-1], half)
    means = []
    for axis in Axis(half, 4, folded=True), Axis(whole, 4):
        nodes, shares = axis.share(np.abs(INSIDE))
        means.append((shares * np.cos(3 * axis.nodes[nodes])).sum(axis=1))
    assert means[0] == approx(means[1])


def test_layers_keep_the_product_of_state_and_clock():
    layers = Layers(Axis(UNEVEN), Axis(np.linspace(-2, 2, 4)))
    found, shares = layers.share(INSIDE, INSIDE[::-1])
    states, clocks = layers.coordinates
    assert (shares * (states * clocks)[found]).sum(axis=1) == approx(INSIDE * INSIDE[::-1])


@pytest.mark.parametrize("order", [2, 3])
def test_cells_keep_the_mass_under_both_hypotheses(order):
    cells = EvenCells(span_of(shift(1)).walk, UNEVEN, 1, order)
    nodes, shares = cells.land(INSIDE[:, None], np.zeros((200, 1), int), np.ones((200, 1)))

    def mean(function):
        return (shares * function(UNEVEN[nodes])).sum(axis=(1, 2))

    assert mean(np.ones_like) == approx(1)
    assert mean(np.exp) == approx(np.exp(INSIDE))
    if order == 3:
        assert mean(np.array) == approx(INSIDE)
    else:  # the concave log is lowered, which is what makes the LP a lower bound
        assert shares.min() >= 0 and (mean(np.array) < INSIDE).all()


def test_rows_by_running_sums_equal_rows_by_landing_each_outcome():
    walk = span_of(shift(0.3)).walk
    cells, step = EvenCells(walk, 3 * UNEVEN, 1, 3), walk.step(walk.start, 8)
    origins, layers = np.array([-0.7, 0.1, 1.9]), np.zeros((len(step), 1), int)
    rows, columns, values = cells.rows(origins, step, layers, np.ones(layers.shape), cut=False)
    for row, origin in enumerate(origins):
        nodes, shares = cells.land(origin + step.llr[:, None], layers, step.mass[:, None])
        summed = np.bincount(columns[rows == row], values[rows == row], len(UNEVEN))
        assert summed == approx(np.bincount(nodes.ravel(), shares.ravel(), len(UNEVEN)), abs=1e-10)


@pytest.mark.parametrize("mu", [0.05, 1])
def test_refinement_converges_and_its_error_covers_the_truth(mu):
    rules, span = [(1.0, Rule.constant(-2.5, 3.1))], span_of(shift(mu))
    h0, h1 = (nystrom(mu, -2.5, 3.1, mean) for mean in (0, mu))
    evaluator, error = Evaluator(Resolution.first(span)).refined(rules)
    assert evaluator.figures(rules) == approx([h0[2], h0[1], h1[0]], rel=error)
    assert error < 1e-6


def test_exponential_overshoot_gives_the_errors_in_closed_form():
    # Past the upper threshold b, the LLR overshoots by an exponential with mean ½ under H0 and 1
    # under H1. So P1(decide H1) = α·E0[e^LLR] = α·e^b / (1 − ½).
    rules = [(1.0, Rule.constant(-2.2, 2.9))]
    span = span_of(Hypotheses(expon(), expon(0, 2)))
    evaluator, _ = Evaluator(Resolution.first(span)).refined(rules)
    _, alpha, beta = evaluator.figures(rules)
    assert 1 - beta == approx(2 * alpha * np.exp(2.9), rel=1e-5)


def test_a_mesh_hardly_grows_with_the_length_of_the_test():
    rule = Rule.constant(-3, 3)
    short, long = (len(Resolution(span_of(shift(mu))).space(rule)) for mu in (0.1, 0.001))
    assert long < 2 * short  # for a test that is 10,000 times as long


@pytest.mark.parametrize(("model", "horizon"), [(examples.ar1(), None), (shift(0.5), 40)])
def test_a_structured_operator_equals_its_matrix(model, horizon):
    moves = Resolution(span_of(model, horizon), 0.3, 0.3).grid.transitions
    matrix = moves.to_sparse()
    values = np.random.default_rng(0).random(matrix.shape[0])
    assert moves.apply(values) == approx(matrix @ values, abs=1e-9)


def test_an_llr_with_one_finite_step_moves_from_node_to_node_beside_a_clock():
    model = Hypotheses(expon(), expon(0.29))
    span = Specification.of(model, 0.01, 0.01, expon(0, 1.15), None).span()
    cells = 0.29 / np.diff(Resolution.first(span).even_nodes())
    assert span.walk.clock and cells == approx(cells.round(), abs=1e-6)
