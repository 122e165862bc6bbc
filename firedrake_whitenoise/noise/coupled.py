"""One realisation of white noise, seen by several spaces."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..cells.space import check_space
from ..collective import unanimous
from ..random.normals import checked_sampling
from ..random.seeds import Seed
from ..random.times import aligned, checked_times
from ..supermesh.intersection import check_compatible
from .paths import pipeline_for
from .white import Cursor, WhiteNoise


class CoupledWhiteNoise(Sequence[WhiteNoise]):
    """One white noise tested against several spaces: a sequence with a :class:`WhiteNoise` for each.

    The covariance between the vectors of any two members is their mixed mass matrix. The member
    on the mesh with most cells equals ``WhiteNoise`` of that space with the same seed, sampling, times
    and index. Every call is collective.

    Parameters
    ----------
    spaces : sequence of firedrake.FunctionSpace
        Two or more spaces with one value shape, in any order. Their meshes need not be nested
        or partitioned alike, and two meshes may cover different regions.
    times : sequence, optional
        For noise in space and time: the times of each space, or one grid for all. They need not be nested.
        The covariance of two increments is the overlap of their intervals times the mixed mass matrix.
        Each member walks the path on its own, with its ``steps()`` and ``step(k)``.
    seed : int, sequence of int, numpy.random.SeedSequence or None
        None draws fresh entropy.
    sampling : {"random", "antithetic", "sobol"}
        As for :class:`WhiteNoise`.

    Examples
    --------
    Both members see the same noise, so they agree on its integral.

    >>> from firedrake import *
    >>> from firedrake_whitenoise import CoupledWhiteNoise
    >>> spaces = [FunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (8, 5)]
    >>> fine, coarse = CoupledWhiteNoise(spaces, seed=1).sample(3)
    >>> print(abs(assemble(fine.field * dx) - assemble(coarse.field * dx)) < 1e-12)
    True
    """

    def __init__(
        self,
        spaces: Iterable[WithGeometry],
        *,
        times: ArrayLike | None = None,
        seed: Seed = None,
        sampling: str = "random",
    ) -> None:
        # A function space can be iterated too, over its blocks.
        if hasattr(spaces, "ufl_element") or not isinstance(spaces, Iterable):
            raise TypeError(f"spaces must be a list of function spaces, not a {type(spaces).__name__}")
        spaces = list(spaces)
        if len(spaces) < 2:
            raise ValueError(
                f"spaces must hold two or more function spaces, not {len(spaces)}: use WhiteNoise for one"
            )
        for i, V in enumerate(spaces):
            check_space(V, f"spaces[{i}]")
        check_compatible(spaces)
        checked_sampling(sampling, spaces[0].comm)
        grids = _grids(times, len(spaces), spaces[0].comm)
        first = WhiteNoise(spaces[0], times=grids[0], seed=seed)
        others = (WhiteNoise(V, times=grid, seed=first.seed) for V, grid in zip(spaces[1:], grids[1:]))
        self._members = (first, *others)
        self._coupling = pipeline_for([member._realisation for member in self._members])
        self._cursor = Cursor(self._coupling, first._cursor.stream, sampling)
        for member in self._members:
            member._cursor = self._cursor

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, i: Any) -> Any:
        return self._members[i]

    @property
    def seed(self) -> Seed:
        """The seed as it was given, or the entropy drawn in place of None."""
        return self[0].seed

    @property
    def sampling(self) -> str:
        """The sampling as it was given."""
        return self[0].sampling

    @property
    def index(self) -> int | None:  # type: ignore[override]
        """The number of the realisation held; None after :meth:`set_normals`."""
        return self[0].index

    @property
    def num_normals(self) -> int:
        """How many values :meth:`set_normals` takes on this rank."""
        return self[0].num_normals

    @property
    def num_supermesh_cells(self) -> int:
        """How many simplices libsupermesh cut the meshes into, on all ranks; 0 if they are nested."""
        return self._coupling.simplices

    def sample(self, index: int | None = None) -> Self:
        """Put realisation ``index``, or the next one, into every member."""
        self._cursor.sample(index)
        return self

    def steps(self) -> Iterator[tuple[float, float]]:
        """Walk all members together, if they have the same times: see :meth:`WhiteNoise.steps`."""
        walks = [member.steps() for member in self._members_with_same_times()]
        return (each[0] for each in zip(*walks, strict=True))

    def step(self, k: int) -> Self:
        """Put step ``k`` into every member, if they have the same times."""
        for member in self._members_with_same_times():
            member.step(k)
        return self

    def _members_with_same_times(self) -> Sequence[WhiteNoise]:
        grids = [member.times for member in self if member.times is not None]
        if grids and not all(np.array_equal(grid, grids[0]) for grid in aligned(grids)):
            raise ValueError("The members have different times, so step each on its own: noise[0].steps().")
        return self._members

    def set_normals(self, z: ArrayLike) -> Self:
        """Make every member the linear image of ``z``, this rank's :attr:`num_normals` values."""
        self[0].set_normals(z)
        return self

    def get_normals(self) -> np.ndarray:
        """Return this rank's normals of all members in a new array: see :meth:`WhiteNoise.get_normals`."""
        return self[0].get_normals()


def _grids(times: Any, count: int, comm: MPI.Comm) -> Sequence[np.ndarray | None]:
    """Return the times of each member."""
    listed = isinstance(times, Sequence | np.ndarray) and np.iterable(times)
    given = len(times) if listed and any(each is None or np.iterable(each) for each in times) else None
    if not unanimous(comm, given):
        raise ValueError(
            "times must be the same on every rank, but the ranks have different numbers of grids."
        )
    if given is None:
        return [checked_times(times, comm)] * count
    if given != count:
        raise ValueError(f"times has {given} grids for {count} spaces. Give one each, or one for all.")
    return [checked_times(grid, comm, f"times[{i}]") for i, grid in enumerate(times)]
