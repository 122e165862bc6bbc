"""Noise in space and time. Its normals are Brownian motions, and all that follows them is linear.

So a member's step is the usual pipeline, run once on the motions' increments over that step.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import accumulate

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..random.activity import note_draw, note_step
from ..random.brownian import MODES, Increments, MotionGrids
from ..random.normals import Stream
from ..random.sobol import Points
from ..random.times import aligned, merged
from .coupling import Coupling, Transfers, by_fineness
from .pipeline import Weights, checked_normals, require_normals
from .realisation import Realisation, Step

#: For each component and purpose: its motion, and the caller's normals with a row between each two cuts.
Given = dict[tuple[int, int], tuple[MotionGrids, np.ndarray]]


class Paths:
    """Couples noises with times. A draw selects a path, and each member then steps through it on its own."""

    def __init__(self, realisations: Sequence[Realisation]) -> None:
        self.realisations = members = by_fineness(realisations)
        grids = aligned([member.times for member in members if member.times is not None])
        # The leading member does not see the supermesh's normals, so those need only the other grids.
        self._motions = MotionGrids(grids), MotionGrids([merged(grids[1:] or grids)])
        transfers: Transfers = {}
        self._paths = [MemberPath(members, *each, self._motions, transfers) for each in zip(members, grids)]
        self.simplices = self._paths[-1].simplices
        self._widths = {key: width for path in self._paths for key, width in path.widths().items()}
        self._row_lengths = [
            sum(width for (_, purpose), width in self._widths.items() if (purpose > 0) == kind)
            for kind in (False, True)
        ]
        self._sizes = [(len(each.cuts) - 1) * n for each, n in zip(self._motions, self._row_lengths)]
        self.num_normals = sum(self._sizes)
        self._known = np.empty(0)  # The normals that were last set or returned.

    def use_pairs(self, points: Points | None, weights: Weights = lambda _: None) -> None:
        """Draw antithetic pairs from now on, steered by ``points`` if any are given."""
        weights = cache(weights)
        for path in self._paths:
            path.use_pairs(points, weights)

    def draw(self, stream: Stream, index: int) -> None:
        """Put every member at the first step of this path."""
        for path in self._paths:
            path.draw(stream, index)

    def set_normals(self, z: ArrayLike) -> None:
        """Put every member at the first step of the path with these normals, unless they were just read."""
        comm = self._paths[0].comm
        z = checked_normals(z, self.num_normals, comm).copy()
        is_same = all(each.was_read for each in self.realisations) and np.array_equal(z, self._known)
        keeps_step, self._known = comm.allreduce(is_same, op=MPI.LAND), z
        given: Given = {}
        for kind, (motion, part) in enumerate(zip(self._motions, np.split(z, self._sizes[:1]))):
            keys = [key for key in sorted(self._widths) if (key[1] > 0) == kind]
            ends = list(accumulate(self._widths[key] for key in keys))
            blocks = np.split(part.reshape(len(motion.cuts) - 1, self._row_lengths[kind]), ends, axis=1)
            given |= {key: (motion, block) for key, block in zip(keys, blocks)}
        for path in self._paths:
            path.set_given(given, keeps_step)

    hold_normals = set_normals  # Beside a whole path, the checks cost nothing.

    def get_normals(self) -> np.ndarray:
        """Return the normals for which `set_normals` gives the present path."""
        first, *others = self.realisations
        require_normals(self.realisations, self._paths)
        if first.index is not None:
            rows = [*self._coupled_rows(0), *self._coupled_rows(1)] if others else self._single_rows(first)
            self._known = np.concatenate(list(rows))
        for each in self.realisations:
            each.was_read = True
        return self._known.copy()

    def _single_rows(self, member: Realisation) -> Iterator[np.ndarray]:
        """Yield the normals of each step of a noise that is not coupled, whichever pipeline has drawn it."""
        for k, dt in enumerate(np.diff(self._motions[0].cuts)):
            with member.redraw_step(k):
                row = member.flat_normals() / np.sqrt(dt)
            yield row

    def _coupled_rows(self, kind: int) -> Iterator[np.ndarray]:
        """Yield the normals between each two cuts: of the leading cells if ``kind`` is 0, else the others."""
        motion = self._motions[kind]
        for k, dt in enumerate(np.diff(motion.cuts)):
            increments: dict[tuple[int, int], list[np.ndarray]] = {}
            for path in self._paths if kind else self._paths[:1]:
                increments |= path.increments(motion, k, of_cells=not kind)
            batches = (batch for key in sorted(increments) for batch in increments[key])
            yield np.concatenate([np.empty(0), *batches]) / np.sqrt(dt)


class MemberPath(Coupling):
    """The pipeline that fills one member, with its increment over one of its steps."""

    generator: Increments
    max_modes = MODES

    def __init__(
        self,
        members: Sequence[Realisation],
        own: Realisation,
        times: np.ndarray,
        motions: tuple[MotionGrids, MotionGrids],
        transfers: Transfers,
    ) -> None:
        self._own, self._times, self._count = own, times, len(times) - 1
        super().__init__(members, [own], Increments(own.space.comm, times, motions), transfers)

    def widths(self) -> dict[tuple[int, int], int]:
        """Return the number of motions that this member needs, by component and purpose."""
        widths = dict.fromkeys(self.generator.bound, 0)
        for key, out in zip(self.generator.bound, self._outputs.values(), strict=True):
            widths[key] += out.size
        return widths

    def draw(self, stream: Stream, index: int) -> None:
        index, _ = self._select(stream, index)
        self._start(index, [*self.generator.planning, *(self._pairs[0] if self._pairs else self._steps)])

    def _set_generator(self, stream: Stream, index: int) -> int:
        odd = super()._set_generator(stream, index)
        self.generator.choose_opposite(odd)
        return odd

    def increments(
        self, motion: MotionGrids, k: int, of_cells: bool
    ) -> dict[tuple[int, int], list[np.ndarray]]:
        """Return the motions' increments from cut k to the next, in batches, by component and purpose."""
        self.generator.plan_between_cuts(motion, k)
        drawn, found = self._draw_again(of_cells), defaultdict(list)
        for key, place in zip(self.generator.bound, self._outputs, strict=True):
            if place in drawn:
                found[key].append(drawn[place])
        return found

    def set_given(self, given: Given, keeps_step: bool) -> None:
        """Go to the path with the caller's normals, at its first step or at the present one."""

        def fill(motion: MotionGrids, z: np.ndarray, out: np.ndarray) -> None:
            out[...] = motion.increment(z, self._times[self._own.step :][:2]).reshape(out.shape)

        steps, used = list(self._steps), dict.fromkeys(given, 0)
        for key, (place, out) in zip(self.generator.bound, self._outputs.items(), strict=True):
            motion, z = given[key]
            steps[place] = partial(fill, motion, z[:, used[key] : used[key] + out.size], out)
            used[key] += out.size
        self._own.space.check_unmoved()
        self._start(None, steps, self._own.step if keeps_step else 0)

    def _modes(self, count: int, component: int, points: Points) -> Callable[[int], np.ndarray]:
        return self.generator.modes(count, component, points)

    def _start(self, index: int | None, steps: list[Step], k: int = 0) -> None:
        self._index, self._walk = index, steps
        self._own.go_to, self._own.redraw_step = self._go_to, self._step_of_this_path
        self._fill(k)
        note_draw(self._own.cofunction)

    def _go_to(self, k: int) -> None:
        k = self._checked_together(k, self._count, self._checked_step, "the step")
        self._fill(k)
        note_step(self._own.cofunction, k)

    def _fill(self, k: int) -> None:
        self._own.step = k
        self.generator.choose_step(k)
        redraw = None if self._index is None else partial(self._redraw_step, k, self._walk, *self._selected)
        self._run(self._walk, self._index, redraw)

    def _step_of_this_path(self, k: int) -> AbstractContextManager:
        return self._redraw_step(k, self._walk, *self._selected)

    def _redraw_step(self, k: int, steps: list[Step], stream: Stream, index: int) -> AbstractContextManager:
        return self._redraw([partial(self.generator.choose_step, k), *steps], stream, index)

    def _checked_step(self, k: int) -> int:
        try:
            k = operator.index(k)
        except TypeError:
            raise TypeError(f"the step must be an integer, its number and not its time, not {k!r}") from None
        if not 0 <= k < self._count:
            raise ValueError(f"step {k} is out of range: these times have the steps 0 to {self._count - 1}")
        return k


def pipeline_for(realisations: Sequence[Realisation]) -> Coupling | Paths:
    """Return the pipeline that draws these noises together. Collective."""
    timed = {each.times is not None for each in realisations}
    if len(timed) > 1:
        raise ValueError(
            "a noise with times cannot be coupled to one without. Give times to all, or to none."
        )
    return Paths(realisations) if timed.pop() else Coupling(realisations)
