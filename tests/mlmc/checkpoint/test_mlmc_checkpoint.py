"""Checkpoints: resuming, surviving kills and full disks, and refusing the wrong file."""

import hashlib
import json
import resource
import shutil
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from firedrake import COMM_SELF
from mlmc_models import Field, Smoothed, kill_when, moments
from mlmc_problems import Recorded, direct_mean, doubling, toy

from firedrake_whitenoise import MLMC
from firedrake_whitenoise.sampling.checkpoint import storage

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def estimator(path, sampler=None, **options):
    return MLMC.from_sampler(sampler or toy(0), cost=doubling, checkpoint=path, **options)


def stored_samples(path):
    with h5py.File(path) as file:
        return [int(file[f"levels/{level}"].attrs["samples"]) for level in range(len(file["levels"]))]


def refused(path, message, mlmc, counts=(50, 20, 5)):
    before = path.read_bytes()
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            mlmc.run(counts)
    return path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_resuming_for_a_tighter_tolerance(path):
    memory = estimator(None)
    first, _ = estimator(path).estimate(0.05), memory.estimate(0.05)
    sampler = Recorded(toy(0))
    second, expected = estimator(path, sampler).estimate(0.01), memory.estimate(0.01)
    assert (second.samples, second.mean) == (expected.samples, expected.mean)
    # To see that the model is the same: at most 32 samples of level 0, and of every level sample 0 and the
    # two extremes.
    again = [(level, index) for level, index in sampler.seen if index < [*first.samples, 0, 0, 0][level]]
    assert len(sampler.seen) - len(again) == sum(second.samples) - sum(first.samples)
    assert len(again) == len(set(again)) <= 31 + 3 * len(first.samples)


def test_a_shorter_run_keeps_the_finer_levels(path):
    estimator(path).run([20, 10, 5])
    assert estimator(path).run([30]).samples == [30]
    assert stored_samples(path) == [30, 10, 5]


def test_killed_runs_resume_to_the_same_estimate(path):
    total = 0
    for delay in 0.0, 0.113, 0.271:
        process = kill_when(lambda n=total: path.exists() and sum(stored_samples(path)) > n, delay, path)
        assert process.returncode == -9 and sum(stored_samples(path)) > total
        total = sum(stored_samples(path))
    (path.parent / f".{path.name}.{'0' * 32}.tmp").write_text("as if killed inside a write")
    result, uninterrupted = (estimator(each).estimate(0.001) for each in (path, None))
    assert result.samples == uninterrupted.samples and sum(result.samples) > total
    assert result.mean == pytest.approx(uninterrupted.mean, rel=1e-12)
    assert set(path.parent.iterdir()) == {path, Path(f"{path}.samples")}
    assert not list(path.parent.rglob("*.tmp"))


def test_the_file_follows_a_run_in_progress(path, monkeypatch):
    def slow(level, indices):
        if indices[0] == 64:
            found.append(stored_samples(path))
        time.sleep(1.1 if indices[0] == 32 else 0)
        return toy(0)(level, indices)

    found = []
    monkeypatch.setattr(storage, "LONGEST_INTERVAL", 1.0)  # However slow the disk is.
    estimator(path, slow).run([65])
    assert found == [[64]]


def test_a_full_disk_leaves_the_last_checkpoint(path):
    mlmc = estimator(path)
    mlmc.run([20])
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))  # Writes now fail half way.
    try:
        with pytest.raises(OSError, match="Cannot write the checkpoint"):
            mlmc.run([40, 10])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    assert mlmc.run([40, 10]).mean == pytest.approx(direct_mean(toy(0), [40, 10]))
    assert stored_samples(path) == [40, 10]


def test_other_seeds_and_levels_are_refused(path):
    estimator(path, seed=1).run([20, 10, 5])
    assert refused(path, "seed 1, not 2", estimator(path, seed=2))
    assert refused(path, "sample 0 of level 0", estimator(path, toy(1)))
    assert refused(path, "sample 0 of level 2", estimator(path, toy(0, spreads=lambda k: 4.0 ** -min(k, 1))))
    assert refused(path, "shape", estimator(path, lambda level, indices: (np.ones((1, 2)),) * 2))
    assert refused(path, "max_level=1", estimator(path, max_level=1), [5])
    assert refused(path, "was a sampler", MLMC(Smoothed, checkpoint=path))


def test_a_model_resumes_with_its_stored_seed_and_its_own_levels_only(path):
    first = MLMC(Smoothed, checkpoint=path).run([3, 2])
    resumed = MLMC(Smoothed, checkpoint=path)
    assert resumed.replay(0, 1) == MLMC(Smoothed, seed=first.seed).replay(0, 1)
    assert resumed.run([1, 1]).samples == [3, 2]
    assert resumed.run([5, 3]).mean == pytest.approx(MLMC(Smoothed, seed=first.seed).run([5, 3]).mean)

    class Doubled(Smoothed):
        def __call__(self):
            return 2 * super().__call__()

    assert refused(path, "18 cells.*32 cells", MLMC(lambda level: Smoothed(level, size=4), checkpoint=path))
    assert refused(path, "16 dofs.*49 dofs", MLMC(lambda level: Smoothed(level, degree=2), checkpoint=path))
    assert refused(path, "another value", MLMC(Doubled, checkpoint=path))
    assert refused(path, "shape", MLMC(Field, checkpoint=path))


def test_newer_and_foreign_files_are_refused(path):
    estimator(path).run([20, 10])
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    assert refused(path, "version 4, newer", estimator(path))
    with h5py.File(path, "w") as file:
        file["mine"] = [1, 2, 3]
    assert refused(path, "not an MLMC checkpoint", estimator(path))


def test_damage_is_refused_or_harmless(path):
    expected = estimator(path).run([20, 10]).to_json()
    image = path.read_bytes()
    for size in 0, 7, len(image) // 2, len(image) - 1:
        path.write_bytes(image[:size])
        assert refused(path, "damaged", estimator(path))
    noticed = 0
    for position in range(0, len(image), 13):
        path.write_bytes(image[:position] + bytes([image[position] ^ 0x10]) + image[position + 1 :])
        try:
            assert estimator(path).run([20, 10]).to_json() == expected  # The byte was padding.
        except ValueError as error:
            assert "damaged" in str(error)
            noticed += 1
    assert noticed > len(image) / 13 / 2


def test_two_jobs_cannot_share_a_file_unnoticed(path):
    def meddling(level, indices):
        if indices[0] == 4:
            estimator(path).run([3])
        return toy(0)(level, indices)

    with pytest.raises(RuntimeError, match="Another job"):
        estimator(path, meddling).run([9])


def test_an_estimator_takes_up_what_another_added_meanwhile(path):
    first = estimator(path)
    first.run([5])
    estimator(path).run([50, 5])
    assert first.run([6, 2]).samples == [50, 5]


def test_h5py_alone_reads_the_documented_format():
    with h5py.File(DATA / "checkpoint_v1.h5") as file:
        assert file.attrs["format_version"] == 1 and json.loads(file.attrs["seed"]) == 7
        levels = [file[f"levels/{level}"] for level in range(3)]
        mean = sum(
            g["difference/shift"][0] + g["difference/powers"][0, 0] / g.attrs["samples"] for g in levels
        )
        assert mean == pytest.approx(direct_mean(toy(0), [40, 20, 10]), rel=1e-14)

        values = {f"@{key}": value for key, value in file.attrs.items() if key != "sha256"}
        file.visititems(lambda name, node: values.update({f"{name}@{k}": v for k, v in node.attrs.items()}))
        file.visititems(lambda name, node: values.update({name: node[()]} if hasattr(node, "dtype") else {}))
        parts = [(name, np.asarray(values[name])) for name in sorted(values)]
        text = b"".join(
            f"{n} {a.dtype.str} {','.join(map(str, a.shape))}\n".encode() + a.tobytes() for n, a in parts
        )
        assert hashlib.sha256(text).hexdigest() == file.attrs["sha256"].decode()


def test_version_1_files_resume(path):
    shutil.copy(DATA / "checkpoint_v1.h5", path)
    mlmc = estimator(path)
    assert mlmc.run([1, 1, 1]).samples == [40, 20, 10] and mlmc.seed == 7
    assert mlmc.run([80, 30, 12, 4]).mean == pytest.approx(direct_mean(toy(0), [80, 30, 12, 4]), rel=1e-13)

    shutil.copy(DATA / "checkpoint_v1_function.h5", path)
    resumed, direct = (
        MLMC(lambda level: Field(level, COMM_SELF), seed=7, checkpoint=each).run(counts)
        for each, counts in ((path, [6, 1]), (None, [6, 3]))
    )
    assert moments(resumed.mean) == pytest.approx(moments(direct.mean), rel=1e-8)
