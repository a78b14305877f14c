"""Recognising SciPy's distributions, checking them, and choosing the law for each."""

from typing import Any

import numpy as np
from scipy import stats

from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.continuous import Continuous, Laplace, Mixture, VonMises
from seqopt.models.discrete import Lattice, Table
from seqopt.models.laws import Gaussian, Law
from seqopt.models.scipy_law import parameters_of, plain_numbers


def is_distribution(value: Any) -> bool:
    if isinstance(value, type):
        return False
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return hasattr(value, "xk") or isinstance(value, stats.rv_histogram)
    classic = all(hasattr(value, name) for name in ("ppf", "rvs", "support"))
    return classic or all(hasattr(value, name) for name in ("icdf", "sample", "support"))


def value_table(dist: Any) -> tuple[Array, Array] | None:
    """Values and probabilities, if `dist` came from `rv_discrete(values=…)`."""
    family = getattr(dist, "dist", dist)
    if not hasattr(family, "xk"):
        return None
    return np.asarray(family.xk, dtype=float) + parameters_of(dist).get("loc", 0), family.pk


def family_of(dist: Any) -> tuple[str, dict[str, Any]] | None:
    """The name in scipy.stats and the parameters that rebuild `dist`, if there are such."""
    if hasattr(dist, "dist"):
        family: Any = dist.dist
        name = str(family.name)
        if getattr(stats, name, None).__class__ is not dist.dist.__class__:
            return None
        return name, parameters_of(dist)
    for name, parameters in NEW_STYLE.items():
        if isinstance(dist, getattr(stats, name, ())):
            return name, {key: getattr(dist, key) for key in parameters}
    return None


NEW_STYLE = {
    "Normal": ("mu", "sigma"),
    "Uniform": ("a", "b"),
    "Logistic": (),
    "Binomial": ("n", "p"),
}


def law_of(dist: Any) -> Law:
    """The law that suits `dist`. Its parameters are not checked, and may be arrays."""
    if isinstance(dist, Law):
        return dist
    name, parameters = family_of(dist) or ("", {})
    if name in ("norm", "Normal"):
        mean = parameters.get("loc", parameters.get("mu", 0.0))
        sd = parameters.get("scale", parameters.get("sigma", 1.0))
        if np.all(np.asarray(sd) > 0):  # otherwise SciPy gives NaN, which callers report
            return Gaussian(plain_numbers(mean), plain_numbers(sd))
    if name == "laplace" and np.all(np.asarray(parameters.get("scale", 1)) > 0):
        return Laplace(dist)
    if name == "vonmises":
        return VonMises(dist)
    if isinstance(dist, stats.Mixture):
        return Mixture(dist, [law_of(component) for component in dist.components])
    family = getattr(dist, "dist", dist)
    if hasattr(family, "xk"):
        return Table(dist)
    if hasattr(dist, "ppf"):
        discrete = hasattr(family, "pmf")
    else:
        discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(dist).__mro__)
    return Lattice(dist) if discrete else Continuous(dist)


def checked_law(name: str, dist: Any) -> Law:
    """The law of `dist`, which must be one valid univariate distribution."""
    if isinstance(dist, Law):
        return dist
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete) and not is_distribution(dist):
        raise InputError(
            f"{name} is the family {dist.name}, not a distribution. "
            f"Call it with its parameters: {dist.name}(…)."
        )
    if not is_distribution(dist):
        raise InputError(
            f"{name} must be a univariate SciPy distribution such as norm(0, 1), not {shown(dist)}."
            + " Vectors can only be i.i.d., from multivariate_normal(…), multinomial(…) or one "
            "Independent(…)." * (hasattr(dist, "rvs") or hasattr(dist, "components"))
        )
    parameters = (family_of(dist) or ("", {}))[1]
    try:
        with np.errstate(all="ignore"):
            ends = np.array(dist.support(), dtype=float)
            finite = all(np.isfinite(value).all() for value in parameters.values())
            valid = finite or (ends.shape == (2,) and _has_limit(dist, parameters))
            if ends.shape == (2,) and (table := value_table(dist)) is not None:
                valid = bool(np.isfinite(table).all())
    except (TypeError, ValueError, OverflowError):
        ends, valid = np.zeros(2), False
    if ends.shape != (2,):
        raise InputError(f"{name} has array parameters. Give one number for each parameter.")
    if not valid or np.isnan(ends).any():
        raise InputError(
            f"{name} has invalid parameters {shown(parameters)}. A location must be finite, a "
            "scale (sigma) finite and greater than 0, and a probability between 0 and 1. A shape "
            "may be infinite only where SciPy then has a density, as in truncnorm(0, inf)."
        )
    return law_of(dist)


def _has_limit(dist: Any, parameters: dict[str, Any]) -> bool:
    """Whether infinite parameters leave a distribution. SciPy lets many through that do not."""
    law = law_of(dist)
    if not isinstance(law, Continuous):
        return False
    if any(np.isnan(value) for value in parameters.values()):
        return False
    # The density comes first: a search for the quantiles of a broken one may not end.
    least, most = dist.support()
    inside = np.clip(parameters.get("loc", 0) + parameters.get("scale", 1) / 2, least, most)
    if not law.plain_logpdf(inside) < np.inf:
        return False
    try:
        quartiles = law.quantile(np.array([0.25, 0.5, 0.75]))
    except RuntimeError:
        return False
    return bool(np.isfinite(law.plain_logpdf(quartiles)).all() and (np.diff(quartiles) > 0).all())
