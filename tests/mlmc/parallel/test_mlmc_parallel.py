"""The estimator on several ranks: over samples, over space, and both."""

import json
import time

import numpy as np
import pytest
from firedrake import *
from mlmc_models import Field, Flux, Smoothed, estimates, finish, launch, moments
from mlmc_problems import Recorded, direct_mean, doubling, european_call, failing, toy

from firedrake_whitenoise import MLMC, MLMCWarning, SampleError
from firedrake_whitenoise.sampling.parallel.schedule import share


@pytest.fixture
def ensemble():
    return Ensemble(COMM_WORLD, 1)


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


def test_four_ranks_in_two_layouts_equal_one():
    output, errors = finish(launch("layouts", ranks=4))
    assert output, errors
    found, serial = json.loads(output.splitlines()[-1]), estimates(COMM_SELF)
    assert found["1"] == pytest.approx(serial, rel=1e-9) and found["2"] == pytest.approx(serial, rel=1e-9)


@pytest.mark.parallel([2, 3])
def test_ranks_without_an_ensemble_share_each_sample():
    assert estimates(COMM_WORLD) == pytest.approx(estimates(COMM_SELF), rel=1e-9)


@pytest.mark.parallel([2, 3])
def test_each_sample_is_taken_once_and_the_estimate_is_reproducible(ensemble):
    sampler = Recorded(european_call(1))
    result = MLMC.from_sampler(sampler, cost=doubling, ensemble=ensemble).estimate(0.05)
    serial = MLMC.from_sampler(european_call(1), cost=doubling, comm=COMM_SELF).estimate(0.05)
    assert result.samples == serial.samples
    assert (result.mean, result.std_error) == pytest.approx((serial.mean, serial.std_error), rel=1e-11)
    seen = COMM_WORLD.allgather(sampler.seen)
    assert sorted(sum(seen, [])) == [(level, i) for level, n in enumerate(result.samples) for i in range(n)]
    assert all(seen) and len(set(COMM_WORLD.allgather(result.mean))) == 1


@pytest.mark.parametrize("members", [2, 7, 1000])
def test_a_round_is_shared_without_overlap_and_evenly(members):
    missing, seconds = [[(5, 40), (50, 10**9)], [(1, 900)], [], [(1, 3), (4, 5)]], [1e-3, 0.01, 0.1, 1.0]
    shares = [share(missing, seconds, member, members)[0] for member in range(members)]
    loads = [sum((stop - start) * seconds[level] for level, start, stop in work) for work in shares]
    assert max(loads) < 1.01 * min(loads)
    spans = sorted(sum(shares, []))
    assert all(a[0] < b[0] or a[2] <= b[1] for a, b in zip(spans, spans[1:]))
    assert all(any(lo <= start < stop <= hi for lo, hi in missing[level]) for level, start, stop in spans)


@pytest.mark.parallel(2)
def test_a_slow_member_is_relieved(ensemble):
    def uneven(level, indices):
        time.sleep(len(indices) * (0.02 if ensemble.ensemble_rank else 0.002))
        return toy(0)(level, indices)

    sampler = Recorded(uneven)
    result = MLMC.from_sampler(sampler, ensemble=ensemble).run([900])
    fast, slow = COMM_WORLD.allgather(len(sampler.seen))
    assert fast + slow == 900 and slow < 400
    assert result.mean == pytest.approx(direct_mean(toy(0), [900]))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("how", ["raise", "nan"])
def test_a_failure_on_one_member_ends_all(ensemble, path, how):
    options = {"ensemble": ensemble, "checkpoint": path}
    broken = MLMC.from_sampler(failing(toy(0), 1, 9, how), **options)
    for counts in (
        [50, 100],
        [50, 5],
    ):  # Later samples are in hand, so the failed one can no longer be left out.
        with pytest.raises(SampleError, match="level 1, index 9 ") as caught:
            broken.run(counts)
        assert caught.value.index == 9
    sampler = Recorded(toy(0))
    assert MLMC.from_sampler(sampler, **options).run([50, 100]).mean == pytest.approx(
        direct_mean(toy(0), [50, 100])
    )
    again = sum(COMM_WORLD.allgather(sampler.seen), [])
    assert (1, 9) in again and (1, 8) not in again and (1, 99) not in again


@pytest.mark.parallel(2)
def test_a_member_that_cannot_build_a_level_ends_all(ensemble):
    def model(level):
        if level == 1 and ensemble.ensemble_rank == 1:
            raise FileNotFoundError("no mesh")
        return Smoothed(level, ensemble.comm)

    with pytest.raises(FileNotFoundError, match="no mesh"):
        MLMC(model, ensemble=ensemble).run([2, 2])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("how", ["raise", "nan"])
def test_a_failure_on_one_rank_of_a_mesh_ends_all(how):
    class Fragile(Field):
        def __call__(self):
            values = super().__call__().dat.data
            if self.noise.index == 2 and COMM_WORLD.rank == 1:
                values[0] = np.nan if how == "nan" else 1 / 0
            return self.u

    with pytest.raises(SampleError, match="level 1, index 2 "):
        MLMC(Fragile, seed=1).run([1, 4])


def test_a_rank_that_leaves_the_others_waiting_aborts_the_job():
    process = launch("one_rank_fails", ranks=2)
    _, errors = finish(process)
    assert process.returncode != 0
    assert "ZeroDivisionError: boom" in errors and "MLMC(Broken, max_level=0, seed=4).replay(0, 3)" in errors


@pytest.mark.parallel(2)
def test_mistakes_of_layout_are_refused(ensemble):
    with pytest.raises(ValueError, match="comm=ensemble.comm"):
        MLMC(Smoothed, ensemble=ensemble).run([2])
    with pytest.raises(ValueError, match="different values"):
        MLMC.from_sampler(toy(COMM_WORLD.rank)).run([2])
    with pytest.raises(ValueError, match="different values"):
        MLMC.from_sampler(lambda level, indices: (np.ones((1, 2 + COMM_WORLD.rank)), None)).run([1])
    with pytest.raises(ValueError, match="same mesh"):
        MLMC(lambda level: Smoothed(level, ensemble.comm, size=3 + COMM_WORLD.rank), ensemble=ensemble).run(
            [2]
        )
    with pytest.raises(ValueError, match="seed"):
        MLMC(lambda level: Smoothed(level, ensemble.comm), ensemble=ensemble, seed=COMM_WORLD.rank).run([2])
    with pytest.raises(ValueError, match="same arguments"):
        MLMC.from_sampler(toy(0), ensemble=ensemble).run([2 + COMM_WORLD.rank])


@pytest.mark.parallel(2)
def test_the_time_budget_and_the_progress_line_are_the_jobs(ensemble, capfd):
    mlmc = MLMC.from_sampler(toy(0), ensemble=ensemble, progress=True)
    with pytest.warns(MLMCWarning, match="time budget"):
        result = mlmc.estimate(1e-6, max_seconds=0.3, max_samples=np.inf)
    assert len(set(COMM_WORLD.allgather((result.mean, *result.samples)))) == 1
    assert COMM_WORLD.allgather(capfd.readouterr().err.count("MLMC")) == [1, 0]


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("model", [Field, Flux])
def test_a_function_resumes_on_other_numbers_of_ranks(model, ensemble, path):
    def run(counts, comm, **options):
        return MLMC(lambda level: model(level, comm), **options).run(counts)

    if COMM_WORLD.rank == 0:
        run([3, 2], COMM_SELF, seed=6, checkpoint=path)
    COMM_WORLD.barrier()
    run([5, 3], COMM_WORLD, checkpoint=path)
    result = run([8, 6], ensemble.comm, checkpoint=path, ensemble=ensemble)
    direct = run([8, 6], COMM_SELF, seed=6)
    assert moments(result.mean) == pytest.approx(moments(direct.mean), rel=1e-8)
    assert moments(result.variance) == pytest.approx(moments(direct.variance), rel=1e-8)
    assert result.std_error == pytest.approx(direct.std_error, rel=1e-8)


@pytest.mark.parallel(2)
def test_checkpoint_errors_reach_every_rank(ensemble, path):
    if COMM_WORLD.rank == 0:
        path.write_text("not a checkpoint")
    with pytest.raises(ValueError, match="damaged"):
        MLMC.from_sampler(toy(0), ensemble=ensemble, checkpoint=path).run([4])
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        MLMC.from_sampler(toy(0), ensemble=ensemble, checkpoint=path / "inside.h5").run([4])
