"""The inverse of the prior's covariance."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.optimize import brentq

from ..collective import require
from ..linear.krylov import conjugate_gradients
from ..linear.powers.rational import Power
from ..linear.solver import Solver
from .prior import Prior

RTOL, MOST_ITERATIONS = 1e-10, 20_000


class Precision:
    """F⁻¹ B⁻¹ F⁻¹, for the SPDE's response F and the load's covariance B at one length. Collective.

    F is inverted factor by factor, so this is the inverse of the very covariance that samples have.
    """

    def __init__(self, prior: Prior) -> None:
        self._prior, self.stamp, spde = prior, prior.stamp, prior.spde
        covariance = spde.load_covariance().copy()
        covariance.zeroRowsColumns((covariance.getOwnershipRange()[0] + spde.fixed).astype(PETSc.IntType))
        masses = partial(Solver, spd=True, dimension=spde.dim, kept=2, rtol=1e-14)
        self._mass = masses(spde.mass)
        self._loads = self._mass if spde.uniform else masses(covariance)
        self._zeros = _zeros(spde.power)
        self._shifted = []
        for zero in self._zeros:
            matrix = spde.operator.copy()
            matrix.axpy(zero, spde.mass, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._shifted.append(
                Solver(matrix, spd=True, dimension=spde.dim, kept=len(self._zeros), **spde.options)
            )
        self._x, self._load = spde.operator.createVecs()

    def __call__(self, values: np.ndarray, factor: Any) -> np.ndarray:
        """Return the inverse times an array, for a component with this factor of the scaling."""
        prior, comm = self._prior, self._prior.comm
        self._x.set(1)
        self._x.array_w[prior.spde.fixed] = 0
        free = (prior.read(self._x, self._x.array_r) != 0) & (factor != 0)
        message = (
            "The covariance has no inverse for a Function that is not zero where the field has no variance: "
            "on a Dirichlet wall, or where std is 0. Set x to zero there."
        )
        size = comm.allreduce(abs(values).max(initial=0), op=MPI.MAX)
        require(comm, (abs(values[~free]) <= 1e-12 * size).all(), ValueError(message))
        if not comm.allreduce(np.all(factor != 0), op=MPI.LAND):
            raise ValueError("The covariance has no inverse, since std is 0 somewhere. Give a positive std.")
        rhs = values * free / factor
        if prior.restriction is None:
            return self._whole(rhs) / factor
        # The inverse of a part of a matrix is not that part of its inverse. They differ along the boundary.
        solution = conjugate_gradients(
            lambda dual: prior.covary(dual, 1.0),
            self._whole,
            rhs,
            lambda x, y: comm.allreduce(float(x @ y)),
            RTOL,
            MOST_ITERATIONS,
        )
        if solution is None:
            raise ConvergenceError(
                "The covariance of this padded field is too ill-conditioned to invert. Use a field on the "
                "noise's own mesh as the prior, or make the noise the control."
            )
        return solution / factor

    def _whole(self, values: np.ndarray) -> np.ndarray:
        """Return R F⁻¹ B⁻¹ F⁻¹ Rᵀ times an array."""
        self._x.array_w[:] = self._prior.spread(values)
        self._x.array_w[self._prior.spde.fixed] = 0
        self._undo()
        self._loads.solve(self._load, self._x)
        self._undo()
        return self._prior.read(self._load, self._load.array_r).copy()

    def _undo(self) -> None:
        """Put F⁻¹ x into the load. The power is a product of factors (x + zero)/(x + shift)."""
        spde, x, load, term = self._prior.spde, self._x, self._load, self._x.duplicate()
        power = spde.power
        for solver, shift, zero in zip(self._shifted, sorted(power.shifts), self._zeros):
            spde.mass.mult(x, load)
            solver.solve(load, term)
            x.axpy(shift - zero, term)
        for step in range(power.whole or 1):
            if step:
                self._mass.solve(load, x)
            spde.operator.mult(x, load)
        if not power.whole:  # There is one zero less than there are shifts.
            spde.mass.mult(x, term)
            load.axpy(max(power.shifts), term)
        load.scale(1 / (spde.eta * (power.constant or sum(power.residues))))
        term.destroy()


def _zeros(power: Power) -> list[float]:
    """Return minus the zeros of the partial fractions. With positive residues, one follows each pole."""
    shifts, residues = np.array(power.shifts), np.array(power.residues)
    ends = np.sort(shifts)
    if power.constant and len(ends):
        ends = np.r_[ends, 2 * (ends[-1] + residues.sum() / power.constant)]

    def fractions(t: float) -> float:
        return power.constant + residues @ (1 / (shifts - t))

    return [
        brentq(fractions, low * (1 + 1e-14), high * (1 - 1e-14), xtol=1e-300, rtol=1e-15)
        for low, high in zip(ends, ends[1:])
    ]
