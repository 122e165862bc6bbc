"""One scalar component of a field, given its data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import aslinearoperator

from ..._backend.numbering import csr_matrix, csr_rows
from ...collective import free_garbage
from ...linear.powers.diagonal import Nodes
from ..prior import Prior
from .dense import Columns, Dense
from .iterative import Iterative
from .probe import Probe

#: A field is corrected again while it misses exact data by more than this many standard deviations.
CLOSE = 1e-9
#: For many data, the variance and the likelihood need their cells to have at most this many nodes.
MOST_NODES = 8192
#: Where the data leave less than this share of the variance, the prior's is computed exactly.
DEEP = 0.02


class Conditioned:
    """Conditioning through a dense S, for one state of the length and the std. Every call is collective.

    The covariance is ``scale`` times that of ``columns``.
    """

    def __init__(
        self,
        prior: Prior,
        probe: Probe,
        errors: np.ndarray,
        columns: Columns,
        scale: float,
        subgrid: np.ndarray | None = None,
    ) -> None:
        self._prior, self._columns, self._scale = prior, columns, scale
        self.probe, self.errors, self._subgrid = probe, errors, subgrid
        #: The rows that the field must meet.
        self.exact = np.flatnonzero((errors == 0) & (subgrid is None))
        self.dense = Dense(self.signal, errors, prior.comm, subgrid)

    @property
    def signal(self) -> np.ndarray:
        """H C Hᵀ."""
        return self._scale * self._columns.matrix

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return S⁻¹ times a vector."""
        return self.dense.solve(residual)

    def misfit(self, residual: np.ndarray) -> float:
        """Return rᵀ S⁻¹ r."""
        return self.dense.misfit(residual)

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        """Return R⁻¹ times a vector."""
        return readings / self.errors**2 if self._subgrid is None else linalg.lu_solve(self._noise, readings)

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        return linalg.lu_factor(np.diag(self.errors**2) + self._subgrid)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times a vector."""
        return self._columns.times(self._scale * weights)

    def gain(self, readings: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return G times a vector, where (1 − C Hᵀ G H) takes a prior sample to one of the posterior."""
        return readings @ self.dense.gain if transposed else self.dense.gain @ readings

    def polish(self, field: np.ndarray, target: Any) -> np.ndarray:
        """Refine ``field`` in place until it meets the exact data, and return the residual at each datum."""
        misses, before = np.zeros(len(self.errors)), np.inf
        while len(self.exact):
            misses[self.exact] = (target - self.probe.read(field))[self.exact]
            worst = self._prior.comm.bcast(abs((misses - self.dense.unmet(misses)) / self.dense.scales).max())
            if not CLOSE < worst < before / 2:
                break
            field += self.times(self.solve(misses))
            before = worst
        return misses

    def log_determinant(self) -> float:
        """Return log det(2π S)."""
        return self.dense.log_determinant()

    def reduction(self) -> np.ndarray:
        """Return the diagonal of C Hᵀ S⁻¹ H C."""
        total = np.zeros(self._prior.nodes)
        for column in self.dense.root.T:
            total += self.times(column) ** 2
        return total


class DenselyPerturbed(Conditioned):
    """Gives the samples of `Perturbed` through a dense S, for errors that are too small for iterations."""

    def gain(self, readings: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.solve(readings)


class Perturbed:
    """Conditioning on many noisy data, by iteration. A sample kriges the data plus random errors."""

    def __init__(self, prior: Prior, probe: Probe, errors: np.ndarray, factor: Any) -> None:
        self._prior, self.probe, self.errors, self._factor = prior, probe, errors, factor
        self.solve: Callable[[np.ndarray], np.ndarray] = Iterative(prior, probe, factor, errors).solve

    def with_errors(self, errors: np.ndarray) -> Perturbed:
        """Return the conditioning on the same points with other errors."""
        return Perturbed(self._prior, self.probe, errors, self._factor)

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ self.solve(residual))

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        return readings / self.errors**2

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self._prior.covary(self.probe.spread(weights), self._factor)

    def gain(self, readings: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.solve(readings)

    def polish(self, field: np.ndarray, target: Any) -> np.ndarray:
        return np.zeros(len(self.errors))

    def log_determinant(self) -> float:
        few = self._compressed
        return (
            few.log_determinant()
            + float(np.log(2 * np.pi * self.errors**2).sum())
            - few.probe.count * np.log(2 * np.pi)
        )

    def reduction(self) -> np.ndarray:
        return self._compressed.reduction()

    @cached_property
    def _compressed(self) -> Conditioned:
        """Data of unit error with the same Hᵀ R⁻¹ H, and no more of them than the nodes that H reads."""
        comm, rows = self._prior.comm, self.probe.transposed
        own = np.flatnonzero(np.diff(rows.indptr))
        count, start = comm.allreduce(len(own)), comm.scan(len(own)) - len(own)
        if min(count, self.probe.count) > MOST_NODES:
            raise NotImplementedError(
                f"variance() and log_likelihood() need at most {MOST_NODES:,} observations, or as many "
                f"nodes in their cells, and these are {self.probe.count:,} with {count:,}. Use a coarser "
                "mesh or some of the data for them, or estimate the variance from samples."
            )
        transposed = rows.multiply(1 / self.errors).tocsr()
        if count < self.probe.count:
            weighted = csr_matrix(
                transposed[own].sorted_indices(), ((len(own), None), (None, rows.shape[1])), comm
            )
            product = csr_rows(weighted.matMult(weighted.copy().transpose()))
            values, vectors = linalg.eigh(vstack(comm.allgather(product)).toarray(), driver="evd")
            root = comm.bcast(vectors * np.sqrt(values.clip(min=0)))
            placing = csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (rows.shape[0], len(own)))
            transposed = aslinearoperator(placing) @ aslinearoperator(root[start : start + len(own)])
        probe = Probe(transposed, comm)
        return Conditioned(
            self._prior, probe, np.ones(probe.count), Columns(self._prior, probe, self._factor), 1.0
        )


def variance_given(given: Conditioned | Perturbed, prior: Prior, factor: Any) -> np.ndarray:
    """Return the posterior variance at the nodes."""
    whole, reduction = factor**2 * prior.unit_variance(), given.reduction()
    nodes, comm = Nodes(prior.spde, prior.restriction), prior.comm
    # The prior's variance has a small error, which matters where the data remove nearly all of it.
    # So at the worst of those nodes it is computed exactly, by one solve each.
    share = np.divide(whole - reduction, whole, out=np.ones_like(whole), where=whole > 0)
    most = 2 * min(given.probe.count, MOST_NODES) + 1000
    own = np.argsort(share)[:most]
    own = own[share[own] < DEEP]
    shares, numbers = map(np.concatenate, zip(*comm.allgather((share[own], nodes.start + own))))
    factors = np.broadcast_to(factor, whole.shape)
    for count, number in enumerate(numbers[np.argsort(shares)[:most]].tolist()):
        value = nodes.variance_at(number, prior.spde.load_covariance())
        if 0 <= (node := number - nodes.start) < len(whole):
            whole[node] = factors[node] ** 2 * value
        if count % 64 == 63:
            free_garbage(comm)
    return np.maximum(whole - reduction, 0)
