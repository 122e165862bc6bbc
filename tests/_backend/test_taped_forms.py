"""Noise and random constants in the forms that the tape records."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from helpers import distorted, gathered
from pyadjoint import continue_annotation, pause_annotation, set_working_tape, stop_annotating

from firedrake_whitenoise import MaternField, RandomConstant, WhiteNoise


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape():
        yield


def taped(functional, controls):
    continue_annotation()
    try:
        return ReducedFunctional(functional(*controls), [Control(each) for each in controls])
    finally:
        pause_annotation()


def check(functional, controls, hessian=False):
    """Compare a replay with a new run, and derivatives with central differences of new runs."""
    J = taped(functional, controls)

    def moved(step):
        return [each.copy(deepcopy=True).assign(each + step * change) for each, change in changes]

    changes = [(each, each.copy(deepcopy=True)) for each in controls]
    for _, change in changes:
        change.dat.data[...] = 1 + np.sin(7 * change.dat.data_ro)
    above, here, below = (functional(*moved(step)) for step in (1e-4, 0, -1e-4))
    directions = [change for _, change in changes]
    slope = sum(gathered(g) @ gathered(d) for g, d in zip(J.derivative(), directions))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)
    if hessian:
        second = sum(gathered(h) @ gathered(d) for h, d in zip(J.hessian(directions), directions))
        assert second == pytest.approx((above - 2 * here + below) / 1e-8, rel=1e-4)
    assert J(moved(0.3)) == pytest.approx(functional(*moved(0.3)), rel=1e-10)


def ramp(V):
    return Function(V).interpolate(1 + SpatialCoordinate(V.mesh())[0] ** 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("way", ["solve", "solver", "residual", "bare"])
def test_a_sum_with_noise_on_the_right(way):
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    dW, v, bc = WhiteNoise(V, times=[0, 0.3, 1], seed=1), TestFunction(V), DirichletBC(V, 0, 1)

    def functional(start, k, weight):
        old, u = Function(V).assign(start), Function(V)
        a = (TrialFunction(V) * v + k * TrialFunction(V).dx(0) * v.dx(0)) * dx
        L = old * v * dx + (weight * dW if way == "solve" else dW)
        for _ in dW.steps():
            if way == "solver":
                LinearVariationalSolver(LinearVariationalProblem(a, L, u, bcs=bc)).solve()
            else:
                solve({"solve": a == L, "residual": action(a, u) - L == 0, "bare": a == dW}[way], u, bcs=bc)
            old.assign(u)
        return assemble((u + start * weight) ** 2 * dx)

    check(functional, [ramp(V), ramp(V), Function(FunctionSpace(V.mesh(), "R", 0), val=2)], way != "solver")


@pytest.mark.parametrize("part", [lambda W: W.copy(), lambda W: W.sub(1)], ids=["copy", "block"])
def test_a_copy_or_a_block_of_noise_alone_on_the_right(part):
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    load = part(WhiteNoise(V * V, seed=1))
    U = load.function_space().dual()
    w, v, u = TrialFunction(U), TestFunction(U), Function(U)

    def functional(k):
        solve((inner(w, v) + k * inner(w.dx(0), v.dx(0))) * dx == load, u)
        return assemble(inner(u, u) * dx)

    check(functional, [ramp(V)])


def test_a_shape_derivative_through_noise_raises():
    mesh = UnitIntervalMesh(6)
    V = FunctionSpace(mesh, "CG", 1)
    W, u = WhiteNoise(V, seed=1), Function(V)

    def functional(shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        solve(TrialFunction(V) * TestFunction(V) * dx == W, u)
        return assemble(u * u * dx)

    with pytest.raises(NotImplementedError, match="with respect to a mesh"):
        taped(functional, [Function(mesh.coordinates.function_space())]).derivative()


def test_a_sum_is_replayed_exactly_where_quadrature_is_not():
    mesh = distorted(UnitSquareMesh(2, 2, quadrilateral=True))
    Z = FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0)
    W, v, u, f = WhiteNoise(Z, seed=1), TestFunction(Z), Function(Z), Function(Z.sub(1).collapse()).assign(1)

    def functional(f):
        solve(inner(TrialFunction(Z), v) * dx == W / 2 - f * v[2] * dx + W.copy(), u)
        return assemble(inner(u, u) * dx)

    assert taped(functional, [f])([f]) == pytest.approx(functional(f), rel=1e-12)


def test_a_noise_or_a_field_can_be_assigned_to_another():
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    kept, load = Function(V), Cofunction(V.dual())

    def functional(std):
        u = MaternField(V, nu=1.5, length=0.5, std=std, seed=1)
        kept.assign(u), load.assign(u.noise), u.sample(1)
        return assemble(action(load, kept)) * assemble(u * dx)

    check(functional, [ramp(V)])


def test_a_noise_that_is_changed_behind_the_tapes_back_is_replayed():
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    W = WhiteNoise(V, seed=1)

    def functional(f):
        before = assemble(W.sample(1).field * f * f * dx)
        W.dat.data[:] *= 3
        return before + assemble(W.field * f * f * dx)

    check(functional, [ramp(V)])


def test_a_block_of_mixed_noise_is_replayed():
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    W = WhiteNoise(V * V, seed=1)
    load = W.sub(1)

    def functional(k):
        return sum(
            assemble(action(load, Function(W.function_space().dual().sub(1)).assign(k))) ** 2
            for _ in map(W.sample, range(2))
        )

    assert taped(functional, [ramp(V)])([ramp(V)]) == pytest.approx(functional(ramp(V)), rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("factor", [lambda c: c, lambda c: 2 * c])
def test_a_random_constant_that_is_assigned_to_a_function_may_change(factor):
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    c, r = RandomConstant(seed=1), Function(FunctionSpace(V.mesh(), "R", 0))
    check(lambda f: sum(assemble(r.assign(factor(c.sample(k))) * f * f * dx) for k in range(3)), [ramp(V)])


@pytest.mark.parametrize("place", ["sum", "weight", "boundary value", "boundary expression"])
def test_a_random_constant_anywhere_in_a_solve_cannot_change(place):
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    c, W, u, v = RandomConstant(seed=1), WhiteNoise(V, seed=1), Function(V), TestFunction(V)
    L = c * v * dx + W if place == "sum" else v * dx + c * W if place == "weight" else v * dx
    bcs = DirichletBC(V, c if place == "boundary value" else 2 * c, 1) if "boundary" in place else None
    taped(lambda f: solve(f * u * v * dx - L == 0, u, bcs=bcs) and 0 or assemble(u * dx), [ramp(V)])
    with pytest.raises(NotImplementedError, match="latest value"):
        taped(lambda _: c.sample(), [u])


def test_a_random_constant_that_changes_in_a_pause_warns_only_if_both_values_are_used():
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    c, f = RandomConstant(seed=1), ramp(V)

    def term(f):
        with stop_annotating():
            c.sample()
        return assemble(c * f * dx)

    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            J = taped(term, [f])
            assert float(c.sample()) * assemble(f * dx) == pytest.approx(J([f]))
    with set_working_tape():
        J = taped(lambda f: term(f) + term(f), [f])
        for call in J.derivative, lambda: J([f]):
            with pytest.warns(UserWarning, match="latest value"):
                call()
