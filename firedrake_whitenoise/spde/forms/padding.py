"""The same equation on a larger mesh: a box from ``pad``, or the parent of a Submesh."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Argument, Constant, DirichletBC, Function, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import GeometricQuantity

from ...gaussian.parameters import is_number
from ...meshes.restriction import same_element

_WAY_OUT = "Write the form and its bcs on the noise's space, and give the field's own space as V=."


class Continuation:
    """Rewrites forms in ``space`` for the mesh ``outer``. If that is their own, it changes nothing."""

    def __init__(self, space: WithGeometry, outer: MeshGeometry) -> None:
        self._inner, self._outer, self._is_needed = space, outer, outer is not space.mesh()
        self.space = same_element(space, outer) if self._is_needed else space
        self._numbers: dict[Function, Constant] = {}
        mesh = space.mesh()
        if outer.topological_dimension != mesh.topological_dimension:
            raise ValueError(f"The noise's mesh has another dimension than the form's. {_WAY_OUT}")

    def form(self, form: ufl.Form) -> ufl.Form:
        """Return the form on the larger mesh. Its integrals over the boundary go to that mesh's wall."""
        if not self._is_needed:
            return form
        for function in extract_coefficients(form):
            if not is_number(function):
                raise ValueError(
                    f"The form's Function {function.name()} has no values on the larger mesh of the noise. "
                    + _WAY_OUT
                )
            self._numbers.setdefault(function, Constant(np.zeros(function.ufl_shape)))
        self.refresh()
        mapping = {each: Argument(self.space, each.number()) for each in form.arguments()} | self._numbers
        mapping |= {each: type(each)(self._outer) for each in extract_type(form, GeometricQuantity)}
        integrals = []
        for integral in form.integrals():
            is_layered = self._outer.extruded == self._inner.mesh().extruded
            if integral.subdomain_id() != "everywhere" or not (
                is_layered or integral.integral_type() == "cell"
            ):
                raise ValueError(
                    "The form has an integral over a marked part of its mesh or boundary, which the larger "
                    f"mesh of the noise does not have. {_WAY_OUT}"
                )
            integrand = ufl.replace(integral.integrand(), mapping)
            integrals.append(integral.reconstruct(integrand=integrand, domain=self._outer))
        return ufl.Form(integrals)

    def bcs(self, bcs: Sequence[DirichletBC]) -> Sequence[DirichletBC]:
        """Return the conditions on the wall of the larger mesh."""
        if not self._is_needed:
            return bcs
        walls = ("on_boundary", "top", "bottom") if self._outer.extruded else ("on_boundary",)
        is_layered = self._outer.extruded == self._inner.mesh().extruded
        parts = (part for bc in bcs for part in np.ravel(np.array(bc.sub_domain, object)))
        if not all(is_layered and part in walls for part in parts):
            raise ValueError(
                "One of bcs is on a marked part of the boundary, which the larger mesh of the noise does not "
                f"have. {_WAY_OUT}"
            )
        components = (bc.function_space().component for bc in bcs)
        spaces = (self.space if k is None else self.space.sub(k) for k in components)
        return [DirichletBC(space, 0, bc.sub_domain) for space, bc in zip(spaces, bcs)]

    def refresh(self) -> None:
        """Give the rewritten forms the present values of the Functions in the Real space."""
        for function, constant in self._numbers.items():
            constant.dat.data.flat = function.dat.data_ro
