"""The variation of a Matérn field within the cells, which a finite element function cannot hold.

A value at a point is what the cell's polynomial interpolates there, plus a remainder. The remainders are
linear in the field, so Matérn's formula gives their covariance D. It is positive semidefinite, is hardly
touched by walls, and vanishes as the mesh is refined.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ..._backend.cells import simplex_factors
from ...cells.geometry import chunks
from ...cells.reference import shape_of
from ...gaussian.data.probe import ObservationOperator, Places
from ...gaussian.prior import Prior
from .equation import Equation
from .formulas import matern_covariance


class MaternSubgrid:
    """The remainders at the observations' points, for a std of 1 and the prior's present length.

    It is made collectively. Every rank then computes the same, without communication.
    """

    def __init__(self, equation: Equation, prior: Prior, H: ObservationOperator, places: Places) -> None:
        self._places, self._nu = places, equation.nu
        self._shape = shape_of(simplex_factors(prior.space.mesh()))
        self._degree = max(prior.space.ufl_element().embedded_subdegree, 1)
        length, size = equation.length, places.corners.shape[-1]
        if not isinstance(length, np.ndarray):
            entries = (
                [length[index] for index in np.ndindex(length.ufl_shape)] if length.ufl_shape else [length]
            )
            read = np.transpose([H.read(prior.scaling.dofs(entry)) for entry in entries])
            length = read.reshape(-1, size, size) if length.ufl_shape else read[:, :, None] * np.eye(size)
        #: The length as a matrix: one for all, or one for each point.
        self._lengths = length if length.ndim else length * np.eye(size)

    def _stencils(self, rows: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sites and the weights of the remainder at a point of each of these rows' cells."""
        shape, corners = self._shape, self._places.corners[rows]
        nodes = shape.interpolation(1, shape.lattice(self._degree)).round(14)
        weights = np.c_[np.ones(len(rows)), -shape.interpolation(self._degree, reference)]
        # Map coordinates would cost the sites digits, so they count from the first observation's cell.
        corners = corners - self._places.corners[0, 0]
        return np.hstack([shape.interpolation(1, reference)[:, None] @ corners, nodes @ corners]), weights

    def _variances(self, rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
        result, size = np.empty(len(rows)), self._shape.size(self._degree) + 1
        i, j = np.triu_indices(size, 1)
        for part in chunks(len(rows), 8 * len(i)):
            sites, weights = self._stencils(rows[part], reference[part])
            sites = sites @ np.linalg.inv(
                self._lengths[rows[part]] if self._lengths.ndim == 3 else self._lengths
            )
            distances = np.linalg.norm(sites[:, i] - sites[:, j], axis=2)
            variogram = 1 - matern_covariance(distances, nu=self._nu, length=1)
            result[part] = -2 * (weights[:, i] * weights[:, j] * variogram).sum(axis=1)
        return np.where(result > 1e-14, result, 0)  # At a node it is mere rounding.

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal of D."""
        return self._variances(np.arange(len(self._places.reference)), self._places.reference)

    def between_nodes(self, rows: np.ndarray) -> np.ndarray:
        """Return the variance of the remainder midway between the nodes of these rows' cells."""
        middle = self._shape.vertices.mean(axis=0) / self._degree
        return self._variances(rows, np.tile(middle, (len(rows), 1)))

    @cached_property
    def matrix(self) -> np.ndarray:
        """All of D."""
        return self.covariance(np.arange(len(self._places.reference)))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Return the block of D for these rows."""
        sites, weights = self._stencils(rows, self._places.reference[rows])
        owner, dim = np.arange(len(rows)).repeat(weights.shape[1]), sites.shape[-1]
        sites = sites.reshape(-1, dim)
        if self._lengths.ndim == 3:
            sites = np.c_[sites, self._lengths[rows][owner].reshape(len(owner), -1)]
        sites, columns = np.unique(sites, axis=0, return_inverse=True)
        W = csr_array((weights.ravel(), (owner, columns.ravel())), (len(rows), len(sites))).tocsc()
        half = np.zeros((len(rows), len(rows)))
        step = min(256, max(2**21 // (len(sites) * dim**2), 1))
        for start in range(0, len(sites), step):  # The lower triangle of the sites' correlation, by blocks.
            block = self._correlation(sites[start : start + step], sites[: start + step], dim)
            block[:, start:] /= 2
            own = W[:, start : start + step].tocsr()
            touched = np.flatnonzero(np.diff(own.indptr))
            half[touched] += own[touched] @ (W[:, : start + step] @ block.T).T
        return half + half.T

    def _correlation(self, these: np.ndarray, those: np.ndarray, dim: int) -> np.ndarray:
        """Return the correlations of two sets of sites. If the length varies, each is followed by its own."""
        if self._lengths.ndim == 2:
            inverse = np.linalg.inv(self._lengths)
            return matern_covariance(cdist(these @ inverse, those @ inverse), nu=self._nu, length=1)
        # Paciorek and Schervish's form of the Matérn covariance is positive definite for any lengths.
        first, second = (each[:, dim:].reshape(-1, dim, dim) for each in (these, those))
        square, offsets = (
            ((first @ first)[:, None] + second @ second) / 2,
            these[:, None, :dim] - those[:, :dim],
        )
        distances = np.sqrt((offsets * np.linalg.solve(square, offsets[..., None])[..., 0]).sum(axis=2))
        overlap = np.sqrt(abs(np.outer(np.linalg.det(first), np.linalg.det(second))) / np.linalg.det(square))
        return overlap * matern_covariance(distances, nu=self._nu, length=1)
