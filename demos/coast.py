"""A field on a sea with a ragged coast, narrow inlets and islands: three ways to treat the shore.

Each is asked for a variance of 1. The maps show the variance that it really has, and its correlation
with a point in one inlet. Distances are in kilometres.
"""

import tempfile
from pathlib import Path

import numpy as np
from firedrake import *
from gmsh_files import gmsh_session, read_mesh
from support import command_line, picture

from firedrake_whitenoise import MaternField, WhiteNoise, matern_covariance, pad

NU, LENGTH = 3, 20.0
INLETS = [(14, 0.5), (38, 0.4), (44, 0.4), (66, 0.9)]  # The position of each mouth, and half its width.
ISLANDS = [(18, 14, 5), (30, 20, 2), (56, 12, 6), (66, 19, 2.5)]  # The centre and the radius.

ADVICE = """
Choose padding if the land is no barrier to the quantity, as for wind, rain or the rock below:
    the field is then the Matérn field of the open plane, and its correlation crosses the land.
Choose exact_variance=True if the land is a barrier, as for salinity or plankton:
    the correlation then goes round the land, and the variance is right at every node.
The plain wall is enough only where the water is over a correlation length wide."""


def ragged(t, rng):
    """A rough curve of period 1, with values of about ±1."""
    waves = np.arange(2, 14)
    return np.sin(2 * np.pi * (np.outer(t, waves) + rng.random(len(waves)))) @ (1.0 / waves)


def inlet(mouth, y):
    """The middle of an inlet, as it winds inland."""
    return mouth + 1.5 * np.sin(y / 3)


def sea(h):
    rng, t, y = np.random.default_rng(5), np.linspace(0, 1, 100), np.linspace(24, 52, 80)
    water = [np.vstack([[[80, 0], [0, 0]], np.column_stack([80 * t, 30 + 3 * ragged(t, rng)])])]
    for mouth, half in INLETS:
        banks = [np.column_stack([inlet(mouth, y) + side * half, y])[::side] for side in (1, -1)]
        water.append(np.vstack(banks))
    t = np.arange(32) / 32
    circle = np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    land = [[x, y] + radius * (1 + 0.3 * ragged(t, rng))[:, None] * circle for x, y, radius in ISLANDS]

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "sea.msh"))
        with gmsh_session() as gmsh:
            occ = gmsh.model.occ

            def polygon(corners):
                points = [occ.addPoint(x, y, 0) for x, y in corners]
                lines = list(map(occ.addLine, points, np.roll(points, -1)))
                return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])

            first, *others = map(polygon, water)
            occ.cut(occ.fuse([first], others)[0], list(map(polygon, land)))
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            gmsh.model.mesh.generate(2)
            gmsh.write(path)
        return read_mesh(path, COMM_SELF)


def correlation(field, node, samples):
    """The sampled correlation of every node with one."""
    values = np.array([field.sample(index).dat.data_ro.copy() for index in range(samples)])
    values /= np.linalg.norm(values, axis=0)
    return Function(field.function_space(), val=values[:, node] @ values)


def main(samples=2000, output=".", seed=1):
    """Save coast.png in ``output``. Return each field's variances, and its correlation across the land."""
    V = FunctionSpace(sea(h=1.2), "CG", 1)
    box = pad(V, 1.5 * LENGTH, graded=True)
    fields = {
        "Plain wall": MaternField(V, nu=NU, length=LENGTH, seed=seed),  # This one warns.
        "Padding": MaternField(V, nu=NU, length=LENGTH, noise=WhiteNoise(box, seed=seed)),
        "exact_variance=True": MaternField(V, nu=NU, length=LENGTH, seed=seed, exact_variance=True),
    }

    x = V.mesh().coordinates.dat.data_ro
    here, there = (np.linalg.norm(x - [inlet(mouth, 44), 44], axis=1).argmin() for mouth, _ in INLETS[1:3])
    variances = {name: field.variance() for name, field in fields.items()}
    correlations = {name: correlation(field, here, samples) for name, field in fields.items()}

    distance, results = np.linalg.norm(x[here] - x[there]), {}
    print(f"\n{'':20} {'Variance':14} Correlation of two inlets, {distance:.1f} km apart")
    for name in fields:
        variance, across = results[name] = variances[name].dat.data_ro, correlations[name].dat.data_ro[there]
        print(f"{name:20} {variance.min():.2f} to {variance.max():.2f}   {across:.2f}")
    print(
        f"{'The open plane':20} {'1':14} {matern_covariance(distance, nu=NU, length=LENGTH):.2f}\n{ADVICE}\n"
    )
    with picture(output, "coast.png", (12, 5.4)) as figure:
        draw(figure, variances, correlations, x[here])
    return results, distance


def draw(figure, variances, correlations, point):
    from firedrake.pyplot import tripcolor

    top, bottom = figure.subplots(2, 3, subplot_kw={"aspect": 1, "facecolor": "tan"})
    for name, above, below in zip(variances, top, bottom):
        first = tripcolor(variances[name], axes=above, cmap="RdBu", vmin=0, vmax=2)
        second = tripcolor(correlations[name], axes=below, cmap="viridis", vmin=0, vmax=1)
        below.plot(*point, "r+")
        above.set_title(name)
    for axes in figure.axes:
        axes.set(xlim=(0, 80), ylim=(0, 54), xticks=[], yticks=[])
    figure.colorbar(first, ax=top, label="Variance", shrink=0.9)
    figure.colorbar(second, ax=bottom, label="Correlation with +", shrink=0.9)


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
