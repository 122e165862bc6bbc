"""Figures of the convergence, of the distribution and of the posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...sampling.records.inference import Measured
from .estimate import Estimate
from .sampled import SampledQuantity, ask, label_of
from .text import MAX_ENTRIES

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


def posterior_figure(results: Sequence[MLMCResult], figure: FigureBase | None) -> FigureBase:
    """Draw a panel for each number and for each name with data, in ``figure`` or in a new one."""
    panels: dict[str, Callable[[Axes], None]] = {}
    fits: dict[str, Callable[[Axes], None]] = {}
    for result in results:
        if not ((sampled := result._sampled) and sampled.weighting):
            raise ValueError("This result is not a posterior. Give MLMC the data, as given={name: ...}.")
        inference, shape = sampled.weighting.inference, sampled.shape
        names = {label_of(name): name for name in (*inference.data, *inference.prior)}
        name = names.get(sampled.label, sampled.label)
        if name in inference.data:
            fits[name] = partial(_fit, result, inference.data[name])
        elif shape is not None and math.prod(shape) <= MAX_ENTRIES:
            for entry, index in enumerate(np.ndindex(shape)):
                prior = inference.prior[name][:, entry] if name in inference.prior else None
                own = sampled.selected(index) if shape else sampled
                panels[f"{name}{list(index) if shape else ''}"] = partial(_prior_and_posterior, own, prior)
    if not panels | fits:
        raise ValueError("This result has no numbers to draw. Let the levels return some, in their dict.")
    width = min(len(panels), 3) or 1
    above = -(-len(panels) // width)
    figure = _figure(figure, 2.8 * (above + len(fits)))
    grid = figure.add_gridspec(above + len(fits), width)
    places = [grid[k] for k in range(len(panels))] + [grid[above + k, :] for k in range(len(fits))]
    for place, (title, draw) in zip(places, [*panels.items(), *fits.items()], strict=True):
        draw(axes := figure.add_subplot(place))
        axes.set_title(title, parse_math=False, usetex=False)
        axes.grid(alpha=0.3)
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (high - low) / 6)  # Room for the legend.
        axes.legend(fontsize="small", loc="upper center", ncols=2, handlelength=1, columnspacing=1)
    return figure


def _prior_and_posterior(sampled: SampledQuantity, prior: np.ndarray | None, axes: Axes) -> None:
    low, high = ask(sampled, "quantile", [TAIL, 1 - TAIL]).value
    distribution = sampled.distribution(0)
    if distribution.is_discrete:
        atoms = distribution.atoms
        if prior is not None:
            values, counts = np.unique(prior, return_counts=True)
            axes.vlines(values, 0, counts / len(prior), linewidth=9, color="0.75", label="prior")
        mass = np.diff(ask(sampled, "cdf", [np.nextafter(atoms, -np.inf) - 1e-300, atoms]).value, axis=0)[0]
        axes.vlines(atoms, 0, mass, linewidth=3, label="posterior")
    else:
        if prior is not None:  # A long tail is cut off, and the rest keeps its height.
            edges = np.histogram_bin_edges(prior, 20, tuple(np.quantile(prior, [0.01, 0.99])))
            heights = np.histogram(prior, edges)[0] / np.diff(edges) / len(prior)
            axes.stairs(heights, edges, fill=True, color="0.75", label="prior")
        x = np.linspace(low, high, POINTS)[1:-1]
        _band(axes, x, ask(sampled, "pdf", x), np.inf, "C0", "posterior")
    axes.set(xlabel="value", ylabel="probability" if distribution.is_discrete else "density", ylim=(0, None))
    axes.locator_params("x", nbins=5)


def _fit(predicted: MLMCResult, measured: Measured, axes: Axes) -> None:
    rows = np.arange(np.size(measured.values))
    given = np.ravel(measured.values), np.ravel(measured.errors)
    found = np.ravel(predicted.mean), np.sqrt(np.ravel(predicted.variance))
    draw = partial(axes.errorbar, linestyle="none", markersize=4 if len(rows) < 50 else 2, elinewidth=1)
    draw(rows - 0.1, *given, marker="s", color="k", label="measured ± error")
    draw(rows + 0.1, *found, marker="o", color="C0", label="predicted ± standard deviation")
    axes.set(xlabel="row", ylabel="value", xlim=(-0.5 - len(rows) / 50, len(rows) * 1.02 - 0.5))
    axes.locator_params("x", integer=True, min_n_ticks=1)


def _error(estimate: Estimate) -> np.ndarray:
    return np.hypot(estimate.std_error, np.nan_to_num(estimate.bias))


def _band(axes: Axes, x: np.ndarray, estimate: Estimate, top: float, color: str, label: str = "") -> None:
    axes.plot(x, estimate.value, label=label, color=color)
    edges = (np.clip(estimate.value + side * _error(estimate), 0, top) for side in (-2, 2))
    axes.fill_between(x, *edges, alpha=0.25, linewidth=0, color=color)
