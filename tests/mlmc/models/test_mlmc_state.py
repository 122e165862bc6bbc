"""State that leaks from one sample into the next, and the honest models that resemble it."""

import math
import warnings

import numpy as np
import pytest
from firedrake import *
from scipy import sparse
from scipy.sparse.linalg import cg

from firedrake_whitenoise import MLMC, MaternField, RandomConstant, RepeatedFunctional

pytestmark = [
    pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning"),
    pytest.mark.filterwarnings("ignore:.*(levels do not refine|kurtosis)"),
]


def stateful(step, read=lambda state: state, levels=range(9)):
    """A model whose state becomes ``step(state, x)``. It is reset on all but these ``levels``."""

    class Level:
        calls = 0

        def __init__(self, level):
            self.noise, self.state, self.level = RandomConstant(), 0.0, level

        def __call__(self):
            Level.calls += 1
            x = math.exp(0.3 * float(self.noise)) * (1 + 0.1 * 4.0**-self.level)
            self.state = step(self.state * (self.level in levels), x)
            return read(self.state)

    return Level


def decaying(state, x):
    return 0.3 * state + x


LEAKS = {
    "decays": (decaying,),
    "is faint": (lambda state, x: 0.02 * state + x,),
    "accumulates": (lambda state, x: state + x,),
    "saturates": (max,),
    "spoils the initial condition": (lambda state, x: x + 0.5 * (state > 0),),
    "beside a large mean": (decaying, lambda state: 1e5 + state),
    "under an indicator": (decaying, lambda state: state > 2),
    "in one name": (decaying, lambda state: {"a": 1.0 * (state > -1), "b": state}),
}


def leak_warnings(mlmc, counts):
    with warnings.catch_warnings(action="ignore"):
        return [text for text in mlmc.run(counts).warnings if "Reset the state" in text]


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize("name", LEAKS)
def test_a_leak_is_noticed_and_a_reset_state_is_not(name, sampling):
    for seed in range(2):
        leaky, honest = (
            MLMC(stateful(*LEAKS[name], levels=on), seed=seed, sampling=sampling) for on in ([0, 1], [])
        )
        for counts in [1000, 40], [1020, 40]:
            assert len(leak_warnings(leaky, counts)) == 1 and not leak_warnings(honest, counts)


@pytest.mark.parametrize("level", range(3))
def test_the_level_that_leaks_is_named(level):
    (text,) = leak_warnings(MLMC(stateful(decaying, levels=[level]), seed=1), [100, 40, 20])
    assert text.startswith(f"On level {level}:")


def test_the_probes_are_few_and_change_no_sample():
    model = stateful(decaying, levels=[])
    with warnings.catch_warnings(action="ignore"):
        values = MLMC(model, seed=1).run([100, 40, 20]).to_arrays()["fine"]
    assert model.calls <= 100 + 2 * 60 + 5 + 2 * 2
    mlmc = MLMC(model, seed=1)
    assert values[:100].tolist() == [mlmc.replay(0, index)[0] for index in range(100)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("ranks_each", [1, None])
@pytest.mark.parametrize("memory", [0, 0.3])
def test_a_function_that_is_not_reset(memory, ranks_each):
    ensemble = Ensemble(COMM_WORLD, ranks_each or COMM_WORLD.size)

    class Rod:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(6 * 2**level, comm=ensemble.comm), "CG", 1)
            self.u, self.state = MaternField(V, nu=1.5, length=0.9, std=0.3), Function(V)
            self.noise = self.u.noise

        def __call__(self):
            self.state.dat.data[:] = memory * self.state.dat.data_ro + np.exp(self.u.update().dat.data_ro)
            return {"state": self.state, "u": self.u}

    with warnings.catch_warnings(record=True, action="always") as caught:
        result = MLMC(Rod, seed=1, ensemble=ensemble).run([30, 10])
    assert any("Reset the state" in str(each.message) for each in caught) == bool(memory)
    assert bool(result["state"].warnings) == bool(memory) and not result["u"].warnings


def warm_started(tolerance, design):
    """Conjugate gradients from the last solution, for -(k u')' = load, with a conserved outflow."""

    class Level:
        def __init__(self, level):
            self.noise, self.n = RandomConstant(shape=(3,)), 16 * 2**level
            self.u, self.tolerance = np.zeros(self.n), tolerance(level)

        def __call__(self):
            n, x = self.n, (np.arange(self.n + 1) + 0.5) / (self.n + 1)
            k = np.exp(0.3 * self.noise.values() @ np.cos(np.outer([0, 3, 7], x)))
            A = sparse.diags([-k[1:-1], k[1:] + k[:-1] + 0.2, -k[1:-1]], [-1, 0, 1])
            self.u = cg(A, np.full(n, design["load"]), self.u, rtol=self.tolerance)[0]
            return {"u": self.u[n // 2], "outflow": (A @ self.u).mean()}

    return Level


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-9, None])
def test_a_warm_started_solver_is_honest_and_does_not_hide_a_change(rtol):
    for seed in range(2):
        design = {"load": 1.0}
        model = warm_started(lambda level: rtol or 10.0 ** (-2 - 2 * level), design)
        mlmc = MLMC(model, seed=seed)
        for counts in [1, 1], [20, 1, 2], [40, 20, 2], [40, 20, 4]:
            assert not leak_warnings(mlmc, counts)
        design["load"] = 1 + 50 * (rtol or 1e-3) + 1e-6
        with pytest.raises(ValueError, match="model has changed"):
            mlmc.run([50])


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_newtons_method_from_the_last_solution_is_honest(rtol):
    class Level:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(6 * 2**level), "CG", 1)
            self.u, q, v = MaternField(V, nu=1.5, length=0.9, std=0.3), Function(V), TestFunction(V)
            F = (exp(self.u) * (1 + q**2) * inner(grad(q), grad(v)) - v) * dx(degree=2)
            problem = NonlinearVariationalProblem(F, q, DirichletBC(V, 0, 1))
            self.solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": rtol})
            self.noise, self.integral = self.u.noise, RepeatedFunctional(q * dx)

        def __call__(self):
            self.u.update()
            self.solver.solve()
            return self.integral()

    mlmc = MLMC(Level, seed=1)
    for counts in [10, 3], [30, 8], [30, 9]:
        assert not mlmc.run(counts).warnings
