"""Karhunen–Loève modes against a dense eigendecomposition."""

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from form_fields import POINTS, close, problem, ragged, transport
from helpers import dense, gathered, mass_matrix
from matern_helpers import by_position, covariance

from firedrake_whitenoise import MaternField, Observations, SPDEField, WhiteNoise, pad
from firedrake_whitenoise.linear import eigen


def P1(mesh):
    return FunctionSpace(mesh, "CG", 1)


def padded():
    V = P1(UnitSquareMesh(4, 4))
    return MaternField(V, nu=1, length=0.5, noise=WhiteNoise(pad(V, 0.4)))


FIELDS = {
    "fractional": lambda: MaternField(P1(ragged()), nu=0.7, length=0.6, std=1e-40),
    "padded": padded,
    "independent": lambda: MaternField(VectorFunctionSpace(ragged(), "CG", 1), nu=1, length=0.6, std=[1, 1]),
    "sphere": lambda: MaternField(P1(UnitIcosahedralSphereMesh(1)), nu=1, length=2),
    "posterior": lambda: problem("wind").field(
        observations=Observations(POINTS, [0] * 4, error=[0, 0, 0.1, 1])
    ),
    "fixed nodes": lambda: problem("symmetric").field(),
    "coupled": lambda: problem("vector").field(),
    "H(div)": lambda: problem("H(div)").field(),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:Only the first")
@pytest.mark.parametrize("name", FIELDS)
def test_modes_are_the_eigenpairs_of_the_covariance(name):
    u = FIELDS[name]()
    C, M = covariance(u), mass_matrix(u.function_space())
    right, before = scipy.linalg.eigvalsh(M @ C @ M, M)[::-1], gathered(u)
    for k in 1, 7, len(M):
        values, modes = u.modes(k)
        X = np.transpose(list(map(gathered, modes)))
        assert close(values, right[:k], 1e-10) and (np.diff(values) <= 0).all() and (values >= 0).all()
        assert close(X.T @ M @ X, np.eye(k), 1e-10)
        assert close(C @ M @ X, X * values, 1e-7)
    assert np.array_equal(gathered(u), before)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-7}])
def test_a_flat_spectrum_converges_through_restarts_and_with_inexact_solves(options):
    V, n, length = P1(UnitIntervalMesh(400)), np.arange(5), 0.02
    u = MaternField(V, nu=1.5, length=length, boundary="neumann", solver_parameters=options)
    cosines = np.cos(n * np.pi / 400)  # The eigenvalues of linear elements on a uniform mesh are known.
    laplacian = 6 * 400**2 * (1 - cosines) / (2 + cosines)
    values, modes = u.modes(5)
    assert close(values, 4 * length / np.sqrt(12) / (1 + length**2 / 12 * laplacian) ** 2, 1e-6)
    assert close(gathered(modes[0]), np.ones(401), 1e-3 if options else 1e-5)


@pytest.mark.parallel(2)
def test_repeated_eigenvalues_have_the_same_modes_on_any_ranks():
    def modes(comm):
        values, modes = MaternField(P1(UnitIcosahedralSphereMesh(2, comm=comm)), nu=1, length=2).modes(6)
        assert close(values[1:4], np.full(3, values[1]))
        return np.array(list(map(by_position, modes)))

    assert close(modes(COMM_WORLD), modes(COMM_SELF), 1e-6)


@pytest.mark.parallel([1, 2])
def test_modes_that_rounding_or_a_loose_solver_hides_are_warned_of():
    V = P1(ragged())
    a = transport(V, 1.0, (0.0, 0.0))
    right = scipy.linalg.eigvalsh(dense(a), mass_matrix(V)) ** -8
    with pytest.warns(UserWarning, match=f"Only the first {np.sum(right > 1e-11)} of these 12 modes"):
        values, _ = SPDEField([a] * 4).modes(12)
    assert np.allclose(values[right[:12] > 1e-11], right[right > 1e-11], rtol=1e-2, atol=0)
    loose = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    with pytest.warns(UserWarning, match="solver's tolerance"):
        values, _ = problem("wind").field(solver_parameters=loose).modes(12)
    assert close(values, problem("wind").field().modes(12)[0], 0.05)


def test_bad_counts_and_no_convergence_raise(monkeypatch):
    u = problem("wind").field()
    for k, error in (0, ValueError), (33, ValueError), (2.0, TypeError), (True, TypeError):
        with pytest.raises(error, match="k must be"):
            u.modes(k)
    monkeypatch.setattr(eigen, "MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match="did not converge"):
        u.modes(2)
