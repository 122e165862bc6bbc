"""The demos of new SPDEs, against theory. Statistical checks allow four standard errors."""

import heat
import multigrid
import numpy as np
import pytest
import stokes


def gibbs_norm(r, cells):
    """E||u||^2 for the interpolant of the stationary solution on equal cells, by a transfer matrix.

    It is a Brownian bridge of variance x (1 - x) / 2, weighted by exp(-2 int V(u)), V' = r (u^3 - u).
    """
    u, h = np.linspace(-2.5, 2.5, 801), 1 / cells
    weight = np.exp(-h * r * (u**4 / 4 - u**2 / 2))
    step = weight[:, None] * np.exp(-((u[:, None] - u) ** 2) / h) * weight
    cell_norm = h * (u[:, None] ** 2 + u[:, None] * u + u**2) / 3
    total, norm = np.eye(len(u))[400], np.zeros(len(u))
    for _ in range(cells):
        total, norm = total @ step, norm @ step + total @ (step * cell_norm)
    return norm[400] / total[400]


def test_heat_and_allen_cahn(tmp_path):
    assert gibbs_norm(0, 25) == pytest.approx((1 - 1 / 25) / 12, rel=1e-6)
    for r, result in heat.main(tmp_path).items():
        assert abs(result.mean - gibbs_norm(r, 25)) < 4 * result.std_error < 0.1 * result.mean
        # Without the coupling, a difference would have twice the variance of a level.
        assert result.levels[2].variance < 0.1 * result.levels[2].fine_variance
    assert (tmp_path / "heat.png").stat().st_size > 10_000


def test_stokes(tmp_path):
    m = np.arange(1, 1000) ** 2
    assert stokes.EXACT == pytest.approx(((np.pi**2 * (m[:, None] + m)) ** -2.0).sum(), rel=1e-5)
    mean, error = stokes.main(tmp_path)
    assert abs(mean - stokes.EXACT) < 4 * error < 0.07 * stokes.EXACT
    assert (tmp_path / "stokes.png").stat().st_size > 10_000


def test_full_multigrid(tmp_path):
    changes, errors = multigrid.main(tmp_path)
    assert 0.9 < np.log2(changes[-2] / changes[-1]) < 1.1
    assert (errors < 0.1 * changes).all()
    assert (tmp_path / "multigrid.png").stat().st_size > 10_000
