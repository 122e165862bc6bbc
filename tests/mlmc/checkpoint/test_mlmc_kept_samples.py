"""The samples in a checkpoint: their parts, the limit on them, and files of format 1 that have none."""

import hashlib
import json
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, Ensemble
from mlmc_laws import estimator_of, normal
from mlmc_models import Field, Smoothed, kill_when, moments
from mlmc_problems import Recorded, doubling, toy

from firedrake_whitenoise import MLMC, MLMCWarning
from firedrake_whitenoise.sampling.checkpoint import file as checkpoint_file

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


def estimator(path, sampler=None, **options):
    return MLMC.from_sampler(sampler or toy(0), cost=doubling, checkpoint=path, **options)


def named(x, y, e):
    return {"a/b": normal(x, y, e), "wells": np.c_[x + e, y]}


def parts(path):
    return sorted(Path(f"{path}.samples").glob("*"))


def same_samples(first, second):
    first, second = first.to_arrays(), second.to_arrays()
    return list(first) == list(second) and all(np.array_equal(first[k], second[k], True) for k in first)


@pytest.mark.parametrize("counts", [[300, 30, 10], [100_000, 20_000, 10]])
def test_a_resumed_checkpoint_answers_with_no_new_samples(counts, path):
    first, sampler = estimator(path).run(counts), Recorded(toy(0))
    resumed = estimator(path, sampler).run([1, 1, 1])
    assert len(sampler.seen) < 45 and resumed.samples == counts  # Those recognise the model.
    assert same_samples(resumed, first) and resumed.quantile(0.9).to_json() == first.quantile(0.9).to_json()


def test_a_write_does_not_grow_with_the_run(path, monkeypatch):
    replace, written = checkpoint_file.CheckpointFile._replace, []

    def counting(self, target, image):
        written[-1] += len(image)
        replace(self, target, image)

    monkeypatch.setattr(checkpoint_file.CheckpointFile, "_replace", counting)
    for step in range(1, 21):
        written.append(0)
        estimator(path).run([50_000 * step])
    assert max(written[10:]) < 1.5 * max(written[:3]) < 8 * 10**6 / 4
    assert sum(part.stat().st_size for part in parts(path)) < 1.1 * 8 * 10**6


def test_killed_runs_keep_every_sample_that_they_count(path):
    for delay in 0.0, 0.171:
        enough = len(parts(path)) + 3
        kill_when(lambda n=enough: len(parts(path)) >= n, delay, path, 0)
        with h5py.File(path) as file:
            levels = len(file["levels"])
        result = estimator(path).run([1] * levels)
        assert same_samples(result, estimator(None).run(result.samples))


@pytest.mark.parametrize("room", [5_000, 200_000])
def test_a_full_disk_leaves_the_last_checkpoint_and_its_samples(room, path):
    mlmc = estimator(path)
    first = mlmc.run([50_000])
    before, limits = (path.read_bytes(), parts(path)), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write the checkpoint"):
            mlmc.run([100_000])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), parts(path)) == before and same_samples(estimator(path).run([1]), first)
    mlmc.run([100_000])
    assert same_samples(estimator(path).run([1]), estimator(None).run([100_000]))


def test_a_copy_takes_its_samples_along(path):
    estimator(path).run([50_000, 20])
    copy = shutil.copy(path, path.with_name("copy.h5"))
    expected = estimator(copy).run([50_010, 20])
    shutil.rmtree(f"{path}.samples")
    assert same_samples(estimator(copy).run([1, 1]), expected) and expected.samples == [50_010, 20]


def test_damaged_and_missing_parts(path):
    first = estimator(path).run([50_000, 20])
    (part,) = parts(path)
    part.write_bytes(part.read_bytes()[:-1])
    with pytest.raises(ValueError, match=f"damaged part.*{part.name}"):
        estimator(path).run([1, 1])
    part.unlink()
    mlmc = estimator(path)
    assert mlmc.run([1, 1]).mean == first.mean
    with pytest.raises(ValueError, match="lacks its folder of samples"):
        mlmc.run([1, 1]).quantile(0.5)
    mlmc.recompute_samples()
    assert same_samples(estimator(path).run([1, 1]), first)


def test_past_the_limit_the_mean_has_all_samples_and_distributions_the_first(path):
    result, whole = estimator(path, keep_bytes=16_384).run([5000, 500]), estimator(None).run([5000, 500])
    assert result.mean == whole.mean and not result.warnings
    with pytest.warns(MLMCWarning, match=r"Only \[1024, 160\] of the \[5000, 500\].*keep_bytes"):
        q = result.quantile(0.9)
    fewer = estimator(None).run([1024, 160]).quantile(0.9)
    assert (q.value, q.std_error) == (fewer.value, fewer.std_error)
    assert same_samples(estimator(path).recompute_samples(), whole)


def test_format_1_says_that_its_samples_were_not_kept_and_gets_them_back(path):
    shutil.copy(DATA / "checkpoint_v1.h5", path)
    for counts in [1, 1, 1], [80, 30, 12]:
        before = estimator(path).run(counts)
        with pytest.raises(ValueError, match="old samples .* were not kept.*recompute_samples"):
            before.quantile(0.5)
    assert estimator(path).recompute_samples().mean == before.mean
    assert same_samples(estimator(path).run([1, 1, 1]), estimator(None).run([80, 30, 12]))


@pytest.mark.parametrize("name", ["checkpoint_v1.h5", "checkpoint_v1_function.h5"])
def test_the_migration_from_format_1_keeps_all_that_the_file_held(name, path):
    def estimator_for(path):
        if name == "checkpoint_v1.h5":
            return estimator(path)
        return MLMC(lambda level: Field(level, COMM_SELF), seed=7, checkpoint=path)

    shutil.copy(DATA / name, path)
    with h5py.File(DATA / name) as old:
        counts = [int(level.attrs["samples"]) for level in old["levels"].values()]
        estimator_for(path).run([*counts, 2])
        with h5py.File(path) as new:
            assert new.attrs["format_version"] == 2 and new.attrs["seed"] == old.attrs["seed"]
            names = []
            old["levels"].visit(names.append)
            for each in names:
                was, now = old["levels"][each], new["levels"][each]
                assert all(now.attrs[key] == value for key, value in was.attrs.items())
                assert not isinstance(was, h5py.Dataset) or np.allclose(was[()], now[()], 1e-12, 1e-12)
    resumed, direct = (estimator_for(each).run([*counts, 4]).mean for each in (path, None))
    measure = float if name == "checkpoint_v1.h5" else moments
    assert measure(resumed) == pytest.approx(measure(direct), rel=1e-8)


def test_the_stored_file_of_format_2_resumes_and_h5py_alone_reads_it(path):
    shutil.copy(DATA / "checkpoint_v2.h5", path)
    folder = shutil.copytree(DATA / "checkpoint_v2.h5.samples", Path(f"{path}.samples"))
    expected, found = estimator_of(named).run([60, 20]), np.full((20, 2, 2), np.nan)
    with h5py.File(path) as file:
        place = f"levels/1/quantities/{json.loads(file.attrs['names']).index('wells')}/kept"
        files = [folder / name.decode() for name in file["parts"]]
    assert files and all(hashlib.sha256(each.read_bytes()).hexdigest()[:24] == each.stem for each in files)
    for each in path, *files:
        with h5py.File(each) as file:
            kept = file[place]
            found[np.concatenate([np.arange(*span) for span in kept["indices"]])] = kept["values"]
    assert found[:, 1, 0] == pytest.approx(expected.to_arrays()["wells.coarse[0]"][60:], rel=1e-12)

    resumed, direct = (estimator_of(named, checkpoint=each).run([90, 30]) for each in (path, None))
    assert resumed["a/b"].mean == pytest.approx(direct["a/b"].mean, rel=1e-12)
    assert resumed["wells"].quantile(0.5).value == pytest.approx(direct["wells"].quantile(0.5).value)


@pytest.mark.parallel([2, 3])
def test_members_keep_each_others_samples(path, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "MOST_INLINE", 100)
    ensemble = Ensemble(COMM_WORLD, 1)

    def shared(**options):
        model = lambda level: Smoothed(level, ensemble.comm)  # noqa: E731
        return MLMC(model, seed=1, ensemble=ensemble, checkpoint=path, **options)

    shared(keep_bytes=300).run([40, 10])
    tables = [shared().recompute_samples(), MLMC(Smoothed, checkpoint=path).run([1, 1])]
    expected = MLMC(Smoothed, seed=1).run([40, 10]).to_arrays()
    for result in tables:
        assert result.to_arrays()["fine"] == pytest.approx(expected["fine"], rel=1e-9)
