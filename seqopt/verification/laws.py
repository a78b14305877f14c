"""Limits that a test's figures obey whatever the method that computed them.

A run ends with its LLR, L, just past a threshold. With s one step and N the run length, optional
stopping gives Wald's identities:

    E[L] = E[s]·E[N]
    E[φ(L)] = 0,             φ(x) = (e^(τx) − 1)/τ,         where τ solves E[φ(s)] = 0
    E[ψ(L)] = E[ψ(s)]·E[N],  ψ(x) = (e^(τx) − 1 − τx)/τ²

τ is 1 under H0 and −1 under H1, where the second identity is the change of measure. Without drift
it is 0, and φ and ψ are x and x²/2. Bounds on the overshoot turn each identity into two limits,
which close in as the steps get small, that is, for the tests that are too long to simulate.

Most functions treat the upper threshold. The lower one is its mirror image.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from seqopt.base.checks import Array, Pair
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import TIE
from seqopt.verification.steps import DRIFT_TOLERANCE, Steps

_POLE = 10.0  # an LLR past which a quadrature under H0 has too few nodes
_MAX_POWER = 250.0  # of e, over one width of the region; twice this still does not overflow
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Region:
    """The least and the greatest value of each threshold, over all rules, stages and states.

    It is `steady` if a threshold does not move with the observation that crosses it.
    """

    lower: Pair
    upper: Pair
    steady: bool = True

    @classmethod
    def of(cls, procedure: Procedure) -> "Region":
        rules = procedure.rules
        lower = np.concatenate([rule.lower.ravel() for rule in rules]) + TIE
        upper = np.concatenate([rule.upper.ravel() for rule in rules]) - TIE
        steady = all(rule.lower.shape[1:] == (1, 1) for rule in rules)
        return cls(
            (float(lower.min()), float(lower.max())),
            (float(upper.min()), float(upper.max())),
            steady,
        )

    def mirrored(self) -> "Region":
        (a, b), (c, d) = self.lower, self.upper
        return Region((-d, -c), (-b, -a), self.steady)

    @property
    def width(self) -> float:
        """A little more than the longest step after which a run can go on."""
        return max(*self.upper, *self.lower, 0) - min(*self.upper, *self.lower, 0) + 1e-6


def most_error(region: Region, power: float) -> float:
    """The change of measure, for any process: α ≤ (1 − β)·exp(−least upper threshold)."""
    return power * math.exp(min(-region.upper[0], _MAX_POWER))


def least_run_length(steps: Steps, error: float, other_error: float) -> float:
    """Wald's inequality, for the `steps` under one hypothesis, which errs with `error`."""
    if error + other_error >= 1:
        return 1.0
    needed = special.rel_entr([error, 1 - error], [1 - other_error, other_error]).sum()
    with np.errstate(invalid="ignore"):  # steps of both +∞ and −∞ leave no bound
        information = float(np.abs(steps.mean(steps.llr)).max())
    return max(float(needed) / information, 1.0) if 0 < information < math.inf else 1.0


def enough_observations(h0_steps: Steps, alpha: float, beta: float) -> float:
    """A fixed sample that meets the targets, by Chernoff: (∫ √(f0·f1))^n ≤ √(αβ) suffices."""
    # Clipping can only lengthen the sample, and keeps a node on a pole of f1 from deciding it.
    gaps = np.expm1(h0_steps.llr.clip(max=_POLE) / 2)
    hellinger = min(float(h0_steps.mean(gaps**2).min()) / 2, 1 - _ROUNDING)
    if hellinger <= 0:
        return math.inf
    return math.ceil(math.log(alpha * beta) / 2 / math.log1p(-hellinger))


class Identities:
    """Wald's identities for one test under one process."""

    def __init__(self, steps: Steps, region: Region) -> None:
        self.steps, self.width = steps.clipped(region.width), region.width
        self.exponent = _exponent(self.steps, self.width)
        tau = self.exponent or 0.0
        # Where L lies, on average, in the runs that decide for H1 and for H0.
        self.at_h1 = region.upper[0], _landing(self.steps, region, tau)
        self.at_h0 = -_landing(self.steps.mirrored(), region.mirrored(), -tau), region.lower[1]

    def decisions(self) -> tuple[Pair, Pair]:
        """Limits on the probability of deciding for H0, and for H1."""
        if (tau := self.exponent) is None:
            return (0.0, 1.0), (0.0, 1.0)
        (far0, near0), (near1, far1) = (
            _phi(tau, np.array(at)).tolist() for at in (self.at_h0, self.at_h1)
        )
        # p·φ(L | H1) + q·φ(L | H0) = 0, so p : q is −φ(L | H0) : φ(L | H1).
        least_h1, most_h0 = _shares(-near0, far1) if near0 < 0 else (0.0, 1.0)
        most_h1, least_h0 = _shares(-far0, near1) if near1 > 0 else (1.0, 0.0)
        return (least_h0, most_h0), (least_h1, most_h1)

    def run_length(self, accept_h1: Pair) -> Pair:
        """Limits on E[N], given limits on the probability of deciding for H1."""
        least, most = 1.0, math.inf
        slowest, fastest, offset = _drift(self.steps, self.width)
        low, high = _mixed(accept_h1, self.at_h0, self.at_h1)
        low, high = low - offset, high + offset
        for slow, fast, near, far in (
            (slowest, fastest, low, high),
            (-fastest, -slowest, -high, -low),
        ):
            if fast > 0:
                least = max(least, near / fast)
            if slow > 0:
                most = min(most, far / slow)
        if self.exponent is not None and self.steps.independent:
            tau = self.exponent
            pace = float(self.steps.mean(_psi(tau, self.steps.llr))[0])
            # ψ grows away from 0, in both directions.
            at_h0 = _psi(tau, np.minimum(self.at_h0, 0))[::-1]
            at_h1 = _psi(tau, np.maximum(self.at_h1, 0))
            low, high = _mixed(accept_h1, at_h0, at_h1)
            least = max(least, low / pace)
            if self.at_h0[1] <= 0 <= self.at_h1[0]:
                most = min(most, high / pace)
        return least, most

    def crossing_time(self) -> float:
        """Roughly how long a run can take from the worst point, by drift or by diffusion."""
        slowest, fastest, offset = _drift(self.steps, self.width)
        speed = max(slowest, -fastest)
        by_drift = (self.width + offset) / speed if speed > 0 else math.inf
        square = float(self.steps.mean(self.steps.llr**2).min())
        by_diffusion = (self.width + offset) ** 2 / square if square > 0 else math.inf
        return min(by_drift, by_diffusion)


def _shares(first: float, second: float) -> Pair:
    return first / (first + second), second / (first + second)


def _mixed(accept_h1: Pair, at_h0: Any, at_h1: Any) -> Pair:
    """Limits on a mean over all runs, from limits on it given each decision."""
    means = [[(1 - p) * at_h0[end] + p * at_h1[end] for p in accept_h1] for end in (0, 1)]
    return float(min(means[0])), float(max(means[1]))


def _phi(tau: float, x: Array) -> Array:
    return x * special.exprel(tau * x)


def _psi(tau: float, x: Array) -> Array:
    y = tau * x
    small = np.abs(y) < 1e-4  # where the series is exact to 1e-9, and the quotient is not
    return x**2 * np.where(small, 1 / 2 + y / 6, (special.exprel(y) - 1) / np.where(small, 1, y))


def _exponent(steps: Steps, width: float) -> float | None:
    """The τ that makes φ(LLR) a martingale, if there is one within reach."""

    def excess(tau: float) -> Array:
        return steps.mean(_phi(tau, steps.llr))

    reach = _MAX_POWER / width
    if not steps.independent:  # it must suit every state, as it does under a hypothesis
        fitting = (tau for tau in (1.0, -1.0) if np.abs(excess(tau)).max() < _ROUNDING / 1000)
        return next(fitting, None) if reach > 1 else None
    if not excess(-reach)[0] < 0 < excess(reach)[0]:
        return None
    # asinh tames the exponential, so that a few iterations suffice.
    scale = float(steps.mean(steps.llr**2)[0])
    return optimize.brentq(
        lambda tau: math.asinh(excess(tau)[0] / scale), -reach, reach, xtol=1e-9 / width, disp=False
    )


def _landing(steps: Steps, region: Region, tau: float) -> float:
    """A point x with E[f(L) | H1 is decided] ≤ f(x), for f the identity, φ and ψ.

    Wald's bound on the overshoot is the most, over all distances d to the threshold, of the mean
    of s − d given s ≥ d. Here the mean is an exponential one, at a rate that makes it more convex
    than each f beyond the threshold, so that Jensen's inequality covers all three.
    """
    top = max(region.upper[1], region.width / 100)
    rising = (steps.llr > 0) & (steps.mass > 0)
    if not rising.any():
        return top
    if not (steps.independent and region.steady):
        return top + float(steps.llr[rising].max())
    order = np.argsort(-steps.llr[rising])
    llr, mass = steps.llr[rising][order], steps.mass[rising][order]
    rate = max(tau, 0) + 1 / top
    means = np.log1p(np.cumsum(mass * np.expm1(rate * llr)) / np.cumsum(mass)) / rate
    # The excess is greatest where d has just passed an outcome, or 0.
    return top + float((means - np.append(llr[1:], 0)).max())


def _drift(steps: Steps, width: float) -> tuple[float, float, float]:
    """The least and the most drift a step, and how far a whole run can stray from their sum.

    For any function h of the state, LLR + h(state) drifts by E[s] + Ph − h. The solution of
    Poisson's equation makes that the same in every state, if the chain has one recurrent class.
    """
    drifts, offset = steps.mean(steps.llr), 0.0
    if not steps.independent:
        count = len(drifts)
        change = steps.mass - np.eye(count)
        h = np.linalg.lstsq(np.column_stack([-change, np.ones(count)]), drifts)[0][:-1]
        drifts, offset = drifts + change @ h, float(np.ptp(h))
    # A drift that is lost in rounding, or in the quadrature, must not be divided by.
    size = float(steps.mean(np.abs(steps.llr)).max()) + offset
    square = float(steps.mean(steps.llr**2).max())
    doubt = _ROUNDING * size + (0 if steps.exact else DRIFT_TOLERANCE * square / width)
    return float(drifts.min()) - doubt, float(drifts.max()) + doubt, offset
