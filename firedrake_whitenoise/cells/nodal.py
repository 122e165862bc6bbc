"""Which elements have the values at points as their dofs."""

from typing import Any

from finat.ufl import TensorProductElement

NODAL_VARIANTS = (None, "spectral", "equispaced", "gll", "iso", "alfeld")


def is_nodal(element: Any) -> bool:
    """Whether a scalar element is continuous Lagrange, with every dof the value at a point."""
    if isinstance(element, TensorProductElement):
        return all(map(is_nodal, element.factor_elements))
    return element.family() in ("Lagrange", "Q") and element.variant() in NODAL_VARIANTS
