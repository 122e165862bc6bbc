"""The paper's meshes of D = (-1, 1)^d, in which the cells labelled INNER fill G = (-1/2, 1/2)^d.

Meshes are numbered from 1, as in the paper's tables. Each is shared until `forget` is called.
"""

import functools
import itertools
import math
import os

import numpy as np
from darcy import INNER, embedded_mesh
from firedrake import *
from scipy.spatial import KDTree


@functools.cache
def uniform(dim, number):
    """Squares or cubes of side 2^-number, cut into simplices. Each of these meshes refines the last."""
    ticks = np.linspace(-1, 1, 2 ** (number + 1) + 1)
    box = TensorRectangleMesh(ticks, ticks) if dim == 2 else TensorBoxMesh(ticks, ticks, ticks)
    distance = functools.reduce(max_value, map(abs, SpatialCoordinate(box)))
    inside = Function(FunctionSpace(box, "DG", 0)).interpolate(conditional(distance < 0.5, 1, 0))
    return RelabeledMesh(box, [inside], [INNER])


@functools.cache
def unstructured(dim, number, folder=None):
    """A uniform first mesh, then unrelated Gmsh meshes whose longest edges are close to the paper's.

    With a ``folder``, Gmsh makes each mesh once, and later calls read it from there.
    """
    if number == 1:
        return uniform(dim, 1)
    h = {2: 1.2, 3: 1.0}[dim] / 2**number
    if folder is None:
        return embedded_mesh(h, dim)
    path = folder / f"{dim}d-{number}.msh"
    if path.exists():
        return Mesh(str(path))
    folder.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.msh")  # A kill must not leave half a mesh at the path.
    mesh = embedded_mesh(h, dim, save_as=unfinished)
    unfinished.replace(path)
    return mesh


@functools.cache
def delaunay(dim, number):
    """2D meshes by CGAL's Delaunay refinement. Each keeps most vertices of the one before."""
    from CGAL import CGAL_Kernel, CGAL_Mesh_2

    if number == 1:
        return uniform(dim, 1)
    triangulation = CGAL_Mesh_2.Mesh_2_Constrained_Delaunay_triangulation_2()
    for r in 1, 0.5:
        square = [triangulation.insert(CGAL_Kernel.Point_2(*x)) for x in ((-r, -r), (r, -r), (r, r), (-r, r))]
        for i in range(4):
            triangulation.insert_constraint(square[i], square[i - 1])
    # CGAL's default bound on the shape, and the paper's longest edge of 0.098 on mesh 4.
    criteria = CGAL_Mesh_2.Delaunay_mesh_size_criteria_2(0.125, 0.098 * 2 ** (4 - number))
    CGAL_Mesh_2.refine_Delaunay_mesh_2(triangulation, criteria)
    points = (face.vertex(i).point() for face in triangulation.finite_faces() for i in range(3))
    vertices, cells = np.unique([(p.x(), p.y()) for p in points], axis=0, return_inverse=True)
    return Mesh(PETSc.DMPlex().createFromCellList(2, cells.reshape(-1, 3).astype(PETSc.IntType), vertices))


def forget():
    """Let go of the shared meshes, and so of all that Firedrake has cached on them."""
    for hierarchy in uniform, unstructured, delaunay:
        hierarchy.cache_clear()


def corners(mesh):
    """The coordinates of the vertices, by cell."""
    return mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]


def spacing(mesh):
    """The side of the uniform grid with as many cells in G. It halves more evenly than the longest edge."""
    dim = mesh.topological_dimension
    inside = np.abs(corners(mesh).mean(axis=1)).max(axis=1) < 0.5
    return float((math.factorial(dim) / inside.sum()) ** (1 / dim))


def quality(mesh):
    """The columns of the paper's mesh tables that describe one mesh."""
    x = corners(mesh)
    dim = x.shape[2]
    edges = x[:, 1:] - x[:, :1]
    inverse = np.linalg.inv(edges)
    # The gradient of a barycentric coordinate is normal to a facet, and its length is 1 / height.
    gradients = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2).transpose(2, 0, 1)
    lengths = np.linalg.norm(gradients, axis=2)
    inradius = 1 / lengths.sum(axis=0)
    circumradius = np.linalg.norm(np.einsum("cij,cj->ci", inverse, (edges**2).sum(axis=2) / 2), axis=1)
    ratios = dim * inradius / circumradius
    pairs = list(itertools.combinations(range(dim + 1), 2))
    normals = gradients / lengths[..., None]
    angles = np.arccos([-(normals[i] * normals[j]).sum(axis=1) for i, j in pairs])
    return {
        "cells": len(x),
        "longest_edge": max(np.linalg.norm(x[:, i] - x[:, j], axis=1).max() for i, j in pairs),
        "radius_ratio": [ratios.min(), ratios.max()],
        "angle": [angles.min(), angles.max()],
    }


def shared_vertices(fine, coarse):
    """The fraction of the coarse mesh's vertices that the fine mesh has too."""
    distances, _ = KDTree(fine.coordinates.dat.data_ro).query(coarse.coordinates.dat.data_ro)
    return float(np.mean(distances < 1e-9))
