"""Quantities by name, and the entries of arrays."""

import pickle

import numpy as np
import pytest
from firedrake import *
from mlmc_laws import estimator_of, normal
from mlmc_models import Field, Smoothed, moments
from mlmc_problems import toy
from scipy import stats

from firedrake_whitenoise import MLMC, MaternField, RandomConstant, SampleError, WhiteNoise


def units(x, y, e):
    return {"large": 1e5 + x + e, "small": 1e-7 * np.exp(y + e / 4)}


def same(first, second):
    numbers = ("mean", "variance", "std_error", "bias")
    return all(np.allclose(getattr(first, key), getattr(second, key), 1e-8, 0) for key in numbers)


def test_each_name_has_the_result_that_it_would_have_alone():
    result = estimator_of(units).run([300, 40, 20])
    assert list(result) == list(result.mean) == ["large", "small"] and result.samples == [300, 40, 20]
    for name, part in result.items():
        alone = estimator_of(lambda *arguments, name=name: units(*arguments)[name]).run([300, 40, 20])
        assert same(part, alone) and part.quantile(0.9).value == alone.quantile(0.9).value
        assert pickle.loads(pickle.dumps(result))[name].quantile(0.9).value == alone.quantile(0.9).value
    with pytest.raises(KeyError, match="not among the names"):
        result["medium"]
    with pytest.raises(TypeError, match=r"result\['large'\].quantile"):
        result.quantile(0.9)


@pytest.mark.filterwarnings("ignore:.*kurtosis")
def test_rtol_holds_for_every_name():
    results = [estimator_of(units, seed).estimate(rtol=0.01) for seed in range(30)]
    errors = [result["small"].mean / (1e-7 * np.exp(0.5)) - 1 for result in results]
    assert all(result.converged for result in results) and np.sqrt(np.mean(np.square(errors))) < 0.01


def test_rmse_by_name():
    result = estimator_of(units).estimate({"large": 0.02})
    assert result.converged and result["large"].rmse <= 0.02 and result["small"].tolerance is None
    with pytest.raises(ValueError, match="rmse has the name 'huge'.*'large', 'small'"):
        estimator_of(units).estimate({"huge": 0.02})
    with pytest.raises(ValueError, match="return a dict"):
        estimator_of(normal).estimate({"large": 0.02})


def test_an_arrays_table_shows_each_entrys_own_error():
    result = estimator_of(lambda x, y, e: np.c_[1e5 + x + e, 1e-7 * (x + e) ** 8]).estimate(rtol=0.01)
    (row,) = (line for line in repr(result).splitlines() if line.strip().startswith("[1]"))
    assert f"{result[1].rmse:.2e}" in row and float(row.split()[-1][:-1]) > 10
    assert "give them names" in repr(result)


def test_of_many_entries_the_worst_are_shown():
    sizes = np.where(np.arange(60) == 41, 1e-3, 10.0)
    result = estimator_of(lambda x, y, e: (sizes + 0.01 * x[:, None]).reshape(-1, 6, 10)).run([100, 10])
    rows = [line.strip() for line in repr(result).splitlines() if "%" in line]
    assert len(rows) == 8 and rows[0].startswith("[4, 1]")


def test_an_entry_has_the_result_that_it_would_have_alone():
    def matrix(x, y, e):
        return np.c_[x + e, y, x * y + e, normal(x, y, e)].reshape(-1, 2, 2)

    result = estimator_of(matrix).run([300, 40, 20])
    assert same(result[1, 1], estimator_of(normal).run([300, 40, 20])) and same(result[-1][-1], result[1, 1])
    assert same(result[:, 0], estimator_of(lambda *each: matrix(*each)[:, :, 0]).run([300, 40, 20]))
    assert result.pointwise_std_error[1, 1] == pytest.approx(result[1, 1].std_error)
    with pytest.raises(IndexError):
        result[2]


def test_entries_keep_what_was_extrapolated():
    mlmc = estimator_of(lambda x, y, e: np.c_[x + 5 * e, 2 * x + 3 * e])
    result = mlmc.estimate(0.02, extrapolate=True)
    assert result.extrapolated is not None
    assert [result[0].mean, result[1].mean] == pytest.approx(result.mean, abs=1e-14)


@pytest.mark.parametrize(
    "changed",
    [
        lambda level, index: {"a": 1.0, "b": 2.0} if level else {"a": 1.0},
        lambda level, index: {"a" if index < 3 else "b": 1.0},
        lambda level, index: 1.0 if level else {"a": 1.0},
        lambda level, index: {"a": 1.0} if index == 2 else 1.0,
    ],
)
def test_names_that_differ_are_refused(changed):
    class Changing:
        def __init__(self, level):
            self.level, self.noise = level, RandomConstant()

        def __call__(self):
            return changed(self.level, self.noise.index)

    with pytest.raises((TypeError, ValueError), match="same names"):
        MLMC(Changing, seed=1).run([5, 5])


def test_a_nan_is_reported_with_its_name():
    with pytest.raises(SampleError, match="'second'"):
        estimator_of(lambda x, y, e: {"first": x, "second": np.where(x > 1, np.nan, x)}).run([50])


class Several(Smoothed):
    def __call__(self):
        norm = super().__call__()
        return {"u": self.u, "norm": norm, "pair": [norm, 2 * norm], "fixed": 3.0}


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_functions_and_numbers_resume_in_another_layout(sampling, tmp_path):
    path, ensemble = COMM_WORLD.bcast(tmp_path / "run.h5"), Ensemble(COMM_WORLD, 1)
    options, counts = {"seed": 1, "sampling": sampling}, [64, 32]
    MLMC(Several, checkpoint=path, **options).run([32, 16])
    mlmc = MLMC(lambda level: Several(level, ensemble.comm), checkpoint=path, ensemble=ensemble, **options)
    result = mlmc.run(counts)
    field, number = (MLMC(model, **options).run(counts) for model in (Field, Smoothed))
    assert not result.warnings and result["fixed"].mean == 3
    assert moments(result["u"].mean) == pytest.approx(moments(field.mean), rel=1e-8)
    assert same(result["norm"], number) and same(result["pair"][0], number)
    assert result["pair"][1].quantile(0.8).value == pytest.approx(2 * number.quantile(0.8).value, rel=1e-8)
    assert mlmc.replay(1, 5)[1]["norm"] == pytest.approx(result.to_arrays()["norm.coarse"][64 + 5])
    with pytest.raises(TypeError, match="samples of a Function are not kept"):
        result["u"].quantile(0.5)
    with pytest.raises(ValueError, match="names"):
        MLMC(Smoothed, checkpoint=path, **options).run(counts)


@pytest.mark.parallel([1, 2])
def test_a_functions_pointwise_standard_error():
    mlmc = MLMC(lambda level: Field(0, degree=level + 1), seed=1)
    error = mlmc.run([20]).pointwise_std_error
    values = [mlmc.replay(0, index)[0].dat.data_ro.copy() for index in range(20)]
    assert error.dat.data_ro == pytest.approx(stats.sem(values))

    both = mlmc.run([20, 10]).pointwise_std_error
    pairs = [mlmc.replay(1, index) for index in range(10)]
    lifted = Function(both.function_space())
    second = stats.sem([fine.dat.data_ro - lifted.interpolate(coarse).dat.data_ro for fine, coarse in pairs])
    first = lifted.interpolate(error).dat.data_ro
    assert both.dat.data_ro == pytest.approx(np.hypot(first, second), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_target_may_read_a_functions_variance_on_one_rank_only():
    seen = []

    def target(result):
        if COMM_WORLD.rank == 0:
            seen.append(result.variance)
        return result

    result = MLMC(Field, max_level=0, seed=1).estimate(rmse=0.2, target=target, initial_samples=2)
    assert result.converged and result.target.variance is result.variance
    assert COMM_WORLD.rank or len(seen) > 1 and seen[-1] is result.variance


@pytest.mark.parallel([1, 2])
def test_a_quantile_of_one_name_with_a_random_constant_on_an_ensemble_with_a_checkpoint(tmp_path):
    class Uncertain:
        def __init__(self, level, comm):
            V = FunctionSpace(IntervalMesh(8 * 2**level + 1, 500.0, comm=comm), "CG", 1)
            self.noise = {"field": WhiteNoise(V), "mean": RandomConstant(stats.norm(3, 0.5))}
            options = {"mean": self.noise["mean"], "noise": self.noise["field"], "exact_variance": True}
            self.u = MaternField(V, nu=1.5, length=300, **options)
            self.left = int(np.argmin(V.mesh().coordinates.dat.data_ro))

        def __call__(self):
            return {"u": self.u.update(), "left": self.u.dat.data_ro[self.left]}

    def estimate(rmse, comm, **options):
        mlmc = MLMC(lambda level: Uncertain(level, comm), seed=1, sampling="sobol", cost=np.exp2, **options)
        return mlmc.estimate(rmse, target=lambda r: r["left"].quantile(0.9))

    ensemble = Ensemble(COMM_WORLD, 1)
    shared = {"ensemble": ensemble, "checkpoint": COMM_WORLD.bcast(tmp_path / "run.h5")}
    first, alone = estimate(0.1, ensemble.comm, **shared), estimate(0.1, COMM_SELF)
    assert first.samples == alone.samples and first.target.value == pytest.approx(alone.target.value)
    result = estimate(0.05, ensemble.comm, **shared)
    assert result.converged and abs(result.target.value - stats.norm(3, np.hypot(1, 0.5)).ppf(0.9)) < 0.15


def test_a_result_without_names_says_how_to_get_them():
    with pytest.raises(KeyError, match="return a dict"):
        MLMC.from_sampler(toy(0)).run([5])["flux"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("ranks_each", [1, None])
def test_a_function_and_a_probability_as_targets_in_any_layout(ranks_each):
    def estimate(comm, **options):
        mlmc = MLMC(lambda level: Several(level, comm), max_level=2, seed=1, cost=np.exp2, **options)
        return mlmc.estimate(0.2, target=lambda r: [r["u"], r["norm"].cdf(2), r["pair"][0]])

    ensemble = Ensemble(COMM_WORLD, ranks_each or COMM_WORLD.size)
    result, alone = estimate(ensemble.comm, ensemble=ensemble), estimate(COMM_SELF)
    assert result.samples == alone.samples and result["u"].rmse == pytest.approx(alone["u"].rmse)
    assert result.target[1].value == pytest.approx(alone.target[1].value)
    with pytest.raises(ZeroDivisionError):
        mlmc = MLMC(Smoothed, seed=1)
        mlmc.estimate(1, target=lambda r: r.quantile(0.5 / (COMM_WORLD.size - 1 - COMM_WORLD.rank)))
