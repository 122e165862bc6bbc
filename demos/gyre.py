"""An anomaly of sea temperature, stirred by two gyres and forced by the weather.

    du + (b . grad u - D laplace u + r u) dt = dQ on (0, 2) x (0, 1),    no flux through the shore.

The weather dQ is white in time and a Matérn field in space: the increment of a Q-Wiener process.
"""

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MaternField, RepeatedSolver, WhiteNoise

DIFFUSION, RELAXATION, STD, END = 2e-3, 0.5, 1.0, 2.0


class Gyres:
    """The midpoint rule, on n cells across the basin."""

    def __init__(self, n=48, steps=200, seed=1):
        mesh = RectangleMesh(2 * n, n, 2, 1)
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.noise = WhiteNoise(V, times=np.linspace(0, END, steps + 1), seed=seed)
        self.dQ = MaternField(V, nu=2, length=0.5, std=STD, noise=self.noise, exact_variance=True)
        self.stream = Function(V).interpolate(0.3 * sin(pi * x) * sin(pi * y))
        self.u, self.old = Function(V), Function(V)
        u, v, dt = TrialFunction(V), TestFunction(V), Constant(self.noise.dt)
        mid, current = (u + self.old) / 2, curl(self.stream)
        losses = (dot(current, grad(mid)) + RELAXATION * mid) * v + DIFFUSION * dot(grad(mid), grad(v))
        F = ((u - self.old - self.dQ) * v + dt * losses) * dx
        self.solver = RepeatedSolver(lhs(F) == rhs(F), self.u)

    def walk(self, path):
        """Start from rest, and yield the time after each step of this path."""
        self.u.assign(0)
        for t, _ in self.noise.sample(path).steps():
            self.dQ.update()
            self.old.assign(self.u)
            self.solver.solve()
            yield t


def main(output=".", seed=1):
    """Save gyre.png, with a step of the weather and three moments of one path. Return those moments."""
    from firedrake.pyplot import tricontour, tripcolor

    sea = Gyres(seed=seed)
    moments = {t: sea.u.copy(deepcopy=True) for t in sea.walk(0) if np.isclose(t, [0.1, 0.7, END]).any()}
    fields = {"One step of the weather, dQ": sea.dQ} | {f"u at t = {t:.1f}": u for t, u in moments.items()}
    with picture(output, "gyre.png", (10, 5)) as figure:
        for axes, (title, field) in zip(figure.subplots(2, 2).flat, fields.items()):
            most = abs(field.dat.data_ro).max()
            figure.colorbar(tripcolor(field, axes=axes, cmap="RdBu_r", vmin=-most, vmax=most), shrink=0.8)
            tricontour(sea.stream, levels=[-0.2, -0.1, 0.1, 0.2], axes=axes, colors="k", linewidths=0.4)
            axes.set(title=title, aspect=1, xlim=(0, 2), ylim=(0, 1), xticks=[], yticks=[])
    return moments


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
