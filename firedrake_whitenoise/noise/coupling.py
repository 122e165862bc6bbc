"""The pipeline that puts one realisation into several noises."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..cells.basis import Basis
from ..random.normals import Generator
from ..supermesh.intersection import check_compatible, fineness
from .pipeline import Pipeline
from .realisation import Realisation
from .transfer import Transfer

Transfers = dict[tuple[Basis, ...], Transfer]


def by_fineness(realisations: Sequence[Realisation]) -> list[Realisation]:
    """Return the distinct members, the leading one first, or raise if they cannot be coupled. Collective."""
    members = list(dict.fromkeys(realisations))
    check_compatible([member.space.V for member in members])
    for member in members:
        member.space.check_unmoved()
    return sorted(
        members, key=lambda each: max(fineness(c.basis) for c in each.space.components), reverse=True
    )


class Coupling(Pipeline):
    """A pipeline whose members all see one white noise. Making one is collective.

    The finest member gets the normals that it would draw alone. If only some members are ``filled``, the
    others keep their values, and the pipelines that fill those can share ``transfers``.
    """

    def __init__(
        self,
        realisations: Sequence[Realisation],
        filled: Sequence[Realisation] | None = None,
        generator: Generator | None = None,
        transfers: Transfers | None = None,
    ) -> None:
        members = by_fineness(realisations)
        super().__init__(filled or members, generator)
        self._transfers = {} if transfers is None else transfers
        for component in range(len(members[0].z)):
            self._add_component(members, component)
        for member in members:
            member.space.trim()
        #: The number of cells in the supermesh, on all ranks together.
        self.simplices = self.comm.allreduce(
            max((c.pieces.simplices for c in self._transfers.values()), default=0)
        )

    def _add_component(self, members: list[Realisation], component: int) -> None:
        basis = {member: member.space.components[component].basis for member in members}
        # On one mesh, a lower degree copies its normals from the highest degree.
        source = {
            member: max((m for m in members if basis[m].contains(basis[member])), key=lambda m: basis[m].size)
            for member in members
        }
        distinct, z = list(dict.fromkeys(source.values())), partial(self.normals_of, component=component)
        self.add_draw(distinct[0], component)
        if any(source[member] is not distinct[0] for member in self.realisations):
            bases = tuple(basis[member] for member in distinct)
            if bases not in self._transfers:
                self._transfers[bases] = Transfer(bases)
            self._transfers[bases].add_to(self, component, list(map(z, distinct)))
        for member in self.realisations:
            if source[member] is not member:
                self.add(partial(np.copyto, z(member), z(source[member])[:, : basis[member].size]))
            if member is not distinct[0]:
                self.add_load(member, component)
