"""White noise as the right-hand side of a variational problem."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
import petsctools
from firedrake import Function, PETSc
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from numpy.random import SeedSequence
from numpy.typing import ArrayLike

from .._backend.cells import owned_size
from .._backend.numbering import owned_cells
from .._backend.subclasses import NoiseCofunction
from ..cells.space import Space, check_space
from ..random.directions import Normals
from ..random.inputs import Draw, Driven, RandomInput, Resolution
from ..random.normals import Generator, Stream, checked_sampling
from ..random.seeds import Seed
from ..random.sobol import Points
from ..random.times import checked_times
from .coupling import Coupling
from .paths import Paths, pipeline_for
from .pipeline import checked_normals
from .realisation import Realisation
from .steering import WhiteNormals

# The tags that set the auxiliary and the reserved normals apart from those of cells, pieces and modes.
_AUXILIARY, _RESERVED = 2**15 + 1, 2**15 + 2


class WhiteNoise(NoiseCofunction, RandomInput):
    """White noise tested against a space: the Cofunction with entries ⟨W, φᵢ⟩ ~ N(0, mass matrix).

    Use it as a linear form: ``solve(a == W, u)``, ``sqrt(dt)*W + f*v*dx``, ``F - W == 0``.
    It starts as realisation 0. Every call is collective on the mesh's communicator.

    Parameters
    ----------
    V : firedrake.FunctionSpace
        Any space of square-integrable functions. The components of a vector are independent.
    times : sequence of float, optional
        Increasing times, for noise in space and time. A realisation is then a path, and the noise holds its
        increment over one step, with the covariance Δt times the mass matrix: see :meth:`steps`.
    seed : int, sequence of int, numpy.random.SeedSequence or None
        None draws fresh entropy. Noises that should be independent need different seeds.
    sampling : {"random", "antithetic", "sobol"}
        With "antithetic", realisations 2i and 2i + 1 are opposite. With "sobol", the coarsest modes of such
        pairs also follow scrambled Sobol' points, and indices end at 2**33. Over seeds, each realisation is
        exactly white noise, and two seeds are independent replicates.
    name : str, optional
        The Cofunction's name.

    Notes
    -----
    A realisation depends on the seed, the index, the mesh and the space, and not on the number
    of ranks, the partition or the numbering. If the mesh moves, the next sample raises.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import WhiteNoise
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> W, u, v = WhiteNoise(V, seed=1), Function(V), TestFunction(V)
    >>> a = (TrialFunction(V) * v + inner(grad(TrialFunction(V)), grad(v))) * dx
    >>> _ = solve(a == W.sample(7), u)
    >>> W.sample().index
    8

    In space and time, it holds one increment after the other.

    >>> dW = WhiteNoise(V, times=[0, 0.25, 1], seed=1)
    >>> [(t, dt) for t, dt in dW.sample(3).steps()]
    [(0.25, 0.25), (1.0, 0.75)]
    """

    comm: MPI.Comm

    def __init__(
        self,
        V: WithGeometry,
        *,
        times: ArrayLike | None = None,
        seed: Seed = None,
        sampling: str = "random",
        name: str | None = None,
    ) -> None:
        check_space(V)
        checked_sampling(sampling, V.comm)
        grid = checked_times(times, V.comm)
        stream = Stream(seed, V.comm)
        petsctools.cite("Croci2018")
        super().__init__(V, name)
        with PETSc.Log.Event("WhiteNoiseSetUp"):
            self._realisation = Realisation(Space(V), self, grid)
            pipeline = pipeline_for([self._realisation])
        self._cursor = Cursor(pipeline, stream, sampling)

    @property
    def seed(self) -> Seed:
        """The seed as it was given, or the entropy drawn in place of None."""
        return self._cursor.stream.seed

    @property
    def sampling(self) -> str:
        """The sampling as it was given."""
        return self._cursor.sampling

    @property
    def index(self) -> int | None:
        """The number of the realisation held; None after :meth:`set_normals`."""
        return self._realisation.index

    @property
    def times(self) -> np.ndarray | None:
        """The ends of the steps, read-only; None for noise in space alone."""
        return self._realisation.times

    @property
    def step_index(self) -> int | None:
        """The number of the step held; None without times."""
        return None if self.times is None else self._realisation.step

    @property
    def dt(self) -> float | None:
        """The length of the step held; None without times."""
        times, k = self.times, self._realisation.step
        return None if times is None else times.item(k + 1) - times.item(k)

    @property
    def num_normals(self) -> int:
        """How many values :meth:`set_normals` takes on this rank: with times, those of a whole path.

        Making a field with a ``trend`` adds one for each coefficient, at the end of rank 0's.
        """
        return self._cursor.pipeline.num_normals + self._cursor.reserved * (self.comm.rank == 0)

    @property
    def field(self) -> Function:
        """The noise as a cell-wise discontinuous Function, for use inside integrals.

        It follows each new sample, and ``assemble(inner(W.field, v)*dx)`` equals ``W``.
        After an assignment to the noise, reading this attribute brings it up to date.
        """
        self._realisation.follow_assignment()
        return self._realisation.field

    @property
    def is_steered(self) -> bool:
        """For a field: whether an estimator has moved the last sample, which keeps its auxiliary normals."""
        return self._cursor.is_steered

    def existing_field(self) -> list[Function]:
        """For a field: return :attr:`field` in a list, which is empty if no one has asked for it."""
        return [self.field] if self._realisation.has_field else []

    def auxiliary_normals(self, count: int, component: int) -> np.ndarray:
        """For a field: return normals with the seed and index of this realisation, but independent of it.

        They are the same on all ranks and for all coupled noises, and opposite in an antithetic pair.
        """
        return self._keyed_normals(count, component, _AUXILIARY)

    def reserved_normals(self, count: int) -> np.ndarray:
        """For a field: as `auxiliary_normals`, but from now on they are among the :attr:`num_normals`."""
        cursor = self._cursor
        cursor.reserved = max(cursor.reserved, count)
        normals = self._keyed_normals(count, 0, _RESERVED)
        if self.index is None:
            normals[: len(cursor.given)] = cursor.given[:count]
        return normals

    def _keyed_normals(self, count: int, component: int, tag: int) -> np.ndarray:
        (stream, index, odd), generator = self._realisation.origin, Generator(self.comm)
        assert stream is not None  # A noise starts as realisation 0.
        generator.select(stream, index)
        keys, out = np.arange(2 * count, dtype=np.uint64).reshape(-1, 2), np.empty(count)
        generator.binder(1, component, tag)(keys, out)()
        return -out if odd else out

    def sample(self, index: int | None = None) -> Self:
        """Become realisation ``index`` (0 <= index < 2**63), or the next one, in place.

        With times, that is a path, and the noise holds its first step.
        """
        if index is None and len(self._cursor.pipeline.realisations) > 1:
            raise ValueError(
                "a member of a CoupledWhiteNoise needs an index, as sampling one samples them all: "
                "call sample(index), or sample() on the CoupledWhiteNoise"
            )
        self._cursor.sample(index)
        return self

    def steps(self) -> Iterator[tuple[float, float]]:
        """Walk the present path from its first step, yielding ``(t, dt)``.

        The noise then holds the increment over (t − dt, t].

        Examples
        --------
        :meth:`step` gives the same increments, in any order.

        >>> from firedrake import *
        >>> from firedrake_whitenoise import WhiteNoise
        >>> dW = WhiteNoise(FunctionSpace(UnitIntervalMesh(4), "CG", 1), times=[0, 0.25, 1], seed=1)
        >>> totals = [assemble(dW.field * dx) for t, dt in dW.steps()]
        >>> print(assemble(dW.step(0).field * dx) == totals[0])
        True
        """
        times = self._required_times("steps()")

        def walk() -> Iterator[tuple[float, float]]:
            end = times.item(0)
            for k in range(len(times) - 1):
                self._realisation.go_to(k)
                start, end = end, times.item(k + 1)
                yield end, end - start

        return walk()

    def step(self, k: int) -> Self:
        """Hold the present path's increment from ``times[k]`` to ``times[k + 1]``, in any order."""
        self._required_times("step()")
        self._realisation.go_to(k)
        return self

    def _required_times(self, what: str) -> np.ndarray:
        if (times := self._realisation.times) is None:
            raise ValueError(
                f"{what} needs a noise with times, and this one has none. Make it with times=, such as "
                "times=numpy.linspace(0, 1, 101), or call sample() for another realisation in space."
            )
        return times

    def set_normals(self, z: ArrayLike) -> Self:
        """Become H z, where H Hᵀ is the mass matrix and ``z`` has this rank's :attr:`num_normals`.

        With times, ``z`` has the normals of one step after the other, and the noise holds the first step.
        It stays at its present step only if :meth:`get_normals` has just returned these normals.
        """
        cursor, count = self._cursor, self._cursor.pipeline.num_normals
        cursor.is_steered = False
        if cursor.reserved:
            z, given = np.split(checked_normals(z, self.num_normals, self.comm), [count])
            cursor.pipeline.set_normals(z)
            cursor.given = self.comm.bcast(given.copy())
        else:
            cursor.pipeline.set_normals(z)
        return self

    def get_normals(self) -> np.ndarray:
        """Return this rank's :attr:`num_normals` normals in a new array: the inverse of :meth:`set_normals`.

        With times they are those of the whole path, and for a member of a :class:`CoupledWhiteNoise` those
        of all members. If other values have been assigned to the noise, it raises ValueError.

        Examples
        --------
        A Crank–Nicolson proposal moves a sample a little, and a rejection restores it.

        >>> import numpy as np
        >>> from firedrake import *
        >>> from firedrake_whitenoise import WhiteNoise
        >>> W = WhiteNoise(FunctionSpace(UnitSquareMesh(4, 4), "CG", 1), seed=1)
        >>> z, before = W.sample(3).get_normals(), W.copy()
        >>> _ = W.set_normals(0.96 * z + 0.28 * W.sample(4).get_normals())
        >>> print(np.allclose(W.set_normals(z).dat.data_ro, before.dat.data_ro))
        True
        """
        z, reserved = self._cursor.pipeline.get_normals(), self._cursor.reserved
        return np.r_[z, self.reserved_normals(reserved)][: self.num_normals] if reserved else z

    def couple(self, coarse: Self | None, seed: SeedSequence) -> Draw:
        """For the estimator: return a function that draws this noise and ``coarse`` together."""
        pair = [self] if coarse is None else [self, coarse]
        return partial(pipeline_for([noise._realisation for noise in pair]).draw, Stream(seed, self.comm))

    def couple_in_pairs(
        self, coarse: Self | None, seed: SeedSequence, points: Points | None, fields: Sequence[Driven]
    ) -> Draw:
        """For the estimator: as :meth:`couple`, for antithetic or Sobol' sampling."""

        def weights(lead: Realisation) -> np.ndarray | None:
            each = [field.influence() for field in fields if field.noise is lead.cofunction]
            return np.max(each, axis=0) if each else None

        coupling = pipeline_for([noise._realisation for noise in (self, coarse) if noise is not None])
        coupling.use_pairs(points, weights)
        return partial(coupling.draw, Stream(seed, self.comm))

    def normals(self) -> Normals:
        """For the estimator: return access to the normals, apart from those of any coupled noise."""

        def give(reserved: np.ndarray) -> None:
            self._cursor.given, self._cursor.is_steered = reserved, True

        return WhiteNormals(self._realisation, self._cursor.reserved, self.reserved_normals, give)

    def describe(self) -> str:
        """For the estimator: return the text by which a checkpoint knows this noise."""
        V = self.function_space()
        cells = self.comm.allreduce(owned_cells(next(iter(V)).mesh()))
        text, t = f"noise of {V.dim()} dofs on {cells} cells", self.times
        return text if t is None else f"{text} in {len(t) - 1} steps from {t[0]:.10g} to {t[-1]:.10g}"

    def resolution(self) -> Resolution:
        """For the estimator: return this rank's cells, and their degree."""
        keys = self._realisation.space.components[0].basis.cells.keys
        return Resolution(*owned_size(self.function_space()), int(keys[:, 0].sum()))


class Cursor:
    """A pipeline's position in its stream. The members of a coupled noise share one."""

    def __init__(self, pipeline: Coupling | Paths, stream: Stream, sampling: str) -> None:
        self.pipeline, self.stream, self.sampling = pipeline, stream, sampling
        #: How many normals fields have reserved, and the values that `set_normals` last gave those.
        self.reserved, self.given = 0, np.empty(0)
        self.is_steered = False
        if sampling != "random":
            pipeline.use_pairs(Points(stream.seed) if sampling == "sobol" else None)
        self.sample(0)

    def sample(self, index: int | None) -> None:
        """Draw this realisation, or the one after the last."""
        index = self._last + 1 if index is None else index
        self.pipeline.draw(self.stream, index)
        self._last: int = int(index)
