"""White noise in forms and solvers."""

import importlib

import numpy as np
import pytest
from firedrake import *
from helpers import gathered, noise_factor

from firedrake_whitenoise import WhiteNoise


@pytest.fixture
def V():
    return FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)


def helmholtz(V):
    u, v = TrialFunction(V), TestFunction(V)
    return (inner(u, v) + inner(grad(u), grad(v))) * dx


def solution(V, load, bcs=None):
    u = Function(V)
    solve(helmholtz(V) == load, u, bcs=bcs)
    return gathered(u)


# Each is a function of the noise W, a linear form L and a Constant c. With NumPy arrays and a number,
# the same expression gives the vector that it should assemble to.
RIGHT_HAND_SIDES = [
    "W",
    "-W",
    "2*W + L",
    "L - 2*W",
    "W/2",
    "W*2",
    "np.sqrt(2)*W",
    "c*W",
    "W*c",
    "W/c",
    "sqrt(c)*W",
    "L + 3*sqrt(c)*W",
    "2*(c*W)/3",
    "sqrt(c)*(c*W)",
    "sqrt(c)*(W + L)",
    "c*(L - W)",
    "W + W - c**2*W",
]


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("text", RIGHT_HAND_SIDES)
def test_right_hand_sides(V, text, bounded):
    W, c, u = WhiteNoise(V, seed=1), Constant(2), Function(V)
    a, L = helmholtz(V), SpatialCoordinate(V.mesh())[0] * TestFunction(V) * dx
    bcs = DirichletBC(V, 1, 1) if bounded else None
    rhs = eval(text)
    linear = LinearVariationalSolver(LinearVariationalProblem(a, rhs, u, bcs=bcs))
    nonlinear = NonlinearVariationalSolver(NonlinearVariationalProblem(action(a, u) - rhs, u, bcs=bcs))
    solves = [
        linear.solve,
        nonlinear.solve,
        lambda: solve(a == rhs, u, bcs),
        lambda: solve(action(a, u) - rhs == 0, u, bcs),
    ]
    for i, run in enumerate(2 * solves):
        W.sample()
        c.assign(3 + i)
        values = eval(
            text, {"np": np, "sqrt": np.sqrt, "W": gathered(W), "L": gathered(assemble(L)), "c": 3 + i}
        )
        before = gathered(W)
        run()
        assert np.allclose(
            gathered(u), solution(V, Cofunction(V.dual(), val=values), bcs), rtol=0, atol=1e-10
        )
        assert np.array_equal(gathered(W), before)


@pytest.mark.parallel([1, 2])
def test_weight_from_the_real_space_in_a_nonlinear_problem(V):
    W, u, v = WhiteNoise(V, seed=1), Function(V), TestFunction(V)
    dt = Function(FunctionSpace(V.mesh(), "R", 0)).assign(1)
    F = (u + u**3) * v * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F - sqrt(dt) * W, u))
    dt.assign(0.04)
    solver.solve()
    assert np.allclose(gathered(assemble(F)), 0.2 * gathered(W), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "fieldsplit"},
        {
            "mat_type": "matfree",
            "pc_type": "fieldsplit",
            "fieldsplit_pc_type": "none",
            "fieldsplit_ksp_type": "cg",
        },
        {"mat_type": "aij", "pc_type": "mg"},
    ],
)
def test_composed_solvers_on_a_mixed_space(parameters):
    mesh = MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1]
    Z = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    W, u = WhiteNoise(Z, seed=1), Function(Z)
    solve(
        helmholtz(Z) == sqrt(Constant(4)) * W,
        u,
        solver_parameters={"ksp_type": "fgmres", "ksp_rtol": 1e-12, **parameters},
    )
    assert np.allclose(gathered(u), 2 * solution(Z, W.copy()), rtol=0, atol=1e-8)


def test_restricted_and_assembled_solves(V):
    W, u, bc = WhiteNoise(V, seed=1), Function(V), DirichletBC(V, 0, 1)
    expected, before = solution(V, W.copy(), bc), gathered(W)
    solve(helmholtz(V) == Constant(2) * W, u, bc, restrict=True)
    assert np.allclose(gathered(u), 2 * expected)
    solve(assemble(helmholtz(V), bcs=bc), u, W)
    assert np.allclose(gathered(u), expected)
    assert np.array_equal(gathered(W), before)


def test_field_with_a_weight_on_a_subdomain():
    mesh = UnitSquareMesh(2, 2)
    x, DG0 = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    mesh = RelabeledMesh(mesh, [Function(DG0).interpolate(conditional(x[0] < 0.5, 1, 0))], [2])
    V = FunctionSpace(mesh, "CG", 2)
    g = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + SpatialCoordinate(mesh)[1])
    W, v = WhiteNoise(V, seed=1), TestFunction(V)
    form = g * W.field * v * dx(2)
    H = noise_factor(W, lambda: assemble(form))
    assert np.allclose(H @ H.T, assemble(g**2 * TrialFunction(V) * v * dx(2)).M.values, rtol=0, atol=1e-14)


def test_split_field(V):
    Z = VectorFunctionSpace(V.mesh(), "CG", 2) * V
    W = WhiteNoise(Z, seed=1)
    (force, source), (v, q) = split(W.field), TestFunctions(Z)
    W.sample()
    assert np.allclose(gathered(assemble(inner(force, v) * dx + source * q * dx)), gathered(W))


def test_it_behaves_as_a_cofunction(V):
    Z = VectorFunctionSpace(V.mesh(), "CG", 1) * V
    W, f = WhiteNoise(Z, seed=1), Function(Z).assign(2)
    frozen, shared, parts, before = W.copy(), W.copy(deepcopy=False), W.subfunctions, gathered(W)
    W.sample()
    now = gathered(W)
    assert isinstance(W, Cofunction) and W.function_space() == Z.dual() and type(frozen) is Cofunction
    assert np.array_equal(gathered(frozen), before) and np.array_equal(gathered(shared), now)
    assert np.array_equal(np.concatenate([gathered(part) for part in parts]), now)
    assert np.array_equal(W.sub(0).sub(1).dat.data_ro, W.dat[0].data_ro[:, 1])
    assert assemble(action(W, f)) == assemble(W(f)) == assemble(W * f) == pytest.approx(2 * now.sum())
    assert assemble(action(-sqrt(Constant(9)) * W, f)) == pytest.approx(-6 * now.sum())
    assert np.allclose(gathered(assemble(inner(W.riesz_representation(), TestFunction(Z)) * dx)), now)
    for other in (
        assemble(W),
        Cofunction(W),
        Cofunction(Z.dual()).assign(W),
        Cofunction(Z.dual()).assign(2 * W - W),
    ):
        assert np.allclose(gathered(other), now)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    "text",
    [
        "W*v*dx",
        "v*W*dx",
        "inner(W, v)*dx",
        "inner(v, W)*dx",
        "dot(W, v)*dx",
        "W*dx",
        "g*W",
        "inner(2*W, v)*dx",
        "W + g",
    ],
)
def test_noise_inside_an_integral_points_to_the_field(V, shape, text):
    g = Function(V)  # noqa: F841
    V = VectorFunctionSpace(V.mesh(), "CG", 1) if shape else V
    W, v = WhiteNoise(V, seed=1), TestFunction(V)  # noqa: F841
    with pytest.raises(TypeError, match=r"W\.field"):
        eval(text)


@pytest.mark.parametrize("load", [lambda W, v: W, lambda W, v: W.field * v * dx])
def test_the_adjoints_tape_keeps_each_sample(V, load):
    adjoint = importlib.import_module("firedrake.adjoint")  # The star import hides it behind UFL's adjoint.
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            W, k, u, v, total = WhiteNoise(V, seed=1), Function(V).assign(1), Function(V), TestFunction(V), 0
            for _ in range(2):
                solve(k * TrialFunction(V) * v * dx == load(W.sample(), v), u)
                total += assemble(u**2 * dx)
            J = adjoint.ReducedFunctional(total, adjoint.Control(k))
        finally:
            adjoint.pause_annotation()
        assert J(Function(V).assign(2)) == pytest.approx(total / 4)
        assert assemble(J.derivative()(k)) == pytest.approx(-total / 4)
