"""H Hᵀ is the mass matrix, and the field gives back the vector, on every kind of space."""

import numpy as np
import pytest
from firedrake import *
from helpers import curved, distorted, gathered, mass_matrix, noise_factor
from spaces import LAGRANGE, OTHERS

from firedrake_whitenoise import WhiteNoise


def assert_exact(V, tolerance, measure=dx):
    W = WhiteNoise(V, seed=1)
    H, M = noise_factor(W, W), mass_matrix(V, measure)
    # As correlations, since derivative dofs have scales of their own.
    assert abs((H @ H.T - M) / np.sqrt(np.outer(M.diagonal(), M.diagonal()))).max() < tolerance
    field = W.field
    W.sample(5)
    again = assemble(inner(field, TestFunction(V)) * dx)
    assert abs((gathered(again) - gathered(W)) / np.sqrt(M.diagonal())).max() < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("family", ["CG", "DG"])
@pytest.mark.parametrize(
    "make", [UnitIntervalMesh, lambda n: UnitSquareMesh(n, n), lambda n: UnitCubeMesh(n, 1, 1)]
)
def test_lagrange_on_simplices(make, family, degree):
    assert_exact(FunctionSpace(distorted(make(2)), family, degree), 1e-12)


@pytest.mark.parametrize("name", [*LAGRANGE, *OTHERS])
def test_space(name):
    V = (LAGRANGE | OTHERS)[name](comm=COMM_WORLD)
    # Firedrake's own quadrature is rough where the integrand is no polynomial.
    assert_exact(V, 1e-10, dx(degree=24) if "curved" in name or "Piola" in name else dx)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["triangles", "distorted quadrilaterals", "prisms", "RT", "mixed with Real"])
def test_space_in_parallel(name):
    assert_exact((LAGRANGE | OTHERS)[name](comm=COMM_WORLD), 1e-10)


@pytest.mark.parametrize("height", [1e-4, 1e-9])
def test_flat_cells_with_long_edges_only(height):
    assert_exact(FunctionSpace(RectangleMesh(2, 4, 1, height, diagonal="crossed"), "CG", 1), 1e-12)


def test_degree_8_on_distorted_quadrilaterals():
    assert_exact(FunctionSpace(distorted(UnitSquareMesh(2, 2, quadrilateral=True)), "Q", 8), 1e-11)


def test_mixed_space_on_a_mesh_and_its_submesh():
    mesh = UnitSquareMesh(2, 2)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    mesh = RelabeledMesh(mesh, [left], [7])
    blocks = [FunctionSpace(mesh, "CG", 1), FunctionSpace(Submesh(mesh, 2, 7), "CG", 2)]
    W = WhiteNoise(MixedFunctionSpace(blocks), seed=1)
    H, K = noise_factor(W, W.subfunctions)
    assert np.allclose(H @ H.T, mass_matrix(blocks[0]), rtol=0, atol=1e-14)
    assert np.allclose(K @ K.T, mass_matrix(blocks[1]), rtol=0, atol=1e-14)
    assert not (H @ K.T).any()


def test_parts_of_spaces():
    mesh = UnitSquareMesh(2, 2)
    Z = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 2)
    for V in (Z.sub(0), Z.sub(1), Z.sub(0).sub(1), RestrictedFunctionSpace(Z.sub(1).collapse(), [1])):
        W = WhiteNoise(V, seed=1)
        H = noise_factor(W, W)
        assert np.allclose(H @ H.T, mass_matrix(V.collapse()), rtol=0, atol=1e-14)


def test_straight_cells_with_high_order_coordinates():
    mesh = UnitSquareMesh(3, 2)
    quadratic = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh)))
    a, b = (WhiteNoise(FunctionSpace(m, "CG", 2), seed=1) for m in (mesh, quadratic))
    assert np.allclose(a.dat.data_ro, b.dat.data_ro, rtol=0, atol=1e-14)


@pytest.mark.parametrize("make", [lambda: UnitSquareMesh(2, 2), lambda: curved(UnitSquareMesh(2, 2))])
def test_field_is_discontinuous(make):
    W = WhiteNoise(FunctionSpace(make(), "CG", 1), seed=1)
    assert assemble(jump(W.field) ** 2 * dS) > 1
