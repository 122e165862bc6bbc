"""Models whose predictions are measured, and synthetic data for them."""

import math

import numpy as np
import scipy.stats
from firedrake import *

from firedrake_whitenoise import (
    MaternField,
    RandomConstant,
    RepeatedEvaluator,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)


def grid(columns, rows, margin):
    """Equally spaced points in the unit square, a row after another, at this distance from its edges."""
    xs, ys = (np.linspace(margin, 1 - margin, count) for count in (columns, rows))
    return np.array([(x, y) for y in ys for x in xs])


WELLS, MANY_WELLS = grid(4, 4, margin=0.2), grid(20, 15, margin=0.2)


class Flow:
    """Flow from left to right through the unit square, with a lognormal conductivity. It counts its calls."""

    def __init__(self, level, log_variance=1, wells=WELLS):
        cells = 16 * 2**level
        self.V = V = FunctionSpace(UnitSquareMesh(cells + level, cells - level), "CG", 1)
        self.noise, self.calls = WhiteNoise(V, seed=1), 0
        self.log_k = MaternField(V, nu=1, length=0.5, std=math.sqrt(log_variance), noise=self.noise)
        head, k = Function(V), exp(self.log_k)
        a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
        bcs = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
        self.solver = RepeatedSolver(a == 0, head, bcs=bcs, spd=True)
        self.heads = RepeatedEvaluator(head, wells)
        # The head drops by 1, so the flux equals the dissipation.
        self.flux = RepeatedFunctional(k * inner(grad(head), grad(head)) * dx(degree=2))

    def __call__(self):
        self.calls += 1
        self.log_k.update()
        self.solver.solve()
        return {"heads": self.heads(), "log_flux": math.log(self.flux())}


def measured_heads(error, log_variance=1, wells=WELLS):
    """The heads of one sample on level 3, with independent normal errors."""
    truth = Flow(3, log_variance, wells)
    truth.noise.sample(5)
    return truth()["heads"] + error * np.random.default_rng(1).standard_normal(len(wells))


class Membrane:
    """-div(a grad u) = 10 on the unit square, with an independent lognormal a in each of 8 × 8 blocks.

    It is the problem of Aristoff and Bangerth, SIAM Review 65 (2023), whose mesh is level 0. The prior of
    log a has the mean 0. It counts its calls.
    """

    def __init__(self, level, log_std=2):
        mesh = UnitSquareMesh(32 * 2**level, 32 * 2**level, quadrilateral=True)
        V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
        self.noise, self.calls = RandomConstant(scipy.stats.lognorm(log_std), 64, seed=1), 0
        centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
        self.blocks = (8 * centres.dat.data_ro).astype(int) @ [1, 8]
        self.a, u, v = Function(cells), Function(V), TestFunction(V)
        equation = self.a * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=2) == 10 * v * dx
        self.solver = RepeatedSolver(equation, u, bcs=DirichletBC(V, 0, "on_boundary"), spd=True)
        self.deflections = RepeatedEvaluator(u, grid(13, 13, margin=1 / 14))
        self.volume = RepeatedFunctional(u * dx)

    def __call__(self):
        self.calls += 1
        self.a.dat.data_wo[:] = self.noise.values()[self.blocks]
        self.solver.solve()
        return {"deflections": self.deflections(), "volume": self.volume()}


def measured_deflections(error, log_std):
    """The deflections on level 2, with independent normal errors, for one soft and one stiff inclusion.

    Their coefficients are 0.1 and 10 if ``log_std`` is 2, and are as many deviations from 1 otherwise.
    """
    normals = np.zeros((8, 8))
    normals[1:3, 1:3], normals[5:7, 5:7] = -math.log(10) / 2, math.log(10) / 2
    truth = Membrane(2, log_std)
    truth.noise.set_normals(normals.ravel())
    return truth()["deflections"] + error * np.random.default_rng(1).standard_normal(169)
