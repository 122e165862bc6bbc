"""SPDEField against dense algebra."""

import warnings

import numpy as np
import pytest
from firedrake import *
from form_fields import NAMES, POINTS, Problem, close, elastic, problem, ragged, reading, transport
from helpers import gathered, mass_matrix
from matern_helpers import by_position, covariance, left_part, nodes
from scipy.stats import multivariate_normal

from firedrake_whitenoise import GaussianField, MaternField, Observations, SPDEField, WhiteNoise, pad
from firedrake_whitenoise.gaussian import posterior, prior
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.spde.matern.equation import robin_coefficient

on_ranks = pytest.mark.parallel([1, 2])


def random_dual(V):
    return WhiteNoise(V, seed=5).copy()


@on_ranks
@pytest.mark.parametrize("name", NAMES)
def test_samples_variance_and_operator_have_the_dense_covariance(name):
    case = problem(name)
    z, C, V = case.field(std=2, seed=1), 4 * case.covariance(), case.spaces[-1]
    assert isinstance(z, GaussianField)
    assert close(gathered(z.sample(3)), 2 * case.response() @ gathered(z.noise))
    assert close(covariance(z), C)
    x = random_dual(V)
    y = z.covariance.apply_action(x)
    assert close(gathered(y), C @ gathered(x))
    assert close(gathered(z.apply(z.noise)), case.response() @ gathered(z.noise))
    assert close(gathered(z.transpose(x)), case.response().T @ gathered(x))
    if name != "two spaces":
        assert close(C @ gathered(z.covariance.apply_inverse(y)), gathered(y), 1e-7)
    if name == "H(div)":
        with pytest.raises(ValueError, match="point values"):
            z.variance()
    else:
        assert close(gathered(z.variance()), C.diagonal())


@on_ranks
@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("name", ["wind", "in turn", "two spaces", "vector", "H(div)", "sphere"])
def test_conditioning_equals_dense_kriging(name, many, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0 if many else 100)
    case, V = problem(name), problem(name).spaces[-1]
    C, H = case.covariance(), reading(V, case.points)
    rng = np.random.default_rng(1)
    size = np.sqrt((H @ C @ H.T).diagonal())
    errors = size * rng.uniform(0.1, 0.4, len(H)) * (many or np.arange(len(H)) > 0)
    mean = gathered(Function(V).interpolate(Constant(np.full(V.value_shape, 0.3))))
    values, shape = H @ mean + size * rng.normal(size=len(H)), (-1, *V.value_shape)
    data = Observations(case.points, values.reshape(shape), error=errors.reshape(shape))
    z = case.field(mean=0.3, observations=data, seed=1)
    S = H @ C @ H.T + np.diag(errors**2)
    gain = np.linalg.solve(S, H @ C).T
    right = C - gain @ H @ C
    assert close(gathered(z.expectation()), mean + gain @ (values - H @ mean), 1e-7)
    assert z.log_likelihood() == pytest.approx(multivariate_normal(H @ mean, S).logpdf(values), rel=1e-7)
    x = random_dual(V)
    assert close(gathered(z.covariance.apply_action(x)), right @ gathered(x), 1e-7)
    if name != "H(div)":
        assert close(gathered(z.variance()), right.diagonal(), 1e-7)
    if many:  # A sample kriges the data plus errors that it draws.
        sample = gathered(z.sample(2))
        before = mean + case.response() @ gathered(z.noise)
        drawn = errors * z.noise.auxiliary_normals(len(H), 0)
        assert close(sample, before + gain @ (values - drawn - H @ before), 1e-7)
    else:
        centred = case.field(observations=Observations(case.points, 0 * data.values, error=data.error))
        assert close(covariance(centred), right)


@on_ranks
def test_materns_form_gives_the_matern_field():
    V, kappa = FunctionSpace(ragged(), "CG", 1), np.sqrt(8) / 0.6
    u, v = TrialFunction(V), TestFunction(V)
    a = transport(V, kappa**-2, (0.0, 0.0)) + Constant(robin_coefficient(1) / kappa) * u * v * ds
    z = SPDEField(a, std=np.sqrt(4 * np.pi) / kappa, mean=2, seed=7)
    assert close(gathered(z.sample(4)), gathered(MaternField(V, nu=1, length=0.6, mean=2, seed=7).sample(4)))


@on_ranks
def test_it_follows_constants_and_functions_through_symmetry_and_back():
    V = FunctionSpace(ragged(), "CG", 1)
    k, wind, reaction = Function(V).assign(0.05), Constant((0.0, 0.0)), Constant(1.0)
    case = Problem([transport(V, k, wind, reaction)], [], POINTS)
    z, H = case.field(observations=Observations(POINTS, np.zeros(4), error=0.1)), reading(V, POINTS)
    kept = k.dat.data

    def write():
        kept[:] *= 1 + V.mesh().coordinates.dat.data_ro[:, 0]

    changes = [
        lambda: wind.assign(np.array([1.0, 2.0])),
        write,
        lambda: wind.assign(np.zeros(2)),
        lambda: reaction.assign(-1.3),
        lambda: reaction.assign(2),
    ]
    for change in changes:
        change()
        found, C = gathered(z.variance()), case.covariance()
        right = C - C @ H.T @ np.linalg.solve(H @ C @ H.T + 0.01 * np.eye(4), H @ C)
        assert close(found, right.diagonal())


@on_ranks
def test_means_and_stds_of_coupled_components():
    case = problem("vector")
    V, (x, y) = case.spaces[0], SpatialCoordinate(ragged())
    for std, mean in ([1, 3], as_vector([x, 2])), (1 + x * y, [4, 5]):
        z = case.field(std=std, mean=mean, seed=2)
        stds, means = (
            gathered(Function(V).interpolate(as_vector(f) if np.ndim(f) == 1 else as_vector([f, f])))
            for f in (std, list(mean))
        )
        assert close(gathered(z), means + stds * (case.response() @ gathered(z.noise)))


@on_ranks
def test_exact_variance():
    case = problem("wind")
    C = case.covariance()
    roots = np.sqrt(C.diagonal())
    assert close(covariance(case.field(std=3, exact_variance=True)), 9 * C / np.outer(roots, roots))
    with pytest.raises(ValueError, match="no variance"):
        problem("symmetric").field(exact_variance=True)


@on_ranks
@pytest.mark.parametrize("count, scale, iterates", [(1, 1.0, False), (2, 1e-9, False), (1, 1e12, True)])
def test_a_definite_form_gets_its_variance_without_a_solve_for_each_node(count, scale, iterates, monkeypatch):
    monkeypatch.delattr(prior.Prior, "solve_for_variances")
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: not iterates)
    V = FunctionSpace(ragged(18), "CG", 1)
    k = Function(V).interpolate(scale * 0.01 * exp(8 * SpatialCoordinate(V.mesh())[0] - 4))
    a = transport(V, k, Constant((0.0, 0.0)), Constant(scale))
    case = Problem([a] * count, [DirichletBC(V, 0, "on_boundary")], POINTS)
    assert np.allclose(gathered(case.field().variance()), case.covariance().diagonal(), rtol=1e-3, atol=0)


@on_ranks
def test_an_indefinite_form_gets_its_variance_too():
    V = FunctionSpace(ragged(18), "CG", 1)
    case = Problem([transport(V, wind=(0.0, 0.0), reaction=-1.3)], [], POINTS)
    assert close(gathered(case.field().variance()), case.covariance().diagonal())


def test_a_slow_variance_says_how_slow_before_it_starts(monkeypatch):
    z = problem("wind").field()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monkeypatch.setattr(prior, "SLOW_SECONDS", 0)
        solves, transpose = [], z._prior.response.transpose
        z._prior.response.transpose = lambda dual: solves.append(1) or transpose(dual)
        with pytest.raises(UserWarning, match=r"take about \d+ seconds, .* each of its 32 dofs"):
            z.variance()
    assert len(solves) <= 9


def among(inner_space, outer_space):
    """The rows of the outer space's dofs that are the inner one's."""
    x, X = nodes(inner_space.sub(0).collapse()), nodes(outer_space.sub(0).collapse())
    rows, size = np.linalg.norm(x[:, None] - X, axis=2).argmin(axis=1), inner_space.block_size
    return (size * rows[:, None] + np.arange(size)).ravel()


@on_ranks
@pytest.mark.parametrize("kind", ["scalar", "vector", "submesh"])
def test_padding_by_the_form_or_by_the_noise(kind):
    if kind == "submesh":
        outer, V = (FunctionSpace(mesh, "CG", 1) for mesh in left_part(UnitSquareMesh(6, 4), 0.5))
    else:
        V = (FunctionSpace if kind == "scalar" else VectorFunctionSpace)(UnitSquareMesh(3, 3), "CG", 1)
        outer = pad(V, 0.4)

    def equation(space):
        if kind == "vector":
            return Problem([elastic(space)], [DirichletBC(space.sub(0), 0, "on_boundary")], [])
        u, v, x = TrialFunction(space), TestFunction(space), SpatialCoordinate(space.mesh())
        return Problem([transport(space) + x[0] ** 2 * u * v * ds], [], [])

    rows = among(V, outer)
    C = equation(outer).covariance()[np.ix_(rows, rows)]
    for z in equation(outer).field(V=V), equation(V).field(noise=WhiteNoise(outer)):
        assert z.function_space() == V
        assert close(covariance(z), C)
        assert close(gathered(z.variance()), C.diagonal())
        x = Function(V).interpolate(Constant(np.ones(V.value_shape)))
        assert close(gathered(z.covariance.apply_inverse(x)), np.linalg.solve(C, gathered(x)), 1e-6)


@on_ranks
def test_with_times_it_is_an_increment():
    case = problem("wind")
    noise = WhiteNoise(case.spaces[0], times=[0, 0.25, 1], seed=1)
    z = case.field(noise=noise, mean=2)
    for _, dt in noise.steps():
        assert close(gathered(z.update()), 2 * dt + case.response() @ gathered(noise))
        assert close(gathered(z.variance()), dt * case.covariance().diagonal())
    right = np.linalg.eigvals(case.covariance() @ mass_matrix(case.spaces[0])).real.max()
    assert z.modes(1)[0] == pytest.approx([0.75 * right])


@pytest.mark.parallel([2, 3])
def test_the_ranks_do_not_matter_even_if_one_has_no_cells():
    def results(comm, n):
        V = FunctionSpace(UnitSquareMesh(n, n, comm=comm), "CG", 1)
        data = Observations([[0.3, 0.4]], [1], error=0.1)
        z = SPDEField([transport(V), transport(V, wind=(0.0, 0.0))], observations=data, seed=3)
        return [by_position(f) for f in (z.sample(2), z.variance(), *z.modes(2)[1])]

    for n in 1, 5:
        assert all(close(*pair, 1e-7) for pair in zip(results(COMM_WORLD, n), results(COMM_SELF, n)))


@on_ranks
@pytest.mark.parametrize("wind", [(0.0, 0.0), (1.0, 0.3)])
@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_a_singular_form_raises_and_the_field_recovers(wind, scale):
    V, reaction = FunctionSpace(ragged(18), "CG", 1), Constant(scale)
    case = Problem([transport(V, scale, tuple(scale * np.array(wind)), reaction)], [], POINTS)
    z = case.field(seed=1)
    reaction.assign(0)
    for _ in range(2):
        with pytest.raises(ValueError, match="singular.*give bcs"):
            z.sample()
    reaction.assign(1e-6 * scale)  # The condition number is about 1e9.
    assert close(gathered(z.sample()), case.response() @ gathered(z.noise), 1e-5)


def test_close_exact_points_warn_only_if_they_distort_the_mean():
    case, points = problem("wind"), [[0.25, 0.22], [0.252, 0.22], [0.8, 0.3]]
    with pytest.warns(UserWarning, match="rows 0, 1 are close together"):
        case.field(observations=Observations(points, [1, -1, 0]))
    z = case.field(seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(20):
            values = PointEvaluator(ragged(), points).evaluate(z.sample())
            case.field(observations=Observations(points, values)).log_likelihood()


def wrong_calls():
    V, other = FunctionSpace(ragged(), "CG", 1), FunctionSpace(ragged(), "CG", 2)
    a, v, square = transport(V), TestFunction(V), FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    u2, v2, box = TrialFunction(square), TestFunction(square), lambda: WhiteNoise(pad(square, 0.4))
    mixed, data = V * V, Observations(POINTS, np.zeros(4), subgrid=True)
    return [
        (TypeError, "bilinear", lambda: SPDEField(v * dx)),
        (TypeError, "bilinear", lambda: SPDEField(a == v * dx)),
        (TypeError, "bilinear", lambda: SPDEField(V)),
        (TypeError, "no right-hand side", lambda: SPDEField(a - v * dx)),
        (
            ConvergenceError,
            "residual",
            lambda: SPDEField(a, solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"}),
        ),
        (ValueError, "empty", lambda: SPDEField([])),
        (ValueError, "same space", lambda: SPDEField(TrialFunction(other) * v * dx)),
        (ValueError, "mixed", lambda: SPDEField(inner(TrialFunction(mixed), TestFunction(mixed)) * dx)),
        (ValueError, "form 1 must have the same mesh", lambda: SPDEField([a, transport(square)])),
        (ValueError, "not zero", lambda: SPDEField(a, bcs=DirichletBC(V, 1, "on_boundary"))),
        (ValueError, "another space", lambda: SPDEField(a, bcs=DirichletBC(other, 0, "on_boundary"))),
        (ValueError, "2 lists for 1 forms", lambda: SPDEField(a, bcs=[[], []])),
        (ValueError, "NaN", lambda: SPDEField(transport(V, float("nan")))),
        (ValueError, "element", lambda: SPDEField(a, noise=WhiteNoise(other))),
        (ValueError, "Both seed", lambda: SPDEField(a, noise=WhiteNoise(V), seed=1)),
        (ValueError, "must be V, pad", lambda: SPDEField(a, V=square)),
        (ValueError, "no values.*V=", lambda: SPDEField(transport(square, Function(square)), noise=box())),
        (ValueError, "marked.*V=", lambda: SPDEField(u2 * v2 * (dx + ds(1)), noise=box())),
        (
            ValueError,
            "marked.*V=",
            lambda: SPDEField(u2 * v2 * dx, bcs=DirichletBC(square, 0, 1), noise=box()),
        ),
        (NotImplementedError, "needs a MaternField", lambda: SPDEField(a, observations=data)),
    ]


@on_ranks
def test_bad_input_is_named():
    for kind, text, call in wrong_calls():
        with pytest.raises(kind, match=text):
            call()


@on_ranks
def test_each_form_may_have_its_own_conditions_which_must_stay_zero():
    V, value = FunctionSpace(ragged(), "CG", 1), Constant(0)
    a, bc = transport(V), DirichletBC(V, value, "on_boundary")
    z = SPDEField([a, a], bcs=[[], [bc]], seed=1)
    right = Problem([a], [bc], []).response() @ mass_matrix(V) @ Problem([a], [], []).response()
    assert close(gathered(z), right @ gathered(z.noise))
    value.assign(1)
    with pytest.raises(ValueError, match="not zero"):
        z.sample()
