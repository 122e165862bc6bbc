"""Assembly into places that were looked up once, against Firedrake's own."""

import numpy as np
import pytest
from firedrake import *
from helpers import dense

from firedrake_whitenoise._backend.matrices import generated, lanes, loop
from firedrake_whitenoise._backend.matrices.matrix import Matrix
from firedrake_whitenoise._backend.versions import shortcuts


def coefficient(V):
    mesh = next(iter(V)).mesh()
    x = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(1.5 + sin(5 * x[0] + 3 * x[len(x) - 1]))


def functions_and_conditions():
    V = FunctionSpace(RectangleMesh(9, 5, 3000, 20), "CG", 1)
    k, u, v, c = coefficient(V), TrialFunction(V), TestFunction(V), Constant([[2, 1], [0, 3]])
    law = (
        conditional(And(k > 1.2, Not(k > 2)), exp(k) ** 1.3, max_value(erf(k), 0.8))
        + abs(ln(k))
        + bessel_J(1, k)
    )
    return law * inner(c * grad(u), grad(v)) * dx(degree=3), k, [DirichletBC(V, 1, (1, 3))]


def facets_and_subdomains():
    mesh = UnitSquareMesh(5, 4)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.4, 1, 0)
    )
    V = FunctionSpace(RelabeledMesh(mesh, [left], [7]), "DG", 1)
    k, u, v, n = coefficient(V), TrialFunction(V), TestFunction(V), FacetNormal(V.mesh())
    jumps = avg(k) * inner(jump(u, n), avg(grad(v))) * dS
    return jumps + k * u.dx(0) * v * dx(7) + u * v * dx + k * u * v * ds(2), k, []


def one_component_fixed():
    V = VectorFunctionSpace(UnitCubeMesh(2, 3, 2), "CG", 1)
    k, u, v = coefficient(V), TrialFunction(V), TestFunction(V)
    return (k * inner(sym(grad(u)), grad(v)) + u[0] * v[2]) * dx, k, [DirichletBC(V.sub(1), 0, 1)]


def mixed():
    mesh = UnitSquareMesh(4, 3)
    Z = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0) * VectorFunctionSpace(mesh, "CG", 1)
    (s, p, w), (t, q, z), k = TrialFunctions(Z), TestFunctions(Z), coefficient(Z)
    form = (k * inner(s + w, t) + div(s) * q + 2 * div(t) * p + inner(w, z)) * dx
    return form, k, [DirichletBC(Z.sub(0), 0, 1), DirichletBC(Z.sub(2).sub(0), 0, 2)]


def layers():
    V = FunctionSpace(ExtrudedMesh(PeriodicUnitIntervalMesh(12), 3), "CG", 2)
    k, u, v = coefficient(V), TrialFunction(V), TestFunction(V)
    form = k * u.dx(1) * v * dx + avg(k) * jump(u.dx(1)) * avg(v) * dS_h + k * u * v * ds_t
    return form, k, [DirichletBC(V, 0, "bottom")]


def hexahedra():
    V = FunctionSpace(UnitCubeMesh(2, 2, 2, hexahedral=True), "Q", 1)
    k, u, v = coefficient(V), TrialFunction(V), TestFunction(V)
    return avg(k) * jump(u.dx(0)) * avg(v) * dS(degree=2) + k * u * v * ds(degree=2), k, []


def oriented_surface():
    mesh = UnitIcosahedralSphereMesh(1)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    V = FunctionSpace(mesh, "RT", 1)
    k, u, v = coefficient(V), TrialFunction(V), TestFunction(V)
    return k * inner(cross(CellNormal(mesh), u), v) * dx, k, []


def large_element():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 10)
    k, u, v = coefficient(V), TrialFunction(V), TestFunction(V)
    return k * u.dx(0) * v * dx, k, [DirichletBC(V, 0, 1)]


def coefficient_on_the_parent():
    mesh = UnitSquareMesh(6, 4)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    parent = RelabeledMesh(mesh, [left], [7])
    V, k = FunctionSpace(Submesh(parent, 2, 7), "CG", 1), coefficient(FunctionSpace(parent, "CG", 1))
    measure = Measure("dx", V.mesh(), intersect_measures=(Measure("dx", parent),))
    return k * TrialFunction(V) * TestFunction(V) * measure, k, []


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "case",
    [
        *(functions_and_conditions, facets_and_subdomains, one_component_fixed, mixed, layers, hexahedra),
        *(oriented_surface, large_element, coefficient_on_the_parent),
    ],
)
def test_the_matrix_is_firedrakes(case, monkeypatch):
    vectorised = []
    monkeypatch.setattr(
        generated, "in_lanes", lambda *given: vectorised.append(lanes.in_lanes(*given)) or vectorised[-1]
    )
    form, k, bcs = case()
    matrix = Matrix(form, bcs, None)
    assert vectorised and all(vectorised) == (case is not large_element)
    for _ in range(2):
        assert matrix.assemble() and not matrix.assemble()
        theirs = assemble(form, bcs=bcs, mat_type="aij").petscmat
        # Each entry is a sum of some tens of terms, in another order.
        assert (matrix.handle - theirs).norm() < 1e-13 * theirs.norm()
        k.dat.data[:] = np.sqrt(k.dat.data_ro)


@pytest.mark.parametrize(
    "line", ["if (w[0] > 0)", "inverse(&(A[0]), &(w[0]), 2);", "for (int32_t i = 0; i <= n; ++i)"]
)
def test_a_kernel_with_anything_unforeseen_is_left_as_it_is(line):
    arguments = [lanes.KernelArgument("double", name, 4) for name in "Aw"]
    assert lanes.in_lanes("A[0] = w[0];", arguments)
    assert lanes.in_lanes(f"{line}\nA[0] = w[0];", arguments) is None


def test_a_kernel_without_inputs():
    points = VertexOnlyMesh(UnitSquareMesh(2, 2), [[0.1, 0.2], [0.7, 0.4], [0.3, 0.9]])
    V = FunctionSpace(points, "DG", 0)
    matrix = Matrix(TrialFunction(V) * TestFunction(V) * dx, [], None)
    assert matrix.assemble() and not matrix.assemble()
    assert np.array_equal(dense(matrix.handle), np.eye(3))


def test_code_of_an_unknown_shape_is_left_to_firedrake(monkeypatch):
    monkeypatch.setattr(loop, "_generate_code_from_global_kernel", lambda *_: "")
    form, k, bcs = one_component_fixed()
    monkeypatch.setattr(shortcuts, "_warned", False)
    with pytest.warns(UserWarning, match="own assembler"):
        matrix = Matrix(form, bcs, None)
    k.assign(3)
    assert matrix.assemble()
    assert (matrix.handle - assemble(form, bcs=bcs, mat_type="aij").petscmat).norm() == 0
