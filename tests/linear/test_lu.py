"""The supernodal LU factor and the backward error, against the matrices that they came from."""

import functools
import platform

import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy import sparse
from test_cholesky import GRAPHS, definite, grid

from firedrake_whitenoise.linear import lu
from firedrake_whitenoise.linear.cholesky import shared_structure
from firedrake_whitenoise.linear.residual import Residual


def residual_of(matrix):
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    residual = Residual(PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF), ())
    residual.update()
    return residual


def factor_of(residual):
    structure = shared_structure(residual.starts, residual.columns)
    return lu.LU(structure, residual.mirrors, residual.values, residual.sizes)


def solution(matrix, b):
    """Solve without refinement. Also return whether one triangle served."""
    residual, x = residual_of(matrix), np.empty(len(b))
    factor = factor_of(residual)
    values = residual.values.copy()
    residual.values[:] = np.nan
    assert not factor.factorise(symmetric=False)  # A failure leaves no trace.
    residual.values[:] = values
    assert factor.factorise(symmetric=residual.is_symmetric)
    factor.solve(b, x)
    return x, residual.is_symmetric


def dominant(graph, symmetric):
    """A matrix with a dominant diagonal of either sign, so that its scaled condition number is below 3."""
    matrix, rng = definite(graph), np.random.default_rng(2)
    diagonal = matrix.diagonal() * rng.choice([-1, 1], matrix.shape[0])
    if not symmetric:
        matrix.data *= rng.uniform(-1, 1, matrix.nnz)
    matrix.setdiag(diagonal)
    return matrix


def network(*sides, symmetric):
    """The flows along a grid's edges, and a pressure with a zero diagonal at all nodes but the first."""
    edges, rng = sparse.coo_array(sparse.triu(sparse.csr_array(grid(*sides)), 1)), np.random.default_rng(3)
    nodes = sparse.eye_array(edges.shape[0], format="csr")[:, 1:]
    B = nodes[edges.row] - nodes[edges.col]
    A = sparse.diags_array(rng.uniform(1, 2, edges.nnz))
    weighted = B if symmetric else sparse.diags_array(rng.uniform(1, 2, edges.nnz)) @ B
    return sparse.block_array([[A, B], [weighted.T, None]], format="csr")


@pytest.fixture(params=[(), ("-mno-avx512f",), ("-mno-avx",)])
def any_vectors(request, monkeypatch):
    if request.param and platform.machine() != "x86_64":
        pytest.skip("These flags are for x86.")
    monkeypatch.setattr(lu, "load_library", functools.partial(lu.load_library, cflags=request.param))


@pytest.mark.parametrize("symmetric", [False, True])
def test_any_graph_with_any_width_of_vectors(symmetric, any_vectors):
    for graph in [*GRAPHS.values(), functools.partial(np.ones, (530, 530))]:
        matrix = dominant(graph(), symmetric)
        exact = np.cos(np.arange(matrix.shape[0]))
        found, is_symmetric = solution(matrix, matrix @ exact)
        assert abs(found - exact).max() < 1e-13
        assert is_symmetric == (symmetric or matrix.nnz == len(exact))


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("sides", [(300,), (40, 33), (8, 7, 6)])
def test_zeros_on_the_diagonal_in_any_order_and_any_units(sides, symmetric, any_vectors):
    matrix, rng = network(*sides, symmetric=symmetric), np.random.default_rng(4)
    size = matrix.shape[0]
    order, exact = rng.permutation(size), np.cos(np.arange(size))
    matrix = matrix[order][:, order]
    for spread in 0, 40:
        rows, columns = 10 ** rng.uniform(-spread, spread, (2, size))
        columns = rows if symmetric else columns
        scaled = sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)
        found, is_symmetric = solution(scaled, rows * (matrix @ exact))
        # Rounding, times a growth of 50, times a condition number of at most 300².
        assert abs(found * columns - exact).max() < 1e-9 and is_symmetric == symmetric


def test_a_pattern_that_is_not_symmetric():
    matrix = sparse.csr_array(sparse.tril(dominant(grid(20, 20), False)))
    exact = np.cos(np.arange(400))
    assert abs(solution(matrix, matrix @ exact)[0] - exact).max() < 1e-13


def test_a_matrix_without_pivots_runs_out_of_room_and_says_so():
    matrix = definite(grid(70, 61))
    matrix.setdiag(0)
    assert not factor_of(residual_of(matrix)).factorise(symmetric=True)


@pytest.mark.parametrize("is_refined", [False, True])
def test_no_scaling_changes_the_backward_error(is_refined):
    matrix, rng = network(12, 9, symmetric=False), np.random.default_rng(5)
    size = matrix.shape[0]
    x = rng.normal(size=size)
    b = matrix @ x
    x[17] *= 1 + 1e-6
    right = (abs(b - matrix @ x) / (abs(b) + abs(matrix) @ abs(x))).max()
    for spread in 0, 60:
        rows, columns = 10 ** rng.uniform(-spread, spread, (2, size))
        residual = residual_of(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))
        assert residual.measure(rows * b, x / columns, is_refined=is_refined) == pytest.approx(
            right, rel=1e-6
        )
    x[3] = np.nan
    assert residual.measure(b, x) == np.inf
