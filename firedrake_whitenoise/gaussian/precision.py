"""The inverse of the prior's covariance."""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from ..collective import require
from ..linear.krylov import conjugate_gradients
from .prior import Prior

RTOL, MOST_ITERATIONS = 1e-10, 20_000


class Precision:
    """The inverse of the very covariance that samples have, for one version of the prior. Collective."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self.version, self._inverse = prior, prior.version, prior.response.inverse()

    def __call__(self, copy: int, values: np.ndarray) -> np.ndarray:
        """Return the inverse times an array."""
        prior, comm, factor = self._prior, self._prior.comm, self._prior.scaling.factors[copy]
        free = (prior.restrict(prior.without_fixed(1.0)) != 0) & (factor != 0)
        message = (
            "The covariance has no inverse for a Function that is not zero where the field has no variance: "
            "on a Dirichlet wall, or where std is 0. Set x to zero there."
        )
        size = comm.allreduce(abs(values).max(initial=0), op=MPI.MAX)
        require(comm, (abs(values[~free]) <= 1e-12 * size).all(), ValueError(message))
        if not comm.allreduce(np.all(factor != 0), op=MPI.LAND):
            raise ValueError("The covariance has no inverse, since std is 0 somewhere. Give a positive std.")
        rhs = values * free / factor
        if prior.restriction is None and self._inverse is not None:
            return self._precondition(rhs) / factor
        # The inverse of a part of a matrix is not that part of its inverse. They differ along the boundary.
        solution = conjugate_gradients(
            lambda dual: prior.covary_scaled(dual, 1.0),
            self._precondition,
            rhs,
            lambda x, y: comm.allreduce(float(x @ y)),
            RTOL,
            MOST_ITERATIONS,
        )
        if solution is None:
            if self._inverse is None:
                raise ConvergenceError(
                    "The covariance of this field is singular, or too ill-conditioned to invert by "
                    "iteration. Make the noise the control instead."
                )
            raise ConvergenceError(
                "The covariance of this padded field is too ill-conditioned to invert. Use a field on the "
                "noise's own mesh as the prior, or make the noise the control."
            )
        return solution / factor

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        """Return R C⁻¹ Rᵀ times an array, or the array itself if the response has no inverse."""
        prior = self._prior
        if self._inverse is None:
            return values
        return prior.restrict(self._inverse(prior.without_fixed(prior.extend(values)))).copy()
