"""Finding the entries of a Function on another partition of its mesh, by their labels."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..records.tally import Array


def matching_columns(known: Array, parts: Sequence[Array]) -> list[np.ndarray] | None:
    """Return the columns of ``known`` that have the labels of each part; None unless they pair off."""
    wanted = np.hstack(parts)
    if known.shape != wanted.shape:
        return None
    # Firedrake's kernels make the process flush denormals to zero. SciPy then cannot split
    # a set of points just above 0, and recurses until it crashes; hence the shift.
    distances, columns = KDTree(known.T + 1).query(wanted.T + 1)
    if not distances.max() < 1e-3 or len(np.unique(columns)) < len(columns):
        return None
    return np.split(columns, np.cumsum([part.shape[1] for part in parts])[:-1])
