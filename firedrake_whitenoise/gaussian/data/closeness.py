"""The check for observations that are closer together than the mesh resolves.

Within a cell a finite element function is smoother than the field that it approximates. To follow precise
data that differ there, it takes a steep slope, which the nodes carry far beyond the data. The check measures
that distortion: it kriges with and without the subgrid covariance of the crowded points, and compares.
"""

from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from scipy import linalg

from .conditioning import Conditioning, DenseConditioning
from .observations import listed

#: A row is left out if the subgrid variance of its cell is below this fraction of its error's variance.
NEGLIGIBLE = 0.25
#: The mean is distorted if it moves by this fraction of the data's size, and wrecked at this multiple.
DISTORTED, WRECKED = 0.75, 4
#: The data's size is their distance from the prior's mean, but at least this fraction of the std.
LEAST_SIZE = 0.25
#: The likelihood is distorted if the sum of squares in it grows by this fraction, which adds 22% to a fitted
#: std. It must also grow by MISFIT, which chance does not explain.
INFLATED, MISFIT = 0.5, 20
#: This fraction of its diagonal is added to S, to cover the errors of iterative solves.
JITTER = 1e-10
#: If the variation within the cells is unknown, it is taken to be this fraction of the field's std.
ASSUMED = 0.1


class Subgrid(Protocol):
    """The covariance D of the variation within the cells, at the observations' points and for a std of 1."""

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of D."""

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Return the block of D for these rows."""

    def between_nodes(self, rows: np.ndarray) -> np.ndarray:
        """Return the variance midway between the nodes of these rows' cells."""

    @property
    def matrix(self) -> np.ndarray:
        """All of D."""


class Distortion(NamedTuple):
    """What close points do to a field. Every rank has the same."""

    text: str = ""  #: The warning, if there is any harm.
    moves_mean: bool = False  #: If not, it concerns the likelihood alone.
    is_severe: bool = False  #: Whether the field is of no use even as a coarse level.


def distortion_by_close_points(
    given: Conditioning, subgrid: Subgrid, stds: np.ndarray, residual: np.ndarray, comm: MPI.Comm
) -> Distortion:
    """Check data that are ``residual`` from the prior's mean, where the prior has ``stds``. Collective."""
    rows = given.H.crowded
    variances = stds[rows] ** 2 * subgrid.between_nodes(rows)
    matters = comm.bcast(variances > NEGLIGIBLE * given.errors[rows] ** 2)
    rows, variances = rows[matters], variances[matters]
    if not len(rows):
        return Distortion()
    if isinstance(given, DenseConditioning):
        S = given.signal + np.diag(given.errors**2 + JITTER * given.dense.scales**2)
        weights = _solve(S, residual)
        S[np.ix_(rows, rows)] += np.outer(stds[rows], stds[rows]) * subgrid.covariance(rows)
        better = _solve(S, residual)
    else:
        errors = given.errors.copy()
        errors[rows] = np.sqrt(errors[rows] ** 2 + variances)
        weights, better = given.solve(residual), given.with_errors(errors).solve(residual)
    shift = comm.allreduce(abs(given.times(weights - better)).max(initial=0), op=MPI.MAX)
    size = max(np.sqrt(np.mean(residual**2)), LEAST_SIZE * stds[rows].max())
    misfit, least = residual @ weights, residual @ better
    effects = []
    if shift > DISTORTED * size:
        effects.append(f"moves the field's mean by up to {shift:.2g}")
    if misfit - least > max(INFLATED * max(least, len(residual)), MISFIT):
        effects.append("distorts the likelihood, so that a fitted std or length is wrong")
    if not effects:
        return comm.bcast(Distortion())
    blame = abs(weights - better)[rows] * np.sqrt(variances)
    worst = np.argsort(-blame, kind="stable")[: max(np.sum(blame >= min(1, blame.max() / 2)), 2)]
    named = np.r_[np.sort(rows[worst[:8]]), rows[worst[8:]]]
    variation = np.sqrt(variances[worst].max())
    text = (
        f"The observations in rows {listed(named)} are closer together than the mesh resolves, and their "
        f"errors are small beside the variation of about {variation:.2g} that its cells "
        f"cannot hold. That {' and '.join(effects)}. Give Observations(..., subgrid=True), which counts that "
        "variation as part of the error, or refine the mesh there."
    )
    return comm.bcast(Distortion(text, bool(shift > DISTORTED * size), bool(shift > WRECKED * size)))


def overshoot_at_close_points(
    given: Conditioning, residual: np.ndarray, size: int, comm: MPI.Comm
) -> Distortion:
    """The same check for a field whose variation within the cells is unknown. Each point has ``size`` rows.

    It assumes a modest one, and objects only if the data are also implausible without it. Collective.
    """
    rows = given.H.crowded
    if not isinstance(given, DenseConditioning) or not len(rows):
        return Distortion()
    S = given.signal + np.diag(given.errors**2 + JITTER * given.dense.scales**2)
    weights, stds = _solve(S, residual), np.sqrt(abs(given.signal.diagonal()[rows]))
    S[rows, rows] += (ASSUMED * stds) ** 2
    better = _solve(S, residual)
    shift = comm.allreduce(abs(given.times(weights - better)).max(initial=0), op=MPI.MAX)
    scale = max(np.sqrt(np.mean(residual**2)), LEAST_SIZE * stds.max())
    misfit, least = residual @ weights, residual @ better
    if not (shift > DISTORTED * scale and misfit - least > max(INFLATED * max(least, len(residual)), MISFIT)):
        return comm.bcast(Distortion())
    blame = abs(weights - better)[rows] * stds
    text = (
        f"The observations in rows {listed(np.unique(rows[blame >= blame.max() / 4] // size))} are close "
        "together, and differ by more than the field can vary between them on this mesh. To follow them, its "
        f"mean overshoots by up to {shift:.2g}. Give them larger errors, or refine the mesh there."
    )
    return comm.bcast(Distortion(text, True, bool(shift > WRECKED * scale)))


def _solve(S: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Solve by LU, which unlike Cholesky survives the inexact solves that a user may have asked for."""
    return linalg.lu_solve(linalg.lu_factor(S), residual)
