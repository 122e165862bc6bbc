"""One realisation of white noise, seen by several spaces."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..cells.basis import Basis
from ..cells.space import check_space
from ..random.normals import Seed
from ..supermesh.intersection import check_compatible, fineness
from .realisation import Realisation, Sampler, Source
from .transfer import Conditioner
from .white import WhiteNoise


class Coupling(Sampler):
    """A sampler that puts one realisation into each of some existing noises. Making one is collective.

    The finest of them gets the realisation that it would draw alone.
    """

    def __init__(self, noises: Sequence[WhiteNoise]) -> None:
        members = list(dict.fromkeys(noise._realisation for noise in noises))
        check_compatible([member.space.V for member in members])
        super().__init__(members)
        for member in members:
            member.space.check_unmoved()
        self._conditioners: dict[tuple[Basis, ...], Conditioner] = {}
        members = sorted(
            members, key=lambda each: max(fineness(c.basis) for c in each.space.components), reverse=True
        )
        for component in range(len(members[0].z)):
            self._add_component(members, component)
        #: The number of cells in the supermesh, on all ranks together.
        self.simplices = self.comm.allreduce(
            max((c.pieces.simplices for c in self._conditioners.values()), default=0)
        )

    def _add_component(self, members: list[Realisation], component: int) -> None:
        basis = {member: member.space.components[component].basis for member in members}
        # A member reads its normals from the largest basis on the same cells that contains its own.
        source = {
            member: max((m for m in members if basis[m].contains(basis[member])), key=lambda m: basis[m].size)
            for member in members
        }
        distinct = list(dict.fromkeys(source.values()))
        self.add_draw(distinct[0], component)
        if len(distinct) > 1:
            bases = tuple(basis[member] for member in distinct)
            if bases not in self._conditioners:
                self._conditioners[bases] = Conditioner(bases)
            self._conditioners[bases].add_to(self, component, [member.z[component] for member in distinct])
        for member in members:
            if source[member] is not member:
                self.add(
                    partial(
                        np.copyto, member.z[component], source[member].z[component][:, : basis[member].size]
                    )
                )
            if member is not distinct[0]:
                self.add_load(member, component)


class CoupledWhiteNoise(Sequence[WhiteNoise]):
    """One white noise tested against several spaces: a sequence with a :class:`WhiteNoise` for each.

    The covariance between the vectors of any two members is their mixed mass matrix. The member
    on the mesh with most cells equals ``WhiteNoise`` of that space with the same seed and index.
    Every call is collective.

    Parameters
    ----------
    spaces : sequence of firedrake.FunctionSpace
        Two or more spaces with one value shape, in any order. Their meshes need not be nested
        or partitioned alike, and two meshes may cover different regions.
    seed : int, sequence of int, numpy.random.SeedSequence or None
        None draws fresh entropy.
    """

    def __init__(self, spaces: Iterable[Any], *, seed: Seed = None) -> None:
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
        first = WhiteNoise(spaces[0], seed=seed)
        self._members = (first, *(WhiteNoise(V, seed=first.seed) for V in spaces[1:]))
        self._coupling = Coupling(self._members)
        self._source = Source(self._coupling, first._source.stream)
        for member in self._members:
            member._source = self._source

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, i: Any) -> Any:
        return self._members[i]

    @property
    def seed(self) -> Seed:
        """The seed as it was given, or the entropy drawn in place of None."""
        return self[0].seed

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
        self._source.sample(index)
        return self

    def set_normals(self, z: ArrayLike) -> Self:
        """Make every member the linear image of ``z``, this rank's :attr:`num_normals` values."""
        self[0].set_normals(z)
        return self
