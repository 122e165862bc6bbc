"""Conditioning through the dense covariance of the data, S = H C Hᵀ + R."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...collective import require
from ...linear.memory import free_memory
from ..law.prior import Prior
from .probe import Probe

#: C Hᵀ is stored if it has at most COLUMNS_PER_SOLVE columns for each solve that a sample takes, and needs
#: at most MOST_BYTES on a rank.
COLUMNS_PER_SOLVE, MOST_BYTES = 150, 2.5e8


class Columns:
    """H C Hᵀ for a component with this ``factor``, and C Hᵀ if that is cheaper to keep. Collective."""

    def __init__(self, prior: Prior, probe: Probe, factor: Any) -> None:
        self._prior, self._probe, self._factor, count = prior, probe, factor, probe.count
        needed = 6 * 8 * count**2
        message = (
            f"Conditioning on {count:,} observations at once needs {needed / 1e9:.3g} GB on each rank. "
            "Give every one an error above 0, for which no dense matrix is needed."
        )
        require(prior.comm, needed < free_memory(), MemoryError(message))
        prior.spde.expect_many(count)
        size = 8 * count * prior.space.dim() / prior.comm.size
        keep = count <= COLUMNS_PER_SOLVE * prior.spde.power.solves and size <= MOST_BYTES
        self._kept = np.empty((count, prior.nodes)) if keep else None
        matrix, unit = np.empty((count, count)), np.zeros(count)
        for row in range(count):
            unit[row - 1], unit[row] = 0, 1
            column = prior.covary(probe.spread(unit), factor)
            matrix[row] = probe.read(column)
            if self._kept is not None:
                self._kept[row] = column
        self.matrix = (matrix + matrix.T) / 2

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times ``weights``."""
        if self._kept is None:
            return self._prior.covary(self._probe.spread(weights), self._factor)
        return weights @ self._kept


class Dense:
    """S by its eigenvectors, after scaling its diagonal to 1. Every rank computes the same.

    Exact data that the mesh cannot tell apart make S singular. It is then inverted on its range.

    Attributes
    ----------
    scales : numpy.ndarray
        The standard deviation of each datum.
    root : numpy.ndarray
        A matrix with ``root @ root.T`` = S⁻¹.
    """

    def __init__(self, prior_covariance: np.ndarray, errors: np.ndarray, comm: Any) -> None:
        S, typical = prior_covariance + np.diag(errors**2), math.sqrt(max(prior_covariance.max(), 0))
        # A point on a Dirichlet wall has a variance of mere rounding, which scaling must not magnify.
        self.scales = np.maximum(np.sqrt(abs(S.diagonal())), 1e-3 * typical)
        self.scales[self.scales == 0] = 1
        values, vectors = linalg.eigh(S / self.scales / self.scales[:, None], driver="evd", overwrite_a=True)
        nullity = comm.bcast(int((values <= 16 * np.finfo(float).eps * max(values[-1], 1)).sum()))
        self._null, self._range, self._values = vectors[:, :nullity], vectors[:, nullity:], values[nullity:]
        self._errors = errors / self.scales
        self.root = self._range / np.sqrt(self._values) / self.scales[:, None]

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return S⁻¹ times a vector."""
        return self.root @ (residual @ self.root)

    def unmet(self, residual: np.ndarray) -> np.ndarray:
        """Return the part of a residual that no field on the mesh can remove."""
        return self.scales * (self._null @ (residual / self.scales @ self._null))

    def log_determinant(self) -> float:
        """Return log det(2π S), with S restricted to its range."""
        product = np.linalg.slogdet((self._null.T / self.scales**2) @ self._null)[1]
        return float(np.log(2 * np.pi * self._values).sum() + 2 * np.log(self.scales).sum() + product)

    @cached_property
    def gain(self) -> np.ndarray:
        """G = S^(−1/2) (S^(1/2) + R^(1/2))⁻¹, with which (1 − C Hᵀ G H) u has the posterior's covariance.

        Symmetric roots change little from one mesh to the next, which keeps the levels of MLMC coupled.
        """
        if not self._errors.any():
            return self.root @ self.root.T
        total = (self._range * np.sqrt(self._values)) @ self._range.T + self._null @ self._null.T
        total[np.diag_indices_from(total)] += self._errors
        return self.root @ linalg.cho_solve(linalg.cho_factor(total), self._range).T / self.scales

    def gain_change(self, change: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return the derivative of G along a change of S, times a vector.

        After scaling, G is the inverse of S + R^(1/2) S^(1/2).
        """
        U, roots, scales = self._range, np.sqrt(self._values), self.scales
        S = (U * self._values) @ U.T
        if self._null.size or not np.allclose(S.diagonal(), 1):
            raise NotImplementedError(
                "The adjoint cannot differentiate a sample with respect to length or std if some exact "
                "observations follow from the others. Leave those out, or give them an error above 0."
            )
        growth = change.diagonal() / (2 * scales**2)  # The relative change of the scales.
        scaled = change / scales / scales[:, None] - np.add.outer(growth, growth) * S
        of_root = U @ (U.T @ scaled @ U / np.add.outer(roots, roots)) @ U.T
        of_inverse = scaled + self._errors[:, None] * (of_root - growth[:, None] * (U * roots) @ U.T)
        weights = self.gain @ readings
        return -growth * weights - self.gain @ (
            growth * readings + scales * (of_inverse @ (scales * weights))
        )
