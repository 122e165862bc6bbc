"""Models with measured predictions, and their posteriors by dense algebra or by quadrature."""

import numpy as np
import scipy.stats
from firedrake import *

from firedrake_whitenoise import (
    FieldSum,
    MaternField,
    Observations,
    RandomConstant,
    RepeatedEvaluator,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)

POINTS = np.array([[0.13], [0.4], [0.47], [0.86]])


class Rod:
    """A field on an interval of this length. It is measured at points, and its mean square is wanted."""

    def __init__(self, level, comm=COMM_WORLD, cells=12, points=POINTS, length=1.0):
        mesh = IntervalMesh(cells * 2**level + level, length, comm=comm)
        self.V, self.length, self.calls = FunctionSpace(mesh, "CG", 1), length, 0
        self.u = self.field()
        self.noise, self.read = self.u.noise, RepeatedEvaluator(self.u, points * length)
        self.moment = RepeatedFunctional(self.u * SpatialCoordinate(mesh)[0] / length**2 * dx)

    def field(self):
        return MaternField(self.V, nu=1.5, length=0.4 * self.length)

    def __call__(self):
        self.calls += 1
        self.u.update()
        return {"y": self.read(), "q": self.moment(), "u": self.u}


class Kriged(Rod):
    """A sum of two fields with boreholes and an unknown trend, beside a random offset of the instrument."""

    def field(self):
        parts = [MaternField(self.V, nu=1.5, length=length, std=std) for length, std in ((0.8, 1), (0.3, 0.5))]
        boreholes = Observations([0.05, 0.3, 0.6], [1.0, 0.2, 0.7], error=0.2)
        return FieldSum(parts, observations=boreholes, trend=[1, SpatialCoordinate(self.V.mesh())[0]])

    def __init__(self, level, comm=COMM_WORLD):
        super().__init__(level, comm)
        self.offset = RandomConstant(scipy.stats.norm(0.1, 0.3))
        self.noise = {"field": self.u.noise, "offset": self.offset}

    def __call__(self):
        values = super().__call__()
        return values | {"y": values["y"] + float(self.offset), "offset": float(self.offset)}


class Heat:
    """The heat equation with noise in space and time. It is measured halfway and at the end."""

    def __init__(self, level, comm=COMM_WORLD):
        V = FunctionSpace(UnitIntervalMesh(6 * 2**level, comm=comm), "CG", 1)
        self.steps = 4 * 2**level
        self.noise = WhiteNoise(V, times=np.linspace(0, 0.2, self.steps + 1))
        self.u, self.old, v, w = Function(V), Function(V), TestFunction(V), TrialFunction(V)
        a = (w * v + Constant(0.2 / self.steps) * inner(grad(w), grad(v))) * dx
        self.solver = RepeatedSolver(a == self.old * v * dx + self.noise, self.u, spd=True)
        self.read, self.total = RepeatedEvaluator(self.u, POINTS[::3]), RepeatedFunctional(self.u * dx)

    def __call__(self):
        self.u.dat.data_wo[:], readings = 0, []
        for _ in self.noise.steps():
            self.old.dat.data_wo[:] = self.u.dat.data_ro
            self.solver.solve()
            readings.append(self.read())
        return {"y": np.r_[readings[self.steps // 2 - 1], readings[-1]], "q": self.total()}


class Plate:
    """A vector field on stretched, distorted cells far from the origin. Its divergence is measured."""

    def __init__(self, level, comm=COMM_WORLD):
        mesh = UnitSquareMesh(5 * 2**level, 4 * 2**level, quadrilateral=True, comm=comm)
        x, y = mesh.coordinates.dat.data_ro.T
        mesh.coordinates.dat.data[:] = np.c_[5e5 + 900 * x, 6e6 + 300 * y * (1 + 0.3 * x)]
        self.u = MaternField(VectorFunctionSpace(mesh, "CG", 1), nu=1, length=500, boundary="neumann")
        points = np.array([5e5, 6e6]) + [[100, 50], [500, 200], [800, 100]]
        self.noise, self.read = self.u.noise, RepeatedEvaluator(self.u[0] - 2 * self.u[1], points)
        self.total = RepeatedFunctional(self.u[0] / 3e5 * dx)

    def __call__(self):
        self.u.update()
        return {"y": self.read(), "q": self.total()}


def noises_of(level):
    noise = level.noise
    parts = noise.values() if isinstance(noise, dict) else [noise]
    return [each for part in parts for each in (part if isinstance(part, list) else [part])]


def linear_map(level):
    """For a linear level on one rank: its values for zero normals, and their derivatives, by name."""
    noises = noises_of(level)
    ends = np.cumsum([noise.num_normals for noise in noises])

    def at(z):
        for noise, part in zip(noises, np.split(z, ends[:-1])):
            noise.set_normals(part)
        return {n: np.ravel(x.dat.data_ro if isinstance(x, Function) else x).copy() for n, x in level().items()}

    origin, columns = at(np.zeros(ends[-1])), [at(z) for z in np.eye(ends[-1])]
    return origin, {name: np.array([each[name] - origin[name] for each in columns]).T for name in origin}


def dense_posterior(linear, measured, covariance):
    """Return the means and the variances by name, and the log evidence."""
    origin, slopes = linear
    total = slopes["y"] @ slopes["y"].T + covariance
    gain = np.linalg.solve(total, slopes["y"]).T
    means = {name: origin[name] + A @ gain @ (measured - origin["y"]) for name, A in slopes.items()}
    variances = {name: np.sum((A - A @ gain @ slopes["y"]) * A, axis=1) for name, A in slopes.items()}
    return means, variances, scipy.stats.multivariate_normal(origin["y"], total).logpdf(measured)


def of_two_numbers(predict):
    """A model of two standard normals, whose wanted quantity is a + b / 2."""

    class Level:
        def __init__(self, level):
            self.noise = RandomConstant(shape=2)

        def __call__(self):
            a, b = self.noise.values()
            return {"y": predict(a, b), "q": a + b / 2}

    return Level


def by_quadrature(predict, distribution, covariance=((1, 0), (0, 1)), points=1301):
    """Return the values of a + b / 2 on a grid, their posterior probabilities, and the log evidence."""
    grid = np.linspace(-6.5, 6.5, points)
    z = np.array(np.meshgrid(grid, grid + 1e-3)).reshape(2, -1)
    a, b = np.linalg.cholesky(covariance) @ z
    logs = distribution.logpdf(np.transpose(predict(a, b)))
    weights = np.exp(logs.reshape(len(a), -1).sum(axis=1) - (z**2).sum(axis=0) / 2)
    return a + b / 2, weights / weights.sum(), np.log(weights.sum() * (grid[1] - grid[0]) ** 2 / 2 / np.pi)


def methods(mlmc, count=1):
    return mlmc._session.hierarchy.source.inference(count).methods
