"""Taking up a checkpoint's samples, once it is known that they came from this model."""

from __future__ import annotations

from ..evaluation.hierarchy import Hierarchy
from ..evaluation.samples import Samples
from ..models.source import listed
from ..parallel.team import Team
from ..records.tally import Tallies
from .comparison import Comparison, seconds_to_compare
from .layout import Stored
from .storage import Storage


def resume(stored: Stored, storage: Storage, hierarchy: Hierarchy, team: Team) -> Samples:
    """Return the samples that ``storage`` has just loaded, or raise ValueError. Collective on the job."""
    refusal, source = storage.file.refusal, hierarchy.source
    if len(stored.levels) > hierarchy.max_level + 1:
        raise refusal(f"holds levels 0 to {len(stored.levels) - 1}, beyond max_level={hierarchy.max_level}")
    first_samples = []
    for level, old in enumerate(stored.levels):
        hierarchy.build(level, team)
        if old.description != (new := hierarchy.descriptions[level]):
            raise refusal(f"is from other levels: level {level} was {old.description}, and is {new}")
        first_samples.append(hierarchy.first_sample(level, team))
        if stored.names != (names := list(first_samples[-1].by_name)):
            raise refusal(f"is from other levels: they gave {listed(stored.names)}, and give {listed(names)}")
        for name in names:
            if (was := old.quantities[name].shape) != (shape := source.quantities[level][name].shape):
                suffix = "" if name is None else f" for {name!r}"
                raise refusal(
                    f"is from other levels: level {level} gave shape {was}{suffix}, and gives {shape}"
                )
    tallies, kept = storage.restore(stored, hierarchy, team)
    comparison = Comparison(hierarchy.evaluator, tallies, team, seconds_to_compare(tallies, team))
    for level, first in enumerate(first_samples):
        differences = []
        for is_new in source.variants(level, team):
            if is_new:
                hierarchy.build(level, team)
                first = hierarchy.first_sample(level, team)
            difference = _first_difference(level, tallies[level], first, hierarchy, team)
            if not difference:
                difference, tallies[level] = comparison.check(level)
            if not difference:
                break
            differences.append(difference)
        else:
            raise refusal(
                f"is from other levels or another seed: {differences[0]}. The model must be unchanged, with "
                "samples that depend on level and index alone. If its solvers have loose tolerances, use "
                "as many ranks for each sample as before"
            )
    storage.file.accept()
    return Samples(tallies, kept, stored.goal, stored.targets)


def _first_difference(level: int, stored: Tallies, first: Tallies, hierarchy: Hierarchy, team: Team) -> str:
    # A model's coarse value comes from the level below, which has been compared. Its noise may
    # depend on how this machine rounds, which does not change its distribution.
    coarse = hierarchy.source.is_sampler
    for name, tally in stored.by_name.items():
        if not hierarchy.agree(level, name, tally, first.by_name[name], team, coarse=coarse):
            return f"sample 0 of level {level} now has another value{'' if name is None else f' of {name!r}'}"
    return ""
