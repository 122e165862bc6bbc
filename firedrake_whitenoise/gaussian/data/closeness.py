"""The check for observations that are closer together than the mesh resolves.

Within a cell a finite element function is smoother than the field that it approximates. To follow precise
data that differ there, it takes a steep slope, which the nodes carry far beyond the data. The check measures
that distortion: it kriges with and without the subgrid covariance of the crowded points, and compares.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import linalg

from .conditioning import Conditioning, DenseConditioning
from .observations import listed
from .signal import Subgrid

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


class Distortion(NamedTuple):
    """What close points do to a field. Every rank has the same."""

    text: str = ""  #: The warning, if there is any harm.
    moves_mean: bool = False  #: If not, it concerns the likelihood alone.
    is_severe: bool = False  #: Whether the field is of no use even as a coarse level.


def distortion_by_close_points(
    given: Conditioning, subgrid: Subgrid, stds: np.ndarray, residual: np.ndarray, width: int, comm: MPI.Comm
) -> Distortion:
    """Check data that are ``residual`` from the prior's mean, where the prior has ``stds``. Collective.

    The field has ``width`` components at each node.
    """
    rows = given.H.crowded
    variances = subgrid.between_nodes(rows)
    matters = comm.bcast(variances > NEGLIGIBLE * given.errors[rows] ** 2)
    rows, variances = rows[matters], variances[matters]
    if not len(rows):
        return Distortion()
    if isinstance(given, DenseConditioning):
        S = given.signal + np.diag(given.errors**2 + JITTER * given.dense.scales**2)
        weights = _solve(S, residual)
        S[np.ix_(rows, rows)] += subgrid.covariance(rows)
        better = _solve(S, residual)
    else:
        errors = given.errors.copy()
        errors[rows] = np.sqrt(errors[rows] ** 2 + variances)
        weights, better = given.solve(residual), given.with_errors(errors).solve(residual)
    shift, size, component = _shift(given, weights - better, residual, rows, stds[rows], width, comm)
    misfit, least = residual @ weights, residual @ better
    effects = []
    if shift > DISTORTED * size:
        effects.append(f"moves {_mean_of(component, width)} by up to {shift:.2g}")
    if misfit - least > max(INFLATED * max(least, len(residual)), MISFIT):
        effects.append("distorts the likelihood, so that a fitted std or length is wrong")
    if not effects:
        return comm.bcast(Distortion())
    blame = abs(weights - better)[rows] * np.sqrt(variances)
    worst = np.argsort(-blame, kind="stable")[: max(np.sum(blame >= min(1, blame.max() / 2)), 2)]
    named = np.array(list(dict.fromkeys(given.H.points[rows[worst]])))
    named[:8].sort()
    own = np.flatnonzero(given.H.components[rows] % width == component)
    variation = np.sqrt(variances[np.intersect1d(worst, own) if np.isin(worst, own).any() else own].max())
    text = (
        f"The observations in rows {listed(named)} are closer together than the mesh resolves, and their "
        f"errors are small beside the variation of about {variation:.2g} that its cells "
        f"cannot hold. That {' and '.join(effects)}. Give Observations(..., subgrid=True), which counts that "
        "variation as part of the error, or refine the mesh there."
    )
    return comm.bcast(Distortion(text, bool(shift > DISTORTED * size), bool(shift > WRECKED * size)))


def overshoot_at_close_points(
    given: Conditioning, residual: np.ndarray, width: int, comm: MPI.Comm
) -> Distortion:
    """The same check for a field whose variation within the cells is unknown.

    It assumes a modest one, and objects only if the data are also implausible without it. Collective.
    """
    rows = given.H.crowded
    if not isinstance(given, DenseConditioning) or not len(rows):
        return Distortion()
    S = given.signal + np.diag(given.errors**2 + JITTER * given.dense.scales**2)
    weights, stds = _solve(S, residual), np.sqrt(abs(given.signal.diagonal()[rows]))
    S[rows, rows] += (ASSUMED * stds) ** 2
    better = _solve(S, residual)
    shift, scale, component = _shift(given, weights - better, residual, rows, stds, width, comm)
    misfit, least = residual @ weights, residual @ better
    if not (shift > DISTORTED * scale and misfit - least > max(INFLATED * max(least, len(residual)), MISFIT)):
        return comm.bcast(Distortion())
    blame = abs(weights - better)[rows] * stds
    named = np.unique(given.H.points[rows[blame >= blame.max() / 4]])
    text = (
        f"The observations in rows {listed(named)} are close "
        "together, and differ by more than the field can vary between them on this mesh. To follow them, "
        f"{_mean_of(component, width)} overshoots by up to {shift:.2g}. Give them larger errors, or refine "
        "the mesh there."
    )
    return comm.bcast(Distortion(text, True, bool(shift > WRECKED * scale)))


def _shift(
    given: Conditioning,
    weights: np.ndarray,
    residual: np.ndarray,
    rows: np.ndarray,
    stds: np.ndarray,
    width: int,
    comm: MPI.Comm,
) -> tuple[float, float, int]:
    """Return how far these weights move the mean, the data's size, and the component where it is worst.

    The prior has ``stds`` at the crowded ``rows``.
    """
    shifts = abs(given.times(weights)).reshape(-1, width).max(axis=0, initial=0)
    shifts, components = np.max(comm.allgather(shifts), axis=0), given.H.components % width
    pairs = []
    for c in np.unique(components[rows]):
        spread = np.sqrt(np.mean(residual[components == c] ** 2))
        pairs.append((float(shifts[c]), max(spread, LEAST_SIZE * stds[components[rows] == c].max()), int(c)))
    return max(pairs, key=lambda pair: pair[0] / (pair[1] or 1))


def _mean_of(component: int, width: int) -> str:
    return f"the mean of component {component}" if width > 1 else "the field's mean"


def _solve(S: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Solve by LU, which unlike Cholesky survives the inexact solves that a user may have asked for."""
    return linalg.lu_solve(linalg.lu_factor(S), residual)
