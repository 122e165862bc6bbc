"""``ranks=``: each level on members of its own size. Every result is compared with that of one rank."""

import math
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import environment_of_a_new_job
from mlmc_models import Field, Flux, Smoothed, finish
from mlmc_problems import doubling, toy
from scipy.stats import norm

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedEvaluator,
    RepeatedFunctional,
    SampleError,
)

SIZE = COMM_WORLD.size

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")


class Line:
    """A field on an interval, with its values at two points, its integral and its exponential."""

    def __init__(self, level, comm, std=1.0):
        V = FunctionSpace(UnitIntervalMesh(8 * 2**level + level, comm=comm), "CG", 1)
        self.u = MaternField(V, nu=1.5, length=0.4, std=std)
        self.noise, self.comm, self.exp = self.u.noise, comm, Function(V)
        self.read, self.total = RepeatedEvaluator(self.u, [[0.2], [0.7]]), RepeatedFunctional(self.u * dx)

    def __call__(self):
        self.u.update()
        self.exp.dat.data_wo[:] = np.exp(self.u.dat.data_ro)
        return {"y": self.read(), "q": self.total(), "u": self.exp}


def serial(model, **options):
    return MLMC(lambda level: model(level, COMM_SELF), **options)


def summary(result):
    """Numbers that tell the results for a Function apart, on any partition."""
    functions = result.mean, result.variance, result.pointwise_std_error
    x = SpatialCoordinate(result.mean.subfunctions[0].function_space().mesh())
    parts = [assemble(inner(f, f) * (1 + x[0]) * dx) for each in functions for f in each.subfunctions]
    levels = [(level.variance, level.coarse_variance, level.telescoping) for level in result.levels[1:]]
    return [*parts, result.std_error, *np.ravel(levels), *result.samples]


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


@pytest.mark.parallel([1, 2, 3])
def test_levels_are_built_on_demand_and_single_ranks_share_out_the_coarse_samples():
    built, taken = [], []

    class Noted(Smoothed):
        def __init__(self, level, comm):
            super().__init__(level, comm)
            self.key = level, comm.size
            built.append(self.key)

        def __call__(self):
            taken.append((self.key, self.noise.index))
            return super().__call__()

    mlmc, one = MLMC(Noted, ranks=[1, SIZE], seed=1), serial(Smoothed, seed=1)
    mlmc.run([30])
    assert built == [(0, 1)]
    shares = COMM_WORLD.allgather({index for _, index in taken})
    assert set().union(*shares) == set(range(30)) and all(5 < len(own) <= 30 / SIZE + 1 for own in shares[1:])
    result, expected = mlmc.run([30, 5, 3]), one.run([30, 5, 3])
    assert sorted(built) == sorted({(0, 1), (0, SIZE), (1, SIZE), (2, SIZE)})
    assert (result.mean, result.std_error) == pytest.approx((expected.mean, expected.std_error), rel=1e-9)
    assert len(set(COMM_WORLD.allgather(result.mean))) == 1
    assert mlmc.replay(0, 2) == (pytest.approx(one.replay(0, 2)[0], rel=1e-9), None)
    for level in 1, 2:
        assert mlmc.replay(level, 2) == pytest.approx(one.replay(level, 2), rel=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_an_estimate_takes_the_samples_of_one_rank(sampling):
    options = {"seed": 2, "cost": doubling, "sampling": sampling, "max_level": 3}
    result = MLMC(Line, ranks=lambda level: 1 if level < 2 else SIZE, **options).estimate(0.2)
    expected = serial(Line, **options).estimate(0.2)
    assert summary(result["u"]) == pytest.approx(summary(expected["u"]), rel=1e-6)
    assert result["q"].quantile(0.9).value == pytest.approx(expected["q"].quantile(0.9).value, rel=1e-6)
    assert result.warnings == expected.warnings


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("model, ranks", [(Flux, [1, 1, SIZE]), (Field, [1, SIZE, 1]), (Field, [SIZE, 1])])
def test_a_function_comes_back_on_the_ranks_of_the_finest_level(model, ranks):
    result = MLMC(model, ranks=ranks, seed=3).run([7, 4, 3])
    assert result.mean.comm.size == result.variance.comm.size == ranks[-1]
    assert summary(result) == pytest.approx(summary(serial(model, seed=3).run([7, 4, 3])), rel=1e-7)


@pytest.mark.parallel([2, 3])
def test_a_checkpoint_moves_between_layouts(path):
    ensemble = Ensemble(COMM_WORLD, 1)
    layouts = [
        partial(MLMC, Line, ranks=[1, SIZE]),
        partial(MLMC, partial(Line, comm=ensemble.comm), ensemble=ensemble),
        partial(MLMC, Line, ranks=[SIZE, 1, SIZE]),
        partial(MLMC, partial(Line, comm=COMM_WORLD)),
        partial(MLMC, Line, ranks=[1, 1, SIZE]),
    ]
    one = serial(Line, seed=4, sampling="antithetic")
    for more, layout in enumerate(layouts):
        counts = [8 + 4 * more, 4 + 2 * more, 4 + 2 * more]
        result = layout(seed=4, sampling="antithetic", checkpoint=path).run(counts)
        assert summary(result["u"]) == pytest.approx(summary(one.run(counts)["u"]), rel=1e-6)


class Fragile(Line):
    """It fails on the last of its ranks, for one sample of each pair of levels."""

    def __call__(self):
        values = super().__call__()
        if self.noise.index == 5 and self.comm.rank == self.comm.size - 1:
            raise ZeroDivisionError("boom")
        return values


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("level, counts", [(0, [8, 2]), (1, [4, 8])])
def test_a_failure_reaches_every_rank_and_the_finished_samples_are_saved(path, level, counts):
    options = {"ranks": [1, SIZE], "seed": 5, "checkpoint": path}
    with pytest.raises(SampleError, match=rf"(?s)boom.*ranks=\[1\]\).replay\({level}, 5\)"):
        MLMC(Fragile, **options).run(counts)
    assert MLMC(Line, **options).run([1, 1]).samples[level] >= 5
    result, expected = MLMC(Line, **options).run([8, 8]), serial(Line, seed=5).run([8, 8])
    assert summary(result["u"]) == pytest.approx(summary(expected["u"]), rel=1e-6)


@pytest.mark.parallel([2, 3])
def test_on_failure_is_given_the_level_that_failed():
    options = {"seed": 5, "on_failure": lambda level, error: 2.0}
    result = MLMC(Fragile, ranks=[1, SIZE], **options).run([8, 8])
    assert list(result["q"].failures) == [1, 1]
    assert summary(result["u"]) == pytest.approx(
        summary(serial(Fragile, **options).run([8, 8])["u"]), rel=1e-6
    )


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("given", [None, {"y": norm([0.8, -0.4], 0.1)}], ids=["prior", "posterior"])
def test_means_modes_and_realisations_are_those_of_one_rank(given):
    mlmc, one = MLMC(Line, ranks=[1, SIZE], given=given, seed=6), serial(Line, given=given, seed=6)
    result, expected = mlmc.run([24, 8]), one.run([24, 8])
    assert summary(result["u"]) == pytest.approx(summary(expected["u"]), rel=1e-3, abs=1e-6)
    for level, size in enumerate([1, SIZE]):
        mode = mlmc.most_probable(level)
        assert mode.comm.size == size and mode.total() == pytest.approx(
            one.most_probable(level).total(), abs=1e-4
        )
        totals = [[each.total() for each in source.realisations(3, level)] for source in (mlmc, one)]
        assert totals[0] == pytest.approx(totals[1], abs=1e-4)


class Misread(Line):
    """Level 0 cannot fit the data, so its search asks level 1. The readings are on a point cloud."""

    def __init__(self, level, comm):
        super().__init__(level, comm)
        cloud = VertexOnlyMesh(self.u.function_space().mesh(), [[0.2], [0.7]])
        self.level, self.at = level, Function(FunctionSpace(cloud, "DG", 0))
        self.which = (cloud.coordinates.dat.data_ro.ravel() > 0.5).astype(int)

    def __call__(self):
        values = super().__call__()
        self.at.dat.data_wo[:] = values["y"][self.which]
        return values | {"y": values["y"] + 30 * (self.level == 0), "at": self.at}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("ranks", [[1, 2], [2, 1]])
def test_a_search_may_ask_a_level_that_has_other_ranks(ranks):
    options = {"given": {"y": norm([0.8, -0.4], 0.1)}, "seed": 6}
    result = MLMC(Misread, ranks=ranks, **options).run([24, 8])
    expected = serial(Misread, **options).run([24, 8])
    assert "data shifted" in str(result)
    assert result["at"].mean == pytest.approx(expected["at"].mean, abs=1e-3)


class Integral(Line):
    def __call__(self):
        self.u.update()
        return self.total()


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("limit", [0.5, 3.5], ids=["common", "rare"])
def test_a_probability_is_that_of_one_rank(limit):
    options, asked = {"seed": 7, "max_level": 1, "cost": doubling}, {"above": limit, "rtol": 0.5}
    p = MLMC(Integral, ranks=[1, SIZE], **options).probability(**asked)
    expected = serial(Integral, **options).probability(**asked)
    assert p.value == pytest.approx(expected.value, rel=1e-4) and p.samples == expected.samples
    assert p.evaluations == pytest.approx(expected.evaluations, rel=0.1)
    assert len(set(COMM_WORLD.allgather((p.value, *p.evaluations)))) == 1
    if limit > 1:
        assert p.most_probable().total() == pytest.approx(limit, rel=1e-4)


@pytest.mark.parallel(2)
def test_a_rare_event_with_data_resumes_in_another_layout(path):
    options = {"given": {"y": norm([0.8, -0.4], 0.3)}, "seed": 7, "max_level": 1, "cost": doubling}
    asked = {"above": 1.3, "name": "q", "rtol": 0.5}
    p = MLMC(Line, ranks=[1, 2], checkpoint=path, **options).probability(**asked)
    resumed = MLMC(Line, ranks=[2, 1], checkpoint=path, **options).probability(**asked)
    assert 0 < p.value < 1e-3 and resumed.value == pytest.approx(p.value, rel=1e-9)
    assert p.value == pytest.approx(serial(Line, **options).probability(**asked).value, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_change_is_noticed_and_reset_builds_the_levels_again():
    settings = {"std": 1.0}

    def model(level, comm):
        return Line(level, comm, std=settings["std"])

    mlmc = MLMC(model, ranks=[1, SIZE], seed=8)
    first = summary(mlmc.run([8, 4])["u"])
    mlmc.reset()
    assert summary(mlmc.run([8, 4])["u"]) == pytest.approx(first, rel=1e-9)
    settings["std"] = 2.0
    with pytest.raises(ValueError, match="The model has changed"):
        mlmc.run([8, 4])
    mlmc.reset()
    expected = serial(model, seed=8).run([8, 4])
    assert summary(mlmc.run([8, 4])["u"]) == pytest.approx(summary(expected["u"]), rel=1e-6)


@pytest.mark.parallel(2)
def test_a_time_budget_ends_all_ranks_alike():
    result = MLMC(Integral, ranks=[1, 2], seed=9).estimate(1e-4, max_seconds=1.5, max_samples=math.inf)
    assert not result.converged and len(set(COMM_WORLD.allgather((result.mean, *result.samples)))) == 1


@pytest.mark.parallel(2)
def test_the_job_may_be_another_communicator():
    seed = COMM_WORLD.rank
    result = MLMC(Integral, ranks=[1], comm=COMM_SELF, seed=seed).run([4 + seed, 2])
    assert result.mean == pytest.approx(serial(Integral, seed=seed).run([4 + seed, 2]).mean)


@pytest.mark.parallel([1, 2, 3])
def test_counts_that_do_not_fit_are_refused():
    cases = [
        ([1, SIZE + 1], ValueError, rf"ranks\[1\]={SIZE + 1} is more than the job's number of ranks, {SIZE}"),
        (lambda level: 4**level, ValueError, r"ranks\(1\)=4 is more than"),
        (lambda level: [1, 1][level], IndexError, "out of range"),
        ([1, 0], ValueError, r"ranks\[1\]=0 is not valid"),
        ([1.5], ValueError, "whole number"),
        ([], ValueError, "is empty"),
        (1, TypeError, "a count for each level"),
        ([1, min(COMM_WORLD.rank, 1)], ValueError, r"ranks\[1\]=0 is not valid"),
    ]
    if SIZE > 1:
        cases.append(([1, SIZE if COMM_WORLD.rank else 1], ValueError, "other counts elsewhere"))
    if SIZE == 3:
        cases.append(([1, 2], ValueError, r"does not divide .* one of \[1, 3\]"))
    for ranks, kind, message in cases:
        with pytest.raises(kind, match=message):
            MLMC(Line, ranks=ranks)
    MLMC(Line, ranks=[1, 64], max_level=0)
    with pytest.raises(ValueError, match="not valid with ensemble="):
        MLMC(Line, ranks=[1], ensemble=Ensemble(COMM_WORLD, 1))
    with pytest.raises(ValueError, match="not valid for a sampler"):
        MLMC.from_sampler(toy(0), ranks=[1])
    with pytest.raises(TypeError, match=r"calls model\(level, comm\)"):
        MLMC(lambda level: Line(level, COMM_WORLD), ranks=[1])


@pytest.mark.parallel([2, 3])
def test_a_model_that_misuses_its_communicator_is_refused():
    kept = {}

    def cached(level, comm):
        return kept.get(level) or kept.setdefault(level, Line(level, comm))

    class Elsewhere:
        def __init__(self, level, comm):
            self.noise, self.other = Line(level, comm).noise, Line(level, COMM_SELF).exp

        def __call__(self):
            return self.other

    for model in lambda level, comm: Line(level, COMM_WORLD), cached, Elsewhere:
        with pytest.raises(ValueError, match="build every mesh with comm=comm"):
            MLMC(model, ranks=[1, SIZE]).run([2, 2])
    options = {"ranks": [1, SIZE], "given": {"y": norm([0, 0], 1)}, "sampling": "random"}
    with pytest.raises(ValueError, match="build every mesh with comm=comm"):
        MLMC(lambda level, comm: Line(level, COMM_WORLD), **options).most_probable(1)
    with pytest.raises(ValueError, match="same level on any communicator"):
        MLMC(lambda level, comm: Line(level + comm.size, comm), ranks=[1, SIZE]).run([2, 2])


def test_one_two_and_four_ranks_equal_one(tmp_path):
    code = f"import test_mlmc_ranks; test_mlmc_ranks.on_four_ranks({str(tmp_path / 'run.h5')!r})"
    command = ["mpiexec", "-n", "4", sys.executable, "-m", "mpi4py", "-c", code]
    process = subprocess.Popen(command, env=environment_of_a_new_job(), stderr=subprocess.PIPE, text=True)
    _, errors = finish(process)
    assert process.returncode == 0, errors


def on_four_ranks(path):
    one = serial(Line, seed=10)
    for ranks, counts in ([1, 2, 4], [9, 5, 3]), ([2, 4, 2], [12, 7, 6]):
        result = MLMC(Line, ranks=ranks, seed=10, checkpoint=path).run(counts)["u"]
        assert result.mean.comm.size == ranks[-1]
        assert summary(result) == pytest.approx(summary(one.run(counts)["u"]), rel=1e-6)
