"""A figure as the mean of simulated values, and the evidence that they hold against a claim.

The weights can be very skewed, so no normal approximation is trusted with a verdict. Evidence is
the wealth won by betting against the claim. If values y ≥ 0 have a mean of at most m, then
Π(1 + stake·(y/m − 1)) has a mean of at most 1, and by Markov's inequality it reaches 1/p with
probability at most p. The other direction bets on the distance to the values' upper bound.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqopt.base.checks import Array, Pair
from seqopt.verification.runs import Runs

# The wealth is shared among these, as the best stake is not known in advance.
_STAKES = 0.9 * 3.0 ** -np.arange(10)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Independent values between 0 and `bound`.

    Each lies between `low` and `high`, which differ only for a run that was cut off.
    """

    low: Array
    high: Array
    bound: float

    @property
    def mean(self) -> float:
        return float(self.low.mean())

    @property
    def precision(self) -> float:
        """The standard error, widened by what cut-off runs and one unseen extreme run can add."""
        unknown = self.bound / len(self.low) + float((self.high - self.low).mean())
        return math.hypot(self.standard_error, unknown)

    @property
    def standard_error(self) -> float:
        return float(self.low.std()) / math.sqrt(len(self.low))

    def strays(self, limits: Pair, errors: float) -> bool:
        """Whether the mean lies more than this many standard `errors` outside the limits."""
        # A small sample may lack the rare zeros, which its standard error then knows nothing of.
        margin = errors * (self.standard_error + self.mean / len(self.low))
        return self.mean - margin > limits[1] or float(self.high.mean()) + margin < limits[0]

    def evidence(self, limits: Pair, copies: float = 1) -> float:
        """The log wealth won against a true mean within `limits`, by so many `copies` of these."""
        least, most = limits
        if self.mean > most:
            ratios = self.low / most
        elif least > self.bound:
            return math.inf
        elif self.high.mean() < least < self.bound:
            ratios = (self.bound - self.high) / (self.bound - least)
        else:
            return 0.0
        wealth = [copies * np.log1p(stake * (ratios - 1)).sum() for stake in _STAKES]
        return float(special.logsumexp(wealth)) - math.log(len(_STAKES))


def error_estimate(under_h0: Runs, under_h1: Runs, threshold: float, for_h1: bool) -> Estimate:
    """α if `for_h1`, with the least upper `threshold`; else β, with minus the greatest lower one.

    α = E1[e^(−L); H1] makes small errors visible, but its weights are unbounded. Pooling a run
    under each hypothesis, α = (E0 + E1)[1/(1 + e^L); H1], keeps the gain and bounds them.
    """
    most = float(special.expit(-threshold))
    low, high = np.zeros((2, len(under_h0.n)))
    for runs in under_h0, under_h1:
        weights = (
            special.expit(-runs.llr) * runs.h1 if for_h1 else special.expit(runs.llr) * runs.h0
        )
        low += weights
        high += weights + most * runs.cut_off
    return Estimate(low, high, 2 * most * (1 + 1e-9))  # room for rounding


def length_estimate(parts: list[tuple[float, Runs]], longest: float, horizon: float) -> Estimate:
    """The mean run length under a mixture, from the runs under each part with its share.

    Without a horizon no run length has a bound, but its tail is geometric. Runs beyond `longest`,
    and beyond twice the longest seen, are taken to add nothing to the mean.
    """
    low = np.sum([share * runs.n for share, runs in parts], axis=0)
    cut_off = np.any([runs.cut_off for _, runs in parts], axis=0)
    bound = min(max(longest, 2 * float(low.max())), horizon * (1 + 1e-9))
    return Estimate(low, np.where(cut_off, bound, low), bound)
