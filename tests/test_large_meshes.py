"""The solvers that only large meshes select, forced on small ones and compared with the direct solvers."""

import numpy as np
import pytest
from firedrake import *
from helpers import gathered
from matern_helpers import left_part

from firedrake_whitenoise import MaternField, RepeatedSolver, SupermeshProjector, WhiteNoise, pad
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.supermesh import projection


def P(mesh):
    return FunctionSpace(mesh, "CG", 1)


def padded_matrix(V):
    length = Function(TensorFunctionSpace(V.mesh(), "CG", 1)).interpolate(as_matrix([[0.4, 0], [0, 0.2]]))
    yield MaternField(V, nu=1, length=length, noise=WhiteNoise(pad(V, 0.5), seed=3))


def changing_fraction(V):
    length, std = Constant(0.4), Constant(0)
    u = MaternField(V, nu=1.7, length=length, std=std, mean=1, boundary="dirichlet", seed=3)
    for new in 0.8, 0.3:
        length.assign(new), std.assign(new)
        yield u.sample()


def after_zero_noise(V):
    u = MaternField(VectorFunctionSpace(V.mesh(), "CG", 1), nu=3, length=0.4, mean=[1, 2], seed=3)
    u.noise.set_normals(np.zeros(u.noise.num_normals))
    yield u.update()
    yield u.sample(4)


def on_a_submesh(V):
    parent, part = left_part(V.mesh(), 0.5)
    length = Function(P(part)).interpolate(0.3 + SpatialCoordinate(part)[0])
    yield MaternField(P(part), nu=1, length=length, noise=WhiteNoise(P(parent), seed=3))


def into_kept_arrays(V):
    """A result that was zero is overwritten through NumPy before the next solve."""
    f, q, g = Function(V), Function(V), Function(FunctionSpace(V.mesh(), "CG", 2))
    u, v = TrialFunction(V), TestFunction(V)
    solver = RepeatedSolver((u * v + inner(grad(u), grad(v))) * dx == f * v * dx, q, spd=True)
    projector, arrays = SupermeshProjector(V, g.function_space()), [each.dat.data for each in (f, q, g)]
    solver.solve(), projector.project(f, out=g)
    for array in arrays:
        array[:] = 2
    yield projector.project(f, out=g)
    solver.solve()
    yield q


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "case", [padded_matrix, changing_fraction, after_zero_noise, on_a_submesh, into_kept_arrays]
)
def test_iterative_solvers_give_what_direct_ones_do(case, monkeypatch):
    V = P(UnitSquareMesh(12, 12))
    direct = np.concatenate(list(map(gathered, case(V))))
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    monkeypatch.setattr(projection, "LARGEST_FACTORISED", 0)
    iterative = np.concatenate(list(map(gathered, case(V))))
    # A residual of 1e-10, times the condition number that multigrid leaves, over up to a dozen solves.
    assert 0 < abs(iterative - direct).max() < 1e-8 * abs(direct).max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [0.5, 1.2, 2.5])
def test_a_sample_in_3d_depends_on_its_index_alone_whichever_method_solves(nu, monkeypatch):
    V = P(BoxMesh(9, 9, 6, 900, 900, 60))

    def sample(*indices):
        u = MaternField(V, nu=nu, length=np.diag([400, 400, 40]), seed=1, check_variance=False)
        q, p, v = Function(V), TrialFunction(V), TestFunction(V)
        a = 1e-12 * exp(u) * inner(grad(p), grad(v)) * dx(degree=2)
        solver = RepeatedSolver(a == v * dx, q, bcs=DirichletBC(V, 0, 1), spd=True)
        for index in indices:
            u.sample(index), solver.solve()
        return gathered(q)

    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: True)
    direct = sample(7)
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    for history in [7], [3, 1, 7]:
        assert 0 < abs(sample(*history) - direct).max() < 1e-8 * abs(direct).max()
