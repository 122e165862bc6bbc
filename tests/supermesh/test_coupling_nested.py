"""Hierarchies and p-refinement, against Firedrake's own assembly and prolongation."""

import numpy as np
import pytest
from firedrake import *
from helpers import curved, dense, distorted, gathered, mass_matrix, moved
from oracle import joint_covariance, mixed_mass_matrix, relative_error
from spaces import hexahedra, prisms, quadrilaterals, sphere, tetrahedra, triangles

from firedrake_whitenoise import CoupledWhiteNoise, SupermeshProjector, WhiteNoise


def assert_blocks(spaces, cross, measure=dx):
    noise = CoupledWhiteNoise(spaces, seed=1)
    assert noise.num_supermesh_cells == 0
    blocks = joint_covariance(noise)
    for i, V in enumerate(spaces):
        assert relative_error(blocks[i][i], mass_matrix(V, measure)) < 1e-10
        for j in range(i + 1, len(spaces)):
            assert relative_error(blocks[i][j], cross(V, spaces[j])) < 1e-10


def on_one_mesh(measure):
    return lambda V, U: dense(inner(TrialFunction(U), TestFunction(V)) * measure)


def by_prolongation(fine, coarse, measure=dx):
    """The mixed mass matrix, from each coarse basis function prolonged to the fine mesh."""
    u, image = Function(coarse), Function(coarse.reconstruct(mesh=fine.mesh()))
    form, columns = inner(image, TestFunction(fine)) * measure, []
    for j in range(coarse.dim()):
        with u.dat.vec_wo as vec:
            vec.array[:] = np.arange(*vec.owner_range) == j
        prolong(u, image)
        columns.append(gathered(assemble(form)))
    return np.array(columns).T


@pytest.mark.parametrize(
    "make, degrees",
    [
        (triangles, (1, 8, 7)),
        (tetrahedra, (5, 2)),
        (quadrilaterals, (8, 7)),
        (hexahedra, (1, 2)),
        (prisms, (3, 1)),
        (sphere, (2, 1)),
        (lambda: sphere(2), (1, 2)),
        (lambda: curved(triangles()), (4, 1)),
    ],
)
def test_p_refinement(make, degrees):
    mesh = make()
    spaces = [FunctionSpace(mesh, "CG", p) for p in degrees]
    measure = dx if mesh.topological_dimension == mesh.geometric_dimension else dx(degree=16)
    assert_blocks(spaces, on_one_mesh(measure), measure)
    for V, W in zip(spaces, CoupledWhiteNoise(spaces, seed=1).sample(3)):
        assert np.allclose(gathered(W), gathered(WhiteNoise(V, seed=1).sample(3)), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "make, first, second",
    [
        (quadrilaterals, VectorElement("Q", quadrilateral, 1), FiniteElement("RTCF", quadrilateral, 1)),
        (lambda: curved(triangles()), FiniteElement("RT", triangle, 1), FiniteElement("N1curl", triangle, 2)),
        (sphere, FiniteElement("CG", triangle, 1, variant="iso"), FiniteElement("CG", triangle, 3)),
    ],
)
def test_families_on_one_mesh(make, first, second):
    mesh = make()
    assert_blocks(
        [FunctionSpace(mesh, first), FunctionSpace(mesh, second)], on_one_mesh(dx(degree=24)), dx(degree=24)
    )


def hierarchy(make, levels=2):
    return lambda: MeshHierarchy(make(), levels)


def saddle(mesh):
    x, y = SpatialCoordinate(mesh)
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2, dim=3)).interpolate(as_vector([x, y, x * y / 2])))


HIERARCHIES = {
    "intervals": hierarchy(lambda: UnitIntervalMesh(3)),
    "triangles": hierarchy(lambda: UnitSquareMesh(2, 1)),
    "tetrahedra": hierarchy(tetrahedra, 1),
    "distorted quadrilaterals": hierarchy(
        lambda: moved_plex(UnitSquareMesh(2, 1, quadrilateral=True), lambda x: x + 0.3 * x * x[:, ::-1])
    ),
    "warped hexahedra": hierarchy(
        lambda: moved_plex(
            UnitCubeMesh(1, 1, 2, hexahedral=True), lambda x: x + 0.2 * x.prod(axis=1, keepdims=True)
        ),
        1,
    ),
    "prisms": lambda: ExtrudedMeshHierarchy(MeshHierarchy(UnitSquareMesh(1, 1), 1), 1, base_layer=2),
    "semi-coarsened": lambda: SemiCoarsenedExtrudedHierarchy(UnitIntervalMesh(3), 1, nref=2, base_layer=1),
    "two refinements a level": lambda: MeshHierarchy(UnitSquareMesh(1, 2), 1, refinements_per_level=2),
    "periodic": hierarchy(lambda: PeriodicUnitSquareMesh(3, 3), 1),
    "folded surface": hierarchy(
        lambda: Mesh(
            PETSc.DMPlex().createFromCellList(
                2,
                np.array([[0, 1, 2], [1, 2, 3]], np.int32),
                np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 1.0]]),
            )
        )
    ),
}


def moved_plex(mesh, where):
    """Refinement reads the DMPlex's coordinates, so those are the ones to move."""
    plex = mesh.topology_dm.clone()
    x = plex.getCoordinatesLocal().copy()
    x.array[:] = where(x.array.reshape(-1, mesh.geometric_dimension)).ravel()
    plex.setCoordinatesLocal(x)
    return Mesh(plex)


@pytest.mark.parametrize("degrees", [(1, 1), (1, 2)])
@pytest.mark.parametrize("name", HIERARCHIES)
def test_finest_and_coarsest_level(name, degrees):
    meshes = HIERARCHIES[name]()
    assert_blocks(
        [FunctionSpace(mesh, "CG", p) for mesh, p in zip((meshes[-1], meshes[0]), degrees)], by_prolongation
    )


@pytest.mark.parallel([1, 2, 3])
def test_whole_hierarchy():
    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 2)
    spaces = [FunctionSpace(mesh, "CG", 1) for mesh in reversed(meshes)]
    assert_blocks(spaces, by_prolongation)
    assert CoupledWhiteNoise(spaces).num_normals == WhiteNoise(spaces[0]).num_normals


def test_degree_8_on_the_coarse_level():
    coarse, fine = MeshHierarchy(UnitSquareMesh(1, 1), 1)
    assert_blocks(
        [FunctionSpace(fine, "CG", 2), FunctionSpace(coarse, "CG", 8)],
        lambda V, U: mixed_mass_matrix(V, U, 10),
    )


def test_curved_surfaces_that_coincide():
    flat = MeshHierarchy(UnitSquareMesh(2, 1), 1)
    fine, coarse = (FunctionSpace(saddle(mesh), "CG", 1) for mesh in reversed(flat))
    V, U = (FunctionSpace(mesh, "CG", 1) for mesh in reversed(flat))
    x, y = SpatialCoordinate(V.mesh())
    area = sqrt(1 + (x**2 + y**2) / 4)

    class Weighted:
        def __rmul__(self, integrand):
            return integrand * area * dx(degree=20)

    assert_blocks([fine, coarse], lambda *_: by_prolongation(V, U, Weighted()), dx(degree=20))


def test_levels_moved_apart_get_a_supermesh():
    coarse, fine = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    V, U = FunctionSpace(distorted(fine), "CG", 1), FunctionSpace(coarse, "CG", 1)
    noise = CoupledWhiteNoise([V, U], seed=1)
    assert noise.num_supermesh_cells > 32
    assert relative_error(joint_covariance(noise)[0][1], mixed_mass_matrix(V, U, 2)) < 1e-11


def adapted():
    meshes = MeshHierarchy(UnitSquareMesh(2, 2))
    for _ in range(2):
        DG0 = FunctionSpace(meshes[-1], "DG", 0)
        meshes.adapt(Function(DG0).interpolate(SpatialCoordinate(meshes[-1])[0]), 0.7)
    return meshes


def halves():
    mesh = UnitSquareMesh(2, 2)
    marker = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    return SubmeshHierarchy(MeshHierarchy(RelabeledMesh(mesh, [marker], [7]), 1), 2, 7)


def unrelated():
    return NonNestedHierarchy(UnitSquareMesh(2, 2), UnitSquareMesh(3, 2), UnitSquareMesh(4, 5))


def extruded(base, **options):
    return lambda: ExtrudedMeshHierarchy(base(), 1, **options)


OTHER_HIERARCHIES = {
    "not nested": unrelated,
    "not nested, finest first": lambda: NonNestedHierarchy(UnitSquareMesh(4, 3), UnitSquareMesh(2, 2)),
    "nested, but not said to be": lambda: MeshHierarchy(UnitSquareMesh(2, 1), 1, nested=False),
    "levels of a nested one": lambda: NonNestedHierarchy(*MeshHierarchy(UnitSquareMesh(1, 1), 2)[::2]),
    "extruded, not nested": extruded(
        lambda: NonNestedHierarchy(UnitIntervalMesh(2), UnitIntervalMesh(5)), base_layer=2
    ),
    "layers in thirds": extruded(
        lambda: MeshHierarchy(UnitIntervalMesh(2), 1), base_layer=1, refinement_ratio=3
    ),
    "layers that do not nest": extruded(lambda: MeshHierarchy(UnitIntervalMesh(2), 1), layers=[2, 3]),
    "fewer layers": extruded(lambda: MeshHierarchy(UnitIntervalMesh(2), 2), layers=[2, 2, 1]),
    "adapted": adapted,
    "submeshes": halves,
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", OTHER_HIERARCHIES)
def test_other_ways_to_make_a_hierarchy(name):
    meshes = OTHER_HIERARCHIES[name]()
    V, U = (FunctionSpace(mesh, "CG", 1) for mesh in (meshes[-1], meshes[0]))
    (fine, cross), (_, coarse) = joint_covariance(CoupledWhiteNoise([V, U], seed=1))
    assert relative_error(fine, mass_matrix(V)) < 1e-12 and relative_error(coarse, mass_matrix(U)) < 1e-12
    assert relative_error(dense(SupermeshProjector(U, V).matrix), cross) < 1e-12
    if COMM_WORLD.size == 1:
        assert relative_error(cross, mixed_mass_matrix(V, U, 4)) < 1e-11


def test_refined_sphere_is_coupled_with_a_warning():
    meshes = MeshHierarchy(UnitIcosahedralSphereMesh(0), 2)
    V, U = FunctionSpace(meshes[2], "DG", 0), FunctionSpace(meshes[0], "CG", 1)
    with pytest.warns(UserWarning, match="do not coincide"):
        (fine, cross), (_, coarse) = joint_covariance(CoupledWhiteNoise([V, U], seed=1))
    assert relative_error(fine, mass_matrix(V)) < 1e-12 and relative_error(coarse, mass_matrix(U)) < 1e-12
    # Each fine cell stands for a sixteenth of one of twenty equal triangles.
    assert np.allclose(cross.sum(axis=1), np.sqrt(fine.diagonal() * coarse.sum() / 320))
    with pytest.raises(NotImplementedError, match="no exact supermesh"):
        SupermeshProjector(V, U)


def test_one_topology_with_other_coordinates_is_no_nesting():
    mesh = sphere()
    larger = moved(Mesh(mesh.coordinates.copy(deepcopy=True)), lambda x: 1.01 * x)
    with pytest.raises(NotImplementedError, match="no exact supermesh"):
        CoupledWhiteNoise([FunctionSpace(m, "CG", 1) for m in (mesh, larger)])


@pytest.mark.parallel([1, 2])
def test_facet_submeshes_are_sent_to_a_submesh_hierarchy_which_couples_them():
    parents = MeshHierarchy(UnitSquareMesh(3, 3), 1)
    apart = [FunctionSpace(Submesh(mesh, 1, 1), "CG", 1) for mesh in parents]
    for make in CoupledWhiteNoise, lambda spaces: SupermeshProjector(*spaces):
        with pytest.raises(NotImplementedError, match="SubmeshHierarchy"):
            make(apart)
    levels = SubmeshHierarchy(parents, 1, 1)
    noise = CoupledWhiteNoise([FunctionSpace(mesh, "CG", 1) for mesh in levels], seed=1)
    # Both levels hold the linear function y, so both must give it the same noise.
    coarse, fine = (assemble(W.field * SpatialCoordinate(W.function_space().mesh())[1] * dx) for W in noise)
    assert fine == pytest.approx(coarse, rel=1e-12) and fine != 0


def test_levels_that_do_not_nest_are_not_sent_to_a_hierarchy():
    skeletons = SubmeshHierarchy(MeshHierarchy(UnitSquareMesh(2, 2), 1), 1)
    with pytest.raises(NotImplementedError, match="levels of one hierarchy, but"):
        CoupledWhiteNoise([FunctionSpace(mesh, "CG", 1) for mesh in skeletons])
