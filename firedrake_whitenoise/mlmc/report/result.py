"""An estimate with its diagnostics: as text, as HTML and as JSON."""

from __future__ import annotations

import html
import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...random import seeds
from ..statistics.diagnostics import LevelStatistics, correction_sizes, decay_rate, std_error
from .plotting import convergence_figure

COLUMNS = ("level", "samples", "E[Y]", "V[Y]", "E[P]", "V[P]", "cost", "kurtosis", "T", "gain")


@dataclass(frozen=True, eq=False, repr=False)
class MLMCResult:
    """What :meth:`MLMC.estimate` and :meth:`MLMC.run` return. Later sampling does not change it.

    Errors are measured in the Euclidean norm for an array, and in the L² norm for a Function.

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
    seed: Any
    _least_error: float = 0.0  # Of an event that was never seen, whose samples have no variance.
    sampling: str = "random"
    extrapolated: Any = None

    @property
    def std_error(self) -> float:
        """The standard error of ``mean``. A level with one sample borrows the variance of the one below."""
        return max(std_error(self.levels), self._least_error)

    @property
    def rmse(self) -> float:
        """The estimated root-mean-square error, ``√(std_error² + bias²)``."""
        return math.hypot(self.std_error, self.bias)

    @property
    def samples(self) -> list[int]:
        """The number of samples on each level."""
        return [level.samples for level in self.levels]

    @property
    def alpha(self) -> float:
        """The rate in ``|E Y| ∝ 2^(-α l)``, fitted to the levels above 0. NaN without two of them."""
        return decay_rate(correction_sizes(self.levels, 0))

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
        square = std_error(self.levels) ** 2
        return max(variance, 0) * cost / self.cost / square if square > 0 else math.nan

    def plot(self, figure: Any = None) -> Any:
        """Draw the means, variances, sample counts and costs against the level, and return the figure.

        ``figure`` is a Matplotlib figure or subfigure to draw into. This needs the extra ``plot``.
        """
        return convergence_figure(self.levels, self.alpha, self.beta, self.gamma, figure)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the result as JSON, and write it to ``path`` if given; call that on one rank only.

        Numbers that are not finite become null. So do Functions: save those with ``CheckpointFile``.
        """
        names = "mean variance std_error bias rmse tolerance converged samples alpha beta gamma cost saving"
        entries = {name: getattr(self, name) for name in [*names.split(), "sampling", "extrapolated"]} | {
            "seed": json.loads(seeds.to_text(self.seed)),
            "warnings": self.warnings,
            "levels": [asdict(level) | {"gain": level.gain} for level in self.levels],
        }
        text = json.dumps(_plain(entries), indent=2, allow_nan=False)
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        return text

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*self._headline(), "", *table, "", *self._footer()])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

        def paragraph(lines: list[str]) -> str:
            return "<p>" + "<br>".join(map(html.escape, lines)) + "</p>"

        head, *rows = self._rows()
        body = "".join(row("td", cells) for cells in rows)
        table = f"<table><thead>{row('th', head)}</thead><tbody>{body}</tbody></table>"
        return paragraph(self._headline()) + table + paragraph(self._footer())

    def _headline(self) -> list[str]:
        if isinstance(self.mean, float):
            # As many digits as the error leaves meaningful.
            ratio = abs(self.mean) / self.std_error if self.std_error > 0 else 0
            mean = f"{self.mean:.{min(max(round(math.log10(ratio + 1)) + 3, 6), 17)}g}"
        elif isinstance(self.mean, np.ndarray):
            mean = np.array2string(self.mean, precision=6, threshold=12)
        else:
            mean = "a Function; the table gives L2 norms"
        if len(self.levels) == 1:
            error = f"Standard error: {_number(self.std_error, '.2e')}"
        else:
            error = f"RMS error: {_number(self.rmse, '.2e')}"
            error += f" (standard error {_number(self.std_error, '.2e')}, bias {_number(self.bias, '.2e')})"
        if self.tolerance is not None:
            error += (
                f", {'within' if self.converged else 'NOT CONVERGED to'} the tolerance {self.tolerance:.2e}"
            )
        lines = [f"MLMC estimate: {mean}", error]
        if self.extrapolated is not None:
            amount = "a Function"
            if isinstance(self.extrapolated, float | np.ndarray):
                signed: Any = {"float": "{:+.2e}".format}
                amount = np.array2string(np.asarray(self.extrapolated), threshold=12, formatter=signed)
            lines.append(f"It includes {amount}, extrapolated past the finest level. The bias is its error.")
        if len(self.levels) == 1:
            lines.append("With one level, the discretisation error is not estimated.")
        elif all(level.mean == 0 and not level.variance > 0 for level in self.levels[1:]) and self.bias == 0:
            lines.append("No correction was seen. The bias is zero only if the levels do refine.")
        return lines

    def _rows(self) -> list[tuple[str, ...]]:
        """Return the table with its head. Independent samples have no gain to show."""
        rows = [
            (
                str(number),
                str(level.samples),
                *(
                    _number(x, ".3e")
                    for x in (level.mean, level.variance, level.fine_mean, level.fine_variance)
                ),
                _number(level.cost, ".2e"),
                _number(level.kurtosis, ".1f"),
                _number(level.telescoping, ".2f"),
                f"{level.gain:.0f}" if 100 <= level.gain < 1e6 else _number(level.gain, ".3g"),
            )
            for number, level in enumerate(self.levels)
        ]
        return [row[:-1] if self.sampling == "random" else row for row in (COLUMNS, *rows)]

    def _footer(self) -> list[str]:
        rates = (f"{name} = {_number(getattr(self, name), '.2f')}" for name in ("alpha", "beta", "gamma"))
        lines = [f"Rates: {', '.join(rates)}"]
        if len(self.levels) > 1 and math.isfinite(saving := self.saving):
            factor = f"{saving:.0f}" if saving >= 10 else f"{saving:.2g}"
            lines.append(f"Saving: plain Monte Carlo would cost about {factor} times as much (extrapolated)")
        return lines + [f"Warning: {warning}" for warning in self.warnings]


def _number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _plain(value: Any) -> Any:
    """Return ``value`` in the types of JSON, with None for what has none."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return (
        value if isinstance(value, int | str) or isinstance(value, float) and math.isfinite(value) else None
    )
