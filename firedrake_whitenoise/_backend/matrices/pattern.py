"""The pattern of a matrix that is summed from dense blocks, and the place in it of each block's entries."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..compilation import c_arguments, load_library


class Pattern(NamedTuple):
    """Compressed rows with the whole diagonal. ``places`` count from 1, and 0 takes what is left out."""

    starts: np.ndarray
    columns: np.ndarray
    places: list[np.ndarray]


def find_pattern(blocks: Sequence[Sequence[np.ndarray]], size: int, comm: Any) -> Pattern | None:
    """``blocks`` has each loop's rows and columns, by cell. Return None if 32 bits are too few."""
    library = load_library(Path(__file__).with_suffix(".c"), comm)
    library.find_places.restype = ctypes.c_int64
    places = [np.zeros((*rows.shape, columns.shape[1]), np.int32) for rows, columns in blocks]
    arrays = [(*block, place) for block, place in zip(blocks, places)]
    table = np.array([[*each[2].shape, *(array.ctypes.data for array in each)] for each in arrays], np.int64)
    counts = sum(
        (np.bincount(rows.ravel() + 1, minlength=size + 1) for rows, _ in blocks), np.zeros(size + 1, int)
    )[1:]
    ends, strips = counts.cumsum() - counts, np.empty((counts.sum(), 3), np.int32)
    library.list_strips(*c_arguments(len(blocks), table, ends, strips))

    # Room that is never written takes no memory.
    room = min(size + 2 + sum(each.size for each in places), 2**31 - 2)
    starts, columns = np.zeros(size + 1, np.int32), np.empty(room, np.int32)
    count = library.find_places(
        *c_arguments(size, table, ends, strips, np.zeros(size + 1, np.int32)[1:], room, starts, columns)
    )
    return Pattern(starts, columns[:count].copy(), places) if comm.allreduce(count < 0) == 0 else None
