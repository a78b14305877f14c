"""The Neyman–Pearson test: one threshold on the LLR of a fixed number of observations."""

from dataclasses import dataclass

import numpy as np

from seqopt.base.checks import Array


@dataclass(frozen=True)
class Cut:
    """A `ratio` is the larger of α and β, each divided by its target; up to 1 meets both.

    `threshold` is the best one between the given LLRs. Using `above` with probability `share`
    and `below` otherwise does better still, and gives `mixed_ratio`.
    """

    threshold: float
    ratio: float
    below: float
    above: float
    share: float
    mixed_ratio: float


def best_cut(llr: Array, mass0: Array, targets: Array) -> Cut:
    """`mass0` is each LLR's probability under H0. Infinite LLRs cause no errors."""
    keep = np.isfinite(llr) & (mass0 > 0)
    if not keep.any():
        return Cut(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    order = np.argsort(llr[keep])
    llr, mass0 = llr[keep][order], mass0[keep][order]
    starts = np.flatnonzero(np.diff(llr, prepend=-np.inf) > 1e-8)
    mass1 = np.add.reduceat(np.exp(np.log(mass0) + llr), starts)
    llr, mass0 = llr[starts], np.add.reduceat(mass0, starts)
    cuts = np.concatenate([llr[:1] - 0.5, (llr[1:] + llr[:-1]) / 2, llr[-1:] + 0.5])
    alpha = np.append(mass0[::-1].cumsum()[::-1], 0) / targets[0]
    beta = np.append(0, mass1.cumsum()) / targets[1]
    ratios, lead = np.maximum(alpha, beta), alpha - beta
    best = int(ratios.argmin())
    j = min(max(int((lead > 0).sum()) - 1, 0), len(cuts) - 2)
    share = float(lead[j] / max(lead[j] - lead[j + 1], 1e-300))
    mixed = float(alpha[j] + share * (alpha[j + 1] - alpha[j]))
    return Cut(
        float(cuts[best]), float(ratios[best]), float(cuts[j]), float(cuts[j + 1]), share, mixed
    )
