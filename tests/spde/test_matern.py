"""The covariance of a MaternField, computed exactly through set_normals."""

import math

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from helpers import dense, distorted, gathered, mass_matrix, moved
from matern_helpers import by_position, covariance, from_centre, left_part, matern_error, nodes

from firedrake_whitenoise import MaternField, WhiteNoise, matern_covariance, pad

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter")


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def eigen_covariance(V, nu, length, boundary):
    """The covariance of the discrete field, from a dense eigendecomposition."""
    d, kappa = V.mesh().topological_dimension, math.sqrt(8 * nu) / length
    u, v = TrialFunction(V), TestFunction(V)
    M = mass_matrix(V)
    L = M + dense(inner(grad(u), grad(v)) * dx) / kappa**2
    if boundary == "robin":
        L += {0.5: 1, 1.5: math.sqrt(2) - 1}[nu] / kappa * mass_matrix(V, ds)
    wall = Function(V)
    if boundary == "dirichlet":
        for where in ["on_boundary", "top", "bottom"] if V.mesh().extruded else ["on_boundary"]:
            DirichletBC(V, 1, where).apply(wall)
    free = np.ix_(*[gathered(wall) == 0] * 2)
    values, vectors = scipy.linalg.eigh(L[free], M[free])
    eta2 = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu)) * (4 * math.pi) ** (d / 2) / kappa**d
    result = np.zeros_like(M)
    result[free] = eta2 * (vectors * values ** -(nu + d / 2)) @ vectors.T
    return result


SPACES = {
    "interval": lambda: P(UnitIntervalMesh(40)),
    "triangles": lambda: P(distorted(UnitSquareMesh(6, 6))),
    "tetrahedra": lambda: P(UnitCubeMesh(3, 3, 3)),
    "P8": lambda: P(UnitSquareMesh(2, 1), 8),
    "Q2": lambda: P(UnitSquareMesh(3, 3, quadrilateral=True), 2),
    "prisms": lambda: P(ExtrudedMesh(UnitSquareMesh(2, 2), 3)),
    "periodic": lambda: P(PeriodicUnitSquareMesh(4, 4, direction="x")),
    "Bernstein": lambda: FunctionSpace(UnitSquareMesh(3, 3), "Bernstein", 2),
}


@pytest.mark.parametrize(
    "space, nu, boundary, error",
    [
        ("triangles", 1, "neumann", 1e-11),
        ("triangles", 3, "dirichlet", 1e-11),
        ("tetrahedra", 0.5, "robin", 1e-11),
        ("interval", 1.5, "robin", 1e-11),
        ("P8", 31, "dirichlet", 1e-10),
        ("Q2", 3, "neumann", 1e-11),
        ("prisms", 2.5, "dirichlet", 1e-11),
        ("periodic", 1, "dirichlet", 1e-11),
        ("Bernstein", 1, "neumann", 1e-11),
        ("interval", 0.5, "robin", 1e-4),
        ("interval", 0.01, "neumann", 1e-4),
        ("tetrahedra", 1.5, "robin", 1e-4),
        ("P8", 0.5, "robin", 1e-4),
        ("triangles", 0.5, "dirichlet", 1e-4),
        ("triangles", 100, "neumann", 1e-4),
        *[
            ("triangles", nu + s * e, "neumann", 1e-4)
            for nu in (1, 3)
            for s in (-1, 1)
            for e in (1e-12, 1e-4, 0.01)
        ],
    ],
)
def test_covariance_equals_that_of_a_dense_eigendecomposition(space, nu, boundary, error):
    V = SPACES[space]()
    exact = 4 * eigen_covariance(V, nu, 0.6, boundary)
    found = covariance(MaternField(V, nu=nu, length=0.6, std=2, boundary=boundary))
    assert np.abs(found - exact).max() <= error * exact.max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [0.5, 2.2])
def test_tolerance_is_met_from_both_sides(nu):
    V = P(UnitSquareMesh(4, 4))
    exact = eigen_covariance(V, nu, 2.0, "dirichlet")
    for tolerance in 1e-2, 1e-9:
        found = covariance(MaternField(V, nu=nu, length=2.0, boundary="dirichlet", tolerance=tolerance))
        assert tolerance / 300 < np.abs(found - exact).max() / exact.max() <= tolerance


def test_matern_in_the_interior_of_a_box():
    field = MaternField(P(UnitSquareMesh(32, 32)), nu=1, length=0.25, std=3)
    assert 0.005 < matern_error(field, 1, 0.25, lambda x: from_centre(x) < 0.26, std=3) < 0.015


def test_exponential_covariance_on_a_whole_interval():
    """For ν = ½ in 1D the Robin wall is exact."""
    assert matern_error(MaternField(P(UnitIntervalMesh(200), 2), nu=0.5, length=1.0), 0.5, 1.0) < 0.003


def test_very_smooth_field_of_high_degree():
    field = MaternField(P(UnitSquareMesh(4, 4), 8), nu=31, length=0.35)
    assert matern_error(field, 31, 0.35, lambda x: from_centre(x) < 0.07) < 1e-4


def test_rotated_anisotropic_field():
    rotation = scipy.linalg.expm(np.array([[0, -0.6], [0.6, 0]]))
    length = rotation @ np.diag([0.4, 0.2]) @ rotation.T
    field = MaternField(P(UnitSquareMesh(40, 40, diagonal="right")), nu=1, length=length)
    assert matern_error(field, 1, length, lambda x: from_centre(x) < 0.16) < 0.015


def test_anisotropy_is_a_change_of_coordinates_walls_included():
    stretch = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 1.5]])
    plain = MaternField(P(UnitCubeMesh(2, 2, 2)), nu=0.5, length=0.7)
    stretched = MaternField(
        P(moved(UnitCubeMesh(2, 2, 2), lambda x: x @ stretch)), nu=0.5, length=0.7 * stretch
    )
    assert covariance(stretched) == pytest.approx(covariance(plain), abs=1e-11)


def test_matrix_on_a_surface_acts_through_ambient_distances():
    stretch = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 1.5]])
    plain = MaternField(P(UnitIcosahedralSphereMesh(1)), nu=1, length=1.0)
    ellipsoid = moved(UnitIcosahedralSphereMesh(1), lambda x: x @ stretch)
    assert covariance(MaternField(P(ellipsoid), nu=1, length=stretch)) == pytest.approx(
        covariance(plain), abs=1e-11
    )


def test_varying_length_in_1d_is_a_warp():
    V = P(UnitIntervalMesh(150), 2)
    (x,) = SpatialCoordinate(V.mesh())
    found = covariance(MaternField(V, nu=1.5, length=0.04 + 0.1 * x))
    warped = np.log(0.04 + 0.1 * nodes(V)) / 0.1
    inner = np.ix_(*[from_centre(nodes(V)) < 0.25] * 2)
    assert np.abs(found - matern_covariance(warped - warped.T, nu=1.5, length=1))[inner].max() < 1e-3


def test_varying_matrix_follows_a_curved_change_of_coordinates():
    """Polar coordinates, in which the length along the angle is λ/r."""
    mesh = moved(UnitSquareMesh(10, 10), lambda x: x + [0.8, 0])
    r, _ = SpatialCoordinate(mesh)
    V = P(mesh, 2)
    found = covariance(MaternField(V, nu=3, length=as_matrix([[0.3, 0], [0, 0.3 / r]])))
    radius, angle = nodes(V).T
    z = radius * np.exp(1j * angle)
    inner = np.ix_(*[from_centre(nodes(V) - [0.8, 0]) < 0.21] * 2)
    assert np.abs(found - matern_covariance(abs(z - z[:, None]), nu=3, length=0.3))[inner].max() < 0.03


@pytest.mark.parametrize("nu, error", [(1, 0.015), (2, 0.01)])
def test_sphere_against_the_legendre_series(nu, error):
    V = P(UnitIcosahedralSphereMesh(3))
    x, kappa2, l = nodes(V), 8 * nu / 1.5**2, np.arange(400)
    weights = nu / kappa2 * (2 * l + 1) * (1 + l * (l + 1) / kappa2) ** -(nu + 1.0)
    exact = np.polynomial.legendre.legval(x @ x[5], weights)
    assert np.abs(covariance(MaternField(V, nu=nu, length=1.5))[5] - exact).max() < error


@pytest.mark.parametrize("nu", [0.5, 1, 3, 7])
def test_variance_beside_a_flat_wall(nu):
    V = P(RectangleMesh(8, 8, 1.5, 3), 3)
    x = nodes(V)
    line = np.isclose(x[:, 1], 1.5)
    robin = np.diag(covariance(MaternField(V, nu=nu, length=1.0)))[line]
    assert np.abs(robin - 1).max() < 0.25
    if nu == 1:
        neumann = np.diag(covariance(MaternField(V, nu=nu, length=1.0, boundary="neumann")))
        assert neumann[line & (x[:, 0] == 0)] == pytest.approx(2, abs=0.05)


def test_robin_wall_covers_the_top_and_bottom_of_an_extruded_mesh():
    fields = [
        MaternField(P(mesh), nu=1, length=0.7)
        for mesh in (ExtrudedMesh(UnitIntervalMesh(3), 3), UnitSquareMesh(3, 3, quadrilateral=True))
    ]
    extruded, plain = (np.sort(covariance(field).ravel()) for field in fields)
    assert extruded == pytest.approx(plain, abs=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("varying", [False, True])
def test_components_are_independent(varying):
    mesh = UnitSquareMesh(3, 3)
    length = 0.5 + SpatialCoordinate(mesh)[0] if varying else 0.5
    scalar = covariance(MaternField(P(mesh), nu=1, length=length))
    vector = covariance(MaternField(VectorFunctionSpace(mesh, "CG", 1), nu=1, length=length, std=[1, 3]))
    assert vector == pytest.approx(np.kron(scalar, np.diag([1, 9])), abs=1e-11)


@pytest.mark.parametrize("scale, shift", [(1e-6, 0), (1e3, 5e6), (1, 5e6)])
@pytest.mark.parametrize("dim, nu", [(2, 0.5), (3, 2.5)])
def test_units_and_origin_do_not_matter(dim, nu, scale, shift):
    def mesh():
        return UnitSquareMesh(4, 4) if dim == 2 else UnitCubeMesh(2, 2, 2)

    plain = MaternField(P(mesh()), nu=nu, length=0.6)
    other = MaternField(P(moved(mesh(), lambda x: shift + scale * x)), nu=nu, length=0.6 * scale)
    assert covariance(other) == pytest.approx(covariance(plain), abs=1e-8)


@pytest.mark.parallel([1, 2, 3])
def test_submesh_gets_an_exact_copy():
    parent, part = left_part(UnitSquareMesh(6, 6), 0.5)
    edge = Submesh(parent, 1, 1, label_name="Face Sets")
    noise = WhiteNoise(P(parent, 3), seed=1)
    whole = MaternField(P(parent, 3), nu=1, length=0.4, noise=noise)
    for mesh in part, edge:
        field = MaternField(P(mesh, 3), nu=1, length=0.4, noise=noise)
        everywhere = nodes(whole.function_space())
        same = np.abs(nodes(field.function_space())[:, None] - everywhere).sum(axis=2).argmin(axis=1)
        assert np.array_equal(gathered(field), gathered(whole)[same])


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("cells", [1, 5])
@pytest.mark.parametrize("nu", [0.5, 3])
def test_a_sample_does_not_depend_on_the_ranks(nu, cells):
    def sample(comm):
        V = P(UnitSquareMesh(cells, cells, comm=comm), 2)
        x, y = SpatialCoordinate(V.mesh())
        length = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(conditional(x + y < 1, 0.5, 0.8))
        noise = WhiteNoise(pad(V, 0.3), seed=4)
        return by_position(MaternField(V, nu=nu, length=length, std=length, mean=x, noise=noise).sample(9))

    assert sample(COMM_WORLD) == pytest.approx(sample(COMM_SELF), abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [0.5, 3])
def test_multigrid_gives_the_same_sample(nu):
    V = P(UnitSquareMesh(24, 24))
    direct, multigrid = (
        gathered(
            MaternField(V, nu=nu, length=0.3, boundary="dirichlet", seed=2, solver_parameters=parameters)
        )
        for parameters in (None, {"pc_type": "gamg"})
    )
    assert 0 < np.abs(direct - multigrid).max() < 1e-8
