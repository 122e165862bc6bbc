"""Finding state that leaks from one sample of a model into the next.

Sample 0 is the first that a level computes, so it is the one value that has no history. It is computed again
after the others, which shows a state that decays, accumulates or saturates alike. The probes come last in a
call, so that they do not alter its samples, even within the tolerance of a warm-started solver.

Such a solver leaks too. It differs from a fault in how little it leaks, and in how soon that stops when
one sample is repeated.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import SampleError
from ..models.source import suffix_for
from ..parallel.ranks import JobRanks
from ..records.tally import Array, Name
from .hierarchy import Hierarchy
from .samples import Samples
from .stored import EXACT, StoredSamples

#: A gap above LARGE is a fault. One above SMALL may be a loose solver's, and counts if it moves the answer.
LARGE, SMALL = 0.03, 3e-3

#: Beside a large mean any gap is small. So a difference of OF_SPREAD times the spread counts like a gap above
#: SMALL, if repeating a sample leaves more than the fraction LINGERING of it.
OF_SPREAD, LINGERING = 0.1, 0.02

#: A solver is taken to be tighter on the finest level if the gap there is this many times smaller.
TIGHTER = 5

#: The pairs of a low and a high sample that are computed again, for a quantity without ties and with them.
PAIRS, TIED_PAIRS = 2, 32

#: Any cheap level may take this many probes. A call with fewer than FEWEST_SAMPLES is a dry run.
FEW_PROBES, FEWEST_SAMPLES = 17, 4

#: Probes are cheap if they add this fraction to a level's samples or to the job's time, or take this long.
CHEAP_FRACTION, CHEAP_SECONDS = 0.05, 0.2


class Leak(NamedTuple):
    """How much a quantity's samples on one level differed when they were computed again."""

    difference: float
    gap: float  #: The same, relative to the quantity's size plus its spread.
    suspect: bool  #: Whether it is more than the usual tolerance of a solver.


class StateLeaks:
    """What the probes have found on each level. It is equal on all ranks."""

    def __init__(self) -> None:
        self._found: dict[int, dict[Name, Leak]] = {}
        self._counts: dict[int, int] = {}  # The samples that each level had when it was last probed.

    def probe(self, samples: Samples, hierarchy: Hierarchy, job: JobRanks, deadline: float) -> None:
        """Probe the cheap levels that have doubled their samples since the last time. Collective."""
        total = sum(each.count * each.seconds_per_sample for each in samples.tallies) / job.global_comm.size
        late = job.is_past(deadline)
        seconds = CHEAP_SECONDS if late else max(CHEAP_FRACTION * total, CHEAP_SECONDS)
        for level, tallies in enumerate(samples.tallies):
            if tallies.count < 2 * self._counts.get(level, 0) or samples.tallies[0].count < FEWEST_SAMPLES:
                continue
            ranks = job.on(level)
            most = min(seconds * ranks.comm.size / tallies.seconds_per_sample, FEW_PROBES)
            if not late:
                most = max(most, CHEAP_FRACTION * tallies.count, 0 if level else FEW_PROBES)
            found, most = None, ranks.broadcast(most)
            # A probe that fails is no sample of the estimate. A solver may have been given a poor start.
            with suppress(SampleError), ranks.together():
                if ranks.ensemble_comm.rank == 0 and most >= 1 and hierarchy.source.is_repeatable(level):
                    stored = StoredSamples(hierarchy.evaluator, level, tallies, ranks)
                    found = _probe(stored, level, int(most))
            if found := ranks.broadcast(found):
                earlier = self._found.get(level, found)
                self._found[level] = {
                    name: max(leak, earlier[name], key=lambda each: (each.suspect, each.gap))
                    for name, leak in found.items()
                }
                self._counts[level] = tallies.count

    def is_large(self, level: int, name: Name) -> bool:
        """Whether a quantity is known to depend on earlier samples, by more than a solver's tolerance."""
        return name in self._found.get(level, ()) and self._found[level][name].gap > LARGE

    def warnings(self, name: Name, std_error: float) -> list[str]:
        """Return the warning for a quantity whose mean has this error, if it needs one."""
        leaks = {level: self._found[level][name] for level in sorted(self._found)}
        levels = [level for level, leak in leaks.items() if leak.gap > LARGE]
        if leaks and not levels:
            # Finer levels correct a small error of coarse ones, whose solvers may be loose on purpose.
            finest = leaks[max(leaks)]
            levels = [
                level
                for level, leak in leaks.items()
                if leak.suspect and leak.difference > std_error / 2 and finest.gap > leak.gap / TIGHTER
            ]
        if not levels:
            return []
        return [
            f"On level{'s' * (len(levels) > 1)} {', '.join(map(str, levels))}: the same noise gave two values"
            f"{suffix_for(name, 'of')} that differ by "
            f"{max(leaks[level].difference for level in levels):.2g}, so a sample depends on the ones before "
            "it, or on random numbers outside the level's `noise`. Reset the state at the start of each "
            "call, as in `self.u.assign(0)`. If a solver starts from its last solution, tighten its "
            "tolerance."
        ]


def _probe(stored: StoredSamples, level: int, most: int) -> dict[Name, Leak]:
    """Compute about ``most`` samples again, or fewer. Above level 0, sample 0 is enough if it repeats."""
    names, first = list(stored.tallies.by_name), stored.recompute([0])
    tied = list(filter(stored.has_ties, names))
    moved = [name for name in names if stored.relative(name, first[name])[0] > EXACT]
    pairs = TIED_PAIRS if tied else PAIRS if moved or level == 0 else 0
    leading = [*tied, *moved, *filter(stored.spreads.get, names), *names][0]
    indices = [0, *stored.extremes(leading, min(pairs, (most - 1) // 2))]
    new = {name: np.r_[first[name], values] for name, values in stored.recompute(indices[1:]).items()}
    differences = {name: abs(new[name] - stored.stored(name, indices)) for name in names}
    differs = any(stored.relative(name, differences[name]).max() > EXACT for name in names)
    repeats = stored.recompute(indices[-1:] * 2 * differs)
    return {
        name: _leak(stored, name, differences[name], abs(np.diff(np.r_[new[name][-1], repeats[name]])))
        for name in names
    }


def _leak(stored: StoredSamples, name: Name, differences: Array, steps: Array) -> Leak:
    """Judge the ``differences`` of sample 0 and some others, and the ``steps`` of repeating the last one."""
    # The largest of the others is left out. It may be a member's first sample, or on the edge of an event.
    later = float(np.sort(np.r_[0, 0, differences[1:]])[-2])
    difference = max(float(differences[0]), later)
    gap = float(stored.relative(name, np.array(difference)))
    if gap <= EXACT:
        return Leak(difference, gap, suspect=False)
    # On a repeated sample a solver has converged, and stops. A leak dies away step by step, if at all.
    first, second = stored.relative(name, steps)
    only_first = len(differences) > 1 and stored.relative(name, differences[1:]).max() <= EXACT
    stops = first <= EXACT and not only_first
    lingers = second > max(LINGERING * first, EXACT)
    suspect = (gap > SMALL and not stops) or (later > OF_SPREAD * stored.spreads[name] and lingers)
    return Leak(difference, gap, suspect)
