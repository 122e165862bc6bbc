"""A sample as a list of compiled steps, each bound to its arrays once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..collective import together
from ..random.normals import Generator, Stream, checked_index
from ..random.sobol import Points
from .modes import Tree
from .realisation import Realisation, Step

#: Normals are made and used this many at a time, so that they are still in the processor's cache.
BATCH = 2**15


def batches(count: int, normals_each: int) -> Iterator[slice]:
    """Slices of ``range(count)`` with about :data:`BATCH` normals."""
    step = max(BATCH // normals_each // 64, 1) * 64
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Pipeline:
    """A list of steps that fills some realisations, from a stream or from the caller's normals.

    The ``add`` methods build the list. Like the others, they are collective.
    """

    def __init__(self, realisations: Sequence[Realisation]) -> None:
        self.realisations = realisations
        self.comm = realisations[0].space.comm
        self.generator = Generator(self.comm)
        self.num_normals = 0
        self._steps: list[Step] = []
        self._outputs: dict[int, np.ndarray] = {}  # What each step that draws normals fills.
        self._draws: list[tuple[int, int, Realisation, int]] = []  # The steps of each `add_draw`.
        self._pairs: tuple[list[Step], list[Step]] | None = None
        self._pair = 0
        self._points: Points | None = None
        self._watches = [watch for each in realisations for watch in each.space.watches]
        self._event = PETSc.Log.Event("WhiteNoiseSample")

    def add(self, step: Step, fills: np.ndarray | None = None) -> None:
        """Append a step. ``fills`` is the array that it draws normals into, if any, for ``set_normals``."""
        if fills is not None:
            self._outputs[len(self._steps)] = fills
            self.num_normals += fills.size
        self._steps.append(step)

    def add_draw(self, realisation: Realisation, component: int) -> None:
        """Append steps that draw a component's normals and add them to the vector."""
        own, z = realisation.space.components[component], realisation.z[component]
        bind_normals = self.generator.binder(own.basis.size, component)
        load = own.binder(realisation.vector.arrays)
        cells = own.basis.cells
        parts, start = len(cells.splits), len(self._steps)
        for which in batches(len(cells) // parts, parts * own.basis.size):
            rows = slice(parts * which.start, parts * which.stop)
            self.add(bind_normals(cells.keys[rows], z[rows]), fills=z[rows])
            self.add(load(which, z[rows]))
        self._draws.append((start, len(self._steps), realisation, component))

    def add_load(self, realisation: Realisation, component: int) -> None:
        """Append a step that adds the normals that a component has by then to the vector."""
        load = realisation.space.components[component].binder(realisation.vector.arrays)
        self.add(load(slice(None), realisation.z[component]))

    def use_pairs(
        self, points: Points | None, weights: Callable[[Realisation], np.ndarray | None] = lambda _: None
    ) -> None:
        """From now on make realisation 2i + 1 the opposite of 2i, whose coarsest modes follow point i.

        ``weights`` gives, for the member that is drawn first, how much the noise matters in each cell.
        """
        steps = list(self._steps)
        if points is not None:
            self._points = points
            trees, emphasis = {}, weights(self._draws[0][2])
            for start, stop, realisation, component in reversed(self._draws):
                cells = realisation.space.components[component].basis.cells
                own = points.part(component, len(self._draws))
                if not own.width:
                    continue
                if cells not in trees:
                    per_part = None if emphasis is None else emphasis.repeat(len(cells.splits))
                    trees[cells] = Tree(cells, per_part, own.width)
                steer = partial(self._steer, trees[cells].steering(realisation.z[component], own))
                steps[start:stop] = [*steps[start:stop:2], steer, *steps[start + 1 : stop : 2]]
        self._pairs = steps, [*steps, *(each.negate for each in self.realisations)]

    def _steer(self, steering: Callable[[int], None]) -> None:
        steering(self._pair)

    def draw(self, stream: Stream, index: int) -> None:
        """Put realisation ``index`` of the stream in place."""
        if self.comm.size == 1 or not self._all_is_well(index):
            index = self._check(index)
        index, steps, odd = int(index), self._steps, 0
        if self._pairs:
            if self._points:
                self._points.check_index(index)
            self._pair, odd = divmod(index, 2)
            steps = self._pairs[odd]
        self.generator.select(stream, index - odd)
        self._run(steps, index)

    def set_normals(self, z: Any) -> None:
        """Put the noise with these normals in place."""
        with together(self.comm):
            if np.iscomplexobj(z):
                raise TypeError("z must be real, but it is complex")
            z = np.ascontiguousarray(z, dtype=float)
            if z.shape != (self.num_normals,):
                raise ValueError(
                    f"z must be a flat array of num_normals = {self.num_normals} values on rank "
                    f"{self.comm.rank}, but its shape is {z.shape}"
                )
            if not np.isfinite(z).all():
                raise ValueError(f"z has values that are not finite on rank {self.comm.rank}")
        for each in self.realisations:
            each.space.check_unmoved()
        steps, start = list(self._steps), 0
        for place, out in self._outputs.items():
            steps[place] = partial(np.copyto, out, z[start : start + out.size].reshape(out.shape))
            start += out.size
        self._run(steps, None)

    def _all_is_well(self, index: Any) -> bool:
        """Whether all ranks have one valid index and unmoved meshes, found in a single reduction."""
        valid = isinstance(index, int | np.integer) and 0 <= index < 2**63
        mine = int(index) if valid and not any(watch.moved() for watch in self._watches) else -1
        extremes = np.array([mine, -mine], np.int64)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MIN)
        return extremes[0] == -extremes[1] >= 0

    def _check(self, index: Any) -> int:
        for each in self.realisations:
            each.space.check_unmoved()
        if self.comm.size == 1:
            return checked_index(index)
        with together(self.comm):
            index = checked_index(index)
        indices = self.comm.allgather(index)
        if len(set(indices)) > 1:
            raise ValueError(f"index must be the same on every rank, but the ranks have {indices}")
        return index

    def _run(self, steps: list[Step], index: int | None) -> None:
        self._event.begin()
        for each in self.realisations:
            each.vector.begin()
        for step in steps:
            step()
        for each in self.realisations:
            each.finish(index)
        self._event.end()


class Cursor:
    """A pipeline, the stream that it draws from and how, and the last index drawn."""

    def __init__(self, pipeline: Pipeline, stream: Stream, sampling: str) -> None:
        self.pipeline, self.stream, self.sampling = pipeline, stream, sampling
        if sampling != "random":
            pipeline.use_pairs(Points(stream.seed) if sampling == "sobol" else None)
        self.sample(0)

    def sample(self, index: int | None) -> None:
        """Draw this realisation, or the one after the last."""
        index = self._last + 1 if index is None else index
        self.pipeline.draw(self.stream, index)
        self._last: int = int(index)
