"""A field's covariance as one of Firedrake's covariance operators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake import Cofunction, Function
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase, WhiteNoiseGenerator
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import AdjFloat, annotate_tape, stop_annotating

from ..._backend.tape import note_result, record
from ..._backend.taping.variables import note_data
from ...linear.scales import largest
from ...noise.white import WhiteNoise
from ...random import activity, seeds
from ...random.seeds import Seed
from ..combination import priors_in
from ..posterior import Law, Posterior
from ..precision import LawPrecision
from ..response import Source
from .sample import Directions, FieldOperation, Inputs

#: Sets the seed of the operator's samples apart from the field's, and from those that anyone spawns.
_TAG = 2**32 - 3


class FieldCovariance(CovarianceOperatorBase):
    """The covariance B of a field's dofs, given its observations if it has any.

    The action, the inverse and the norm are taped with respect to their argument. Every call is collective.
    """

    def __init__(self, law: Law, space: WithGeometry, noises: Sequence[WhiteNoise], name: str) -> None:
        if noises[0].times is not None:
            raise ValueError(
                "covariance needs a field whose noise has no times, since that of an increment depends on "
                "its step. Make a field with a plain WhiteNoise, and multiply its covariance by dt."
            )
        self._law, self._space, self._noises, self._name = law, space, noises, name
        self._prior = law.prior if isinstance(law, Posterior) else law
        self._precision = LawPrecision(law)
        self._generators: list[NoiseGenerator] = []

    def function_space(self) -> WithGeometry:
        """Return V."""
        return self._space

    def rng(self) -> NoiseGenerator:
        """Return the generator of this operator's samples, which are independent of the field's."""
        if not self._generators:
            for noise in self._noises:
                space, seed = noise.function_space().dual(), seeds.child(noise.seed, _TAG)
                self._generators.append(NoiseGenerator(space, seed))
        return self._generators[0]

    def sample(self, *, rng: WhiteNoiseGenerator | None = None, tensor: Function | None = None) -> Function:
        """Return the next sample of N(0, B), in ``tensor`` if given. The field does not change."""
        rng, law = rng or self.rng(), self._law
        result = self._result(tensor, dual=False)
        self._prior.refresh()
        if rng.function_space != self._noises[0].function_space().dual():
            raise ValueError(
                f"rng is on {rng.function_space}, but must be on the space of the field's noise. For a "
                "padded field, that is the space that pad() returned."
            )
        generators = [rng]
        if len(self._noises) > 1:
            if rng is not self.rng():
                raise NotImplementedError("A sum of fields needs a generator for each part. Leave out rng.")
            generators = self._generators
        with stop_annotating():
            loads, auxiliary = [each.sample() for each in generators], None
            if isinstance(rng, NoiseGenerator):
                loads, auxiliary = [each.noise for each in generators], law.auxiliary_normals(rng.noise)
            elif not priors_in(self._prior)[0].response.load.is_noise or (
                isinstance(law, Posterior) and (law.draws_errors or law.trend)
            ):
                raise NotImplementedError(
                    "A length that varies, a trend, or very many observations, need more normals than a "
                    "WhiteNoiseGenerator gives. Leave out rng, or give this operator's own."
                )
            law.fill(self._prior.columns(result), self._prior.source(loads), auxiliary, centred=True)
        note_result(result, [x for x in law.terminals if isinstance(x, Function)], f"{self._name}.sample")
        return result

    def apply_action(self, x: Cofunction, *, tensor: Function | None = None) -> Function:
        """Return B x for a Cofunction x, in ``tensor`` if given."""
        return self._taped(x, tensor, inverse=False)

    def apply_inverse(self, x: Function, *, tensor: Cofunction | None = None) -> Cofunction:
        """Return B⁻¹ x for a Function x, in ``tensor`` if given."""
        return self._taped(x, tensor, inverse=True)

    def norm(self, x: Function) -> AdjFloat:
        """Return xᵀ B⁻¹ x: the square of a norm, as Firedrake has it."""
        self._check("x", x, dual=False)
        self._prior.refresh()
        result = AdjFloat(_pairing(self.applied(x, inverse=True), x))
        self._record(result, x, _Norm, inverse=True)
        return result

    def _taped(self, x: Source, tensor: Source | None, *, inverse: bool) -> Source:
        self._check("x", x, dual=not inverse)
        result = self._result(tensor, dual=inverse)
        self._prior.refresh()
        result.dat.data_wo[...] = self.applied(x, inverse=inverse).dat.data_ro
        self._record(result, x, _Action, inverse=inverse)
        return result

    def _record(self, result: Source | AdjFloat, x: Source, kind: type[_Action], *, inverse: bool) -> None:
        if annotate_tape():
            operation = kind(self, self._law, self._name, inverse)
            record(result, [*operation.functions, x], operation, operation.fixed)
        else:
            note_data(result)

    def applied(self, x: Source, *, inverse: bool) -> Source:
        """For the tape: return B or its inverse times x, for the parameters that the prior holds."""
        V, prior, law = self._space, self._prior, self._law
        result = Function(V.dual() if inverse else V)
        out = prior.columns(result)
        values = x.dat.data_ro.reshape(out.shape)
        # The iterations sum squares, so they get values near 1. A power of two changes no digit.
        exponents = np.frexp(largest(prior.comm, list(values.T)))[1]
        values = np.ldexp(values, -exponents)
        for copy, column in enumerate(values.T):
            out[:, copy] = self._precision(copy, column) if inverse else law.covary(copy, column)
        np.ldexp(out, exponents, out=out)
        return result

    def _result(self, tensor: Source | None, *, dual: bool) -> Source:
        if tensor is None:
            return Function(self.function_space().dual() if dual else self.function_space())
        self._check("tensor", tensor, dual=dual)
        return tensor

    def _check(self, name: str, x: Source, *, dual: bool) -> None:
        kind, V = Cofunction if dual else Function, self.function_space()
        if not isinstance(x, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not a {type(x).__name__}.")
        space = x.function_space()
        if space.mesh() is not V.mesh() or space.ufl_element() != V.ufl_element():
            raise ValueError(f"{name} must be on the field's space, but it has another mesh or element.")


class NoiseGenerator(WhiteNoiseGenerator):
    """Firedrake's interface to a `WhiteNoise`, whose samples do not depend on the number of ranks."""

    def __init__(self, V: WithGeometry, seed: Seed) -> None:
        self.function_space, self.noise = V, WhiteNoise(V, seed=seed)
        activity.forget(self.noise)  # Until it is sampled, it is no part of a user's model.

    def sample(self, *, rng: None = None, tensor: Source | None = None, apply_riesz: bool = False) -> Source:
        """Return the next realisation as a Cofunction or, with ``apply_riesz``, as a Function."""
        if rng is not None:
            raise NotImplementedError(
                "This generator has its own stream. For another, use a WhiteNoiseGenerator."
            )
        result = self.noise.sample().copy()
        result = result.riesz_representation() if apply_riesz else result
        return result if tensor is None else tensor.assign(result)


class _Action(FieldOperation):
    """B or its inverse, times the last input."""

    def __init__(self, operator: FieldCovariance, law: Law, what: str, inverse: bool) -> None:
        super().__init__(law, operator.function_space(), what)
        self._operator, self._inverse = operator, inverse

    def _times(self, inputs: Inputs, x: Source, moved: Sequence[int] = ()) -> Source:
        if any(self._shapes_it(k) for k in moved):
            name = priors_in(self.prior)[0].response.dependencies.name
            self.refuse(f"with respect to {name}, std or the observations, nor to a correlation or a trend")
        with self.at_tape_values(inputs):
            return self._operator.applied(x, inverse=self._inverse)

    def _shapes_it(self, which: int) -> bool:
        shaping = self.prior.shaping + (self.posterior.own_terminals if self.posterior else [])
        return which < len(self.functions) and self.functions[which] in shaping

    def value(self, inputs: Inputs) -> Source:
        return self._times(inputs, inputs[-1])

    def tangent(self, inputs: Inputs, directions: Directions) -> Source:
        x = Function(inputs[-1].function_space()) if directions[-1] is None else directions[-1]
        return self._times(inputs, x, [k for k, each in enumerate(directions) if each is not None])

    def cotangent(self, inputs: Inputs, dual: Source, which: int) -> Source:
        product = self._times(inputs, dual, [which])
        return product if which == len(self.functions) else Function(inputs[which].function_space().dual())


class _Norm(_Action):
    def value(self, inputs: Inputs) -> Source:
        return AdjFloat(_pairing(self._times(inputs, inputs[-1]), inputs[-1]))

    def tangent(self, inputs: Inputs, directions: Directions) -> Source:
        return AdjFloat(2 * _pairing(super().tangent(inputs, directions), inputs[-1]))

    def cotangent(self, inputs: Inputs, dual: Source, which: int) -> Source:
        result = super().cotangent(inputs, inputs[-1], which)
        result *= 2 * float(dual)
        return result

    def curvature(self, inputs: Inputs, directions: Directions, dual: Source, which: int) -> Source:
        if which < len(self.functions) or directions[-1] is None:
            return None
        return self.cotangent([*inputs[:-1], directions[-1]], dual, which)


def _pairing(dual: Source, x: Source) -> float:
    return x.comm.allreduce(float(np.vdot(dual.dat.data_ro, x.dat.data_ro)))
