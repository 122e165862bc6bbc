"""Fields with trends, sums and correlated components, each beside its dense covariance."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats
from firedrake import *
from form_fields import Problem, ragged, reading, transport
from helpers import gathered, noise_factor
from matern_helpers import covariance, nodes

from firedrake_whitenoise import FieldSum, MaternField, Observations, SPDEField, WhiteNoise, pad

POINTS = np.array(
    [[0.1, 0.1], [0.5, 0.15], [0.9, 0.3], [0.3, 0.45], [0.1, 0.9], [0.5, 0.75], [0.75, 0.55], [0.1, 0.55]]
)
RHO, OTHER_RHO = np.array([[1, 0.7], [0.7, 1]]), np.array([[1, -0.4], [-0.4, 1]])
REGIONAL, LOCAL = {"nu": 3, "length": [[2, 0.3], [0.3, 1]]}, {"nu": 1, "length": 0.6}


@cache
def scalars():
    return FunctionSpace(ragged(), "CG", 1)


@cache
def vectors():
    return VectorFunctionSpace(ragged(), "CG", 1, dim=2)


@cache
def padding():
    return pad(scalars(), 0.3, graded=True)


def matern(V, structure, **options):
    return MaternField(V, **structure, check_variance=False, **options)


class Kriging:
    """Universal kriging by its saddle-point system. G has a column for each term, and may have none."""

    def __init__(self, C, mean, G, H, values, errors):
        A, S, p = H @ G, H @ C @ H.T + np.diag(errors**2), G.shape[1]
        system, across = np.block([[S, A], [A.T, np.zeros((p, p))]]), np.r_[H @ C, G.T]
        inverse, residual, n = np.linalg.inv(system), values - H @ mean, len(H)
        self.mean = mean + residual @ (inverse @ across)[:n]
        self.covariance = C - across.T @ inverse @ across
        self.coefficients = inverse[n:, :n] @ residual, -inverse[n:, n:]
        contrasts = scipy.linalg.null_space(A.T) if p else np.eye(n)
        law = scipy.stats.multivariate_normal(cov=contrasts.T @ S @ contrasts)
        self.log_likelihood = law.logpdf(residual @ contrasts)


class Case(NamedTuple):
    field: Callable  # Takes observations= and trend=.
    C: np.ndarray
    mean: np.ndarray


CASES = ["matern", "wind", "sum", "vector", "correlated", "varying", "vector form", "coregionalised"]


@cache
def case(name):
    """The dense covariances come from scalar fields and dense solves, and not from the code under test."""
    V, W = scalars(), vectors()
    x, at = SpatialCoordinate(V.mesh()), nodes(V)
    C, ones, stds = covariance(matern(V, LOCAL)), np.ones(V.dim()), np.array([2, 0.5])
    wind, both = Problem([transport(V)], [], []), np.outer(stds, stds)
    if name == "matern":
        return Case(lambda **k: matern(V, LOCAL, mean=x[1] ** 2, std=2, seed=1, **k), 4 * C, at[:, 1] ** 2)
    if name == "wind":
        return Case(lambda **k: wind.field(seed=1, **k), wind.covariance(), 0 * ones)
    if name == "sum":

        def field(**options):
            regional = matern(V, REGIONAL, mean=1, noise=WhiteNoise(padding(), seed=1))
            local = matern(V, LOCAL, std=1 + x[0], mean=2, seed=2)
            return FieldSum([regional, FieldSum([local, wind.field(seed=3)])], **options)

        regional = covariance(matern(V, REGIONAL, noise=WhiteNoise(padding())))
        return Case(field, regional + np.outer(1 + at[:, 0], 1 + at[:, 0]) * C + wind.covariance(), 3 * ones)
    options, mean = {"std": stds, "mean": [1, -3], "seed": 1}, np.kron(ones, [1, -3])
    if name == "vector":
        return Case(lambda **k: matern(W, LOCAL, **options, **k), np.kron(C, both * np.eye(2)), mean)
    options["correlation"] = RHO
    if name == "correlated":
        return Case(lambda **k: matern(W, LOCAL, **options, **k), np.kron(C, both * RHO), mean)
    if name == "varying":
        options["std"], scales = as_vector([1 + x[0], 0.5]), np.c_[1 + at[:, 0], ones / 2].ravel()
        right = np.outer(scales, scales) * np.kron(C, RHO)
        return Case(lambda **k: matern(W, LOCAL, **options, **k), right, mean)
    if name == "vector form":
        u, v = TrialFunction(W), TestFunction(W)
        a = (inner(u + dot(grad(u), Constant((1.5, -0.5))), v) + 0.05 * inner(grad(u), grad(v))) * dx
        return Case(lambda **k: SPDEField(a, **options, **k), np.kron(wind.covariance(), both * RHO), mean)

    def field(**k):
        return FieldSum(
            [matern(W, LOCAL, **options), matern(W, REGIONAL, correlation=OTHER_RHO, seed=2)], **k
        )

    return Case(field, np.kron(C, both * RHO) + np.kron(covariance(matern(V, REGIONAL)), OTHER_RHO), mean)


@cache
def _reading():
    return reading(scalars(), POINTS)


def problem(name, errors, trend=True, by_component=True):
    """Return the keywords of a conditioned field, and its dense kriging."""
    _, C, mean = case(name)
    V, rng = scalars(), np.random.default_rng(1)
    x, at, H, points, options = SpatialCoordinate(V.mesh()), nodes(V), _reading(), POINTS, {}
    terms, G = [1, x[0]], np.c_[np.ones(len(at)), at[:, 0]]
    shape = (len(points),)
    if len(C) > V.dim():
        terms, H, shape = [1, as_vector([x[0], 2 * x[1]])], np.kron(H, np.eye(2)), (len(points), 2)
        G = np.c_[np.kron(G[:, :1], np.eye(2)), (at * [1, 2]).ravel()]
        if by_component:
            rows = np.array([1, 0, 2, 5, 6, 7, 9, 11, 12, 15])
            H, points, shape, options = H[rows], points[rows // 2], rows.shape, {"component": rows % 2}
    values, errors = rng.normal(2, 1, shape), np.resize(np.array(errors, float), shape)
    keywords = {"observations": Observations(points, values, error=errors, **options)}
    G = G if trend else G[:, :0]
    return keywords | {"trend": terms if trend else None}, Kriging(
        C, mean, G, H, values.ravel(), errors.ravel()
    )


def law_of_samples(u):
    """The exact mean and covariance of a field's samples, through ``set_normals`` on each of its noises."""
    noises, factors = u.noise if isinstance(u.noise, list) else [u.noise], []
    for noise in noises:
        for each in noises:
            each.set_normals(np.zeros(each.num_normals))
        mean = gathered(u.update())
        factors.append(noise_factor(noise, u.update) - mean[:, None])
    return mean, np.hstack(factors) @ np.hstack(factors).T


def filled(function, values):
    """The Function or Cofunction, with these values in PETSc's order."""
    with function.dat.vec_wo as vec:
        vec.array[:] = values[slice(*vec.owner_range)]
    return function
