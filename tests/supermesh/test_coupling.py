"""Every block of the joint covariance, on unrelated meshes."""

import numpy as np
import pytest
from firedrake import *
from firedrake.supermeshing import assemble_mixed_mass_matrix
from helpers import dense, distorted, gmsh_box, mass_matrix, moved
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import joint_covariance, mixed_mass_matrix, relative_error

from firedrake_whitenoise import CoupledWhiteNoise


def assert_exact(spaces, degree, cross=None, tolerance=1e-10):
    blocks = joint_covariance(CoupledWhiteNoise(spaces, seed=1))
    for i, V in enumerate(spaces):
        measure = dx if V.mesh().unique().ufl_cell().is_simplex else dx(degree=degree + 4)
        assert relative_error(blocks[i][i], mass_matrix(V, measure)) < tolerance
        for j in range(i):
            exact = mixed_mass_matrix(V, spaces[j], degree) if cross is None else cross
            assert relative_error(blocks[i][j], exact) < tolerance


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def quads(nx, ny):
    return UnitSquareMesh(nx, ny, quadrilateral=True)


def hexes(*counts):
    return UnitCubeMesh(*counts, hexahedral=True)


def frustum(mesh):
    """A projective image of the unit cube: its faces stay flat, but not parallel."""
    return moved(mesh, lambda x: x / (1 + x @ [[0.15], [0.1], [0.2]]))


def rotated(mesh):
    return moved(mesh, lambda x: x @ [[0.8, 0.6], [-0.6, 0.8]] + [0.3, -0.2])


def disk(sides):
    """A regular polygon in the unit circle, as a fan of triangles."""
    angles = 2 * np.pi * np.arange(sides) / sides
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0.1, 0.05]])
    cells = [[i, (i + 1) % sides, sides] for i in range(sides)]
    return Mesh(PETSc.DMPlex().createFromCellList(2, np.array(cells, np.int32), points))


@pytest.mark.parametrize("dim, sizes", [(2, (0.2, 0.45)), (3, (0.45, 1.0))])
def test_gmsh_pair_against_firedrakes_supermesh(dim, sizes):
    fine, coarse = (P(gmsh_box(dim, h)) for h in sizes)
    assert_exact([fine, coarse], 2, cross=dense(assemble_mixed_mass_matrix(fine, coarse)))


MESHES = {
    "intervals": (lambda: (distorted(UnitIntervalMesh(7)), UnitIntervalMesh(3)), 2),
    "triangles": (lambda: (distorted(UnitSquareMesh(4, 3)), UnitSquareMesh(2, 3, diagonal="right")), 2),
    "tetrahedra": (lambda: (distorted(UnitCubeMesh(2, 2, 2)), UnitCubeMesh(1, 1, 1)), 2),
    "quadrilaterals": (lambda: (quads(4, 3), quads(3, 2)), 4),
    "quadrilaterals, triangles": (lambda: (quads(4, 5), UnitSquareMesh(3, 2)), 3),
    "triangles, quadrilaterals": (lambda: (UnitSquareMesh(4, 3), quads(3, 2)), 3),
    "turned quadrilaterals": (lambda: (quads(3, 3), rotated(quads(2, 2))), 4),
    "distorted quadrilaterals": (lambda: (distorted(quads(4, 3)), distorted(quads(3, 2))), 16),
    "distorted quadrilaterals, triangles": (lambda: (UnitSquareMesh(3, 3), distorted(quads(3, 2))), 16),
    "hexahedra": (lambda: (hexes(3, 2, 2), hexes(2, 1, 3)), 6),
    "hexahedra, tetrahedra": (lambda: (hexes(2, 2, 2), UnitCubeMesh(1, 1, 1)), 4),
    "frusta": (lambda: (frustum(hexes(3, 2, 1)), frustum(hexes(2, 1, 2))), 12),
    "prisms, tetrahedra": (lambda: (ExtrudedMesh(UnitSquareMesh(2, 1), 3), UnitCubeMesh(1, 1, 1)), 3),
    "extruded intervals": (lambda: (ExtrudedMesh(UnitIntervalMesh(4), 3), UnitSquareMesh(2, 2)), 3),
    "polygons in a circle": (lambda: (disk(11), disk(5)), 2),
    "boxes that overlap in part": (lambda: (UnitSquareMesh(4, 4), rotated(UnitSquareMesh(3, 2))), 2),
    "cubes that overlap in part": (
        lambda: (UnitCubeMesh(2, 1, 2), moved(UnitCubeMesh(1, 1, 1), lambda x: x + 0.3)),
        2,
    ),
    "one inside the other": (lambda: (RectangleMesh(3, 3, 0.4, 0.3), UnitSquareMesh(2, 2)), 2),
    "periodic": (lambda: (PeriodicUnitSquareMesh(4, 5), PeriodicUnitSquareMesh(3, 3)), 2),
    "periodic, plain": (lambda: (PeriodicUnitSquareMesh(4, 3), UnitSquareMesh(3, 2)), 2),
    "periodic intervals": (lambda: (PeriodicUnitIntervalMesh(7), PeriodicUnitIntervalMesh(4)), 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_meshes(name):
    make, degree = MESHES[name]
    assert_exact([P(mesh) for mesh in make()], degree, tolerance=1e-9 if degree > 6 else 1e-11)


def taylor_hood(mesh):
    return VectorFunctionSpace(mesh, "CG", 2) * P(mesh)


def element(family, degree):
    return lambda mesh: FunctionSpace(mesh, family, degree)


ELEMENTS = {
    "higher degree on the fine mesh": (element("CG", 4), P, 5),
    "higher degree on the coarse mesh": (P, element("CG", 4), 5),
    "degree 8": (element("CG", 8), element("DG", 7), 15),
    "constants": (element("DG", 0), element("CR", 1), 1),
    "Argyris": (P, element("Argyris", 5), 6),
    "vectors": (lambda mesh: VectorFunctionSpace(mesh, "CG", 1), element("RT", 2), 3),
    "H(div), H(curl)": (element("BDM", 1), element("N1curl", 2), 3),
    "symmetric tensors": (
        lambda mesh: TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
        element("Regge", 1),
        2,
    ),
    "mixed": (taylor_hood, lambda mesh: FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0), 3),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_elements(name):
    fine, coarse, degree = ELEMENTS[name]
    assert_exact(
        [fine(distorted(UnitSquareMesh(3, 2))), coarse(UnitSquareMesh(1, 2, diagonal="right"))], degree
    )


def test_piola_elements_on_tetrahedra():
    assert_exact(
        [FunctionSpace(UnitCubeMesh(2, 1, 1), "RT", 1), FunctionSpace(UnitCubeMesh(1, 1, 1), "N1curl", 1)], 2
    )


def test_piola_elements_on_distorted_quadrilaterals():
    fine, coarse = distorted(quads(3, 2)), distorted(quads(2, 2))
    assert_exact([FunctionSpace(fine, "RTCF", 1), FunctionSpace(coarse, "RTCE", 1)], 18, tolerance=1e-9)


def test_macro_element():
    mesh, other = UnitSquareMesh(2, 1), UnitSquareMesh(2, 3, diagonal="right")
    V, U = FunctionSpace(mesh, "CG", 1, variant="iso"), P(other, 2)
    assert_exact([V, U], 3, cross=mixed_mass_matrix(U, V, 3, meshes=(UnitSquareMesh(4, 2), other)))


@pytest.mark.parametrize(
    "meshes",
    [
        lambda: [
            UnitSquareMesh(2, 2),
            distorted(UnitSquareMesh(5, 4)),
            UnitSquareMesh(3, 3, diagonal="right"),
        ],
        lambda: [UnitIntervalMesh(n) for n in (11, 7, 5, 3, 2)],
        lambda: [UnitCubeMesh(2, 1, 1), UnitCubeMesh(1, 1, 3), UnitCubeMesh(1, 1, 1)],
        lambda: [*MeshHierarchy(UnitSquareMesh(1, 2), 1), UnitSquareMesh(3, 1)],
        lambda: 2 * [UnitSquareMesh(2, 2)] + [UnitSquareMesh(3, 2)],
    ],
)
def test_three_or_more_meshes(meshes):
    assert_exact([P(mesh, 1 + i % 2) for i, mesh in enumerate(meshes())], 4)


@pytest.mark.parametrize("jitter", [0, 1e-16, 1e-14, 1e-12])
@pytest.mark.parametrize(
    "make", [lambda: distorted(UnitSquareMesh(3, 3)), lambda: distorted(UnitCubeMesh(2, 1, 2))]
)
def test_copies_of_one_mesh(make, jitter):
    rng = np.random.default_rng(1)
    V, copy = P(make(), 2), P(moved(make(), lambda x: x + jitter * rng.standard_normal(x.shape)), 2)
    assert_exact([V, copy], 4, cross=mass_matrix(V))


@pytest.mark.parametrize("degree", [1, 3])
def test_grading_with_the_coarse_mesh_locally_the_finer(degree):
    fine, coarse = (
        UnitSquareMesh(5, 4),
        moved(UnitSquareMesh(4, 4), lambda x: np.where(x > 0, 1e5 ** (x - 1), 0)),
    )
    spaces = [P(fine, degree), P(coarse, degree)]
    blocks, masses = joint_covariance(CoupledWhiteNoise(spaces, seed=1)), [mass_matrix(V) for V in spaces]
    # As correlations, so that the smallest cells count as much as the largest.
    a, b = (np.sqrt(M.diagonal()) for M in masses)
    assert abs((blocks[0][0] - masses[0]) / np.outer(a, a)).max() < 1e-10
    assert abs((blocks[1][1] - masses[1]) / np.outer(b, b)).max() < 1e-10
    assert abs((blocks[0][1] - mixed_mass_matrix(*spaces, 2 * degree)) / np.outer(a, b)).max() < 1e-10


@pytest.mark.parametrize("scale, origin", [(2.0**-20, 0), (2.0**-60, 0), (2.0**20, 0), (8, 5e6)])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: UnitSquareMesh(n, 2),
        lambda n: UnitCubeMesh(n, 1, 1),
        lambda n: quads(n, 2),
        UnitIntervalMesh,
    ],
)
def test_micrometres_and_map_coordinates(make, scale, origin):
    # Coordinates with few digits, so that scaling and shifting them is exact.
    meshes = [moved(distorted(make(n)), lambda x: (x * 1024).round() / 1024) for n in (3, 2)]
    spaces, dim = [P(mesh) for mesh in meshes], meshes[0].geometric_dimension
    exact = [[mixed_mass_matrix(V, U, 16 if dim == 2 else 2) for U in spaces] for V in spaces]
    for mesh in meshes:
        moved(mesh, lambda x: scale * x + origin)
    blocks = joint_covariance(CoupledWhiteNoise(spaces, seed=1))
    assert relative_error(np.block(blocks), scale**dim * np.block(exact)) < 1e-9


def test_three_turned_meshes_in_map_coordinates_count_as_one_region():
    meshes = [moved(rotated(UnitSquareMesh(n, n)), lambda x: x / 10 + 5e6) for n in (7, 5, 3)]
    spaces = [P(mesh) for mesh in meshes]
    blocks = joint_covariance(CoupledWhiteNoise(spaces, seed=1))
    for i, mesh in enumerate(meshes):
        moved(mesh, lambda x: x - 5e6)
        assert relative_error(blocks[i][i], mass_matrix(spaces[i])) < 1e-10
    # The three boundaries differ by the coordinates' rounding, a part in 1e7 of a cell.
    assert relative_error(blocks[0][2], mixed_mass_matrix(spaces[0], spaces[2], 2)) < 1e-7


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    dim=st.sampled_from([1, 2, 2, 3]),
    jitter=st.sampled_from([1e-15, 1e-6, 1e-3, 0.1]),
    degrees=st.tuples(st.integers(1, 2), st.integers(1, 2)),
)
def test_perturbed_meshes(seed, dim, jitter, degrees):
    rng, spaces = np.random.default_rng(seed), []
    for degree in degrees:
        counts = rng.integers(1, [9, 4, 3][dim - 1], dim)
        mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][dim - 1](*counts)
        spaces.append(
            P(moved(mesh, lambda x, n=counts: x + jitter * rng.uniform(-1, 1, x.shape) / n), degree)
        )
    assert_exact(spaces, 4, tolerance=1e-9)
