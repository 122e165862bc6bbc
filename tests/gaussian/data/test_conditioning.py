"""Fields with observations, against dense Gaussian conditioning on the mesh's own prior."""

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, gathered, moved, noise_factor
from scipy import optimize, stats

from firedrake_whitenoise import MaternField, Observations, WhiteNoise, matern_covariance, pad
from firedrake_whitenoise.gaussian import posterior
from firedrake_whitenoise.gaussian.data import conditioning, dense

pytestmark = pytest.mark.filterwarnings("ignore:.*(variance|Cells of diameter|closer together):UserWarning")

POINTS = np.array([[0.31, 0.42], [0.33, 0.45], [1, 0.37], [0, 0], [0.5, 0.75], [0.5, 0.75], [0.8, 0.1]])
ERRORS = np.array([0, 0.2, 0, 0, 0.1, 0.3, 0])
CORNER = np.array([5e5, 5.8e6])


def square(n=4, degree=1, **options):
    return FunctionSpace(distorted(UnitSquareMesh(n, n, **options)), "CG", degree)


def varying(V):
    x = SpatialCoordinate(V.mesh())[0]
    return V, {"length": 0.6 + x * x / 3, "std": 1 + x, "mean": sin(3 * x)}


def padded(V):
    return V, {
        "noise": WhiteNoise(pad(V, 0.4), seed=1),
        "length": [[0.9, 0.2], [0.2, 0.6]],
        "exact_variance": True,
    }


CASES = {
    "plain": lambda: (square(), {}),
    "smooth and quadratic": lambda: (square(2, 2), {"nu": 3}),
    "fractional": lambda: (square(), {"nu": 0.6}),
    "quadrilaterals": lambda: (square(quadrilateral=True), {"boundary": "neumann"}),
    "varying": lambda: varying(square()),
    "padded, anisotropic and rescaled": lambda: padded(square(3)),
    "multigrid": lambda: (square(), {"solver_parameters": {"pc_type": "gamg", "ksp_rtol": 1e-13}}),
    "vector": lambda: (VectorFunctionSpace(square(3).mesh(), "CG", 1), {"std": [1, 30], "mean": [2, -5]}),
    "intervals": lambda: (FunctionSpace(UnitIntervalMesh(9), "CG", 2), {"nu": 1.5}),
    "tetrahedra": lambda: (FunctionSpace(UnitCubeMesh(2, 2, 1), "CG", 1), {"nu": 0.5}),
    "extruded": lambda: (FunctionSpace(ExtrudedMesh(UnitIntervalMesh(4), 3), "CG", 1), {}),
    "a thin map": lambda: (
        FunctionSpace(moved(UnitSquareMesh(4, 4), lambda x: CORNER + x * [3000, 20]), "CG", 1),
        {"length": [[2000, 0], [0, 15]], "std": 1e-7, "mean": 1e-6},
    ),
}


def law(u):
    """The mean and the covariance of a field's dofs, through set_normals."""
    H = noise_factor(u.noise, u.update)
    u.noise.set_normals(np.zeros(u.noise.num_normals))
    mean = gathered(u.update())
    return mean, (H - mean[:, None]) @ (H - mean[:, None]).T


def reader(V, points):
    evaluator, f, columns = PointEvaluator(V.mesh(), points), Function(V), []
    for k in range(V.dim()):
        with f.dat.vec_wo as vec:
            vec.array[:] = np.arange(*vec.owner_range) == k
        columns.append(np.ravel(evaluator.evaluate(f)))
    return np.transpose(columns)


def conditioned(mean, C, H, values, errors):
    S = H @ C @ H.T + np.diag(errors**2)
    K, scale = np.linalg.solve(S, H @ C).T, np.sqrt(S.diagonal())
    density = stats.multivariate_normal(cov=S / scale / scale[:, None]).logpdf((values - H @ mean) / scale)
    return mean + K @ (values - H @ mean), C - K @ H @ C, density - np.log(scale).sum()


def problem(name, errors=ERRORS):
    V, options = CASES[name]()
    options, dim = {"nu": 1, "length": 0.7, "mean": 0.5, "std": 1.5} | options, V.mesh().geometric_dimension
    points = np.c_[POINTS, POINTS[:, 0] ** 2][:, :dim]
    points, unit = (CORNER + points * [3000, 20], 1e-7) if name == "a thin map" else (points, 1)
    values = unit * np.random.default_rng(0).normal(size=(len(points), *V.value_shape))
    data, H = Observations(points, values, error=unit * errors), reader(V, points)
    options.setdefault("noise", WhiteNoise(V, seed=1))
    exact = conditioned(*law(MaternField(V, **options)), H, values.ravel(), data.error.ravel())
    options["noise"].sample(0)
    return MaternField(V, observations=data, **options), H, unit, exact


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_dense_conditioning(name, monkeypatch):
    monkeypatch.setattr(dense, "COLUMNS_PER_SOLVE", 150 * (len(name) % 2))  # With C Hᵀ kept, and without.
    u, H, unit, (mean, C, likelihood) = problem(name)
    found = law(u)
    assert np.allclose(found[0], mean, 0, 1e-8 * unit) and np.allclose(found[1], C, 0, 1e-8 * unit**2)
    assert np.allclose(gathered(u.expectation()), mean, 0, 1e-8 * unit)
    assert np.allclose(gathered(u.variance()), C.diagonal(), 1e-3, 1e-9 * unit**2)
    assert u.log_likelihood() == pytest.approx(likelihood, rel=1e-7)
    exact = u.observations.error.ravel() == 0
    assert np.allclose(
        (H @ gathered(u.sample(3)))[exact], u.observations.values.ravel()[exact], 0, 1e-9 * unit
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "name", ["plain", "fractional", "varying", "padded, anisotropic and rescaled", "vector"]
)
def test_the_way_for_many_observations(name, monkeypatch):
    """Its samples also draw the data's errors, so they are tested statistically, at a rate of 1e-4."""
    monkeypatch.setattr(posterior, "MOST_DENSE", 0)
    u, _, _, (mean, C, likelihood) = problem(name, ERRORS + 0.4)
    assert np.allclose(gathered(u.expectation()), mean, 0, 1e-8)
    assert np.allclose(gathered(u.variance()), C.diagonal(), 1e-3, 0)
    assert u.log_likelihood() == pytest.approx(likelihood, rel=1e-7)
    if COMM_WORLD.size == 1:
        H = reader(u.function_space(), u.observations.points[[0, 2, 3, 4, 6]])
        z = np.linalg.solve(
            np.linalg.cholesky(H @ C @ H.T),
            H @ np.transpose([gathered(u.sample(i)) - mean for i in range(400)]),
        )
        assert stats.chi2(z.size).ppf(5e-5) < (z**2).sum() < stats.chi2(z.size).isf(5e-5)
    with pytest.raises(NotImplementedError, match="cannot follow set_normals"):
        law(u)


@pytest.mark.parallel([1, 2])
def test_a_hundred_thousand_observations(monkeypatch):
    V, rng = square(8), np.random.default_rng(0)
    points = rng.random((100_000, 2))
    values, errors = (
        np.sin(4 * points[:, 0]) + 3 * rng.normal(size=len(points)),
        rng.uniform(2, 4, len(points)),
    )
    u = MaternField(V, nu=1.5, length=0.5, observations=Observations(points, values, error=errors), seed=1)
    H, (_, C) = reader(V, points) / errors[:, None], law(MaternField(V, nu=1.5, length=0.5))
    C = np.linalg.inv(np.linalg.inv(C) + H.T @ H)
    mean = C @ H.T @ (values / errors)
    assert np.allclose(gathered(u.expectation()), mean, 0, 1e-7)
    assert np.allclose(gathered(u.variance()), C.diagonal(), 1e-3, 0)
    z = np.linalg.solve(np.linalg.cholesky(C), np.transpose([gathered(u.sample(i)) - mean for i in range(5)]))
    assert stats.chi2(z.size).ppf(5e-5) < (z**2).sum() < stats.chi2(z.size).isf(5e-5)
    monkeypatch.setattr(conditioning, "MOST_NODES", 50)
    with pytest.raises(NotImplementedError, match="estimate the variance from samples"):
        MaternField(V, nu=1, length=0.5, observations=u.observations).variance()


@pytest.mark.parallel([1, 2])
def test_everything_follows_the_constants():
    V, data = square(), Observations(POINTS, np.arange(7) / 3, error=ERRORS)
    values = {"mean": 0.3, "std": 2.5, "length": 0.45}
    constants = {name: Constant(1) for name in values}
    u = MaternField(V, nu=1, observations=data, seed=1, **constants)
    for name, value in values.items():
        constants[name].assign(value)
        fresh = MaternField(V, nu=1, observations=data, seed=1, **{k: float(c) for k, c in constants.items()})
        assert u.log_likelihood() == pytest.approx(fresh.log_likelihood())
        for method in "variance", "expectation", "update":
            assert np.allclose(*(gathered(getattr(each, method)()) for each in (u, fresh)), 0, 1e-10)


def test_a_fine_mesh_agrees_with_the_matern_formula_and_fits_its_parameters():
    rng, errors = np.random.default_rng(1), []
    points = rng.random(40)

    def covariance(a, b, std, length):
        return matern_covariance(abs(np.subtract.outer(a, b)), nu=1.5, length=length, std=std)

    def formula(mean, std, length):
        return stats.multivariate_normal(
            np.full(40, mean), covariance(points, points, std, length) + 0.01 * np.eye(40)
        )

    def ours(*numbers):
        for constant, number in zip((mean, std, length), numbers):
            constant.assign(number)
        return u.log_likelihood()

    values, (mean, std, length) = formula(3, 2, 0.3).rvs(random_state=rng), map(Constant, (3, 2, 0.3))
    data = Observations(points, values, error=0.1)
    for cells in 300, 2400:
        V = FunctionSpace(IntervalMesh(cells, -1.0, 2.0), "CG", 1)
        u = MaternField(V, nu=1.5, length=length, std=std, mean=mean, observations=data)
        x = V.mesh().coordinates.dat.data_ro
        across, inside = covariance(x, points, 2, 0.3), abs(x - 0.5) < 0.8
        K = np.linalg.solve(formula(3, 2, 0.3).cov, across.T).T
        exact = 3 + K @ (values - 3), 4 - (K * across).sum(axis=1)
        errors.append(
            [abs(f.dat.data_ro - g)[inside].max() for f, g in zip((u.expectation(), u.variance()), exact)]
        )
    assert np.all(np.log2(np.divide(*errors)) / 3 > 1.3) and max(errors[1]) < 1e-3  # Like h^ν at least.
    fits = [
        optimize.minimize(lambda p, f=f: -f(*np.exp(p)), np.log([3, 2, 0.3]), method="Nelder-Mead").x
        for f in (ours, lambda *p: formula(*p).logpdf(values))
    ]
    assert np.allclose(*fits, 0, 0.02)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("most_dense", [0, 100])
def test_a_sample_is_the_same_on_any_number_of_ranks(most_dense, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", most_dense)
    data = Observations(POINTS, np.arange(7), error=ERRORS + 0.1)
    spaces = (
        FunctionSpace(UnitSquareMesh(n, 1, comm=comm), "CG", 1)
        for n in (1, 5)
        for comm in (COMM_WORLD, COMM_SELF)
    )
    norms = [norm(MaternField(V, nu=1, length=2, observations=data, seed=2).sample(5)) for V in spaces]
    assert norms[::2] == pytest.approx(norms[1::2], rel=1e-8)


def test_a_smooth_field_passes_through_close_exact_data():
    V, points = square(60), np.random.default_rng(0).random((150, 2))
    values = np.sin(3 * points).sum(axis=1)
    u = MaternField(V, nu=3, length=1, observations=Observations(points, values), seed=1)
    assert abs(PointEvaluator(V.mesh(), points).evaluate(u.sample(4)) - values).max() < 1e-9


def test_points_of_a_sphere():
    V = FunctionSpace(UnitIcosahedralSphereMesh(2), "CG", 1)
    points = np.random.default_rng(0).normal(size=(20, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    u = MaternField(V, nu=1, length=1, observations=Observations(points, points[:, 2]), seed=1)
    assert np.allclose(PointEvaluator(V.mesh(), points).evaluate(u), points[:, 2])
    with pytest.raises(ValueError, match="outside the mesh"):
        MaternField(V, nu=1, length=1, observations=Observations(0.8 * points, points[:, 2]))
