"""I.i.d. vector observations as users give them: `Independent`, and SciPy's two families."""

from typing import Any

import numpy as np
from scipy import stats

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.distributions import checked_law, family_of
from seqopt.models.labels import Categorical, checked_probabilities
from seqopt.models.laws import Law
from seqopt.models.sources import Stateless
from seqopt.models.vectors import Multinomial, MultiNormal, Product

MAX_WIDTH = 1000  # values in one observation
MAX_TRIALS = 10**9  # the rounding of one trial's law is added up this often
_ASYMMETRY = 1e-9  # of a correlation, that rounding may have caused
# Of a correlation matrix. Its inverse, and so the LLR, keeps only four digits from here on.
_LEAST_EIGENVALUE = 1e-12
# SciPy does not export these classes.
_NORMAL, _MULTINOMIAL = type(stats.multivariate_normal(0)), type(stats.multinomial(1, [1.0]))


class Independent(Stateless):
    """Independent vectors with one value from each distribution, as in a trial with two arms.

    Parameters
    ----------
    *components : SciPy distributions of one number, or Categorical
        The distribution of each value. The values are independent, and may be of different kinds.

    Examples
    --------
    >>> from scipy.stats import bernoulli
    >>> from seqopt import Hypotheses, Independent, wald
    >>> same = Independent(bernoulli(0.1), bernoulli(0.1))
    >>> better = Independent(bernoulli(0.05), bernoulli(0.5))
    >>> wald(Hypotheses(same, better), alpha=0.05, beta=0.05).run([(0, 1), (0, 1)]).decision
    'h1'
    """

    def __init__(self, *components: Any) -> None:
        if not components or isinstance(components[0], list | tuple):
            raise InputError(
                "Independent takes one distribution for each value of an observation, as in "
                "Independent(norm(0), norm(1)). For a list of them, write Independent(*list)."
            )
        _check_width("Independent", len(components))
        self.components = components
        laws: dict[int, Law] = {}  # a component that is repeated is worked out once
        for index, part in enumerate(components, 1):
            if isinstance(part, Categorical):
                laws[id(part)] = part.only_law
            elif id(part) not in laws:
                laws[id(part)] = checked_law(f"Component {index} of Independent", part)
        self.only_law = Product([laws[id(part)] for part in components])

    def __repr__(self) -> str:
        return f"Independent({', '.join(map(_outline, self.components))})"


def _outline(component: Any) -> str:
    """SciPy's own repr of a frozen distribution shows no more than its address."""
    if (family := family_of(component)) is None:
        return repr(component)
    return f"{family[0]}({', '.join(f'{key}={value}' for key, value in family[1].items())})"


class Joint(Stateless):
    """A frozen `multivariate_normal` or `multinomial`."""

    def __init__(self, name: str, dist: Any) -> None:
        self.dist = dist
        if isinstance(dist, _NORMAL):
            self.only_law = _normal_law(name, dist.mean, dist.cov)
        else:
            self.only_law = _multinomial_law(name, np.asarray(dist.n).tolist(), dist.p)

    def given_as(self) -> Any:
        return self.dist


def joint_family(dist: Any) -> tuple[str, dict[str, Any]] | None:
    """The name in scipy.stats and the parameters that rebuild `dist`, if it is one of the two."""
    if isinstance(dist, _NORMAL):
        return "multivariate_normal", {"mean": dist.mean, "cov": dist.cov}
    if isinstance(dist, _MULTINOMIAL):
        return "multinomial", {"n": dist.n, "p": dist.p}
    return None


def multivariate_normal(mean: Any = None, cov: Any = 1, allow_singular: Any = False) -> Any:
    """SciPy's, for parameters from a file or a model string. It says what is wrong with them.

    A singular covariance is refused whether allowed or not.
    """
    cov = checks.floats("cov", cov)
    mean = np.atleast_1d(checks.floats("mean", 0 * np.atleast_2d(cov)[0] if mean is None else mean))
    _check_width("multivariate_normal", width := mean.size)
    if mean.ndim != 1 or cov.shape not in ((), (width,), (width, width)):
        raise InputError(
            f"The mean of multivariate_normal has shape {mean.shape} and cov has {cov.shape}. "
            "Give d means, and one variance, d variances or a d × d matrix."
        )
    cov = cov if cov.ndim == 2 else cov * np.eye(width)
    _normal_law("multivariate_normal", mean, cov)
    # SciPy would take variances of very different sizes for a singular matrix.
    return stats.multivariate_normal(mean, cov, allow_singular=True)


def multinomial(n: Any, p: Any) -> Any:
    """The same. SciPy would make the probabilities sum to 1 by changing the last."""
    law = _multinomial_law(
        "multinomial", int(n) if isinstance(n, float) and n.is_integer() else n, p
    )
    return stats.multinomial(law.trials, law.probabilities)


def _normal_law(name: str, mean: Any, cov: Any) -> MultiNormal:
    mean, cov = (
        checks.floats(f"The {what} of {name}", value)
        for what, value in (("mean", mean), ("covariance", cov))
    )
    _check_width(name, len(mean))
    if (variances := np.diag(cov)).min() <= 0:
        raise _indefinite(name, f"it has a variance of {variances.min():g}")
    sd: Array = np.sqrt(variances)
    with np.errstate(over="ignore"):
        correlation = (cov / sd / sd[:, None]).clip(-2, 2)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError(
            f"The covariance of {name} is not symmetric: {shown(cov.tolist())}. Give the whole "
            "matrix, not a triangle or a Cholesky factor."
        )
    if (least := np.linalg.eigvalsh(correlation)[0]) < _LEAST_EIGENVALUE:
        variance = "a negative variance" if least < -_LEAST_EIGENVALUE else "no variance"
        raise _indefinite(name, f"some combination of the values has {variance}")
    return MultiNormal(mean, sd[:, None] * np.linalg.cholesky(correlation))


def _indefinite(name: str, cause: str) -> InputError:
    return InputError(
        f"The covariance of {name} is not positive definite: {cause}, so there is no density. "
        "Check the matrix, and leave out any value that the others determine."
    )


def _multinomial_law(name: str, n: Any, p: Any) -> Multinomial:
    probabilities = checked_probabilities(f"The probabilities of {name}", p)
    _check_width(name, len(probabilities))
    return Multinomial(checks.whole(f"The n of {name}", n, 1, MAX_TRIALS), probabilities)


def _check_width(name: str, width: int) -> None:
    if not 0 < width <= MAX_WIDTH:
        raise InputError(
            f"{name} has {width:,} values in one observation, but may have from 1 to "
            f"{MAX_WIDTH:,}. Leave out those in which the hypotheses agree."
        )
