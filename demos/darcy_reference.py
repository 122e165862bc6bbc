"""The value that darcy.py estimates, computed with NumPy and SciPy alone. Run this file to repeat that.

The Matérn field is sampled exactly at the nodes of a square grid, by circulant embedding, and the pressure is
solved for by finite differences. A telescoping sum over finer and finer grids is extrapolated to h = 0.
"""

import numpy as np
from scipy import fft, special
from scipy.sparse.linalg import LinearOperator, cg

#: E||q||^2, and the sum of its standard error, its bias and its rounding, from five minutes of this program.
REFERENCE, REFERENCE_ERROR = 1.77185e-3, 3e-8

#: The number of antithetic pairs on the grid with n x n squares.
PAIRS = {8: 1_000_000, 16: 200_000, 32: 40_000, 64: 6000, 128: 800, 256: 100}
KAPPA = np.sqrt(8) / 0.2  # For ν = 1 and the length 0.2.
VARIANCE = np.log(1 + 0.2**2)  # With the mean -VARIANCE / 2, exp(u) has mean 1 and standard deviation 0.2.


def fields(n, count, rng):
    """Independent samples of u less its mean, as ``[sample, i, j]``. The ``count`` must be even."""
    lag = 2 * np.abs(fft.fftfreq(2 * n))  # On a torus of side 2, no distance within the unit square wraps.
    r = np.maximum(KAPPA * np.hypot(lag[:, None], lag), 1e-100)
    eigenvalues = fft.fft2(VARIANCE * r * special.k1(r)).real
    assert eigenvalues.min() > 0, "The periodic covariance is not positive definite."
    normals = rng.standard_normal((count // 2, 2 * n, 4 * n)).view(complex)
    both = fft.fft2(np.sqrt(eigenvalues) * normals, norm="ortho")[:, : n + 1, : n + 1]
    return np.concatenate([both.real, both.imag])


def squared_norms(u):
    """||q||^2 for each of these fields. An edge's conductivity is the geometric mean of those at its ends."""
    n = u.shape[1] - 1
    root, shape = np.exp(u / 2), (len(u), n - 1, n - 1)
    along_x, along_y = root[:, 1:, 1:-1] * root[:, :-1, 1:-1], root[:, 1:-1, 1:] * root[:, 1:-1, :-1]
    angles = np.pi * np.arange(1, n) / n
    sines = np.sqrt(2 / n) * np.sin(np.outer(np.arange(1, n), angles))
    eigenvalues = 4 - 2 * np.cos(angles)[:, None] - 2 * np.cos(angles)

    def outflow(q):
        x, y = (np.diff(q, axis=axis, prepend=0, append=0) for axis in (1, 2))
        return -np.diff(along_x * x, axis=1) - np.diff(along_y * y, axis=2)

    def inverse_laplacian(load):
        return sines @ (sines @ load @ sines / eigenvalues) @ sines

    # All samples are solved for at once, as one block-diagonal system.
    load = np.full(shape, 1 / n**2).ravel()
    A, M = (
        LinearOperator((load.size, load.size), lambda x, f=f: f(x.reshape(shape)).ravel(), dtype=float)
        for f in (outflow, inverse_laplacian)
    )
    q, failed = cg(A, load, M=M, rtol=1e-7, atol=0)
    assert not failed, "Conjugate gradients did not converge."
    return (q.reshape(shape) ** 2).sum(axis=(1, 2)) / n**2


def correction(n, pairs, rng, coarsest):
    """The mean change in ||q||^2 from the grid before, or from 0 on the coarsest, and its error."""
    batch, values = 2 * max(1, 20_000 // n**2), []
    while len(values) < pairs:
        u = fields(n, batch, rng)
        u = np.concatenate([u, -u]) - VARIANCE / 2
        change = squared_norms(u) - (0 if coarsest else squared_norms(u[:, ::2, ::2]))
        values.extend(change.reshape(2, batch).mean(axis=0))
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def expected_norm(pairs, seed):
    """E||q||^2, its standard error, and its estimated bias, from four or more grids that each halve h."""
    rng = np.random.default_rng(seed)
    means, errors = np.transpose([correction(n, count, rng, n == min(pairs)) for n, count in pairs.items()])
    # For ν = 1 the error in h is (a + b log h) h². The corrections after the last two, c and d, then add up
    # to (7 d - c) / 9.
    weights = np.r_[np.ones(len(pairs) - 2), 1 - 1 / 9, 1 + 7 / 9]
    value, without_finest = weights @ means, weights[1:] @ means[:-1]
    # If the extrapolated values converge at least like h², the rest is at most a third of their last change.
    return value, np.linalg.norm(weights * errors), abs(value - without_finest) / 3


if __name__ == "__main__":
    print("E||q||^2 = {:.6e}, standard error {:.1e}, bias {:.1e}".format(*expected_norm(PAIRS, seed=1)))
