"""A field's covariance as one of Firedrake's covariance operators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase, WhiteNoiseGenerator
from pyadjoint import AdjFloat, annotate_tape, stop_annotating

from ..._backend.tape import note_result, record
from ..._backend.taping.variables import note_data
from ...linear.scales import largest
from ...noise.white import WhiteNoise
from ...random import activity, seeds
from ..posterior import Posterior
from ..precision import Precision
from .state import WithParameters

#: Sets the seed of the operator's samples apart from the field's, and from those that anyone spawns.
_TAG = 2**32 - 3


class MaternCovariance(CovarianceOperatorBase):
    """The covariance B of a `MaternField`'s dofs, given its observations if it has any.

    The action, the inverse and the norm are taped with respect to their argument. Every call is collective.
    """

    def __init__(self, field: Any, posterior: Posterior) -> None:
        if field.noise.times is not None:
            raise ValueError(
                "covariance needs a field whose noise has no times, since that of an increment depends on "
                "its step. Make a field with a plain WhiteNoise, and multiply its covariance by dt."
            )
        self._field, self._posterior, self._prior = field, posterior, posterior.prior
        self._precision: Precision | None = None

    def function_space(self) -> Any:
        """Return V."""
        return self._field.function_space()

    def rng(self) -> NoiseGenerator:
        """Return the generator of this operator's samples, which are independent of the field's."""
        return self._generator

    @cached_property
    def _generator(self) -> NoiseGenerator:
        noise = self._field.noise
        return NoiseGenerator(noise.function_space().dual(), seeds.child(noise.seed, _TAG))

    def sample(self, *, rng: Any = None, tensor: Any = None) -> Any:
        """Return the next sample of N(0, B), in ``tensor`` if given. The field does not change."""
        rng, spde, posterior = rng or self.rng(), self._prior.spde, self._posterior
        result = self._result(tensor, dual=False)
        self._prior.refresh()
        if rng.function_space != self._field.noise.function_space().dual():
            raise ValueError(
                f"rng is on {rng.function_space}, but must be on the space of the field's noise. For a "
                "padded field, that is the space that pad() returned."
            )
        with stop_annotating():
            source, extra = rng.sample(), None
            if isinstance(rng, NoiseGenerator):
                source, extra = (
                    rng.noise if spde.uniform else rng.noise.field,
                    posterior.perturbations(rng.noise),
                )
            elif not spde.uniform or posterior.is_perturbed:
                raise NotImplementedError(
                    "A length that varies, or very many observations, need more normals than a "
                    "WhiteNoiseGenerator gives. Leave out rng, or give this operator's own."
                )
            load = spde.load(source)
            posterior.fill(result.dat.data_wo.reshape(-1, load.shape[1]), load, extra, centred=True)
        note_result(result, self._field.parameter_functions, "MaternField.covariance.sample")
        return result

    def apply_action(self, x: Any, *, tensor: Any = None) -> Any:
        """Return B x for a Cofunction x, in ``tensor`` if given."""
        return self._taped(x, tensor, inverse=False)

    def apply_inverse(self, x: Any, *, tensor: Any = None) -> Any:
        """Return B⁻¹ x for a Function x, in ``tensor`` if given."""
        return self._taped(x, tensor, inverse=True)

    def norm(self, x: Any) -> AdjFloat:
        """Return xᵀ B⁻¹ x: the square of a norm, as Firedrake has it."""
        self._check("x", x, dual=False)
        self._prior.refresh()
        result = AdjFloat(_pairing(self.applied(x, inverse=True), x))
        self._record(result, x, _Norm, inverse=True)
        return result

    def _taped(self, x: Any, tensor: Any, *, inverse: bool) -> Any:
        self._check("x", x, dual=not inverse)
        result = self._result(tensor, dual=inverse)
        self._prior.refresh()
        result.dat.data_wo[...] = self.applied(x, inverse=inverse).dat.data_ro
        self._record(result, x, _Product, inverse=inverse)
        return result

    def _record(self, result: Any, x: Any, kind: type[_Product], *, inverse: bool) -> None:
        if annotate_tape():
            operation = kind(self, self._field, self._posterior, inverse)
            record(result, [*operation.functions, x], operation, operation.fixed)
        else:
            note_data(result)

    def applied(self, x: Any, *, inverse: bool) -> Any:
        """For the tape: return B or its inverse times x, for the parameters that the prior holds."""
        V, prior, posterior = self.function_space(), self._prior, self._posterior
        result = Function(V.dual() if inverse else V)
        values, out = (each.reshape(-1, V.block_size) for each in (x.dat.data_ro, result.dat.data_wo))
        # The iterations sum squares, so they get values near 1. A power of two changes no digit.
        exponents = np.frexp(largest(prior.comm, list(values.T)))[1]
        values = np.ldexp(values, -exponents)
        for c, factor in enumerate(prior.scaling.factors):
            if inverse:
                out[:, c] = posterior.information(c, values[:, c]) + self._inverse()(values[:, c], factor)
            else:
                out[:, c] = posterior.covary(c, values[:, c])
        np.ldexp(out, exponents, out=out)
        return result

    def _inverse(self) -> Precision:
        if self._precision is None or self._precision.stamp is not self._prior.stamp:
            with stop_annotating():
                self._precision = Precision(self._prior)
        return self._precision

    def _result(self, tensor: Any, *, dual: bool) -> Any:
        if tensor is None:
            return Function(self.function_space().dual() if dual else self.function_space())
        self._check("tensor", tensor, dual=dual)
        return tensor

    def _check(self, name: str, x: Any, *, dual: bool) -> None:
        kind, V = Cofunction if dual else Function, self.function_space()
        if not isinstance(x, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not a {type(x).__name__}.")
        space = x.function_space()
        if space.mesh() is not V.mesh() or space.ufl_element() != V.ufl_element():
            raise ValueError(f"{name} must be on the field's space, but it has another mesh or element.")


class NoiseGenerator(WhiteNoiseGenerator):
    """Firedrake's interface to a `WhiteNoise`, whose samples do not depend on the number of ranks."""

    def __init__(self, V: Any, seed: Any) -> None:
        self.function_space, self.noise = V, WhiteNoise(V, seed=seed)
        activity.forget(self.noise)  # Until it is sampled, it is no part of a user's model.

    def sample(self, *, rng: Any = None, tensor: Any = None, apply_riesz: bool = False) -> Any:
        """Return the next realisation as a Cofunction or, with ``apply_riesz``, as a Function."""
        if rng is not None:
            raise NotImplementedError(
                "This generator has its own stream. For another, use a WhiteNoiseGenerator."
            )
        result = self.noise.sample().copy()
        result = result.riesz_representation() if apply_riesz else result
        return result if tensor is None else tensor.assign(result)


class _Product(WithParameters):
    """B or its inverse, times the last input."""

    what = "MaternField.covariance"

    def __init__(self, operator: MaternCovariance, field: Any, posterior: Posterior, inverse: bool) -> None:
        super().__init__(field, posterior)
        self._operator, self._inverse = operator, inverse

    def _times(self, inputs: Sequence[Any], x: Any, moved: Sequence[int] = ()) -> Any:
        if any(self._shapes_it(k) for k in moved):
            self.refuse("with respect to length, std or the observations")
        with self.holding(inputs):
            return self._operator.applied(x, inverse=self._inverse)

    def _shapes_it(self, which: int) -> bool:
        shaping = [*self.prior.length.functions, *self.prior.std.functions, *self.posterior.constants]
        return which < len(self.functions) and self.functions[which] in shaping

    def _along(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        x = Function(inputs[-1].function_space()) if directions[-1] is None else directions[-1]
        return self._times(inputs, x, [k for k, each in enumerate(directions) if each is not None])

    def _back(self, inputs: Sequence[Any], x: Any, which: int) -> Any:
        product = self._times(inputs, x, [which])
        return product if which == len(self.functions) else Function(inputs[which].function_space().dual())

    def value(self, inputs: Sequence[Any]) -> Any:
        return self._times(inputs, inputs[-1])

    def tangent(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        return self._along(inputs, directions)

    def cotangent(self, inputs: Sequence[Any], dual: Any, which: int) -> Any:
        return self._back(inputs, dual, which)


class _Norm(_Product):
    def value(self, inputs: Sequence[Any]) -> Any:
        return AdjFloat(_pairing(self._times(inputs, inputs[-1]), inputs[-1]))

    def tangent(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        return AdjFloat(2 * _pairing(self._along(inputs, directions), inputs[-1]))

    def cotangent(self, inputs: Sequence[Any], dual: Any, which: int) -> Any:
        result = self._back(inputs, inputs[-1], which)
        result *= 2 * float(dual)
        return result

    def curvature(self, inputs: Sequence[Any], directions: Sequence[Any], dual: Any, which: int) -> Any:
        if which < len(self.functions) or directions[-1] is None:
            return None
        return self.cotangent([*inputs[:-1], directions[-1]], dual, which)


def _pairing(dual: Any, x: Any) -> float:
    return x.comm.allreduce(float(np.vdot(dual.dat.data_ro, x.dat.data_ro)))
