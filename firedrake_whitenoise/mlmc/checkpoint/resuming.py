"""Taking up a checkpoint's samples, once it is known that they came from this model."""

from __future__ import annotations

from ..evaluation.hierarchy import Hierarchy
from ..evaluation.rounds import Samples
from ..parallel.team import Team
from .comparison import Comparison
from .file import Stored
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
        if old.shape != (shape := source.quantities[level].shape):
            raise refusal(f"is from other levels: level {level} gave shape {old.shape}, and gives {shape}")
    tallies = storage.restore(hierarchy.quantities(len(first_samples)), team)

    def another_model(difference: str) -> ValueError:
        return refusal(
            f"is from other levels or another seed: {difference}. The model must be unchanged, with "
            "samples that depend on level and index alone. If its solvers have loose tolerances, use "
            "as many ranks for each sample as before"
        )

    for level, (tally, first) in enumerate(zip(tallies, first_samples, strict=True)):
        # A model's coarse value comes from the level below, which has been compared. Its noise may
        # depend on how this machine rounds, which does not change its distribution.
        if not hierarchy.agree(level, tally, first, team, coarse=source.is_sampler):
            raise another_model(f"sample 0 of level {level} now has another value")
    comparison = Comparison(hierarchy.evaluator, tallies, team)
    for level in range(len(tallies)):
        difference, tallies[level] = comparison.check(level)
        if difference:
            raise another_model(difference)
    storage.file.accept()
    return Samples(tallies, stored.goal, stored.targets)
