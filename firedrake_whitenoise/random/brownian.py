"""Keyed normals as Brownian motions, whose increments can be computed in any order, with nothing stored.

Each step of one grid has its own normal. Where other grids cut a step, a Brownian bridge by repeated halving
divides its increment. So the first grid's increments do not depend on the others.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from .normals import Generator, tag_of
from .sobol import Points
from .times import merged

#: Sobol' points steer Haar function h in time of mode k in space if (h + 1)(k + 1) is at most this.
MODES = 64

# The purpose, or tag, of the modes' normals that no Sobol' point steers. Lower purposes belong to cells
# and to the pieces of a supermesh.
_MODES = 2**15

_WHICH_STEP, _OPPOSITE = 5, 6


class MotionGrids:
    """The time grids on which a Brownian motion is constructed.

    Attributes
    ----------
    steps : numpy.ndarray
        The first grid, at the indices ``first`` to ``last``. Where another grid starts earlier or ends
        later, one more step covers the difference.
    cuts : numpy.ndarray
        The times of all grids.
    """

    def __init__(self, grids: Sequence[np.ndarray]) -> None:
        self.cuts = merged(grids)
        self.steps = grids[0] if len(grids) == 1 else merged([grids[0], self.cuts[[0, -1]]])
        self.first = int(self.steps[0] < grids[0][0])
        self.last = self.first + len(grids[0]) - 1

    def increment(self, z: np.ndarray, interval: np.ndarray) -> np.ndarray:
        """Return the increment over an interval, if the rows of ``z`` are the normals between the cuts."""
        start, stop = np.searchsorted(self.cuts, interval)
        return np.sqrt(np.diff(self.cuts[start : stop + 1])) @ z[start:stop]


class Increments(Generator):
    """Fills arrays with the increments over one step of ``times``, in place of normals.

    ``motions`` has the grids for the cells' own normals, and those for the normals of every other purpose.

    Attributes
    ----------
    planning : list
        What to call after `choose_step`, and before any step that a binder made.
    bound : list
        The component and the purpose of each such step, in order.
    """

    def __init__(self, comm: MPI.Comm, times: np.ndarray, motions: tuple[MotionGrids, MotionGrids]) -> None:
        super().__init__(comm)
        self._state, self._times, self._motions = np.zeros(7, np.uint64), times, motions
        self._terms: dict[tuple[MotionGrids, bool], np.ndarray] = {}
        self._planning_on_cuts: dict[MotionGrids, list[Callable[[], None]]] = {each: [] for each in motions}
        self.planning: list[Callable[[], None]] = []
        self.bound: list[tuple[int, int]] = []
        self.choose_step = partial(self._state.__setitem__, _WHICH_STEP)
        self.choose_opposite = partial(self._state.__setitem__, _OPPOSITE)

    def binder(self, count: int, component: int, purpose: int = 0) -> Callable[..., Callable[[], None]]:
        increments, terms = self._library(count).increments, self._terms_of(self._motions[purpose > 0])
        tag = tag_of(component, purpose)

        def bind(keys: np.ndarray, out: np.ndarray) -> Callable[[], None]:
            self.bound.append((component, purpose))
            return partial(increments, *c_arguments(len(keys), keys, self._state, tag, terms, out))

        return bind

    def modes(self, count: int, component: int, points: Points) -> Callable[[int], np.ndarray]:
        """Return a function from a point's number to the increments of ``count`` modes. Collective."""
        motion = self._motions[0]
        in_time = min(MODES, 2 * (motion.last - motion.first) - 1)
        ranks = np.outer(1 + np.arange(in_time), 1 + np.arange(count))
        used = min(int((ranks <= MODES).sum()), points.width)
        slots = np.argsort(np.argsort(ranks, axis=None, kind="stable")).astype(np.int64)
        slots[slots >= used] = -1
        point = points.normals(used, self._comm)
        keys, out = np.arange(2 * count, dtype=np.uint64), np.zeros(count)
        general = count, keys, self._state, tag_of(component, _MODES), self._terms_of(motion, tree=True)
        arguments = c_arguments(*general, len(ranks), slots, point(0), out)
        fill = partial(self._library(1).steered_increments, *arguments)

        def at(number: int) -> np.ndarray:
            point(number)
            fill()
            return out

        return at

    def plan_between_cuts(self, motion: MotionGrids, k: int) -> None:
        """In place of `planning`, make this motion's steps give the increment from cut k to the next."""
        self.choose_step(k)
        for plan in self._planning_on_cuts[motion]:
            plan()

    def _library(self, count: int) -> ctypes.CDLL:
        return load_library(Path(__file__).with_suffix(".c"), self._comm, {"COUNT": count})

    def _terms_of(self, motion: MotionGrids, tree: bool = False) -> np.ndarray:
        if (motion, tree) not in self._terms:
            steps, cuts = motion.steps, motion.cuts
            spanned = 1 if steps is self._times else np.diff(np.searchsorted(steps, self._times)).max() + 1
            # Each end of an interval adds at most 64 halvings to the tree, and as many to a bridge.
            terms = self._terms[motion, tree] = np.zeros((spanned + 4 * 64 + 2, 3), np.int64)
            grids = len(steps), steps, motion.first, motion.last, len(cuts), cuts
            find_terms = self._library(1).find_terms
            for plans, times in (self.planning, self._times), (self._planning_on_cuts[motion], cuts):
                plans.append(partial(find_terms, *c_arguments(self._state, times, *grids, int(tree), terms)))
        return self._terms[motion, tree]
