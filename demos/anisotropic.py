"""Folded strata: an anisotropic, non-stationary field from a correlation length that is a UFL matrix.

Flat layers with the lengths ALONG and ACROSS are folded by (x, y) -> (x, y + fold(x)). If F is the
Jacobian of that map, the length of the folded field is the square root of F diag(ALONG, ACROSS)^2 F^T,
and its covariance is the Matérn function of the distance before folding.
"""

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MaternField, matern_covariance

NU, ALONG, ACROSS = 3, 0.6, 0.1
HEIGHT, WAVENUMBER = 0.12, 5.0  # fold(x) = HEIGHT sin(WAVENUMBER x)


def folded_length(x):
    F = as_matrix([[1, 0], [HEIGHT * WAVENUMBER * cos(WAVENUMBER * x[0]), 1]])
    square = F * as_matrix([[ALONG**2, 0], [0, ACROSS**2]]) * F.T
    area = ALONG * ACROSS  # The root of its determinant, which gives a 2 x 2 matrix's own root.
    return (square + area * Identity(2)) / sqrt(tr(square) + 2 * area)


def main(samples=3000, output=".", seed=1):
    """Save anisotropic.png in ``output``. Return each node's sampled and exact covariance with the centre."""
    mesh = RectangleMesh(64, 32, 2, 1, quadrilateral=True, comm=COMM_SELF)
    V = FunctionSpace(mesh, "CG", 2)
    u = MaternField(V, nu=NU, length=folded_length(SpatialCoordinate(mesh)), seed=seed)

    x, y = (Function(V).interpolate(axis).dat.data_ro for axis in SpatialCoordinate(mesh))
    centre = np.hypot(x - 1, y - 0.5).argmin()
    sampled = Function(V)
    for index in range(samples):
        values = u.sample(index).dat.data_ro
        sampled.dat.data[:] += values * values[centre] / samples

    depth = y - HEIGHT * np.sin(WAVENUMBER * x)
    distance = np.hypot((x - x[centre]) / ALONG, (depth - depth[centre]) / ACROSS)
    exact = matern_covariance(distance, nu=NU, length=1)

    error = np.sqrt(np.mean((sampled.dat.data_ro - exact)[distance < 1] ** 2))
    print(f"Near the centre, the covariance is off by {error:.3f} (root mean square).")
    print(f"About {samples**-0.5:.3f} is to be expected from {samples} samples.")
    with picture(output, "anisotropic.png", (10, 2.8)) as figure:
        draw(figure, u, sampled, Function(V, val=exact))
    return sampled.dat.data_ro, exact


def draw(figure, u, sampled, exact):
    from firedrake.pyplot import tricontour, tripcolor

    left, right = figure.subplots(1, 2)
    figure.colorbar(tripcolor(u, axes=left, cmap="RdBu_r", vmin=-3, vmax=3), shrink=0.7)
    figure.colorbar(tripcolor(sampled, axes=right, cmap="Blues", vmin=0, vmax=1), shrink=0.7)
    tricontour(exact, axes=right, levels=[0.14, 0.5], colors="k", linewidths=0.6)
    left.set(title="One sample", aspect=1, xlim=(0, 2), ylim=(0, 1))
    right.set(title="Covariance with the centre (lines: theory)", aspect=1, xlim=(0, 2), ylim=(0, 1))


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
