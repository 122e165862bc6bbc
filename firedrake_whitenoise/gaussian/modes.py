"""The Karhunen–Loève modes of a field."""

from numbers import Integral

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry

from .._backend.elements import has_point_values
from ..collective import warn
from ..linear.eigen import block_size, largest_eigenpairs
from ..linear.vectors import Product
from .combination import AnyPrior
from .posterior import Law
from .response import fixed_loads, mass_matrix

#: An eigenvalue counts as resolved if it is this many times its possible error.
RESOLVED = 100


def karhunen_loeve(
    law: Law, prior: AnyPrior, V: WithGeometry, count: int
) -> tuple[np.ndarray, list[Function]]:
    """Return the leading eigenvalues and eigenfunctions of the covariance operator in L². Collective."""
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise TypeError(f"k must be a whole number of modes, not {count!r}.")
    if not 1 <= count <= V.dim():
        raise ValueError(f"k must be at least 1 and at most the field's {V.dim():,} dofs, not {count}.")
    mass, copies = Product(mass_matrix(V)), prior.copies
    diagonal = mass.matrix.getDiagonal()
    start = fixed_loads(V, block_size(int(count), V.dim())) / diagonal.array_r
    if has_point_values(V.ufl_element()):  # A mode with a clear mean gets a positive one.
        start[0] = 0.01 * start[0] + np.sqrt(V.dim() / diagonal.sum())

    def covary(dual: np.ndarray) -> np.ndarray:
        columns = dual.reshape(-1, copies).T
        return np.transpose([law.covary(copy, column) for copy, column in enumerate(columns)]).ravel()

    prior.expect(10 * len(start) * copies)
    values, rows, error = largest_eigenpairs(covary, mass, start, int(count), V.comm)
    if (resolved := int(np.sum(values >= RESOLVED * error))) < count:
        warn(
            f"Only the first {resolved} of these {count} modes are resolved. The other eigenvalues are below "
            f"{RESOLVED * error:.1g}, where rounding or the solver's tolerance may decide them."
        )
    modes = [Function(V, name=f"mode {number}") for number in range(count)]
    for mode, row in zip(modes, rows):
        mode.dat.data_wo.flat = row
    return values, modes
