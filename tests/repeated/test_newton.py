"""Newton's method, against known solutions and against Firedrake's solver."""

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, gathered

from firedrake_whitenoise import MLMC, RandomConstant, RepeatedFunctional, RepeatedSolver, WhiteNoise
from firedrake_whitenoise._backend.assembly import Vector

everywhere = pytest.mark.parallel([1, 2])

#: The default tolerance bounds an estimate of the error before the last correction, which is then applied.
TOLERANCE = 1e-8


def gap(found, expected):
    """The largest difference, relative to the largest expected value."""
    return abs(gathered(found) - gathered(expected)).max() / abs(gathered(expected)).max()


def by_firedrake(F, u, bcs=None):
    """Firedrake's solution from u's values, which are kept. It stops on the length of a step alone."""
    start = u.copy(deepcopy=True)
    solve(F == 0, u, bcs=bcs, solver_parameters={"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-10})
    solution = u.copy(deepcopy=True)
    u.assign(start)
    return solution


@pytest.fixture
def V():
    return FunctionSpace(distorted(UnitSquareMesh(6, 5)), "CG", 1)


class Diffusion:
    """-div(k (1 + (u/unit)²) grad u) = f, with u = wall on one side and a penalty on another."""

    def __init__(self, V):
        self.u, self.v = u, v = Function(V), TestFunction(V)
        self.k, self.unit, self.f, self.wall, self.penalty = map(Constant, (1, 1, 10, 0, 0))
        self.F = (self.k * (1 + (u / self.unit) ** 2) * inner(grad(u), grad(v)) - self.f * v) * dx
        self.F += self.penalty * u * v * ds(2)
        self.bc = DirichletBC(V, self.wall, 1)

    def solver(self, **options):
        return RepeatedSolver(self.F == 0, self.u, bcs=self.bc, solver_parameters=options)

    def expected(self):
        return by_firedrake(self.F, self.u, self.bc)


class Beam:
    """A neo-Hookean strip, clamped on the left."""

    def __init__(self):
        self.V = V = VectorFunctionSpace(RectangleMesh(20, 3, 10, 1), "CG", 1)
        self.u, self.weight = Function(V), Constant(0)
        strain = Identity(2) + grad(self.u)
        volume = ln(det(strain))
        energy = (inner(strain, strain) - 2) / 2 - volume + 0.75 * volume**2 + self.weight * self.u[1]
        self.F, self.bcs = derivative(energy * dx(degree=1), self.u), [DirichletBC(V, 0, 1)]

    def solver(self, **options):
        return RepeatedSolver(self.F == 0, self.u, bcs=self.bcs, spd=True, solver_parameters=options)

    def in_increments(self, load, count):
        """Firedrake's solution, from rest, with ``load`` raised in equal increments."""
        whole, start = float(load), self.u.copy(deepcopy=True)
        problem = NonlinearVariationalProblem(self.F, self.u.assign(0), bcs=self.bcs)
        solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 0, "snes_stol": 1e-10})
        for i in range(1, count + 1):
            load.assign(whole * i / count)
            solver.solve()
        solution = self.u.copy(deepcopy=True)
        self.u.assign(start)
        return solution


def steps_taken(solver, capfd):
    capfd.readouterr()
    solver.solve()
    return int(capfd.readouterr().out.split()[-1])


@everywhere
def test_each_solve_sees_every_change_and_has_no_memory(V):
    problem = Diffusion(V)
    solver = problem.solver()
    for constant, value in (problem.k, 2), (problem.wall, 3), (problem.f, -40), (problem.wall, 0):
        constant.assign(value)
        start, expected = problem.u.copy(deepcopy=True), problem.expected()
        solver.solve()
        assert gap(problem.u, expected) < TOLERANCE < 1e-3 * gap(start, expected)
    used = problem.u.copy(deepcopy=True)
    problem.u.assign(start)
    problem.solver().solve()
    assert gap(problem.u, used) < 1e-13


@everywhere
@pytest.mark.parametrize("unit, k", [(1e-12, 1), (1e9, 1e-30), (1, 1e-200), (1e-60, 1e-60), (1e3, 1e200)])
def test_the_units_do_not_matter(V, unit, k):
    problem = Diffusion(V)
    problem.wall.assign(1)
    expected = problem.expected()
    problem.unit.assign(unit), problem.k.assign(k), problem.f.assign(10 * k * unit), problem.wall.assign(unit)
    problem.solver().solve()
    assert gap(problem.u.assign(problem.u / unit), expected) < TOLERANCE


@everywhere
@pytest.mark.parametrize("start, penalty", [(1, 1e14), (1e4, 0)])
def test_a_huge_first_residual_does_not_end_the_iteration_early(V, start, penalty):
    problem = Diffusion(V)
    problem.penalty.assign(penalty)
    expected = problem.expected()
    problem.u.assign(start)
    problem.bc.apply(problem.u)
    problem.solver().solve()
    assert gap(problem.u, expected) < TOLERANCE


def test_a_contact_that_opens_is_not_hidden_by_an_old_jacobian(V):
    u, v = Function(V).assign(-1), TestFunction(V)
    F = (u - 1 + Constant(1e12) * min_value(u - 0.5, 0)) * v * dx
    RepeatedSolver(F == 0, u).solve()
    assert abs(gathered(u) - 1).max() < TOLERANCE


def test_tiny_steps_away_from_a_singularity_are_not_convergence():
    """A power law is so stiff at rest that the first step is 1e-11 of u. The flux is 1 everywhere."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v = Function(V).assign(1), TestFunction(V)
    F = (Constant(1e-33) + u.dx(0) ** 2) ** (-1 / 3) * u.dx(0) * v.dx(0) * dx - v * ds(2)
    RepeatedSolver(F == 0, u, bcs=DirichletBC(V, 1, 1), spd=True).solve()
    assert gap(u, Function(V).interpolate(1 + SpatialCoordinate(V.mesh())[0])) < TOLERANCE


@everywhere
@pytest.mark.parametrize("mixed", [False, True])
def test_each_component_converges_in_its_own_units(V, mixed):
    Z = V * V if mixed else VectorFunctionSpace(V.mesh(), "CG", 1)
    z, (v, w), large, small = Function(Z), split(TestFunction(Z)), Constant(1e12), Constant(1e-12)
    p, q = split(z)
    z.sub(1).assign(5e-12)
    RepeatedSolver(((p - large) * v + ((q / small) ** 3 - p / large) * w) * dx == 0, z).solve()
    assert assemble(((p / large - 1) ** 2 + (q / small - 1) ** 2) * dx) < TOLERANCE**2


@everywhere
@pytest.mark.parametrize("search", [{}, {"snes_linesearch_type": "nleqerr"}])
def test_a_pressure_that_vanishes(search):
    """Plane shear of a fluid whose viscosity depends on the shear."""
    mesh = distorted(UnitSquareMesh(3, 3))
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (v, q), shear = Function(Z), TestFunctions(Z), as_vector([SpatialCoordinate(mesh)[1], 0])
    u, p = split(z)
    F = ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    solver = RepeatedSolver(F == 0, z, bcs=DirichletBC(Z.sub(0), shear, (1, 3, 4)), solver_parameters=search)
    for _ in range(2):
        solver.solve()
        assert assemble(((u - shear) ** 2 + p**2) * dx) < TOLERANCE**2


@everywhere
def test_a_component_that_is_only_rounding_neither_stops_nor_slows_the_others(V):
    Z = VectorFunctionSpace(V.mesh(), "CG", 1, dim=3)
    z, ratio = Function(Z), Constant(0.3)
    (a, b, c), target = z, 1 + SpatialCoordinate(V.mesh())[0] / 9
    F = dot(as_vector([atan(a / target) - 1, b - ratio * a, c + b / ratio - a]), TestFunction(Z)) * dx(
        degree=2
    )
    expected = Function(Z).interpolate(Constant(np.tan(1)) * as_vector([target, ratio * target, 0]))
    for start, J, options in (
        (30, None, {"snes_linesearch_type": "nleqerr", "snes_max_it": 10}),
        (1, Constant(4) * derivative(F, z), {"snes_max_it": 200}),
    ):
        z.interpolate(Constant(start) * as_vector([target, ratio * target, 0]))
        RepeatedSolver(F == 0, z, J=J, solver_parameters=options).solve()
        assert gap(z, expected) < TOLERANCE


@everywhere
def test_a_start_that_is_the_solution(V):
    problem = Diffusion(V)
    solver, expected = problem.solver(), problem.expected()
    problem.u.assign(expected)
    for _ in range(5):
        solver.solve()
        assert gap(problem.u, expected) < 1e-13
    problem.f.assign(0)
    solver = problem.solver(snes_max_it=9)
    for _ in range(3):  # The solution is now zero, which no relative error describes.
        solver.solve()
        assert abs(gathered(problem.u)).max() < 1e-12


@everywhere
def test_a_beam_is_unloaded_and_stays_at_rest():
    """At rest, the residual is the rounding error of I + grad(u), and so is u."""
    beam = Beam()
    solver = beam.solver()
    for weight in 0, 1e-3, 0, 0, 0, 1e-15, 1e-3:
        beam.weight.assign(weight)
        solver.solve()
        if weight == 1e-3:
            assert gap(beam.u, beam.in_increments(beam.weight, 2)) < TOLERANCE
        else:
            assert abs(gathered(beam.u)).max() < 1e-10


@everywhere
def test_new_boundary_values_do_not_invert_cells():
    beam, push = Beam(), Constant(-0.8)  # That is more than the length of a cell.
    beam.bcs += [DirichletBC(beam.V.sub(0), push, 2), DirichletBC(beam.V.sub(1), 0, 3)]
    with pytest.raises(ConvergenceError):
        beam.in_increments(push, 1)
    beam.u.assign(0)
    beam.solver().solve()
    assert gap(beam.u, beam.in_increments(push, 8)) < TOLERANCE


@everywhere
@pytest.mark.parametrize(
    "law, start, solution", [(atan, 30, np.tan(1)), (exp, -6, 0), (ln, 50, np.e)], ids=["atan", "exp", "ln"]
)
def test_a_line_search_succeeds_where_full_steps_fail(V, law, start, solution):
    u, v = Function(V).assign(start), TestFunction(V)
    equation = (law(u) - 1) * v * dx(degree=2) == 0
    with pytest.raises(ConvergenceError, match="basic"):
        RepeatedSolver(equation, u, solver_parameters={"snes_linesearch_type": "basic"}).solve()
    for options in {}, {"snes_linesearch_type": "bt"}, {"snes": {"linesearch_type": "nleqerr"}}:
        RepeatedSolver(equation, u.assign(start), solver_parameters=options).solve()
        assert abs(gathered(u) - solution).max() < TOLERANCE


@everywhere
@pytest.mark.parametrize("spd", [False, True])
def test_a_failure_restores_u_and_leaves_the_solver_usable(V, spd):
    """Bratu's problem has no solution if its parameter is above 6.8 or so."""
    u, v, heat, wall = Function(V), TestFunction(V), Constant(1), Constant(0.1)
    F, bc = (inner(grad(u), grad(v)) - heat * exp(u) * v) * dx(degree=2), DirichletBC(V, wall, "on_boundary")
    solver, expected = RepeatedSolver(F == 0, u, bcs=bc, spd=spd), by_firedrake(F, u, bc)
    for constant, bad in (heat, 20), (heat, np.nan), (wall, np.inf), (heat, 1e300):
        start, good = gathered(u.interpolate(SpatialCoordinate(V.mesh())[0] / 7)), float(constant)
        constant.assign(bad)
        with pytest.raises(ConvergenceError, match="did not converge"):
            solver.solve()
        assert np.array_equal(gathered(u), start)
        constant.assign(good)
        solver.solve()
        assert gap(u, expected) < TOLERANCE


@pytest.mark.parametrize("case", ["no root", "jump", "inconsistent", "singular start"])
def test_what_cannot_be_solved_raises(V, case):
    u, v = Function(V).assign(0 if case == "singular start" else 0.7), TestFunction(V)
    integrand = {
        "no root": (u**2 + Constant(1)) * v,
        "singular start": (u**2 + Constant(-1)) * v,
        "jump": (u + sign(u) - 0.1) * v,
        "inconsistent": inner(grad(u), grad(v)) - v,
    }[case]
    with pytest.raises(ConvergenceError):
        RepeatedSolver(integrand * dx == 0, u).solve()


def test_an_interrupt_restores_u(V, monkeypatch):
    problem = Diffusion(V)
    solver, calls = problem.solver(), iter(range(2, -1, -1))
    assemble_matrix = solver._system.assemble

    def interrupted():
        if not next(calls):
            raise KeyboardInterrupt
        assemble_matrix()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver._system, "assemble", interrupted)
        solver.solve()
    assert not gathered(problem.u).any()
    expected = problem.expected()
    solver.solve()
    assert gap(problem.u, expected) < TOLERANCE


@everywhere
def test_load_stepping():
    beam = Beam()
    beam.weight.assign(0.02)
    solver = beam.solver(snes_max_it=7, snes_linesearch_type="basic")
    with pytest.raises(ConvergenceError, match="ramp"):
        solver.solve()
    solver.solve(ramp=beam.weight)
    assert float(beam.weight) == 0.02
    assert gap(beam.u, beam.in_increments(beam.weight, 20)) < TOLERANCE


def test_load_stepping_says_how_far_it_got(V):
    u, v, load = Function(V), TestFunction(V), Constant(2)
    solver = RepeatedSolver((sin(u) - load) * v * dx(degree=2) == 0, u)
    with pytest.raises(ConvergenceError, match=r"no further than (49\.9|50\.0)%"):
        solver.solve(ramp=load)
    assert float(load) == 2 and not gathered(u).any()


@everywhere
def test_noise_and_other_cofunctions(V):
    problem, W, rate = Diffusion(V), WhiteNoise(V, seed=1), Constant(2)
    F, u, plain, total = problem.F, problem.u, assemble(problem.v * ds), Cofunction(V.dual())
    problem.wall.assign(1)
    for equation, weights in (
        (F - W == 0, lambda: (1, 0)),
        (F == W, lambda: (1, 0)),
        (plain - F == 0, lambda: (0, 1)),
        (F - sqrt(rate) * W + rate**2 * plain == 0, lambda: (float(rate) ** 0.5, -(float(rate) ** 2))),
    ):
        solver = RepeatedSolver(equation, u, bcs=problem.bc)
        for value in 2, 0.5:
            W.sample(), rate.assign(value)
            total.dat.data_wo[:] = np.dot(weights(), [W.dat.data_ro, plain.dat.data_ro])
            solver.solve()
            assert gap(u, by_firedrake(F - total, u, problem.bc)) < TOLERANCE


@everywhere
def test_an_approximate_jacobian(V):
    problem = Diffusion(V)
    u, expected = problem.u, problem.expected()
    picard = (1 + u**2) * inner(grad(TrialFunction(V)), grad(problem.v)) * dx
    RepeatedSolver(problem.F == 0, u, bcs=problem.bc, J=picard, spd=True).solve()
    assert gap(u, expected) < TOLERANCE
    with pytest.raises(ValueError, match="not symmetric"):
        RepeatedSolver(problem.F == 0, u.assign(0), bcs=problem.bc, spd=True).solve()
    assert not gathered(u).any()
    for factor in -1, 1e10:  # Steps that go uphill, and steps that are too short to notice.
        with pytest.raises(ConvergenceError):
            RepeatedSolver(problem.F == 0, u.assign(1), bcs=problem.bc, J=Constant(factor) * picard).solve()


@everywhere
def test_a_null_space(V, recwarn):
    """The p-Laplacian with fluxes on the whole boundary, whose solution is x plus any constant."""
    u, v, push = Function(V).assign(3), TestFunction(V), Constant(2)
    F = (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - push * v * ds(2) + 2 * v * ds(1)
    constants = VectorSpaceBasis(constant=True, comm=V.comm)
    for spd in False, True:  # The second starts at the solution.
        solver = RepeatedSolver(F == 0, u, spd=spd, nullspace=constants)
        solver.solve()
        assert norm(grad(u) - Constant((1, 0))) < TOLERANCE and gathered(u).mean() == pytest.approx(3)
    assert not [each for each in recwarn if "no solution" in str(each.message)]
    push.assign(3)
    with pytest.warns(UserWarning, match="no solution"):
        solver.solve()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", ["triangles", "extruded"])
def test_the_residual_is_firedrakes_for_every_kind_of_integral(cells):
    """It is computed on several cells at once, in batches, so the counts here are no multiples of 4."""
    if cells == "extruded":
        mesh, inside, wall = ExtrudedMesh(UnitIntervalMesh(7), 5), dS_v, ds_t
    else:
        mesh, inside, wall = distorted(UnitSquareMesh(7, 5)), dS, ds(2)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1)
    z, (v, q), real = Function(Z), TestFunctions(Z), Function(FunctionSpace(mesh, "R", 0)).assign(2)
    (u, p), x = split(z), SpatialCoordinate(mesh)
    z.interpolate(as_vector([sin(3 * x[0]), x[0] * x[1], cos(5 * x[1])]))
    F = (real * exp(p) * div(v) + conditional(p > 0.1, u[0], abs(u[1])) * q) * dx(degree=3)
    F += jump(p * u[0]) * avg(q) * inside + p**2 * dot(v, FacetNormal(mesh)) * wall
    vector = Vector(F, Z, None, in_lanes=True)
    found = vector.assemble()
    assert all((call.func.__name__ == "add") == (cells == "triangles") for call in vector._loops.calls)
    with assemble(F).dat.vec_ro as expected:
        assert Z.comm.allreduce(abs(found - expected.array_r).max(initial=0)) < 1e-14


def test_the_tolerances_are_honoured(V, capfd):
    problem = Diffusion(V)
    expected = problem.expected()

    def run(**options):
        problem.u.assign(0)
        return steps_taken(problem.solver(snes_converged_reason=None, **options), capfd), gap(
            problem.u, expected
        )

    reusing, plain = run()[0], run(snes_lag_jacobian=1)[0]
    assert plain < reusing and run(snes_max_it=plain)[1] < TOLERANCE
    for name in "snes_rtol", "snes_stol", "snes_atol":
        steps, error = run(**{name: 1e-2}, snes_lag_jacobian=1)
        assert steps < plain and 1e-13 < error < 1e-2
    assert run(snes_rtol=1e-13)[1] < 1e-13 and run(snes_rtol=0, snes_stol=1e-12)[1] < 1e-13
    assert run(snes_atol=1e3) == (0, 1)
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT"):
        run(snes_max_it=2)
    with pytest.raises(ConvergenceError, match="DIVERGED_DTOL"):
        run(snes_divergence_tolerance=1, snes_linesearch_type="none")
    problem.solver(snes_monitor=None).solve()
    assert "0 SNES Function norm" in capfd.readouterr().out


def test_options_on_the_command_line(V):
    problem, options = Diffusion(V), PETSc.Options("stingy_")
    options["snes_max_it"] = 1
    try:
        solver = RepeatedSolver(problem.F == 0, problem.u, bcs=problem.bc, options_prefix="stingy_")
    finally:
        del options["snes_max_it"]
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT"):
        solver.solve()


@everywhere
def test_an_iterative_linear_solver_in_3d():
    V = FunctionSpace(UnitCubeMesh(4, 4, 4), "CG", 1)
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, 1, 1)
    F = (inner(grad(u), grad(v)) + (u**3 - 20) * v) * dx
    expected = by_firedrake(F, u, bc)
    for options in {}, {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-3}:
        RepeatedSolver(F == 0, u.assign(0), bcs=bc, spd=True, solver_parameters=options).solve()
        assert gap(u, expected) < TOLERANCE


@pytest.mark.parallel([1, 3])
def test_a_time_loop_on_two_cells():
    """Backward Euler for u' = -u², whose steps are quadratic equations. One of three ranks has no cells."""
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, old, v, exact = Function(V).assign(2), Function(V), TestFunction(V), 2
    solver = RepeatedSolver((u - old + u**2 / 2) * v * dx == 0, u, spd=True)
    for _ in range(10):
        old.assign(u)
        solver.solve()
        exact = np.sqrt(1 + 2 * exact) - 1
    assert abs(gathered(u) - exact).max() < 10 * TOLERANCE * exact


def test_a_model_for_mlmc():
    """The mean of the root of u³ = r, for r uniform on (1, 8), is 45/28."""
    from scipy.stats import uniform

    class Root:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
            self.noise, self.u, v = RandomConstant(uniform(1, 7)), Function(V).assign(1), TestFunction(V)
            self.solver = RepeatedSolver(self.u**3 * v * dx - self.noise * assemble(v * dx) == 0, self.u)
            self.mean = RepeatedFunctional(self.u * dx)

        def __call__(self):
            self.solver.solve()  # From the last sample's solution, which must not count as a leak.
            return self.mean()

    result = MLMC(Root, max_level=0, seed=1).run([400])
    assert abs(result.mean - 45 / 28) < 4 * result.std_error < 0.06 and not result.warnings


def test_what_is_not_supported_is_refused(V):
    problem = Diffusion(V)
    F, u, v = problem.F, problem.u, problem.v
    other, mass = Function(FunctionSpace(V.mesh(), "DG", 0)), TrialFunction(V) * v * dx
    for message, call in {
        "does not depend on u": lambda: RepeatedSolver(F == 0, Function(V)),
        "space of u": lambda: RepeatedSolver(F == 0, other),
        "bilinear form on the space": lambda: RepeatedSolver(F == 0, u, J=F),
        "J is for a nonlinear": lambda: RepeatedSolver(mass == v * dx, u, J=mass),
        "right-hand side": lambda: RepeatedSolver(F == 1, u),
        "not an integral": lambda: RepeatedSolver(F + action(assemble(mass), u) == 0, u),
        "an interpolation": lambda: RepeatedSolver(F + interpolate(u**3, V) * v * dx == 0, u),
        "snes_type='vinewtonrsls'": lambda: problem.solver(snes_type="vinewtonrsls"),
        "Give basic or nleqerr or bt": lambda: problem.solver(snes_linesearch_type="cp"),
        "snes_rtoll is not supported": lambda: problem.solver(snes_rtoll=1e-3),
        "npc_snes_type": lambda: problem.solver(npc_snes_type="fas"),
        "snes_rtol=2": lambda: problem.solver(snes_rtol=2),
        "whole number": lambda: problem.solver(snes_max_it=2.5),
        "standard output": lambda: problem.solver(snes_monitor=":log.txt"),
        "ramp=1": lambda: problem.solver().solve(ramp=1),
        "by a Constant": lambda: problem.solver().solve(ramp=RandomConstant(seed=1)),
    }.items():
        with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
            call()


@everywhere
@pytest.mark.parametrize("start", [1e-6, 1e-12, 1e-20])
def test_tiny_steps_beside_a_singularity_are_not_taken_for_convergence(start):
    """At the start, the steps are far below the tolerance times the boundary value."""
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    u, v = Function(V).assign(start), TestFunction(V)
    F, bc = (ln(u) - 1) * v * dx(degree=2), DirichletBC(V, 2, 1)
    RepeatedSolver(F == 0, u, bcs=bc).solve()
    assert abs(gathered(assemble(F, bcs=homogenize(bc)))).max() < TOLERANCE


@everywhere
def test_a_power_law_comes_to_rest_and_names_its_zero_jacobian(V):
    u, v, load = Function(V).interpolate(SpatialCoordinate(V.mesh())[0]), TestFunction(V), Constant(0)
    F = (grad(u) ** 2 * inner(grad(u), grad(v)) - load * v) * dx
    solver = RepeatedSolver(F == 0, u, bcs=DirichletBC(V, 0, 1))
    solver.solve()
    assert not gathered(u).any()
    load.assign(1)
    with pytest.raises(ConvergenceError, match="(?s)Load stepping.*The matrix is zero"):
        solver.solve(ramp=load)


def test_a_solution_may_decay_until_it_underflows(V):
    u, v, old = Function(V), TestFunction(V), Function(V).assign(1e-280)
    solver = RepeatedSolver(((u - old) * v + inner(grad(u), grad(v)) + (999 * u + u**3) * v) * dx == 0, u)
    for _ in range(20):
        solver.solve()
        old.assign(u)
    assert abs(u.dat.data_ro).max() < 1e-297


def test_only_the_derivative_of_an_energy_is_spared_the_check_of_symmetry(V):
    u, other, v = Function(V), Function(V), TestFunction(V)
    energy, load = (u**2 + u**4 + grad(u) ** 2 + other * u.dx(0)) * dx, v * dx
    assert RepeatedSolver(derivative(energy, u) - load == 0, u, spd=True)._system._checked._symmetry is None
    for F in (
        derivative(energy, u) + u.dx(0) * v * dx,
        derivative(energy, u) + derivative(energy, other),
    ):
        with pytest.raises(ValueError, match="not symmetric"):
            RepeatedSolver(F - load == 0, u, spd=True).solve()
