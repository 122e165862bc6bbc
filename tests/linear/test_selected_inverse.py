"""Selected inversion against NumPy's dense inverse."""

import numpy as np
import pytest
from firedrake import COMM_WORLD
from scipy import sparse

from firedrake_whitenoise.linear.inversion import inverse
from firedrake_whitenoise.linear.inversion.inverse import NoRoom, SelectedInverse


def laplacian(*sides):
    total = sparse.eye_array(1) * 0.1
    for n in sides:
        total = sparse.kronsum(total, sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)))
    return total.toarray()


def scattered(size, density):
    rng = np.random.default_rng(size)
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return half + half.T + np.diag(1 + abs(half + half.T).sum(axis=1))


MATRICES = {
    "one row": lambda: np.array([[4.0]]),
    "diagonal": lambda: np.diag(np.arange(1.0, 9)),
    "line": lambda: laplacian(50),
    "square": lambda: laplacian(25, 24),
    "cube": lambda: laplacian(8, 8, 7),
    "many parts": lambda: scattered(300, 0.002),
    "no locality": lambda: scattered(200, 0.02),
    "full": lambda: scattered(40, 1),
}


def own_rows(matrix):
    return np.array_split(np.arange(len(matrix)), COMM_WORLD.size)[COMM_WORLD.rank]


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", MATRICES)
def test_entries_are_those_of_the_dense_inverse(name):
    matrix = MATRICES[name]()
    rows = sparse.csr_array(matrix[own_rows(matrix)])
    invert, where = SelectedInverse(rows, COMM_WORLD), rows.nonzero()
    for shift in 0, 3:  # The plan serves any values.
        shifted = matrix + shift * np.eye(len(matrix))
        given, exact = (
            each[own_rows(matrix)][where][invert.lower] for each in (shifted, np.linalg.inv(shifted))
        )
        assert invert(given) == pytest.approx(exact, abs=1e-13)


@pytest.mark.parallel([1, 2, 3])
def test_an_indefinite_matrix_gives_nan_and_no_hang():
    matrix = laplacian(9, 9)
    matrix[-1, -1] = -1
    rows = sparse.csr_array(matrix[own_rows(matrix)])
    invert = SelectedInverse(rows, COMM_WORLD)
    assert COMM_WORLD.allreduce(np.isnan(invert(rows.data[invert.lower])).any())


@pytest.mark.parallel([1, 2])
def test_one_rank_without_room_raises_on_all(monkeypatch):
    if COMM_WORLD.rank == COMM_WORLD.size - 1:
        monkeypatch.setattr(inverse, "free_memory", lambda: 1000)
    matrix = laplacian(9, 9)
    with pytest.raises(NoRoom, match="1e-06 GB free"):
        SelectedInverse(sparse.csr_array(matrix[own_rows(matrix)]), COMM_WORLD)
