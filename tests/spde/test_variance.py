"""variance() and exact_variance, against the covariance that set_normals gives."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from helpers import curved, distorted, gathered, moved
from matern_helpers import by_position, carved, covariance, from_centre, left_part

from firedrake_whitenoise import MaternField, WhiteNoise, pad
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.linear.inversion import inverse
from firedrake_whitenoise.linear.powers import diagonal

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter", "ignore:The field's variance")


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def assert_exact(field):
    assert gathered(field.variance()) == pytest.approx(np.diag(covariance(field)), rel=1e-3, abs=0)


def channel():
    return P(RectangleMesh(30, 2, 6, 0.01))


@pytest.mark.parametrize("nu", [0.05, 0.5, 1, 1.01, 2.3, 3, 7, 40])
@pytest.mark.parametrize("boundary", ["robin", "neumann", "dirichlet"])
def test_any_smoothness_and_wall(nu, boundary):
    assert_exact(MaternField(P(distorted(UnitSquareMesh(7, 7))), nu=nu, length=0.7, boundary=boundary))


@pytest.mark.parametrize("nu", [0.5, 1, 3, 7])
@pytest.mark.parametrize("boundary", ["robin", "dirichlet"])
def test_variances_far_from_one(nu, boundary):
    assert_exact(MaternField(channel(), nu=nu, length=1, boundary=boundary))
    assert_exact(MaternField(P(UnitSquareMesh(6, 6)), nu=nu, length=200, boundary=boundary))
    assert_exact(MaternField(P(UnitSquareMesh(6, 6)), nu=nu, length=0.01, boundary=boundary))


SPACES = {
    "interval": lambda: P(UnitIntervalMesh(9), 3),
    "P4": lambda: P(UnitSquareMesh(2, 2), 4),
    "tetrahedra": lambda: P(UnitCubeMesh(2, 2, 1), 2),
    "quadrilaterals": lambda: P(distorted(UnitSquareMesh(3, 3, quadrilateral=True)), 2),
    "hexahedra": lambda: P(UnitCubeMesh(3, 2, 2, hexahedral=True)),
    "prisms": lambda: P(ExtrudedMesh(UnitSquareMesh(2, 2), 2)),
    "sphere": lambda: P(UnitIcosahedralSphereMesh(1)),
    "curved": lambda: P(curved(UnitSquareMesh(3, 3)), 2),
    "periodic": lambda: P(PeriodicUnitSquareMesh(4, 4)),
    "graded": lambda: P(moved(UnitSquareMesh(7, 7), lambda x: x**5)),
    "one cell": lambda: P(UnitIntervalMesh(1), 2),
}


@pytest.mark.parametrize("name", SPACES)
def test_any_cell_and_degree(name):
    V = SPACES[name]()
    for nu in 2 - V.mesh().topological_dimension / 2, 1.8:
        assert_exact(MaternField(V, nu=nu, length=0.8, std=3))


def lengths(mesh):
    x, y = SpatialCoordinate(mesh)
    barrier = conditional(abs(x - 0.47) < 0.06, 0.05, 0.8)
    return {
        "smooth": 0.2 + x * y,
        "matrix": as_matrix([[0.6, 0.2 * x], [0.2 * x, 0.3 + y]]),
        "barrier of whole cells": Function(FunctionSpace(mesh, "DG", 0)).interpolate(barrier),
        "barrier that cuts cells": barrier,
    }


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [1, 2.2])
@pytest.mark.parametrize("name", ["smooth", "matrix", "barrier of whole cells", "barrier that cuts cells"])
def test_varying_parameters(name, nu):
    mesh = UnitSquareMesh(12, 4)
    assert_exact(MaternField(P(mesh), nu=nu, length=lengths(mesh)[name], std=1 + SpatialCoordinate(mesh)[1]))


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", ["hole", "split", "submesh"])
def test_noise_on_a_larger_mesh(name):
    if name == "submesh":
        parent, mesh = left_part(UnitSquareMesh(4, 4), 0.5)
        V, box = P(mesh, 2), P(parent, 2)
    else:
        hole = carved(2, 3, lambda x: from_centre(x) > 0.17)
        V = P(hole) if name == "hole" else P(distorted(UnitSquareMesh(2, 2, quadrilateral=True), 0.2), 2)
        box = pad(V, [0.4, 0.3], graded=True)
    assert_exact(MaternField(V, nu=1.5, length=0.6, noise=WhiteNoise(box)))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("cells, nu", [(1, 1), (20, 1), (20, 2.5)])
def test_the_ranks_do_not_matter(cells, nu):
    def both(comm):
        V = P(RectangleMesh(cells, cells, 1, 0.1, comm=comm), 2)
        plain, exact = (MaternField(V, nu=nu, length=0.5, seed=1, exact_variance=e) for e in (False, True))
        return np.r_[by_position(plain.variance()), by_position(exact)]

    assert both(COMM_WORLD) == pytest.approx(both(COMM_SELF), abs=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [1, 2.5])
def test_multigrid_gives_the_same_variance(nu, monkeypatch):
    V = P(RectangleMesh(20, 10, 1, 0.1))
    direct = gathered(MaternField(V, nu=nu, length=0.5).variance())
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    assert gathered(MaternField(V, nu=nu, length=0.5).variance()) == pytest.approx(direct, rel=1e-3)


def test_ordinary_fields_need_no_solve_for_any_node(monkeypatch):
    monkeypatch.delattr(diagonal.Nodes, "variance_at")
    for nu in 0.5, 1, 3:
        field = MaternField(P(UnitSquareMesh(40, 40)), nu=nu, length=0.3, check_variance=False)
        assert np.median(gathered(field.variance())) == pytest.approx(1, abs=0.1)


def test_it_follows_the_parameters_and_leaves_the_field_alone():
    length, std = Constant(1), Constant([1, 2])
    u = MaternField(VectorFunctionSpace(channel().mesh(), "CG", 1), nu=1, length=length, std=std, seed=1)
    before, first = gathered(u.sample(5)), u.variance()
    length.assign(0.3), std.assign([3, 0])
    second = gathered(u.variance())
    assert u.noise.index == 5 and np.array_equal(gathered(u), before)
    assert second == pytest.approx(np.diag(covariance(u)), rel=1e-3)
    length.assign(1), std.assign([1, 2])
    assert gathered(first) == pytest.approx(np.diag(covariance(u)), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_too_little_memory_is_refused_and_the_field_lives_on(monkeypatch):
    u = MaternField(channel(), nu=1, length=1, seed=1)
    before = gathered(u)
    with monkeypatch.context() as patch:
        patch.setattr(inverse, "free_memory", lambda: 1000)
        with pytest.raises(MemoryError, match="not enough memory for the variance of 93 nodes.*GB"):
            u.variance()
    assert np.array_equal(gathered(u.sample(0)), before)
    assert_exact(u)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [1, 2.5])
def test_exact_variance_rescales_and_keeps_the_correlation(nu):
    V, length = channel(), Constant(1)
    std = Function(V).interpolate(1 + SpatialCoordinate(V.mesh())[0])
    plain, exact = (MaternField(V, nu=nu, length=length, std=std, exact_variance=e) for e in (False, True))
    for value in 1, 7:
        length.assign(value), std.assign(2 * std)
        C, sigma = covariance(plain), gathered(std)
        scale = sigma / np.sqrt(np.diag(C))
        assert abs(scale - 1).max() > 0.3
        assert covariance(exact) == pytest.approx(
            scale[:, None] * C * scale, abs=1e-3 * sigma.min() ** 2, rel=1e-3
        )
        assert gathered(exact.variance()) == pytest.approx(sigma**2, rel=1e-12)


@pytest.mark.parametrize("nu", [1, 2, 3, 7])
def test_rescaling_leaves_no_floor_for_the_corrections(nu):
    u = MaternField(P(RectangleMesh(33, 2, 2, 0.05)), nu=nu, length=1, exact_variance=True)
    assert np.diag(covariance(u)) == pytest.approx(1, rel=1e-5)  # What the central difference gives.


def test_exact_variance_is_computed_once_for_each_length(monkeypatch):
    length, std = Constant(1), Constant(1)
    u = MaternField(channel(), nu=1, length=length, std=std, mean=4, exact_variance=True)
    monkeypatch.delattr(inverse.SelectedInverse, "__call__")
    std.assign(2)
    assert gathered(u.sample().variance()) == pytest.approx(4)
    u.noise.set_normals(np.zeros(u.noise.num_normals))
    assert gathered(u.update()) == pytest.approx(4)


def test_exact_variance_with_padding_and_a_dirichlet_wall():
    V = P(UnitSquareMesh(3, 3))
    noise = WhiteNoise(pad(V, 0.2))
    u = MaternField(V, nu=1, length=1, boundary="dirichlet", noise=noise, exact_variance=True)
    assert np.diag(covariance(u)) == pytest.approx(1, rel=1e-3)


def test_nothing_of_the_set_up_is_taped():
    """But for the first sample, which depends on the noise."""
    continue_annotation()
    try:
        MaternField(channel(), nu=1.5, length=1, exact_variance=True).variance()
        MaternField(channel(), nu=1.5, length=1)
        assert list(map(str, get_working_tape().get_blocks())) == ["MaternField.update"] * 2
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


@pytest.mark.parallel([1, 2])
def test_what_is_refused():
    mesh = UnitSquareMesh(3, 3)
    with pytest.raises(ValueError, match="Dirichlet wall.*pad"):
        MaternField(P(mesh), nu=1, length=1, boundary="dirichlet", exact_variance=True)
    with pytest.raises(ValueError, match="exact_variance=True needs a Lagrange space"):
        MaternField(FunctionSpace(mesh, "Bernstein", 2), nu=1, length=1, exact_variance=True)
    with pytest.raises(ValueError, match=r"variance\(\) needs a Lagrange space"):
        MaternField(FunctionSpace(mesh, "Bernstein", 2), nu=1, length=1).variance()
    for name in "exact_variance", "check_variance":
        with pytest.raises(TypeError, match=name):
            MaternField(P(mesh), nu=1, length=1, **{name: "no"})
