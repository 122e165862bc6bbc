"""Taking up a checkpoint's samples, once it is known that they came from this model."""

from __future__ import annotations

from ..evaluation.hierarchy import Hierarchy
from ..evaluation.samples import Samples
from ..models.source import listed, suffix_for
from ..parallel.ranks import JobRanks
from .comparison import Comparison, seconds_to_compare
from .layout import Stored
from .storage import Storage


def resume(stored: Stored, storage: Storage, hierarchy: Hierarchy, ranks: JobRanks) -> Samples:
    """Return the samples that ``storage`` has just loaded, or raise ValueError. Collective on the job."""
    refusal, source = storage.file.refusal, hierarchy.source
    if len(stored.levels) > hierarchy.max_level + 1:
        raise refusal(f"holds levels 0 to {len(stored.levels) - 1}, beyond max_level={hierarchy.max_level}")
    first_samples = []
    for level, old in enumerate(stored.levels):
        hierarchy.build(level, ranks)
        if old.description != (new := hierarchy.descriptions[level]):
            raise refusal(f"is from other levels: level {level} was {old.description}, and is {new}")
        first_samples.append(hierarchy.first_sample(level, ranks))
        if stored.names != (names := list(first_samples[-1].by_name)):
            raise refusal(f"is from other levels: they gave {listed(stored.names)}, and give {listed(names)}")
        for name in names:
            if (was := old.quantities[name].shape) != (shape := source.quantities[level][name].shape):
                shapes = f"shape {was}{suffix_for(name)}, and gives {shape}"
                raise refusal(f"is from other levels: level {level} gave {shapes}")
    tallies, kept = storage.restore(stored, hierarchy, ranks)
    comparison = Comparison(hierarchy.evaluator, tallies, ranks, seconds_to_compare(tallies, ranks))
    for level, first in enumerate(first_samples):
        differences = []
        for is_new in source.variants(level, ranks):
            if is_new:
                hierarchy.build(level, ranks)
                first = hierarchy.first_sample(level, ranks)
            values = {name: tally.first for name, tally in first.by_name.items()}
            difference, tallies[level] = comparison.check(level, values)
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
