"""The geometry of a mesh's cells.

A cell's *canonical frame* is the order of its vertices that their coordinates decide. Unlike Firedrake's
order, it is the same for any partition and numbering.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from firedrake import MeshGeometry

from .._backend import elements
from .._backend.cells import CoordinateWatch, cell_nodes, simplex_factors
from .._backend.compilation import c_arguments, load_library
from ..collective import LargeMessages, on_all_ranks, require
from .reference import shape_of


def chunks(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of ``range(count)`` that keep temporary arrays near a million numbers."""
    step = max(1, 2**20 // max(numbers_each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def positions(mesh: MeshGeometry, points: np.ndarray, coordinates: np.ndarray | None = None) -> np.ndarray:
    """Where each owned cell puts these points of Firedrake's reference cell, as ``[cell, point, axis]``.

    It is collective, unless it is given the mesh's ``coordinates`` with their halo.
    """
    V = mesh.coordinates.function_space()
    weights = elements.reference_values(elements.base_element(V.ufl_element()), points)
    if weights is None:
        raise NotImplementedError(f"meshes with coordinates in {V.ufl_element()} are not supported")
    coordinates = mesh.coordinates.dat.data_ro_with_halos if coordinates is None else coordinates
    x, nodes = coordinates.reshape(-1, mesh.geometric_dimension), cell_nodes(V)
    if abs(weights - weights.round()).max() < 1e-13 and (weights.round() ** 2).sum() == len(points):
        result, order = np.empty((len(nodes), len(points), x.shape[1])), weights.argmax(axis=1)
        for which in chunks(len(nodes), 128):  # The points are nodes: no rounding.
            x.take(nodes[which, order], axis=0, out=result[which], mode="clip")
        return result
    x = x.take(nodes, axis=0)
    return x[:, :1] + weights @ (x - x[:, :1])


def density(jacobian: np.ndarray) -> np.ndarray:
    """The volume that the rows of each matrix span; with its sign if the matrix is square."""
    rows, columns = jacobian.shape[-2:]
    J = np.moveaxis(jacobian, (-2, -1), (0, 1))

    def minor(row: int, axes: tuple[int, ...]) -> np.ndarray:
        # Much faster than np.linalg.det on many small matrices.
        terms = (J[row, a] * minor(row + 1, axes[:i] + axes[i + 1 :]) * (-1) ** i for i, a in enumerate(axes))
        return np.asarray(sum(terms)) if len(axes) > 1 else J[row, axes[0]]

    minors = [minor(0, axes) for axes in itertools.combinations(range(columns), rows)]
    return minors[0] if rows == columns else np.linalg.norm(minors, axis=0)


class Cells:
    """The cells that this rank owns, or the parts into which a macro element splits them.

    Attributes
    ----------
    splits
        The affine maps from the reference cell onto each part of it. The parts of a cell are consecutive.
    keys
        A 128-bit hash of each cell's :attr:`vertices`.
    orientation
        The symmetry of the shape that takes the canonical frame to Firedrake's.
    degree
        The degree of the geometry.
    affine
        Whether every cell, on every rank, is an affine image of the shape.
    """

    def __init__(self, mesh: MeshGeometry, parts: np.ndarray | None = None) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.shape = shape = shape_of(simplex_factors(mesh))
        self.splits = np.eye(shape.dimension + 1)[None] if parts is None else shape.map_onto(parts)
        self.watch = CoordinateWatch(mesh)
        self.flat = mesh.geometric_dimension == shape.dimension

        self._library = load_library(Path(__file__).with_suffix(".c"), self.comm)
        vertices = self._positions(shape.vertices)
        self.require(np.isfinite(vertices).all(), "has coordinates that are not finite")
        self.orientation = np.empty(len(vertices), np.int32)
        self.keys = np.empty((len(vertices), 2), np.uint64)
        simplex = len(shape.factors) == 1
        sizes, out = (*vertices.shape, simplex, len(shape.orders)), (self.orientation, self.keys)
        self._library.canonicalise(*c_arguments(*sizes, shape.orders, vertices, *out))
        self._vertices: np.ndarray | None = vertices
        self.degree, self._curved = self._geometry()
        self.affine = self.degree == 1 and (simplex or self._parallel_sided())
        #: The root of each cell's volume, if it is affine.
        self.scale = np.sqrt(self._volumes())
        self.require((self.scale > 0).all(), "has a cell of zero volume")
        self.require(self._distinct(), "has two cells with the same vertices")

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def vertices(self) -> np.ndarray:
        """Each cell's vertices in canonical order."""
        if self._vertices is None:
            self._vertices = vertices = self._positions(self.shape.vertices)
            arguments = c_arguments(*vertices.shape, self.shape.orders, self.orientation, vertices)
            self._library.reorder(*arguments)
        return self._vertices

    @property
    def nodes(self) -> np.ndarray:
        """The images of the geometry's lattice in the canonical frame."""
        return self.vertices if self._curved is None else self._curved

    def trim(self) -> None:
        """Free the vertices until they are next read. No sample needs them."""
        self._vertices = None

    def density(
        self, points: np.ndarray, which: slice | np.ndarray = slice(None), *, signed: bool = False
    ) -> np.ndarray:
        """rho as ``[cell, point]``, where the integral of f over a cell is the mean of rho f over the shape.

        ``points`` are in the canonical frame: one set for all of the cells ``which``, or one set each.
        """
        # A complex step differentiates a polynomial exactly.
        steps = points[..., None, :] + 1e-100j * np.eye(self.shape.dimension)
        slopes = self.shape.interpolation(self.degree, steps).imag * 1e100
        nodes = self.nodes[which]
        jacobian = slopes.reshape(*slopes.shape[:-3], -1, slopes.shape[-1]) @ (nodes - nodes[:, :1])
        rho = self.shape.volume * density(jacobian.reshape(len(nodes), *slopes.shape[-3:-1], nodes.shape[-1]))
        return rho if signed else abs(rho)

    def widths(self) -> np.ndarray:
        """The longest side of each cell's bounding box."""
        return np.ptp(self.vertices, axis=1).max(axis=1)

    def rounding(self) -> np.ndarray:
        """For each cell, the distance that the rounding of its coordinates can account for."""
        return 1e-12 * self.widths() + 16 * np.spacing(abs(self.vertices).max(axis=(1, 2)))

    def negligible(self, gaps: np.ndarray) -> bool:
        """Whether, on every rank, each cell's ``gaps`` are within its :meth:`rounding`."""
        return on_all_ranks(self.comm, (abs(gaps).T <= self.rounding()).all())

    def _positions(self, points: np.ndarray) -> np.ndarray:
        on_parts = self.shape.apply(self.splits, points).reshape(-1, self.shape.dimension)
        x = positions(self.mesh, on_parts, self.watch.coordinates)
        return x.reshape(-1, len(points), self.mesh.geometric_dimension)

    def _geometry(self) -> tuple[int, np.ndarray | None]:
        element = elements.base_element(self.mesh.ufl_coordinate_element())
        if elements.subcells(element) is not None:
            raise NotImplementedError(
                f"meshes with coordinates in the macro element {element} are not supported"
            )
        degree = elements.polynomial_degree(element)
        if degree > 1:
            lattice = self.shape.lattice(degree)
            images = self.shape.apply(self.shape.symmetries, lattice)
            orders = abs(images[:, :, None] - lattice).sum(axis=-1).argmin(axis=-1)
            nodes = np.take_along_axis(self._positions(lattice), orders[self.orientation, :, None], axis=1)
            origin = self.vertices[:, :1]
            straight = self.shape.interpolation(1, lattice) @ (self.vertices - origin)
            if not self.negligible(nodes - origin - straight):
                return degree, nodes
        return 1, None

    def _volumes(self) -> np.ndarray:
        if not self.affine:
            return self.density(self.shape.vertices.mean(axis=0, keepdims=True))[:, 0]
        volumes = np.empty(len(self))
        for which in chunks(len(self), 128):  # Small enough to stay in the cache.
            corners = self.vertices[which].transpose(1, 2, 0)[self.shape.axes]
            volumes[which] = self.shape.volume * abs(density(np.moveaxis(corners[1:] - corners[0], -1, 0)))
        return volumes

    def _parallel_sided(self) -> bool:
        edges = self.vertices - self.vertices[:, :1]
        fit = self.shape.apply(self.shape.map_onto(np.eye(edges.shape[1])), self.shape.vertices)
        gaps = abs(fit @ edges - edges).max(axis=(1, 2))
        thickness = np.linalg.norm(edges[:, 1:], axis=2).min(axis=1)
        return on_all_ranks(self.comm, (gaps <= 1e-12 * thickness).all())

    def _distinct(self) -> bool:
        """Whether all keys differ, as cells with one key would get the same normals. Ranks split the work."""
        keys = self.keys
        if self.comm.size > 1:
            ranks = (keys[:, 1] % self.comm.size).astype(int)
            ends = np.bincount(ranks, minlength=self.comm.size).cumsum()
            keys = np.concatenate(
                LargeMessages(self.comm).alltoall(np.split(keys[ranks.argsort()], ends[:-1]))
            )
        return bool(np.diff(np.sort(keys[:, 0])).all()) or len(np.unique(keys, axis=0)) == len(keys)

    def require(self, ok: object, problem: str) -> None:
        """Raise on every rank that the mesh has this problem, unless ``ok`` is true on all."""
        require(self.comm, ok, ValueError(f"mesh {self.mesh.name!r} {problem}"))
