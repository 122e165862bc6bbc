import gc
import os
import threading
import warnings

import compiling
import pytest

# Firedrake wants one thread a rank. Open MPI needs leave to run as root and on more ranks than cores.
for name, value in {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPLBACKEND": "Agg",
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}.items():
    os.environ.setdefault(name, value)


watchdogs, kept = [], []


@pytest.fixture(autouse=True)
def ignore_races_for_the_kernel_cache():
    """Loopy may warn if two processes compile one kernel, which tests that allow no warning must not see."""
    warnings.filterwarnings("ignore", ".*key collision in cache")


def pytest_collection_finish():
    from firedrake import PETSc

    # PETSc hangs at exit if only some ranks still have objects on COMM_WORLD, as a cache may bring about.
    kept.append(PETSc.Vec().create(PETSc.COMM_WORLD))
    compiling.speed_up()
    # The modules that have been imported by now are most of what each garbage collection would go through.
    gc.freeze()


def pytest_runtest_logreport(report):
    """If a test fails on only some ranks, the others may wait for ever. So report it, and end the job."""
    from mpi4py import MPI

    def end_job():
        print(f"\n{report.nodeid} failed on rank {MPI.COMM_WORLD.rank}:", file=output)
        print(report.longreprtext, file=output, flush=True)
        os._exit(1)

    if report.failed and MPI.COMM_WORLD.size > 1:
        output = os.fdopen(os.dup(1), "w")  # Pytest captures the output again once the teardown starts.
        watchdogs.append(threading.Timer(30, end_job))
        watchdogs[-1].start()
    while report.when == "teardown" and watchdogs:  # All ranks have met after the test.
        watchdogs.pop().cancel()
