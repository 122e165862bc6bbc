"""Matérn fields as Firedrake Functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from finat.ufl import MixedElement, TensorElement, VectorElement
from firedrake import Function, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.domain import extract_unique_domain

from .._backend.cells import CoordinateWatch
from .._backend.subclasses import DerivedFunction
from .._backend.tape import note_result
from ..arguments import flag, positive_number
from ..cells.nodal import is_nodal
from ..collective import free_garbage, require, warn
from ..inversion.inverse import NoRoom
from ..noise.white import WhiteNoise
from ..padding.restriction import contains, element_on, restriction, same_element
from ..random.activity import is_recorded, note_step, note_update
from .check import variance_fault
from .influence import cell_influence
from .lengths import check_length, continue_length, resolution_fault
from .parameters import Parameter
from .scaling import Scaling
from .spde import SPDE, WALLS, work_vector
from .variance import Nodes, node_variances

MAX_NU = 100


class MaternField(DerivedFunction):
    """A Gaussian random field with the Matérn covariance, as a Function in V.

    The field is ``mean + std * z``, where z solves (1 − κ⁻²Δ)^k z = ηW for white noise W, with
    κ = √(8ν)/λ and k = (ν + d/2)/2 on a mesh of dimension d. The constant η gives z unit variance
    in free space. A new field is solved for the realisation that its noise holds.

    Parameters
    ----------
    V : FunctionSpace
        An H¹-conforming space. The components of a vector or tensor space are independent.
    nu : float
        The smoothness, 0 < ν ≤ 100. ν = ½ is the exponential covariance.
    length : float, matrix or UFL expression
        The correlation length λ, in the mesh's units, at which the correlation is about 0.14.
        A symmetric positive definite matrix has the lengths as its eigenvalues.
    std, mean : float, array or UFL expression
        The standard deviation and the mean: scalars, or of the shape of V's values. In these and
        in ``length``, a change of a Constant or Function takes effect at the next sample.
    boundary : {"robin", "neumann", "dirichlet"}
        The condition at the walls of the noise's mesh. Robin disturbs the variance least.
    seed : int, sequence of ints, SeedSequence or None
        The seed of the field's own noise, as for `WhiteNoise`.
    noise : WhiteNoise, optional
        The noise to use instead. It has V's element, on V's mesh, on a mesh from `pad`, or on the
        parent of a `Submesh`. The equation is solved there, and the result is copied to V.
        If it has ``times``, the field is the increment of a Q-Wiener process over the step that the noise
        holds. Its mean is then ``mean * dt`` and its variance ``std**2 * dt``. Call `update` at each step.
    exact_variance : bool
        Whether to rescale z at each node, so that the variance there is ``std**2`` on any geometry and mesh.
        That takes the time of `variance` at set-up and whenever ``length`` changes, and none in a sample.
    check_variance : bool
        Whether to warn if the variance is off by a factor of 2 on more than about 5% of the nodes.
    tolerance : float
        If k is not whole, the relative error in the covariance that its rational approximation may add.
    solver_parameters, options_prefix
        PETSc options for the linear solves, as for Firedrake's solvers.
    name : str, optional
        The Function's name.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import MaternField
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> u = MaternField(V, nu=1, length=0.5, std=0.1, mean=5, seed=1)
    >>> round(assemble(u.sample(17) * dx))
    5
    """

    def __init__(
        self,
        V: Any,
        *,
        nu: float,
        length: Any,
        std: Any = 1.0,
        mean: Any = 0.0,
        boundary: str = "robin",
        seed: Any = None,
        noise: WhiteNoise | None = None,
        exact_variance: bool = False,
        check_variance: bool = True,
        tolerance: float = 1e-4,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        name: str | None = None,
    ) -> None:
        element = _scalar_element(V)
        nu = positive_number("nu", nu)
        if nu > MAX_NU:
            raise ValueError(
                f"nu must be at most {MAX_NU}, not {nu}. By then the covariance is all but Gaussian."
            )
        if not 1e-12 <= positive_number("tolerance", tolerance) < 1:
            raise ValueError(f"tolerance must be at least 1e-12 and less than 1, not {tolerance}.")
        if not isinstance(boundary, str) or boundary not in WALLS:
            raise ValueError(f"boundary must be one of {WALLS}, not {boundary!r}.")
        self._exact = flag("exact_variance", exact_variance)
        self._check = flag("check_variance", check_variance) and not self._exact
        if self._exact:
            _require_nodal(element, "exact_variance=True")
        mesh = V.mesh()
        outer = mesh if noise is None else _mesh_of_noise(noise, V, seed)
        meshes = [mesh] if outer is mesh else [mesh, outer]
        self._length = Parameter("length", length, [(), (mesh.geometric_dimension,) * 2], meshes)
        self._std = Parameter("std", std, [(), V.value_shape], meshes)
        self._mean = Parameter("mean", mean, [(), V.value_shape], meshes)
        #: The Functions that ``length``, ``std`` and ``mean`` are written in.
        self.parameter_functions = [*self._length.functions, *self._std.functions, *self._mean.functions]
        #: The Constants that they are written in.
        self.parameter_constants = [*self._length.constants, *self._std.constants, *self._mean.constants]
        self._inputs = self.parameter_functions if noise is None else [*self.parameter_functions, noise]

        super().__init__(V, name=name)
        self._watches = [CoordinateWatch(m) for m in meshes]
        self._scalar = FunctionSpace(mesh, element)
        self._outer = same_element(self._scalar, outer)
        with stop_annotating():
            self._restriction = None if outer is mesh else restriction(outer, self._scalar)
        self._scaling = Scaling(self._scalar, V.value_shape, self._outer, self._restriction)
        self._restricted, self._restricted_values = work_vector(self._scalar)
        self._size, self._fault, self._warned = V.dim(), "", set[str]()
        self._unit_variance: np.ndarray | None = None
        self._noise = WhiteNoise(V, seed=seed) if noise is None else noise
        self._spde = SPDE(
            self._outer,
            self._noise,
            nu=nu,
            boundary=boundary,
            tolerance=tolerance,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        self.update()

    @property
    def noise(self) -> WhiteNoise:
        """The noise that drives the field."""
        return self._noise

    def sample(self, index: int | None = None) -> MaternField:
        """Draw the noise's next realisation, or the one numbered ``index``, and solve. Returns the field."""
        self._noise.sample(index)
        return self.update()

    @PETSc.Log.EventDecorator("MaternField.update")
    def update(self) -> MaternField:
        """Solve, in place, for what `noise` holds now. Returns the field."""
        self._refresh()
        load, dt = self._spde.load(), self._noise.dt
        result = self.dat.data_wo.reshape(-1, load.shape[1])
        for component, (std, mean) in enumerate(zip(self._scaling.factors, self._scaling.means)):
            solution, values = self._spde.solve(load[:, component])
            if self._restriction is not None:
                self._restriction.mult(solution, self._restricted)
                values = self._restricted_values
            column = np.multiply(values, std, out=result[:, component])
            column += mean if dt is None else mean * dt
        note_result(self, self._inputs, "MaternField.update")
        note_update(self, self._size, self._fault)
        if (step := self._noise.step_index) is not None:
            note_step(self, step)
        return self

    @PETSc.Log.EventDecorator("MaternField.variance")
    def variance(self) -> Function:
        """Return the variance that the field really has at each node, to a relative error of 1e-3.

        It is computed from sparse factors, not from samples, for the present ``length`` and ``std``. Walls,
        coarse cells and a varying length make it differ from ``std**2``. The field's values do not change.
        If the noise has times, it is that of the increment over the step held.

        Returns
        -------
        Function
            A new one in V. For a vector or tensor, it holds the variance of each component.

        Raises
        ------
        MemoryError
            If the factor does not fit, before any is computed.

        Examples
        --------
        A Neumann wall doubles the variance.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField
        >>> V = FunctionSpace(UnitIntervalMesh(100), "CG", 1)
        >>> u = MaternField(V, nu=1.5, length=0.3, std=3, boundary="neumann")
        >>> with u.variance().dat.vec_ro as variance:
        ...     print(round(variance.min()[1]), round(variance.max()[1]))
        9 18
        """
        _require_nodal(self._scalar.ufl_element(), "variance()")
        self._refresh()
        result, unit = Function(self.function_space(), name="variance"), self._variance_of_z()
        values = result.dat.data_wo.reshape(len(unit), len(self._scaling.factors))
        for component, factor in enumerate(self._scaling.factors):
            values[:, component] = factor**2 * unit * (self._noise.dt or 1)
        note_result(result, self.parameter_functions, "MaternField.variance")
        return result

    def influence(self) -> np.ndarray:
        """For the estimator: return how much the noise in each cell of its mesh matters to this field."""
        with stop_annotating():
            return cell_influence(self._spde, self._scalar, self._restriction, self._length.is_fixed)

    def _refresh(self) -> None:
        for watch in self._watches:
            watch.check()
        self._std.refresh(self._scaling.set_std)
        self._mean.refresh(self._scaling.set_mean)
        self._length.refresh(self._use_length)

    def _use_length(self, length: Any) -> None:
        check_length(length, self.comm)
        faults = {"cells": resolution_fault(length, self._scalar.mesh())}
        outer = self._outer.mesh()
        if not isinstance(length, np.ndarray) and extract_unique_domain(length) is not outer:
            length = continue_length(length, outer)
        self._unit_variance = None
        self._spde.set_length(length)
        if self._exact:
            self._rescale()
        elif self._check and "variance" not in self._warned:
            faults["variance"] = self._variance_fault()
        new = {kind: text for kind, text in faults.items() if text and kind not in self._warned}
        text = " ".join(new.values())
        self._fault = text if is_recorded() else ""  # The estimator reports it if this level is its finest.
        if new and not is_recorded():
            self._warned.update(new)
            warn(text)

    def _variance_of_z(self) -> np.ndarray:
        if self._unit_variance is None:
            try:
                with stop_annotating():
                    nodes = Nodes(self._spde, self._restriction)
                    self._unit_variance = node_variances(nodes, fine=self._exact)
            except NoRoom as error:
                raise MemoryError(
                    f"There is not enough memory for the variance of {self._outer.dim():,} nodes: {error}. "
                    "Use more machines, a coarser mesh, or pad(..., graded=True)."
                ) from None
            free_garbage(self.comm)
        return self._unit_variance

    def _rescale(self) -> None:
        variance = self._variance_of_z()
        error = ValueError(
            "exact_variance=True cannot rescale nodes that have no variance, as on a Dirichlet wall. "
            "Choose another boundary, or move the wall away with pad."
        )
        require(self.comm, (variance > 0).all(), error)
        self._scaling.set_correction(variance**-0.5)

    def _variance_fault(self) -> str:
        space, reader = self._scalar, self._restriction
        if not is_nodal(space.ufl_element()):  # Its dofs are not values, so it is read at the vertices.
            space = FunctionSpace(space.mesh(), "CG", 1)
            vertices = assemble(interpolate(TrialFunction(self._scalar), space)).petscmat
            reader = vertices if reader is None else vertices * reader
        return variance_fault(Nodes(self._spde, reader), space, padded=self._restriction is not None)


def _require_nodal(element: Any, what: str) -> None:
    if not is_nodal(element):
        raise ValueError(f"{what} needs a Lagrange space with point values as its dofs, not {element}.")


def _scalar_element(V: Any) -> Any:
    """Return the element of each component of V, or raise if V cannot hold a Matérn field."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space, such as FunctionSpace(mesh, 'CG', 1), not {V!r}.")
    element = V.ufl_element()
    if type(element) is MixedElement:
        raise ValueError("V is a mixed space. Make one MaternField on each of its parts.")
    if isinstance(element, TensorElement) and element.symmetry():
        raise ValueError(
            "V holds symmetric tensors, whose components are not independent. Use a vector space."
        )
    if V.boundary_set:
        raise ValueError(
            'V is a restricted space. Use the whole space, with boundary="dirichlet" if need be.'
        )
    if isinstance(element, VectorElement | TensorElement):
        element = element.sub_elements[0]
    if element not in ufl.H1 or element.family() == "Real" or element.reference_value_shape:
        raise ValueError(
            f"V must be H¹-conforming (H1) with scalar components, and {V.ufl_element()} is not. "
            "Sample in a continuous Lagrange space, then interpolate."
        )
    return element


def _mesh_of_noise(noise: Any, V: Any, seed: Any) -> Any:
    if not isinstance(noise, WhiteNoise):
        raise TypeError(f"noise must be a WhiteNoise, or one member of a CoupledWhiteNoise, not {noise!r}.")
    if seed is not None:
        raise ValueError(f"Both seed={seed} and noise are given. Give the seed to the noise.")
    space = noise.function_space().dual()
    outer = space.mesh()
    element = space.ufl_element()
    mixed = type(element) is MixedElement
    if not mixed and not contains(outer, V.mesh()):
        raise ValueError(
            "noise is on a mesh that is unrelated to V's. It must be on V's mesh, on the mesh of "
            "pad(V, margin), or on the parent of a Submesh."
        )
    if mixed or space.boundary_set or element != element_on(V.ufl_element(), outer.ufl_cell()):
        raise ValueError(f"noise has the element {element}, but must have V's, {V.ufl_element()}.")
    return outer
