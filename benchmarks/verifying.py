"""What verification adds to a design."""

from functools import partial
from unittest import mock

from measure import Result, seconds, yardstick
from scipy import stats
from scipy.stats import bernoulli, laplace, norm, poisson

import seqopt
from seqopt import ARCH1, Hypotheses, MarkovChain, examples
from seqopt.designs import pipeline

MIXTURES = [stats.Mixture([stats.Normal(mu=mu), stats.Normal(mu=3.0)]) for mu in (0.0, 1.0)]
CHAINS = MarkovChain([[0.5, 0.5], [0.5, 0.5]]), MarkovChain([[0.6, 0.4], [0.4, 0.6]])
CASES = {
    "iid": (examples.iid(), {}),
    "iid at 1e-10": (examples.iid(), {"alpha": 1e-10, "beta": 1e-10}),
    "shift 0.05": (Hypotheses(norm(), norm(0.05)), {}),
    "shift 0.01": (Hypotheses(norm(), norm(0.01)), {}),
    "horizon": (examples.iid(), {"horizon": 12}),
    "Kiefer–Weiss": (examples.iid(), {"under": norm(0.5)}),
    "clock": (examples.iid(), {"under": laplace(0.5)}),
    "Bernoulli": (Hypotheses(bernoulli(0.3), bernoulli(0.6)), {"randomize": True}),
    "long Bernoulli": (Hypotheses(bernoulli(0.48), bernoulli(0.52)), {}),
    "Poisson": (Hypotheses(poisson(2), poisson(3)), {}),
    "Student": (Hypotheses(stats.t(3), stats.t(3, 0.5)), {}),
    "beta": (Hypotheses(stats.beta(2, 3), stats.beta(3, 3)), {}),
    "noncentral t": (Hypotheses(stats.nct(5, 0.1), stats.nct(5, 1)), {}),
    "exponnorm": (Hypotheses(stats.exponnorm(1), stats.exponnorm(2)), {}),
    "mixture": (Hypotheses(*MIXTURES), {}),
    "chain": (Hypotheses(*CHAINS), {}),
    "markov": (examples.markov(), {}),
    "ar1": (examples.ar1(), {}),
    "ARCH": (Hypotheses(ARCH1(1, 0), ARCH1(3, 0.6)), {}),
}


def verify():
    """The goal is half a yardstick, or a fifth of the design if that is more."""
    unit = yardstick()
    for name, (model, settings) in CASES.items():
        design = partial(seqopt.design, model, **{"alpha": 0.05, "beta": 0.05} | settings)
        with mock.patch.object(pipeline, "verify_design", return_value="") as skipped:
            bare = seconds(design, 2)
        check = seconds(partial(pipeline.verify_design, *skipped.call_args.args))
        yield Result(
            f"{name}: verification, in yardsticks",
            check / unit,
            max(0.5, bare / 5 / unit),
            f"{check:.3g} s; the design takes {bare:.3g} s",
        )
