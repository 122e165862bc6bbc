"""One ordinary program that uses every part of the package, checked against its exact law.

A pollutant spreads in a trapezoidal pond with closed walls, and decays at an uncertain rate a:

    du = (∇·exp(k)∇u − a u + k) dt + σ dW,    u = 0 at t = 0.

The field k has been measured in three places. Diffusion keeps the total ∫u, so given a, the total is
Gaussian, with a mean and a variance that follow from those of ∫k.
"""

import functools

import numpy as np
import pytest
from firedrake import *
from helpers import dense, moved
from scipy import optimize, stats

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    Observations,
    RandomConstant,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)

AREA, SIGMA, DECAY = 2.5, 0.3, stats.uniform(0.2, 1)
LENGTH, STD, MEAN = 1.5, 0.6, 0.5
DATA = Observations([[0.3, 0.3], [1.7, 1.1], [1.2, 0.2]], [1.2, 0.1, 0.9], error=[0, 0.2, 0.4])
PROBABILITY, TOLERANCE = 0.9, 0.07


def space(level, comm):
    """P1 on a trapezoid. No mesh refines another."""
    mesh = RectangleMesh(5 * 2**level + 1, 3 * 2**level + 1, 2, 1, comm=comm)
    return FunctionSpace(moved(mesh, lambda x: x + [0, 0.25] * x[:, :1] * x[:, 1:]), "CG", 1)


def num_steps(level):
    """No grid in time refines another either."""
    return 4 * 2**level + 1


class Pond:
    def __init__(self, level, comm):
        V = space(level, comm)
        prior = {"nu": 1, "length": LENGTH, "std": STD, "mean": MEAN, "boundary": "neumann"}
        self.k = MaternField(V, **prior, exact_variance=True, observations=DATA)
        self.dW = WhiteNoise(V, times=np.linspace(0, 1, num_steps(level) + 1))
        self.decay = RandomConstant(DECAY)
        self.noise = {"k": self.k.noise, "forcing": self.dW, "decay": self.decay}

        self.u, self.old, dt = Function(V), Function(V), Constant(self.dW.dt)
        w, v = TrialFunction(V), TestFunction(V)
        self.a = ((1 + dt * self.decay) * w * v + dt * exp(self.k) * inner(grad(w), grad(v))) * dx
        self.L = (self.old + dt * self.k) * v * dx + SIGMA * self.dW
        self.solver = RepeatedSolver(self.a == self.L, self.u, spd=True)
        self.total = RepeatedFunctional(self.u * dx)

    def __call__(self):
        self.k.update()
        self.u.assign(0)
        for _ in self.dW.steps():
            self.old.assign(self.u)
            self.solver.solve()
        return {"total": self.total(), "u": self.u}


class Study:
    """The program. Ctrl-C comes when level 0 reaches the sample ``interrupt_at``."""

    def __init__(self, ensemble, checkpoint=None, interrupt_at=None):
        self.coarsest_samples = set()
        study = self

        class Watched(Pond):
            def __init__(self, level):
                super().__init__(level, ensemble.comm)
                self.level = level

            def __call__(self):
                if self.level == 0:
                    if self.dW.index == interrupt_at:
                        raise KeyboardInterrupt
                    study.coarsest_samples.add(self.dW.index)
                return super().__call__()

        self.model = Watched
        self.options = {"ensemble": ensemble, "checkpoint": checkpoint, "cost": lambda level: 4**level}

    def estimate(self, seed=1):
        mlmc = MLMC(self.model, max_level=3, seed=seed, sampling="sobol", **self.options)
        return mlmc.estimate(
            rmse=TOLERANCE, target=lambda result: result["total"].quantile(PROBABILITY), max_samples=20_000
        )


@functools.cache
def uninterrupted():
    return Study(Ensemble(COMM_SELF, 1)).estimate()


@functools.cache
def source_moments(level):
    """The mean and the variance of ∫k on a level's mesh, by dense kriging."""
    V = space(level, COMM_SELF)
    w, v = TrialFunction(V), TestFunction(V)
    M, K = dense(w * v * dx), dense(inner(grad(w), grad(v)) * dx)
    response = np.linalg.inv(M + LENGTH**2 / 8 * K)
    C = response @ M @ response
    C *= STD**2 / np.sqrt(np.outer(C.diagonal(), C.diagonal()))
    reader = PointEvaluator(V.mesh(), DATA.points)
    H = np.transpose([reader.evaluate(Function(V, val=unit)) for unit in np.eye(V.dim())])
    gain = C @ H.T @ np.linalg.inv(H @ C @ H.T + np.diag(DATA.error**2))
    weights = M.sum(axis=0)
    return weights @ (MEAN + gain @ (DATA.values - MEAN)), weights @ (C - gain @ H @ C) @ weights


def exact_law(level, steps=None):
    """The mean, the standard deviation and the quantile of a level's total, by Gauss's rule in a."""
    (mean, variance), n = source_moments(level), steps or num_steps(level)
    points, weights = np.polynomial.legendre.leggauss(20)
    weights = weights / 2
    # Each implicit step divides the total by 1 + a dt.
    survival = (1 + DECAY.ppf((points[:, None] + 1) / 2) / n) ** -np.arange(1.0, n + 1)
    means = survival.mean(axis=1) * mean
    variances = survival.mean(axis=1) ** 2 * variance + (survival**2).mean(axis=1) * SIGMA**2 * AREA
    quantile = optimize.brentq(
        lambda x: weights @ stats.norm.cdf(x, means, np.sqrt(variances)) - PROBABILITY, -10, 10
    )
    return weights @ means, np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2), quantile


def finest_mean(result):
    """The estimate for the finest level that was sampled, without what is extrapolated beyond it."""
    return result.mean if result.extrapolated is None else result.mean - result.extrapolated


def test_the_total_has_its_exact_law():
    result = uninterrupted()
    total, q = result["total"], result.target
    assert result.converged and not result.warnings and q.rmse <= TOLERANCE
    mean, std, quantile = exact_law(len(result.samples) - 1)

    # An error comes from 8 replicates, so each check has a false-alarm rate of 1e-3 by Student's t.
    # The variance of k is right to 1e-3, and so are the moments that follow from it.
    t = stats.t(7).isf(1e-3 / 2)
    assert abs(finest_mean(total) - mean) < t * total.std_error + 1e-3 * mean
    assert abs(total.std().value - std) < t * total.std().std_error + 1e-3 * std
    assert abs(q.value - quantile) < t * q.std_error + 1e-3 * quantile

    # The reported bias must cover the way to a far finer grid in time, and to the finest mesh.
    limit = exact_law(3, steps=10_000)[2]
    assert abs(quantile - limit) < q.bias

    # A projection keeps the integral, so the two named quantities must agree.
    assert assemble(finest_mean(result["u"]) * dx) == pytest.approx(finest_mean(total), rel=1e-8)


def test_the_levels_are_coupled():
    """Each of the three inputs makes over 1% of the variance, so a lost coupling would show."""
    first, *others = uninterrupted()["total"].levels
    assert all(level.variance < 0.1**2 * first.variance for level in others)


@pytest.mark.parallel([1, 2])
def test_a_sample_is_that_of_firedrakes_own_solver():
    levels = {}
    mlmc = MLMC(lambda level: levels.setdefault(level, Pond(level, COMM_WORLD)), seed=1, sampling="sobol")
    fine, _ = mlmc.replay(1, 5)
    pond = levels[1]
    pond.u.assign(0)
    for _ in pond.dW.steps():
        pond.old.assign(pond.u)
        solve(pond.a == pond.L, pond.u)
    assert errornorm(pond.u, fine["u"]) < 1e-8 * norm(pond.u)
    assert fine["total"] == pytest.approx(assemble(pond.u * dx), rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_an_interrupted_run_ends_as_an_uninterrupted_one(tmp_path):
    """On two ranks, two members share the first job, and the ranks share each sample of the second."""
    path, expected = COMM_WORLD.bcast(tmp_path / "pond.h5"), uninterrupted()
    stop = 401  # The second of a pair, and well past the samples that level 1 calls the coarsest model for.
    with pytest.raises((KeyboardInterrupt, RuntimeError)) as interrupt:
        Study(Ensemble(COMM_WORLD, 1), path, interrupt_at=stop).estimate()
    assert "KeyboardInterrupt" in repr(interrupt.value)

    resumed = Study(Ensemble(COMM_WORLD, COMM_WORLD.size), path)
    result = resumed.estimate(seed=None)
    assert stop in resumed.coarsest_samples and len(resumed.coarsest_samples) < result.samples[0] - 100

    assert result.converged and not result.warnings and result.samples == expected.samples
    columns = result.to_arrays()
    for name, column in expected.to_arrays().items():
        assert columns[name] == pytest.approx(column, abs=1e-8, nan_ok=True)
    assert result.target.value == pytest.approx(expected.target.value, abs=1e-8)
    assert result.target.rmse == pytest.approx(expected.target.rmse, abs=1e-8)
    assert norm(result["u"].mean) == pytest.approx(norm(expected["u"].mean), abs=1e-8)
    assert norm(result["u"].variance) == pytest.approx(norm(expected["u"].variance), abs=1e-8)
