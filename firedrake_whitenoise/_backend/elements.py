"""What Firedrake's form compiler knows about an element."""

from collections.abc import Iterator
from typing import Any

import finat
import firedrake as fd
import gem
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell, create_element
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import FiniteElementBase
from gem.interpreter import evaluate
from tsfc.ufl_utils import compute_form_data

from .cells import cell_nodes

NODAL_VARIANTS = (None, "spectral", "equispaced", "gll", "iso", "alfeld")


def families(element: FiniteElementBase) -> set[str]:
    """The families of an element and of everything that it is made from."""
    attributes = "sub_elements", "factor_elements", "_elements"
    parts = [part for name in attributes for part in getattr(element, name, ())]
    if hasattr(element, "_element"):
        parts.append(element._element)
    return {element.family()}.union(*map(families, parts))


def is_nodal(element: FiniteElementBase) -> bool:
    """Whether a scalar element is continuous Lagrange, with every dof the value at a point."""
    if isinstance(element, finat.ufl.TensorProductElement):
        return all(map(is_nodal, element.factor_elements))
    return element.family() in ("Lagrange", "Q") and element.variant() in NODAL_VARIANTS


def has_point_values(element: FiniteElementBase) -> bool:
    """Whether every dof is the value of one component at a point, as in CG and DG spaces."""
    if isinstance(element, finat.ufl.TensorProductElement):
        return all(map(has_point_values, element.factor_elements))
    if element is not base_element(element):
        return len(set(copies(element))) == len(copies(element)) and has_point_values(base_element(element))
    families = "Lagrange", "Q", "Discontinuous Lagrange", "DQ"
    return element.family() in families and element.variant() in NODAL_VARIANTS


def with_explicit_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the compiler's degrees of quadrature written out, so that its derivatives keep them."""
    if any("Quadrature" in families(each.ufl_element()) for each in form.coefficients()):
        return form
    degrees: dict[str, int] = {}
    for group in compute_form_data(form).integral_data:
        for metadata in (integral.metadata() for integral in group.integrals):
            if "quadrature_degree" not in metadata:
                degree = int(np.max(metadata["estimated_polynomial_degree"]))
                degrees[group.integral_type] = max(degrees.get(group.integral_type, 0), degree)

    def explicit(integral: ufl.Integral) -> ufl.Integral:
        default = {"quadrature_degree": degrees.get(integral.integral_type(), 0)}
        return integral.reconstruct(metadata=default | integral.metadata())

    return ufl.Form(list(map(explicit, form.integrals())))


def base_element(element: FiniteElementBase) -> FiniteElementBase:
    """The element of which a vector or tensor element holds copies; any other element itself."""
    if isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
        return base_element(element.sub_elements[0])
    return element


def copies(element: FiniteElementBase) -> list[int]:
    """For each copy of the base element in a value, the index of its entry within a node."""
    if element is base_element(element):
        return [0]
    inner = copies(element.sub_elements[0])
    symmetry = element.symmetry() if isinstance(element, finat.ufl.TensorElement) else None
    outer = element.flattened_sub_element_mapping() if symmetry else range(element.num_sub_elements)
    return [i * (max(inner) + 1) + j for i in outer for j in inner]


def polynomial_degree(element: FiniteElementBase) -> int:
    """The highest degree of a reference basis function, on any factor of the cell."""

    def highest(degree: int | tuple) -> int:
        return max(map(highest, degree)) if isinstance(degree, tuple) else degree

    return highest(create_element(element).degree)


def subcells(element: FiniteElementBase) -> np.ndarray | None:
    """The vertices of the parts on which a macro element is polynomial; None for any other element."""
    parts = create_element(element).complex
    if not parts.is_macrocell():
        return None
    cells = parts.get_topology()[parts.get_dimension()].values()
    return np.array([parts.get_vertices_of_subcomplex(cell) for cell in cells])


class _NeedsGeometry(Exception):
    pass


class _NoGeometry:
    def __getattr__(self, name: str) -> None:
        raise _NeedsGeometry


def reference_values(element: FiniteElementBase, points: np.ndarray) -> np.ndarray | None:
    """A scalar element's basis as ``[point, function]``, or None if it differs from cell to cell."""
    if element.mapping() != "identity" or element.reference_value_shape:
        return None
    compiled, point_set = create_element(element), PointSet(points)
    try:
        tables = compiled.basis_evaluation(0, point_set, coordinate_mapping=_NoGeometry())
        table = tables[(0,) * points.shape[1]]
    except _NeedsGeometry:
        return None
    functions = compiled.get_indices()
    indices = point_set.indices + functions
    values = evaluate([gem.Indexed(table, functions)])[0].broadcast(indices)
    return np.broadcast_to(values, [index.extent for index in indices]).reshape(len(points), -1)


def discontinuous(element: FiniteElementBase) -> FiniteElementBase:
    """An element that spans the same functions in each cell, with no continuity between cells."""
    if element is not base_element(element):
        return element.reconstruct(sub_element=discontinuous(element.sub_elements[0]))
    if isinstance(element, finat.ufl.TensorProductElement):
        return finat.ufl.TensorProductElement(*map(discontinuous, element.factor_elements), cell=element.cell)
    if element.family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real"):
        variant = None if subcells(element) is None else element.variant()
        family = "DG" if element.cell.is_simplex else "DQ"
        return finat.ufl.FiniteElement(family, element.cell, element.degree(), variant=variant)
    return finat.ufl.BrokenElement(element)


def _basis_functions(u: fd.Function) -> Iterator[None]:
    """Make ``u``, on a broken space, each local basis function in turn, in all cells at once."""
    for nodes in cell_nodes(u.function_space()).T:
        u.dat.data_wo[:] = 0
        u.dat.data_wo[nodes] = 1
        yield


def physical_values(
    mesh: fd.MeshGeometry, element: FiniteElementBase, points: np.ndarray, power: int
) -> Iterator[np.ndarray]:
    """Each basis function times ``|det J|**power``, as ``[cell, component, reference point]``. Collective."""
    u = fd.Function(fd.FunctionSpace(mesh, finat.ufl.BrokenElement(element)))
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=as_fiat_cell(mesh.ufl_cell()))
    at_points = finat.ufl.FiniteElement("Quadrature", mesh.ufl_cell(), 0, quad_scheme=rule)
    components = [u[index] if index else u for index in np.ndindex(u.ufl_shape)]
    values = fd.Function(fd.VectorFunctionSpace(mesh, at_points, dim=len(components)))
    # The power is a Constant so that det J stays in the expression. Without it TSFC would not
    # pass the coordinates that a broken element with derivative dofs needs.
    determinant: Any = ufl.JacobianDeterminant(mesh)
    scaled = ufl.as_vector(components) * abs(determinant) ** fd.Constant(power)
    interpolator = fd.get_interpolator(fd.interpolate(scaled, values.function_space()))
    nodes = cell_nodes(values.function_space())
    for _ in _basis_functions(u):
        interpolator.assemble(tensor=values)
        yield values.dat.data_ro.reshape(-1, len(components))[nodes].swapaxes(1, 2)


def local_mass_matrices(mesh: fd.MeshGeometry, element: FiniteElementBase) -> np.ndarray:
    """A discontinuous element's mass matrix in each cell, with Firedrake's own quadrature. Collective."""
    V = fd.FunctionSpace(mesh, element)
    u, nodes = fd.Function(V), cell_nodes(V)
    form = fd.inner(u, fd.TestFunction(V)) * fd.dx(mesh)
    return np.stack([fd.assemble(form).dat.data_ro[nodes] for _ in _basis_functions(u)], axis=-1)
