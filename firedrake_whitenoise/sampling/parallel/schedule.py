"""Sharing the missing samples among the members of an ensemble, one round at a time."""

import math
from collections.abc import Sequence

import numpy as np

from ..records.tally import Ranges

#: A round lasts this many samples of its costliest level, so that waiting for the last one costs little.
SAMPLES_PER_ROUND = 20

#: The bounds on a round, in seconds. The upper one limits what a killed job loses.
SHORTEST_ROUND, LONGEST_ROUND = 1.0, 25.0


def share(
    missing: Sequence[Ranges], seconds: Sequence[float], member: int, members: int
) -> tuple[list[tuple[int, int, int]], float]:
    """Return one member's work for a round, as ``(level, start, stop)``, and the round's length.

    The costliest samples are handed out first, and the cheap ones then even out the loads.
    ``seconds`` is the time of one sample on each level. A member that is slower than that leaves
    the rest of its share for the next round.
    """
    order = sorted((level for level, ranges in enumerate(missing) if ranges), reverse=True)
    if members == 1:
        return [(level, *span) for level in order for span in missing[level]], SHORTEST_ROUND
    counts = {level: sum(stop - start for start, stop in missing[level]) for level in order}
    costliest = max(seconds[level] for level in order)
    length = min(max(SAMPLES_PER_ROUND * costliest, SHORTEST_ROUND), LONGEST_ROUND)
    # Each gets a little more than it can finish, so that fast and slow members all work until the end.
    quota = min(sum(counts[level] * seconds[level] for level in order) / members, 1.25 * length)
    loads = np.zeros(members)
    work = []
    for level in order:
        room = np.ceil(np.maximum(quota - loads, 0) / seconds[level])
        # Timings are only estimates, so each level is first shared out equally, and only then by load.
        taken = _distribute(np.minimum(room, math.ceil(counts[level] / members)), counts[level], loads)
        taken += _distribute(room - taken, counts[level] - int(taken.sum()), loads)
        loads += taken * seconds[level]
        spans = slice_of(missing[level], int(taken[:member].sum()), int(taken[member]))
        work += [(level, *span) for span in spans]
    return work, length


def _distribute(room: np.ndarray, count: int, loads: np.ndarray) -> np.ndarray:
    """Hand out up to ``count`` samples, filling the room of the least loaded members first."""
    order = np.argsort(loads, kind="stable")
    taken = np.empty_like(room)
    taken[order] = np.diff(np.minimum(np.cumsum(room[order]), count), prepend=0)
    return taken


def slice_of(ranges: Ranges, skip: int, count: int) -> Ranges:
    """Return ``count`` of the indices in ``ranges``, after the first ``skip``."""
    spans = []
    for start, stop in ranges:
        first, last = start + max(skip, 0), min(start + skip + count, stop)
        if first < last:
            spans.append((first, last))
        skip -= stop - start
    return spans
