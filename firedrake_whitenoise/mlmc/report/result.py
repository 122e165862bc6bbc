"""The estimate of a mean with its diagnostics, and the further questions that it answers."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...random import seeds
from ...sampling.errors import MLMCWarning
from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Tally
from ..distributions.distribution import FEWEST_BEYOND
from ..statistics.diagnostics import LevelStatistics, decay_rate, std_error
from . import plotting, text
from .estimate import Estimate, Index, estimate_of, joined_estimates
from .posterior import Weighting
from .sampled import SampledQuantity, ask, columns, require_samples

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

#: The quantiles that `describe` lists.
QUANTILES = 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99


@dataclass(frozen=True, eq=False, repr=False)
class MLMCResult:
    """What :meth:`MLMC.estimate` and :meth:`MLMC.run` return. Later sampling does not change it.

    Errors are measured in the Euclidean norm for an array, and in the L² norm for a Function. ``result[i]``
    is a whole result for entries of an array. If the levels return a dict, ``result[name]`` is one for each
    name, the result has ``keys``, ``values`` and ``items``, and what differs between names is a dict.

    Attributes
    ----------
    mean : float, numpy.ndarray or Function
        The estimate of the quantity's expectation. A Function is on the finest level's space.
    variance : float, numpy.ndarray or Function
        The estimate of the quantity's own variance, entry by entry or node by node.
    bias : float
        The estimated size of the error from stopping at the finest level. NaN if no level that was sampled
        refines level 0. With ``max_level=0`` it is 0, and the discretisation error is not estimated.
    converged : bool
        Whether ``estimate`` met its tolerance, or ``run`` took all its samples.
    tolerance : float or None
        The root-mean-square error that ``estimate`` aimed at.
    levels : list
        For each level: ``samples``; ``mean``, ``variance``, ``kurtosis`` and ``cost`` of the correction
        ``Y = P_l - P_(l-1)``; ``fine_mean`` and ``fine_variance`` of ``P_l``; ``coarse_variance``; the
        telescoping check ``telescoping``, and its verdict ``consistent``; and the ``gain`` in variance over
        independent samples.
    warnings : list of str
        The text of each :class:`MLMCWarning` that came with the result.
    seed : object
        The estimator's seed.
    sampling : str
        How the estimator drew the noise.
    extrapolated : float, numpy.ndarray, Function or None
        What ``mean`` includes for the levels beyond the finest, if anything. ``bias`` is then its error.
    pointwise_std_error : float, numpy.ndarray or Function
        The standard error of ``mean``, entry by entry or node by node.
    target : object
        What the ``target`` of ``estimate`` returned for this result, or None. ``converged`` and
        ``tolerance`` are then about it, while the errors here are still those of ``mean``.

    Examples
    --------
    >>> from firedrake_whitenoise import MLMC
    >>> def sampler(level, indices):
    ...     return indices % 2 + 4.0**-level, indices % 2 + 4.0 ** (1 - level)
    >>> result = MLMC.from_sampler(sampler).run([100, 10, 10])
    >>> result.mean, result.samples, round(result.alpha, 6)
    (0.5625, [100, 10, 10], 2.0)
    """

    mean: Any
    variance: Any
    bias: float
    converged: bool
    tolerance: float | None
    levels: list[LevelStatistics]
    warnings: list[str]
    seed: seeds.Seed
    _minimum_error: float = 0.0  # The standard error with what the samples may have missed.
    sampling: str = "random"
    extrapolated: Any = None
    pointwise_std_error: Any = None
    target: Any = None
    _target_rows: Sequence[text.TargetRow] = ()
    _sampled: SampledQuantity | None = None

    def __getitem__(self, key: str | Index) -> MLMCResult:
        if isinstance(key, str):
            raise KeyError(
                f"This result has no names, so no {key!r}. For names, let the levels return a dict."
            )
        if not (self._sampled and self._sampled.shape):
            raise TypeError(
                f"result[{key!r}] needs a quantity that is an array, and this one is a number or a Function. "
                "Use result.mean, or let the levels return an array."
            )
        part = self._sampled.selected(key)
        quantities = [Quantity(part.shape or ())] * len(part.tallies)
        return LazyResult(part, part.tallies, quantities, self.seed).completed(warnings=self.warnings)

    @property
    def std_error(self) -> float:
        """The standard error of ``mean``. A level with one sample borrows the variance of the one below."""
        return max(std_error(self.levels), self._minimum_error)

    @property
    def rmse(self) -> float:
        """The estimated root-mean-square error, ``√(std_error² + bias²)``."""
        return math.hypot(self.std_error, self.bias)

    @property
    def samples(self) -> list[int]:
        """The number of samples on each level."""
        return [level.samples for level in self.levels]

    @property
    def failures(self) -> list[int]:
        """For each level, the number of samples that failed and took their value from ``on_failure``."""
        return [level.failures for level in self.levels]

    @property
    def alpha(self) -> float:
        """The rate in ``|E Y| ∝ 2^(-α l)``, fitted to the levels above 0. NaN without two of them."""
        return decay_rate([abs(level.mean) for level in self.levels[1:]])

    @property
    def beta(self) -> float:
        """The rate in ``V Y ∝ 2^(-β l)``."""
        return decay_rate([level.variance for level in self.levels[1:]])

    @property
    def gamma(self) -> float:
        """The rate in ``cost ∝ 2^(γ l)``."""
        return -decay_rate([level.cost for level in self.levels[1:]])

    @property
    def cost(self) -> float:
        """The cost of all samples: in the units of ``cost=``, or else in seconds summed over ranks."""
        return sum(level.samples * level.cost for level in self.levels)

    @property
    def saving(self) -> float:
        """How many times as much plain Monte Carlo on the finest level would cost, for this standard error.

        It is extrapolated from the variances and costs of the levels.
        """
        variance, cost = self.levels[0].fine_variance, self.levels[0].cost
        for level in self.levels[1:]:
            if not math.isnan(level.fine_variance):
                variance += level.fine_variance - level.coarse_variance
            cost = max(level.cost - cost, level.cost / 2)  # Less the coarse half of the pair.
        square = std_error(self.levels) ** 2 * (self.effective_share or [1])[-1]
        return max(variance, 0) * cost / self.cost / square if square > 0 else math.nan

    @property
    def log_evidence(self) -> Estimate | None:
        """The natural logarithm of the data's probability density under the prior. None without data.

        It is an :class:`Estimate`, with a standard error and a bias, and may be the ``target`` of
        :meth:`MLMC.estimate`. Of two models of the same data, the data favour the one with the larger.

        Examples
        --------
        A standard normal number is measured as 1 ± 0.5. The density of N(0, 1.25) at 1 is exp(−1.4305).

        >>> import scipy.stats
        >>> from firedrake_whitenoise import MLMC, RandomConstant
        >>> class Level:
        ...     def __init__(self, level):
        ...         self.noise = RandomConstant()
        ...     def __call__(self):
        ...         return {"y": float(self.noise)}
        >>> mlmc = MLMC(Level, given={"y": scipy.stats.norm(1, 0.5)}, max_level=0, seed=1)
        >>> result = mlmc.estimate(rmse=0.02, target=lambda result: result.log_evidence)
        >>> abs(result.log_evidence.value + 1.4305) < 3 * 0.02
        True
        """
        if not self._importance:
            return None
        return estimate_of(np.array(self._importance.log_evidence), np.array("log_evidence", object), [])

    @property
    def effective_share(self) -> list[float] | None:
        """For each level, ``(Σ w)² / (n Σ w²)`` of its n importance weights. None without data.

        The samples are worth about this fraction of as many independent draws from the posterior.
        """
        if not self._importance:
            return None
        return [each.fine_share for each in self._importance.log_evidence.setting.weights]

    @property
    def _importance(self) -> Weighting | None:
        return self._sampled.weighting if self._sampled else None

    def quantile(self, p: ArrayLike) -> Estimate:
        """Estimate the least x with P(Q ≤ x) ≥ p, from the samples of all levels.

        Like the other questions, it takes a number or an array, needs no new sample, and is not collective.

        Parameters
        ----------
        p : float or array_like
            Probabilities strictly between 0 and 1.

        Returns
        -------
        Estimate
            In the units of Q. If Q is an array, it has the shape of ``p`` followed by that of Q.

        Examples
        --------
        >>> from firedrake_whitenoise import MLMC
        >>> def die(level, indices):
        ...     return 1 + indices % 6, None
        >>> result = MLMC.from_sampler(die, max_level=0).run([600])
        >>> print(result.quantile([0.25, 0.75]).value)
        [2. 5.]
        """
        return self._ask("quantile", p)

    def cdf(self, x: ArrayLike) -> Estimate:
        """Estimate P(Q ≤ x).

        Parameters
        ----------
        x : float or array_like
            Values of Q.

        Returns
        -------
        Estimate
            Shaped as for :meth:`quantile`. Beyond all N samples of level 0, its error is at least 1/N.

        Examples
        --------
        >>> from firedrake_whitenoise import MLMC
        >>> def die(level, indices):
        ...     return 1 + indices % 6, None
        >>> result = MLMC.from_sampler(die, max_level=0).run([600])
        >>> print(f"{result.cdf(2):.3f} {result.sf(2):.3f}")
        0.333 0.667
        """
        return self._ask("cdf", x)

    def sf(self, x: ArrayLike) -> Estimate:
        """Estimate P(Q > x), which is 1 − :meth:`cdf`, with the same argument and errors."""
        return self._ask("sf", x)

    def pdf(self, x: ArrayLike) -> Estimate:
        """Estimate the probability density of Q at x.

        Parameters
        ----------
        x : float or array_like
            Values of Q. One that many samples share has a probability and no density, and warns.

        Returns
        -------
        Estimate
            Shaped as for :meth:`quantile`. Its ``bias`` includes the error of smoothing.

        Examples
        --------
        >>> import numpy as np
        >>> from firedrake_whitenoise import MLMC
        >>> def normal(level, indices):
        ...     return np.array([np.random.default_rng(index).normal() for index in indices]), None
        >>> density = MLMC.from_sampler(normal, max_level=0).run([1000]).pdf(0)
        >>> abs(density.value - 0.3989) < 3 * density.rmse
        True
        """
        return self._ask("pdf", x)

    def cvar(self, p: ArrayLike) -> Estimate:
        """Estimate the mean of Q beyond its p-quantile: that of the largest 1 − p of its values.

        Parameters
        ----------
        p : float or array_like
            Probabilities strictly between 0 and 1. For the lower tail, let the levels return −Q.

        Returns
        -------
        Estimate
            Shaped as for :meth:`quantile`.

        Examples
        --------
        The upper half of a die's values is 4, 5 and 6.

        >>> from firedrake_whitenoise import MLMC
        >>> def die(level, indices):
        ...     return 1 + indices % 6, None
        >>> print(f"{MLMC.from_sampler(die, max_level=0).run([600]).cvar(0.5):.3f}")
        5.000
        """
        return self._ask("cvar", p)

    def std(self) -> Estimate:
        """Estimate the standard deviation of Q itself. The error of ``mean`` is ``std_error``."""
        return self._ask("std")

    def _ask(self, question: str, argument: ArrayLike | None = None) -> Estimate:
        return _warned(ask(self._sampled, question, argument), 4)

    def describe(self) -> Estimate:
        """Return a table of the standard deviation, and of the usual quantiles that have enough samples."""
        return _warned(joined_estimates(self._described()), 3)

    def _described(self) -> list[Estimate]:
        reach = FEWEST_BEYOND / require_samples(self._sampled).effective
        within = [p for p in QUANTILES if min(p, 1 - p) >= reach]
        return [ask(self._sampled, "std"), ask(self._sampled, "quantile", within)]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the kept samples as columns for ``pandas.DataFrame``: level, index, fine and coarse.

        ``coarse`` is NaN on level 0. Names and entries have columns such as ``"wells.fine[2]"``. Functions
        are left out. Each level's values have that level's distribution, so do not pool them.

        With data, a level's values have its posterior distribution only with the weights in ``"weight.fine"``
        and ``"weight.coarse"``, whose mean is 1 on each level. If a quantity has that name, they are in
        ``"weight_.fine"`` and ``"weight_.coarse"``. Values of weight zero mean nothing.

        Examples
        --------
        >>> from firedrake_whitenoise import MLMC
        >>> def sampler(level, indices):
        ...     return indices + 4.0**-level, indices + 4.0 ** (1 - level)
        >>> columns = MLMC.from_sampler(sampler).run([3, 2]).to_arrays()
        >>> columns["level"].tolist(), columns["fine"].tolist()
        ([0, 0, 0, 1, 1], [1.0, 2.0, 3.0, 0.25, 1.25])
        """
        return columns({None: self._sampled})

    def plot(self, figure: FigureBase | None = None) -> FigureBase:
        """Draw the means, variances, sample counts and costs against the level, and return the figure.

        ``figure`` is a Matplotlib figure or subfigure to draw into. This needs the extra ``plot``.
        """
        return plotting.convergence_figure(self, figure)

    def plot_distribution(self, figure: FigureBase | None = None) -> FigureBase:
        """Draw the density and the CDF with bands of two RMS errors, and return the figure.

        Ties are drawn as bars of their probability. ``figure`` is as for :meth:`plot`.
        """
        shape = require_samples(self._sampled).shape
        parts = [self[index] for index in np.ndindex(shape)] if shape else [self]
        return plotting.distribution_figure([require_samples(part._sampled) for part in parts], figure)

    def plot_posterior(self, figure: FigureBase | None = None) -> FigureBase:
        """Draw what the data have changed and how well they are fitted, and return the figure.

        Each number has its prior, from draws on level 0, beside its posterior density. So has each entry of
        an array of up to 8. Each name with data has the measured values and their errors, row by row, beside
        the posterior mean and standard deviation of their prediction. Functions are left out.

        Parameters
        ----------
        figure : matplotlib.figure.FigureBase, optional
            A figure or subfigure to draw into. This needs the extra ``plot``.
        """
        return plotting.posterior_figure([self], figure)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the result as JSON, and write it to ``path`` if given; call that on one rank only.

        Numbers that are not finite become null. So do Functions: save those with ``CheckpointFile``.
        """
        return text.to_json(self._json(), path)

    def _json_posterior(self) -> dict[str, object]:
        if not (self._importance and self.log_evidence):
            return {}
        return {
            "log_evidence": self.log_evidence.to_dict(),
            "effective_share": self.effective_share,
            "zero_weights": [each.zeros for each in self._importance.log_evidence.setting.weights],
            "methods": list(self._importance.inference.methods),
            "search_calls": list(self._importance.inference.search_calls),
        }

    def _json_summary(self) -> dict[str, object]:
        names = "mean variance std_error bias rmse tolerance converged samples alpha beta gamma cost saving"
        more = "failures", "sampling", "extrapolated", "pointwise_std_error"
        return {name: getattr(self, name) for name in [*names.split(), *more]} | {
            "seed": json.loads(seeds.to_text(self.seed)),
            "warnings": self.warnings,
            "target": [row._asdict() for row in self._target_rows] or None,
            **self._json_posterior(),
        }

    def _json(self) -> dict[str, object]:
        described = self._sampled and not self._sampled.unavailable and np.size(self.mean) <= text.MAX_ENTRIES
        return self._json_summary() | {
            "levels": [asdict(level) | {"gain": level.gain} for level in self.levels],
            "distribution": joined_estimates(self._described()).to_dict() if described else None,
        }

    def _page(self) -> text.Page:
        return text.page(self)

    def __repr__(self) -> str:
        return text.as_text(self._page())

    def _repr_html_(self) -> str:
        return text.as_html(self._page())


class LazyResult(MLMCResult):
    """A view of the statistics so far, which is what a target is given after each stage.

    Most targets read no mean or variance, so those are computed only on demand.
    """

    def __init__(
        self, sampled: SampledQuantity, tallies: list[Tally], quantities: list[Quantity], seed: seeds.Seed
    ) -> None:
        mean, goal = sampled.mean, sampled.goal
        tolerance = goal.tolerance(mean.size) if goal else math.inf
        self._mean, self._inputs = mean, (tallies, quantities)
        vars(self).update(
            bias=mean.bias,
            converged=mean.has_converged(goal, sampled.finished),
            tolerance=tolerance if tolerance < math.inf else None,
            levels=mean.levels,
            warnings=[],
            seed=seed,
            sampling=mean.setting.scheme.sampling,
            _minimum_error=mean.error,
            _sampled=sampled,
        )

    mean = property(lambda self: self.moments["mean"])
    variance = property(lambda self: self.moments["variance"])
    pointwise_std_error = property(lambda self: self.moments["pointwise_std_error"])
    extrapolated = property(lambda self: self.moments["extrapolated"])

    @cached_property
    def moments(self) -> dict[str, object]:
        """The fields that have the shape of the quantity. For a Function, the first use is collective."""
        moments = self._mean.moments(*self._inputs)
        del self._inputs  # A result must not keep the coarser levels' spaces alive.
        return moments

    def completed(self, **changes: Any) -> MLMCResult:
        """Return an ordinary result, with these fields changed."""
        return MLMCResult(**{each.name: getattr(self, each.name) for each in fields(self)} | changes)


def _warned(estimate: Estimate, depth: int) -> Estimate:
    for warning in estimate.warnings:
        warnings.warn(warning, MLMCWarning, stacklevel=depth)
    return estimate
