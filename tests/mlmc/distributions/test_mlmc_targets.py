"""A tolerance for a quantile, a probability or another statistic."""

import numpy as np
import pytest
from mlmc_laws import LAWS, POISSON, Lognormal, count, cvar, estimator_of, normal

from firedrake_whitenoise import MLMC, MLMCWarning

FUNCTION, LAW = LAWS["lognormal"][0], LAWS["lognormal"][1](0)


def statistics(law):
    """Each target with its exact value and a relative tolerance."""
    x = law.ppf(0.99)
    return {
        "quantile": (lambda r: r.quantile(0.99), x, 0.04),
        "cvar": (lambda r: r.cvar(0.95), cvar(law, 0.95), 0.03),
        "probability": (lambda r: r.sf(x), 0.01, 0.3),
        "std": (lambda r: r.std(), law.std(), 0.04),
    }


@pytest.mark.filterwarnings("ignore:.*kurtosis")
@pytest.mark.parametrize("statistic", statistics(LAW))
@pytest.mark.parametrize("source", ["sampler", "field"])
def test_the_delivered_error_is_at_most_the_requested_one(source, statistic):
    target, exact, share = statistics(LAW if source == "sampler" else Lognormal.law())[statistic]
    model, errors = Lognormal.model(), []
    for seed in range(100):
        if source == "sampler":
            mlmc = estimator_of(FUNCTION, seed)
        else:
            mlmc = MLMC(model, seed=seed, cost=lambda level: 2**level)
        result = mlmc.estimate(share * exact, target=target)
        assert result.converged and result.target.rmse <= result.tolerance == share * exact
        errors.append(result.target.value / exact - 1)
    assert share / 4 < np.sqrt(np.mean(np.square(errors))) <= share


def test_the_levels_follow_the_targets_bias_and_not_the_means():
    def narrow(x, y, e):
        return (1 - 0.9 * np.sqrt(e)) * x

    mean = estimator_of(narrow).estimate(0.03)
    tail = estimator_of(narrow).estimate(0.03, target=lambda r: r.quantile(0.95))
    assert len(tail.levels) > len(mean.levels) + 1 and abs(tail.target.value - 1.6449) < 3 * 0.03


def test_several_targets_with_their_own_tolerances():
    def both(r):
        return {"tails": r.quantile([0.05, 0.95]), "mean": r, "extra": [r.std(), r.cdf(1)]}

    result = estimator_of(FUNCTION).estimate({"mean": 0.02}, rtol={"tails": 0.01}, target=both)
    tails = result.target["tails"]
    assert result.converged and result.rmse <= 0.02 and np.all(tails.rmse <= 0.01 * tails.value)
    assert tails.value == pytest.approx(LAW.ppf([0.05, 0.95]), rel=0.03)


def test_a_quantile_of_counts():
    result = estimator_of(count).estimate(0.1, target=lambda r: r.quantile(0.92))
    assert result.converged and result.target.value == POISSON.ppf(0.92)


def test_a_probability_beyond_all_samples():
    result = estimator_of(normal).estimate(1e-3, target=lambda r: r.sf(50))
    assert result.converged and result.target.value == 0 and result.samples[0] >= 3000
    with pytest.warns(MLMCWarning, match="None of .* samples lies beyond"):
        assert not estimator_of(normal).estimate(rtol=0.1, target=lambda r: r.sf(50)).converged


def test_limits_end_a_target_with_their_name():
    def target(r):
        return r.quantile(0.9)

    with pytest.warns(MLMCWarning, match="keep_bytes"):
        assert not estimator_of(normal, keep_bytes=1e5).estimate(1e-3, target=target).converged
    with pytest.warns(MLMCWarning, match="max_level=2"):
        assert not estimator_of(normal, max_level=2).estimate(0.02, target=target).converged
    for seconds in 1e-9, 0.3:
        with pytest.warns(MLMCWarning, match="max_seconds"):
            assert not estimator_of(normal).estimate(2e-4, target=target, max_seconds=seconds).converged
    with pytest.raises(ValueError, match="max_samples"):
        estimator_of(normal).estimate(0.1, target=lambda r: r.quantile(1 - 1e-12))
    with pytest.raises(ValueError, match="keep_bytes"):
        estimator_of(normal, keep_bytes=0).estimate(0.1, target=target)


@pytest.mark.parametrize(
    "target, message",
    [
        (0.95, "Give a function"),
        (lambda r: r.quantile(0.9).value, "itself and not its value"),
        (lambda r: r.mean, "itself and not its value"),
        (lambda r: [], "holds no estimate"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimator_of(normal).estimate(0.1, target=target)
