"""Events whose probabilities are known in closed form, or by quadrature in one dimension."""

import math

import numpy as np
from firedrake import *
from scipy import integrate, optimize, stats
from scipy.stats import norm

from firedrake_whitenoise import (
    MaternField,
    RandomConstant,
    RepeatedEvaluator,
    RepeatedFunctional,
    lognormal_parameters,
)


def of_normals(function, size):
    """A model with one level, whose quantity is a function of some standard normals. It counts its calls."""

    class Level:
        calls = 0

        def __init__(self, level):
            self.noise = RandomConstant(shape=size)

        def __call__(self):
            Level.calls += 1
            return function(self.noise.values())

    return Level


def limit_for(tail, p, bracket=(0, 40)):
    return optimize.brentq(lambda x: math.log(tail(x) + 1e-300) - math.log(p), *bracket)


def averaged(function, density=norm.pdf, ends=(-12, 12)):
    x = np.linspace(*ends, 4801)
    return integrate.simpson(function(x) * density(x), x=x)


def parabola(p, bend):
    limit = limit_for(lambda x: averaged(lambda y: norm.sf(x - bend * y * y)), p)
    return lambda z: z[0] + bend * z[1] ** 2, 2, limit


def largest(p, scales):
    scales = np.array(scales, float)
    limit = limit_for(lambda x: -np.expm1(norm.logcdf(x / scales).sum()), p)
    return lambda z: (scales * z).max(), len(scales), limit


def paraboloid(p, others=20, bend=0.04):
    tail = lambda x: averaged(lambda y: norm.sf(x - bend * y), stats.chi2(others).pdf, (0, 400))  # noqa: E731
    return lambda z: z[0] + bend * z[1:] @ z[1:], others + 1, limit_for(tail, p)


def hidden(p):
    """Half of the probability is from a way that gives no warning until it is almost there."""
    far = norm.isf(p / 2)
    return lambda z: max(z[0], far + 50 * (z[1] - far)), 2, far


def accident(p):
    """A load that seldom jumps gives four fifths of the probability, in a wedge. Most normals idle."""
    start, limit = norm.isf(p**0.7), norm.isf(p / 5)
    load = limit - norm.isf(norm.sf(limit) + (p - norm.sf(limit)) / norm.sf(start))
    return lambda z: z[0] + load * (z[1] > start), 20, limit


def either_or_both(p):
    far, near = norm.isf(p / 2), norm.isf(math.sqrt(p / 2 / (1 - p / 2)))
    return lambda z: max(z[0] - far, min(z[1], z[2]) - near), 20, 0.0


def past(distance, function, measure=lambda z: z.sum() / 3):
    return lambda z: function(measure(z) - distance)


def island(p):
    distance = limit_for(lambda x: stats.ncx2.cdf(1, 3, x * x), p, (1, 12))
    return lambda z: -((z[0] - distance) ** 2 + z[1] ** 2 + z[2] ** 2), 3, -1.0


def ellipsoid(p):
    """Like the energy of a field. Pairs of equal weights make the quantity a sum of exponentials."""
    rates = 0.5 * 3.0 ** np.arange(8)
    factors = [np.prod([other / (other - rate) for other in rates if other != rate]) for rate in rates]
    log_limit = limit_for(lambda x: abs(np.dot(factors, -np.expm1(-rates * math.exp(x)))), p, (-7, 3))
    return lambda z: -np.sum(z**2 / (2 * rates.repeat(2))), 16, -math.exp(log_limit)


def slab(p):
    half = limit_for(lambda x: norm.sf(2 - x) - norm.sf(2 + x), p, (1e-12, 1))
    return lambda z: -abs(z.sum() / 2 - 2), 4, -half


#: For a probability p: a function of some normals, their number, and the limit that it exceeds that often.
EVENTS = {
    "linear": lambda p: (lambda z: z.sum(), 9, 3 * norm.isf(p)),
    "exponential": lambda p: (lambda z: 1e9 * np.exp(z.sum()), 9, 1e9 * np.exp(3 * norm.isf(p))),
    "two tails": lambda p: (lambda z: abs(z.sum()), 9, 3 * norm.isf(p / 2)),
    "unequal tails": lambda p: (
        lambda z: abs(z[0] + 0.15),
        1,
        limit_for(lambda x: norm.sf(x - 0.15) + norm.sf(x + 0.15), p),
    ),
    "largest of 5": lambda p: largest(p, [1, 0.98, 0.95, 0.9, 0.5]),
    "largest of 40": lambda p: largest(p, [1] * 40),
    "all of 3": lambda p: (lambda z: z[:3].min(), 8, norm.isf(p ** (1 / 3))),
    "convex": lambda p: parabola(p, -0.5),
    "concave": lambda p: parabola(p, 0.2),
    "nearly a circle": lambda p: parabola(p, 0.08),
    "paraboloid": paraboloid,
    "circle": lambda p: (lambda z: z @ z, 2, stats.chi2.isf(p, 2)),
    "sphere in 10": lambda p: (lambda z: z @ z, 10, stats.chi2.isf(p, 10)),
    "sphere in 100": lambda p: (lambda z: z @ z, 100, stats.chi2.isf(p, 100)),
    "small ball": lambda p: (lambda z: -(z @ z), 5, -stats.chi2.ppf(p, 5)),
    "small ellipsoid": ellipsoid,
    "product": lambda p: (
        lambda z: z[0] * z[1],
        6,
        limit_for(lambda x: 2 * averaged(lambda y: norm.sf(x / y), ends=(1e-3, 12)), p),
    ),
    "plateau below": lambda p: (past(norm.isf(p), lambda x: max(x, 0)), 9, 0.0),
    "plateau above": lambda p: (past(norm.isf(p), lambda x: min(x, 0.01)), 9, 0.0),
    "stairs": lambda p: (past(norm.isf(p), math.floor), 9, -0.5),
    "indicator": lambda p: (past(norm.isf(p / 3), lambda x: x > 0, lambda z: z[:3].max()), 9, 0.5),
    "hidden": hidden,
    "accident": accident,
    "one, or both of two": either_or_both,
    "island": island,
    "slab": slab,
}


class Bar:
    """−(a u′)′ = 1 with u(0) = 0 = u′(1). The lognormal a has the mean 1, the standard deviation 0.1, and a
    logarithm with the correlation exp(−r / 0.01)."""

    #: P(u(1) ≥ 0.535), from an exact autoregressive field and importance sampling, to ± 1.2e-6.
    PROBABILITY = 1.859e-4

    def __init__(self, level, comm=COMM_WORLD):
        V = FunctionSpace(UnitIntervalMesh(100 * 2**level, comm=comm), "CG", 1)
        mean, std = lognormal_parameters(1, 0.1)
        self.log_a = MaternField(V, nu=0.5, length=0.02, mean=mean, std=std)
        self.noise, (x,) = self.log_a.noise, SpatialCoordinate(V.mesh())
        self.end = RepeatedFunctional((1 - x) * exp(-self.log_a) * dx(degree=4))

    def __call__(self):
        self.log_a.update()
        return self.end()


class Probed:
    """A field on a ragged domain in map coordinates. ``quantity`` is a function of three wells."""

    WELLS = np.array([[5e5 + 150, 6e6 + 100], [5e5 + 500, 6e6 + 250], [5e5 + 800, 6e6 + 120]])

    def __init__(self, level, quantity=np.max, comm=COMM_WORLD):
        mesh = UnitSquareMesh(6 * 2**level + level, 4 * 2**level, comm=comm)
        x, y = mesh.coordinates.dat.data_ro.T
        mesh.coordinates.dat.data[:] = np.c_[5e5 + 900 * x, 6e6 + 300 * y * (1 + 0.2 * np.sin(7 * x) ** 2)]
        self.u = MaternField(FunctionSpace(mesh, "CG", 1), nu=3, length=500, check_variance=False)
        self.noise, self.read = self.u.noise, RepeatedEvaluator(self.u, self.WELLS)
        self.quantity, self.calls = quantity, 0

    def __call__(self):
        self.calls += 1
        self.u.update()
        return {"q": self.quantity(values := self.read()), "values": values, "first": values[0], "u": self.u}


def slopes(level, name):
    """The derivatives of a linear level's quantity in its normals, as rows. It must be zero without noise."""
    columns = []
    for z in np.eye(level.noise.num_normals):
        level.noise.set_normals(z)
        columns.append(np.ravel(level()[name]).copy())
    return np.transpose(columns)


def above_any(covariance, limit):
    """P(max > limit) for a normal vector, by inclusion and exclusion. Triples are bounded, and negligible."""
    scores, total = limit / np.sqrt(covariance.diagonal()), 0.0
    for i, score in enumerate(scores):
        total += norm.sf(score)
        for j in range(i):
            r = covariance[i, j] / math.sqrt(covariance[i, i] * covariance[j, j])
            beyond = lambda y: norm.sf((scores[j] - r * y) / math.sqrt(1 - r * r))  # noqa: B023, E731
            total -= averaged(beyond, ends=(score, 14))
    return total
