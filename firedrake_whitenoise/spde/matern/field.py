"""Matérn fields as Firedrake Functions."""

from collections.abc import Sequence
from functools import partial

import ufl
from finat.ufl import FiniteElementBase, MixedElement, TensorElement, VectorElement
from firedrake import Function, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.functionspaceimpl import WithGeometry

from ..._backend.elements import is_nodal
from ...arguments import flag, positive_number
from ...gaussian.arguments import mesh_of_noise
from ...gaussian.data.observations import Observations
from ...gaussian.field import GaussianField
from ...gaussian.parameters import Parameter, ValueLike
from ...gaussian.prior import Prior
from ...linear.options import SolverParameters
from ...linear.powers.diagonal import Nodes
from ...meshes.restriction import same_element
from ...noise.white import WhiteNoise
from ...random.seeds import Seed
from .check import variance_fault
from .equation import WALLS, Equation
from .response import MaternResponse
from .subgrid import MaternSubgrid

MAX_NU = 100


class MaternField(GaussianField):
    """A Gaussian random field with the Matérn covariance, as a Function in V.

    The field is ``mean + std * z``, where z solves (1 − κ⁻²Δ)^k z = ηW for white noise W, with
    κ = √(8ν)/λ and k = (ν + d/2)/2 on a mesh of dimension d. The constant η gives z unit variance
    in free space. A new field is solved for the realisation that its noise holds.

    Parameters
    ----------
    V : FunctionSpace
        An H¹-conforming space. The components of a vector or tensor space are independent, unless they
        are given a ``correlation``.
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
    trend : list of floats and UFL expressions, optional
        Terms whose multiples are added to ``mean``, with unknown coefficients that the observations tell:
        ``[1]`` gives ordinary kriging, and ``[1, x, y]`` universal kriging. See `GaussianField`.
    correlation : matrix, optional
        The correlation between the components of a vector field, in numbers or Constants.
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
        V: WithGeometry,
        *,
        nu: float,
        length: ValueLike,
        std: ValueLike = 1.0,
        mean: ValueLike = 0.0,
        boundary: str = "robin",
        seed: Seed = None,
        noise: WhiteNoise | None = None,
        observations: Observations | None = None,
        trend: Sequence[ValueLike] | None = None,
        correlation: ValueLike | None = None,
        exact_variance: bool = False,
        check_variance: bool = True,
        tolerance: float = 1e-4,
        solver_parameters: SolverParameters | None = None,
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
        check_variance = flag("check_variance", check_variance)
        mesh, outer, space = V.mesh(), mesh_of_noise(noise, V, seed), FunctionSpace(V.mesh(), element)
        parameter = Parameter("length", length, [(), (mesh.geometric_dimension,) * 2], [mesh, outer])
        noise = WhiteNoise(V, seed=seed) if noise is None else noise
        equation = Equation(same_element(space, outer), nu, boundary)
        response = MaternResponse(
            equation,
            parameter,
            noise,
            mesh,
            tolerance=tolerance,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        Function.__init__(self, V, name=name)
        self._set_up(
            response,
            noise,
            std=std,
            mean=mean,
            observations=observations,
            trend=trend,
            correlation=correlation,
            exact_variance=exact_variance,
            check=partial(_faults, response, check_variance),
            subgrid=partial(MaternSubgrid, equation),
        )


def _faults(response: MaternResponse, check_variance: bool, prior: Prior) -> dict[str, str]:
    """Return the warnings about the present length, by their kind."""
    faults, space, reader = {"cells": response.resolution_fault}, prior.space, prior.restriction
    if check_variance and not prior.is_rescaled and not prior.faults.has_warned("variance"):
        if not is_nodal(space.ufl_element()):  # Its dofs are not values, so it is read at the vertices.
            space = FunctionSpace(space.mesh(), "CG", 1)
            vertices = assemble(interpolate(TrialFunction(prior.space), space)).petscmat
            reader = vertices if reader is None else vertices * reader
        with response.mass.borrowed():
            nodes = Nodes(response.matrices, reader)
            faults["variance"] = variance_fault(
                response.equation, nodes, space, prior.restriction is not None
            )
    return faults


def _scalar_element(V: WithGeometry) -> FiniteElementBase:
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
