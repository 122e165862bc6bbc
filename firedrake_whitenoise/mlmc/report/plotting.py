"""The usual figure of a multilevel estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..statistics.diagnostics import LevelStatistics


def convergence_figure(
    levels: Sequence[LevelStatistics], alpha: float, beta: float, gamma: float, figure: Any
) -> Any:
    """Draw four panels against the level, in ``figure`` or in a new one."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot() needs Matplotlib. Install the extra: pip install 'firedrake-whitenoise[plot]'"
        ) from error
    if figure is None:
        figure = pyplot.figure(figsize=(8, 6), layout="constrained")
    (means, variances), (samples, costs) = panels = figure.subplots(2, 2, sharex=True)
    numbers = np.arange(len(levels))

    def draw(axes: Any, name: str, label: str | None = None, first: int = 0, style: str = "o-") -> None:
        values = np.abs([float(getattr(level, name)) for level in levels])
        axes.plot(numbers[first:], np.where(values > 0, values, np.nan)[first:], style, label=label)
        if (values > 0).any():
            axes.set_yscale("log")

    def title(text: str, symbol: str, rate: float) -> str:
        return f"{text}, $\\{symbol}$ = {rate:.2f}" if math.isfinite(rate) else text

    for axes, name in (means, "mean"), (variances, "variance"):
        draw(axes, f"fine_{name}", r"$P_\ell$", style="s--")
        draw(axes, name, r"$P_\ell - P_{\ell-1}$", first=1)
        axes.legend()
    draw(samples, "samples")
    draw(costs, "cost")
    means.set_title(title("Size of the mean", "alpha", alpha))
    variances.set_title(title("Variance", "beta", beta))
    samples.set_title("Samples")
    costs.set_title(title("Cost of a sample", "gamma", gamma))
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    for axes in samples, costs:
        axes.set(xlabel=r"level $\ell$", xticks=numbers)
    return figure
