"""The demo of a wellfield with boreholes and heads."""

import numpy as np
import pytest
import wellfield
from firedrake import *
from wellfield import LENGTH, NEW_RATE, NEW_WELL, OBSERVATION_WELLS, RIVER, SPRING, WELLS, WIDTH, Aquifer


def unit_drawdown(point, well):
    """The Green's function of -Δ that is 0 at the river and has no flux elsewhere, as a series in y."""
    k = (np.arange(100) + 0.5) * np.pi / WIDTH
    left, right = sorted([point[0], well[0]])
    along_x = np.cosh(k * left) / np.sinh(k * LENGTH) * np.cosh(k * (LENGTH - right)) / k
    return 2 / WIDTH * np.sum(np.sin(k * point[1]) * np.sin(k * well[1]) * along_x)


def test_a_uniform_aquifer_has_the_heads_and_the_drawdown_of_a_series():
    aquifer, T = Aquifer(2), 200
    aquifer.log_T.assign(np.log(T))
    aquifer.recharge.sample(1)
    found, rain = aquifer.flow(), float(aquifer.recharge) / 1000 / 365
    rises = [
        rain * y * (WIDTH - y / 2) - sum(rate * unit_drawdown((x, y), well) for well, rate in WELLS.items())
        for x, y in OBSERVATION_WELLS
    ]
    # The error of P1 is about Q / (2πT) (h / r)², for cells of h = 31 m at r = 400 m from a well.
    error = 800 / (2 * np.pi * T) * (31 / 400) ** 2
    assert found["heads"] == pytest.approx(RIVER + np.array(rises) / T, abs=error)
    assert found["drawdown"] == pytest.approx(NEW_RATE / T * unit_drawdown(SPRING, NEW_WELL), abs=error)


def plain_samples(boreholes, heads, count=2000):
    """Return the drawdowns and recharges of independent samples on level 0, and their heads' likelihoods."""
    aquifer, rows = Aquifer(0, boreholes), []
    for index in range(count):
        for noise in aquifer.noise:
            noise.sample(index)
        found = aquifer()
        rows.append((found["drawdown"], found["recharge"], heads.pdf(found["heads"]).prod()))
    return np.transpose(rows)


def assert_mean(expected, error, values, weights):
    """A weighted mean is within four standard errors, which a right one misses once in 16,000."""
    weights = weights / weights.sum()
    mean = weights @ values
    assert abs(mean - expected) < 4 * np.hypot(error, np.linalg.norm(weights * (values - mean)))


@pytest.mark.parallel([1, 2])
def test_each_kind_of_data_gives_what_weighting_by_the_likelihood_does(tmp_path, monkeypatch):
    # Plain weights leave enough effective samples only if the heads are imprecise.
    monkeypatch.setattr(wellfield, "HEAD_ERROR", 0.3)
    results, truth = wellfield.main(tmp_path, rtol=0.05, truth_level=2, max_level=0, cost=lambda level: 1)
    _, boreholes, heads = wellfield.survey(2)
    for without, given, data in ("No data", "Heads", None), ("Boreholes", "Both", boreholes):
        drawdowns, recharges, likelihoods = plain_samples(data, heads)
        for result, weights in (results[without], np.ones_like(likelihoods)), (results[given], likelihoods):
            assert result.converged
            for name, values in ("drawdown", drawdowns), ("recharge", recharges):
                assert_mean(result[name].mean, result[name].std_error, values, weights)
            beyond = result["drawdown"].sf(result.target.value)
            assert_mean(0.05, beyond.std_error, drawdowns > result.target.value, weights)
        evidence = results[given].log_evidence
        assert_mean(1, evidence.std_error, likelihoods / np.exp(evidence.value), np.ones_like(likelihoods))

    spread = {name: wellfield.map_errors(result["log_T"], truth)[1] for name, result in results.items()}
    assert spread["Both"] < spread["Boreholes"] < spread["Heads"] < spread["No data"]
    for name in "wellfield", "wellfield_drawdown", "wellfield_fit":
        assert COMM_WORLD.rank or (tmp_path / f"{name}.png").stat().st_size > 10_000
