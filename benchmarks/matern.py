"""Time per Matérn sample: both solvers by size, Firedrake's own tools, and GSTools."""

import math
import time

import gstools
from firedrake import *
from firedrake.adjoint import WhiteNoiseGenerator
from harness import Table, best_time, in_turns, verdict
from peers import SOLVERS, fastest

from firedrake_whitenoise import MaternField, SPDEField

LENGTH = 0.2
MULTIGRID = "tuned hypre" if "tuned hypre" in SOLVERS else "GAMG"


def space(dim, n):
    return FunctionSpace(UnitSquareMesh(n, n) if dim == 2 else UnitCubeMesh(n, n, n), "CG", 1)


def ms(seconds):
    return f"{1e3 * seconds:.3g}" if seconds < 1 else f"{1e3 * seconds:.0f}"


def measure(V):
    """The default method, then the seconds for the set-up and for a sample, by it and by multigrid. k = 1."""
    nu, fields, set_ups = 2 - V.mesh().topological_dimension / 2, [], []
    for parameters in None, SOLVERS[MULTIGRID]:
        start = time.perf_counter()
        fields.append(MaternField(V, nu=nu, length=LENGTH, seed=1, solver_parameters=parameters))
        set_ups.append(time.perf_counter() - start)
    # The two take turns, so that other load on the machine falls on both.
    rounds = [[best_time(field.sample, repeats=1) for field in fields] for _ in range(2)]
    return fields[0]._prior.response.matrices.solvers[None].method, set_ups, map(min, zip(*rounds))


def solvers(dim, sizes):
    table = Table(
        f"Matérn field in {dim}D, P1, ν = {2 - dim / 2:g}, λ = {LENGTH}",
        *("Dofs", "Default", "Set-up, s", "sample, ms", f"CG and {MULTIGRID}: set-up, s", "sample, ms"),
        *("ns a dof", "Multigrid / default", "Target"),
    )
    measure(space(dim, 12))  # Compile the kernels.
    per_dof = []
    for n in sizes:
        V = space(dim, n)
        method, (set_up, multigrid_set_up), (default, multigrid) = measure(V)
        per_dof.append(multigrid / V.dim())
        table.row(
            *(f"{V.dim():,}", method, f"{set_up:.2g}", ms(default), f"{multigrid_set_up:.2g}", ms(multigrid)),
            *(
                f"{1e9 * per_dof[-1]:.0f}",
                f"{multigrid / default:.1f}×",
                verdict(multigrid / default, at_least=1),
            ),
        )
    growth = per_dof[-1] / per_dof[-2]
    print(
        f"\nMultigrid's time a dof grows {growth:.2f}× over the last tenfold ({verdict(growth, at_most=2)})."
    )


def firedrake_sampler(V):
    """The same field from WhiteNoiseGenerator and the quickest solver for a matrix that is kept."""
    kappa = math.sqrt(8) / LENGTH
    u, v, field, load = TrialFunction(V), TestFunction(V), Function(V), Cofunction(V.dual())
    form = (u * v + inner(grad(u), grad(v)) / kappa**2) * dx + 0.5509 / kappa * u * v * ds
    problem = LinearVariationalProblem(kappa / math.sqrt(4 * pi) * form, load, field, constant_jacobian=True)
    generator = WhiteNoiseGenerator(V, rng=RandomGenerator(PCG64(seed=1)))
    generator.sample(tensor=load)
    solve, _ = fastest(problem, field)

    def sample():
        generator.sample(tensor=load)
        solve()

    return sample


def gstools_sampler(V):
    model = gstools.Matern(dim=2, var=1, len_scale=LENGTH / math.sqrt(8), nu=1)
    field = gstools.SRF(model, generator="RandMeth", mode_no=1000)
    field.set_pos(V.mesh().coordinates.dat.data_ro.T)
    seeds = iter(range(1, 10**6))
    return lambda: field(seed=next(seeds))


def peers():
    table = Table(
        f"One Matérn sample in 2D against other tools, P1, ν = 1, λ = {LENGTH}",
        *("Cells", "MaternField, ms", "Firedrake, ms", "Speed-up", "Target", "GSTools, ms", "Speed-up"),
    )
    for n in 16, 50, 112, 224:
        V = space(2, n)
        ours = best_time(MaternField(V, nu=1, length=LENGTH, seed=1).sample)
        theirs, spectral = best_time(firedrake_sampler(V)), best_time(gstools_sampler(V), repeats=2)
        table.row(
            *(
                f"{2 * n * n:,}",
                ms(ours),
                ms(theirs),
                f"{theirs / ours:.1f}×",
                verdict(theirs / ours, at_least=3),
            ),
            *(ms(spectral), f"{spectral / ours:.0f}×"),
        )
    print(
        "\nFiredrake: WhiteNoiseGenerator and a reused LinearVariationalSolver, with the quickest of"
        f"\n{', '.join(SOLVERS)}."
        f"\nGSTools {gstools.__version__}: the randomisation method with its default 1,000 modes, at the same"
        "\nnodes, on one thread, with a new seed for each sample."
    )


def forms():
    table = Table(
        f"One sample of an SPDEField, P1, λ = {LENGTH}",
        *("Mesh", "ν", "MaternField, ms", "Its form, ms", "Ratio", "Target", "With a wind, ms"),
    )
    for dim, n, solves in (2, 8, 1), (2, 50, 1), (2, 50, 2), (2, 224, 1), (3, 24, 1):
        V, nu = space(dim, n), 2 * solves - dim / 2
        u, v, decay = TrialFunction(V), TestFunction(V), Constant(LENGTH / math.sqrt(8 * nu))
        a = (u * v + decay**2 * inner(grad(u), grad(v))) * dx + 0.55 * decay * u * v * ds
        fields = (
            MaternField(V, nu=nu, length=LENGTH, seed=1),
            SPDEField([a] * solves, seed=1),
            SPDEField([a + decay * u.dx(0) * v * dx] * solves, seed=1),
        )
        matern, own, windy = in_turns(*(field.sample for field in fields), repeats=3)
        table.row(
            *(f"{V.mesh().num_cells():,} cells in {dim}D", f"{nu:g}", ms(matern), ms(own)),
            *(f"{own / matern:.2f}×", verdict(own / matern, at_most=1.2), ms(windy)),
        )


if __name__ == "__main__":
    peers()
    forms()
    solvers(2, [99, 315, 999])
    solvers(3, [21, 28, 62])
