import numpy as np
import pytest
from pytest import approx

from seqopt.discretization.selection.band import Band, Taps


@pytest.mark.parametrize(("ahead", "width"), [(1, 1), (16, 16), (17, 2), (95, 33), (200, 7)])
def test_a_band_moves_as_its_matrix_does(ahead, width):
    rng = np.random.default_rng(ahead)
    last = ahead - width
    at = np.unique([0, *rng.integers(last + 1, size=20), last])
    rows, weights, chances = (
        2 * np.arange(len(at)),
        rng.random((len(at), 3)),
        rng.random((3, width)),
    )
    matrix = np.zeros((2 * len(at), ahead))
    for row, first, shares in zip(rows, at, weights, strict=True):
        matrix[row, first : first + width] = shares @ chances
    band = Band(matrix.shape, rows, at, weights, Taps(0, chances))
    # Tiny values keep their digits beside large ones.
    values, mass = np.geomspace([1, 1e-40], [1e-40, 1], ahead), np.geomspace(1, 1e-40, len(matrix))
    assert band.apply(values) == approx(matrix @ values, rel=1e-12, abs=0)
    assert band.apply(values[:, 0]) == approx(matrix @ values[:, 0], rel=1e-12, abs=0)
    assert band.adjoint(mass) == approx(mass @ matrix, rel=1e-12, abs=0)
    assert band.to_sparse().toarray() == approx(matrix)
