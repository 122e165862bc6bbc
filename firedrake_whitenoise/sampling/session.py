"""What an estimator keeps from one call to the next: its seed, levels, samples and checkpoint."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from firedrake import Ensemble
from mpi4py import MPI

from ..random import seeds
from ..random.normals import checked_sampling
from .checkpoint.changes import ChangeDetector
from .checkpoint.layout import Stored
from .checkpoint.recomputation import Recomputation
from .checkpoint.storage import Storage
from .errors import SampleError
from .evaluation.hierarchy import Hierarchy
from .evaluation.leaks import StateLeaks
from .evaluation.samples import Samples
from .models.source import Source
from .parallel.by_level import RanksByLevel
from .parallel.ranks import JobRanks
from .records.tally import Name


@dataclass(eq=False)
class Session:
    """Makes sure that all samples are of one model and one seed. Its methods are collective on the job."""

    hierarchy: Hierarchy
    #: The user's seed, or else the checkpoint's or a fresh one. After the first call it never changes.
    seed: seeds.Seed
    storage: Storage | None
    ensemble: Ensemble | None
    comm: MPI.Comm | None
    by_level: RanksByLevel | None = None

    def __post_init__(self) -> None:
        self.samples, self._seed_is_final = Samples(), False
        self._detector, self._leaks = ChangeDetector(), StateLeaks()
        # What a reset has dropped, and the levels that gave it, until the next call completes the reset.
        self._forgotten: tuple[Samples, Hierarchy] | None = None
        self._events: dict[str, Session] = {}  # They share this session's levels.
        self._latest: Session | None = None  # Which of them has sampled last, if this one has not.

    def ranks(self) -> JobRanks:
        """Return the communicators of one call, for a ``with`` statement."""
        if self.by_level:
            return self.by_level.job_ranks()
        if (ensemble := self.ensemble) is not None:
            return JobRanks(ensemble.global_comm, ensemble.comm, ensemble.ensemble_comm)
        if self.comm is None:
            self.comm = self.hierarchy.source.default_comm()
        return JobRanks(self.comm, self.comm, MPI.COMM_SELF)

    @contextmanager
    def sampling(self, request: object, seconds: float) -> Iterator[tuple[JobRanks, float]]:
        """Yield the ranks and the deadline of a call that adds to `samples`, and save those at its end.

        All ranks must have the same ``request``, and the same time budget in ``seconds``.
        """
        self._detector.begin(self.hierarchy.source)
        with self.ranks() as ranks:
            if not ranks.unanimous((repr(request), seconds, self.hierarchy.keep_bytes)):
                raise ValueError(
                    f"This rank asked for {request}, and others did not. Give all the same arguments."
                )
            deadline = ranks.clock() + seconds
            self._start(ranks, resuming=True, seconds=seconds)
            try:
                yield ranks, deadline
                self._leaks.probe(self.samples, self.hierarchy, ranks, deadline)
                self._detector.remember(self.hierarchy.source)
            except BaseException as error:
                self._detector.remember(self.hierarchy.source, failed=isinstance(error, SampleError))
                if ranks.can_communicate:
                    with suppress(OSError, RuntimeError):  # A second failure must not hide the first.
                        self.save(ranks)
                raise
            self.save(ranks)

    def of_event(self, key: str, make_source: Callable[[Source], Source]) -> "Session":
        """Return the session of a rare event. ``make_source`` is given this session's source."""
        if self._forgotten:
            self._detector.begin(self.hierarchy.source)
        with self.ranks() as ranks:
            self._settle(ranks)
        if not (key in self._events and self._events[key].samples.tallies):
            # An event's statistics come from its kept weights, which are few.
            hierarchy = Hierarchy(make_source(self.hierarchy.source), self.hierarchy.max_level, math.inf)
            storage = self.storage and Storage(self.storage.file.section(key))
            self._events[key] = Session(
                hierarchy, self.seed, storage, self.ensemble, self.comm, self.by_level
            )
        return self._events[key]

    def turn_to(self, session: "Session") -> None:
        """Before this session or an event's samples, check the model against the one that sampled last."""
        latest = self._latest or self
        if session is not latest and latest.samples.tallies:
            with latest.sampling("a check", math.inf):
                pass
        self._latest = None if session is self else session

    def count_levels(self) -> int:
        """Return how many levels have samples, in memory or in the checkpoint."""
        with self.ranks() as ranks:
            stored = self.storage.load(ranks) if self.storage else None
        return len(stored.levels if stored else self.samples.tallies)

    def save(self, ranks: JobRanks, *, if_due: bool = False) -> None:
        """Write any checkpoint; ``if_due``, only if enough time has passed since the last write."""
        if self.storage and (not if_due or ranks.is_past(self.storage.due)):
            self.storage.save(self.samples, self.hierarchy, ranks)

    def warnings(self, name: Name, std_error: float) -> list[str]:
        """Return the warnings that a quantity's samples may not all be of one function of the noise."""
        return [*self._detector.warnings, *self._leaks.warnings(name, std_error)]

    def reset(self) -> Path | None:
        """Forget the samples, and return the new path of the checkpoint, if there was one."""
        path = None
        if self.storage:
            with self.ranks() as ranks:
                path = self.storage.set_aside(ranks)
        sessions = [
            each for each in (self._latest, self, *self._events.values()) if each and each.samples.tallies
        ]
        if sessions or self._forgotten is None:
            latest = next(iter(sessions), self)
            self._forgotten, self._detector = (latest.samples, latest.hierarchy), latest._detector
        self.samples, self._events, self._latest = Samples(), {}, None
        return path

    def replay(self, level: int, index: int) -> tuple[object, object]:
        """Return one sample's fine and coarse values, and record nothing."""
        with self._using(level) as ranks, ranks.together():
            return self.hierarchy.source.replay(level, index, ranks)

    def most_probable(self, level: int) -> tuple[object, list[str]]:
        """Return a level that holds its likeliest noise, and any warnings."""
        with self._using(level) as ranks, ranks.together():
            return self.hierarchy.source.most_probable(level, ranks)

    def realisations(self, count: int, level: int, warn: Callable[[str], None]) -> Iterator[object]:
        """Yield a level with one sample after another. All members of an ensemble get the same ones."""
        with self._using(level) as ranks:
            yield from islice(self.hierarchy.source.realisations(level, ranks, warn), count)

    @contextmanager
    def _using(self, level: int) -> Iterator[JobRanks]:
        """Yield the ranks of a call that computes with a level, and adds no sample."""
        if self._forgotten:
            self._detector.begin(self.hierarchy.source)
        with self.ranks() as job:
            self._start(job, resuming=False)
            ranks = job.on(level)
            with ranks.together():
                self.hierarchy.source.build(level, ranks)
            self.hierarchy.source.prepare(level, ranks)
            yield ranks

    def _start(self, ranks: JobRanks, *, resuming: bool, seconds: float = math.inf) -> None:
        """Fix the seed and the scheme. If ``resuming``, check the samples and take up the checkpoint's."""
        stored = self._settle(ranks, resuming, seconds)
        self.hierarchy.source.choose_scheme(ranks, stored.scheme if stored else None)
        if self.storage and stored and resuming:
            self.samples = self.storage.resume(stored, self.hierarchy, ranks)

    def _settle(self, ranks: JobRanks, checking: bool = False, seconds: float = math.inf) -> Stored | None:
        """Fix the seed and complete any reset. Return the checkpoint's outline, if it has new samples."""
        storage, source = self.storage, self.hierarchy.source
        if not ranks.unanimous(seeds.to_text(self.seed)):
            raise ValueError(
                f"seed={self.seed!r} on this rank, and another elsewhere. Give all the same seed."
            )
        checked_sampling(source.scheme.sampling, ranks.global_comm)
        stored = storage.load(ranks) if storage else None
        if storage and stored:
            self._adopt_seed(stored, storage)
        if not self._seed_is_final:
            if self.seed is None and not source.is_sampler:  # A sampler's seed is only recorded.
                self.seed = ranks.broadcast(np.random.SeedSequence().entropy)
            source.seed, self._seed_is_final = self.seed, True
        source.discard_trials()
        samples, hierarchy = self._forgotten or (self.samples, self.hierarchy)
        recomputation = Recomputation(samples, hierarchy, self._leaks, ranks, seconds)
        if self._forgotten:
            self.hierarchy = self.hierarchy.renewed(keep_levels=self._detector.renew(recomputation))
            self._forgotten, self._leaks = None, StateLeaks()
        elif checking and self.samples.tallies:
            self._detector.check(recomputation)
        if not (storage and stored and stored.levels):
            return None
        self._adopt_method(stored, storage)
        return stored

    def _adopt_method(self, stored: Stored, storage: Storage) -> None:
        """Take up the checkpoint's steering, or raise if it has other data or another sampling."""
        if problem := self.hierarchy.source.restore_steering(stored.steering):
            raise storage.file.refusal(problem)
        if (other := stored.scheme.sampling) != (sampling := self.hierarchy.source.scheme.sampling):
            raise storage.file.refusal(
                f"was made with sampling={other!r}, not {sampling!r}, and the two cannot be mixed"
            )

    def _adopt_seed(self, stored: Stored, storage: Storage) -> None:
        """Take the checkpoint's seed, or raise if the estimator has another."""
        seed = seeds.from_text(stored.seed)
        if self.seed is not None and seeds.to_text(self.seed) != stored.seed:
            raise storage.file.refusal(
                f"was made with seed {seeds.to_code(seed)}, not {seeds.to_code(self.seed)} "
                "(seed=None resumes with the stored one)"
            )
        if not self._seed_is_final:
            self.seed = seed
