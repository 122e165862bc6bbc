"""Telling a checkpoint of another model from one's own, with witnesses and without."""

import h5py
import numpy as np
import pytest
from firedrake import *
from mlmc_problems import Recorded, direct_mean, doubling, failing, normals

from firedrake_whitenoise import MLMC, MaternField, SampleError
from firedrake_whitenoise.sampling.checkpoint import comparison, layout

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


def of(function, seed=3):
    """A sampler of ``function(x, level)`` for a standard normal x. Sample 0 of level 0 has x = -1.37."""

    def sampler(level, indices):
        x = normals(seed, level, indices)[:, 0]
        return function(x, level), function(x, max(level - 1, 0))

    return sampler


def strip(path):
    """Leave the file as it would be without the optional witnesses."""
    if COMM_WORLD.rank == 0:
        with h5py.File(path, "r+") as file:
            for level in file["levels"].values():
                del level["witnesses"]
            file.attrs["sha256"] = np.bytes_(layout.digest(file).encode())
    COMM_WORLD.barrier()


def run(function, path, counts=(4000, 300), **options):
    sampler = function if isinstance(function, Recorded) else of(function)
    return MLMC.from_sampler(sampler, checkpoint=path, cost=doubling, **options).run(counts)


PAIRS = {
    "a likelier event": (lambda x, l: x > 2.5, lambda x, l: x > 1.5),
    "a rarer event": (lambda x, l: x > 1.5, lambda x, l: x > 2.5),
    "a slightly likelier event": (lambda x, l: x > 0.5, lambda x, l: x > 0.45),
    "an event that was never seen": (lambda x, l: x > 9, lambda x, l: x > 3),
    "an event that no longer happens": (lambda x, l: x > 3, lambda x, l: x > 9),
    "a payoff": (lambda x, l: np.maximum(x - 1, 0), lambda x, l: 1.01 * np.maximum(x - 1, 0)),
    "a count": (lambda x, l: np.floor(x), lambda x, l: np.floor(1.05 * x)),
    "one level only": (lambda x, l: x > 1.5, lambda x, l: x > 1.5 + 0.3 * l),
    "beside a large mean": (lambda x, l: 300 + 0.01 * x, lambda x, l: 300 + 0.02 * x),
    "beside a large entry": (lambda x, l: np.c_[1e4 * x, x > 2], lambda x, l: np.c_[1e4 * x, x > 1]),
}


@pytest.mark.parametrize("witnessed", [True, False])
@pytest.mark.parametrize("name", PAIRS)
def test_another_model_is_refused_and_the_same_one_is_not(name, witnessed, path):
    old, new = PAIRS[name]
    run(old, path)
    if not witnessed:
        strip(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other levels or another seed"):
        run(new, path, [4100, 300])
    assert path.read_bytes() == before
    assert run(old, path, [4100, 310]).mean == pytest.approx(
        direct_mean(of(lambda x, l: 1.0 * old(x, l)), [4100, 310])
    )


@pytest.mark.parametrize("clip", [(-9, 3), (-3, 9)])
def test_a_change_in_one_tail_is_refused(clip, path):
    run(lambda x, l: x, path, [20_000])
    with pytest.raises(ValueError, match=r"sample \d+ of level 0 now has another value"):
        run(lambda x, l: np.clip(x, *clip), path, [20_000])


@pytest.mark.parametrize("witnessed", [True, False])
def test_a_long_run_is_checked_on_a_small_part(witnessed, path):
    run(lambda x, l: x > 1.5, path, [10**6])
    if not witnessed:
        strip(path)
    sampler = Recorded(of(lambda x, l: x > 1.5))
    run(sampler, path, [10**6])
    assert len(sampler.seen) <= comparison.SAMPLES_WITHOUT_CHECK_VALUES + 2
    with pytest.raises(ValueError, match="another"):
        run(lambda x, l: x > 1.4, path, [10**6])


def test_the_check_ends_when_its_time_is_up(path, monkeypatch):
    run(lambda x, l: x > 3, path, [4000])
    monkeypatch.setattr(comparison, "LONGEST_CHECK", 0)
    sampler = Recorded(of(lambda x, l: x > 3))
    assert run(sampler, path, [4000]).samples == [4000] and len(sampler.seen) < 70


@pytest.mark.parametrize("witnessed", [True, False])
def test_the_right_model_is_never_refused_for_its_solvers_scatter(witnessed, tmp_path):
    def heavy(x, level):
        return np.c_[np.exp(3 * x), x > 2, 1e-9 * x, 0 * x, np.maximum(x, 0)]

    for seed in range(15):
        path = tmp_path / f"{seed}.h5"
        run(Recorded(of(heavy, seed)), path, [3 + 40 * seed**2, 5])
        if not witnessed:
            strip(path)
        scattered = of(lambda x, l: heavy(x, l) * (1 + 1e-6 * np.sin(1e3 * x))[:, None], seed)
        assert run(Recorded(scattered), path, [1, 6]).samples == [3 + 40 * seed**2, 6]


@pytest.mark.parametrize("witnessed", [True, False])
def test_a_model_that_failed_on_one_sample_can_be_mended(witnessed, path):
    sampler = of(lambda x, l: x > 1.5)
    with pytest.raises(SampleError):
        run(Recorded(failing(sampler, 0, 777)), path, [2000])
    if not witnessed:
        strip(path)
    assert run(Recorded(sampler), path, [2000]).mean == pytest.approx(sampler(0, np.arange(2000))[0].mean())


def test_a_sampler_that_seeds_by_the_batch_is_compared_by_its_statistics(path):
    def batched(threshold):
        return Recorded(
            lambda l, i: (np.random.default_rng([l, int(i[0])]).normal(size=len(i)) > threshold,) * 2
        )

    run(batched(1.5), path)
    assert run(batched(1.5), path, [5000, 300]).samples == [5000, 300]
    with pytest.raises(ValueError, match="another mean"):
        run(batched(0.8), path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("witnessed", [True, False])
@pytest.mark.parametrize("as_function", [False, True])
def test_an_indicator_of_a_field_in_another_layout(as_function, witnessed, path):
    def exceeds(std, comm):
        class Exceeds:
            def __init__(self, level):
                V = FunctionSpace(UnitSquareMesh(3, 3, comm=comm), "CG", 1)
                self.u, self.out = MaternField(V, nu=1, length=0.6, std=std), Function(V)
                self.noise = self.u.noise

            def __call__(self):
                self.out.dat.data[:] = self.u.update().dat.data_ro > 1.7
                return self.out if as_function else comm.allreduce(self.out.dat.data_ro.sum()) > 0

        return Exceeds

    ensemble = Ensemble(COMM_WORLD, 1)
    MLMC(exceeds(0.5, COMM_WORLD), seed=3, checkpoint=path).run([400])
    if not witnessed:
        strip(path)
    other, same = (
        MLMC(exceeds(std, ensemble.comm), checkpoint=path, ensemble=ensemble) for std in (0.7, 0.5)
    )
    assert np.all(other.replay(0, 0)[0].dat.data_ro == 0 if as_function else other.replay(0, 0)[0] == 0)
    with pytest.raises(ValueError, match="another (mean|value)"):
        other.run([410])
    assert same.run([410]).samples == [410]
