"""The probability of an event, with what it cost and the likeliest way for it to happen."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

from . import text
from .estimate import Estimate


class LevelRow(NamedTuple):
    """One level's part in a probability."""

    samples: int
    probability: float  #: On this level's mesh, from the samples of this level and of those below.
    effective_share: float
    failures: int
    method: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Probability(Estimate):
    """What :meth:`MLMC.probability` returns: an :class:`Estimate` of a single number, and a little more.

    Parameters
    ----------
    value, std_error, bias, label, warnings
        As for :class:`Estimate`. The errors are absolute.
    converged : bool
        Whether the error is within the tolerance, and can be trusted.
    tolerance : float
        The absolute error that was aimed at.
    levels : list
        For each level: its ``samples``, the ``probability`` on its mesh, the ``effective_share`` of its
        samples, its ``failures`` and its ``method``.
    evaluations : list of int
        How often this estimator has called the model on each level for this event, the search included.
    bound : float or None
        If the event was never seen, what its probability is below.

    Examples
    --------
    >>> from firedrake_whitenoise import MLMC, RandomConstant
    >>> class Level:
    ...     def __init__(self, level):
    ...         self.noise = RandomConstant()
    ...     def __call__(self):
    ...         return float(self.noise)
    >>> p = MLMC(Level, max_level=0, seed=1).probability(below=-5)
    >>> f"{p:.1e}", p.converged, round(float(p.most_probable().noise), 3)
    ('2.9e-07', True, -5.0)
    """

    converged: bool
    tolerance: float
    levels: Sequence[LevelRow]
    evaluations: list[int] = field(default_factory=list)
    bound: float | None = None
    _likeliest: Callable[[int], Any] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_likeliest": None}

    @property
    def samples(self) -> list[int]:
        """The number of samples on each level."""
        return [level.samples for level in self.levels]

    @property
    def failures(self) -> list[int]:
        """For each level, the number of samples that failed and took their value from ``on_failure``."""
        return [level.failures for level in self.levels]

    def most_probable(self, level: int | None = None) -> Any:
        """Return the model's level, called with the likeliest noise that gives the event. Collective.

        That is the design point of reliability analysis. The level keeps its values until the estimator is
        next used.

        Parameters
        ----------
        level : int, optional
            By default it is the finest level that has samples.
        """
        if self._likeliest is None:
            raise ValueError("This probability was pickled without its model. Call probability() again.")
        return self._likeliest(len(self.levels) - 1 if level is None else level)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return all the attributes as JSON, and write it to ``path`` if given."""
        own = {
            name: getattr(self, name)
            for name in ("converged", "tolerance", "evaluations", "bound", "warnings")
        }
        return text.to_json(self.to_dict() | own | {"levels": [row._asdict() for row in self.levels]}, path)

    def _page(self) -> text.Page:
        errors = text.errors(self.std_error, self.bias)
        head = [f"{self.label} = {self.value:.4g}", errors]
        if self.bound is not None:
            head = [f"{self.label} < {self.bound:.0e}"]
        elif self.value:
            verdict = "within" if self.converged else "NOT CONVERGED to"
            head[1] += f", or {text.number(self.rmse / self.value, '.1%')}, {verdict} the tolerance"
            head[1] += f" {100 * self.tolerance / self.value:#.3g}%"
        if len(self.levels) == 1:
            head.append(text.ONE_LEVEL)
        rows = []
        for number, (row, calls) in enumerate(
            zip_longest(self.levels, self.evaluations[: len(self.levels)], fillvalue=0)
        ):
            assert isinstance(row, LevelRow)
            numbers = text.number(row.probability, ".3e"), text.number(row.effective_share, ".1%")
            failed = [str(row.failures)] * any(self.failures)
            rows.append((str(number), str(row.samples), str(calls), *numbers, *failed, row.method))
        names = (
            "level",
            "samples",
            "calls",
            "probability",
            "effective share",
            *["failed"] * any(self.failures),
            "method",
        )
        return [head, text.Table(names, rows), [f"Warning: {warning}" for warning in self.warnings]]
