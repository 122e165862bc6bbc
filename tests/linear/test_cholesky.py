"""The supernodal factor, against the matrix that it came from."""

import functools
import math
import platform

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from firedrake_whitenoise.linear import cholesky
from firedrake_whitenoise.linear.cholesky import Cholesky, Structure, shared_structure


def grid(*sides):
    """The graph of P1 on a box of simplices."""
    steps = [sparse.eye_array(n) + sparse.eye_array(n, k=1) for n in sides]
    return functools.reduce(sparse.kron, steps)


def holed(side):
    keep = np.flatnonzero(np.random.default_rng(1).random(side**2) < 0.6)
    return sparse.csr_array(grid(side, side))[keep][:, keep]


def with_a_full_row(graph):
    graph = sparse.lil_array(graph)
    graph[7, :] = 1
    return graph


GRAPHS = {
    "one row": lambda: grid(1),
    "no edges": lambda: sparse.eye_array(100),
    "line": lambda: grid(3000),
    "square": lambda: grid(70, 61),
    "cube": lambda: grid(13, 12, 11),
    "islands": lambda: holed(80),
    "star": lambda: with_a_full_row(sparse.eye_array(500)),
    "square and a full row": lambda: with_a_full_row(grid(20, 20)),
    "no locality": lambda: sparse.random_array((400, 400), density=0.01, random_state=1),
    **{f"full {n}": functools.partial(np.ones, (n, n)) for n in (5, 32, 33, 101)},
}


def definite(graph, seed=0):
    """Random values on a graph. Once scaled, their condition number is below 3 by Gershgorin's theorem."""
    half = sparse.csr_array(sparse.triu(sparse.coo_array(graph), 1))
    half.eliminate_zeros()
    half.data = np.random.default_rng(seed).normal(size=half.nnz)
    both = half + half.T
    return sparse.csr_array(both + sparse.diags_array(1 + 2 * abs(both).sum(axis=1)))


def structure_of(matrix):
    return Structure(matrix.indptr, matrix.indices, matrix.shape[0], MPI.COMM_SELF)


@pytest.mark.parametrize("flags", [(), ("-mno-avx512f",), ("-mno-avx",)])
@pytest.mark.parametrize("name", GRAPHS)
def test_one_analysis_serves_any_values_with_any_width_of_vectors(name, flags, monkeypatch):
    if flags and platform.machine() != "x86_64":
        pytest.skip("These flags are for x86.")
    structure = structure_of(definite(GRAPHS[name]()))
    monkeypatch.setattr(cholesky, "load_library", functools.partial(cholesky.load_library, cflags=flags))
    factor = Cholesky(structure)
    for seed, unit in enumerate([1, 1e-40, 1e40]):
        matrix = unit * definite(GRAPHS[name](), seed)
        assert not factor.factorise(np.full(matrix.nnz, np.nan))  # A failure leaves no trace.
        assert factor.factorise(matrix.data)
        factor.release_work()
        size = matrix.shape[0]
        for exact in np.cos(np.arange(size)), np.eye(1, size, size // 2)[0], np.zeros(size):
            found = np.empty(size)
            assert factor.solve(matrix @ exact, found)
            assert found == pytest.approx(exact, abs=1e-13)


def test_a_matrix_that_is_not_definite_is_noticed():
    matrix = definite(grid(40, 40))
    factor = Cholesky(structure_of(matrix))
    for row in 0, 777, 1599:
        changed = matrix.copy()
        changed[row, row] *= -1
        assert not factor.factorise(changed.data)


def test_a_singular_matrix_gives_no_solution_whatever_the_sign_of_its_last_pivot():
    edges = abs(sparse.triu(definite(grid(30, 30)), 1))
    passed = 0
    for scale in np.linspace(1, 2, 20):
        weights = scale * (edges + edges.T)
        matrix = sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)
        factor = Cholesky(structure_of(matrix))
        if factor.factorise(matrix.data):
            passed += 1
            assert not factor.solve(np.ones(900), np.empty(900))
    assert passed


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_fill_is_no_more_than_that_of_georges_dissection_of_a_grid(shuffled):
    """A k × k grid takes 31/4 k² log₂ k entries and 829/42 k³ operations. A strip is a row of such grids."""
    for length, k in (200, 200), (2000, 20):
        matrix = definite(grid(length, k))
        order = np.random.default_rng(0).permutation(length * k) if shuffled else np.arange(length * k)
        structure = structure_of(matrix[order][:, order])
        squares = length / k * (1 if length == k else 2)  # Those of a strip have neighbours on two sides.
        assert structure.entries <= squares * 31 / 4 * k**2 * math.log2(k)
        assert structure.operations <= squares * 829 / 42 * k**3 * (1 if length == k else 2)


def test_only_equal_patterns_share_an_analysis():
    first, same, other = (definite(grid(*sides), i) for i, sides in enumerate([(9, 8), (9, 8), (8, 9)]))
    structures = [shared_structure(each.indptr, each.indices) for each in (first, same, other)]
    assert structures[0] is structures[1] is not structures[2]
