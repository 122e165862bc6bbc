"""Where a field's noise matters. Sobol' sampling spends its coordinates there."""

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction, assemble
from mpi4py import MPI

from .._backend.cells import cell_nodes
from ..meshes.restriction import discontinuous
from .prior import Prior

#: The weight outside the field's own mesh, if the response may change.
OUTSIDE = 0.25


def cell_influence(prior: Prior) -> np.ndarray:
    """Return the effect of the noise in each cell on the field's integral, up to a factor.

    A response that can change may be random itself, and a seed's samples must not depend on what it is now.
    Then the weights only tell the inside from the outside.
    """
    response = prior.response
    mesh, weights = response.space.mesh(), Function(response.space).assign(1)
    if response.dependencies.is_fixed:
        integral = assemble(TestFunction(prior.space) * ufl.dx).dat.data_ro
        weights.dat.data_wo[:] = response.transpose(prior.extend(integral))
    elif prior.restriction is not None:
        weights.dat.data_wo[:] = np.where(abs(prior.extend(np.ones(prior.size))) > 1e-8, 1, OUTSIDE)
    cells = FunctionSpace(mesh, discontinuous(mesh), 0)
    values = abs(Function(cells).interpolate(weights).dat.data_ro[cell_nodes(cells)[:, 0]])
    largest = mesh.comm.allreduce(values.max(initial=0), op=MPI.MAX)
    return np.maximum(values / (largest or 1), 1e-6)
