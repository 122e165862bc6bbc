"""One realisation of white noise on a whole hierarchy, solved by full multigrid.

    kappa^2 u - div(grad u) = W.

Every level sees the same noise, so each solution is a good first guess for the next. Two V-cycles a
level then leave an error well below that of the mesh, which is proportional to h.
"""

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from support import command_line, picture

from firedrake_whitenoise import CoupledWhiteNoise

KAPPA = 8
TWO_CYCLES = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_convergence_test": "skip", "pc_type": "mg"}


def main(output=".", levels=5, seed=1):
    """Return each refinement's change in u and the error that multigrid leaves, and save multigrid.png."""
    spaces = [FunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(UnitSquareMesh(8, 8), levels - 1)]
    noise = CoupledWhiteNoise(spaces, seed=seed)

    solutions, changes, errors = [], [], []
    for V, W in zip(spaces, noise):
        trial, v = TrialFunction(V), TestFunction(V)
        a = (KAPPA**2 * trial * v + inner(grad(trial), grad(v))) * dx
        exact = Function(V)
        solve(a == W, exact)  # Beyond the coarsest level, only for comparison.
        if not solutions:
            solutions.append(exact)
            continue
        u = prolong(solutions[-1], Function(V))
        changes.append(errornorm(exact, u))
        solve(a == W, u, solver_parameters=TWO_CYCLES)
        errors.append(errornorm(exact, u))
        solutions.append(u)
        print(f"{V.dim():6d} dofs: refining changes u by {changes[-1]:.2e}; the cycles miss {errors[-1]:.2e}")

    with picture(output, "multigrid.png", (9, 3)) as figure:
        limits = np.quantile(solutions[-1].dat.data_ro, [0, 1])
        for axes, level in zip(figure.subplots(1, 3), (0, levels // 2, levels - 1)):
            tripcolor(solutions[level], axes=axes, vmin=limits[0], vmax=limits[1], num_sample_points=3)
            axes.set(title=f"Level {level}", aspect=1, xticks=(), yticks=(), xlim=(0, 1), ylim=(0, 1))
    return np.array(changes), np.array(errors)


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
