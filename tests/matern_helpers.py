"""Exact covariances of Matérn fields, and meshes with holes."""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from helpers import gathered, noise_factor
from scipy.spatial.distance import cdist

from firedrake_whitenoise import matern_covariance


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
    return gathered(function)[np.lexsort(np.round((x - x.min(axis=0)) / np.ptp(x), 7).T)]


def carved(dim, n, keep, comm=COMM_WORLD, **options):
    """The cells of a regular mesh of the unit box whose centres satisfy ``keep``."""
    whole = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dim - 1](*[n] * dim, comm=COMM_SELF)
    x, cells = whole.coordinates.dat.data_ro.reshape(-1, dim), whole.coordinates.cell_node_map().values
    used, cells = np.unique(cells[keep(x[cells].mean(axis=1))], return_inverse=True)
    return Mesh(plex_from_cell_list(dim, cells.reshape(-1, dim + 1), x[used], comm), comm=comm, **options)


def from_centre(x):
    return np.abs(x - 0.5).max(axis=1)


def left_part(mesh, limit):
    """A copy of the mesh, and its Submesh of the cells with x < limit."""
    marker = Function(FunctionSpace(mesh, "DG", 0))
    marker.interpolate(conditional(SpatialCoordinate(mesh)[0] < limit, 1, 0))
    parent = RelabeledMesh(mesh, [marker], [7])
    return parent, Submesh(parent, parent.topological_dimension, 7)
