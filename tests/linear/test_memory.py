"""A rank's memory on a mocked node of 256 GB with 256 cores."""

import math
import os
import resource
from types import SimpleNamespace

import pytest
from firedrake import *

from firedrake_whitenoise.linear import memory
from firedrake_whitenoise.linear.solver import Solver

GB = 2**30


@pytest.fixture
def node(monkeypatch, tmp_path):
    """Return a function that sets up the job: its size, its variables, its cgroup and the files of those."""

    def set_up(size=1, cgroup="0::/", files=(), **variables):
        monkeypatch.setattr(memory, "MPI", SimpleNamespace(COMM_WORLD=SimpleNamespace(size=size)))
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        for path, text in {"proc/cgroup": cgroup, **{f"sys/{k}": v for k, v in dict(files).items()}}.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(f"{text}\n")
        return memory.memory_of_rank() / GB

    sizes = {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GB // 4096}
    monkeypatch.setattr(
        memory, "os", SimpleNamespace(sysconf=sizes.get, cpu_count=lambda: 256, environ=os.environ)
    )
    monkeypatch.setattr(memory, "PROCESS", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "sys")
    monkeypatch.setattr(memory, "_address_limit", lambda: math.inf)
    for name in *memory.LOCAL_SIZES, "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID":
        monkeypatch.delenv(name, raising=False)
    return set_up


def test_a_slurm_job_has_the_limit_of_an_enclosing_cgroup(node):
    task = "slurm/job_7/step_0/task_0"
    files = {f"{task}/memory.max": "max", "slurm/job_7/memory.max": 4 * GB, "slurm/memory.max": 200 * GB}
    assert node(1, f"0::/{task}", files) == 4
    assert node(16, f"0::/{task}", files, MPI_LOCALNRANKS=2) == 2


def test_version_1_beside_other_controllers(node):
    lines = "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/"
    files = {"memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096}
    assert node(1, lines, files | {"memory/slurm/job_7/memory.limit_in_bytes": 4 * GB}) == 4


def test_a_container_has_its_limit_at_the_root(node):
    assert node(1, "0::/docker/abc", {"memory.max": 3 * GB}) == 3


def test_a_cgroup_of_one_task_is_not_shared(node):
    files = {"job/task_3/memory.max": 8 * GB, "job/task_3/cgroup.procs": 1234, "job/memory.max": 128 * GB}
    assert node(8, "0::/job/task_3", files, OMPI_COMM_WORLD_LOCAL_SIZE=8) == 8


@pytest.mark.parametrize(
    "variables, expected",
    [
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 8}, 32),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x32)"}, 32),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x31),4(x2)", "SLURM_NODEID": 32}, 64),
        (
            {"SLURM_STEP_TASKS_PER_NODE": "1(x32)", "MPI_LOCALNRANKS": 8},
            32,
        ),  # Slurm started only the launchers.
        ({}, 1),
    ],
)
def test_a_node_is_shared_by_its_own_ranks(node, variables, expected):
    assert node(256, **variables) == expected


def test_no_factor_is_chosen_beyond_the_limit_on_addresses(monkeypatch):
    V = FunctionSpace(UnitSquareMesh(60, 60), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    matrix = assemble((u * v + inner(grad(u), grad(v))) * dx).petscmat
    assert Solver(matrix, spd=True, kept=1).method == "supernodal"
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (memory._used()[0] + 10**5,) * 2)
    assert Solver(matrix, spd=True, kept=1).iterates and memory.free_memory() < 10**6
