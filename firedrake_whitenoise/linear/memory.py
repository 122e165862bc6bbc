"""How much memory a rank may count on. Nothing here communicates, as any ranks may be asking."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")

#: Where the launchers of Open MPI, MPICH and Intel MPI, MVAPICH and Cray's systems count a node's ranks.
LOCAL_SIZES = (
    *("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"),
    *("PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE"),
)


def ranks_on_node() -> int:
    """Return how many ranks of the job share this node. If no launcher says, they may fill its cores."""
    counts = [int(text) for name in LOCAL_SIZES if (text := os.environ.get(name, "")).isdigit()]
    # Slurm lists the tasks of each node, as in "8(x3),4".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(count) for count, times in runs for _ in range(int(times or 1))]
    if by_node and sum(by_node) == MPI.COMM_WORLD.size:
        node = os.environ.get("SLURM_NODEID", "")
        counts.append(by_node[int(node)] if node.isdigit() and int(node) < len(by_node) else max(by_node))
    return max(min(MPI.COMM_WORLD.size, counts[0] if counts else os.cpu_count() or 1), 1)


def memory_of_rank() -> float:
    """Return this rank's share of the tightest limit on it, in bytes: the node's, a cgroup's or its own."""
    ranks = ranks_on_node()
    node = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    shares = [limit / min(ranks, processes) for limit, processes in _cgroup_limits()]
    return min(node / ranks, _address_limit(), *shares)


def unmapped_memory() -> float:
    """Return the bytes that ``ulimit -v`` still allows."""
    return limit if (limit := _address_limit()) == math.inf else limit - _used()[0]


def free_memory() -> float:
    """Return the bytes that this rank may still take: what it has not used of its share, and of its limit."""
    return max(min(0.9 * memory_of_rank() - _used()[1], unmapped_memory()), 0)


def _cgroup_limits() -> Iterator[tuple[int, float]]:
    """Yield the limit of each cgroup that holds this process, and the most processes that share it."""
    lines = [line.split(":", 2) for line in _text(PROCESS / "cgroup").splitlines()] or [["0", "", "/"]]
    for _, controllers, path in (line for line in lines if len(line) == 3):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            (CGROUPS / controllers, "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
        )
        # A container may see the host's path, and have its own cgroup at the root.
        for folder in (own := Path(path.lstrip("/")), *own.parents):
            if (text := _text(root / folder / name)).isdigit():
                processes = len(_text(root / folder / "cgroup.procs").split()) if folder == own else 0
                yield int(text), processes or math.inf


def _address_limit() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _used() -> list[int]:
    """Return the bytes that this process has mapped, and those of them that are resident."""
    return [int(pages) * os.sysconf("SC_PAGE_SIZE") for pages in _text(PROCESS / "statm").split()[:2] or "00"]


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text().strip()
    return ""
