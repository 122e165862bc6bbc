"""How much memory a rank may count on."""

import math
import os
import resource
from pathlib import Path

from mpi4py import MPI


def memory_of_rank() -> float:
    """Return this rank's share of the machine or container, in bytes, if the job's ranks fill the cores."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")
    if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
        memory = min(memory, int(text))
    return memory / min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def free_memory() -> float:
    """Return the bytes that this rank may still take: what it has not used of its share, and of its limit."""
    statm = Path("/proc/self/statm")
    pages = statm.read_text().split()[:2] if statm.exists() else "00"
    mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages)
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    unmapped = math.inf if limit == resource.RLIM_INFINITY else limit - mapped
    return max(min(0.9 * memory_of_rank() - resident, unmapped), 0)
