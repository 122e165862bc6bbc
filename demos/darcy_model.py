"""Darcy flow through a lognormal Matérn medium, on meshes that Gmsh makes afresh for each level.

    -div(exp(u) grad q) = 1 in G = (-1/2, 1/2)^d,    q = 0 on the boundary of G.

The field u is solved for on D = (-1, 1)^d, whose walls are too far from G to disturb its covariance.
"""

import tempfile
from pathlib import Path

from firedrake import *

from firedrake_whitenoise import (
    MaternField,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    lognormal_parameters,
)

INNER, OUTER = 1, 2  # The labels of the cells in G and of the rest.


def embedded_mesh(h, dim=2, comm=COMM_WORLD):
    """An unstructured mesh of D with cells of size about h, of which those labelled INNER fill G."""
    try:
        import gmsh
    except ImportError as error:
        raise ImportError("This demo needs Gmsh: pip install 'firedrake-whitenoise[gmsh]'") from error

    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(str(Path(folder) / "box.msh"))
        if comm.rank == 0:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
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

    def __init__(self, box, *, degree=1, nu=1, length=0.2):
        V = FunctionSpace(Submesh(box, box.topological_dimension, INNER), "CG", degree)
        self.noise = WhiteNoise(FunctionSpace(box, "CG", degree))
        mean, std = lognormal_parameters(mean=1, std=0.2)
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
