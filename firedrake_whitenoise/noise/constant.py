"""Uncertain parameters, as Constants that follow the samples."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._backend.subclasses import DerivedConstant
from ..random import activity, seeds
from ..random.directions import Directions, Layout, Normals
from ..random.distributions import Marginal
from ..random.inputs import Draw, Driven, RandomInput
from ..random.normals import Stream, checked_index, checked_sampling
from ..random.seeds import Seed
from ..random.sobol import Points

#: Realisations are computed in blocks of about this many numbers.
BLOCK = 128

#: Sets a constant's stream apart from that of a noise with the same seed.
_TAG = 2**32 - 2


class RandomConstant(DerivedConstant, RandomInput):
    """An uncertain number, vector or matrix: a Firedrake Constant that follows the samples.

    Use it wherever a Constant goes. In a model's ``noise`` it is equal on both levels of a pair, and takes
    the first Sobol' coordinates. It starts as realisation 0, and has the same value on every rank.

    Parameters
    ----------
    distribution : optional
        Anything with a ``ppf``, such as ``scipy.stats.lognorm(0.3)``, or one of SciPy's random variables
        with an ``icdf``. The default is the standard normal. Its parameters may be arrays of ``shape``.
    shape : int or tuple of int
        The entries are independent.
    seed : int, sequence of int, numpy.random.SeedSequence or None
        None draws fresh entropy. Constants that should be independent need different seeds.
    sampling : {"random", "antithetic", "sobol"}
        As for :class:`WhiteNoise`. The opposite of the quantile p is the quantile 1 − p.
    comm : mpi4py.MPI.Comm, optional
        The ranks that make it together, and agree on its seed. Without it, only ``seed=None`` outside a
        model communicates, on ``COMM_WORLD``.
    name : str, optional
        The Constant's name.

    Examples
    --------
    >>> import scipy.stats
    >>> from firedrake import *
    >>> from firedrake_whitenoise import RandomConstant
    >>> recharge = RandomConstant(scipy.stats.uniform(2, 1), seed=1)
    >>> total = recharge * dx(UnitSquareMesh(2, 2))
    >>> _ = recharge.sample(7)
    >>> print(2 < assemble(total) < 3, float(recharge.set_normals([0])))
    True 2.5
    """

    def __init__(
        self,
        distribution: Any = None,
        shape: int | Sequence[int] = (),
        *,
        seed: Seed = None,
        sampling: str = "random",
        comm: MPI.Comm | None = None,
        name: str | None = None,
    ) -> None:
        if comm is not None and not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, such as ensemble.comm, not {comm!r}.")
        shape = _checked_shape(shape)
        self._distribution, self._marginal = distribution, Marginal(distribution, shape)
        self._sampling, self._seed = checked_sampling(sampling, comm), _agreed_seed(seed, comm)
        super().__init__(np.zeros(shape), name=name)
        self.comm = None
        points = Points(seeds.child(self._seed, _TAG)) if sampling == "sobol" else None
        self._draw = self._drawing(_normals(self._seed, self.num_normals, sampling != "random", points))
        self.sample(0)

    @property
    def distribution(self) -> Any:
        """The distribution as it was given."""
        return self._distribution

    @property
    def seed(self) -> Seed:
        """The seed as it was given, or the entropy drawn in place of None."""
        return self._seed

    @property
    def sampling(self) -> str:
        """The sampling as it was given."""
        return self._sampling

    @property
    def index(self) -> int | None:
        """The number of the realisation held; None after :meth:`set_normals` or :meth:`assign`."""
        return self._index

    @property
    def num_normals(self) -> int:
        """How many values :meth:`set_normals` takes: one for each entry, the same on every rank."""
        return math.prod(self.ufl_shape)

    def sample(self, index: int | None = None) -> Self:
        """Become realisation ``index`` (0 <= index < 2**63), or the next one, in place."""
        index = checked_index(self._last + 1 if index is None else index)
        self._draw(index)
        self._last: int = index
        return self

    def set_normals(self, z: ArrayLike) -> Self:
        """Become the distribution's quantile Φ(z), entry by entry."""
        if np.iscomplexobj(z):
            raise TypeError(f"z must be real, but it is complex: {z!r}")
        z = np.array(z, dtype=float)
        if z.shape not in ((self.num_normals,), self.ufl_shape) or not np.isfinite(z).all():
            raise ValueError(f"z must be num_normals = {self.num_normals} finite values, but it is {z}")
        self._hold(self._marginal(z.reshape(self.ufl_shape)), None, z[None], 0)
        return self

    def get_normals(self) -> np.ndarray:
        """Return the :attr:`num_normals` normals in a new, flat array: the inverse of :meth:`set_normals`.

        If another value has been assigned, it raises ValueError, unless the distribution is the default.
        """
        values, z, row = self._drawn
        held = self.dat.data_ro.flatten()
        if self._distribution is None and np.isfinite(held).all():
            return held
        if not np.array_equal(held, np.ravel(values)):
            raise ValueError(
                "get_normals() has no normals to return: the RandomConstant has been assigned another value "
                "since it was drawn. Call sample() or set_normals() first."
            )
        return z[row].flatten()

    def assign(self, value: Any, **options: Any) -> Self:
        """Hold this value until the next sample."""
        super().assign(value, **options)
        self._index: int | None = None
        return self

    def _hold(self, values: np.ndarray, index: int | None, z: np.ndarray, row: int) -> None:
        """Take the values, which the normals ``z[row]`` give."""
        self._set_values(values)
        self._index, self._drawn = index, (values, z, row)
        activity.note_draw(self)

    def _drawing(self, normals: Callable[[int, int], np.ndarray]) -> Draw:
        """Return a function that draws from these normals into this constant."""
        most = max(BLOCK // self.num_normals, 1) if self._marginal.takes_rows else 1
        held, z, values = range(0), np.empty(0), np.empty(0)
        finite = np.empty(0, bool)

        def draw(index: int) -> None:
            nonlocal held, z, values, finite
            if index not in held:
                # The block depends on the index alone. Early blocks are small, as a ppf may be slow.
                size = 1 << max(min(most, index).bit_length() - 1, 0)
                start = index - index % size
                z = normals(start, size).reshape(size, *self.ufl_shape)
                values = self._marginal.unchecked(z) if size > 1 else self._marginal(z[0])[None]
                held, finite = range(start, start + size), np.isfinite(values).reshape(size, -1).all(axis=1)
            row = index - held.start
            self._hold(values[row] if finite[row] else self._marginal(z[row]), index, z, row)

        return draw

    @property
    def coordinates(self) -> int:
        """For the estimator: how many Sobol' coordinates this takes."""
        return self.num_normals

    def couple(self, coarse: Self | None, seed: SeedSequence) -> Draw:
        """For the estimator: return a function that draws this constant and ``coarse`` together."""
        return self._with(coarse, _normals(seed, self.num_normals, False, None))

    def couple_in_pairs(
        self, coarse: Self | None, seed: SeedSequence, points: Points | None, fields: Sequence[Driven]
    ) -> Draw:
        """For the estimator: as :meth:`couple`, for antithetic or Sobol' sampling."""
        return self._with(coarse, _normals(seed, self.num_normals, True, points))

    def _with(self, coarse: Self | None, normals: Callable[[int, int], np.ndarray]) -> Draw:
        if coarse is not None and coarse.ufl_shape != self.ufl_shape:
            raise ValueError(
                f"A RandomConstant has shape {self.ufl_shape} on one level and {coarse.ufl_shape} on the one "
                "below. Give it the same shape on every level."
            )
        draws = [each._drawing(normals) for each in (self, coarse) if each is not None]

        def draw(index: int) -> None:
            for each in draws:
                each(index)

        return draw

    def normals(self) -> Normals:
        """For the estimator: return access to the normals."""
        return _ConstantNormals(self)

    def describe(self) -> str:
        """For the estimator: return the text by which a checkpoint knows this constant."""
        return f"a random constant of shape {self.ufl_shape}"


class _ConstantNormals(Normals):
    def __init__(self, constant: RandomConstant) -> None:
        self._constant, self.size = constant, constant.num_normals

    def read(self) -> np.ndarray:
        _, z, row = self._constant._drawn
        return z[row].flatten()

    def write(self, z: np.ndarray) -> None:
        self._constant.set_normals(z)

    def directions(self, layout: Layout) -> list[Directions]:
        return [Directions.identity(self.dimension, is_owner=True)]

    @property
    def dimension(self) -> int:
        return self.size


def _normals(seed: Seed, size: int, paired: bool, points: Points | None) -> Callable[[int, int], np.ndarray]:
    """Return a function from a first index and a count to the normals of those realisations, one a row."""
    key, counters = seeds.child(seed, _TAG).generate_state(2, np.uint64), -(-size // 4)
    steered = min(size, points.width) if points else 0
    point = points.normals(steered, MPI.COMM_SELF) if points and steered else None

    def rows(start: int, count: int) -> np.ndarray:
        words = np.random.Philox(key=key, counter=start * counters).random_raw((count, 4 * counters))
        z = ndtri(((words[:, :size] >> np.uint64(12)) + 0.5) * 2.0**-52)
        for row in range(count) if point else ():
            z[row, :steered] = point(start + row)  # type: ignore[misc]
        return z

    def pairs(start: int, count: int) -> np.ndarray:
        if points:
            points.check_index(start)
        z = rows(start // 2, (start % 2 + count + 1) // 2)
        return np.stack([z, -z], axis=1).reshape(-1, size)[start % 2 :][:count]

    return pairs if paired else rows


def _checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    message = f"shape must be a tuple of positive integers, such as () or (2,), not {shape!r}."
    try:
        axes = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise TypeError(message) from None
    if min(axes, default=1) < 1:
        raise ValueError(message)
    return axes


def _agreed_seed(seed: Seed, comm: MPI.Comm | None) -> Seed:
    """Return a seed that is equal on the ranks, without waiting for any that may never make this constant."""
    if comm is None and seed is None:
        seed = seeds.default_seed()
    return Stream(seed, MPI.COMM_SELF if comm is None else comm).seed
