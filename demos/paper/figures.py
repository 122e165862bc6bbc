"""The figures, from saved numbers. Error bars are three standard errors, as in the paper."""

import lattice
import numpy as np
import published
from fits import column, deficit, local_orders, resolved, statistic
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from firedrake_whitenoise import matern_covariance

POINTS = {"marker": "o", "markersize": 3.5, "linewidth": 1, "capsize": 2}
GUIDE = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}
COARSER, RELATIVE = "h of the coarser mesh", "h / λ"


def draw(saved, output):
    """Save paper-NAME.png for each figure whose experiment is in ``saved``."""
    for name, experiment, plot, panels in (
        ("meshes", "meshes", lambda axes, cases: meshes(axes, cases, saved.get("cgal_meshes", {})), 3),
        ("field", "field", field, 3),
        ("covariance", "covariance", covariance, len(saved.get("covariance", ()))),
        ("telescoping", "field", telescoping, 1),
        ("darcy", "darcy", darcy, 3),
        ("beta", "beta", beta, 1),
        ("mlmc", "mlmc", mlmc, 3),
        ("p-refinement", "p_refinement", p_refinement, 3),
    ):
        if experiment in saved:
            figure = Figure(figsize=(2.5 + 3 * panels, 3.8), layout="constrained")
            plot(figure.subplots(1, panels, squeeze=False)[0], saved[experiment])
            for axes in figure.axes:
                axes.grid(alpha=0.25)
                if axes.get_xlabel() in ("h", COARSER, RELATIVE):
                    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
                    axes.xaxis.set_major_formatter("{x:g}")
                    axes.xaxis.set_minor_formatter(NullFormatter())
                if axes.get_legend_handles_labels()[0]:
                    axes.legend(fontsize=8)
            figure.savefig(output / f"paper-{name}.png", dpi=85)


def meshes(panels, cases, cgal_cases):
    for mesher, group, colour in ("Gmsh", cases, "C0"), ("CGAL", cgal_cases, "C1"):
        for case in group.values():
            rows, dim = case["numbers"], case["arguments"]["dim"]
            cells, style = column(rows, "cells"), POINTS | {"color": colour}
            ratios = column(rows[1:], "supermesh_cells") / cells[1:]
            panels[dim - 2].errorbar(cells[1:], ratios, label=mesher, **style)
            worst = [row["radius_ratio"][0] for row in rows]
            panels[2].errorbar(cells, worst, label=f"{mesher}, {dim}D", linestyle="-:"[dim - 2], **style)
    for dim in 2, 3:
        cells, style = published.CELLS[dim], {"color": "k", "marker": "x", "linewidth": 0.8}
        panels[dim - 2].plot(cells[1:], published.SUPERMESH_RATIO[dim], label="paper", **style)
        panels[dim - 2].set(title=f"Supermesh cells per fine cell, {dim}D")
        worst = published.WORST_RADIUS_RATIO[dim]
        panels[2].plot(cells, worst, label=f"paper, {dim}D", linestyle="-:"[dim - 2], **style)
    panels[2].set(title="Worst radius ratio")
    for axes in panels:
        axes.set(xscale="log", xlabel="cells", ylim=(0, 1.1 * axes.get_ylim()[1]))


def field(panels, cases):
    for number, (label, case) in enumerate(cases.items()):
        rows, dim, colour = case["numbers"], case["arguments"]["dim"], f"C{number}"
        degree, k = case["arguments"]["degree"], (case["arguments"]["nu"] + dim / 2) / 2
        if k == 1:
            h, (values, errors) = column(resolved(rows), "h"), deficit(resolved(rows))
            panels[0].errorbar(h, abs(values), 3 * errors, label=label, color=colour, **POINTS)
            sides = 2 ** np.arange(1, {2: 10, 3: 7}[dim])
            exact = [1 - lattice.mean_square(dim, int(n)) for n in sides]
            panels[0].plot(1 / sides, exact, ":", color=colour, label=f"{dim}D, uniform grid, exact")
            _guide(panels[0], 1 / sides[-1], exact[-1], 4 - dim)
        orders = (None, 2 * (4 - dim)) if k == 1 else (None, 2 * degree + 2)
        _corrections(panels[1:], rows, label, colour, orders)
    panels[0].set(xscale="log", yscale="log", xlabel="h", title=r"$1 - E\|u_l\|^2$")
    panels[1].set(title=r"$|E[\|u_l\|^2 - \|u_{l-1}\|^2]|$")
    panels[2].set(title=r"$V[\|u_l\|^2 - \|u_{l-1}\|^2]$")


def darcy(panels, cases):
    for number, (label, case) in enumerate(cases.items()):
        rows, colour = case["numbers"], f"C{number}"
        orders = {1: (2, 4), 3: (3, 6)}.get(case["arguments"]["nu"], (None, None))
        _corrections(panels[:2], rows, label, colour, orders)
        h, cost = column(rows, "h"), column(rows, "cost")
        panels[2].errorbar(h, cost, color=colour, **POINTS)
        if case["arguments"]["degree"] == 1 and not case["arguments"].get("nested"):
            _guide(panels[2], h[-1], cost[-1], -case["arguments"]["dim"])
    panels[0].set(title=r"$|E[\|q_l\|^2 - \|q_{l-1}\|^2]|$")
    panels[1].set(title=r"$V[\|q_l\|^2 - \|q_{l-1}\|^2]$")
    panels[2].set(xscale="log", yscale="log", xlabel="h", title="CPU seconds a coupled sample")


def _corrections(panels, rows, label, colour, orders):
    h = column(rows[:-1], "h")
    for axes, name, order in zip(panels, ("mean", "variance"), orders):
        values, errors = statistic(rows[1:], name)
        axes.errorbar(h, values, 3 * errors, label=label if name == "mean" else None, color=colour, **POINTS)
        axes.set(xscale="log", yscale="log", xlabel=COARSER)
        if order:
            _guide(axes, h[-1], values[-1], order)


def _guide(axes, h, value, order):
    """A short line of this slope, just below a point."""
    factors = np.array([1, 2.5])
    axes.plot(h * factors, value / 2.5 * factors ** float(order), **GUIDE)
    place = (h * 1.6, value / 2.5 * 1.6**order)
    offset = {"xytext": (3 if order > 0 else -18, -10), "textcoords": "offset points"}
    axes.annotate(f"$h^{{{order}}}$", place, color="0.3", fontsize=9, **offset)


def covariance(panels, cases):
    for axes, (label, case) in zip(panels, cases.items()):
        distance = np.array(case["numbers"]["distance"])
        r = np.linspace(0, distance[-1], 200)
        axes.plot(r, matern_covariance(r, nu=case["arguments"]["nu"], length=0.2), "k", lw=1, label="Matérn")
        for name, marker in ("fine", "o"), ("coarse", "x"):
            data, style = case["numbers"][name], POINTS | {"marker": marker, "linestyle": "none"}
            text = f"{name}, {data['cells']:,} cells"
            axes.errorbar(distance, data["covariance"], 3 * np.array(data["error"]), label=text, **style)
        axes.set(title=label, xlabel="distance")
    panels[0].set(ylabel="covariance")


def telescoping(panels, cases):
    (axes,) = panels
    for label, case in cases.items():
        values = column(case["numbers"][1:], "telescoping")
        axes.errorbar(np.arange(len(values)) + 2, values, label=label, **POINTS)
    axes.axhline(1, **GUIDE)
    axes.set(xlabel="mesh", ylabel="T", ylim=(0, max(1.05, axes.get_ylim()[1])), title="Telescoping check")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def beta(panels, cases):
    (axes,) = panels
    for label, case in cases.items():
        if "samples" not in (rows := case["numbers"])[0]:
            h, length = column(rows, "h"), case["arguments"].get("length", 0.2)
            axes.errorbar(np.sqrt(h[1:] * h[:-1]) / length, local_orders(rows), label=label, **POINTS)
    axes.axhline(6, **GUIDE)
    axes.set(xscale="log", xlabel=RELATIVE, ylabel="β", title="The linear part of Darcy, ν = 3, P2")


def mlmc(panels, cases):
    runs = {case["arguments"].get("sampling", "random"): case["numbers"] for case in cases.values()}
    first, rows = next(iter(runs.items()))
    for row in rows:
        panels[0].errorbar(*_counts(row), label=f"ε = {row['tolerance']:.3g}", **POINTS)
    for sampling, rows in runs.items():
        style = POINTS | {"color": {"random": "C0", "antithetic": "C1", "sobol": "C2"}[sampling]}
        panels[1].errorbar(*_counts(rows[-1]), label=f"{sampling}, ε = {rows[-1]['tolerance']:.3g}", **style)
        tolerance = column(rows, "tolerance")
        if sampling == "random":
            plain, label = tolerance**2 * column(rows, "plain_cost"), "plain Monte Carlo (extrapolated)"
            panels[2].errorbar(tolerance, plain, label=label, color="k", **POINTS)
        panels[2].errorbar(tolerance, tolerance**2 * column(rows, "cost"), label=f"MLMC, {sampling}", **style)
    for axes, title in zip(panels, (f"Samples, {first}", "Samples at the smallest ε")):
        axes.set(yscale="log", xlabel="level", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[2].set(xscale="log", yscale="log", xlabel="ε", title="ε² × CPU seconds")


def _counts(row):
    return range(len(row["samples"])), row["samples"]


def p_refinement(panels, cases):
    lengths, nus = (sorted({case["arguments"][key] for case in cases.values()}) for key in ("length", "nu"))
    for case in cases.values():
        rows, nu = case["numbers"][1:], case["arguments"]["nu"]
        which = lengths.index(case["arguments"]["length"])
        style = POINTS | {"color": f"C{nus.index(nu)}", "linestyle": "-:"[which]}
        for axes, name, label in (panels[which], "mean", f"ν = {nu}"), (panels[2], "variance", None):
            values, errors = statistic(rows, name)
            axes.errorbar(column(rows, "degree"), values, 3 * errors, label=label, **style)
    for axes, length in zip(panels, lengths):
        axes.set(title=r"$|E[\|q_p\|^2 - \|q_{p-1}\|^2]|$" + f", λ = {length}", ylim=(1e-9, 3e-3))
    panels[2].set(title=r"$V[\|q_p\|^2 - \|q_{p-1}\|^2]$, both lengths")
    for axes in panels:
        axes.set(yscale="log", xlabel="degree p")
