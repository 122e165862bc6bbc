"""Models whose noise has times."""

import functools
import math

import numpy as np
import pytest
from firedrake import *
from scipy import stats

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, RandomConstant, WhiteNoise


class Decay:
    """Euler's method for dy = -y dt + ∫ dW over (0, 2), from y = 0 up to t = 1. It returns exp(y/2)."""

    def __init__(
        self, level, comm=COMM_WORLD, cells=lambda level: 3 + level, steps=lambda level: 3 * 2**level - 1
    ):
        V = FunctionSpace(IntervalMesh(cells(level), 2.0, comm=comm), "CG", 1)
        self.noise, self.comm = WhiteNoise(V, times=np.linspace(0, 1, steps(level) + 1)), comm

    def increment(self):
        return self.comm.allreduce(self.noise.dat.data_ro.sum())

    def __call__(self):
        y = 0
        for _, dt in self.noise.steps():
            y += self.increment() - y * dt
        return math.exp(y / 2)


class Total(Decay):
    def __call__(self):
        return sum(self.increment() for _ in self.noise.steps())


EXACT = np.exp((1 - np.exp(-2)) / 8)
SAMPLINGS = pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
REFINEMENTS = {
    "time": {"cells": lambda level: 3},
    "both": {"cells": lambda level: 2**level + 2},
    "space": {"cells": lambda level: 2**level + 2, "steps": lambda level: 5},
    "steps against cells": {"cells": lambda level: 2**level + 2, "steps": lambda level: 9 - 2 * level},
}


@SAMPLINGS
@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_both_levels_see_one_path(refinement, sampling):
    mlmc = MLMC(functools.partial(Total, **REFINEMENTS[refinement]), seed=1, sampling=sampling)
    result = mlmc.estimate(0.1)
    samples = result.to_arrays()
    finer = samples["level"] > 0
    assert np.allclose(samples["fine"][finer], samples["coarse"][finer], 0, 1e-12)
    assert result.converged and not result.warnings
    assert mlmc.replay(1, 3)[0] == samples["fine"][finer][3]


@SAMPLINGS
def test_the_mean_meets_its_tolerance(sampling):
    model = functools.partial(Decay, **REFINEMENTS["both"])
    result = MLMC(model, seed=1, sampling=sampling, cost=np.exp2).estimate(0.01)
    assert result.converged and not result.warnings and abs(result.mean - EXACT) < 3 * 0.01
    assert 1.5 < result.beta < 3  # Euler's method has the strong order 1 for additive noise.
    assert result.levels[0].gain > {"random": 0.99, "antithetic": 2, "sobol": 8}[sampling]


def test_short_steps_in_time_do_not_hide_the_bias():
    model = functools.partial(Decay, cells=lambda level: 3, steps=lambda level: 6 + level)
    result = MLMC(model, seed=1, sampling="sobol").run([4096, 4096, 4096])
    error = np.exp(sum((7 / 8) ** (2 * k) for k in range(8)) / 8 / 4) - EXACT
    assert 0.8 * error < result.bias < 4 * error


class Uncertain(Decay):
    """Stops at a hitting time, and has every other kind of random input."""

    def __init__(self, level, comm=COMM_WORLD):
        super().__init__(level, comm, cells=lambda level: 2 ** (level + 2) + 1)
        V = self.noise.function_space().dual()
        self.dQ = MaternField(V, nu=1.5, length=3, noise=self.noise, exact_variance=True)
        self.u, self.start = Function(V), MaternField(V, nu=1.5, length=3, std=0.1)
        self.noise = {
            "time": self.noise,
            "start": self.start.noise,
            "limit": RandomConstant(stats.uniform(1)),
        }

    def __call__(self):
        self.u.dat.data[:] = self.start.update().dat.data_ro
        for t, _ in self.noise["time"].steps():  # noqa: B007
            self.u.dat.data[:] += self.dQ.update().dat.data_ro
            if self.comm.allreduce(self.u.dat.data_ro.max(), max) > float(self.noise["limit"]):
                break
        return {"t": t, "u": self.u}


@pytest.mark.parallel([1, 2])
@SAMPLINGS
def test_a_hitting_time_resumes_on_an_ensemble(sampling, tmp_path):
    path, ensemble = COMM_WORLD.bcast(tmp_path / "run.h5"), Ensemble(COMM_WORLD, 1)
    options = {"seed": 1, "sampling": sampling}
    MLMC(Uncertain, checkpoint=path, **options).run([32, 16])
    shared = MLMC(
        lambda level: Uncertain(level, ensemble.comm), ensemble=ensemble, checkpoint=path, **options
    )
    result, alone = (
        mlmc.run([64, 32, 16])
        for mlmc in (shared, MLMC(lambda level: Uncertain(level, COMM_SELF), **options))
    )
    assert np.array_equal(result.to_arrays()["t.fine"], alone.to_arrays()["t.fine"])
    assert norm(result["u"].mean) == pytest.approx(norm(alone["u"].mean), rel=1e-7)
    assert result["t"].mean < 1 and not result.warnings


def test_a_checkpoint_knows_its_times(tmp_path):
    MLMC(Decay, checkpoint=tmp_path / "run.h5").run([5])
    with pytest.raises(ValueError, match="in 2 steps.*in 7 steps"):
        MLMC(functools.partial(Decay, steps=lambda level: 7), checkpoint=tmp_path / "run.h5").run([5])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("mistake", ["no loop", "update before the loop", "no reset", None])
def test_mistakes_are_named(mistake):
    class Forced:
        def __init__(self, level):
            V = FunctionSpace(UnitIntervalMesh(4 * 2**level), "CG", 1)
            self.dQ = MaternField(V, nu=1.5, length=2, noise=WhiteNoise(V, times=[0, 0.5, 1]))
            self.noise, self.u = self.dQ.noise, Function(V)

        def __call__(self):
            self.u.dat.data[:] *= mistake == "no reset"
            self.dQ.update()
            for _ in range(2) if mistake == "no loop" else self.noise.steps():
                self.u += self.dQ if mistake == "update before the loop" else self.dQ.update()
            return assemble(self.u * dx)

    if mistake is None:
        assert not MLMC(Forced, seed=1).run([8, 4]).warnings
        return
    text = {"no loop": "never steps it", "no reset": "Reset the state"}.get(mistake, "one step only")
    with pytest.warns(MLMCWarning, match=text):
        MLMC(Forced, seed=1).run([8, 4])


def test_a_single_step_needs_no_loop():
    class Single(Decay):
        __call__ = Decay.increment

    assert not MLMC(functools.partial(Single, steps=lambda level: 1), max_level=0, seed=1).run([8]).warnings


def test_times_on_one_level_only_are_refused():
    class Mixed(Decay):
        def __init__(self, level):
            super().__init__(level)
            self.noise = self.noise if level else WhiteNoise(self.noise.function_space().dual())

        __call__ = Decay.increment

    with pytest.raises(ValueError, match="with times cannot be coupled to one without"):
        MLMC(Mixed, seed=1).run([2, 2])
