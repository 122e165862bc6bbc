"""Multilevel Monte Carlo for Darcy flow with a lognormal Matérn coefficient, on meshes that are not nested.

This is the main result of Croci, Giles, Rognes and Farrell (2018). The model is in darcy_model.py.
Under mpiexec, the ranks share out the samples.
"""

import argparse
import functools
from pathlib import Path

from darcy_model import Darcy, embedded_mesh
from firedrake import *

from firedrake_whitenoise import MLMC

REFERENCE = 1.77180e-3  # From exact fields by circulant embedding, with finite differences, extrapolated.


def main(rmse=2e-6, output=".", seed=1):
    """Estimate E||q||^2, print the result, save darcy.png in ``output``, and return the result."""
    ensemble = Ensemble(COMM_WORLD, 1)

    @functools.cache  # So that the picture can use the estimator's own levels.
    def darcy(level):
        return Darcy(embedded_mesh(h=0.125 / 2**level, comm=ensemble.comm))

    mlmc = MLMC(darcy, max_level=6, seed=seed, ensemble=ensemble)
    result = mlmc.estimate(rmse=rmse)
    mlmc.replay(level=2, index=0)  # Leaves one coupled pair of fields in levels 2 and 1.

    if COMM_WORLD.rank == 0:
        print(
            f"Darcy flow: E||q||^2, where -div(exp(u) grad q) = 1. The reference value is {REFERENCE:.5e}.\n"
        )
        print(result)
        path = Path(output) / "darcy.png"
        draw(result, {level: darcy(level).u for level in (1, 2)}, path)
        print(f"\nThe picture is in {path}")
    return result


def draw(result, fields, path):
    """Save the fields of one coupled sample beside the convergence."""
    from firedrake.pyplot import tripcolor, triplot
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2))
    result.plot(right)
    panels = left.subplots(2, 1)
    limit = max(abs(u.dat.data_ro).max() for u in fields.values())
    for axes, (level, u) in zip(panels, fields.items()):
        colours = tripcolor(u, axes=axes, cmap="RdBu_r", vmin=-limit, vmax=limit)
        lines = {"linewidths": 0.15, "edgecolors": "k"}
        triplot(u.function_space().mesh(), axes=axes, interior_kw=lines, boundary_kw={"linewidths": 0})
        axes.set(title=f"One sample of $u$, level {level}", aspect=1, xlim=(-0.5, 0.5), ylim=(-0.5, 0.5))
        axes.set(xticks=(-0.5, 0, 0.5), yticks=(-0.5, 0, 0.5))
    left.colorbar(colours, ax=panels, shrink=0.6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rmse", type=float, default=2e-6, help="the root-mean-square error to reach")
    parser.add_argument("--output", default=".", metavar="DIR", help="the directory for the picture")
    main(**vars(parser.parse_args()))
