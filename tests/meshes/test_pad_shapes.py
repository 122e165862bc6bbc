"""Margins for each direction, graded cells, and meshes of other cells than simplices."""

import numpy as np
import pytest
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from helpers import distorted, gathered, moved
from matern_helpers import by_position, carved, from_centre, matern_error, nodes

from firedrake_whitenoise import MaternField, WhiteNoise, pad
from firedrake_whitenoise.meshes.restriction import restriction

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter", "ignore:The field's variance")


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def sloping(mesh):
    """Layers that dip, undulate and thicken."""
    return moved(
        mesh, lambda x: np.c_[x[:, :-1], x[:, -1] * (1 + x[:, 0] / 2) + x[:, 0] ** 2 / 4 - x[:, -2] / 8]
    )


def leaning(mesh):
    return moved(mesh, lambda x: x + np.eye(x.shape[1])[0] * x[:, -1:] / 4)


def grid_with_a_hole(comm=COMM_WORLD):
    lines = np.array([0, 0.1, 0.3, 0.7, 1])
    x = np.array([(a, b) for a in lines for b in lines])
    cells = [[k, k + 5, k + 6, k + 1] for k in range(19) if k % 5 < 4 and k not in (12, 18)]
    return Mesh(plex_from_cell_list(2, cells, x[:-1], comm), comm=comm)


def quadrilaterals(*cells, **options):
    return UnitSquareMesh(*cells, quadrilateral=True, **options)


def island(**options):
    return carved(2, 4, lambda x: from_centre(x) > 0.25, **options)


MESHES = {
    "intervals": lambda **o: carved(1, 10, lambda x: from_centre(x) > 0.2, **o),
    "triangles": island,
    "tetrahedra": lambda **o: UnitCubeMesh(2, 2, 2, **o),
    "grid with a hole": grid_with_a_hole,
    "quadrilaterals": lambda **o: distorted(quadrilaterals(4, 3, **o)),
    "quadrilaterals on a map": lambda **o: moved(
        sloping(quadrilaterals(3, 3, **o)), lambda x: x + [4e5, 5e6]
    ),
    "grid of hexahedra": lambda **o: UnitCubeMesh(3, 2, 2, hexahedral=True, **o),
    "sloping hexahedra": lambda **o: sloping(UnitCubeMesh(3, 2, 2, hexahedral=True, **o)),
    "twisted hexahedra": lambda **o: leaning(sloping(UnitCubeMesh(2, 2, 2, hexahedral=True, **o))),
    "sloping section": lambda **o: sloping(ExtrudedMesh(UnitIntervalMesh(4, **o), 3)),
    "sloping prisms round an island": lambda **o: sloping(ExtrudedMesh(island(**o), 2)),
    "layers that count downwards": lambda **o: moved(
        ExtrudedMesh(UnitIntervalMesh(3, **o), 2), lambda x: x * [1, -1]
    ),
    "extruded quadrilaterals": lambda **o: sloping(
        ExtrudedMesh(distorted(quadrilaterals(2, 2, **o), 0.2), 2)
    ),
    "extruded grid": lambda **o: sloping(ExtrudedMesh(quadrilaterals(2, 2, **o), 2)),
    "leaning prisms": lambda **o: leaning(ExtrudedMesh(UnitSquareMesh(2, 2, **o), 2)),
}


def padded(V, graded=True):
    return pad(V, [0.5, 0.4, 0.3][: V.mesh().geometric_dimension], graded=graded)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", MESHES)
def test_the_box_is_conforming_and_polynomials_are_copied_exactly(name):
    mesh = MESHES[name]()
    V = P(mesh, 2)
    box = padded(V)
    x, y, margin = nodes(V), nodes(box), np.array([0.5, 0.4, 0.3][: mesh.geometric_dimension])
    assert [*y.min(axis=0), *y.max(axis=0)] == pytest.approx(
        [*x.min(axis=0) - margin, *x.max(axis=0) + margin], abs=1e-8
    )
    sides, outer = np.ptp(y, axis=0), box.mesh()
    walls = ds_v(outer) + ds_t(outer) + ds_b(outer) if outer.extruded else ds(outer)
    assert assemble(1 * dx(outer, degree=4)) == pytest.approx(sides.prod(), rel=1e-7)
    assert assemble(1 * walls) == pytest.approx(2 * (sides.prod() / sides).sum(), rel=1e-7)

    def polynomial(points):
        return (1 + (points - x.min(axis=0)) @ margin) ** 2

    assert dense_product(restriction(outer, V), polynomial(y)) == pytest.approx(polynomial(x), rel=1e-8)


def dense_product(matrix, values):
    source = matrix.createVecRight()
    source.array_w[:] = values[slice(*source.owner_range)]
    return np.concatenate(COMM_WORLD.allgather((matrix * source).array_r.copy()))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", MESHES)
def test_a_sample_does_not_depend_on_the_ranks(name):
    def sample(comm):
        V = P(MESHES[name](comm=comm))
        nu = 2 - V.mesh().topological_dimension / 2
        return by_position(MaternField(V, nu=nu, length=0.4, noise=WhiteNoise(padded(V), seed=1)))

    assert sample(COMM_WORLD) == pytest.approx(sample(COMM_SELF), abs=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name", ["quadrilaterals", "grid with a hole", "sloping section", "extruded quadrilaterals"]
)
def test_vectors_and_functions_as_parameters(name):
    mesh = MESHES[name]()
    V, f = VectorFunctionSpace(mesh, "CG", 1, dim=2), Function(P(mesh)).assign(0.7)
    options = {"nu": 2 - mesh.topological_dimension / 2, "noise": WhiteNoise(padded(V), seed=1)}
    varying, fixed = (
        MaternField(V, length=value, std=[value, 1], mean=value, **options) for value in (f, 0.7)
    )
    assert gathered(varying) == pytest.approx(gathered(fixed), abs=1e-3)


AQUIFERS = {
    "triangles": lambda: RectangleMesh(40, 40, 1000, 20),
    "quadrilaterals": lambda: RectangleMesh(40, 40, 1000, 20, quadrilateral=True),
    "sloping quadrilaterals": lambda: moved(sloping(quadrilaterals(40, 50)), lambda x: x * [1000, 20]),
    "sloping layers": lambda: moved(
        sloping(ExtrudedMesh(UnitIntervalMesh(40), 40)), lambda x: x * [1000, 20]
    ),
}


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("name", AQUIFERS)
def test_a_thin_aquifer_is_within_a_tenth_at_every_node(name, graded):
    V = P(AQUIFERS[name]())
    u = MaternField(V, nu=1, length=np.diag([300, 6]), noise=WhiteNoise(pad(V, [450, 9], graded=graded)))
    assert gathered(u.variance()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("graded", [False, True])
def test_a_matrix_margin_mends_the_corners_of_a_tilted_field(graded):
    R = np.array([[1, 1], [-1, 1]]) / 2**0.5
    V, length = P(UnitSquareMesh(40, 40)), R @ np.diag([1, 0.1]) @ R.T
    assert gathered(MaternField(V, nu=1, length=length).variance()).min() < 0.65
    u = MaternField(V, nu=1, length=length, noise=WhiteNoise(pad(V, 1.5 * length, graded=graded)))
    assert gathered(u.variance()) == pytest.approx(1, abs=0.1)


def test_graded_cells_are_fewer_and_keep_the_covariance():
    V = P(UnitSquareMesh(12, 12))
    even, graded = (pad(V, 1.5, graded=graded) for graded in (False, True))
    assert graded.dim() < even.dim() / 2
    assert matern_error(MaternField(V, nu=1, length=1, noise=WhiteNoise(graded)), 1, 1) < 0.03


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_graded_cells_shrink_with_the_mesh(quadrilateral):
    def largest(n):
        box = pad(P(UnitSquareMesh(n, n, quadrilateral=quadrilateral)), 1, graded=True).mesh()
        return gathered(Function(FunctionSpace(box, "DG", 0)).interpolate(CellDiameter(box))).max()

    assert 2.5 < largest(64) / largest(256) < 5


def test_equal_margins_are_the_plain_number():
    boxes = [nodes(pad(P(island()), margin)) for margin in (0.5, [0.5, 0.5], 0.5 * np.eye(2), np.array(0.5))]
    assert all(np.array_equal(box, boxes[0]) for box in boxes)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "margin, error, text",
    [
        ([1, 2, 3], ValueError, "shape"),
        ([1, 0], ValueError, "positive"),
        ([1, np.nan], ValueError, "finite"),
        ([[1, 2], [2, 1]], ValueError, "positive definite"),
        ([[1, 0.5], [0, 1]], ValueError, "symmetric"),
        ([1, "2"], TypeError, "number"),
        ([1e6, 1e6], ValueError, "cells"),
    ],
)
def test_bad_margins(margin, error, text):
    for quadrilateral in False, True:
        with pytest.raises(error, match=f"margin.*{text}"):
            pad(P(UnitSquareMesh(2, 2, quadrilateral=quadrilateral)), margin)


@pytest.mark.parallel([1, 2])
def test_moved_meshes_and_elements_without_a_counterpart_are_refused():
    mesh = MESHES["quadrilaterals"]()
    with pytest.raises(ValueError, match="no counterpart"):
        pad(FunctionSpace(mesh, "RTCF", 1), 0.5)
    noise = WhiteNoise(pad(P(mesh), 0.5))
    with pytest.raises(ValueError, match="has moved since pad"):
        MaternField(P(moved(mesh, lambda x: 2 * x)), nu=1, length=1, noise=noise)
