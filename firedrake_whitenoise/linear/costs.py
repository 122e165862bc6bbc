"""Estimated costs of Cholesky and CG. They count operations, as timings would vary from run to run."""

import math

from firedrake.petsc import PETSc
from mpi4py import MPI

from .cholesky import Structure
from .distributed import DistributedStructure
from .memory import memory_of_rank, unmapped_memory

# Nanoseconds, measured for P1 on one core. Only their ratios matter.
#: Multigrid, for each entry of the matrix: one iteration, new values, and the first set-up.
ITERATION, UPDATE, SET_UP = 5, 60, 150
#: One iteration with an incomplete factor, for each entry of the matrix.
INCOMPLETE = 1.3
#: The supernodal factor: for each operation, for each of its entries, and a solve for each of its entries.
OPERATION, ENTRY, SOLVE = 0.027, 3, 0.9
#: PETSc's factors take so many times as long, and more for each row: to order the matrix, and to factorise.
SLOWER, ORDERING, SMALL_FRONTS = 1.6, 8000, 650
#: What an iterative solve takes on the smallest matrix.
OVERHEAD = 2e5


class Costs:
    """The estimated costs of solving with one matrix. Collective.

    With the ``structure`` of a supernodal factor they are that factor's. Otherwise they are those of PETSc's
    factors, on a mesh that is as wide as it is long.

    Attributes
    ----------
    iterations, incomplete
        How many iterations a solve takes with multigrid, and with an incomplete factor: estimates, until the
        caller has counted them. The second is infinite if that method is not tried.
    fits
        Whether ``kept`` factors, or one if none is kept, take at most a quarter of the memory, and half of
        what ``ulimit -v`` has left.
    """

    def __init__(
        self, matrix: PETSc.Mat, dimension: int, kept: int, structure: Structure | DistributedStructure | None
    ) -> None:
        rows, copies, self._kept = max(matrix.getSize()[0], 1), max(kept, 1), kept
        self._entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        # Multigrid loses more than Cholesky does on rows longer than P1's: high degrees, and systems.
        self.iterations = 15 * max(1, self._entries / rows / (15 if dimension == 3 else 7))
        self.incomplete = 1.5 * rows ** (1 / 3) if dimension == 3 else math.inf
        if structure is not None:
            fill, operations, memory = structure.entries, structure.operations, structure.nbytes
            slower, self._ordering, extra = 1.0, 0, 0
        else:  # Nested dissection, with measured constants.
            fill, operations = {
                1: (self._entries, self._entries),
                2: (3 * rows * math.log2(rows), 25 * rows**1.5),
                3: (12 * rows ** (4 / 3), 12 * rows**2),
            }[dimension]
            memory = 12 * (fill + self._entries)
            slower, self._ordering, extra = SLOWER, ORDERING * rows, SMALL_FRONTS * rows
        self._factorisation = slower * (OPERATION * operations + ENTRY * fill) + extra
        self._solve = slower * SOLVE * fill
        comm = matrix.comm.tompi4py()
        room = comm.allreduce(min(memory_of_rank() / 4, unmapped_memory() / 2), op=MPI.MIN)
        self.fits = bool(copies * memory <= comm.size * room)

    def iteration_budget(self) -> int:
        """Return the iterations with an incomplete factor that take as long as a solve by multigrid."""
        return math.ceil((ITERATION * self.iterations + (0 if self._kept else UPDATE)) / INCOMPLETE)

    def saving(self, solves: float, first: bool) -> float:
        """Return what a factor saves over iteration in so many solves, with both set-ups if ``first``."""
        multigrid = solves * ITERATION * self.iterations + (SET_UP if first else UPDATE)
        iterating = self._entries * min(multigrid, solves * INCOMPLETE * self.incomplete) + solves * OVERHEAD
        return iterating - solves * self._solve - self._factorisation - first * self._ordering
