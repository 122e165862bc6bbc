"""The demo of a rubber beam with a random modulus."""

import beam
import numpy as np
import pytest
from scipy.integrate import solve_bvp


def elastica():
    """The sag of a thin uniform cantilever, from EI θ'' = -w (L - s) cos θ."""
    stiffness = 2 * beam.MODULUS / (1 - 0.4) * beam.HEIGHT**3 / 12
    load, s = beam.WEIGHT * beam.HEIGHT / stiffness, np.linspace(0, beam.LENGTH, 50)

    def slopes(s, y):
        return [y[1], -load * (beam.LENGTH - s) * np.cos(y[0]), np.sin(y[0])]

    return solve_bvp(slopes, lambda wall, tip: [wall[0], tip[1], wall[2]], s, np.zeros((3, 50))).y[2, -1]


def test_the_sag_agrees_with_firedrakes_solver_and_with_the_elastica(tmp_path):
    result, sags, ours, uniform = beam.main(tmp_path, rmse=0.01, samples=12, cost=lambda level: 4**level)
    assert abs(sags - ours).max() < 1e-8 * beam.LENGTH
    # A thin beam's theory leaves out terms of the order (height / length)², and the mesh adds as much.
    assert uniform == pytest.approx(elastica(), rel=0.02)
    assert abs(result.mean - sags.mean()) < 4 * np.hypot(result.rmse, sags.std(ddof=1) / np.sqrt(12))
    assert result.converged and uniform + 2 * result.rmse < result.mean < result.target["quantile"].value
    assert (tmp_path / "beam.png").stat().st_size > 10_000
