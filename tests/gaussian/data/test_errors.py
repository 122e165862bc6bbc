"""Errors that are Constants or tiny, and the tolerance for points beside the mesh."""

import functools
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import gathered, noise_factor
from pyadjoint import set_working_tape

from firedrake_whitenoise import MaternField, Observations
from firedrake_whitenoise.gaussian import posterior
from firedrake_whitenoise.gaussian.data import dense

pytestmark = pytest.mark.filterwarnings("error:The observations")

POINTS, VALUES = [[0.2, 0.3], [0.9, 1], [0.6, 0.1]], [1, -2, 0.5]


@functools.cache
def space():
    return FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)


def field(*arguments, **options):
    return MaternField(space(), nu=1, length=0.8, observations=Observations(*arguments, **options), seed=1)


def assert_alike(u, fresh):
    assert u.log_likelihood() == pytest.approx(fresh.log_likelihood())
    for method in "variance", "expectation", "update":
        assert np.allclose(*(gathered(getattr(each, method)()) for each in (u, fresh)), 0, 1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("most_dense", [0, 100])
@pytest.mark.parametrize(
    "arguments",
    [
        lambda c: {"error": c},
        lambda c: {"error": sqrt(0.01 + c**2), "subgrid": True},
        lambda c: {"error": [c, 0.2, 2 * c]},
        lambda c: {"error": np.array([c, 0.2, c], object), "values": [1, c, 3]},
    ],
)
def test_a_field_follows_the_constants_in_its_data(arguments, most_dense, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 100 if "subgrid" in arguments(1) else most_dense)
    u = field(POINTS, **{"values": VALUES} | arguments(c := Constant(0.1)))
    for value in 0.3, 0:
        c.assign(value)
        assert_alike(u, field(POINTS, **{"values": VALUES} | arguments(value)))


@pytest.mark.parallel([1, 2])
def test_vector_constants_and_real_functions_and_their_mistakes():
    errors, real = Constant([1, 1, 1]), Function(FunctionSpace(space().mesh(), "R", 0)).assign(1)
    u = field(POINTS, VALUES, error=real * errors)
    errors.assign([1, 2, 3]), real.assign(0.1)
    assert_alike(u, field(POINTS, VALUES, error=[0.1, 0.2, 0.3]))
    errors.assign([1, -2, 3])
    for _ in range(2):
        with pytest.raises(ValueError, match="error, row 1 is -0.2"):
            u.sample()
    if COMM_WORLD.size > 1:
        errors.assign([1, 2, 3 + COMM_WORLD.rank])
        for _ in range(2):
            with pytest.raises(ValueError, match="same on every rank"):
                u.sample()
    with pytest.raises(TypeError, match="varies in space"):
        Observations(POINTS, VALUES, error=Function(space()))
    u = field([[x := Constant(0.2), 0.3]], [1])
    x.assign(0.4)
    with pytest.raises(ValueError, match="points has changed"):
        u.sample()


def test_a_replay_keeps_the_error_that_was_taped():
    mean, error = Function(space()).assign(1), Constant(0.5)
    data = Observations(POINTS, VALUES, error=error)
    u = MaternField(space(), nu=1, length=0.8, mean=mean, observations=data, seed=1)
    with set_working_tape():
        continue_annotation()
        J = assemble(u.update() ** 2 * dx)
        pause_annotation()
        error.assign(0.1)
        assert ReducedFunctional(J, Control(mean))(mean) == pytest.approx(J)
    assert data.error.tolist() == [0.1] * 3


def test_observations_that_an_earlier_release_pickled():
    old = pickle.loads((Path(__file__).parents[2] / "data" / "observations_2ef36d3.pickle").read_bytes())
    u = MaternField(space(), nu=1, length=0.8, observations=old, seed=1)
    assert_alike(u, field([[0.3, 0.4], [0.8, 0.1]], [1, -2], error=[0, 0.1]))


@pytest.mark.parallel([1, 2])
def test_assigned_data_reach_later_fields_only():
    data = Observations(POINTS, VALUES, error=(c := Constant(0.1)))
    before = MaternField(space(), nu=1, length=0.8, observations=data, seed=1)
    data.values = 2 * data.values[:2]
    with pytest.raises(ValueError, match="length of points is 3"):
        MaternField(space(), nu=1, length=0.8, observations=data)
    data.points, data.error = data.points[:2], 3 * data.error[:2]
    after = MaternField(space(), nu=1, length=0.8, observations=data, seed=1)
    c.assign(0.2)
    assert after.observations is data
    assert_alike(before, field(POINTS, VALUES, error=0.2))
    assert_alike(after, field(POINTS[:2], [2, -4], error=0.3))


@pytest.mark.parallel([1, 2])
def test_a_real_function_in_the_data_is_taped_but_not_differentiated():
    mean, error = Function(space()).assign(1), Function(FunctionSpace(space().mesh(), "R", 0), val=0.5)

    def model(error):
        data = Observations(POINTS, VALUES, error=error)
        u = MaternField(space(), nu=1, length=0.8, mean=mean, observations=data, seed=1)
        return assemble(u**2 * dx), u.log_likelihood(), u.covariance.norm(mean)

    with set_working_tape():
        continue_annotation()
        results, plain = model(error), model(0.5)[0]
        pause_annotation()
        gradients = (gathered(ReducedFunctional(J, Control(mean)).derivative()) for J in (results[0], plain))
        assert np.allclose(*gradients)
        for J in results:
            with pytest.raises(NotImplementedError, match="observations|log_likelihood"):
                ReducedFunctional(J, Control(error)).derivative()
        J = ReducedFunctional(results[0], Control(error))
        J.optimize_tape()  # The likelihood would refuse to be replayed.
        replayed = J(error.copy(deepcopy=True).assign(0.2))
        assert replayed == pytest.approx(model(0.2)[0])


@pytest.mark.parallel([1, 2])
def test_many_data_keep_their_sample_however_far_apart_their_errors_are(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0)
    iterated = gathered(field(POINTS, VALUES, error=[3e-7, 0.2, 0.1]))
    assert np.allclose(gathered(field(POINTS, VALUES, error=[1e-10, 0.2, 0.1])), iterated, 0, 1e-5)
    monkeypatch.setattr(dense, "free_memory", lambda: 0)
    switched_off = field(POINTS, VALUES, error=[0.1, 0.2, 1e12])
    assert np.allclose(gathered(switched_off), gathered(field(POINTS[:2], VALUES[:2], error=[0.1, 0.2])))


def exact_solve(S, B):
    """S⁻¹B and log det S, by elimination in fractions."""
    table, logarithm = np.c_[S, B], 0
    for k in range(len(S)):
        logarithm += np.log(float(table[k, k]))
        table[k] /= table[k, k]
        table[np.arange(len(S)) != k] -= np.outer(np.delete(table[:, k], k), table[k])
    return table[:, len(S) :], logarithm


#: In 64ths: a point twice, four in one triangle, three on an edge, another point twice, and one more.
DEPENDENT = np.c_[
    [19, 19, 34, 40, 35, 37, 2, 7, 13, 60, 60, 5], [26, 26, 35, 34, 41, 37, 48, 48, 48, 3, 3, 5]
]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("tiny", [1e-4, 1e-6, 1e-8, 1e-11])
def test_tiny_errors_keep_their_weights(tiny):
    V, points, rng = space(), DEPENDENT / 64, np.random.default_rng(0)
    errors = np.r_[tiny * np.array([1, 10, 1, 2, 5, 3, 0, 4, 1]), 0.1, 0.3, 0]
    values = errors * rng.normal(size=12)
    u, prior = field(points, values, error=errors), MaternField(V, nu=1, length=0.8)
    evaluator, f, H = PointEvaluator(V.mesh(), points), Function(V), []
    for k in range(V.dim()):
        with f.dat.vec_wo as vec:
            vec.array[:] = np.arange(*vec.owner_range) == k
        H.append(evaluator.evaluate(f))
    H, F = np.round(16 * np.transpose(H)) / 16, noise_factor(prior.noise, prior.update)
    C, h, y, e = (np.vectorize(Fraction)(each) for each in (F @ F.T, H, values, errors))
    K = h @ C @ h.T
    solved, logarithm = exact_solve(K + np.diag(e**2), np.c_[y, K])
    mean, variance = (K @ solved[:, 0]).astype(float), (K - K @ solved[:, 1:]).diagonal().astype(float)
    assert np.allclose(H @ gathered(u.expectation()), mean, 1e-6, 1e-3 * tiny)
    likelihood = -(float(y @ solved[:, 0]) + logarithm + 12 * np.log(2 * np.pi)) / 2
    assert u.log_likelihood() == pytest.approx(likelihood, abs=1e-4)
    factor = H @ (noise_factor(u.noise, u.update) - gathered(u.expectation())[:, None])
    assert np.allclose(np.linalg.norm(factor, axis=1), np.sqrt(variance), 1e-6, 1e-2 * tiny)


@pytest.mark.parametrize("most_dense", [0, 100])
@pytest.mark.parametrize("subgrid", [False, True])
def test_a_repeated_point_counts_as_its_weighted_mean(subgrid, most_dense, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", most_dense)
    points, errors = [[0.25, 0.5], [0.25, 0.5], [0.9, 0.8]], np.array([1e-9, 1e-8, 0.3])
    twice = field(points, [1, 2, 3], error=errors, subgrid=subgrid)
    once = field(points[1:], [102 / 101, 3], error=[1e-9, 0.3], subgrid=subgrid)
    for method in "expectation", "variance":
        assert np.allclose(*(gathered(getattr(each, method)()) for each in (twice, once)), 0, 1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("of_mesh", [1e-8, 0.5])
def test_the_tolerance_is_not_that_of_the_mesh(of_mesh):
    mesh = space().mesh()
    PointEvaluator(mesh, [[0, 0]], tolerance=of_mesh)  # Firedrake keeps this as the mesh's tolerance.
    for point, tolerance in ([1.02, 0.4], 0.1), ([1.11, 0.4], 0.5), ([-0.11, -0.11], 0.5):
        field([point], [1], tolerance=tolerance)
        with pytest.raises(ValueError, match="outside the mesh"):
            field([point], [1], tolerance=tolerance / 2)
    assert mesh.tolerance == of_mesh
