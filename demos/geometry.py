"""MLMC on a geometry of your own: pad() wraps each level's mesh in a box, on which the field is solved.

    -div(k grad q) = 1 in the domain,    q = 0 on its boundary,

where k is lognormal with mean 1. The quantity is the mean of q over the domain. The domain is a ring,
unless you give your own Gmsh files, one for each level and the coarsest first:

    python geometry.py coarse.msh medium.msh fine.msh --length 0.3
"""

import functools
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from firedrake import *
from gmsh_files import MeshFileError, gmsh_session, read_mesh
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    lognormal_parameters,
    pad,
)

STD = 0.3  # of k
HOLE = 0.4  # The ring's inner radius. The outer one is 1.
MARGIN = 1.5  # in correlation lengths

# With k = 1 the ring has a closed solution. Jensen's inequality puts the expectation for a random k
# between that value over E[k] and that value times E[1/k].
UNIFORM = (1 + HOLE**2 + (1 - HOLE**2) / math.log(HOLE)) / 8
BOUNDS = UNIFORM, UNIFORM * (1 + STD**2)


class Flow:
    """One level. Calling it gives the mean pressure for the noise that it holds."""

    def __init__(self, mesh, length):
        V = FunctionSpace(mesh, "CG", 1)
        self.noise = WhiteNoise(pad(V, MARGIN * length))
        mean, std = lognormal_parameters(mean=1, std=STD)
        self.log_k = MaternField(V, nu=1, length=length, mean=mean, std=std, noise=self.noise)

        q, p, v = Function(V), TrialFunction(V), TestFunction(V)
        a = exp(self.log_k) * inner(grad(p), grad(v)) * dx(degree=2)
        self.solver = RepeatedSolver(a == v * dx, q, bcs=DirichletBC(V, 0, "on_boundary"), spd=True)
        self.integral, self.volume = RepeatedFunctional(q * dx), assemble(1 * dx(mesh))

    def __call__(self):
        self.log_k.update()
        self.solver.solve()
        return self.integral() / self.volume


def ring(h, comm):
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "ring.msh"))
        with gmsh_session() as gmsh:
            occ = gmsh.model.occ
            occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, HOLE, HOLE))])
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            gmsh.model.mesh.generate(2)
            gmsh.write(path)
        return read_mesh(path, comm)


def levels_from(files, length, comm):
    """Build every level at once, so that a file that is of no use is named before any sampling."""
    meshes = [read_mesh(path, comm) for path in files]
    extents = [np.ptp(mesh.coordinates.dat.data_ro, axis=0) for mesh in meshes]
    levels = []
    for level, (path, mesh) in enumerate(zip(files, meshes)):
        if level and (
            len(extents[level]) != len(extents[0]) or not np.allclose(extents[level], extents[0], 0.2, 0)
        ):
            raise MeshFileError(
                path, f"its extent is {extents[level]}, but that of {files[0]} is {extents[0]}"
            )
        if level and mesh.num_cells() <= meshes[level - 1].num_cells():
            raise MeshFileError(path, f"it is no finer than {files[level - 1]}. Give the coarsest file first")
        try:
            levels.append(Flow(mesh, length or extents[0].max() / 4))
        except ValueError as error:
            raise MeshFileError(path, error) from None
        if levels[-1]() == 0:
            raise MeshFileError(path, "all its vertices are on the boundary. Refine it")
    return levels


def main(files=(), length=None, rtol=1e-3, output=".", seed=1):
    """Estimate the mean pressure, save geometry.png in ``output``, and return the result."""
    ensemble = Ensemble(COMM_WORLD, 1)  # Under mpiexec, the ranks share out the samples.
    if files:
        model, max_level = levels_from(files, length, ensemble.comm).__getitem__, len(files) - 1
    else:
        model, max_level = functools.cache(lambda l: Flow(ring(0.16 / 2**l, ensemble.comm), length or 0.5)), 5
    mlmc = MLMC(model, max_level=max_level, seed=seed, ensemble=ensemble)
    result = mlmc.estimate(rtol=rtol, initial_samples=100)

    if COMM_WORLD.rank == 0:
        print(result)
        if not files:
            print("\nTheory puts the mean pressure between {:.5f} and {:.5f}.".format(*BOUNDS))
        with picture(output, "geometry.png", (12, 5.2)) as figure:
            draw(figure, result, model(min(1, max_level)).log_k.sample(0))
    return result


def draw(figure, result, field):
    """Save one sample on its padded mesh, if that is flat, beside the convergence."""
    from firedrake.pyplot import tripcolor, triplot

    right = figure
    box = field.noise.function_space().mesh()
    if box.geometric_dimension == 2:
        left, right = figure.subfigures(1, 2, width_ratios=(3, 4))
        axes = left.subplots()
        colours = tripcolor(field, axes=axes, cmap="RdBu_r")
        triplot(box, axes=axes, interior_kw={"linewidths": 0.15}, boundary_kw={"linewidths": 0})
        axes.set(title=r"One sample of $\log k$, and the padded mesh", aspect=1)
        left.colorbar(colours, shrink=0.6)
    result.plot(right)


def positive(text):
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE.msh", help="one mesh for each level")
    parser.add_argument("--length", type=positive, help="the correlation length (a quarter of the domain's)")
    parser.add_argument("--rtol", type=positive, default=1e-3, help="the relative error to reach")
    try:
        main(**vars(parser.parse_args()))
    except MeshFileError as error:
        sys.exit(str(error))
