"""The pieces of unrelated meshes, from libsupermesh, and the quadrature rules on them.

On a distorted cell, a basis function is not a polynomial of x, so no rule is exact. Compiled code then tries
rules of rising degree on each piece, until their results converge.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import libsupermesh
import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..cells.basis import Basis, warn_if_inaccurate
from ..cells.geometry import Cells
from ..cells.reference import Recurrence, Shape, recurrence, shape_of
from ..collective import require
from .exchange import BoxTree, Ghosts, RemoteGhosts, bounding_boxes
from .periodic import PeriodicImages
from .pieces import Layout, Pieces

#: The tolerance of quadrature on the pieces of distorted cells.
ACCURACY = 1e-10

#: By dimension, how far a rule's degree may exceed that of the polynomials.
MAX_EXTRA_DEGREE = {1: 42, 2: 42, 3: 22}

#: By dimension, when the worst cell's rule is cheap enough to serve all pieces: it has at most this many
#: times the points that affine cells need, or at most this many points in all cells together.
#: A seed's noise depends on the rule, so these limits are part of the stream.
MAX_POINT_RATIO, MAX_POINTS = {1: 14, 2: 14, 3: 3}, {1: 300_000, 2: 300_000, 3: 10_000}

Fetch = Callable[[np.ndarray], np.ndarray]


class Rules(NamedTuple):
    """Rules in order of degree. A row of ``points`` is a weight, and then a point in the unit simplex."""

    points: np.ndarray
    ends: np.ndarray  #: Where each rule's rows end.


def _total_degree(basis: Basis) -> int:
    """The highest degree of the basis's polynomials in all coordinates together."""
    return basis.degree * len(basis.cells.shape.factors)


def _choose_rules(bases: Sequence[Basis]) -> tuple[Rules, float]:
    """One rule or several for the products of these bases, and the error that they leave. Collective."""
    first, lowest = bases[0].cells, 2 * max(map(_total_degree, bases))
    dimension = first.shape.dimension
    affordable = max(
        MAX_POINT_RATIO[dimension] * len(_rules(dimension, [lowest]).points),
        MAX_POINTS[dimension] / first.comm.allreduce(len(first)),
    )
    degrees, errors = zip(*(_common_degree(basis, affordable) for basis in bases))
    if max(errors) < ACCURACY:
        return _rules(dimension, [max(degrees)]), max(errors)
    return _rules(dimension, range(lowest + 1, lowest + MAX_EXTRA_DEGREE[dimension] + 2, 2)), ACCURACY


def _rules(dimension: int, degrees: Sequence[int]) -> Rules:
    rows = [np.column_stack(shape_of((dimension,)).quadrature(degree)[::-1]) for degree in degrees]
    return Rules(np.concatenate(rows), np.cumsum(list(map(len, rows))))


def _common_degree(basis: Basis, most_points: float) -> tuple[int, float]:
    """The degree that serves every cell, and its error; infinite if no rule of so few points does.

    A cell's Gram matrix should be the identity. Only the cells that miss it go on to the next degree.
    """
    cells, lowest, dimension = basis.cells, 2 * _total_degree(basis), basis.cells.shape.dimension
    if cells.affine:
        return lowest, 0.0
    pending = np.arange(len(cells))
    for degree in range(lowest + 2, lowest + MAX_EXTRA_DEGREE[dimension] + 1, 4):
        rule = _rules(dimension, [degree])
        if len(rule.points) > most_points:
            break
        errors = abs(_own_grams(basis, pending, rule) - np.eye(basis.size)).max(axis=(1, 2))
        pending = pending[~(errors < ACCURACY)]
        if not cells.comm.allreduce(len(pending)):
            return degree, cells.comm.allreduce(errors.max(initial=0), op=MPI.MAX)
    return lowest, np.inf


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
    rules, accuracy = _choose_rules(bases)
    boxes = bounding_boxes(first.vertices)
    near = BoxTree(boxes, comm) if comm.size > 1 else None
    ghosts = [Ghosts(len(first))]
    sides = [_Side(bases[0], first.vertices, ghosts[0].fetch)]
    for basis in bases[1:]:
        images = PeriodicImages(basis.cells, first)
        vertices = images.vertices()
        theirs = bounding_boxes(vertices)
        needed = Ghosts(len(theirs)) if near is None else RemoteGhosts(theirs, near, comm)
        ghosts.append(images.wrap(needed))
        candidates = BoxTree(needed.fetch(theirs), comm).search(boxes)
        sides.append(_Side(basis, needed.fetch(vertices), ghosts[-1].fetch, *candidates))
    pieces = _clip(bases, ghosts, sides, rules)
    pieces.accuracy = max(pieces.accuracy, accuracy)
    return pieces


def _own_grams(basis: Basis, which: np.ndarray, rule: Rules) -> np.ndarray:
    """The Gram matrices of these cells, each taken as a single piece. Collective."""
    side = _Side(basis, basis.cells.vertices[which], lambda rows: rows[which])
    root = _clip([basis], [Ghosts(len(which))], [side], rule).block(0)
    return root @ root.swapaxes(1, 2)


class _Side(ctypes.Structure):
    """A basis for compiled code, and which of its cells may meet each cell of the first mesh.

    ``vertices`` are those of the cells that this rank needs, and ``fetch`` gets their rows of any array.
    """

    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("power", "corners", "parts")],
        ("volume", ctypes.c_double),
        *[(name, ctypes.c_void_p) for name in ("simplices", "axes", "monomials", *Recurrence._fields)],
        *[(name, ctypes.c_void_p) for name in ("vertices", "cholesky", "starts", "candidates")],
    ]

    def __init__(self, basis: Basis, vertices: np.ndarray, fetch: Fetch, *candidates: np.ndarray) -> None:
        shape = basis.cells.shape
        simplices = shape.simplices()
        tables = simplices, shape.axes, _monomials(shape), *recurrence(shape, basis.degree)
        cholesky = None if basis.cholesky is None else fetch(basis.cholesky)
        self._pointers = c_arguments(*tables, vertices, cholesky, *candidates)
        super().__init__(basis.power, len(shape.vertices), len(simplices), shape.volume, *self._pointers)


def _monomials(shape: Shape) -> np.ndarray:
    """The matrix that takes a cell's vertices to the coefficients of prod(X[k] for each bit k of a row)."""
    bits = np.arange(2**shape.dimension)[:, None] >> np.arange(shape.dimension) & 1
    return np.ascontiguousarray(np.linalg.pinv((shape.vertices[:, None] ** bits).prod(axis=-1)).round())


def _clip(bases: Sequence[Basis], ghosts: Sequence[Ghosts], sides: Sequence[_Side], rules: Rules) -> Pieces:
    comm, count = bases[0].cells.comm, ghosts[0].count
    dimension, width = bases[0].cells.shape.dimension, sum(basis.size for basis in bases)
    affine = all(basis.cells.affine for basis in bases)
    if affine:
        width = min(width, math.comb(max(map(_total_degree, bases)) + dimension, dimension))
    linear = affine and width == bases[0].size == dimension + 1
    layout = Layout(bases, width)
    library = Path(libsupermesh.get_library())
    defines = {"D": dimension, "RULES": len(rules.ends), "LINEAR": int(linear), **layout.defines}
    if len(rules.ends) > 1:
        defines |= {"ENDS": ", ".join(map(str, rules.ends)), "ACCURACY": ACCURACY}
    cflags = f"-I{libsupermesh.get_include()}", "-Wno-unused-function"
    ldflags = str(library), f"-Wl,-rpath,{library.parent}"
    compiled = load_library(Path(__file__).with_suffix(".c"), comm, defines, cflags=cflags, ldflags=ldflags)

    # The number of pieces is extrapolated from the first cells. Room that is never written takes no memory.
    progress, room, failed = np.zeros(3, np.int64), count // 8 + 16, False
    factors, cells = np.empty((0, layout.offsets[-1])), np.empty((0, len(bases)), np.int32)
    try:
        while not failed and progress[0] < count:
            factors, cells = (_with_room(rows[: progress[1]], room) for rows in (factors, cells))
            job = c_arguments(count, len(rules.points), rules.points, room, factors, cells, progress)
            failed = compiled.clip((_Side * len(sides))(*sides), *job)
            expected = progress[1] * count / max(progress[0], 1)
            room = int(np.clip(1.4 * expected, 1.4 * room, 200 * room)) if progress[0] else 4 * room
    except MemoryError:
        failed = True
    require(comm, not failed, MemoryError("out of memory while intersecting the meshes: use more ranks"))
    for rows in (factors, cells):
        rows.resize((progress[1], rows.shape[1]), refcheck=False)
    pieces = Pieces(bases, ghosts, layout, cells, factors, int(progress[2]))
    if len(rules.ends) > 1:
        compiled.take_worst_error.restype = ctypes.c_double
        pieces.accuracy = comm.allreduce(compiled.take_worst_error(), op=MPI.MAX)
        warn_if_inaccurate(next(basis.cells for basis in bases if not basis.cells.affine), pieces.accuracy)
    return pieces


def _with_room(rows: np.ndarray, room: int) -> np.ndarray:
    larger = np.empty((room, rows.shape[1]), rows.dtype)
    larger[: len(rows)] = rows
    return larger
