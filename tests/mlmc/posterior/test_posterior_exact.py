"""Posteriors against dense algebra, quadrature and long chains.

A single comparison allows four standard errors, which chance exceeds once in 15,000.
"""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.stats
from firedrake import *
from posterior_problems import *
from scipy.stats import norm

from firedrake_whitenoise import MLMC, MLMCWarning
from firedrake_whitenoise.gaussian import posterior
from firedrake_whitenoise.sampling.posterior import planning, survey, trials

MEASURED = np.array([0.9, -0.3, 0.1, 1.2])


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


def assert_matches(result, means, variances, log_evidence, names=("q",)):
    for name in names:
        assert abs(result[name].mean - means[name][0]) < 4 * result[name].std_error + 1e-6
        std = result[name].std()
        assert abs(std.value - variances[name][0] ** 0.5) < 4 * std.std_error
        assert result[name].std_error < 0.15 * std.value
    assert abs(result.log_evidence.value - log_evidence) < 4 * result.log_evidence.std_error + 1e-5


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_a_linear_posterior_is_that_of_the_finest_level(sampling):
    result = MLMC(Rod, given={"y": norm(MEASURED, 0.03)}, seed=1, sampling=sampling).run([800, 160, 48])
    means, variances, log_evidence = dense_posterior(linear_map(Rod(2)), MEASURED, 0.03**2 * np.eye(4))
    assert_matches(result, means, variances, log_evidence)
    u = result["u"]
    assert (abs(u.mean.dat.data_ro - means["u"]) < 4.5 * u.pointwise_std_error.dat.data_ro + 2e-3).all()
    assert abs(u.variance.dat.data_ro - variances["u"]).max() < 0.25 * variances["u"].max()
    quantile = result["q"].quantile(0.9)
    assert abs(quantile.value - norm(means["q"], variances["q"] ** 0.5).ppf(0.9)[0]) < 4 * quantile.rmse
    assert min(result.effective_share) > 0.7


@pytest.mark.parametrize(
    "model, size",
    [(Kriged, 4), (Heat, 4), (Plate, 3), (partial(Rod, length=1e-6), 4)],
    ids=["a sum with a trend and a constant", "noise in time", "a vector in map coordinates", "microns"],
)
@pytest.mark.parallel([1, 2])
def test_every_kind_of_noise_is_inferred(model, size):
    covariance = 0.05**2 * (0.5 + 0.5 * np.eye(size))
    given = {"y": scipy.stats.multivariate_normal(0.5 * MEASURED[:size], covariance)}
    result = MLMC(model, given=given, max_level=1, seed=2).run([400, 100])
    expected = dense_posterior(linear_map(model(1, COMM_SELF)), 0.5 * MEASURED[:size], covariance)
    assert_matches(result, *expected, names=[name for name in ("q", "offset") if name in result.keys()])
    assert min(result.effective_share) > 0.4


def test_a_field_that_draws_the_errors_of_its_observations_is_inferred(monkeypatch):
    class Observed(Rod):
        def field(self):
            boreholes = Observations([0.05, 0.3, 0.6], [1.0, 0.2, 0.7], error=0.3)
            return MaternField(self.V, nu=1.5, length=0.4, observations=boreholes)

    expected = dense_posterior(linear_map(Observed(0)), MEASURED, 0.1**2 * np.eye(4))
    monkeypatch.setattr(posterior, "MOST_DENSE", 2)
    mlmc = MLMC(Observed, given={"y": norm(MEASURED, 0.1)}, max_level=0, seed=1, sampling="random")
    # Those errors are not steered, so the effective share is about 3%.
    assert_matches(mlmc.run([4000]), *expected)


def test_the_data_reach_an_uncertain_length(monkeypatch):
    # Each new length costs a few milliseconds, so the search is kept short.
    for module, name in (survey, "MODE_CALLS"), (trials, "TRIAL_CALLS"), (planning, "MOST_MIXED"):
        monkeypatch.setattr(module, name, 0)
    lengths = scipy.stats.lognorm(0.5, scale=0.5)

    class Uncertain(Rod):
        def field(self):
            self.scale = RandomConstant(lengths)
            return MaternField(self.V, nu=1.5, length=self.scale, boundary="neumann", check_variance=False)

        def __call__(self):
            return {"y": super().__call__()["y"], "length": float(self.scale)}

    def model(level):
        built = Uncertain(level, cells=40)
        built.noise = [built.u.noise, built.scale]
        return built

    fixed, z = Uncertain(0, cells=40), np.linspace(-4, 4, 21)
    logs = []
    for each in z:
        fixed.scale.set_normals([each])
        logs.append(dense_posterior(linear_map(fixed), 2 * MEASURED, 0.05**2 * np.eye(4))[2] - each**2 / 2)
    weights = np.exp(logs)
    with warnings.catch_warnings(action="ignore"):  # The shortest lengths are short for the mesh.
        result = MLMC(model, given={"y": norm(2 * MEASURED, 0.05)}, max_level=0, seed=1).run([200])["length"]
    assert abs(result.mean - weights @ lengths.ppf(norm.cdf(z)) / weights.sum()) < 4 * result.std_error
    assert abs(result.mean - lengths.mean()) > 8 * result.std_error


CURVED = {
    "a banana": (lambda a, b: a + b * b / 2, norm(2, 0.05)),
    "skewed": (lambda a, b: np.exp(2 * a) + 0 * b, norm(0.05, 0.1)),
    "nearly linear": (lambda a, b: np.array([a + b * b / 20, b]), norm([1, 0.5], 0.1)),
    "weak data": (lambda a, b: a + b * b, norm(1, 2)),
    "Student's t": (lambda a, b: a - b / 3, scipy.stats.t(3, 2, 0.05)),
    "Cauchy with an outlier": (
        lambda a, b: np.array([a, a + b / 10, a]),
        scipy.stats.cauchy([1, 1.1, -2], 0.05),
    ),
    "a far datum with a long tail": (lambda a, b: a + 0 * b, scipy.stats.t(3, 3.2, 0.02)),
    "bounded errors": (lambda a, b: a - b / 3, scipy.stats.uniform(1, 0.4)),
    "a joint t": (
        lambda a, b: np.array([a, b]),
        scipy.stats.multivariate_t([1, 0.5], 0.01 * np.eye(2), df=3),
    ),
    "two modes": (lambda a, b: (a - 0.7) ** 2 + b / 10, norm(3, 0.03)),
    "modes in other directions": (np.maximum, norm(2, 0.03)),
    "a ring": (lambda a, b: (a - 0.3) ** 2 + b * b, norm(2, 0.05)),
    "saturating": (lambda a, b: np.tanh(3 * a + b), norm(0.98, 0.02)),
    "a rare threshold": (lambda a, b: 1.0 * (a + 0.9 * b > 4), norm(1, 0.05)),
}


@pytest.mark.parametrize("name", CURVED)
def test_a_posterior_far_from_normal_matches_quadrature(name):
    predict, distribution = CURVED[name]
    q, weights, log_evidence = by_quadrature(predict, distribution)
    mean = weights @ q
    result = MLMC(of_two_numbers(predict), given={"y": distribution}, max_level=0, seed=3).run([3000])
    # The grid has a spacing of 0.01, which limits the reference where the density jumps.
    assert abs(result["q"].mean - mean) < 4 * result["q"].std_error + 1e-3
    assert abs(result.log_evidence.value - log_evidence) < 4 * result.log_evidence.std_error + 2e-3
    above = result["q"].sf(mean)
    beyond = np.clip((q - mean) / 0.005 + 0.5, 0, 1)  # On the grid, q has a spacing of 0.005.
    assert abs(above.value - weights @ beyond) < 4 * above.std_error + 5e-3
    assert result.effective_share[0] > 0.15


@pytest.mark.parametrize("kind", ["linear", "curved"])
def test_the_error_is_within_the_tolerance_on_problems_drawn_at_random(kind):
    errors = []
    for seed in range(50 if kind == "linear" else 16):
        rng = np.random.default_rng(seed)
        slopes, bends = rng.standard_normal((2, 2, 2)) * [[[1]], [[0.3 * (kind == "curved")]]]

        def predict(a, b, slopes=slopes, bends=bends):
            return slopes @ np.array([a, b]) + bends @ np.array([a * b, np.exp(a)])

        error = 10 ** rng.uniform(-1, 0)
        data = norm(predict(*rng.standard_normal(2)) + error * rng.standard_normal(2), error)
        q, weights, _ = by_quadrature(predict, data, points=401)
        tolerance = 0.08 * np.sqrt(weights @ q**2 - (weights @ q) ** 2)
        options = {"seed": seed, "cost": [1], "sampling": "random" if seed % 2 else "antithetic"}
        mlmc = MLMC(of_two_numbers(predict), given={"y": data}, max_level=0, **options)
        errors.append((mlmc.estimate(rmse={"q": tolerance})["q"].mean - weights @ q) / tolerance)
    assert 0.2 < np.sqrt(np.mean(np.square(errors))) < 1


def test_curved_data_on_a_field_match_quadrature_over_the_levels():
    def predict(a, b):
        return np.exp(a) + b * b / 2

    class Curved(Rod):
        def __call__(self):
            a, *_, b = super().__call__()["y"]
            return {"y": predict(a, b), "q": a + b / 2}

    A = linear_map(Rod(2))[1]["y"][::3]
    q, weights, log_evidence = by_quadrature(predict, norm(3, 0.2), A @ A.T, 801)
    result = MLMC(Curved, given={"y": norm(3, 0.2)}, seed=1, max_level=2).run([3000, 600, 200])
    assert abs(result["q"].mean - weights @ q) < 4 * result["q"].std_error < 0.4
    assert abs(result.log_evidence.value - log_evidence) < 4 * result.log_evidence.std_error


class Flow:
    def __init__(self, level, log_variance):
        V = FunctionSpace(UnitSquareMesh(16 * 2**level + level, 16 * 2**level - level), "CG", 1)
        self.noise, head = WhiteNoise(V), Function(V)
        self.u = MaternField(V, nu=1, length=0.5, std=log_variance**0.5, noise=self.noise)
        a = exp(self.u) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
        self.solver = RepeatedSolver(a == 0, head, bcs=[DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)], spd=True)
        self.heads = RepeatedEvaluator(
            head, [(x, y) for y in (0.2, 0.4, 0.6, 0.8) for x in (0.2, 0.4, 0.6, 0.8)]
        )
        self.flux = RepeatedFunctional(exp(self.u) * inner(grad(head), grad(head)) * dx(degree=2))

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return {"heads": self.heads(), "q": np.log(self.flux())}


#: By log-variance: the heads, and the mean of the log flux with its standard error. They are from the chains
#: of ``benchmarks/posterior.py references``, of 400,000 and 700,000 steps.
CHAINS = {
    1: (
        [0.96322, 0.68941, 0.24946, 0.04264, 0.92201, 0.66463, 0.27039, 0.09103]
        + [0.88218, 0.67889, 0.32, 0.12795, 0.8542, 0.68832, 0.33635, 0.12341],
        -0.3146,
        0.0040,
    ),
    3: (
        [0.99576, 0.71013, 0.15284, -0.00153, 0.96419, 0.69937, 0.20993, 0.04145]
        + [0.92694, 0.74622, 0.27719, 0.08667, 0.90069, 0.76354, 0.30582, 0.07975],
        -0.5265,
        0.0089,
    ),
}


@pytest.mark.parametrize("log_variance", CHAINS)
def test_flow_agrees_with_a_long_chain(log_variance):
    heads, mean, error = CHAINS[log_variance]
    model, given = partial(Flow, log_variance=log_variance), {"heads": norm(heads, 0.02)}
    result = MLMC(model, given=given, max_level=0, seed=1, sampling="antithetic").run([600])["q"]
    assert abs(result.mean - mean) < 4 * np.hypot(result.std_error, error) < 0.1 * log_variance**0.75
    assert result.levels[0].gain > 2.5  # Opposite pairs gain less than 2.
