"""Quantiles, probabilities, tables of samples and plots, from samples with importance weights."""

import pickle

import numpy as np
import pytest
from scipy import stats
from weighted_problems import Linear, estimator, without_weights

from firedrake_whitenoise import MLMC, MLMCWarning
from firedrake_whitenoise.mlmc.distributions import distribution
from firedrake_whitenoise.sampling.records.inference import Measured

pytestmark = pytest.mark.filterwarnings("error")


def answers(result, x):
    return [result.quantile(0.9), result.cdf(x), result.sf(x), result.cvar(0.8), result.std(), result.pdf(x)]


@pytest.mark.parametrize("method", ["TransportedCDF", "CountedCDF"])
def test_errors_match_the_scatter(method, monkeypatch):
    if method == "CountedCDF":
        monkeypatch.setattr(distribution, "best_method", distribution.CountedCDF)
    scores = []
    for seed in range(50):
        problem = Linear(seed)
        exact, result = problem.posterior(1), problem.estimator(seed).run([2000, 500])["q"]
        x, cvar = exact.ppf(0.3), exact.mean() + exact.std() * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
        expected = exact.ppf(0.9), 0.3, 0.7, cvar, exact.std(), exact.pdf(x)
        scores.append([(each.value - e) / each.std_error for each, e in zip(answers(result, x), expected)])
        assert type(result._sampled.distribution(0).method).__name__ == method
    # The root mean square of 50 normals has the error 0.1. The floors on the errors may lower it further.
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(0.95, abs=0.35)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("rounded", [False, True])
def test_equal_weights_change_no_distribution(sampling, rounded):
    def side(level, z, indices):
        q = np.exp(z[:, 0] / 2 + 4.0**-level * z[:, 1] / 5)
        return {"q": q.round() if rounded else q}, np.full(len(z), 2.0 ** (90 * level - 90))

    mlmc, plain = estimator(side, 0, sampling), without_weights(estimator(side, 0, sampling))
    found, expected = (each.run([1024, 256, 64])["q"] for each in (mlmc, plain))
    for question, x in ("quantile", 0.8), ("cdf", 1.5), ("cvar", 0.8):
        first, second = (getattr(each, question)(x) for each in (found, expected))
        for name in "value", "std_error", "bias":
            assert getattr(first, name) == pytest.approx(getattr(second, name), rel=1e-6)


def test_atoms_have_their_posterior_probability_and_weightless_values_none():
    def side(level, z, indices):
        die = 1 + indices % 4
        return {"weight": np.where(die == 4, -1e30, die)}, np.where(die == 4, 0, die) * 1e-20

    result = pickle.loads(pickle.dumps(estimator(side).run([4000, 400])))
    die = result["weight"]
    assert die.cdf([0, 1, 2, 3]).value == pytest.approx([0, 1 / 6, 1 / 2, 1])
    assert die.quantile([0.01, 0.2, 0.6]).value.tolist() == [1, 2, 3]
    assert die.cvar(0.25).value == pytest.approx((2 / 4 + 3 / 2) / 0.75)
    assert die.describe()[0].value == pytest.approx(die.variance**0.5)
    table = result.to_arrays()
    assert table["weight.fine"][:4].tolist() == [1, 2, 3, -1e30]
    assert table["weight_.fine"][:4] == pytest.approx(np.array([2, 4, 6, 0]) / 3)
    assert np.isnan(table["weight_.coarse"][:4000]).all()
    assert table["weight_.coarse"][4000:].mean() == pytest.approx(1)


def test_a_tail_needs_effective_samples():
    def side(level, z, indices):
        return {"q": z[:, 0]}, indices % 20 == 0

    mlmc = estimator(side, max_level=0)
    q = mlmc.run([2000])["q"]
    with pytest.warns(MLMCWarning, match="at least 6,000"):
        assert q.quantile(0.99).std_error == np.inf
    assert q.sf(10).std_error == pytest.approx(1 / 100) and "quantile(0.99)" not in q.describe().label
    assert mlmc.estimate(1, target=lambda r: r["q"].quantile(0.99)).samples[0] >= 0.99 * 30 * 100 * 20


def test_a_checkpoint_and_a_subset_keep_the_weights_with_their_values(tmp_path):
    problem, path = Linear(3), tmp_path / "run.h5"
    problem.estimator(checkpoint=path).run([500, 100])
    resumed, whole = (problem.estimator(checkpoint=each).run([800, 200])["q"] for each in (path, None))
    assert resumed.quantile(0.7).to_dict() == pytest.approx(whole.quantile(0.7).to_dict())
    part = problem.estimator(keep_bytes=30_000).run([800, 200])["q"]
    with pytest.warns(MLMCWarning, match=r"Only \[624, 96\]"):
        found = part.quantile(0.7).value
    assert found == pytest.approx(problem.estimator().run([624, 96])["q"].quantile(0.7).value)


def test_the_plot_has_the_prior_the_posterior_and_the_fit():
    figures = pytest.importorskip("matplotlib.figure")

    def side(level, z, indices):
        return {"x": z[:, :2], "event": z[:, 0] > 0, "heads": z}, np.exp(z[:, 0] / 2)

    prior = np.random.default_rng(0).normal(size=(300, 2))
    source = {"data": {"heads": Measured(np.zeros(3), np.ones(3))}, "prior": {"x": prior}}
    result = estimator(side, source=source).run([4000])
    panels = result.plot_posterior(figures.Figure()).axes
    assert [axes.get_title() for axes in panels][::3] == ["x[0]", "heads"] and len(panels) == 4
    assert panels[0].get_legend_handles_labels()[1] == ["prior", "posterior"]
    x, density = panels[0].lines[0].get_data()
    assert np.average(x, weights=density) == pytest.approx(0.5, abs=0.07)  # Three errors.
    measured, predicted = (each.lines[0].get_ydata() for each in panels[3].containers)
    assert list(measured) == [0, 0, 0] and list(predicted) == list(result["heads"].mean)
    assert len(result["x"].plot_posterior(figures.Figure()).axes) == 2
    with pytest.raises(ValueError, match="not a posterior"):
        MLMC.from_sampler(lambda level, indices: (indices, None)).run([10]).plot_posterior()
