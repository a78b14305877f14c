"""The three models of Fauß and Zoubir (2015), section 5."""

from scipy.stats import norm

from seqopt.models.hypotheses import Hypotheses
from seqopt.models.sources import AR1, MarkovSwitching

__all__ = ["ar1", "iid", "markov"]


def iid() -> Hypotheses:
    """N(0, 1) against N(1, 1)."""
    return Hypotheses(norm(0, 1), norm(1, 1))


def markov() -> Hypotheses:
    """Noise against a sticky chain that sets the mean. The paper's states 1, 2 are 0, 1 here."""
    return Hypotheses(
        MarkovSwitching([[0.5, 0.5], [0.5, 0.5]], [norm(0, 1), norm(0, 1)]),
        MarkovSwitching([[0.8, 0.2], [0.2, 0.8]], [norm(0.5, 1), norm(1, 1)]),
    )


def ar1() -> Hypotheses:
    """White noise against a random walk, from x0 = 0."""
    return Hypotheses(AR1(0), AR1(1))
