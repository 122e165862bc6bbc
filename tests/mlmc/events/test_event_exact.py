"""Rare probabilities against closed forms, dense algebra and a published value.

A single comparison allows four reported errors, which chance exceeds once in 15,000.
"""

import math
import warnings
from functools import partial

import numpy as np
import pytest
from event_problems import *
from firedrake import *
from scipy import integrate
from scipy.stats import norm

from firedrake_whitenoise import (
    MLMC,
    MLMCWarning,
    RandomConstant,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)
from firedrake_whitenoise.sampling.events import rays, search
from firedrake_whitenoise.sampling.events.edges import TOLERANCE, find_edge


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


def assert_close(p, exact, rtol=0.1):
    assert p.converged and p.rmse <= rtol * p.value * (1 + 1e-9)
    # An edge that is found by bisection is off by up to TOLERANCE, which averages out over the samples.
    assert abs(p.value - exact) < 4 * p.rmse + TOLERANCE * exact


def test_every_way_to_fail_is_within_the_tolerance():
    """Each event has two seeds, and probabilities that are drawn from 1e-2 to 1e-9."""
    rng, errors = np.random.default_rng(1), []
    for seed, name in enumerate(2 * [name for name in EVENTS if name != "slab"]):
        function, size, limit = EVENTS[name](exact := 10 ** rng.uniform(-9, -2))
        p = MLMC(of_normals(function, size), max_level=0, seed=seed, cost=[1]).probability(above=limit)
        assert p.converged and abs(p.value - exact) < 4 * p.rmse + TOLERANCE * exact, name
        errors.append(p.value / exact - 1)
    assert 0.01 < np.sqrt(np.mean(np.square(errors))) < 0.1


def test_a_tight_tolerance_leaves_no_bias():
    function, size, limit = EVENTS["concave"](1e-6)
    p = MLMC(of_normals(function, size), max_level=0, seed=1).probability(above=limit, rtol=0.01)
    assert_close(p, 1e-6, 0.01)


def test_a_ray_may_enter_and_leave_the_event_many_times():
    """The edge that is found is then not the only one, and the two further points must make up for that."""
    edges = np.arange(4, 9, 0.1)
    exact = np.sum(norm.sf(edges[::2]) - norm.sf(edges[1::2]))
    model = of_normals(lambda z: min(z[0] - 4, math.sin(10 * math.pi * (z[0] - 4))), 1)
    assert_close(MLMC(model, max_level=0, seed=1).probability(above=0, rtol=0.03), exact, 0.03)


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_the_largest_of_a_field_s_values_has_the_finest_level_s_probability(sampling):
    A = slopes(Probed(1), "values")
    mlmc = MLMC(Probed, max_level=1, seed=1, sampling=sampling)
    with warnings.catch_warnings(action="ignore"):  # Two levels cannot bound the bias.
        p = mlmc.probability(above=5.5, name="q", rtol=0.05)
    assert abs(p.value - above_any(A @ A.T, 5.5)) < 4 * p.std_error < 0.2 * p.value
    assert [text[:18] for text in p.warnings] in ([], ["The levels ran out"])


def test_the_error_includes_the_bias_over_many_seeds():
    """Level 0 is wrong by a factor of up to 300, and the levels converge at first or second order."""
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        shift, tilt, order = rng.uniform(-1, 1), rng.uniform(-0.3, 0.3), rng.choice([1, 2])

        class Level:
            def __init__(self, level, h=2.0**-order, shift=shift, tilt=tilt):
                self.noise, self.error = RandomConstant(shape=6), h**level
                self.shift, self.tilt = shift, tilt

            def __call__(self):
                z = self.noise.values()
                return z[0] + self.error * (self.shift + self.tilt * z[1] + 0.1 * z[2] * z[3])

        p = MLMC(Level, seed=seed, cost=lambda level: 2**level).probability(above=5)
        assert_close(p, norm.sf(5))
        errors.append(p.value / norm.sf(5) - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.1


def test_diffusion_in_a_rough_bar():
    p = MLMC(Bar, seed=1, cost=lambda level: 2**level).probability(above=0.535)
    assert_close(p, Bar.PROBABILITY)
    assert abs(p.levels[0].probability / Bar.PROBABILITY - 1) > 0.15  # Level 0 alone would not do.


@pytest.mark.parallel([1, 2])
def test_noise_in_time_beside_a_constant():
    """The heat equation keeps its total, which is therefore normal with the variance 0.25 + 0.2²."""

    class Heat:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(5), "CG", 1)
            self.dW, self.start = WhiteNoise(V, times=[0, 0.05, 0.15, 0.25]), RandomConstant(norm(0, 0.2))
            self.noise, self.u, self.old, v = [self.dW, self.start], Function(V), Function(V), TestFunction(V)
            a = (TrialFunction(V) * v + inner(grad(TrialFunction(V)), grad(v))) * dx
            self.solver = RepeatedSolver(a == self.old * v * dx + self.dW, self.u, spd=True)
            self.total = RepeatedFunctional(self.u * dx)

        def __call__(self):
            self.u.dat.data_wo[:] = float(self.start)
            for _ in self.dW.steps():
                self.old.dat.data_wo[:] = self.u.dat.data_ro
                self.solver.solve()
            return self.total()

    assert_close(MLMC(Heat, max_level=0, seed=1).probability(below=-2), norm.cdf(-2, 0, 0.29**0.5))


def test_a_rough_field_at_a_point_takes_more_functions():
    class Point:
        def __init__(self, level):
            u = MaternField(FunctionSpace(UnitIntervalMesh(300), "CG", 1), nu=0.5, length=0.05)
            self.u, self.noise, self.read = u, u.noise, RepeatedEvaluator(u, 0.4)

        def __call__(self):
            self.u.update()
            return {"q": self.read()}

    exact = norm.sf(5 / np.linalg.norm(slopes(Point(0), "q")))
    p = MLMC(Point, max_level=0, seed=1).probability(above=5)
    assert_close(p, exact)
    assert p.levels[0].effective_share > 0.3


def with_levels(function):
    class Level:
        def __init__(self, level):
            self.noise, self.level = RandomConstant(shape=8), level

        def __call__(self):
            return function(self.noise.values(), self.level) + 0.1 * 4.0**-self.level

    return Level


@pytest.mark.parametrize(
    "function, exact",
    [
        (lambda z, level: max(z[0], z[1] * (level > 0)), 2 * norm.sf(5)),
        (lambda z, level: max(z[0], z[1] * (level > 1)), 2 * norm.sf(5)),
        (lambda z, level: max(z[0], z[1] - 3 * 8.0**-level), 2 * norm.sf(5)),
        (lambda z, level: z[0] if level else min(z[0], 3), norm.sf(5)),
    ],
    ids=["new on level 1", "new on level 2", "negligible on level 0", "impossible on level 0"],
)
def test_a_way_that_coarse_levels_lack_is_found(function, exact):
    mlmc = MLMC(with_levels(function), max_level=9, seed=1, cost=lambda level: 2**level)
    assert_close(mlmc.probability(above=5), exact)


@pytest.mark.parametrize("error", [3, 0.1], ids=["weak data", "strong data"])
def test_given_data_a_field_has_the_posterior_s_probability(error):
    A = slopes(Probed(0), "values")
    C = A @ A.T
    gain = C[1, 0] / (C[0, 0] + error**2)
    posterior = norm(gain * 1.5, math.sqrt(C[1, 1] - gain * C[1, 0]))
    mlmc = MLMC(
        partial(Probed, quantity=lambda x: x[1]), given={"first": norm(1.5, error)}, max_level=0, seed=1
    )
    p = mlmc.probability(below=posterior.ppf(1e-7), name="q")
    assert_close(p, 1e-7)
    # The likeliest way has the conditional mean at the measured well.
    rows, covariance = [0, 1], C[:2, :2] + np.diag([error**2, 0])
    expected = C[0, rows] @ np.linalg.solve(covariance, [1.5, posterior.ppf(1e-7)])
    assert p.most_probable().read()[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "predict", [lambda a: a + a**3 / 10, lambda a: (a - 0.2) ** 2], ids=["curved", "two modes"]
)
def test_given_data_that_are_not_linear(predict):
    density = lambda a: norm.pdf(a) * norm.pdf(predict(a), 1, 0.3)  # noqa: E731
    exact = averaged(lambda a: norm.sf(6 - a), density) / averaged(np.ones_like, density)
    model = of_normals(lambda z: {"y": predict(z[0]), "q": z[0] + z[1]}, 2)
    p = MLMC(model, given={"y": norm(1, 0.3)}, max_level=0, seed=1).probability(above=6, name="q")
    assert_close(p, exact)


def test_given_data_the_search_does_not_follow_noise_that_the_data_rule_out():
    a = np.linspace(-2, 2, 40_001)
    exact = np.average(norm.sf(2.3 - a, 0, 0.2), weights=norm.pdf(a) * norm.pdf((a - 0.2) ** 2, 1, 0.02))
    model = of_normals(lambda z: {"y": (z[0] - 0.2) ** 2, "q": z[0] + 0.2 * z[1]}, 2)
    mlmc = MLMC(model, given={"y": norm(1, 0.02)}, max_level=0, seed=1)
    assert_close(mlmc.probability(above=2.3, name="q"), exact)


def test_a_sampler_that_misses_what_subset_simulation_found_is_not_trusted(monkeypatch):
    monkeypatch.setattr(search, "MOST_DESIGNS", 1)
    monkeypatch.setattr("firedrake_whitenoise.sampling.events.planning.MOST_DIRECTIONS", 0)
    monkeypatch.setattr("firedrake_whitenoise.sampling.events.planning.CURVATURES", 0)
    function, size, limit = EVENTS["largest of 40"](1e-6)
    with pytest.warns(MLMCWarning, match="as subset simulation finds it|cut short"):
        assert not MLMC(of_normals(function, size), max_level=0, seed=1).probability(above=limit).converged


@pytest.mark.parametrize("exact", [1e-3, 1e-8])
def test_a_thin_event_is_right_or_warns(exact):
    function, size, limit = EVENTS["slab"](exact)
    with warnings.catch_warnings(action="ignore"):
        p = MLMC(of_normals(function, size), max_level=0, seed=1).probability(above=limit)
    assert abs(p.value - exact) < 4 * p.rmse if p.converged else "may be larger than stated" in p.warnings[0]


@pytest.mark.parametrize("function", [lambda z: np.tanh(z[0]), lambda z: min(z[0], 1), lambda z: 0.0 * z[0]])
def test_an_event_that_cannot_happen_ends_with_a_bound(function):
    model = of_normals(function, 3)
    with pytest.warns(MLMCWarning, match="never saw the event on levels 0 to 2.*below 3e-15"):
        p = MLMC(model, seed=1).probability(above=1)
    assert (p.value, p.converged, p.bound) == (0, False, pytest.approx(3e-15, rel=1e-9, abs=0))
    assert sum(p.evaluations) == model.calls < 15_000 and "P(Q > 1) < 3e-15" in str(p)
    with pytest.raises(ValueError, match="No noise was found"):
        p.most_probable()


@pytest.mark.parametrize("dimension", [1, 2, 7, 300])
def test_the_density_of_directions_is_exact(dimension):
    for centre in -40, -3, 0, 0.7, 6, 900:
        peak = float(rays._peak(dimension, np.array(centre)))
        log_top = (dimension - 1) * math.log(peak) - (peak - centre) ** 2 / 2
        integrand = lambda r: math.exp((dimension - 1) * math.log(r) - (r - centre) ** 2 / 2 - log_top)  # noqa: B023, E731
        exact = math.log(integrate.quad(integrand, max(peak - 12, 0), peak + 12, points=[peak])[0]) + log_top
        assert rays._log_radial_integral(dimension, np.array(float(centre))) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "margin",
    [
        lambda r: r - 4,
        lambda r: math.exp(3 * r) - math.exp(12),
        lambda r: max(r - 4, 0),
        lambda r: min(r - 4, 0.02),
        lambda r: math.inf if r > 4 else -1 / (1 + r),
        lambda r: math.copysign(abs(r - 4) ** 0.3, r - 4),
    ],
)
@pytest.mark.parametrize("slope", [math.nan, 1e-3, 1, 1e6])
def test_an_edge_is_found_from_any_start(margin, slope):
    for start in np.linspace(0, 9, 23):
        assert find_edge(margin, start, slope, (0, 9)) == pytest.approx(4, abs=TOLERANCE)
    assert find_edge(margin, 1, slope, (0, 3.9)) == math.inf and find_edge(margin, 6, slope, (4.5, 9)) == 4.5
