"""The most probable conductivity, given heads measured in some wells, through the adjoint.

    -div(exp(m) grad h) = 1 on the unit square,    h = 0 on its boundary,    m a Matérn field.

The control is the field's noise. In it the prior is just a sum of squares, so the optimiser needs no
preconditioner.
"""

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, minimize, pause_annotation
from pyadjoint import set_working_tape
from support import command_line, picture

from firedrake_whitenoise import MaternField

ERROR = 2e-3  # of a measured head
WELLS = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 8)] * 2), axis=-1).reshape(-1, 2)


def heads(m, wells):
    V = m.function_space()
    h, v = Function(V), TestFunction(V)
    flow = exp(m) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=2) == v * dx
    solve(flow, h, bcs=DirichletBC(V, 0, "on_boundary"))
    return assemble(interpolate(h, wells))


def misfit(m, measured):
    return assemble(((heads(m, measured.function_space()) - measured) / ERROR) ** 2 / 2 * dx)


def main(output=".", seed=1, n=32):
    """Return the true field, the most probable one and the measured heads, and save conductivity.png."""
    from firedrake.pyplot import tripcolor

    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    m = MaternField(V, nu=1, length=0.5, std=0.7, seed=seed)
    truth = m.copy(deepcopy=True)
    measured = heads(truth, FunctionSpace(VertexOnlyMesh(V.mesh(), WELLS), "DG", 0))
    measured += RandomGenerator(PCG64(seed=seed)).normal(measured.function_space(), 0, ERROR)

    def hold(xi):
        """Make m the field for the noise n xi. The factor gives the dofs of xi about unit size."""
        m.noise.assign(assemble(n * xi * TestFunction(V) * dx))
        return m.update()

    with set_working_tape():
        continue_annotation()
        xi = Function(V)
        J = misfit(hold(xi), measured) + assemble((n * xi) ** 2 / 2 * dx)
        pause_annotation()
        control = Control(xi, riesz_map="l2")  # SciPy wants the gradient with respect to the dofs.
        hold(minimize(ReducedFunctional(J, control), options={"maxcor": 50, "ftol": 1e-11}))
    print(f"The misfit falls from {J:.0f} to {misfit(m, measured):.0f}, for {len(WELLS)} wells.")
    print(f"The error in log conductivity is {errornorm(truth, m) / norm(truth):.0%} of the prior mean's.")

    with picture(output, "conductivity.png", (9, 4)) as figure:
        most = abs(truth.dat.data_ro).max()
        for axes, (title, f) in zip(figure.subplots(1, 2), {"True": truth, "Most probable": m}.items()):
            colours = tripcolor(f, axes=axes, cmap="RdBu_r", vmin=-most, vmax=most)
            axes.plot(*WELLS.T, "k.", markersize=3)
            axes.set(title=f"{title} log conductivity", aspect=1, xlim=(0, 1), ylim=(0, 1))
        figure.colorbar(colours)
    return truth, m, measured


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
