import sys

import numpy as np
import pytest
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from helpers import curved, gathered, gmsh_box, moved
from matern_helpers import (
    carved,
    continued_covariance,
    covariance,
    from_centre,
    left_part,
    matern_error,
    nodes,
)

from firedrake_whitenoise import MaternField, WhiteNoise, pad
from firedrake_whitenoise.meshes.restriction import restriction

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter")


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def cells_of(mesh):
    """Every cell of the mesh, as a sorted tuple of its vertices."""
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = np.concatenate(mesh.comm.allgather(x[mesh.coordinates.cell_node_map().values]))
    return {tuple(sorted(map(tuple, cell))) for cell in corners.tolist()}


def chequered(x):
    return np.floor(2 * x).sum(axis=1) % 2 == 0


MESHES = {
    "two intervals": lambda **o: carved(1, 10, lambda x: from_centre(x) > 0.2, **o),
    "two triangles": lambda **o: UnitSquareMesh(1, 1, **o),
    "disk": lambda **o: UnitDiskMesh(2, **o),
    "island in a hole": lambda **o: carved(2, 10, lambda x: abs(from_centre(x) - 0.2) > 0.1, **o),
    "squares that touch": lambda **o: carved(2, 4, chequered, **o),
    "graded": lambda **o: moved(UnitSquareMesh(8, 8, **o), lambda x: x**4),
    "micrometres": lambda **o: moved(UnitSquareMesh(5, 5, **o), lambda x: 1e-6 * x),
    "map": lambda **o: moved(UnitDiskMesh(2, **o), lambda x: 30 * x + [4e5, 5e6]),
    "cavity": lambda **o: carved(3, 3, lambda x: from_centre(x) > 1 / 6, **o),
    "cubes that touch": lambda **o: carved(3, 2, chequered, **o),
    "unstructured cube": lambda **o: gmsh_box(3, 0.4, **o),
}


def margin_of(mesh):
    return 0.4 * np.ptp(nodes(P(mesh)), axis=0).max()


@pytest.mark.parametrize("name", MESHES)
def test_the_box_is_conforming_and_contains_every_cell(name):
    mesh = MESHES[name]()
    before, margin = cells_of(mesh), margin_of(mesh)
    box = pad(P(mesh), margin).mesh()
    assert before == cells_of(mesh) and before < cells_of(box)
    x, y = nodes(P(mesh)), nodes(P(box))
    assert np.array_equal([y.min(axis=0), y.max(axis=0)], [x.min(axis=0) - margin, x.max(axis=0) + margin])
    sides = np.ptp(y, axis=0)
    assert assemble(1 * dx(box)) == pytest.approx(sides.prod(), rel=1e-9, abs=0)
    assert assemble(1 * ds(box)) == pytest.approx(2 * (sides.prod() / sides).sum(), rel=1e-9, abs=0)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["two intervals", "two triangles", "island in a hole", "map", "cavity"])
def test_the_box_does_not_depend_on_ranks_or_numbering(name):
    mesh, serial = MESHES[name](), MESHES[name](comm=COMM_SELF, reorder=False)
    box, serial_box = (pad(P(m), margin_of(serial)).mesh() for m in (mesh, serial))
    assert cells_of(box) == cells_of(serial_box)
    assert assemble(1 * ds(box)) == pytest.approx(assemble(1 * ds(serial_box)), rel=1e-9)


@pytest.mark.parallel(3)
def test_sub_communicators():
    comm = COMM_WORLD.Split(COMM_WORLD.rank > 0)
    V, serial = P(UnitSquareMesh(4, 4, comm=comm)), P(UnitSquareMesh(4, 4, comm=COMM_SELF))
    fields = [MaternField(W, nu=0.5, length=0.5, noise=WhiteNoise(pad(W, 0.5), seed=1)) for W in (V, serial)]
    assert fields[0].noise.comm.size == comm.size
    assert norm(fields[0]) == pytest.approx(norm(fields[1]), rel=1e-10)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name, top", [("two intervals", 8), ("disk", 8), ("cavity", 5)])
def test_the_copy_is_exact(name, top):
    mesh = MESHES[name]()
    box, cell = pad(P(mesh), 0.4).mesh(), mesh.ufl_cell()
    for element in [
        FiniteElement("CG", cell, 1),
        FiniteElement("CG", cell, top),
        FiniteElement("CG", cell, 3, variant="integral"),
    ]:
        source, target = (
            Function(FunctionSpace(m, element)).interpolate(
                (0.3 + sum(0.2 * (i + 1) * x for i, x in enumerate(SpatialCoordinate(m)))) ** element.degree()
            )
            for m in (box, mesh)
        )
        copy = Function(target.function_space())
        with source.dat.vec_ro as x, copy.dat.vec_wo as y:
            restriction(box, copy.function_space()).mult(x, y)
        assert gathered(copy) == pytest.approx(gathered(target), abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_the_field_is_that_of_the_box_through_any_chain():
    mesh, part = left_part(UnitSquareMesh(4, 4), 0.5)
    V_box = pad(pad(P(mesh, 4), 0.1), 0.2)
    noise = WhiteNoise(V_box, seed=1)
    whole = MaternField(V_box, nu=1, length=0.5, noise=noise)
    for V in P(mesh, 4), P(part, 4):
        same = np.abs(nodes(V)[:, None] - nodes(V_box)).sum(axis=2).argmin(axis=1)
        assert np.array_equal(gathered(MaternField(V, nu=1, length=0.5, noise=noise)), gathered(whole)[same])
    assert cells_of(part) < cells_of(pad(P(part), 0.3).mesh())


def test_matern_up_to_the_boundary_of_a_domain_with_a_hole():
    V = P(carved(2, 12, lambda x: np.linalg.norm(x - 0.5, axis=1) > 0.25))
    field = MaternField(V, nu=1, length=1.0, noise=WhiteNoise(pad(V, 1.5)))
    assert matern_error(field, 1, 1.0) < 0.015
    assert matern_error(MaternField(V, nu=1, length=1.0), 1, 1.0) > 0.1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_outside_shrink_with_the_cells_inside(dim):
    def largest(n):
        box = pad(P(carved(dim, n, lambda x: from_centre(x) > 0.25)), 0.5).mesh()
        return gathered(Function(FunctionSpace(box, "DG", 0)).interpolate(CellDiameter(box))).max()

    coarse = 4 if dim == 3 else 8
    assert 1.5 < largest(coarse) / largest(2 * coarse) < 2.5


def test_a_formula_for_the_length_is_continued_onto_the_box():
    V = P(UnitSquareMesh(6, 6))
    noise = WhiteNoise(pad(V, 0.5), seed=1)
    inside, outside = (
        gathered(MaternField(V, nu=1, length=0.5 + 0.4 * SpatialCoordinate(mesh)[0], noise=noise))
        for mesh in (V.mesh(), noise.function_space().mesh())
    )
    assert np.array_equal(inside, outside)


@pytest.mark.parametrize("kind", ["formula that vanishes on the box", "matrix Function", "Submesh"])
def test_any_length_on_the_mesh_is_continued_as_the_manual_says(kind):
    if kind == "Submesh":
        parent, mesh = left_part(RectangleMesh(24, 12, 2, 1), 1.0)
        V, V_box = P(mesh), P(parent)
    else:
        V = P(UnitSquareMesh(12, 12))
        V_box = pad(V, 1.0)
    entries = {
        "formula that vanishes on the box": lambda x, y: [[0.4 + 0.4 * x, 0], [0, 0.4 + 0.4 * x]],
        "matrix Function": lambda x, y: [[0.6, 0.1 * x], [0.1 * x, 0.5 + 0.1 * y]],
        "Submesh": lambda x, y: [[0.3 + 0.1 * x, 0], [0, 0.3 + 0.1 * x]],
    }[kind]
    matrix = as_matrix(entries(*SpatialCoordinate(V.mesh())))
    length = {
        "formula that vanishes on the box": lambda: matrix[0, 0],
        "matrix Function": lambda: Function(TensorFunctionSpace(V.mesh(), "CG", 1)).interpolate(matrix),
        "Submesh": lambda: Function(V).interpolate(matrix[0, 0]),
    }[kind]()
    found = covariance(MaternField(V, nu=1, length=length, noise=WhiteNoise(V_box)))
    same = np.abs(nodes(V)[:, None] - nodes(V_box)).sum(axis=2).argmin(axis=1)
    exact = continued_covariance(V_box, lambda point: np.array(entries(*point)))
    assert found == pytest.approx(exact[np.ix_(same, same)], abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_literal_zeros_and_numbers_among_varying_entries(dim):
    mesh = UnitSquareMesh(5, 5) if dim == 2 else UnitCubeMesh(2, 2, 2)
    V, f = VectorFunctionSpace(mesh, "CG", 1, dim=3), Function(P(mesh)).assign(0.9)
    options = {"nu": 2 - dim / 2, "noise": WhiteNoise(pad(V, 0.4), seed=3)}

    def field(value):
        length = [[[value, value / 2, 1.0][i] if i == j else 0 for j in range(dim)] for i in range(dim)]
        return MaternField(V, length=length, std=[value, 0, 2], mean=[0, value, 1], **options)

    assert gathered(field(f)) == pytest.approx(gathered(field(0.9)), abs=1e-9)


@pytest.mark.parallel([1, 2])
def test_labels_are_untouched_and_spaces_share_a_box():
    mesh = RectangleMesh(4, 4, 2, 1)
    box = pad(P(mesh), 0.5).mesh()
    assert [assemble(1 * ds(i, domain=mesh)) for i in (1, 2, 3, 4)] == pytest.approx([1, 1, 2, 2])
    vectors = pad(VectorFunctionSpace(mesh, "CG", 2), 0.5)
    assert vectors.mesh() is box and vectors.ufl_element() == VectorElement("CG", triangle, 2)
    moved(mesh, lambda x: x + 0.1 * (x == [2, 1]).all(axis=1, keepdims=True))
    assert cells_of(mesh) < cells_of(pad(P(mesh), 0.5).mesh())


def test_a_gmsh_session_is_undisturbed_and_has_no_effect():
    import gmsh

    plain = cells_of(pad(P(UnitSquareMesh(4, 4)), 0.5).mesh())
    assert not hasattr(gmsh, "isInitialized") or not gmsh.isInitialized()  # Gmsh 4.8 cannot say.
    gmsh.initialize()
    try:
        gmsh.model.add("mine")
        gmsh.model.geo.addPoint(0, 0, 0)
        gmsh.model.geo.synchronize()
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert cells_of(pad(P(UnitSquareMesh(4, 4)), 0.5).mesh()) == plain
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()


def two_triangles(second):
    vertices = [[0, 0], [1, 0], [0, 1], *second]
    return Mesh(plex_from_cell_list(2, [[0, 1, 2], [3, 4, 5]], vertices, COMM_WORLD))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "mesh, reason",
    [
        (lambda: ExtrudedMesh(UnitIntervalMesh(2), 3, periodic=True), "periodic"),
        (lambda: UnitIcosahedralSphereMesh(0), "surface"),
        (lambda: PeriodicUnitSquareMesh(3, 3), "periodic"),
        (lambda: curved(UnitSquareMesh(2, 2)), "curved"),
        (lambda: two_triangles([[1, 0], [0, 1], [1, 1]]), "slit"),
        (lambda: two_triangles([[0.1, 0.1], [0.5, 0.1], [0.1, 0.5]]), "overlap"),
        (lambda: two_triangles([[0.2, 0.2], [2, 0.2], [0.2, 2]]), "Gmsh|overlap"),
    ],
)
def test_meshes_that_cannot_be_padded(mesh, reason):
    with pytest.raises(ValueError, match=f"({reason}).*Submesh.*robin"):
        pad(P(mesh()), 0.5)


@pytest.mark.parallel([1, 2])
def test_bad_arguments_and_a_missing_gmsh_raise_on_every_rank(monkeypatch):
    V = P(UnitSquareMesh(3, 3))
    for margin in 0, -1, np.nan, np.inf, 1e6:
        with pytest.raises(ValueError, match="margin"):
            pad(V, margin)
    with pytest.raises(TypeError, match="V must be a function space"):
        pad(V.mesh(), 0.5)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match=r"\[gmsh\]"):
        pad(V, 0.5)
