"""Where a field's noise matters. Sobol' sampling spends its coordinates there."""

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction, assemble
from mpi4py import MPI

from .._backend.cells import cell_nodes
from .._backend.elements import has_point_values
from ..meshes.restriction import discontinuous
from .prior import Prior

#: The weight outside the field's own mesh, if the response may change.
OUTSIDE = 0.25


def cell_influence(prior: Prior) -> np.ndarray:
    """Return the effect of the noise in each cell on the field's integral, up to a factor.

    A response that can change may be random itself, and a seed's samples must not depend on what it is now.
    Then the weights only tell the inside from the outside.
    """
    response, element = prior.response, prior.space.ufl_element()
    mesh, weights = response.load.space.mesh(), Function(response.space).assign(1)
    cells = FunctionSpace(mesh, discontinuous(mesh), 0)
    if response.dependencies.is_fixed:
        test, weights = TestFunction(prior.space), Function(response.load.space)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        integral = assemble(total * ufl.dx).dat.data_ro.ravel()
        weights.dat.data_wo.flat = response.transpose(prior.extend(integral))
    elif response.space.mesh() is not mesh or (prior.space.value_shape and not has_point_values(element)):
        weights = Function(cells).assign(1)  # The signs of other dofs may depend on the partition.
    elif prior.restriction is not None:
        weights.dat.data_wo.flat = np.where(abs(prior.extend(np.ones(prior.size))) > 1e-8, 1, OUTSIDE)
    size = ufl.sqrt(ufl.inner(weights, weights)) if weights.ufl_shape else weights
    values = abs(Function(cells).interpolate(size).dat.data_ro[cell_nodes(cells)[:, 0]])
    largest = mesh.comm.allreduce(values.max(initial=0), op=MPI.MAX)
    return np.maximum(values / (largest or 1), 1e-6)
