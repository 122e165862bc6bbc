"""A Matérn field on the sphere, where the covariance is known as a Legendre series.

A surface needs nothing new: the mesh supplies the Laplace-Beltrami operator and the dimension, d = 2.
"""

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MaternField

NU, LENGTH = 1, 0.8


def legendre_series(angle):
    """The covariance on the unit sphere, whose Laplacian has the eigenvalues -l(l + 1)."""
    l, kappa2 = np.arange(2000), 8 * NU / LENGTH**2
    spectrum = NU / kappa2 * (1 + l * (l + 1) / kappa2) ** -(NU + 1.0)
    return np.polynomial.legendre.legval(np.cos(angle), (2 * l + 1) * spectrum)


def main(samples=2000, output=".", seed=1):
    """Save sphere.png in ``output``. Return angles, and the sampled and exact covariances at them."""
    mesh = UnitIcosahedralSphereMesh(4, comm=COMM_SELF)
    u = MaternField(FunctionSpace(mesh, "CG", 1), nu=NU, length=LENGTH, seed=seed)

    # The field is isotropic, so all pairs of nodes at about the same angle estimate one number.
    x = mesh.coordinates.dat.data_ro[::3]
    values = np.array([u.sample(i).dat.data_ro[::3].copy() for i in range(samples)])
    angles = np.arccos(np.clip(x @ x.T, -1, 1)).ravel()
    bins = np.rint(angles / 0.1).astype(int)
    angle, sampled = (
        np.bincount(bins, a.ravel()) / np.bincount(bins) for a in (angles, values.T @ values / samples)
    )
    exact = legendre_series(angle)

    print(f"Variance: {sampled[0]:.3f} from {samples} samples, {exact[0]:.3f} from the series.")
    print(f"Largest difference in the covariance: {np.abs(sampled - exact).max():.3f}")
    with picture(output, "sphere.png", (9, 4)) as figure:
        draw(figure, u, angle, sampled)
    return angle, sampled, exact


def draw(figure, u, angle, sampled):
    from firedrake.pyplot import trisurf

    globe = figure.add_subplot(1, 2, 1, projection="3d", title="One sample")
    trisurf(u, axes=globe, cmap="RdBu_r", vmin=-3, vmax=3, antialiased=False)
    globe.set_box_aspect((1, 1, 1), zoom=1.5)
    globe.set_axis_off()
    axes = figure.add_subplot(1, 2, 2, xlabel="angle", ylabel="covariance")
    fine = np.linspace(0, np.pi, 200)
    axes.plot(fine, legendre_series(fine), label="Legendre series")
    axes.plot(angle, sampled, ".", label="samples")
    axes.legend()


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
