"""The base class of all random fields."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from finat.ufl import FiniteElementBase, MixedElement
from firedrake import Function, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from .._backend.elements import is_nodal
from .._backend.subclasses import DerivedFunction
from .._backend.tape import note_number, note_result
from .._backend.taping.variables import note_data
from ..arguments import flag
from ..meshes.restriction import contains, element_on
from ..noise.white import WhiteNoise
from ..random.activity import note_step, note_update
from ..random.seeds import Seed
from .adjoint.sample import record_expectation, record_sample
from .data.observations import Observations
from .influence import cell_influence
from .parameters import Parameter, ValueLike
from .posterior import Law, Posterior, SubgridFactory
from .prior import Prior
from .response import Response

if TYPE_CHECKING:
    from .adjoint.operator import FieldCovariance


class GaussianField(DerivedFunction):
    """A Function that is ``mean + std * z``, where z is a linear map of white noise."""

    def _set_up(
        self,
        V: WithGeometry,
        space: WithGeometry,
        response: Response,
        noise: WhiteNoise,
        *,
        std: ValueLike,
        mean: ValueLike,
        observations: Observations | None,
        exact_variance: bool,
        name: str | None,
        check: Callable[[Prior], dict[str, str]] | None,
        subgrid: SubgridFactory,
    ) -> None:
        """Become a field in V, which holds independent copies of ``space``."""
        if exact_variance := flag("exact_variance", exact_variance):
            _require_nodal(space.ufl_element(), "exact_variance=True")
        _check_observations(observations, noise)
        shapes, meshes = [(), V.value_shape], [V.mesh(), response.space.mesh()]
        self._prior = Prior(
            space,
            V.value_shape,
            response,
            Parameter("std", std, shapes, meshes),
            Parameter("mean", mean, shapes, meshes),
            exact_variance=exact_variance,
            precise=exact_variance or observations is not None,
            check=check,
        )
        self._posterior = None if observations is None else Posterior(self._prior, observations, subgrid)
        self._law: Law = self._posterior or self._prior
        self._noise, self._observations, self.faults = noise, observations, self._prior.faults
        #: The Functions that the field's parameters and observations are written in.
        self.parameter_functions = [each for each in self._law.terminals if isinstance(each, Function)]
        #: The Constants that they are written in.
        self.parameter_constants = [each for each in self._law.terminals if not isinstance(each, Function)]
        super().__init__(V, name=name)
        self.update()
        noise.register(self)

    @property
    def observations(self) -> Observations | None:
        """The measurements that the field is conditioned on."""
        return self._observations

    @property
    def noise(self) -> WhiteNoise:
        """The noise that drives the field."""
        return self._noise

    def sample(self, index: int | None = None) -> Self:
        """Draw the noise's next realisation, or the one numbered ``index``, and solve. Returns the field."""
        self._noise.sample(index)
        return self.update()

    @PETSc.Log.EventDecorator("MaternField.update")
    def update(self) -> Self:
        """Solve, in place, for what `noise` holds now. Returns the field."""
        prior, posterior, noise = self._prior, self._posterior, self._noise
        prior.refresh()
        source, errors = prior.response.load.source(noise), self._law.error_normals(noise)
        self._law.fill(prior.columns(self), source, errors, noise.dt)
        if annotate_tape():
            record_sample(self, self._law, noise, errors, self._named("update"))
        else:
            note_data(self)
        note_update(self)
        if posterior is not None:
            posterior.count_update()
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
        self._law.fill(self._prior.columns(result), None, None, self._noise.dt)
        if annotate_tape():
            record_expectation(result, self._law, self._noise.dt, self._named("expectation"))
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
        if self._posterior is None:
            raise ValueError(
                "log_likelihood() needs data. Make the field with observations=Observations(...)."
            )
        self._prior.refresh()
        value = self._posterior.log_likelihood()
        return note_number(value, self.parameter_functions, self._named("log_likelihood"), self.comm)

    @cached_property
    def covariance(self) -> FieldCovariance:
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
        from .adjoint.operator import FieldCovariance  # Importing firedrake.adjoint starts a tape.

        return FieldCovariance(self._law, self.function_space(), self._noise, self._named("covariance"))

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
        for copy, column in enumerate(self._prior.columns(result).T):
            column[:] = self._law.variance(copy) * (self._noise.dt or 1)
        note_result(result, self.parameter_functions, self._named("variance"))
        return result

    def influence(self) -> np.ndarray:
        """For the estimator: return how much the noise in each cell of its mesh matters to this field."""
        with stop_annotating():
            return cell_influence(self._prior)

    def fault_over_samples(self, count: int) -> str:
        """For the estimator: return what is wrong if the latest updates were samples of one model."""
        return self._posterior.fault_over_samples(count) if self._posterior else ""

    def _named(self, method: str) -> str:
        return f"{type(self).__name__}.{method}"


def _check_observations(observations: Observations | None, noise: WhiteNoise) -> None:
    if observations is None:
        return
    if not isinstance(observations, Observations):
        raise TypeError(
            f"observations must be Observations(points, values, error=), not {observations!r:.200}."
        )
    if noise.times is not None:
        raise ValueError(
            "A field whose noise has times is an increment, and cannot have observations. "
            "Give the observations to a separate field, whose noise has no times."
        )


def _require_nodal(element: FiniteElementBase, what: str) -> None:
    if not is_nodal(element):
        raise ValueError(f"{what} needs a Lagrange space with point values as its dofs, not {element}.")


def mesh_of_noise(noise: WhiteNoise | None, V: WithGeometry, seed: Seed) -> MeshGeometry:
    """Return the mesh of a given noise, or V's. Raise unless the noise has V's element, there or around."""
    if noise is None:
        return V.mesh()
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
