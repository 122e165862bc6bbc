"""The inverse of a field's covariance."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..collective import require
from ..linear.krylov import Map, conjugate_gradients
from .combination import Combination, Part
from .posterior import Law, Posterior
from .prior import Prior
from .response import fixed_loads

RTOL, MOST_ITERATIONS = 1e-10, 20_000
#: The parts of a sum are compared without this many of its smoothest modes.
SMOOTH_MODES = 20


class LawPrecision:
    """The inverse of any law's covariance. It follows the law's parameters. Collective."""

    def __init__(self, law: Law) -> None:
        self._posterior = law if isinstance(law, Posterior) else None
        self._prior = law.prior if isinstance(law, Posterior) else law
        self._of_priors: dict[Prior, Precision] = {}

    def __call__(self, copy: int, values: np.ndarray) -> np.ndarray:
        """Return the inverse for a copy, times an array."""
        posterior, result = self._posterior, self._before_data(copy, values)
        if posterior is None:
            return result
        if posterior.trend:  # The prior's inverse loses its part along the terms, whose variance is infinite.
            terms, total = posterior.trend.basis().dofs, self._prior.comm.allreduce
            images = np.array([self._before_data(copy, term) for term in terms])
            result = result - np.linalg.solve(total(terms @ images.T), total(terms @ result)) @ images
        return result + posterior.information(copy, values)

    def _before_data(self, copy: int, values: np.ndarray) -> np.ndarray:
        prior = self._prior
        if isinstance(prior, Prior):
            return self._of(prior)(copy, values)
        if len(prior.parts) == 1:
            return self._of_part(prior.parts[0])(values)
        solution = conjugate_gradients(
            partial(prior.covary, copy),
            self._of_part(_roughest(prior)),
            values,
            lambda x, y: prior.comm.allreduce(float(x @ y)),
            RTOL,
            MOST_ITERATIONS,
        )
        if solution is None:
            raise ConvergenceError(
                "The covariance of this sum is too ill-conditioned to invert. Make its noises the controls."
            )
        return solution

    def _of_part(self, part: Part) -> Map:
        return partial(part.inverse, self._of(part.prior))

    def _of(self, prior: Prior) -> "Precision":
        if prior not in self._of_priors or self._of_priors[prior].version is not prior.version:
            with stop_annotating():
                self._of_priors[prior] = Precision(prior)
        return self._of_priors[prior]


def _roughest(prior: Combination) -> Part:
    """Return the part that varies most from node to node. Its inverse is close to that of the sum."""
    with stop_annotating():
        (dual,) = fixed_loads(prior.space, 1)
    # Products with a covariance are smooth, so the trial is made orthogonal to the first few.
    basis = np.empty((0, len(dual)))
    for _ in range(min(SMOOTH_MODES, prior.space.dim() // 2)):
        image = prior.covary(0, dual)
        image -= prior.comm.allreduce(basis @ image) @ basis
        basis = np.vstack([basis, image / np.sqrt(prior.comm.allreduce(image @ image))])
        dual = dual - prior.comm.allreduce(basis[-1] @ dual) * basis[-1]
    return max(prior.parts, key=lambda part: prior.comm.allreduce(dual @ part.covary(dual)))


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
