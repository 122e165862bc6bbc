"""Mesh a box around given facets with Gmsh. Run as ``python box_mesher.py INPUT.npz OUTPUT.npz``.

Gmsh's state is global, and it may abort. In a process of its own it can touch neither the user's
Gmsh session nor the MPI job, and its result cannot depend on what ran before.
"""

import sys

import gmsh
import numpy as np

SIMPLEX = {1: 1, 2: 2, 3: 4}  # Gmsh's element types, by dimension


def mesh_box(
    points: np.ndarray, facets: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: float, algorithm: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices, starting with ``points``, and the cells of a box that has ``facets`` in it."""
    dim = len(lower)
    gmsh.initialize(readConfigFiles=False)
    options = {
        "General.Terminal": 0,
        "General.NumThreads": 1,
        "Mesh.Renumber": 0,
        "Mesh.MeshSizeMax": size,
        "Mesh.Algorithm3D" if dim == 3 else "Mesh.Algorithm": algorithm,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)

    occ, mesh = gmsh.model.occ, gmsh.model.mesh
    box = occ.addBox(*lower, *(upper - lower)) if dim == 3 else occ.addRectangle(*lower, 0, *(upper - lower))
    occ.synchronize()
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


if __name__ == "__main__":
    job = np.load(sys.argv[1])
    vertices, cells = mesh_box(
        job["points"], job["facets"], job["lower"], job["upper"], float(job["size"]), int(job["algorithm"])
    )
    np.savez(sys.argv[2], vertices=vertices, cells=cells)
