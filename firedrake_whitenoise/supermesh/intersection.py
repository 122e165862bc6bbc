"""Whether spaces can be coupled, and whether their pieces come from nesting or from clipping."""

import warnings
from collections.abc import Sequence

import numpy as np
from firedrake import MeshGeometry, PETSc
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI

from ..cells.basis import Basis
from ..collective import require
from .clipping import clipped_pieces, is_straight
from .nested import find_nesting, nested_pieces
from .pieces import Pieces


def check_compatible(spaces: Sequence[WithGeometry]) -> None:
    """Raise unless the spaces share their communicator, dimensions and value shape."""
    first = spaces[0]
    for other in spaces[1:]:
        if MPI.Comm.Compare(first.comm, other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                f"the meshes have different communicators, of {first.comm.size} and {other.comm.size} ranks: "
                "make them with the same comm"
            )
        if first.value_shape != other.value_shape:
            raise ValueError(f"the spaces differ in value shape: {first.value_shape} and {other.value_shape}")
        for mine, theirs in zip(_dimensions(first), _dimensions(other)):
            if mine != theirs:
                raise ValueError(
                    "the meshes differ in dimension: "
                    + " against ".join(f"{own}D cells in {space}D space" for own, space in (mine, theirs))
                )


def _dimensions(V: WithGeometry) -> list[tuple[int, int]]:
    """The dimensions of the mesh that each component lives on."""
    meshes = [block.mesh() for block in V for _ in range(block.value_size)]
    return [(mesh.topological_dimension, mesh.geometric_dimension) for mesh in meshes]


def fineness(basis: Basis) -> tuple[int, int, int]:
    """The sort key for choosing the leading mesh: cells, then parts of a cell, then functions. Collective."""
    cells = basis.cells
    return cells.comm.allreduce(len(cells) // len(cells.splits)), len(cells.splits), basis.size


@PETSc.Log.EventDecorator("WhiteNoiseIntersect")
def intersect(bases: Sequence[Basis], *, allow_mismatch: bool) -> tuple[Pieces, list[np.ndarray]]:
    """The pieces of the first mesh's cells, and the coverage of each side's cells. Collective.

    With ``allow_mismatch``, curved meshes in one hierarchy need not coincide: see :class:`Nesting`.
    """
    comm, names = bases[0].cells.comm, " and ".join(repr(basis.cells.mesh.name) for basis in bases)
    found = [find_nesting(bases[0].cells, basis.cells) for basis in bases[1:]]
    nestings = [each for each in found if each is not None]
    related = len(nestings) == len(found)
    if related and all(each.exact for each in nestings):
        pieces = nested_pieces(bases, nestings)
    elif all(is_straight(basis.cells) for basis in bases):
        pieces = clipped_pieces(bases)
    elif related and allow_mismatch:
        warnings.warn(
            f"the levels of this hierarchy ({names}) are curved or surfaces and do not coincide, so they "
            "are coupled through the refinement: each has exact white noise, but their cross-covariance "
            "identifies each fine cell with the part of the coarse cell that it came from",
            stacklevel=2,
        )
        pieces = nested_pieces(bases, nestings)
    else:
        raise NotImplementedError(
            f"meshes {names} have no exact supermesh, as they are not nested and one has curved cells or "
            f"faces or is a surface. {_advice([basis.cells.mesh for basis in bases])}"
        )

    coverage = [pieces.coverage(side) for side in range(len(bases))]
    most = comm.allreduce(max(each.max(initial=0) for each in coverage), op=MPI.MAX)
    if most < 1e-9:
        raise ValueError(f"meshes {names} do not overlap")
    message = f"one of the meshes {names} is tangled or overlaps itself: it covers a cell {most:.7g} times"
    limit = 1 + max(1e-6, 10 * pieces.accuracy)
    require(comm, all((each < limit).all() for each in coverage), ValueError(message))
    return pieces, coverage


def _advice(meshes: Sequence[MeshGeometry]) -> str:
    """Return advice for meshes that cannot be coupled, which depends on how the user made them."""
    first, *others = (get_level(mesh)[0] for mesh in meshes)
    if first is not None and all(each is first for each in others):
        return (
            "They are levels of one hierarchy, but the fine cells do not halve the coarse ones in space, as "
            "when a boundary is curved or new facets lie inside coarse cells. Use one mesh with different "
            "degrees."
        )
    if all(mesh.submesh_parent is not None for mesh in meshes):
        return (
            "A Submesh of each level does not know that it refines another. Take the levels from "
            "SubmeshHierarchy(hierarchy, subdim, subdomain_id), for the parents' MeshHierarchy."
        )
    return "Use one mesh with different degrees, or the levels of a MeshHierarchy that coincide in space."
