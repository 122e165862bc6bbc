"""Figures of the convergence and of the distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .estimate import Estimate
from .sampled import SampledQuantity, ask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    from .result import MLMCResult

#: A distribution is drawn at this many points, between these probabilities.
POINTS, TAIL = 200, 0.002


def _figure(figure: FigureBase | None, height: float) -> FigureBase:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install the extra: pip install 'firedrake-whitenoise[plot]'"
        ) from error
    return pyplot.figure(figsize=(8, height), layout="constrained") if figure is None else figure


def stacked(figure: FigureBase | None, plots: Mapping[str, Callable], height: float) -> FigureBase:
    """Call each plot on a subfigure of this height, with its name as the title."""
    figure = _figure(figure, height * len(plots))
    for part, (title, plot) in zip(figure.subfigures(len(plots), 1, squeeze=False).flat, plots.items()):
        part.suptitle(title, parse_math=False, usetex=False)
        plot(part)
    return figure


def convergence_figure(result: MLMCResult, figure: FigureBase | None) -> FigureBase:
    """Draw four panels against the level, in ``figure`` or in a new one."""
    figure, levels = _figure(figure, 6), result.levels
    (means, variances), (samples, costs) = panels = figure.subplots(2, 2, sharex=True)
    numbers = np.arange(len(levels))

    def draw(axes: Axes, name: str, label: str | None = None, first: int = 0, style: str = "o-") -> None:
        values = np.abs([float(getattr(level, name)) for level in levels])
        axes.plot(numbers[first:], np.where(values > 0, values, np.nan)[first:], style, label=label)
        if (values > 0).any():
            axes.set_yscale("log")

    def title(text: str, symbol: str) -> str:
        rate = getattr(result, symbol)
        return f"{text}, $\\{symbol}$ = {rate:.2f}" if math.isfinite(rate) else text

    for axes, name in (means, "mean"), (variances, "variance"):
        draw(axes, f"fine_{name}", r"$P_\ell$", style="s--")
        draw(axes, name, r"$P_\ell - P_{\ell-1}$", first=1)
        axes.legend()
    draw(samples, "samples")
    draw(costs, "cost")
    means.set_title(title("Size of the mean", "alpha"))
    variances.set_title(title("Variance", "beta"))
    samples.set_title("Samples")
    costs.set_title(title("Cost of a sample", "gamma"))
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    for axes in samples, costs:
        axes.set(xlabel=r"level $\ell$", xticks=numbers)
    return figure


def distribution_figure(numbers: Sequence[SampledQuantity], figure: FigureBase | None) -> FigureBase:
    """Draw the density and the CDF of each number, in ``figure`` or in a new one."""
    figure = _figure(figure, 3.5)
    density, cumulative = figure.subplots(1, 2, sharex=True)
    bars = None
    for count, sampled in enumerate(numbers):
        distribution, color = sampled.distribution(0), f"C{count}"
        low, high = distribution.method.quantile(np.array([TAIL, 1 - TAIL]))
        margin = 0.03 * (high - low or abs(low) or 1)
        x = np.linspace(low - margin, high + margin, POINTS)
        atoms = distribution.atoms[(low <= distribution.atoms) & (distribution.atoms <= high)]
        before = atoms - 1e-6 * margin
        if not distribution.is_discrete:
            _band(density, x, ask(sampled, "pdf", x), np.inf, color)
        if len(atoms):
            bars = bars or (density if distribution.is_discrete else density.twinx())
            right, left = (ask(sampled, "cdf", each) for each in (atoms, before))
            mass, errors = right.value - left.value, 2 * np.hypot(_error(right), _error(left))
            bars.vlines(atoms, 0, mass, linewidth=3, color=color)
            bars.errorbar(atoms, mass, errors, linestyle="none", color="k", linewidth=1)
            bars.set_ylabel("probability of a tie")
        x = np.sort(np.r_[x, atoms, before])
        label = sampled.label[sampled.label.rfind("[") :] if len(numbers) > 1 else ""
        _band(cumulative, x, ask(sampled, "cdf", x), 1, color, label)
    for axes, title in (density, "Density"), (cumulative, "CDF"):
        axes.set(title=title, xlabel="value")
        axes.locator_params("x", nbins=5)
        axes.grid(alpha=0.3)
    for axes in filter(None, (density, bars, cumulative)):
        axes.set_ylim(bottom=0)
    if len(numbers) > 1:
        cumulative.legend()
    return figure


def _error(estimate: Estimate) -> np.ndarray:
    return np.hypot(estimate.std_error, np.nan_to_num(estimate.bias))


def _band(axes: Axes, x: np.ndarray, estimate: Estimate, top: float, color: str, label: str = "") -> None:
    axes.plot(x, estimate.value, label=label, color=color)
    edges = (np.clip(estimate.value + side * _error(estimate), 0, top) for side in (-2, 2))
    axes.fill_between(x, *edges, alpha=0.25, linewidth=0, color=color)
