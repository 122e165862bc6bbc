"""The pieces of unrelated meshes, from libsupermesh."""

import ctypes
import math
from collections.abc import Sequence
from pathlib import Path

import libsupermesh
import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..collective import require
from ..local.basis import Basis, warn_if_inaccurate
from ..local.cells import Cells
from ..local.reference import Shape, shape_of
from .exchange import Ghosts, RemoteGhosts
from .pieces import Layout, Pieces
from .search import BoxTree, bounding_boxes

#: The error that quadrature on the pieces of distorted cells aims at.
ACCURACY = 1e-10


def is_straight(cells: Cells) -> bool:
    """Whether every cell is a polytope that fills part of space. Collective."""
    if not cells.flat or cells.degree > 1:
        return False
    if cells.affine or cells.shape.dimension < 3:
        return True
    heights = cells.shape.vertices @ np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]]).T
    faces = [np.flatnonzero(h == end) for h in heights.T for end in (0, h.max())]
    corners = cells.vertices[:, [face for face in faces if len(face) == 4]]
    a, b, c = np.moveaxis(corners[:, :, 1:] - corners[:, :, :1], 2, 0)
    normal = np.cross(c, b - a)
    return cells.negligible((a * normal).sum(axis=-1) / (np.linalg.norm(normal, axis=-1) + 1e-300))


def clipped_pieces(bases: Sequence[Basis]) -> Pieces:
    """Intersect meshes of straight cells. Collective."""
    first, comm = bases[0].cells, bases[0].cells.comm
    boxes = bounding_boxes(first.vertices)
    near = BoxTree(boxes, comm) if comm.size > 1 else None
    ghosts, sides = [Ghosts(len(first))], [_Side(bases[0], Ghosts(len(first)))]
    for basis in bases[1:]:
        theirs = bounding_boxes(basis.cells.vertices)
        ghosts.append(Ghosts(len(theirs)) if near is None else RemoteGhosts(theirs, near, comm))
        sides.append(_Side(basis, ghosts[-1], *BoxTree(ghosts[-1].fetch(theirs), comm).search(boxes)))
    degrees, errors = zip(*map(_quadrature_degree, bases))
    pieces = _clip(bases, ghosts, sides, max(degrees))
    pieces.accuracy = max(errors)
    return pieces


class _Side(ctypes.Structure):
    """A basis for compiled code, and which of its cells may meet each cell of the first mesh."""

    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("power", "corners", "parts")],
        ("volume", ctypes.c_double),
        *[
            (name, ctypes.c_void_p)
            for name in ("simplices", "axes", "monomials", "steps", "coefficients", "collapse")
        ],
        *[(name, ctypes.c_void_p) for name in ("vertices", "cholesky", "starts", "candidates")],
    ]

    def __init__(self, basis: Basis, ghosts: Ghosts, *candidates: np.ndarray) -> None:
        shape = basis.cells.shape
        simplices = shape.simplices()
        self._pointers = c_arguments(
            simplices,
            shape.axes,
            _monomials(shape),
            *shape.recurrence(basis.degree),
            ghosts.fetch(basis.cells.vertices),
            None if basis.cholesky is None else ghosts.fetch(basis.cholesky),
            *candidates,
        )
        super().__init__(basis.power, len(shape.vertices), len(simplices), shape.volume, *self._pointers)


def _monomials(shape: Shape) -> np.ndarray:
    """The matrix that takes a cell's vertices to the coefficients of prod(X[k] for each bit k of a row)."""
    bits = np.arange(2**shape.dimension)[:, None] >> np.arange(shape.dimension) & 1
    return np.ascontiguousarray(np.linalg.pinv((shape.vertices[:, None] ** bits).prod(axis=-1)).round())


def _total_degree(basis: Basis) -> int:
    return basis.degree * len(basis.cells.shape.factors)


def _quadrature_degree(basis: Basis) -> tuple[int, float]:
    """The degree that integrates the basis's products on simplices, and the error that is left.

    On a distorted cell the functions are no polynomials of x. The degree then rises until
    each cell, taken as a single piece, has the identity as its Gram matrix.
    """
    cells, lowest = basis.cells, 2 * _total_degree(basis)
    if cells.affine:
        return lowest, 0.0
    own = Ghosts(len(cells))
    for degree in range(lowest + 2, lowest + (43 if cells.shape.dimension < 3 else 23), 4):
        root = _clip([basis], [own], [_Side(basis, own)], degree).block(0)
        errors = np.nan_to_num(abs(root @ root.swapaxes(1, 2) - np.eye(basis.size)), nan=np.inf)
        error = cells.comm.allreduce(errors.max(initial=0), op=MPI.MAX)
        if error < ACCURACY:
            break
    warn_if_inaccurate(cells, error)
    return degree, error


def _clip(bases: Sequence[Basis], ghosts: Sequence[Ghosts], sides: Sequence[_Side], degree: int) -> Pieces:
    first = bases[0].cells
    dimension, width = first.shape.dimension, sum(basis.size for basis in bases)
    if all(basis.cells.affine for basis in bases):
        width = min(width, math.comb(max(map(_total_degree, bases)) + dimension, dimension))
    layout = Layout(bases, width)
    points, weights = shape_of((dimension,)).quadrature(degree)
    rule = np.column_stack([weights, points])
    library = Path(libsupermesh.get_library())
    clip = load_library(
        Path(__file__).with_suffix(".c"),
        first.comm,
        {"D": dimension, **layout.defines},
        cflags=[f"-I{libsupermesh.get_include()}", "-Wno-unused-function"],
        ldflags=[str(library), f"-Wl,-rpath,{library.parent}"],
    ).clip

    # A small first batch tells how much room all pieces need. Pages that are never written cost nothing.
    progress, room, failed = np.zeros(3, np.int64), len(first) // 8 + 16, False
    factors, cells = np.empty((0, layout.offsets[-1])), np.empty((0, len(bases)), np.int32)
    try:
        while not failed and progress[0] < len(first):
            factors, cells = (_with_room(rows[: progress[1]], room) for rows in (factors, cells))
            job = c_arguments(len(first), len(rule), rule, room, factors, cells, progress)
            failed = clip((_Side * len(sides))(*sides), *job)
            expected = progress[1] * len(first) / max(progress[0], 1)
            room = int(np.clip(1.4 * expected, 1.4 * room, 200 * room)) if progress[0] else 4 * room
    except MemoryError:
        failed = True
    require(
        first.comm, not failed, MemoryError("out of memory while intersecting the meshes: use more ranks")
    )
    for rows in (factors, cells):
        rows.resize((progress[1], rows.shape[1]), refcheck=False)
    return Pieces(bases, ghosts, layout, cells, factors, int(progress[2]))


def _with_room(rows: np.ndarray, room: int) -> np.ndarray:
    larger = np.empty((room, rows.shape[1]), rows.dtype)
    larger[: len(rows)] = rows
    return larger
