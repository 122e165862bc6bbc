"""Extrapolating the bias, and spending little on the finest levels."""

import numpy as np
import pytest
from firedrake import *
from mlmc_paired import known
from mlmc_problems import toy

from firedrake_whitenoise import MLMC, WhiteNoise

pytestmark = pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning")

REGULAR = {
    "second order": lambda l: 4.0**-l,
    "first order": lambda l: -0.1 * 2.0**-l,
    "h² log h": lambda l: (1 + l / 2) * 4.0**-l / 2,
    "a slower term emerges": lambda l: 4.0**-l + 0.02 * 2.0**-l,
    "a slower term will change the sign": lambda l: 4.0**-l - 0.02 * 2.0**-l,
}
IRREGULAR = {
    "alternating": lambda l: (-4.0) ** -l,
    "erratic": lambda l: 4.0**-l * (1, 0.5, 1.4, 0.4)[l % 4],
    "slow": lambda l: 0.02 * 2.0 ** (-l / 2),
}


def estimate(error, rmse, seed=0, spread=1e-2, **options):
    def sampler(level, indices):
        fine, coarse = toy(seed, means=lambda l: 0, spreads=lambda l: 4.0**-l)(level, indices)
        return spread * fine + error(level), spread * coarse + error(max(level - 1, 0))

    mlmc = MLMC.from_sampler(sampler, cost=lambda level: 4**level, max_level=16)
    return mlmc.estimate(rmse, **{"extrapolate": True} | options)


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
@pytest.mark.parametrize("spread", [1e-3, 3e-2])
def test_the_delivered_error_is_at_most_the_requested_one(name, spread):
    for rmse in 3e-3, 2e-3, 1.2e-3, 7e-4:
        results = [estimate((REGULAR | IRREGULAR)[name], rmse, seed, spread) for seed in range(25)]
        assert all(result.converged for result in results)
        assert np.sqrt(np.mean([result.mean**2 for result in results])) <= rmse
        if name in IRREGULAR and spread < 0.01:
            assert all(result.extrapolated is None for result in results)


def test_it_saves_a_level_and_says_what_it_added():
    error = REGULAR["h² log h"]
    added, bounded = (estimate(error, 1.5e-3, extrapolate=flag) for flag in (True, False))
    assert len(added.levels) < len(bounded.levels) and bounded.extrapolated is None
    assert added.extrapolated == pytest.approx(-error(len(added.levels) - 1), abs=added.bias)
    assert added.mean == pytest.approx(sum(level.mean for level in added.levels) + added.extrapolated)
    assert added.rmse == np.hypot(added.std_error, added.bias) and added.bias >= abs(added.extrapolated) / 4
    assert f"It includes {added.extrapolated:+.2e}, extrapolated" in str(added)
    assert "It includes" not in str(bounded)


def test_fine_levels_start_with_few_samples_and_a_predicted_variance():
    result = estimate(REGULAR["second order"], 1e-4, spread=1e-3)
    last = len(result.levels) - 1
    assert last > 4 and result.samples[-2:] == [4, 4]
    assert result.levels[-1].error_variance > 0.3 * (3e-3 * 4.0**-last) ** 2
    assert min(estimate(REGULAR["second order"], 1e-4, spread=1e-3, extrapolate=None).samples) >= 20


def test_the_split_of_the_error_follows_the_costs():
    def levels(growth):
        mlmc = MLMC.from_sampler(toy(0, means=lambda l: (-4.0) ** -l), cost=lambda level: growth**level)
        return len(mlmc.estimate(0.01, extrapolate=True).levels)

    assert levels(1.5) > levels(16)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_pairs_extrapolate_unless_told_not_to(sampling):
    model = known("linear", error=REGULAR["second order"])
    added, bounded = (
        MLMC(model, seed=1, sampling=sampling, cost=lambda l: 4**l).estimate(0.01, extrapolate=flag)
        for flag in (None, False)
    )
    assert added.mean == pytest.approx(3, abs=1e-12) and added.samples[-1] == 4
    assert bounded.extrapolated is None and 1e-4 < bounded.mean - 3 < 0.01


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["array", "Function"])
def test_arrays_and_functions(kind):
    class Level:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(4 * 2**level), "CG", 1)
            self.noise, self.u = WhiteNoise(V), Function(V)
            self.x, self.error = SpatialCoordinate(V.mesh())[0], Constant(4.0**-level)

        def __call__(self):
            total = assemble(self.noise.field * dx) / 100
            if kind == "array":
                return total + float(self.error) * np.array([1, -0.5])
            return self.u.interpolate(Constant(total) + self.error * (1 + self.x))

    result = MLMC(Level, seed=1, sampling="antithetic", cost=lambda level: 4**level).estimate(0.01)
    size = np.linalg.norm if kind == "array" else norm
    assert size(result.mean) < 1e-9 and size(result.extrapolated) > 0.01
    assert "extrapolated past" in str(result) and result.to_json()
