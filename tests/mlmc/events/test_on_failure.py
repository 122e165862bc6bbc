"""What a sample that fails counts as."""

import math
import warnings

import h5py
import numpy as np
import pytest
from event_problems import *
from event_problems import of_normals
from firedrake import *
from scipy.stats import norm

from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant, SampleError


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


def collapse(level, error):
    return math.inf


def fragile(limit, how=lambda: 1 / 0):
    """The first of two normals, but the level fails if the second is beyond a limit. It counts that."""

    class Level:
        failures = 0

        def __init__(self, level):
            self.noise, self.error = RandomConstant(shape=2), 0.1 * 4.0**-level

        def __call__(self):
            a, b = self.noise.values()
            if b > limit:
                Level.failures += 1
                return how()
            return a + self.error * math.sin(3 * a)

    return Level


@pytest.mark.parametrize(
    "how", [lambda: 1 / 0, lambda: math.nan, lambda: math.inf], ids=["raises", "NaN", "infinite"]
)
@pytest.mark.parametrize("limit", [5, 1.5], ids=["rare", "common"])
def test_a_collapse_is_a_failure(how, limit):
    p = MLMC(fragile(limit, how), seed=1, on_failure=collapse, cost=lambda k: 4**k).probability(above=limit)
    assert p.converged and abs(p.value - (1 - norm.cdf(limit) ** 2)) < 4 * p.rmse
    assert (p.failures[0] > 0) == ("failed" in str(p)) == (how.__code__.co_names != ("math", "inf"))


@pytest.mark.parametrize("limit", [5, 1.5], ids=["rare", "common"])
def test_without_the_option_a_failure_that_matters_stops_the_run(limit):
    with pytest.raises(SampleError, match="ZeroDivisionError(.|\n)*on_failure=") as caught:
        MLMC(fragile(limit), seed=1).probability(above=limit)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_without_the_option_a_far_failure_or_an_infinite_value_does_not():
    p = MLMC(fragile(9), seed=1, cost=lambda k: 4**k).probability(above=4)
    assert abs(p.value - norm.sf(4)) < 4 * p.rmse
    p = MLMC(fragile(2, lambda: math.inf), seed=1, cost=lambda k: 4**k).probability(above=2)
    assert abs(p.value - (1 - norm.cdf(2) ** 2)) < 4 * p.rmse


@pytest.mark.parametrize("seed", range(3))
def test_without_the_option_failures_with_little_of_the_probability_do_not(seed):
    def quantity(z):
        return z[0] if abs(z[0]) < 6.5 else 1 / 0

    p = MLMC(of_normals(quantity, 1), seed=seed, max_level=0).probability(above=norm.isf(1e-6))
    assert p.value == pytest.approx(1e-6, rel=0.1)


@pytest.mark.parametrize("first", [0, 2])
def test_a_level_that_always_fails_is_named(first):
    class Mistyped(of_normals(lambda z: z[0], 1)):
        def __init__(self, level):
            super().__init__(level)
            self.level = level

        def __call__(self):
            return super().__call__() + 0.1 * 4.0**-self.level if self.level < first else self.nose

    with pytest.warns(MLMCWarning) as caught:
        MLMC(Mistyped, seed=1, max_level=2, on_failure=collapse).probability(above=4)
    assert any(f"samples of level {first} failed" in str(each.message) for each in caught)


def test_a_failure_on_the_wrong_side_of_the_limit_is_pointed_out():
    model = of_normals(lambda z: z[0] if z[0] > -4 else 1 / 0, 1)
    with pytest.warns(MLMCWarning, match="on_failure must return -math.inf"):
        MLMC(model, seed=1, max_level=0, on_failure=collapse).probability(below=-4)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_infinite_samples_are_counted_and_spoil_only_what_depends_on_them(sampling):
    mlmc = MLMC(fragile(norm.isf(0.1)), seed=1, on_failure=collapse, sampling=sampling, cost=lambda k: 4**k)
    q = mlmc.estimate(rmse=0.05, target=lambda result: result.quantile(0.6)).target
    assert abs(q.value - norm.ppf(0.6 / 0.9)) < 4 * q.rmse < 0.2
    with pytest.warns(MLMCWarning, match="samples are infinite.*spoil"):
        result = mlmc.estimate(rtol=0.01)
    assert result.mean == result.variance == result.std_error == math.inf and not result.converged
    columns = result.to_arrays()
    assert result.failures == np.bincount(columns["level"], np.isinf(columns["fine"])).tolist()
    assert "failed" in str(result) and '"failures"' in result.to_json()
    assert abs(result.sf(1e300).value - 0.1) < 4 * result.sf(1e300).rmse and result.cdf(math.inf).value == 1
    for question in lambda: result.quantile(0.97), lambda: result.cvar(0.5), result.std:
        with pytest.warns(MLMCWarning, match="samples are infinite"):
            assert question().value == math.inf


def test_a_finite_value_enters_the_mean():
    seen = []
    mlmc = MLMC(fragile(1), seed=1, max_level=0, on_failure=lambda *both: seen.append(both) or 3.0)
    result = mlmc.run([4000])
    assert abs(result.mean - 3 * norm.sf(1)) < 4 * result.std_error
    assert result.failures == [np.sum(result.to_arrays()["fine"] == 3)]
    assert isinstance(seen[0][0].noise, RandomConstant) and isinstance(seen[0][1], ZeroDivisionError)


@pytest.mark.parametrize(
    "value", [-math.inf, {"q": math.inf, "values": 0, "first": 0, "u": 1}], ids=["one", "dict"]
)
@pytest.mark.parallel([1, 2])
def test_a_number_stands_for_arrays_and_functions_even_in_the_first_sample(value):
    class Failing(Probed):
        def __call__(self):
            if self.noise.index is not None and self.noise.index % 4 == 0 and COMM_WORLD.rank == 0:
                super().__call__()
                raise ConvergenceError("diverged")
            return super().__call__()

    with pytest.warns(MLMCWarning, match="samples are infinite"):
        result = MLMC(Failing, seed=1, on_failure=lambda *_: value).run([40, 8])
    assert result.failures == [10, 2] and math.isinf(result["q"].mean)
    is_spoilt = not isinstance(value, dict)
    assert np.isinf(result["values"].mean).all() == np.isinf(result["values"][1].mean) == is_spoilt
    assert np.isinf(result["u"].mean.dat.data_ro).all() == bool(result["u"].warnings) == is_spoilt


def test_a_stopped_run_goes_on_once_the_option_is_given(tmp_path):
    model, options = fragile(2), {"seed": 1, "max_level": 0, "checkpoint": tmp_path / "run.h5"}
    with pytest.raises(SampleError):
        MLMC(model, **options).run([500])
    target = {"rmse": 0.1, "target": lambda result: result.quantile(0.5), "initial_samples": 30}
    first = MLMC(model, on_failure=collapse, **options).estimate(**target)
    second = MLMC(model, on_failure=collapse, **options).estimate(**target)
    whole = MLMC(model, on_failure=collapse, **options | {"checkpoint": None}).estimate(**target)
    assert first.failures == second.failures == whole.failures != [0] and second.mean == math.inf
    assert first.target.value == second.target.value == whole.target.value
    with h5py.File(options["checkpoint"]) as file:
        assert file.attrs["format_version"] == 3


def test_with_data_a_collapse_keeps_its_weight_if_it_has_a_prediction():
    def function(z):
        return {"y": z[0], "q": z[0] + z[1] if z[1] < 1 else 1 / 0}

    def on_failure(level, error):
        return {"y": level.noise.values()[0], "q": math.inf}

    options = {"given": {"y": norm(1, 0.1)}, "max_level": 0, "seed": 1}
    p = MLMC(of_normals(function, 2), on_failure=on_failure, **options).probability(above=9, name="q")
    assert abs(p.value - norm.sf(1)) < 4 * p.rmse
    with pytest.warns(MLMCWarning, match="weight is zero .* prediction of the data is infinite"):
        result = MLMC(of_normals(function, 2), on_failure=collapse, **options).run([2000])["q"]
    assert abs(result.mean - (1 / 1.01 - norm.pdf(1) / norm.cdf(1))) < 4 * result.std_error


def test_a_level_that_does_not_recover_from_a_failure_is_refused():
    class Level:
        def __init__(self, level):
            self.noise, self.state = RandomConstant(shape=2), 0.0

        def __call__(self):
            a, b = self.noise.values()
            self.state += math.nan if b > 7 else 0
            return a + self.state

    with pytest.raises(RuntimeError, match="now fails for a noise that it could solve for"):
        MLMC(Level, seed=1, on_failure=collapse).probability(above=5)


@pytest.mark.parametrize(
    "on_failure, kind, message",
    [
        (math.inf, TypeError, "on_failure=inf is not valid"),
        (lambda error: math.inf, TypeError, "a function of two arguments"),
        (lambda level, error: None, ValueError, "on_failure returned None"),
        (lambda level, error: math.nan, ValueError, "on_failure returned NaN"),
        (lambda level, error: {}["k"], SampleError, "KeyError"),
    ],
)
def test_a_bad_option_is_named(on_failure, kind, message):
    with pytest.raises(kind, match=message):
        MLMC(fragile(0), seed=1, on_failure=on_failure).run([20])
