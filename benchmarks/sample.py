"""A whole Darcy sample, and its assembly, against Firedrake with the best of its own solvers.

python sample.py [samples] [assembly]
"""

import math
import sys

from firedrake import *
from firedrake.adjoint import WhiteNoiseGenerator
from harness import Table, in_turns, verdict
from peers import SOLVERS, fastest

from firedrake_whitenoise import MaternField, RepeatedFunctional, RepeatedSolver, WhiteNoise

LENGTH = 0.2


def darcy_forms(u, V):
    p, v, q = TrialFunction(V), TestFunction(V), Function(V)
    a = exp(u) * inner(grad(p), grad(v)) * dx(degree=2)
    return a, v * dx, q, DirichletBC(V, 0, "on_boundary"), q**2 * dx


class Ours:
    """The field has k = 1, so that the peer needs one solve for it."""

    def __init__(self, V, std=0.2):
        self.noise, nu = WhiteNoise(V, seed=1), 2 - V.mesh().topological_dimension / 2
        self.u = MaternField(V, nu=nu, length=LENGTH, std=std, boundary="neumann", noise=self.noise)
        a, L, q, bc, square = darcy_forms(self.u, V)
        self.solver = RepeatedSolver(a == L, q, bcs=bc, spd=True)
        self.norm = RepeatedFunctional(square)

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return self.norm()

    def sample(self):
        self.noise.sample()
        return self()


class Peer:
    """The same sample from WhiteNoiseGenerator and reused solvers, the first with a constant matrix."""

    def __init__(self, V, std):
        self.generator, self.noise, u = WhiteNoiseGenerator(V, seed=1), Cofunction(V.dual()), Function(V)
        dim, w, v = V.mesh().topological_dimension, TrialFunction(V), TestFunction(V)
        nu = 2 - dim / 2
        kappa = math.sqrt(8 * nu) / LENGTH
        eta = math.sqrt((4 * math.pi) ** (dim / 2) / math.gamma(nu) / kappa**dim)
        a = Constant(1 / (std * eta)) * (w * v + inner(grad(w), grad(v)) / Constant(kappa**2)) * dx
        self.generator.sample(tensor=self.noise)
        self.field, first = fastest(LinearVariationalProblem(a, self.noise, u, constant_jacobian=True), u)
        a, L, q, bc, self.square = darcy_forms(u, V)
        self.darcy, second = fastest(LinearVariationalProblem(a, L, q, bcs=bc), q)
        self.solvers = f"{first}, {second}"

    def __call__(self):
        self.field(), self.darcy()
        return assemble(self.square)

    def sample(self):
        self.generator.sample(tensor=self.noise)
        return self()


def samples():
    columns = "Mesh", "Standard deviation", "Peer's solvers", "Peer, ms", "Ours, ms", "Ratio", "Target"
    table = Table("One Darcy sample with P1: noise, field, assembly, solve and norm", *columns)
    for dim, n, target in (2, 16, 5), (2, 122, 2), (2, 500, 2), (3, 30, 2):
        mesh = UnitSquareMesh(n, n) if dim == 2 else UnitCubeMesh(n, n, n)
        V, name = (
            FunctionSpace(mesh, "CG", 1),
            f"{mesh.num_cells():,} {'triangles' if dim == 2 else 'tetrahedra'}",
        )
        for std in 0.2, 1:
            ours, peer = Ours(V, std), Peer(V, std)
            peer.noise.dat.data[:] = ours.noise.dat.data_ro
            assert math.isclose(peer(), ours(), rel_tol=1e-7), "The two do not compute the same sample."
            theirs, seconds = in_turns(peer.sample, ours.sample, repeats=1)
            ratio = f"{theirs / seconds:.1f}×", verdict(theirs / seconds, at_least=target)
            table.row(name, std, peer.solvers, f"{1e3 * theirs:.4g}", f"{1e3 * seconds:.3g}", *ratio)
    print(f"\nThe peer chose among: {', '.join(SOLVERS)}.")


def bilinear_forms():
    """Each form's name and space, and its integral for a coefficient, a trial and a test function."""
    square, cube = UnitSquareMesh(160, 160), UnitCubeMesh(20, 20, 20)
    layers = ExtrudedMesh(UnitSquareMesh(40, 40), 16)

    def diffusion(degree):
        return lambda k, u, v: exp(k) * inner(grad(u), grad(v)) * dx(degree=degree)

    def elasticity(k, u, v):
        return exp(k) * (inner(sym(grad(u)), grad(v)) + div(u) * div(v)) * dx(degree=2)

    def penalty(k, u, v):
        return diffusion(2)(k, u, v) + avg(k) * jump(u) * jump(v) * dS + k * u * v * ds

    def mixed(k, u, v):
        (s, p), (t, q) = split(u), split(v)
        return (exp(k) * inner(s, t) + div(s) * q + div(t) * p) * dx(degree=2)

    return [
        ("Diffusion, P1, triangles", FunctionSpace(square, "CG", 1), diffusion(2)),
        ("Diffusion, P1, tetrahedra", FunctionSpace(cube, "CG", 1), diffusion(2)),
        ("Diffusion, P2, triangles", FunctionSpace(square, "CG", 2), diffusion(4)),
        ("Diffusion, P2, tetrahedra", FunctionSpace(cube, "CG", 2), diffusion(4)),
        ("Diffusion, P1, prisms", FunctionSpace(layers, "CG", 1), diffusion(2)),
        ("Elasticity, P1, tetrahedra", VectorFunctionSpace(cube, "CG", 1), elasticity),
        ("Penalised jumps, DG1, triangles", FunctionSpace(square, "DG", 1), penalty),
        (
            "Mixed Darcy, RT1, triangles",
            FunctionSpace(square, "RT", 1) * FunctionSpace(square, "DG", 0),
            mixed,
        ),
    ]


def assembly():
    from firedrake.assemble import get_assembler

    from firedrake_whitenoise._backend.matrices.matrix import Matrix

    table = Table(
        "Assembly of a matrix with new values",
        "Form",
        "Firedrake, ns/cell",
        "Ours, ns/cell",
        "Ratio",
        "Target",
    )
    for name, V, integral in bilinear_forms():
        mesh = next(iter(V)).mesh()
        k = Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[0])
        a = integral(k, TrialFunction(V), TestFunction(V))
        assembler, ours = get_assembler(a, mat_type="aij"), Matrix(a, [], None)
        tensor = assembler.assemble()
        jobs = lambda: assembler.assemble(tensor=tensor), lambda: (ours.invalidate(), ours.assemble())  # noqa: B023
        theirs, seconds = (
            1e9 * each / FunctionSpace(mesh, "DG", 0).dim() for each in in_turns(*jobs, repeats=2)
        )
        ratio = theirs / seconds
        table.row(name, f"{theirs:.0f}", f"{seconds:.0f}", f"{ratio:.1f}×", verdict(ratio, at_least=3))


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:]] or [samples, assembly]:
        part()
