"""What an estimator keeps from one call to the next: its seed, levels, samples and checkpoint."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firedrake import Ensemble
from mpi4py import MPI

from ..random import seeds
from ..random.normals import checked_sampling
from .checkpoint.changes import ModelWatch
from .checkpoint.layout import Stored
from .checkpoint.resuming import resume
from .checkpoint.storage import Storage
from .errors import SampleError
from .evaluation.hierarchy import Hierarchy
from .evaluation.leaks import Leaks
from .evaluation.samples import Samples
from .parallel.team import Team
from .records.tally import Name


class Session:
    """Makes sure that all samples are of one model and one seed. Its methods are collective on the job."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        seed: seeds.Seed,
        storage: Storage | None,
        ensemble: Ensemble | None,
        comm: MPI.Comm | None,
    ) -> None:
        self.hierarchy, self.samples, self.storage = hierarchy, Samples(), storage
        #: The user's seed, or else the checkpoint's or a fresh one. After the first call it never changes.
        self.seed, self._seed_is_final = seed, False
        self.ensemble, self._comm = ensemble, comm
        self._watch, self._leaks = ModelWatch(), Leaks()

    def team(self) -> Team:
        """Return the communicators of one call, for a ``with`` statement."""
        if (ensemble := self.ensemble) is not None:
            return Team(ensemble.global_comm, ensemble.comm, ensemble.ensemble_comm)
        if self._comm is None:
            self._comm = self.hierarchy.source.default_comm()
        return Team(self._comm, self._comm, MPI.COMM_SELF)

    @contextmanager
    def sampling(self, request: object, seconds: float) -> Iterator[tuple[Team, float]]:
        """Yield the ranks and the deadline of a call that adds to `samples`, and save those at its end.

        All ranks must have the same ``request``, and the same time budget in ``seconds``.
        """
        self._watch.begin(self.hierarchy.source)
        with self.team() as team:
            if not team.unanimous((repr(request), seconds, self.hierarchy.keep_bytes)):
                raise ValueError(
                    f"This rank asked for {request}, and others did not. Give all the same arguments."
                )
            deadline = team.clock() + seconds
            self._start(team, resuming=True, seconds=seconds)
            try:
                yield team, deadline
                self._leaks.probe(self.samples, self.hierarchy, team, deadline)
                self._watch.remember(self.hierarchy.source)
            except BaseException as error:
                self._watch.remember(self.hierarchy.source, failed=isinstance(error, SampleError))
                if team.intact and self.storage:
                    with suppress(OSError, RuntimeError):  # A second failure must not hide the first.
                        self.storage.save(self.samples, self.hierarchy, team)
                raise
            if self.storage:
                self.storage.save(self.samples, self.hierarchy, team)

    def warnings(self, name: Name, std_error: float) -> list[str]:
        """Return the warnings that a quantity's samples may not all be of one function of the noise."""
        return [*self._watch.warnings, *self._leaks.warnings(name, std_error)]

    def reset(self) -> Path | None:
        """Forget the samples, and return the new path of the checkpoint, if there was one."""
        path = None
        if self.storage:
            with self.team() as team:
                path = self.storage.set_aside(team)
        self._watch.forget(self.samples)
        self.samples = Samples()
        return path

    def replay(self, level: int, index: int) -> tuple[object, object]:
        """Return one sample's fine and coarse values, and record nothing."""
        if self._watch.is_reset:
            self._watch.begin(self.hierarchy.source)
        with self.team() as team:
            self._start(team, resuming=False)
            with team.together():
                self.hierarchy.source.build(level, team)
                return self.hierarchy.source.replay(level, index, team)

    def _start(self, team: Team, *, resuming: bool, seconds: float = math.inf) -> None:
        """Fix the seed and the scheme. If ``resuming``, check the samples and take up the checkpoint's."""
        storage, source = self.storage, self.hierarchy.source
        if not team.unanimous(seeds.to_text(self.seed)):
            raise ValueError(
                f"seed={self.seed!r} on this rank, and another elsewhere. Give all the same seed."
            )
        checked_sampling(source.scheme.sampling, team.everyone)
        stored = storage.load(team) if storage else None
        if storage and stored:
            self._adopt_seed(stored, storage)
        if not self._seed_is_final:
            source.set_seed(self.seed, team)
            self.seed, self._seed_is_final = source.seed, True
        source.discard_trials()
        if self._watch.is_reset:
            self.hierarchy = self._watch.renew(self.hierarchy, self._leaks, team, seconds)
            self._leaks = Leaks()
        elif resuming and self.samples.tallies:
            self._watch.check(self.samples, self.hierarchy, self._leaks, team, seconds)
        self.hierarchy.source.choose_scheme(team, stored.scheme if stored else None)
        if storage and stored and resuming:
            self.samples = resume(stored, storage, self.hierarchy, team)

    def _adopt_seed(self, stored: Stored, storage: Storage) -> None:
        """Take the checkpoint's seed, or raise if the estimator has another seed or another sampling."""
        if (other := stored.scheme.sampling) != (sampling := self.hierarchy.source.scheme.sampling):
            raise storage.file.refusal(
                f"was made with sampling={other!r}, not {sampling!r}, and the two cannot be mixed"
            )
        seed = seeds.from_text(stored.seed)
        if self.seed is not None and seeds.to_text(self.seed) != stored.seed:
            raise storage.file.refusal(
                f"was made with seed {seeds.to_code(seed)}, not {seeds.to_code(self.seed)} "
                "(seed=None resumes with the stored one)"
            )
        if not self._seed_is_final:
            self.seed = seed
