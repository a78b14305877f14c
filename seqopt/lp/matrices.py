"""An LP as arrays: maximise cost·x with row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from seqopt.base.checks import Array


@dataclass(frozen=True, eq=False)
class Matrices:
    cost: Array
    A: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    def scaled(self, sizes: Array, gain: float) -> tuple["Matrices", Array]:
        """The LP in x / sizes, with rows of largest entry 1 and the objective times `gain`.

        Also gives the factors that turn its duals into this LP's.
        """
        A = self.A.copy()
        A.data *= sizes[A.indices]
        largest = abs(A).max(axis=1).toarray().ravel() if A.nnz else np.zeros(A.shape[0])
        rows = 1 / np.where(largest > 0, largest, 1)
        A.data *= np.repeat(rows, np.diff(A.indptr))
        bounds = (
            self.row_lower * rows,
            self.row_upper * rows,
            self.lower / sizes,
            self.upper / sizes,
        )
        return Matrices(self.cost * sizes * gain, A, *bounds), rows / gain
