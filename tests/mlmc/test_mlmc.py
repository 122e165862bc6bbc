"""The estimator's statistics, on samplers with known answers."""

import json
import time
import tracemalloc
import warnings

import numpy as np
import pytest
from mlmc_problems import (
    CALL_PRICE,
    Recorded,
    direct_mean,
    doubling,
    european_call,
    failing,
    normals,
    toy,
)
from scipy import stats

from firedrake_whitenoise import MLMC, MLMCWarning, SampleError

pytestmark = pytest.mark.filterwarnings("error")


def estimator(sampler, **options):
    return MLMC.from_sampler(sampler, **{"max_level": 12, "cost": doubling} | options)


def measured_rmse(make, exact, runs, **goal):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MLMCWarning)
        results = [estimator(make(seed)).estimate(**goal) for seed in range(runs)]
    assert all(result.converged for result in results)
    return np.sqrt(np.mean([np.sum((result.mean - exact) ** 2) for result in results]))


@pytest.mark.parametrize("rmse", [0.5, 0.05])
def test_the_error_is_as_requested(rmse):
    assert 0.4 * rmse < measured_rmse(european_call, CALL_PRICE, 100, rmse=rmse) < 1.1 * rmse


def test_relative_tolerance():
    assert 0.4 < measured_rmse(european_call, CALL_PRICE, 100, rtol=0.01) / (0.01 * CALL_PRICE) < 1.1


def test_the_looser_of_two_tolerances_counts():
    result = estimator(toy(0)).estimate(1e-9, rtol=0.05)
    assert result.converged and result.tolerance == pytest.approx(0.05 * result.mean)


def digital(seed):
    return european_call(seed, lambda price: price > 100)


def stalls_on_level_2(seed):
    return toy(seed, means=lambda level: 1 + 2.0 ** -(1 if level == 2 else level))


def stalls_on_level_1(seed):
    return toy(seed, means=lambda level: 1 + 2.0 ** -max(level, 1))


def unbiased_but_noisy(seed):
    return toy(seed, means=lambda level: 1, spreads=lambda level: (-0.85) ** level)


def deterministic_corrections(seed):
    return toy(seed, spreads=lambda level: 0)


@pytest.mark.parametrize(
    "make, exact, rmse",
    [
        (digital, np.exp(-0.05) * stats.norm.cdf(0.15), 0.02),  # Most corrections are exactly zero.
        (stalls_on_level_2, 1, 0.03),
        (stalls_on_level_1, 1, 0.03),
        (unbiased_but_noisy, 1, 0.1),
        (deterministic_corrections, 1, 0.02),
    ],
)
def test_the_error_holds_on_deceptive_levels(make, exact, rmse):
    assert measured_rmse(make, exact, 60, rmse=rmse) < 1.1 * rmse


def test_a_rare_event_is_not_taken_for_a_constant():
    def rare(seed):
        return lambda level, indices: (normals(seed, 0, indices)[:, 0] > stats.norm.isf(0.01), None)

    results = [MLMC.from_sampler(rare(seed), max_level=0).run([100]) for seed in range(10)]
    blind = [seed for seed, result in enumerate(results) if result.mean == 0]
    assert blind
    with warnings.catch_warnings(action="ignore", category=MLMCWarning):
        for seed in blind:
            assert abs(MLMC.from_sampler(rare(seed), max_level=0).estimate(1e-3).mean - 0.01) < 3e-3


def test_a_constant_quantity():
    result = estimator(lambda level, indices: (np.full(len(indices), 0.1),) * 2).estimate(1e-12)
    assert (result.mean, result.std_error, result.bias, result.variance) == (0.1, 0, 0, 0)
    assert result.converged and "0.1" in str(result)


def test_a_mean_far_above_the_spread():
    near, far = (estimator(toy(3, offset=offset)).run([200_000, 2000, 200]) for offset in (0, 1e12))
    assert far.mean - 1e12 == pytest.approx(near.mean, abs=3e-4)  # Doubles near 1e12 are 1.2e-4 apart.
    assert far.std_error == pytest.approx(near.std_error, rel=1e-4)
    assert far.variance == pytest.approx(near.variance, rel=1e-4)
    assert far.levels[0].kurtosis == pytest.approx(near.levels[0].kurtosis, rel=1e-4)
    assert abs(estimator(toy(3, offset=1e12)).estimate(0.01).mean - 1e12 - 1) < 0.03


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(scale):
    def scaled(level, indices):
        return tuple(scale * values for values in toy(1)(level, indices))

    result = estimator(scaled).estimate(0.02 * scale)
    assert result.converged and abs(result.mean / scale - 1) < 0.06


def test_diagnostics_equal_a_direct_computation():
    sampler, counts = european_call(2), [5000, 3000, 2000, 1000]
    result = estimator(sampler).run(counts)
    pairs = [sampler(level, np.arange(count)) for level, count in enumerate(counts)]
    fines = [fine for fine, _ in pairs]
    corrections = [fines[0]] + [fine - coarse for fine, coarse in pairs[1:]]

    assert result.samples == counts and result.converged
    assert result.mean == pytest.approx(direct_mean(sampler, counts), rel=1e-13)
    assert result.std_error == pytest.approx(np.hypot.reduce([stats.sem(y) for y in corrections]))
    variances = [fine.var(ddof=1) - coarse.var(ddof=1) for fine, coarse in pairs[1:]]
    assert result.variance == pytest.approx(fines[0].var(ddof=1) + sum(variances))
    for number, (level, y, fine) in enumerate(zip(result.levels, corrections, fines)):
        ours = level.mean, level.variance, level.fine_mean, level.fine_variance, level.kurtosis, level.cost
        kurtosis = stats.kurtosis(y, fisher=False)
        assert ours == pytest.approx(
            (y.mean(), y.var(ddof=1), fine.mean(), fine.var(ddof=1), kurtosis, 2**number)
        )
        if number:
            a, b, c = y, fine, fines[number - 1]
            T = abs(a.mean() - b.mean() + c.mean()) / (3 * (stats.sem(a) + stats.sem(b) + stats.sem(c)))
            assert level.telescoping == pytest.approx(T)


def test_rates_bias_and_saving():
    result = estimator(toy(0)).run([400_000, 40_000, 10_000, 10_000, 10_000])
    assert (result.alpha, result.beta, result.gamma) == pytest.approx((2, 4, 1), abs=0.03)
    assert result.bias == pytest.approx(4.0**-4, rel=0.08)
    # The finest level alone costs 16 - (8 - (4 - (2 - 1))) = 11, and has variance 1.
    assert result.saving == pytest.approx(11 / result.std_error**2 / result.cost, rel=0.05)


def test_samples_are_allocated_optimally():
    result = estimator(toy(0, spreads=lambda level: 2.0**-level)).estimate(0.003)
    ratios = [level.samples / np.sqrt(level.variance / level.cost) for level in result.levels]
    assert max(ratios) < 1.25 * min(ratios)
    assert 0.6 < result.std_error / 0.003 <= np.sqrt(0.5)


def test_measured_costs():
    def slow(level, indices):
        time.sleep(0.002 * 4**level * len(indices))
        return toy(0)(level, indices)

    result = MLMC.from_sampler(slow).run([8, 4, 3])
    assert all(level.cost >= 0.002 * 4**number for number, level in enumerate(result.levels))


def test_single_samples():
    result = estimator(toy(0)).run([7, 3, 1])
    assert result.mean == pytest.approx(direct_mean(toy(0), [7, 3, 1]))
    assert 0 < result.std_error < np.inf and np.isnan(result.levels[2].variance)
    alone = estimator(toy(0)).run([1])
    assert np.isnan([alone.std_error, alone.bias, alone.variance]).all()
    assert json.loads(alone.to_json())["std_error"] is None and "nan" not in str(alone)


def test_later_calls_keep_the_samples():
    sampler = Recorded(toy(0))
    mlmc = estimator(sampler)
    first = mlmc.estimate(0.05)
    counts = list(first.samples)
    assert mlmc.estimate(0.05).samples == counts
    assert mlmc.run([10, 5]).samples == counts[:2]
    second = mlmc.estimate(0.01)
    assert len(sampler.seen) == len(set(sampler.seen)) == sum(second.samples)
    assert first.samples == counts and second.mean == pytest.approx(direct_mean(toy(0), second.samples))


def test_one_level_is_plain_monte_carlo():
    result = estimator(toy(0), max_level=0).estimate(0.01)
    values, _ = toy(0)(0, np.arange(result.samples[0]))
    assert result.converged and result.bias == 0 and len(result.samples) == 1
    assert (result.mean, result.std_error) == pytest.approx((values.mean(), stats.sem(values)))


def test_arrays():
    weights = np.array([[1.0, -2, 0], [0.5, 3, 1]])

    def make(seed):
        return lambda level, indices: [np.multiply.outer(x, weights) for x in toy(seed)(level, indices)]

    array, scalar = (estimator(sampler).run([500, 50, 20]) for sampler in (make(0), toy(0)))
    assert array.mean == pytest.approx(scalar.mean * weights)
    assert array.variance == pytest.approx(scalar.variance * weights**2)
    assert array.std_error == pytest.approx(scalar.std_error * np.linalg.norm(weights))
    assert array.levels[1].kurtosis == pytest.approx(scalar.levels[1].kurtosis)
    assert json.loads(array.to_json())["mean"] == array.mean.tolist()
    assert measured_rmse(make, weights, 40, rmse=0.2) < 1.1 * 0.2


def test_running_out_of_levels():
    with pytest.warns(MLMCWarning, match=r"levels ran out at max_level=2.*Raise max_level"):
        result = estimator(toy(0), max_level=2).estimate(0.01)
    assert not result.converged and result.bias > 0.05 and "NOT CONVERGED" in str(result)
    assert result.mean == pytest.approx(1 + 1 / 16, abs=0.03)


def test_the_last_level_is_enough_if_a_smaller_variance_makes_up_for_it():
    result = estimator(deterministic_corrections(0), max_level=3).estimate(0.018)
    assert result.converged and result.bias == pytest.approx(1 / 64) and result.rmse <= 0.018


def test_a_known_rate_is_used():
    result = estimator(deterministic_corrections(0)).estimate(0.1, alpha=2)
    assert len(result.samples) == 3 and result.bias == pytest.approx(1 / 16)


def test_running_out_of_time():
    def slow(level, indices):
        time.sleep(1e-4 * len(indices))
        return toy(0)(level, indices)

    with pytest.warns(MLMCWarning, match=r"time budget.*missing"):
        result = estimator(slow).estimate(1e-6, max_seconds=0.3, max_samples=np.inf)
    assert not result.converged and abs(result.mean - 1) < 4 * result.rmse
    with pytest.warns(MLMCWarning, match="time budget"):
        more = estimator(slow).run([10**7, 10**6], max_seconds=0.2)
    assert more.samples[0] >= 4 * more.samples[1] or more.samples[1] == 1
    assert not more.converged and more.mean == pytest.approx(direct_mean(toy(0), more.samples))
    with pytest.warns(MLMCWarning, match="time budget"):
        assert estimator(slow).estimate(0.1, max_seconds=1e-9).samples == [1]


@pytest.mark.parametrize(
    "goal", [{"rmse": 1e-8}, {"rmse": 1e-300}, {"rtol": 1e-8}, {"rmse": 0.01, "max_samples": 1000}]
)
def test_an_impossible_tolerance_is_refused_after_the_first_samples(goal):
    sampler = Recorded(toy(0))
    with pytest.raises(ValueError, match="max_samples"):
        estimator(sampler).estimate(**goal)
    assert len(sampler.seen) == 140


def test_a_relative_tolerance_of_a_zero_mean_ends():
    with pytest.raises(ValueError, match="max_samples"):
        estimator(toy(0, means=lambda level: 0)).estimate(rtol=0.01, max_samples=1e7)


def test_a_wrong_coarse_level_is_noticed():
    def wrong(level, indices):
        fine, coarse = toy(0)(level, indices)
        return fine, coarse + 0.5 * (level == 2)

    with pytest.warns(MLMCWarning, match="telescoping check fails on level 2"):
        result = estimator(wrong).run([1000, 1000, 1000])
    assert result.levels[1].telescoping < 1 < result.levels[2].telescoping


def test_few_samples_rarely_raise_a_false_alarm():
    with warnings.catch_warnings(action="ignore", category=MLMCWarning):
        levels = [estimator(toy(seed)).run([200, 2]).levels[1] for seed in range(400)]
    # At the intended rate of 0.3%, more than 6 alarms have a probability of 2e-4.
    assert sum(not level.consistent for level in levels) <= 6 < sum(level.telescoping > 1 for level in levels)


def test_a_large_kurtosis_is_noticed():
    def spiky(level, indices):
        fine, _ = toy(0)(0, indices)
        return fine, fine + (indices % 500 == 7)

    with pytest.warns(MLMCWarning, match="kurtosis on level 1"):
        assert estimator(spiky).run([2000, 2000]).levels[1].kurtosis == pytest.approx(498, abs=1)


@pytest.mark.parametrize("how, index", [("raise", 0), ("raise", 37), ("nan", 0), ("nan", 37)])
def test_a_failed_sample_stops_the_run_and_is_never_dropped(how, index):
    current = [failing(toy(0), 1, index, how)]

    def sampler(level, indices):
        return recorded(level, indices)

    recorded = Recorded(lambda *arguments: current[0](*arguments))
    mlmc = estimator(sampler, seed=5)
    for _ in range(2):
        with pytest.raises(SampleError, match=f"seed 5, level 1, index {index} ") as caught:
            mlmc.run([50, 100, 20])
    assert (caught.value.seed, caught.value.level, caught.value.index) == (5, 1, index)

    line = str(caught.value).splitlines()[-1]
    if how == "raise":
        assert isinstance(caught.value.__cause__, ZeroDivisionError)
        with pytest.raises(ZeroDivisionError):
            eval(line)
    else:
        assert np.isnan(eval(line)[1])

    current[0], recorded.seen = toy(0), []
    assert mlmc.run([50, 100, 20]).mean == pytest.approx(direct_mean(toy(0), [50, 100, 20]))
    assert [each for level, each in recorded.seen if level == 1] == list(range(index, 100))


def test_a_failure_that_does_not_recur_still_stops_the_run():
    def greedy(level, indices):
        if len(indices) > 8:
            raise MemoryError
        return toy(0)(level, indices)

    with pytest.raises(SampleError, match="MemoryError.*indices 16 to 31"):
        estimator(greedy).run([100])


def test_an_interrupt_keeps_the_samples():
    def interrupted(level, indices):
        if indices[0] == 32 and not stopped:
            stopped.append(True)
            raise KeyboardInterrupt
        return toy(0)(level, indices)

    stopped, sampler = [], Recorded(interrupted)
    mlmc = estimator(sampler)
    with pytest.raises(KeyboardInterrupt):
        mlmc.run([100])
    assert mlmc.run([100]).mean == pytest.approx(direct_mean(toy(0), [100])) and len(sampler.seen) == 100


@pytest.mark.parametrize(
    "sampler, message",
    [
        (lambda level, indices: None, "pair"),
        (lambda level, indices: np.zeros(len(indices)), "pair"),
        (lambda level, indices: (np.zeros(len(indices)), None), "None"),
        (lambda level, indices: (0.0, 0.0), "one row for each"),
        (lambda level, indices: (np.zeros(1),) * 2, "one row for each"),
        (lambda level, indices: (1j * indices,) * 2, "real"),
        (lambda level, indices: (np.zeros((len(indices), level + 1)),) * 2, "same shape"),
    ],
)
def test_a_malformed_sampler(sampler, message):
    with pytest.raises(ValueError, match=message):
        estimator(sampler).run([9, 9])


@pytest.mark.parametrize(
    "call, name",
    [
        *[(lambda m, bad=bad: m.estimate(bad), "rmse") for bad in (0, -1, np.nan, np.inf, "1", None, True)],
        *[(lambda m, bad=bad: m.estimate(rtol=bad), "rtol") for bad in (0, np.nan, 1)],
        *[(lambda m, bad=bad: m.run(bad), "samples") for bad in (5, [], [0], [5, -1], [2.5], [1] * 14, "12")],
        (lambda m: m.estimate(1, max_seconds=0), "max_seconds"),
        (lambda m: m.estimate(1, initial_samples=1), "initial_samples"),
        (lambda m: m.replay(13, 0), "max_level"),
        (lambda m: m.replay(0, -1), "index"),
        (lambda m: MLMC(3), "model"),
        (lambda m: MLMC.from_sampler(3), "sampler"),
        (lambda m: estimator(toy(0), max_level=-1), "max_level"),
        (lambda m: estimator(toy(0), seed=-1), "seed"),
        (lambda m: estimator(toy(0), seed=1.5), "seed"),
        (lambda m: estimator(toy(0), ensemble=2), "ensemble"),
        (lambda m: estimator(toy(0), comm=2), "comm"),
        (lambda m: estimator(toy(0), checkpoint=True), "checkpoint"),
        (lambda m: estimator(toy(0), cost=[1, 2]), "cost"),
        (lambda m: estimator(toy(0), cost=lambda level: 0).run([2]), "cost"),
        (lambda m: estimator(toy(0), keep_bytes=None), "keep_bytes=None.*no limit"),
    ],
)
def test_bad_arguments_are_refused_before_any_sample(call, name):
    sampler = Recorded(toy(0))
    with pytest.raises((TypeError, ValueError), match=name):
        call(estimator(sampler))
    assert not sampler.seen


def test_memory_does_not_grow_past_the_limit():
    mlmc, peaks = estimator(toy(0), keep_bytes=1e5), []
    for count in 10**5, 3 * 10**6:
        tracemalloc.start()
        mlmc.run([count])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
