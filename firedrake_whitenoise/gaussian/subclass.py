"""The response of a user's subclass of GaussianField, from its two methods."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Cofunction, Constant, Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from ..collective import require
from ..linear.scales import largest
from ..linear.vectors import Product
from ..meshes.restriction import contains, element_on
from .parameters import Dependencies
from .response import Load, Response, fixed_loads, mass_matrix

#: The two sides of the test of the transpose may differ by this fraction, for the sake of iterative solves.
MISMATCH = 1e-3
#: A map has changed if its result for one load moves by this fraction.
CHANGED = 1e-10
#: A result below this fraction of the first may be mere rounding, and is not tested.
NEGLIGIBLE = 1e-9

Method = Callable[[Cofunction], Function]


class SubclassResponse(Response):
    """Calls the methods of the class ``name`` for a field in V, and tests them. Collective.

    Parameters
    ----------
    parameters
        The Constants and Functions that the methods read; None if that is not known. A change is then found
        by applying the map to a fixed load if the field ``keeps_results``, and is otherwise assumed.
    """

    def __init__(
        self,
        name: str,
        apply: Method,
        transpose: Method,
        V: WithGeometry,
        noise_space: WithGeometry,
        parameters: Sequence[Constant | Function] | None,
    ) -> None:
        self._name, self._apply, self._transpose, self._comm = name, apply, transpose, V.comm
        if parameters is not None and not (
            isinstance(parameters, list | tuple)
            and all(isinstance(x, Constant | Function) for x in parameters)
        ):
            raise TypeError(f"parameters must be a list of Constants and Functions, not {parameters!r:.200}.")
        self.dependencies = Dependencies("its parameters", parameters or (), V.comm)
        self.dependencies.is_fixed = False  # The methods may read anything.
        self._is_declared = parameters is not None
        self.load, self._load = Load.of(noise_space), Cofunction(noise_space.dual())
        self._trials = fixed_loads(noise_space, 3)
        self.space = self._call("apply", apply, self._load, self._trials[0], None).function_space()
        outer = self.space.mesh()
        if not contains(outer, V.mesh()) or self.space.ufl_element() != element_on(
            V.ufl_element(), outer.ufl_cell()
        ):
            raise ValueError(
                f"{name}.apply returned a Function with the element {self.space.ufl_element()} on the mesh "
                f"{outer.name!r}. Return one in V, or with V's element on a mesh from pad(V, margin)."
            )
        self._dual, self._mass = Cofunction(self.space.dual()), Product(mass_matrix(self.space))
        self._last, self._is_tested = np.zeros(self._dual.dat.data_ro.size), False
        self._test_linearity()
        self._test_transpose()

    def apply(self, load: np.ndarray) -> np.ndarray:
        return self._call("apply", self._apply, self._load, load, self.space).dat.data_ro.flatten()

    def transpose(self, dual: np.ndarray) -> np.ndarray:
        if self._may_be_untested:
            self._test_transpose()
        return self._transposed(dual)

    def _transposed(self, dual: np.ndarray) -> np.ndarray:
        return self._call(
            "transpose", self._transpose, self._dual, dual, self.load.space
        ).dat.data_ro.flatten()

    def _call(
        self, what: str, method: Method, argument: Cofunction, values: np.ndarray, space: WithGeometry | None
    ) -> Function:
        argument.dat.data_wo.flat = values
        with stop_annotating():
            result = method(argument)
        if not isinstance(result, Function):
            raise TypeError(f"{self._name}.{what} must return a Function, not {type(result).__name__}.")
        if space is not None and result.function_space() != space:
            where = "the same space at every call" if what == "apply" else "the space of the noise"
            raise ValueError(f"{self._name}.{what} must return a Function in {where}.")
        return result

    def refresh(self, approximation: float | None = None) -> bool:
        is_new = super().refresh()
        if not self._is_declared:
            is_new = not self.keeps_results or self._has_changed() or is_new
        self._may_be_untested |= is_new
        return is_new

    def _has_changed(self) -> bool:
        """Whether the map differs from the one that this method last found to be new."""
        now = self.apply(self._trials[0])
        change, size = largest(self._comm, [now - self._last, now])
        if is_new := bool(change > CHANGED * size):
            self._last, self._is_tested = now, False
        return is_new

    def _test_linearity(self) -> None:
        b, other = self._trials[:2]
        x, second, combined = self.apply(b), self.apply(other), self.apply(b - 2 * other)
        require(self._comm, np.isfinite(x).all(), ValueError(f"{self._name}.apply returned NaN or infinity."))
        gap, size = largest(self._comm, [x - 2 * second - combined, abs(x) + abs(second)])
        if gap > MISMATCH * size:
            raise ValueError(
                f"{self._name}.apply is not linear. Its boundary values must be zero, it must not add a "
                "mean or draw a noise of its own, and its solves must be accurate."
            )

    def _test_transpose(self) -> None:
        """Raise unless ⟨F b, y⟩ = ⟨b, Fᵀ y⟩ for some loads b and y = M F b, if F has changed.

        One mode may dominate F b, and hide a mistake in the others. So each b is made to give a result that
        is orthogonal to the earlier ones.
        """
        self._has_changed()
        total, unit = self._comm.allreduce, largest(self._comm, [self._last])[0] or 1
        earlier: list[tuple[np.ndarray, np.ndarray, float]] = []  # Each b, y and ⟨F b, y⟩.
        for b in () if self._is_tested else self._trials:
            x = self.apply(b) / unit
            if earlier:
                b = b - sum(total(x @ y) / square * load for load, y, square in earlier)
                x = self.apply(b) / unit
            square = total(x @ (y := self._mass(x).copy()))
            if square <= NEGLIGIBLE**2 * (earlier[0][2] if earlier else 0):
                break
            backward = total(b @ self._transposed(y)) / unit
            if not abs(backward / square - 1) <= MISMATCH:
                raise ValueError(
                    f"{self._name}.transpose is not the transpose of its apply: for a random load b and a "
                    f"Cofunction y, b(transpose(y)) is {backward / square:.4g} times y(apply(b)). Take the "
                    "adjoint of each form and the steps in reverse order, and solve accurately."
                )
            earlier.append((b, y, square))
        self._is_tested, self._may_be_untested = True, False
