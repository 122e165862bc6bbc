"""The check for a mean that jumps, which a continuous field smears over a cell."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import MAX, Function, FunctionSpace, MeshGeometry, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.classes import Conditional, Derivative, Expr, GeometricQuantity, SpatialCoordinate
from ufl.corealg.traversal import unique_pre_traversal

from .._backend.cells import cell_nodes
from ..meshes.restriction import discontinuous
from .parameters import is_number
from .scaling import Scaling

#: Beside a jump, a continuous function is off by at least this fraction of it at some point that is tested.
SEEN = 0.4
#: Steps below this fraction of the mean's range may be those of a smooth trend that is given cell by cell.
#: They count if they are ISOLATED times the average, which the steps of such a trend are not.
SHARE, ISOLATED = 0.3, 4
#: A jump is harmless below this fraction of the mean itself, unless it is above 1, which is large in exp.
RELATIVE = 0.05

SMEARED = (
    "The mean jumps by more than the std, but the field is continuous, so it smears the jump over the cells "
    "beside it and is off by {worst:.2g} there. A layer then acts as if it had another thickness. Keep the "
    "jump out of the field: use `layers + u` in your forms, for a field u with mean=0, and subtract the "
    "layers' means from the values of any observations."
)


def may_jump(mean: Expr) -> bool:
    """Whether an expression holds anything that can be discontinuous."""
    return bool(_discontinuities(mean))


def _discontinuities(mean: Expr) -> list[Expr]:
    def jumps(part: Expr) -> bool:
        if isinstance(part, Function):
            return part.ufl_element() not in ufl.H1 and not is_number(part)
        is_geometric = isinstance(part, GeometricQuantity) and not isinstance(part, SpatialCoordinate)
        return is_geometric or isinstance(part, Conditional | Derivative)

    return list(filter(jumps, unique_pre_traversal(mean)))


def _by_cell(mesh: MeshGeometry, values: np.ndarray) -> Function:
    cells = Function(FunctionSpace(mesh, discontinuous(mesh), 0))
    cells.dat.data_wo[cell_nodes(cells.function_space())[:, 0]] = values
    return cells


def _nearby(mesh: MeshGeometry, holds: np.ndarray) -> np.ndarray:
    """Return, for each cell, whether something holds at a point of any cell that shares a vertex with it."""
    vertices = Function(FunctionSpace(mesh, "CG", 1))
    vertices.interpolate(_by_cell(mesh, holds.any(axis=1)), access=MAX)
    return vertices.dat.data_ro_with_halos[cell_nodes(vertices.function_space())].any(axis=1)


def _only_kinks(mean: Expr, inside: WithGeometry) -> np.ndarray:
    """Return, for each cell, whether the branches of every conditional that switches near it cross there."""
    mesh, nodes = inside.mesh(), cell_nodes(inside)
    result = np.ones(len(nodes), bool)
    for part in _discontinuities(mean):
        if not isinstance(part, Conditional) or part.ufl_shape or part.ufl_free_indices:
            return np.zeros_like(result)
        condition, first, second = part.ufl_operands
        pair = ufl.as_vector([ufl.conditional(condition, 1, -1), first - second])
        values = np.moveaxis(Function(inside).interpolate(pair).dat.data_ro[nodes], -1, 0)
        switches, crosses = (_nearby(mesh, each > 0) & _nearby(mesh, each < 0) for each in values)
        result &= crosses | ~switches
    return result


class Jumps:
    """How far the field's mean is from the expression ``mean``, in the cells around each node. Collective."""

    def __init__(self, mean: Expr, scaling: Scaling, comm: MPI.Comm) -> None:
        self._comm, self._misses = comm, dict[int, np.ndarray]()
        for component, part in enumerate(scaling.components(mean)):
            if isinstance(part, float) or not ufl.domain.extract_domains(part) or not may_jump(part):
                continue
            held, nodal = scaling.continuous(part), scaling.is_nodal
            mesh, degree = held.function_space().mesh(), held.ufl_element().embedded_superdegree
            # The nodes of this space lie inside the cells, where the expression has one value.
            inside = VectorFunctionSpace(mesh, discontinuous(mesh), min(degree, 2) + 1, dim=2)
            pairs = Function(inside).interpolate(ufl.as_vector([part, held])).dat.data_ro[cell_nodes(inside)]
            values, misses = pairs[..., 0], abs(pairs[..., 0] - pairs[..., 1]).max(axis=1)
            top, bottom = (comm.allreduce(x.max(initial=-np.inf), op=MPI.MAX) for x in (values, -values))
            average = comm.allreduce(misses.sum()) / comm.allreduce(len(misses))
            is_jump = misses > min(SEEN * SHARE * (top + bottom), ISOLATED * average)
            matters = misses > SEEN * np.minimum(RELATIVE * abs(values).max(axis=1), 1)
            misses *= is_jump & matters & (misses > 1e-9 * max(top, bottom))
            if comm.allreduce(misses.any(), op=MPI.LOR):
                misses[_only_kinks(part, inside)] = 0
            if nodal:
                cells = _by_cell(mesh, misses)
                misses = scaling.on_own_mesh(Function(held.function_space()).interpolate(cells, access=MAX))
            self._misses[component] = misses

    def fault(
        self, stds: Sequence[float | np.ndarray], multiples: np.ndarray | None = None, text: str = SMEARED
    ) -> str:
        """Return the ``text`` if the mean, or these multiples of its components, jump by over the std."""
        misses = {c: each if multiples is None else multiples[c] * each for c, each in self._misses.items()}
        large = [each[each > SEEN * stds[c]].max(initial=0) for c, each in misses.items()]
        worst = self._comm.allreduce(max(large, default=0), op=MPI.MAX)
        return text.format(worst=worst) if worst else ""
