"""The diagonal of F B F, which is the variance of F b for a load b with the covariance B.

If B = M that is factor² g(M⁻¹L) M⁻¹ with g = power², and simple fractions for g make it a sum of inverses
of L + pM. The same sum bounds its own error at each node, and a node where the bound is too wide gets a
solve of its own.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..._backend.numbering import csr_matrix, csr_rows
from ...collective import free_garbage, warn
from ..inversion.inverse import SelectedInverse
from .power import MatrixPower
from .rational import Power
from .resolvents import Fractions, Spectrum, central_difference, fit_square

#: The largest relative error that the bound may allow.
ALLOWED = 6e-4
#: The error that a fit aims at. It differs between meshes, so in a rescaled field it would be a floor for
#: MLMC's corrections, and that takes a finer one.
ACCURACY, PRECISE_ACCURACY = 1e-4, 2e-6
#: Rows of M − B that hold a smaller share of the field's local energy are left out.
NEGLIGIBLE = 1e-4
#: The least variances, as parts of that in free space, for which fractions are fitted in turn.
DEPTHS = (0.3, 3e-3, 3e-5)
#: About as many solves take the time of one selected inversion.
SOLVES_PER_INVERSION = 20


class Nodes:
    """The places at which F b is read: its dofs, or the rows of the Mat ``reader``."""

    def __init__(self, F: MatrixPower, reader: PETSc.Mat | None = None) -> None:
        self.F, self.reader, self.comm = F, reader, F.operator.comm.tompi4py()
        self._layout = F.operator if reader is None else reader
        self.start = self._layout.getOwnershipRange()[0]
        self.owned, self.count = self._layout.getSizes()[0]

    def read(self, solution: PETSc.Vec) -> np.ndarray:
        """Return the values of a Vec at this rank's nodes."""
        return (solution if self.reader is None else self.reader * solution).array_r.copy()

    def variance_at(self, node: int, covariance: PETSc.Mat) -> float:
        """Return the variance at the node with this global number, from one application of F."""
        load = _unit_vector(self._layout, node)
        if self.reader is not None:
            self.reader.multTranspose(load, load := self.reader.createVecRight())
        weights = self.F.times(load)
        return float(weights.dot(covariance * weights))


def node_variances(
    nodes: Nodes, bottom: float, top: Callable[[], float], covariance: PETSc.Mat | None, *, precise: bool
) -> np.ndarray:
    """Return the variance at this rank's nodes, to a relative error of 1e-3. Collective.

    The eigenvalues of M⁻¹L lie between ``bottom`` and ``top()``. ``covariance`` is B, or None for M.
    """
    F, comm, sums = nodes.F, nodes.comm, _Inverses(nodes)
    # With one solve the covariance is L⁻¹BL⁻¹, so B can take the place of M.
    B, single = F.mass if covariance is None else covariance, F.power == Power(1)
    mass = sums.on_pattern(B if single else F.mass)
    variance, bound = np.zeros(nodes.owned), np.full(nodes.owned, np.inf)
    loss: np.ndarray | float | None = 0.0 if single or covariance is None else None
    for fractions in _fits(F, bottom, top, PRECISE_ACCURACY if precise else ACCURACY):
        entries, error = sums.evaluate(fractions, mass)
        if loss is None:
            loss = _loss(nodes, sums, entries, mass - sums.on_pattern(B))
        latest, error = sums.at_nodes(entries) - loss, abs(sums.at_nodes(error))
        better = np.isfinite(latest) & (error < bound)
        variance[better], bound[better] = latest[better], error[better]
        inexact = np.flatnonzero(~(bound <= ALLOWED * variance))
        solves = comm.allreduce(len(inexact)) * F.power.solves
        if solves <= SOLVES_PER_INVERSION * len(fractions.shifts) or comm.allreduce(np.isnan(loss).any()):
            break
    for node in _one_by_one(nodes, nodes.start + inexact, "is tiny there, or the length is rough"):
        value = nodes.variance_at(node, B)
        if 0 <= node - nodes.start < len(variance):
            variance[node - nodes.start] = value
    return variance


def _fits(F: MatrixPower, bottom: float, top: Callable[[], float], accuracy: float) -> Iterator[Fractions]:
    """Yield fractions for g, each of which serves lower variances than the one before."""
    # Rounding acts on the operator's entries, which are weighed over a correlation length.
    stiff, heavy = (F.times(each.getDiagonal()).max()[1] for each in (F.operator, F.mass))
    typical = 2.0 ** math.ceil(math.log2(max(stiff / heavy if heavy else bottom, bottom)))
    if F.power == Power(1):
        yield central_difference(Spectrum(bottom, math.inf, typical))
        return
    spectrum = Spectrum(bottom, max(top(), 2 * bottom), typical)
    for depth in DEPTHS:
        yield F.operator.comm.tompi4py().bcast(fit_square(F.power, spectrum, F.dimension, depth, accuracy))


class _Inverses:
    """Sums of inverses of L + pM. A symmetric matrix is given by its entries in L's lower triangle."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._F = nodes, nodes.F
        operator = nodes.F.operator
        pattern = csr_rows(operator)
        self._inverse = SelectedInverse(pattern, nodes.comm, spare=60 * pattern.nnz)
        lower = self._inverse.lower
        self._pattern = pattern.indices[lower], np.r_[0, np.cumsum(lower)][pattern.indptr]
        self._shape = pattern.shape
        rows = operator.getOwnershipRange()[0] + np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        #: Marks the entries on the diagonal.
        self.diagonal = (rows == pattern.indices)[lower]
        self._operator = pattern.data[lower]
        self._free = operator.createVecRight()
        self._free.set(1)
        self._free.array_w[nodes.F.fixed] = 0

    def on_pattern(self, matrix: PETSc.Mat) -> np.ndarray:
        """Return the entries of a Mat, with zeros for the nodes that a wall fixes."""
        copy = self._F.operator.duplicate()
        copy.axpy(1, matrix, structure=PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        copy.diagonalScale(self._free, self._free)
        return csr_rows(copy).data[self._inverse.lower]

    def evaluate(self, fractions: Fractions, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance, and a matrix whose quadratic form bounds that of its error."""
        covariance, slack = np.zeros((2, len(mass)))
        for shift, residue, allowance in zip(fractions.shifts, fractions.residues, fractions.slack):
            inverse = self._F.factor**2 * self._inverse(self._operator + shift * mass)
            covariance += residue * inverse
            slack += allowance * inverse
        return covariance, fractions.relative * covariance + slack

    def half(self, entries: np.ndarray) -> PETSc.Mat:
        """Return the lower triangular Mat T for which the matrix is T + Tᵀ, without the fixed nodes."""
        rows = csr_array((np.where(self.diagonal, entries / 2, entries), *self._pattern), shape=self._shape)
        half = csr_matrix(rows, self._F.operator.getSizes(), self._nodes.comm)
        half.diagonalScale(self._free, self._free)
        return half

    def at_nodes(self, covariance: np.ndarray) -> np.ndarray:
        """Return the variances of the nodes. Each reads the dofs of one cell, so the pattern is enough."""
        reader = self._nodes.reader
        if reader is None:
            return covariance[self.diagonal] * self._free.array_r
        return 2 * (csr_rows(reader * self.half(covariance)) * csr_rows(reader)).sum(axis=1)


def _loss(nodes: Nodes, sums: _Inverses, covariance: np.ndarray, deficit: np.ndarray) -> np.ndarray | float:
    """Return the diagonal of F (M − B) F, or NaN if solving for each node is the cheaper way.

    It is a sum over the rows of the deficit M − B. Most are tiny, unless the length jumps within cells.
    """
    F = nodes.F

    def times(half: PETSc.Mat, vector: PETSc.Vec) -> PETSc.Vec:
        half.multTransposeAdd(vector, product := half * vector, product)
        return product

    ones = F.mass.createVecRight()
    ones.set(1)
    energy = times(sums.half(covariance * deficit), ones).array_r.copy()
    energy[F.fixed] = 0
    whole = abs(covariance[sums.diagonal] * F.mass.getDiagonal().array_r)
    rows = ones.getOwnershipRange()[0] + np.flatnonzero(~(abs(energy) <= NEGLIGIBLE * whole))
    if 2 * nodes.comm.allreduce(len(rows)) >= nodes.count:
        return math.nan
    half, loss = sums.half(deficit), np.zeros(nodes.owned)
    for row in _one_by_one(nodes, rows, "depends on a length that changes much within a cell"):
        unit = _unit_vector(half, row)
        loss += nodes.read(F.times(unit)) * nodes.read(F.times(times(half, unit)))
    return loss


def _one_by_one(nodes: Nodes, own: np.ndarray, reason: str) -> Iterator[int]:
    """Yield the numbers of all ranks in turn, after a warning if a solve for each will take minutes."""
    numbers, F = np.concatenate(nodes.comm.allgather(own)), nodes.F
    if len(numbers) * F.power.solves * F.operator.getSize()[0] > 2e9:
        warn(f"This will be slow: {len(numbers)} nodes need solves of their own, as the variance {reason}.")
    for count, number in enumerate(numbers.tolist()):
        yield number
        if count % 64 == 63:
            free_garbage(nodes.comm)


def _unit_vector(matrix: PETSc.Mat, row: int) -> PETSc.Vec:
    vector = matrix.createVecLeft()
    start, stop = vector.getOwnershipRange()
    if start <= row < stop:
        vector.array[row - start] = 1
    return vector
