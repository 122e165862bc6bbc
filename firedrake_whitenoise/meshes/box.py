"""Embed a mesh in a box."""

import ufl
from firedrake import FunctionSpace, MeshGeometry, PETSc
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from .._backend import elements
from .._backend.vectors import refresh_halos
from ..arguments import flag
from .grid import extend_grid
from .layers import extend_layers
from .margin import Margin, margin_matrix
from .patch import Patch
from .record import Embedding, Padding
from .restriction import element_on
from .simplices import FillingError, surround

ALTERNATIVES = (
    "Instead, mesh a larger domain yourself and put V on a Submesh of it, "
    'or leave out the padding and rely on the default wall, boundary="robin".'
)


@PETSc.Log.EventDecorator("whitenoise.pad")
def pad(V: WithGeometry, margin: ArrayLike, *, graded: bool = False) -> WithGeometry:
    """Return V's element on a box that contains V's mesh.

    New cells fill the gap and any holes. They match the mesh at its boundary, and grow to its longest
    edge. A `MaternField` in V whose noise lives on the box is solved there, away from any wall, and
    takes its values at V's nodes. The box's cells do not depend on the number of ranks, and V's mesh
    is not changed.

    Simplices, rectilinear grids and upright layers over either are kept cell for cell. Other
    quadrilaterals, prisms and hexahedra are split into simplices, with Lagrange elements of V's degree.

    Parameters
    ----------
    V : FunctionSpace
        A space on straight cells that fill part of a line, a plane or space. The mesh may be extruded.
    margin : float, sequence or matrix
        The distance from the mesh to the walls, in the mesh's units: one for all directions, one for each
        axis, or a symmetric positive definite matrix. 1.5 times the field's ``length`` is enough for most
        uses. New cells are stretched in the same proportions.
    graded : bool
        Whether new cells keep growing away from the mesh, which takes far fewer of them.

    Returns
    -------
    FunctionSpace
        Successive calls with one mesh and the same other arguments give spaces on one and the same box.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import MaternField, WhiteNoise, pad
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> V_box = pad(V, [1, 0.5], graded=True)
    >>> print(round(assemble(1 * dx(V_box.mesh())), 12))
    6.0
    >>> u = MaternField(V, nu=1, length=[[0.6, 0], [0, 0.3]], noise=WhiteNoise(V_box, seed=1))
    """
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space, such as FunctionSpace(mesh, 'CG', 1), not {V!r}.")
    mesh, graded = V.mesh().unique(), flag("graded", graded)
    extent = Margin.of(margin_matrix(margin, mesh.geometric_dimension), graded)
    _check_paddable(mesh)
    refresh_halos([mesh.coordinates])
    last = vars(mesh).get("_whitenoise_last_padding")
    if last is None or last.margin != extent or not last.is_intact():
        try:
            with stop_annotating():
                last = Padding(mesh, extent, _build(mesh, extent))
        except FillingError as error:
            raise ValueError(f"pad cannot pad V's mesh: {error}. {ALTERNATIVES}") from None
        mesh._whitenoise_last_padding = last.box._whitenoise_made_by = last
    if last.box.ufl_cell() == mesh.ufl_cell():
        return V.reconstruct(mesh=last.box)
    return FunctionSpace(last.box, element_on(V.ufl_element(), last.box.ufl_cell()))


def _check_paddable(mesh: MeshGeometry) -> None:
    element = elements.base_element(mesh.ufl_coordinate_element())
    if mesh.geometric_dimension != mesh.topological_dimension:
        reason = f"is a {mesh.topological_dimension}D curve or surface in {mesh.geometric_dimension}D"
    elif element not in ufl.H1:
        reason = "is periodic, or has discontinuous coordinates"
    elif elements.polynomial_degree(element) > 1:
        reason = "has curved cells"
    else:
        return
    raise ValueError(f"pad cannot pad V's mesh, which {reason}. {ALTERNATIVES}")


def _build(mesh: MeshGeometry, margin: Margin) -> Embedding:
    name = f"{mesh.name}_padded"
    if mesh.extruded and (layered := extend_layers(mesh, margin, _embed, name)):
        return layered
    return _embed(Patch.of(mesh), margin, name)


def _embed(patch: Patch, margin: Margin, name: str) -> Embedding:
    longest = patch.longest_edge(margin)
    tries_grid = patch.shape.dimension > 1 or margin.graded
    grid = extend_grid(patch, margin, longest, name) if tries_grid else None
    return grid or surround(patch, margin, longest, name)
