"""Processes with a state, followed one observation at a time. It imports no seqopt.

Those in `OWN` are written as a user writes one, and seqopt is given them. The rest are the
checker's twins of built-in ones. The checker reads `start`, `advance`, `log` and `sample`.
"""

import numpy as np
from scipy import special, stats

# Log-densities less their constants. SciPy's own take too long for a call at every step.
LOGS = {
    "norm": lambda x, at, unit=1: -(((x - at) / unit) ** 2) / 2 - np.log(unit),
    "logistic": lambda x, at: -2 * np.logaddexp((x - at) / 2, (at - x) / 2),
    "bernoulli": lambda x, p: np.log(np.where(x == 1, p, 1 - p)),
    "poisson": lambda x, mean: x * np.log(mean) - mean,
}
SAMPLERS = {
    "norm": lambda rng, runs, at, unit=1: at + unit * rng.normal(size=runs),
    "logistic": lambda rng, runs, at: at + rng.logistic(size=runs),
    "bernoulli": lambda rng, runs, p: 1.0 * (rng.random(runs) < p),
    "poisson": lambda rng, runs, mean: 1.0 * rng.poisson(mean, runs),
}


class Driven:
    """The state sets the `parameters` of SciPy's distribution `law`."""

    law, start = "norm", 0.0

    def __init__(self, *coefficients):
        self.coefficients = coefficients

    def given(self, state):
        return getattr(stats, self.law)(*self.parameters(state))

    def advance(self, state, x):
        return x

    def log(self, state, x):
        return LOGS[self.law](x, *self.parameters(state))

    def sample(self, state, runs, rng):
        return SAMPLERS[self.law](rng, runs, *self.parameters(state))


class Arch(Driven):
    def parameters(self, state):
        omega, a = self.coefficients
        return 0, np.sqrt(omega + a * state**2)


class Threshold(Driven):
    """An autoregression with one coefficient below 0, and another above."""

    def parameters(self, state):
        return (np.where(state < 0, *self.coefficients) * state,)


class Heavy(Driven):
    """An autoregression with logistic noise."""

    law = "logistic"

    def parameters(self, state):
        return (self.coefficients[0] * state,)


class Streak(Driven):
    """A success makes the next one likelier."""

    law = "bernoulli"

    def parameters(self, state):
        base, gain = self.coefficients
        return (base + gain * state,)


class Form(Streak):
    """The same, by a smoothed rate of success: discrete data with a continuous state."""

    def advance(self, state, x):
        return (state + x) / 2


class Contagion(Streak):
    """Each case, up to five, raises the next count."""

    law = "poisson"

    def advance(self, state, x):
        return np.minimum(x, 5)


class Lagged(Driven):
    """Successes that depend on the last two."""

    law, start = "bernoulli", (0, 0)

    def parameters(self, state):
        base, last, earlier = self.coefficients
        return (base + last * state[0] + earlier * state[1],)

    def advance(self, state, x):
        return x, state[0]


class Arma(Driven):
    """It keeps the last observation and the last innovation."""

    start = (0.0, 0.0)

    def parameters(self, state):
        a, b = self.coefficients
        return (a * state[0] + b * state[1],)

    def advance(self, state, x):
        return x, x - self.parameters(state)[0]


class Memoryless(Driven):
    start = ()

    def __init__(self, call):
        self.law, self.coefficients = call.name, call.args

    def parameters(self, state):
        return self.coefficients

    def advance(self, state, x):
        return ()


class AR(Driven):
    def __init__(self, coefficients, sigma, x0):
        self.coefficients, self.sigma = np.append(coefficients, 0)[:2], sigma
        self.start = x0, x0

    def parameters(self, state):
        return self.coefficients @ state, self.sigma

    def advance(self, state, x):
        return x, state[0]


class GARCH(Driven):
    def __init__(self, omega, a, b):
        self.coefficients, self.start = (omega, a, b), omega / (1 - b)

    def parameters(self, state):
        return 0, np.sqrt(state)

    def advance(self, state, x):
        omega, a, b = self.coefficients
        return omega + a * x**2 + b * state


class HiddenMarkov:
    """Its state is the probability that the hidden one is 1."""

    start = 0.0

    def __init__(self, transitions, emissions):
        self.transitions, self.emissions = transitions, [Memoryless(law) for law in emissions]

    def ahead(self, state):
        return (1 - state) * self.transitions[0][1] + state * self.transitions[1][1]

    def joint_logs(self, state, x):
        one, (first, second) = self.ahead(state), self.emissions
        return np.log1p(-one) + first.log((), x), np.log(one) + second.log((), x)

    def advance(self, state, x):
        zero, one = self.joint_logs(state, x)
        return special.expit(one - zero)

    def log(self, state, x):
        return np.logaddexp(*self.joint_logs(state, x))

    def sample(self, state, runs, rng):
        first, second = (law.sample((), runs, rng) for law in self.emissions)
        return np.where(rng.random(runs) < self.ahead(state), second, first)


OWN = {
    each.__name__: each for each in (Arch, Threshold, Heavy, Streak, Form, Contagion, Lagged, Arma)
}
STEPWISE = OWN | {"AR": AR, "GARCH": GARCH, "HiddenMarkov": HiddenMarkov}


def process_of(call):
    if call.name == "AR1":
        return AR(*call.args)
    return STEPWISE[call.name](*call.args) if call.name in STEPWISE else Memoryless(call)
