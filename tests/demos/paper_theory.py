"""The means and variances of the paper's corrections on uniform grids, without samples or Firedrake.

White noise is a vector ξ of independent normals, one for each point of a quadrature rule. A quantity
c + b·ξ + ξᵀKξ then has the mean c + tr K and the variance |b|² + 2 |K|², and so has a difference of two.
"""

import itertools
import math

import FIAT
import numpy as np


def rule(dim, degree):
    """Points and weights on the unit simplex."""
    found = FIAT.create_quadrature(FIAT.ufc_simplex(dim), degree)
    return np.array(found.get_points()), found.get_weights()


class Lagrange:
    """The continuous elements of this degree on a square, in n x n squares that are each cut in two."""

    def __init__(self, side, n, degree):
        self.side, self.n, self.degree = side, n, degree
        self.nodes = np.indices([n * degree + 1] * 2).reshape(2, -1).T
        self.element = FIAT.Lagrange(FIAT.ufc_simplex(2), degree)

    def quadrature(self, degree):
        """Points, and the square roots of their weights."""
        (X, weights), h = rule(2, degree), self.side / self.n
        corners = np.indices([self.n] * 2).reshape(2, -1, 1).transpose(1, 2, 0)
        return h * (corners + np.r_[X, 1 - X]).reshape(-1, 2), h * np.tile(weights, 2 * self.n**2) ** 0.5

    def tabulate(self, points, roots):
        """The basis, and its derivatives in x and in y, times ``roots``. Each is ``[point, node]``."""
        corners, X = np.divmod(points * self.n / self.side, 1)
        upper = X.sum(axis=1, keepdims=True) > 1  # These triangles are the lower ones, turned half round.
        table = self.element.tabulate(1, np.where(upper, 1 - X, X))
        local = self.degree * np.array([[*dual.get_point_dict()][0] for dual in self.element.dual_basis()])
        i, j = np.rint(self.degree * corners.T[..., None] + abs(self.degree * upper - local.T[:, None]))
        columns = (i * (self.n * self.degree + 1) + j).astype(int)
        slope = (1 - 2 * upper) * self.n / self.side
        result = np.zeros((3, len(points), len(self.nodes)))
        for matrix, values in zip(result, [table[0, 0].T, slope * table[1, 0].T, slope * table[0, 1].T]):
            np.put_along_axis(matrix, columns, roots[:, None] * values, axis=1)
        return result


def matern(table, nu, length):
    """The matrix that takes ξ to the coefficients of a field with odd ν. In 2D it has unit variance."""
    kappa, load = np.sqrt(8 * nu) / length, table[0].conj().T
    mass, *stiffness = (each.conj().T @ each for each in table)
    inverse = np.linalg.inv(mass + sum(stiffness) / kappa**2)
    return np.sqrt(4 * np.pi * nu) / kappa * np.linalg.matrix_power(inverse @ mass, nu // 2) @ inverse @ load


def field_correction(h, degree, nu, length=0.2, period=0.6):
    """The mean and variance of the change in ‖u‖², for each unit of area, from the spacing h to h / 2.

    The grids are endless, so waves that differ in their phases from one coarse square to the next are
    independent. Each has a small matrix K, on one such square. The sum over the phases repeats the field
    with about this ``period``, which must be a few times the length.
    """
    spaces = Lagrange(h, 2, degree), Lagrange(h, 1, degree)
    points = spaces[0].quadrature(2 * degree)
    tables, count, moments = [space.tabulate(*points) for space in spaces], 2 * math.ceil(period / h / 2), []
    phases = 2 * np.pi * (np.arange(count) + 0.5) / count
    for phase in itertools.product(phases[: count // 2], phases):  # The rest are their complex conjugates.
        K = []
        for space, table in zip(spaces, tables):
            size = space.n * degree
            shifts, nodes = np.divmod(space.nodes, size)
            waves = table @ (np.exp(1j * shifts @ phase)[:, None] * np.eye(size**2)[nodes @ [size, 1]])
            u = waves[0] @ matern(waves, nu, length)
            K.append(u.conj().T @ u)
        moments.append([np.trace(K[0] - K[1]).real, 2 * np.linalg.norm(K[0] - K[1]) ** 2])
    return np.mean(moments, axis=0) / h**2


def darcy_expansion(degree, nu, length, noise_degree):
    """The c, b and K of Darcy's ‖q‖² on the first mesh, to second order in the field."""
    box, inner, variance = Lagrange(2, 4, degree), Lagrange(1, 2, degree), np.log(1.04)
    free_in_box, free = ((space.nodes % (space.n * degree)).all(axis=1) for space in (box, inner))
    field = matern(box.tabulate(*box.quadrature(2 * noise_degree))[..., free_in_box], nu, length)
    points, roots = inner.quadrature(2 * degree)
    u = np.sqrt(variance) * box.tabulate(points + 0.5, roots**0)[0][:, free_in_box] @ field
    B, *D = inner.tabulate(points, roots)[..., free]
    green = np.linalg.inv(sum(d.T @ d for d in D))
    q = green @ B.T @ roots
    dual = green @ B.T @ (2 * B @ q)
    # These take u to the changes in the residuals of q and of the dual solution.
    primal_load, dual_load = (sum(d.T * (d @ p) for d in D) @ u for p in (q, dual))
    change, energy = green @ primal_load, sum((d @ q) * (d @ dual) for d in D)
    K = (B @ change).T @ (B @ change) + dual_load.T @ change - u.T * energy @ u / 2
    # The mean -variance / 2 of the field scales ‖q‖² by exp(variance).
    return [np.exp(variance) * term for term in (np.sum((B @ q) ** 2), -energy @ u, (K + K.T) / 2)]


def darcy_corrections(degrees, nu, length):
    """The mean and variance of the change in ‖q‖² from each of these degrees to the next."""
    terms = (darcy_expansion(degree, nu, length, max(degrees)) for degree in degrees)
    changes = (map(np.subtract, fine, coarse) for coarse, fine in itertools.pairwise(terms))
    return np.array([[c + np.trace(K), b @ b + 2 * np.sum(K**2)] for c, b, K in changes])


def linear_variance_in_1d(n, length):
    """The |b|² of Darcy's correction for ν = 3 and P2, from n to 2n cells in G, up to a constant factor.

    The slope of ‖q‖² in the field jumps to zero at the walls of G, and b is that slope smoothed over the
    length. Most of its error is therefore at the walls, and a line across them shows how it converges.
    """
    X, weights = rule(1, 6)
    x, roots = ((np.arange(4 * n)[:, None] + X.T) / (2 * n) - 1).ravel(), np.tile(weights / n, 4 * n) ** 0.5
    slope, b = (abs(x) < 0.5) * x**2 * (0.75 - x**2), []  # The product of q' and the dual solution's.
    for m in 2 * n, n:
        cells, X = np.divmod((x[:, None] + 1) * m, 1)
        values, derivatives = FIAT.Lagrange(FIAT.ufc_simplex(1), 2).tabulate(1, X).values()
        table = np.zeros((2, len(x), 4 * m + 1))
        for matrix, local in zip(table, [values, m * derivatives]):
            np.put_along_axis(matrix, 2 * cells.astype(int) + [0, 2, 1], (roots * local).T, axis=1)
        table = table[..., 1:-1]
        b.append(roots * slope @ table[0] @ matern(table, 3, length))
    return np.sum((b[0] - b[1]) ** 2)
