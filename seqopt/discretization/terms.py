"""Other processes' likelihoods, as functions of the statistic that a test keeps.

With s the LLR, u the clock and n the observations, a process f has a *term* if

    log f/f0 = κ·s + μ·u + pace·n.

Within an exponential family through the hypotheses, μ is 0. The coefficients are found by
regression on single observations, and hold only if that leaves no residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.discretization.vectors import survey
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.sources import Source
from seqopt.runtime.procedure import Clock


@dataclass(frozen=True)
class Term:
    kappa: float
    mu: float = 0.0
    pace: float = 0.0

    def log_ratio(self, llr: Any, clock: Any, n: Any) -> Any:
        return self.kappa * llr + self.mu * clock + self.pace * n


def term_of(
    source: Source, model: Hypotheses, states: Sequence[Any], clock: Clock | None = None
) -> Term | None:
    """The term of `source`, if it has one. It is judged on observations from `states`."""
    (h0, h1), rows = model.sources, []
    for state in states:
        laws = [each.law(state) for each in (h0, h1, source)]
        x, log_weights = survey(laws)
        with np.errstate(all="ignore"):
            llr, ratio = (law.log_ratio(laws[0], x) for law in laws[1:])
            mass = np.exp(log_weights + np.max([law.logpdf(x) for law in laws], axis=0))
        ticks = clock.tick(h0, state, x, llr) if clock else np.zeros(len(x))
        used = np.isfinite(llr) & (mass > tuning.ROUNDING)
        rows.append(np.column_stack([llr, ticks, np.ones(len(x)), ratio])[used])
    columns, ratio = np.vstack(rows)[:, :3], np.vstack(rows)[:, 3]
    if not np.isfinite(ratio).all():
        return None
    if (
        len(ratio) and np.ptp(columns[:, 0]) < tuning.SAME_LLR
    ):  # any κ fits an LLR that never varies
        fit = np.append(0.5, np.linalg.lstsq(columns[:, 1:], ratio - columns[:, 0] / 2)[0])
    else:
        fit = np.linalg.lstsq(columns, ratio)[0]
    if (
        np.abs(columns @ fit - ratio).max(initial=0) > tuning.STEADY_CLOCK
        or abs(fit[0]) > tuning.MAX_KAPPA
    ):
        return None
    kappa, mu, pace = np.where(np.abs(fit) > tuning.FLAT_LLR, fit, 0).tolist()
    return Term(kappa, mu, pace)
