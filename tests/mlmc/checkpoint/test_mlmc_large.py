"""Checkpoints and samples that are large beside MPI's limit on a message, and beside the memory."""

import pickle

import numpy as np
import pytest
from firedrake import *
from helpers import run_python
from mpi4py import MPI
from mpi4py.util import pkl5

from firedrake_whitenoise import MLMC, MaternField, WhiteNoise, pad
from firedrake_whitenoise.sampling.checkpoint import file
from firedrake_whitenoise.sampling.evaluation import batches

#: It stands in for 2 GB. The model's vectors and its kept samples are each several times as large.
LIMIT = 30_000


@pytest.fixture
def lowered_limit(monkeypatch):
    def dumps(value, protocol=None):
        if len(message := pickle.dumps(value, protocol)) > LIMIT:
            raise OverflowError(f"a message of {len(message)} bytes")
        return message

    monkeypatch.setattr(pkl5._bigmpi, "blocksize", LIMIT // 3)
    MPI.pickle.__init__(dumps, pickle.loads)
    yield
    MPI.pickle.__init__()


class Level:
    def __init__(self, level, comm):
        V = FunctionSpace(UnitIntervalMesh(10_000 * 2**level + level, comm=comm), "CG", 1)
        self.noise = WhiteNoise(pad(V, 0.3))
        self.u = MaternField(V, nu=1.5, length=0.3, noise=self.noise, check_variance=False)

    def __call__(self):
        return {"u": self.u.update(), "values": assemble(self.u * dx) * np.arange(1000)}


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("members", [False, True], ids=["mesh", "ensemble"])
def test_what_is_written_is_resumed_in_messages_of_any_size(tmp_path, members, lowered_limit):
    path, options = COMM_WORLD.bcast(tmp_path / "run.h5"), {"seed": 1, "sampling": "sobol"}
    ensemble = Ensemble(COMM_WORLD, 1 if members else COMM_WORLD.size)
    for counts in [16, 4], [32, 8]:
        mlmc = MLMC(lambda level: Level(level, ensemble.comm), ensemble=ensemble, checkpoint=path, **options)
        result = mlmc.run(counts)
    serial = MLMC(lambda level: Level(level, COMM_SELF), **options).run([32, 8])
    assert norm(result["u"].variance) == pytest.approx(norm(serial["u"].variance), rel=1e-6)
    assert result.to_arrays()["values.fine[7]"] == pytest.approx(
        serial.to_arrays()["values.fine[7]"], abs=1e-6
    )


def sampler(level, indices):
    return np.sin(indices[:, None] * [1.0, 2.0]), np.cos(indices[:, None] * [1.0, 2.0])


def test_short_rounds_and_small_parts_keep_every_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "MOST_WAITING", 2**16)
    monkeypatch.setattr(file, "MOST_INLINE", 2**10)
    monkeypatch.setattr(file, "LARGEST_PART", 2**14)
    MLMC.from_sampler(sampler, checkpoint=tmp_path / "run.h5").run([9001, 777])
    sizes = [part.stat().st_size for part in (tmp_path / "run.h5.samples").iterdir()]
    assert len(sizes) > 9 and max(sizes) < 2**15
    columns = MLMC.from_sampler(sampler, checkpoint=tmp_path / "run.h5").run([1, 1]).to_arrays()
    assert np.array_equal(columns["fine[1]"], np.sin(2.0 * np.r_[0:9001, 0:777]))


PEAK = """
import re, sys, warnings
import numpy as np
from firedrake_whitenoise import MLMC

def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

def sampler(level, indices):
    return np.sin(indices[:, None] * np.arange(1.0, 17)), None

warnings.simplefilter("ignore")
MLMC.from_sampler(sampler, checkpoint="small.h5").run([30_000])
open("/proc/self/clear_refs", "w").write("5")
before = kilobytes("VmRSS")
MLMC.from_sampler(sampler, checkpoint="run.h5", keep_bytes=4e8).run([1_562_000])
print((kilobytes("VmHWM") - before) * 1024 / 2e8)
"""


def test_the_peak_is_within_a_half_of_what_is_kept(tmp_path):
    """Level 0 keeps half of ``keep_bytes``. The second process resumes the first one's file."""
    for _ in range(2):
        assert 0.9 < float(run_python(tmp_path, "-c", PEAK).stdout) < 1.5
