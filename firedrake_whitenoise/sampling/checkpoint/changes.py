"""Whether the model has changed between two calls of one estimator.

If a value that the model can read is seen to have changed, its samples are computed again and compared.
Only samples ever prove a change. The search can miss a value, so a few samples of a model's level 0 are
compared in any case. A sampler may run another program, so it is not called again without a reason.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

from ..errors import ContractError, SampleError
from ..models.parameters import Parameters, Snapshot, shown
from ..models.source import Source
from ..parallel.ranks import JobRanks
from .recomputation import Recomputation

Key = TypeVar("Key")

ADVICE = "Call reset() to forget the samples and go on with the new model, or undo the change to keep them."


class Edits(NamedTuple):
    """The values that the user has changed, by their paths. Equal on all ranks."""

    in_levels: set[str]  #: Those that the built levels can read.
    in_builder: set[str]  #: Those that building a level can read.
    only_in_builder: set[str]  #: Those of them that no built level holds.
    only_in_levels: set[str]  #: Those that the user has changed by reaching into a built level.


class ChangeDetector:
    """The model as the last call left it. Methods that take ``ranks`` are collective on the job."""

    def __init__(self) -> None:
        self._before: Parameters | None = None
        self._now = Parameters({}, {}, registered=False)  # At the start of this call.
        # What building and sampling change by themselves, such as counters and work arrays.
        self._written: set[str | tuple[int, str]] = set()
        self._edited_by_hand = self._failed = False
        #: Warnings of changes that could be neither shown nor ruled out. They hold until a reset.
        self.warnings: list[str] = []

    def begin(self, source: Source) -> None:
        """Note the values at the start of a call, before any level is built."""
        self._now = source.parameters()

    def remember(self, source: Source, *, failed: bool = False) -> None:
        """Note the values at the end of a call. If a sample ``failed``, the user is meant to mend it."""
        now = source.parameters()
        self._note_written(now)
        self._failed |= failed
        self._before = now._replace(of_levels={}, of_builder={}) if failed else now

    def _note_written(self, later: Parameters) -> None:
        self._written |= _differing(self._now.of_builder, later.of_builder)
        self._written |= _differing(self._now.of_levels, later.of_levels)

    def check(self, recomputation: Recomputation) -> None:
        """Raise ValueError if the model no longer gives its samples."""
        source, ranks = recomputation.hierarchy.source, recomputation.ranks
        edits = self._edits(ranks)
        try:
            levels = None if any(edits) else 0 if source.is_sampler else 1
            if not (difference := recomputation.compare_few(slice(levels))) and any(edits):
                edits = self._edits(ranks, source)
                difference = recomputation.compare_all() if edits.in_levels else ""
        except (SampleError, ContractError) as error:
            if isinstance(error, SampleError) and not any(edits):
                if self._failed:  # That sample has spoilt the level. The finished ones still give a result.
                    return
                raise
            cause = str(error).partition("\n")[0]
            difference = f"a stored sample can no longer be computed ({cause})"
            raise _refusal(difference, self._edits(ranks, source)) from error
        edits = self._edits(ranks, source) if difference or any(edits) else edits
        if difference:
            raise _refusal(difference, edits)
        self._failed = False
        self._edited_by_hand |= bool(edits.only_in_levels)
        if not ranks.everywhere(not self._now.registered) or self._edited_by_hand:
            # New levels, built for a comparison, would take the place of those that the user holds.
            self._warn_of_stale_levels(edits)
        elif edits.in_builder and recomputation.builds_other_levels():
            raise _refusal("levels that are built now differ from those that gave the samples", edits)
        if edits.in_levels and recomputation.unverified:
            self.warnings.append(
                f"Since the samples were taken, {_listed(edits.in_levels)} changed. No sample was seen to "
                f"change, but {recomputation.unverified} of them could not be compared closely. If the "
                "change affects the quantity, the estimate mixes two models: call reset()."
            )

    def renew(self, recomputation: Recomputation) -> bool:
        """Complete a reset, and return whether the built levels are still current.

        The samples that the reset dropped, in ``recomputation``, tell whether they are.
        """
        edits = self._edits(recomputation.ranks)
        self._edited_by_hand |= bool(edits.only_in_levels)
        stale = bool(edits.in_builder) and not self._edited_by_hand
        if stale and not edits.only_in_builder:
            stale = not recomputation.levels_follow_change()
        self._before, self.warnings = self._now, []
        if self._edited_by_hand:  # New levels would lack what the user has done to these.
            self._warn_of_stale_levels(edits)
        return not stale

    def _edits(self, ranks: JobRanks, probed: Source | None = None) -> Edits:
        """Return what has changed since the last call. A ``probed`` source shows what it writes by itself."""
        if probed:
            self._note_written(probed.parameters())
        before, now = self._before or self._now, self._now
        in_levels = _differing(before.of_levels, now.of_levels) - self._written
        in_builder = _differing(before.of_builder, now.of_builder) - self._written
        held = {each.identity for each in now.of_levels.values()}
        given = {each.identity for each in now.of_builder.values()}
        own = Edits(
            {path for _, path in in_levels},
            in_builder,
            {path for path in in_builder if now.of_builder[path].identity not in held},
            {key[1] for key in in_levels if now.registered and now.of_levels[key].identity not in given},
        )
        columns = zip(*ranks.global_comm.allgather(own), strict=True)
        return Edits(*(set().union(*column) for column in columns))

    def _warn_of_stale_levels(self, edits: Edits) -> None:
        if edits.only_in_builder:
            self.warnings.append(
                f"Since the levels were built, {_listed(edits.only_in_builder)} changed. They keep what they "
                "read then, and a new level would not. Make a new MLMC, or let the levels share a Constant."
            )


def _differing(old: Mapping[Key, Snapshot], new: Mapping[Key, Snapshot]) -> set[Key]:
    return {key for key in old.keys() & new.keys() if old[key].digest != new[key].digest}


def _listed(paths: Collection[str]) -> str:
    names = list(dict.fromkeys(map(shown, sorted(paths, key=lambda path: (len(path), path)))))
    return " and ".join(names[:3]) + (" and more" if len(names) > 3 else "")


def _refusal(difference: str, edits: Edits) -> ValueError:
    cause = "Either something that it reads has changed, or it keeps state from one sample to the next."
    if paths := edits.in_levels or edits.in_builder:
        cause = f"Since then, {_listed(paths)} changed."
    return ValueError(f"The model has changed since its samples were taken: {difference}. {cause} {ADVICE}")
