"""A field's covariance as an operator of firedrake.adjoint."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint.covariance_operator import (
    CovarianceMat,
    CovarianceOperatorBase,
    MixedCovarianceOperator,
    WhiteNoiseGenerator,
)
from helpers import dense, distorted, gathered, noise_factor
from scipy import stats

from firedrake_whitenoise import MaternField, Observations, WhiteNoise, pad

pytestmark = pytest.mark.filterwarnings("ignore:.*(variance|Cells of diameter):UserWarning")

POINTS = [[0.3, 0.4], [0.9, 1]]
CASES = {
    **{f"nu = {nu}": lambda V, nu=nu: {"nu": nu} for nu in (0.3, 1, 1.7, 3)},
    "varying": lambda V: {"length": 0.6 + V.mesh().coordinates[0] / 2, "std": 1 + V.mesh().coordinates[1]},
    "rescaled": lambda V: {"exact_variance": True, "length": [[0.9, 0.2], [0.2, 0.6]]},
    "padded": lambda V: {"noise": WhiteNoise(pad(V, 0.4), seed=1)},
    "conditioned": lambda V: {"observations": Observations(POINTS, [1, 2], error=0.2)},
    "vector": lambda V: {"std": [1, 20]},
}


def field(name="nu = 1", **more):
    V = (VectorFunctionSpace if name == "vector" else FunctionSpace)(distorted(UnitSquareMesh(3, 3)), "CG", 1)
    options = {"nu": 1, "length": 0.7, "std": 2, "mean": 5} | CASES[name](V) | more
    return MaternField(V, **options | ({} if "noise" in options else {"seed": 1}))


def covariance_of(u):
    H = noise_factor(u.noise, u.update) - gathered(u.expectation())[:, None]
    return H @ H.T


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CASES)
def test_the_action_the_inverse_the_norm_and_the_samples(name):
    u = field(name)
    B, C, held = u.covariance, covariance_of(u), gathered(u.sample(1))
    assert isinstance(B, CovarianceOperatorBase) and B.function_space() == u.function_space()
    assert np.allclose(dense(CovarianceMat(B, "action")), C, 0, 1e-10 * C.max())
    assert np.allclose(dense(CovarianceMat(B, "inverse")) @ C, np.eye(len(C)), 0, 1e-7)
    assert B.norm(u) == pytest.approx(held @ np.linalg.solve(C, held), rel=1e-8)
    z = np.linalg.solve(np.linalg.cholesky(C), np.transpose([gathered(B.sample()) for _ in range(100)]))
    assert stats.chi2(z.size).ppf(5e-5) < (z**2).sum() < stats.chi2(z.size).isf(5e-5)
    assert np.array_equal(gathered(u), held) and u.noise.index == 1


def test_it_follows_the_parameters_and_takes_firedrakes_generator():
    length = Constant(2)
    u = field(length=length)
    B, V = u.covariance, u.function_space()
    B.norm(u)
    length.assign(0.7)
    assert B.norm(u) == pytest.approx(MaternField(V, nu=1, length=0.7, std=2).covariance.norm(u))
    u.noise.assign(WhiteNoiseGenerator(V, seed=3).sample())
    out = Function(V)
    assert B.sample(rng=WhiteNoiseGenerator(V, seed=3), tensor=out) is out
    assert np.allclose(gathered(out), gathered(u.update()) - 5) and isinstance(B.rng(), WhiteNoiseGenerator)


def test_it_is_a_block_of_a_mixed_operator():
    V = field().function_space()
    W = V * V
    blocks = [MaternField(part, nu=1, length=0.7, std=k + 1, seed=k).covariance for k, part in enumerate(W)]
    B = MixedCovarianceOperator(W, blocks)
    x = B.sample()
    assert np.allclose(gathered(B.apply_action(B.apply_inverse(x))), gathered(x))
    assert B.norm(x) == pytest.approx(gathered(B.apply_inverse(x)) @ gathered(x))


@pytest.mark.parallel([1, 2])
def test_what_has_no_inverse_says_so():
    walled = field(boundary="dirichlet", nu=1.5)
    B = walled.covariance
    x = B.sample()
    assert np.allclose(gathered(B.apply_action(B.apply_inverse(x))), gathered(x))
    for u, message in (walled, "Dirichlet wall"), (field(observations=Observations(POINTS, [1, 2])), "exact"):
        with pytest.raises(ValueError, match=message):
            u.covariance.norm(u)
    with pytest.raises(TypeError, match="must be a Cofunction"):
        B.apply_action(x)


@pytest.mark.parallel([1, 2])
def test_the_iterative_inverse_in_any_units():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    B = MaternField(V, nu=1.5, length=0.5, noise=WhiteNoise(pad(V, 0.5), seed=1)).covariance
    x = B.sample()
    for scale in 1e-200, 1e200:
        dual = B.apply_inverse(Function(V).assign(scale * x))
        assert gathered(B.apply_action(dual)) / scale == pytest.approx(gathered(x), abs=1e-7)
