"""Problems for the estimator that are drawn at random, and whose answers are known exactly.

The quantity is an increasing function g of a standard normal x. Level l evaluates g at x plus a bias and a
scatter that vanish as l grows, so each statistic of the limit is a quadrature in one dimension.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant

SAMPLINGS = "random", "antithetic", "sobol"
STATISTICS = "mean", "std", "quantile", "cdf", "sf", "cvar", "pdf"

#: No run on these laws has a reason to warn.
WELL_BEHAVED = "normal", "skewed", "bounded"
#: These have a density.
SMOOTH = *WELL_BEHAVED, "heavy"
LAWS = *SMOOTH, "atoms", "moving atoms", "gap", "rare jump"
BIASES = "one term", "two terms", "two signs", "logarithm"


def draw_law(name, rng):
    """Return g, and the points where it jumps or has a kink."""
    u, c, kind = rng.random(), rng.uniform(-1, 1.5), rng.integers(3)
    if name == "normal":
        return lambda x: x, []
    if name == "skewed":
        sign = rng.choice([-1, 1])
        return lambda x: sign * np.exp(sign * (0.15 + 0.45 * u) * x), []
    if name == "bounded":
        return lambda x: ndtr(x) ** (0.5 + 2 * u), []
    if name == "heavy":
        return (lambda x: np.exp((0.8 + 0.7 * u) * x)) if kind else (
            lambda x: np.sinh((0.8 + 0.5 * u) * x)
        ), []
    if name == "gap":
        return lambda x: x + (2 + 6 * u) * (x > c), [c]
    if name == "rare jump":
        edge, height = -ndtri(0.01 * 4**u), rng.uniform(5, 30)
        return lambda x: x + height * (x > edge), [edge]
    if kind == 0:
        return lambda x: 1.0 + (x > c), [c]
    if kind == 1:
        return lambda x: 1 + np.maximum(x - c, 0), [c]
    return lambda x: np.floor((0.7 + u) * x + c), (np.arange(-25, 25) - c) / (0.7 + u)


def draw_bias(name, rng):
    """Return the bias as a function of the level."""
    size, rate = rng.choice([-1, 1]) * 0.03 * 10 ** rng.random(), rng.uniform(1, 3)
    slower, share = max(rate * rng.uniform(0.4, 0.7), 0.75), 0.05 * 20 ** rng.random()
    return {
        "one term": lambda l: size * 2 ** (-rate * l),
        "two terms": lambda l: size * (2 ** (-rate * l) + share * 2 ** (-slower * l)),
        "two signs": lambda l: size * (2 ** (-rate * l) - share * 2 ** (-slower * l)),
        "logarithm": lambda l: size * (1 + share * l) * 2 ** (-rate * l),
    }[name]


def density(x):
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def expectation(f, breaks):
    """E f(x), by Gauss's rule on panels that end at the breaks."""
    edges = np.union1d(np.linspace(-14, 14, 113), np.clip(breaks, -14, 14))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    return float((half * weights * density(x) * f(x)).sum())


class Outcome(NamedTuple):
    """What one run delivered. The errors are in units of the tolerance."""

    families: tuple[str, ...]
    error: float
    reported: float
    converged: bool
    warned: bool
    cost: float

    @property
    def silently_wrong(self):
        return self.converged and not self.warned and abs(self.error) > 3 * self.reported + 1e-6


class Problem:
    """The problem with this number. A keyword such as ``law="heavy"`` fixes one of its families."""

    def __init__(self, number, **fixed):
        self.number, rng = number, np.random.default_rng([2024, number])
        choices = {"law": LAWS, "bias": BIASES, "sampling": SAMPLINGS}
        family = {key: str(rng.choice(names)) for key, names in choices.items()} | fixed
        self.law, self.sampling = family["law"], family["sampling"]
        names = ["mean", "mean", *STATISTICS[: None if self.law in SMOOTH else -1]]
        self.statistic = fixed.get("statistic", str(rng.choice(names)))
        self.families = self.law, family["bias"], self.sampling, self.statistic
        (self.g, self.breaks), self.bias = draw_law(self.law, rng), draw_bias(family["bias"], rng)

        # Sobol' points gain the more, the more of x is in one coordinate.
        self.weights = np.array([1, *rng.random(2) * rng.integers(2)])
        self.weights /= np.linalg.norm(self.weights)
        self.scatter, self.tilt, self.rate = 0.03 * 10 ** rng.random(), rng.uniform(-1, 1), rng.uniform(1, 2)
        self.scale, self.shift = 10 ** rng.uniform(-12, 12), rng.choice([0, 0, 1000])
        self.growth = rng.choice([2, 4])

        self.target, exact, spread = self._question(rng)
        self.exact, self.tolerance = exact, spread / math.sqrt(100 * 50 ** rng.random())

    def value(self, level, normals):
        """The quantity on a level, for four standard normals along the last axis."""
        x, bias = normals[..., :3] @ self.weights, self.bias(level)
        z = x + bias + self.scatter * 2 ** (-self.rate * level) * (normals[..., 3] + self.tilt * x)
        return self.scale * (self.shift + self.g(z) * (1 + bias * (self.law == "moving atoms")))

    def _question(self, rng):
        """Return the target, its exact value, and about the error of that statistic from one sample."""
        g, scale, p = self.g, self.scale, rng.choice([0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
        z = ndtri(p)

        def moments(f):
            mean = expectation(f, [*self.breaks, z])
            return mean, math.sqrt(expectation(lambda x: (f(x) - mean) ** 2, [*self.breaks, z]))

        def placed(value):
            return scale * (self.shift + value)

        mean, std = moments(g)
        slope = (g(z + 1e-5) - g(z - 1e-5)) / 2e-5 if self.law in SMOOTH else min(std, 1)
        if self.statistic == "mean":
            return None, placed(mean), scale * std
        if self.statistic == "std":
            return (
                lambda r: r.std(),
                scale * std,
                scale * min(moments(lambda x: (g(x) - mean) ** 2)[1] / std / 2, 2 * std),
            )
        if self.statistic == "quantile":
            return lambda r: r.quantile(p), placed(g(z)), scale * slope * math.sqrt(p * (1 - p)) / density(z)
        if self.statistic == "cvar":
            excess, spread = moments(lambda x: np.maximum(g(x) - g(z), 0) / (1 - p))
            return lambda r: r.cvar(p), placed(g(z) + excess), scale * max(spread, std)
        if self.statistic == "pdf":
            exact = density(z) / slope / scale
            return lambda r: r.pdf(placed(g(z))), exact, 3 * exact
        x = g(z) + 0.3 * rng.random() * (self.law not in SMOOTH)  # Beside an atom, and not on it.
        low, high = z, 14
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if g(middle) <= x else (low, middle)
        exact = ndtr(low if self.statistic == "cdf" else -low)
        return (
            lambda r: getattr(r, self.statistic)(placed(x)),
            exact,
            max(math.sqrt(exact * (1 - exact)), 0.1),
        )

    def estimator(self, **options):
        if self.sampling != "random":
            return MLMC(lambda level: _Level(self, level), sampling=self.sampling, **options)

        def sampler(level, indices):  # Quicker than a model, as it takes whole batches.
            bits = np.random.PCG64([self.number, level]).advance(4 * int(indices[0]))
            normals = ndtri(np.random.Generator(bits).random((len(indices), 4)))
            return self.value(level, normals), self.value(max(level - 1, 0), normals)

        return MLMC.from_sampler(sampler, **options)

    def solve(self):
        mlmc = self.estimator(seed=self.number, max_level=14, cost=lambda level: float(self.growth) ** level)
        with warnings.catch_warnings(action="ignore", category=MLMCWarning):
            return mlmc.estimate(self.tolerance, target=self.target, max_samples=1e7)

    def outcome(self):
        try:
            result = self.solve()
        except ValueError as error:
            if "max_samples" not in str(error):
                raise
            return Outcome(self.families, math.nan, math.nan, converged=False, warned=True, cost=math.nan)
        value, rmse = (result.target.value, result.target.rmse) if self.target else (result.mean, result.rmse)
        warned = bool(result.warnings or self.target and result.target.warnings)
        errors = (value - self.exact) / self.tolerance, rmse / self.tolerance
        return Outcome(self.families, *errors, result.converged, warned, result.cost)


class _Level:
    def __init__(self, problem, level):
        self.problem, self.level, self.noise = problem, level, RandomConstant(shape=4)
        self.normals = self.noise.dat.data_ro

    def __call__(self):
        return float(self.problem.value(self.level, self.normals))
