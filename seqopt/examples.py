"""The three models of Fauß and Zoubir (2015), section 5."""

from scipy.stats import norm

from seqopt.models.hypotheses import Hypotheses
from seqopt.models.sources import AR1, MarkovSwitching

__all__ = ["ar1", "iid", "markov"]


def iid() -> Hypotheses:
    """The paper's first model: independent observations from N(0, 1), against N(1, 1).

    Returns
    -------
    Hypotheses

    Examples
    --------
    >>> import seqopt
    >>> seqopt.examples.iid()
    Hypotheses(norm(loc=0, scale=1), norm(loc=1, scale=1))
    """
    return Hypotheses(norm(0, 1), norm(1, 1))


def markov() -> Hypotheses:
    """The paper's second model: noise, against a chain that tends to stay put and sets the mean.

    An observation is a pair (y, state). The paper's states 1 and 2 are 0 and 1 here.

    Returns
    -------
    Hypotheses

    Examples
    --------
    >>> import seqopt
    >>> seqopt.examples.markov().h1.transitions.tolist()
    [[0.8, 0.2], [0.2, 0.8]]
    """
    return Hypotheses(
        MarkovSwitching([[0.5, 0.5], [0.5, 0.5]], [norm(0, 1), norm(0, 1)]),
        MarkovSwitching([[0.8, 0.2], [0.2, 0.8]], [norm(0.5, 1), norm(1, 1)]),
    )


def ar1() -> Hypotheses:
    """The paper's third model: white noise, against a random walk that starts at 0.

    Returns
    -------
    Hypotheses

    Examples
    --------
    >>> import seqopt
    >>> seqopt.examples.ar1().h1
    AR1(a=1.0, sigma=1.0, x0=0.0)
    """
    return Hypotheses(AR1(0), AR1(1))
