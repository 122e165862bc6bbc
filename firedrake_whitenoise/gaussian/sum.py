"""The sum of independent fields."""

from collections.abc import Sequence
from itertools import combinations
from typing import NoReturn, Self

from firedrake import Cofunction, Function

from ..noise.white import WhiteNoise
from ..random.seeds import seed_sequence
from .combination import Combination
from .data.observations import Observations
from .field import GaussianField
from .parameters import ValueLike
from .posterior import Auxiliary


class FieldSum(GaussianField):
    """The sum of independent Gaussian fields, such as a regional and a local structure, as a Function.

    It has the methods of any `GaussianField`, and follows the Constants and Functions of its parts. A sum of
    vector fields that each have a ``correlation`` is the linear model of coregionalisation.

    Parameters
    ----------
    fields : list of GaussianField
        The parts, in one space and without observations. Each has its own noise, with its own seed, and may
        have its own equation and padding. Their means add up too.
    observations : Observations, optional
        Measurements of the sum. The sum is then a sample of the posterior, while the parts keep holding the
        samples of their priors that it was made from. They no longer add up to it.
    trend, name
        As for `GaussianField`.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import FieldSum, MaternField, Observations
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> regional = MaternField(V, nu=3, length=1, exact_variance=True, seed=1)
    >>> local = MaternField(V, nu=1, length=0.4, std=0.5, exact_variance=True, seed=2)
    >>> print(round(assemble(FieldSum([regional, local]).variance() * dx), 2))
    1.25
    >>> u = FieldSum([regional, local], observations=Observations([0.3, 0.4], [2]), trend=[1])
    >>> print(PointEvaluator(V.mesh(), [[0.3, 0.4]]).evaluate(u.sample()).round(9))
    [2.]
    """

    _prior: Combination

    def __init__(
        self,
        fields: Sequence[GaussianField],
        *,
        observations: Observations | None = None,
        trend: Sequence[ValueLike] | None = None,
        name: str | None = None,
    ) -> None:
        self._fields = _checked(fields)
        V = self._fields[0].function_space()
        Function.__init__(self, V, name=name)
        parts, noises = [f._parts[0] for f in self._fields], [f.noise for f in self._fields]
        self._join(parts, noises, observations, trend, is_sum=True)

    @property
    def parts(self) -> list[GaussianField]:
        """The fields that are summed. A part that was itself a sum is replaced by its own parts."""
        return list(self._fields)

    @property
    def noise(self) -> list[WhiteNoise]:  # type: ignore[override]
        """The noise of each part, in a list."""
        return list(self._noises)

    def sample(self, index: int | None = None) -> Self:
        """Draw each noise's next realisation, or those numbered ``index``, and solve. Returns the field."""
        for noise in self._noises:
            noise.sample(index)
        return self.update()

    def update(self) -> Self:
        """Update the parts, in place, for what their noises hold now, and sum them. Returns the field."""
        if len(steps := {noise.step_index for noise in self._noises}) > 1:
            raise ValueError(
                f"The noises of this sum hold different steps, {sorted(map(str, steps))}. Step all of them, "
                "as in `for _ in zip(*(W.steps() for W in u.noise)):`."
            )
        return super().update()

    def _compute(self) -> Auxiliary | None:
        prior, posterior = self._prior, self._posterior
        values = [field.update().dat.data_ro.ravel() for field in self._fields]
        prior.follow_parts()
        total, auxiliary = sum(values[1:], values[0].copy()), self._law.auxiliary_normals(self._noise)
        if posterior is not None:
            mean = posterior.expectation(0)
            total -= prior.means[0]
            posterior.condition(0, total, auxiliary)
            total += mean
        prior.columns(self)[:, 0] = total
        return auxiliary

    def _record(self, auxiliary: Auxiliary | None) -> None:
        if self._posterior is None:  # It then has all the derivatives of its parts.
            self.assign(sum(self._fields[1:], self._fields[0]))
        else:
            super()._record(auxiliary)

    def _mapped(self, given: Cofunction, *, transposed: bool) -> NoReturn:
        raise NotImplementedError("A FieldSum has a map for each noise. Use those of its parts.")


def _checked(fields: Sequence[GaussianField]) -> list[GaussianField]:
    """Return the parts, with any sums opened, or raise unless they are independent and fit together."""
    if not isinstance(fields, list | tuple):
        raise TypeError(f"Give the fields in a list, as in FieldSum([regional, local]), not {fields!r:.200}.")
    if not fields:
        raise ValueError("fields is empty. Give at least one.")
    for k, field in enumerate(fields):
        if not isinstance(field, GaussianField):
            raise TypeError(
                f"Part {k} is a {type(field).__name__}, but must be a MaternField or another GaussianField. "
                "Give a factor as that field's std, and anything that is not random as its mean."
            )
        if field.observations is not None:
            raise ValueError(
                f"Part {k} has observations. Data measure the whole sum, so give them to the FieldSum."
            )
        if field.function_space() != fields[0].function_space():
            raise ValueError(
                f"Part {k} is in another space than part 0. Make all parts in one space. Their noises may be "
                "on different paddings of it."
            )
    parts = [part for field in fields for part in (field.parts if isinstance(field, FieldSum) else [field])]
    for (j, first), (k, second) in combinations(enumerate(parts), 2):
        _check_pair(first, second, f"Parts {j} and {k}")
    return parts


def _check_pair(first: GaussianField, second: GaussianField, names: str) -> None:
    noises = first.noise, second.noise
    if noises[0] is noises[1]:
        raise ValueError(f"{names} have the same noise, so they are not independent. Give each its own.")
    if len({seed_sequence(noise.seed).generate_state(4).tobytes() for noise in noises}) == 1:
        raise ValueError(f"{names} have the same seed, so they are not independent. Give each its own.")
    for one, other in (first, second), (second, first):
        if any(function is other for function in one.parameter_functions):
            raise ValueError(f"{names} are not independent, as one is among the parameters of the other.")
    times = [None if noise.times is None else noise.times.tolist() for noise in noises]
    if times[0] != times[1]:
        raise ValueError(f"{names} have noises with different times. Give all the same times, or none.")
