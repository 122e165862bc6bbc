"""A trend with unknown coefficients: the prior's mean is m + G β, and β has a flat prior."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from scipy import linalg
from ufl.classes import Expr

from ...collective import require
from ...linear.scales import largest
from ..combination import AnyPrior, priors_in
from ..jumps import Jumps, may_jump
from ..parameters import Parameter, Value, ValueLike
from ..prior import Prior
from .conditioning import Conditioning, DenseConditioning
from .observations import listed
from .probe import ObservationOperator

#: A term follows from the others if it differs from them at the data by this fraction of its largest value.
DEPENDENT = 1e-12
#: Exact data pin a term if this fraction of it at them is beyond the reach of the field.
PINNED = 1e-5

#: A term is poorly told if a unit error in the data moves the fitted trend by this much somewhere.
AMPLIFIED = 300

RANDOM_TERM = (
    "A term of the trend is random, and keeps its own distribution: the observations tell its coefficient, "
    "but not the term itself. To let them inform another property, make that a component of the field, with "
    "correlation=. If the term is meant to stay fixed, give its present value: field.copy(deepcopy=True)."
)
JUMPS = (
    "Term {term} of the trend jumps, but the field is continuous, so it smears the jump over the cells "
    "beside it and is off by {{worst:.2g}} there. A layer then acts as if it had another thickness. Give "
    "each layer a field of its own, and join them with `conditional`."
)


class TrendBasis(NamedTuple):
    """Combinations of the terms that are orthonormal at the data. Each is a row of every array."""

    dofs: np.ndarray
    readings: np.ndarray
    coefficients: np.ndarray  #: The multiple of each term in it.


class Trend:
    """The terms of a trend, for data that ``H`` reads. Every method is collective.

    ``prior`` tells how to interpolate them. For a vector field, a scalar term has a coefficient for each
    component.
    """

    def __init__(self, terms: Sequence[ValueLike], prior: Prior, H: ObservationOperator) -> None:
        self._prior, self._H, shape = prior, H, prior.shape
        self._terms = [Parameter(f"trend[{k}]", x, [(), shape], prior.meshes) for k, x in enumerate(terms)]
        self.terminals = [x for term in self._terms for x in (*term.functions, *term.constants)]
        self.is_random = any(term.random for term in self._terms)
        #: A warning if the data hardly tell some term of the present basis.
        self.extrapolation = ""
        #: For each coefficient, its term and the component to which that is confined, if any.
        self._places = [(k, c) for k, term in enumerate(self._terms) for c in self._components(term.value)]
        self.count = len(self._places)
        if H.count < self.count:
            raise ValueError(
                f"The trend has {self.count} unknown coefficients, but the observations have only {H.count} "
                f"value{'s' * (H.count > 1)}. Give more observations, or fewer terms."
            )
        self._dofs = np.empty((self.count, prior.size * prior.copies))
        self._basis: TrendBasis | None = None
        self._jumps: dict[int, Jumps] = {}

    def _components(self, value: Value) -> Sequence[int | None]:
        is_scalar = not (value.shape if isinstance(value, np.ndarray) else value.ufl_shape)
        return range(math.prod(self._prior.shape)) if is_scalar and self._prior.shape else [None]

    def basis(self) -> TrendBasis:
        """Return the basis for the present terms. It is replaced whenever they change."""
        for k, term in enumerate(self._terms):
            term.follow(partial(self._interpolate, k))
        if self._basis is None:
            self._basis = self._orthonormalised()
        return self._basis

    def _interpolate(self, k: int, value: Value) -> None:
        self._basis, prior = None, self._prior
        for row, (term, component) in zip(self._dofs, self._places):
            if term != k:
                continue
            confined = value
            if component is not None:
                unit = np.eye(math.prod(prior.shape))[component].reshape(prior.shape)
                confined = value * (ufl.as_tensor(unit.tolist()) if isinstance(value, Expr) else unit)
            for column, part in zip(row.reshape(-1, prior.copies).T, prior.scaling.at_dofs(confined)):
                column[:] = part
            error = ValueError(f"trend[{k}] must be finite everywhere, which {value} is not.")
            require(prior.comm, np.isfinite(row).all(), error)
        is_continuous = prior.space.ufl_element() in ufl.H1 and not prior.scaling.is_whole
        if is_continuous and isinstance(value, Expr) and may_jump(value) and not self._terms[k].random:
            self._jumps[k] = Jumps(value, prior.scaling, prior.comm)

    def _orthonormalised(self) -> TrendBasis:
        """Use Gram–Schmidt twice. It keeps components with different units apart, and follows the mesh
        continuously, which keeps the levels of MLMC coupled.
        """
        H, comm = self._H, self._prior.comm
        dofs, readings, coefficients = self._dofs.copy(), np.empty((self.count, H.count)), np.eye(self.count)
        sizes = largest(comm, list(dofs))
        for j, (row, combination) in enumerate(zip(dofs, coefficients)):
            for _ in range(2):
                overlaps = readings[:j] @ H.read(row)
                row -= overlaps @ dofs[:j]
                combination -= overlaps @ coefficients[:j]
            readings[j] = H.read(row)
            amounts = (
                abs(combination) * sizes
            )  # What each term adds to this combination, and to its rounding.
            if comm.bcast(abs(readings[j]).max() <= DEPENDENT * amounts.max()):
                raise ValueError(self._why_dependent(j, np.flatnonzero(amounts[:j] > 1e-9 * amounts.max())))
            norm = comm.bcast(linalg.norm(readings[j]))
            for each in row, combination, readings[j]:
                each /= norm
        reaches, self.extrapolation = largest(comm, list(dofs)), ""
        if reaches.max() > AMPLIFIED:
            self.extrapolation = (
                f"The observations can hardly tell term {self._places[reaches.argmax()][0]} of the trend "
                f"from the others: far from them, the trend moves by {reaches.max():.1g} times any error in "
                "them. They may lie near a line, or in a small part of the mesh. Leave that term out."
            )
        return TrendBasis(dofs, readings, coefficients)

    def _why_dependent(self, j: int, others: np.ndarray) -> str:
        (k, component), H = self._places[j], self._H
        name = f"Term {k} of the trend, {self._terms[k].value!s:.80},"
        if component is not None and component not in H.components:
            return (
                f"No observation measures component {component}, so the data cannot tell its trend. Give "
                "vector-valued terms that are zero in that component."
            )
        where = "the observations" if component is None else f"the observations of component {component}"
        if not len(others):
            return f"{name} is zero at all of {where}, so they cannot tell its coefficient. Leave it out."
        terms = np.unique([self._places[i][0] for i in others])
        return (
            f"{name} is linearly dependent on term{'s' * (len(terms) > 1)} {listed(terms)} at {where}, so "
            "they cannot tell these terms apart. Leave one out, or add observations elsewhere. In a "
            "polynomial of map coordinates, subtract the site's centre from them first."
        )

    def fault(self, coefficients: np.ndarray, prior: AnyPrior) -> str:
        """Return a warning if a term, with these coefficients, jumps by more than the prior's std."""
        for k, jumps in self._jumps.items():
            parts = zip(*(each.scaling.component_stds for each in priors_in(prior)))
            stds = [reduce(np.hypot, component) for component in parts]
            own = abs(coefficients[[term == k for term, _ in self._places]])
            if text := jumps.fault(stds, np.broadcast_to(own, len(stds)), JUMPS.format(term=k)):
                return text
        return ""


class Regression:
    """Generalised least squares for a basis G, for one conditioning. Every method is collective.

    With A = H G, the coefficients have the posterior covariance Σ = (Aᵀ S⁻¹ A)⁻¹. The kriged field follows
    them by B = G − C Hᵀ S⁻¹ A, so the trend adds B Σ Bᵀ to the covariance of simple kriging.
    """

    def __init__(self, basis: TrendBasis, given: Conditioning, comm: MPI.Comm) -> None:
        self.basis, self._given = basis, given
        if isinstance(given, DenseConditioning):
            _check_not_pinned(basis, given, comm)
        weights = np.array([given.solve(row) for row in basis.readings])
        values = np.linalg.eigvalsh(_scaled(precision := comm.bcast(basis.readings @ weights.T)))
        if not comm.bcast(values[0] > 1e-14):
            raise ValueError(
                "The observations cannot tell the terms of the trend apart, as the errors of those that "
                "could are too large. Leave a term out."
            )
        lower = np.linalg.cholesky(precision)
        #: Σ = rootᵀ root.
        self._root = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
        #: The rows of root Aᵀ S⁻¹.
        self.weights = self._root @ weights
        #: What log det(2π S) gains when the data are replaced by their orthonormal contrasts.
        self.log_determinant = float(2 * np.log(lower.diagonal()).sum() - len(lower) * np.log(2 * np.pi))
        self._spread: np.ndarray | None = None

    @property
    def spread(self) -> np.ndarray:
        """The rows of root Bᵀ: how the field follows independent normals."""
        if self._spread is None:
            spread = self._root @ self.basis.dofs
            for row, weights in zip(spread, self.weights):
                row -= self._given.times(weights)
                self._given.enforce_exact(row, 0)
            self._spread = spread
        return self._spread

    def fit(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the likeliest multiples of the basis, and what they leave of the residual."""
        rough = self.basis.readings @ residual  # This goes first, so that a large trend costs no digits.
        residual = residual - rough @ self.basis.readings
        rest = (self.weights @ residual) @ self._root
        return rough + rest, residual - rest @ self.basis.readings

    def coefficients(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and covariance of the terms' coefficients."""
        root = self._root @ self.basis.coefficients
        return self.fit(residual)[0] @ self.basis.coefficients, root.T @ root


def _scaled(matrix: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    return matrix / scales / scales[:, None]


def _check_not_pinned(basis: TrendBasis, given: DenseConditioning, comm: MPI.Comm) -> None:
    for readings in basis.readings:
        unmet, whole = (abs(x) / given.dense.scales for x in (given.dense.unmet(readings), readings))
        if len(rows := comm.bcast(np.flatnonzero(unmet > PINNED * whole.max()))):
            raise NotImplementedError(
                f"The exact observations in rows {listed(np.unique(given.H.points[rows]))} would fix the "
                "trend exactly, since the field has no variance there, or none between them. Give them an "
                "error above 0."
            )
