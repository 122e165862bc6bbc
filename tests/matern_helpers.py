"""Exact covariances of Matérn fields, and meshes with holes."""

import itertools
from collections import Counter

import numpy as np
import scipy.linalg
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from helpers import gathered, noise_factor
from scipy.spatial.distance import cdist

from firedrake_whitenoise import matern_covariance
from firedrake_whitenoise.spde.matern.equation import robin_coefficient


def covariance(field):
    """The covariance of the dofs of a field of mean zero."""
    factor = noise_factor(field.noise, field.update)
    return factor @ factor.T


def nodes(V):
    """The positions of all nodes of a Lagrange space, in PETSc's order."""
    mesh = V.mesh()
    points = Function(VectorFunctionSpace(mesh, V.ufl_element())).interpolate(SpatialCoordinate(mesh))
    return gathered(points).reshape(-1, mesh.geometric_dimension)


def matern_error(field, nu, length, where=lambda x: np.ones(len(x), bool), std=1):
    """The largest error of the covariance, as a part of σ², among the nodes selected by ``where``."""
    x = nodes(field.function_space())
    chosen = where(x)
    assert chosen.sum() > 3
    factor = noise_factor(field.noise, field.update)[chosen]
    scaled = x[chosen] @ np.linalg.inv(length) if np.ndim(length) else x[chosen] / length
    exact = matern_covariance(cdist(scaled, scaled), nu=nu, length=1, std=std)
    return np.abs(factor @ factor.T - exact).max() / std**2


def by_position(function):
    """A Lagrange Function's values, in an order that depends on neither partition nor numbering."""
    x = nodes(function.function_space())
    return gathered(function)[np.lexsort(np.round((x - x.min(axis=0)) / np.ptp(x, axis=0).max(), 7).T)]


def carved(dim, n, keep, comm=COMM_WORLD, **options):
    """The cells of a regular mesh of the unit box whose centres satisfy ``keep``."""
    whole = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dim - 1](*[n] * dim, comm=COMM_SELF)
    x, cells = whole.coordinates.dat.data_ro.reshape(-1, dim), whole.coordinates.cell_node_map().values
    used, cells = np.unique(cells[keep(x[cells].mean(axis=1))], return_inverse=True)
    return Mesh(plex_from_cell_list(dim, cells.reshape(-1, dim + 1), x[used], comm), comm=comm, **options)


def continued_covariance(V_box, length):
    """The covariance for ν = 1 and P1, by NumPy alone, of a matrix that is linear on the unit square.

    It has one value a triangle: that at the centre in the square, and outside that of a harmonic logarithm.
    """
    x, cells = nodes(V_box), V_box.cell_node_map().values
    inside = from_centre(x[cells].mean(axis=1)) < 0.5
    lifted = np.concatenate([np.ones((len(cells), 3, 1)), x[cells]], axis=2)
    areas, slopes = abs(np.linalg.det(lifted)) / 2, np.linalg.inv(lifted)[:, 1:]

    def matrix_of(blocks):
        total = np.zeros((len(x), len(x)))
        np.add.at(total, (cells[:, :, None], cells[:, None]), areas[:, None, None] * blocks)
        return total

    def boundary(chosen):
        edges = [(edge, c) for c in chosen for edge in itertools.combinations(sorted(cells[c]), 2)]
        count = Counter(edge for edge, _ in edges)
        return [(list(edge), c) for edge, c in edges if count[edge] == 1]

    # The mean of a linear function, weighted by a hat on an edge, is its value a third of the way along.
    sums, weights = np.zeros((len(x), 2, 2)), np.zeros(len(x))
    for edge, _ in boundary(np.flatnonzero(inside)):
        for near, far in edge, edge[::-1]:
            weights[near] += (size := np.linalg.norm(x[near] - x[far]))
            sums[near] += size * length((2 * x[near] + x[far]) / 3)
    logarithm, known, free = np.zeros_like(sums), weights > 0, from_centre(x) > 0.5 + 1e-9
    logarithm[known] = [scipy.linalg.logm(mean) for mean in sums[known] / weights[known, None, None]]
    K = matrix_of(slopes.swapaxes(1, 2) @ slopes)
    logarithm[free] = -np.linalg.solve(K[free][:, free], K[free] @ logarithm.reshape(-1, 4)).reshape(-1, 2, 2)
    lengths = scipy.linalg.expm(logarithm[cells].mean(axis=1))
    lengths[inside] = list(map(length, x[cells[inside]].mean(axis=1)))

    w, H = 1 / np.linalg.det(lengths)[:, None, None], lengths @ lengths / 8
    M = matrix_of(w * (1 + np.eye(3)) / 12)
    L = M + matrix_of(w * slopes.swapaxes(1, 2) @ H @ slopes)
    for edge, c in boundary(range(len(cells))):
        normal = (x[edge[1]] - x[edge[0]]) @ [[0, 1], [-1, 0]]  # As long as the edge.
        L[np.ix_(edge, edge)] += (
            robin_coefficient(1) * np.sqrt(normal @ H[c] @ normal) * w[c] * (1 + np.eye(2)) / 6
        )
    return np.pi / 2 * np.linalg.solve(L, np.linalg.solve(L, M).T)


def from_centre(x):
    return np.abs(x - 0.5).max(axis=1)


def left_part(mesh, limit):
    """A copy of the mesh, and its Submesh of the cells with x < limit."""
    marker = Function(FunctionSpace(mesh, "DG", 0))
    marker.interpolate(conditional(SpatialCoordinate(mesh)[0] < limit, 1, 0))
    parent = RelabeledMesh(mesh, [marker], [7])
    return parent, Submesh(parent, parent.topological_dimension, 7)
