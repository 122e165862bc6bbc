"""The aquifer demo, against the flow in a uniform aquifer and against plain Monte Carlo."""

import aquifer
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid


def test_a_uniform_aquifer_has_the_exact_outflow_and_head():
    level = aquifer.Aquifer(1)
    for noise in level.noise.values():
        noise.set_normals(np.zeros(noise.num_normals))
    found, x = level(), np.linspace(1125, 1375, 5)  # The head is exact at these nodes, and linear between.
    head = 32 - x / 1000 + 5e-4 / (2 * 200) * x * (2000 - x)
    assert found["outflow"] == pytest.approx(1000 * (200 * 2 / 2000 + 5e-4 * 2000 / 2), rel=1e-9)
    assert found["well"] == pytest.approx(trapezoid(head, x) / 250, rel=1e-9)


def test_the_answers_agree_with_plain_monte_carlo(tmp_path):
    result = aquifer.main(tmp_path, cost=lambda level: 4**level, precision=0.5)
    level, values = aquifer.Aquifer(1), []
    for index in range(2000):
        for seed, noise in enumerate(level.noise.values()):
            noise.set_normals(np.random.default_rng([seed, index]).normal(size=noise.num_normals))
        found = level()
        values.append([found["outflow"] > result.target["flood"].value, found["well"] <= aquifer.LIMIT])
    for events, chance in zip(np.sum(values, axis=0), (0.05, result.target["drought"].value), strict=True):
        assert stats.binomtest(events, len(values), chance).pvalue > 1e-4
    assert result.converged and not result.warnings and 0.005 < result.target["drought"].value < 0.03
    assert (tmp_path / "aquifer.png").stat().st_size > 10_000
