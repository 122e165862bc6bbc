"""The base class of all random fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from firedrake import Cofunction, Constant, Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from .._backend.elements import base_element
from .._backend.subclasses import DerivedFunction
from .._backend.tape import note_number, note_result
from .._backend.taping.variables import note_data
from ..arguments import flag
from ..collective import warn
from ..linear.options import SolverParameters
from ..meshes.restriction import same_element
from ..noise.white import WhiteNoise
from ..random.activity import note_step, note_update
from ..random.faults import Faults
from ..random.seeds import Seed
from .adjoint.sample import record_field
from .arguments import check_field_space, check_noise, check_observations, checked_trend, require_point_values
from .combination import AnyPrior, Combination, Part
from .data.observations import Observations
from .data.signal import SubgridFactory
from .influence import cell_influence
from .modes import karhunen_loeve
from .parameters import Parameter, ValueLike
from .posterior import Auxiliary, Law, Posterior
from .prior import Prior
from .response import Response
from .subclass import SubclassResponse

if TYPE_CHECKING:
    from .adjoint.operator import FieldCovariance


class GaussianField(DerivedFunction):
    """A Function that is ``mean + std * z``, where z is a linear map of white noise.

    It is the base class of `MaternField`, `SPDEField` and `FieldSum`. For another map, write a subclass that
    defines `apply` and `transpose`, and call this constructor once they are ready. It tests that they match.
    A new field is solved for the realisation that its noise holds. Every method is collective.

    Parameters
    ----------
    V : FunctionSpace
        The field's space. It may be vector-valued, but not mixed.
    mean, std : float, array or UFL expression
        Scalars, or of the shape of V's values. A change of a Constant or Function in them takes effect at the
        next sample. ``std`` is the field's standard deviation only where z has the variance 1.
    seed : int, sequence of ints, SeedSequence or None
        The seed of the field's own noise in V, as for `WhiteNoise`.
    noise : WhiteNoise, optional
        The noise to use instead, in any space that `apply` takes. If it has ``times``, the field is the
        increment over the step that the noise holds, and its mean is ``mean * dt``.
    observations : Observations, optional
        Measurements of the field. Every sample is then from the posterior, and all other arguments describe
        the prior.
    trend : list of floats and UFL expressions, optional
        Terms whose multiples are added to ``mean``, with unknown coefficients that the observations tell:
        ``[1]`` gives ordinary kriging, and ``[1, x, y]`` universal kriging. For a vector field, a scalar term
        has a coefficient for each component, and a vector-valued term has one.
    correlation : matrix, optional
        The correlation between the components of a vector field, in numbers or Constants. z is multiplied by
        its symmetric root, so the components of z must be independent and have one covariance.
    exact_variance : bool
        Whether to rescale z at each node, so that the variance there is ``std**2``. That takes the time of
        `variance` at set-up and whenever the map changes.
    parameters : list of Constants and Functions, optional
        All that `apply` reads and that may change. Without the list, a field with observations or
        ``exact_variance`` looks for a change by one more call of `apply` in each sample.
    solver_parameters, options_prefix
        PETSc options for the linear solves. A subclass finds them in the attributes of these names.
    name : str, optional
        The Function's name.

    Examples
    --------
    The L² projection of white noise onto cells of length ¼ has the variance 4.

    >>> from firedrake import *
    >>> from firedrake_whitenoise import GaussianField
    >>> class Projected(GaussianField):
    ...     def apply(self, load):
    ...         return load.riesz_representation()
    ...
    ...     transpose = apply
    >>> z = Projected(FunctionSpace(UnitIntervalMesh(4), "DG", 0), seed=1)
    >>> print(round(assemble(z.variance() * dx), 9))
    4.0
    """

    _has_unknown_inputs = False

    def __init__(
        self,
        V: WithGeometry,
        *,
        mean: ValueLike = 0.0,
        std: ValueLike = 1.0,
        seed: Seed = None,
        noise: WhiteNoise | None = None,
        observations: Observations | None = None,
        trend: Sequence[ValueLike] | None = None,
        correlation: ValueLike | None = None,
        exact_variance: bool = False,
        parameters: Sequence[Constant | Function] | None = None,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        name: str | None = None,
    ) -> None:
        kind = type(self)
        if kind.apply is GaussianField.apply or kind.transpose is GaussianField.transpose:
            raise TypeError(
                f"{kind.__name__} does not define both apply and transpose. Write a subclass of "
                "GaussianField that does, or use MaternField or SPDEField."
            )
        check_field_space(V, "V")
        check_noise(noise, seed)
        super().__init__(V, name=name)
        self._noise = WhiteNoise(V, seed=seed) if noise is None else noise
        space = self._noise.function_space().dual()
        check_field_space(space, "The space of noise")
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self._has_unknown_inputs = parameters is None
        response = SubclassResponse(kind.__name__, self.apply, self.transpose, V, space, parameters)
        self._set_up(
            response,
            self._noise,
            std=std,
            mean=mean,
            observations=observations,
            trend=trend,
            correlation=correlation,
            exact_variance=exact_variance,
        )

    def _set_up(
        self,
        response: Response,
        noise: WhiteNoise,
        *,
        std: ValueLike,
        mean: ValueLike,
        observations: Observations | None,
        trend: Sequence[ValueLike] | None,
        correlation: ValueLike | None,
        exact_variance: bool,
        check: Callable[[Prior], dict[str, str]] | None = None,
        subgrid: SubgridFactory | None = None,
    ) -> None:
        """Become the field of a response. Its space may be a scalar one, of which V then holds copies."""
        V, kind = self.function_space(), type(self)
        overrides = kind.apply is not GaussianField.apply and kind.transpose is not GaussianField.transpose
        if overrides and not isinstance(response, SubclassResponse):
            warn(f"{kind.__name__}'s own apply and transpose have no effect. Subclass GaussianField instead.")
        space = V
        if response.space.value_shape != V.value_shape:
            space = FunctionSpace(V.mesh(), base_element(V.ufl_element()))
        if exact_variance := flag("exact_variance", exact_variance):
            require_point_values(space.ufl_element(), "exact_variance=True")
        shapes, meshes = [(), V.value_shape], [V.mesh(), response.space.mesh()]
        prior = Prior(
            space,
            V.value_shape,
            response,
            Parameter("std", std, shapes, meshes),
            Parameter("mean", mean, shapes, meshes),
            exact_variance=exact_variance,
            check=check,
            subgrid=subgrid,
        )
        self._join([Part(prior, V, correlation)], [noise], observations, trend, is_sum=False)
        noise.register(self)

    def _join(
        self,
        parts: list[Part],
        noises: list[WhiteNoise],
        observations: Observations | None,
        trend: Sequence[ValueLike] | None,
        *,
        is_sum: bool,
    ) -> None:
        """Become the sum of these parts, given the observations. Each part has its own noise."""
        V, first = self.function_space(), parts[0]
        check_observations(observations, noises[0])
        terms = checked_trend(trend, observations)
        # A prior's copies are conditioned one by one, unless something ties them together.
        is_tied = bool(terms) or (observations is not None and observations.component is not None)
        is_plain = not (is_sum or first.parameter is not None or (is_tied and V.value_size > 1))
        faults = Faults(V.dim()) if is_sum else first.prior.faults
        self._prior: AnyPrior = first.prior if is_plain else Combination(parts, V, faults)
        self._posterior = None if observations is None else Posterior(self._prior, observations, terms)
        self._law: Law = self._posterior or self._prior
        self._parts, self._noises, self._noise = parts, noises, noises[0]
        self._observations, self.faults = observations, faults
        #: The Functions that the field's parameters and observations are written in.
        self.parameter_functions = [each for each in self._law.terminals if isinstance(each, Function)]
        #: The Constants that they are written in.
        self.parameter_constants = [each for each in self._law.terminals if not isinstance(each, Function)]
        self._update_event = PETSc.Log.Event(self._named("update"))
        self.update()

    def apply(self, load: Cofunction) -> Function:
        """Return z for a right-hand side in the dual of the noise's space. A subclass defines this.

        The map must be linear. It returns a Function in V or, if it is solved on a padded mesh, one with V's
        element there. It may return the same Function at every call.
        """
        return self._mapped(load, transposed=False)

    def transpose(self, dual: Cofunction) -> Function:
        """Return the Function w in the noise's space with ``load(w) = dual(apply(load))`` for every load.

        A subclass defines this. If `apply` solves a form, this solves the form's adjoint.
        """
        return self._mapped(dual, transposed=True)

    def _mapped(self, given: Cofunction, *, transposed: bool) -> Function:
        prior, V = self._parts[0].prior, self.function_space()
        response = prior.response
        spaces = self._noise.function_space().dual(), same_element(V, response.space.mesh())
        source, target = spaces[::-1] if transposed else spaces
        if not isinstance(given, Cofunction) or given.function_space() != source.dual():
            raise TypeError(f"Give a Cofunction on {source}, not {given!r:.200}.")
        self._prior.refresh()
        if not response.load.is_noise:
            raise NotImplementedError("With a length that varies, the field is a map of noise.field instead.")
        result, method = Function(target), response.transpose if transposed else response.apply
        columns = prior.columns(result)
        for copy, column in enumerate(given.dat.data_ro.reshape(-1, columns.shape[1]).T):
            columns[:, copy] = method(column)
        self._note_use()
        note_result(
            result, [*self.parameter_functions, given], self._named("transpose" if transposed else "apply")
        )
        return result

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

    def update(self) -> Self:
        """Solve, in place, for what `noise` holds now. Returns the field."""
        with self._update_event:
            auxiliary = self._compute()
        if annotate_tape():
            self._record(auxiliary)
        else:
            note_data(self)
        if self._posterior is not None:
            self._posterior.count_update()
        self._note_use()
        return self

    def _compute(self) -> Auxiliary | None:
        """Write the sample, and return the further normals that it took."""
        prior, noise = self._prior, self._noise
        prior.refresh()
        source, auxiliary = prior.source(self._noises), self._law.auxiliary_normals(noise)
        self._law.fill(prior.columns(self), source, auxiliary, noise.dt)
        return auxiliary

    def _record(self, auxiliary: Auxiliary | None) -> None:
        self._warn_of_unknown_inputs()
        record_field(self, self._law, self._noises, auxiliary, self._noise.dt, self._named("update"))

    def _note_use(self) -> None:
        """Record the call, so that an estimator can tell a field that a model has forgotten to update."""
        note_update(self)
        if (step := self._noise.step_index) is not None:
            note_step(self, step)

    def expectation(self) -> Function:
        """Return the field's mean as a new Function, for the present parameters.

        With observations that is kriging on the mesh's own covariance, with any ``trend``.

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
            self._warn_of_unknown_inputs()
            record_field(result, self._law, [], None, self._noise.dt, self._named("expectation"))
        return result

    def log_likelihood(self) -> float:
        """Return the logarithm of the observations' density, for the present parameters.

        Maximise it over Constants in the equation, ``std``, ``mean``, ``correlation`` and the observations'
        ``error`` to fit them. Only a change of the equation takes solves, or a new ``std`` that varies.

        With a ``trend`` it is the restricted likelihood (REML): the density of n − p orthonormal combinations
        of the n values in which the p terms cancel. If the values have the covariance S, the terms at their
        points are the columns of A, and r is the residual of generalised least squares, that is
        −½ [(n − p) log 2π + log det S + log det AᵀS⁻¹A − log det AᵀA + rᵀS⁻¹r]. Some programs leave out the
        constant log det AᵀA. Values for different trends cannot be compared.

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
        value = self._given_data("log_likelihood").log_likelihood()
        return note_number(value, self.parameter_functions, self._named("log_likelihood"), self.comm)

    def trend_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of the trend's coefficients, and their covariance matrix.

        They are in the order of the terms. For a vector field, a scalar term has one for each component.

        Examples
        --------
        Two exact values that are too far apart to be correlated give their average, with half the variance.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField, Observations
        >>> V, data = FunctionSpace(UnitIntervalMesh(40), "CG", 1), Observations([0.1, 0.9], [3, 5])
        >>> u = MaternField(V, nu=1.5, length=0.1, exact_variance=True, observations=data, trend=[1])
        >>> beta, covariance = u.trend_coefficients()
        >>> print(beta.round(2), covariance.round(2))
        [4.] [[0.5]]
        """
        if self._posterior is None or self._posterior.trend is None:
            raise ValueError("This field has no trend. Make it with observations= and trend=[1], say.")
        return self._given_data("trend_coefficients").trend_coefficients()

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Predict each observed value from all the others, for the present parameters. It takes no solves.

        The trend is fitted afresh each time. If the model is right, ``residuals / stds`` are standard normal.

        Returns
        -------
        residuals : numpy.ndarray
            Each value less its prediction, in the shape of the observations' values.
        stds : numpy.ndarray
            The standard deviation of each residual, which includes the value's own error. If the other
            values cannot tell the trend, it is infinite and the residual is NaN.

        Examples
        --------
        With an unknown constant mean, each of two values is predicted by the other.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import MaternField, Observations
        >>> V, data = FunctionSpace(UnitIntervalMesh(40), "CG", 1), Observations([0.1, 0.9], [3, 5])
        >>> u = MaternField(V, nu=1.5, length=0.1, exact_variance=True, observations=data, trend=[1])
        >>> residuals, stds = u.leave_one_out()
        >>> print(residuals.round(2), stds.round(2))
        [-2.  2.] [1.41 1.41]
        """
        return self._given_data("leave_one_out").leave_one_out()

    def _given_data(self, method: str) -> Posterior:
        """Return the posterior for the present parameters, or raise if there are no observations."""
        if self._posterior is None:
            raise ValueError(f"{method}() needs data. Make the field with observations=Observations(...).")
        self._prior.refresh()
        return self._posterior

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

        return FieldCovariance(self._law, self.function_space(), self._noises, self._named("covariance"))

    def variance(self) -> Function:
        """Return the variance that the field really has at each node, to a relative error of 1e-3.

        It is computed for the present parameters, and not from samples. The field's values do not change.
        For a Matérn field or a symmetric positive definite form it comes from sparse factors. Otherwise it
        takes a solve for each dof, and a warning first says how long if that is over 10 seconds.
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
        require_point_values(self._prior.space.ufl_element(), "variance()")
        self._prior.refresh()
        result = Function(self.function_space(), name="variance")
        with PETSc.Log.Event(self._named("variance")):
            for copy, column in enumerate(self._prior.columns(result).T):
                column[:] = self._law.variance(copy) * (self._noise.dt or 1)
        note_result(result, self.parameter_functions, self._named("variance"))
        return result

    def modes(self, k: int) -> tuple[np.ndarray, list[Function]]:
        """Return the k leading Karhunen–Loève modes: the eigenpairs of the covariance operator in L².

        The field is its mean plus Σ √λⱼ ξⱼ φⱼ, for independent standard normals ξⱼ. With observations the
        modes are the posterior's. If the noise has times, they are those of the increment over the step held.
        They take no dense covariance, and about 30 solves for each mode if the eigenvalues fall quickly.
        It warns of eigenvalues that rounding hides, below about 1e-11 of the largest.

        Returns
        -------
        values : numpy.ndarray
            The eigenvalues λⱼ, from the largest down. A repeated one is listed as often as it occurs.
        modes : list of Function
            The eigenfunctions φⱼ in V, which are orthonormal in L².

        Examples
        --------
        A string with −z″ = W has the eigenvalues (jπ)⁻⁴.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import SPDEField
        >>> V = FunctionSpace(UnitIntervalMesh(20), "CG", 2)
        >>> a = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        >>> values, modes = SPDEField(a, bcs=DirichletBC(V, 0, "on_boundary")).modes(3)
        >>> print((values**-0.25 / pi).round(3))
        [1. 2. 3.]
        """
        self._prior.refresh()
        with stop_annotating():
            values, modes = karhunen_loeve(self._law, self._prior, self.function_space(), k)
        for mode in modes:
            note_result(mode, self.parameter_functions, self._named("modes"))
        return values * (self._noise.dt or 1), modes

    def influence(self) -> np.ndarray:
        """For the estimator: return how much the noise in each cell of its mesh matters to this field."""
        with stop_annotating():
            return cell_influence(self._parts[0].prior)

    def fault_over_samples(self, count: int) -> str:
        """For the estimator: return what is wrong if the latest updates were samples of one model."""
        return self._posterior.fault_over_samples(count) if self._posterior else ""

    def _warn_of_unknown_inputs(self) -> None:
        if self._has_unknown_inputs:
            self._has_unknown_inputs = False
            warn(
                f"The tape does not know what {type(self).__name__}.apply reads, and takes all of it to be "
                "fixed. If a control is among it, the gradient is wrong. Give GaussianField.__init__ the "
                "list parameters=[...] of its Constants and Functions, or an empty one."
            )

    def _named(self, method: str) -> str:
        return f"{type(self).__name__}.{method}"
