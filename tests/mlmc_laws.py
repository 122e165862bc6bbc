"""Samplers and a model whose quantity has a known distribution on every level."""

import functools
import math

import numpy as np
from firedrake import COMM_SELF, FunctionSpace, IntervalMesh, TestFunction, assemble, dx
from mlmc_problems import normals
from scipy import stats
from scipy.special import ndtr

from firedrake_whitenoise import MLMC, MaternField, WhiteNoise


def sampler_of(function, seed):
    """A sampler of ``function(x, y, e)``, for standard normals x and y, with e = 4**-level."""

    def sampler(level, indices):
        x, y = normals(seed, level, indices, 2).T
        return function(x, y, 4.0**-level), function(x, y, 4.0 ** (1 - level)) if level else None

    return sampler


def estimator_of(function, seed=0, **options):
    return MLMC.from_sampler(sampler_of(function, seed), **{"cost": lambda level: 4**level} | options)


def normal(x, y, e):
    return (1 - 0.3 * e) * x + 0.2 * e * y - 0.3 * e


def width(e):
    return np.hypot(1 - 0.3 * e, 0.2 * e)


class Mixture(stats.rv_continuous):
    """Two unit normals, 8 apart."""

    def _cdf(self, x, p):
        return (1 - p) * ndtr(x) + p * ndtr(x - 8)

    def _pdf(self, x, p):
        return (1 - p) * stats.norm.pdf(x) + p * stats.norm.pdf(x - 8)


#: A quantity, and its distribution for each e.
LAWS = {
    "lognormal": (
        lambda x, y, e: np.exp(normal(x, y, e) / 2),
        lambda e: stats.lognorm(width(e) / 2, scale=np.exp(-0.15 * e)),
    ),
    "beside a large mean": (
        lambda x, y, e: 1e5 + np.exp(normal(x, y, e) / 2),
        lambda e: stats.lognorm(width(e) / 2, 1e5, np.exp(-0.15 * e)),
    ),
    "tiny": (
        lambda x, y, e: 1e-30 * normal(x, y, e),
        lambda e: stats.norm(-0.3e-30 * e, 1e-30 * width(e)),
    ),
    "bounded": (lambda x, y, e: ndtr(x) ** (1 + e), lambda e: stats.beta(1 / (1 + e), 1)),
    "with a gap": (lambda x, y, e: x + 8 * (y > 0.5 + e), lambda e: Mixture()(ndtr(-0.5 - e))),
}

POISSON = stats.poisson(4)


def count(x, y, e):
    return np.searchsorted(stats.poisson.cdf(np.arange(40), 4 - e), ndtr(x))


def cvar(law, p):
    x = np.linspace(*law.ppf([p, 1 - 1e-12]), 20_001)
    return x[0] + np.diff(x) @ law.sf((x[1:] + x[:-1]) / 2) / (1 - p)


class Lognormal:
    """exp of the average of a Matérn field over (0, 50), on meshes that are not nested.

    The average is linear in the noise, so its weights are found once, and a sample needs no solve.
    """

    def __init__(self, level):
        V = FunctionSpace(IntervalMesh(2 * 2**level + 1, 50.0, comm=COMM_SELF), "CG", 1)
        self.noise = WhiteNoise(V)
        u = MaternField(V, nu=1.5, length=30, std=0.7, noise=self.noise, boundary="dirichlet")
        average = assemble(TestFunction(V) / 50 * dx).dat.data_ro
        noises, averages = [], []
        for z in np.eye(self.noise.num_normals):
            noises.append(self.noise.set_normals(z).dat.data_ro.copy())
            averages.append(average @ u.update().dat.data_ro)
        self.width, self.weights = np.linalg.norm(averages), np.linalg.lstsq(noises, averages)[0]
        self.values = self.noise.dat.data_ro

    def __call__(self):
        return math.exp(self.weights @ self.values)

    @staticmethod
    @functools.cache
    def model():
        return functools.cache(Lognormal)

    @classmethod
    def law(cls, level=8):
        return stats.lognorm(cls.model()(level).width)
