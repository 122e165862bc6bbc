"""The field that solves the user's own equation."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import ufl
from firedrake import DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from ufl.algorithms import extract_arguments

from ...gaussian.arguments import check_field_space, mesh_of_noise
from ...gaussian.data.observations import Observations
from ...gaussian.field import GaussianField
from ...gaussian.parameters import ValueLike
from ...linear.options import SolverParameters
from ...meshes.restriction import contains, element_on
from ...noise.white import WhiteNoise
from ...random.seeds import Seed
from .response import FormResponse
from .step import Step

Conditions: TypeAlias = DirichletBC | Sequence[DirichletBC] | None


class SPDEField(GaussianField):
    """The Gaussian random field that solves a linear equation with white noise, as a Function.

    The field is ``mean + std * z``, where a(z, v) = ⟨W, v⟩ for white noise W and every test function v.
    Nothing makes the variance of z equal to 1, unless ``exact_variance`` does. A new field is solved for the
    realisation that its noise holds.

    Parameters
    ----------
    a : bilinear form, or a sequence of them
        Its test and trial functions are in one space, which may be vector-valued but not mixed. It need not
        be symmetric. A change of its Constants or Functions takes effect at the next sample.
        Several forms are solved in turn: with ``[a, b]``, a(y, v) = ⟨W, v⟩ and then b(z, v) = (y, v).
    bcs : DirichletBC or a sequence of them, optional
        Conditions with the value zero. Each holds for all the forms in its space. To give each form its own,
        give one list for each form.
    V : FunctionSpace, optional
        The field's space, if that is not the last form's. It has the same element, on a mesh that the form's
        mesh contains: write the forms in ``pad(V, margin)`` to keep their walls away from V.
    noise : WhiteNoise, optional
        The noise to use, in the first form's space. It may also be on a padding of that space. The forms are
        then solved there, and their ``bcs`` and boundary integrals move to the padding's wall. That needs
        them to have no marked parts, and no Functions that vary in space.
    mean, std, seed, observations, trend, correlation, exact_variance, solver_parameters, options_prefix, name
        As for `GaussianField`.

    Examples
    --------
    A string that is fixed at both ends, with −z″ = W, has the variance 1/48 in its middle.

    >>> from firedrake import *
    >>> from firedrake_whitenoise import SPDEField
    >>> V = FunctionSpace(UnitIntervalMesh(50), "CG", 1)
    >>> a = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    >>> z = SPDEField(a, bcs=DirichletBC(V, 0, "on_boundary"), seed=1)
    >>> with z.variance().dat.vec_ro as variance:
    ...     print(round(1 / variance.max()[1]))
    48
    """

    def __init__(
        self,
        a: ufl.Form | Sequence[ufl.Form],
        *,
        bcs: Conditions | Sequence[Conditions] = None,
        V: WithGeometry | None = None,
        mean: ValueLike = 0.0,
        std: ValueLike = 1.0,
        seed: Seed = None,
        noise: WhiteNoise | None = None,
        observations: Observations | None = None,
        trend: Sequence[ValueLike] | None = None,
        correlation: ValueLike | None = None,
        exact_variance: bool = False,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        name: str | None = None,
    ) -> None:
        forms: list = list(a) if isinstance(a, Sequence) and not isinstance(a, str) else [a]
        names = ["the form"] if len(forms) == 1 else [f"form {k}" for k in range(len(forms))]
        spaces = _spaces(forms, names)
        V = spaces[-1] if V is None else _checked_space(V, spaces[-1])
        conditions, outer = _conditions(bcs, spaces), mesh_of_noise(noise, spaces[0], seed)
        if not isinstance(solver_parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dict, not {solver_parameters!r}.")
        if (mat_type := (solver_parameters or {}).get("mat_type", "aij")) != "aij":
            raise ValueError(f"mat_type={mat_type!r} is not supported. Leave it out.")
        steps: list[Step] = []
        with stop_annotating():
            for k, (form, own) in enumerate(zip(forms, conditions)):
                same = (steps[j] for j in range(k) if forms[j].equals(form) and conditions[j] == own)
                steps.append(
                    next(same, None) or Step(names[k], form, own, outer, solver_parameters, options_prefix)
                )
            response = FormResponse(steps)
        Function.__init__(self, V, name=name)
        self._set_up(
            response,
            WhiteNoise(spaces[0], seed=seed) if noise is None else noise,
            std=std,
            mean=mean,
            observations=observations,
            trend=trend,
            correlation=correlation,
            exact_variance=exact_variance,
        )


def _spaces(forms: Sequence[ufl.Form], names: Sequence[str]) -> list[WithGeometry]:
    """Return the space of each form, or raise if the forms cannot be solved in turn."""
    if not forms:
        raise ValueError("a is empty. Give a bilinear form, or a list of them.")
    spaces = []
    for form, name in zip(forms, names):
        integrands = [each.integrand() for each in form.integrals()] if isinstance(form, ufl.Form) else []
        if not integrands or any(len(extract_arguments(each)) != 2 for each in integrands):
            found = "has a term without both" if integrands else f"is of the type {type(form).__name__}"
            raise TypeError(
                "a must be a bilinear form, such as inner(grad(u), grad(v))*dx for a TrialFunction u and a "
                f"TestFunction v, or a list of them. But {name} {found}. Give no right-hand side."
            )
        space, trial = (argument.function_space() for argument in form.arguments())
        if trial != space:
            raise ValueError(f"The test and trial functions of {name} must be in the same space.")
        check_field_space(space, f"The space of {name}")
        spaces.append(space)
        if space.mesh() is not spaces[0].mesh() or space.value_shape != spaces[0].value_shape:
            raise ValueError(
                f"The space of {name} must have the same mesh and shape of values as the first's."
            )
    return spaces


def _checked_space(V: WithGeometry, space: WithGeometry) -> WithGeometry:
    check_field_space(V, "V")
    outer = space.mesh()
    if not contains(outer, V.mesh()) or space.ufl_element() != element_on(V.ufl_element(), outer.ufl_cell()):
        raise ValueError(
            "The form's space must be V, pad(V, margin), or V's element on the parent of V's Submesh."
        )
    return V


def _conditions(
    bcs: Conditions | Sequence[Conditions], spaces: Sequence[WithGeometry]
) -> list[list[DirichletBC]]:
    """Return the conditions of each form."""

    def listed(given: object) -> list:
        return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

    is_nested = any(each is None or isinstance(each, list | tuple) for each in listed(bcs))
    groups = list(map(listed, listed(bcs))) if is_nested else [listed(bcs)] * len(spaces)
    if len(groups) != len(spaces):
        raise ValueError(
            f"bcs has {len(groups)} lists for {len(spaces)} forms. Give one list, or one for each."
        )
    for group, space in zip(groups, spaces):
        for bc in group:
            if not isinstance(bc, DirichletBC):
                raise TypeError(f"bcs holds {bc!r:.200}. Give DirichletBCs.")
            if bc.parent_function_space not in ([space] if is_nested else spaces):
                raise ValueError("One of bcs is on another space than its form. Make it on the form's space.")
    return [[bc for bc in group if bc.parent_function_space == space] for group, space in zip(groups, spaces)]
