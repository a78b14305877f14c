"""An LP as arrays: maximise cost·x with row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from seqopt.base.checks import Array

HUGE = 1e20  # modellers write it for "no bound", and most solvers read it so
# Beyond this, a double cannot resolve a change of 1, so no solver can reach such a bound.
_UNREACHABLE = 1e15


@dataclass(frozen=True, eq=False)
class Matrices:
    cost: Array
    A: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    @property
    def ranged(self) -> Array:
        """Which rows have two bounds."""
        return np.isfinite(self.row_lower) & np.isfinite(self.row_upper)

    def largest_entries(self) -> Array:
        """Each row's largest absolute coefficient, or 1 if it has none."""
        A = self.A
        largest = abs(A).max(axis=1).toarray().ravel() if A.nnz else np.zeros(A.shape[0])
        return np.where(largest > 0, largest, 1)

    def without_huge_bounds(self) -> "Matrices":
        """Huge bounds made infinite, but for a row whose coefficients bring one within reach."""
        far = np.maximum(HUGE, _UNREACHABLE * self.largest_entries())
        return replace(
            self,
            row_lower=np.where(self.row_lower <= -far, -np.inf, self.row_lower),
            row_upper=np.where(self.row_upper >= far, np.inf, self.row_upper),
            lower=np.where(self.lower <= -HUGE, -np.inf, self.lower),
            upper=np.where(self.upper >= HUGE, np.inf, self.upper),
        )

    def one_sided(self) -> tuple["Matrices", Array]:
        """The LP with only ≤, ≥ and = rows, and the row of this one that each came from.

        Files and most solvers hold a range as one bound and a width. That loses a bound which is
        small beside the other, and uncrosses crossed ones. So a range becomes two rows: its upper
        side, and next its lower side. A row with no bound is left out.
        """
        equal = self.row_lower == self.row_upper
        wanted = np.column_stack([self.row_upper < np.inf, (self.row_lower > -np.inf) & ~equal])
        origins, is_lower = np.nonzero(wanted)
        sides = replace(
            self,
            A=self.A[origins],
            row_lower=np.where(is_lower | equal[origins], self.row_lower[origins], -np.inf),
            row_upper=np.where(is_lower, np.inf, self.row_upper[origins]),
        )
        return sides, origins

    def scaled(self, sizes: Array, gain: float) -> tuple["Matrices", Array]:
        """The LP in x / sizes, with rows of largest entry 1 and the objective times `gain`.

        Also gives the factors that turn its duals into this LP's.
        """
        A = self.A.copy()
        A.data *= sizes[A.indices]
        rows = 1 / replace(self, A=A).largest_entries()
        A.data *= np.repeat(rows, np.diff(A.indptr))
        bounds = (
            self.row_lower * rows,
            self.row_upper * rows,
            self.lower / sizes,
            self.upper / sizes,
        )
        return Matrices(self.cost * sizes * gain, A, *bounds), rows / gain
