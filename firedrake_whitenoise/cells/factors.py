"""The local factors H[i, j] = integral of phi_i psi_j, between an element and a cell's orthonormal basis.

The basis spans the element's functions, so H H^T is the cell's mass matrix.
"""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
from finat.ufl import FiniteElementBase
from mpi4py import MPI

from .._backend import elements
from .._backend.compilation import Argument, CellLoop
from ..collective import require
from .basis import Basis
from .geometry import Cells
from .reference import Shape

# How often each pull-back applies the contravariant map, the covariant map, and 1 / det J alone.
# The others, which are "identity", "physical" and "custom", apply none.
_PIOLA = {
    "L2 Piola": (0, 0, 1),
    "contravariant Piola": (1, 0, 0),
    "covariant Piola": (0, 1, 0),
    "double contravariant Piola": (2, 0, 0),
    "double covariant Piola": (0, 2, 0),
    "covariant contravariant Piola": (1, 1, 0),
}


def degree_and_power(cells: Cells, element: FiniteElementBase) -> tuple[int, int]:
    """The degree and power of the smallest :class:`Basis` that is sure to span the element."""
    degree = elements.polynomial_degree(element)
    if cells.affine:
        return degree, 0
    contravariant, covariant, scalar = _PIOLA.get(element.mapping(), (0, 0, 0))
    d, of_jacobian = cells.shape.dimension, cells.degree - (len(cells.shape.factors) == 1)
    # The covariant map is adj(J)^T / det J, and on a surface J adj(J^T J) / (det J)^2.
    jacobians, determinants = (d - 1, 1) if cells.flat else (2 * d - 1, 2)
    degree += (contravariant + covariant * jacobians) * of_jacobian
    return degree, contravariant + covariant * determinants + scalar


class Factors:
    """The factor of each cell, as ``table[cell, j, i]``.

    With ``shared = (orientation, scale)``, it is ``scale[cell] * table[orientation[cell], j, i]``.
    """

    def __init__(self, table: np.ndarray, shared: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self.table, self.shared = np.ascontiguousarray(table), shared

    def binder(self, comm: MPI.Comm) -> Callable[..., Callable[[], None]]:
        """Return ``bind(cells, out, entries, z)``, whose step adds H z to ``out[entries]``. Collective."""
        table, (_, columns, rows) = self.table, self.table.shape
        path, sizes = Path(__file__).with_name("load.c"), {"ROWS": rows, "COLUMNS": columns}
        arguments = [Argument("add", rows), Argument("read", columns)]
        if self.shared is None:
            loop = CellLoop(path, sizes | {"SHARED": 0}, [*arguments, Argument("read", rows * columns)], comm)
            return lambda which, out, entries, z: loop.bind(len(z), out, z, table[which], entries)
        orientation, scale = self.shared
        arguments += [Argument("read", 1), Argument("read", 1, np.int32), Argument("table", 1)]
        loop = CellLoop(path, sizes | {"SHARED": 1}, arguments, comm)
        return lambda which, out, entries, z: loop.bind(
            len(z), out, z, scale[which], orientation[which], table, entries
        )

    def dense(self) -> np.ndarray:
        """Every cell's factor, as ``[cell, j, i]``."""
        if self.shared is None:
            return self.table
        orientation, scale = self.shared
        return self.table[orientation] * scale[:, None, None]

    def scaled(self, number: float) -> "Factors":
        return self if number == 1 else Factors(number * self.table, self.shared)


def local_factors(basis: Basis, element: FiniteElementBase) -> list[Factors]:
    """H for each component of the element's value. Collective."""
    cells = basis.cells
    # Only the symmetries that occur on this rank are tabulated, and `orientation` is an index among those.
    occurs = np.bincount(cells.orientation, minlength=1) > 0
    orientation = (occurs.cumsum(dtype=np.int32) - 1)[cells.orientation]
    changes = [_frame_change(cells.shape, basis.degree, s) for s in np.flatnonzero(occurs)]
    coefficients, same_on_all = _coefficients(basis, element)
    if cells.affine and same_on_all and len(cells.splits) == 1:
        reference = coefficients[0, 0, 0]
        table = np.reshape([change @ reference for change in changes], (-1, *reference.shape))
        return [Factors(table, (orientation, cells.scale))]

    factors = []
    count, (_, _, parts, size, rows) = len(cells) // len(cells.splits), coefficients.shape
    for component in coefficients:
        H = np.broadcast_to(component, (count, parts, size, rows)).reshape(-1, size, rows).copy()
        for s, change in enumerate(changes):
            H[orientation == s] = change @ H[orientation == s]
        H = cells.scale[:, None, None] * H if basis.cholesky is None else basis.cholesky.swapaxes(1, 2) @ H
        factors.append(Factors(H.reshape(count, parts * size, rows)))
    return factors


def riesz_factors(basis: Basis, element: FiniteElementBase) -> list[Factors]:
    """M^-1 H for each component of a discontinuous element, where M is the cell's mass matrix. Collective."""
    factors = local_factors(basis, element)
    if factors[0].shared is not None:
        orientation, scale = factors[0].shared
        return [Factors(np.linalg.pinv(factors[0].table).swapaxes(1, 2), (orientation, 1 / scale))]
    mass = elements.local_mass_matrices(basis.cells.mesh, element)
    return [Factors(np.linalg.solve(mass, H.table.swapaxes(1, 2)).swapaxes(1, 2)) for H in factors]


@lru_cache(maxsize=256)
def _frame_change(shape: Shape, degree: int, symmetry: int) -> np.ndarray:
    """The matrix that takes a polynomial's coefficients from Firedrake's frame to the canonical one."""
    points, _, fit = _fit(shape, degree)
    return fit @ shape.tabulate(degree, shape.apply(shape.symmetries[symmetry], points))


@lru_cache(maxsize=32)
def _fit(shape: Shape, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, the polynomials there, and the matrix that takes values there to coefficients.

    The last two points have no weight. They show whether a function was a polynomial at all.
    """
    points, weights = shape.quadrature(2 * degree)
    points = np.vstack([points, np.array([[0.13, 0.29, 0.41], [0.53, 0.07, 0.19]])[:, : shape.dimension]])
    psi = shape.tabulate(degree, points)
    return points, psi, psi.T * np.append(weights, [0, 0])


def _coefficients(basis: Basis, element: FiniteElementBase) -> tuple[np.ndarray, bool]:
    """Return a as ``[component, cell, part, j, i]``, where phi_i = sum_j a psi_j / rho**power.

    This is in Firedrake's frame. The second result is whether a is the same on all cells, in which case its
    cell axis has length one.
    """
    cells, shape = basis.cells, basis.cells.shape
    points, psi, fit = _fit(shape, basis.degree)
    on_parts = shape.apply(cells.splits, points).reshape(-1, shape.dimension)
    reference = elements.reference_values(element, on_parts)
    if reference is None:
        functions = elements.physical_values(cells.mesh, element, on_parts, basis.power)
    else:
        functions = iter(reference.T[:, None, None, :])
    rho_over_det = shape.volume * abs(np.linalg.det(cells.splits))

    columns, spanned = [], True
    for values in functions:
        values = values.reshape(*values.shape[:2], len(cells.splits), len(points))
        values = values * rho_over_det[:, None] ** basis.power
        columns.append(values @ fit.T)
        misfit = abs(columns[-1] @ psi.T - values).max(axis=(1, 2, 3))
        spanned &= bool((misfit <= 1e-6 * abs(values).max(axis=(1, 2, 3))).all())
    error = NotImplementedError(
        f"exact white noise is not available for {element} on mesh {cells.mesh.name!r}: "
        "its functions there are not mapped polynomials"
    )
    require(cells.comm, spanned, error)
    return np.stack(columns, axis=-1).swapaxes(0, 1), reference is not None
