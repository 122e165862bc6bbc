"""Mixed mass matrices by another route: Qhull intersects the cells and Firedrake evaluates the bases."""

import itertools

import FIAT
import numpy as np
from firedrake import *
from helpers import dense, mass_matrix, noise_factor
from scipy.spatial import ConvexHull


def cell_vertices(mesh):
    """The vertices of each cell, also on extruded and periodic meshes."""
    cell = mesh.ufl_cell()
    element = FiniteElement("DG" if cell.is_simplex else "DQ", cell, 1, variant="equispaced")
    V = VectorFunctionSpace(mesh, element)
    x = Function(V).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    return x.reshape(-1, V.finat_element.space_dimension(), mesh.geometric_dimension)


def half_spaces(vertices):
    if vertices.shape[1] == 1:
        return np.array([[-1, vertices.min()], [1, -vertices.max()]])
    return ConvexHull(vertices).equations


def common_simplices(planes):
    """Simplices that fill the polytope ``planes @ [x, 1] <= 0``."""
    d = planes.shape[1] - 1
    systems = planes[list(itertools.combinations(range(len(planes)), d))]
    systems = systems[abs(np.linalg.det(systems[..., :d])) > 1e-9]
    corners = np.linalg.solve(systems[..., :d], -systems[..., d:])[..., 0]
    corners = corners[(corners @ planes[:, :d].T + planes[:, d] < 1e-13).all(axis=1)]
    if len(corners) <= d or np.linalg.svd(corners - corners[0], compute_uv=False)[-1] < 1e-11:
        return []
    if d == 1:
        return [np.array([corners.min(axis=0), corners.max(axis=0)])]
    faces = corners[ConvexHull(corners).simplices]
    return [np.vstack([face, corners.mean(axis=0)]) for face in faces]


def common_quadrature(mesh_a, mesh_b, degree):
    """Points and weights on the overlap, exact for piecewise polynomials of this degree."""
    a, b = cell_vertices(mesh_a), cell_vertices(mesh_b)
    planes_a, planes_b = ([half_spaces(cell) for cell in cells] for cells in (a, b))
    near = ((a.min(1)[:, None] < b.max(1)) & (b.min(1) < a.max(1)[:, None])).all(axis=2)
    simplices = np.array(
        [s for i, j in np.argwhere(near) for s in common_simplices(np.vstack([planes_a[i], planes_b[j]]))]
    )
    edges = simplices[:, 1:] - simplices[:, :1]
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(a.shape[2]), degree)
    points = simplices[:, :1] + np.array(rule.get_points()) @ edges
    return points.reshape(-1, a.shape[2]), np.outer(abs(np.linalg.det(edges)), rule.get_weights()).ravel()


def basis_values(V, points):
    """Every basis function at the points, as ``[point, component, function]``."""
    if V.ufl_element().family() in ("Argyris", "Hermite"):  # Firedrake cannot take these to a point cloud.
        DG = FunctionSpace(V.mesh(), "DG", V.ufl_element().degree())
        embedding = np.linalg.solve(mass_matrix(DG), dense(TrialFunction(V) * TestFunction(DG) * dx))
        return basis_values(DG, points) @ embedding
    cloud = VertexOnlyMesh(V.mesh().unique(), points, reorder=False)
    labels = Function(FunctionSpace(cloud.input_ordering, "DG", 0), val=np.arange(len(points), dtype=float))
    order = assemble(interpolate(labels, FunctionSpace(cloud, "DG", 0))).dat.data_ro.argsort()
    values, row, column = np.zeros((len(points), V.value_size, V.dim())), 0, 0
    for block in V:
        shape = block.value_shape
        Q = TensorFunctionSpace(cloud, "DG", 0, shape=shape) if shape else FunctionSpace(cloud, "DG", 0)
        matrix = dense(assemble(interpolate(TrialFunction(block.collapse()), Q), mat_type="aij").petscmat)
        rows, columns = slice(row, row + block.value_size), slice(column, column + block.dim())
        values[:, rows, columns] = matrix.reshape(len(points), block.value_size, -1)[order]
        row, column = rows.stop, columns.stop
    return values


def mixed_mass_matrix(V_rows, V_columns, degree, meshes=None):
    """The integrals of the products of two bases, in serial. Both are smooth on the cells of ``meshes``."""
    points, weights = common_quadrature(
        *(meshes or (V_rows.mesh().unique(), V_columns.mesh().unique())), degree
    )
    rows = weights[:, None, None] * basis_values(V_rows, points)
    return np.tensordot(rows, basis_values(V_columns, points), axes=([0, 1], [0, 1]))


def joint_covariance(noise):
    """``blocks[i][j]`` is the covariance between members i and j."""
    factors = noise_factor(noise, list(noise))
    return [[H @ K.T for K in factors] for H in factors]


def relative_error(matrix, exact):
    return abs(matrix - exact).max() / abs(exact).max()
