"""The estimator with antithetic pairs and Sobol' points."""

import functools
import json
import warnings

import numpy as np
import pytest
from firedrake import *
from mlmc_models import Field, Smoothed, moments
from mlmc_paired import QUANTITIES, Known, known
from mlmc_problems import doubling, toy

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, SampleError, WhiteNoise, pad

pytestmark = pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning")
PAIRED = pytest.mark.parametrize("sampling", ["antithetic", "sobol"])


def estimator(model, sampling, seed=1, **options):
    return MLMC(model, sampling=sampling, seed=seed, **{"cost": doubling, "comm": COMM_SELF} | options)


@PAIRED
def test_statistics_equal_a_direct_computation(sampling):
    mlmc = estimator(known(), sampling)
    result, square = mlmc.run([95, 64]), 0
    assert result.samples == [96, 64]
    for number, level in enumerate(result.levels):
        fine, coarse = np.array([mlmc.replay(number, i) for i in range(level.samples)], float).T
        y = fine - np.nan_to_num(coarse)
        units = (
            y.reshape(-1, 8, 2).mean(axis=(0, 2)) if sampling == "sobol" else y.reshape(-1, 2).mean(axis=1)
        )
        square += (own := units.var(ddof=1) / len(units))
        variance = y.var() + y.reshape(-1, 2).mean(axis=1).var(ddof=1) * 2 / len(y)
        kurtosis = np.mean((y - y.mean()) ** 4) / y.var() ** 2
        found = level.mean, level.variance, level.kurtosis, level.gain
        assert found == pytest.approx((y.mean(), variance, kurtosis, variance / len(y) / own), rel=1e-9)
    assert result.std_error == pytest.approx(np.sqrt(square), rel=1e-9)
    assert "gain" in str(result) and "<th>gain</th>" in result._repr_html_()
    stored = json.loads(result.to_json())
    assert stored["sampling"] == sampling and stored["levels"][0]["gain"] == result.levels[0].gain


@PAIRED
@pytest.mark.parametrize(
    "name, rmse",
    [("smooth", 0.015), ("even", 0.1), ("indicator", 0.03), ("indicator that pairs nearly cancel", 0.03)],
)
def test_the_delivered_error_is_at_most_the_requested_one(sampling, name, rmse):
    warnings.filterwarnings("ignore", "The kurtosis")
    model = known(name)
    results = [estimator(model, sampling, seed).estimate(rmse) for seed in range(100)]
    errors = np.array([result.mean for result in results]) - QUANTITIES[name][1]
    assert all(result.converged for result in results)
    assert np.sqrt(np.mean(errors**2)) <= rmse
    # The bias is far below the tolerance, so only noise in its estimate could ask for more levels.
    assert np.mean([len(result.levels) for result in results]) < 3.7


@PAIRED
@pytest.mark.parametrize("name", ["smooth", "even", "indicator"])
def test_the_reported_error_and_the_variance_are_right_over_seeds(sampling, name):
    model = known(name)
    results = [estimator(model, sampling, seed).run([128]) for seed in range(200)]
    spread = np.var([result.mean for result in results], ddof=1)
    # The spread of 200 means has a relative standard error of 0.1.
    assert np.mean([result.std_error**2 for result in results]) == pytest.approx(spread, rel=0.35)
    plain = estimator(model, "random").run([50_000]).variance
    assert np.mean([result.variance for result in results]) == pytest.approx(plain, rel=0.07)


@PAIRED
@pytest.mark.parametrize("name", ["even", "nearly even"])
def test_an_even_quantity_is_not_computed_twice(sampling, name):
    Known.calls = 0
    result = estimator(known(name), sampling).run([2048])
    assert Known.calls <= 2048 + 21 and result.levels[0].gain > (0.999 if sampling == "antithetic" else 2)


@PAIRED
def test_a_linear_quantity_is_exact_and_its_diagnostics_are_those_of_a_normal(sampling):
    Known.calls = 0
    result = estimator(known("linear"), sampling).run([4096, 64, 4])
    assert 0 <= Known.calls - (4096 + 2 * 68) <= 9  # Those look for a state that leaks.
    assert result.mean == pytest.approx(3, abs=1e-14) and result.std_error < 1e-14
    assert result.levels[0].kurtosis == pytest.approx(3, abs=0.4) and result.variance == pytest.approx(
        1, abs=0.1
    )


@PAIRED
def test_a_broken_telescoping_sum_is_reported(sampling):
    class Twofaced(Known):
        """As the fine level of a pair, it is called first."""

        def __call__(self):
            fine, seen[0] = seen[0] != self.noise.index, self.noise.index
            return super().__call__() + 0.1 * fine

    seen = [None]
    with pytest.warns(MLMCWarning, match="telescoping"):
        estimator(Twofaced, sampling).run([2048, 2048])


def test_several_noises_take_different_coordinates():
    class Product:
        def __init__(self, level):
            self.parts = Known(level, "linear"), Known(level, "linear")
            self.noise = [part.noise for part in self.parts]

        def __call__(self):
            return self.parts[0]() * self.parts[1]()

    result = estimator(Product, "sobol").run([4096])
    assert result.mean == pytest.approx(9, abs=4 * result.std_error) and result.levels[0].gain > 100


class Padded:
    def __init__(self, level, comm, length=0.5):
        V = FunctionSpace(UnitSquareMesh(4 * 2**level + 1, 4 * 2**level, comm=comm), "CG", 1)
        self.noise = WhiteNoise(pad(V, 0.7, graded=True))
        self.u = MaternField(V, nu=1, length=length, std=0.5, noise=self.noise, exact_variance=True)
        self.form = exp(self.u) * dx

    def __call__(self):
        self.u.update()
        return assemble(self.form)


@pytest.mark.parallel([2, 3])
@PAIRED
@pytest.mark.parametrize("model", [Padded, Field, lambda level, comm: Padded(level, comm, Constant(0.5))])
def test_ranks_ensembles_and_checkpoints_give_the_same_result(sampling, model, tmp_path):
    def outcome(mlmc, counts):
        result = mlmc.run(counts)
        return [result.std_error, *(moments(result.mean) if model is Field else [result.mean])]

    def on(comm, **options):
        return MLMC(functools.partial(model, comm=comm), sampling=sampling, seed=1, **options)

    path, ensemble = COMM_WORLD.bcast(tmp_path / "run.h5"), Ensemble(COMM_WORLD, 1)
    on(COMM_WORLD, checkpoint=path).run([10, 4])
    resumed = outcome(on(ensemble.comm, ensemble=ensemble, checkpoint=path), [64, 10])
    assert resumed == pytest.approx(outcome(on(COMM_SELF), [64, 10]), rel=1e-8)


@PAIRED
@pytest.mark.parametrize("name", ["smooth", "even"])
def test_an_interrupted_run_resumes_to_the_same_result(sampling, name, tmp_path):
    class Interrupted(Known):
        def __call__(self):
            if Known.calls == stop:
                raise KeyboardInterrupt
            return super().__call__()

    whole = estimator(known(name), sampling).estimate(0.002 if name == "smooth" else 0.02)
    model, total = functools.partial(Interrupted, name=name), whole.samples[0]
    for stop in 51, total // 3, total // 3 + 1:  # noqa: B007
        Known.calls = 0
        with pytest.raises(KeyboardInterrupt):
            estimator(model, sampling, checkpoint=tmp_path / "run.h5").estimate(whole.tolerance)
    result = estimator(known(name), sampling, checkpoint=tmp_path / "run.h5").estimate(whole.tolerance)
    assert result.samples == whole.samples
    assert (result.mean, result.rmse) == pytest.approx((whole.mean, whole.rmse), rel=1e-9)


@pytest.mark.parametrize(
    "first, second", [("random", "sobol"), ("sobol", "antithetic"), ("antithetic", "random")]
)
def test_a_file_of_another_sampling_or_model_is_refused(first, second, tmp_path):
    path = tmp_path / "run.h5"
    estimator(known("linear"), first, checkpoint=path).run([64])
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"made with sampling='{first}', not '{second}'"):
        estimator(known("linear"), second, checkpoint=path).run([64])
    with pytest.raises(ValueError, match="another value"):
        estimator(known("smooth"), first, checkpoint=path).run([64])
    assert path.read_bytes() == before


@PAIRED
@pytest.mark.parametrize("index", [1, 41])
def test_a_failure_in_the_second_of_a_pair_can_be_replayed_and_mended(sampling, index):
    class Fragile(Known):
        def __call__(self):
            return np.nan if broken and self.noise.index == index else super().__call__()

    broken, mlmc = True, estimator(Fragile, sampling)
    with pytest.raises(SampleError, match=rf"sampling='{sampling}'\).replay\(0, {index}\)"):
        mlmc.run([64])
    assert np.isnan(estimator(Fragile, sampling).replay(0, index)[0])
    broken = False
    assert mlmc.run([64]).mean == pytest.approx(estimator(Known, sampling).run([64]).mean, rel=1e-13)


@PAIRED
def test_time_limits_and_single_pairs(sampling):
    assert estimator(Smoothed, sampling).run([5, 1]).samples == [6, 2]
    with pytest.warns(MLMCWarning, match="time budget"):
        result = estimator(known(), sampling).estimate(1e-5, max_seconds=0.5, max_samples=np.inf)
    assert result.mean == pytest.approx(np.exp(1 / 8), abs=0.1) and not any(
        count % 2 for count in result.samples
    )


def test_what_is_refused():
    with pytest.raises(ValueError, match="sampling must be one of .* not 'halton'"):
        MLMC(Known, sampling="halton")
    with pytest.raises(ValueError, match="not valid for a sampler"):
        MLMC.from_sampler(toy(0), sampling="sobol")
    with pytest.raises(ValueError, match=r"index must be below 2\*\*36"):
        estimator(Known, "sobol").replay(0, 2**36)
    with pytest.raises(TypeError, match="extrapolate"):
        estimator(Known, "sobol").estimate(0.1, extrapolate="yes")
