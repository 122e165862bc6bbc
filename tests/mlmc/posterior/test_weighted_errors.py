"""Whether the errors of a posterior are honest, and its warnings true."""

import time

import numpy as np
import pytest
from scipy.special import ndtr
from weighted_problems import Linear, estimator

from firedrake_whitenoise import MLMCWarning
from firedrake_whitenoise.sampling.records.inference import Measured

strict = pytest.mark.filterwarnings("error")


@strict
@pytest.mark.parametrize(("sampling", "seeds"), [("random", 50), ("antithetic", 15)])
def test_delivered_errors_are_within_the_tolerance(sampling, seeds):
    tolerances, errors = {"mean": 0.02, "evidence": 0.02, "quantile": 0.04, "cdf": 0.015}, []
    for seed in range(seeds):
        problem = Linear(seed)
        exact = problem.posterior()

        def target(result, x=exact.ppf(0.3)):  # noqa: B008
            q = result["q"]
            return {"mean": q, "evidence": q.log_evidence, "quantile": q.quantile(0.9), "cdf": q.cdf(x)}

        result = problem.estimator(seed, sampling).estimate(tolerances, target=target)
        assert result.converged
        mean, *others = result.target.values()
        expected = exact.mean(), problem.exact()[-1], exact.ppf(0.9), 0.3
        errors.append(np.subtract([mean.mean, *map(float, others)], expected))
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) < list(tolerances.values())).all()


def with_weights(weights):
    return lambda level, z, indices: ({"q": z[:, 1] + 4.0**-level * z[:, 2] ** 2 / 5}, weights(z))


@strict
@pytest.mark.parametrize(
    "weights",
    [
        lambda z: np.exp(1.5**0.5 * z[:, 0]),
        lambda z: np.exp(-((z / 0.2) ** 2).sum(axis=1) / 2),  # A share of 2%.
        lambda z: 1 + 2e-16 * np.round(z[:, 0]),
    ],
    ids=["lognormal", "bounded", "constant"],
)
def test_sound_weights_raise_no_alarm_and_give_enough_effective_samples(weights):
    for seed in range(8):
        mlmc = estimator(with_weights(weights), seed)
        result = mlmc.estimate(0.3)
        effective = np.multiply(result.samples, result.effective_share)
        assert result.converged and effective[0] >= 250 and effective.min() >= 10
        assert mlmc.run([5000, 1000]).converged


@pytest.mark.parametrize("keep_bytes", [0, 1e7])
@pytest.mark.parametrize(
    "weights",
    [lambda z: ndtr(z[:, 0]) ** -1.2, lambda z: np.exp(5 * z[:, 0]), lambda z: z[:, 0] > 3.3],
    ids=["Pareto", "lognormal", "rare"],
)
def test_hopeless_weights_end_with_a_warning(weights, keep_bytes):
    for seed in range(3):
        with pytest.warns(MLMCWarning, match=r"degenerate on level \d: the effective share is") as caught:
            result = estimator(with_weights(weights), seed, keep_bytes=keep_bytes).estimate(1e-4)
        assert not result.converged and not result["q"].converged and max(result.samples) <= 50_000
        assert all("degenerate" in str(each.message) for each in caught)


def test_a_heavy_tail_is_found_although_many_samples_are_effective():
    with pytest.warns(MLMCWarning, match=r"level 0.*Pareto k = 0\.[67]"):
        result = estimator(with_weights(lambda z: ndtr(z[:, 0]) ** -0.65)).run([200_000])
    assert not result.converged and result.effective_share[0] > 0.005


@pytest.mark.parametrize("sampling", ["random", "antithetic"])
def test_one_sample_with_all_the_weight_warns(sampling):
    def side(level, z, indices):
        return {"q": z[:, 0]}, np.where(indices < (1 if sampling == "random" else 2), 1, 1e-9)

    with pytest.warns(MLMCWarning, match="degenerate on level 0"):
        assert not estimator(side, 0, sampling).run([4]).converged


def test_a_new_level_with_no_weight_is_left_out_when_time_runs_out():
    def side(level, z, indices):
        time.sleep(0.5 * (level == 1))
        return {"q": z[:, 0]}, (indices > 0) | (level == 0)

    with pytest.warns(MLMCWarning, match="time budget"):
        result = estimator(side, progress=True).estimate(0.1, max_seconds=0.4)
    assert len(result.samples) == 1 and np.isfinite(result["q"].mean) and not result.converged


@pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")
def test_data_that_are_not_explained_are_named():
    def warnings(values, limits=None, spread=0.1):
        def side(level, z, indices):
            return {"heads": spread * z[:, [[0, 1], [2, 0]]], "q": z[:, 0]}, np.ones(len(z))

        data = {"heads": Measured(np.array(values), np.full((2, 2), 0.5), limits)}
        result = estimator(side, source={"data": data}).run([400])
        assert not result["q"].warnings and len(result["heads"].warnings) == len(result.warnings)
        return " ".join(result.warnings)

    # For four rows, the limit is 3.66 errors.
    assert not warnings([[0, 1.75], [-1.75, 0]])
    text = warnings([[0, 1.75], [-2, 0]])
    assert "1 of the 4 data: heads[1, 0] was measured as -2 " in text and "+4.0 errors" in text
    assert not warnings([[0, 0], [-4, 0]], spread=100)  # The prediction's own error is 5.
    values = np.array([[0, 9], [-9, 0]])
    text = warnings(values, np.array([values - 10, values + 8]))
    assert "heads[1, 0]" in text and "heads[0, 1]" not in text
