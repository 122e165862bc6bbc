"""Where a field's noise matters. Sobol' sampling spends its coordinates there."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction, assemble
from mpi4py import MPI

from .._backend.cells import cell_nodes
from ..meshes.restriction import discontinuous
from ..spde.matern.response import SPDE

#: The weight outside the field's own mesh, if the length may change.
OUTSIDE = 0.25


def cell_influence(spde: SPDE, space: Any, restriction: Any, fixed_length: bool) -> np.ndarray:
    """Return the effect of the noise in each cell on the field's integral over ``space``, up to a factor.

    A length that can change may be random itself, and a seed's samples must not depend on what it is now.
    Then the weights only tell the inside from the outside.
    """
    mesh, weights = spde.space.mesh(), Function(spde.space).assign(1)
    with assemble(TestFunction(space) * ufl.dx).dat.vec_ro as integral:
        load = integral.copy()
    if not fixed_length:
        load.set(1)
    if restriction is not None:
        restriction.multTranspose(load, load := restriction.createVecRight())
    if fixed_length:
        weights.dat.data_wo[:] = spde.response(load).array_r
    elif restriction is not None:
        weights.dat.data_wo[:] = np.where(abs(load.array_r) > 1e-8, 1, OUTSIDE)
    cells = FunctionSpace(mesh, discontinuous(mesh), 0)
    values = abs(Function(cells).interpolate(weights).dat.data_ro[cell_nodes(cells)[:, 0]])
    largest = mesh.comm.allreduce(values.max(initial=0), op=MPI.MAX)
    return np.maximum(values / (largest or 1), 1e-6)
