"""The standard deviation and the mean, as factors and offsets of a field's dofs."""

import numpy as np
import ufl
from firedrake import INC, Cofunction, Constant, Function, FunctionSpace, TestFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_component_tensors import remove_component_tensors
from ufl.classes import Expr
from ufl.domain import extract_domains

from .._backend.elements import base_element, has_point_values
from .._backend.numbering import owned_nodes
from ..collective import together
from ..meshes.restriction import restriction as copying
from .parameters import Value

#: One number for all dofs, or one for each dof that this rank owns.
Factor = float | np.ndarray


class Scaling:
    """For each independent copy in a field, ``factors`` and ``means`` hold a `Factor`.

    Parameters
    ----------
    space, shape
        The space of each copy, and the shape of the field's values.
    outer, restriction
        That space on the noise's mesh, and the Mat that copies from it. None if it is ``space``.
    """

    def __init__(
        self, space: WithGeometry, shape: tuple[int, ...], outer: WithGeometry, restriction: PETSc.Mat | None
    ) -> None:
        self.is_nodal = has_point_values(space.ufl_element())
        #: Whether a vector is interpolated as a whole, as it has no scalar components.
        self.is_whole = bool(space.value_shape) and not self.is_nodal
        self._is_interleaved = bool(space.value_shape) and self.is_nodal
        if self._is_interleaved:
            space, outer = (FunctionSpace(x.mesh(), base_element(x.ufl_element())) for x in (space, outer))
            restriction = None if restriction is None else copying(outer.mesh(), space)
        self._space, self._shape, self._outer, self._restriction = space, shape, outer, restriction
        self.correction: Factor = 1.0

    def set_std(self, std: Value) -> None:
        """Take an array, or a UFL expression on either mesh."""
        if not self.is_nodal and not all(isinstance(part, float) for part in self.components(std)):
            raise ValueError(
                f"std = {std} varies in space or between components, which needs a Lagrange space with "
                f"point values as its dofs, not {self._space.ufl_element()}."
            )
        self.component_stds = self._component_factors(std)
        self.stds = self._by_copy(self.component_stds)
        with together(self._space.comm):
            values = np.hstack(self.stds)
            if (bad := values[~(np.isfinite(values) & (values >= 0))]).size:
                raise ValueError(f"std must be finite and not negative, not {bad[0]}.")
        self.set_correction(self.correction)

    def set_correction(self, correction: Factor) -> None:
        """Take the factor by which ``std`` is multiplied at each node."""
        self.correction = correction
        self.factors = [std * correction for std in self.stds]

    def set_mean(self, mean: Value) -> None:
        """Take an array, or a UFL expression on either mesh."""
        self.means = self.at_dofs(mean)
        with together(self._space.comm):
            if not np.isfinite(np.hstack(self.means)).all():
                raise ValueError(f"mean must be finite everywhere, which {mean} is not.")

    def as_factors(self, value: Value) -> list[Factor]:
        """Return a multiplier of each copy's dofs. Unlike in `at_dofs`, a float stays a float."""
        return self._by_copy(self._component_factors(value))

    def _by_copy(self, parts: list[Factor]) -> list[Factor]:
        """Join the components if they are not independent."""
        if not self._is_interleaved:
            return parts
        if all(isinstance(part, float) for part in parts) and len(set(parts)) == 1:
            return parts[:1]
        return [np.column_stack([np.broadcast_to(part, owned_nodes(self._space)) for part in parts]).ravel()]

    def _component_factors(self, value: Value) -> list[Factor]:
        return [s if isinstance(s, float) else self.dofs(s) for s in self.components(value)]

    def at_dofs(self, value: Value) -> list[Factor]:
        """Return each copy's part of an array or an expression, as a float or as its dofs."""
        parts = self.components(value)
        return self._by_copy(
            [m if isinstance(m, float) and (self.is_nodal or m == 0) else self.dofs(m) for m in parts]
        )

    def pull_back(self, value: Value, function: Function, duals: np.ndarray) -> Cofunction:
        """Return the derivative of Σ ``duals[:, c] @ at_dofs(value)[c]`` with respect to a Function."""
        if not self.is_nodal:
            raise NotImplementedError(
                f"The adjoint needs a Lagrange space for a mean that varies, not {self._space.ufl_element()}."
            )
        on_outer = self._is_on_outer(value)
        space, total = self._outer if on_outer else self._space, Cofunction(function.function_space().dual())
        dual, inner = Cofunction(space.dual()), Cofunction(self._space.dual())
        parts = self.components(value)
        for part, column in zip(parts, duals.reshape(-1, len(parts)).T, strict=True):
            inner.dat.data_wo[:] = column
            if on_outer and self._restriction is not None:
                with inner.dat.vec_ro as source, dual.dat.vec_wo as target:
                    self._restriction.multTranspose(source, target)
            slope = expand_derivatives(
                ufl.derivative(part, function, TestFunction(function.function_space()))
            )
            if not isinstance(slope, ufl.classes.Zero):  # This too averages over the cells of a node.
                total += assemble(interpolate(slope, dual if on_outer else inner))
        return total

    def _is_on_outer(self, value: Value | float) -> bool:
        is_padded = self._restriction is not None
        return is_padded and isinstance(value, Expr) and self._outer.mesh() in extract_domains(value)

    def components(self, value: Value) -> list[float | Expr]:
        """Return each component of an array as a float, or of an expression as a scalar."""
        if self.is_whole:
            if isinstance(value, np.ndarray):
                return [float(value.max()) if value.max() == value.min() else Constant(value)]
            return [value if value.ufl_shape else value * Constant(np.ones(self._shape))]
        if isinstance(value, np.ndarray):
            return np.broadcast_to(value, self._shape).ravel().tolist()
        # Firedrake cannot interpolate a component in which a Constant drops out, unless it has already gone.
        indices = np.ndindex(self._shape)
        parts = (remove_component_tensors(value[index]) if value.ufl_shape else value for index in indices)
        return [0.0 if isinstance(part, ufl.classes.Zero) else part for part in parts]

    def dofs(self, value: float | Expr) -> np.ndarray:
        """Return this rank's dofs for a scalar."""
        return self.on_own_mesh(self.continuous(value))

    def continuous(self, value: float | Expr) -> Function:
        """Interpolate a scalar on its own mesh, or project it if the dofs are not point values."""
        if isinstance(value, float):
            value = Constant(np.full(self._space.value_shape, value))
        space = self._outer if self._is_on_outer(value) else self._space
        if not self.is_nodal:
            exactly = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
            return Function(space).project(value, solver_parameters=exactly)
        # At a jump, a node gets the mean over its cells, which does not depend on their order.
        function = Function(space).interpolate(value, access=INC)
        function.dat.data[:] /= Function(space).interpolate(Constant(1), access=INC).dat.data_ro
        return function

    def on_own_mesh(self, function: Function) -> np.ndarray:
        """Return this rank's dofs for a Function on either mesh."""
        with function.dat.vec_ro as values:
            return (self._restriction * values if self._is_on_outer(function) else values).array_r.copy()
