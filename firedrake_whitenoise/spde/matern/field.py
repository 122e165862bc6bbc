"""Matérn fields as Firedrake Functions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from finat.ufl import MixedElement, TensorElement, VectorElement
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..._backend.elements import is_nodal
from ..._backend.subclasses import DerivedFunction
from ..._backend.tape import note_number, note_result
from ..._backend.taping.variables import note_data
from ...arguments import flag, positive_number
from ...gaussian.adjoint.sample import record_sample
from ...gaussian.data.observations import Observations
from ...gaussian.influence import cell_influence
from ...gaussian.parameters import Parameter
from ...gaussian.posterior import Posterior
from ...gaussian.prior import Prior
from ...meshes.restriction import contains, element_on, same_element
from ...noise.white import WhiteNoise
from ...random.activity import note_step, note_update
from .response import SPDE, WALLS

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
        in ``length``, a change of a Constant or Function takes effect at the next sample. The field is
        continuous, so a mean that jumps between layers is better added to it afterwards.
    boundary : {"robin", "neumann", "dirichlet"}
        The condition at the walls of the noise's mesh. Robin disturbs the variance least.
    seed : int, sequence of ints, SeedSequence or None
        The seed of the field's own noise, as for `WhiteNoise`.
    noise : WhiteNoise, optional
        The noise to use instead. It has V's element, on V's mesh, on a mesh from `pad`, or on the
        parent of a `Submesh`. The equation is solved there, and the result is copied to V.
        If it has ``times``, the field is the increment of a Q-Wiener process over the step that the noise
        holds. Its mean is then ``mean * dt`` and its variance ``std**2 * dt``. Call `update` at each step.
    observations : Observations, optional
        Measurements of the field. Every sample is then from the posterior, and all other arguments describe
        the prior.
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
        observations: Observations | None = None,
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
        exact, check = flag("exact_variance", exact_variance), flag("check_variance", check_variance)
        if exact:
            _require_nodal(element, "exact_variance=True")
        mesh = V.mesh()
        outer = mesh if noise is None else _mesh_of_noise(noise, V, seed)
        _check_observations(observations, noise)
        meshes = [mesh] if outer is mesh else [mesh, outer]
        parameters = (
            Parameter("length", length, [(), (mesh.geometric_dimension,) * 2], meshes),
            Parameter("std", std, [(), V.value_shape], meshes),
            Parameter("mean", mean, [(), V.value_shape], meshes),
        )
        read = [x for each in parameters for x in (*each.functions, *each.constants)]
        read = list(dict.fromkeys(read if observations is None else read + observations.constants))
        #: The Functions that ``length``, ``std``, ``mean`` and the observations are written in.
        self.parameter_functions = [each for each in read if isinstance(each, Function)]
        #: The Constants that they are written in.
        self.parameter_constants = [each for each in read if not isinstance(each, Function)]

        super().__init__(V, name=name)
        scalar = FunctionSpace(mesh, element)
        self._noise = WhiteNoise(V, seed=seed) if noise is None else noise
        spde = SPDE(
            same_element(scalar, outer),
            self._noise,
            nu=nu,
            boundary=boundary,
            tolerance=tolerance,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        fine = exact or observations is not None
        self._prior = Prior(scalar, V.value_shape, spde, parameters, exact=exact, check=check, fine=fine)
        self._observations, self._posterior = observations, Posterior(self._prior, observations)
        self.faults = self._prior.faults
        self.update()
        self._noise.register(self)

    @property
    def observations(self) -> Observations | None:
        """The measurements that the field is conditioned on."""
        return self._observations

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
        prior, posterior = self._prior, self._posterior
        prior.refresh()
        load, extra = prior.spde.load(), posterior.perturbations(self._noise)
        posterior.fill(self.dat.data_wo.reshape(-1, load.shape[1]), load, extra, self._noise.dt)
        if annotate_tape():
            record_sample(self, self, posterior, self._noise, extra)
        else:
            note_data(self)
        note_update(self)
        if posterior.observations is not None:
            posterior.watch_mean()
        if (step := self._noise.step_index) is not None:
            note_step(self, step)
        return self

    def expectation(self) -> Function:
        """Return the field's mean as a new Function, for the present parameters.

        With observations that is simple kriging, on the mesh's own covariance.

        Examples
        --------
        It passes through exact data, and returns to ``mean`` far from them.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField, Observations
        >>> V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
        >>> u = MaternField(V, nu=1.5, length=0.2, mean=1, observations=Observations([0.1], [3]))
        >>> print(PointEvaluator(V.mesh(), [[0.1], [1]]).evaluate(u.expectation()).round(3))
        [3. 1.]
        """
        self._prior.refresh()
        result = Function(self.function_space(), name="expectation")
        self._posterior.fill(self._columns(result), None, None, self._noise.dt)
        if annotate_tape():
            record_sample(result, self, self._posterior, None, None)
        return result

    def log_likelihood(self) -> float:
        """Return the logarithm of the observations' density, for the present parameters.

        Maximise it over Constants in ``length``, ``std``, ``mean`` and the observations' ``error`` to fit
        them. Only a new length takes solves, or a new ``std`` that varies in space.

        Examples
        --------
        One exact value at the mean has the density 1/√(2π) of a standard normal at 0.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField, Observations
        >>> V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
        >>> u = MaternField(V, nu=1.5, length=0.5, exact_variance=True, observations=Observations([0.5], [0]))
        >>> round(exp(u.log_likelihood()), 2)
        0.4
        """
        if self.observations is None:
            raise ValueError(
                "log_likelihood() needs data. Make the field with observations=Observations(...)."
            )
        self._prior.refresh()
        value = self._posterior.log_likelihood()
        return note_number(value, self.parameter_functions, "MaternField.log_likelihood", self.comm)

    @cached_property
    def covariance(self) -> Any:
        """The field's covariance, as a ``CovarianceOperatorBase`` of ``firedrake.adjoint``.

        It follows the field's parameters and observations.
        It has ``apply_action``, ``apply_inverse``, ``norm``, and a ``sample`` of mean zero.

        Examples
        --------
        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField
        >>> V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
        >>> B = MaternField(V, nu=1.5, length=0.5, seed=1).covariance
        >>> x = B.sample()
        >>> print(errornorm(x, B.apply_action(B.apply_inverse(x))) < 1e-8)
        True
        """
        from ...gaussian.adjoint.operator import (
            MaternCovariance,  # Importing firedrake.adjoint starts a tape.
        )

        return MaternCovariance(self, self._posterior)

    def _columns(self, function: Function) -> np.ndarray:
        return function.dat.data_wo.reshape(self._prior.nodes, self.function_space().block_size)

    @PETSc.Log.EventDecorator("MaternField.variance")
    def variance(self) -> Function:
        """Return the variance that the field really has at each node, to a relative error of 1e-3.

        It is computed from sparse factors, not from samples, for the present ``length`` and ``std``. Walls,
        coarse cells and a varying length make it differ from ``std**2``. The field's values do not change.
        With observations it is the kriging variance, whose error may also be 1e-5 of the prior's.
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
        _require_nodal(self._prior.space.ufl_element(), "variance()")
        self._prior.refresh()
        result = Function(self.function_space(), name="variance")
        for component, column in enumerate(self._columns(result).T):
            column[:] = self._posterior.variance(component) * (self._noise.dt or 1)
        note_result(result, self.parameter_functions, "MaternField.variance")
        return result

    def influence(self) -> np.ndarray:
        """For the estimator: return how much the noise in each cell of its mesh matters to this field."""
        prior = self._prior
        with stop_annotating():
            return cell_influence(prior.spde, prior.space, prior.restriction, prior.length.is_fixed)

    def fault_over_samples(self, count: int) -> str:
        """For the estimator: return what is wrong if the latest updates were samples of one model."""
        return self._posterior.fault_over_samples(count)


def _check_observations(observations: Any, noise: WhiteNoise | None) -> None:
    if observations is None:
        return
    if not isinstance(observations, Observations):
        raise TypeError(
            f"observations must be Observations(points, values, error=), not {observations!r:.200}."
        )
    if noise is not None and noise.times is not None:
        raise ValueError(
            "A field whose noise has times is an increment, and cannot have observations. "
            "Give the observations to a separate field, whose noise has no times."
        )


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
