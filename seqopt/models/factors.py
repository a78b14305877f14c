"""A vector's likelihood ratios as products of those of independent numbers.

Independent components are such factors as they stand, and so are the trials of a multinomial.
Normal vectors have them in the coordinates where the data are standard and every log-likelihood
ratio is a sum of squares: Σ a·z² + b·z + c. All coordinates without a square fold into one.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.models.labels import Labelled
from seqopt.models.laws import Gaussian, Law
from seqopt.models.vectors import Multinomial, MultiNormal, Product

# Of the largest coefficient, or of 1: a smaller one is rounding, and moves no figure by as much.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Factor:
    """So many (`count`) independent numbers that follow `driver`.

    Their likelihood ratios are those of the `rivals`. Nodes must be laid over the laws `covered`.
    """

    driver: Law
    rivals: tuple[Law, ...]
    covered: tuple[Law, ...]
    count: int = 1

    @classmethod
    def of(cls, laws: Sequence[Law], count: int = 1) -> "Factor":
        """From the driver and the rivals."""
        return cls(laws[0], tuple(laws[1:]), tuple(dict.fromkeys(laws)), count)


def factors_of(driver: Law, rivals: Sequence[Law]) -> list[Factor] | None:
    """The factors when the data follow `driver`, if the laws have any in common.

    If the driver is H0 or H1, the first two rivals, it is so in every factor.
    """
    laws = [driver, *rivals]
    normals = {law: normal for law in laws if (normal := _as_normal(law))}
    if len(normals) == len(set(laws)):
        return _normal_factors(normals[driver], [normals[law] for law in rivals])
    parts = {law: own for law in laws if (own := _components(law))}
    if len(parts) == len(set(laws)):
        columns = Counter(zip(*(parts[law] for law in laws), strict=True))
        return [Factor.of(column, count) for column, count in columns.items()]
    if not isinstance(driver, Multinomial):
        return None
    names = tuple(map(str, range(driver.width)))
    trials: dict[Law, Law] = {
        law: Labelled(names, law.probabilities)
        for law in laws
        if isinstance(law, Multinomial) and law.trials == driver.trials
    }
    if len(trials) < len(set(laws)):
        return None
    return [Factor.of([trials[law] for law in laws], driver.trials)]


def _as_normal(law: Law) -> MultiNormal | None:
    if not isinstance(law, Product):
        return law if isinstance(law, MultiNormal) else None
    parts = [part for part in law.parts if isinstance(part, Gaussian)]
    if len(parts) < law.width:
        return None
    return MultiNormal(np.array([p.mean for p in parts]), np.diag([p.sd for p in parts]))


def _components(law: Law) -> Sequence[Law] | None:
    if isinstance(law, MultiNormal) and not np.tril(law.root, -1).any():
        return list(map(Gaussian, law.mean.tolist(), np.diag(law.root).tolist()))
    return law.parts if isinstance(law, Product) else None


class _Quadratic(Law):
    """A log-density of a·z² + b·z + c, but for a term that its rivals share."""

    def __init__(self, a: float, b: float, c: float) -> None:
        self.a, self.b, self.c = a, b, c

    def logpdf(self, x: Any) -> Any:
        return (self.a * x + self.b) * x + self.c


def _normal_factors(driver: MultiNormal, rivals: list[MultiNormal]) -> list[Factor] | None:
    """Each rival is compared with the driver if that is a hypothesis, and else with H0."""
    own = driver in rivals[:2]
    base = driver if own else rivals[0]
    # In the driver's scores z, a law's own scores are  scale·z + centre.
    scales = {law: law.whitening @ driver.root for law in (base, *rivals)}
    precisions = {law: scale.T @ scale for law, scale in scales.items()}
    slopes = {law: -law.scores(driver.mean) @ scale for law, scale in scales.items()}
    found = _diagonalised(
        np.array([(precisions[base] - precisions[law]) / 2 for law in rivals]),
        np.array([slopes[law] - slopes[base] for law in rivals]),
    )
    if found is None:
        return None
    standard, factors = Gaussian(0.0, 1.0), []
    constants = [float(law.log_ratio(base, driver.mean)) / len(found) for law in rivals]
    for squares, linear in found:
        if own:
            variances = 1 / (1 - 2 * squares).clip(tuning.ROUNDING)
            laws = map(Gaussian, (linear * variances).tolist(), np.sqrt(variances).tolist())
            pairs = zip(rivals, laws, strict=True)
            factors.append(
                Factor.of([standard, *(standard if r is driver else g for r, g in pairs)])
            )
        else:
            forms = tuple(map(_Quadratic, squares, linear, constants))
            factors.append(Factor(standard, forms, (standard,)))
    return factors


def _diagonalised(matrices: Array, slopes: Array) -> list[tuple[Array, Array]] | None:
    """The forms z·matrix·z + slope·z, as each one's a and b in each coordinate that matters.

    None unless one rotation makes all the matrices diagonal.
    """
    noise = _NEGLIGIBLE * max(np.abs(matrices).max(), 1)
    blend = np.tensordot(tuning.FOLD ** np.arange(len(matrices)), matrices, 1)
    axes = np.linalg.eigh(blend)[1]
    turned, slopes = axes.T @ matrices @ axes, slopes @ axes
    squares = np.diagonal(turned, axis1=1, axis2=2)
    if np.abs(turned * (1 - np.eye(len(axes)))).max() > tuning.STEADY_CLOCK + noise:
        return None
    curved = np.abs(squares).max(axis=0) > _NEGLIGIBLE
    found = list(zip(squares.T[curved], slopes.T[curved], strict=True))
    if not curved.all():
        # The slopes of the other coordinates span no more dimensions than there are forms.
        directions, sizes, _ = np.linalg.svd(slopes[:, ~curved], full_matrices=False)
        flat = (directions * sizes).T[sizes > _NEGLIGIBLE * max(sizes[0], 1)]
        found += [(0 * slope, slope) for slope in flat]
    return found or [(np.zeros(len(slopes)), np.zeros(len(slopes)))]
