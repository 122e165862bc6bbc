"""Observations that are closer than the cells: the warning, and subgrid=True against Matérn's formula."""

import functools
import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import gathered, moved, noise_factor
from pyadjoint import set_working_tape
from scipy import stats
from scipy.spatial.distance import cdist

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, Observations, WhiteNoise, matern_covariance
from firedrake_whitenoise.gaussian import posterior

pytestmark = pytest.mark.filterwarnings("error:The observations")

VALUES = np.array([-1, 0.3, 1, 0.5])


def pair(gap):
    return np.array([[0.2, 0.3], [0.7, 0.65], [0.512, 0.483], [0.512 + gap, 0.483]])


@functools.cache
def space(n, comm=None):
    return FunctionSpace(UnitSquareMesh(n, n, comm=COMM_SELF if comm else COMM_WORLD), "CG", 1)


def nodes(V):
    x = Function(VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(SpatialCoordinate(V.mesh()))
    return gathered(x).reshape(V.dim(), -1)


def kriging(x, points, values, error, **prior):
    """The mean and the std at x, and the log-likelihood, by Matérn's formula."""
    S = matern_covariance(cdist(points, points), **prior) + error**2 * np.eye(len(points))
    across = matern_covariance(cdist(x, points), **prior)
    K = np.linalg.solve(S, across.T).T
    variance = prior.get("std", 1) ** 2 - (K * across).sum(axis=1)
    return K @ values, np.sqrt(abs(variance)), stats.multivariate_normal(cov=S).logpdf(values)


def clusters(dim, nu, count=10):
    """Clusters of four points in the middle of the unit box, with values from a field of length 0.3."""
    rng = np.random.default_rng(0)
    points = (0.3 + 0.4 * rng.random((count, 1, dim)) + 0.01 * rng.normal(size=(count, 4, dim))).reshape(
        -1, dim
    )
    C = matern_covariance(cdist(points, points), nu=nu, length=0.3) + 1e-6 * np.eye(len(points))
    return points, np.linalg.cholesky(C) @ rng.normal(size=len(points))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("gap", [5e-3, 1e-4])
def test_a_close_pair_is_named_and_mended(gap):
    V, prior = space(50), {"nu": 0.5, "length": 0.4}
    with pytest.warns(UserWarning, match=r"rows 2, 3 are closer .*subgrid=True") as caught:
        wrecked = MaternField(V, observations=Observations(pair(gap), VALUES), **prior)
        wrecked.sample(), wrecked.log_likelihood()
    assert sum("closer" in str(each.message) for each in caught) == 1
    assert gathered(wrecked.expectation()).max() > 2
    u = MaternField(V, observations=Observations(pair(gap), VALUES, subgrid=True), **prior)
    mean, std, likelihood = kriging(nodes(V), pair(gap), VALUES, 0, **prior)
    assert abs(gathered(u.expectation()) - mean).max() < 0.1
    assert abs(np.sqrt(gathered(u.variance())) - std).max() < 0.15
    assert u.log_likelihood() == pytest.approx(likelihood, abs=0.2)


TILT = np.array([[2, 0.5], [0.5, 1]])
#: A mesh of the unit box, the degree, ν, and a matrix that stretches both the mesh and the length.
CASES = {
    "triangles": (lambda: UnitSquareMesh(32, 32), 1, 1, np.eye(2)),
    "rough": (lambda: UnitSquareMesh(32, 32), 1, 0.5, np.eye(2)),
    "quadratic": (lambda: UnitSquareMesh(16, 16), 2, 1, np.eye(2)),
    "quadrilaterals": (lambda: UnitSquareMesh(32, 32, quadrilateral=True), 1, 1, np.eye(2)),
    "anisotropic, on a map": (lambda: UnitSquareMesh(32, 32), 1, 1, 1000 * TILT),
    "intervals": (lambda: UnitIntervalMesh(64), 1, 0.5, np.eye(1)),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CASES)
def test_clusters_agree_with_the_matern_formula(name):
    """Without subgrid=True the mean is off by more than the std, and the log-likelihood by over 100."""
    mesh, degree, nu, stretch = CASES[name]
    corner = 5e6 * (stretch[0, 0] > 1)
    V = FunctionSpace(moved(mesh(), lambda x: corner + x @ stretch), "CG", degree)
    points, values = clusters(len(stretch), nu)
    data = Observations(corner + points @ stretch, 5 + 2 * values, error=2e-3, subgrid=True)
    u = MaternField(V, nu=nu, length=0.3 * stretch, std=2, mean=5, observations=data)
    x = (nodes(V) - corner) @ np.linalg.inv(stretch)
    mean, std, likelihood = kriging(x, points, 2 * values, 2e-3, nu=nu, length=0.3, std=2)
    among = abs(x - 0.5).max(axis=1) < 0.25
    for found, right, most in (
        (gathered(u.expectation()) - 5, mean, 0.1),
        (gathered(u.variance()) ** 0.5, std, 0.05),
    ):
        assert np.sqrt(np.mean((found - right)[among] ** 2)) < most * 2
    assert u.log_likelihood() == pytest.approx(likelihood, abs=0.1 * len(points))


@pytest.mark.parallel([1, 2])
def test_a_length_and_a_std_that_vary():
    """With the length λ(1 + x), the field is the stationary one in the coordinate log(1 + x)."""
    V = FunctionSpace(IntervalMesh(120, -0.5, 2.5), "CG", 1)
    (x,), (s, values) = SpatialCoordinate(V.mesh()), clusters(1, 0.5)
    points = np.expm1(s)
    data = Observations(points, (2 + points[:, 0]) * values, subgrid=True)
    u = MaternField(V, nu=0.5, length=0.3 * (1 + x), std=2 + x, observations=data)
    mean, _, likelihood = kriging(np.log1p(nodes(V)), s, values, 0, nu=0.5, length=0.3)
    assert np.sqrt(np.mean((gathered(u.expectation()) / (2 + nodes(V)[:, 0]) - mean) ** 2)) < 0.05
    assert u.log_likelihood() == pytest.approx(likelihood - np.log(2 + points).sum(), abs=2)


@pytest.mark.parallel([1, 2])
def test_samples_have_the_posterior_for_the_remainders_of_linear_interpolation():
    V = FunctionSpace(UnitIntervalMesh(5), "CG", 1)
    points, errors, x = (
        np.array([0.25, 0.26, 0.39, 0.41, 0.9]),
        np.array([1, 1, 2, 30, 1]) / 100,
        nodes(V)[:, 0],
    )
    H, values = (1 - 5 * abs(points[:, None] - x)).clip(min=0), np.array([1, 0.8, 0, 0.3, -1])
    W, sites = np.c_[np.eye(5), -H], np.r_[points, x]
    D = W @ matern_covariance(sites[:, None] - sites, nu=0.5, length=0.7, std=2) @ W.T
    noise, std = WhiteNoise(V, seed=1), Constant(1)
    options = {"nu": 0.5, "length": 0.7, "std": std, "noise": noise}
    u = MaternField(V, observations=Observations(points, values, error=errors, subgrid=True), **options)
    std.assign(2)
    F = noise_factor(noise, MaternField(V, **options).update)
    S = H @ F @ F.T @ H.T + D + np.diag(errors**2)
    K = np.linalg.solve(S, H @ F @ F.T).T
    C, found = F @ F.T - K @ H @ F @ F.T, noise_factor(noise, u.update) - (K @ values)[:, None]
    assert np.allclose(found @ found.T, C, 0, 1e-9) and np.allclose(
        gathered(u.variance()), C.diagonal(), 1e-3
    )
    assert u.log_likelihood() == pytest.approx(stats.multivariate_normal(cov=S).logpdf(values))
    f = Function(V).assign(u)
    assert np.allclose(gathered(u.covariance.apply_inverse(f)), np.linalg.solve(C, gathered(f)))


@pytest.mark.parallel([1, 2])
def test_many_observations(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0)
    V, (points, values), prior = space(32), clusters(2, 1), {"nu": 1, "length": 0.3}
    with pytest.warns(UserWarning, match="closer together"):
        MaternField(V, observations=Observations(points, values, error=1e-3), **prior)
    u = MaternField(V, observations=Observations(points, values, error=1e-3, subgrid=True), **prior)
    mean = kriging(nodes(V), points, values, 1e-3, **prior)[0]
    assert np.sqrt(np.mean((gathered(u.expectation()) - mean) ** 2)) < 0.1
    with pytest.raises(NotImplementedError, match="Fit the parameters to some"):
        u.log_likelihood()


def test_a_fit_is_warned_when_its_errors_become_small():
    error, (points, values) = Constant(0.5), clusters(2, 1)
    u = MaternField(space(32), nu=1, length=0.3, observations=Observations(points, values, error=error))
    error.assign(0.01)
    with pytest.warns(UserWarning, match="distorts the likelihood"):
        u.log_likelihood()


@pytest.mark.parametrize(
    "points, values, error",
    [
        (pair(1e-4), VALUES, 0.3),
        (pair(1e-4), [-1, 0.3, 1, 1], 0),
        (pair(0), VALUES, [0, 0, 1e-9, 1e-8]),
        (pair(0.06), VALUES, 0),
        (scattered := np.random.default_rng(1).random((100, 2)), np.sin(5 * scattered).sum(axis=1), 0),
    ],
)
def test_points_that_do_no_harm_get_no_warning(points, values, error):
    MaternField(space(32), nu=1, length=0.4, observations=Observations(points, values, error=error))


def model(data):
    class Level:
        def __init__(self, level):
            V = space(8 * 2**level, "self")
            self.u = MaternField(V, nu=1, length=0.8, observations=data)
            self.noise, self.weights = self.u.noise, assemble(TestFunction(V) * dx).dat.data_ro

        def __call__(self):
            return self.weights @ self.u.update().dat.data_ro

    return Level


def test_in_mlmc():
    with pytest.warns(MLMCWarning, match="On level 0: The observations in rows 2, 3"):
        MLMC(model(Observations(pair(1e-3), VALUES)), seed=1).run([8, 8])
    with warnings.catch_warnings(action="error", category=MLMCWarning):
        Level = model(Observations(pair(1e-3), VALUES, subgrid=True))
        result = MLMC(Level, seed=1).run([256, 64, 64, 64])
    assert result.beta > 1.4
    assert result.mean == pytest.approx(assemble(Level(3).u.expectation() * dx), abs=4 * result.std_error)


def test_the_adjoint_follows_the_mean_and_refuses_the_std():
    V = space(8)
    mean, std = (Function(FunctionSpace(V.mesh(), "R", 0)).assign(1) for _ in range(2))
    data = Observations(pair(1e-3), VALUES, subgrid=True)
    u = MaternField(V, nu=1, length=0.8, mean=mean, std=std, observations=data, seed=1)
    with set_working_tape():
        continue_annotation()
        J = assemble(u.update() * dx)
        pause_annotation()
        slope = ReducedFunctional(J, Control(mean)).derivative().dat.data_ro.sum()
        with pytest.raises(NotImplementedError, match="subgrid=True"):
            ReducedFunctional(J, Control(std)).derivative()
    mean.assign(2)
    assert slope == pytest.approx(assemble(u.update() * dx) - J)
