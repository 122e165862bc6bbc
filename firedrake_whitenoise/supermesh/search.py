"""Which boxes overlap which. A box is ``[low corner, high corner]``.

libsupermesh has a search too, but it takes whole meshes, and the exchange between ranks needs bare boxes.
"""

from functools import reduce
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..cells.geometry import chunks


def bounding_boxes(vertices: np.ndarray) -> np.ndarray:
    """The box around each ``vertices[cell]``."""
    boxes = np.empty((len(vertices), 2, vertices.shape[2]))
    for which in chunks(len(vertices), 128):
        for axis, corners in enumerate(vertices[which].T):
            boxes[which, 0, axis], boxes[which, 1, axis] = (
                reduce(np.minimum, corners),
                reduce(np.maximum, corners),
            )
    return boxes


class BoxTree:
    """An index of boxes. Only making one is collective, as that may compile."""

    def __init__(self, boxes: np.ndarray, comm: MPI.Comm) -> None:
        self._library = load_library(Path(__file__).with_suffix(".c"), comm, {"D": boxes.shape[-1]})
        self._boxes, self._labels = boxes.copy(), np.arange(len(boxes), dtype=np.int32)
        self._tree = np.empty((len(boxes) + 2, *boxes.shape[1:]))
        if len(boxes):
            self._library.build(*c_arguments(self._tree, 1, self._boxes, self._labels, 0, len(boxes)))

    def outline(self) -> np.ndarray:
        """At most 64 boxes that together cover all."""
        # A node with more than four boxes has children, so these levels of the tree are full.
        width = min(64, 2 ** (len(self._boxes) // 8).bit_length())
        return self._tree[width : 2 * width] if len(self._boxes) else self._boxes

    def search(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(starts, found)``: query i overlaps the boxes ``found[starts[i]:starts[i + 1]]``."""
        starts, room = np.zeros(len(queries) + 1, np.int64), 4 ** queries.shape[-1] * len(queries)
        index = self._tree, self._boxes, self._labels, len(self._boxes)
        while True:  # Room that is never written takes no memory.
            found, pairs = np.empty(room, np.int32), np.empty((room + 4, 2), np.int32)
            if self._library.search(*c_arguments(*index, queries, len(queries), starts, found, pairs, room)):
                return starts, found[: starts[-1]]
            room *= 4
