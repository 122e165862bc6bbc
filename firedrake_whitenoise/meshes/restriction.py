"""The copy from a larger mesh onto a mesh that it contains."""

import numpy as np
import ufl
from finat.ufl import FiniteElement, FiniteElementBase, MixedElement, TensorProductElement
from firedrake import Function, FunctionSpace, MeshGeometry, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, eye_array, kron

from .._backend import elements
from .._backend.cells import cell_nodes, simplex_factors
from .._backend.elements import is_nodal
from .._backend.numbering import csr_matrix, csr_rows, global_nodes, owned_nodes
from ..cells.geometry import chunks
from ..cells.reference import Shape, shape_of
from ..collective import LargeMessages, require
from .record import Embedding, Padding, cell_corners, padding_of


def discontinuous(mesh: MeshGeometry) -> str:
    """Return the name of the discontinuous Lagrange family on the mesh's cells."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def contains(outer: MeshGeometry, mesh: MeshGeometry | None) -> bool:
    """Whether ``outer`` is ``mesh``, or contains it through any chain of `pad` and `Submesh`."""
    if mesh is None or mesh is outer:
        return mesh is outer
    padding = padding_of(outer)
    return contains(outer, mesh.submesh_parent) or (padding is not None and contains(padding.mesh, mesh))


def restriction(outer: MeshGeometry, space: WithGeometry) -> PETSc.Mat:
    """Return the Mat that copies into a space from its element on a mesh that `contains` it."""
    mesh, element = space.mesh(), space.ufl_element()
    if space.block_size > 1:
        scalar = restriction(outer, FunctionSpace(mesh, elements.base_element(element)))
        rows = kron(csr_rows(scalar), eye_array(space.block_size), format="csr")
        return csr_matrix(rows, (space.block_size * np.array(scalar.getSizes())).tolist(), space.comm)
    if element.mapping() != "identity":
        raise ValueError(
            f"The element {element.family()} scales its derivative dofs by the mesh, so it cannot be copied "
            "from one mesh to another. Use Lagrange, or noise on V's own mesh."
        )
    padding = padding_of(outer)
    if padding and padding.mesh is mesh:
        return _from_box(padding, space)
    if padding and contains(padding.mesh, mesh):
        return restriction(padding.mesh, space) * _from_box(padding, same_element(space, padding.mesh))
    parent = same_element(space, mesh.submesh_parent)
    matrix = _from_parent(parent, space)
    return matrix if parent.mesh() is outer else matrix * restriction(outer, parent)


def same_element(space: WithGeometry, mesh: MeshGeometry) -> WithGeometry:
    """Return the space with the element of ``space`` on another mesh, of any dimension."""
    return FunctionSpace(mesh, element_on(space.ufl_element(), mesh.ufl_cell()))


def element_on(element: FiniteElementBase, cell: ufl.AbstractCell) -> FiniteElementBase:
    """Return an element on another cell. Where cells have been split, that is Lagrange of its degree."""
    if type(element) is MixedElement:
        return MixedElement([element_on(part, cell) for part in element.sub_elements])
    if element.cell == cell:
        return element
    if element.sub_elements:
        return element.reconstruct(sub_element=element_on(element.sub_elements[0], cell))
    layered = isinstance(element, TensorProductElement)
    if layered and isinstance(cell, ufl.TensorProductCell):
        return TensorProductElement(*map(element_on, element.factor_elements, cell.sub_cells), cell=cell)
    if not layered and (element.cell.is_simplex or not cell.is_simplex):
        return element.reconstruct(cell=cell)
    families = elements.families(element) - {"TensorProductElement"}
    if not (families <= {"Lagrange", "Q"} or families <= {"Discontinuous Lagrange", "DQ"}):
        raise ValueError(
            f"pad splits the cells of this mesh into simplices, on which {element} has no counterpart. "
            "Use CG or DG elements."
        )
    family = "CG" if element in ufl.H1 else "DG"
    return FiniteElement(family, cell, int(np.max(element.degree())), variant=element.variant())


def _from_parent(parent: WithGeometry, space: WithGeometry) -> PETSc.Mat:
    _check_in_place(parent.mesh(), space.mesh())
    numbers = Function(parent)
    numbers.dat.data_wo[:] = global_nodes(parent)[: owned_nodes(parent)]
    copy, same_cell = Function(space), space.ufl_element() == parent.ufl_element()
    copied = (copy.assign(numbers) if same_cell else copy.interpolate(numbers)).dat.data_ro
    columns = np.rint(copied)
    error = ValueError("V's nodes are not nodes of the same element on the parent mesh. Use Lagrange.")
    require(space.comm, np.allclose(copied, columns, rtol=0, atol=1e-3), error)
    starts = np.arange(len(columns) + 1)
    return _matrix(parent, space, (np.ones(len(columns)), columns.astype(np.int64), starts))


def _check_in_place(parent: MeshGeometry, mesh: MeshGeometry) -> None:
    """Raise if a submesh is not where its parent is: `Submesh` ignores earlier changes of coordinates."""
    centres = VectorFunctionSpace(mesh, discontinuous(mesh), 0)
    here = Function(centres).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
    there = Function(centres).interpolate(parent.coordinates).dat.data_ro
    # A curved parent has a straight submesh, so the two may differ by a fraction of a cell.
    diameter = Function(FunctionSpace(mesh, discontinuous(mesh), 0)).interpolate(ufl.CellDiameter(mesh))
    error = ValueError(
        "V's Submesh does not lie where its parent does: the coordinates of one have been changed. "
        "Change both alike."
    )
    require(mesh.comm, np.all(np.abs(here - there).T <= diameter.dat.data_ro / 4), error)


def _from_box(padding: Padding, space: WithGeometry) -> PETSc.Mat:
    """Return the copy from the box. A cell and its copy there may number their nodes differently."""
    source = same_element(space, padding.box)
    if not padding.is_intact():
        raise ValueError("V's mesh, or its padding, has moved since pad. Call pad again.")
    if not padding.simplicial:
        return _matrix(source, space, _from_pieces(padding, source, space))
    same = padding.matches()
    corners = same.shape[1]
    codes = same.argmax(axis=2) @ corners ** np.arange(corners)
    _, example, kind = np.unique(codes, return_index=True, return_inverse=True)

    # Each owned node takes its row from the first cell that has it.
    nodes = cell_nodes(space)
    width = nodes.shape[1]
    first = np.unique(nodes, return_index=True)[1][: owned_nodes(space)]
    cell, local = np.divmod(first, width)
    tables = np.array([_change_of_basis(space, same[i]) for i in example]).reshape(-1, width)
    rows = csr_array(tables)[kind[cell] * width + local]
    dofs = padding.embedding.collect(global_nodes(source)[cell_nodes(source)])
    columns = dofs[np.repeat(cell, np.diff(rows.indptr)), 0, rows.indices]
    return _matrix(source, space, (rows.data, columns, rows.indptr))


def _from_pieces(padding: Padding, source: WithGeometry, space: WithGeometry) -> tuple | csr_array:
    """Return the rows that evaluate at each node. A constant on a cell is the mean of those on its pieces."""
    element = space.ufl_element()
    if np.max(element.degree()) == 0:
        dofs = padding.embedding.collect(global_nodes(source)[cell_nodes(source)])[..., 0]
        rows = cell_nodes(space).repeat(dofs.shape[1])
        return np.full(dofs.size, 1 / dofs.shape[1]), (rows, dofs.ravel())
    if not is_nodal(element):
        raise ValueError(
            f"On a padded mesh of {space.mesh().ufl_cell()} cells, V must be a Lagrange space with point "
            f"values as its dofs, not {element}."
        )
    return _evaluation_rows(padding.embedding, source, space)


def _change_of_basis(space: WithGeometry, permutation: np.ndarray) -> np.ndarray:
    """Return the map from the dofs of a cell's copy to its own, given which vertices are the same."""
    element = space.finat_element.fiat_equivalent
    vertices = np.array(element.get_reference_element().get_vertices())
    barycentric = np.random.default_rng(0).dirichlet(np.ones(len(vertices)), 20 * element.space_dimension())
    own, other = (
        element.tabulate(0, points @ vertices)[(0,) * vertices.shape[1]].T
        for points in (barycentric, barycentric @ permutation)
    )
    table = np.linalg.lstsq(own, other, rcond=None)[0]
    # For nodal elements the table is a permutation, and rounding makes the copy exact bit for bit.
    return np.where(np.abs(table - table.round()) < 1e-9, table.round(), table)


def _matrix(source: WithGeometry, target: WithGeometry, entries: tuple | csr_array) -> PETSc.Mat:
    """Return a Mat from this rank's rows, in any form that SciPy takes."""
    rows = csr_array(entries, shape=(owned_nodes(target), source.dim()))
    sizes = (owned_nodes(target), target.dim()), (owned_nodes(source), source.dim())
    return csr_matrix(rows, sizes, target.comm)


def _evaluation_rows(embedding: Embedding, source: WithGeometry, space: WithGeometry) -> csr_array:
    """Return this rank's rows of the matrix that evaluates ``source`` at the nodes of ``space``."""
    mesh, comm, shape = space.mesh(), space.comm, shape_of(simplex_factors(embedding.box))
    corners = embedding.collect(cell_corners(embedding.box))
    dofs = embedding.collect(global_nodes(source)[cell_nodes(source)])
    x = Function(VectorFunctionSpace(mesh, space.ufl_element())).interpolate(ufl.SpatialCoordinate(mesh))
    x = x.dat.data_ro_with_halos.reshape(-1, shape.dimension)

    # Flat pieces follow a twisted face only roughly, so a node on it may lie in either cell beside it.
    nodes = cell_nodes(space)
    flat = nodes.ravel()
    from_start, from_end = (np.unique(each, return_index=True)[1] for each in (flat, flat[::-1]))
    candidates = np.union1d(from_start, len(flat) - 1 - from_end)
    cell, node = candidates // nodes.shape[1], flat[candidates]
    outside, piece = np.empty(len(node)), np.empty(len(node), int)
    points = np.empty((len(node), shape.dimension))
    for part in chunks(len(node), 32 * embedding.pieces):
        offsets = corners[cell[part]] - x[node[part], None, None]
        found = _preimages(shape, offsets.reshape(-1, *offsets.shape[2:]))
        found = found.reshape(len(offsets), -1, shape.dimension)
        beyond = shape.distance_outside(found)
        piece[part], outside[part] = beyond.argmin(axis=1), beyond.min(axis=1)
        points[part] = found[np.arange(len(found)), piece[part]]

    # Several ranks may locate one node. Its owner keeps the piece from which the node is least far outside.
    numbers, bounds = global_nodes(space)[node], np.cumsum(comm.allgather(owned_nodes(space)))
    owner, offer = np.searchsorted(bounds, numbers, "right"), (numbers, outside, points, dofs[cell, piece])
    offers = LargeMessages(comm).alltoall(
        [[each[owner == rank] for each in offer] for rank in range(comm.size)]
    )
    numbers, outside, points, columns = map(np.concatenate, zip(*offers))
    order = np.lexsort([outside, numbers])
    best = order[np.unique(numbers[order], return_index=True)[1]]

    degree = elements.polynomial_degree(source.ufl_element())
    basis = elements.reference_values(source.ufl_element(), shape.lattice(degree))
    weights = shape.interpolation(degree, points[best]) @ basis
    # Where a node is one of the box's, this makes the copy exact bit for bit.
    at_node = (abs(weights - weights.round()) < 1e-6).all(axis=1, keepdims=True)
    weights = np.where(at_node, weights.round(), weights)
    starts = np.arange(len(best) + 1) * weights.shape[1]
    rows = csr_array((weights.ravel(), columns[best].ravel(), starts), shape=(len(best), source.dim()))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows


def _preimages(shape: Shape, corners: np.ndarray) -> np.ndarray:
    """Return the point of the shape that each cell maps to the origin, by Newton's method."""
    distances = abs(corners).sum(axis=2)
    nearest = distances.argmin(axis=1)
    active = np.flatnonzero(distances.min(axis=1) > 1e-12 * distances.max(axis=1))
    points = shape.vertices[nearest]
    points[active] = shape.vertices.mean(axis=0)
    for _ in range(20):
        # The map is linear along each axis, so these differences are its derivatives.
        steps = np.vstack([np.zeros(shape.dimension), np.eye(shape.dimension)])
        images = shape.interpolation(1, points[active, None] + steps) @ corners[active]
        jacobians = (images[:, 1:] - images[:, :1]).swapaxes(1, 2)
        change = np.linalg.solve(jacobians, images[:, 0, :, None])[..., 0]
        points[active] -= change
        active = active[abs(change).max(axis=1) > 1e-9]
        if len(shape.factors) == 1 or not len(active):
            break
    return points
