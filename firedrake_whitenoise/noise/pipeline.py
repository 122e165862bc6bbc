"""A sample as a list of compiled steps, each bound to its arrays once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

from .._backend.vectors import preserving
from ..collective import require, together
from ..random.activity import note_draw
from ..random.normals import Generator, Stream, checked_index
from ..random.sobol import COORDINATES, Points
from .modes import HaarTree
from .realisation import Realisation, Redraw, Step

#: Normals are made and used this many at a time, so that they are still in the processor's cache.
BATCH = 2**15

#: Gives, for the member that is drawn first, how much the noise matters in each cell.
Weights = Callable[[Realisation], np.ndarray | None]


def batches(count: int, normals_each: int) -> Iterator[slice]:
    """Slices of ``range(count)`` with about :data:`BATCH` normals."""
    step = max(BATCH // normals_each // 64, 1) * 64
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Pipeline:
    """A list of steps that fills some realisations, from a stream or from the caller's normals.

    The ``add`` methods build the list. Like the others, they are collective.
    """

    #: Sobol' points steer at most this many modes in space.
    max_modes = COORDINATES

    def __init__(self, realisations: Sequence[Realisation], generator: Generator | None = None) -> None:
        self.realisations = realisations
        self.comm = realisations[0].space.comm
        self.generator = generator or Generator(self.comm)
        self._scratch: dict[tuple[Realisation, int], np.ndarray] = {}
        self.num_normals = 0
        self._steps: list[Step] = []
        self._outputs: dict[int, np.ndarray] = {}  # What each step that draws normals fills.
        self._draws: list[tuple[int, int, Realisation, int]] = []  # The steps of each `add_draw`.
        self._pairs: tuple[list[Step], list[Step]] | None = None
        self._pair = 0
        self._steerings: list[Step] = []
        self._given = np.empty(0)  # The last argument of `set_normals`, if the members do not hold all of it.
        self._points: Points | None = None
        self._watches = [watch for each in realisations for watch in each.space.watches]
        self._event = PETSc.Log.Event("WhiteNoiseSample")

    def add(self, step: Step, fills: np.ndarray | None = None) -> None:
        """Append a step. ``fills`` is the array that it draws normals into, if any, for ``set_normals``."""
        if fills is not None:
            self._outputs[len(self._steps)] = fills
            self.num_normals += fills.size
        self._steps.append(step)

    def normals_of(self, realisation: Realisation, component: int) -> np.ndarray:
        """Return the array for a component's normals. A realisation that this does not fill keeps its own."""
        if realisation in self.realisations:
            return realisation.z[component]
        return self._scratch.setdefault((realisation, component), np.zeros(realisation.z[component].shape))

    def add_draw(self, realisation: Realisation, component: int) -> None:
        """Append steps that draw a component's normals and, if this fills it, add them to the vector."""
        own, z = realisation.space.components[component], self.normals_of(realisation, component)
        bind_normals = self.generator.binder(own.basis.size, component)
        load = own.binder(realisation.vector.arrays)
        cells = own.basis.cells
        parts, start = len(cells.splits), len(self._steps)
        for which in batches(len(cells) // parts, parts * own.basis.size):
            rows = slice(parts * which.start, parts * which.stop)
            self.add(bind_normals(cells.keys[rows], z[rows]), fills=z[rows])
            if realisation in self.realisations:
                self.add(load(which, z[rows]))
        self._draws.append((start, len(self._steps), realisation, component))

    def use_pairs(self, points: Points | None, weights: Weights = lambda _: None) -> None:
        """From now on make realisation 2i + 1 the opposite of 2i, whose coarsest modes follow point i."""
        steps = list(self._steps)
        if points is not None:
            self._points = points
            trees, cell_weights = {}, weights(self._draws[0][2])
            for start, stop, realisation, component in reversed(self._draws):
                cells = realisation.space.components[component].basis.cells
                own = points.part(component, len(self._draws))
                if not own.width:
                    continue
                if cells not in trees:
                    per_part = None if cell_weights is None else cell_weights.repeat(len(cells.splits))
                    trees[cells] = HaarTree(cells, per_part, min(own.width, self.max_modes))
                    cells.trim()
                modes = self._modes(len(trees[cells]), component, own)
                steering = trees[cells].steering(self.normals_of(realisation, component), modes)
                draws = [steps[place] for place in range(start, stop) if place in self._outputs]
                loads = [steps[place] for place in range(start, stop) if place not in self._outputs]
                self._steerings.append(partial(self._steer, steering))
                steps[start:stop] = [*draws, self._steerings[-1], *loads]
        self._pairs = steps, [*steps, *(each.negate for each in self.realisations)]

    def _modes(self, count: int, component: int, points: Points) -> Callable[[int], np.ndarray]:
        return points.normals(count, self.comm)

    def _steer(self, steering: Callable[[int], None]) -> None:
        steering(self._pair)

    def draw(self, stream: Stream, index: int) -> None:
        """Put realisation ``index`` of the stream in place."""
        index, odd = self._select(stream, index)
        steps = self._pairs[odd] if self._pairs else self._steps
        self._run(steps, index, partial(self._redraw, steps, stream, index))
        for each in self.realisations:
            each.origin = stream, index - odd, odd
            note_draw(each.cofunction)

    def _select(self, stream: Stream, index: int) -> tuple[int, int]:
        """Select a realisation. Return its index, and 1 if it is the opposite of a pair."""
        index = self._checked_together(index, 2**63, checked_index, "index")
        if self._points:
            self._points.check_index(index)
        return index, self._set_generator(stream, index)

    def _set_generator(self, stream: Stream, index: int) -> int:
        self._selected, odd = (stream, index), 0
        if self._pairs:
            self._pair, odd = divmod(index, 2)
        self.generator.select(stream, index - odd)
        return odd

    @contextmanager
    def _redraw(self, steps: list[Step], stream: Stream, index: int) -> Iterator[None]:
        """Hold the values of an earlier draw within this context, and restore the present ones afterwards."""
        with ExitStack() as stack:
            stack.callback(self._set_generator, *self._selected)
            for each in self.realisations:
                stack.enter_context(preserving(each.z))
                stack.enter_context(each.vector.preserved())
                each.vector.begin()
            self._set_generator(stream, index)
            for step in steps:
                step()
            for each in self.realisations:
                each.vector.end()
            yield

    def set_normals(self, z: ArrayLike) -> None:
        """Put the noise with these normals in place."""
        z = checked_normals(z, self.num_normals, self.comm)
        for each in self.realisations:
            each.space.check_unmoved()
        self.hold_normals(z)

    def hold_normals(self, z: np.ndarray) -> None:
        """As `set_normals`, without its checks."""
        steps, start = list(self._steps), 0
        for place, out in self._outputs.items():
            steps[place] = partial(np.copyto, out, z[start : start + out.size].reshape(out.shape))
            start += out.size
        self._run(steps, None, None)
        if len(self.realisations) > 1:
            self._given = z.copy()
        for each in self.realisations:
            note_draw(each.cofunction)

    def get_normals(self) -> np.ndarray:
        """Return the normals for which `set_normals` gives the present values."""
        first, *others = self.realisations
        require_normals(self.realisations, [self])
        if not others:  # This also holds if another pipeline has filled it.
            return first.flat_normals()
        if first.index is None:
            return self._given.copy()
        drawn = self._draw_again(of_cells=True) | self._draw_again(of_cells=False)
        z = np.concatenate([np.empty(0), *(drawn[place] for place in self._outputs)])
        return -z if self._pairs and first.index % 2 else z

    def _draw_again(self, of_cells: bool) -> dict[int, np.ndarray]:
        """Return the normals that the generator now gives, by step: the leading cells', or all others.

        A sample does not keep the normals of the supermesh's pieces, as that would slow it down.
        """
        in_cells = {place for start, stop, *_ in self._draws for place in range(start, stop)}
        drawn = {}
        with preserving([z for each in self.realisations for z in each.z]):
            for place, out in self._outputs.items():
                if (place in in_cells) == of_cells:
                    self._steps[place]()
                    drawn[place] = out if of_cells else out.copy()  # Batches of pieces share one array.
            for steer in self._steerings if of_cells else ():
                steer()
            return {place: out.flatten() for place, out in drawn.items()}

    def _checked_together(self, number: int, limit: int, checked: Callable[[int], int], name: str) -> int:
        """Return a number below ``limit``, or raise unless all ranks have it and their meshes are unmoved."""
        if self.comm.size > 1:  # If all is well, a single reduction shows it.
            valid = isinstance(number, int | np.integer) and 0 <= number < limit
            mine = int(number) if valid and not any(watch.moved() for watch in self._watches) else -1
            extremes = np.array([mine, -mine], np.int64)
            self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MIN)
            if extremes[0] == -extremes[1] >= 0:
                return mine
        for each in self.realisations:
            each.space.check_unmoved()
        if self.comm.size == 1:
            return checked(number)
        with together(self.comm):
            number = checked(number)
        numbers = self.comm.allgather(number)
        if len(set(numbers)) > 1:
            raise ValueError(f"{name} must be the same on every rank, but the ranks have {numbers}")
        return number

    def _run(self, steps: list[Step], index: int | None, redraw: Redraw | None) -> None:
        self._event.begin()
        for each in self.realisations:
            each.vector.begin()
        for step in steps:
            step()
        for each in self.realisations:
            each.finish(self, index, redraw)
        self._event.end()


def require_normals(members: Sequence[Realisation], pipelines: Sequence[Pipeline]) -> None:
    """Raise on every rank unless the members' values come from one set of normals of these pipelines."""
    if len(members) > 1 and not all(each.filled_by in pipelines for each in members):
        raise ValueError(
            "get_normals() has no normals to return: a member of this CoupledWhiteNoise was drawn without "
            "the others, as MLMC draws a model's noise. Call sample() or set_normals() first."
        )
    error = ValueError(
        "get_normals() has no normals to return: the noise, or one that is coupled to it, has been assigned "
        "other values since it was drawn. Call sample() or set_normals() first, or keep W.copy() instead."
    )
    matches = [each.matches_normals() for each in members]
    require(members[0].space.comm, all(matches), error)


def checked_normals(z: ArrayLike, count: int, comm: MPI.Comm) -> np.ndarray:
    """Return the caller's ``count`` normals as an array, or raise on every rank."""
    with together(comm):
        if np.iscomplexobj(z):
            raise TypeError("z must be real, but it is complex")
        z = np.ascontiguousarray(z, dtype=float)
        if z.shape != (count,):
            raise ValueError(
                f"z must be a flat array of num_normals = {count} values on rank {comm.rank}, but its "
                f"shape is {z.shape}"
            )
        if not np.isfinite(z).all():
            raise ValueError(f"z has values that are not finite on rank {comm.rank}")
    return z
