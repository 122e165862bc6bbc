"""Priors that are joined: the parts of a sum, and components that are correlated or conditioned together."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from firedrake import Cofunction, Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from ..collective import together
from ..linear.scales import largest
from ..noise.white import WhiteNoise
from ..random.faults import Faults
from .parameters import Parameter, Value, ValueLike
from .prior import Prior
from .response import Source, fixed_loads
from .scaling import Factor

#: A correlation matrix may miss its symmetry, its unit diagonal and its semidefiniteness by this much.
ROUNDING = 1e-10
#: Components count as alike if their covariances differ by this fraction, for the sake of iterative solves.
ALIKE = 1e-3
#: A random form changes in every sample, so only this many of its values are checked for that.
CHECKS = 8


class Part:
    """A prior as a law on all the dofs of its field: u = mean + D L z. Every method is collective.

    z has the prior's unit samples, and L mixes its components at each node. L is the symmetric root of the
    ``correlation``, or 1 if that is None. Arrays hold this rank's dofs, with the components interleaved.

    Attributes
    ----------
    correlation : numpy.ndarray
        The present matrix, which is replaced whenever it changes.
    """

    def __init__(self, prior: Prior, V: WithGeometry, correlation: ValueLike | None) -> None:
        self.prior, self.correlation = prior, np.eye(V.value_size)
        self.parameter = None if correlation is None else _parameter(correlation, V)
        self._root: np.ndarray | None = None
        self._checked: list[object] = []

    def refresh(self, approximation: float | None = None) -> None:
        prior = self.prior
        prior.refresh(approximation)
        if self.parameter is None:
            return
        self.parameter.follow(self._use)
        if prior.copies == 1 and len(self._checked) < CHECKS and prior.version not in self._checked:
            self._check_alike()
            self._checked.append(prior.version)

    def _use(self, matrix: Value) -> None:
        with together(self.prior.comm):
            values, vectors = np.linalg.eigh(matrix := _checked(np.asarray(matrix)))
        root = (vectors * np.sqrt(np.where(values > 1e-15, values, 0))) @ vectors.T
        self.correlation, self._root = self.prior.comm.bcast((matrix, root))

    def _check_alike(self) -> None:
        """Raise unless the components of z are independent, with one covariance.

        Then, and only then, the covariance commutes with a generic mixing of the components.
        """
        prior, count = self.prior, len(self.correlation)
        with stop_annotating():
            (dual,) = fixed_loads(prior.space, 1)
        mixing = np.random.default_rng(0).normal(size=(count, count))
        before = prior.covary_scaled(_mixed(dual, mixing), 1.0)
        after = _mixed(prior.covary_scaled(dual, 1.0), mixing)
        gap, size = largest(prior.comm, [before - after, after])
        if gap > ALIKE * size:
            raise ValueError(
                "correlation= needs components that are otherwise independent, and solve the same equation "
                "with the same boundary conditions. This field's do not, so they would get another "
                "correlation. Leave it out, or use a FieldSum of fields whose components are alike."
            )

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Return D times an array."""
        columns = values.reshape(-1, self.prior.copies).T
        return self.joined([x * factor for x, factor in zip(columns, self.prior.scaling.factors)])

    def _by_copy(self, values: np.ndarray) -> Iterator[np.ndarray]:
        return iter(values.reshape(-1, self.prior.copies).T)

    def _mix(self, values: np.ndarray) -> np.ndarray:
        return values if self._root is None else _mixed(values, self._root)

    def joined(self, columns: Sequence[Factor]) -> np.ndarray:
        """Return one array for the values of each copy."""
        result = np.empty((self.prior.size, len(columns)))
        for copy, column in enumerate(columns):
            result[:, copy] = column
        return result.ravel()

    def sample(self, source: Source) -> np.ndarray:
        """Return the sample for a noise, less the mean."""
        prior = self.prior
        loads = prior.response.load.columns(source).T
        units = [prior.restrict(prior.response.apply(load)).copy() for load in loads]
        return self._scaled(self._mix(self.joined(units)))

    def transposed(self, source: Source, dual: np.ndarray) -> Source:
        """Return the transpose of `sample` times an array, in the space that is dual to the source's."""
        prior, columns = self.prior, self._by_copy(self._mix(self._scaled(dual)))
        loads = [prior.response.transpose(prior.extend(column)).copy() for column in columns]
        return prior.response.load.transposed(source, np.transpose(loads))

    def covary(self, dual: np.ndarray) -> np.ndarray:
        """Return the covariance times an array."""
        columns = self._by_copy(self._mix(self._mix(self._scaled(dual))))
        return self._scaled(self.joined([self.prior.covary_scaled(column, 1.0) for column in columns]))

    def inverse(self, precision: Callable[[int, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Return the inverse of the covariance times an array. ``precision`` applies that of each copy."""
        if self._root is not None:  # The inverse is that of the copies, times D ρ⁻¹ D⁻¹.
            stds = self._scaled(np.ones(len(values)))
            if np.linalg.eigvalsh(self.correlation)[0] < ROUNDING:
                raise ValueError("The covariance has no inverse, since the correlation matrix has none.")
            units = np.divide(values, stds, out=values.copy(), where=stds != 0)
            values = stds * _mixed(units, np.linalg.inv(self.correlation))
        return self.joined([precision(copy, column) for copy, column in enumerate(self._by_copy(values))])

    def exact_variances(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Prior.exact_variances`."""
        prior, copies = self.prior, self.prior.copies
        variances, local = np.zeros(prior.size), numbers - prior.start * copies
        nodes, exact = prior.solve_for_variances(np.unique(numbers // copies))
        variances[nodes], own = exact, local[(local >= 0) & (local < prior.size * copies)]
        return own, self._scaled(self._scaled(variances.repeat(copies)))[own]


class Combination:
    """The sum of independent parts in V. It has the methods of a `Prior` with a single copy.

    Its sources are lists, with one for each part.
    """

    copies = 1

    def __init__(self, parts: Sequence[Part], V: WithGeometry, faults: Faults) -> None:
        self.parts, self.space, self.shape, self.faults = parts, V, V.value_shape, faults
        first = parts[0].prior
        self.comm, self.size, self.start = V.comm, first.size * first.copies, first.start * first.copies
        self.meshes = list(dict.fromkeys(mesh for part in parts for mesh in part.prior.meshes))
        correlations = [part.parameter for part in parts if part.parameter is not None]
        read = [x for part in parts for x in part.prior.terminals]
        read += [x for each in correlations for x in (*each.functions, *each.constants)]
        self.terminals = list(dict.fromkeys(read))
        self.shaping = [f for part in parts for f in part.prior.shaping]
        self.shaping += [f for each in correlations for f in each.functions]
        self._covariances, self._part_means = list[object](), list[object]()

    def prepare_for_data(self) -> None:
        for part in self.parts:
            part.prior.prepare_for_data()

    def pinned_refresh(self) -> Callable[[], None]:
        return partial(self.refresh, [part.prior.response.approximation for part in self.parts])

    @property
    def solves(self) -> int:
        return sum(part.prior.solves * part.prior.copies for part in self.parts)

    def expect(self, count: int) -> None:
        for part in self.parts:
            part.prior.expect(count * part.prior.copies)

    def refresh(self, approximation: Sequence[float | None] | None = None) -> None:
        for k, part in enumerate(self.parts):
            part.refresh(approximation[k] if approximation else None)
        self.follow_parts()

    def follow_parts(self) -> None:
        """Take up the changes of parts that have been refreshed."""
        covariances = [x for part in self.parts for x in (part.prior.revision, part.correlation)]
        if not are_same(covariances, self._covariances):
            self._covariances, self.revision = covariances, object()
        means: list[object] = [part.prior.means for part in self.parts]
        if not are_same(means, self._part_means):
            total = np.sum([part.joined(part.prior.means) for part in self.parts], axis=0)
            self._part_means, self.means = means, list[Factor]([total])

    def columns(self, function: Function | Cofunction) -> np.ndarray:
        return function.dat.data.reshape(-1, 1)

    def source(self, noises: Sequence[WhiteNoise]) -> list[Source]:
        return [part.prior.source([noise]) for part, noise in zip(self.parts, noises, strict=True)]

    def auxiliary_normals(self, noise: WhiteNoise) -> None:
        return None

    def fill(
        self,
        out: np.ndarray,
        source: Sequence[Source | None] | None,
        auxiliary: object = None,
        dt: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        out[:, 0] = 0 if centred else self.means[0] * (dt or 1)
        for part, own in zip(self.parts, source or ()):
            if own is not None:
                out[:, 0] += part.sample(own)

    def covary(self, copy: int, dual: np.ndarray) -> np.ndarray:
        return np.sum([part.covary(dual) for part in self.parts], axis=0)

    def variance(self, copy: int) -> np.ndarray:
        each = [p.joined(list(map(p.prior.variance, range(p.prior.copies)))) for p in self.parts]
        return np.sum(each, axis=0)

    def exact_variances(self, copy: int, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, variances = zip(*(part.exact_variances(numbers) for part in self.parts))
        return own[0], np.sum(variances, axis=0)


AnyPrior: TypeAlias = Prior | Combination


def priors_in(prior: AnyPrior) -> list[Prior]:
    """Return the priors that a combination is made of, or the prior itself."""
    return [prior] if isinstance(prior, Prior) else [part.prior for part in prior.parts]


def are_same(these: Sequence[object], those: Sequence[object]) -> bool:
    """Whether two lists hold the very same objects."""
    return len(these) == len(those) and all(x is y for x, y in zip(these, those))


def _mixed(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, len(matrix)) @ matrix).ravel()


def _parameter(correlation: ValueLike, V: WithGeometry) -> Parameter:
    if V.value_size < 2:
        raise ValueError(
            "correlation= is between the components of a vector field, and V has only one. Use a "
            "VectorFunctionSpace with a component for each property."
        )
    if V.block_size != V.value_size:
        raise ValueError(f"correlation= needs a space of scalar components, and {V.ufl_element()} is not.")
    parameter = Parameter("correlation", correlation, [(V.value_size,) * 2], [V.mesh()])
    if not parameter.is_uniform:
        raise NotImplementedError(
            "correlation must be the same everywhere. For one that varies, use a FieldSum of fields with "
            "different correlations, and let their std vary."
        )
    return parameter


def _checked(matrix: np.ndarray) -> np.ndarray:
    """Return a correlation matrix without its rounding errors, or raise if this is none."""
    if not np.isfinite(matrix).all():
        cause = "it is not finite"
    elif abs(matrix - matrix.T).max() > ROUNDING:
        cause = "it is not symmetric"
    elif abs(matrix.diagonal() - 1).max() > ROUNDING:
        cause = "its diagonal is not 1. Give the standard deviations as std="
    elif abs(matrix).max() > 1 + ROUNDING:
        cause = "it has an entry beyond ±1"
    elif (least := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING:
        cause = f"it is not positive semidefinite: it has the eigenvalue {least:.2g}"
    else:
        return (matrix + matrix.T) / 2 - np.diag(matrix.diagonal() - 1)
    raise ValueError(f"correlation = {matrix.tolist()} is no correlation matrix, as {cause}.")
