"""A nonlinear problem as Newton's method sees it: arrays in, arrays out. Every call is collective."""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dnrm2

from ..._backend.assembly import set_owned_values
from ..._backend.numbering import component_rows
from ..equation import Linearisation, WeightedSum


class Iterate(NamedTuple):
    """This rank's values of u and of the residual there, and the residual's norm over all ranks."""

    x: np.ndarray
    residual: np.ndarray
    norm: float


class NonlinearProblem:
    """The residual F of the Function u, and its Jacobian. The ``fixed`` rows have boundary conditions."""

    def __init__(self, u: fd.Function, F: WeightedSum, jacobian: Linearisation, fixed: np.ndarray) -> None:
        self._u, self._F, self.jacobian, self.fixed, self.comm = u, F, jacobian, fixed, u.comm
        self._components = component_rows(u.function_space())
        self._change = fd.Function(u.function_space())

    def move_to(self, x: np.ndarray) -> None:
        """Give u these values."""
        set_owned_values(self._u, x)

    def at(self, x: np.ndarray) -> Iterate:
        """Move to x, and assemble the residual. Its norm is infinite if it holds NaN."""
        self.move_to(x)
        return self._iterate(x, self._F.assemble())

    def linearised(self, x: np.ndarray, moved: np.ndarray) -> Iterate:
        """Return the residual at ``moved``, which has other boundary values, to first order about x."""
        self.move_to(x)
        set_owned_values(self._change, moved - x)
        return self._iterate(moved, self._F.assemble() + self.jacobian.lift(self._change))

    def _iterate(self, x: np.ndarray, residual: np.ndarray) -> Iterate:
        residual[self.fixed] = 0
        norm = dnrm2(residual) if len(residual) else 0.0  # It neither overflows nor underflows.
        if not np.isfinite(residual).all():
            norm = math.inf
        return Iterate(x, residual, norm if self.comm.size == 1 else math.hypot(*self.comm.allgather(norm)))

    def correction(self, iterate: Iterate) -> np.ndarray:
        """Return -J⁻¹F, with the Jacobian that was last assembled."""
        return self.jacobian.solve(-iterate.residual)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the largest absolute value of each component, since each may have its own units."""
        values = abs(x)
        sizes = np.array([values[rows].max(initial=0) for rows in self._components])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return sizes
