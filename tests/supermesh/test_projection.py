import numpy as np
import pytest
from firedrake import *
from firedrake.supermeshing import assemble_mixed_mass_matrix
from helpers import dense, distorted, gathered, gmsh_box, moved
from oracle import mixed_mass_matrix, relative_error

from firedrake_whitenoise import SupermeshProjector
from firedrake_whitenoise.supermesh import projection


@pytest.fixture
def meshes():
    return distorted(UnitSquareMesh(4, 3)), UnitSquareMesh(2, 3, diagonal="right")


def rough(V):
    return RandomGenerator(PCG64(seed=1)).uniform(V, 1, 2)


@pytest.mark.parametrize("dim, sizes", [(2, (0.1, 0.23)), (2, (0.23, 0.1)), (3, (0.3, 0.6))])
def test_matrix_against_firedrakes(dim, sizes):
    source, target = (FunctionSpace(gmsh_box(dim, h), "CG", p) for h, p in zip(sizes, (1, 2)))
    exact = dense(assemble_mixed_mass_matrix(source, target))
    assert relative_error(dense(SupermeshProjector(source, target).matrix), exact) < 1e-11


@pytest.mark.parametrize(
    "source, target",
    [
        (FiniteElement("RT", triangle, 2), VectorElement("CG", triangle, 1)),
        (TensorElement("CG", triangle, 1, symmetry=True), TensorElement("DG", triangle, 1)),
        (FiniteElement("Hermite", triangle, 3), FiniteElement("CR", triangle, 1)),
        (
            FiniteElement("N1curl", triangle, 1) * FiniteElement("DG", triangle, 0),
            VectorElement("CG", triangle, 2, dim=3),
        ),
    ],
)
def test_matrix_of_other_elements(meshes, source, target):
    V, U = FunctionSpace(meshes[0], source), FunctionSpace(moved(meshes[1], lambda x: x + 0.2), target)
    assert relative_error(dense(SupermeshProjector(V, U).matrix), mixed_mass_matrix(U, V, 4)) < 1e-11


PAIRS = {
    "triangles": lambda: (distorted(UnitSquareMesh(7, 5)), UnitSquareMesh(3, 4)),
    "tetrahedra": lambda: (UnitCubeMesh(1, 1, 2), UnitCubeMesh(2, 3, 1)),
    "one quadrilateral": lambda: (UnitSquareMesh(4, 4), UnitSquareMesh(1, 1, quadrilateral=True)),
    "hierarchy": lambda: MeshHierarchy(UnitSquareMesh(2, 2), 2)[::-2],
    "one mesh": lambda: 2 * [UnitSquareMesh(3, 3)],
}


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", PAIRS)
def test_conserves_moments_and_keeps_polynomials(name):
    source, target = PAIRS[name]()
    V, U = FunctionSpace(source, "DG", 3), FunctionSpace(target, "CG", 2)
    projector, f = SupermeshProjector(V, U), rough(V)
    g = projector.project(f)
    x, y = SpatialCoordinate(source), SpatialCoordinate(target)
    for power in range(3):
        assert assemble(g * y[0] ** power * dx) == pytest.approx(assemble(f * x[0] ** power * dx), rel=1e-12)
    assert projector.project(f.interpolate(x[0] * x[1]), out=g) is g
    assert errornorm(y[0] * y[1], g) < 1e-12


@pytest.mark.parallel([1, 2])
def test_mixed_space_with_a_real_block(meshes):
    V, U = (VectorFunctionSpace(m, "CG", 1) * FunctionSpace(m, "R", 0) for m in meshes)
    f = Function(V)
    f.sub(0).interpolate(SpatialCoordinate(meshes[0]))
    f.sub(1).assign(3)
    g = SupermeshProjector(V, U).project(f)
    assert errornorm(SpatialCoordinate(meshes[1]), g.sub(0)) < 1e-12 and float(g.sub(1)) == pytest.approx(3)


def test_conserves_on_a_mesh_too_large_to_factorise():
    V, U = (FunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (61, 120))
    f = rough(V)
    g = SupermeshProjector(V, U).project(f)
    assert assemble(g * dx) == pytest.approx(assemble(f * dx), rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_one_option_on_the_command_line_leaves_it_exact(meshes, monkeypatch):
    monkeypatch.setattr(projection, "LARGEST_FACTORISED", 0)
    V, U = (FunctionSpace(mesh, "CG", 1) for mesh in meshes)
    PETSc.Options()["transfer_ksp_type"] = "preonly"
    try:
        g = SupermeshProjector(V, U, options_prefix="transfer_").project(Function(V).assign(3))
    finally:
        del PETSc.Options()["transfer_ksp_type"]
    assert gathered(g) == pytest.approx(3, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, degree", [("CG", 1), ("DG", 0)])
@pytest.mark.parametrize("name", ["triangles", "tetrahedra", "one quadrilateral"])
def test_lumping_is_conservative_and_bounded(name, family, degree):
    source, target = PAIRS[name]()
    V, U = FunctionSpace(source, "DG", 0), FunctionSpace(target, family, degree)
    step = Function(V).interpolate(conditional(SpatialCoordinate(source)[0] > 0.55, 1, 0))
    exact, lumped = (SupermeshProjector(V, U, lumped=each) for each in (False, True))
    g = lumped.project(step)
    assert assemble(g * dx) == pytest.approx(assemble(step * dx), rel=1e-12)
    assert -1e-13 < gathered(g).min() and gathered(g).max() < 1 + 1e-13
    assert degree == 0 or gathered(exact.project(step)).min() < -0.05
    weights = gathered(assemble(TestFunction(U) * dx))
    assert gathered(g) == pytest.approx(dense(exact.matrix) @ gathered(step) / weights, abs=1e-13)


def test_lumping_takes_vectors_and_refuses_bases_that_change_sign(meshes):
    V, U = (VectorFunctionSpace(mesh, "CG", 1) for mesh in meshes)
    g = SupermeshProjector(V, U, lumped=True).project(Function(V).assign(Constant([1, 2])))
    assert errornorm(Constant([1, 2]), g) < 1e-13
    for family, degree in ("CG", 2), ("CR", 1), ("RT", 1):
        with pytest.raises(ValueError, match="lumped=True needs"):
            SupermeshProjector(*(FunctionSpace(mesh, family, degree) for mesh in meshes), lumped=True)


@pytest.mark.parallel([1, 2])
def test_components_of_vectors(meshes):
    f, g = (Function(VectorFunctionSpace(m, "CG", 1)).interpolate(SpatialCoordinate(m)) for m in meshes)
    SupermeshProjector(f.sub(0).function_space(), g.sub(1).function_space()).project(f.sub(0), out=g.sub(1))
    assert errornorm(as_vector([SpatialCoordinate(meshes[1])[0]] * 2), g) < 1e-12


@pytest.mark.parallel([1, 2])
def test_bad_input(meshes):
    V, U = (FunctionSpace(mesh, "CG", 1) for mesh in meshes)
    projector, out = SupermeshProjector(V, U), Function(U).assign(1)
    with pytest.raises(ValueError, match="f must be in the projector's source space"):
        projector.project(Function(U), out=out)
    with pytest.raises(ValueError, match="out must be in the projector's target space"):
        projector.project(Function(V), out=Function(V))
    with pytest.raises(TypeError, match="f must be a Function"):
        projector.project(Cofunction(V.dual()))
    with pytest.raises(ValueError, match="value shape"):
        SupermeshProjector(V, U * U)
    distorted(meshes[1])
    with pytest.raises(RuntimeError, match="have moved"):
        projector.project(Function(V), out=out)
    assert (gathered(out) == np.ones(U.dim())).all()
