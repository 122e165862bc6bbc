"""The supernodal factor on several ranks, against the matrix that it came from."""

import subprocess
import sys

import numpy as np
import pytest
from firedrake import COMM_WORLD, PETSc
from helpers import environment_of_a_new_job
from scipy import sparse
from test_cholesky import GRAPHS, definite, grid

from firedrake_whitenoise.linear.distributed import DistributedCholesky, shared_distributed_structure
from firedrake_whitenoise.linear.solver import Solver


def rows_of(size, empty=None):
    """This rank's rows. The rank ``empty`` has none."""
    shares = np.array([(rank != empty) * (1 + rank % 2) for rank in range(COMM_WORLD.size)])
    return slice(*np.r_[0, shares.cumsum() * size // shares.sum()][COMM_WORLD.rank :][:2].tolist())


def spread(matrix, rows):
    own = sparse.csr_array(matrix)[rows]
    own.sort_indices()
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((own.shape[0], matrix.shape[0]),) * 2, csr=csr, comm=COMM_WORLD)


def check_every_graph(empty):
    for name, graph in GRAPHS.items():
        matrix = definite(graph())
        rows, exact = rows_of(matrix.shape[0], empty), np.random.default_rng(1).normal(size=matrix.shape[0])
        A = spread(matrix, rows)
        factor = DistributedCholesky(shared_distributed_structure(A), A)
        for seed, unit in (0, 1), (1, 1e-150), (2, 1e120):
            matrix, x = unit * definite(graph(), seed), np.empty(rows.stop - rows.start)
            spread(matrix, rows).copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            assert factor.factorise(), name
            factor.release_work()
            assert factor.solve((matrix @ exact / unit)[rows], x), name
            assert abs(x * unit - exact[rows]).max(initial=0) < 1e-13, name


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("empty", [None, 0, 1])
def test_solutions_follow_new_values_in_any_units(empty):
    check_every_graph(empty)


def test_five_ranks_merge_in_three_generations(tmp_path):
    """With an empty rank, four have rows."""
    program = "import test_distributed_cholesky as t; t.check_every_graph(None); t.check_every_graph(2)"
    command = ["mpiexec", "-n", "5", sys.executable, "-c", program]
    environment = environment_of_a_new_job() | {"OMPI_MCA_mpi_yield_when_idle": "1"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("row", [0, 200, 399], ids=["inner", "on a border", "last"])
def test_a_matrix_that_is_not_definite_is_refused_on_all_ranks(row):
    matrix, rows = definite(grid(20, 20)), rows_of(400)
    A = spread(matrix, rows)
    factor, x = DistributedCholesky(shared_distributed_structure(A), A), np.empty(rows.stop - rows.start)
    wrong = matrix.copy()
    wrong[row, row] *= -1
    spread(wrong, rows).copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    assert not factor.factorise()
    spread(matrix, rows).copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    assert factor.factorise() and factor.solve((matrix @ np.ones(400))[rows], x) and np.allclose(x, 1)


@pytest.mark.parallel([2, 3])
def test_a_singular_matrix_is_noticed():
    edges = sparse.triu(grid(20, 20), 1)
    laplacian = sparse.diags_array((edges + edges.T).sum(axis=1) * (1 + 2e-16)) - edges - edges.T
    A = spread(laplacian / 3, rows := rows_of(400))
    factor, x = DistributedCholesky(shared_distributed_structure(A), A), np.empty(rows.stop - rows.start)
    assert not (factor.factorise() and factor.solve(np.ones_like(x), x))


@pytest.mark.parallel([2, 3])
def test_a_pattern_that_is_not_symmetric_between_ranks_is_left_to_petsc():
    matrix = sparse.lil_array(definite(grid(20, 20)))
    matrix[399, 0] = 1e-300
    A = spread(matrix, rows_of(400))
    assert Solver(A, spd=True).method != "supernodal"
    assert Solver(spread(definite(grid(20, 20)), rows_of(400)), spd=True).method == "supernodal"


@pytest.mark.parallel([2, 3])
def test_no_rank_holds_the_whole_factor():
    matrix = definite(grid(150, 150))
    structure = shared_distributed_structure(spread(matrix, rows_of(150**2)))
    assert structure.own.size < 0.7 * 150**2 and sum(COMM_WORLD.allgather(len(structure.rows))) == 150**2
