"""Timing, memory and tables for the benchmarks."""

import ctypes
import gc
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT, RELEASE = Path(__file__).resolve().parents[1], "4a4baa4"


def best_time(job, *, repeats=7, at_least=0.05):
    """Seconds a call: the best of several batches of ``at_least`` seconds, after a call to warm up."""
    job()
    start = time.perf_counter()
    job()
    calls = max(1, int(at_least / (time.perf_counter() - start)))
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(calls):
            job()
        best = min(best, (time.perf_counter() - start) / calls)
    return best


def in_turns(*jobs, repeats):
    """The `best_time` of each job. They take five turns, since the machine's speed drifts."""
    return list(map(min, *([best_time(job, repeats=repeats) for job in jobs] for _ in range(5))))


def timed(job):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def resident_bytes():
    """This process's resident memory, after it has returned what it no longer uses."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def launch(ranks, script, *arguments):
    """Run a script in fresh processes, and return the numbers on its last line of output."""
    # Open MPI takes variables left by a running MPI process for an attempt to nest jobs.
    settings = ("OMPI_ALLOW", "OMPI_MCA_rmaps", "OMPI_MCA_hwloc")
    environment = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(settings) or not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    command = ["mpiexec", "-n", str(ranks), sys.executable, str(script), *map(str, arguments)]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def unpack_release(folder):
    """Put the first release in this folder, from the clone's history, and return the folder."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


class Table:
    """A Markdown table, printed a row at a time."""

    def __init__(self, title, *columns):
        print(f"\n### {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(value, *, at_least=None, at_most=None, unit="×"):
    """The text of a target, and whether the value meets it."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"≥ {at_least}" if at_most is None else f"≤ {at_most}"
    return f"{target}{unit}: {'met' if met else 'MISSED'}"
