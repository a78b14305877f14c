"""Awkward but valid distributions: shifted tables, jumps, poles, narrow peaks, angles."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats
from scipy.stats import Mixture, Normal, Uniform, beta, gamma, norm, vonmises
from support import FIVE, assert_confirmed

import seqopt
from seqopt import Hypotheses, InputError
from seqopt.discretization.quadrature import quadrature
from seqopt.models.distributions import law_of
from seqopt.models.parse import parse_process
from seqopt.models.records import describe

FALLING, RISING = (0.5, 0.3, 0.2), (0.2, 0.3, 0.5)


def table(values, chances):
    return stats.rv_discrete(values=(values, chances))


def histogram(counts, edges):
    return stats.rv_histogram((np.array(counts), np.array(edges)), density=False)


def open_test(h0, h1):
    return seqopt.Test(Hypotheses(h0, h1), -1e5, 1e5)


def figures(h0, h1):
    test = seqopt.Test(Hypotheses(h0, h1), -2.5, 2.5)
    under = [seqopt.evaluate(test, name) for name in ("h0", "h1")]
    return under[0].accept_h1, under[1].accept_h0, under[0].run_length, under[1].run_length


def expectation(dists, function, panels=32):
    """The mean of function(x) under the last distribution, on nodes that serve them all."""
    laws = [law_of(dist) for dist in dists]
    x, log_weights, _ = quadrature(laws, panels)
    return np.exp(log_weights + laws[-1].logpdf(x)) @ function(x)


@pytest.mark.parametrize(
    "pair",
    [
        (table([0, 1, 4], FALLING)(loc=0.1), table([0, 1, 4], RISING)(0.1)),
        (table([0, 1, 4], FALLING)(loc=1e6 + 0.1), table([0, 1, 4], RISING)(1e6 + 0.1)),
        (table([0, 0.1, 0.2], FALLING)(loc=0.1), table([0.1, 0.2, 0.3], RISING)),
        (table([0.1 + 0.2 - 0.3, 0.1 * 3, 0.1 * 6], FALLING), table([0, 0.3, 0.6], RISING)),
        (table([0, 0.3, 0.1 * 3, 1], (0.5, 0.1, 0.2, 0.2)), table([0, 0.3, 1], RISING)),
        (histogram(FALLING, [0, 1, 1.01, 7]), histogram(RISING, [0, 1, 1.01, 7])),
        (histogram(FALLING, [0, 1, 2, 3]), histogram([1, 1, 3, 5], [0, 0.5, 1, 2, 3])),
        tuple(histogram(p, [0, 1, 2, 3])(loc=0.1, scale=0.7) for p in (FALLING, RISING)),
        tuple(
            Mixture([Uniform(a=a, b=a + 1) for a in (0.0, 2.0, 4.5)], weights=p)
            for p in (FALLING, RISING)
        ),
    ],
)
def test_three_outcomes_in_any_guise_are_a_lazy_gamblers_ruin(pair):
    # Steps of ±log 2.5, so the walk stops three steps from its start.
    error = 1 / (1 + 2.5**3)
    length = 3 * (1 - 2 * error) / 0.3
    assert figures(*pair) == approx((error, error, length, length), rel=1e-7)


@pytest.mark.parametrize("loc", [0.1, -0.7, 1e6 + 0.3])
def test_shifted_counts(loc):
    pair = stats.poisson(2, loc=loc), stats.poisson(3, loc)
    assert figures(*pair) == approx(figures(stats.poisson(2), stats.poisson(3)))
    data = np.round(np.arange(40) + loc, 1)
    for given in data, data.tolist():
        assert open_test(*pair).run(given).llr == approx(780 * math.log(1.5) - 40)
    seen = seqopt.simulate(seqopt.Test(Hypotheses(*pair), -2.5, 2.5), runs=20_000, seed=0)
    assert seen.run_length == approx(figures(*pair)[2], abs=4 * seen.run_length_se)


def test_an_observation_within_rounding_of_a_value_is_that_value():
    grid, chances = np.linspace(0, 1, 6), np.arange(1, 7) / 21
    test = open_test(table(grid, chances), table(grid, chances[::-1]))
    assert test.run([0.6]).llr == approx(math.log(3 / 4))
    assert test.run(np.full(5, 0.6)).llr == approx(5 * math.log(3 / 4))
    with pytest.raises(InputError, match="impossible"):
        test.run([0.6 + 1e-9])
    chain = open_test(stats.bernoulli(0.5), seqopt.MarkovChain([[0.9, 0.1], [0.2, 0.8]]))
    for data in [1 - 1e-16] * 3, np.full(3, 1 - 1e-16):
        assert chain.run(data).llr == approx(math.log(0.2 * 1.6**2))


def test_a_file_that_told_such_values_apart_still_does(tmp_path):
    path, near = tmp_path / "t.json", 0.1 * 3
    seqopt.Test(Hypotheses(table([0, 0.25, 1], FALLING), table([0, 0.3, 1], RISING)), -3, 3).save(
        path
    )
    document = json.loads(path.read_text().replace("0.25", repr(near)))
    del document["match"]
    path.write_text(json.dumps(document))
    for _ in range(2):
        test = seqopt.load(path)
        assert test.run([0.3]) == ("h1", 1, math.inf) and test.run([near]) == ("h0", 1, -math.inf)
        test.save(path)
    open_test(test.hypotheses.h0, test.hypotheses.h1).save(path)
    assert seqopt.load(path).run([0.3, near]) == (None, 2, 0)


class Stepped(stats.rv_continuous):
    """Half of the mass on either side of c."""

    def _pdf(self, x, c):
        return np.where(x < c, 0.5 / c, 0.5 / (1 - c))

    def _ppf(self, q, c):
        return q  # wrong on purpose: no quantile gives the jump away


class Peaked(stats.rv_continuous):
    def _pdf(self, x, width):
        return 0.99 * norm.pdf(x) + 0.01 * norm.pdf(x, 0.777, width)

    def _cdf(self, x, width):
        return 0.99 * special.ndtr(x) + 0.01 * special.ndtr((x - 0.777) / width)

    def _ppf(self, q, width):
        return special.ndtri(q)


class PeakedWithoutCdf(Peaked):
    def _cdf(self, x, width):
        return special.ndtr(x)


def contaminated(at, width):
    return Mixture([Normal(), Normal(mu=at, sigma=width)], weights=[0.99, 0.01])


@pytest.mark.parametrize(
    ("dist", "mean"),
    [
        (Stepped(a=0, b=1)(0.3137), 0.25 + 0.3137 / 2),
        (stats.abs(Uniform(a=-1, b=2.1)), (1 + 2.1**2) / 6.2),
        (stats.triang(0.3137), 1.3137 / 3),
        (Peaked()(1e-7), 0.00777),
        (PeakedWithoutCdf()(2e-5), 0.00777),
        *[(contaminated(at, width), at / 100) for at in (0.3, -30) for width in (1e-2, 1e-7)],
        (gamma(0.001), 0.001),
        (stats.truncnorm(0, math.inf), math.sqrt(2 / math.pi)),
    ],
)
def test_quadrature_finds_jumps_kinks_and_peaks(dist, mean):
    assert expectation([norm(), dist], lambda x: x) == approx(mean, abs=1e-8)


@pytest.mark.parametrize(("a", "b"), [(0.1, 0.1), (0.01, 0.02), (0.5, 0.5), (3, 0.2)])
@pytest.mark.parametrize(("loc", "scale"), [(0, 1), (0.1, 0.7), (-5, 3)])
def test_quadrature_holds_the_mass_at_poles(a, b, loc, scale):
    dists = beta(0.3, 0.15, loc, scale), beta(a, b, loc, scale)
    mean = expectation(dists, lambda x: (x - loc) / scale)
    assert (expectation(dists, np.ones_like), mean) == approx((1, a / (a + b)), abs=1e-5)


def test_a_density_that_does_not_integrate_to_one_is_refused():
    class Short(Stepped):
        def _pdf(self, x, c):
            return 0.99 * super()._pdf(x, c)

        def _cdf(self, x, c):
            return x

    with pytest.raises(InputError, match=r"integrates to 0\.99"):
        expectation([Short(a=0, b=1)(0.5)], np.ones_like, 4)


@pytest.mark.parametrize(
    "pair",
    [
        (beta(0.1, 0.1), beta(0.2, 0.1)),
        (beta(0.1, 0.1), beta(0.1, 0.2)),
        (vonmises(2), vonmises(2, loc=1)),
        (stats.uniform(0, 2 * math.pi), vonmises(1, loc=6)),
        (vonmises(2, 170, 180 / math.pi), vonmises(2, -130, 180 / math.pi)),
        (stats.t(math.inf), stats.truncnorm(-2, math.inf, 1)),
        (norm(), contaminated(0.3, 1e-3)),
    ],
)
def test_simulation_confirms_the_design(pair):
    best = seqopt.design(Hypotheses(*pair), **FIVE)
    assert max(best.alpha, best.beta) <= 0.05 * (1 + 1e-4)
    assert_confirmed(best, runs=8_000 if best.run_length > 50 else 60_000)


@pytest.mark.parametrize(("at", "width"), [(0.3, 1e-3), (-3, 1e-2), (5, 1e-6)])
def test_the_information_in_a_narrow_component(at, width):
    def llr(x):
        return np.logaddexp(
            math.log(0.99), math.log(0.01) + norm.logpdf(x, at, width) - norm.logpdf(x)
        )

    def excess(x):
        return norm.pdf(x) * (llr(x) - math.log(0.99))

    peak = integrate.quad(excess, at - 12 * width, at + 12 * width, epsabs=1e-14)[0]
    mean = expectation([contaminated(at, width), norm()], llr)
    assert mean == approx(math.log(0.99) + peak, rel=1e-8)


def test_angles_may_be_written_in_any_turn():
    assert figures(vonmises(2, 40), vonmises(2, 41)) == approx(
        figures(vonmises(2), vonmises(2, 1)), rel=1e-4
    )
    test = open_test(stats.uniform(0, 2 * math.pi), vonmises(2, 1))
    angles = np.array([-1.0, 7.0, 100.0])
    llr = (2 * np.cos(angles - 1) - math.log(special.i0(2))).sum()
    assert [test.run(angles).llr, test.run(angles.tolist()).llr] == approx([llr, llr])


@pytest.mark.parametrize(
    ("h0", "h1", "x", "limit"),
    [
        (*(stats.weibull_min(0.7, scale=s) for s in (2000, 1000)), 0, 0.7 * math.log(2)),
        (gamma(3), gamma(3, scale=2), 0, -3 * math.log(2)),
        (gamma(3, 7), gamma(3, 7, 2), 7, -3 * math.log(2)),
        (stats.fisk(3), stats.fisk(3, scale=2), 0, -3 * math.log(2)),
        (beta(2, 3), beta(4, 3), 1, math.log(5)),
        (beta(0.1, 0.1), beta(0.2, 0.1), 1, special.betaln(0.1, 0.1) - special.betaln(0.2, 0.1)),
        (gamma(0.5), gamma(0.7), 0, -math.inf),
        (gamma(3), gamma(2), 0, math.inf),
        (stats.expon(), stats.weibull_min(0.99), 0, math.inf),
        (stats.laplace(), stats.laplace(1), 1e20, 1),
    ],
)
def test_the_llr_at_an_end_is_its_limit(h0, h1, x, limit):
    test = open_test(h0, h1)
    assert test.run([x]).llr == approx(limit, abs=1e-8)
    assert test.run(np.full(3, x)).llr == approx(3 * limit, abs=1e-8)


def test_the_limit_under_a_process_of_ones_own():
    class Wear:
        start = 1.0

        def __init__(self, scale):
            self.scale = scale

        def given(self, state):
            return gamma(0.5, scale=self.scale * state)

        def advance(self, state, x):
            return 1.0 + (x > 1)

    data = np.array([0, 2, 0, 0])
    test, llr = open_test(Wear(1), Wear(2)), 1 - 2 * math.log(2)
    assert [test.run(data).llr, test.run(data.tolist()).llr] == approx([llr, llr])


def test_beyond_an_end_is_still_impossible():
    with pytest.raises(InputError, match="impossible"):
        open_test(gamma(3), gamma(3, scale=2)).run([-1e-9])


def test_infinite_parameters_are_parsed_described_and_saved(tmp_path):
    texts = "truncnorm(a=-inf, b=1)", "t(df=inf, loc=1)"
    pair = [parse_process(text) for text in texts]
    assert tuple(map(describe, pair)) == texts
    open_test(*pair).save(path := tmp_path / "t.json")
    assert json.loads(path.read_text())["h0"]["parameters"] == {"a": "-inf", "b": 1}
    assert seqopt.load(path).run([0.25]).llr == approx(-0.25 + math.log(norm.cdf(1)))


def test_counts_have_scipys_probabilities_whatever_was_asked_before():
    dist, rng = stats.poisson(40, loc=-3), np.random.default_rng(0)
    law = law_of(dist)
    for least, width in (
        (30, 5),
        (20, 5),
        (33, 30),
        (-9, 9),
        (9000, 4),
        (1e16, 3),
        (0, 5000),
        (1, 2),
    ):
        for shift in 0, 2:
            counts = least + shift + rng.integers(width, size=2 * width).astype(float)
            assert np.array_equal(law.logpdf(counts), dist.logpmf(counts))
    odd = np.array([2, 2.5, 3, 3])
    assert np.array_equal(law.logpdf(odd), dist.logpmf(odd))
