"""Stokes flow in a box with slippery walls, stirred by white noise: noise on a mixed space.

    -div(grad u) + grad p = W,    div u = 0.

The noise on the mixed space has a part for each equation. Splitting its field keeps the one for the momentum.
"""

import numpy as np
from firedrake import *
from firedrake.pyplot import quiver, tripcolor
from support import command_line, picture

from firedrake_whitenoise import RepeatedFunctional, RepeatedSolver, WhiteNoise

# The sum of 1 / eigenvalue^2 over the Stokes eigenvalues pi^2 (m^2 + n^2), through Catalan's constant.
EXACT = (np.pi**2 / 6 * 0.915965594177219 - np.pi**4 / 90) / np.pi**4


def main(output=".", samples=3000, seed=1):
    """Return the mean of ||u||^2 with its standard error, and save stokes.png."""
    mesh = UnitSquareMesh(12, 12)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    W = WhiteNoise(Z, seed=seed)
    force, _ = split(W.field)

    (u, p), (v, q) = TrialFunctions(Z), TestFunctions(Z)
    # The tiny last term fixes the pressure's constant.
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q) * dx
    walls = [DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), DirichletBC(Z.sub(0).sub(1), 0, (3, 4))]
    flow = Function(Z)
    solver = RepeatedSolver(a == inner(force, v) * dx, flow, bcs=walls)
    energy = RepeatedFunctional(split(flow)[0] ** 2 * dx)

    values = np.empty(samples)
    for index in range(samples):
        W.sample(index)
        solver.solve()
        values[index] = energy()
    mean, error = values.mean(), values.std(ddof=1) / np.sqrt(samples)
    print(f"E||u||^2 = {mean:.5f} ± {error:.5f}; exactly {EXACT:.5f}")

    velocity, pressure = flow.subfunctions
    with picture(output, "stokes.png", (4.8, 4)) as figure:
        axes = figure.subplots(subplot_kw={"aspect": 1, "title": "Velocity and pressure of one sample"})
        figure.colorbar(tripcolor(pressure, axes=axes, cmap="RdBu_r"))
        quiver(velocity, axes=axes, cmap="Greys", clim=(-1, 0))
    return mean, error


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
