"""The public estimator."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from firedrake import Ensemble
from mpi4py import MPI

from ..arguments import flag
from ..random import seeds
from ..random.normals import checked_sampling
from ..sampling.checkpoint.file import CheckpointFile
from ..sampling.checkpoint.storage import Storage
from ..sampling.errors import MLMCWarning
from ..sampling.evaluation.hierarchy import Hierarchy
from ..sampling.events.event import Event
from ..sampling.models.failures import OnFailure
from ..sampling.models.levels import Levels, Model
from ..sampling.models.model import ModelSource
from ..sampling.models.sampler import Sampler, SamplerSource
from ..sampling.models.source import NO_LEVELS, Source
from ..sampling.posterior.likelihood import Likelihood
from ..sampling.posterior.source import PosteriorSource
from ..sampling.session import Session
from . import arguments
from .rare_events import Question
from .report.probability import Probability
from .report.progress import search_progress
from .report.result import MLMCResult
from .result_job import ResultJob, work
from .statistics.goal import Goal, Request

T = TypeVar("T")


class MLMC:
    """Multilevel Monte Carlo: ``E P_L = E P_0 + Σ E[P_l - P_(l-1)]``, with each term sampled on its own.

    Every method is collective on all ranks of the job.

    Parameters
    ----------
    model : callable
        ``model(level)`` builds a level, 0 being the coarsest, when it is first needed. The level has an
        attribute ``noise``: a :class:`WhiteNoise` or :class:`RandomConstant`, or a sequence or dict of
        independent ones. Calling the level returns the quantity for the noise that it holds: a number, an
        array, a Function, or a dict of those by name.
        The estimator couples and samples the noise, and overrides its seeds. It warns of a field or noise
        that misses the samples, unless the level lists it in an attribute ``frozen``.
    given : dict, optional
        Measured data, as ``{name: distribution}``, such as ``{"heads": scipy.stats.norm(measured, 0.02)}``.
        The levels return their prediction of the data under that name, and the likelihood is the
        distribution's density at the prediction. Every result is then the posterior's. A distribution is a
        ``norm``, a ``multivariate_normal``, or another of SciPy's with a ``logpdf``, such as a ``t``.
    max_level : int
        The finest level that may be built. With 0, this is plain Monte Carlo.
    seed : int, sequence of int or numpy.random.SeedSequence, optional
        None takes the checkpoint's seed if there is one, and fresh entropy otherwise.
    sampling : {"random", "antithetic", "sobol"}, optional
        How the noise is drawn, whatever the noises' own ``sampling`` is. "antithetic" takes opposite pairs,
        and "sobol" lets their coarsest modes follow Sobol' points. "sobol" is usually far the fastest.
        The default is "random", or "antithetic" if there are data.
    ensemble : firedrake.Ensemble, optional
        Its members share out the samples. Build the model's meshes on ``ensemble.comm``.
    ranks : sequence of int or callable, optional
        In place of an ensemble, how many ranks compute each sample together, by level. With ``[1, 1, 4]``,
        every rank takes its own samples of levels 0 and 1, and groups of four take those of level 2 and of
        all finer ones. Each count up to ``max_level`` must divide the job's number of ranks. The estimator
        then calls ``model(level, comm)``, which must build its meshes on ``comm``. Where the count changes,
        the coarser level is built on both sizes of group. Functions in a result are on the finest sampled
        level's ``comm``. With this option, making the estimator is collective too.
    comm : mpi4py.MPI.Comm, optional
        Without an ensemble, the ranks that compute each sample together. By default they are those of the
        model's meshes, or ``COMM_WORLD`` for a sampler. With ``ranks``, it is the job that those divide, and
        ``COMM_WORLD`` by default.
    checkpoint : path, optional
        An HDF5 file that is kept up to date, and is resumed if it exists.
    cost : callable or sequence, optional
        The cost of one sample, fine and coarse together, by level and in any unit. The default is the
        measured time, with which the sample counts of :meth:`estimate` vary from run to run.
    progress : bool, optional
        None shows a bar on a terminal or in a notebook, and nothing elsewhere. True also writes a line a
        minute to a log file. False shows nothing.
    keep_bytes : float
        The most memory, on each rank, for the values of samples that distributions need. Past it the mean
        still uses every sample, and distributions use the first ones. 0 keeps none.
    on_failure : callable, optional
        ``on_failure(level, error)`` returns what a call of the model's ``level`` counts as if it raised
        ``error`` or gave NaN. A single number stands for every entry of every name. With this option, values
        may be infinite. Without it, a sample that fails stops the run.

    Examples
    --------
    The mean square of a field with σ = 1.

    >>> from firedrake import *
    >>> from firedrake_whitenoise import MLMC, MaternField
    >>> class Level:
    ...     def __init__(self, level):
    ...         V = FunctionSpace(UnitIntervalMesh(8 * 2**level + 1), "CG", 1)
    ...         self.u = MaternField(V, nu=0.5, length=1)
    ...         self.noise = self.u.noise
    ...     def __call__(self):
    ...         return assemble(self.u.update() ** 2 * dx)
    >>> result = MLMC(Level, seed=1, cost=lambda level: 2**level).estimate(rmse=0.1)
    >>> result.converged, abs(result.mean - 1) < 3 * result.rmse
    (True, True)
    """

    def __init__(
        self,
        model: Model | Source,
        *,
        given: Mapping[str, object] | None = None,
        max_level: int = 10,
        seed: seeds.Seed = None,
        sampling: str | None = None,
        ensemble: Ensemble | None = None,
        ranks: arguments.Ranks | None = None,
        comm: MPI.Comm | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        cost: arguments.Cost | None = None,
        progress: bool | None = None,
        keep_bytes: float = 5e8,
        on_failure: OnFailure | None = None,
    ) -> None:
        max_level = arguments.whole("max_level", max_level, 0)
        arguments.check_cost(cost, max_level)
        seeds.to_text(seed)  # It refuses what is no seed.
        if ensemble is not None and not hasattr(ensemble, "ensemble_comm"):
            raise TypeError(
                f"ensemble={ensemble!r} is not valid. Give a firedrake.Ensemble(comm, ranks_each)."
            )
        if comm is not None and (ensemble is not None or not isinstance(comm, MPI.Intracomm)):
            raise TypeError(f"comm={comm!r} is not valid. Give an mpi4py communicator, or ensemble= alone.")
        if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
            raise TypeError(f"checkpoint={checkpoint!r} is not valid. Give the path of a file.")
        if not (isinstance(model, Source) or callable(model)):
            raise TypeError(f"model={model!r} is not valid. Give a class or function that takes the level.")
        if sampling is None:
            sampling = "random" if given is None or isinstance(model, Source) else "antithetic"
        if checked_sampling(sampling) != "random" and isinstance(model, Source):
            raise ValueError(
                f"sampling={sampling!r} is not valid for a sampler, which draws its own randomness. Write "
                "the levels as a model with a `noise`, or let each row of the sampler be the mean of a pair."
            )
        if not (on_failure is None or arguments.takes(on_failure, 2)):
            raise TypeError(
                f"on_failure={on_failure!r:.200} is not valid. Give a function of two arguments, such as "
                "lambda level, error: math.inf."
            )
        by_level = None
        if ranks is not None:
            if ensemble is not None:
                raise ValueError(
                    "ranks= is not valid with ensemble=, as both divide the job. Give one of the two."
                )
            if isinstance(model, Source):
                raise ValueError(
                    "ranks= is not valid for a sampler, which is given no communicator. Give ensemble=, or "
                    "write the levels as a model with a `noise`."
                )
            by_level = arguments.ranks_by_level(ranks, model, max_level, comm or MPI.COMM_WORLD)
        if isinstance(model, Source):
            source = model
            if given is not None:
                raise ValueError(
                    "given= is not valid for a sampler, whose randomness cannot be steered towards the data. "
                    "Write the levels as a model with a `noise`."
                )
            if on_failure is not None:
                raise ValueError(
                    "on_failure= is not valid for a sampler, which has no levels. Catch the error in it."
                )
        elif given is None:
            source = ModelSource(Levels(model, on_failure, by_level), sampling)
        else:
            display = partial(search_progress, progress)
            source = PosteriorSource(
                Levels(model, on_failure, by_level), sampling, max_level, display, Likelihood(given)
            )
        hierarchy = Hierarchy(source, max_level, arguments.size_in_bytes("keep_bytes", keep_bytes))
        storage = None if checkpoint is None else Storage(CheckpointFile(checkpoint))
        self._session = Session(hierarchy, seed, storage, ensemble, comm, by_level)
        self._max_level, self._sampling, self._cost, self._progress = max_level, sampling, cost, progress
        self._event_calls: dict[Event, Counter[int]] = {}

    @classmethod
    def from_sampler(cls, sampler: Sampler, **options: Any) -> Self:
        """Make an estimator for any simulator.

        Parameters
        ----------
        sampler : callable
            ``sampler(level, indices)`` returns ``(fine, coarse)``: two arrays with one row for each of the
            consecutive indices, or two dicts of such arrays. ``coarse`` is ignored on level 0. Derive the
            randomness of a row from its level and index alone, independently of every other level and index.
        **options
            As for :class:`MLMC`. A ``seed`` is only recorded, in results, errors and the checkpoint.
            A ``sampling`` other than "random" is refused.
        """
        if not callable(sampler):
            raise TypeError(f"sampler={sampler!r} is not valid. Give a function of (level, indices).")
        return cls(SamplerSource(sampler), **options)

    @property
    def seed(self) -> seeds.Seed:
        """The seed. If None was given, the first call of a method settles it."""
        return self._session.seed

    def estimate(
        self,
        rmse: float | Mapping[str, float] | None = None,
        *,
        rtol: float | Mapping[str, float] | None = None,
        target: Callable[[MLMCResult], object] | None = None,
        max_seconds: float | None = None,
        max_samples: float = 1e10,
        initial_samples: int = 20,
        alpha: float | None = None,
        extrapolate: bool | None = None,
    ) -> MLMCResult:
        """Choose levels and sample counts to meet a tolerance, keeping the samples taken so far.

        If the levels or the time run out, or the levels stop refining, the result has ``converged`` false
        and a warning says why.

        Parameters
        ----------
        rmse : float or dict, optional
            The root-mean-square error to reach, bias included. It holds for every name, or a dict gives one
            for each of some names.
        rtol : float or dict, optional
            The same, as a fraction of the norm of the mean. If both are given, the looser one counts.
        target : callable, optional
            What the tolerance is for, in place of the mean: ``lambda result: result.quantile(0.95)``. It may
            also return a result such as ``result[name]``, for its mean, or a list or dict of both kinds.
            The tolerance then holds for each, and for each entry of an estimate.
        max_seconds : float, optional
            The time after which this call begins no more samples.
        max_samples : float
            A tolerance that needs more samples, over all levels, raises ValueError as soon as that is known.
        initial_samples : int
            The samples that a new level starts with. Level 0 gets at least 25 times as many in the end.
        alpha : float, optional
            The rate in ``bias ∝ 2^(-α level)``, if it is known. By default it is fitted, cautiously.
        extrapolate : bool, optional
            Whether to add the corrections beyond the finest level to the mean, where the last ones are
            precise and fall regularly. It is on unless ``sampling`` is "random". With "random", True also
            plans as the other samplings do, with fewer samples on the finest levels.

        Returns
        -------
        MLMCResult
            With a ``target``, its attribute ``target`` is what that returned at the end.

        Examples
        --------
        The 90% quantile of a standard normal number is 1.2816.

        >>> from firedrake_whitenoise import MLMC, RandomConstant
        >>> class Level:
        ...     def __init__(self, level):
        ...         self.noise = RandomConstant()
        ...     def __call__(self):
        ...         return float(self.noise)
        >>> mlmc = MLMC(Level, max_level=0, seed=1, sampling="sobol")
        >>> result = mlmc.estimate(rmse=0.02, target=lambda result: result.quantile(0.9))
        >>> result.converged, abs(result.target.value - 1.2816) < 3 * 0.02
        (True, True)
        """
        if rmse is None and rtol is None:
            raise ValueError("estimate() needs a tolerance. Give rmse=, rtol= or both.")
        paired = self._sampling != "random"
        extrapolate = paired if extrapolate is None else flag("extrapolate", extrapolate)
        goal = Goal(
            rmse=0.0,
            rtol=0.0,
            alpha=None if alpha is None else arguments.positive("alpha", alpha),
            initial_samples=arguments.whole("initial_samples", initial_samples, 2),
            max_samples=arguments.positive("max_samples", max_samples, finite=False),
            max_level=self._max_level,
            short_pilot=paired or extrapolate,
            extrapolate=extrapolate,
        )
        if not (target is None or callable(target)):
            raise TypeError(
                f"target={target!r:.200} is not valid. Give a function, such as lambda r: r.quantile(0.95)."
            )
        tolerances = arguments.tolerance("rmse", rmse), arguments.tolerance("rtol", rtol, 1)
        return self._work(ResultJob.estimate, Request(goal, *tolerances, target, bool(target)), max_seconds)

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        name: str | None = None,
        rtol: float | None = None,
        rmse: float | None = None,
        max_seconds: float | None = None,
    ) -> Probability:
        """Estimate the probability that the quantity is above a limit, or below one, however rare that is.

        A rare event has samples of its own, whose noise is steered towards it. A common one is the target
        ``sf(above)`` of :meth:`estimate`, and shares the samples of that. With data, it is the posterior's.

        Parameters
        ----------
        above, below : float
            The limit. Give one of the two. A value that equals it is not in the event. For two tails or for
            several limits, let the level return one number, such as ``abs(x)`` or the largest utilisation.
        name : str, optional
            Which quantity it is about, if the levels return several.
        rtol, rmse : float, optional
            The root-mean-square error to reach, bias included: as a fraction of the probability, or
            absolute. If both are given, the looser one counts. The default is ``rtol=0.1``.
        max_seconds : float, optional
            The time after which this call begins no more samples. It does not cut a search short.

        Returns
        -------
        Probability

        Examples
        --------
        Either of two standard normal numbers is above 5 with a probability of 5.73e-7.

        >>> from firedrake_whitenoise import MLMC, RandomConstant
        >>> class Level:
        ...     def __init__(self, level):
        ...         self.noise = RandomConstant(shape=2)
        ...     def __call__(self):
        ...         return max(self.noise.values())
        >>> p = MLMC(Level, max_level=0, seed=1).probability(above=5, rtol=0.05)
        >>> p.converged, abs(p.value - 5.73e-7) < 3 * p.rmse
        (True, True)
        """
        event = arguments.event(above, below, name)
        rtol = 0.1 if rtol is None and rmse is None else rtol
        tolerances = arguments.one_tolerance("rmse", rmse), arguments.one_tolerance("rtol", rtol, 1)
        if self._session.hierarchy.source.is_sampler:
            raise TypeError(
                "probability() steers the noise of a model, and a sampler has none. Write the levels as a "
                "model with a `noise`, or use estimate(target=lambda result: result.sf(limit))."
            )
        calls = self._event_calls.setdefault(event, Counter())
        question = Question(self._session, event, self._cost, self._progress, calls)
        result = question.answer(*tolerances, _budget(max_seconds))
        for text in result.warnings:
            warnings.warn(text, MLMCWarning, stacklevel=2)
        return result

    def run(self, samples: Sequence[int], *, max_seconds: float | None = None) -> MLMCResult:
        """Bring levels 0, 1, ... up to the given total numbers of samples, and estimate from those levels.

        Counts are rounded up to whole pairs, and to equal replicates of Sobol' points.
        A level that already has more samples keeps them. ``max_seconds`` is as for :meth:`estimate`.
        """
        counts = arguments.counts(samples, self._max_level)
        return self._work(ResultJob.run, counts, max_seconds)

    def recompute_samples(self, *, max_seconds: float | None = None) -> MLMCResult:
        """Compute the samples again of which only the sums were kept, and return the result on all levels.

        Distributions need that after a checkpoint of format 1, or after too small a ``keep_bytes``.
        It costs what those samples did, and changes no mean. ``max_seconds`` is as for :meth:`estimate`.

        Examples
        --------
        >>> import tempfile
        >>> from firedrake_whitenoise import MLMC
        >>> def die(level, indices):
        ...     return 1 + indices % 6, None
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     options = {"max_level": 0, "checkpoint": f"{folder}/run.h5"}
        ...     _ = MLMC.from_sampler(die, keep_bytes=0, **options).run([600])
        ...     result = MLMC.from_sampler(die, **options).recompute_samples()
        >>> float(result.quantile(0.75))
        5.0
        """
        return self._work(ResultJob.recompute, None, max_seconds)

    def reset(self) -> Path | None:
        """Forget the samples and keep the levels, after the model has changed.

        The estimator then gives what a new one with the same seed gives, so all designs see the same noise.
        Earlier results stay valid. The levels are built again only if ``model`` reads a value that has
        changed, and the built levels do not follow it.

        Returns
        -------
        pathlib.Path or None
            The new path of the checkpoint, if there was one. It is never deleted: ``run.h5`` becomes
            ``run.1.h5``, or takes the next free number.

        Examples
        --------
        >>> from firedrake_whitenoise import MLMC
        >>> sides = 6
        >>> mlmc = MLMC.from_sampler(lambda level, indices: (1 + indices % sides, None))
        >>> first, sides = mlmc.run([60]), 4
        >>> mlmc.reset()
        >>> first.mean, mlmc.run([60]).mean
        (3.5, 2.5)
        """
        self._event_calls.clear()
        return self._session.reset()

    def replay(self, level: int, index: int) -> tuple[Any, Any]:
        """Compute one sample again and return ``(fine, coarse)``; on level 0, ``coarse`` is None.

        Nothing is recorded, NaN is returned as it is, and exceptions pass through for a debugger to see.
        """
        return self._session.replay(self._checked_level(level), arguments.whole("index", index, 0))

    def most_probable(self, level: int | None = None) -> Any:
        """Return the model's level, called with the noise of the posterior's mode.

        The mode is that of the normals behind the noises, so a `RandomConstant` that no data inform is
        at its median. Without ``given``, all normals are zero. The level keeps these values until the
        estimator is next used.

        Parameters
        ----------
        level : int, optional
            By default it is the finest level that has samples, or else 0.

        Examples
        --------
        A standard normal number that is measured as 2 ± 1 is most probably 1.

        >>> import scipy.stats
        >>> from firedrake_whitenoise import MLMC, RandomConstant
        >>> class Level:
        ...     def __init__(self, level):
        ...         self.noise = RandomConstant()
        ...     def __call__(self):
        ...         return {"x": float(self.noise)}
        >>> mlmc = MLMC(Level, given={"x": scipy.stats.norm(2, 1)}, seed=1)
        >>> round(float(mlmc.most_probable().noise), 3)
        1.0
        """
        built, texts = self._session.most_probable(self._level_for("most_probable()", level))
        for text in texts:
            warnings.warn(text, MLMCWarning, stacklevel=2)
        return built

    def realisations(self, count: int, level: int | None = None) -> Iterator[Any]:
        """Yield the model's level ``count`` times, each time called with another sample of the posterior.

        The samples have equal weights, and are independent, except that one with a rare, large weight is
        yielded several times in a row. Without ``given``, they are the prior's. A seed gives the same ones in
        every call, and on every member of an ensemble. They are not among the samples of the estimates.

        Parameters
        ----------
        count : int
            How many samples to take. Each overwrites the last, so copy what you want to keep.
        level : int, optional
            As for :meth:`most_probable`.

        Examples
        --------
        >>> import scipy.stats
        >>> from firedrake_whitenoise import MLMC, RandomConstant
        >>> class Level:
        ...     def __init__(self, level):
        ...         self.noise = RandomConstant()
        ...     def __call__(self):
        ...         return {"x": float(self.noise)}
        >>> mlmc = MLMC(Level, given={"x": scipy.stats.norm(2, 0.01)}, seed=1)
        >>> [round(float(level.noise), 1) for level in mlmc.realisations(3)]
        [2.0, 2.0, 2.0]
        """
        said: set[str] = set()

        def warn_once(text: str) -> None:
            if text not in said:
                said.add(text)
                warnings.warn(text, MLMCWarning, stacklevel=4)

        count, level = arguments.whole("count", count, 0), self._level_for("realisations()", level)
        return self._session.realisations(count, level, warn_once)

    def _level_for(self, method: str, level: int | None) -> int:
        if self._session.hierarchy.source.is_sampler:
            raise TypeError(NO_LEVELS.format(method))
        return max(self._session.count_levels() - 1, 0) if level is None else self._checked_level(level)

    def _checked_level(self, level: int) -> int:
        if (level := arguments.whole("level", level, 0)) > self._max_level:
            raise ValueError(f"level={level} is beyond max_level={self._max_level}. Raise max_level.")
        return level

    def _work(
        self, task: Callable[[ResultJob, T], MLMCResult], request: T, max_seconds: float | None
    ) -> MLMCResult:
        result = work(self._session, task, request, _budget(max_seconds), self._cost, self._progress)
        for text in result.warnings:
            warnings.warn(text, MLMCWarning, stacklevel=3)
        return result


def _budget(max_seconds: float | None) -> float:
    return math.inf if max_seconds is None else arguments.positive("max_seconds", max_seconds, finite=False)
