"""The bias on levels that refine slowly, unevenly or not at all, and events that were never seen."""

import warnings

import numpy as np
import pytest
from firedrake import *
from mlmc_problems import doubling, normals, toy
from scipy import stats

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    MLMCWarning,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning")


class Cheap:
    """1 + error(n) + a normal, on n intervals. The correction has some scatter unless ``scatter`` is 0."""

    def __init__(self, n, error=lambda n: 8 / n**2, scatter=1.0, comm=COMM_SELF):
        V = FunctionSpace(UnitIntervalMesh(n, comm=comm), "CG", 1)
        self.noise, self.error, self.comm = WhiteNoise(V), error(n), comm
        x = V.mesh().coordinates.dat.data_ro
        self.weights = 0.1 * (1 + scatter * np.sin(6 * x))

    def __call__(self):
        return 1 + self.error + self.comm.allreduce(self.weights @ self.noise.dat.data_ro)


def estimate(model, tolerance, seed=1, **options):
    options = {"max_level": 10, "cost": lambda level: 1 + level, "seed": seed} | options
    return MLMC(model, **options).estimate(tolerance)


class Field:
    def __init__(self, n, diagonal="left", degree=1):
        self.V = FunctionSpace(UnitSquareMesh(n, n, diagonal=diagonal), "CG", degree)
        self.u = MaternField(self.V, nu=1, length=0.5, std=0.5)
        self.noise, self.integral = self.u.noise, RepeatedFunctional(exp(self.u) * dx(degree=2 * degree))

    def __call__(self):
        self.u.update()
        return self.integral()


class Indicator(Field):
    def __call__(self):
        return super().__call__() > 1.2


class Warm(Field):
    """Each solve starts from the last solution, so equal levels differ by the solver's tolerance."""

    def __init__(self, parameters):
        super().__init__(5)
        self.q, v = Function(self.V), TestFunction(self.V)
        F = (exp(self.u) * (1 + self.q**2) * inner(grad(self.q), grad(v)) - v) * dx(degree=2)
        problem = NonlinearVariationalProblem(F, self.q, DirichletBC(self.V, 0, 1))
        self.solver = NonlinearVariationalSolver(problem, solver_parameters=parameters)
        self.integral = RepeatedFunctional(self.q * dx)

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return self.integral()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "model, base, cause",
    [
        (lambda level: Field(4), 0, "same mesh"),
        (lambda level: Indicator(4), 0, "same mesh"),
        (lambda level: Warm({}), 0, "same mesh"),
        (lambda level: Warm({"snes_rtol": 1e-5}), 0, "same mesh"),
        (lambda level: Field([3, 5][min(level, 1)]), 1, "same mesh"),
        (lambda level: Field(3, degree=min(level + 1, 2)), 1, "same mesh"),
        (lambda level: Field(4, ("left", "right")[level % 2]), 0, "about as many cells"),
        (lambda level: Field([9, 6, 3][level]), 0, "coarser"),
    ],
)
def test_levels_that_do_not_refine_end_with_a_warning(model, base, cause):
    with pytest.warns(MLMCWarning, match=f"do not refine beyond level {base}.*{cause}"):
        result = estimate(model, 0.02)
    assert not result.converged and len(result.samples) == base + 3
    assert np.isnan(result.bias) if base == 0 else result.bias > abs(result.levels[1].mean)


def test_fixed_counts_on_one_mesh_do_not_claim_a_bias_of_zero():
    with pytest.warns(MLMCWarning, match="do not refine"):
        assert np.isnan(MLMC(lambda level: Field(4), seed=1).run([20, 5]).bias)


def test_a_repeated_level_is_passed_over_and_a_clamp_that_is_fine_enough_is_no_fault():
    for sizes in [4, 8, 8, 16, 32, 64, 128], [40, 80, 80]:
        result = estimate(lambda level, sizes=sizes: Cheap(sizes[level]), 0.02)
        assert result.converged and 8 / sizes[len(result.samples) - 1] ** 2 <= result.bias


@pytest.mark.parametrize(
    "sizes", [lambda l: 8 + 2 * l, lambda l: round(8 * 1.2**l), lambda l: [4, 8, 16, 17, 18, 36, 72][l]]
)
@pytest.mark.parametrize("error", [lambda n: 8 / n**2, lambda n: 0.5 / n])
def test_the_error_holds_on_short_and_uneven_steps(sizes, error):
    levels = {}
    results = [
        estimate(lambda l: levels.setdefault(l, Cheap(sizes(l), error)), 0.025, seed, max_level=25)
        for seed in range(8)
    ]
    assert all(result.converged for result in results)
    squares = [error(sizes(len(result.samples) - 1)) ** 2 + result.std_error**2 for result in results]
    assert np.mean(squares) <= 0.025**2


@pytest.mark.parametrize("alpha", [None, 2])
def test_short_steps_that_run_out_report_their_whole_bias(alpha):
    mlmc = MLMC(lambda level: Cheap(16 + level, scatter=0), max_level=4, seed=1)
    with pytest.warns(MLMCWarning, match="levels ran out.*divides the cell size by only 1.05"):
        result = mlmc.estimate(0.01, alpha=alpha)
    assert result.bias == pytest.approx(8 / 20**2, rel=0.01)


def test_few_more_cells_with_much_smaller_errors_are_believed():
    """As with adaptive meshes."""
    result = estimate(
        lambda level: Cheap(20 + 2 * level, lambda n: 2.0 ** (20 - n), scatter=0), 0.01, max_level=4
    )
    assert result.converged and result.bias >= 4.0**-4


class Stepped(Field):
    """Backward Euler for the heat equation from the field, with a mesh that stays."""

    def __init__(self, level, conserved=False):
        super().__init__(4)
        self.steps, self.q = 2 ** (level + 1), Function(self.V)
        p, v = TrialFunction(self.V), TestFunction(self.V)
        a = (p * v + Constant(0.05 / self.steps) * inner(grad(p), grad(v))) * dx
        self.solver = RepeatedSolver(a == self.q * v * dx, self.q, spd=True)
        self.integral = RepeatedFunctional((self.q if conserved else self.q**2) * dx)

    def __call__(self):
        self.q.dat.data[:] = self.u.update().dat.data_ro
        for _ in range(self.steps):
            self.solver.solve()
        return self.integral()


class Iterated(Field):
    def __init__(self, rtol):
        super().__init__(6)
        q, p, v = Function(self.V), TrialFunction(self.V), TestFunction(self.V)
        a = exp(self.u) * inner(grad(p), grad(v)) * dx(degree=2)
        options = {
            "bcs": DirichletBC(self.V, 0, 1),
            "solver_parameters": {"pc_type": "jacobi", "ksp_rtol": rtol},
        }
        self.solver, self.integral = (
            RepeatedSolver(a == v * dx, q, spd=True, **options),
            RepeatedFunctional(q**2 * dx),
        )

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return self.integral()


@pytest.mark.parametrize(
    "model",
    [
        lambda level: Field(4, degree=level + 1),
        Stepped,
        lambda level: Stepped(level, conserved=True),
        lambda level: Iterated(10.0 ** (-1 - 2 * level)),
        lambda level: Iterated(10.0 ** (-6 - 3 * level)),
        lambda level: Warm({"snes_rtol": 10.0 ** (-2 - 2 * level)}),
        lambda level: Cheap(3 * 2**level + 1, lambda n: 0, scatter=0),
        lambda level: Field(round(6 * 1.42**level)),
    ],
    ids=["degree", "time step", "conserved", "solver", "accurate solver", "Newton", "exact", "root of two"],
)
def test_honest_levels_get_no_warning(model):
    assert estimate(model, 0.03, max_level=6).converged


def test_a_sampler_that_is_clamped_is_noticed():
    def clamped(level):
        return 4.0 ** -min(level, 1)

    with pytest.warns(MLMCWarning, match="do not refine beyond level 1.*equal in every sample"):
        result = MLMC.from_sampler(toy(0, lambda l: 1 + clamped(l), clamped), cost=doubling).estimate(0.1)
    assert not result.converged and result.bias > 0.25


def test_a_sampler_whose_error_falls_slowly_is_followed_to_the_end():
    sampler = toy(0, means=lambda level: 1 + 1 / (6 + level), spreads=lambda level: 0)
    result = MLMC.from_sampler(sampler, max_level=60, cost=lambda level: 1).estimate(0.06)
    assert result.converged and np.hypot(1 / (5 + len(result.samples)), result.std_error) < 0.06


def event(probability, seed=0, complement=False):
    def sampler(level, indices):
        return ((normals(seed, level, indices)[:, 0] > stats.norm.isf(probability)) != complement,) * 2

    return sampler


@pytest.mark.parametrize(
    "complement, goal", [(False, {"rtol": 0.2}), (False, {"rmse": 2e-5}), (True, {"rmse": 2e-5})]
)
def test_an_event_that_the_first_samples_miss_is_searched_for(complement, goal):
    blind = [seed for seed in range(30) if not event(1e-4, seed)(0, np.arange(1000))[0].any()]
    warnings.filterwarnings("ignore", "The kurtosis")
    results = [
        MLMC.from_sampler(event(1e-4, seed, complement), cost=doubling).estimate(**goal) for seed in blind
    ]
    errors = [result.mean - abs(complement - 1e-4) for result in results]
    assert len(blind) > 20 and all(result.converged for result in results)
    assert np.sqrt(np.mean(np.square(errors))) < 2e-5 * (1 + 3 / np.sqrt(2 * len(blind)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("goal", [{"rtol": 0.1}, {"rmse": 1e-7}, {"rtol": 0.1, "max_samples": 5000}])
def test_an_event_that_never_happens_gives_a_bound(goal):
    mlmc = MLMC.from_sampler(event(0), ensemble=Ensemble(COMM_WORLD, 1))
    with pytest.warns(MLMCWarning, match="never changed in .* bounds the probability") as caught:
        result = mlmc.estimate(**goal)
    count = result.samples[0]
    assert (
        not result.converged
        and result.std_error == 1 / count
        and f"{3 / count:.1e}" in str(caught[0].message)
    )
    assert sum(result.samples) <= goal.get("max_samples", np.inf)


def test_such_a_bound_can_meet_an_absolute_tolerance():
    result = MLMC.from_sampler(event(0)).estimate(1e-3)
    assert result.converged and result.samples[0] == 3000


def test_a_model_whose_event_never_happens():
    class Never(Cheap):
        def __call__(self):
            return super().__call__() > 100

    with warnings.catch_warnings(action="ignore", category=MLMCWarning):
        result = MLMC(lambda level: Never(4 * 2**level), seed=1).estimate(rtol=0.1, max_samples=2000)
    assert not result.converged and "relative tolerance" in result.warnings[0]


def test_one_level_says_that_its_bias_is_not_estimated():
    for max_level in 0, 3:
        result = MLMC.from_sampler(toy(0), max_level=max_level).run([100])
        for text in str(result), result._repr_html_():
            assert "discretisation error is not estimated" in text and "bias" not in text
