"""Trends, sums and correlated components, against dense algebra on the mesh's own covariance."""

import geostatistics
import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from form_fields import close
from geostatistics import (
    CASES,
    LOCAL,
    OTHER_RHO,
    POINTS,
    REGIONAL,
    RHO,
    case,
    filled,
    law_of_samples,
    matern,
    problem,
    scalars,
    vectors,
)
from helpers import gathered, mass_matrix, moved
from matern_helpers import by_position, nodes

from firedrake_whitenoise import FieldSum, MaternField, Observations, WhiteNoise, matern_covariance, pad
from firedrake_whitenoise.gaussian import posterior
from firedrake_whitenoise.gaussian.data import dense, preconditioners
from firedrake_whitenoise.gaussian.prior import Prior

# The meshes are too coarse to resolve the data, which dense algebra on the same mesh does not mind.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*closer together than the mesh")

SOME_EXACT = [0, 0.3, 0.1]


def check_moments(u, right):
    assert close(gathered(u.expectation()), right.mean)
    assert np.allclose(gathered(u.variance()), right.covariance.diagonal(), 1e-3, 1e-10)
    assert np.isclose(u.log_likelihood(), right.log_likelihood, 1e-9)
    if len(right.coefficients[0]):
        assert all(map(close, u.trend_coefficients(), right.coefficients))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["sum", "correlated", "varying", "vector form", "coregionalised"])
def test_a_prior_has_its_covariance(name):
    field, C, mean = case(name)
    u = field()
    assert all(map(close, law_of_samples(u), (mean, C)))
    assert close(gathered(u.expectation()), mean)
    assert np.allclose(gathered(u.variance()), C.diagonal(), 1e-3, 0)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CASES)
def test_a_posterior_is_universal_kriging(name, monkeypatch):
    monkeypatch.setattr(dense, "COLUMNS_PER_SOLVE", 150 * (len(name) % 2))  # With C Hᵀ kept, and without.
    options, right = problem(name, SOME_EXACT)
    check_moments(u := case(name).field(**options), right)
    assert all(map(close, law_of_samples(u), (right.mean, right.covariance)))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "trend, by_component, errors", [(0, 0, [0]), (0, 1, [0.2]), (1, 0, [0]), (1, 1, [0])]
)
def test_each_feature_works_without_the_others(trend, by_component, errors):
    for name in "vector", "coregionalised":
        options, right = problem(name, errors, trend, by_component)
        check_moments(case(name).field(**options), right)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["matern", "sum", "coregionalised"])
def test_very_many_data_give_the_same_law(name, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0)
    monkeypatch.setattr(preconditioners, "RANK", 4)
    options, right = problem(name, [0.3, 0.1])
    check_moments(u := case(name).field(**options), right)
    if COMM_WORLD.size == 1:  # Whitened, 150 samples have squares whose mean is 1 ± √(2 / their number).
        samples = np.array([gathered(u.sample(k)) for k in range(150)]) - right.mean
        values, directions = np.linalg.eigh(right.covariance)
        squares = (samples @ directions) ** 2 / values
        for chosen in squares, squares[:, -3:]:
            assert abs(chosen.mean() - 1) < 4 * np.sqrt(2 / chosen.size)
    with pytest.raises(NotImplementedError, match="leave_one_out.*at most"):
        u.leave_one_out()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["matern", "correlated", "coregionalised"])
def test_the_covariance_operator_and_the_modes(name):
    options, right = problem(name, [0.3, 0.1])
    u, C = case(name).field(**options), right.covariance
    V, x = u.function_space(), np.random.default_rng(2).normal(size=len(C))
    assert close(gathered(u.covariance.apply_action(filled(Cofunction(V.dual()), x))), C @ x)
    assert close(gathered(u.covariance.apply_inverse(filled(Function(V), C @ x))), x, 1e-6)
    M = mass_matrix(V)
    assert np.allclose(u.modes(3)[0], scipy.linalg.eigvalsh(M @ C @ M, M)[:-4:-1], 1e-6, 0)
    norms = [(y := gathered(u.covariance.sample())) @ np.linalg.solve(C, y) for _ in range(40)]
    assert abs(np.mean(norms) / len(C) - 1) < 4 * np.sqrt(2 / 40 / len(C))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name, trend", [("matern", False), ("sum", True), ("correlated", True)])
def test_leaving_one_out_is_kriging_with_the_others(name, trend, monkeypatch):
    given = []
    monkeypatch.setattr(geostatistics, "Kriging", lambda *arguments: given.extend(arguments))
    options, _ = problem(name, SOME_EXACT, trend)
    monkeypatch.undo()
    (C, mean, G, H, values, errors), (residuals, stds) = given, case(name).field(**options).leave_one_out()
    for k, row in enumerate(H):
        right = geostatistics.Kriging(C, mean, G, *(np.delete(x, k, axis=0) for x in (H, values, errors)))
        assert np.isclose(residuals[k], values[k] - row @ right.mean, 1e-7)
        assert np.isclose(stds[k] ** 2, row @ right.covariance @ row + errors[k] ** 2, 1e-7)


def test_a_value_that_alone_tells_a_term_has_no_prediction():
    data = Observations(POINTS[:4], [1, 2, 3, 4], error=0.1, component=[0, 0, 1, 0])
    residuals, stds = matern(vectors(), LOCAL, observations=data, trend=[1]).leave_one_out()
    assert np.isnan(residuals).tolist() == np.isinf(stds).tolist() == [False, False, True, False]


@pytest.mark.parallel([1, 2])
def test_a_fit_follows_every_constant_and_solves_only_for_a_length(monkeypatch):
    x, data = SpatialCoordinate(scalars().mesh()), problem("correlated", [0])[0]["observations"]

    def model(nugget, rho, std, slope, length):
        local = matern(vectors(), LOCAL, std=[1, std], correlation=[[1, rho], [rho, 1]], seed=1)
        regional = matern(vectors(), {"nu": 1, "length": length}, correlation=RHO, seed=2)
        given = Observations(data.points, data.values, error=nugget, component=data.component)
        return FieldSum([local, regional], observations=given, trend=[1, x[0] + slope * x[1]])

    numbers, calls, covary = [0.1, 0.2, 0.5, 1.0, 1.5], [], Prior.covary_scaled
    u = model(*(constants := list(map(Constant, numbers))))
    monkeypatch.setattr(Prior, "covary_scaled", lambda *a, **k: calls.append(1) or covary(*a, **k))
    for k, constant in enumerate(constants):
        numbers[k] *= 1.7
        before, fresh = u.log_likelihood(), model(*map(Constant, numbers))
        constant.assign(numbers[k])
        calls.clear()
        assert before != u.log_likelihood() == pytest.approx(fresh.log_likelihood(), 1e-10)
        assert len(calls) == len(data) * (k == 4)
        assert close(gathered(u.sample(3)), gathered(fresh.sample(3)))


def site(origin, size, comm=COMM_WORLD):
    return moved(UnitSquareMesh(6, 6, comm=comm), lambda x: origin + size * x)


@pytest.mark.parallel([1, 2])
def test_map_coordinates_and_a_large_mean_cost_few_digits():
    """The squares of the coordinates are rounded to 1e-8 of their curvature over the site."""
    points, rng, results = np.r_[POINTS, [[0.9, 0.9]]], np.random.default_rng(3), []
    values = rng.normal(size=9)
    for origin, offset in ([0, 0], 0), ([6.5e5, 5.3e6], 1e7):
        V = FunctionSpace(site(origin, 2000), "CG", 1)
        x, y = SpatialCoordinate(V.mesh())
        data = Observations(origin + 2000 * points, values + offset, error=np.resize(SOME_EXACT, 9))
        u = MaternField(V, nu=1, length=1200, observations=data, trend=[1, x, y, x * x, x * y, y * y], seed=1)
        beta, covariance = u.trend_coefficients()
        kriged = by_position(u.expectation()) - offset
        results.append([kriged, by_position(u.variance()), u.log_likelihood(), beta[3:], covariance[3:, 3:]])
    assert all(close(*pair, 1e-6) for pair in zip(*results))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("most_dense", [0, 100])
def test_components_may_have_very_different_units(most_dense, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", most_dense)
    data, results = problem("correlated", [0.3, 0.1] if not most_dense else SOME_EXACT)[0]["observations"], []
    for units in np.ones(2), np.array([1e-13, 1e6]):
        scales = units[data.component]
        given = Observations(
            data.points, data.values * scales, error=data.error * scales, component=data.component
        )
        u = matern(vectors(), LOCAL, std=units, correlation=RHO, observations=given, trend=[1], seed=1)
        each = [gathered(f).reshape(-1, 2) for f in (u.expectation(), u.sample(2), u.variance())]
        jacobian = np.log(scales).sum() - np.log(units).sum()
        results.append([each[0] / units, each[1] / units, each[2] / units**2, u.log_likelihood() + jacobian])
    assert all(map(close, *results))


@pytest.mark.parallel([2, 3])
def test_a_sample_is_the_same_on_any_ranks():
    def sample(mesh):
        V, data = (
            VectorFunctionSpace(mesh, "CG", 2, dim=2),
            Observations([0.1, 0.4, 0.9], [1, 2, 3], component=[0, 1, 0], error=0.1),
        )
        parts = [
            MaternField(V, nu=1.5, length=2 * k, correlation=RHO, check_variance=False, seed=k)
            for k in (1, 2)
        ]
        u = FieldSum(parts, observations=data, trend=[1])
        return [PointEvaluator(mesh, [[0.2], [0.7]]).evaluate(f) for f in (u.sample(4), u.variance())]

    assert np.allclose(sample(UnitIntervalMesh(2)), sample(UnitIntervalMesh(2, comm=COMM_SELF)), 1e-8)


@pytest.mark.parallel([1, 2])
def test_the_normals_of_the_coefficients_belong_to_the_noise():
    u = case("matern").field(**problem("matern", [0.2])[0])
    W, before = u.noise, gathered(u.sample(5))
    z = W.get_normals()
    W.sample(6).set_normals(z)
    assert close(gathered(u.update()), before, 1e-12) and np.array_equal(W.get_normals(), z)
    plain = case("matern").field().noise
    assert W.comm.allreduce(W.num_normals - plain.num_normals) == 2
    assert np.array_equal(gathered(plain.sample(5)), gathered(W.sample(5)))


def test_a_sum_updates_its_parts_and_follows_their_times():
    V, times = scalars(), [0, 0.25, 1]
    a, b = (
        matern(V, s, mean=k, noise=WhiteNoise(V, times=times, seed=k)) for k, s in ((1, LOCAL), (2, REGIONAL))
    )
    u = FieldSum([a, b])
    assert u.parts == [a, b] and u.noise == [a.noise, b.noise]
    before = gathered(a)
    for noise in u.noise:
        noise.sample(3).step(1)
    assert close(gathered(u.update()), gathered(a) + gathered(b)) and not close(gathered(a), before)
    assert np.allclose(gathered(u.expectation()), 3 * 0.75)
    assert close(gathered(u.variance()), gathered(a.variance()) + gathered(b.variance()))
    a.noise.step(0)
    with pytest.raises(ValueError, match="different steps"):
        u.update()


def test_perfectly_correlated_components_are_multiples():
    data = Observations(POINTS[:2], [1, 4], component=[0, 1])
    u = matern(vectors(), LOCAL, std=[1, 2], correlation=[[1, -1], [-1, 1]], observations=data, seed=1)
    assert np.allclose(u.dat.data_ro @ [2, 1], 0, atol=1e-12)
    with pytest.raises(ValueError, match="the correlation matrix has none"):
        u.covariance.apply_inverse(u)


@pytest.mark.parallel([1, 2])
def test_a_coregionalised_field_converges_to_cokriging_by_the_formula():
    """The covariance converges like h², so a quarter of the cell size leaves under an eighth of the error."""
    points, component = np.array([0.21, 0.22, 0.22, 0.43, 0.5, 0.62, 0.8]), np.array([0, 0, 1, 1, 0, 1, 0])
    values, structures, errors = np.cos(9 * points) + component, [(0.6, RHO), (0.2, OTHER_RHO)], []
    for cells in 320, 1280:
        V = VectorFunctionSpace(UnitIntervalMesh(cells), "CG", 1, dim=2)
        x = np.r_[nodes(FunctionSpace(V.mesh(), "CG", 1))[:, 0], points]
        C = sum(np.kron(matern_covariance(abs(x - x[:, None]), nu=1.5, length=k), R) for k, R in structures)
        H, G = np.eye(len(C))[V.dim() + 2 * np.arange(7) + component], np.kron(np.c_[x**0, x], np.eye(2))
        right = geostatistics.Kriging(C, 0 * C[0], G, H, values, np.full(7, 0.01))
        parts = [
            MaternField(V, nu=1.5, length=k, correlation=R, noise=WhiteNoise(pad(V, 1)))
            for k, R in structures
        ]
        data = Observations(points, values, error=0.01, component=component, subgrid=True)
        u = FieldSum(parts, observations=data, trend=[1, SpatialCoordinate(V.mesh())[0]])
        pairs = (u.expectation(), right.mean), (u.variance(), right.covariance.diagonal())
        misses = [abs(gathered(ours) - exact[: V.dim()]).max() for ours, exact in pairs]
        errors.append([*misses, abs(u.log_likelihood() - right.log_likelihood)])
    assert all(fine < coarse / 8 for coarse, fine in zip(*errors))
