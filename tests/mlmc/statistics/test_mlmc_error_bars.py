"""Whether the error that `estimate` reports holds, and whether it spends its samples where they count."""

import math
import re
import time
import warnings

import numpy as np
import pytest
from mlmc_laws import estimator_of, normal
from mlmc_problems import normals, toy
from scipy import stats

from benchmarks.random_problems import WELL_BEHAVED, Problem
from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")


def assert_covered(results, exact):
    """Check three reported errors. If 1% of runs miss, more than `most` do so with a chance below 1%."""
    answers = [(r.target.value, r.target.rmse) if r.target else (r.mean, r.rmse) for r in results]
    values, errors = np.transpose(answers)
    most = stats.binom.isf(0.01, len(results), 0.01)
    assert all(result.converged for result in results)
    assert np.sum(abs(values - exact) > 3 * errors) <= most
    # The root mean square of n normals has the relative standard error 1/√(2n).
    ratios = (values - exact) / [result.tolerance for result in results]
    assert np.sqrt(np.mean(ratios**2)) < 1 + 2 / np.sqrt(2 * len(results))


def test_problems_drawn_at_random():
    """A part of benchmarks/calibration.py. At its limit of 1%, over 5 in 160 have a chance of 0.6%."""
    outcomes = [Problem(number).outcome() for number in range(160)]
    assert sum(each.silently_wrong for each in outcomes) <= 5
    assert np.mean([each.warned for each in outcomes if each.families[0] in WELL_BEHAVED]) <= 0.02
    # An error bar that held only by being far too wide would waste samples.
    assert 0.4 < np.sqrt(np.mean([each.error**2 for each in outcomes if each.converged])) < 1


@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("direction", [1.0, np.array([0.6, -0.8])], ids=["number", "array"])
def test_corrections_that_change_sign(share, direction, extrapolate):
    def quantity(x, y, e):
        return np.multiply.outer(0.1 * x + e * (1 + 0.02 * y) - share * np.sqrt(e), direction)

    for tolerance in 0.02, 0.01, 0.005:
        results = [
            estimator_of(quantity, seed).estimate(tolerance, extrapolate=extrapolate) for seed in range(6)
        ]
        errors = np.array([np.linalg.norm(result.mean) for result in results])
        assert all(result.converged for result in results) and np.sqrt(np.mean(errors**2)) < tolerance
        assert np.all(errors < 3 * np.array([result.rmse for result in results]))


def test_the_bias_of_two_terms_is_exact_after_fixed_counts():
    result = estimator_of(lambda x, y, e: x + e - 0.3 * np.sqrt(e)).run([10] * 4)
    assert result.bias == pytest.approx(0.3 / 8 - 1 / 64)


class Formula:
    def __init__(self, function):
        self.function, self.noise = function, RandomConstant(shape=2)
        self.values = self.noise.dat.data_ro

    def __call__(self):
        return float(self.function(*self.values))


def paired(function, seed, sampling="sobol", **options):
    def model(level):
        return Formula(lambda x, y: function(x, y, 4.0**-level))

    return MLMC(model, seed=seed, sampling=sampling, cost=lambda level: 4**level, **options)


def test_sobol_points_on_a_lognormal():
    def quantity(x, y, e):
        return math.exp(2**0.5 * (x + 0.2 * e * (y - 1)))

    assert_covered([paired(quantity, seed).estimate(rtol=0.05) for seed in range(60)], math.e)


@pytest.mark.parametrize("sampling, edge", [("sobol", 1), ("sobol", 0.003), ("antithetic", 0.003)])
def test_replicates_or_pairs_that_tie(sampling, edge):
    estimators = [paired(lambda x, y, e: x > edge, seed, sampling, max_level=0) for seed in range(30)]
    assert all(mlmc.run([96]).std_error > 0.1 / 96 for mlmc in estimators)
    assert_covered([mlmc.estimate(2e-3) for mlmc in estimators], stats.norm.sf(edge))


@pytest.mark.parametrize("target", [None, lambda r: r.cvar(0.9)])
def test_levels_that_start_with_one_pair(target):
    mlmc = paired(lambda x, y, e: math.exp(x / 2 + 0.01 * e * y), 0, "antithetic")
    result = mlmc.estimate(0.3, target=target, initial_samples=2)
    assert result.converged and min(result.samples) >= 4


@pytest.mark.parametrize("statistic", ["mean", "std"])
def test_a_rare_jump(statistic):
    """On level 0 it is ten times as rare as in the limit."""

    def quantity(x, y, e):
        z = x + 0.2 * e * (y - x - 1)
        return z + 20 * (z > 2.326)

    p, density = stats.norm.sf(2.326), stats.norm.pdf(2.326)
    if statistic == "mean":
        goal, exact = {"rmse": 0.02}, 20 * p
    else:
        goal, exact = (
            {"rtol": 0.1, "target": lambda r: r.std()},
            np.sqrt(1 + 40 * density + 400 * p * (1 - p)),
        )
    assert_covered([estimator_of(quantity, seed).estimate(**goal) for seed in range(30)], exact)


def moving_atoms(x, y, e):
    return np.array([-2, 4, 4, 7, 9.0])[(5 * stats.norm.cdf(x)).astype(int)] * (1 + 0.1 * e)


@pytest.mark.parametrize(
    "target, exact, tolerance", [(lambda r: r.quantile(0.4), 4, 0.002), (lambda r: r.cdf(4.01), 0.6, 0.02)]
)
def test_atoms_that_move_from_level_to_level(target, exact, tolerance):
    results = [estimator_of(moving_atoms, seed).estimate(tolerance, target=target) for seed in range(10)]
    assert_covered(results, exact)


def test_a_quantile_on_a_tie_has_its_bias_after_fixed_counts():
    answer = estimator_of(moving_atoms).run([4000] * 4).quantile(0.4)
    assert (answer.value, answer.bias) == pytest.approx((4 + 0.4 / 64, 0.4 / 64))


@pytest.mark.parametrize("tolerance", [0.1, 1e-9])
@pytest.mark.parametrize(
    "quantity",
    [lambda x, y, e: np.floor(2 * (x + 0.2 * e * (y - x - 1))), lambda x, y, e: x + 5 * (x > 0.1 * e)],
)
def test_a_quantile_on_a_step_ends_and_says_why(quantity, tolerance):
    result = estimator_of(quantity, max_level=6).estimate(tolerance, target=lambda r: r.quantile(0.5))
    assert not result.converged and sum(result.samples) < 2e6 and result.target.rmse > 1 / 3.01
    assert "on a step" in result.warnings[0] and "Call again" not in result.warnings[0]


def test_a_density_near_the_end_of_the_values():
    """The first samples of the finer levels may carry all the others to below x."""

    def quantity(x, y, e):
        return stats.norm.cdf(x + 0.1 * e * y - e)

    goal = {"rmse": 0.2, "target": lambda r: r.pdf(0.98), "max_samples": 1e6}
    assert_covered([estimator_of(quantity, seed).estimate(**goal) for seed in range(8)], 1)


def test_a_quantile_near_a_step_is_decided():
    result = estimator_of(lambda x, y, e: np.floor(2 * x + 0.1 * e)).estimate(
        0.1, target=lambda r: r.quantile(0.515)
    )
    assert result.converged and result.target.value == 0 and not result.warnings


@pytest.mark.parametrize("target", [None, lambda r: {name: r[name].quantile(0.5) for name in r}])
def test_a_tolerance_that_is_met_is_marked_so_when_time_runs_out_for_another(target):
    def sampler(level, indices):
        time.sleep(1e-6 * len(indices))
        return [{"easy": 100 + x, "hard": x} for x in toy(0)(level, indices)]

    result = MLMC.from_sampler(sampler).estimate({"easy": 1, "hard": 1e-4}, target=target, max_seconds=1)
    assert not result.converged and all("easy" not in text for text in result.warnings)
    if target:
        assert [row.converged for row in result._target_rows] == [True, False]
    else:
        assert result["easy"].converged and not result["easy"].warnings and not result["hard"].converged


def test_a_loose_tail_quantile_spends_little_on_fine_levels():
    result = estimator_of(normal).estimate(0.08, target=lambda r: r.quantile(0.99))
    assert (
        result.converged and sum(level.samples * level.cost for level in result.levels[2:]) < result.cost / 3
    )


def test_corrections_that_live_in_the_tail_alone_are_followed():
    def quantity(x, y, e):
        return x + 6 * e * np.maximum(x - 2, 0)

    results = [
        estimator_of(quantity, seed).estimate(0.15, target=lambda r: r.quantile(0.99)) for seed in range(10)
    ]
    assert_covered(results, stats.norm.ppf(0.99))


@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_time_budget_goes_to_the_levels_that_hold_the_error(extrapolate, monkeypatch):
    """The clock counts the samples' costs, so the test does not depend on the machine."""
    from firedrake_whitenoise.sampling.parallel.ranks import JobRanks

    clock = [0.0]
    monkeypatch.setattr(JobRanks, "clock", lambda self: clock[0])

    def sampler(level, indices):
        clock[0] += 1e-4 * 4**level * len(indices)
        return toy(0)(level, indices)

    result = MLMC.from_sampler(sampler).estimate(
        1e-5, max_seconds=100, max_samples=np.inf, extrapolate=extrapolate
    )
    least = sum(np.sqrt(level.variance * level.cost) for level in result.levels) / np.sqrt(100)
    assert not result.converged and result.std_error < 1.3 * least and result.bias < 2 * result.std_error


@pytest.mark.parametrize("max_level", [1, 2, 3])
@pytest.mark.parametrize("rate, spread", [(1, 0.1), (2, 0.1), (2, 1), (3, 0.3)])
def test_the_advice_on_max_level_is_what_it_takes(rate, spread, max_level):
    def estimate(last):
        def sampler(level, indices):
            x, y = normals(0, level, indices, 2).T
            return [0.1 * x + 2.0 ** (-rate * k) * (1 + spread * y) for k in (level, level - 1)]

        mlmc = MLMC.from_sampler(sampler, max_level=last, cost=lambda level: 4**level)
        return mlmc.estimate(0.4 * 2.0 ** (-rate * max_level))

    with warnings.catch_warnings(action="ignore", category=MLMCWarning):
        advised = int(re.search(r"by about (\d+)", estimate(max_level).warnings[0])[1])
        needed = next(more for more in range(1, 9) if estimate(max_level + more).converged)
    assert abs(advised - needed) <= 1
