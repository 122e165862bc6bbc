"""A field and an unsymmetric or mixed solve, against Firedrake's reused solver with its best options."""

import sys
import time

import petsctools
from firedrake import *
from harness import Table, best_time, in_turns, verdict

from firedrake_whitenoise import MaternField, RepeatedSolver


def factor(package, kind="lu", **more):
    return {
        "mat_type": "aij",
        "ksp_type": "preonly",
        "pc_type": kind,
        "pc_factor_mat_solver_type": package,
    } | more


def mumps(kind):
    """MUMPS with its own choice of ordering, and with METIS."""
    room = {"mat_mumps_icntl_14": 200}
    name = "MUMPS" if kind == "lu" else "MUMPS LDLᵀ"
    return {
        name: ("mumps", factor("mumps", kind, **room)),
        f"{name}, METIS": ("metis", factor("mumps", kind, mat_mumps_icntl_7=5, **room)),
    }


def hybridised(inner_options):
    outer = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
    return outer | {"pc_python_type": "firedrake.HybridizationPC", "hybridization": inner_options}


GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-10}
GENERAL = mumps("lu") | {"UMFPACK": ("umfpack", factor("umfpack"))}
NESTED = {"pc_factor_mat_ordering_type": "nd"}


def advection(mesh, k):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, wind = TrialFunction(V), TestFunction(V), Constant((20, 10))
    a = (exp(k) * inner(grad(u), grad(v)) + dot(wind, grad(u)) * v) * dx(degree=2)
    peers = GENERAL | {
        "PETSc's LU": (None, factor("petsc", **NESTED)),
        "GAMG": (None, GMRES | {"pc_type": "gamg"}),
        "hypre": ("hypre", GMRES | {"pc_type": "hypre"}),
    }
    return a, v * dx, [DirichletBC(V, 0, "on_boundary")], None, peers


def darcy(mesh, k):
    Z = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = TrialFunctions(Z), TestFunctions(Z)
    a = (exp(-k) * inner(u, v) - div(v) * p - div(u) * q) * dx(degree=2)
    peers = GENERAL | mumps("cholesky")
    peers |= {
        "hybridised, PETSc's LU": (None, hybridised(factor("petsc", **NESTED))),
        "hybridised, MUMPS": ("mumps", hybridised(factor("mumps"))),
        "hybridised, hypre": ("hypre", hybridised(GMRES | {"pc_type": "hypre"})),
    }
    return a, -dot(v, FacetNormal(mesh)) * ds(1), [DirichletBC(Z.sub(0), 0, (3, 4))], None, peers


def stokes(mesh, k):
    """A cavity with a moving lid, whose pressure is only known up to a constant."""
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), x = TrialFunctions(Z), TestFunctions(Z), SpatialCoordinate(mesh)[0]
    a = (2 * exp(k) * inner(sym(grad(u)), grad(v)) - div(v) * p - div(u) * q) * dx(degree=4)
    lid = Function(Z.sub(0).collapse()).interpolate(as_vector([4 * x * (1 - x), 0]))
    bcs = [DirichletBC(Z.sub(0), lid, 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return a, v[0] * dx, bcs, nullspace, GENERAL | mumps("cholesky")


def compare(problem, n):
    """Return our seconds, the best peer's, and its name. A peer that does not agree with us is left out."""
    mesh = UnitSquareMesh(n, n)
    k = MaternField(FunctionSpace(mesh, "CG", 1), nu=1, length=0.2, std=1, seed=1)
    a, L, bcs, nullspace, peers = problem(mesh, k)
    ours, theirs = (Function(a.arguments()[0].function_space()) for _ in range(2))
    solver = RepeatedSolver(a == L, ours, bcs=bcs, nullspace=nullspace)

    def sample():
        k.sample()
        solver.solve()

    def sample_by(options):
        equation = LinearVariationalProblem(a, L, theirs, bcs=bcs)
        peer = LinearVariationalSolver(equation, solver_parameters=options, nullspace=nullspace)
        return lambda: (k.sample(), theirs.zero(), peer.solve())

    packages, best = {None, *petsctools.get_external_packages()}, (float("inf"), "", None)
    for name, (package, options) in peers.items():
        if package in packages:
            try:
                seconds = best_time(job := sample_by(options), repeats=1)
            except ConvergenceError:
                continue
            solver.solve()
            if errornorm(ours, theirs) < 1e-7 * norm(ours):
                best = min(best, (seconds, name, job))
    return *in_turns(sample, best[2], repeats=1), best[1]


CASES = [
    ("Advection and diffusion, P1", advection, (50, 122, 224), 3),
    ("Darcy flow, RT1 × DG0", darcy, (50, 122), 5),
    ("Stokes flow, Taylor–Hood", stokes, (50, 122), 3),
]

if __name__ == "__main__":
    if "cpu" in sys.argv[1:]:  # For a machine that is busy.
        time.perf_counter = time.process_time
    columns = "Problem", "Cells", "Ours (ms)", "Firedrake (ms)", "Its best solver", "Ratio", "Target"
    table = Table("A field and an unsymmetric or mixed solve", *columns)
    for title, problem, sizes, target in CASES:
        for n in sizes:
            mine, peer, name = compare(problem, n)
            times = f"{1e3 * mine:.1f}", f"{1e3 * peer:.1f}"
            ratio = peer / mine
            table.row(title, f"{2 * n * n:,}", *times, name, f"{ratio:.1f}×", verdict(ratio, at_least=target))
