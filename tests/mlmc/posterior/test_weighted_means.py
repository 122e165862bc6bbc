"""Means, variances and the evidence from samples with importance weights."""

import json
import pickle

import numpy as np
import pytest
from firedrake import COMM_WORLD, Ensemble, Function, FunctionSpace, SpatialCoordinate, UnitIntervalMesh
from weighted_problems import Linear, estimator, normals, without_weights

from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant
from firedrake_whitenoise.sampling.evaluation import batches
from firedrake_whitenoise.sampling.models.levels import Levels
from firedrake_whitenoise.sampling.models.model import ModelSource
from firedrake_whitenoise.sampling.records.inference import WEIGHT, Inference
from firedrake_whitenoise.sampling.records.quantity import Quantity

every_sampling = pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
strict = pytest.mark.filterwarnings("error")


def direct(side, counts, sampling, name):
    """Return the mean, its standard error, the log evidence and its error, from all samples at once."""
    mean = variance = evidence = evidence_variance = 0
    for level, n in enumerate(counts):
        z, y, d, concentration = normals(0, level, np.arange(n), sampling), 0, 0, 0
        group = 1 if sampling == "random" else 2
        for sign, number in [(1, level), (-1, level - 1)][: 2 if level else 1]:
            values, w = side(number, z, np.arange(n))
            a, x = w / w.mean(), np.where(w > 0, values[name], 0)
            mean, evidence = mean + sign * np.mean(a * x), evidence + sign * np.log(w.mean())
            y, d = y + sign * a * (x - np.mean(a * x)), d + sign * a
            concentration = max(concentration, np.sum((a.reshape(-1, group).sum(axis=1) / n) ** 2))
        factor = ((1 - group / n) / (1 - concentration)) ** 2
        units = [each.reshape(-1, group).mean(axis=1) for each in (y, d)]
        if sampling == "sobol":
            units = [each.reshape(-1, 8).mean(axis=0) for each in units]
        variance += factor * units[0].var(ddof=1) / len(units[0])
        evidence_variance += factor * units[1].var(ddof=1) / len(units[1])
    return mean, variance**0.5, evidence, evidence_variance**0.5


@strict
@every_sampling
@pytest.mark.parametrize("keep_bytes", [0, 1e6])
def test_sums_give_the_influence_errors_in_any_batching(sampling, keep_bytes, monkeypatch):
    problem, counts = Linear(1), [512, 128, 64]
    mean, error, evidence, evidence_error = direct(problem.side, counts, sampling, "q")
    for batch in 2**13, 50:
        monkeypatch.setattr(batches, "BATCH_SAMPLES", batch)
        result = problem.estimator(0, sampling, keep_bytes=keep_bytes).run(counts)
        assert list(result) == ["q", "y"]
        q, found = result["q"], result.log_evidence
        assert [q.mean, q.std_error, q.pointwise_std_error] == pytest.approx([mean, error, error], rel=1e-9)
        assert [found.value, found.std_error] == pytest.approx([evidence + problem.scales[2], evidence_error])
        assert q.variance == pytest.approx(problem.posterior(2).var(), rel=0.25)  # About three errors.


@strict
@every_sampling
def test_equal_weights_change_nothing(sampling):
    def side(level, z, indices):
        return {"q": np.exp(z[:, :2] * (1 - 4.0**-level / 2))}, np.full(len(z), 10.0 ** (20 * level - 25))

    mlmc, plain = estimator(side, 0, sampling), without_weights(estimator(side, 0, sampling))
    found, expected = (each.run([640, 64, 4])["q"] for each in (mlmc, plain))
    for name in "mean", "variance", "pointwise_std_error", "bias":
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-9)
    for name in "kurtosis", "telescoping", "fine_variance":
        first, second = ([getattr(level, name) for level in each.levels] for each in (found, expected))
        assert first == pytest.approx(second, rel=1e-9, nan_ok=True)
    assert found[1].std_error == pytest.approx(expected[1].std_error)
    assert found.effective_share == pytest.approx([1, 1, 1])
    assert expected.effective_share is None and expected.log_evidence is None


@strict
@pytest.mark.parametrize(
    ("weight", "value", "mean", "keep_bytes"),
    [(0, 1e30, 0, 0), (0, 1e30, 1e7, 1e6), (1e-200, 1e9, 0, 1e6), (1, 1, 1e7, 0), (1e-9, 5, 0, 0)],
)
def test_small_corrections_survive_an_odd_first_sample(weight, value, mean, keep_bytes):
    def side(level, z, indices):
        small = 1e-6 * 4.0 ** (1 - level) * z[:, 2]
        q, w = z[:, 0] + small, np.exp(z[:, 1] / 2 + small)
        return {"q": mean + np.where(indices, q, value)}, np.where(indices, w, weight) * 1e-30 ** (1 - level)

    result = estimator(side, keep_bytes=keep_bytes).run([1000, 1000])["q"]
    expected, error, *_ = direct(side, [1000, 1000], "random", "q")
    assert result.mean == pytest.approx(expected, abs=1e-7) and result.std_error == pytest.approx(error, 1e-6)
    # The influence values are 3e-6 a z₂ (1 + z₀), and E a² = exp(1/4). 40% is about three errors.
    assert result.levels[1].variance == pytest.approx(18e-12 * np.exp(0.25), rel=0.4, abs=0)


@every_sampling
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_level_of_few_samples_has_an_error(sampling, count):
    result = Linear(1).estimator(0, sampling).run([200, 50, count])
    assert np.isfinite([result["q"].rmse, result["q"].pointwise_std_error, result.log_evidence.rmse]).all()
    assert np.isfinite(result["q"].variance)


def test_tables_json_and_pickles():
    def side(level, z, indices):
        return {"q": z[:, 0] + 4.0**-level}, indices % 4 > 0

    result = estimator(side, source={"log_scale": lambda level: 2.0}).run([400, 40])
    assert result.effective_share == result["q"].effective_share == [0.75, 0.75]
    assert float(result.log_evidence) == pytest.approx(2 + np.log(0.75))
    for each in result, result["q"], pickle.loads(pickle.dumps(result)):
        for words in (
            "posterior mean",
            "effective share",
            "75%",
            "zero weights",
            "by hand",
            "evidence: 1.712",
        ):
            assert words in str(each) and words in each._repr_html_()
        entries = json.loads(each.to_json())
        assert entries["zero_weights"] == [100, 10] and entries["search_calls"] == [7, 7]
        assert entries["log_evidence"]["value"] == float(result.log_evidence)
    assert "zero weights" not in str(Linear(1).estimator().run([100]))


class Ramp:
    """The Function (z + 4^-level z²) x, and its factor."""

    def __init__(self, level, comm):
        mesh = UnitIntervalMesh(4 * 2**level, comm=comm)
        self.x = Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[0])
        self.u, self.noise, self.level = self.x.copy(deepcopy=True), RandomConstant(), level

    def __call__(self):
        factor = float(self.noise) + 4.0**-self.level * float(self.noise) ** 2
        self.u.dat.data_wo[:] = factor * self.x.dat.data_ro
        return {"factor": factor, "u": self.u}


class WeightedModel(ModelSource):
    def _sample(self, level, index, ranks):
        rows = super()._sample(level, index, ranks)
        self.quantities[level][WEIGHT] = Quantity(())
        weight = np.exp(-((rows["factor"] - 1) ** 2) / 4) * 1e20 ** (level - 1)
        return {WEIGHT: weight * (index % 7 > 0)} | rows

    def inference(self, count):
        return Inference({}, [0.0] * count, ["by hand"] * count, [0] * count, {})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("sampling", "ranks"), [("random", 1), ("sobol", 2)])
def test_a_function_agrees_with_a_number_across_a_checkpoint(sampling, ranks, tmp_path):
    path = COMM_WORLD.bcast(tmp_path / "run.h5")

    def run(counts, ranks, **options):
        ensemble = Ensemble(COMM_WORLD, min(ranks, COMM_WORLD.size))
        source = WeightedModel(Levels(lambda level: Ramp(level, ensemble.comm)), sampling)
        return MLMC(source, seed=1, ensemble=ensemble, **options).run(counts)

    run([64, 32], 3 - ranks, checkpoint=path)
    resumed, whole = run([128, 64, 32], ranks, checkpoint=path), run([128, 64, 32], ranks, keep_bytes=0)
    number = whole["factor"]
    for result in resumed, whole:
        u = result["u"]
        V = u.mean.function_space()
        x = Function(V).interpolate(SpatialCoordinate(V.mesh())[0])
        assert u.mean.dat.data_ro == pytest.approx(number.mean * x.dat.data_ro, abs=1e-8)
        top = V.comm.allreduce(u.variance.dat.data_ro.max(), max)  # At x = 1, which is a node of all levels.
        assert top == pytest.approx(number.variance, rel=0.02)  # Projection moves x² by about h²/6.
        assert u.std_error == pytest.approx(number.std_error / 3**0.5, rel=1e-7)  # The L² norm of x.
        for own, other in zip(u.levels, number.levels, strict=True):
            assert own.fine_variance == pytest.approx(other.fine_variance / 3, rel=1e-7)
        assert result["factor"].mean == pytest.approx(number.mean)
        assert result.log_evidence.std_error == pytest.approx(whole.log_evidence.std_error)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("dead", "weight"), [(0, 0), (1, 0), (1, 1e-170)])
@pytest.mark.parametrize("target", [None, lambda result: result["q"].quantile(0.5)])
def test_weights_that_are_all_zero_give_no_estimate(dead, weight, target):
    def side(level, z, indices):
        return {"q": z[:, 0]}, np.full(len(z), weight if level == dead else 1)

    for call in (lambda m: m.run([10, 10])), lambda m: m.estimate(0.1, target=target):
        with pytest.warns(MLMCWarning, match="degenerate.*are zero"):
            result = call(estimator(side))
        assert not result.converged and np.isnan([result["q"].mean, result.log_evidence.value]).all()
        assert "degenerate" in str(result) and "degenerate" in result.to_json()
