"""Which seed a job runs with: the user's, the checkpoint's, or a fresh one."""

from __future__ import annotations

from typing import Any

from ..random import seeds
from .checkpoint.file import CheckpointFile
from .checkpoint.layout import Stored
from .models.source import Source
from .parallel.team import Team


class Seeding:
    """The estimator's seed. It may change until :meth:`settle` is first called, and never after."""

    def __init__(self, seed: Any) -> None:
        seeds.to_text(seed)  # Refuses what is no seed.
        self.seed, self._settled = seed, False

    def check_ranks(self, team: Team) -> None:
        """Raise unless all ranks of the job have the same seed."""
        if not team.unanimous(seeds.to_text(self.seed)):
            raise ValueError(
                f"seed={self.seed!r} on this rank, and another elsewhere. Give all the same seed."
            )

    def adopt(self, stored: Stored, file: CheckpointFile) -> None:
        """Take the checkpoint's seed, unless the estimator has another."""
        seed = seeds.from_text(stored.seed)
        if self.seed is not None and seeds.to_text(self.seed) != stored.seed:
            raise file.refusal(
                f"was made with seed {seeds.to_code(seed)}, not {seeds.to_code(self.seed)} "
                "(seed=None resumes with the stored one)"
            )
        if not self._settled:
            self.seed = seed

    def settle(self, source: Source, team: Team) -> None:
        """Give the seed to the source, which draws a fresh one for None if it needs any."""
        if not self._settled:
            source.set_seed(self.seed, team)
            self.seed, self._settled = source.seed, True
