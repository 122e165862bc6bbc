"""Mesh a box around given facets with Gmsh. Run as ``python box_mesher.py INPUT.npz OUTPUT.npz``.

Gmsh's state is global, and it may abort. In a process of its own it can touch neither the user's
Gmsh session nor the MPI job, and its result cannot depend on what ran before.
"""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import gmsh
import numpy as np

SIMPLEX = {1: 1, 2: 2, 3: 4}  # Gmsh's element types, by dimension


def mesh_box(
    points: np.ndarray, facets: np.ndarray, extent: np.ndarray, size: float, algorithm: int, grading: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices, starting with ``points``, and the cells of a box that has ``facets`` in it.

    The box reaches from the origin to ``extent``. ``grading`` is the margin if cells are to grow beyond
    ``size``, and otherwise zero.
    """
    dim = len(extent)
    gmsh.initialize(readConfigFiles=False)
    options = {
        "General.Terminal": 0,
        "General.NumThreads": 1,
        "Mesh.Renumber": 0,
        "Mesh.MeshSizeMax": 1 if grading else size,
        "Mesh.MeshSizeExtendFromBoundary": not grading,
        "Mesh.Algorithm3D" if dim == 3 else "Mesh.Algorithm": algorithm,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)

    occ, mesh = gmsh.model.occ, gmsh.model.mesh
    box = occ.addBox(0, 0, 0, *extent) if dim == 3 else occ.addRectangle(0, 0, 0, *extent)
    occ.synchronize()
    if grading:
        mesh.setSizeCallback(_graded_sizes(points, facets, size, grading))
    else:
        mesh.setSize(gmsh.model.getEntities(0), size)
    boundary = gmsh.model.addDiscreteEntity(dim - 1)
    given = np.arange(1, len(points) + 1)
    mesh.addNodes(dim - 1, boundary, given, np.pad(points, ((0, 0), (0, 3 - dim))).ravel())
    mesh.addElementsByType(boundary, SIMPLEX[dim - 1], [], given[facets].ravel())
    mesh.embed(dim - 1, [boundary], dim, box)
    mesh.generate(dim)

    tags, coordinates, _ = mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], mesh.getElementsByType(SIMPLEX[dim])[1])
    return coordinates.reshape(-1, 3)[order, :dim], cells.reshape(-1, dim + 1)


def _graded_sizes(points: np.ndarray, facets: np.ndarray, size: float, margin: float) -> Callable[..., float]:
    from scipy.spatial import KDTree  # Slow to import, and only needed here.

    # The package itself is not imported, as that would start Firedrake and MPI.
    cell_size = runpy.run_path(str(Path(__file__).with_name("sizes.py")))["cell_size"]
    sides = np.linalg.norm(points[facets] - points[np.roll(facets, 1, axis=1)], axis=2).mean(axis=1)
    local = np.bincount(facets.ravel(), sides.repeat(facets.shape[1])) / np.bincount(facets.ravel())
    tree = KDTree(points)

    def at(dim: int, tag: int, x: float, y: float, z: float, *default: float) -> float:
        # Gmsh 4.8 does not pass the default size.
        distance, nearest = tree.query((x, y, z)[: tree.m])
        return cell_size(distance, local[nearest], size, margin)

    return at


if __name__ == "__main__":
    job = np.load(sys.argv[1])
    vertices, cells = mesh_box(**{name: value if value.ndim else value.item() for name, value in job.items()})
    np.savez(sys.argv[2], vertices=vertices, cells=cells)
