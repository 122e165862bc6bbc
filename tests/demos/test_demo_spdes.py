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


def heat_corrections(r, level, paths, rng):
    """Samples of the demo's correction on a level, with every integral by Gauss's rule in NumPy."""
    counts = [6 * 2**each + 1 for each in (level, level - 1)]
    ends = np.linspace(0, 1, np.prod(counts) + 1)  # These intervals lie in one cell of each mesh.
    points, weights = np.polynomial.legendre.leggauss(3)

    def rule(ends):
        return (ends[:-1, None] + (points + 1) / 2 * ends[1]).ravel(), np.tile(weights, len(ends) - 1) * ends[
            1
        ] / 2

    def hats(n, x):
        return np.maximum(1 - abs(n * x[:, None] - np.arange(1, n)), 0)

    def stepper(n, dt):
        x, w = rule(np.linspace(0, 1, n + 1))
        phi = hats(n, x)
        M, K = phi.T * w @ phi, n * (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1))
        inverse = np.linalg.inv(M + dt / 2 * K)

        def step(u, dW):
            v = u @ phi.T
            return (u @ (M - dt / 2 * K) + dt * r * (v - v * v * v) @ (w[:, None] * phi) + dW) @ inverse

        return step, M

    x, w = rule(ends)
    both = np.hstack([hats(n, x) for n in counts])
    values, vectors = np.linalg.eigh(both.T * w @ both)
    dt = heat.END / (16 * 4**level)
    root = (vectors * np.sqrt(dt * values.clip(min=0))).T
    (fine_step, fine_mass), (coarse_step, coarse_mass) = stepper(counts[0], dt), stepper(counts[1], 4 * dt)
    fine, coarse = (np.zeros((paths, n - 1)) for n in counts)
    for _ in range(4**level * 4):
        fine_dW, coarse_dW = np.split(
            rng.standard_normal((4, paths, len(root))) @ root, [counts[0] - 1], axis=2
        )
        for dW in fine_dW:
            fine = fine_step(fine, dW)
        coarse = coarse_step(coarse, coarse_dW.sum(axis=0))
    return (fine @ fine_mass * fine).sum(axis=1) - (coarse @ coarse_mass * coarse).sum(axis=1)


def test_heat_and_allen_cahn(tmp_path):
    assert gibbs_norm(0, 25) == pytest.approx((1 - 1 / 25) / 12, rel=1e-6)
    for r, result in heat.main(tmp_path).items():
        assert abs(result.mean - gibbs_norm(r, 25)) < 4 * result.std_error < 0.1 * result.mean
        for number, level in list(enumerate(result.levels))[1:]:
            # The variance of as many samples, drawn from NumPy's. Each side has a false-alarm rate of 2e-4.
            rng = np.random.default_rng([r, number])
            draws = rng.choice(heat_corrections(r, number, 3000, rng), (20_000, level.samples))
            low, high = np.quantile(draws.var(axis=1, ddof=1), [2e-4, 1 - 2e-4])
            assert low < level.variance < high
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
