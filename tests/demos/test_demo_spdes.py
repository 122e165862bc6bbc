"""The demos of new SPDEs, against theory. Statistical checks allow four standard errors."""

import gyre
import heat
import multigrid
import numpy as np
import pytest
import stokes
from firedrake import assemble, dx, grad
from scipy import stats
from scipy.linalg import block_diag

from firedrake_whitenoise import MLMC, RepeatedFunctional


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


def heat_correction(level):
    """The weights w of the demo's correction Σ w z² for r = 0, from the two levels' covariance in NumPy."""
    counts, dt = [6 * 2**each + 1 for each in (level, level - 1)], heat.END / (16 * 4**level)
    points, weights = np.polynomial.legendre.leggauss(2)
    cells = np.prod(counts)  # Each of these lies in one cell of each mesh.
    x = ((np.arange(cells)[:, None] + (points + 1) / 2) / cells).ravel()
    hats = np.hstack([np.maximum(1 - abs(n * x[:, None] - np.arange(1, n)), 0) for n in counts])
    mass = hats.T * np.tile(weights, cells) @ hats / (2 * cells)
    sides, loads, steps, norms = [slice(counts[0] - 1), slice(counts[0] - 1, None)], [], [], []
    for n, side, step in zip(counts, sides, (dt, 4 * dt)):
        M, K = mass[side, side], n * (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1))
        loads.append(np.linalg.inv(M + step / 2 * K))
        steps.append(loads[-1] @ (M - step / 2 * K))
        norms.append(M)
    power, covariance = np.linalg.matrix_power, 0 * mass
    effects = [block_diag(power(steps[0], k) @ loads[0], loads[1]) for k in range(4)]
    onward, added = block_diag(power(steps[0], 4), steps[1]), sum(dt * B @ mass @ B.T for B in effects)
    for _ in range(4 * 4**level):
        covariance = onward @ covariance @ onward.T + added
    return np.linalg.eigvals(block_diag(norms[0], -norms[1]) @ covariance).real


def test_heat_and_allen_cahn(tmp_path):
    assert gibbs_norm(0, 25) == pytest.approx((1 - 1 / 25) / 12, rel=1e-6)
    assert heat.sine_series() == pytest.approx(1 / 12 - np.exp(-(np.pi**2)) / (2 * np.pi**2), rel=1e-5)
    results = heat.main(tmp_path, rmse=0.003)
    for r, exact in (0, heat.sine_series()), (5, 2 * gibbs_norm(5, 100) - gibbs_norm(5, 50)):
        assert results[r].converged and not results[r].warnings
        assert abs(results[r].mean - exact) < 3 * results[r].rmse < 3 * 0.003
    assert (tmp_path / "heat.png").stat().st_size > 10_000


def test_the_heat_equations_corrections_fall_at_the_rate_of_the_theory():
    """The modes beyond 1/h carry a variance of Σ 1/λ² ~ h³."""
    weights = [heat_correction(level) for level in (1, 2, 3)]
    assert 2.7 < np.log2(weights[1] @ weights[1] / (weights[2] @ weights[2])) < 3.3
    result, rng = MLMC(heat.Heat, seed=2).run([2, 300, 300, 100]), np.random.default_rng(0)
    for level, w in zip(result.levels[1:], weights, strict=True):
        # The variance of as many exact samples. Each side has a false-alarm rate of 2e-4.
        draws = rng.choice(rng.normal(size=(20_000, len(w))) ** 2 @ w, (20_000, level.samples))
        low, high = np.quantile(draws.var(axis=1, ddof=1), [2e-4, 1 - 2e-4])
        assert low < level.variance < high
    assert 2.4 < result.beta < 3.5


def test_the_gyres_keep_itos_balance_of_energy(tmp_path):
    """On average d||u||^2 = ||dQ||^2 - 2 (D ||grad u||^2 + r ||u||^2) dt: the current does no work."""
    sea, balances = gyre.Gyres(n=10, steps=40), []
    mid = (sea.u + sea.old) / 2
    losses = RepeatedFunctional(2 * (gyre.DIFFUSION * grad(mid) ** 2 + gyre.RELAXATION * mid**2) * dx)
    gains = RepeatedFunctional(2 * sea.old * sea.dQ * dx)  # A control variate of mean zero.
    for path in range(20):
        spent = sum(sea.noise.dt * losses() - gains() for _ in sea.walk(path))
        balances.append((assemble(sea.u**2 * dx) + spent) / (gyre.STD**2 * 2 * gyre.END))
    # Between the nodes the variance is lower, by about 4% on this mesh, and a step loses r dt / 2.
    assert 0.88 < np.mean(balances) < 1 and stats.sem(balances) < 0.02
    assert len(gyre.main(tmp_path)) == 3 and (tmp_path / "gyre.png").stat().st_size > 10_000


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
