"""One realisation in several noises: the normals of each mesh are drawn given those of the finest."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .._backend.compilation import c_arguments, load_library
from ..cells.basis import Basis
from ..cells.geometry import chunks
from ..collective import require
from ..random.normals import Generator
from ..supermesh.intersection import check_compatible, fineness, intersect
from ..supermesh.pieces import Pieces
from .pipeline import Pipeline, batches
from .realisation import Realisation

# Tags for the generator, which make the normals of pieces and of uncovered parts independent of the cells'.
_PIECES, _UNCOVERED = 1, 2


class Transfer:
    """Draws the normals of several meshes given those of the first, which is said to lead. Collective."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self.pieces, coverage = intersect(bases, allow_mismatch=True)
        noticeable = max(1e-11, 2 * self.pieces.accuracy)
        if len(bases) > 2:
            error = NotImplementedError(
                "three or more meshes can be coupled only if they cover the same region, and these do "
                "not: couple them in pairs"
            )
            covered = all(_covered(basis, each + noticeable) for basis, each in zip(bases, coverage))
            require(bases[0].cells.comm, covered, error)
        partly = [each < 1 - noticeable for each in coverage]
        self._uncovered = [_Uncovered(self.pieces, side, cells) for side, cells in enumerate(partly)]
        self._keys = None if self.pieces.whole else self.pieces.keys()

    def add_to(self, pipeline: Pipeline, component: int, z: Sequence[np.ndarray]) -> None:
        """Append the steps that fill ``z[1:]`` given ``z[0]``."""
        pieces, lead = self.pieces, z[0]
        if self._uncovered[0].anywhere:
            # The uncovered part is one more piece. Only its term in z - sum F xi is needed.
            lead = np.empty_like(lead)
            pipeline.add(partial(np.copyto, lead, z[0]))
            self._uncovered[0].add_to(pipeline, component, lead)
        buffers = [ghosts.buffer(rows) for ghosts, rows in zip(pieces.ghosts[1:], z[1:])]
        for buffer in buffers:
            pipeline.add(partial(buffer.fill, 0))
        self._add_pieces(pipeline, component, lead, buffers)
        for ghosts, uncovered, buffer, rows in zip(pieces.ghosts[1:], self._uncovered[1:], buffers, z[1:]):
            pipeline.add(partial(ghosts.sum_into_owners, buffer, rows))
            if uncovered.anywhere:
                uncovered.add_to(pipeline, component, rows)

    def _add_pieces(
        self, pipeline: Pipeline, component: int, lead: np.ndarray, buffers: list[np.ndarray]
    ) -> None:
        cells, factors, layout = self.pieces.cells, self.pieces.factors, self.pieces.layout
        library = load_library(Path(__file__).with_name("transfer.c"), pipeline.comm, layout.defines)
        out = np.array([buffer.ctypes.data for buffer in buffers], np.uintp)
        if self._keys is None:
            pipeline.add(partial(library.restrict_whole, *c_arguments(len(cells), cells, factors, lead, out)))
            return
        # A batch ends where a cell of the leading mesh does.
        starts = [batch.start for batch in batches(len(cells), layout.width)]
        bounds = np.unique([*np.searchsorted(cells[:, 0], cells[starts, 0]), len(cells)])
        scratch = np.empty((np.diff(bounds).max(initial=0), layout.width))
        bind_normals = pipeline.generator.binder(layout.width, component, _PIECES)
        for which in map(slice, bounds[:-1], bounds[1:]):
            xi = scratch[: which.stop - which.start]
            pipeline.add(bind_normals(self._keys[which], xi), fills=xi)
            arguments = c_arguments(len(xi), cells[which], factors[which], lead, out, xi)
            pipeline.add(partial(library.restrict_pieces, *arguments))


def _covered(basis: Basis, coverage: np.ndarray) -> bool:
    """Whether no more of each cell is uncovered than a strip as wide as the rounding of its coordinates.

    A basis of degree p is concentrated at a cell's edge, and counts such a strip up to (p + 1)² times.
    """
    strip = basis.cells.rounding() / basis.cells.widths() * (basis.degree + 1) ** 2
    return bool((1 - coverage < np.maximum(strip, 1e-8)).all())


class _Uncovered:
    """The parts of one mesh's cells that the other does not cover. Each has the Gram matrix I - sum A Aᵀ."""

    def __init__(self, pieces: Pieces, side: int, partly: np.ndarray) -> None:
        basis, ghosts = pieces.bases[side], pieces.ghosts[side]
        self.anywhere = basis.cells.comm.allreduce(int(partly.sum())) > 0
        if not self.anywhere:
            return
        self._side, self._cells = side, np.flatnonzero(partly)
        self._keys = basis.cells.keys[self._cells]
        # The root below magnifies rounding, so the sum must not depend on the order in which ranks
        # and pieces add to it. Sums of multiples of 2^-52 are exact as long as they stay below 2.
        covered = np.zeros((len(partly), basis.size, basis.size))
        buffer = ghosts.buffer(covered)
        chosen = np.flatnonzero(ghosts.fetch(partly.astype(float))[pieces.cells[:, side]])
        for which in chunks(len(chosen), basis.size * pieces.layout.width):
            A = pieces.block(side, chosen[which])
            gram = np.rint(A @ A.swapaxes(1, 2) * 2.0**52) * 2.0**-52
            np.add.at(buffer, pieces.cells[chosen[which], side], gram)
        ghosts.sum_into_owners(buffer, covered)
        values, vectors = np.linalg.eigh(np.eye(basis.size) - covered[self._cells])
        self._roots = vectors * np.sqrt(values.clip(min=0))[:, None] @ vectors.swapaxes(1, 2)

    def add_to(self, pipeline: Pipeline, component: int, z: np.ndarray) -> None:
        """Append steps that add these parts' noise to ``z``."""
        cells, roots, xi = self._cells, self._roots, np.empty((len(self._cells), z.shape[1]))
        bind_normals = pipeline.generator.binder(z.shape[1], component, _UNCOVERED + self._side)
        pipeline.add(bind_normals(self._keys, xi), fills=xi)

        def add() -> None:
            z[cells] += np.einsum("cij,cj->ci", roots, xi)

        pipeline.add(add)


Transfers = dict[tuple[Basis, ...], Transfer]


def by_fineness(realisations: Sequence[Realisation]) -> list[Realisation]:
    """Return the distinct members, the leading one first, or raise if they cannot be coupled. Collective."""
    members = list(dict.fromkeys(realisations))
    check_compatible([member.space.V for member in members])
    for member in members:
        member.space.check_unmoved()
    return sorted(members, key=lambda m: max(fineness(c.basis) for c in m.space.components), reverse=True)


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
        own = max((each.pieces.simplices for each in self._transfers.values()), default=0)
        #: The number of cells in the supermesh, on all ranks together.
        self.simplices = self.comm.allreduce(own)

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
                load = member.space.components[component].binder(member.vector.arrays)
                self.add(load(slice(None), member.z[component]))
