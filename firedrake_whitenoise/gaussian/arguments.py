"""Checks of the arguments that all fields share."""

from collections.abc import Sequence

import numpy as np
from finat.ufl import FiniteElementBase, MixedElement
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry

from .._backend.elements import has_point_values
from ..meshes.restriction import contains, element_on
from ..noise.white import WhiteNoise
from ..random.seeds import Seed
from .data.observations import Observations
from .parameters import ValueLike


def check_observations(observations: Observations | None, noise: WhiteNoise) -> None:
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


def checked_trend(trend: Sequence[ValueLike] | None, observations: Observations | None) -> list[ValueLike]:
    """Return the terms of a trend, which are none for None."""
    if trend is None:
        return []
    if not isinstance(trend, list | tuple | np.ndarray):
        raise TypeError(f"trend must be a list of terms, such as [1] or [1, x, y], not {trend!s:.200}.")
    if len(trend) and observations is None:
        raise ValueError(
            "A trend needs observations, as only they can tell its coefficients. Give observations= too or, "
            "if the coefficients are known, give their sum as mean=. For a part of a sum, give the trend to "
            "the FieldSum."
        )
    return list(trend)


def require_point_values(element: FiniteElementBase, what: str) -> None:
    if not has_point_values(element):
        raise ValueError(f"{what} needs a Lagrange space with point values as its dofs, not {element}.")


def check_field_space(V: WithGeometry, name: str) -> None:
    """Raise unless a field can be in this space, which messages call ``name``."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f"{name} must be a function space, such as FunctionSpace(mesh, 'CG', 1), not {V!r}.")
    if type(V.ufl_element()) is MixedElement:
        raise ValueError(
            f"{name} is mixed, and a field cannot be. Use a vector space, or solve the system for a "
            "WhiteNoise with RepeatedSolver."
        )
    if V.boundary_set or V.ufl_element().family() == "Real":
        raise ValueError(f"{name} is a restricted or a Real space. Use a whole finite element space.")


def check_noise(noise: WhiteNoise | None, seed: Seed) -> None:
    if noise is not None and not isinstance(noise, WhiteNoise):
        raise TypeError(f"noise must be a WhiteNoise, or one member of a CoupledWhiteNoise, not {noise!r}.")
    if noise is not None and seed is not None:
        raise ValueError(f"Both seed={seed} and noise are given. Give the seed to the noise.")


def mesh_of_noise(noise: WhiteNoise | None, V: WithGeometry, seed: Seed) -> MeshGeometry:
    """Return the mesh of a given noise, or V's. Raise unless the noise has V's element, there or around."""
    if noise is None:
        return V.mesh()
    check_noise(noise, seed)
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
