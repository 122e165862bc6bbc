"""What sets the order β of the variance for Darcy flow with ν = 3 and P2, in 2D.

To first order in the field, ‖q‖² is a constant plus ⟨W, w⟩, for the white noise W and a function w that four
solves give on each mesh. That part of a correction has the variance ‖w_fine - w_coarse‖², with no sampling.
"""

import itertools
import math

import numpy as np
from darcy import INNER, Darcy
from firedrake import *
from hierarchies import spacing

from firedrake_whitenoise import (
    MLMC,
    RepeatedFunctional,
    RepeatedSolver,
    SupermeshProjector,
    lognormal_parameters,
)

NU, DEGREE = 3, 2
FINER_QUADRATURE = 10  # Darcy's own has degree 4.


def response(box, length=0.2, smooth=False):
    """The function w. The ``smooth`` load has the pressure cos πx cos πy, with no corner singularities."""
    V = FunctionSpace(box, "CG", DEGREE)
    p, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(box)
    stiffness, G = inner(grad(p), grad(v)) * dx, dx(INNER, degree=3 * DEGREE)
    walls, outside = DirichletBC(V, 0, "on_boundary"), DirichletBC(V, 0, "on_boundary")
    distance = Function(V).interpolate(max_value(abs(x[0]), abs(x[1]))).dat.data_ro
    outside.nodes = np.flatnonzero(distance > 0.5 - 1e-9).astype(PETSc.IntType)

    def solution(equation, bc):
        result = Function(V)
        RepeatedSolver(equation, result, bcs=bc, spd=True, solver_parameters={"ksp_rtol": 1e-12}).solve()
        return result

    mean, std = lognormal_parameters(mean=1, std=0.2)
    load = 16 / pi**2 * cos(pi * x[0]) * cos(pi * x[1]) if smooth else 1
    q = solution(stiffness == load * v * G, outside)
    dual = solution(stiffness == 2 * q * v * G, outside)
    # The field is mean + std η (1 - Δ/κ²)⁻² W, and ‖q‖² has the slope -exp(-2 mean) ∇q·∇dual in it.
    kappa = math.sqrt(8 * NU) / length
    eta = math.sqrt(4 * math.pi * NU) / kappa
    operator = p * v * dx + Constant(kappa**-2) * stiffness
    slope = Constant(-math.exp(-2 * mean) * std * eta) * inner(grad(q), grad(dual))
    return solution(operator == solution(operator == slope * v * G, walls) * v * dx, walls)


def squared_distance(fine, coarse):
    """‖fine - coarse‖², integrated on the supermesh."""
    mixed = SupermeshProjector(coarse.function_space(), fine.function_space()).matrix
    product = mixed.createVecLeft()
    with coarse.dat.vec_ro as vector:
        mixed.mult(vector, product)
    # The terms cancel to ten digits, so each is summed without rounding.
    terms = [-2 * product.array_r * fine.dat.data_ro]
    for w in fine, coarse:
        terms.append(assemble(w * TestFunction(w.function_space()) * dx).dat.data_ro * w.dat.data_ro)
    return math.fsum(np.concatenate(terms))


def linear_part(boxes, length=0.2, smooth=False):
    """The variance of the linear part of each correction, and the h of its coarser mesh."""
    pairs = itertools.pairwise(response(box, length, smooth) for box in boxes)
    return [
        {"h": spacing(box), "variance": squared_distance(fine, coarse)}
        for box, (coarse, fine) in zip(boxes, pairs)
    ]


class Parts(Darcy):
    """Calling it gives ‖q‖², what a finer quadrature adds to that, and what its linear part leaves out."""

    def __init__(self, box):
        super().__init__(box, degree=DEGREE, nu=NU)
        V = self.q.function_space()
        q, p, v = Function(V), TrialFunction(V), TestFunction(V)
        a = exp(self.u) * inner(grad(p), grad(v)) * dx(degree=FINER_QUADRATURE)
        self.finer_solver = RepeatedSolver(a == v * dx, q, bcs=DirichletBC(V, 0, "on_boundary"), spd=True)
        self.finer_norm = RepeatedFunctional(q**2 * dx)
        self.w = response(box).dat.data_ro.copy()

    def __call__(self):
        value = super().__call__()
        self.finer_solver.solve()
        linear = self.noise.dat.data_ro @ self.w
        return {"variance": value, "quadrature": self.finer_norm() - value, "nonlinear": value - linear}


def sampled_parts(boxes, samples, seed, checkpoint):
    """The sampled variances of the corrections of `Parts`, and the h of their coarser meshes."""
    mlmc = MLMC(lambda level: Parts(boxes[level]), max_level=len(boxes) - 1, seed=seed, checkpoint=checkpoint)
    result = mlmc.run([samples] * len(boxes))
    return [
        {"h": spacing(box), "samples": result["variance"].samples[level]}
        | {name: part.levels[level].variance for name, part in result.items()}
        for level, box in enumerate(boxes[:-1], start=1)
    ]
