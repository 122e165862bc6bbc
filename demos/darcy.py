"""Multilevel Monte Carlo for Darcy flow with a lognormal Matérn coefficient, on meshes that are not nested.

    -div(exp(u) grad q) = 1 in G = (-1/2, 1/2)^d,    q = 0 on the boundary of G.

The field u is solved for on D = (-1, 1)^d, whose walls are too far from G to disturb its covariance.
This is the main result of Croci, Giles, Rognes and Farrell (2018). Under mpiexec, the ranks share out
the samples.
"""

import argparse
import functools
import inspect
import tempfile
from pathlib import Path

from darcy_reference import REFERENCE
from firedrake import *

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    lognormal_parameters,
)

INNER, OUTER = 1, 2  # The labels of the cells in G and of the rest.


def embedded_mesh(h, dim=2, comm=COMM_WORLD, save_as=None):
    """An unstructured mesh of D with cells of size about h, of which those labelled INNER fill G.

    Gmsh's file is kept if ``save_as`` gives it a path, which must end in .msh.
    """
    try:
        import gmsh
    except ImportError as error:
        raise ImportError(
            "This demo needs Gmsh: pip install 'firedrake-whitenoise[gmsh]', or see docs/install.md."
        ) from error

    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(str(save_as or Path(folder) / "box.msh"))
        if comm.rank == 0:
            has_choice = "interruptible" in inspect.signature(gmsh.initialize).parameters  # Not if it is old.
            gmsh.initialize(readConfigFiles=False, **{"interruptible": False} if has_choice else {})
            try:
                options = {
                    "General.Terminal": 0,
                    "Mesh.MeshSizeMin": h,
                    "Mesh.MeshSizeMax": h,
                    "Mesh.Binary": 1,
                }
                for name, value in options.items():
                    gmsh.option.setNumber(name, value)
                occ = gmsh.model.occ
                _, (whole, inside) = occ.fragment([(dim, _box(occ, dim, 1))], [(dim, _box(occ, dim, 0.5))])
                occ.synchronize()
                gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside], INNER)
                gmsh.model.addPhysicalGroup(dim, [tag for _, tag in set(whole) - set(inside)], OUTER)
                gmsh.model.mesh.generate(dim)
                gmsh.write(path)
            finally:
                gmsh.finalize()
        return Mesh(path, comm=comm)


def _box(occ, dim, radius):
    add = {2: occ.addRectangle, 3: occ.addBox}[dim]
    return add(-radius, -radius, -radius if dim == 3 else 0, *[2 * radius] * dim)


class Darcy:
    """One level, on a mesh from `embedded_mesh`. Calling it gives the squared L2 norm of the pressure q."""

    def __init__(self, box, *, degree=1, nu=1, length=0.2, std=0.2):
        V = FunctionSpace(Submesh(box, box.topological_dimension, INNER), "CG", degree)
        self.noise = WhiteNoise(FunctionSpace(box, "CG", degree))
        mean, std = lognormal_parameters(mean=1, std=std)
        self.u = MaternField(
            V, nu=nu, length=length, mean=mean, std=std, boundary="dirichlet", noise=self.noise
        )

        self.q = Function(V, name="pressure")
        p, v = TrialFunction(V), TestFunction(V)
        a = exp(self.u) * inner(grad(p), grad(v)) * dx(degree=2 * degree)
        self.solver = RepeatedSolver(a == v * dx, self.q, bcs=DirichletBC(V, 0, "on_boundary"), spd=True)
        self.norm = RepeatedFunctional(self.q**2 * dx)

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return self.norm()


def main(rmse=5e-7, output=".", seed=1, cost=None, sampling="sobol"):
    """Estimate E||q||^2, print the result, save darcy.png in ``output``, and return the result.

    With a ``cost`` for each level in place of the measured time, every run takes the same samples.
    """
    ensemble = Ensemble(COMM_WORLD, 1)

    @functools.cache  # So that the picture can use the estimator's own levels.
    def darcy(level):
        return Darcy(embedded_mesh(h=0.125 / 2**level, comm=ensemble.comm))

    mlmc = MLMC(darcy, max_level=6, seed=seed, sampling=sampling, ensemble=ensemble, cost=cost)
    result = mlmc.estimate(rmse=rmse)
    mlmc.replay(level=2, index=0)  # Leaves one coupled pair of fields in levels 2 and 1.

    if COMM_WORLD.rank == 0:
        print(
            f"Darcy flow: E||q||^2, where -div(exp(u) grad q) = 1. The reference value is {REFERENCE:.5e}.\n"
        )
        print(result)
        path = Path(output) / "darcy.png"
        draw(result, {level: darcy(level).u for level in (1, 2)}, path)
        print(f"\nThe picture is in {path}")
    return result


def draw(result, fields, path):
    """Save the fields of one coupled sample beside the convergence."""
    from firedrake.pyplot import tripcolor, triplot
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2))
    result.plot(right)
    panels = left.subplots(2, 1)
    limit = max(abs(u.dat.data_ro).max() for u in fields.values())
    for axes, (level, u) in zip(panels, fields.items()):
        colours = tripcolor(u, axes=axes, cmap="RdBu_r", vmin=-limit, vmax=limit)
        lines = {"linewidths": 0.15, "edgecolors": "k"}
        triplot(u.function_space().mesh(), axes=axes, interior_kw=lines, boundary_kw={"linewidths": 0})
        axes.set(title=f"One sample of $u$, level {level}", aspect=1, xlim=(-0.5, 0.5), ylim=(-0.5, 0.5))
        axes.set(xticks=(-0.5, 0, 0.5), yticks=(-0.5, 0, 0.5))
    left.colorbar(colours, ax=panels, shrink=0.6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rmse", type=float, default=5e-7, help="the root-mean-square error to reach")
    parser.add_argument("--sampling", choices=["random", "antithetic", "sobol"], default="sobol")
    parser.add_argument("--output", default=".", metavar="DIR", help="the directory for the picture")
    PETSc.Options()["options_left"] = False  # PETSc sees these flags too, and would call them unused.
    main(**vars(parser.parse_args()))
