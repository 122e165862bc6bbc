"""A nonlinear problem as Newton's method sees it: arrays in, arrays out. Every call is collective.

On a coarse mesh a call of NumPy takes as long as a tenth of the assembly, so the norms come from the BLAS.
"""

import math
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import ddot, dnrm2, idamax

from ..._backend.assembly import OwnedValues
from ..._backend.numbering import component_rows
from ..equation import Linearisation, WeightedSum

#: A relative change of u that alters the residual by far more than rounding, and by far less than a load.
ABOVE_ROUNDING = 1e-11

#: The largest absolute value of each component of u, since each may have its own units.
Sizes = list[float]


class Iterate(NamedTuple):
    """This rank's values of u and of the residual there, and the residual's norm over all ranks."""

    x: np.ndarray
    residual: np.ndarray
    norm: float


class NonlinearProblem:
    """The residual F of the Function u, and its Jacobian. The ``fixed`` rows have boundary conditions."""

    def __init__(
        self, u: fd.Function, F: WeightedSum, jacobian: Linearisation, fixed: np.ndarray, *, is_singular: bool
    ) -> None:
        self._F, self.jacobian, self.fixed, self.comm = F, jacobian, fixed, u.comm
        ranges = [range(rows.start, rows.stop, rows.step) for rows in component_rows(u.function_space())]
        self._components = [(len(rows), rows.start, rows.step) for rows in ranges]
        self._is_parallel, self._needs_scale = u.comm.size > 1, is_singular
        self._change = fd.Function(u.function_space())
        #: Gives u the values of an array.
        self.move_to = OwnedValues(u).set

    @cached_property
    def signs(self) -> np.ndarray:
        """Two arrays of random signs, the same at each solve."""
        size = len(OwnedValues(self._change).get())
        return np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], (2, size))

    def at(self, x: np.ndarray) -> Iterate:
        """Move to x, and assemble the residual. Its norm is infinite if it holds NaN."""
        self.move_to(x)
        return self.iterate(x, self._F.assemble())

    def linearised(self, x: np.ndarray, moved: np.ndarray) -> Iterate:
        """Return the residual at ``moved``, which has other boundary values, to first order about x."""
        self.move_to(x)
        OwnedValues(self._change).set(moved - x)
        return self.iterate(moved, self._F.assemble() + self.jacobian.lift(self._change))

    def assemble_jacobian(self, x: np.ndarray) -> None:
        """Assemble it at x, which must be the present point."""
        self.jacobian.assemble()
        if self._needs_scale:
            # With a null space, a residual's part outside the range is judged beside the largest one so far.
            # If u starts at the solution, that is only rounding, so a change of F that is more comes first.
            nearby = self.at(x * (1 + ABOVE_ROUNDING * self.signs[0]))
            change = self.iterate(x, nearby.residual - self.at(x).residual)
            if change.norm < math.inf:
                self.jacobian.solve(change.residual)
                self._needs_scale = False

    def iterate(self, x: np.ndarray, residual: np.ndarray) -> Iterate:
        """Zero the fixed rows of a residual, and find its norm."""
        residual[self.fixed] = 0
        norm = math.sqrt(ddot(residual, residual)) if len(residual) else 0.0
        if not 1e-100 < norm < 1e100 and len(residual):  # The squares may have underflowed or overflowed.
            norm = dnrm2(residual) if np.isfinite(residual).all() else math.inf
        return Iterate(x, residual, math.hypot(*self.comm.allgather(norm)) if self._is_parallel else norm)

    def sizes(self, x: np.ndarray) -> Sizes:
        """Return the sizes of an array without NaN."""
        sizes = [
            abs(x.item(first + stride * idamax(x, count, first, stride))) if count else 0.0
            for count, first, stride in self._components
        ]
        if not self._is_parallel:
            return sizes
        self.comm.Allreduce(MPI.IN_PLACE, largest := np.array(sizes), op=MPI.MAX)
        return largest.tolist()
